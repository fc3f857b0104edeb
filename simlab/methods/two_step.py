"""Two-step GMM, whose first step is any sieve method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Annotated, Literal

import numpy as np

from ..core.additive import Roughness
from ..core.errors import SimlabError
from ..core.fields import Array, Named, NonNegative, Range, Trait, traits
from ..core.linalg import cross, product
from ..core.sieves.basis import Sieve
from ..core.two_step import GmmFit
from ..roles import Roles
from ..settings import Constants, Reader
from . import keys
from .adaptive import Adaptive
from .base import METHODS, Facts, Locate, Method, Nulls, Output, Plan, test_columns
from .batch import Batch, shared
from .choice import default_method, read_method
from .composed import Composed, ComposedPlan, estimated
from .criteria.base import EXACT_SLOPES
from .criteria.instruments import SIEVED
from .criteria.penalty import PENALISED
from .design import Column, Design
from .dimension import Rule
from .formulas import Formulas
from .inference import wald_columns
from .keys import Fixed, Part
from .models.base import FAR_ORIGIN, positions
from .models.finite import linear_terms
from .moments import SecondStep, second_step
from .steps import index, jumps, refuse_jumps
from .targets import CURVE, CurveSettings, TargetChoice
from .traits import UNCERTAINTY, WRITTEN
from .variances.base import Covariance, Influence, VarianceChoice

_STEPPED = Trait("a step in the moments, such as y <= b")
_PERTURBED = Trait("method.derivatives=perturbation and a step in the moments")


def _read_first_step(value: object, where: str, constants: Constants) -> Method | None:
    if value is None:
        return None
    return read_method(value if isinstance(value, Mapping) else {"name": value}, constants, where)


@dataclass(frozen=True)
class FirstStepKeys:
    """They reach the first step, unless that has a value of its own."""

    sieve: Sieve = field(default_factory=Sieve)
    instrument_sieve: Annotated[Sieve, SIEVED] = field(default_factory=Sieve)
    penalty: NonNegative = 0.0
    roughness: Annotated[Roughness, PENALISED] = field(default_factory=Roughness)
    curve: Annotated[CurveSettings, CURVE] = field(default_factory=CurveSettings)


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStepPlan(Plan):
    first_method: Composed
    first: ComposedPlan
    step: SecondStep

    @property
    def key(self) -> str:
        return self.step.key


@dataclass(frozen=True, kw_only=True)
class TwoStepGmm(Method):
    """Its Wald and overidentification tests allow for the first step (Chen and Liao 2015)."""

    name = "two_step_gmm"
    variance: Part[VarianceChoice] = field(default_factory=VarianceChoice)
    targets: Part[TargetChoice] = TargetChoice()
    shared_keys: Part[FirstStepKeys] = FirstStepKeys()
    derivatives: Annotated[Literal["smooth", "perturbation"], _STEPPED] = "smooth"
    draws: Annotated[int, Range(2, 100_000), _PERTURBED] = 50
    start: Annotated[Named[float], WRITTEN] = field(default_factory=Named)
    first_step: Annotated[Method | None, Reader(_read_first_step)] = None
    rule: Fixed[Rule | None] = None  # for a first step without instruments

    def _first(self, roles: Roles) -> tuple[Composed, Roles]:
        own = roles.of_first_step()
        method = self.first_step or METHODS[default_method(own)]()
        if isinstance(method, Adaptive):
            raise SimlabError("method.first_step takes no adaptive dim; give a number, aic or bic")
        if not isinstance(method, Composed) or not method.features:
            raise SimlabError(f"method.first_step={method.name} estimates no function; name a sieve method")
        method = keys.changed(method, keys.values(self.shared_keys) | method.settings(defaults=False))
        testing = replace(method.testing, tests=("wald",))
        return replace(
            method, variance=self.variance, testing=testing, rule=None if own.instruments else self.rule
        ), own

    def _overruled(self) -> list[str]:
        own = self.first_step.settings(defaults=False).get("variance") if self.first_step else None
        warning = f"method.first_step.variance={own} has no effect, as method.variance serves both steps"
        return [warning] * (own not in (None, self.variance.variance))

    def _read(self, roles: Roles) -> Roles:
        written = roles.moments or roles.residual
        needed = ["first_step", "nonparametric", *(["parameters"] if written else ["outcome", "linear"])]
        needed += ["moments"] if roles.moments else ["instruments", *["residual"] * bool(written)]
        roles.require(self.name, *needed)
        return roles.only(*needed)

    def _second(self, roles: Roles, first: ComposedPlan, locate: Locate) -> SecondStep:
        """With a constant among the instruments, the others are centred where their origins could matter."""
        instruments = linear_terms(roles.instruments, locate)[0]
        if self.variance.part.corrections(len(roles.instruments)) and any(
            locate(x).constant for x in roles.instruments
        ):
            instruments = Design(
                tuple(Column(x, locate(x).middle * (not locate(x).constant)) for x in roles.instruments)
            )
        step = SecondStep(first.fitting, roles, linear_terms(roles.linear, locate)[0], instruments, None)
        if not (written := roles.moments or roles.residual):
            return step
        formulas = Formulas("moments" if roles.moments else "residual", written, roles, self.start)
        formulas.require(roles.parameters)
        if self.derivatives == "smooth":
            refuse_jumps(formulas, locate, "set method.derivatives=perturbation")
        indices = tuple(index(formulas, node) for node in jumps(formulas, locate))
        return replace(step, formulas=formulas, indices=indices, draws=self.draws * bool(indices))

    def plan(self, roles: Roles, n: int, locate: Locate) -> TwoStepPlan:
        roles = self._read(roles)
        first_method, first_roles = self._first(roles)
        first = first_method.plan(first_roles, n, locate)
        step = self._second(roles, first, locate)
        targets = positions(roles.parameters) or linear_terms(roles.linear, locate)[1]
        if step.count < len(targets):
            raise SimlabError(
                f"the roles give {step.count} moments for {len(targets)} parameters; add instruments or moments"
            )
        self.variance.check((), roles, n, step.count)
        of_first = [name for name in first.reported if name not in first.targets]
        choice = replace(self.targets, joint=self.targets.joint or tuple(targets))
        reported = choice.reported(targets, ["overidentification"] * (step.count > len(targets)) + of_first)
        first = replace(first, targets={}, reported=tuple(name for name in of_first if name in reported))
        offered = {
            _STEPPED: step.indices,
            _PERTURBED: step.indices,
            WRITTEN: step.formulas,
            UNCERTAINTY: True,
        }
        corrections = first.corrections | self.variance.part.corrections(step.count)
        corrections |= {EXACT_SLOPES} if step.formulas else set()
        corrections |= {FAR_ORIGIN for name in (*roles.linear, *roles.instruments) if locate(name).far}
        return TwoStepPlan(
            roles=roles,
            targets=targets,
            reported=reported,
            curves=first.curves,
            locations=first.locations,
            written=first.written,
            moments=step.plugged,
            quantile=first.quantile,
            footprint={**first.footprint, "moments": 4 * step.count, self.key: 6 * step.count},
            effort=first.effort + (2 if not step.formulas else 10 * step.draws or 30),
            corrections=corrections,
            offers={*first.offers} - {WRITTEN} | traits(offered),
            warnings=[*first.warnings, *self._overruled()],
            first_method=first_method,
            first=first,
            step=step,
        )

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, TwoStepPlan)
        found, values, covariance = _reweighted(batch, self, plan)
        joint, standard_errors = self.targets.joint or tuple(plan.targets), self.variance.standard_errors
        columns = wald_columns(plan, joint, nulls, values.__getitem__, covariance, standard_errors)
        if "overidentification" in plan.reported:
            j = covariance(joint).of_moments(found.j, plan.step.count - len(plan.targets))
            columns |= test_columns("overidentification", "j", j)
        rest = plan.first_method.run(batch, plan.first, nulls) if plan.first.reported else Output({})
        problems = {"the second step did not converge; set method.start": ~found.converged}
        return Output(
            columns | rest.columns, estimated(batch, plan.first.fitting).problems | problems, rest.fitted
        )

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        """Those of the first step."""
        assert isinstance(plan, TwoStepPlan)
        return plan.first_method.diagnostics(batch, plan.first)


@shared
def _reweighted(
    batch: Batch, method: TwoStepGmm, plan: TwoStepPlan
) -> tuple[GmmFit, dict[str, Array], Callable[[tuple[str, ...]], Covariance]]:
    """The estimate, each target's value, and their covariances."""
    step, variance = second_step(batch, plan.step), method.variance
    of_sum = variance(Influence(step.scores, batch, plan.roles, parameters=len(plan.targets)))
    found = step.estimate(of_sum.inverted() / batch.n, variance.part.converges)
    parts = {name: target.linearise(None, found.theta, batch.data) for name, target in plan.targets.items()}

    def covariance(names: tuple[str, ...]) -> Covariance:
        gradient = np.stack([parts[name].gradient for name in names], 1)
        return replace(of_sum, matrix=cross(product(gradient, found.covariance), gradient))

    return found, {name: part.value for name, part in parts.items()}, cache(covariance)
