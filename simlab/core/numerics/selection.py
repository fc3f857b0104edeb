"""The arithmetic of choosing a sieve's dimension: sums of squares, cross-validated losses, and folds.

Scores are ``(R, c)`` for c candidates, and the lowest wins. A nested sieve's candidates are the leading terms of one
span, whose numbers are given as `sizes`, so that one factorisation serves all. The rules are in model/dimension.py.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Protocol

import numpy as np

from ...fields import Array
from .clusters import Clusters
from .linalg import Span, combine, cross, gram, project, span, transform_of_grams, transpose

FOLDS = 5


def best(scores: Array, candidates: Sequence[int]) -> Array:
    """Return each replication's candidate with the lowest score. The smaller one wins a tie, and NaN never wins."""
    return np.array(candidates)[np.where(np.isnan(scores), np.inf, scores).argmin(-1)]


# Least squares


def nested_squares(regressors: Span, y: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """Return the residual sums of squares of ``(R, q, n)`` variables, ``(R, q, c)``, and the ranks, ``(R, c)``.

    Each candidate must hold a constant.
    """
    return leading_squares(regressors, y - y.mean(-1, keepdims=True), sizes)


def leading_squares(regressors: Span, centred: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """Return the same for variables that are already free of the constant."""
    last_terms = np.array(sizes) - 1
    explained = np.cumsum(regressors.coordinates(centred) ** 2, -1)[..., last_terms]
    return _unexplained(centred, explained), np.cumsum(regressors.kept, -1)[:, last_terms]


class CandidateTerms(Protocol):
    """What `separate_squares` needs of a candidate's k terms, which therefore need not be stored."""

    def products(self, others: Array) -> tuple[Array, Array]:
        """Return their `cross` with ``(R, q, n)`` other rows, ``(R, k, q)``, and their Gram matrices."""

    def rows_in(self, mask: Array) -> Array:
        """Return the terms themselves in the replications of an ``(R,)`` mask."""


@dataclass(frozen=True)
class StoredTerms(CandidateTerms):
    """A candidate's terms as ``(R, k, n)`` rows."""

    rows: Array

    def products(self, others: Array) -> tuple[Array, Array]:
        return cross(self.rows, others), gram(self.rows)

    def rows_in(self, mask: Array) -> Array:
        return self.rows[mask]


def separate_squares(common: Array, candidates: Iterable[CandidateTerms], y: Array) -> tuple[Array, Array]:
    """Return what `nested_squares` does, for candidates that each add their own terms to some `common` ones.

    The products among y and the common terms are formed once, and no candidate's whole design is put together.
    """
    q = y.shape[1]
    centred = y - y.mean(-1, keepdims=True)
    fixed = np.concatenate([centred, common], 1)
    fixed_gram = gram(fixed)

    def explained_and_rank(terms: CandidateTerms) -> tuple[Array, Array]:
        mixed, terms_gram = terms.products(fixed)
        grams = np.block([[fixed_gram, transpose(mixed)], [mixed, terms_gram]])  # y comes first
        transform = transform_of_grams(
            grams[:, q:, q:], lambda mask: np.concatenate([common[mask], terms.rows_in(mask)], 1)
        )
        coordinates = cross(grams[:, :q, q:], transform)
        return (coordinates**2).sum(-1), np.count_nonzero(transform.diagonal(axis1=1, axis2=2), axis=-1)

    explained, ranks = zip(*map(explained_and_rank, candidates), strict=True)
    return _unexplained(centred, np.stack(explained, -1)), np.stack(ranks, -1)


def _unexplained(centred: Array, explained: Array) -> Array:
    """Return the total sum of squares less the explained one. It stays above rounding, so that it has a logarithm."""
    total = np.vecdot(centred, centred)[..., None]
    return np.maximum(total - explained, 1e-14 * total)


def leave_one_out(regressors: Span, y: Array, sizes: Sequence[int]) -> Array:
    """Return the sum of the squared errors in predicting each row of y from the others, which are e_i / (1 - h_i)."""
    basis, coordinates = regressors.basis, regressors.coordinates(y)
    residuals = y.copy()
    one_less_leverage = np.ones(y.shape)
    losses = []
    for start, stop in pairwise([0, *sizes]):
        new_terms = basis[:, start:stop]
        residuals -= combine(coordinates[:, start:stop], new_terms)
        one_less_leverage -= np.einsum("rkn,rkn->rn", new_terms, new_terms)
        errors = residuals / np.maximum(one_less_leverage, 1e-12)
        losses.append((errors**2).sum(-1))
    return np.stack(losses, 1)


def leave_block_out(regressors: Span, y: Array, sizes: Sequence[int]) -> Array:
    """Return that sum for leaving out each of five blocks b of consecutive rows, whose errors are (I - H_bb)^-1 e_b."""
    n = y.shape[1]
    folds = Clusters.of(np.broadcast_to(np.arange(n) * FOLDS // n, y.shape))
    losses = []
    for size in sizes:
        candidate = regressors.leading(size)
        errors = folds.inflated(y - candidate.fitted(y), candidate.basis, 1)
        losses.append((errors**2).sum(-1))
    return np.stack(losses, 1)


# Folds. Each is an (R, m) array of the indices of its rows.


def blocks(count: int, n: int) -> list[Array]:
    """Return folds of consecutive rows, for a time series."""
    return [np.broadcast_to(fold, (count, len(fold))) for fold in np.array_split(np.arange(n), FOLDS)]


def dealt(variables: Sequence[Array]) -> list[Array]:
    """Return folds that the rows' order cannot change: they are sorted by the variables, and dealt in turn."""
    order = np.argsort(variables[0])
    has_ties = (np.diff(np.take_along_axis(variables[0], order, -1)) == 0).any()
    if has_ties:
        order = np.lexsort(variables[::-1])
    return [order[:, fold::FOLDS] for fold in range(FOLDS)]


class HeldOut:
    """The cross-validated criterion of two-stage least squares. Call it with a candidate's ``(R, k, n)`` regressors.

    For each fold, b is fitted to the other folds. The loss is ``|Q'(y - Xb)|^2`` on the fold's own rows, with a basis Q
    of the instruments in those rows. Squared errors would instead reward fitting the endogenous error.

    The products Z'X and Z'y are summed once in each fold. A fit adds up those of the other folds.
    """

    def __init__(self, y: Array, instruments: Span, folds: Sequence[Array]) -> None:
        n = y.shape[1]
        edges = np.cumsum([0, *(fold.shape[1] for fold in folds)])
        self._order = np.hstack(folds)
        self._folds = [slice(start, stop) for start, stop in pairwise(edges)]

        # With the folds laid out nearly twice, each is followed by all of the others.
        cycle = _reordered(instruments.rows, np.hstack([*folds, *folds[:-1]]))
        self._instruments = [np.ascontiguousarray(cycle[..., fold]) for fold in self._folds]
        grams = [gram(rows) for rows in self._instruments]
        self._transforms = []  # for each fold: T in its own rows, and in the other folds' rows
        for j, fold in enumerate(self._folds):
            held_out = span(self._instruments[j], grams[j])
            training = span(cycle[..., fold.stop : fold.start + n], _sum_of_others(grams, j))
            self._transforms.append((held_out.transform, training.transform))
        self._outcome_products = self._products(y[:, None])

    def __call__(self, regressors: Array) -> Array:
        products = list(
            np.concatenate([self._products(regressors), self._outcome_products], 2)
        )  # y comes last
        loss = np.zeros(len(regressors))
        for j, (held_out, training) in enumerate(self._transforms):
            projected = cross(_sum_of_others(products, j), training)
            coef = span(projected[:, :-1]).coefficients(projected[:, -1])
            residual_products = products[j][:, -1] - combine(coef, products[j][:, :-1])
            loss += (project(held_out, residual_products) ** 2).sum(-1)
        return loss

    def _products(self, variables: Array) -> Array:
        """Return each fold's products of the variables with the instruments: ``(R, p, n) -> (folds, R, p, J)``."""
        ordered = _reordered(variables, self._order)
        pairs = zip(self._folds, self._instruments, strict=True)
        return np.stack([cross(ordered[..., fold], instruments) for fold, instruments in pairs])


def _reordered(rows: Array, order: Array) -> Array:
    """Return each replication's observations in its own order: ``(R, p, n), (R, m) -> (R, p, m)``."""
    return np.stack([sample.take(places, axis=1) for sample, places in zip(rows, order, strict=True)])


def _sum_of_others(sums: Sequence[Array], j: int) -> Array:
    """Add up all but one. To subtract it from the total would leave rounding where a term is zero outside that fold."""
    return reduce(np.add, [*sums[:j], *sums[j + 1 :]])
