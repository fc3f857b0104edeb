"""Scores for choosing a sieve's dimension; the lowest wins."""

from collections.abc import Sequence

import numpy as np

from .distance import Linear
from .fields import Array
from .linalg import Span, span

FOLDS = 5


def sums_of_squares(regressors: Span, y: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """Residual sums of squares and ranks, ``(R, len(sizes))``, of y on leading rows that hold a constant."""
    centred, last = y - y.mean(-1, keepdims=True), np.array(sizes) - 1
    explained = np.cumsum(regressors.coordinates(centred) ** 2, -1)[:, last]
    total = np.vecdot(centred, centred)[:, None]
    return np.maximum(total - explained, 1e-14 * total), np.cumsum(regressors.kept, -1)[:, last]


def price(rule: str, n: int) -> float:
    """What AIC or BIC charges for a term."""
    return 2.0 if rule == "aic" else float(np.log(n))


def regression_scores(rule: str, regressors: Span, y: Array, sizes: Sequence[int]) -> Array:
    """``n log(RSS / n) + price k``, or the leave-one-out squared error, for each of several leading sizes."""
    n = y.shape[-1]
    if rule != "cv":
        squares, ranks = sums_of_squares(regressors, y, sizes)
        return n * np.log(squares / n) + price(rule, n) * ranks
    basis, last = regressors.basis, np.array(sizes) - 1
    fitted = np.cumsum(basis * regressors.coordinates(y)[..., None], 1)[:, last]
    spare = 1 - np.cumsum(basis**2, 1)[:, last]
    return (((y[:, None] - fitted) / np.maximum(spare, 1e-12)) ** 2).sum(-1)


def instrumental_score(rule: str, x: Array, y: Array, instruments: Span) -> Array:
    """Andrews and Lu's ``J + price k``, or the criterion of held-out folds at the other folds' fit.

    Least squares scores would reward fitting the endogenous error.
    """
    n = y.shape[-1]
    if rule != "cv":
        criterion = Linear(instruments=instruments, x=x, y=y)
        found = criterion.minimise()
        return found.value / criterion.scale(found.coef) + price(rule, n) * criterion.factor.rank
    residuals = np.empty(y.shape)
    for fold in np.array_split(np.arange(n), FOLDS):
        rest = np.delete(np.arange(n), fold)
        fitted = Linear(instruments=span(instruments.rows[..., rest]), x=x[..., rest], y=y[:, rest])
        held = Linear(instruments=span(instruments.rows[..., fold]), x=x[..., fold], y=y[:, fold])
        residuals[:, fold] = held.instruments.fitted(held.residuals(fitted.minimise().coef))
    return (residuals**2).sum(-1)


def best(scores: Array, candidates: Sequence[int]) -> Array:
    """The candidate with the lowest of ``(R, c)`` scores; the smaller one wins a tie."""
    return np.array(candidates)[np.where(np.isnan(scores), np.inf, scores).argmin(-1)]
