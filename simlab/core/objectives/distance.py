"""The criterion of penalised sieve minimum distance, for linear and for general residuals.

For residuals rho(b) and an orthonormal basis Q of the instruments, it is::

    |Q' rho(b)|^2 + |L'b|^2,        where LL' = n lambda K.

That is n times equation (2.2) of Chen and Pouzo (2015). Near the estimate, Q'rho moves by -D times the change in b,
where D is Q' times the negative Jacobian of rho. So the error in b is about ``A Q'e``, with the bread::

    A = (D'D + LL')^-1 D'.

`Distance` holds what all such criteria share, and `Distance.linearised` returns that representation as a `Fit`.

`Linear`
    rho = y - Xb. Then D = Q'X, and the minimiser is exactly A Q'y: two-stage least squares, or least squares if the
    regressors are their own instruments.
`Nonlinear`
    Any smooth rho, minimised by Gauss-Newton steps.

Weights, as in weighted.py, and smoothers, as in smoothers.py, change only the matrix that stands in the place of Q.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.gauss_newton import Constraint, Function, Minimum, Part, gauss_newton, least_squares_map
from ..numerics.linalg import Span, combine, cross, gram, product, project, span, transpose


@dataclass(frozen=True, kw_only=True)
class Distance:
    """A minimum distance criterion on a batch. A subclass supplies the residuals, their Jacobian and a search.

    Attributes
    ----------
    instruments : Q, for the N residuals of all equations.
    root : L, ``(R, k, m)``, or None without a penalty.
    standardised : whether the instruments are weighted by the residuals' inverse variance.
    precision : that inverse, ``(R, n)``, if there is one equation; or else the role weights, if they hold that.
    penalty_in_variance : whether the bread of the standard errors includes LL'.
    """

    instruments: Span
    root: Array | None = None
    equations: int = 1
    standardised: bool = False
    precision: Array | float = 1.0
    penalty_in_variance: bool = True

    def residuals(self, coef: Array) -> Array:
        """Return rho: ``(R, k) -> (R, N)``."""
        raise NotImplementedError

    def negative_jacobian(self, coef: Array) -> Array:
        """Return minus the derivative of rho: ``(R, k) -> (R, k, N)``."""
        raise NotImplementedError

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """Return the minimum, perhaps under a constraint, or with each row's residuals times its ``(R, n)`` weight."""
        raise NotImplementedError

    def projected(self, coef: Array) -> Array:
        """Return D, ``(R, k, J)``."""
        return self.instruments.coordinates(self.negative_jacobian(coef))

    def linearised(self, coef: Array) -> Fit:
        """Return the fit at `coef`, with the bread, instruments and residuals that give its influence function."""
        return self.fit_with(coef, self.projected(coef))

    def fit_with(self, coef: Array, projected_regressors: Array) -> Fit:
        """Return the fit at `coef` for a given D.

        Several equations have no one residual variance. Their classical covariance is AA', for standardised ones.
        """
        bread, _ = least_squares_map(projected_regressors, self.root_in_variance)
        return Fit(
            coef,
            bread,
            self.instruments,
            self.residuals(coef),
            equations=self.equations,
            projected_regressors=projected_regressors,
            weights=self.precision,
            model_covariance=partial(gram, bread) if self.equations > 1 else None,
        )

    @property
    def root_in_variance(self) -> Array | None:
        """The root L, if the bread of the standard errors includes it."""
        return self.root if self.penalty_in_variance else None

    def scale(self, coef: Array) -> Array:
        """Return the residual variance, ``(R,)``, by which a rise in the criterion is divided to be chi-square."""
        if self.standardised:
            return np.ones(len(coef))
        return (self.precision * self.residuals(coef) ** 2).mean(-1)

    def penalised(self, moments: Array, coef: Array) -> Array:
        """Append L'b to the moments Q'rho. The criterion is the squared length of the result."""
        return moments if self.root is None else np.hstack([moments, combine(coef, self.root)])

    def penalised_jacobian(self, jacobian: Array) -> Array:
        """Append L to the moments' Jacobian, which gives that of `penalised`."""
        return jacobian if self.root is None else np.concatenate([jacobian, self.root], -1)

    def reweighted(self, instruments: Span, precision: Array | float) -> "Distance":
        """Return the criterion with instruments that are weighted by the residuals' inverse variance."""
        return replace(self, instruments=instruments, standardised=True, precision=precision)

    @property
    def separable(self) -> Part | None:
        """What gives the residuals and the negative Jacobian of some replications alone, if they can be had so."""
        return None


class _Solution(NamedTuple):
    """The matrices of a linear criterion's closed form."""

    projected_outcome: Array  # Q'y, (R, J)
    projected_regressors: Array  # D = Q'X, (R, k, J)
    bread: Array  # A, (R, k, J)
    factor: Span  # of the rows [D', L], whose transform T has T'T = (D'D + LL')^-1


@dataclass(frozen=True, kw_only=True)
class Linear(Distance):
    """The criterion of the residuals y - Xb, whose minimiser is ``b = (D'D + LL')^-1 D'Q'y`` for D = Q'X.

    Attributes
    ----------
    y : (R, n)
    x : X, ``(R, k, n)``, or a function that returns it when it is needed. None stands for the instruments' own rows,
        and so gives least squares.
    projections : Q'y and Q'X, if they are known already.
    profiled : so many leading coefficients minimise the criterion without its penalty.
    """

    y: Array
    x: Array | Callable[[], Array] | None = None
    projections: tuple[Array, Array] | None = None
    profiled: int = 0

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        converged = np.ones(len(self.y), bool)
        if self._is_ordinary and constraint is None and weights is None:
            return Minimum(self.coefficients(self.y), np.zeros(len(self.y)), converged)
        solution = self._solution if weights is None else self._solve(weights)
        coef = project(solution.bread, solution.projected_outcome)
        if constraint:
            coef = constraint.nearest(coef, solution.factor.transform)
        moments = solution.projected_outcome - combine(coef, solution.projected_regressors)
        return Minimum(coef, (self.penalised(moments, coef) ** 2).sum(-1), converged)

    def linearised(self, coef: Array) -> Fit:
        if not self.penalty_in_variance:
            return super().linearised(coef)
        if self._is_ordinary:  # Q = XT', so A = T'
            bread, projected_regressors = transpose(self.instruments.transform), None
        else:
            bread, projected_regressors = self._solution.bread, self._solution.projected_regressors
        return Fit(
            coef,
            bread,
            self.instruments,
            self.residuals(coef),
            projected_regressors=projected_regressors,
            weights=self.precision,
        )

    @cached_property
    def _solution(self) -> _Solution:
        return self._solve(weights=None)

    def _solve(self, weights: Array | None) -> _Solution:
        """Compute the closed form, with any ``(R, n)`` weights on the rows of y and X."""

        def weighted_regressors() -> Array:
            return self.regressors if weights is None else self.regressors * weights[:, None]

        if weights is None and self.projections:
            projected_outcome, projected = self.projections
        else:
            projected_outcome = self.instruments.coordinates(self.y if weights is None else self.y * weights)
            projected = self.instruments.coordinates(weighted_regressors())
        bread, factor = least_squares_map(projected, self.root)

        ill_conditioned = factor.nearly_dependent
        if ill_conditioned.any():
            accurate = self.instruments.stable_coordinates(weighted_regressors())
            projected = np.where(ill_conditioned[:, None, None], accurate, projected)
            bread, factor = least_squares_map(projected, self.root)
        if self.profiled and self.root is not None:
            bread, factor = _profiled_bread(projected, self.root, self.profiled)
        return _Solution(projected_outcome, projected, bread, factor)

    @property
    def _is_ordinary(self) -> bool:
        """Whether this is least squares without a penalty, which the instruments' own factor solves."""
        return self.x is None and self.root is None

    @property
    def factor(self) -> Span:
        """The span whose transform T has T'T = (D'D + LL')^-1. Its `kept` tells which coefficients are determined."""
        return self.instruments if self._is_ordinary else self._solution.factor

    @property
    def regressors(self) -> Array:
        """X, ``(R, k, n)``."""
        if self.x is None:
            return self.instruments.rows
        return self.x() if callable(self.x) else self.x

    def fitted(self, coef: Array) -> Array:
        """Return Xb, ``(R, n)``, which must not be changed in place.

        The latest is kept, as the checks of a fit, its variance and its tests all ask for the same.
        """
        key = coef.tobytes()
        if key not in self._latest_fitted:
            self._latest_fitted.clear()
            fitted = self.instruments.combined(coef) if self.x is None else combine(coef, self.regressors)
            self._latest_fitted[key] = fitted
        return self._latest_fitted[key]

    @cached_property
    def _latest_fitted(self) -> dict[bytes, Array]:
        return {}

    def residuals(self, coef: Array) -> Array:
        return self.y - self.fitted(coef)

    def residuals_in(self, mask: Array, coef: Array) -> Array:
        """Return the residuals of the replications in an ``(R,)`` mask, without the work for the others."""
        if mask.all():
            return self.residuals(coef)
        return self.y[mask] - combine(coef[mask], self.regressors[mask])

    def negative_jacobian(self, coef: Array) -> Array:
        return self.regressors

    def coefficients(self, y: Array) -> Array:
        """Return the minimiser for any other outcome: ``(R, n) -> (R, k)``."""
        if self._is_ordinary:
            return self.instruments.coefficients(y)
        return project(self._solution.bread, self.instruments.coordinates(y))

    def products(self, y: Array) -> Array:
        """Return X'y for several variables: ``(R, p, n) -> (R, p, k)``."""
        return self.instruments.products(y) if self.x is None else cross(y, self.regressors)

    def reweighted(self, instruments: Span, precision: Array | float) -> Distance:
        # X must outlast the old instruments, and their projections no longer hold.
        detached = replace(self, x=lambda: self.regressors, projections=None)
        return Distance.reweighted(detached, instruments, precision)

    @property
    def separable(self) -> Part:
        def part(replications: Array) -> tuple[Function, Function]:
            x, y = self.regressors[replications], self.y[replications]
            return lambda coef: y - combine(coef, x), lambda coef: x

        return part


def _profiled_bread(projected: Array, root: Array, p: int) -> tuple[Array, Span]:
    """Return the bread and the factor of the profile estimator of Chen (2007, section 2.4).

    For each value of the first p coefficients, the sieve's minimise the penalised criterion. The first p then
    minimise the criterion without its penalty.
    """
    linear, sieve = projected[:, :p], projected[:, p:]
    rows = np.concatenate([projected, root], -1)
    grams = gram(rows)
    sieve_bread = product(span(rows[:, p:], grams[:, p:, p:]).inverse_gram(), sieve)
    absorbed = cross(linear, sieve_bread)  # the sieve's coefficients in a fit of each linear regressor
    linear_bread, _ = least_squares_map(linear - product(absorbed, sieve))
    linear_bread -= product(cross(linear_bread, sieve), sieve_bread)  # the sieve is taken out of y too
    bread = np.concatenate([linear_bread, sieve_bread - product(transpose(absorbed), linear_bread)], 1)
    return bread, span(rows, grams)


@dataclass(frozen=True)
class Factored:
    """A negative Jacobian whose sums against the instruments cost less than forming it.

    Attributes
    ----------
    whole : returns the negative Jacobian itself.
    products : takes coefficients, ``(R, J, N)`` rows and any weights. It returns the rows' weighted sums against the
        residuals, ``(R, J)``, and against their Jacobian, ``(R, k, J)``.
    """

    whole: Function
    products: Callable[[Array, Array, Array | None], tuple[Array, Array]]

    def __call__(self, coef: Array) -> Array:
        return self.whole(coef)


@dataclass(frozen=True, kw_only=True)
class Nonlinear(Distance):
    """The criterion of any smooth residuals, minimised by Gauss-Newton steps.

    Attributes
    ----------
    function : rho, ``(R, k) -> (R, N)``.
    derivative : its negative Jacobian, ``(R, k) -> (R, k, N)``.
    start : (R, k)
    bounds : the least and the greatest coefficients. No constraint may accompany them.
    part : gives `function` and `derivative` for some replications, so that finished searches cost nothing more.
    """

    function: Function
    derivative: Function
    start: Array
    bounds: tuple[Array, Array] | None = None
    part: Part | None = None

    def residuals(self, coef: Array) -> Array:
        return self.function(coef)

    def negative_jacobian(self, coef: Array) -> Array:
        return self.derivative(coef)

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        tiled = 1.0 if weights is None else np.tile(weights, self.equations)

        def part(replications: Array) -> tuple[Function, Function]:
            their_weights = tiled if isinstance(tiled, float) else tiled[replications]
            return self.taken(replications)._least_squares(their_weights)

        return gauss_newton(
            *self._least_squares(tiled),
            start=self.start if start is None else start,
            constraint=constraint,
            bounds=self.bounds,
            slack=lambda coef: self.scale(coef) / 20,
            part=part if self.part and self._is_projection else None,
            smooth=True,
        )

    def _least_squares(self, weights: Array | float) -> tuple[Function, Function]:
        """Return the vector whose squared length is the criterion, and its Jacobian, as functions of b."""

        def vector(coef: Array) -> Array:
            return self.penalised(self.moments(coef, weights), coef)

        def jacobian(coef: Array) -> Array:
            return self.penalised_jacobian(self.moment_jacobian(coef, weights))

        return vector, jacobian

    def moments(self, coef: Array, weights: Array | float) -> Array:
        """Return Q' times the weighted residuals, ``(R, J)``. The `weights` are ``(R, N)``, or 1.0 for none."""
        residuals = self.function(coef)
        return self.instruments.coordinates(residuals if isinstance(weights, float) else residuals * weights)

    def moment_jacobian(self, coef: Array, weights: Array | float) -> Array:
        """Return the Jacobian of the `moments`, ``(R, k, J)``."""
        return -self.projected(coef, None if isinstance(weights, float) else weights)

    def projected(self, coef: Array, weights: Array | None = None) -> Array:
        instruments = self.instruments
        if self._is_projection and isinstance(self.derivative, Factored):
            _, sums = self.derivative.products(coef, instruments.rows, weights)
            return instruments.transformed(-sums)
        negative_jacobian = self.derivative(coef)
        if weights is not None:
            negative_jacobian = negative_jacobian * weights[:, None]
        return instruments.coordinates(negative_jacobian)

    @property
    def _is_projection(self) -> bool:
        """Whether the instruments are a plain span of stored rows, unlike a smoother."""
        return type(self.instruments) is Span

    @property
    def separable(self) -> Part | None:
        return self.part

    def taken(self, replications: Array) -> "Nonlinear":
        """Return as much of the criterion of some replications as a search needs."""
        assert self.part is not None
        function, derivative = self.part(replications)
        return replace(
            self,
            function=function,
            derivative=derivative,
            instruments=self.instruments.taken(replications),
            root=None if self.root is None else self.root[replications],
        )
