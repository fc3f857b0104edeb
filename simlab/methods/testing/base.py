"""What a test is given and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from ...core.bootstrap import Bootstrap, Refits
from ...core.fields import Array, Trait
from ...core.hypotheses import Hypothesis, Restriction
from ...core.laws import Statistic
from ..batch import Batch
from ..estimate import Estimate
from ..models.base import Model
from ..variances.base import Covariance, Variance

TESTS: dict[str, type["Test"]] = {}
RESAMPLES = Trait("a bootstrap test in method.tests")

AtNull = Callable[[Array], Statistic]  # the statistic, given the null's values (R, p)


@dataclass(frozen=True, eq=False)
class Evidence:
    """One batch with its estimate, and the method's ways of judging it."""

    batch: Batch
    model: Model
    estimate: Estimate
    variance: Variance
    bootstrap: Bootstrap

    @cached_property
    def refits(self) -> Refits:
        """Under the bootstrap's weights, which are the same for every test."""
        estimate, batch = self.estimate, self.batch
        assert estimate.objective is not None
        return Refits(self.bootstrap, estimate.objective, estimate.coef, batch.rngs, batch.n)


@dataclass(frozen=True, eq=False)
class Claim:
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
    """A subclass supplies `of_claim` or `of_model`. Its fields are the keys under ``method.<name>``."""

    name: ClassVar[str]
    needs: ClassVar[tuple[Trait, ...]] = ()
    offers: ClassVar[tuple[Trait, ...]] = ()
    whole_model: ClassVar[bool] = False  # it is then a target of its own, under the test's name

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            TESTS[cls.name] = cls

    def of_claim(self, claim: Claim) -> AtNull | None:
        """Does the work that serves every null. None leaves the test to the reports."""
        return None

    def of_model(self, evidence: Evidence) -> dict[str, Statistic]:
        """Statistics by name."""
        return {}
