"""The variance that holds if the model is right: errors of one spread, or the true likelihood."""

from dataclasses import dataclass
from typing import Annotated, Literal

from ..numerics.linalg import cross, product, transpose
from ..traits import LEVERAGE, MODEL_VARIANCE
from .base import Covariance, Influence, Variance


@dataclass(frozen=True)
class Classical(Variance):
    name = "classical"
    needs = (MODEL_VARIANCE,)
    pooled = True
    ties = True
    divisor: Annotated[Literal["n-k", "n"], LEVERAGE] = "n-k"

    def __call__(self, influence: Influence) -> Covariance:
        fit, gradient, loadings = influence.fit, influence.gradient, influence.loadings
        assert fit is not None and gradient is not None and loadings is not None
        factor = 1.0 if fit.model_covariance or self.divisor == "n" else influence.n / influence.residual_df
        if fit.model_covariance:
            matrix = cross(product(gradient, fit.model_covariance()), gradient)
        else:
            spread = fit.sum_of_squares / influence.n * factor
            matrix = spread[:, None, None] * fit.unit_covariance(gradient, loadings)
        own = fit.influence_of(loadings)
        averaging = cross(influence.values - own, influence.values + own)  # zero but for a sample average
        return Covariance(matrix + (averaging + transpose(averaging)) / 2, factor=factor)
