"""Chen (2007), Section 2.4: profile sieve minimum distance in a partially additive IV regression."""

from typing import Any

import numpy as np
from scipy.special import expit

from .bases import Basis, Polynomial, Sample, Spline, gram, once


def draw(rng: np.random.Generator, n: int = 1000, r: float = 0.9) -> Sample:
    """Y1 = X1 + logistic(Y2) + log(1 + X2) + U and Y2 = X1 + X2 + X3 + r U + e, with heteroskedastic U."""
    x1, x2, x3 = rng.uniform(size=(3, n))
    u = np.sqrt((x1**2 + x2**2 + x3**2) / 3) * rng.standard_normal(n)
    y2 = x1 + x2 + x3 + r * u + np.sqrt(0.1) * rng.standard_normal(n)
    return {"y1": x1 + expit(y2) + np.log1p(x2) + u, "y2": y2, "x1": x1, "x2": x2, "x3": x3}


def instruments(sample: Sample) -> np.ndarray:
    """The 26 instruments, in the chapter's order: quartic splines in X1, X2, X3 and six interactions."""
    x1, x2, x3 = sample["x1"], sample["x2"], sample["x3"]

    def truncated(x: np.ndarray, knot: float) -> np.ndarray:
        return np.square(np.maximum(x - knot, 0) ** 2)

    columns = [np.ones_like(x1)]
    for x, knots in ((x1, [0.5]), (x2, [0.5]), (x3, [0.1, 0.25, 0.5, 0.75, 0.9])):
        columns += [x, square := x * x, square * x, square * square, *(truncated(x, knot) for knot in knots)]
    for term in (x3, truncated(x3, 0.25), truncated(x3, 0.75)):
        columns += [x1 * term, x2 * term]
    return np.column_stack(columns)


def sieve(basis: str, k: int, x: np.ndarray) -> Basis:
    """k terms with the constant: a quadratic spline with knots at quantiles of x, or polynomials."""
    if basis == "spline":
        return Spline(2, np.quantile(x, np.arange(1, k - 2) / (k - 2)), x.min(), x.max())
    if basis == "hermite":
        return Polynomial(k - 1, x.min(), x.max())
    raise ValueError(f"unknown basis {basis!r}; use 'spline' or 'hermite'")


@once
def _projection(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal instruments, and the coordinates of y1 and x1 in them."""
    W = np.linalg.qr(instruments(sample))[0]
    return W, W.T @ sample["y1"], W.T @ sample["x1"]


@once
def _central(sample: Sample, name: str) -> np.ndarray:
    return np.quantile(sample[name], [0.025, 0.975])


@once
def _terms(sample: Sample, name: str, basis: str, k: int) -> tuple[Basis, np.ndarray, np.ndarray]:
    """A sieve, its coordinates in the instruments, and the integral of h''^2 over the variable's central 95%."""
    own = sieve(basis, k, sample[name])
    return own, _projection(sample)[0].T @ own(sample[name]), gram(own, *_central(sample, name), (2,))


def profile_iv(
    sample: Sample,
    basis: str,
    k1: int,
    k2: int,
    lambda1: float,
    lambda2: float,
    grid1: np.ndarray,
    grid2: np.ndarray,
) -> dict[str, Any]:
    """beta, h1 on `grid1` and h2 on `grid2`, located so that h2(0.5) = log(1.5).

    Given beta, the sieve coefficients minimise r'P(P'P)^-1 P'r + lambda1 Pen(h1) + lambda2 Pen(h2), where r
    is the residual. beta then minimises the first term alone.
    """
    (sieve1, B1, C1), (sieve2, B2, C2) = _terms(sample, "y2", basis, k1), _terms(sample, "x2", "spline", k2)
    _, y, x = _projection(sample)
    # Both sieves span the constant, so the second gives up its first term.
    B, C = np.hstack([B1, B2[:, 1:]]), np.zeros((k1 + k2 - 1,) * 2)
    C[:k1, :k1], C[k1:, k1:] = lambda1 * C1, lambda2 * C2[1:, 1:]

    smoother = np.linalg.solve(B.T @ B + C, B.T)
    y_rest, x_rest = y - B @ (smoother @ y), x - B @ (smoother @ x)
    beta = x_rest @ y_rest / (x_rest @ x_rest)
    pi1, pi2 = np.split(smoother @ (y - beta * x), [k1])

    shift = sieve2(0.5)[0, 1:] @ pi2 - np.log(1.5)
    return {"beta": float(beta), "h1": sieve1(grid1) @ pi1 + shift, "h2": sieve2(grid2)[:, 1:] @ pi2 - shift}


def iv_linearmodels(sample: Sample, basis: str, k1: int, k2: int) -> dict[str, float]:
    """beta by unpenalised 2SLS from linearmodels.

    Every regressor is passed as endogenous, so that the instruments are exactly the 26 columns.
    """
    from linearmodels.iv import IV2SLS

    y2, x2 = sample["y2"], sample["x2"]
    regressors = np.column_stack([sample["x1"], sieve(basis, k1, y2)(y2), sieve("spline", k2, x2)(x2)[:, 1:]])
    fit = IV2SLS(sample["y1"], None, regressors, instruments(sample)).fit()
    return {"beta": float(fit.params.iloc[0])}
