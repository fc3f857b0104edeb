"""A conditional quantile: by the check function, or with instruments by smoothed minimum distance."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ....errors import SimlabError
from ....fields import Array, Positive, Probability
from ...batch import Batch, shared
from ...composed import Criterion, Estimator, register
from ...design import Dimension
from ...keys import Part
from ...model.dimension import Scores, masks
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics.fit import Problems
from ...objectives.distance import Linear
from ...roles import Roles
from ...traits import CHI_SQUARE, MODEL_VARIANCE, REFITS
from ..parts.dimension_scores import distance_scores
from ..parts.instruments import Instruments
from ..parts.penalty import Penalty
from ..parts.shapes import Shaping
from ..parts.system import BatchSystem, System
from ..sieve_regression import additive_roles, additive_system
from .solvers import (
    at_mass_point,
    check_loss,
    check_regression,
    local_scale,
    powell_fit,
    smoothed_quantile,
    sparsity,
    winsorised,
    working_outcome,
)

_PILOT_ROWS, _CANDIDATE_ROWS = (
    10,
    4,
)  # beyond the quantile, for each term; with fewer, a fit follows the tail's noise
RAN_AWAY = (
    "the search ran away from the data, as the instruments are too weak for so many terms; "
    "lower method.sieve.dim, or set method.penalty"
)


def auto_bandwidth(bandwidth: float | Literal["auto"], n: int) -> float:
    """In units of the error's local scale."""
    return min(0.25, 2.5 * n ** (-1 / 3)) if bandwidth == "auto" else bandwidth


def _tamed(linear: Linear) -> Linear:
    """A wild outcome adds the same to every fit's loss, and would drown their differences in rounding."""
    low, high = np.quantile(linear.y, [0.02, 0.98], axis=-1, keepdims=True)
    reach = np.where(high > low, 1e6 * (high - low), np.inf)
    return replace(linear, y=np.clip(linear.y, low - reach, high + reach))


@shared
def _winsorised(batch: Batch, name: str) -> Array:
    return winsorised(batch.data[name])


def _ties(posed: BatchSystem, coef: Array, quantile: float, scale: Array) -> Problems:
    """The local `scale` is NaN where the residuals themselves are tied."""
    linear = posed.linear
    tied = np.isnan(scale[:, 0]) | at_mass_point(linear.y, linear.residuals(coef), quantile)
    cause = (
        f"the values of {posed.system.model.roles.outcome} are tied at the quantile, so they have no density "
        "there; choose a method.quantile away from the ties, or a method for the mean"
    )
    return {cause: tied}


@dataclass(frozen=True)
class QuantileRegression(Criterion):
    penalty: Part[Penalty] = Penalty()
    quantile: Probability = 0.5
    bandwidth: Positive | Literal["auto"] = "auto"
    instruments: Part[Instruments | None] = None
    shaping: Part[Shaping] = Shaping()

    def read(self, roles: Roles, method: str) -> Roles:
        return additive_roles(roles, method, self.instruments)

    def plan(self, model: Model) -> Estimator:
        system, offers = additive_system(model, self.penalty, self.instruments)
        if self.shaping.used and not self.instruments and any(self.penalty.weights(model)):
            raise SimlabError(
                "sieve_quantile takes method.shape or .variation only without method.penalty; drop one"
            )
        offers |= {MODEL_VARIANCE} | self.shaping.checked(model)
        if system.instruments:
            offers = (
                offers | {CHI_SQUARE} | (set() if self.shaping.used else {REFITS})
            ) - system.instruments.bars
        solve = partial(self._smoothed if self.instruments else self._exact, system)
        if self.instruments:
            held_out = distance_scores(model, solve, system.folds).held_out
            scores = Scores(partial(self._linearised_deviances, system), held_out)
        else:
            scores = Scores(partial(self._deviances, system), partial(self._held_out, system))
        return Estimator(
            solve=solve,
            scores=scores,
            offers=offers,
            quantile=self.quantile,
            footprint=system.footprint,
            expected=system.expected,
            effort=14 * len(model.regressors.dims) ** 0.5,
        )

    def _smoothed(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        posed, bandwidth = system.at(batch, dimension), auto_bandwidth(self.bandwidth, batch.n)
        # In a tail the error's density is steep, so that smoothing would move the quantile.
        share = (4 * self.quantile * (1 - self.quantile)) ** (2 / 3) if self.bandwidth == "auto" else 1
        tame = _winsorised(batch, str(system.model.roles.outcome))
        criterion, minimum = smoothed_quantile(
            posed.linear, tame, self.quantile, share * bandwidth, bandwidth, len(posed.functions.linear)
        )
        problems = _ties(posed, minimum.coef, self.quantile, criterion.width) | self._pieces(posed)
        problems[RAN_AWAY] = np.isfinite(minimum.value) & ~minimum.converged
        if self.shaping.used:
            minimum = self.shaping.corners(posed.functions, batch.n).minimum(criterion, minimum)
        return posed.estimate(minimum, criterion, problems=problems)

    def _pieces(self, posed: BatchSystem) -> Problems:
        return self.shaping.problems(posed.functions, posed.linear.factor.kept)

    def _exact(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        posed = system.at(batch, dimension)
        minimum = check_regression(posed.linear, self.quantile, len(posed.functions.linear))
        if self.shaping.used:
            minimum = self.shaping.corners(posed.functions, batch.n).check_minimum(
                posed.linear, self.quantile, minimum
            )
        bandwidth, scale = auto_bandwidth(self.bandwidth, batch.n), self._scale(posed, minimum.coef)
        linearise = partial(
            powell_fit, posed.linear, quantile=self.quantile, bandwidth=bandwidth, scale=scale
        )
        problems = _ties(posed, minimum.coef, self.quantile, scale) | self._pieces(posed)
        return posed.estimate(minimum, linearise=linearise, problems=problems)

    def _scale(self, posed: BatchSystem, coef: Array) -> Array:
        return local_scale(posed.linear.residuals(coef), self.quantile, posed.linear.factor.rank)

    def _largest(self, system: System, n: int, rows_per_term: int) -> int:
        """The largest candidate with so many rows beyond the quantile for each term, or else the smallest."""
        candidates, rows = system.model.regressors, n * min(self.quantile, 1 - self.quantile)
        terms = {dim: candidates.design.size(dim) - len(candidates.design.linear) for dim in candidates.dims}
        return max((dim for dim in terms if terms[dim] * rows_per_term <= rows), default=min(terms))

    def _linearised_deviances(self, system: System, batch: Batch) -> tuple[Array, Array]:
        """The J statistics of linear IV on a working outcome, from a pilot fit without instruments.

        The criterion itself is so rough that needless terms lower it far more than a chi-square law allows.
        """
        posed = replace(system, instruments=None).at(
            batch, Dimension(self._largest(system, batch.n, _PILOT_ROWS))
        )
        coef = check_regression(posed.linear, self.quantile, len(posed.functions.linear)).coef
        outcome = {str(system.model.roles.outcome): working_outcome(posed.linear, coef, self.quantile)}
        assert system.scores.deviances is not None
        return system.scores.deviances(Batch({**batch.data, **outcome}, batch.rngs, batch.strict))

    def _deviances(self, system: System, batch: Batch) -> tuple[Array, Array]:
        """Koenker and Bassett's likelihood ratio, with the sparsity of a pilot fit's residuals."""
        losses, ranks, scales = [], [], {}
        for dim in system.model.regressors.dims[::-1]:
            posed = system.at(batch, Dimension(dim))
            coef = check_regression(posed.linear, self.quantile, len(posed.functions.linear)).coef
            losses.append(check_loss(_tamed(posed.linear).residuals(coef), self.quantile))
            ranks.append(posed.regressors.rank)
            scales[dim] = self._scale(posed, coef)
        inverse_density = sparsity(scales[self._largest(system, batch.n, _PILOT_ROWS)], self.quantile)
        rises = np.stack(losses[::-1], 1) - losses[0][:, None]
        deviances = 2 * rises / (self.quantile * (1 - self.quantile) * inverse_density)
        too_large = np.array(system.model.regressors.dims) > self._largest(system, batch.n, _CANDIDATE_ROWS)
        return np.where(too_large, np.inf, deviances), np.stack(ranks[::-1], 1)

    def _held_out(self, system: System, batch: Batch, independent: bool) -> Array:
        held, dims = masks(batch, system.folds(batch, independent)), system.model.regressors.dims
        losses = np.zeros((batch.count, len(dims)))
        for j in reversed(range(len(dims))):
            posed = system.at(batch, Dimension(dims[j]))
            tamed = _tamed(posed.linear)
            for mask in held:
                coef = check_regression(
                    posed.linear, self.quantile, len(posed.functions.linear), 1 - mask
                ).coef
                losses[:, j] += check_loss(tamed.residuals(coef) * mask, self.quantile)
        return losses


register("sieve_quantile", QuantileRegression())
register("sieve_quantile_iv", QuantileRegression(instruments=Instruments()))
