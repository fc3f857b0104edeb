"""Cattaneo and Farrell (2013): tensor splines and partitioning estimators of a function of two variables."""

import numpy as np
from numpy.random import Generator

from .bases import even_spline

LOW, HIGH = 0.05, 0.95
POINTS = np.array([[0.5, 0.5], [0.1, 0.5], [0.1, 0.1]])
MODELS = {
    (1, 3): [1, 3],
    (1, 4): [2],
    (3, 2): [1, 2, 3],
}  # those that share a degree and a number of segments


def truth(model: int, x: np.ndarray) -> np.ndarray:
    a, b = x.T
    if model == 1:
        across = 8 * (b - 0.5) ** 2
        return 0.7 * np.exp(-3 * ((4 * a - 1.2) ** 2 + across)) + np.exp(-3 * ((4 * a - 2.8) ** 2 + across))
    if model == 2:
        return np.sin(5 * a) * np.sin(10 * b)
    return (1 - (4 * a - 2) ** 2) ** 2 * np.sin(5 * b) / 5


def spline(x: np.ndarray, y: np.ndarray, at: np.ndarray, degree: int, segments: int) -> np.ndarray:
    """The fits of the columns of y on a tensor product of B-splines, at the rows of x and then of `at`."""
    basis = even_spline(degree, segments - 1, LOW, HIGH)
    a, b = np.vstack([x, at]).T
    terms = (basis(a)[:, :, None] * basis(b)[:, None]).reshape(len(a), -1)
    X = terms[: len(x)]
    return terms @ np.linalg.solve(X.T @ X, X.T @ y)


def partition(x: np.ndarray, y: np.ndarray, at: np.ndarray, degree: int, segments: int) -> np.ndarray:
    """The same by a polynomial of total `degree` in each cell. A point on an edge belongs to the upper cell."""
    scaled = (np.vstack([x, at]) - LOW) / (HIGH - LOW) * segments
    corner = np.clip(np.floor(scaled + 1e-9), 0, segments - 1)
    a, b = (np.vander(z, degree + 1, increasing=True) for z in (scaled - corner - 0.5).T)
    terms = np.column_stack([a[:, i] * b[:, j] for i in range(degree + 1) for j in range(degree + 1 - i)])
    cells = corner @ [segments, 1]
    fitted = np.empty((len(terms), y.shape[1]))
    for cell in range(segments**2):
        inside = np.flatnonzero(cells == cell)
        rows = inside[inside < len(x)]
        X = terms[rows]
        fitted[inside] = terms[inside] @ np.linalg.solve(X.T @ X, X.T @ y[rows])
    return fitted


def replication(rng: Generator, n: int = 1000) -> list[np.ndarray]:
    """The mean squared and absolute errors over the sample, and the errors at the points, of all rows of the table."""
    x, noise = rng.uniform(LOW, HIGH, (n, 2)), rng.standard_normal((n, 1))
    truths = {model: truth(model, np.vstack([x, POINTS])) for model in (1, 2, 3)}
    results = []
    for (degree, segments), models in MODELS.items():
        means = np.column_stack([truths[model] for model in models])
        for estimator in (spline, partition):
            errors = estimator(x, means[:n] + noise, POINTS, degree, segments) - means
            results += [(errors[:n] ** 2).mean(0), np.abs(errors[:n]).mean(0), errors[n:]]
    return results


def loop(reps: int) -> list[list[np.ndarray]]:
    """The study cattaneo_farrell_2013."""
    rng = np.random.default_rng(0)
    return [replication(rng) for _ in range(reps)]
