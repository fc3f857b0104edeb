"""Lazarus, Lewis, Stock and Watson (2018), Table 1: six tests of a slope under serial correlation."""

from functools import cache

import numpy as np
from scipy import integrate, linalg, optimize, signal, stats

N = 200
RHOS = (0.3, 0.5, 0.7)
# As in the authors' program, the two rules count lags.
TEXTBOOK_BANDWIDTH = np.ceil(0.75 * N ** (1 / 3)) + 1
LONG_BANDWIDTH = np.ceil(1.3 * np.sqrt(N)) + 1
TERMS = int(0.41 * N ** (2 / 3))


def bartlett(n, bandwidth):
    return linalg.toeplitz(np.maximum(1 - np.arange(n) / bandwidth, 0))


def fixed_b_tail(weights, square):
    """The chance that a squared t ratio exceeds `square`, by Imhof's formula for a sum of chi-squares."""
    centring = np.eye(len(weights)) - 1 / len(weights)
    factors = np.r_[1, -square * np.linalg.eigvalsh(centring @ weights @ centring) / len(weights)]

    def integrand(u):
        return np.sin(np.arctan(factors * u).sum() / 2) / u * np.exp(-np.log1p((factors * u) ** 2).sum() / 4)

    return 0.5 + integrate.quad(integrand, 0, np.inf, limit=200)[0] / np.pi


@cache
def _variances():
    """For each variance, the matrix of its quadratic form in the scores, and the critical value of its squared t."""
    long = bartlett(N, LONG_BANDWIDTH)
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, TERMS + 1), np.arange(N) + 0.5) / N)
    return {
        "nw_textbook": (bartlett(N, TEXTBOOK_BANDWIDTH), stats.chi2.isf(0.05, 1)),
        "nw_fixedb": (long, optimize.brentq(lambda square: fixed_b_tail(long, square) - 0.05, 3, 9)),
        "ewc": (cosines.T @ cosines / TERMS, stats.t.isf(0.025, TERMS) ** 2),
    }


def draw(rng, rho):
    shocks = rng.standard_normal((2, N))
    shocks[:, 1:] *= np.sqrt(1 - rho)
    x, y = signal.lfilter([1], [1, -np.sqrt(rho)], shocks)
    return {"x": x, "y": y}


def squared_t_ratios(sample):
    """Those of a zero slope, by method."""
    x, y = sample["x"] - sample["x"].mean(), sample["y"] - sample["y"].mean()
    loadings = x / (x @ x)
    slope = loadings @ y
    scores = {"": loadings * (y - slope * x), "_null": loadings * y - slope / N}
    return {
        name + suffix: slope**2 / (score @ form @ score)
        for name, (form, _) in _variances().items()
        for suffix, score in scores.items()
    }


def loop(reps, seed=0):
    """Return the whole table: the rejection rate for each rho and method."""
    rng = np.random.default_rng(seed)
    rates = {}
    for rho in RHOS:
        ratios = [squared_t_ratios(draw(rng, rho)) for _ in range(reps)]
        for method in ratios[0]:
            critical = _variances()[method.removesuffix("_null")][1]
            rates[rho, method] = np.mean([ratio[method] > critical for ratio in ratios])
    return rates
