"""Quantile restrictions: smoothed minimum distance with instruments, and the check function without.

No step depends on a moment of the error: scales come from its quantiles, and starts from a winsorised outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from ....fields import Array
from ...numerics.fit import Fit
from ...numerics.gauss_newton import Constraint, Minimum, least_squares_map
from ...numerics.linalg import Span, combine, gram, product, project, span, transpose
from ...numerics.sample_quantiles import Quantiles
from ...objectives.distance import Distance, Linear
from .check_kernels import interior_point
from .iv_kernels import descend

_DENSITY = 2.25  # bandwidths of the kernel that estimates the error's density
_MOST_LEVERAGE = 0.6  # so that a term which rests on one row keeps a finite error
_SETTLED, _ROUNDS = 1.2, 8  # the scale is kept once a fit narrows it by less than this factor
_WIDE, RUNAWAY = 2, 4  # so many times the data's spread: residuals that prompt restarts, and that fail
_RESTARTS = (1, 0.5, 0.25, 0)  # the shares of the way from a flat curve to the first start
_FEW_TIES = 5  # rows with one value, which are never a mass point
_HEAP = 2.75  # the rows near the curve that one value may hold, in standard errors of the count below it
_HEAP_SHARE = 0.15  # and the share of them that it may hold in any case
_COARSE = 0.4  # the widest steps between tied values, in local scales


def _quantiles(values: Array, levels: list[float]) -> Array:
    """``(len(levels), R, 1)``."""
    return Quantiles(values)(levels).T[..., None]


def _reach(quantile: float, n: int) -> float:
    """Hall and Sheather's (1988) window is the quantile plus and minus this probability."""
    z = special.ndtri(quantile)
    reach = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3)
    return min(reach, 0.9 * min(quantile, 1 - quantile))


def local_scale(residuals: Array | Quantiles, quantile: float, fitted: Array | None = None) -> Array:
    """The standard deviation, ``(R, 1)``, of the normal law that has the residuals' density at the quantile.

    It is their spacing over Hall and Sheather's window, and NaN if ties leave none. An exact fit
    passes through so many `fitted` observations, which would narrow the window.
    """
    known = residuals if isinstance(residuals, Quantiles) else Quantiles(residuals)
    reach = _reach(quantile, known.n)
    levels = [quantile - reach, quantile + reach]
    low, high, least, most = known([*levels, 0.02, 0.98]).T[..., None]
    spare = 1 if fitted is None else np.maximum(1 - (fitted[:, None] - 1) / (2 * reach * known.n), 0.5)
    spacing = np.where(high - low > 1e-7 * (most - least), high - low, np.nan)
    return spacing / spare / np.diff(special.ndtri(levels))


def sparsity(scale: Array, quantile: float) -> Array:
    """One over the density at the quantile, from the `local_scale`."""
    return scale * np.sqrt(2 * np.pi) * np.exp(special.ndtri(quantile) ** 2 / 2)


def at_mass_point(outcome: Array, residuals: Array, quantile: Array | float) -> Array:
    """Whether the outcome has no density at the fitted quantile: ``(R, n), (R, n) -> (R,)``.

    The ties are sought in the outcome, as the wiggles of a fit hide them in the residuals.
    """
    ordered = np.sort(outcome)
    found = (ordered[:, _FEW_TIES:] == ordered[:, :-_FEW_TIES]).any(-1) & np.isfinite(residuals).all(-1)
    quantiles = np.broadcast_to(quantile, found.shape)
    for r in np.flatnonzero(found):
        found[r] = _tied_near_curve(outcome[r], residuals[r], quantiles[r])
    return found


def _tied_near_curve(outcome: Array, residuals: Array, quantile: float) -> bool:
    """Of one sample's rows in Hall and Sheather's window, many share one value, or most lie on a coarse grid.

    The first is a curve that runs along a mass point, as under censoring. The second is one that crosses
    several, as for a count. A floor or a ceiling that reaches the quantile counts wherever the curve lies,
    since a wild fit would hide it.
    """
    n = len(outcome)
    values, codes, counts = np.unique(outcome, return_inverse=True, return_counts=True)
    count_error = np.sqrt(n * quantile * (1 - quantile))
    for count, share in ((counts[0], quantile), (counts[-1], 1 - quantile)):
        if count > max(n * share - count_error, _FEW_TIES):
            return True
    reach = _reach(quantile, n)
    low, high = np.quantile(residuals, [quantile - reach, quantile + reach])
    near = codes[(low <= residuals) & (residuals <= high)]
    if np.bincount(near, minlength=1).max() > max(_HEAP * count_error, _HEAP_SHARE * len(near), _FEW_TIES):
        return True
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    steps = np.minimum(gaps[:-1], gaps[1:])
    coarse = (counts > _FEW_TIES) & (steps > _COARSE * local_scale(residuals[None], quantile).item())
    return bool(coarse[near].sum() > len(near) / 2)


def spread(values: Array, quantile: Array | float) -> Array:
    """``(R, n) -> (R,)``: the distance from the median that holds 90% of the values, and more for a tail's quantile."""
    level = 1 - np.minimum(quantile, 1 - quantile) / 5
    distances = np.abs(values - _quantiles(values, [0.5])[0])
    return Quantiles(distances)(np.reshape(level, (-1, 1)))[:, 0]


def usual_spread(outcome: Array, residuals: Array, quantile: Array | float) -> Array:
    """``(R,)``: the outcome's `spread`, or that of a start's residuals, as endogeneity can make it wider.

    A start can itself be wild, so it counts for at most five times the outcome's.
    """
    of_outcome, of_start = spread(outcome, quantile), spread(residuals, quantile)
    return np.where(of_outcome > 0, np.fmax(of_outcome, np.minimum(of_start, 5 * of_outcome)), of_start)


def nearer_minimum(
    found: Minimum, wildness: Callable[[Array], Array], restart: Callable[[Array], Minimum], scale: Array
) -> Minimum:
    """In the place of a minimum far from the data, one near them whose criterion is not significantly higher.

    An indicator is bounded, so its criterion levels off towards infinite coefficients, where the outcome
    no longer matters. Under weak instruments, that level can lie below every finite minimum.

    `wildness` gives the `spread` of a fit's residuals over the `usual_spread`. `restart` searches
    from an ``(R, 1)`` share of the first start, or not at all for NaN. A rise in the criterion
    over `scale` is chi-square.
    """
    highest = found.value + scale * special.chdtri(found.coef.shape[1], 0.05)
    wild = wildness(found.coef) > _WIDE
    for share in _RESTARTS:
        if not wild.any():
            break
        again = restart(np.where(wild, share, np.nan)[:, None])
        tamed = wild & again.converged & (again.value < highest) & (wildness(again.coef) <= _WIDE)
        found = _replaced(found, tamed, again)
        wild &= ~tamed
    return found


def _replaced(minimum: Minimum, some: Array, other: Minimum) -> Minimum:
    """With the `other` minimum in some replications."""
    return Minimum(
        np.where(some[:, None], other.coef, minimum.coef),
        np.where(some, other.value, minimum.value),
        np.where(some, other.converged, minimum.converged),
    )


def leverage_discount(slopes: Array, instruments: Span, root: Array | None) -> Array:
    """``(1 - h)^2.5``, ``(R, N)``, for each row's leverage h on a minimum distance fit with ``(R, k, N)`` slopes.

    With orthonormal instruments Q and D = Q' slopes', ``h_i = slopes_i' (D'D + root root')^-1 D' Q_i``.
    A fit draws the residuals of influential rows towards zero, where a kernel overstates their density, and
    the same pull hides their variance. The power allows for both; it was chosen by simulation.
    """
    bread = least_squares_map(instruments.coordinates(slopes), root)[0]
    leverage = (slopes * instruments.expand(bread)).sum(1)
    return (1 - np.clip(leverage, 0, _MOST_LEVERAGE)) ** 2.5


def winsorised(values: Array) -> Array:
    return np.clip(values, *_quantiles(values, [0.1, 0.9]))


def _start(linear: Linear, tame: Array, quantile: float, constant: int) -> tuple[Array, Quantiles]:
    """Least squares on the `tame` outcome, with the coefficient at `constant` moved to the quantile.

    Also its residuals before that move.
    """
    coef = linear.coefficients(tame)
    coef = linear.coefficients(linear.fitted(coef) + winsorised(linear.residuals(coef)))
    residuals = Quantiles(linear.residuals(coef))
    coef[:, constant] += residuals([quantile])[:, 0]
    return coef, residuals


def kernel_halves(residuals: Array, quantile: Array | float, bandwidth: float, fitted: float = 0) -> Array:
    """``(2, R, 1)``: how far the kernel of a density reaches to the left of zero, and to the right.

    Each half spans as many residuals as it would under normal errors, beside those that are `fitted` exactly.
    From a thin tail, an even kernel would reach into the bulk and overstate the density.
    """
    sides = np.array([-1, 0, 1])
    levels = special.ndtr(special.ndtri(np.reshape(quantile, (-1, 1))) + sides * _DENSITY * bandwidth)
    levels = np.clip(levels + sides * fitted / (2 * residuals.shape[-1]), 0, 1)
    least, middle, most = Quantiles(residuals)(levels).T[..., None]
    left = np.clip(middle - least, 0.05 * (most - least), 0.95 * (most - least))
    return np.array([left, most - least - left])


def _density(residuals: Array, quantile: float, bandwidth: float, fitted: float = 0) -> Array:
    """Each observation's Epanechnikov weight at zero.

    The halves' geometric mean is the width that counts, as spacings grow geometrically into a heavy tail.
    """
    left, right = kernel_halves(residuals, quantile, bandwidth, fitted)
    t = np.minimum(np.abs(residuals) / np.where(residuals < 0, left, right), 1)
    return 0.75 * (1 - t * t) / np.sqrt(left) / np.sqrt(right)


@dataclass(frozen=True, kw_only=True)
class SmoothedQuantile(Distance):
    """Residuals ``(quantile - 1{y <= coef @ x}) / sqrt(quantile (1 - quantile))``, smoothed over `width`.

    The indicator becomes an integrated Epanechnikov kernel. A search passes from `start` through four,
    two and one times the width.
    """

    linear: Linear  # the mean's criterion, for its data
    quantile: float
    start: Array
    width: Array  # (R, 1)
    density_bandwidth: float

    @cached_property
    def _x(self) -> Array:
        return self.linear.regressors

    @property
    def _spread(self) -> float:
        return np.sqrt(self.quantile * (1 - self.quantile))

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        count, k, _ = self._x.shape
        return self.instruments.basis, np.zeros((count, k, k)) if self.root is None else gram(self.root)

    def residuals(self, coef: Array) -> Array:
        t = np.clip(self.linear.residuals(coef) / self.width, -1, 1)
        return (self.quantile - 0.5 + t * (0.75 - 0.25 * t * t)) / self._spread

    def _weights(self, coef: Array) -> Array:
        """Each row's estimate of the error's density at the curve, ``(R, n)``."""
        density = _density(self.linear.residuals(coef), self.quantile, self.density_bandwidth)
        slopes = self._x * (density / self._spread)[:, None]
        return density * leverage_discount(slopes, self.instruments, self.root)

    def negative_jacobian(self, coef: Array) -> Array:
        return self._x * (self._weights(coef) / self._spread)[:, None]

    def linearised(self, coef: Array) -> Fit:
        """NaN where too few observations lie near the curve to estimate its density."""
        slopes = self.instruments.coordinates(self.negative_jacobian(coef))
        bread, factor = least_squares_map(slopes, self.root if self.penalty_in_variance else None)
        bread[(factor.rank < self.linear.factor.rank) & (self.penalty_in_variance or self.root is None)] = (
            np.nan
        )
        classical = partial(self._common_density, coef)
        return Fit(coef, bread, self.instruments, self.residuals(coef), model_covariance=classical)

    def _common_density(self, coef: Array) -> Array:
        """The covariance if the error's density at the quantile is the same for all."""
        density = self._weights(coef).mean(-1)[:, None, None]
        slopes = self.instruments.coordinates(self._x) * density / self._spread
        return gram(least_squares_map(slopes, self.root if self.penalty_in_variance else None)[0])

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        coef, widths = (self.start, self.width * [4, 2, 1]) if start is None else (start, self.width)
        rows = np.empty((len(coef), 0, coef.shape[1]))
        if constraint:
            coef, rows = constraint.nearest(coef, self.linear.factor.transform), constraint.rows
        y = self.linear.y
        weights = np.broadcast_to(
            (np.ones(y.shape[1]) if weights is None else weights) / self._spread, y.shape
        )
        coef = np.where(np.isnan(self.width), np.nan, coef)
        coef, value = descend(coef, self._x, y, *self._matrices, weights, rows, self.quantile, widths)
        return Minimum(coef, value, np.isfinite(value))


def smoothed_quantile(
    linear: Linear, tame: Array, quantile: float, bandwidth: float, density_bandwidth: float, constant: int
) -> tuple[SmoothedQuantile, Minimum]:
    """Fit at `bandwidth` times the start's local scale, and again while the fit's own scale is much smaller.

    The width never grows, since a wild fit would widen it and so grow wilder. `tame` is the `winsorised`
    outcome. A search that runs away from every start has not converged.
    """
    start, residuals = _start(linear, tame, quantile, constant)
    usual = usual_spread(linear.y, linear.residuals(start), quantile)
    criterion = SmoothedQuantile(
        linear=linear,
        quantile=quantile,
        start=start,
        width=bandwidth * local_scale(residuals, quantile),
        density_bandwidth=density_bandwidth,
        instruments=linear.instruments,
        root=linear.root,
        penalty_in_variance=linear.penalty_in_variance,
    )
    found = _finite_minimum(criterion, usual, constant)
    for _ in range(_ROUNDS):
        width = bandwidth * local_scale(linear.residuals(found.coef), quantile)
        again = found.converged[:, None] & ~(_SETTLED * width > criterion.width)
        if not again.any():
            break
        start, width = np.where(again, found.coef, criterion.start), np.where(again, width, criterion.width)
        criterion = replace(criterion, start=start, width=width)
        refit = _finite_minimum(replace(criterion, start=np.where(again, start, np.nan)), usual, constant)
        found = _replaced(found, again[:, 0], refit)
    return criterion, found


def _finite_minimum(criterion: SmoothedQuantile, usual: Array, constant: int) -> Minimum:
    """It has not converged if its residuals spread far wider than is `usual` in the data."""
    linear, quantile = criterion.linear, criterion.quantile

    def wildness(coef: Array) -> Array:
        return spread(linear.residuals(coef), quantile) / usual

    def restart(share: Array) -> Minimum:
        start = share * criterion.start
        start[:, constant] += Quantiles(linear.residuals(start))([quantile])[:, 0]
        return criterion.minimise(start=start)

    def restart_wider(share: Array) -> Minimum:
        """For an error so small that the start passes near few observations."""
        wide = replace(criterion, start=share * criterion.start, width=8 * criterion.width).minimise()
        return replace(criterion, start=wide.coef).minimise()

    found = criterion.minimise()
    for search in (restart, restart_wider):
        found = nearer_minimum(found, wildness, search, np.ones(len(usual)))
    return replace(found, converged=found.converged & ~(wildness(found.coef) > RUNAWAY))


def check_loss(residuals: Array, quantile: float) -> Array:
    return (residuals * (quantile - (residuals < 0))).sum(-1)


def powell_fit(linear: Linear, coef: Array, quantile: float, bandwidth: float, scale: Array) -> Fit:
    """The sandwich of quantile regression, for errors of this local `scale`.

    The fit passes through as many observations as it has terms, and these say nothing of the density. Without
    them, the Hessian would be nearly singular wherever data are sparse, and inflate every error. So each counts
    with the mean density. Every row's density is then discounted by its leverage in that Hessian, as the
    errors would else be too small where few rows carry a term.
    """
    residuals, kept = linear.residuals(coef), linear.factor.kept
    fitted = np.abs(residuals) < 2e-6 * scale
    spare = 1 - np.minimum(kept.sum(-1) / np.maximum(fitted.sum(-1), 1), 1)[:, None] * fitted
    density = spare * _density(residuals, quantile, bandwidth, coef.shape[1])
    common = (density.sum(-1) / spare.sum(-1))[:, None]
    x = linear.instruments.rows * kept[..., None]

    def sandwich(weights: Array) -> tuple[Array, Span]:
        """The inverse Hessian stays in two factors, as their product would lose twice the digits."""
        rows = x * np.sqrt(weights)[:, None]
        if linear.root is not None and linear.penalty_in_variance:
            rows = np.concatenate([rows, np.sqrt(2) * linear.root * kept[..., None]], -1)
        factor = span(rows)
        singular = (factor.rank < kept.sum(-1))[:, None, None]
        return np.where(singular, np.nan, transpose(factor.transform)), Span(x, factor.transform)

    def common_density() -> Array:
        bread, terms = sandwich(common)
        return quantile * (1 - quantile) * gram(terms.expand(bread))

    density = density + (1 - spare) * common
    leverage = density * (sandwich(density)[1].basis ** 2).sum(1)
    density = density * (1 - np.minimum(leverage, _MOST_LEVERAGE))
    signs = np.where(fitted, np.sqrt(quantile * (1 - quantile)), quantile - (residuals < 0))
    return Fit(coef, *sandwich(density), signs, model_covariance=common_density)


def working_outcome(linear: Linear, coef: Array, quantile: float) -> Array:
    """``(R, n)``: the fitted quantile plus ``(quantile - 1{residual < 0}) / density``, at the check function's minimum.

    Its mean near the fit is the quantile, so a linear method on it takes one Newton step for the quantile.
    """
    residuals = linear.residuals(coef)
    scale = local_scale(residuals, quantile, linear.factor.rank)
    signs = np.where(np.abs(residuals) < 2e-6 * scale, 0, quantile - (residuals < 0))
    return linear.fitted(coef) + signs * np.nan_to_num(sparsity(scale, quantile))


def check_regression(linear: Linear, quantile: float, constant: int, used: Array | None = None) -> Minimum:
    """Minimise ``sum of check(y - coef @ x) + |root' coef|^2`` by Mehrotra's interior point method.

    The search is for the move from a start, in orthonormal terms. Only the observations that are `used` count.
    """
    start, transform = _start(linear, winsorised(linear.y), quantile, constant)[0], linear.factor.transform
    x, y = product(transform, linear.regressors), linear.residuals(start)
    size = _quantiles(np.abs(y), [0.9])[0]
    size = np.where(size > 0, size, np.abs(y).mean(-1, keepdims=True) + 1e-300)
    y = np.clip(y, -1e7 * size, 1e7 * size)  # only the side on which a far observation lies matters
    if used is not None:
        x, y = x * used[:, None], y * used
    penalty, push = np.zeros(transform.shape), np.zeros(start.shape)
    if linear.root is not None:
        root = product(transform, linear.root)
        penalty, push = 2 * gram(root), 2 * project(root, combine(start, linear.root))
    dropped = np.eye(x.shape[1]) * ~linear.factor.kept[..., None]
    coef, gap = interior_point(x, y, penalty, penalty + dropped, push, size, quantile)
    value = check_loss(y - combine(coef, x), quantile)
    return Minimum(start + combine(coef, transform), value, gap < 1e-6 * size[:, 0])
