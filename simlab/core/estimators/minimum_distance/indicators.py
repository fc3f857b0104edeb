"""Minimum distance for residuals that hold indicators (Chen and Pouzo 2015, equation 1.1 and section 4.3).

A step, such as ``y <= h(x)``, turns where its *index*, y - h(x), crosses zero. It has no slope to follow, so it is
smoothed over a bandwidth, which is measured in the index's local scale at zero. Far from the data even a smoothed
step is flat. So a search first centres the indices, and then goes from wide bandwidths to narrow ones.

The Jacobian in a variance is that of quantile IV, with a kernel estimate of each index's density at zero.
In the shapes below, s is the number of indices.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache, partial

import numpy as np

from ....fields import Array
from ...numerics.fit import Fit, Problems
from ...numerics.gauss_newton import Constraint, Function, Minimum, gauss_newton
from ...numerics.linalg import Span
from ...numerics.scan import LocalSearch, Separable
from ...objectives.distance import Nonlinear
from ...objectives.weighted import stacked
from ...written.evaluation import Evaluation
from ...written.scan import linear_coefficients
from ...written.steps import Switches
from ..quantile.density import at_mass_point, kernel_halves, leverage_discount, local_scale
from ..quantile.search import MAX_WILDNESS, RAN_AWAY, nearer_minimum, spread, usual_spread

_NARROWING_ROUNDS = 12
_ONE_SIDED = "a comparison in the residual is the same for all observations; set method.start"
_TIED = "the data are tied where a comparison in the residual turns; they must be continuous"


def residual_functions(evaluation: Evaluation) -> tuple[Function, Function]:
    """Return the residuals, ``(R, N)``, and their negative Jacobian, ``(R, k, N)``, as functions of coefficients."""

    def residuals(coef: Array) -> Array:
        return evaluation.values(coef).reshape(len(coef), -1)

    def negative_jacobian(coef: Array) -> Array:
        return evaluation.jacobian(coef, sign=-1).reshape(*coef.shape, -1)

    return residuals, negative_jacobian


@dataclass(frozen=True, kw_only=True)
class SmoothedDistance(Nonlinear):
    """The criterion with its steps smoothed.

    Its `derivative` is the Jacobian for a variance. A search takes the exact one of the smoothed residuals, from
    `widened`, which returns `residual_functions` at any multiple of the bandwidths.
    """

    widened: Callable[[float], tuple[Function, Function]]

    def negative_jacobian(self, coef: Array) -> Array:
        """Return the Jacobian for a variance, with each observation's part discounted by its leverage."""
        jacobian = self.derivative(coef)
        return jacobian * leverage_discount(jacobian, self.instruments, self.root)[:, None]

    def linearised(self, coef: Array) -> Fit:
        return self.fit_with(coef, self.instruments.coordinates(self.negative_jacobian(coef)))

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """Return the minimum. A search without a `start` first passes through four and two times the bandwidths."""
        if start is None:
            start = self.start
            for widening in (4, 2):
                start = self.descend(start, widening, 4, constraint, weights).coef
        return self.descend(start, 1, 20, constraint, weights)

    def descend(
        self,
        start: Array,
        widening: float,
        steps: int,
        constraint: Constraint | None = None,
        weights: Array | None = None,
    ) -> Minimum:
        """Take Gauss-Newton steps, at a multiple of the bandwidths.

        The criterion is rough, so a search has converged when it is within about a standard error of a minimum.
        """
        residuals, negative_jacobian = self.widened(widening)
        residual_weights = np.ones((1, 1)) if weights is None else np.tile(weights, self.equations)

        def moments(coef: Array) -> Array:
            return self.penalised(self.instruments.coordinates(residuals(coef) * residual_weights), coef)

        def jacobian(coef: Array) -> Array:
            unpenalised = -self.instruments.coordinates(negative_jacobian(coef) * residual_weights[:, None])
            return _with_root(unpenalised, self.root)

        return gauss_newton(
            moments, jacobian, start, constraint, slack=lambda coef: 2 * self.scale(coef), steps=steps
        )


@dataclass(frozen=True)
class Smoothing:
    """How a residual's steps are smoothed: each over `bandwidth` times the local scale of its index.

    The `instruments` that its methods take are those of one equation, and `root` is the penalty's.
    """

    switches: Switches
    bandwidth: float

    @property
    def is_quantile(self) -> bool:
        """Whether the model has one step, and all of its unknowns lie in that step's index."""
        formulas, indices = self.switches.formulas, self.switches.indices
        return len(indices) == 1 and formulas.sources(indices) == formulas.sources(formulas.outputs)

    def criterion(
        self, evaluation: Evaluation, as_written: Nonlinear, widths: Array | None = None
    ) -> SmoothedDistance:
        """Return the smoothed version of a criterion. The ``(R, s, 1)`` `widths` default to those at its start."""
        base_widths = self._widths(evaluation, as_written.start) if widths is None else widths

        @cache
        def widened(factor: float) -> tuple[Function, Function]:
            return self._smoothed_functions(evaluation, factor * base_widths)

        settings = {field.name: getattr(as_written, field.name) for field in fields(as_written)}
        settings["function"] = widened(1)[0]
        settings["derivative"] = partial(self._variance_jacobian, evaluation)
        return SmoothedDistance(**settings, widened=widened)

    def search(
        self,
        evaluation: Evaluation,
        as_written: Callable[[Array], Nonlinear],
        instruments: Span,
        start: Array,
    ) -> Minimum:
        """Return the minimum, by centring the indices and then narrowing the bandwidths.

        They begin at two local scales, and at most halve in a round. A wide one can move a tail's quantile
        beyond the data, where a sudden narrowing would leave it. `as_written` gives the criterion for a start.
        """
        centre = self._centre(evaluation, instruments, as_written(start).root, start)
        coef = centre
        widths = self._widths(evaluation, coef) * max(2 / self.bandwidth, 4)
        narrowing = np.ones(len(coef), bool)
        for _ in range(_NARROWING_ROUNDS):
            round_start = np.where(narrowing[:, None], coef, np.nan)
            criterion = self.criterion(evaluation, as_written(round_start), widths)
            coef = np.where(narrowing[:, None], criterion.descend(round_start, 1, 5).coef, coef)
            final_widths = self._widths(evaluation, coef)
            narrowing &= (widths > 1.5 * final_widths).any((1, 2))
            widths = np.maximum(widths / 2, final_widths)
            if not narrowing.any():
                break

        def restart(share: Array) -> Minimum:
            nearer = start + share * (centre - start)
            return self.criterion(evaluation, as_written(nearer)).minimise(start=nearer)

        criterion = self.criterion(evaluation, as_written(coef))
        spread_ratio = partial(self._spread_ratio, evaluation, centre)
        return nearer_minimum(criterion.minimise(start=coef), spread_ratio, restart, criterion.scale(coef))

    def index_search(self, evaluation: Evaluation, instruments: Span, start: Array) -> LocalSearch:
        """Return what a quantile's scan searches: minimum distance for its index, with wild values trimmed."""
        index = self.switches.indices[0]
        values = evaluation.value(start, index)
        low, high = np.quantile(values, [0.1, 0.9], axis=-1, keepdims=True)
        excess = values - np.clip(values, 2 * low - high, 2 * high - low)

        def moments(coef: Array) -> Array:
            return instruments.coordinates(evaluation.value(coef, index) - excess)

        def jacobian(coef: Array) -> Array:
            return instruments.coordinates(evaluation.jacobian(coef, [index])[:, :, 0])

        return Separable(moments, jacobian, linear_coefficients(evaluation, [index]))

    def problems(
        self, evaluation: Evaluation, instruments: Span, root: Array | None, coef: Array
    ) -> Problems:
        """Return the replications in which a step never turns, turns at tied data, or has run away."""
        indices = self._indices(evaluation, coef)
        outcomes = self._indices(
            evaluation, np.zeros(coef.shape)
        )  # as y - h(x) is y when the unknowns are zero
        centre = self._centre(evaluation, instruments, root, evaluation.start())
        tied = at_mass_point(outcomes, indices, _quantiles_at_zero(indices)) & (np.ptp(outcomes, axis=-1) > 0)
        tied |= np.isnan(_scales_at_zero(indices))
        turns = (indices < 0).any(-1) & (indices > 0).any(-1)
        return {
            _ONE_SIDED: ~turns.reshape(len(coef), -1).all(-1),
            _TIED: tied.reshape(len(coef), -1).any(-1),
            RAN_AWAY: self._spread_ratio(evaluation, centre, coef) > MAX_WILDNESS,
        }

    def _indices(self, evaluation: Evaluation, coef: Array) -> Array:
        """Return the indices as ``(R s, n)``, so that quantile IV's functions take each as a sample."""
        return evaluation.values(coef, self.switches.indices).reshape(-1, evaluation.batch.n)

    def _widths(self, evaluation: Evaluation, coef: Array) -> Array:
        """Return the bandwidths in the indices' units, ``(R, s, 1)``."""
        return self.bandwidth * _scales_at_zero(self._indices(evaluation, coef)).reshape(len(coef), -1, 1)

    def _smoothed_functions(self, evaluation: Evaluation, widths: Array) -> tuple[Function, Function]:
        """Return the `residual_functions` with the steps smoothed over ``(R, s, 1)`` or ``(R, s, n)`` widths."""
        constants = dict(zip(self.switches.width_names, widths.swapaxes(0, 1), strict=True))
        components = evaluation.functions.components
        return residual_functions(Evaluation(self.switches.smoothed, evaluation.batch, components, constants))

    def _variance_jacobian(self, evaluation: Evaluation, coef: Array) -> Array:
        """Return the negative Jacobian under the kernel of a quantile's density, which has a width for each side."""
        indices = self._indices(evaluation, coef)
        left, right = kernel_halves(indices, _quantiles_at_zero(indices), self.bandwidth)
        widths = np.where(indices < 0, left, right).reshape(len(coef), -1, evaluation.batch.n)
        _, negative_jacobian = self._smoothed_functions(evaluation, widths)
        return negative_jacobian(coef)

    def _spread_ratio(self, evaluation: Evaluation, centre: Array, coef: Array) -> Array:
        """Return the most by which an index spreads wider than at the `centre`, and than with the unknowns at zero."""
        fitted = self._indices(evaluation, coef)
        centred = self._indices(evaluation, centre)
        outcomes = self._indices(evaluation, np.zeros(coef.shape))
        quantile = _quantiles_at_zero(fitted)
        ratios = spread(fitted, quantile) / usual_spread(outcomes, centred, quantile)
        return ratios.reshape(len(coef), -1).max(-1)

    def _centre(self, evaluation: Evaluation, instruments: Span, root: Array | None, coef: Array) -> Array:
        """Return coefficients at which the indices straddle zero."""
        for _ in range(3):
            coef = self._centring_round(evaluation, instruments, root, coef)
        return coef

    def _centring_round(
        self, evaluation: Evaluation, instruments: Span, root: Array | None, start: Array
    ) -> Array:
        """Fit the indices and any smooth residuals by minimum distance, winsorised and in units of their spreads."""
        nodes = [*self.switches.indices, *self.switches.smooth_outputs]
        all_instruments = stacked(instruments, len(nodes))
        values = evaluation.values(start, nodes)
        low, high = np.quantile(values, [0.1, 0.9], axis=-1, keepdims=True)
        excess = values - np.clip(values, low, high)
        units = np.where(high > low, high - low, 1)

        def moments(coef: Array) -> Array:
            residuals = (evaluation.values(coef, nodes) - excess) / units
            unpenalised = all_instruments.coordinates(residuals.reshape(len(coef), -1))
            return unpenalised if root is None else np.hstack([unpenalised, (coef[:, None] @ root)[:, 0]])

        def jacobian(coef: Array) -> Array:
            derivatives = evaluation.jacobian(coef, nodes) / units[:, None]
            return _with_root(all_instruments.coordinates(derivatives.reshape(*coef.shape, -1)), root)

        return gauss_newton(moments, jacobian, start, steps=5).coef


def _with_root(jacobian: Array, root: Array | None) -> Array:
    """Return the moments' Jacobian with that of the penalty's rows, if there is a penalty."""
    return jacobian if root is None else np.concatenate([jacobian, root], -1)


def _quantiles_at_zero(indices: Array) -> Array:
    """Return the quantile at which each row of indices crosses zero, or as near to it as the data reach."""
    edge = min(10 / indices.shape[-1], 0.25)
    return np.clip((indices < 0).mean(-1), edge, 1 - edge)


def _scales_at_zero(indices: Array) -> Array:
    """Return the `local_scale` of each row of indices where it crosses zero."""
    rows = zip(indices, _quantiles_at_zero(indices), strict=True)
    return np.ravel([local_scale(row[None], quantile) for row, quantile in rows])
