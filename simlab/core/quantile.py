"""Quantile restrictions: smoothed minimum distance with instruments, and the check function without.

No step depends on a moment of the error: scales come from its quantiles, and starts from a winsorised outcome.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from .distance import Distance, Linear
from .fields import Array
from .fit import Fit
from .kernels.check import interior_point
from .kernels.order import Quantiles
from .kernels.quantile import descend
from .linalg import Span, combine, gram, product, project, span, transpose
from .optimise import Constraint, Minimum, least_squares_map

_DENSITY = 1.5  # bandwidths of the kernel that estimates the error's density
_SETTLED, _ROUNDS = 1.2, 8  # the scale is kept once a fit changes it by less than this factor


def _quantiles(values: Array, levels: list[float]) -> Array:
    """``(len(levels), R, 1)``."""
    return Quantiles(values)(levels).T[..., None]


def local_scale(residuals: Array | Quantiles, quantile: float, fitted: Array | None = None) -> Array:
    """The standard deviation, ``(R, 1)``, of the normal law that has the residuals' density at the quantile.

    It is their spacing over Hall and Sheather's (1988) window, and NaN if ties leave none. An exact fit
    passes through so many `fitted` observations, which would narrow the window.
    """
    known = residuals if isinstance(residuals, Quantiles) else Quantiles(residuals)
    z = special.ndtri(quantile)
    reach = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / known.n) ** (1 / 3)
    reach = min(reach, 0.9 * min(quantile, 1 - quantile))
    levels = [quantile - reach, quantile + reach]
    low, high, least, most = known([*levels, 0.02, 0.98]).T[..., None]
    spare = 1 if fitted is None else np.maximum(1 - (fitted[:, None] - 1) / (2 * reach * known.n), 0.5)
    spacing = np.where(high - low > 1e-7 * (most - least), high - low, np.nan)
    return spacing / spare / np.diff(special.ndtri(levels))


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


def _density(residuals: Array, quantile: float, bandwidth: float, fitted: float = 0) -> Array:
    """Each observation's Epanechnikov weight at zero.

    Each half of the kernel spans as many residuals as it would under normal errors, beside those that are
    `fitted` exactly. From a thin tail, an even kernel would reach into the bulk and overstate the density.
    The halves' geometric mean is the width that counts, as spacings grow geometrically into a heavy tail.
    """
    sides = np.array([-1, 1])
    ends = special.ndtr(special.ndtri(quantile) + sides * _DENSITY * bandwidth)
    low, high = np.clip(ends + sides * fitted / (2 * residuals.shape[-1]), 0, 1)
    least, middle, most = _quantiles(residuals, [low, quantile, high])
    left = np.clip(middle - least, 0.05 * (most - least), 0.95 * (most - least))
    right = most - least - left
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
        return _density(self.linear.residuals(coef), self.quantile, self.density_bandwidth)

    def slopes(self, coef: Array) -> Array:
        return self._x * (self._weights(coef) / self._spread)[:, None]

    def linearised(self, coef: Array) -> Fit:
        """NaN where too few observations lie near the curve to estimate its density."""
        slopes = self.instruments.coordinates(self.slopes(coef))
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
            coef, rows = constraint.impose(coef, self._inverse_hessian), constraint.rows
        y = self.linear.y
        weights = np.broadcast_to(
            (np.ones(y.shape[1]) if weights is None else weights) / self._spread, y.shape
        )
        coef = np.where(np.isnan(self.width), np.nan, coef)
        coef, value = descend(coef, self._x, y, *self._matrices, weights, rows, self.quantile, widths)
        return Minimum(coef, value, np.isfinite(value))

    @cached_property
    def _inverse_hessian(self) -> Array:
        return self.linear.factor.inverse_gram()


def smoothed_quantile(
    linear: Linear, tame: Array, quantile: float, bandwidth: float, density_bandwidth: float, constant: int
) -> tuple[SmoothedQuantile, Minimum]:
    """Fit at `bandwidth` times the start's local scale, and again while the fit's own scale is far from it.

    `tame` is the `winsorised` outcome.
    """
    coef, residuals = _start(linear, tame, quantile, constant)
    criterion = SmoothedQuantile(
        linear=linear,
        quantile=quantile,
        start=coef,
        width=bandwidth * local_scale(residuals, quantile),
        density_bandwidth=density_bandwidth,
        instruments=linear.instruments,
        root=linear.root,
        penalty_in_variance=linear.penalty_in_variance,
    )
    found = criterion.minimise()
    for _ in range(_ROUNDS):
        width = bandwidth * local_scale(linear.residuals(found.coef), quantile)
        again = ~(np.abs(np.log(width / criterion.width)) < np.log(_SETTLED)) & np.isfinite(criterion.width)
        if not again.any():
            break
        start, width = np.where(again, found.coef, criterion.start), np.where(again, width, criterion.width)
        criterion = replace(criterion, start=start, width=width)
        refit = replace(criterion, start=np.where(again, start, np.nan)).minimise()
        value = np.where(again[:, 0], refit.value, found.value)
        found = Minimum(np.where(again, refit.coef, found.coef), value, np.isfinite(value))
    return criterion, found


def check_loss(residuals: Array, quantile: float) -> Array:
    return (residuals * (quantile - (residuals < 0))).sum(-1)


def powell_fit(linear: Linear, coef: Array, quantile: float, bandwidth: float, scale: Array) -> Fit:
    """The sandwich of quantile regression, for errors of this local `scale`.

    The fit passes through as many observations as it has terms, and these say nothing of the density. Without
    them, the Hessian would be nearly singular wherever data are sparse, and inflate every error. So each counts
    with half the mean density: the whole would understate the errors where the density is low.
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

    signs = np.where(fitted, np.sqrt(quantile * (1 - quantile)), quantile - (residuals < 0))
    return Fit(coef, *sandwich(density + (1 - spare) * common / 2), signs, model_covariance=common_density)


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
