"""Nonparametric quantile IV (``sieve_quantile_iv``), by sieve minimum distance with a smoothed indicator.

**The model** says that y lies below the curve with probability gamma, whatever the instruments w::

    P(y <= theta'x + h_1(x_1) + ... | w) = gamma.

As in sieve IV, the curve is Xb, where X holds the linear regressors and each sieve's basis values. Q is an orthonormal
basis of the instruments Z: the exogenous regressors, and `method.instrument_sieve` in the excluded instruments.
Without an unknown function this is linear IV quantile regression. X and Z then hold an intercept, and the instruments
enter as they are, as in ``tsls``, unless one of their keys is set.

**The criterion** is that of sieve IV, for a residual whose conditional variance is one::

    |Q' rho(b)|^2 + n lambda b'Kb,        rho_i(b) = (gamma - 1{y_i <= X_i'b}) / sqrt(gamma (1 - gamma)).

The indicator has no useful derivative. So it is replaced by the integral of Epanechnikov's kernel, which passes from
1 to 0 while y_i - X_i'b passes from minus the *width* to plus the width. The width is `bandwidth` times the local scale
of those differences. `SmoothedQuantile` is this criterion.

**The search**, `smoothed_quantile`, has no closed form, and local minima remain possible.

1. It starts from two-stage least squares on a winsorised outcome, moved to the quantile.
2. Gauss-Newton steps minimise the criterion at four times the width, then twice the width, then the width itself.
3. Where the curve has run far from the data, the search begins again from flatter curves, or else fails.
4. Where the fit's residuals have a scale under 1/1.2 of the start's, steps 2 and 3 are repeated at that scale.

**The influence function** needs f_i, the density of y_i at the curve. That is a kernel estimate, discounted where the
row's leverage is high. The expected negative Jacobian of rho_i is ``f_i X_i / sqrt(gamma (1 - gamma))``, and D is Q'
times it. Then, as in sieve IV::

    A = (D'D + n lambda K)^-1 D',        psi_i = (Q A'g)_i rho_i(b),

for a target with the gradient g. `SmoothedQuantile.linearised` returns A, Q and rho as a `Fit`, whose `influence`
is psi.

Where the steps are
-------------------
../parts/system.py builds X, Q and the penalty. search.py has steps 1 and 3, and iv_kernels.py has step 2. density.py
has the local scale, the kernel and the discount.

References
----------
Chen and Pouzo (2015) for the model and the criterion.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ....fields import Array, Positive, Probability
from ...batch import Batch, shared
from ...composed import Criterion, Estimator, register
from ...design import Dimension, quantiles_of
from ...keys import Part
from ...model.dimension import Scores
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics.fit import Fit
from ...numerics.gauss_newton import Constraint, Minimum, least_squares_map
from ...numerics.linalg import gram
from ...numerics.sample_quantiles import Quantiles
from ...objectives.distance import Distance, Linear
from ...roles import Roles
from ...traits import CHI_SQUARE, MODEL_VARIANCE, REFITS
from ..linear import linear_system
from ..parts.dimension_scores import held_out_distances, j_statistics
from ..parts.instruments import Instruments
from ..parts.penalty import Penalty
from ..parts.shapes import Shaping
from ..parts.system import System, additive_system
from .check_function import quantile_roles, refuse_function_keys, working_outcome
from .density import (
    LINEAR_POWER,
    SIEVE_POWER,
    auto_bandwidth,
    kernel_density,
    leverage_discount,
    local_scale,
    tie_problems,
)
from .iv_kernels import descend
from .search import MAX_WILDNESS, RAN_AWAY, nearer_minimum, robust_start, spread, usual_spread, winsorised

_SETTLED = 1.2  # the width is kept once a fit would narrow it by less than this factor
_MAX_NARROWINGS = 8


@dataclass(frozen=True)
class QuantileIV(Criterion):
    """The keys of ``sieve_quantile_iv``, and the steps from them to the estimate.

    Attributes
    ----------
    penalty : the keys that set lambda and K.
    quantile : gamma.
    bandwidth : the indicator is smoothed over this times the residuals' `local_scale`. The density's kernel spans the
        residuals' quantiles ``Phi(z_gamma +- 2.25 bandwidth)``. auto is ``min(0.25, 2.5 n^(-1/3))``, and for the
        indicator that times ``(4 gamma (1 - gamma))^(2/3)``.
    instruments : the keys that set Z.
    shaping : the keys that restrict the first function's shape, or penalise its total variation.
    density_width : if given, f_i is Powell's (1986) plain estimate: a Gaussian kernel of this width, in the outcome's
        units, and without a discount.
    """

    penalty: Part[Penalty] = Penalty()
    quantile: Probability = 0.5
    bandwidth: Positive | Literal["auto"] = "auto"
    instruments: Part[Instruments] = Instruments()
    shaping: Part[Shaping] = Shaping()
    density_width: Positive | None = None

    def read(self, roles: Roles, method: str) -> Roles:
        return quantile_roles(roles, method, instrumented=True)

    def plan(self, model: Model) -> Estimator:
        refuse_function_keys(model, self.penalty, self.shaping)
        if model.roles.functions or self.instruments != Instruments():
            system = additive_system(model, self.penalty, self.instruments)
        else:
            system = linear_system(model)
        assert system.instruments is not None
        offers = {MODEL_VARIANCE, CHI_SQUARE} | system.instruments.offers
        offers |= self.penalty.checked(model)
        offers |= self.shaping.checked(model)
        if not self.shaping.used:
            offers.add(REFITS)
        solve = partial(self._solve, system)
        return Estimator(
            solve=solve,
            scores=Scores(
                partial(self._linearised_j_statistics, system),
                partial(held_out_distances, model, solve, system.folds),
            ),
            offers=offers - system.instruments.bars,
            quantile=self.quantile,
            footprint=system.footprint,
            effort=14 * len(model.regressors.dims) ** 0.5,
        )

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        batch_system = system.at(batch, dimension)
        criterion, minimum = smoothed_quantile(
            batch_system.linear,
            _winsorised(batch, system.outcome),
            quantiles_of(batch, system.outcome),
            self.quantile,
            bandwidth=self.indicator_bandwidth(batch.n),
            density_bandwidth=auto_bandwidth(self.bandwidth, batch.n),
            constant=batch_system.constant,
        )
        leverage_power = SIEVE_POWER if system.model.roles.functions else LINEAR_POWER
        criterion = replace(criterion, leverage_power=leverage_power, density_width=self.density_width)
        problems = tie_problems(batch_system, minimum.coef, self.quantile, criterion.width)
        problems |= self.shaping.problems(batch_system.functions, batch_system.linear.factor.kept)
        problems[RAN_AWAY] = np.isfinite(minimum.value) & ~minimum.converged
        if self.shaping.used:
            minimum = self.shaping.corners(batch_system.functions, batch.n).minimum(criterion, minimum)
        return batch_system.estimate(minimum, criterion, problems=problems)

    def indicator_bandwidth(self, n: int) -> float:
        """The default narrows in a tail, where the density is so steep that smoothing would move the quantile."""
        if self.bandwidth != "auto":
            return self.bandwidth
        return (4 * self.quantile * (1 - self.quantile)) ** (2 / 3) * auto_bandwidth("auto", n)

    def _linearised_j_statistics(self, system: System, batch: Batch) -> tuple[Array, Array]:
        """Score the candidate dimensions by linear IV on a working outcome, from a pilot fit without instruments.

        The criterion itself is so rough that needless terms lower it far more than a chi-square law allows.
        """
        outcome = working_outcome(replace(system, instruments=None), self.quantile, batch)
        return j_statistics(system, Batch({**batch.data, system.outcome: outcome}, batch.rngs, batch.strict))


@shared
def _winsorised(batch: Batch, name: str) -> Array:
    return winsorised(batch.data[name])


@dataclass(frozen=True, kw_only=True)
class SmoothedQuantile(Distance):
    """The criterion of quantile IV at one width, on a batch. Tests minimise it again, under a null or weights.

    Attributes
    ----------
    linear : the criterion of two-stage least squares, for its y and X.
    start : (R, k), where a search begins. A replication that starts at NaN is skipped.
    width : (R, 1), over which the indicator is smoothed, in the units of y. It is NaN if the residuals are tied.
    density_bandwidth : of the kernel estimate of f_i.
    leverage_power : of its discount.
    density_width : that of a plain Gaussian kernel, in the place of those two.
    """

    linear: Linear
    quantile: float
    start: Array
    width: Array
    density_bandwidth: float
    leverage_power: float = SIEVE_POWER
    density_width: float | None = None

    def residuals(self, coef: Array) -> Array:
        t = np.clip(self.linear.residuals(coef) / self.width, -1, 1)
        return (self.quantile - 0.5 + t * (0.75 - 0.25 * t * t)) / self._indicator_sd

    def negative_jacobian(self, coef: Array) -> Array:
        """Return the estimate of its expectation. The smoothed residuals' own derivative would be too noisy."""
        return self._regressors * (self._density(coef) / self._indicator_sd)[:, None]

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """Take step 2 of the search. A given `start` is near the minimum, and needs only the last width."""
        if start is None:
            start, widths = self.start, self.width * [4, 2, 1]
        else:
            widths = self.width
        count, k = start.shape

        constraint_rows = np.empty((count, 0, k))
        if constraint:
            start = constraint.nearest(start, self.linear.factor.transform)
            constraint_rows = constraint.rows
        y = self.linear.y
        if weights is None:
            weights = np.ones(y.shape[1])

        coef, value = descend(
            np.where(np.isnan(self.width), np.nan, start),
            self._regressors,
            y,
            self.instruments.basis,
            self._penalty_matrix,
            np.broadcast_to(weights / self._indicator_sd, y.shape),
            constraint_rows,
            self.quantile,
            widths,
        )
        return Minimum(coef, value, np.isfinite(value))

    def linearised(self, coef: Array) -> Fit:
        """Return the fit at `coef`. Its bread is NaN where too few rows lie near the curve to identify b."""
        bread, factor = least_squares_map(self.projected(coef), self.root_in_variance)
        if self.penalty_in_variance or self.root is None:  # else the rank may differ for the penalty's sake
            bread[factor.rank < self.linear.factor.rank] = np.nan
        classical = partial(self._classical_covariance, coef)
        return Fit(coef, bread, self.instruments, self.residuals(coef), model_covariance=classical)

    def _classical_covariance(self, coef: Array) -> Array:
        """Return the covariance of b if the density is the same in all rows."""
        mean_density = self._density(coef).mean(-1)[:, None, None]
        projected = self.instruments.coordinates(self._regressors) * mean_density / self._indicator_sd
        bread, _ = least_squares_map(projected, self.root_in_variance)
        return gram(bread)

    def _density(self, coef: Array) -> Array:
        """Return each row's estimate f_i of the density at the curve, ``(R, n)``."""
        residuals = self.linear.residuals(coef)
        if self.density_width:
            return np.exp(-0.5 * (residuals / self.density_width) ** 2) / (
                np.sqrt(2 * np.pi) * self.density_width
            )
        density = kernel_density(residuals, self.quantile, self.density_bandwidth)
        undiscounted_jacobian = self._regressors * (density / self._indicator_sd)[:, None]
        return density * leverage_discount(
            undiscounted_jacobian, self.instruments, self.root, self.leverage_power
        )

    @property
    def _indicator_sd(self) -> float:
        return np.sqrt(self.quantile * (1 - self.quantile))

    @cached_property
    def _regressors(self) -> Array:
        return self.linear.regressors

    @cached_property
    def _penalty_matrix(self) -> Array:
        """n lambda K, ``(R, k, k)``."""
        count, k = self.start.shape
        return np.zeros((count, k, k)) if self.root is None else gram(self.root)


def smoothed_quantile(
    linear: Linear,
    winsorised_outcome: Array,
    outcome_quantiles: Quantiles,
    quantile: float,
    bandwidth: float,
    density_bandwidth: float,
    constant: int,
) -> tuple[SmoothedQuantile, Minimum]:
    """Run the whole search, and return the criterion at its last width with the minimum.

    The width never grows, since a wild fit would widen it and so grow wilder. A search that runs away from every
    start has not converged. `constant` is the position of the constant among the coefficients.
    """
    start, residual_quantiles = robust_start(linear, winsorised_outcome, quantile, constant)
    data_spread = usual_spread(outcome_quantiles, residual_quantiles, quantile)
    criterion = SmoothedQuantile(
        linear=linear,
        quantile=quantile,
        start=start,
        width=bandwidth * local_scale(residual_quantiles, quantile),
        density_bandwidth=density_bandwidth,
        instruments=linear.instruments,
        root=linear.root,
        penalty_in_variance=linear.penalty_in_variance,
    )
    minimum = _minimum_near_data(criterion, data_spread, constant)

    for _ in range(_MAX_NARROWINGS):
        width = bandwidth * local_scale(linear.residuals(minimum.coef), quantile)
        settled = _SETTLED * width > criterion.width
        narrows = minimum.converged[:, None] & ~settled
        if not narrows.any():
            break
        criterion = replace(
            criterion,
            start=np.where(narrows, minimum.coef, criterion.start),
            width=np.where(narrows, width, criterion.width),
        )
        only_narrowed = replace(criterion, start=np.where(narrows, criterion.start, np.nan))
        minimum = minimum.replaced(narrows[:, 0], _minimum_near_data(only_narrowed, data_spread, constant))
    return criterion, minimum


def _minimum_near_data(criterion: SmoothedQuantile, data_spread: Array, constant: int) -> Minimum:
    """Take steps 2 and 3 of the search. A minimum whose residuals still spread far too wide has not converged."""
    linear, quantile = criterion.linear, criterion.quantile

    known_coef = np.full(criterion.start.shape, np.nan)
    known_wildness = np.full(len(data_spread), np.nan)

    def wildness(coef: Array) -> Array:
        """It takes two sorts, which are spared where a replication is skipped, or has not moved since the last call."""
        is_skipped = np.isnan(coef).any(-1)
        has_moved = ~is_skipped & (coef != known_coef).any(-1)
        if has_moved.any():
            residuals = linear.residuals_in(has_moved, coef)
            known_wildness[has_moved] = spread(residuals, quantile) / data_spread[has_moved]
            known_coef[has_moved] = coef[has_moved]
        return np.where(is_skipped, np.nan, known_wildness)

    def restart(share: Array) -> Minimum:
        """Search from a flatter curve, moved to the quantile."""
        start = share * criterion.start
        restarts = ~np.isnan(share[:, 0])
        gap = Quantiles(linear.residuals_in(restarts, start))([quantile])[:, 0]
        start[restarts, constant] += gap / linear.regressors[restarts, constant, 0]
        return criterion.minimise(start=start)

    def restart_wider(share: Array) -> Minimum:
        """Search at a far greater width first, for an error so small that the start passes near few rows."""
        wide = replace(criterion, start=share * criterion.start, width=8 * criterion.width).minimise()
        return replace(criterion, start=wide.coef).minimise()

    minimum = criterion.minimise()
    for search in (restart, restart_wider):
        minimum = nearer_minimum(minimum, wildness, search, np.ones(len(data_spread)))
    ran_away = wildness(minimum.coef) > MAX_WILDNESS
    return replace(minimum, converged=minimum.converged & ~ran_away)


register("sieve_quantile_iv", QuantileIV())
