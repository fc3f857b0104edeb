"""What a criterion returns for a batch of samples: all that the variances and tests work from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from ...fields import Array
from ..method import Columns, Facts
from ..numerics.fit import Fit, Problems
from ..numerics.gauss_newton import Minimum, Objective
from ..objectives.distance import Linear
from ..sieves.additive import Additive, Functions
from ..variances.base import VarianceChoice

Strengths = tuple[dict[str, Array], Array | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A criterion's minimum in each of R samples.

    Attributes
    ----------
    minimum
        The coefficients, ``(R, k)``, and the criterion's value there.
    linearise
        Gives the `Fit` at any coefficients, whose loadings and residuals make up the influence.
    objective
        The criterion itself, to minimise again under a null or a bootstrap's weights. Only one that offers REFITS
        must give it.
    functions
        Evaluates the unknown functions, if there are any.
    linear
        The regression on the model's terms, if the model is linear in its coefficients.
    samples
        If it is not, or if that regression is weighted or swept, each function's variables, ``(R, n)``.
    problems
        For each cause, the replications that fail.
    columns
        Further columns to store, such as ``sieve/dim``.
    facts
        Gives what a fit of real data should report, such as the chosen dimension.
    strengths
        Gives the first-stage F statistic of each endogenous regressor, ``(R,)``, under a variance. If there are
        several, it also gives their joint strength.
    """

    minimum: Minimum
    linearise: Callable[[Array], Fit]
    objective: Objective | None = None
    functions: Functions | None = None
    linear: Linear | None = None
    samples: tuple[tuple[Array, ...], ...] = ()
    problems: Problems = field(default_factory=dict)
    columns: Columns = field(default_factory=dict)
    facts: Callable[[], Facts] = dict
    strengths: Callable[[VarianceChoice], Strengths] | None = None

    @property
    def coef(self) -> Array:
        return self.minimum.coef

    @cached_property
    def fit(self) -> Fit:
        """The linearisation at the estimate. A study without standard errors never asks for it."""
        return self.linearise(self.coef)

    def at_sample(self, function: int) -> Array:
        """Return a function's estimate at the sample values of the variables that its role names: ``(R, n)``."""
        functions = self.functions
        assert functions is not None
        if self.samples or not (isinstance(functions, Additive) and self.linear):
            return functions.evaluate(function, self.coef, self.samples[function], 0)[0]
        is_whole_regression = len(functions.components) == 1 and not functions.linear
        if is_whole_regression:
            return self.linear.fitted(self.coef)
        return functions.at_sample(self.coef, self.linear.regressors, function)
