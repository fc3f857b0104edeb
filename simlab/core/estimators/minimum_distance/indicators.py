"""The quick way to written residuals: for the replications that still search, and one by its linear indices.

Written residuals that hold indicators (Chen and Pouzo 2015, equation 1.1 and section 4.3).

Minimum distance for residuals whose steps are smoothed, by a search from wide bandwidths to narrow ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache, partial

import numpy as np

from ....expressions.graph import Node
from ....fields import Array
from ...numerics.fit import Fit, Problems
from ...numerics.gauss_newton import Constraint, Function, Minimum, Part, gauss_newton
from ...numerics.linalg import Span
from ...objectives.distance import Factored, Nonlinear
from ...objectives.weighted import stacked
from ...written.evaluation import Evaluation
from ...written.steps import Switches
from ..quantile.criterion import RAN_AWAY
from ..quantile.solvers import (
    RUNAWAY,
    at_mass_point,
    kernel_halves,
    leverage_discount,
    local_scale,
    nearer_minimum,
    spread,
    usual_spread,
)


def shares_below_zero(indices: Array) -> Array:
    """``(..., n) -> (...)``: the quantile at which each index crosses zero, or as near as the data reach."""
    edge = min(10 / indices.shape[-1], 0.25)
    return np.clip((indices < 0).mean(-1), edge, 1 - edge)


def scales_at_zero(indices: Array) -> Array:
    """``(R, m, n) -> (R, m, 1)``: each index's `local_scale` where it crosses zero."""
    rows = indices.reshape(-1, indices.shape[-1])
    shares = shares_below_zero(rows)
    found = [local_scale(row[None], share) for row, share in zip(rows, shares, strict=True)]
    return np.reshape(found, (*indices.shape[:2], 1))


@dataclass(frozen=True, kw_only=True)
class Annealed(Nonlinear):
    """A search without a start passes through four, two and one times the bandwidths."""

    widened: Callable[[float], tuple[Function, Function]]  # both functions, at a multiple of them

    def negative_jacobian(self, coef: Array) -> Array:
        """For a variance, so each row's is discounted by its leverage."""
        slopes = self.derivative(coef)
        return slopes * leverage_discount(slopes, self.instruments, self.root)[:, None]

    def linearised(self, coef: Array) -> Fit:
        return self.fit_with(coef, self.instruments.coordinates(self.negative_jacobian(coef)))

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        coef = self.start if start is None else start
        for factor in (4, 2) if start is None else ():
            coef = self.descended(coef, factor, 4, constraint, weights).coef
        return self.descended(coef, 1, 20, constraint, weights)

    def descended(
        self,
        start: Array,
        factor: float,
        steps: int,
        constraint: Constraint | None = None,
        weights: Array | None = None,
    ) -> Minimum:
        """The criterion is rough, so a search has converged within about a standard error of a minimum."""
        function, derivative = self.widened(factor)
        tiled = np.ones((1, 1)) if weights is None else np.tile(weights, self.equations)

        def slopes(coef: Array) -> Array:
            found = -self.instruments.coordinates(derivative(coef) * tiled[:, None])
            return found if self.root is None else np.concatenate([found, self.root], -1)

        def moments(coef: Array) -> Array:
            return self.penalised(self.instruments.coordinates(function(coef) * tiled), coef)

        return gauss_newton(
            moments, slopes, start, constraint, slack=lambda coef: 2 * self.scale(coef), steps=steps
        )


_ROUNDS = 12
_ONE_SIDED = "a comparison in the residual is the same for all observations; set method.start"
_TIED = "the data are tied where a comparison in the residual turns; they must be continuous"


def residual_functions(evaluation: Evaluation) -> tuple[Function, Function]:
    """The residuals, one equation's after another's, and minus their derivative."""
    return (
        lambda coef: evaluation.values(coef).reshape(len(coef), -1),
        lambda coef: evaluation.jacobian(coef, sign=-1).reshape(*coef.shape, -1),
    )


@dataclass(frozen=True)
class Smoothing:
    """Each step is smoothed over `bandwidth` times the local scale of its index."""

    switches: Switches
    bandwidth: float

    def _widths(self, evaluation: Evaluation, coef: Array) -> Array:
        """``(R, m, 1)``, for m indices."""
        return self.bandwidth * scales_at_zero(evaluation.values(coef, self.switches.indices))

    def _indices(self, evaluation: Evaluation, coef: Array) -> Array:
        """``(R m, n)``."""
        return evaluation.values(coef, self.switches.indices).reshape(-1, evaluation.batch.n)

    def _smoothed(self, evaluation: Evaluation, widths: Array) -> tuple[Function, Function]:
        named = dict(zip(self.switches.widths, widths.swapaxes(0, 1), strict=True))
        return residual_functions(
            Evaluation(self.switches.smoothed, evaluation.batch, evaluation.functions.components, named)
        )

    def _density_slopes(self, evaluation: Evaluation, coef: Array) -> Array:
        """The slopes that go into a variance, with the kernel of a quantile's density."""
        indices = self._indices(evaluation, coef)
        left, right = kernel_halves(indices, shares_below_zero(indices), self.bandwidth)
        widths = np.where(indices < 0, left, right).reshape(len(coef), -1, evaluation.batch.n)
        return self._smoothed(evaluation, widths)[1](coef)

    def criterion(self, evaluation: Evaluation, plain: Nonlinear, widths: Array | None = None) -> Annealed:
        """In the place of the `plain` one, by default with the bandwidths at its start."""
        last = self._widths(evaluation, plain.start) if widths is None else widths
        widened = cache(lambda factor: self._smoothed(evaluation, factor * last))
        settings = {x.name: getattr(plain, x.name) for x in fields(plain)}
        settings |= {"function": widened(1)[0], "derivative": partial(self._density_slopes, evaluation)}
        return Annealed(**settings, widened=widened)

    def search(
        self, evaluation: Evaluation, plain: Callable[[Array], Nonlinear], single: Span, start: Array
    ) -> Minimum:
        """Far from the data a step is flat. So centre the indices first, and then narrow the bandwidths.

        They begin at two local scales, and at most halve in a round. A wide one can move a tail's quantile
        beyond the data, where a sudden narrowing would leave it.
        """
        centre = coef = self._centre(evaluation, single, plain(start).root, start)
        widths = self._widths(evaluation, coef) * max(2 / self.bandwidth, 4)
        narrowing = np.ones(len(coef), bool)
        for _ in range(_ROUNDS):
            begun = np.where(narrowing[:, None], coef, np.nan)
            moved = self.criterion(evaluation, plain(begun), widths).descended(begun, 1, 5).coef
            coef = np.where(narrowing[:, None], moved, coef)
            last = self._widths(evaluation, coef)
            narrowing &= (widths > 1.5 * last).any((1, 2))
            widths = np.maximum(widths / 2, last)
            if not narrowing.any():
                break

        def restart(share: Array) -> Minimum:
            nearer = start + share * (centre - start)
            return self.criterion(evaluation, plain(nearer)).minimise(start=nearer)

        criterion = self.criterion(evaluation, plain(coef))
        wildness = partial(self._wildness, evaluation, centre)
        return nearer_minimum(criterion.minimise(start=coef), wildness, restart, criterion.scale(coef))

    def _wildness(self, evaluation: Evaluation, centre: Array, coef: Array) -> Array:
        """The most by which an index spreads wider than at the `centre`, and than with the unknowns at zero."""
        fitted, centred, bare = (self._indices(evaluation, x) for x in (coef, centre, np.zeros(coef.shape)))
        quantile = shares_below_zero(fitted)
        ratios = spread(fitted, quantile) / usual_spread(bare, centred, quantile)
        return ratios.reshape(len(coef), -1).max(-1)

    def _centre(self, evaluation: Evaluation, single: Span, root: Array | None, coef: Array) -> Array:
        for _ in range(3):
            coef = self._centred(evaluation, single, root, coef)
        return coef

    def _centred(self, evaluation: Evaluation, single: Span, root: Array | None, start: Array) -> Array:
        """Minimum distance for the indices and any smooth residuals, winsorised and in units of their spreads."""
        nodes = [*self.switches.indices, *self.switches.stepless]
        instruments, values = stacked(single, len(nodes)), evaluation.values(start, nodes)
        low, high = np.quantile(values, [0.1, 0.9], axis=-1, keepdims=True)
        excess, spread = values - np.clip(values, low, high), np.where(high > low, high - low, 1)

        def moments(coef: Array) -> Array:
            found = instruments.coordinates(
                ((evaluation.values(coef, nodes) - excess) / spread).reshape(len(coef), -1)
            )
            return found if root is None else np.hstack([found, (coef[:, None] @ root)[:, 0]])

        def slopes(coef: Array) -> Array:
            found = instruments.coordinates(
                (evaluation.jacobian(coef, nodes) / spread[:, None]).reshape(*coef.shape, -1)
            )
            return found if root is None else np.concatenate([found, root], -1)

        return gauss_newton(moments, slopes, start, steps=5).coef

    def problems(self, evaluation: Evaluation, single: Span, root: Array | None, coef: Array) -> Problems:
        """With the unknowns at zero, an index stands for the outcome."""
        indices, bare = self._indices(evaluation, coef), self._indices(evaluation, np.zeros(coef.shape))
        centre = self._centre(evaluation, single, root, evaluation.start())
        tied = at_mass_point(bare, indices, shares_below_zero(indices)) & (np.ptp(bare, axis=-1) > 0)
        tied |= np.isnan(scales_at_zero(indices[:, None])[:, 0, 0])
        one_sided = ~((indices < 0).any(-1) & (indices > 0).any(-1))
        return {
            _ONE_SIDED: one_sided.reshape(len(coef), -1).any(-1),
            _TIED: tied.reshape(len(coef), -1).any(-1),
            RAN_AWAY: self._wildness(evaluation, centre, coef) > RUNAWAY,
        }


def _functions(node: Node, evaluation: Evaluation) -> tuple[Function, Function]:
    derivative = Factored(
        lambda coef: evaluation.jacobian(coef, [node], sign=-1)[:, :, 0], partial(evaluation.products, node)
    )
    return lambda coef: evaluation.values(coef, [node])[:, 0], derivative


def indexed_functions(evaluation: Evaluation) -> tuple[Function, Function, Part | None]:
    """The residuals, minus their derivative, and both for some replications unless that needs new sieve terms."""
    formulas, graph = evaluation.formulas, evaluation.formulas.graph
    first, *others = outputs = formulas.outputs
    calls = filter(formulas.call, formulas.sources(outputs))
    moving = any(formulas.moves(x) for call in calls for x in graph.nodes[call][1])
    whole = moving or any(map(graph.block, graph.parts(outputs)))
    own = residual_functions if others else partial(_functions, first if whole else formulas.indexed(first))
    return *own(evaluation), None if whole else lambda some: own(evaluation.taken(some))
