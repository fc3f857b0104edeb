"""The method that is composed of a model, a criterion, a dimension rule, a variance and tests.

Nearly every built-in method is a `Composed`, and differs from the others only in its criterion.

=================  ========================  ==================================================================
Part               Defined in                Gives
=================  ========================  ==================================================================
Model              `model/model.py`          The unknowns, with their sieves and normalisations
Criterion          `estimators/`             Their `Estimate`, with each observation's influence on it
Dimension rule     `model/dimension.py`      A dimension for each sample, from the criterion's scores
Targets            `model/targets.py`        The scalars and curves to report
Variance           `variances/`              A covariance from the influence
Tests              `tests/`                  Statistics with their laws, and intervals
=================  ========================  ==================================================================

`Composed.plan` joins the parts and refuses those that do not fit together. `Composed.run` takes a batch through
them, by way of `inference/`. A new estimator subclasses `Criterion`, and calls `register`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from ..errors import SimlabError
from ..fields import Array, Trait, traits
from .batch import Batch, shared
from .design import Dimension
from .groups import Group
from .inference.corrected import check_correction
from .inference.curves import curve_columns
from .inference.few_treated import rare_dummies
from .inference.first_stage import strength_columns, strength_facts
from .inference.intervals import band_columns, interval_columns
from .inference.scalars import Inference, normal_columns, wald_columns
from .inference.undetermined import undetermined
from .inference.unsupported import SupportCheck
from .keys import Fixed, Part
from .method import (
    METHODS,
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
)
from .model.dependence import design_effect
from .model.dimension import RULES, Rule, Scores, check_rules
from .model.estimate import Estimate
from .model.model import Model, ModelSettings, SieveModel
from .model.targets import CURVE, FUNCTIONAL, CurveSettings, FunctionTargets, ResolvedTargets, TargetChoice
from .numerics.laws import SIGNS
from .panels import check_row_roles, inexact_hat_matrix, weights_effect
from .roles import Roles
from .sieves.basis import Sieve
from .tests.base import FittedModel
from .tests.choice import TestChoice
from .traits import (
    INDEPENDENT,
    LEVERAGE,
    LINEAR_TARGETS,
    NO_AVERAGE,
    ONE_RESIDUAL,
    RESTRICTIONS,
    ROW_DRAWS,
    SANDWICH,
    UNCERTAINTY,
    require,
)
from .variances.base import Variance, VarianceChoice
from .within import alike
from .written.formulas import Formulas
from .written.steps import without_jumps

NOT_CONVERGED = "the search did not converge; try other starts or fewer terms"
_BANDS = ("none", "pointwise", "uniform")  # each asks more of a variance than the one before


# What a criterion is asked, and what it answers


@dataclass(frozen=True)
class Criterion:
    """What an estimator minimises.

    A subclass supplies `read` and `plan`. Its fields are keys of the method that holds it.
    """

    def read(self, roles: Roles, method: str) -> Roles:
        """Return only the roles that the criterion uses. Refuse the `method` if one that it needs is missing."""
        raise NotImplementedError

    def plan(self, model: Model) -> "Estimator":
        """Check the keys against a model, and return the function that estimates it."""
        raise NotImplementedError

    def formulas(self, roles: Roles) -> Formulas | None:
        """Return the criterion's written expressions, if it has any."""
        return None

    def under(self, variance: Variance) -> "Criterion":
        """Return the criterion under the method's variance, which matters if that weights its moments."""
        return self

    def for_networks(self) -> "Criterion":
        """Return the same criterion for a sieve that is not linear in its coefficients."""
        raise SimlabError(
            "a network as method.sieve.kind needs sieve_m, or sieve_ls without weights or a shape; use a spline"
        )


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """A criterion that has been checked against a model, and is ready for samples.

    Attributes
    ----------
    solve
        Estimates the model in each sample of a batch, at a given dimension of the sieve.
    scores
        How well each candidate dimension fits, for the rules that choose one.
    offers
        The criterion's traits, which decide the variances and tests that it can have.
    quantile, footprint, effort, warnings
        The criterion's part of the `Plan`'s attributes of those names.
    summed
        Whether the estimate needs only the regressors' products with the instruments, and not their values.
    """

    solve: Callable[[Batch, Dimension], Estimate]
    scores: Scores = Scores()
    offers: Collection[Trait] = ()
    quantile: float | None = None
    footprint: Mapping[str, int] = field(default_factory=dict)
    summed: bool = False
    effort: float = 1.0
    warnings: Sequence[str] = ()


def register(name: str, criterion: Criterion, model: ModelSettings | None = None) -> None:
    """Make ``method=<name>`` of a criterion. Unless another `model` is given, it estimates functions by sieves."""

    def with_defaults() -> Composed:
        if model is None:
            return Composed(name=name, criterion=criterion)
        return Composed(name=name, criterion=criterion, model=model, function_targets=None)

    METHODS[name] = with_defaults


# The method


@dataclass(frozen=True)
class Fitting:
    """All that decides the estimate. Cells that differ only in variances, targets and tests share it."""

    criterion: Criterion
    model: Model
    rule: Rule | None
    estimator: Estimator = field(repr=False)

    @cached_property
    def key(self) -> str:
        return repr(self)

    @cached_property
    def before_remedies(self) -> "Fitting":
        """The fitting in which the rule chooses, before an expression or a bias correction acts on its choice."""
        model = self.model.before_remedies()
        return Fitting(self.criterion, model, self.rule, self.criterion.plan(model))


@dataclass(frozen=True, eq=False, kw_only=True)
class ComposedPlan(Plan):
    """The plan of a `Composed` method, which also says how to estimate."""

    fitting: Fitting
    rare_dummies: tuple[str, ...] = ()

    @cached_property
    def key(self) -> str:
        return self.fitting.key + repr([*self.targets, *self.reported])


@dataclass(frozen=True, kw_only=True)
class Composed(Method):
    """A method that holds one part of each kind.

    A cell's name follows the order of these parts and of their fields, so neither order may change.
    """

    name: Fixed[str]
    variance: Part[VarianceChoice] = field(default_factory=VarianceChoice)
    targets: Part[TargetChoice] = TargetChoice()
    model: Part[ModelSettings] = SieveModel()
    function_targets: Part[FunctionTargets | None] = FunctionTargets()  # None for a model without functions
    testing: Part[TestChoice] = field(default_factory=TestChoice)
    criterion: Part[Criterion]
    rule: Fixed[Rule | None] = None  # in the place of any rule that the sieve names

    def reads(self, roles: Roles) -> Roles:
        return self.criterion.read(roles, self.name)

    def check_rows(self, roles: Roles) -> None:
        """Leave that to `plan`, as it depends on every part."""

    def plan(self, roles: Roles, n: int, locate: Locate) -> ComposedPlan:
        """Settle how to estimate and what to report, and check that the parts fit together."""
        fitting = self._fitting(self.reads(roles), n, locate)
        model, estimator = fitting.model, fitting.estimator
        targets = self.targets.resolve(model, self.function_targets, self.testing.hypotheses)
        offers = self._offers(fitting, targets)
        self._check(offers, model)
        return ComposedPlan(
            fitting=fitting,
            rare_dummies=rare_dummies(model, self.variance) if LEVERAGE in offers else (),
            roles=model.roles,
            targets=targets.scalars,
            reported=targets.reported,
            tests=tuple(test.name for test in self.testing.selected if not test.whole_model),
            curves=targets.curves,
            locations=model.locations,
            written=without_jumps(model.formulas, locate).plugged if model.formulas else None,
            quantile=estimator.quantile,
            intercept=model.intercept,
            footprint=self._footprint(fitting, targets, offers),
            effort=self._effort(fitting, targets),
            offers=offers,
            warnings=[*model.warnings, *estimator.warnings, *targets.warnings],
        )

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        """Estimate, add standard errors and tests, and mark what the samples cannot support."""
        assert isinstance(plan, ComposedPlan)
        parts = alike(batch, plan.roles)
        if parts:
            return gathered((part, self._run_part(batch, part, plan, nulls)) for part in parts)
        inference, support, before_nulls = _before_nulls(batch, self, plan)

        columns = wald_columns(
            plan,
            self.targets.joint,
            nulls,
            inference.estimate,
            support.covariance,
            self.variance.standard_errors,
        )
        columns |= inference.test_columns(plan.reported, self.testing.selected, nulls)
        if self.testing.normal_law:
            columns |= normal_columns(columns, ["joint", *self.testing.hypotheses])
        columns |= before_nulls.columns

        empty = support.empty(columns) | before_nulls.empty
        empty |= self.testing.powerless(inference.fitted, columns)
        empty |= undetermined(inference, plan, columns)
        return replace(before_nulls, columns=columns, empty=empty)

    def _run_part(self, batch: Batch, part: Group, plan: ComposedPlan, nulls: Nulls) -> Output:
        """Run on some replications with the rows that they use. The functions are still evaluated at all rows."""
        fitting = _fitting_for(batch, self, plan.fitting, part.batch.n)
        output = self.run(part.batch, replace(plan, fitting=fitting), nulls)
        estimate, fitted = estimated(part.batch, fitting), {}
        for position, function in enumerate(plan.roles.functions):
            if function.name in output.fitted and estimate.functions:
                points = [batch.data[name][part.members] for name in function.arguments]
                fitted[function.name], _ = estimate.functions.evaluate(position, estimate.coef, points, 0)
        return replace(output, fitted=fitted)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        assert isinstance(plan, ComposedPlan)
        estimate = estimated(batch, plan.fitting)
        facts = estimate.facts()
        if plan.fitting.model.correction != "none":
            facts["bias_correction"] = plan.fitting.model.correction
        if estimate.strengths:
            facts |= strength_facts(estimate.strengths(self.variance))
        facts |= _before_nulls(batch, self, plan)[1].facts()
        return facts | self.variance.selected.facts(batch, plan.roles) | super().diagnostics(batch, plan)

    @property
    def curve_settings(self) -> CurveSettings:
        """The keys under `method.curve`. A model without functions has no curve."""
        return self.function_targets.curve if self.function_targets else CurveSettings(points=0)

    # The steps of `plan`

    def _fitting(self, roles: Roles, n: int, locate: Locate) -> Fitting:
        """Resolve the model, check the criterion against it, and find the rule for its dimension."""
        criterion = self.criterion.for_networks() if self.model.networks else self.criterion
        criterion = criterion.under(self.variance.selected)

        model = self.model.resolve(roles, n, locate, criterion.formulas(roles))
        settings = self.settings()
        has_rule = any(isinstance(value, Sieve) and value.selected for value in settings.values())
        may_choose = has_rule or "instrument_sieve" in settings  # whose default can be a rule
        if may_choose and INDEPENDENT not in self.variance.offers:
            model = replace(model, dependence=self.variance)
        estimator = criterion.plan(model)
        require_row_roles(self.name, roles, estimator.offers)

        rule = None
        if model.regressors.rule:
            rule = self.rule or RULES[model.regressors.rule]
            rule.check(estimator.scores, f"method.sieve.dim={model.regressors.rule}")
        return Fitting(criterion, model, rule, estimator)

    def _bands(self, targets: ResolvedTargets) -> str:
        """Return the kind of band that will be computed, which is none if no curve is reported."""
        has_curve = any(name in targets.reported for name in targets.curves)
        return self.curve_settings.bands if has_curve else "none"

    def _offers(self, fitting: Fitting, targets: ResolvedTargets) -> set[Trait]:
        """Pool the traits of the parts with those that follow from the targets."""
        bands = self._bands(targets)
        has_restrictions = bool(self.targets.joint or self.testing.hypotheses)
        has_intervals = self.variance.standard_errors or bands != "none" or self.testing.intervals != "wald"
        of_targets = traits(
            {
                NO_AVERAGE: not targets.averaged,
                LINEAR_TARGETS: targets.linear and not self.testing.parametric,
                ROW_DRAWS: bands == "uniform" and self.curve_settings.weights != "gaussian",
                UNCERTAINTY: has_restrictions or has_intervals,
                RESTRICTIONS: has_restrictions,
                FUNCTIONAL: "functional" in targets.used,
                CURVE: any(name in targets.reported for name in targets.functions),
            }
        )
        of_estimate = {*fitting.estimator.offers, *fitting.model.offers}
        return of_estimate | self.variance.offers | self.testing.offers | of_targets

    def _check(self, offers: set[Trait], model: Model) -> None:
        """Refuse a variance, a test, a dimension rule or a band that needs what nothing offers."""
        curve = self.curve_settings
        check_correction(model, offers, self.testing)
        check_row_roles(model.roles, self.variance, self.testing, self.settings(), offers)
        self.variance.check(offers, model.roles, model.n, max(len(self.targets.joint), 1))
        self.testing.check(offers, model)
        self.testing.check_beside(self.variance, self.targets.joint)
        if curve.bands == "uniform" and curve.weights != "gaussian":
            require(f"method.curve.weights={curve.weights}", [SANDWICH], offers)
        check_rules(self.settings(), offers)
        has_own_variance = curve.bands == "uniform" and self.variance.band_variance == "jackknife"
        if not has_own_variance and _BANDS.index(curve.bands) > _BANDS.index(self.variance.selected.bands):
            raise SimlabError(
                f"method.curve.bands={curve.bands} needs a variance that is consistent along the curve, "
                f"unlike {self.variance.variance}; use robust or kernel"
            )

    def _footprint(self, fitting: Fitting, targets: ResolvedTargets, offers: set[Trait]) -> dict[str, int]:
        """Count the rows of n numbers that a replication holds, from which the runner sizes a batch."""
        regressors, estimator = fitting.model.regressors, fitting.estimator
        needs_residuals = (
            UNCERTAINTY in offers
            or targets.averaged
            or self.curve_settings.sample
            or any(test != "wald" for test in self.testing.tests)
        )
        footprint: dict[str, int] = {}
        if needs_residuals or not estimator.summed:
            footprint |= regressors.footprint
        footprint |= estimator.footprint
        footprint[fitting.key] = 3
        footprint[self.key] = len(self.targets.joint) + len(self.testing.tests)
        if targets.averaged:
            footprint[self.key] += 2 * regressors.size
        return footprint

    def _effort(self, fitting: Fitting, targets: ResolvedTargets) -> float:
        """Guess a replication's time, in fits of a linear model, from which the runner sizes its tasks."""
        fits_per_test = len(fitting.model.regressors.dims) ** 0.5
        if self._bands(targets) != "none":
            fits_per_test += self.curve_settings.points
        return fitting.estimator.effort * (fits_per_test * len(self.testing.tests) + self.testing.effort)


# The steps of `run`


@shared
def _before_nulls(
    batch: Batch, method: Composed, plan: ComposedPlan
) -> tuple[Inference, SupportCheck, Output]:
    """Do all that no null changes, which the cells of a power curve share: the estimate, curves and intervals."""
    estimate = estimated(batch, plan.fitting)
    fitted = FittedModel(batch, plan.fitting.model, estimate, method.variance, method.testing.bootstrap)
    fitted = replace(fitted, side=SIGNS[method.testing.side])
    inference = Inference(fitted, plan.targets, method.targets.joint, method.testing.shapes)

    columns = _curves_and_intervals(inference, method, plan)
    for column, values in estimate.columns.items():
        if column.rpartition("/")[0] in plan.reported:
            columns[column] = values
    empty: Empty = {}
    if estimate.strengths and not plan.roles.functions:
        first_stage, empty = strength_columns(estimate.strengths(method.variance), plan)
        columns |= first_stage
    at_sample = _functions_at_sample(estimate, plan) if method.curve_settings.sample else {}

    problems = estimate.problems | inexact_hat_matrix(batch, plan.roles, method.variance, method.testing)
    output = Output(columns, problems, at_sample, empty)
    return inference, SupportCheck(inference, plan, plan.rare_dummies), output


@shared
def _fitting_for(batch: Batch, method: Composed, fitting: Fitting, n: int) -> Fitting:
    return method._fitting(fitting.model.roles, n, fitting.model.locate)


@shared
def estimated(batch: Batch, fitting: Fitting) -> Estimate:
    """Return the estimate in each sample of a batch, at the dimension that is given or chosen."""
    return fitting.estimator.solve(batch, chosen_dimension(batch, fitting))


@shared
def chosen_dimension(batch: Batch, fitting: Fitting) -> Dimension:
    """Return the sieve's dimension: the given one, or that which the rule chooses in each sample."""
    model = fitting.model
    candidates = model.regressors
    if not fitting.rule:
        return Dimension(candidates.dim)
    if model.choice:
        choices = chosen_dimension(batch, fitting.before_remedies).chosen
        return Dimension(candidates.dim, model.choice.following(choices))
    scores = fitting.estimator.scores
    if model.dependence and candidates.design_effect:
        scores = scores.deflated(partial(_design_effect, fitting))
    if model.roles.weights and candidates.design_effect:
        scores = scores.deflated(partial(_weights_effect, fitting))
    is_independent = model.dependence is None
    return Dimension(candidates.dim, fitting.rule.choose(batch, candidates, scores, is_independent))


def _weights_effect(fitting: Fitting, batch: Batch) -> Array:
    """Return the design effect of the weights. The largest candidate's residuals tell it, if it is a regression."""
    estimator, model = fitting.estimator, fitting.model
    if ONE_RESIDUAL not in estimator.offers:
        return weights_effect(batch, model.roles, None)
    return weights_effect(batch, model.roles, estimator.solve(batch, Dimension(model.regressors.dim)).fit)


def _design_effect(fitting: Fitting, batch: Batch) -> Array:
    """Return the design effect of the largest candidate's sieve terms, without their constant: ``(R,)``."""
    model = fitting.model
    assert model.dependence is not None
    candidates = model.regressors
    fit = fitting.estimator.solve(batch, Dimension(candidates.dim)).fit
    sieve_terms = candidates.size - len(candidates.design.linear)
    constant = fit.coef.shape[1] - sieve_terms  # the sieve's terms come last, and its constant leads them
    first = constant if model.roles.absorb else constant + 1  # absorbed effects leave the sieve no constant
    return design_effect(batch, model.roles, model.dependence, fit, slice(first, None))


def _curves_and_intervals(inference: Inference, method: Composed, plan: Plan) -> Columns:
    """Return each curve with its errors, and any intervals and pointwise bands that invert a test but Wald's."""
    testing, settings = method.testing, method.curve_settings
    curves = {name: curve for name, curve in plan.curves.items() if name in plan.reported}
    columns: Columns = {}
    for name, curve in curves.items():
        columns |= curve_columns(inference, name, curve, settings, testing.level)

    test = testing.inverted_test
    if not test.inverts:
        return columns
    columns |= interval_columns(inference, plan.reported, test, testing.level)
    if settings.bands != "none" and testing.invert_bands:
        for name, curve in curves.items():
            columns |= band_columns(inference, name, curve, columns[f"{name}/curve_se"], test, testing.level)
    return columns


def _functions_at_sample(estimate: Estimate, plan: Plan) -> Columns:
    return {
        function.name: estimate.at_sample(position)
        for position, function in enumerate(plan.roles.functions)
        if function.name in plan.reported
    }
