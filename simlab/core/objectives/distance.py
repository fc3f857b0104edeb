"""Penalised sieve minimum distance, for linear and for general residuals.

The criterion is ``|instruments.coordinates(residuals)|^2 + |root' coef|^2``. With orthonormal instruments
and ``root root' = n lambda G``, that is n times equation (2.2) of Chen and Pouzo (2015). Least squares is the
case in which the regressors are their own instruments.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.gauss_newton import Constraint, Function, Minimum, Part, gauss_newton, least_squares_map
from ..numerics.linalg import Span, combine, cross, gram, product, project, span, transpose


@dataclass(frozen=True, kw_only=True)
class Distance:
    """A criterion; a subclass supplies the residuals."""

    instruments: Span
    root: Array | None = None  # (R, k, m)
    equations: int = 1
    standardised: bool = False  # the instruments are weighted by the residuals' inverse variance
    precision: Array | float = 1.0  # (R, n): that inverse, if there is one equation
    penalty_in_variance: bool = True

    def residuals(self, coef: Array) -> Array:
        """``(R, k) -> (R, N)``."""
        raise NotImplementedError

    def negative_jacobian(self, coef: Array) -> Array:
        """Minus the derivative of the residuals: ``(R, k, N)``."""
        raise NotImplementedError

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """The minimum, perhaps under a constraint, or with each observation's residuals times `weights`."""
        raise NotImplementedError

    def reweighted(self, instruments: Span, precision: Array | float) -> "Distance":
        """With instruments that are weighted by the residuals' inverse variance."""
        return replace(self, instruments=instruments, standardised=True, precision=precision)

    @property
    def separable(self) -> Part | None:
        """The residuals and the slopes of some replications, if they can be had without the others'."""
        return None

    def projected(self, coef: Array) -> Array:
        """The instruments' coordinates of the slopes: ``(R, k, J)``."""
        return self.instruments.coordinates(self.negative_jacobian(coef))

    def scale(self, coef: Array) -> Array:
        """What a difference of criteria is divided by, to be chi-square."""
        return np.ones(len(coef)) if self.standardised else (self.residuals(coef) ** 2).mean(-1)

    def linearised(self, coef: Array) -> Fit:
        """The fit at `coef`, with the sieve variance's ingredients."""
        return self.fit_with(coef, self.projected(coef))

    def fit_with(self, coef: Array, slopes: Array) -> Fit:
        """The same, for `projected` slopes."""
        bread, _ = least_squares_map(slopes, self.root if self.penalty_in_variance else None)
        fit = Fit(coef, bread, self.instruments, self.residuals(coef), self.equations, slopes, self.precision)
        return replace(fit, model_covariance=partial(gram, bread)) if self.equations > 1 else fit

    def penalised(self, moments: Array, coef: Array) -> Array:
        """The vector whose squared length is the criterion."""
        return moments if self.root is None else np.hstack([moments, combine(coef, self.root)])


@dataclass(frozen=True, kw_only=True)
class Linear(Distance):
    """Residuals ``y - coef @ x``: least squares if x is None, and else two-stage least squares."""

    y: Array
    x: Array | Callable[[], Array] | None = None  # or what makes it, as `moments` may spare that
    moments: tuple[Array, Array] | None = None  # the instruments' coordinates of this y and x, if known
    profiled: int = 0  # so many leading coefficients minimise the criterion without its penalty

    @property
    def regressors(self) -> Array:
        return self.instruments.rows if self.x is None else self.x() if callable(self.x) else self.x

    @cached_property
    def _latest(self) -> dict[bytes, Array]:
        return {}

    def fitted(self, coef: Array) -> Array:
        if (key := coef.tobytes()) not in self._latest:
            self._latest.clear()
            self._latest[key] = (
                self.instruments.combined(coef) if self.x is None else combine(coef, self.regressors)
            )
        return self._latest[key]

    def residuals(self, coef: Array) -> Array:
        return self.y - self.fitted(coef)

    def negative_jacobian(self, coef: Array) -> Array:
        return self.regressors

    def products(self, y: Array) -> Array:
        """With the regressors in use: ``(R, p, n) -> (R, p, k)``."""
        return self.instruments.products(y) if self.x is None else cross(y, self.regressors)

    def reweighted(self, instruments: Span, precision: Array | float) -> Distance:
        own = replace(self, x=lambda: self.regressors, moments=None)
        return Distance.reweighted(own, instruments, precision)

    @property
    def separable(self) -> Part:
        def part(some: Array) -> tuple[Function, Function]:
            x, y = self.regressors[some], self.y[some]
            return lambda coef: y - combine(coef, x), lambda coef: x

        return part

    @cached_property
    def _system(self) -> tuple[Array, Array, Array, Span]:
        return self._weighted(None)

    def _weighted(self, weights: Array | None) -> tuple[Array, Array, Array, Span]:
        """Moments of y and of x, the map from the former to the minimiser, and the Hessian's factor."""
        if weights is None and self.moments:
            moments, slopes = self.moments
        else:
            x, y = self.regressors, self.y
            x, y = (x, y) if weights is None else (x * weights[:, None], y * weights)
            moments, slopes = map(self.instruments.coordinates, (y, x))
        bread, factor = least_squares_map(slopes, self.root)
        if (rough := factor.nearly_dependent).any():
            x = self.regressors if weights is None else self.regressors * weights[:, None]
            slopes = np.where(rough[:, None, None], self.instruments.stable_coordinates(x), slopes)
            bread, factor = least_squares_map(slopes, self.root)
        if self.profiled and self.root is not None:
            return moments, slopes, *_profile(slopes, self.root, self.profiled)
        return moments, slopes, bread, factor

    @property
    def _ordinary(self) -> bool:
        return self.x is None and self.root is None

    @property
    def factor(self) -> Span:
        """The span whose `inverse_gram` inverts half the Hessian."""
        return self.instruments if self._ordinary else self._system[3]

    def coefficients(self, y: Array) -> Array:
        """The minimiser for any outcome."""
        moments = self.instruments.coordinates(y)
        return (
            combine(moments, self.instruments.transform)
            if self._ordinary
            else project(self._system[2], moments)
        )

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        converged = np.ones(len(self.y), bool)
        if self._ordinary and constraint is None and weights is None:
            coef = self.coefficients(self.y)
            return Minimum(coef, np.zeros(len(coef)), converged)
        moments, slopes, bread, factor = self._system if weights is None else self._weighted(weights)
        coef = project(bread, moments)
        if constraint:
            coef = constraint.nearest(coef, factor.transform)
        return Minimum(coef, (self.penalised(moments - combine(coef, slopes), coef) ** 2).sum(-1), converged)

    def linearised(self, coef: Array) -> Fit:
        if not self.penalty_in_variance:
            return super().linearised(coef)
        slopes, bread = (None, transpose(self.instruments.transform)) if self._ordinary else self._system[1:3]
        return Fit(coef, bread, self.instruments, self.residuals(coef), 1, slopes, self.precision)


def _profile(slopes: Array, root: Array, p: int) -> tuple[Array, Span]:
    """The map of Chen (2007, section 2.4): profile out the sieve, then fit p coefficients unpenalised."""
    rows, linear, sieve = np.concatenate([slopes, root], -1), slopes[:, :p], slopes[:, p:]
    squares = gram(rows)
    inner = product(span(rows[:, p:], squares[:, p:, p:]).inverse_gram(), sieve)
    explained = cross(linear, inner)
    outer = least_squares_map(linear - product(explained, sieve))[0]
    outer -= product(cross(outer, sieve), inner)
    return np.concatenate([outer, inner - product(transpose(explained), outer)], 1), span(rows, squares)


@dataclass(frozen=True)
class Factored:
    """A derivative whose weighted sums against ``(R, J, N)`` rows are cheaper than itself.

    `products` takes coefficients, rows and weights. It returns the sums of the residuals and of their own derivative.
    """

    whole: Function
    products: Callable[[Array, Array, Array | None], tuple[Array, Array]]

    def __call__(self, coef: Array) -> Array:
        return self.whole(coef)


@dataclass(frozen=True, kw_only=True)
class Nonlinear(Distance):
    """Any smooth residual function, minimised by Gauss-Newton from `start`."""

    function: Function
    derivative: Function  # of minus the function: (R, k) -> (R, k, N)
    start: Array
    bounds: tuple[Array, Array] | None = None  # which no constraint may accompany
    part: Part | None = None

    @property
    def separable(self) -> Part | None:
        return self.part

    def taken(self, some: Array) -> "Nonlinear":
        """Enough to search for some replications' minima."""
        assert self.part is not None
        function, derivative = self.part(some)
        root = None if self.root is None else self.root[some]
        return replace(
            self,
            function=function,
            derivative=derivative,
            instruments=self.instruments.taken(some),
            root=root,
        )

    def residuals(self, coef: Array) -> Array:
        return self.function(coef)

    def negative_jacobian(self, coef: Array) -> Array:
        return self.derivative(coef)

    @property
    def _factored(self) -> Factored | None:
        plain = type(self.instruments) is Span
        return self.derivative if plain and isinstance(self.derivative, Factored) else None

    def moments(self, coef: Array, weights: Array | float, with_slopes: bool = False) -> Array:
        """If the slopes will be wanted too, one pass over the instruments gives both, and the same bits."""
        own, given = self.instruments, None if isinstance(weights, float) else weights
        if self._factored and with_slopes:
            return own.transformed(self._factored.products(coef, own.rows, given)[0])
        residuals = self.function(coef) if given is None else self.function(coef) * given
        if self._factored:
            return own.transformed(cross(residuals[:, None], own.rows)[:, 0])
        return own.coordinates(residuals)

    def projected(self, coef: Array, weights: Array | None = None) -> Array:
        own = self.instruments
        if self._factored:
            return own.transformed(-self._factored.products(coef, own.rows, weights)[1])
        slopes = self.derivative(coef)
        return own.coordinates(slopes if weights is None else slopes * weights[:, None])

    def moment_jacobian(self, coef: Array, weights: Array | float) -> Array:
        return -self.projected(coef, None if isinstance(weights, float) else weights)

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        tiled = 1.0 if weights is None else np.tile(weights, self.equations)

        def part(some: Array) -> tuple[Function, Function]:
            return self.taken(some)._least_squares(tiled if isinstance(tiled, float) else tiled[some])

        return gauss_newton(
            *self._least_squares(tiled),
            self.start if start is None else start,
            constraint,
            self.bounds,
            slack=lambda coef: self.scale(coef) / 20,
            part=part if self.part and type(self.instruments) is Span else None,
            smooth=True,
        )

    def _least_squares(self, weights: Array | float) -> tuple[Function, Function]:
        trials = [0, 0]  # of the previous step, and of this one

        def residuals(coef: Array) -> Array:
            """A step's first trial is likely to stand if the previous step's did."""
            trials[1] += 1
            return self.penalised(self.moments(coef, weights, max(trials) == 1), coef)

        def derivative(coef: Array) -> Array:
            trials[:] = trials[1], 0
            slopes = self.moment_jacobian(coef, weights)
            return slopes if self.root is None else np.concatenate([slopes, self.root], -1)

        return residuals, derivative
