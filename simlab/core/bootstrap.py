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
from .kernels.resampling import centred_squares, multinomial, nearest, refits
from .linalg import combine, cross, gram, project, span
from .multipliers import multipliers
from .optimise import Constraint, Minimum, Objective

_BLOCK = 1 << 16  # weights in one matrix product
_HELD = 1 << 22  # numbers that are kept of a batch's draws at one time
_PRODUCTS = 1 << 24  # of instruments with regressors in one sample; with more, each draw is fitted in turn

Rows = Callable[[int], Array]  # a replication's (m, n)
Then = Callable[[int, Array], Array]  # of a replication and its (b, m) sums


@dataclass(frozen=True)
class Bootstrap:
    """Residuals times weights of mean one and variance one. The i.i.d. weights are standard exponential."""

    draws: Annotated[int, Range(1, 1_000_000)] = 499
    weights: Literal["multinomial", "iid", "mammen"] = "multinomial"

    def _source(self, rngs: Sequence[Generator], n: int) -> Callable[[slice, int], Array]:
        """Gives some replications' next draws, ``(r, draws, n)``."""
        assert all(isinstance(rng.bit_generator, SFC64) for rng in rngs)
        states = np.array([rng.bit_generator.state["state"]["state"] for rng in rngs]).view(float)

        def following(some: slice, draws: int) -> Array:
            if self.weights == "multinomial":
                weights, states[some] = multinomial(states[some], draws, n)
                return weights
            weights = np.empty((len(rngs[some]), draws, n))
            for own, rng in zip(weights, rngs[some], strict=True):
                if self.weights == "iid":
                    rng.standard_exponential(out=own)
                else:
                    own[:] = 1 + np.vstack([*multipliers("mammen", rng, draws, n)])
            return weights

        return following

    def sample(self, rngs: Sequence[Generator], n: int) -> Iterator[Array]:
        """One ``(R, n)`` array per draw."""
        following = self._source(rngs, n)
        return (following(slice(None), 1)[:, 0] for _ in range(self.draws))

    def sums(
        self,
        rngs: Sequence[Generator],
        n: int,
        rows: Rows,
        squared: Array | None = None,
        then: Then = lambda r, sums: sums,
    ) -> Iterator[tuple[Array, Array]]:
        """For runs of b draws, ``(b, R, m)`` sums of `rows` times w, and of ``(R, q, n)`` `squared` times (w - 1)^2.

        `then` puts something else in the place of a replication's sums, while they are in the processor's cache.
        """
        following, count, m = self._source(rngs, n), len(rngs), len(rows(0))
        q = 0 if squared is None else squared.shape[1]
        block = max(min(_BLOCK // max(n, m + q), 256), min(_HELD // max(n, m + q), 32), 1)
        run = block * max(_HELD // (block * count * (m + q)), 1)
        for first in range(0, self.draws, run):
            draws = min(run, self.draws - first)
            found, squares = [], np.empty((draws, count, q))
            for r in range(count):
                own, sums = np.ascontiguousarray(rows(r))[None], np.empty((draws, m))
                for start in range(0, draws, block):
                    weights = following(slice(r, r + 1), min(block, draws - start))
                    sums[start : start + block] = cross(weights, own)[0]
                    if squared is not None:
                        squares[start : start + block, r] = centred_squares(weights[0], squared[r])
                found.append(then(r, sums))
            yield np.stack(found, 1), squares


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
            """``(b, k + 1, k)``: each draw's factor, and then its coefficients."""
            moments = sums.reshape(len(sums), k + 1, -1)
            fits = refits(np.ascontiguousarray(moments.transpose(1, 2, 0)), penalty[r], pull[r])
            fits[k] += self.coef[r, :, None]
            fits = fits.transpose(2, 0, 1)
            if (doubtful := np.isnan(fits[:, k, 0])).any():
                fits[doubtful] = carefully(r, moments[doubtful])
            return fits

        def carefully(r: int, moments: Array) -> Array:
            slopes = rows = moments[:, :k]
            if root is not None:
                rows = np.concatenate([slopes, np.broadcast_to(root[r], (len(moments), *root[r].shape))], -1)
            transform = span(rows).transform
            step = combine(project(transform, project(slopes, moments[:, k]) - pull[r]), transform)
            return np.concatenate([transform, (self.coef[r] + step)[:, None]], 1)

        return self.bootstrap.sums(self.rngs(), self.n, products, squared, refitted)
