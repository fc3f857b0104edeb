"""The reduced form of a linear IV model, from which the tests in `weak_instruments.py` are computed.

A hypothesis restricts p coefficients of ``y = Xb + u``. The exogenous regressors that it leaves free are *controls*,
and are partialled out. There remain d variables Y: the tested exogenous regressors, the endogenous ones, and last the
outcome. There remain L instruments Q: the tested exogenous regressors, and the excluded instruments. Both are made
orthonormal, so that nothing below has units. Under the roles `weights` and `absorb` they are the transformed variables
of ../within.py, and the effects count among the controls.

Up to its scale, the residual at any coefficients is ``Y theta`` for a unit vector theta. A null is p linear
constraints on theta, which leave it free to turn in ``d - 1 - p`` *nuisance* directions. A theta whose last entry is
zero stands for infinite coefficients, and needs no special care.

With the sums ``G_a = Q'Y_a`` and their covariances ``Omega_ab``, both at any theta (Kleibergen 2005)::

    g = sum of theta_a G_a                  the moments, Q'u
    V = sum of theta_a theta_b Omega_ab     their variance
    D_a = G_a - cov(G_a, g) V^-1 g          their Jacobian, made independent of them
    S = g' V^-1 g                           Anderson and Rubin's statistic
    K = g' V^-1 D (D' V^-1 D)^- D' V^-1 g   Kleibergen's: the part of S that lies along D

Under the classical variance, ``Omega_ab`` is the identity times the covariance of the first-stage residuals of Y_a and
Y_b. Any other variance is applied to the products ``q_i Y_ia``. So V comes from the residuals under the null, which
hold the size far better than those of the estimate if the instruments are many or the clusters few.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import special

from ...errors import SimlabError
from ...fields import Array
from ..batch import Batch, shared
from ..model.dependence import regression_fit
from ..model.estimate import Estimate
from ..model.model import Model
from ..numerics.laws import Statistic
from ..numerics.linalg import (
    Span,
    combine,
    cross,
    gram,
    identity,
    product,
    project,
    quadratic_form,
    root,
    solve,
    span,
    transpose,
)
from ..variances.base import Covariance, Influence, Variance
from ..variances.classical import Classical
from ..variances.series import Series
from ..within import absorbed, within
from .base import FittedModel, TestedRestrictions

_SCANNED = np.arange(1, 8) * np.pi / 8  # the turns that are tried before a search
_NUDGE = 1e-5  # radians, for numerical derivatives
_LONGEST_TURN = 0.2  # radians, in one step of a search
_SHORTEST_TURN = 1e-7
_SWEEPS = 60  # at most, over the nuisance directions

AtTheta = Callable[["ReducedForm", Array], Array]  # a statistic, (R,), at (R, d) unit vectors


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """What one hypothesis needs of R samples. No null changes it.

    Attributes
    ----------
    sums, covariance
        G, ``(R, d, L)``, and Omega, ``(R, d, d, L, L)``. The classical statistics depend only on GG', so a d-by-d
        root of that stands in for G.
    explained
        GG', ``(R, d, d)``. Its eigenvalues are the squared canonical correlations of Y with the instruments.
    gradient, estimates
        ``(R, p, d)`` and ``(R, p)``. The tested values at theta are ``estimates - gradient @ theta / theta[-1]``.
    instruments
        ``(R,)``: L, less any instruments that depend on the others.
    residual_df
        ``(R,)``: the divisor of the classical variance, or None under any other.
    units
        ``(R,)``: the number of independent terms behind the variance, or None if the laws are chi-square.
    """

    sums: Array
    covariance: Array
    explained: Array
    gradient: Array
    estimates: Array
    instruments: Array
    residual_df: Array | None
    units: Array | None

    @classmethod
    def of(cls, tested: TestedRestrictions) -> "ReducedForm":
        """Return the reduced form for some coefficients. It is kept with the batch, for other tests and cells."""
        fitted, rows = tested.fitted, tested.gradient[0]
        key = _reduced_form, fitted.estimate, fitted.variance, rows.tobytes()
        if key not in fitted.batch.results:
            fitted.batch.results[key] = _reduced_form(fitted, rows)
        return cast(ReducedForm, fitted.batch.results[key])

    def taken(self, replications: Array) -> "ReducedForm":
        """Return it for some replications, which may repeat."""
        arrays = {name: values[replications] for name, values in vars(self).items() if values is not None}
        return replace(self, **arrays)

    @property
    def tested(self) -> int:
        """p."""
        return self.gradient.shape[1]

    @property
    def nuisance(self) -> int:
        """The number of endogenous coefficients that a null leaves free."""
        return self.sums.shape[1] - 1 - self.tested

    @property
    def df(self) -> Array:
        """``(R,)``: the degrees of freedom of S, once it is minimised over the nuisance."""
        return self.instruments - self.nuisance

    # Statistics at any theta

    def anderson_rubin(self, theta: Array) -> Array:
        """Return S."""
        count, d, size = self.sums.shape
        pairs = (theta[:, :, None] * theta[:, None]).reshape(count, d * d)
        variance = combine(pairs, self.covariance.reshape(count, d * d, -1)).reshape(count, size, size)
        return quadratic_form(variance, combine(theta, self.sums))

    def score(self, theta: Array) -> Array:
        """Return K."""
        _, _, score, information = self._jacobian(theta)
        return quadratic_form(information, score)

    def strength(self, theta: Array) -> Array:
        """Return the statistic for the rank of D on which the likelihood ratio is conditioned.

        It is the least eigenvalue of ``D' V^-1 D`` against the matrix of ``trace(V^-1 cov(D_a, D_b)) / L``. Under the
        classical variance that is Moreira's (2003).
        """
        count, d, size = self.sums.shape
        variance, with_moments, _, information = self._jacobian(theta)
        inverse = solve(variance, identity(count, size))
        total = project(self.covariance.reshape(count, d * d, -1), inverse.reshape(count, -1))
        each = np.repeat(inverse, d, 0)
        whitened = product(product(each, with_moments.reshape(-1, size, size)), each)
        through_moments = cross(whitened.reshape(count, d, -1), with_moments.reshape(count, d, -1))
        noise = (total.reshape(count, d, d) - through_moments) / size
        largest = np.linalg.eigvals(_finite(solve(information, noise))).real.max(-1)
        return 1 / np.maximum(largest, 1e-12)

    def _jacobian(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Return V, ``cov(g, G_a)`` as ``(R, d, L, L)``, ``D' V^-1 g`` and ``D' V^-1 D``.

        The last is singular along theta, where the score is zero. It is filled in there, which changes no statistic.
        """
        count, d, size = self.sums.shape
        with_moments = combine(theta, self.covariance.reshape(count, d, -1)).reshape(count, d, size, size)
        variance = combine(theta, with_moments.reshape(count, d, -1)).reshape(count, size, size)
        weighted = solve(variance, combine(theta, self.sums)[..., None])[..., 0]
        predicted = combine(weighted, with_moments.swapaxes(1, 2).reshape(count, size, -1))
        jacobian = self.sums - predicted.reshape(count, d, size)
        information = product(jacobian, solve(variance, transpose(jacobian)))
        trace = np.trace(information, axis1=1, axis2=2)[:, None, None]
        information += trace * theta[:, :, None] * theta[:, None]
        return variance, with_moments, project(jacobian, weighted), information

    def law(self, value: Array, df: Array | int, spent: Array | float = 0, spent_df: int = 0) -> Statistic:
        """Return S, or a part of it, with its law. Another part may have been `spent` already.

        If the sums of G independent units are normal, ``S / G`` is Beta(df / 2, (G - df) / 2), as in Hansen's test.
        """
        if self.units is None:
            return Statistic(value, df)
        if self.residual_df is not None:
            return Statistic(value, df, denominator=self.units)
        share_left = np.clip(1 - value / (self.units - spent), 0, 1)
        return Statistic(
            value, df, pvalue=special.betainc((self.units - spent_df - df) / 2, df / 2, share_left)
        )

    # Estimates under a null

    def constraints(self, null: Array) -> Array:
        """Return the ``(R, p, d)`` rows to which theta is at right angles under an ``(R, p)`` null."""
        rows = self.gradient.copy()
        rows[..., -1] += null - self.estimates
        return rows

    def liml(self, constraints: Array) -> tuple[Array, Array]:
        """Return the squared canonical correlations under the constraints, in rising order, and their thetas.

        The shapes are ``(R, d - p)`` and ``(R, d - p, d)``. The first theta is LIML's.
        """
        rotation, _ = np.linalg.qr(transpose(_finite(constraints)), "complete")
        free = transpose(rotation)[:, constraints.shape[1] :]
        shares, vectors = np.linalg.eigh(cross(product(free, self.explained), free))
        return shares, product(transpose(vectors), free)

    def roots(self, constraints: Array) -> Array:
        """Return the classical S at each of the thetas of `liml`."""
        assert self.residual_df is not None
        shares = self.liml(constraints)[0].clip(0, 1 - 1e-15)
        return shares / (1 - shares) * self.residual_df[:, None]

    def efficient(self, constraints: Array) -> Array:
        """Return orthonormal axes of the thetas that meet the constraints. The first minimises S.

        Under the classical variance that is LIML, and else the continuously updated GMM estimate. S may then have
        several minima, so the search starts from the best of a scan around LIML.
        """
        _, axes = self.liml(constraints)
        if self.residual_df is not None:
            return axes
        for j in range(1, axes.shape[1]):
            turns = np.array([0, *_SCANNED])
            values = [self.anderson_rubin(_turned(axes, j, turn)[:, 0]) for turn in turns]
            axes = _turned(axes, j, turns[np.argmin(values, 0)])
        return self.descended(ReducedForm.anderson_rubin, axes)

    def descended(self, statistic: AtTheta, axes: Array) -> Array:
        """Turn the first axis downhill to a local minimum of a statistic, towards each of the others in turn.

        A step is Newton's, from central differences. One that does not gain is dropped, and limits the next.
        """
        axes = axes.copy()
        count, size, _ = axes.shape
        limits = np.full((count, size), _LONGEST_TURN)
        values = statistic(self, axes[:, 0])
        active = np.arange(count)
        form = self
        for _ in range(_SWEEPS):
            has_moved = np.zeros(len(active), bool)
            for j in range(1, size):
                here, value, limit = axes[active], values[active], limits[active, j]
                behind = statistic(form, _turned(here, j, -_NUDGE)[:, 0])
                ahead = statistic(form, _turned(here, j, _NUDGE)[:, 0])
                slope = (ahead - behind) / (2 * _NUDGE)
                curvature = (ahead - 2 * value + behind) / _NUDGE**2
                turn = -slope / np.maximum(curvature, np.abs(slope) / limit)

                trial = _turned(here, j, turn)
                trial_value = statistic(form, trial[:, 0])
                gains = trial_value < value
                axes[active[gains]] = trial[gains]
                values[active[gains]] = trial_value[gains]
                limits[active, j] = np.where(gains, np.minimum(2 * limit, _LONGEST_TURN), np.abs(turn) / 4)
                has_moved |= (np.abs(turn) > _SHORTEST_TURN) & (np.abs(slope * turn) > 1e-9 * value)
            if not has_moved.any():
                break
            active = active[has_moved]
            form = form.taken(has_moved)
        return axes


def _turned(axes: Array, j: int, angle: Array | float) -> Array:
    """Return the axes with the first turned by an angle towards number j, which turns with it."""
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    turned = axes.copy()
    turned[:, 0] = cos * axes[:, 0] + sin * axes[:, j]
    turned[:, j] = cos * axes[:, j] - sin * axes[:, 0]
    return turned


def _finite(matrices: Array) -> Array:
    """Put zeros for what is not finite, so that a failed replication does not stop LAPACK for the others."""
    return np.where(np.isfinite(matrices), matrices, 0)


# From the samples to the reduced form


def _reduced_form(fitted: FittedModel, rows: Array) -> ReducedForm:
    """Return the reduced form for the p-by-k `rows` that pick the tested values from the coefficients."""
    batch, estimate, variance = fitted.batch, fitted.estimate, fitted.variance
    assert estimate.linear is not None
    is_exogenous = _exogenous(fitted.model)
    exogenous = sum(is_exogenous)
    order = np.argsort(np.logical_not(is_exogenous), kind="stable")
    variables, coordinates = _variables(batch, estimate, tuple(order))

    # On the orthonormal variables, the residual y - Xb has the coefficients theta / theta[-1], but for their scale.
    picked = rows[:, order]
    gradient = cross(np.tile(picked, (batch.count, 1, 1)), variables.transform[..., :-1])
    gradient /= variables.transform[:, -1:, -1:]
    estimates = project(np.tile(rows, (batch.count, 1, 1)), estimate.coef)

    # Turn the exogenous variables so that the tested ones come last. Those before them are the controls.
    involved = gradient[:, picked[:, :exogenous].any(1), :exogenous]
    controls = exogenous - involved.shape[1]
    rotation = identity(*variables.kept.shape).copy()
    tested_first, _ = np.linalg.qr(transpose(_finite(involved)), "complete")
    rotation[:, :exogenous, :exogenous] = transpose(tested_first)[:, ::-1]
    remaining = rotation[:, controls:]

    explained = _finite(gram(product(remaining, coordinates)))
    instruments = estimate.linear.instruments.rank - controls
    residual_df = units = None
    if isinstance(variance.selected, Classical):
        d = explained.shape[1]
        degrees = within(batch, fitted.model.roles).df - estimate.linear.instruments.rank * 1.0
        residual_df = degrees if variance.selected.divisor == "n-k" else np.full(batch.count, float(batch.n))
        units = degrees if variance.critical == "t" else None
        sums = transpose(root(explained))
        unexplained = (np.eye(d) - explained) / residual_df[:, None, None]
        covariance = unexplained[..., None, None] * np.eye(d)
    else:
        turned = product(rotation, variables.basis)
        excluded = _excluded(batch, estimate, tuple(order), exogenous)
        basis = np.concatenate([turned[:, controls:exogenous], excluded], 1)
        sums = cross(turned[:, controls:], basis)
        liml = np.linalg.eigh(explained)[1][..., 0]
        covariance, units = _robust_covariance(fitted, turned, controls, basis, liml)
    return ReducedForm(
        sums, covariance, explained, cross(gradient, remaining), estimates, instruments, residual_df, units
    )


def _exogenous(model: Model) -> list[bool]:
    """Tell for each regressor, and then for any intercept, whether it is among the instruments."""
    roles = model.roles
    named = [name in roles.instruments or bool(model.locate(name).constant) for name in roles.linear]
    return named + [True] * bool(model.intercept)


@shared
def _variables(batch: Batch, estimate: Estimate, order: tuple[int, ...]) -> tuple[Span, Array]:
    """Return the span of the ordered regressors and the outcome, and its basis in the instruments' coordinates.

    The residuals stand in for the outcome, so that one far from zero costs no digits.
    """
    linear = estimate.linear
    assert linear is not None
    residuals = linear.residuals(estimate.coef)
    variables = span(np.concatenate([linear.regressors[:, order], residuals[:, None]], 1))
    return variables, linear.instruments.coordinates(variables.basis)


@shared
def _excluded(batch: Batch, estimate: Estimate, order: tuple[int, ...], exogenous: int) -> Array:
    """Return an orthonormal basis of what the instruments add to the exogenous regressors. Dropped rows are zero."""
    assert estimate.linear is not None
    rows = estimate.linear.instruments.rows
    included = estimate.linear.regressors[:, order[:exogenous]]
    ordered = span(np.concatenate([included, rows], 1))
    kept_first = np.argsort(~ordered.kept, kind="stable")[:, exogenous : rows.shape[1], None]
    return ordered.combined(np.take_along_axis(ordered.transform, kept_first, 1))


def _robust_covariance(
    fitted: FittedModel, variables: Array, controls: int, instruments: Array, liml: Array
) -> tuple[Array, Array | None]:
    """Return Omega by the method's variance, and the number of units behind it if the law allows for that.

    The first of the orthonormal `variables` are the `controls`. `liml` is the theta at which a variance is tuned.
    """
    batch, roles, choice = fitted.batch, fitted.model.roles, fitted.variance
    variance = choice.selected
    count, size, n = instruments.shape
    d = variables.shape[1] - controls
    zeros = np.zeros((count, 1, n))
    of_controls = span(variables[:, :controls] if controls else zeros)
    fit = regression_fit(variables[:, -1], of_controls, absorbed(batch, roles))

    # Any correction for the controls' leverage acts on each variable. Loadings of zero keep it from being repeated.
    corrected = [variance.corrected(batch, roles, fit, y) for y in variables[:, controls:].swapaxes(0, 1)]
    products = (np.stack(corrected, 1)[:, :, None] * instruments[:, None]).reshape(count, d * size, n)
    sums = products.sum(-1)
    influence = Influence(products, batch, roles, fit, loadings=zeros)
    covariance = _long_run(variance, influence, liml) if variance.tuned else variance(influence)

    matrix, units = covariance.matrix, None
    if covariance.clusters is not None:  # the law takes the place of the factor G / (G - 1)
        units = covariance.clusters * 1.0
        matrix = matrix / np.minimum(covariance.factor, units / (units - 1))[:, None, None]
    elif covariance.hotelling and covariance.variance_df is not None and choice.critical != "normal":
        # The sums themselves are one more projection, which makes M terms like M + 1 clusters.
        units = covariance.variance_df + 1
        matrix = matrix + (sums[:, :, None] * sums[:, None] - matrix) / units[:, None, None]
    elif choice.critical == "t":
        units = np.full(count, float(n))
    if units is not None and units.min() <= size:
        what, fewest = ("clusters", size + 1) if covariance.clusters is not None else ("series terms", size)
        raise SimlabError(
            f"a test that is robust to weak instruments needs {fewest} {what} for {size} instruments; "
            f"use more {what}, or fewer instruments"
        )

    is_dropped = np.tile(~instruments.any(-1), d)
    matrix = matrix + np.eye(d * size) * is_dropped[:, None] / n  # so that V has an inverse
    by_variable = matrix.reshape(count, d, size, d, size).swapaxes(2, 3)
    return np.ascontiguousarray(by_variable), None if choice.critical == "normal" else units


def _long_run(variance: Variance, influence: Influence, theta: Array) -> Covariance:
    """Return a long-run variance of the products. A rule chooses the series terms from the moments at `theta`."""
    products = influence.values
    count, width, n = products.shape
    centred = products - products.mean(-1, keepdims=True)
    is_constant = np.vecdot(centred, centred) < 1e-18 * np.vecdot(products, products)
    centred[is_constant] = 0  # or else rounding would have a say in the bandwidth
    if not isinstance(variance, Series):
        return variance(replace(influence, values=centred))

    moments = combine(theta, centred.reshape(count, theta.shape[1], -1)).reshape(count, -1, n)
    terms = variance(replace(influence, values=moments)).variance_df
    assert terms is not None
    matrix = np.empty((count, width, width))
    for number in np.unique(terms):
        fixed = replace(variance, terms=int(number))
        matrix[terms == number] = fixed(replace(influence, values=centred[terms == number])).matrix
    return Covariance(matrix, variance_df=terms, hotelling=True)
