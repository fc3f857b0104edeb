"""Types shared by the core and the settings: the array alias and the limits of numeric fields."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Annotated, Any, TypeVar

from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

MAX_TERMS = 1000


@dataclass(frozen=True)
class Range:
    """Annotates a numeric setting with its limits, which the config loader enforces."""

    low: float = -inf
    high: float = inf
    strict: bool = False

    def __contains__(self, value: float) -> bool:
        return self.low < value < self.high if self.strict else self.low <= value <= self.high

    def __str__(self) -> str:
        if self.high == inf:
            return f"{'above' if self.strict else 'at least'} {self.low:,}"
        return f"{'strictly ' if self.strict else ''}between {self.low:,} and {self.high:,}"


@dataclass(frozen=True, eq=False)
class OneOf:
    """Annotates a setting that names an entry of a registry, which may still grow."""

    names: Collection[str]
    what: str = "value"


@dataclass(frozen=True)
class Trait:
    """Something that one part of a method offers and another needs.

    A part whose need is not met is refused. A setting that is annotated with one is idle without it.
    """

    what: str
    fix: str = "leave it out"
    scope: str = ""

    def under(self, key: str) -> "Trait":
        """The trait, offered only to the settings under one of the method's keys."""
        return replace(self, scope=key)


def traits(offered: Mapping[Trait, object]) -> set[Trait]:
    """Those whose condition holds."""
    return {trait for trait, holds in offered.items() if holds}


Terms = Annotated[int, Range(1, MAX_TERMS)]
Probability = Annotated[float, Range(0, 1, strict=True)]
Positive = Annotated[float, Range(0, strict=True)]
NonNegative = Annotated[float, Range(0)]
Interval = tuple[float, float]


class Named(dict[str, T]):
    """A mapping of settings that can be hashed, and so must not be changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))
