"""From one batch's estimate to the columns of its scalar targets: errors, tests and intervals."""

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
from ..tests.base import AtNull, Evidence, Test, TestedRestrictions
from ..tests.restricted import Restriction
from ..tests.shapes import Shape
from ..variances.base import Covariance, Influence


def wald_columns(
    plan: Plan,
    joint: tuple[str, ...],
    nulls: Nulls,
    estimate: Callable[[str], Array],
    covariance: Callable[[tuple[str, ...]], Covariance],
    standard_errors: bool,
) -> Columns:
    """What every built-in method stores of its scalar targets."""
    columns = {}
    for name in (name for name in plan.targets if name in plan.reported):
        columns[f"{name}/estimate"] = estimate(name)
        if standard_errors:
            own = covariance((name,))
            columns[f"{name}/se"] = np.sqrt(own.matrix[:, 0, 0])
            columns |= {} if own.variance_df is None else {f"{name}/terms": own.variance_df}
    if "joint" in plan.reported:
        gaps = np.stack([estimate(name) - nulls[name] for name in joint], 1)
        columns |= test_columns("joint", "wald", covariance(joint).wald(gaps))
    return columns


class Inference:
    """What does not depend on the null, above all the bootstrap, is computed once."""

    def __init__(
        self,
        evidence: Evidence,
        targets: Mapping[str, Target],
        joint: tuple[str, ...],
        shapes: Mapping[str, Shape],
    ) -> None:
        self.evidence, self.targets, self.joint, self.shapes = evidence, targets, joint, shapes
        self.covariance, self.claim = cache(self._covariance), cache(self._claim)
        self.linearised = cache(lambda name: self._linearise(targets[name], evidence.estimate.coef))
        self._prepared: Callable[[str, Test], AtNull | None] = cache(
            lambda name, x: x.of_restrictions(self.claim(name))
        )
        self._of_model = cache(lambda test: test.of_model(evidence))

    def _linearise(self, target: Target, coef: Array) -> Linearised:
        return target.linearise(self.evidence.estimate.functions, coef, self.evidence.batch.data)

    def estimate(self, name: str) -> Array:
        return self.linearised(name).value

    def influence(self, gradient: Array, sampling: Iterable[Array | None] = ()) -> Influence:
        """Of ``gradient @ coef``, plus that of any averaging over the sample."""
        evidence, fit = self.evidence, self.evidence.estimate.fit
        loadings = fit.loadings(gradient)
        shares = fit.influence_of(loadings)
        for row, extra in enumerate(sampling):
            if extra is not None:
                shares[:, row] += extra
        return Influence(shares, evidence.batch, evidence.model.roles, fit, gradient, loadings)

    def _covariance(self, names: tuple[str, ...]) -> Covariance:
        parts = [self.linearised(name) for name in names]
        if len(parts) == 1 and parts[0].sampling is None:
            return self._variance(parts[0])
        gradient = np.stack([part.gradient for part in parts], 1)
        return self.evidence.variance(self.influence(gradient, [part.sampling for part in parts]))

    def _variance(self, part: Linearised) -> Covariance:
        """Cells with other tests, or with other transforms of the target, share the pass over the sample."""
        evidence, (slope, gradient) = self.evidence, part.inner or (None, part.gradient)
        known, key = evidence.batch.results, (evidence.estimate, evidence.variance, gradient.tobytes())
        if key not in known:
            known[key] = evidence.variance(self.influence(gradient[:, None]))
        found = cast(Covariance, known[key])
        return found if slope is None else replace(found, matrix=found.matrix * slope[:, None, None] ** 2)

    def _members(self, name: str) -> tuple[str, ...]:
        return self.joint if name == "joint" else (name,) if name in self.targets else ()

    def _claim(self, name: str) -> TestedRestrictions:
        if name in self.shapes:
            return self.claim_of(self.shapes[name].restriction(self.evidence))
        members = self._members(name)
        restriction = self.restriction([self.targets[member] for member in members])
        return TestedRestrictions(self.evidence, restriction, partial(self.covariance, members))

    def claim_of(self, restriction: Restriction) -> TestedRestrictions:
        def covariance() -> Covariance:
            return self.evidence.variance(self.influence(claim.estimated[1]))

        claim = TestedRestrictions(self.evidence, restriction, cache(covariance))
        return claim

    def restriction(self, targets: Sequence[Target]) -> Restriction:
        def at(coef: Array) -> tuple[Array, Array]:
            parts = [self._linearise(target, coef) for target in targets]
            return np.stack([part.value for part in parts], 1), np.stack([part.gradient for part in parts], 1)

        linear = isinstance(self.evidence.estimate.functions, Additive)  # unlike a density or a network
        if not all(isinstance(target, Coefficient) or (target.linear and linear) for target in targets):
            return Restriction(at)
        offset, rows = at(np.zeros(self.evidence.estimate.coef.shape))
        return Restriction.of_rows(rows, offset)

    def test_columns(self, names: Iterable[str], tests: Sequence[Test], nulls: Nulls) -> Columns:
        """Those of every test but the Wald tests of `wald_columns`."""
        columns: Columns = {}
        others = [test for test in tests if not test.whole_model and test.name != "wald"]
        for name in names:
            if name in self.shapes:
                values = self.claim(name).estimated[0]
                columns |= test_columns(name, "wald", self.claim(name).covariance().wald(values))
                null = np.zeros(values.shape)
            elif others and self._members(name):
                null = np.tile([nulls[x] for x in self._members(name)], (self.evidence.batch.count, 1))
            else:
                for test in (test for test in tests if test.whole_model and test.name == name):
                    for label, statistic in self._of_model(test).items():
                        columns |= test_columns(name, label, statistic)
                continue
            for test in others:
                if at := self._prepared(name, test):
                    columns |= test_columns(name, test.name, at(null))
        return columns

    def inverted(self, names: Iterable[str], test: Test, level: float) -> Columns:
        """The intervals that a test accepts."""
        columns: Columns = {}
        for name in (name for name in names if name in self.targets):
            claim, se = self.claim(name), np.sqrt(self.covariance((name,)).matrix[:, 0, 0])
            critical = test.critical(claim, self._prepared(name, test), level)
            for side, end in ((-1, "low"), (1, "high")):
                columns[f"{name}/{end}"] = (
                    claim.hypothesis.end(side, critical, se)[0]
                    if test.inverts == "rise"
                    else self.estimate(name) + side * np.sqrt(critical)
                )
        return columns


def normal_columns(columns: Columns, names: Iterable[str]) -> Columns:
    """Each chi-square statistic with d restrictions as ``(value - d) / sqrt(2 d)``, which rejects if large.

    That is normal as d grows (Chen and Pouzo 2015, Theorems A.5 and A.6).
    """
    found: Columns = {}
    for stem in (key.removesuffix(".df") for key in columns if key.endswith(".df")):
        target, _, test = stem.rpartition("/")
        if target in names and f"{stem}.pvalue" not in columns:
            z = (columns[f"{stem}.value"] - columns[f"{stem}.df"]) / np.sqrt(2 * columns[f"{stem}.df"])
            found |= test_columns(target, f"{test}_normal", Statistic(z, pvalue=special.ndtr(-z)))
    return found
