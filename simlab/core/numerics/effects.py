"""Fixed effects: the weighted regression on the dummies of one or several sets of labels, which are never formed.

Let D1 hold the dummies of the set with the most levels, and D2 those of all other sets. The regression on D1 takes
out group means; call the matrix of its residuals M1. By Frisch, Waugh and Lovell, a variable v then has the residuals::

    M1 v - M1 D2 a,        where  S a = D2'W M1 v  and  S = D2'W M1 D2.

W holds the weights. S has one row for each level of the other sets, such as each year. Up to `MOST_FACTORED` levels
it is factorised, which is exact and gives its rank. With more, conjugate gradients solve for a.

All replications of a batch must have the same labels, but each may have its own weights. Inside this file, variables
are ``(n, R, p)``, so that one product with a sparse matrix sums them all, and each in the same order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, compress
from typing import Any

import numpy as np
import scipy

from ...errors import SimlabError
from ...fields import Array
from .linalg import product, span, transpose

Sparse = Any  # a scipy.sparse array, which takes a while to import

MOST_FACTORED = 2000  # levels outside the largest set
_MOST_DUMMIES = 1000  # that are written out for the hat matrix
_MOST_ENTRIES = 10_000_000  # of those dummies in one sample
_MOST_LEVERAGE_WORK = 200_000_000  # rows times levels outside the largest set
_HELD = 1 << 20  # numbers that are swept at one time
_SPARSE = 10  # entries of a matrix for each row of the sample, beyond which it is sparse
_ABSORBED = 1e-9  # of a variable's spread: if the effects leave no more, they leave nothing
_NO_PIVOT = 1e-10  # of a dummy's squared length
_SOLVED = 1e-12  # of a variable's length: where conjugate gradients stop


def level_codes(labels: Array) -> Array:
    """Number the distinct values among ``(n,)`` labels from 0, in rising order. Small whole numbers need no sort."""
    if labels.min() >= 0 and labels.max() <= 4 * len(labels):
        whole = labels.astype(np.intp)
        if (whole == labels).all():
            return np.cumsum(np.bincount(whole) > 0)[whole] - 1
    return np.unique(labels, return_inverse=True)[1]


def without_singletons(sets: Sequence[Array], is_used: Array) -> Array:
    """Return an ``(n,)`` mask of rows less those that are alone in a level of some set of ``(n,)`` codes.

    Such a row is fitted by its own effect, and tells nothing. To drop it may leave another alone, and so on.
    """
    while True:
        is_alone = np.zeros(len(is_used), bool)
        for codes in sets:
            is_alone |= (np.bincount(codes, is_used) == 1)[codes]
        if not (is_alone & is_used).any():
            return is_used
        is_used = is_used & ~is_alone


def is_nested(codes: Array, outer: Array) -> bool:
    """Tell whether each level of ``(n,)`` codes lies within one value of the `outer` labels."""
    of_level = np.empty(codes.max() + 1, outer.dtype)
    of_level[codes] = outer
    return bool((of_level[codes] == outer).all())


def most_dummies(n: int) -> int:
    """Return how many effects may be written out as dummies in a sample of n rows."""
    return min(_MOST_DUMMIES, _MOST_ENTRIES // n)


class Effects:
    """The span of some sets of fixed effects.

    Parameters
    ----------
    sets
        For each set, the ``(n,)`` `level_codes` of its labels.
    weights
        ``(R, n)`` positive weights, or None for equal ones.
    """

    def __init__(self, sets: Sequence[Array], weights: Array | None = None) -> None:
        self.sets = sets
        self.weights = weights
        self._levels = [int(codes.max()) + 1 for codes in sets]
        self._order = sorted(range(len(sets)), key=lambda j: -self._levels[j])
        self._codes = sets[self._order[0]]
        self._first = _dummies([self._codes])  # D1'
        self._others: Sparse = _dummies([sets[j] for j in self._order[1:]]) if len(sets) > 1 else None  # D2'
        self._other_levels = sum(self._levels) - max(self._levels)
        self._weights = np.ones((len(self._codes), 1)) if weights is None else weights.T  # (n, R or 1)
        self._group_weights = self._first @ self._weights

    def residuals(self, rows: Array) -> Array:
        """Return variables less their effects: ``(R, p, n) -> (R, p, n)``. One that they absorb is exactly zero."""
        count, p, n = rows.shape
        residuals = np.empty(rows.shape)
        for part in _slices(p, _HELD // (count * n)):
            centred = rows[:, part] - rows[:, part].mean(-1, keepdims=True)
            left = self._less_means(np.ascontiguousarray(centred.transpose(2, 0, 1)))
            if self._others is not None:
                left -= self._less_means(_times(self._others.T, self._other_effects(left)))
            swept = residuals[:, part]
            swept[:] = left.transpose(1, 2, 0)
            swept[np.vecdot(swept, swept) <= _ABSORBED**2 * np.vecdot(centred, centred)] = 0
        return residuals

    def fitted(self, values: Array) -> list[Array]:
        """Return each row's effect of each set, ``(R, n)``, in the regression of one ``(R, n)`` variable.

        Only their sum is identified. Each set but the largest gets the weighted mean zero.
        """
        remainder = values.T[..., None]
        effects = {}
        if self._others is not None:
            coef = self._other_effects(self._less_means(remainder - values.mean(-1, keepdims=True)))
            for j in self._order[1:]:
                effect, coef = coef[self.sets[j]], coef[self._levels[j] :]
                effects[j] = effect - self._weighted(effect).sum(0) / self._weights.sum(0)[:, None]
                remainder = remainder - effects[j]
        effects[self._order[0]] = remainder - self._less_means(remainder)
        return [effects[j][..., 0].T for j in range(len(self.sets))]

    @cached_property
    def rank(self) -> int:
        """The number of effects that are not redundant.

        Without a factor of S, each set loses one for every connected group that it forms with a larger set (Abowd,
        Creecy and Kramarz 2002). That is exact for two sets, and may count too many for more.
        """
        if self._others is None:
            return self._levels[0]
        if self._other_levels <= MOST_FACTORED:
            return max(self._levels) + len(self._independent)
        redundant = [0] * len(self.sets)
        for larger, j in combinations(self._order, 2):
            pair = _dummies([self.sets[larger], self.sets[j]])
            groups, _ = scipy.sparse.csgraph.connected_components(pair @ pair.T, directed=False)
            redundant[j] = max(redundant[j], groups)
        return sum(self._levels) - sum(redundant)

    @property
    def has_leverage(self) -> bool:
        """Whether `leverage` counts all sets. If that would take too long, it counts only the largest."""
        work = self._other_levels * len(self._codes)
        return self._other_levels <= MOST_FACTORED and work <= _MOST_LEVERAGE_WORK

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the effects' hat matrix: ``(R, n)``, or ``(1, n)`` without weights."""
        leverage = 1 / self._group_weights[self._codes]
        if self._others is not None and self.has_leverage:
            for row in self._transform.swapaxes(0, 1):  # M1 D2 T' is an orthonormal basis
                leverage += self._less_means(_times(self._others.T, row.T[..., None]))[..., 0] ** 2
        return (leverage * self._weights).T

    # The largest set

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self._weights[..., None]

    def _less_means(self, values: Array) -> Array:
        """Return M1 times ``(n, R, p)`` values."""
        means = _times(self._first, self._weighted(values)) / self._group_weights[..., None]
        at_rows = means.take(self._codes, 0)
        return np.subtract(values, at_rows, out=at_rows)

    # The other sets

    def _other_effects(self, within: Array) -> Array:
        """Return a, ``(levels, R, p)``, given M1 v."""
        sums = _times(self._others, self._weighted(within))
        if self._other_levels > MOST_FACTORED:
            return self._iterated(sums, np.sqrt((self._weighted(within) * within).sum(0)))
        if not len(self._independent):
            return np.zeros(sums.shape)
        transform = np.broadcast_to(self._transform, (sums.shape[1], *self._transform.shape[1:]))
        coordinates = product(transform, np.ascontiguousarray(sums.swapaxes(0, 1)))
        return product(transpose(transform), coordinates).swapaxes(0, 1)

    def _products(self, weights: Array) -> tuple[Sparse, Sparse]:
        """Return A = D2'W D2, and the B for which S = A - BB', under one sample's ``(n,)`` weights."""
        other_sets = [self.sets[j] for j in self._order[1:]]
        weighted = _dummies(other_sets, weights).tocsr()
        unit_dummies = _dummies([self._codes], (self._first @ weights)[self._codes] ** -0.5)
        return weighted @ _dummies(other_sets).T, weighted @ unit_dummies.T

    def _schur(self, weights: Array) -> Array:
        """Return S. Where B has few zeros, as with units and years, it is several times quicker to tabulate it."""
        levels, groups = self._other_levels, len(self._group_weights)
        if levels * groups > _SPARSE * len(weights):
            squares, overlap = self._products(weights)
            return (squares - overlap @ overlap.T).toarray()

        def table(rows: Array, columns: Array, width: int) -> Array:
            return np.bincount(rows * width + columns, weights, levels * width).reshape(levels, width)

        others = _numbered_on([self.sets[j] for j in self._order[1:]]).T
        squares = sum(table(rows, columns, levels) for rows in others for columns in others)
        overlap = sum(table(rows, self._codes, groups) for rows in others)
        overlap = overlap / np.sqrt(np.bincount(self._codes, weights))
        return squares - overlap @ overlap.T

    @cached_property
    def _unweighted_schur(self) -> Array:
        return self._schur(np.ones(len(self._codes)))

    @cached_property
    def _independent(self) -> Array:
        """The levels of the other sets that add to the rank, whatever the weights: Cholesky's pivots."""
        lengths = np.sqrt(self._others @ np.ones(len(self._codes)))
        scaled = self._unweighted_schur / lengths / lengths[:, None]
        if scaled.diagonal().max() <= _NO_PIVOT:  # LAPACK would take the first pivot however small
            return np.empty(0, int)
        _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=_NO_PIVOT)
        return np.sort(pivots[:rank] - 1)

    @cached_property
    def _transform(self) -> Array:
        """T, ``(R or 1, independent levels, levels)``, for which T'T is a generalised inverse of S."""
        kept = self._independent
        transform = np.zeros((self._weights.shape[1], len(kept), self._other_levels))
        for r, weights in enumerate(self._weights.T if len(kept) else ()):
            schur = self._unweighted_schur if self.weights is None else self._schur(weights)
            lower, failed = scipy.linalg.lapack.dpotrf(schur[np.ix_(kept, kept)], lower=True)
            if failed:
                raise SimlabError("the weights are too unequal to tell the absorbed effects apart; trim them")
            transform[r][:, kept] = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
        return transform

    def _iterated(self, sums: Array, lengths: Array) -> Array:
        """Solve ``S a = sums`` by conjugate gradients, for variables of these ``(R, p)`` lengths."""
        coef = np.empty(sums.shape)
        for r, j in np.ndindex(lengths.shape):
            scale, schur = self._operators[0 if self.weights is None else r]
            scaled, failed = scipy.sparse.linalg.cg(
                schur, sums[:, r, j] * scale, rtol=0, atol=_SOLVED * lengths[r, j]
            )
            if failed:
                raise SimlabError("the absorbed sets are too weakly linked to be told apart; absorb fewer")
            coef[:, r, j] = scaled * scale
        return coef

    @cached_property
    def _operators(self) -> list[tuple[Array, Sparse]]:
        """For each sample's weights, the scales that give the dummies length one, and S in those terms."""
        operator = scipy.sparse.linalg.aslinearoperator
        operators = []
        for weights in self._weights.T:
            squares, overlap = self._products(weights)
            scale = squares.diagonal() ** -0.5
            scaling = scipy.sparse.diags_array(scale)
            overlap = scaling @ overlap
            schur = operator(scaling @ squares @ scaling) - operator(overlap) @ operator(overlap.T)
            operators.append((scale, schur))
        return operators


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What the variances must know of the effects that were swept out of a fit.

    A set is *nested* if each of its levels lies within one cluster, as units do within states. The rows of a cluster
    may depend on each other in any way, so such effects cost its variance nothing. The other sets are *crossed*.

    Attributes
    ----------
    is_nested : ``(sets, variables)``: whether each set of `effects` is nested in each variable that names clusters.
    """

    effects: Effects
    is_nested: Array

    @cached_property
    def nested_rank(self) -> int:
        """The number of effects that the nested sets add to a constant. One kind of cluster is enough for a set."""
        nested = self._among([*map(any, self.is_nested)])
        return nested.rank - 1 if nested else 0

    @property
    def has_hat_root(self) -> bool:
        """Whether `hat_root` holds all crossed sets, which needs clusters and few such effects."""
        levels = sum(int(codes.max()) + 1 for codes in self._crossed)
        return bool(self.is_nested.size) and levels <= most_dummies(len(self.effects.sets[0]))

    @cached_property
    def hat_root(self) -> Array:
        """An orthonormal basis of the crossed dummies less their nested effects, ``(R or 1, levels, n)``, or no rows.

        The nested effects need no place in a cluster's block of the hat matrix, as the swept variables are at right
        angles to them within each cluster (Pustejovsky and Tipton 2018; MacKinnon, Nielsen and Webb 2023).
        """
        weights = self.effects.weights
        if not (self._crossed and self.has_hat_root):
            return np.empty((1, 0, len(self.effects.sets[0])))
        dummies = _dummies(self._crossed).toarray()
        rows = np.broadcast_to(dummies, (1 if weights is None else len(weights), *dummies.shape))
        nested = self._among([*map(all, self.is_nested)])
        if nested:
            rows = nested.residuals(rows)
        return span(rows if weights is None else rows * np.sqrt(weights)[:, None]).basis

    @property
    def _crossed(self) -> list[Array]:
        return list(compress(self.effects.sets, [not all(nested) for nested in self.is_nested]))

    def _among(self, is_wanted: Sequence[bool]) -> Effects | None:
        """Return the effects of some of the sets."""
        if all(is_wanted):
            return self.effects
        sets = list(compress(self.effects.sets, is_wanted))
        return Effects(sets, self.effects.weights) if sets else None


def _numbered_on(sets: Sequence[Array]) -> Array:
    """Return the codes, ``(n, sets)``, with each set's levels numbered on from those of the set before."""
    return np.stack(sets, 1) + np.cumsum([0, *(codes.max() + 1 for codes in sets[:-1])])


def _dummies(sets: Sequence[Array], factors: Array | None = None) -> Sparse:
    """Return the dummies of some sets, times any ``(n,)`` factors, as a sparse matrix with one dummy to a row."""
    levels = _numbered_on(sets).ravel()
    row_starts = np.arange(0, len(levels) + 1, len(sets))
    shape = levels.max() + 1, len(sets[0])
    entries = np.ones(len(levels)) if factors is None else np.repeat(factors, len(sets))
    return scipy.sparse.csc_array((entries, levels, row_starts), shape=shape)


def _times(matrix: Sparse, values: Array) -> Array:
    """Multiply along the first of three axes."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _slices(length: int, step: int) -> Iterator[slice]:
    step = max(step, 1)
    return (slice(start, start + step) for start in range(0, length, step))
