"""The caller's warning filters: recording the warnings that pass them, and taking them to workers.

A filter that turns a warning into an error makes a replication fail. So the filters are part of a study, and
must be the same wherever a replication runs.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..errors import describe

Filter = tuple[str, Any, Any, Any, int]  # action, message, category, module and line, as in warnings.filters


@contextmanager
def recording_warnings() -> Iterator[Callable[[], list[str]]]:
    """Record warnings, and yield a function that returns the distinct ones since it was last called.

    A warning that the filters ignore or raise is not recorded. Any other is, however often it has come before.
    The function also undoes any filter that was set meanwhile, so that one replication cannot affect the next.
    """
    filters: list[Filter] = []
    for action, message, category, module, line in warnings.filters:
        if action not in ("error", "ignore"):
            action = "always"
        filters.append((action, message, category, module, line))
    filters.append(("always", None, Warning, None, 0))

    def take_warnings() -> list[str]:
        if warnings.filters != filters:
            _install(filters)
        if not caught:
            return []
        texts = [describe(warning.message) for warning in caught]  # type: ignore[arg-type]
        caught.clear()
        return list(dict.fromkeys(texts))

    with warnings.catch_warnings(record=True) as caught:
        _install(filters)
        yield take_warnings


def categories_raised() -> list[str]:
    """Return the names of the categories that the filters turn into errors, and so into failures."""
    categories = [category for action, _, category, _, _ in warnings.filters if action == "error"]
    return sorted({str(_category_name(category)).removeprefix("builtins.") for category in categories})


def portable_filters() -> list[Filter]:
    """Return the filters with names for their categories, so that a worker need not import those."""
    return [
        (action, message, _category_name(category), module, line)
        for action, message, category, module, line in warnings.filters
    ]


@contextmanager
def applying_filters(portable: Sequence[Filter]) -> Iterator[None]:
    """Put the result of `portable_filters` in force for a while."""
    filters = []
    for action, message, name, module, line in portable:
        category = _MatchesByName("Like", (Warning,), {"stands_for": name})
        filters.append((action, message, category, module, line))
    with warnings.catch_warnings():
        _install(filters)
        yield


class _MatchesByName(type):
    """The type of a stand-in for a category, whose subclasses are those of the category that it `stands_for`."""

    def __subclasscheck__(cls, category: type) -> bool:
        name = _category_name(cls)
        names = name if isinstance(name, tuple) else (name,)
        return any(_category_name(base) in names for base in category.__mro__)


def _category_name(category: Any) -> Any:
    """Return the full name of a category, or a tuple of names for a tuple of categories."""
    if isinstance(category, tuple):
        return tuple(map(_category_name, category))
    return vars(category).get("stands_for") or f"{category.__module__}.{category.__qualname__}"


def _install(filters: Sequence[Filter]) -> None:
    warnings.resetwarnings()  # which also forgets the warnings that were shown once
    warnings.filters.extend(filters)  # type: ignore[attr-defined]
