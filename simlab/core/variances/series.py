"""The orthonormal series long-run variance, for time series (Chen, Liao and Sun 2012).

The rows are in the order of time, t = 0, ..., n - 1. The influence psi_t is projected on M slow waves, and V is the
mean square of those projections::

    V = (1 / M) (sum over m = 1, ..., M of L_m L_m'),    L_m = sum over t of phi_m(t / n) psi_t

The waves phi_1, phi_2, ... are ``sqrt(2) cos(2 pi x)``, ``sqrt(2) sin(2 pi x)``, ``sqrt(2) cos(4 pi x)`` and so on.
With ``basis=cosine`` they are ``sqrt(2) cos(pi m (t + 1/2) / n)``, the equal-weighted cosines of Lazarus, Lewis, Stock
and Watson (2018). Either way each sums to zero over the sample, so psi needs no demeaning. The first M of both reach
the same frequency, so the rules for M serve both.

In a large sample the L_m are independent and normal, each with the covariance of the sum of psi. So V is like a
sample variance from M draws. For a fixed M it does not converge, and the tests allow for that: a t ratio is t(M),
and for a Wald statistic W of p restrictions, ``W (M - p + 1) / (M p)`` is F(p, M - p + 1).

More terms make V less noisy, but bring in faster waves, which bias it. `method.series.terms` gives M, or names a rule,
``cpe`` or ``mse``, by which `chosen_terms` chooses it in each replication (their section 7). The symbols L, phi, A and
B are theirs in this file. ``cpe`` is the default if the user names this variance. Under ``variance=auto`` the rule is
``block_cpe``, which also finds the persistence that theirs overlooks: see `block_terms`.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import scipy
from scipy import special

from ...errors import SimlabError
from ...fields import Array, Range
from ..numerics.linalg import cross, gram, product, solve, span, transpose
from ..roles import Roles
from .base import Covariance, Influence, Variance

TermsRule = Literal["cpe", "mse"]

_BLOCKS_FOR_EACH_SERIES = 4  # with no more, a VAR(1) for the blocks' sums would be noise


@dataclass(frozen=True)
class Series(Variance):
    """The mean square of the influence's projections on M sines and cosines, or on M cosines."""

    name = "series"
    offers = ()
    bands = "pointwise"
    converges = False
    tuned = True

    terms: Annotated[int, Range(1, 100_000)] | TermsRule | Literal["block_cpe", "auto"] = "auto"
    basis: Literal["fourier", "cosine"] = "fourier"

    def __call__(self, influence: Influence) -> Covariance:
        projections = self._projections(influence)
        if isinstance(self.terms, int):
            terms = np.full(len(projections), float(self.terms))
            used = projections[..., : self.terms]
        else:
            terms = self._chosen_terms(influence)
            # All are summed, as a cut at the batch's largest M would let the other replications change the rounding.
            is_used = np.arange(projections.shape[-1]) < terms[:, None]
            used = projections * is_used[:, None].astype(float)
        matrix = gram(used) * (2 / terms)[:, None, None]
        return Covariance(matrix, variance_df=terms, hotelling=True)

    def _chosen_terms(self, influence: Influence) -> Array:
        psi = influence.values
        if self.terms != "block_cpe":
            return chosen_terms(psi, "mse" if self.terms == "mse" else "cpe")
        terms, p = block_terms(psi), psi.shape[1]
        if influence.fit is None and p > 1:  # GMM's one M for all moments must suit each single estimate too
            return np.minimum(terms, np.maximum(block_terms(_most_persistent(psi)), 2 * p))
        return terms

    def _projections(self, influence: Influence) -> Array:
        """Return every L_m over sqrt(2), but for its sign: ``(R, p, about n)``."""
        if self.basis == "cosine":
            return scipy.fft.dct(influence.values)[..., 1:] / 2
        # The Fourier transform at frequency m is the sum against the cosine, less i times that against the sine.
        # Viewed as floats, the two alternate as the waves do.
        return influence.fourier_transform[..., 1:].view(float)

    def check(self, roles: Roles, n: int, size: int) -> None:
        fewest_terms = self.terms if isinstance(self.terms, int) else 2 * size
        if not size <= fewest_terms <= n - 2:
            limits = f"between {size} and n - 2 = {n - 2}"
            raise SimlabError(f"method.series.terms={self.terms} is not possible here; it must be {limits}")

    @property
    def pools_series(self) -> bool:
        return self.terms == "mse"


def chosen_terms(series: Array, rule: TermsRule) -> Array:
    """Return the M that a rule chooses for ``(R, p, n)`` series: ``(R,)``, rounded up to an even number.

    Both rules plug in the long-run variance Omega and the bias matrix B of a VAR(1). M stays between 2p and the
    largest even number below n, which it is where Omega and B are not defined.

    cpe
        The least error in the coverage probability of a 95% region, with c the chi-square(p) critical value:
        ``M = (p (c + p) / (4 |trace(Omega^-1 B)|))^(1/3) n^(2/3)``.
    mse
        The least mean squared error of V, with each series scaled to a long-run variance of one:
        ``M = ((trace(Omega)^2 + trace(Omega^2)) / (4 trace(B^2)))^(1/5) n^(4/5)``.
    """
    _, p, n = series.shape
    omega, bias = _long_run_and_bias(*_fit_var1(series))
    if rule == "cpe":
        relative_bias = np.abs(_trace(solve(omega, bias)))
        critical = special.chdtri(p, 0.05)
        best = (p * (critical + p) / (4 * relative_bias)) ** (1 / 3) * n ** (2 / 3)
    else:
        units = np.sqrt(np.diagonal(omega, axis1=1, axis2=2))
        omega = omega / units[:, None] / units[..., None]
        bias = bias / units[:, None] / units[..., None]
        noise = _trace(omega) ** 2 + (omega**2).sum((1, 2))
        best = (noise / (4 * (bias**2).sum((1, 2)))) ** (1 / 5) * n ** (4 / 5)
    even = 2 * np.ceil(best / 2)
    return np.fmin(np.maximum(even, 2 * p), 2 * ((n - 1) // 2))


def block_terms(series: Array) -> Array:
    """Return the M of ``cpe``, or that for the sums over blocks of n^(1/3) rows if it is smaller: ``(R,)``.

    psi is often a persistent series plus white noise: if the regressors change fast, if the error has a transitory
    part, or if the outcome is binary. A VAR(1) then finds little persistence, and takes far too many terms. In sums
    over blocks the noise averages out, while the slow waves, which M counts, stay as they are.
    """
    count, p, n = series.shape
    terms = chosen_terms(series, "cpe")
    length = round(n ** (1 / 3))
    blocks = n // length
    if blocks <= _BLOCKS_FOR_EACH_SERIES * p:
        return terms
    sums = series[..., : blocks * length].reshape(count, p, blocks, length).sum(-1)
    return np.minimum(terms, chosen_terms(sums - sums.mean(-1, keepdims=True), "cpe"))


def _most_persistent(series: Array) -> Array:
    """Return the combination with the largest first autocorrelation: ``(R, p, n) -> (R, 1, n)``."""
    basis = span(series - series.mean(-1, keepdims=True)).basis
    lagged = np.nan_to_num(cross(basis[..., 1:], basis[..., :-1]))
    _, vectors = np.linalg.eigh(lagged + transpose(lagged))
    return product(vectors[:, None, :, -1], basis)


def _fit_var1(series: Array) -> tuple[Array, Array]:
    """Fit ``S_t = A S_{t-1} + u_t`` by least squares, and return A and the covariance Sigma of u, ``(R, p, p)``.

    There is no intercept. Both are those of the series scaled to length one, so that their units do not matter.
    """
    n = series.shape[-1]
    squares = gram(series)
    lengths = np.sqrt(np.diagonal(squares, axis1=1, axis2=2))
    units = lengths[:, None] * lengths[..., None]
    total = squares / units  # the sum of S_t S_t'
    first = _outer(series[..., 0]) / units
    last = _outer(series[..., -1]) / units
    lagged = cross(series[..., :-1], series[..., 1:]) / units  # the sum of S_{t-1} S_t'

    slopes = transpose(solve(total - last, lagged))
    sigma = (total - first - product(slopes, lagged)) / (n - 1)
    return slopes, sigma


def _long_run_and_bias(slopes: Array, sigma: Array) -> tuple[Array, Array]:
    """Return a VAR(1)'s long-run variance Omega and bias matrix B, given its A and Sigma. All are ``(R, p, p)``.

    The estimate of Omega from M terms has a bias of about ``(M / n)^2 B``. For the autocovariances Gamma_j::

        Omega = (I - A)^-1 Sigma (I - A')^-1
        B = -(pi^2 / 6) (sum over all lags j of j^2 Gamma_j)
    """
    count, p, _ = slopes.shape
    identity = np.broadcast_to(np.eye(p), slopes.shape)
    inverse = solve(identity - slopes, identity)
    omega = cross(product(inverse, sigma), inverse)

    # Gamma_0 = A Gamma_0 A' + Sigma, which is linear in the entries of Gamma_0.
    kronecker = (slopes[:, :, None, :, None] * slopes[:, None, :, None, :]).reshape(count, p * p, p * p)
    gamma_0 = solve(np.eye(p * p) - kronecker, sigma.reshape(count, -1, 1)).reshape(slopes.shape)

    # Gamma_j = A^j Gamma_0, so the sum over j >= 1 is A (I + A) (I - A)^-3 Gamma_0.
    numerator = product(slopes, identity + slopes)
    over_cube = product(product(inverse, inverse), product(inverse, gamma_0))
    positive_lags = product(numerator, over_cube)
    return omega, -(np.pi**2 / 6) * (positive_lags + transpose(positive_lags))


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]


def _trace(matrices: Array) -> Array:
    return np.trace(matrices, axis1=1, axis2=2)
