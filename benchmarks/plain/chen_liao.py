"""Chen and Liao (2015): sieve two-step GMM with kernel and series long-run variances."""

from typing import Any

import numpy as np
from scipy.linalg import matmul_toeplitz
from scipy.signal import lfilter
from scipy.special import expit

from .bases import Sample, nested_squares, series_lrv, trig

BURN_IN = 10


def draw(rng: np.random.Generator, n: int, rho: float, theta: float = 0, eta: float = 0) -> Sample:
    """Y1 = h(x) + u and Y2 = X theta + h(x) + v. A nonzero eta invalidates two of the six instruments."""
    shocks = rng.standard_normal((7, n + BURN_IN))
    e1, e2, e3, e4, e5, u, v = lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, BURN_IN:]
    x = expit((e1 + e2 + e3 + e4) / np.sqrt(8) + e5 / np.sqrt(2))
    h = (x * np.log1p(x)) ** 2 + np.exp(x)
    regressors = [e1, e2, ((e1 + e2) * e4 + e3 + v) / 4, ((e1 + e2) * e3 + e4 + v) / 4]
    instruments = [e1, e2, e3 + eta * v, e1 * e4, e4 + eta * v, e1 * e3]
    return {
        "x": x,
        "y1": h + u,
        "y2": theta * sum(regressors) + h + v,
        **{f"x{i}": column for i, column in enumerate(regressors, 1)},
        **{f"d{i}": column for i, column in enumerate(instruments, 1)},
        "h": h,
    }


def andrews_bandwidth(scores: np.ndarray, kernel: str) -> float:
    """Andrews' (1991) plug-in bandwidth, from an AR(1) without intercept for each demeaned column."""
    n = len(scores)
    lagged, current = scores[:-1], scores[1:]
    r = np.sum(lagged * current, axis=0) / np.sum(lagged**2, axis=0)
    s4 = np.mean((current - r * lagged) ** 2, axis=0) ** 2
    scale = np.sum(s4 / (1 - r) ** 4)
    if kernel == "bartlett":
        alpha1 = np.sum(4 * r**2 * s4 / ((1 - r) ** 6 * (1 + r) ** 2)) / scale
        return 1.1447 * (alpha1 * n) ** (1 / 3)
    alpha2 = np.sum(4 * r**2 * s4 / (1 - r) ** 8) / scale
    return (2.6614 if kernel == "parzen" else 1.3221) * (alpha2 * n) ** (1 / 5)


def kernel_weights(z: np.ndarray, kernel: str) -> np.ndarray:
    """The kernel at z = lag / bandwidth > 0."""
    if kernel == "bartlett":
        return np.maximum(1 - z, 0)
    if kernel == "parzen":
        return np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * np.maximum(1 - z, 0) ** 3)
    if kernel == "quadratic_spectral":
        a = 6 * np.pi * z / 5
        return 3 * (np.sin(a) / a - np.cos(a)) / a**2
    raise ValueError(f"unknown kernel {kernel!r}; use 'quadratic_spectral', 'bartlett' or 'parzen'")


def kernel_lrv(scores: np.ndarray, kernel: str, one_sided: bool) -> np.ndarray:
    """Gamma_0 + sum_j w_j (Gamma_j + Gamma_j') of the demeaned scores, Gamma_j = sum_t S_t S_{t-j}' / n.

    `one_sided` puts 2 Gamma_j in the sum. The result is not symmetric, but it reproduces the paper's tables.
    """
    n = len(scores)
    S = scores - scores.mean(axis=0)
    weights = kernel_weights(np.arange(1, n) / andrews_bandwidth(S, kernel), kernel)
    lags = S.T @ matmul_toeplitz((np.r_[0, weights], np.zeros(n)), S)
    return (S.T @ S + lags + (lags if one_sided else lags.T)) / n


def _select_sieve(x: np.ndarray, y: np.ndarray, max_pairs: int, half_aic: bool) -> np.ndarray:
    """Trigonometric columns that minimise RSS/n + 2c/n, where c counts pairs if `half_aic`, else columns."""
    columns, m = trig(x, max_pairs), np.arange(1, max_pairs + 1)
    criteria = nested_squares(columns, y)[2::2] + 2 * (m if half_aic else 2 * m + 1)
    return columns[:, : 2 * (np.argmin(criteria) + 1) + 1]


def _gmm(G: np.ndarray, g: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """With W = V^-1: theta = (G'WG)^-1 G'Wg, the matrix G'WG, and the criterion at theta."""
    W = np.linalg.inv(V)
    information = G.T @ W @ G
    theta = np.linalg.solve(information, G.T @ W @ g)
    moments = g - G @ theta
    return theta, information, moments @ W @ moments


def two_step(
    sample: Sample,
    max_pairs: int,
    one_sided: bool = True,
    half_aic: bool = True,
    pairs: tuple[int, ...] = (3, 4, 5),
    kernel: str = "quadratic_spectral",
) -> dict[str, Any]:
    """Series regression for h, then GMM for theta, with tests of theta = 0 and of the moment conditions.

    `dim` counts the sieve's columns, `theta0` is 2SLS and `theta1` is weighted by the inverse kernel
    long-run variance. `wald` and `j` are compared with chi2(4) and chi2(2). For each M in `pairs`, with
    k = 2M, `f[M]` and `j_series[M]` are compared with F(4, k - 3) and F(2, k - 1).
    """
    y1, y2, n = sample["y1"], sample["y2"], len(sample["x"])
    X = np.column_stack([sample[f"x{i}"] for i in range(1, 5)])
    D = np.column_stack([sample[f"d{i}"] for i in range(1, 7)])

    P = _select_sieve(sample["x"], y1, max_pairs, half_aic)
    fitted = P @ np.linalg.solve(P.T @ P, P.T @ np.column_stack([y1, D]))
    h_hat, D_hat = fitted[:, 0], fitted[:, 1:]

    G, g = D.T @ X / n, D.T @ (y2 - h_hat) / n
    GW0 = np.linalg.solve(D.T @ D / n, G).T
    A0 = np.linalg.solve(GW0 @ G, GW0)
    theta0 = A0 @ g
    scores = D * (y2 - h_hat - X @ theta0)[:, None] - D_hat * (y1 - h_hat)[:, None]
    theta1, information, minimum = _gmm(G, g, kernel_lrv(scores, kernel, one_sided))

    f, j_series = {}, {}
    for m in pairs:
        k = 2 * m
        V = series_lrv(scores, m)
        f[m] = float((k - 3) / (4 * k) * n * theta0 @ np.linalg.solve(A0 @ V @ A0.T, theta0))
        j_series[m] = float((k - 1) / (2 * k) * n * _gmm(G, g, V)[2])

    return {
        "dim": P.shape[1],
        "imse": float(np.mean((h_hat - sample["h"]) ** 2)),
        "theta0": theta0,
        "theta1": theta1,
        "wald": float(n * theta1 @ information @ theta1),
        "j": float(n * minimum),
        "f": f,
        "j_series": j_series,
    }
