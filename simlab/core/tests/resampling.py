"""The generalised residual bootstrap: its weights, and a criterion's minimum under each draw of them.

A draw multiplies each observation's residual by a random weight w_i, of mean one and variance one, and minimises the
criterion again (Chen and Pouzo 2015, section 5). The instruments' basis Q and the penalty stay the sample's::

    b*  minimises  |Q' (w rho(b))|^2 + n lambda b'Kb

In general each draw is a new search, for all R replications at once. In a linear model a draw needs only the weighted
sums ``Q'(w X)`` and ``Q'(w e)``, and one matrix product gives those for many draws.

Each replication draws from the start of its own generator, so all tests see the same weights. The tests themselves
are in `bootstrap.py`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from numpy.random import SFC64, Generator

from ...fields import Array, Range
from ..numerics.fit import Fit
from ..numerics.gauss_newton import Constraint, Minimum, Objective
from ..numerics.linalg import combine, cross, gram, project, quadratic_form, solve, span
from ..numerics.multipliers import multipliers
from ..objectives.distance import Linear
from .resampling_kernels import multinomial_counts

_BLOCK = 64  # draws in one matrix product
_KEPT = 1 << 15  # numbers that are kept of one block of draws
_HELD = 1 << 22  # numbers that are kept of a batch's draws at one time
_PRODUCTS = 1 << 24  # of instruments with regressors in one sample; with more, each draw is fitted in turn


@dataclass(frozen=True)
class Bootstrap:
    """The keys under `method.bootstrap`, and the weights that they describe.

    Attributes
    ----------
    draws
        B.
    weights
        `multinomial` counts each row in a resample of n rows. `iid` weights are standard exponential, and `mammen`
        ones are one plus Mammen's two-point law.
    """

    draws: Annotated[int, Range(1, 1_000_000)] = 499
    weights: Literal["multinomial", "iid", "mammen"] = "multinomial"

    def sample(self, rngs: Sequence[Generator], n: int) -> Iterator[Array]:
        """Yield the ``(R, n)`` weights of each draw in turn."""
        streams = [self._stream(rng, n) for rng in rngs]
        for _ in range(self.draws):
            yield np.vstack([stream(1) for stream in streams])

    def sums(
        self,
        rngs: Sequence[Generator],
        n: int,
        terms_of: Callable[[int], Array],
        width: int,
        squared: Array | None = None,
        condense: Callable[[int, Array], Array] = lambda replication, sums: sums,
    ) -> Iterator[tuple[Array, Array]]:
        """Yield weighted sums over the observations, for as many draws b at a time as memory allows.

        The products are BLAS's, whose rounding depends on their shape. So the draws are multiplied in blocks whose
        size does not depend on the batch.

        Parameters
        ----------
        terms_of
            Gives the ``(m, n)`` terms of one replication, which are summed with the weights w.
        width, condense
            `condense` turns one replication's ``(b, m)`` sums into the ``(b, width)`` numbers that are kept. By
            default those are the sums themselves.
        squared
            ``(R, q, n)`` further terms, which are summed with the weights ``(w - 1)^2``.

        Yields
        ------
        The kept numbers, ``(b, R, width)``, and the sums of `squared`, ``(b, R, q)``.
        """
        streams = [self._stream(rng, n) for rng in rngs]
        count = len(rngs)
        q = 0 if squared is None else squared.shape[1]
        block = max(min(_BLOCK, _HELD // n, _KEPT // width), 1)
        held_per_draw = max(count * (width + q), len(terms_of(0)))
        draws_per_run = block * max(_HELD // (block * held_per_draw), 1)

        for first in range(0, self.draws, draws_per_run):
            draws = min(draws_per_run, self.draws - first)
            kept = np.empty((draws, count, width))
            squares = np.empty((draws, count, q))
            for r, stream in enumerate(streams):
                sums, squares[:, r] = _weighted_sums(
                    stream, draws, block, terms_of(r), None if squared is None else squared[r]
                )
                kept[:, r] = condense(r, sums)
            yield kept, squares

    def _stream(self, rng: Generator, n: int) -> Callable[[int], Array]:
        """Return a function that gives one replication's next so many draws of weights, ``(draws, n)``."""
        if self.weights == "iid":
            return lambda draws: rng.standard_exponential((draws, n))
        if self.weights == "mammen":
            return lambda draws: 1 + np.vstack([*multipliers("mammen", rng, draws, n)])
        assert isinstance(rng.bit_generator, SFC64)
        state = rng.bit_generator.state["state"]["state"].view(np.int64)

        def multinomial(draws: int) -> Array:
            nonlocal state
            weights, state = multinomial_counts(state, draws, n)
            return weights

        return multinomial


def _weighted_sums(
    stream: Callable[[int], Array], draws: int, block: int, terms: Array, squared: Array | None
) -> tuple[Array, Array]:
    """Return one replication's sums of ``(m, n)`` terms and ``(q, n)`` squared ones: ``(draws, m), (draws, q)``."""
    terms = np.ascontiguousarray(terms)
    sums = np.empty((draws, len(terms)))
    squares = np.empty((draws, 0 if squared is None else len(squared)))
    for start in range(0, draws, block):
        weights = stream(min(block, draws - start))
        sums[start : start + block] = (terms @ weights.T).T  # a quarter quicker than weights @ terms.T
        if squared is not None:
            weights -= 1
            np.square(weights, out=weights)
            squares[start : start + block] = (np.ascontiguousarray(squared) @ weights.T).T
    return sums, squares


@dataclass(frozen=True)
class Draw:
    """One bootstrap draw in all R replications: the criterion under its weights, and that criterion's minimum."""

    criterion: Objective
    minimum: Minimum


@dataclass(frozen=True)
class _LinearRun:
    """The fits of a linear model under a run of b draws."""

    coef: Array  # (b, R, k)
    factors: Array  # (b, R, k, k): T, for which T'T is the inverse of half the Hessian
    squares: Array  # (b, R, q): the sums of any further terms with the weights (w - 1)^2


class Refits:
    """A criterion's minima under every draw. They are kept for the next test, unless they are too many.

    Parameters
    ----------
    bootstrap
        The weights.
    criterion, coef
        The sample's criterion, and its minimiser, ``(R, k)``.
    rngs, n
        Those of the batch.
    """

    def __init__(
        self,
        bootstrap: Bootstrap,
        criterion: Objective,
        coef: Array,
        rngs: Callable[[], Sequence[Generator]],
        n: int,
    ) -> None:
        self.bootstrap = bootstrap
        self.criterion = criterion
        self.coef = coef
        self.rngs = rngs
        self.n = n
        self._minima: list[Minimum] = []
        self._runs: list[_LinearRun] = []

    @property
    def at_once(self) -> bool:
        """Whether the model is linear, and so small that many draws can be fitted by one matrix product."""
        if not isinstance(self.criterion, Linear):
            return False
        k = self.coef.shape[1]
        return self.criterion.instruments.rows[0].size * (k + 1) <= _PRODUCTS

    def draws(self) -> Iterator[Draw]:
        """Yield each draw in turn."""
        if not self.at_once:
            for criterion, minimum in self._searched():
                yield Draw(criterion, minimum)
            return
        zeros = np.zeros(len(self.coef))
        converged = np.ones(len(self.coef), bool)
        for run in self._linear_runs():
            for coef, factor in zip(run.coef, run.factors, strict=True):
                minimum = Minimum(coef, zeros, converged)
                yield Draw(_Quadratic(self.criterion, minimum, factor), minimum)

    def estimates(self, squared: Array | None) -> Iterator[tuple[Array, Array]]:
        """Yield the minimisers of b draws at a time, ``(b, R, k)``.

        With them come the sums of any ``(R, q, n)`` `squared` terms with the weights ``(w - 1)^2``, ``(b, R, q)``.
        """
        if self.at_once:
            for run in self._linear_runs(squared):
                yield run.coef, run.squares
            return
        for criterion, minimum in self._searched():
            squares = np.empty(0) if squared is None else project(squared, (criterion.weights - 1) ** 2)
            yield minimum.coef[None], squares[None]

    def linear_rises(self, rows: Array) -> tuple[Array, Array]:
        """Return the rise in each draw's criterion if ``rows @ coef`` must keep the sample's value, ``(B, R)``, and d.

        This is for draws that are fitted `at_once`. Their criteria are quadratic, so for the ``(R, p, k)`` rows C
        and ``d = C (b* - b)``, the rise is ``d' (C T'T C')^-1 d``.
        """
        p = rows.shape[1]
        rises, all_gaps = [], []
        for run in self._linear_runs():
            gaps = np.vecdot(rows, (run.coef - self.coef)[:, :, None])  # (b, R, p)
            directions = np.vecdot(rows[:, :, None], run.factors[:, :, None])  # (b, R, p, k): C T'
            metrics = np.vecdot(directions[:, :, :, None], directions[:, :, None])  # (b, R, p, p)
            rise = quadratic_form(metrics.reshape(-1, p, p), gaps.reshape(-1, p))
            rises.append(rise.reshape(gaps.shape[:2]))
            all_gaps.append(gaps)
        return np.concatenate(rises), np.concatenate(all_gaps)

    def _searched(self) -> Iterator[tuple["_Weighted", Minimum]]:
        """Yield each draw's criterion with its minimum, from a search that starts at the sample's estimate."""
        overhead = 128  # numbers' worth of memory that a `Minimum` takes besides its coefficients
        can_keep = self.bootstrap.draws * (self.coef.size + overhead) <= _HELD
        minima = []
        for draw, weights in enumerate(self.bootstrap.sample(self.rngs(), self.n)):
            criterion = _Weighted(self.criterion, weights)
            minimum = self._minima[draw] if self._minima else criterion.minimise(start=self.coef)
            if can_keep:
                minima.append(minimum)
            yield criterion, minimum
        self._minima = minima

    def _linear_runs(self, squared: Array | None = None) -> Iterable[_LinearRun]:
        """Return the fits of a linear model under all draws, from memory if they are there."""
        if self._runs and squared is None:
            return self._runs
        runs = self._fit_linear(squared)
        can_keep = self.bootstrap.draws * self.coef.size * self.coef.shape[1] <= _HELD
        if not can_keep:
            return runs
        self._runs = list(runs)
        return self._runs

    def _fit_linear(self, squared: Array | None) -> Iterator[_LinearRun]:
        """Fit a linear model under each draw, by one exact Newton step from the sample's estimate b.

        With ``D* = Q'(w X)`` and the penalty's root L, ``b* = b + (D*'D* + LL')^-1 (D*' Q'(w e) - LL'b)``.
        """
        linear = self.criterion
        assert isinstance(linear, Linear)
        count, k = self.coef.shape
        basis = linear.instruments.basis
        regressors = linear.negative_jacobian(self.coef)
        residuals = linear.residuals(self.coef)
        root = None
        penalty_pull = np.zeros((count, k))
        if linear.root is not None:
            root = np.ascontiguousarray(linear.root)
            penalty_pull = project(root, combine(self.coef, root))

        def products(r: int) -> Array:
            """Return each instrument times each regressor, and then times the residuals: ``((k + 1) J, n)``."""
            return (np.vstack([regressors[r], residuals[r]])[:, None] * basis[r]).reshape(-1, self.n)

        def refit(r: int, sums: Array) -> Array:
            """Return each draw's factor T, followed by its coefficients: ``(b, (k + 1) k)``."""
            draws = len(sums)
            moments = sums.reshape(draws, k + 1, -1)
            projected_regressors, projected_residuals = moments[:, :k], moments[:, k]
            penalised = projected_regressors
            if root is not None:
                penalised = np.concatenate([penalised, np.broadcast_to(root[r], (draws, *root[r].shape))], -1)
            factor = span(penalised)
            score = np.vecdot(projected_regressors, projected_residuals[:, None]) - penalty_pull[r]
            coef = self.coef[r] + combine(factor.transformed(score), factor.transform)
            return np.concatenate([factor.transform, coef[:, None]], 1).reshape(draws, -1)

        for kept, squares in self.bootstrap.sums(self.rngs(), self.n, products, (k + 1) * k, squared, refit):
            fits = kept.reshape(-1, count, k + 1, k)
            yield _LinearRun(coef=fits[:, :, k], factors=fits[:, :, :k], squares=squares)


@dataclass(frozen=True)
class _Redrawn:
    """An `Objective` under one draw, whose scale and variance remain the sample's."""

    original: Objective

    def scale(self, coef: Array) -> Array:
        return self.original.scale(coef)

    def linearised(self, coef: Array) -> Fit:
        return self.original.linearised(coef)


@dataclass(frozen=True)
class _Weighted(_Redrawn):
    """Any criterion under one draw's ``(R, n)`` weights."""

    weights: Array

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        return self.original.minimise(constraint, self.weights, start)


@dataclass(frozen=True)
class _Quadratic(_Redrawn):
    """A linear model's criterion under one draw, less its minimum. It needs no further pass over the sample."""

    free: Minimum
    factor: Array  # (R, k, k): T, for which T'T is the inverse of half the Hessian

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        if constraint is None:
            return self.free
        # For the constraint's rows C, the minimiser moves by T'T C' times the Lagrange multipliers (C T'T C')^-1 gap.
        gap = constraint.values - project(constraint.rows, self.free.coef)
        directions = cross(constraint.rows, self.factor)
        lagrange = solve(gram(directions), gap[..., None])[..., 0]
        move = combine(combine(lagrange, directions), self.factor)
        return Minimum(self.free.coef + move, (gap * lagrange).sum(-1), self.free.converged)
