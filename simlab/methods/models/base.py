"""What a model tells the other parts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from ...core.additive import Location
from ...core.fields import Array, Trait
from ...core.functionals import Coefficient
from ...roles import Roles
from ..base import Locate
from ..batch import Batch
from ..design import Candidates, Column
from ..formulas import Formulas
from ..variances.base import VarianceChoice


@dataclass(frozen=True, eq=False)
class Model:
    """The unknowns: first the finite `coefficients`, then those of each function's sieve."""

    roles: Roles
    n: int
    locate: Locate = field(repr=False)
    coefficients: Mapping[str, Coefficient]
    regressors: Candidates
    penalties: tuple[float | None, ...] = ()  # of each function, where it has its own
    formulas: Formulas | None = None
    intercept: str | None = None
    offers: Collection[Trait] = field(default=(), repr=False)
    dependence: VarianceChoice | None = None  # of dependent rows, where a rule for a dimension needs it

    @cached_property
    def key(self) -> str:
        return repr(self)

    @property
    def locations(self) -> tuple[Location, ...]:
        """Of the functions themselves; a density has none."""
        own = [sieve.location for sieve in self.regressors.design.sieves][: len(self.roles.nonparametric)]
        return *own, *[Location()] * len(self.roles.density)

    def samples(self, batch: Batch) -> tuple[tuple[Array, ...], ...]:
        """The variables that each function's role names."""
        return tuple(
            tuple(batch.data[name] for name in function.arguments) for function in self.roles.functions
        )


class ModelSettings(Protocol):
    @property
    def networks(self) -> bool:
        """Whether a function is not linear in its coefficients."""

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model: ...


def centred(names: Sequence[str], locate: Locate) -> tuple[Column, ...]:
    """For a design that holds a constant, from which rounding could hardly tell a variable far from zero."""
    return tuple(Column(name, locate(name).middle if locate(name).far else 0.0) for name in names)


def positions(names: Sequence[str]) -> dict[str, Coefficient]:
    return {name: Coefficient(position) for position, name in enumerate(names)}
