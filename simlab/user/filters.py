"""The caller's warning filters: taking them to workers, and recording the warnings that pass them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..errors import describe

Filter = tuple[str, Any, Any, Any, int]  # action, message, category, module and line


def _name(category: Any) -> Any:
    if isinstance(category, tuple):
        return tuple(map(_name, category))
    return vars(category).get("stands_for") or f"{category.__module__}.{category.__qualname__}"


class _ByName(type):
    """Makes a stand-in for a category, so that a worker need not import every library that has set a filter."""

    def __subclasscheck__(cls, category: type) -> bool:
        names = _name(cls) if isinstance(_name(cls), tuple) else [_name(cls)]
        return any(_name(base) in names for base in category.__mro__)


def portable_filters() -> list[Filter]:
    return [(action, text, _name(kind), *rest) for action, text, kind, *rest in warnings.filters]  # type: ignore[misc]


def strict_filters() -> list[str]:
    """The categories that are turned into errors, and so into failures."""
    return sorted(
        {
            str(_name(kind)).removeprefix("builtins.")
            for action, _, kind, *_ in warnings.filters
            if action == "error"
        }
    )


def _install(filters: Sequence[Filter]) -> None:
    warnings.resetwarnings()  # which also forgets the warnings that were shown once
    warnings.filters.extend(filters)  # type: ignore[attr-defined]


@contextmanager
def filtered(filters: Sequence[Filter]) -> Iterator[None]:
    with warnings.catch_warnings():
        _install([(a, b, _ByName("Like", (Warning,), {"stands_for": c}), d, e) for a, b, c, d, e in filters])
        yield


@contextmanager
def recorded() -> Iterator[Callable[[], list[str]]]:
    """Gives a function that returns the warnings since its last call, and undoes any filter set meanwhile.

    A warning that the filters ignore or raise is not recorded, and any other is, however often it has come.
    """
    filters: list[Any] = [
        (x[0] if x[0] in ("error", "ignore") else "always", *x[1:]) for x in warnings.filters
    ]
    filters.append(("always", None, Warning, None, 0))

    def since() -> list[str]:
        if warnings.filters != filters:
            _install(filters)
        if not caught:
            return []
        texts = [describe(x.message) for x in caught]  # type: ignore[arg-type]
        caught.clear()
        return list(dict.fromkeys(texts))

    with warnings.catch_warnings(record=True) as caught:
        _install(filters)
        yield since
