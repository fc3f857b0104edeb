"""Linear IV estimators with less bias than two-stage least squares when the instruments are many."""

from dataclasses import dataclass

import numpy as np

from .clusters import inflation
from .distance import Linear
from .fields import Array
from .fit import Fit
from .linalg import Span, combine, cross, gram, identity, product, project, solve, span, transpose


@dataclass(frozen=True, eq=False, kw_only=True)
class KClassFit(Fit):
    """Its sandwich has the bread ``inv(X'(I - kappa M)X)``, and the scores of two-stage least squares."""

    inverse: Array  # (R, k, k): that bread

    def unit_covariance(self, gradient: Array, loadings: Array) -> Array:
        return cross(product(gradient, self.inverse), gradient)

    @property
    def hat_root(self) -> Array:
        assert self.slopes is not None
        return self.instruments.expand(span(self.slopes).basis)


def liml(two_stage: Linear, regressors: Span, fuller: float) -> tuple[KClassFit, Array]:
    """The fit and its kappa, less Fuller's ``fuller / (n - number of instruments)``.

    ``1 - 1 / kappa`` is the least squared canonical correlation of the instruments with the outcome and the
    regressors. The work starts from the two-stage residuals, so that the outcome's origin costs no digits.
    """
    instruments, start = two_stage.instruments, two_stage.minimise().coef
    residuals, slopes = two_stage.residuals(start), instruments.coordinates(regressors.rows)
    whole = span(np.concatenate([regressors.rows, residuals[:, None]], 1))
    squares = np.nan_to_num(gram(instruments.coordinates(whole.basis)))
    least = np.maximum(np.linalg.eigvalsh(squares)[:, 0], 0)
    kappa = 1 / (1 - least) - fuller / (residuals.shape[-1] - instruments.rank)
    share, eye = 1 - 1 / kappa, identity(*start.shape)
    inner = solve(squares[:, :-1, :-1] - share[:, None, None] * eye, regressors.transform)
    inverse = product(transpose(regressors.transform), inner) / kappa[:, None, None]
    moments = project(slopes, instruments.coordinates(residuals))
    moments = kappa[:, None] * (moments - share[:, None] * project(regressors.rows, residuals))
    move = project(inverse, moments)
    residuals, bread = residuals - combine(move, regressors.rows), product(inverse, slopes)
    return KClassFit(start + move, bread, instruments, residuals, slopes=slopes, inverse=inverse), kappa


def k_class_instruments(x: Array, instruments: Span, kappa: Array) -> Array:
    """``(I - kappa M) X``, for which plain IV gives the k-class estimate."""
    return x - kappa[:, None, None] * (x - instruments.fitted(x))


def jackknifed(x: Array, instruments: Span, rescaled: bool) -> tuple[Array, Array]:
    """Each row's fitted regressors without its own share, and whether any row has a leverage of one.

    If `rescaled`, they are the predictions from the other rows: JIVE1 of Angrist, Imbens and Krueger (1999).
    """
    leverage = (instruments.basis**2).sum(1, keepdims=True)
    fitted, gains = instruments.fitted(x) - leverage * x, inflation(leverage, 1)
    return fitted * gains if rescaled else fitted, gains.min((1, 2)) == 0
