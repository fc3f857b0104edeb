"""The dimension and the uniform bands of Chen, Christensen and Kankanala, for one sample.

docs/adaptive.md lists the steps. B-splines are kept sparse, so time and memory grow in proportion to n.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np
import scipy
from numpy.random import Generator

from ....fields import Array
from ...inference.curves import critical_value
from ...sieves.basis import Sieve
from ...sieves.local import LocalTerms
from ...sieves.spline import Spline

DRAWS, POINTS = 1000, 100  # of the test between candidates
_BOUND, _MARGIN = 10, 1.1
_RANK = 1.5e-8  # the least eigenvalue of a Gram matrix that counts, as a share of the largest


def dimensions(sieve: Sieve, level: int) -> tuple[int, int]:
    """Of the sieve and of its instruments, at a resolution."""
    return 2**level + sieve.degree, 2 ** (level + 2) + sieve.degree + 1


def instrument_sieve(sieve: Sieve) -> Sieve:
    return Sieve("spline", degree=sieve.degree + 1, knots=sieve.knots)


def _whitener(gram: Array) -> tuple[Array, Array]:
    """A square T for which T'T is the generalised inverse, and the directions that it leaves out, as rows."""
    lower, failed = scipy.linalg.lapack.dpotrf(gram, lower=True)
    if not failed:
        inverse = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
        if (inverse**2).sum() * gram.sum(0).max() < 1 / _RANK:  # a bound on the condition number
            return inverse, gram[:0]
    values, vectors = np.linalg.eigh(gram)
    kept = values > _RANK * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T, vectors[:, ~kept].T


@dataclass(frozen=True)
class _Candidate:
    """A fit whose coefficients are those of terms that are orthonormal in the sample."""

    level: int
    basis: Spline
    whitener: Array  # (J, J)
    unseen: Array  # (d, J): the combinations of B-splines that vanish on the sample
    correlation: float
    bread: Array  # (J, K): from the instruments' products with a variable to its coefficients
    coef: Array
    scores: LocalTerms  # the K instruments times the residuals

    def basis_values(self, points: Array, derivative: int = 0) -> Array:
        """``(J, m)``, with NaN where the choice of a generalised inverse would matter."""
        values = self.basis.bsplines(points, derivative)
        values[:, np.linalg.norm(self.unseen @ values, axis=0) > 1e-3 * np.linalg.norm(values, axis=0)] = (
            np.nan
        )
        return self.whitener @ values


def _fitted(level: int, basis: Spline, instruments: Spline | None, y: Array) -> _Candidate:
    x = basis.local()
    z = instruments.local() if instruments else x
    whitener, unseen = _whitener(x.cross(x))
    bread, correlation = whitener, 1.0
    if instruments:
        theirs = _whitener(z.cross(z))[0]
        left, values, right = np.linalg.svd(theirs @ z.cross(x) @ whitener.T, full_matrices=False)
        correlation = float(values[-1]) if len(values) == x.size else 0.0
        bread = (right.T / np.maximum(values, _RANK)) @ left.T @ theirs
    coef = bread @ z.project(y)
    scores = z.times(y - x.combine(coef @ whitener))
    return _Candidate(level, basis, whitener, unseen, correlation, bread, coef, scores)


def _candidates(sieve: Sieve, x: Array, w: Array | None, y: Array) -> Iterator[_Candidate]:
    """Up to the last that the sample's size and the instrument's strength allow."""
    n, distinct = len(x), len(np.unique(x))
    room = _BOUND * np.sqrt(n) / (max(1, (0.1 * np.log(n)) ** 4) if w is None else 1)
    basis = Spline(sieve, x[None], sieve.degree + 1)
    theirs = None if w is None else Spline(instrument_sieve(sieve), w[None], sieve.degree + 2)
    for level in range(n.bit_length()):
        j, k = dimensions(sieve, level)
        size = j * np.sqrt(np.log(j))
        if size > room or (level and (j > distinct or (j if w is None else k) >= n)):
            return
        found = _fitted(level, basis.resized(j), theirs and theirs.resized(k), y)
        if size > room * found.correlation:
            return
        yield found


def _largest_ratios(errors: Array, se: Array) -> Array:
    """Each draw's largest ``|error| / se`` over m points: ``(m, B), (m,) -> (B,)``. It overwrites the errors."""
    np.abs(errors, out=errors)
    errors *= 1 / se[:, None]
    return np.fmax.reduce(errors)  # NaN does not count


def _root(candidates: Sequence[_Candidate]) -> list[Array]:
    """Each one's rows of a Cholesky factor of all the coefficients' covariance, which is nearly singular."""
    ends = np.cumsum([len(own.bread) for own in candidates])
    rows = [slice(end - len(own.bread), end) for own, end in zip(candidates, ends, strict=True)]
    lower = np.zeros((ends[-1], ends[-1]))
    for (a, columns), (b, own) in combinations_with_replacement(zip(candidates, rows, strict=True), 2):
        lower[own, columns] = b.bread @ (b.scores.cross(a.scores) @ a.bread.T)
    for own in rows:
        variances = np.diag(lower[own, own])
        np.fill_diagonal(lower[own, own], variances + 1e-11 * variances.max() + 1e-300)
    return np.split(np.linalg.cholesky(lower), ends[:-1])


@dataclass(frozen=True)
class Choice:
    level: int
    dim: int
    dims: list[int]  # of the candidates; none if the instrument is too weak
    correlations: list[float]
    theta: float = np.nan
    bands: Sequence[float] = ()  # critical values


@dataclass(frozen=True)
class Band:
    points: Array
    derivative: int
    level: float
    draws: int


def choose(
    sieve: Sieve, x: Array, w: Array | None, y: Array, bands: Sequence[Band], rng: Generator
) -> Choice:
    """Without an instrument w, the model is a regression."""
    fits = list(_candidates(sieve, x, w, y - y.mean()))
    if not fits:
        return Choice(0, 0, [], [], bands=[np.nan] * len(bands))
    most = fits[-1].basis.size
    fits = [own for own in fits if own.basis.size >= 0.1 * np.log(most) ** 2]
    roots = _root(fits)
    normals = rng.standard_normal((max([DRAWS, *(band.draws for band in bands)]), roots[0].shape[1]))
    ends = np.cumsum([len(root) for root in roots])  # beyond which a root is zero
    draws = [root[:, :end] @ normals[:, :end].T for root, end in zip(roots, ends, strict=True)]

    terms = [own.basis_values(np.linspace(x.min(), x.max(), POINTS)).T for own in fits]
    values = [at @ own.coef for at, own in zip(terms, fits, strict=True)]
    factors = [at @ root for at, root in zip(terms, roots, strict=True)]
    errors = [at @ own[:, :DRAWS] for at, own in zip(terms, draws, strict=True)]
    largest, ratios = np.zeros(DRAWS), np.zeros(len(fits))
    for a, b in combinations(range(len(fits)), 2):
        se = np.linalg.norm(factors[a] - factors[b], axis=1)
        ratios[a] = np.fmax.reduce(np.abs(values[a] - values[b]) / se, initial=ratios[a])
        largest = np.fmax(largest, _largest_ratios(errors[a] - errors[b], se))
    theta = float(critical_value(largest, 1 - min(0.5, np.sqrt(np.log(most) / most))))
    chosen = int(np.argmax(ratios <= _MARGIN * theta))
    chosen = chosen if w is None else min(chosen, max(len(fits) - 2, 0))

    def critical(band: Band) -> float:
        largest = np.zeros(band.draws)
        for j in range(len(fits) - 2 * (chosen < len(fits) - 2)):
            at = fits[j].basis_values(band.points, band.derivative).T
            own, se = at @ draws[j][:, : band.draws], np.linalg.norm(at @ roots[j], axis=1)
            largest = np.fmax(largest, _largest_ratios(own, se))
        widening = max(np.log(np.log(fits[chosen].basis.size)), 0) * theta
        return float(critical_value(largest, band.level) + widening)

    dims, correlations = [own.basis.size for own in fits], [own.correlation for own in fits]
    return Choice(fits[chosen].level, dims[chosen], dims, correlations, theta, list(map(critical, bands)))
