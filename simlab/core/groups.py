"""Groups of a batch's replications that must run apart. `method.gathered` puts their outputs together again.

Replications part ways where their samples use other rows (`within.py`), or choose other dimensions
(`estimators/adaptive/`).
"""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress

from numpy.random import Generator

from ..fields import Array
from .batch import Batch


@dataclass(frozen=True)
class Group:
    """Some replications of a batch, as a batch of their own."""

    members: Array  # (R,) of bool
    batch: Batch


def split(
    batch: Batch, masks: Iterable[Array], names: Iterable[str], is_used: Array | None = None
) -> list[Group]:
    """Return a group with the named variables for each ``(R,)`` mask.

    `is_used`, ``(R, n)``, tells which rows to keep. It must be the same for all members of a group.
    """
    names = tuple(names)
    rngs = cache(lambda of_batch=batch.rngs: deepcopy(of_batch()))
    groups = []
    for members in masks:
        data = {name: batch.data[name][members] for name in names}
        if is_used is not None:
            data = {name: values.compress(is_used[members.argmax()], 1) for name, values in data.items()}
        groups.append(Group(members, Batch(data, partial(_rngs_of, rngs, members), batch.strict)))
    return groups


def _rngs_of(rngs: Callable[[], Sequence[Generator]], members: Array) -> list[Generator]:
    return deepcopy(list(compress(rngs(), members)))
