"""The generalised residual bootstrap: its weights, and a criterion's minimum under each draw of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from numpy.random import SFC64, Generator

from ...fields import Array, Range
from ..numerics.fit import Fit
from ..numerics.gauss_newton import Constraint, Minimum, Objective
from ..numerics.linalg import combine, cross, gram, project, solve, span
from ..numerics.multipliers import multipliers
from ..objectives.distance import Linear
from .resampling_kernels import multinomial_counts

_BLOCK = 64  # draws in one matrix product
_KEPT = 1 << 15  # numbers that are kept of one block of draws
_HELD = 1 << 22  # numbers that are kept of a batch's draws at one time
_PRODUCTS = 1 << 24  # of instruments with regressors in one sample; with more, each draw is fitted in turn

Rows = Callable[[int], Array]  # a replication's (m, n)
Then = Callable[[int, Array], Array]  # of a replication and its (m, b) sums


@dataclass(frozen=True)
class Bootstrap:
    """Residuals times weights of mean one and variance one. The i.i.d. weights are standard exponential."""

    draws: Annotated[int, Range(1, 1_000_000)] = 499
    weights: Literal["multinomial", "iid", "mammen"] = "multinomial"

    def _stream(self, rng: Generator, n: int) -> Callable[[int], Array]:
        """A function that gives a replication's next so many draws of weights, ``(draws, n)``."""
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

    def sample(self, rngs: Sequence[Generator], n: int) -> Iterator[Array]:
        """One ``(R, n)`` array per draw."""
        streams = [self._stream(rng, n) for rng in rngs]
        for _ in range(self.draws):
            yield np.vstack([stream(1) for stream in streams])

    def sums(
        self,
        rngs: Sequence[Generator],
        n: int,
        rows: Rows,
        kept: int,
        squared: Array | None = None,
        then: Then = lambda r, sums: sums,
    ) -> Iterator[tuple[Array, Array]]:
        """For runs of b draws, ``(R, m, b)`` sums of `rows` times w, and of ``(R, q, n)`` `squared` times (w - 1)^2.

        `then` puts `kept` numbers in the place of a draw's m sums, while they are in the processor's cache.
        The products are BLAS's, whose rounding depends on their shape, so no block of draws depends on the batch.
        """
        streams = [self._stream(rng, n) for rng in rngs]
        count = len(rngs)
        q = 0 if squared is None else squared.shape[1]
        block = max(min(_BLOCK, _HELD // n, _KEPT // kept), 1)
        per_draw = max(count * (kept + q), len(rows(0)))
        run = block * max(_HELD // (block * per_draw), 1)
        for first in range(0, self.draws, run):
            draws = min(run, self.draws - first)
            results, squares = np.empty((count, kept, draws)), np.empty((count, q, draws))
            for r, stream in enumerate(streams):
                terms = np.ascontiguousarray(rows(r))
                sums = np.empty((len(terms), draws))
                for start in range(0, draws, block):
                    weights = stream(min(block, draws - start))
                    sums[:, start : start + block] = terms @ weights.T
                    if squared is not None:
                        weights -= 1
                        weights *= weights
                        squares[r, :, start : start + block] = np.ascontiguousarray(squared[r]) @ weights.T
                results[r] = then(r, sums)
            yield results, squares


def bootstrap_pvalue(statistic: Array, draws: Array) -> Array:
    """The share of ``(B, R)`` draws, and the statistic itself, that reach it. A failed draw does."""
    return (1 + (~(draws < statistic)).sum(0)) / (1 + len(draws))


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
    weights: Array

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        return self.original.minimise(constraint, self.weights, start)


@dataclass(frozen=True)
class _Quadratic(_Redrawn):
    """A linear criterion, less its minimum."""

    free: Minimum
    transform: Array  # its Gram matrix, of columns, inverts half the Hessian

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        if constraint is None:
            return self.free
        # With V the inverse of half the Hessian and C the constraint's rows, the minimiser moves by V C' l, for the
        # Lagrange multipliers l = inv(C V C') gap.
        gap = constraint.values - project(constraint.rows, self.free.coef)
        directions = cross(constraint.rows, self.transform)
        lagrange = solve(gram(directions), gap[..., None])[..., 0]
        move = combine(combine(lagrange, directions), self.transform)
        return Minimum(self.free.coef + move, (gap * lagrange).sum(-1), self.free.converged)


@dataclass(frozen=True)
class Draw:
    criterion: Objective
    minimum: Minimum


@dataclass(frozen=True, eq=False)
class Refits:
    """A criterion under each draw. The minima serve every test, unless they are too many to keep."""

    bootstrap: Bootstrap
    criterion: Objective
    coef: Array
    rngs: Callable[[], Sequence[Generator]]
    n: int

    @cached_property
    def _minima(self) -> list[Minimum]:
        return []

    @cached_property
    def _runs(self) -> list[tuple[Array, Array]]:
        return []

    @cached_property
    def _linear(self) -> Linear | None:
        """The criterion, if all of its draws can be fitted at once."""
        own, k = self.criterion, self.coef.shape[1]
        return (
            own if isinstance(own, Linear) and own.instruments.rows[0].size * (k + 1) <= _PRODUCTS else None
        )

    def draws(self) -> Iterator[Draw]:
        if not self._linear:
            yield from (Draw(*pair) for pair in self._in_turn())
            return
        zeros, converged = np.zeros(len(self.coef)), np.ones(len(self.coef), bool)
        for fit in (fit for fits, _ in self._at_once(self._linear, None) for fit in fits):
            free = Minimum(fit[:, -1], zeros, converged)
            yield Draw(_Quadratic(self._linear, free, fit[:, :-1]), free)

    def estimates(self, squared: Array | None) -> Iterator[tuple[Array, Array]]:
        """For runs of b draws, ``(b, R, k)`` minimisers, and sums of ``(R, q, n)`` `squared` times (w - 1)^2."""
        if self._linear:
            yield from ((fits[:, :, -1], squares) for fits, squares in self._at_once(self._linear, squared))
            return
        for criterion, minimum in self._in_turn():
            squares = np.empty(0) if squared is None else project(squared, (criterion.weights - 1) ** 2)
            yield minimum.coef[None], squares[None]

    def _in_turn(self) -> Iterator[tuple[_Weighted, Minimum]]:
        found, small = [], self.bootstrap.draws * (self.coef.size + 128) <= _HELD
        for j, weights in enumerate(self.bootstrap.sample(self.rngs(), self.n)):
            criterion = _Weighted(self.criterion, weights)
            minimum = self._minima[j] if self._minima else criterion.minimise(start=self.coef)
            found += [minimum] * small
            yield criterion, minimum
        self._minima[:] = found

    def _at_once(self, linear: Linear, squared: Array | None) -> Iterable[tuple[Array, Array]]:
        if self._runs and squared is None:
            return self._runs
        runs = self._fits(linear, squared)
        if self.bootstrap.draws * self.coef.size * self.coef.shape[1] > _HELD:
            return runs
        self._runs[:] = runs
        return self._runs

    def _fits(self, linear: Linear, squared: Array | None) -> Iterator[tuple[Array, Array]]:
        """The draws' moments are weighted sums of the instruments' products with x and with the residuals."""
        (count, k), basis = self.coef.shape, linear.instruments.basis
        x, residuals = linear.negative_jacobian(self.coef), linear.residuals(self.coef)
        root = None if linear.root is None else np.ascontiguousarray(linear.root)
        pull = np.zeros((count, k)) if root is None else project(root, combine(self.coef, root))

        def products(r: int) -> Array:
            return (np.vstack([x[r], residuals[r]])[:, None] * basis[r]).reshape(-1, self.n)

        def refitted(r: int, sums: Array) -> Array:
            """``((k + 1) k, b)``: each draw's factor, and then its coefficients."""
            draws = sums.shape[1]
            moments = np.ascontiguousarray(sums.T).reshape(draws, k + 1, -1)
            jacobian = rows = moments[:, :k]
            if root is not None:
                rows = np.concatenate([jacobian, np.broadcast_to(root[r], (draws, *root[r].shape))], -1)
            regressors = span(rows)
            score = project(jacobian, moments[:, k]) - pull[r]
            coef = self.coef[r] + combine(regressors.transformed(score), regressors.transform)
            return np.concatenate([regressors.transform, coef[:, None]], 1).reshape(draws, -1).T

        for fits, squares in self.bootstrap.sums(
            self.rngs(), self.n, products, (k + 1) * k, squared, refitted
        ):
            by_draw = np.ascontiguousarray(np.moveaxis(fits, 2, 0))
            yield by_draw.reshape(-1, count, k + 1, k), np.moveaxis(squares, 2, 0)
