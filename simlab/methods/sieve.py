"""What the methods that estimate functions share: their sieves, functionals and curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

from ..core.additive import Location, Model
from ..core.bands import error_factor, pointwise_errors, uniform_critical_value
from ..core.errors import Infeasible, SimlabError, unknown
from ..core.fields import Array, Named, NonNegative, Probability
from ..core.fit import Fit
from ..core.functionals import Coefficient, Functional, Target
from ..core.sieves.basis import Sieve
from ..expressions import check_name
from ..roles import Roles
from .base import Batch, Columns, Locate, Plan
from .design import Layout, Part, Sized
from .targets import CurveSettings, FunctionalSettings
from .wald import WaldMethod

DEFAULT_DIM = 5

# Settings that leave the estimate as it is, so that cells which differ only in them share it.
_INFERENCE = (
    "variance", "kernel", "series", "joint", "targets", "functional", "functionals", "curve", "level",
    "tests", "bootstrap", "intervals", "shape_tests", "standard_errors",
)  # fmt: skip


@dataclass(frozen=True)
class FunctionSettings:
    """One function's own settings, where they differ from the method's."""

    sieve: Sieve | None = None
    penalty: NonNegative | None = None
    anchor: tuple[float, ...] = ()
    level: float = 0.0


def sized(sieve: Sieve, dim: int, where: str) -> Sieve:
    """A checked sieve, with `dim` in place of auto."""
    sieve = replace(sieve, dim=dim) if sieve.dim == "auto" else sieve
    sieve.check(where)
    return sieve


@dataclass(frozen=True, kw_only=True)
class SieveMethod(WaldMethod):
    sieve: Sieve = field(default_factory=Sieve)
    functions: Named[FunctionSettings] = field(default_factory=Named)
    functional: FunctionalSettings = field(default_factory=FunctionalSettings)
    functionals: Named[FunctionalSettings] = field(default_factory=Named)
    curve: CurveSettings = field(default_factory=CurveSettings)
    level: Probability = 0.95

    @cached_property
    def fit_key(self) -> str:
        return repr([type(self), *(getattr(self, f.name) for f in fields(self) if f.name not in _INFERENCE)])

    def own(self, name: str) -> FunctionSettings:
        return self.functions.get(name, FunctionSettings())

    def shares_constant(self, roles: Roles, position: int) -> bool:
        """Whether a function's level cannot be told from the first function's."""
        return position > 0

    def regressors(self, roles: Roles, n: int, locate: Locate) -> Sized:
        names = [function.name for function in roles.functions]
        for name in self.functions:
            if name not in names:
                raise unknown("function", name, names, "method.functions")
        main, parts = sized(self.sieve, DEFAULT_DIM, "method.sieve"), []
        for position, function in enumerate(roles.functions):
            own, where = self.own(function.name), f"method.functions.{function.name}"
            location = Location()
            if self.shares_constant(roles, position):
                location = Location(
                    own.anchor or tuple(locate(x).middle for x in function.arguments), own.level
                )
            if (own.anchor or own.level) and len(location.anchor or ()) != len(function.arguments):
                raise SimlabError(
                    f"{where}.anchor needs one value per argument, and a function after the first"
                )
            sieve = sized(own.sieve, main.candidates()[0], f"{where}.sieve") if own.sieve else main
            if own.sieve and sieve.selected:
                raise SimlabError(
                    f"{where}.sieve.dim={sieve.dim} must be a number; only method.sieve.dim is chosen"
                )
            dim = own.sieve.dim if own.sieve and isinstance(own.sieve.dim, int) else None
            parts.append(Part.of(function.arguments, sieve, location, sieve.combine != "additive", dim))
        regressors = Sized.of(Layout(roles.linear, tuple(parts)), main)
        regressors.layout.check(regressors.dim, n, "method.sieve")
        return regressors

    def sieve_plan(
        self,
        roles: Roles,
        locate: Locate,
        regressors: Sized,
        coefficients: Sequence[str],
        tested: Sequence[str] = (),
    ) -> Plan:
        """The plan's targets and curves. `tested` names hypotheses that have no estimate."""
        targets: dict[str, Target] = {
            name: Coefficient(position) for position, name in enumerate(coefficients)
        }
        targets["functional"] = self.functional.resolve(roles, locate, "method.functional")
        curves = self.curve.resolve(roles, locate)
        others = [
            *tested,
            *dict.fromkeys([*(function.name for function in roles.functions), *curves]),
            "sieve",
        ]
        for name, settings in self.functionals.items():
            if check_name(name, "method.functionals") in (*targets, *others, "joint"):
                raise SimlabError(f"method.functionals.{name}: the name is taken; choose another")
            targets[name] = settings.resolve(roles, locate, f"method.functionals.{name}")
        for use in (*targets.values(), *curves.values()):
            if not isinstance(use, Coefficient):
                self.check_smooth(regressors.layout.parts[use.function].sieve, use.derivative, "the target")
        if self.curve.bands != "none" and self.variance == "conditional":
            raise Infeasible(f"method.curve.bands={self.curve.bands} needs another variance than conditional")
        if self.curve.bands == "uniform" and self.variance == "series":
            raise Infeasible("method.curve.bands=uniform needs a consistent variance; use robust or kernel")
        averaged = any(isinstance(target, Functional) and not target.nodes for target in targets.values())
        return Plan(
            roles=roles,
            targets=targets,
            reported=self.reported(targets, others),
            curves=curves,
            locations=tuple(part.location for part in regressors.layout.parts),
            footprint=regressors.footprint | {self.key: 4 + 2 * regressors.size * averaged},
            effort=len(regressors.candidates) ** 0.5 + (self.curve.bands != "none") * self.curve.points,
        )

    @staticmethod
    def check_smooth(sieve: Sieve, derivative: int, what: str) -> None:
        if derivative > sieve.family.smoothness(sieve):
            raise Infeasible(
                f"method.sieve.degree={sieve.degree}: this {sieve.kind} has no derivative of order {derivative}, "
                f"which {what} needs; raise the degree"
            )

    def curve_columns(
        self, batch: Batch, plan: Plan, model: Model, coef: Array, fit: Callable[[], Fit]
    ) -> Columns:
        columns = {}
        for name, curve in plan.curves.items():
            if name not in plan.reported:
                continue
            columns[f"{name}/curve"], gradients = model.evaluate(
                curve.function, coef, curve.points, curve.derivative
            )
            if self.curve.bands != "none":
                columns[f"{name}/curve_se"], terms = pointwise_errors(fit(), gradients, self.long_run)
                if terms is not None:
                    columns[f"{name}/curve_terms"] = terms
            if self.curve.bands == "uniform":
                factor = error_factor(fit(), gradients, self.long_run)
                columns[f"{name}/band"] = uniform_critical_value(
                    factor, batch.rngs(), self.curve.draws, self.level
                )
        return columns

    def fitted(self, plan: Plan, values: Callable[[int], Array]) -> Columns:
        """Each function's estimate at the sample, if it is asked for."""
        return {
            function.name: values(position)
            for position, function in enumerate(plan.roles.functions)
            if self.curve.sample and function.name in plan.reported
        }


def dimension_in_use(regressors: Sized, dims: Array | None, rank: Array) -> Array:
    """The dimension chosen, less any terms that the sample cannot tell from the others."""
    chosen = regressors.dim if dims is None else dims
    return chosen - (regressors.layout.size(chosen) - rank)
