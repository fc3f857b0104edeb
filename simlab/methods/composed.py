"""The method that is made of a model, a criterion, a dimension rule, a variance and tests."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from ..core.errors import SimlabError
from ..core.fields import Trait, traits
from ..core.functionals import Target
from ..roles import Roles
from .base import METHODS, Columns, Facts, Locate, Method, Nulls, Output, Plan
from .batch import Batch, shared
from .criteria.base import Criterion, Estimator
from .curves import curve_columns
from .design import Dimension
from .dimension import RULES, Rule, check_rules
from .estimate import Estimate
from .fragile import fragile_errors
from .inference import Inference, normal_columns, wald_columns
from .inversion import inverted_band
from .keys import Fixed, Part
from .models.base import Model, ModelSettings
from .models.sieves import SieveModel
from .steps import without_jumps
from .targets import CURVE, FUNCTIONAL, CurveSettings, FunctionTargets, TargetChoice
from .testing.base import Evidence
from .testing.choice import TestChoice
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
from .variances.base import VarianceChoice

_BANDS = ("none", "pointwise", "uniform")


@dataclass(frozen=True)
class Fitting:
    """All that decides the estimate, which cells with other variances, targets and tests share."""

    criterion: Criterion
    model: Model
    rule: Rule | None
    independent: bool
    estimator: Estimator = field(repr=False)

    @cached_property
    def key(self) -> str:
        return repr(replace(self, independent=self.independent or not self.rule))


@shared
def estimated(batch: Batch, fitting: Fitting) -> Estimate:
    candidates, estimator = fitting.model.regressors, fitting.estimator
    each = (
        fitting.rule.choose(batch, candidates, estimator.scores, fitting.independent)
        if fitting.rule
        else None
    )
    return estimator.solve(batch, Dimension(candidates.dim, each))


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

    def plan(self, roles: Roles, n: int, locate: Locate) -> ComposedPlan:
        roles = self.criterion.read(roles, self.name)
        criterion = self.criterion.for_networks() if self.model.networks else self.criterion
        criterion = criterion.under(self.variance.part)
        model = self.model.resolve(roles, n, locate, criterion.formulas(roles))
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
        fitting = Fitting(criterion, model, rule, INDEPENDENT in offers, estimator)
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
                *(self.features.warnings(model, targets, reported, offers) if self.features else ()),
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
        inference, fixed = _prepared(batch, self, plan)
        joint, standard_errors = self.targets.joint, self.variance.standard_errors
        columns = wald_columns(plan, joint, nulls, inference.estimate, inference.covariance, standard_errors)
        columns |= inference.test_columns(plan.reported, self.testing.parts, nulls)
        if self.testing.normal_law:
            columns |= normal_columns(columns, ["joint", *self.testing.hypotheses])
        return replace(fixed, columns=columns | fixed.columns)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        assert isinstance(plan, ComposedPlan)
        facts = estimated(batch, plan.fitting).facts() | self.variance.part.facts(batch, plan.roles)
        return (
            facts | super().diagnostics(batch, plan) | fragile_errors(_prepared(batch, self, plan)[0], plan)
        )


@shared
def _prepared(batch: Batch, method: Composed, plan: ComposedPlan) -> tuple[Inference, Output]:
    """All that no null changes."""
    estimate, testing = estimated(batch, plan.fitting), method.testing
    evidence = Evidence(batch, plan.fitting.model, estimate, method.variance, testing.bootstrap)
    inference, columns = Inference(evidence, plan.targets, method.targets.joint, testing.shapes), Columns()
    curves = {name: curve for name, curve in plan.curves.items() if name in plan.reported}
    for name, curve in curves.items():
        columns |= curve_columns(inference, name, curve, method._curve, testing.level)
    if (test := testing.options[testing.intervals]).inverts:
        columns |= inference.inverted(plan.reported, test, testing.level)
        for name, curve in curves.items() if method._curve.bands != "none" else ():
            columns |= inverted_band(inference, name, curve, columns[f"{name}/curve_se"], test, testing.level)
    columns |= {name: x for name, x in estimate.columns.items() if name.rpartition("/")[0] in plan.reported}
    fitted = {
        function.name: estimate.at_sample(position)
        for position, function in enumerate(plan.roles.functions)
        if method._curve.sample and function.name in plan.reported
    }
    return inference, Output(columns, estimate.problems, fitted)


def register(
    name: str,
    criterion: Criterion,
    model: ModelSettings | None = None,
    tests: tuple[str, ...] = ("wald",),
) -> None:
    """Make a method of a criterion. Unless another `model` is given, it estimates functions by sieves."""

    def default() -> Composed:
        method = Composed(name=name, criterion=criterion, testing=TestChoice(tests=tests))
        return replace(method, model=model, features=None) if model else method

    METHODS[name] = default
