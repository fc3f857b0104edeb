"""What a test is given, and what it must return.

Most tests are of p restrictions, ``phi(b) = null``. phi is one scalar target, the targets under `method.joint`, or a
hypothesis about a function's shape, and the test need not know which. It works in two stages, because the cells of a
power curve share their samples and differ only in the null:

1. `Test.of_restrictions` gets the `TestedRestrictions`. It does what serves every null, such as a bootstrap, and
   returns a function.
2. That function gets the null's values, ``(R, p)``, and returns a `Statistic`: ``(R,)`` values with their law, or with
   their own p-values (see `numerics/laws.py`).

To add a test, write a subclass of `Test` in a new file of this folder. `asymptotic.py` has the shortest examples.
`inference/scalars.py` makes the calls, and stores the result as ``TARGET/TEST.value``, ``TARGET/TEST.df`` and so on.
"""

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
from .resampling import Bootstrap, Refits
from .restricted import RestrictedFits, Restriction

TESTS: dict[str, type["Test"]] = {}
INTERVALS = ["wald"]  # the tests that method.intervals may name
RESAMPLES = Trait("a bootstrap test in method.tests")
EMPTY = (np.inf, -np.inf)  # the lower and the upper end of an interval that holds nothing

AtNull = Callable[[Array], Statistic]  # the statistic, given the null's values (R, p)


@dataclass(frozen=True)
class Test:
    """A test of hypotheses.

    A subclass sets `name`, and supplies `of_restrictions`, or else `of_model`; all else is optional. If it has
    settings it is a frozen dataclass, whose fields are the keys under ``method.<name>``. It takes any random numbers
    from `Batch.rngs`.

    Attributes
    ----------
    name
        The entry of `method.tests` that chooses it.
    needs
        The traits that the criterion, the variance and the targets must offer (see `traits.py`). One that uses only
        the estimates and their covariance needs none.
    offers
        Its traits. RESAMPLES says that it uses the keys under `method.bootstrap`.
    takes
        Those of the roles absorb and weights under which it holds. It is refused under the others.
    whole_model
        Whether it tests the model itself, by `of_model`. It is then a target of its own, under the test's name.
    inverts
        If it gives intervals, what `critical` bounds. With "gap" that is the squared distance between the estimate
        and the null. With "rise" it is the SQLR statistic, and a search finds the interval's ends. With "set" the
        test finds the nulls that it accepts by itself, in `accepted`.
    has_sides
        Whether it follows `FittedModel.side`. It then returns a signed root, as `Statistic.signed` makes.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[Trait, ...]] = ()
    offers: ClassVar[tuple[Trait, ...]] = ()
    takes: ClassVar[tuple[str, ...]] = ()
    whole_model: ClassVar[bool] = False
    inverts: ClassVar[Literal["rise", "gap", "set"] | None] = None
    has_sides: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            TESTS[cls.name] = cls
            if cls.inverts:
                INTERVALS.append(cls.name)

    def check(self, variance: VarianceChoice) -> None:
        """Refuse, before the run, settings of the variance that the test cannot follow."""

    def of_restrictions(self, tested: "TestedRestrictions") -> AtNull:
        """Do the work that serves every null, and return the statistic as a function of the null's values."""
        raise NotImplementedError

    def of_model(self, fitted: "FittedModel") -> dict[str, Statistic]:
        """Return the statistics of a test of the whole model, by the names that their columns take."""
        raise NotImplementedError

    def critical(self, tested: "TestedRestrictions", at_null: AtNull, level: float) -> Array:
        """Return the largest gap or rise that the test accepts for a scalar, ``(R,)``, at a confidence level.

        `at_null` is what `of_restrictions` returned. For a one-sided test, a negative value says that the estimate
        itself is rejected, and that the accepted nulls begin so far beyond it.
        """
        raise NotImplementedError

    def accepted(self, tested: "TestedRestrictions", level: float) -> Array:
        """Return the nulls of a scalar that it accepts: the ends of pieces in rising order, ``(R, pieces, 2)``.

        Spare pieces are `EMPTY`.
        """
        raise NotImplementedError

    def powerless(self, fitted: "FittedModel", level: float) -> dict[str, Array]:
        """Return, for each reason, the replications in which no statistic could give a p-value below 1 - level."""
        return {}


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model with its estimate on one batch, and the method's variance and bootstrap.

    `side` is 1 or -1 if the alternative is that a target is greater or less than its null, and 0 if it is either.
    """

    batch: Batch
    model: Model
    estimate: Estimate
    variance: VarianceChoice
    bootstrap: Bootstrap
    side: int = 0

    @cached_property
    def refits(self) -> Refits:
        """The fits under the bootstrap's weights, which all tests share. The criterion must offer REFITS."""
        estimate = self.estimate
        assert estimate.objective is not None
        return Refits(self.bootstrap, estimate.objective, estimate.coef, self.batch.rngs, self.batch.n)


@dataclass(frozen=True, eq=False)
class TestedRestrictions:
    """What a test is given: p functions phi of the coefficients, whose values a null will state.

    Attributes
    ----------
    fitted
        The batch, the model and its estimate.
    restriction
        phi, with its gradient, at any coefficients.
    covariance
        Call it for the `Covariance` of the `estimates`, by the method's variance.
    """

    fitted: FittedModel
    restriction: Restriction
    covariance: Callable[[], Covariance]

    @property
    def estimates(self) -> Array:
        """``(R, p)``: phi at the estimate."""
        return self._at_estimate[0]

    @property
    def gradient(self) -> Array:
        """``(R, p, k)``: its gradient there."""
        return self._at_estimate[1]

    def signed(self, statistic: Statistic, null: Array) -> Statistic:
        """Return a statistic as it is, or for a one-sided test its root with the sign of the estimate less the null."""
        return statistic.signed(self.estimates - null, self.fitted.side)

    @cached_property
    def under_null(self) -> RestrictedFits:
        """The fits under any null, with the rise in the criterion. The criterion must offer REFITS."""
        estimate = self.fitted.estimate
        assert estimate.objective is not None
        return RestrictedFits(
            criterion=estimate.objective,
            minimum=estimate.minimum,
            restriction=self.restriction,
            estimates=self.estimates,
            gradient=self.gradient,
            scale=estimate.objective.scale(estimate.coef),
        )

    @cached_property
    def _at_estimate(self) -> tuple[Array, Array]:
        return self.restriction.at(self.fitted.estimate.coef)
