"""Making cloudpickle rebuild a class as a new one.

cloudpickle gives each class that it pickles by value a tracking id. A process that knows the id takes the class
that it already has, and overwrites its attributes. simlab unpickles a copy of the user's objects in the caller's
process too, to find out whether they carry state, and that must not touch the user's classes. cloudpickle has no
setting for this, so the id is taken out of the arguments that rebuild the class.

tests/user/test_patches.py fails if cloudpickle moves it.
"""

from typing import Any


def without_tracking_id(reduction: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return cloudpickle's reduction of a class or an enumeration, with None for its tracking id."""
    rebuild, arguments, *state = reduction
    if not state:  # a built-in type, which is only looked up
        return reduction
    *definition, _tracking_id, extra = arguments
    return rebuild, (*definition, None, extra), *state
