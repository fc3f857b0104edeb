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


def leave_one_out(regressors: Span, y: Array, sizes: Sequence[int]) -> Array:
    """The sum of squared errors in predicting each observation from the others, for several leading sizes."""
    basis, last = regressors.basis, np.array(sizes) - 1
    fitted = np.cumsum(basis * regressors.coordinates(y)[..., None], 1)[:, last]
    spare = 1 - np.cumsum(basis**2, 1)[:, last]
    return (((y[:, None] - fitted) / np.maximum(spare, 1e-12)) ** 2).sum(-1)


def blocks(count: int, n: int) -> list[Array]:
    """Folds of consecutive rows, for a time series: each holds ``(R, m)`` indices."""
    return [np.broadcast_to(fold, (count, len(fold))) for fold in np.array_split(np.arange(n), FOLDS)]


def dealt(variables: Sequence[Array]) -> list[Array]:
    """Folds that the order of the rows cannot change: the rows are sorted by the variables, and dealt in turn."""
    order = np.argsort(variables[0])
    if (np.diff(np.take_along_axis(variables[0], order, -1)) == 0).any():
        order = np.lexsort(variables[::-1])
    return [order[:, fold::FOLDS] for fold in range(FOLDS)]


def held_out_distance(x: Array, y: Array, instruments: Span, folds: Sequence[Array]) -> Array:
    """The criterion of each fold at the other folds' fit. Squared errors would reward fitting the error."""

    def part(rows: Array) -> Linear:
        own, outcome, theirs = (
            np.take_along_axis(a, rows[:, None], -1) for a in (x, y[:, None], instruments.rows)
        )
        return Linear(instruments=span(theirs), x=own, y=outcome[:, 0])

    total = np.zeros(len(y))
    for j, fold in enumerate(folds):
        held, rest = part(fold), part(np.hstack([*folds[:j], *folds[j + 1 :]]))
        total += (held.instruments.coordinates(held.residuals(rest.minimise().coef)) ** 2).sum(-1)
    return total


def best(scores: Array, candidates: Sequence[int]) -> Array:
    """The candidate with the lowest of ``(R, c)`` scores; the smaller one wins a tie."""
    return np.array(candidates)[np.where(np.isnan(scores), np.inf, scores).argmin(-1)]
