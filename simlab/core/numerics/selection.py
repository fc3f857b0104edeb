"""Scores for choosing a sieve's dimension; the lowest wins."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from ...fields import Array
from .clusters import Clusters
from .linalg import Span, combine, cross, gram, project, span

FOLDS = 5


def _unexplained(centred: Array, squares: Array) -> Array:
    total = np.vecdot(centred, centred)[..., None]
    return np.maximum(total - squares, 1e-14 * total)


def nested_squares(regressors: Span, y: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """Of ``(R, q, n)`` y on leading rows that hold a constant: ``(R, q, c)`` residual sums of squares, and ranks."""
    centred, last = y - y.mean(-1, keepdims=True), np.array(sizes) - 1
    squares = np.cumsum(regressors.coordinates(centred) ** 2, -1)[..., last]
    return _unexplained(centred, squares), np.cumsum(regressors.kept, -1)[:, last]


def separate_squares(common: Array, candidates: Iterable[Array], y: Array) -> tuple[Array, Array]:
    """The same on some `common` rows with each candidate's."""
    centred = y - y.mean(-1, keepdims=True)
    squares, ranks = [], []
    for rows in candidates:
        regressors = span(np.concatenate([common, rows], 1))
        squares.append((regressors.coordinates(centred) ** 2).sum(-1))
        ranks.append(regressors.rank)
    return _unexplained(centred, np.stack(squares, -1)), np.stack(ranks, -1)


def leave_one_out(regressors: Span, y: Array, sizes: Sequence[int]) -> Array:
    """The sum of squared errors in predicting each observation from the others, for several leading sizes."""
    basis, coordinates, losses = regressors.basis, regressors.coordinates(y), []
    residuals, spare = y.copy(), np.ones(y.shape)
    for start, stop in pairwise([0, *sizes]):
        terms = basis[:, start:stop]
        residuals -= combine(coordinates[:, start:stop], terms)
        spare -= np.einsum("rkn,rkn->rn", terms, terms)
        losses.append(((residuals / np.maximum(spare, 1e-12)) ** 2).sum(-1))
    return np.stack(losses, 1)


def leave_block_out(regressors: Span, y: Array, sizes: Sequence[int]) -> Array:
    """The same for each of five blocks of consecutive rows, whose errors are ``(I - H_bb)^-1 e_b``."""
    n = y.shape[1]
    folds = Clusters.of(np.broadcast_to(np.arange(n) * FOLDS // n, y.shape))
    losses = []
    for size in sizes:
        leading = regressors.leading(size)
        losses.append((folds.inflated(y - leading.fitted(y), leading.basis, 1) ** 2).sum(-1))
    return np.stack(losses, 1)


def blocks(count: int, n: int) -> list[Array]:
    """Folds of consecutive rows, for a time series: each holds ``(R, m)`` indices."""
    return [np.broadcast_to(fold, (count, len(fold))) for fold in np.array_split(np.arange(n), FOLDS)]


def dealt(variables: Sequence[Array]) -> list[Array]:
    """Folds that the order of the rows cannot change: the rows are sorted by the variables, and dealt in turn."""
    order = np.argsort(variables[0])
    if (np.diff(np.take_along_axis(variables[0], order, -1)) == 0).any():
        order = np.lexsort(variables[::-1])
    return [order[:, fold::FOLDS] for fold in range(FOLDS)]


def _gathered(rows: Array, order: Array) -> Array:
    """Each replication's observations in its own order, several times faster than `take_along_axis`."""
    found = np.empty((*rows.shape[:2], order.shape[1]))
    for own, places, out in zip(rows, order, found, strict=True):
        own.take(places, 1, out, "clip")
    return found


class HeldOut:
    """The IV criterion of each fold at the other folds' fit. Squared errors would reward fitting the error.

    Products of the data are summed once in each fold, and those of the other folds are added up.
    """

    def __init__(self, y: Array, instruments: Span, folds: Sequence[Array]) -> None:
        n, edges = y.shape[1], np.cumsum([0, *(fold.shape[1] for fold in folds)])
        self._order, self._parts = np.hstack(folds), [slice(*ends) for ends in pairwise(edges)]
        cycle = _gathered(instruments.rows, np.hstack([*folds, *folds[:-1]]))  # each fold's others follow it
        self._rows = [np.ascontiguousarray(cycle[..., part]) for part in self._parts]
        grams = np.stack([gram(rows) for rows in self._rows])
        self._held = [span(rows, own).transform for rows, own in zip(self._rows, grams, strict=True)]
        rests = zip(self._parts, _others(grams), strict=True)
        self._rest = [span(cycle[..., part.stop : part.start + n], own).transform for part, own in rests]
        self._outcome = self._products(y[:, None])

    def _products(self, x: Array) -> Array:
        ordered = _gathered(x, self._order)
        return np.stack(
            [cross(ordered[..., part], rows) for part, rows in zip(self._parts, self._rows, strict=True)]
        )

    def __call__(self, x: Array) -> Array:
        products, total = np.concatenate([self._products(x), self._outcome], 2), np.zeros(len(x))
        for own, others, held, rest in zip(products, _others(products), self._held, self._rest, strict=True):
            moments = cross(others, rest)
            slopes = span(moments[:, :-1])
            coef = combine(slopes.coordinates(moments[:, -1]), slopes.transform)
            total += (project(held, own[:, -1] - combine(coef, own[:, :-1])) ** 2).sum(-1)
        return total


def _others(sums: Array) -> list[Array]:
    """Without a subtraction, which would leave rounding where a term is zero outside one fold."""
    return [reduce(np.add, [*sums[:j], *sums[j + 1 :]]) for j in range(len(sums))]


def best(scores: Array, candidates: Sequence[int]) -> Array:
    """The candidate with the lowest of ``(R, c)`` scores; the smaller one wins a tie."""
    return np.array(candidates)[np.where(np.isnan(scores), np.inf, scores).argmin(-1)]
