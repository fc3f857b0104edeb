"""Models with unknown functions: additive beside linear regressors, or in written expressions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from ...core.additive import Location
from ...core.errors import SimlabError, unknown
from ...core.fields import Named, NonNegative, Trait, traits
from ...core.sieves.basis import SEVERAL, SUPPORT, Sieve
from ...expressions import Expression
from ...roles import Roles, Unknown
from ..base import Locate
from ..design import Candidates, Design, FunctionSieve
from ..forms import Density, Form, MassPoints, Network, check_activation
from ..formulas import Formulas
from .base import Model, centred, positions
from .identification import normalisations
from .pinning import function_sieve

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
