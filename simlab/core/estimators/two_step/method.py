"""The keys of two-step GMM, its plan, and its targets. The package's docstring has the formulas."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np

from ....errors import SimlabError
from ....fields import Array, Named, Range, Trait, traits
from ....settings import Reader
from ...batch import Batch, shared
from ...composed import ComposedPlan
from ...design import CONSTANT, Column, Design, Dimension
from ...inference.first_stage import strength_columns, strength_facts
from ...inference.scalars import wald_columns
from ...inference.undetermined import thin_cells
from ...inference.unsupported import Equations, MomentCheck, may_have_lone_unit, with_reasons
from ...keys import Fixed, Part
from ...method import (
    Columns,
    Empty,
    Facts,
    Locate,
    Method,
    Nulls,
    Output,
    Plan,
    gathered,
    require_row_roles,
    test_columns,
)
from ...model.dimension import Rule
from ...model.estimate import Strengths
from ...model.model import LinearModel, Model, check_smooth, linear_terms, positions
from ...model.targets import CURVE, TargetChoice
from ...numerics.clusters import Clusters
from ...numerics.linalg import cross, product, span
from ...roles import Roles
from ...sieves.functionals import Target
from ...tests.choice import check_side
from ...traits import CLUSTERED, UNCERTAINTY, WEIGHS, WRITTEN
from ...variances.base import Covariance, Influence, VarianceChoice
from ...variances.cluster import clusters_of
from ...within import alike, within
from ...written.formulas import Formulas
from ...written.scan import unstarted_frequencies
from ...written.steps import jumps, refuse_jumps, step_index
from ...written.targets import PaddedFunctions, refuse_estimated_later_arguments
from ..linear import linear_system
from ..parts.instruments import InstrumentSet
from .first_step import FIRST_STEP, FirstStep, FirstStepKeys, no_first_step, plan_first_step, read_first_step
from .moments import LinearMoments
from .second_step import SecondStep, initial_gmm

_STEPPED = Trait("a step in the moments, such as y <= b")
_PLAIN = Trait("instruments, and no unknown function")
_PERTURBED = Trait("method.derivatives=perturbation and a step in the moments")


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStepPlan(Plan):
    """Both steps, as they are planned for one design."""

    second_step: SecondStep
    first_step_report: ComposedPlan  # the first step's plan, with only the targets that it reports itself
    mixed_targets: frozenset[str]  # those that depend on more than the second step's parameters
    joint: tuple[str, ...]  # the targets that are tested together
    instruments: InstrumentSet | None  # of plain GMM in a linear model, for their strength

    @property
    def key(self) -> str:
        return self.second_step.key + repr([*self.targets])


@dataclass(frozen=True, kw_only=True)
class TwoStepGmm(Method):
    """GMM after a sieve first step, with Wald and overidentification tests that allow for it (Chen and Liao 2015).

    Attributes
    ----------
    derivatives, draws
        Moments with steps are differentiated by so many random perturbations.
    start
        By name, for the unknowns of either step.
    first_step
        A sieve method, by its name or its keys. By default it is the one that suits the role `first_step`.
    rule
        No key: a paper's rule for the dimension of a first step without instruments. It ignores any dependence.
    intercept
        In plain GMM, whether a constant joins the instruments, and the regressors of a linear model, if they have none.
    """

    name = "two_step_gmm"
    variance: Part[VarianceChoice] = field(default_factory=VarianceChoice)
    targets: Part[TargetChoice] = TargetChoice()
    shared_keys: Part[FirstStepKeys] = FirstStepKeys()
    derivatives: Annotated[Literal["smooth", "perturbation"], _STEPPED] = "smooth"
    draws: Annotated[int, Range(2, 100_000), _PERTURBED] = 50
    start: Annotated[Named[float], WRITTEN] = field(default_factory=Named)
    first_step: Annotated[Method | None, Reader(read_first_step), FIRST_STEP] = None
    rule: Fixed[Rule | None] = None
    intercept: Annotated[bool, _PLAIN] = True

    def reads(self, roles: Roles) -> Roles:
        """Return the roles that are used, with the first step's parameters after the second's."""
        is_written = bool(roles.moments or roles.residual)
        needed = ["density"] if roles.density and is_written else ["first_step", "nonparametric"]
        if not (roles.functions or roles.first_step):
            needed = []
        if roles.moments:
            needed += ["parameters", "moments"]
        elif roles.residual:
            needed += ["parameters", "instruments", "residual"]
        else:
            needed += ["outcome", "linear", "instruments"]
        roles.require(self.name, *needed)

        of_first_step = tuple(dict.fromkeys(roles.of_first_step().parameters))
        if of_first_step:
            of_second_step = [name for name in roles.parameters if name not in of_first_step]
            if not (is_written and of_second_step):
                raise SimlabError(
                    "first_step.parameters needs written moments or a residual, with a parameter of their own; "
                    "add them, or fit the first step alone"
                )
            assert roles.first_step is not None
            first_step = replace(roles.first_step, parameters=of_first_step)
            roles = replace(roles, parameters=(*of_second_step, *of_first_step), first_step=first_step)
        return roles.only(*{*needed, "first_step", "nonparametric"})

    def check_rows(self, roles: Roles) -> None:
        require_row_roles(self.name, roles, traits({WEIGHS: not roles.functions}))

    def plan(self, roles: Roles, n: int, locate: Locate) -> TwoStepPlan:
        roles = self.reads(roles)
        check_side(self.shared_keys.side, ["method.joint"] if self.targets.joint else [])
        if roles.functions:
            first = plan_first_step(
                self.first_step, self.shared_keys, self.variance, self.rule, self.start, roles, n, locate
            )
        else:
            first = no_first_step(self.variance, roles, n, locate)
        linear = LinearModel(self.intercept and not roles.functions and bool(roles.linear)).resolve(
            roles, n, locate, None
        )
        second = self._plan_second_step(linear, first)
        moment_count, p = second.moment_count, len(second.parameters)
        if moment_count < p:
            raise SimlabError(
                f"the roles give {moment_count} moments for {p} parameters; add instruments or moments"
            )
        self.variance.check((), roles, n, moment_count)

        coefficients = positions(roles.parameters) or linear.coefficients
        curves = [name for name in first.plan.reported if name not in first.plan.targets]
        written = self.targets.written(roles, coefficients, [*coefficients, *curves, "overidentification"])
        mixed_targets = set(first.plan.roles.parameters)
        for name, target in written.items():
            if target.averaged or not target.unknowns <= set(second.parameters):
                mixed_targets.add(name)
        if first.held and mixed_targets:
            raise SimlabError(
                f"{min(mixed_targets)} depends on more than the second step's parameters, and has no variance when "
                f"the first step moves with {', '.join(first.held)}; estimate it by a further moment"
            )
        if first.held:
            curves = []
        targets: dict[str, Target] = {**coefficients, **written}
        further_targets = ["overidentification", *curves] if moment_count > p else curves
        constants = [] if roles.functions else [name for name in roles.linear if locate(name).constant]
        slopes = tuple(name for name in second.parameters if name not in (linear.intercept, *constants))
        joint = self.targets.joint or slopes
        choice = replace(self.targets, joint=joint)
        reported = choice.reported(targets, further_targets)
        report = replace(first.plan, targets={}, reported=tuple(name for name in curves if name in reported))

        offers = {*report.offers} - traits({WRITTEN: True, CURVE: first.held})
        offers |= traits(
            {
                _STEPPED: second.step_indices,
                _PERTURBED: second.step_indices,
                WRITTEN: second.formulas or report.written,
                UNCERTAINTY: True,
                FIRST_STEP: roles.functions,
                _PLAIN: roles.instruments and not roles.functions,
            }
        )
        return TwoStepPlan(
            roles=roles,
            targets=targets,
            reported=reported,
            curves={} if first.held else report.curves,
            locations=report.locations,
            written=first.plugged if report.written else None,
            moments=second.plugged if roles.functions else None,
            quantile=report.quantile,
            intercept=linear.intercept,
            footprint={
                **report.footprint,
                "variance": 6 * moment_count,
                second.key: 4 * moment_count,
                self.key: 1,
            },
            effort=report.effort * (1 + 30 * len(first.held)) + _effort(second),
            offers=offers,
            warnings=[*report.warnings, *self._warnings()],
            second_step=second,
            first_step_report=report,
            mixed_targets=frozenset(mixed_targets),
            joint=joint,
            instruments=None if roles.functions or second.formulas else linear_system(linear).instruments,
        )

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, TwoStepPlan)
        parts = alike(batch, plan.roles)
        if parts:
            return gathered((part, self.run(part.batch, plan, nulls)) for part in parts)
        second = plan.second_step
        estimates = _estimates(batch, self, plan)
        gmm = estimates.gmm
        columns = wald_columns(
            plan, plan.joint, nulls, estimates.value, estimates.covariance, self.variance.standard_errors
        )
        if "overidentification" in plan.reported:
            df = second.moment_count - len(second.parameters)
            statistic = estimates.score_covariance.j_statistic(gmm.j_statistic, df)
            columns |= test_columns("overidentification", "j", statistic)

        first_output = Output({})
        if plan.first_step_report.reported:
            first_output = second.first.method.run(batch, plan.first_step_report, nulls)
        not_converged = {"the second step did not converge; set method.start": ~gmm.converged}
        first = second.first.estimate(batch, gmm.theta)
        problems = first.problems | thin_cells(second.first.plan.fitting.model, first) | not_converged
        empty = estimates.empty(columns, plan.joint)
        if plan.instruments:
            first_stage, without_f = strength_columns(self._strengths(batch, plan), plan)
            columns |= first_stage
            empty |= without_f
        for reason, masks in first_output.empty.items():
            empty[reason] = empty.get(reason, {}) | masks
        return Output(columns | first_output.columns, problems, first_output.fitted, empty)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        """Return those of the first step, or the strength of a linear model's instruments."""
        assert isinstance(plan, TwoStepPlan)
        first = plan.second_step.first
        theta = _estimates(batch, self, plan).gmm.theta
        facts = strength_facts(self._strengths(batch, plan)) if plan.instruments else {}
        return facts | first.method.diagnostics(first.batch_at(batch, theta), plan.first_step_report)

    def covariance(self, batch: Batch, plan: Plan, names: tuple[str, ...]) -> Covariance:
        """Return the covariance of some scalar targets."""
        assert isinstance(plan, TwoStepPlan)
        return _estimates(batch, self, plan).covariance(names)

    def _strengths(self, batch: Batch, plan: TwoStepPlan) -> Strengths:
        assert plan.instruments is not None
        dimension = Dimension(plan.instruments.candidates.dim)
        return plan.instruments.strengths(within(batch, plan.roles), dimension, self.variance)

    def _plan_second_step(self, linear: Model, first: FirstStep) -> SecondStep:
        """`linear` is the model of the linear regressors, of which there may be none."""
        roles, locate = linear.roles, linear.locate
        instruments = self._instruments(roles, locate)
        step = SecondStep(
            first, roles, linear.regressors.design, instruments, coefficients=linear.coefficients
        )
        expressions = roles.moments or roles.residual
        if not expressions:
            return step

        formulas = Formulas("moments" if roles.moments else "residual", expressions, roles, self.start)
        formulas.require([name for name in step.parameters if name not in first.held])
        _check_functions(formulas, first)
        for name in unstarted_frequencies(formulas):
            if name in step.parameters:
                raise SimlabError(
                    f"many values of the frequency {name} fit a few moments; set method.start.{name}"
                )
        if first.held:
            refuse_jumps(formulas, locate, "a first step that moves needs smooth moments")
        if self.derivatives == "smooth":
            refuse_jumps(formulas, locate, "set method.derivatives=perturbation")
        indices = tuple(step_index(formulas, jump) for jump in jumps(formulas, locate))
        return replace(step, formulas=formulas, step_indices=indices, draws=self.draws if indices else 0)

    def _instruments(self, roles: Roles, locate: Locate) -> Design:
        """Return the instruments. Beside a constant, the others are centred if the variance would see their origins."""
        has_constant = any(locate(name).constant for name in roles.instruments)
        adds_constant = self.intercept and roles.instruments and not (roles.functions or has_constant)
        if not ((has_constant or adds_constant) and self.variance.selected.pools_series):
            return linear_terms(roles.instruments, locate, "intercept" if adds_constant else None)[0]
        columns = [CONSTANT] if adds_constant else []
        for name in roles.instruments:
            marks = locate(name)
            columns.append(Column(name, 0.0 if marks.constant else marks.middle))
        return Design(tuple(columns))

    def _warnings(self) -> list[str]:
        first_variance = self.first_step.settings(defaults=False).get("variance") if self.first_step else None
        if first_variance in (None, self.variance.variance):
            return []
        return [
            f"method.first_step.variance={first_variance} has no effect, as method.variance serves both steps"
        ]


class _Estimates:
    """The reweighted estimate on a batch, with each target's value and any targets' covariance."""

    def __init__(self, batch: Batch, variance: VarianceChoice, plan: TwoStepPlan) -> None:
        self.batch = batch
        self.variance = variance
        self.plan = plan
        second = plan.second_step
        self.initial = initial_gmm(batch, second)
        self.score_covariance = variance(_score_influence(batch, second))  # of the scores' sum
        self.gmm = self.initial.reweighted(
            self.score_covariance.invertible_matrix() / batch.n, variance.selected.converges
        )

        coef, functions = self.gmm.theta, None
        if plan.mixed_targets:  # which take theta and then the first step's coefficients
            self.first = second.first.estimate(batch, self.gmm.theta)
            assert self.first.functions is not None
            coef = np.hstack([self.gmm.theta, self.first.coef])
            functions = PaddedFunctions(self.first.functions, len(second.parameters))
        self.targets = {
            name: target.linearise(functions, coef, batch.data) for name, target in plan.targets.items()
        }
        self._covariances: dict[tuple[str, ...], Covariance] = {}

    def value(self, name: str) -> Array:
        return self.targets[name].value

    def covariance(self, names: tuple[str, ...]) -> Covariance:
        if names not in self._covariances:
            self._covariances[names] = self._covariance(names)
        return self._covariances[names]

    def empty(self, columns: Columns, joint: tuple[str, ...]) -> Empty:
        """Return the errors and tests to leave empty, as the fit is exact or they rest on one row or cluster."""
        is_exact, check = self._support
        if not (check or is_exact.any()):
            return {}
        exact = {}
        one_unit = {}
        for column in columns:
            target, _, statistic = column.rpartition("/")
            if statistic == "estimate":
                continue
            exact[column] = is_exact
            if check and target != "overidentification":
                members = joint if target == "joint" else (target,)
                one_unit[column] = np.any([self._rests_on_one(check, name) for name in members], 0)
        return with_reasons(exact, one_unit, CLUSTERED in self.variance.offers)

    def _rests_on_one(self, check: MomentCheck, name: str) -> Array:
        in_theta = self.targets[name].gradient[:, : self.gmm.theta.shape[1]]
        return check.rests_on_one(in_theta, self.covariance((name,)).matrix[:, 0, 0])

    @cached_property
    def _support(self) -> tuple[Array, MomentCheck | None]:
        """Where the fit is exact, ``(R,)``, and a check of the targets if any replication has a lone unit."""
        batch, gmm, moments = self.batch, self.gmm, self.initial.moments
        errors = np.sqrt(np.abs(np.diagonal(gmm.covariance, axis1=1, axis2=2)))
        equations = Equations(moments.values, gmm.theta, errors)
        is_exact = equations.is_exact(self.initial.scores)

        lone_units = []
        for cluster in self.plan.roles.clusters if CLUSTERED in self.variance.offers else (None,):
            clusters = _clusters(batch, cluster)
            is_suspect = _may_have_lone_unit(batch, self.plan.second_step, cluster)
            lone_units += equations.lone_units(is_suspect & ~is_exact, clusters)
        if not lone_units:
            return is_exact, None
        unit_counts = clusters.counts if clusters else np.full(batch.count, batch.n)
        return is_exact, MomentCheck(
            equations, lone_units, gmm.bread, moments.jacobian(gmm.theta), unit_counts
        )

    def _covariance(self, names: tuple[str, ...]) -> Covariance:
        """Return it by the delta method, or from the influence if the first step or an average plays a part."""
        p = self.gmm.theta.shape[1]
        gradient = np.stack([self.targets[name].gradient for name in names], 1)
        in_theta, in_first_step = gradient[..., :p], gradient[..., p:]
        if self.plan.mixed_targets.isdisjoint(names):
            return replace(
                self.score_covariance, matrix=cross(product(in_theta, self.gmm.covariance), in_theta)
            )

        influence = product(product(in_theta, self.gmm.bread), self.initial.scores) / self.batch.n
        influence += self.first.fit.influence(in_first_step)
        for row, name in enumerate(names):
            of_averaging = self.targets[name].averaging_influence
            if of_averaging is not None:
                influence[:, row] += of_averaging
        return self.variance(Influence(influence, self.batch, self.plan.roles, parameters=p))


@shared
def _estimates(batch: Batch, method: TwoStepGmm, plan: TwoStepPlan) -> _Estimates:
    return _Estimates(batch, method.variance, plan)


@shared
def _score_influence(batch: Batch, step: SecondStep) -> Influence:
    """Return the scores as a variance takes them. It is one object, so that variances can share their work on it."""
    return Influence(initial_gmm(batch, step).scores, batch, step.roles, parameters=len(step.parameters))


@shared
def _may_have_lone_unit(batch: Batch, step: SecondStep, cluster: str | None) -> Array:
    """Return where a moment may be zero outside one row or cluster. The first step's part would hide that."""
    initial = initial_gmm(batch, step)
    if isinstance(initial.moments, LinearMoments):  # whose instruments tell the same, and are at hand
        equations = span(initial.moments.instruments, initial.second_moments)
    else:
        equations = span(initial.moments.values(initial.theta))
    return may_have_lone_unit(equations, step.moment_count, _clusters(batch, cluster))


def _clusters(batch: Batch, cluster: str | None) -> Clusters | None:
    return clusters_of(batch, cluster) if cluster else None


def _effort(step: SecondStep) -> int:
    """Return the second step's rough cost, in linear fits."""
    if not step.formulas:
        return 2
    return 10 * step.draws if step.draws else 30


def _check_functions(formulas: Formulas, first: FirstStep) -> None:
    """Refuse a second step that asks of the functions what the first step's estimate cannot give."""
    if formulas.has_expectation:
        raise SimlabError(
            f"the {formulas.role} of a second step cannot hold expect(); write an integral over a density"
        )
    model = first.plan.fitting.model
    if model.roles.density or (model.formulas and model.formulas.forms):
        refuse_estimated_later_arguments(formulas, f"the {formulas.role}")
    for j, function in enumerate(model.regressors.design.sieves):
        check_smooth(function.sieve, formulas.derivative_order(j), "the second step")
