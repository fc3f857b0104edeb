"""A criterion's minimum on a batch of samples: all that the variances and tests work from."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    minimum: Minimum
    linearise: Callable[[Array], Fit]  # at any coefficients
    objective: Objective | None = None  # if the criterion offers refits
    functions: Functions | None = None
    linear: Linear | None = None  # for its regressors, if the model is linear in its coefficients
    samples: tuple[tuple[Array, ...], ...] = ()  # else each function's own variables
    problems: Problems = field(default_factory=dict)
    columns: Columns = field(default_factory=dict)  # further ones, such as sieve/dim
    facts: Callable[[], Facts] = dict
    strengths: Callable[[VarianceChoice], dict[str, Array]] | None = None  # first-stage F statistics

    @property
    def coef(self) -> Array:
        return self.minimum.coef

    @cached_property
    def fit(self) -> Fit:
        return self.linearise(self.coef)

    def at_sample(self, function: int) -> Array:
        """A function's values at the variables that its role names."""
        assert self.functions is not None
        if isinstance(self.functions, Additive) and self.linear:
            if len(self.functions.components) == 1 and not self.functions.linear:
                return self.linear.fitted(self.coef)
            return self.functions.at_sample(self.coef, self.linear.regressors, function)
        return self.functions.evaluate(function, self.coef, self.samples[function], 0)[0]
