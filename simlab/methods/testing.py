"""The tests and intervals that a minimum distance criterion offers beyond Wald's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Literal

import numpy as np

from ..core.additive import Additive
from ..core.distance import Distance
from ..core.errors import Infeasible, SimlabError
from ..core.fields import Array
from ..core.fit import Fit, Problems
from ..core.functionals import Functional, Target
from ..core.hypotheses import Bootstrap, Hypothesis, bootstrap_pvalue, score
from ..core.laws import Statistic
from ..core.linalg import Span, combine, gram, project, quadratic_form, span
from ..core.optimise import Minimum
from ..core.sieves.polynomial import Polynomial
from ..core.sieves.spline import Spline
from .base import Batch, Columns, Nulls, Plan, test_columns
from .design import Sized
from .sieve import SieveMethod
from .wald import DeltaMethod, wald_statistic

Test = Literal["wald", "sqlr", "score", "bootstrap_wald", "bootstrap_t", "bootstrap_sqlr", "bootstrap_score"]
ShapeTest = Literal["linearity", "constancy"]


@dataclass(frozen=True)
class Estimate:
    model: Additive
    criterion: Distance
    minimum: Minimum
    problems: Problems
    dim: Array
    regressors: Span

    @cached_property
    def fit(self) -> Fit:
        return self.criterion.linearised(self.minimum.coef)


@dataclass(frozen=True, kw_only=True)
class TestingMethod(SieveMethod):
    tests: tuple[Test, ...] = ("wald",)
    shape_tests: tuple[ShapeTest, ...] = ()
    intervals: Literal["wald", "sqlr"] = "wald"
    bootstrap: Bootstrap = field(default_factory=Bootstrap)

    @property
    def beyond_wald(self) -> bool:
        return self.tests != ("wald",) or self.intervals != "wald"

    def check_tests(self, plan: Plan, regressors: Sized) -> None:
        if not self.tests:
            raise SimlabError("method.tests=[] names no test; give at least one, such as [wald]")
        setting = (
            f"method.tests=[{','.join(self.tests)}]" if self.intervals == "wald" else "method.intervals=sqlr"
        )
        if self.beyond_wald and self.variance in ("kernel", "series"):
            raise Infeasible(
                f"{setting} assumes independent data; with variance={self.variance} use tests=[wald]"
            )
        for name, target in plan.targets.items():
            if self.beyond_wald and isinstance(target, Functional) and not target.nodes:
                fix = "use tests=[wald], or an integral such as weighted_derivative"
                raise Infeasible(f"{setting} ignores the noise of the sample average in {name}; {fix}")
        part = regressors.layout.parts[0]
        holds_lines = issubclass(part.sieve.family, Polynomial | Spline) and part.sieve.mapping == "none"
        for test in self.shape_tests:
            fits = test == "constancy" or (holds_lines and part.sieve.degree > 0)
            if regressors.rule or len(part.arguments) > 1 or not fits or part.size(regressors.dim) < 3:
                needs = (
                    "a function of one variable and an unmapped polynomial or spline of fixed dim 3 or more"
                )
                raise Infeasible(f"method.shape_tests=[{test}] needs {needs}; change method.sieve")


class Testing:
    """One fit's tests. What does not depend on the null, above all the bootstrap, is computed once."""

    def __init__(self, method: TestingMethod, plan: Plan, batch: Batch, estimate: Estimate) -> None:
        self.method, self.plan, self.batch, self.estimate = method, plan, batch, estimate
        self.wald = DeltaMethod(
            method, plan, batch, estimate.model, estimate.minimum.coef, lambda: estimate.fit
        )
        self._hypothesis, self._draws = cache(self._make_hypothesis), cache(self._make_draws)

    def columns(self, nulls: Nulls) -> Columns:
        columns = self.wald.columns(self.method, self.plan, nulls)
        others = [test for test in self.method.tests if test != "wald"]
        for name in self.plan.reported:
            if name in self.method.shape_tests:
                values, rows = self._hypothesis(name).estimate
                columns |= test_columns(name, "wald", wald_statistic(values, self.wald.covariance_of(rows)))
                null = np.zeros(values.shape)
            elif others and self._members(name):
                null = np.tile([nulls[member] for member in self._members(name)], (self.batch.count, 1))
            else:
                continue
            sqlr = cache(partial(self._hypothesis(name).sqlr, null))
            for test in others:
                columns |= test_columns(name, test, self._statistic(name, test, null, sqlr))
        return columns

    def _members(self, name: str) -> tuple[str, ...]:
        return self.method.joint if name == "joint" else (name,) if name in self.plan.targets else ()

    def _statistic(self, name: str, test: str, null: Array, sqlr: Callable[[], Array]) -> Statistic:
        hypothesis, df = self._hypothesis(name), null.shape[1]
        if test.endswith("score"):
            value, pvalue = score(hypothesis.score_shares(null), None if test == "score" else self._weights())
            return Statistic(value, df, pvalue=pvalue)
        if test.endswith("sqlr"):
            value = sqlr()
        else:
            values, rows = hypothesis.estimate
            value = quadratic_form(gram(self.estimate.fit.influence(rows)), values - null)
        return Statistic(
            value, df, pvalue=None if test == "sqlr" else bootstrap_pvalue(value, self._draws(name)[test])
        )

    def _weights(self) -> Iterator[Array]:
        return self.method.bootstrap.sample(self.batch.rngs(), self.batch.n)

    def _make_draws(self, name: str) -> dict[str, Array]:
        tests = [
            test for test in self.method.tests if test in ("bootstrap_wald", "bootstrap_t", "bootstrap_sqlr")
        ]
        hypothesis = self._hypothesis(name)
        return hypothesis.redraw(self._weights(), self.estimate.fit.influence(hypothesis.estimate[1]), tests)

    def _make_hypothesis(self, name: str) -> Hypothesis:
        if name in self.method.shape_tests:
            return self._linear(self._shape_rows(name))
        return self._about([self.plan.targets[member] for member in self._members(name)])

    def _linear(self, rows: Array, offset: Array | float = 0.0) -> Hypothesis:
        found = self.estimate
        return Hypothesis(
            found.criterion, found.minimum, lambda coef: (project(rows, coef) + offset, rows), True
        )

    def _about(self, targets: list[Target]) -> Hypothesis:
        found = self.estimate

        def restriction(coef: Array) -> tuple[Array, Array]:
            parts = [target.linearise(found.model, coef, self.batch.data) for target in targets]
            return np.stack([part.value for part in parts], 1), np.stack([part.gradient for part in parts], 1)

        if all(target.linear for target in targets):
            offset, rows = restriction(np.zeros(found.minimum.coef.shape))
            return self._linear(rows, offset)
        return Hypothesis(found.criterion, found.minimum, restriction, False)

    def _shape_rows(self, test: str) -> Array:
        """Restrictions that leave the first function only a constant, or only a line."""
        model = self.estimate.model
        first, start = model.components[0], len(model.linear)
        rows = np.tile(np.eye(model.size)[start + 1 : start + first.size], (self.batch.count, 1, 1))
        if test == "constancy":
            return rows
        terms = span(first.terms())
        line = combine(terms.coordinates(first.samples[0]), terms.transform)[:, 1:, None]
        return rows[:, 1:] - rows[:, :1] * line[:, 1:] / line[:, :1]

    def intervals(self, curves: Columns) -> Columns:
        """With ``intervals=sqlr``: the inverted test for each scalar, and along each of `curves` with a band."""
        columns: Columns = {}
        for name in self.plan.reported if self.method.intervals == "sqlr" else ():
            if name in self.plan.targets:
                ends = self._hypothesis(name).interval(self.method.level, self.wald.se(name))
                columns[f"{name}/low"], columns[f"{name}/high"] = ends
            elif f"{name}/curve_se" in curves:
                curve, along = self.plan.curves[name], []
                for j, se in enumerate(curves[f"{name}/curve_se"].T):
                    nodes = np.ones(1), [axis[j : j + 1] for axis in curve.points]
                    point = Functional(curve.function, (), nodes, curve.derivative)
                    along.append(self._about([point]).interval(self.method.level, se))
                columns[f"{name}/curve_low"], columns[f"{name}/curve_high"] = np.transpose(along, (1, 2, 0))
        return columns
