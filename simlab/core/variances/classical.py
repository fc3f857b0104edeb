"""The classical variance, which holds if the model is exactly right.

In a regression the errors are independent and have one variance, so for loadings l and residuals e::

    V = s^2 (sum of l_i l_i'),    s^2 = (sum of e_i^2) / (n - k)

In least squares that is ``s^2 g' (X'X)^-1 g``. Under weighting, e and l are those of the weighted regression. Any
other criterion states the covariance C of the coefficients that its model implies, and ``V = g' C g``. For a
likelihood C is the inverse information, and for a quantile it takes one density for all rows.

The model says nothing of the noise from averaging a target over the sample, so that part of V is the robust one.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from ...fields import Array
from ..numerics.linalg import cross, product, transpose
from ..traits import LEVERAGE, MODEL_VARIANCE
from .base import Covariance, Influence, Variance


@dataclass(frozen=True)
class Classical(Variance):
    """The variance that the model implies. `divisor` is that of a regression's sum of squared residuals."""

    name = "classical"
    needs = (MODEL_VARIANCE,)
    pools_residuals = True
    tied_eigenvalues = True

    divisor: Annotated[Literal["n-k", "n"], LEVERAGE] = "n-k"

    def __call__(self, influence: Influence) -> Covariance:
        fit, gradient, loadings = influence.fit, influence.gradient, influence.loadings
        assert fit is not None and gradient is not None and loadings is not None
        factor: Array | float = 1.0
        if fit.model_covariance:
            matrix = cross(product(gradient, fit.model_covariance()), gradient)
        else:
            if self.divisor == "n-k":
                factor = influence.n / influence.residual_df
            error_variance = fit.sum_of_squares / influence.n * factor
            matrix = error_variance[:, None, None] * fit.unit_covariance(gradient, loadings)
        averaging = _added_by_averaging(influence.values, fit.influence_of(loadings))
        return Covariance(matrix + averaging, factor=factor)


def _added_by_averaging(total: Array, through_coefficients: Array) -> Array:
    """Return the robust variance of the `total` influence, less that of its part through the coefficients.

    The form ``(a - b)(a + b)'`` makes this exactly zero for a target without a sample average.
    """
    difference = cross(total - through_coefficients, total + through_coefficients)
    return (difference + transpose(difference)) / 2
