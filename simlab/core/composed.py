"""The method that is made of a model, a criterion, a dimension rule, a variance and tests.

What a criterion is asked, and what it answers.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..errors import SimlabError
from ..fields import Array, Trait, traits
from .batch import Batch, shared
from .design import Dimension
from .inference.curves import curve_columns, inverted_band
from .inference.scalars import Inference, normal_columns, wald_columns
from .inference.unsupported import Support
from .keys import Fixed, Part
from .method import DIAGNOSTIC, METHODS, Columns, Empty, Facts, Locate, Method, Nulls, Output, Plan
from .model.dependence import design_effect
from .model.dimension import RULES, Rule, Scores, check_rules
from .model.estimate import Estimate
from .model.model import Model, ModelSettings, SieveModel
from .model.targets import CURVE, FUNCTIONAL, CurveSettings, FunctionTargets, TargetChoice
from .roles import Roles
from .sieves.basis import Sieve
from .sieves.functionals import Target
from .tests.base import Evidence
from .tests.choice import TestChoice
from .traits import (
    INDEPENDENT,
    LINEAR_TARGETS,
    NO_AVERAGE,
    RESTRICTIONS,
    ROW_DRAWS,
    SANDWICH,
    UNCERTAINTY,
    require,
)
from .variances.base import Variance, VarianceChoice
from .written.formulas import Formulas
from .written.steps import without_jumps

NOT_CONVERGED = "the search did not converge; try other starts or fewer terms"


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """A criterion, checked against a model. The fields after `offers` shape the method's `Plan`."""

    solve: Callable[[Batch, Dimension], Estimate]
    scores: Scores = Scores()
    offers: Collection[Trait] = ()
    quantile: float | None = None
    footprint: Mapping[str, int] = field(default_factory=dict)
    expected: Mapping[str, Sequence[object]] = field(default_factory=dict)
    summed: bool = False  # whether those sums are all that the estimate needs of the regressors
    effort: float = 1.0
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Criterion:
    """A subclass's fields are keys of the methods that hold it."""

    def read(self, roles: Roles, method: str) -> Roles:
        """Only the roles that it uses; it refuses if one that it needs is missing."""
        raise NotImplementedError

    def under(self, variance: Variance) -> "Criterion":
        """With the method's variance, if the estimate depends on it."""
        return self

    def formulas(self, roles: Roles) -> Formulas | None:
        """Its written expressions, if it has any."""
        return None

    def for_networks(self) -> "Criterion":
        """The same criterion, for a sieve that is not linear in its coefficients."""
        raise SimlabError(
            "a network as method.sieve.kind needs sieve_m, or sieve_ls without weights or a shape; use a spline"
        )

    def plan(self, model: Model) -> Estimator:
        raise NotImplementedError


_NO_F = "the excluded instruments are too many for the clusters or the series, so there is no first-stage F"
_BANDS = ("none", "pointwise", "uniform")


@dataclass(frozen=True)
class Fitting:
    """All that decides the estimate, which cells with other variances, targets and tests share."""

    criterion: Criterion
    model: Model
    rule: Rule | None
    estimator: Estimator = field(repr=False)

    @cached_property
    def key(self) -> str:
        return repr(self)


@shared
def estimated(batch: Batch, fitting: Fitting) -> Estimate:
    return fitting.estimator.solve(batch, chosen_dimension(batch, fitting))


def chosen_dimension(batch: Batch, fitting: Fitting) -> Dimension:
    model, estimator = fitting.model, fitting.estimator
    candidates, scores, each = model.regressors, estimator.scores, None
    if model.dependence and candidates.design_effect:
        scores = scores.deflated(partial(_design_effect, model, estimator))
    if fitting.rule:
        each = fitting.rule.choose(batch, candidates, scores, model.dependence is None)
    return Dimension(candidates.dim, each)


def _design_effect(model: Model, estimator: Estimator, batch: Batch) -> Array:
    """That of the largest candidate's sieve terms, which are the last coefficients, without the constant."""
    assert model.dependence is not None
    candidates = model.regressors
    fit = estimator.solve(batch, Dimension(candidates.dim)).fit
    constant = fit.coef.shape[1] - (candidates.size - len(candidates.design.linear))
    return design_effect(batch, model.roles, model.dependence, fit, slice(constant + 1, None))


@dataclass(frozen=True, eq=False, kw_only=True)
class ComposedPlan(Plan):
    fitting: Fitting

    @cached_property
    def key(self) -> str:
        return self.fitting.key + repr([*self.targets, *self.reported])


@dataclass(frozen=True, kw_only=True)
class Composed(Method):
    """A cell's name follows the order of these parts and of their fields, so neither may change."""

    name: Fixed[str]
    variance: Part[VarianceChoice] = field(default_factory=VarianceChoice)
    targets: Part[TargetChoice] = TargetChoice()
    model: Part[ModelSettings] = SieveModel()
    features: Part[FunctionTargets | None] = FunctionTargets()
    testing: Part[TestChoice] = field(default_factory=TestChoice)
    criterion: Part[Criterion]
    rule: Fixed[Rule | None] = None  # in the place of any rule that the sieve names

    def reads(self, roles: Roles) -> Roles:
        return self.criterion.read(roles, self.name)

    def plan(self, roles: Roles, n: int, locate: Locate) -> ComposedPlan:
        roles = self.reads(roles)
        criterion = self.criterion.for_networks() if self.model.networks else self.criterion
        criterion = criterion.under(self.variance.part)
        model = self.model.resolve(roles, n, locate, criterion.formulas(roles))
        chooses = any(isinstance(sieve, Sieve) and sieve.selected for sieve in self.settings().values())
        if chooses and INDEPENDENT not in self.variance.offers:
            model = replace(model, dependence=self.variance)
        estimator, candidates = criterion.plan(model), model.regressors
        rule = (self.rule or RULES[candidates.rule]) if candidates.rule else None
        if rule:
            rule.check(estimator.scores, f"method.sieve.dim={candidates.rule}")

        curves = self.features.curves(model) if self.features else {}
        functions = list(dict.fromkeys([*(function.name for function in roles.functions), *curves]))
        others = [*self.testing.hypotheses, *functions, *["sieve"] * bool(functions)]
        targets: dict[str, Target] = dict(model.coefficients)
        targets |= self.features.scalars(model, [*targets, *others]) if self.features else {}
        targets |= self.targets.written(model.roles, model.coefficients, [*targets, *others])
        reported = self.targets.reported(targets, others)
        used = [target for name, target in targets.items() if name in (*reported, *self.targets.joint)]
        averaged = any(target.averaged for target in used)
        bands = self._curve.bands if any(name in reported for name in curves) else "none"

        uncertain = self.variance.standard_errors or self.targets.joint or self.testing.hypotheses
        offers = {*estimator.offers, *model.offers, *self.variance.offers, *self.testing.offers} | traits(
            {
                NO_AVERAGE: not averaged,
                LINEAR_TARGETS: all(target.linear for target in used) and not self.testing.parametric,
                ROW_DRAWS: bands == "uniform" and self._curve.weights != "gaussian",
                UNCERTAINTY: uncertain or bands != "none" or self.testing.intervals != "wald",
                RESTRICTIONS: self.targets.joint or self.testing.hypotheses,
                FUNCTIONAL: "functional" in (*reported, *self.targets.joint),
                CURVE: any(name in reported for name in functions),
            }
        )
        self._check(offers, model)
        effort = len(candidates.dims) ** 0.5 + (bands != "none") * self._curve.points
        residuals = (
            UNCERTAINTY in offers or averaged or self._curve.sample or {*self.testing.tests} - {"wald"}
        )
        fitting = Fitting(criterion, model, rule, estimator)
        return ComposedPlan(
            roles=roles,
            targets=targets,
            reported=reported,
            tests=tuple(test.name for test in self.testing.parts if not test.whole_model),
            curves=curves,
            locations=model.locations,
            written=without_jumps(model.formulas, locate).plugged if model.formulas else None,
            quantile=estimator.quantile,
            intercept=model.intercept,
            footprint={
                **(candidates.footprint if residuals or not estimator.summed else {}),
                **estimator.footprint,
                fitting.key: 3,
                self.key: len(self.targets.joint) + len(self.testing.tests) + 2 * candidates.size * averaged,
            },
            expected=estimator.expected,
            effort=estimator.effort * (effort * len(self.testing.tests) + self.testing.effort),
            offers=offers,
            warnings=[
                *estimator.warnings,
                *(self.features.warnings(model, targets, reported) if self.features else ()),
            ],
            fitting=fitting,
        )

    @property
    def _curve(self) -> CurveSettings:
        return self.features.curve if self.features else CurveSettings(points=0)

    def _check(self, offers: set[Trait], model: Model) -> None:
        self.variance.check(offers, model.roles, model.n, max(len(self.targets.joint), 1))
        self.testing.check(offers, model)
        if self._curve.bands == "uniform" and self._curve.weights != "gaussian":
            require(f"method.curve.weights={self._curve.weights}", [SANDWICH], offers)
        check_rules(self.settings(), offers)
        if _BANDS.index(self._curve.bands) > _BANDS.index(self.variance.part.bands):
            raise SimlabError(
                f"method.curve.bands={self._curve.bands} needs a variance that is consistent along the curve, "
                f"unlike {self.variance.variance}; use robust or kernel"
            )

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, ComposedPlan)
        support, fixed = _prepared(batch, self, plan)
        inference = support.inference
        joint, standard_errors = self.targets.joint, self.variance.standard_errors
        columns = wald_columns(plan, joint, nulls, inference.estimate, support.covariance, standard_errors)
        columns |= inference.test_columns(plan.reported, self.testing.parts, nulls)
        if self.testing.normal_law:
            columns |= normal_columns(columns, ["joint", *self.testing.hypotheses])
        columns |= fixed.columns
        empty = support.empty(columns) | fixed.empty
        for test in self.testing.parts:
            for reason, mask in test.powerless(inference.evidence, self.testing.level).items():
                empty[reason] = {name: mask for name in columns if name.endswith(f"/{test.name}.pvalue")}
        return replace(fixed, columns=columns, empty=empty)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        assert isinstance(plan, ComposedPlan)
        estimate = estimated(batch, plan.fitting)
        facts = estimate.facts()
        if estimate.strengths:
            facts["first_stage_f"] = {
                name: float(f[0]) for name, f in estimate.strengths(self.variance).items()
            }
        return facts | self.variance.part.facts(batch, plan.roles) | super().diagnostics(batch, plan)


@shared
def _prepared(batch: Batch, method: Composed, plan: ComposedPlan) -> tuple[Support, Output]:
    """All that no null changes."""
    estimate, testing = estimated(batch, plan.fitting), method.testing
    evidence = Evidence(batch, plan.fitting.model, estimate, method.variance, testing.bootstrap)
    inference, columns = Inference(evidence, plan.targets, method.targets.joint, testing.shapes), Columns()
    curves = {name: curve for name, curve in plan.curves.items() if name in plan.reported}
    for name, curve in curves.items():
        columns |= curve_columns(inference, name, curve, method._curve, testing.level)
    if (test := testing.options[testing.intervals]).inverts:
        columns |= inference.inverted(plan.reported, test, testing.level)
        for name, curve in curves.items() if method._curve.bands != "none" and testing.invert_bands else ():
            columns |= inverted_band(inference, name, curve, columns[f"{name}/curve_se"], test, testing.level)
    columns |= {name: x for name, x in estimate.columns.items() if name.rpartition("/")[0] in plan.reported}
    fitted = {
        function.name: estimate.at_sample(position)
        for position, function in enumerate(plan.roles.functions)
        if method._curve.sample and function.name in plan.reported
    }
    empty: Empty = {}
    if estimate.strengths and not plan.roles.functions:  # a study of a linear model averages them
        for name, f in estimate.strengths(method.variance).items():
            column = f"{name}/{DIAGNOSTIC}first_stage_f"
            columns |= {column: f.clip(max=1e300)} if name in plan.reported else {}
            if name in plan.reported and INDEPENDENT not in plan.offers and np.isnan(f).any():
                empty.setdefault(_NO_F, {})[column] = np.isnan(f)
    return Support(inference, plan), Output(columns, estimate.problems, fitted, empty)


def register(name: str, criterion: Criterion, model: ModelSettings | None = None) -> None:
    """Make a method of a criterion. Unless another `model` is given, it estimates functions by sieves."""

    def default() -> Composed:
        method = Composed(name=name, criterion=criterion)
        return replace(method, model=model, features=None) if model else method

    METHODS[name] = default
