"""What a test is given and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from ...fields import Array, Trait
from ..batch import Batch
from ..model.estimate import Estimate
from ..model.model import Model
from ..numerics.laws import Statistic
from ..variances.base import Covariance, VarianceChoice
from .resampling import Bootstrap, Refits, bootstrap_pvalue
from .restricted import Hypothesis, Restriction

TESTS: dict[str, type["Test"]] = {}
INTERVALS = ["wald"]  # the tests that method.intervals may name
RESAMPLES = Trait("a bootstrap test in method.tests")

AtNull = Callable[[Array], Statistic]  # the statistic, given the null's values (R, p)


@dataclass(frozen=True, eq=False)
class Resampled:
    """An `AtNull` whose law is that of some draws."""

    statistic: Callable[[Array], Array]
    draws: Array  # (B, R)

    def __call__(self, null: Array) -> Statistic:
        value = self.statistic(null)
        return Statistic(value, null.shape[1], pvalue=bootstrap_pvalue(value, self.draws))

    def critical(self, level: float) -> Array:
        """The largest statistic whose p-value is above 1 - level."""
        reaching = int((1 - level) * (len(self.draws) + 1) + 1e-9)
        ordered = np.sort(np.where(np.isnan(self.draws), np.inf, self.draws), 0)
        return ordered[-reaching] if reaching else np.full(ordered.shape[1], np.inf)


@dataclass(frozen=True, eq=False)
class Evidence:
    """One batch with its estimate, and the method's ways of judging it."""

    batch: Batch
    model: Model
    estimate: Estimate
    variance: VarianceChoice
    bootstrap: Bootstrap

    @cached_property
    def refits(self) -> Refits:
        """Under the bootstrap's weights, which are the same for every test."""
        estimate, batch = self.estimate, self.batch
        assert estimate.objective is not None
        return Refits(self.bootstrap, estimate.objective, estimate.coef, batch.rngs, batch.n)


@dataclass(frozen=True, eq=False)
class TestedRestrictions:
    """p restrictions on the unknowns, whose values a null states."""

    evidence: Evidence
    restriction: Restriction
    covariance: Callable[[], Covariance]  # of their estimates, by the method's variance

    @cached_property
    def estimated(self) -> tuple[Array, Array]:
        """Their values, ``(R, p)``, and their gradient, ``(R, p, k)``."""
        return self.restriction.at(self.evidence.estimate.coef)

    @cached_property
    def hypothesis(self) -> Hypothesis:
        """For fits under the null."""
        estimate = self.evidence.estimate
        assert estimate.objective is not None
        return Hypothesis(estimate.objective, estimate.minimum, self.restriction)


@dataclass(frozen=True)
class Test:
    """A subclass supplies `of_restrictions` or `of_model`. Its fields are the keys under ``method.<name>``."""

    name: ClassVar[str]
    needs: ClassVar[tuple[Trait, ...]] = ()
    offers: ClassVar[tuple[Trait, ...]] = ()
    whole_model: ClassVar[bool] = False  # it is then a target of its own, under the test's name
    inverts: ClassVar[Literal["rise", "gap"] | None] = None  # what its interval bounds; see `critical`

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            TESTS[cls.name] = cls
            INTERVALS.extend([cls.name] if cls.inverts else [])

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull | None:
        """Does the work that serves every null. None leaves the test to the reports."""
        return None

    def critical(self, claim: TestedRestrictions, at: AtNull | None, level: float) -> Array:
        """The most that it accepts, of SQLR's rise or of the squared gap between a scalar and its null."""
        raise NotImplementedError

    def powerless(self, evidence: Evidence, level: float) -> dict[str, Array]:
        """For each reason, the replications in which no statistic could give a p-value below 1 - level."""
        return {}

    def of_model(self, evidence: Evidence) -> dict[str, Statistic]:
        """Statistics by name."""
        return {}
