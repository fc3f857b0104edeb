"""The adaptive choice of a spline's dimension, and the critical values of its uniform bands, for one sample.

The model is y = h(x) + u, with an instrument w or without. In this file J is the spline's dimension and K that of its
instruments, as in the paper.

1. **Candidates.** Resolution l has a spline on 2^l segments. Its instruments are one degree higher, on four times the
   segments. The candidates end at the last J with ``J sqrt(log J) / s <= 10 sqrt(n)``, where s is the least canonical
   correlation of the spline with its instruments. Those below ``0.1 log(J_max)^2`` are dropped.
2. **Draws.** The errors of all candidates' coefficients are drawn together, from their estimated normal law.
3. **Threshold.** theta is a quantile, over the draws, of the largest t ratio between any two candidates' curves.
4. **Choice.** It is the least J whose t ratios against all larger candidates stay within 1.1 theta (Lepski's method).
5. **Bands.** The critical value is ``z + theta log log J``. Here z is a quantile of the largest t ratio over the band's
   points and the candidates, and the second term allows for the sieve's bias.

B-splines are kept sparse, so time and memory grow in proportion to n.
docs/sieves.md#the-adaptive-dimension reports the bands' coverage.

References
----------
Chen, Christensen and Kankanala, "Adaptive estimation and uniform confidence bands for nonparametric structural
functions and elasticities".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, pairwise

import numpy as np
import scipy
from numpy.random import Generator

from ....fields import Array
from ...inference.curves import critical_value
from ...sieves.basis import Sieve
from ...sieves.local import LocalTerms
from ...sieves.spline import Spline

DRAWS = 1000  # of the test between candidates
POINTS = 100  # at which that test compares them
_BOUND = 10  # the constant in step 1
_MARGIN = 1.1  # the constant in step 4
_RANK = 1.5e-8  # the least eigenvalue of a Gram matrix that counts, as a share of the largest


@dataclass(frozen=True)
class Band:
    """A uniform band that is asked for: of this derivative at these points, from so many draws."""

    points: Array
    derivative: int
    level: float
    draws: int


@dataclass(frozen=True)
class Choice:
    """What the rule has chosen in one sample."""

    resolution: int
    dim: int
    dims: list[int]  # of the candidates; none if the instrument is too weak
    correlations: list[float]  # each candidate's s
    theta: float = np.nan
    bands: Sequence[float] = ()  # each band's critical value


def choose(
    sieve: Sieve, x: Array, w: Array | None, y: Array, bands: Sequence[Band], rng: Generator
) -> Choice:
    """Take the five steps for ``(n,)`` variables. Without an instrument w, the model is a regression."""
    candidates = list(_candidates(sieve, x, w, y - y.mean()))
    if not candidates:
        return Choice(resolution=0, dim=0, dims=[], correlations=[], bands=[np.nan] * len(bands))
    largest_dim = candidates[-1].dim
    candidates = [candidate for candidate in candidates if candidate.dim >= 0.1 * np.log(largest_dim) ** 2]
    errors = _draw_errors(candidates, max([DRAWS, *(band.draws for band in bands)]), rng)

    observed_ratios, drawn_ratios = _contrasts(candidates, errors, np.linspace(x.min(), x.max(), POINTS))
    alpha = min(0.5, np.sqrt(np.log(largest_dim) / largest_dim))
    theta = float(critical_value(drawn_ratios, 1 - alpha))

    position = int(np.argmax(observed_ratios <= _MARGIN * theta))
    if w is not None:  # with instruments, the choice stays below the largest candidate
        position = min(position, max(len(candidates) - 2, 0))
    chosen = candidates[position]

    # The two largest candidates count towards z only if one of them was chosen.
    in_band = len(candidates) - 2 if position < len(candidates) - 2 else len(candidates)
    widening = max(np.log(np.log(chosen.dim)), 0) * theta
    return Choice(
        resolution=chosen.resolution,
        dim=chosen.dim,
        dims=[candidate.dim for candidate in candidates],
        correlations=[candidate.correlation for candidate in candidates],
        theta=theta,
        bands=[float(_band_quantile(band, candidates[:in_band], errors) + widening) for band in bands],
    )


def dimensions(sieve: Sieve, resolution: int) -> tuple[int, int]:
    """Return J and K at a resolution."""
    return 2**resolution + sieve.degree, 2 ** (resolution + 2) + sieve.degree + 1


def instrument_sieve(sieve: Sieve) -> Sieve:
    """Return the settings of the instruments' spline."""
    return Sieve("spline", degree=sieve.degree + 1, knots=sieve.knots)


@dataclass(frozen=True)
class _Candidate:
    """The fit at one resolution. Its coefficients are those of terms that are orthonormal in the sample."""

    resolution: int
    spline: Spline
    whitener: Array  # (J, J): from the B-splines to those terms
    unseen: Array  # (d, J): the combinations of B-splines that vanish on the sample
    correlation: float  # s
    bread: Array  # (J, K): from the instruments' products with a variable to its coefficients
    coef: Array  # (J,)
    scores: LocalTerms  # the K instruments times the residuals

    @property
    def dim(self) -> int:
        return self.spline.size

    def basis_values(self, points: Array, derivative: int = 0) -> Array:
        """Return the terms, ``(m, J)``, with NaN at points where the sample does not determine the curve."""
        values = self.spline.bsplines(points, derivative)
        undetermined = np.linalg.norm(self.unseen @ values, axis=0) > 1e-3 * np.linalg.norm(values, axis=0)
        values[:, undetermined] = np.nan
        return (self.whitener @ values).T


def _candidates(sieve: Sieve, x: Array, w: Array | None, y: Array) -> Iterator[_Candidate]:
    """Step 1: yield the fits up to the last that the sample's size and the instrument's strength allow."""
    n, distinct_values = len(x), len(np.unique(x))
    bound = _BOUND * np.sqrt(n)
    if w is None:  # s is then one, and this factor stands in for it
        bound /= max(1, (0.1 * np.log(n)) ** 4)
    spline = Spline(sieve, x[None], sieve.degree + 1)
    instruments = None if w is None else Spline(instrument_sieve(sieve), w[None], sieve.degree + 2)
    for resolution in range(n.bit_length()):
        j, k = dimensions(sieve, resolution)
        complexity = j * np.sqrt(np.log(j))
        exceeds_sample = j > distinct_values or (j if w is None else k) >= n
        if complexity > bound or (resolution > 0 and exceeds_sample):
            return
        candidate = _fit(resolution, spline.resized(j), instruments.resized(k) if instruments else None, y)
        if complexity > bound * candidate.correlation:
            return
        yield candidate


def _fit(resolution: int, spline: Spline, instruments: Spline | None, y: Array) -> _Candidate:
    """Fit by least squares, or by two-stage least squares through the canonical correlations."""
    x = spline.local()
    z = instruments.local() if instruments else x
    whitener, unseen = _whitener(x.cross(x))
    bread, correlation = whitener, 1.0
    if instruments:
        z_whitener, _ = _whitener(z.cross(z))
        left, correlations, right = np.linalg.svd(z_whitener @ z.cross(x) @ whitener.T, full_matrices=False)
        correlation = float(correlations[-1]) if len(correlations) == x.size else 0.0
        bread = (right.T / np.maximum(correlations, _RANK)) @ left.T @ z_whitener
    coef = bread @ z.project(y)
    residuals = y - x.combine(coef @ whitener)
    return _Candidate(resolution, spline, whitener, unseen, correlation, bread, coef, z.times(residuals))


def _whitener(gram: Array) -> tuple[Array, Array]:
    """Return a square T for which T'T is the generalised inverse, and the directions that it leaves out, as rows.

    Cholesky's factor serves where the matrix is surely well conditioned, as eigenvalues cost far more.
    """
    lower, failed = scipy.linalg.lapack.dpotrf(gram, lower=True)
    if not failed:
        inverse, _ = scipy.linalg.lapack.dtrtri(lower, lower=True)
        condition_bound = (inverse**2).sum() * gram.sum(0).max()
        if condition_bound < 1 / _RANK:
            return inverse, gram[:0]
    values, vectors = np.linalg.eigh(gram)
    kept = values > _RANK * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T, vectors[:, ~kept].T


@dataclass(frozen=True)
class _Errors:
    """The errors in one candidate's coefficients."""

    root: Array  # (J, sum of all J): its rows of a Cholesky factor of all the candidates' covariance
    draws: Array  # (J, B)


def _draw_errors(candidates: Sequence[_Candidate], draws: int, rng: Generator) -> list[_Errors]:
    """Step 2: draw all the candidates' errors together, from their robust covariance."""
    edges = np.cumsum([0, *(len(candidate.coef) for candidate in candidates)])
    blocks = [slice(start, stop) for start, stop in pairwise(edges)]
    covariance = np.zeros((edges[-1], edges[-1]))  # only its lower triangle is filled, and read
    for i, j in combinations_with_replacement(range(len(candidates)), 2):
        smaller, larger = candidates[i], candidates[j]
        covariance[blocks[j], blocks[i]] = larger.bread @ (
            larger.scores.cross(smaller.scores) @ smaller.bread.T
        )
    for block in blocks:  # nested splines make it nearly singular
        variances = np.diag(covariance[block, block])
        np.fill_diagonal(covariance[block, block], variances + 1e-11 * variances.max() + 1e-300)
    root = np.linalg.cholesky(covariance)
    normals = rng.standard_normal((draws, edges[-1]))
    return [_Errors(root[block], root[block, : block.stop] @ normals[:, : block.stop].T) for block in blocks]


def _contrasts(
    candidates: Sequence[_Candidate], errors: Sequence[_Errors], points: Array
) -> tuple[Array, Array]:
    """Return the largest t ratios between candidates' curves, for steps 3 and 4.

    They are each candidate's against the larger ones, ``(c,)``, and each draw's over all pairs, ``(B,)``.
    """
    curves, curve_roots, curve_draws = [], [], []
    for candidate, error in zip(candidates, errors, strict=True):
        terms = candidate.basis_values(points)
        curves.append(terms @ candidate.coef)
        curve_roots.append(terms @ error.root)
        curve_draws.append(terms @ error.draws[:, :DRAWS])

    observed, drawn = np.zeros(len(candidates)), np.zeros(DRAWS)
    for i, j in combinations(range(len(candidates)), 2):
        se = np.linalg.norm(curve_roots[i] - curve_roots[j], axis=1)
        observed[i] = np.fmax.reduce(np.abs(curves[i] - curves[j]) / se, initial=observed[i])
        drawn = np.fmax(drawn, _largest_ratios(curve_draws[i] - curve_draws[j], se))
    return observed, drawn


def _band_quantile(band: Band, candidates: Sequence[_Candidate], errors: Sequence[_Errors]) -> Array:
    """Return z of step 5, over the `candidates` that are given. They are the leading ones of the `errors`."""
    largest = np.zeros(band.draws)
    for candidate, error in zip(candidates, errors, strict=False):
        terms = candidate.basis_values(band.points, band.derivative)
        se = np.linalg.norm(terms @ error.root, axis=1)
        largest = np.fmax(largest, _largest_ratios(terms @ error.draws[:, : band.draws], se))
    return critical_value(largest, band.level)


def _largest_ratios(errors: Array, se: Array) -> Array:
    """Return each draw's largest ``|error| / se`` over m points: ``(m, B), (m,) -> (B,)``.

    NaN does not count. The `errors` are overwritten.
    """
    np.abs(errors, out=errors)
    errors *= 1 / se[:, None]
    return np.fmax.reduce(errors)
