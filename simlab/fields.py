"""The types in which the fields of settings are declared, and the alias of an array.

A key is a field of a frozen dataclass. Its annotation, such as ``Annotated[int, Range(1, 10)]``, says which values
it takes, and `simlab.settings` enforces that. So the code that uses a setting never checks it again.
"""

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
    """Annotates a numeric setting with its limits. They are allowed values themselves, unless it is `strict`."""

    low: float = -inf
    high: float = inf
    strict: bool = False

    def __contains__(self, value: float) -> bool:
        if self.strict:
            return self.low < value < self.high
        return self.low <= value <= self.high

    def __str__(self) -> str:
        if self.high == inf:
            return f"above {self.low:,}" if self.strict else f"at least {self.low:,}"
        between = f"between {self.low:,} and {self.high:,}"
        return f"strictly {between}" if self.strict else between


@dataclass(frozen=True, eq=False)
class OneOf:
    """Annotates a setting that must be one of the `names` of a registry, which may still grow.

    `what` is the word for such an entry in an error message.
    """

    names: Collection[str]
    what: str = "value"


@dataclass(frozen=True)
class Trait:
    """Something that one part of a method offers and another needs.

    A part whose need is not met is refused. A setting that is annotated with one is idle without it.

    Attributes
    ----------
    what
        The trait, in the words of the message that says it is lacking.
    fix
        What that message advises.
    scope
        The key of the method to whose settings the trait is offered; or nothing, for all of them.
    """

    what: str
    fix: str = "leave it out"
    scope: str = ""

    def under(self, key: str) -> "Trait":
        """Return this trait as offered only to the settings under one of the method's keys."""
        return replace(self, scope=key)


def traits(offered: Mapping[Trait, object]) -> set[Trait]:
    """Return those of some traits whose condition is true."""
    return {trait for trait, holds in offered.items() if holds}


Terms = Annotated[int, Range(1, MAX_TERMS)]
Probability = Annotated[float, Range(0, 1, strict=True)]
Positive = Annotated[float, Range(0, strict=True)]
NonNegative = Annotated[float, Range(0)]
Interval = tuple[float, float]


class Named(dict[str, T]):
    """Settings under names that the user chooses. Unlike a dict it can be hashed, and so must not be changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))
