"""Two-step GMM, whose first step is any sieve method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Annotated, Literal

import numpy as np

from ....errors import SimlabError
from ....expressions.calculus import is_special
from ....fields import Array, Named, Range, Trait, traits
from ....settings import Reader
from ...batch import Batch, shared
from ...composed import ComposedPlan
from ...design import Column, Design
from ...inference.scalars import wald_columns
from ...keys import Fixed, Part
from ...method import Facts, Locate, Method, Nulls, Output, Plan, test_columns
from ...model.dimension import Rule
from ...model.model import check_smooth, linear_terms, positions
from ...model.targets import CURVE, TargetChoice
from ...numerics.linalg import cross, product
from ...roles import Roles
from ...sieves.functionals import Target
from ...traits import UNCERTAINTY, WRITTEN
from ...variances.base import Covariance, Influence, VarianceChoice
from ...written.formulas import Formulas
from ...written.scan import frequencies
from ...written.steps import index, jumps, refuse_jumps
from ...written.targets import Later, refuse_later_slopes
from .first_step import First, FirstStepKeys, first_step, read_first_step
from .gmm import GmmFit
from .second_step import SecondStep, first_estimate, second_step

_STEPPED = Trait("a step in the moments, such as y <= b")
_PERTURBED = Trait("method.derivatives=perturbation and a step in the moments")


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStepPlan(Plan):
    step: SecondStep
    first: ComposedPlan  # with only the targets that the first step reports itself
    mixed: frozenset[str]  # the targets that depend on more than the second step's parameters

    @property
    def key(self) -> str:
        return self.step.key + repr([*self.targets])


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
    first_step: Annotated[Method | None, Reader(read_first_step)] = None
    rule: Fixed[Rule | None] = None  # for a first step without instruments

    def _overruled(self) -> list[str]:
        own = self.first_step.settings(defaults=False).get("variance") if self.first_step else None
        warning = f"method.first_step.variance={own} has no effect, as method.variance serves both steps"
        return [warning] * (own not in (None, self.variance.variance))

    def reads(self, roles: Roles) -> Roles:
        written = roles.moments or roles.residual
        needed = ["density"] if roles.density and written else ["first_step", "nonparametric"]
        needed += ["parameters"] if written else ["outcome", "linear"]
        needed += ["moments"] if roles.moments else ["instruments", *["residual"] * bool(written)]
        roles.require(self.name, *needed)
        if theirs := tuple(dict.fromkeys(roles.of_first_step().parameters)):
            if not written or set(theirs) >= set(roles.parameters):
                raise SimlabError(
                    "first_step.parameters needs written moments or a residual, with a parameter of their own; "
                    "add them, or fit the first step alone"
                )
            assert roles.first_step is not None
            parameters = (*(name for name in roles.parameters if name not in theirs), *theirs)
            roles = replace(
                roles, parameters=parameters, first_step=replace(roles.first_step, parameters=theirs)
            )
        return roles.only(*{*needed, "first_step", "nonparametric"})

    def _second(self, roles: Roles, first: First, locate: Locate) -> SecondStep:
        """With a constant among the instruments, the others are centred where their origins could matter."""
        instruments = linear_terms(roles.instruments, locate)[0]
        has_constant = any(locate(name).constant for name in roles.instruments)
        if has_constant and self.variance.part.pools_series:
            instruments = Design(
                tuple(Column(x, locate(x).middle * (not locate(x).constant)) for x in roles.instruments)
            )
        step = SecondStep(first, roles, linear_terms(roles.linear, locate)[0], instruments, None)
        if not (written := roles.moments or roles.residual):
            return step
        formulas = Formulas("moments" if roles.moments else "residual", written, roles, self.start)
        formulas.require([name for name in step.names if name not in first.held])
        _check_functions(formulas, first)
        for name in (name for name in frequencies(formulas) if name in step.names):
            raise SimlabError(
                f"many values of the frequency {name} fit a few moments; set method.start.{name}"
            )
        if first.held:
            refuse_jumps(formulas, locate, "a first step that moves needs smooth moments")
        if self.derivatives == "smooth":
            refuse_jumps(formulas, locate, "set method.derivatives=perturbation")
        indices = tuple(index(formulas, node) for node in jumps(formulas, locate))
        return replace(step, formulas=formulas, indices=indices, draws=self.draws * bool(indices))

    def plan(self, roles: Roles, n: int, locate: Locate) -> TwoStepPlan:
        roles = self.reads(roles)
        own = first_step(
            self.first_step, self.shared_keys, self.variance, self.rule, self.start, roles, n, locate
        )
        first, step = own.plan, self._second(roles, own, locate)
        if step.count < len(step.names):
            raise SimlabError(
                f"the roles give {step.count} moments for {len(step.names)} parameters; add instruments or moments"
            )
        self.variance.check((), roles, n, step.count)
        coefficients = positions(roles.parameters) or linear_terms(roles.linear, locate)[1]
        of_first = [name for name in first.reported if name not in first.targets]
        written = self.targets.written(roles, coefficients, [*coefficients, *of_first, "overidentification"])
        theirs = set(first.roles.parameters)
        mixed = theirs | {name for name, x in written.items() if x.averaged or not x.holds <= {*step.names}}
        if own.held and mixed:
            raise SimlabError(
                f"{min(mixed)} depends on more than the second step's parameters, and has no variance when the "
                f"first step moves with {', '.join(own.held)}; estimate it by a further moment"
            )
        targets: dict[str, Target] = {**coefficients, **written}
        of_first = [] if own.held else of_first
        choice = replace(self.targets, joint=self.targets.joint or step.names)
        reported = choice.reported(
            targets, ["overidentification"] * (step.count > len(step.names)) + of_first
        )
        first = replace(first, targets={}, reported=tuple(name for name in of_first if name in reported))
        offered = {
            _STEPPED: step.indices,
            _PERTURBED: step.indices,
            WRITTEN: step.formulas or first.written,
            UNCERTAINTY: True,
        }
        return TwoStepPlan(
            roles=roles,
            targets=targets,
            reported=reported,
            curves={} if own.held else first.curves,
            locations=first.locations,
            written=own.written,
            moments=step.plugged,
            quantile=first.quantile,
            footprint={**first.footprint, "variance": 6 * step.count, step.key: 4 * step.count, self.key: 1},
            effort=first.effort * (1 + 30 * len(own.held))
            + (2 if not step.formulas else 10 * step.draws or 30),
            offers={*first.offers} - traits({WRITTEN: True, CURVE: own.held}) | traits(offered),
            warnings=[*first.warnings, *self._overruled()],
            mixed=frozenset(mixed),
            first=first,
            step=step,
        )

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, TwoStepPlan)
        found, values, covariance = _reweighted(batch, self, plan)
        joint, standard_errors = self.targets.joint or plan.step.names, self.variance.standard_errors
        columns = wald_columns(plan, joint, nulls, values.__getitem__, covariance, standard_errors)
        if "overidentification" in plan.reported:
            j = covariance(plan.step.names).of_moments(found.j, plan.step.count - len(plan.step.names))
            columns |= test_columns("overidentification", "j", j)
        rest = plan.step.first.method.run(batch, plan.first, nulls) if plan.first.reported else Output({})
        problems = {"the second step did not converge; set method.start": ~found.converged}
        problems = first_estimate(batch, plan.step, found.theta).problems | problems
        return Output(columns | rest.columns, problems, rest.fitted, rest.empty)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        """Those of the first step."""
        assert isinstance(plan, TwoStepPlan)
        first, theta = plan.step.first, _reweighted(batch, self, plan)[0].theta
        return first.method.diagnostics(first.batch_at(batch, theta), plan.first)


def _check_functions(formulas: Formulas, first: First) -> None:
    """That the first step's sieves can give what the second step asks of them."""
    if any("expect" in name for x in formulas.expressions for name in x.calls if is_special(name)):
        raise SimlabError(
            f"the {formulas.role} of a second step cannot hold expect(); write an integral over a density"
        )
    model = first.plan.fitting.model
    if model.roles.density or (model.formulas and model.formulas.forms):
        refuse_later_slopes(formulas, f"the {formulas.role}")
    for j, own in enumerate(model.regressors.design.sieves):
        check_smooth(own.sieve, formulas.order(j), "the second step")


@shared
def _scores(batch: Batch, step: SecondStep) -> Influence:
    return Influence(second_step(batch, step).scores, batch, step.roles, parameters=len(step.names))


@shared
def _reweighted(
    batch: Batch, method: TwoStepGmm, plan: TwoStepPlan
) -> tuple[GmmFit, dict[str, Array], Callable[[tuple[str, ...]], Covariance]]:
    """The estimate, each target's value, and their covariances."""
    step, variance = second_step(batch, plan.step), method.variance
    p = len(plan.step.names)
    of_sum = variance(_scores(batch, plan.step))
    found = step.estimate(of_sum.inverted() / batch.n, variance.part.converges)
    coef, functions = found.theta, None
    if plan.mixed:
        first = first_estimate(batch, plan.step, coef)
        assert first.functions is not None
        coef, functions = np.hstack([coef, first.coef]), Later(first.functions, p)
    parts = {name: target.linearise(functions, coef, batch.data) for name, target in plan.targets.items()}

    def covariance(names: tuple[str, ...]) -> Covariance:
        gradient = np.stack([parts[name].gradient for name in names], 1)
        own, theirs = gradient[..., :p], gradient[..., p:]
        if plan.mixed.isdisjoint(names):
            return replace(of_sum, matrix=cross(product(own, found.covariance), own))
        shares = product(product(own, found.loadings), step.scores) / batch.n + first.fit.influence(theirs)
        for row, name in enumerate(names):
            shares[:, row] += 0 if parts[name].sampling is None else parts[name].sampling
        return variance(Influence(shares, batch, plan.roles, parameters=p))

    return found, {name: part.value for name, part in parts.items()}, cache(covariance)
