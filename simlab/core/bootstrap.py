"""The generalised residual bootstrap: its weights, and a criterion's minimum under each draw of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from numpy.random import SFC64, Generator

from .distance import Linear
from .fields import Array, Range
from .fit import Fit
from .kernels.resampling import multinomial, multinomial_sums, nearest, refits, weighted_sums
from .linalg import combine, gram, project, span
from .multipliers import multipliers
from .optimise import Constraint, Minimum, Objective

_BLOCK = 1 << 14  # weights in one matrix product
_HELD = 1 << 22  # numbers that are kept of a batch's draws at one time
_PRODUCTS = 1 << 24  # of instruments with regressors in one sample; with more, each draw is fitted in turn

Rows = Callable[[int], Array]  # a replication's (m, n)
Then = Callable[[int, Array], Array]  # of a replication and its (m, b) sums


@dataclass(frozen=True)
class Bootstrap:
    """Residuals times weights of mean one and variance one. The i.i.d. weights are standard exponential."""

    draws: Annotated[int, Range(1, 1_000_000)] = 499
    weights: Literal["multinomial", "iid", "mammen"] = "multinomial"

    def _independent(self, rng: Generator, draws: int, n: int) -> Array:
        if self.weights == "iid":
            return rng.standard_exponential((draws, n))
        return 1 + np.vstack([*multipliers("mammen", rng, draws, n)])

    def sample(self, rngs: Sequence[Generator], n: int) -> Iterator[Array]:
        """One ``(R, n)`` array per draw."""
        states = _states(rngs)
        for _ in range(self.draws):
            if self.weights == "multinomial":
                weights, states = multinomial(states, n)
            else:
                weights = np.vstack([self._independent(rng, 1, n) for rng in rngs])
            yield weights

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
        """
        states, count = _states(rngs), len(rngs)
        squared = np.empty((count, 0, n)) if squared is None else squared
        q, block = squared.shape[1], max(min(_BLOCK // n, 256), min(_HELD // n, 32), 1)

        def following(r: int, draws: int, own: Array) -> Array:
            if self.weights == "multinomial":
                found, states[r] = multinomial_sums(states[r], draws, block, own, squared[r])
                return found
            blocks = (self._independent(rngs[r], min(block, left), n) for left in range(draws, 0, -block))
            return np.hstack([weighted_sums(weights, own, squared[r]) for weights in blocks])

        run = max(_HELD // max(count * (kept + q), len(rows(0))), 1)
        for first in range(0, self.draws, run):
            found = np.empty((count, kept + q, min(run, self.draws - first)))
            for r in range(count):
                sums = following(r, found.shape[2], own := rows(r))
                found[r, :kept], found[r, kept:] = then(r, sums[: len(own)]), sums[len(own) :]
            yield found[:, :kept], found[:, kept:]


def _states(rngs: Sequence[Generator]) -> Array:
    assert all(isinstance(rng.bit_generator, SFC64) for rng in rngs)
    return np.array([rng.bit_generator.state["state"]["state"] for rng in rngs]).view(float)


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
        coef, rise = nearest(self.free.coef, self.transform, constraint.rows, constraint.values)
        return Minimum(coef, rise, self.free.converged)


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
        x, residuals = linear.slopes(self.coef), linear.residuals(self.coef)
        root = None if linear.root is None else np.ascontiguousarray(linear.root)
        pull = np.zeros((count, k)) if root is None else project(root, combine(self.coef, root))
        penalty = np.zeros((count, k, k)) if root is None else gram(root)

        def products(r: int) -> Array:
            return (np.vstack([x[r], residuals[r]])[:, None] * basis[r]).reshape(-1, self.n)

        def refitted(r: int, sums: Array) -> Array:
            """``((k + 1) k, b)``: each draw's factor, and then its coefficients."""
            moments = sums.reshape(k + 1, -1, sums.shape[1])
            fits = refits(moments, penalty[r], pull[r])
            fits[k] += self.coef[r, :, None]
            if (doubtful := np.isnan(fits[k, 0])).any():
                np.moveaxis(fits, 2, 0)[doubtful] = carefully(r, np.moveaxis(moments, 2, 0)[doubtful])
            return fits.reshape(-1, sums.shape[1])

        def carefully(r: int, moments: Array) -> Array:
            slopes = rows = moments[:, :k]
            if root is not None:
                rows = np.concatenate([slopes, np.broadcast_to(root[r], (len(moments), *root[r].shape))], -1)
            transform = span(rows).transform
            step = combine(project(transform, project(slopes, moments[:, k]) - pull[r]), transform)
            return np.concatenate([transform, (self.coef[r] + step)[:, None]], 1)

        for fits, squares in self.bootstrap.sums(
            self.rngs(), self.n, products, (k + 1) * k, squared, refitted
        ):
            yield np.moveaxis(fits.reshape(count, k + 1, k, -1), 3, 0), np.moveaxis(squares, 2, 0)
