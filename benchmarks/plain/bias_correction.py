"""Cattaneo, Farrell and Feng (2020): spline regression with three robust bias corrections.

Every estimator is linear in y, so it is written as weights on the outcomes: at some points, and at the sample.
"""

from dataclasses import dataclass
from math import comb, factorial

import numpy as np
from numpy.random import Generator
from scipy import special

from .bases import Sample, Spline, even_spline, once

POINTS = np.array([0.2, 0.5, 0.8])
GRID = np.arange(1, 101) / 101
ROWS = [  # the correction, the interior knots, and whether the table has its band
    ("none", 7, True),
    ("higher_order", 7, False),
    ("least_squares", 5, False),
    ("least_squares", 7, True),
    ("plug_in", 5, False),
    ("plug_in", 7, True),
]


def truth(x: np.ndarray) -> np.ndarray:
    u = 2 * x - 1
    return np.sin(1.5 * np.pi * u) / (1 + 18 * u**2 * (1 + np.sign(u)))


def draw(rng: Generator, n: int = 1000) -> Sample:
    x = rng.uniform(size=n)
    return {"x": x, "y": truth(x) + rng.standard_normal(n)}


@once
def _regression(sample: Sample, degree: int, kappa: int) -> tuple[Spline, np.ndarray, np.ndarray]:
    """The splines, their values X at the sample, and (X'X)^-1 X'."""
    x = sample["x"]
    basis = even_spline(degree, kappa, x.min(), x.max())
    X = basis(x)
    return basis, X, np.linalg.solve(X.T @ X, X.T)


def leading_error(q: Spline, lo: float, hi: float, x: np.ndarray, derivative: int = 0) -> np.ndarray:
    """q^(m) b^m B_m(z) / m!, or its derivative, for splines q of degree m and Bernoulli's polynomial B_m."""
    edges = np.r_[lo, q.knots, hi]
    segment = np.searchsorted(q.knots, x, "right")
    b = np.diff(edges)[segment]
    order = q.degree - derivative
    numbers = special.bernoulli(order)
    bernoulli = np.polyval([comb(order, j) * numbers[j] for j in range(order + 1)], (x - edges[segment]) / b)
    return q(x, q.degree) * (b**order * bernoulli / factorial(order))[:, None]


@dataclass(frozen=True)
class Smoother:
    """An estimate ``terms(x) @ weights @ y``."""

    sample: Sample
    correction: str
    degree: int
    kappa: int

    def terms(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        p, _, _ = _regression(self.sample, self.degree + (self.correction == "higher_order"), self.kappa)
        if self.correction in ("none", "higher_order"):
            return p(x, derivative)
        return np.hstack([p(x, derivative), self._error(x, derivative)])

    def _error(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        q, _, _ = _regression(self.sample, self.degree + 1, self.kappa)
        if self.correction == "least_squares":
            return q(x, derivative)
        return leading_error(q, self.sample["x"].min(), self.sample["x"].max(), x, derivative)

    def at_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms at the sample, and the weights that turn y into their coefficients."""
        _, P, on_p = _regression(self.sample, self.degree + (self.correction == "higher_order"), self.kappa)
        if self.correction in ("none", "higher_order"):
            return P, on_p
        _, Q, on_q = _regression(self.sample, self.degree + 1, self.kappa)
        E = Q if self.correction == "least_squares" else self._error(self.sample["x"])
        return np.hstack([P, E]), np.vstack([on_p - on_p @ E @ on_q, on_q])

    def fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and their HC2 covariance."""
        X, weights = self.at_sample()
        coef = weights @ self.sample["y"]
        residuals = self.sample["y"] - X @ coef
        influence = weights * (residuals / np.sqrt(1 - np.einsum("ik,ki->i", X, weights)))
        return coef, influence @ influence.T


def band(terms: np.ndarray, covariance: np.ndarray, rng: Generator, draws: int = 1000) -> np.ndarray:
    """The half width of the 95% uniform band."""
    values, vectors = np.linalg.eigh(covariance)
    factor = terms @ (vectors * np.sqrt(np.maximum(values, 0)))
    se = np.linalg.norm(factor, axis=1)
    ratios = rng.standard_normal((draws, len(values))) @ (factor.T / se)
    return np.quantile(np.abs(ratios).max(1), 0.95) * se


def replication(rng: Generator) -> list[np.ndarray]:
    """The errors, and the half widths of the intervals and bands, of all rows of the table."""
    sample, results = draw(rng), []
    for correction, kappa, has_band in ROWS:
        smoother = Smoother(sample, correction, 1, kappa)
        coef, covariance = smoother.fit()
        terms = smoother.terms(POINTS)
        results += [terms @ coef - truth(POINTS), 1.96 * np.sqrt((terms @ covariance * terms).sum(1))]
        if has_band:
            terms = smoother.terms(GRID)
            results += [terms @ coef - truth(GRID), band(terms, covariance, rng)]
    return results


def loop(reps: int) -> list[list[np.ndarray]]:
    """The study cattaneo_farrell_feng_2020_rbc."""
    rng = np.random.default_rng(0)
    return [replication(rng) for _ in range(reps)]
