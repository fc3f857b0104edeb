"""Models with unknown functions: additive beside linear regressors, or in written expressions."""

from dataclasses import dataclass, field, replace

from ...core.additive import Location
from ...core.errors import SimlabError, unknown
from ...core.fields import Named, NonNegative
from ...core.sieves.basis import SEVERAL, Sieve
from ...roles import Roles, Unknown
from ..base import Locate
from ..design import Candidates, Design, FunctionSieve
from ..formulas import Formulas
from .base import Model, centred, positions
from .identification import normalisations

DEFAULT_DIM = 5


def sized(sieve: Sieve, dim: int, where: str) -> Sieve:
    """A checked sieve, with `dim` in place of auto."""
    sieve = replace(sieve, dim=dim) if sieve.dim == "auto" else sieve
    sieve.check(where)
    return sieve


def check_smooth(sieve: Sieve, derivative: int, what: str) -> None:
    if derivative > sieve.family.smoothness(sieve):
        raise SimlabError(
            f"method.sieve.degree={sieve.degree}: this {sieve.kind} has no derivative of order {derivative}, "
            f"which {what} needs; raise the degree"
        )


@dataclass(frozen=True)
class FunctionSettings:
    """One function's own settings, where they differ from the method's."""

    sieve: Sieve | None = None
    penalty: NonNegative | None = None
    anchor: tuple[float, ...] = ()
    level: float = 0.0


@dataclass(frozen=True)
class SieveModel:
    sieve: Sieve = field(default_factory=Sieve)
    functions: Named[FunctionSettings] = field(default_factory=Named)

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        names = [function.name for function in roles.functions]
        for name in self.functions:
            if name not in names:
                raise unknown("function", name, names, "method.functions")
        main = sized(self.sieve, DEFAULT_DIM, "method.sieve")
        locations = self._locations(roles, locate, formulas)
        sieves = tuple(self._sieve(*pair, main) for pair in zip(roles.functions, locations, strict=True))
        regressors = Candidates.of(Design(centred(roles.linear, locate), sieves), main)
        regressors.design.check(regressors.dim, n, "method.sieve")
        for position, own in enumerate(sieves if formulas else ()):
            check_smooth(own.sieve, formulas.order(position) if formulas else 0, "its moving argument")
        several = [function.name for function in roles.functions if len(function.arguments) > 1]
        return Model(
            roles,
            n,
            locate,
            positions(roles.parameters or roles.linear),
            regressors,
            tuple(self._own(name).penalty for name in names),
            formulas,
            offers={SEVERAL.under(key) for name in several for key in ("sieve", f"functions.{name}.sieve")},
        )

    def _own(self, name: str) -> FunctionSettings:
        return self.functions.get(name, FunctionSettings())

    def _sieve(self, function: Unknown, location: Location, main: Sieve) -> FunctionSieve:
        own, where = self._own(function.name).sieve, f"method.functions.{function.name}.sieve"
        sieve = sized(own, main.candidates()[0], where) if own else main
        if own and sieve.selected:
            raise SimlabError(f"{where}.dim={sieve.dim} must be a number; only method.sieve.dim is chosen")
        dim = own.dim if own and isinstance(own.dim, int) else None
        return FunctionSieve(function.arguments, sieve, sieve.combine != "additive", location, dim)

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
            return normalisations(formulas, tuple(pins), tuple(given), locate)
        if given[0]:
            raise SimlabError(
                f"method.functions.{roles.functions[0].name}: the first function holds the model's constant, "
                "and takes no anchor or level; give them to a later one"
            )
        return Location(), *pins[1:]
