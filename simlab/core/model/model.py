"""Models with unknown functions: additive beside linear regressors, or in written expressions.

Models without an unknown function.

What a model tells the other parts.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Protocol

import numpy as np

from ...errors import SimlabError, unknown
from ...expressions import Expression
from ...fields import Array, Named, NonNegative, Trait, traits
from ..batch import Batch
from ..design import CONSTANT, Candidates, Column, Design, FunctionSieve, function_sieve
from ..method import Locate
from ..roles import Roles, Unknown
from ..sieves.additive import Location
from ..sieves.basis import SEVERAL, SUPPORT, Sieve
from ..sieves.functionals import Coefficient
from ..variances.base import VarianceChoice
from ..written.forms import Density, Form, MassPoints, Network, check_activation
from ..written.formulas import Formulas
from ..written.identification import normalisations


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


_LINEAR_ROLES = Trait("the roles outcome and linear, in the place of a written residual")


def linear_terms(
    names: Sequence[str], locate: Locate, intercept: str | None = None
) -> tuple[Design, dict[str, Coefficient]]:
    """The regressors, then any `intercept`, and the coefficient of each on its variable's own origin."""
    levels = {name: locate(name).least for name in names if locate(name).constant}
    levels |= {intercept: 1.0} if intercept else {}
    coefficients = positions([*names, *([intercept] if intercept else [])])
    columns = centred(names, locate) if levels else tuple(map(Column, names))
    for name, level in list(levels.items())[:1] if any(column.origin for column in columns) else ():
        coefficients[name] = Coefficient(
            coefficients[name].position, tuple(x.origin / level for x in columns)
        )
    return Design(columns + (CONSTANT,) * bool(intercept)), coefficients


@dataclass(frozen=True)
class LinearModel:
    """Linear regressors, and an intercept unless one of them is constant."""

    intercept: bool = True
    networks = False

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        vary = not any(locate(name).constant for name in roles.linear)
        name = "intercept" + "_" * ("intercept" in roles.linear) if self.intercept and vary else None
        design, coefficients = linear_terms(roles.linear, locate, name)
        design.check(1, n, "linear regressors")
        return Model(roles, n, locate, coefficients, Candidates(design), intercept=name)


@dataclass(frozen=True)
class ParametricModel:
    """The parameters of the written roles, or else a linear model."""

    intercept: Annotated[bool, _LINEAR_ROLES] = True
    networks = False

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        if formulas:
            return Model(
                roles, n, locate, positions(roles.parameters), Candidates(Design(())), formulas=formulas
            )
        return replace(LinearModel(self.intercept).resolve(roles, n, locate, None), offers=(_LINEAR_ROLES,))


DEFAULT_DIM = 5
NETWORKS = ("sigmoid", "radial")
_SIEVED = Trait("an unknown function or law")
_SIGMOID = Trait("method.sieve.kind=sigmoid")


def sized(sieve: Sieve, dim: int, where: str) -> Sieve:
    """A checked sieve, with `dim` in place of auto."""
    sieve = replace(sieve, dim=dim) if sieve.dim == "auto" else sieve
    (replace(sieve, kind="poly") if sieve.kind in NETWORKS and "instrument" not in where else sieve).check(
        where
    )
    return sieve


def check_smooth(sieve: Sieve, derivative: int, what: str) -> None:
    if derivative > sieve.family.smoothness(sieve):
        raise SimlabError(
            f"method.sieve.degree={sieve.degree}: this {sieve.kind} has no derivative of order {derivative}, "
            f"which {what} needs; raise the degree"
        )


def _count(sieve: Sieve, what: str) -> int:
    if not isinstance(sieve.dim, int):
        raise SimlabError(f"method.sieve.dim={sieve.dim} is not defined for {what}; give a number")
    return sieve.dim


def _forms(formulas: Formulas, sieves: Mapping[str, Sieve]) -> Iterator[Form]:
    for function in formulas.roles.density:
        sieve = sieves[function.name]
        if sieve.kind in NETWORKS or (sieve.support and sieve.mapping != "none"):
            raise SimlabError(
                f"the density {function.name} takes no network, nor both a support and a mapping; drop one"
            )
        drifts = formulas.estimated(function.name) and not formulas.observed(function.name)
        mapping = "logistic" if drifts and sieve.mapping == "none" and not sieve.support else sieve.mapping
        yield Density(function.name, sieve.support, mapping, sieve.standardise, formulas.nodes)
    yield from (MassPoints(name, _count(sieves[name], "a law of mass points")) for name in formulas.laws)


def _network(
    function: Unknown, sieve: Sieve, location: Location, activation: Expression | None
) -> Network | None:
    if sieve.kind not in NETWORKS:
        return None
    if (units := _count(sieve, "a network") - 1) < 1 or np.isnan(location.anchor or 0).any():
        raise SimlabError(
            f"a network for {function.name} needs dim 2 or more, and no pin along a line; use a spline"
        )
    return Network(function.name, sieve.kind, units, len(function.arguments), location.anchor, activation)


@dataclass(frozen=True)
class FunctionSettings:
    """One function's own settings, where they differ from the method's."""

    sieve: Sieve | None = None
    penalty: NonNegative | None = None
    anchor: tuple[float, ...] = ()
    level: float = 0.0


@dataclass(frozen=True)
class SieveModel:
    sieve: Annotated[Sieve, _SIEVED] = field(default_factory=Sieve)
    functions: Named[FunctionSettings] = field(default_factory=Named)
    activation: Annotated[Expression | None, _SIGMOID] = None

    @property
    def networks(self) -> bool:
        return any(
            x and x.kind in NETWORKS for x in (self.sieve, *(own.sieve for own in self.functions.values()))
        )

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        names = [*(function.name for function in roles.functions), *(formulas.laws if formulas else ())]
        for name in self.functions:
            if name not in names:
                raise unknown("function", name, names, "method.functions")
        if self.activation:
            check_activation(self.activation)
        main = sized(self.sieve, DEFAULT_DIM, "method.sieve")
        own = {name: self._own_sieve(name, main) for name in names}
        if formulas:
            formulas = replace(formulas, forms=tuple(_forms(formulas, own)))
        locations = self._locations(roles, locate, formulas)
        if formulas:
            networks = (
                _network(x, own[x.name], pin, self.activation)
                for x, pin in zip(roles.functions, locations, strict=True)
            )
            formulas = replace(formulas, forms=(*formulas.forms, *filter(None, networks)))
        sieves = tuple(
            self._function_sieve(x, own[x.name], pin, formulas.form(x.name) if formulas else None)
            for x, pin in zip(roles.functions, locations, strict=True)
        )
        design = Design(() if formulas else centred(roles.linear, locate), sieves)
        regressors = Candidates.of(design, main) if sieves else Candidates(design)
        design.check(regressors.dim, n, "method.sieve")
        for position, sieve in enumerate(sieves):
            check_smooth(
                sieve.sieve, formulas.order(position) if formulas else 0, "its argument or derivative"
            )
        several = [function.name for function in roles.functions if len(function.arguments) > 1]
        offered = {SEVERAL: several, SUPPORT: [x.name for x in roles.density if formulas]}
        keys = {
            x.under(key)
            for x, held in offered.items()
            for name in held
            for key in ("sieve", f"functions.{name}.sieve")
        }
        return Model(
            roles,
            n,
            locate,
            positions(roles.parameters or roles.linear),
            regressors,
            tuple(self._own(function.name).penalty for function in roles.functions),
            formulas,
            offers=keys | traits({_SIEVED: names, _SIGMOID: any(x.kind == "sigmoid" for x in own.values())}),
        )

    def _own(self, name: str) -> FunctionSettings:
        return self.functions.get(name, FunctionSettings())

    def _own_sieve(self, name: str, main: Sieve) -> Sieve:
        own, where = self._own(name).sieve, f"method.functions.{name}.sieve"
        if own and own.selected:
            raise SimlabError(f"{where}.dim={own.dim} must be a number; only method.sieve.dim is chosen")
        return sized(own, main.candidates()[0], where) if own else main

    def _function_sieve(
        self, function: Unknown, sieve: Sieve, location: Location, form: Form | None
    ) -> FunctionSieve:
        """A network keeps only its constant in a sieve, and a density has its sieve on [0, 1]."""
        own = self._own(function.name).sieve
        dim = own.dim if own and isinstance(own.dim, int) else None
        if isinstance(form, Network):
            return FunctionSieve(function.arguments, Sieve(), True, location, 1)
        sieve = replace(sieve, mapping="none", support=(0.0, 1.0)) if form else sieve
        return function_sieve(function.arguments, sieve, sieve.combine != "additive", location, dim)

    def _locations(self, roles: Roles, locate: Locate, formulas: Formulas | None) -> tuple[Location, ...]:
        """A function is pinned, at its anchor or its arguments' medians, only if the model leaves it free."""
        pins, given = [], []
        for function in roles.functions:
            own = self._own(function.name)
            pins.append(
                Location(own.anchor or tuple(locate(x).middle for x in function.arguments), own.level)
            )
            given.append(bool(own.anchor or own.level))
            if len(pins[-1].anchor or ()) != len(function.arguments):
                raise SimlabError(
                    f"method.functions.{function.name}.anchor={list(own.anchor)} needs one value for each of "
                    f"{', '.join(function.arguments)}"
                )
        if formulas:
            pins[len(roles.nonparametric) :] = [Location((0.5,))] * len(roles.density)
            return normalisations(formulas, tuple(pins), tuple(given), locate)
        if given[0]:
            raise SimlabError(
                f"method.functions.{roles.functions[0].name}: the first function holds the model's constant, "
                "and takes no anchor or level; give them to a later one"
            )
        return Location(), *pins[1:]
