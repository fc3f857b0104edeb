"""The estimates, standard errors and tests of the scalar targets.

A standard error comes from the delta method, in three steps.

1. The target phi is linearised at the estimate, which gives its gradient g in the coefficients.
2. The fit turns g into loadings l, and those into each observation's influence ``psi_i = l_i e_i``. A target that
   averages over the sample adds the noise of that average.
3. The method's variance turns psi into the covariance V, and the standard error is its root.

`Inference.influence` does the second step, and `Inference.covariance` all three. The tests get the same targets as
`TestedRestrictions`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np
from scipy import special

from ...fields import Array
from ..method import Columns, Nulls, Plan, test_columns
from ..numerics.laws import Statistic
from ..sieves.additive import Additive
from ..sieves.functionals import Coefficient, Linearised, Target
from ..tests.asymptotic import Wald
from ..tests.base import AtNull, FittedModel, Test, TestedRestrictions
from ..tests.restricted import Restriction
from ..tests.shapes import Shape
from ..variances.base import Covariance, Influence


class Inference:
    """The variance and the tests, applied to one batch's estimate.

    It remembers all that does not depend on the null, above all the bootstrap, for the next cell of a power curve.

    Parameters
    ----------
    fitted
        The estimate, with the method's variance and bootstrap.
    targets
        The scalars, by name.
    joint
        Those that the target named joint tests together.
    shapes
        The hypotheses about the first function, by name.
    """

    def __init__(
        self,
        fitted: FittedModel,
        targets: Mapping[str, Target],
        joint: tuple[str, ...],
        shapes: Mapping[str, Shape],
    ) -> None:
        self.fitted = fitted
        self.targets = targets
        self.joint = joint
        self.shapes = shapes
        # Each of these is the method of the same name with an underscore, and keeps its results.
        self.linearised = cache(self._linearised)
        self.covariance = cache(self._covariance)
        self.tested = cache(self._tested)
        self.at_null = cache(self._at_null)
        self.of_model = cache(self._of_model)

    # Estimates and their covariances

    def estimate(self, name: str) -> Array:
        """Return a scalar target's estimates, ``(R,)``."""
        return self.linearised(name).value

    def influence(self, gradient: Array, averaging: Iterable[Array | None] = ()) -> Influence:
        """Return the influence on p estimates with an ``(R, p, k)`` gradient in the coefficients.

        `averaging` holds, for each of them that averages over the sample, the ``(R, n)`` influence of doing so.
        """
        fit = self.fitted.estimate.fit
        loadings = fit.loadings(gradient)
        values = fit.influence_of(loadings)
        for row, of_average in enumerate(averaging):
            if of_average is not None:
                values[:, row] += of_average
        return Influence(values, self.fitted.batch, self.fitted.model.roles, fit, gradient, loadings)

    def _linearised(self, name: str) -> Linearised:
        """Return a scalar target's value and gradient at the estimate."""
        return self._linearise(self.targets[name], self.fitted.estimate.coef)

    def _linearise(self, target: Target, coef: Array) -> Linearised:
        return target.linearise(self.fitted.estimate.functions, coef, self.fitted.batch.data)

    def _covariance(self, names: tuple[str, ...]) -> Covariance:
        """Return the covariance of some scalar targets, by the method's variance."""
        targets = [self.linearised(name) for name in names]
        if len(targets) == 1 and targets[0].averaging_influence is None:
            return self._scalar_variance(targets[0])
        gradient = np.stack([target.gradient for target in targets], 1)
        return self.fitted.variance(
            self.influence(gradient, [target.averaging_influence for target in targets])
        )

    def _scalar_variance(self, target: Linearised) -> Covariance:
        """Return the variance of one target without an average.

        It is kept with the batch, for cells that have other tests. For a transform, that of its argument is kept
        and multiplied by the squared slope, so that cells with other transforms share it too.
        """
        slope, gradient = target.inner or (None, target.gradient)
        results = self.fitted.batch.results
        key = self.fitted.estimate, self.fitted.variance, gradient.tobytes()
        if key not in results:
            results[key] = self.fitted.variance(self.influence(gradient[:, None]))
        covariance = cast(Covariance, results[key])
        if slope is None:
            return covariance
        return replace(covariance, matrix=covariance.matrix * slope[:, None, None] ** 2)

    # Tests

    def test_columns(self, names: Iterable[str], tests: Sequence[Test], nulls: Nulls) -> Columns:
        """Return the statistics of the named targets and hypotheses, but for those that `wald_columns` covers."""
        of_model = {test.name: test for test in tests if test.whole_model}
        beside_wald = [test for test in tests if not test.whole_model and test.name != "wald"]
        columns: Columns = {}
        for name in names:
            statistics = {}
            if name in self.shapes:
                null = np.zeros(self.tested(name).estimates.shape)
                statistics = self._statistics(name, [Wald(), *beside_wald], null)
            elif beside_wald and self._members(name):
                null = np.tile(
                    [nulls[member] for member in self._members(name)], (self.fitted.batch.count, 1)
                )
                statistics = self._statistics(name, beside_wald, null)
            elif name in of_model:
                statistics = self.of_model(of_model[name])
            for label, statistic in statistics.items():
                columns |= test_columns(name, label, statistic)
        return columns

    def restriction(self, targets: Sequence[Target]) -> Restriction:
        """Return some targets as functions of the coefficients."""

        def at(coef: Array) -> tuple[Array, Array]:
            linearised = [self._linearise(target, coef) for target in targets]
            values = np.stack([target.value for target in linearised], 1)
            return values, np.stack([target.gradient for target in linearised], 1)

        has_linear_sieves = isinstance(self.fitted.estimate.functions, Additive)  # no density or network
        for target in targets:
            is_linear = isinstance(target, Coefficient) or (target.linear and has_linear_sieves)
            if not is_linear:
                return Restriction(at)
        offset, rows = at(np.zeros(self.fitted.estimate.coef.shape))
        return Restriction.of_rows(rows, offset)

    def for_tests(self, restriction: Restriction) -> TestedRestrictions:
        """Return what a test is given, for restrictions without a sample average."""

        @cache
        def covariance() -> Covariance:
            return self.fitted.variance(self.influence(tested.gradient))

        tested = TestedRestrictions(self.fitted, restriction, covariance)
        return tested

    def _members(self, name: str) -> tuple[str, ...]:
        """Return the scalars that a name stands for: several for joint, and none for a curve or a hypothesis."""
        if name == "joint":
            return self.joint
        return (name,) if name in self.targets else ()

    def _tested(self, name: str) -> TestedRestrictions:
        """Return what a test is given, for a scalar target, for joint, or for a shape."""
        if name in self.shapes:
            return self.for_tests(self.shapes[name].restriction(self.fitted))
        members = self._members(name)
        restriction = self.restriction([self.targets[member] for member in members])
        return TestedRestrictions(self.fitted, restriction, partial(self.covariance, members))

    def _at_null(self, name: str, test: Test) -> AtNull:
        """Return one test's statistic for one target, as a function of the null."""
        return test.of_restrictions(self.tested(name))

    def _statistics(self, name: str, tests: Sequence[Test], null: Array) -> dict[str, Statistic]:
        return {test.name: self.at_null(name, test)(null) for test in tests}

    def _of_model(self, test: Test) -> dict[str, Statistic]:
        return test.of_model(self.fitted)


def wald_columns(
    plan: Plan,
    joint: tuple[str, ...],
    nulls: Nulls,
    estimate: Callable[[str], Array],
    covariance: Callable[[tuple[str, ...]], Covariance],
    standard_errors: bool,
) -> Columns:
    """Return what every built-in method stores of its scalar targets, given their `estimate` and `covariance`.

    A scalar gets ``estimate``, ``se``, and ``terms`` if its t ratio has degrees of freedom. From those the report
    forms its Wald test and interval. The `joint` targets get one Wald statistic.
    """
    columns = {}
    for name in plan.targets:
        if name not in plan.reported:
            continue
        columns[f"{name}/estimate"] = estimate(name)
        if standard_errors:
            variance = covariance((name,))
            columns[f"{name}/se"] = np.sqrt(variance.matrix[:, 0, 0])
            if variance.variance_df is not None:
                columns[f"{name}/terms"] = variance.variance_df
    if "joint" in plan.reported:
        gaps = np.stack([estimate(name) - nulls[name] for name in joint], 1)
        columns |= test_columns("joint", "wald", covariance(joint).wald(gaps))
    return columns


def normal_columns(columns: Columns, names: Sequence[str]) -> Columns:
    """Return the chi-square statistics of the named targets in their normal form, as the tests ``TEST_normal``.

    With d restrictions that is ``(value - d) / sqrt(2 d)``, which rejects if it is large. It is normal as d grows
    (Chen and Pouzo 2015, Theorems A.5 and A.6).
    """
    normal: Columns = {}
    for column, df in columns.items():
        stem, _, part = column.rpartition(".")
        target, _, test = stem.rpartition("/")
        if part == "df" and target in names and f"{stem}.pvalue" not in columns:
            z = (columns[f"{stem}.value"] - df) / np.sqrt(2 * df)
            normal |= test_columns(target, f"{test}_normal", Statistic(z, pvalue=special.ndtr(-z)))
    return normal
