"""Hsu and Kuan: estimating theta in Y = theta^2 Z + theta Z^2 + e from a conditional moment restriction."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .bases import Sample, once

THETA = 1.25
MAX_ITERATIONS = 10_000  # a search can crawl through a flat, concave stretch for hundreds of steps
MAX_TRIALS = 40

Criterion = Callable[[float], float]


def draw(
    rng: np.random.Generator, n: int, x_mean: float = 0, rho: float | None = None, sigma2: float | None = None
) -> Sample:
    """Z = X ~ N(x_mean, 1) with standard normal errors, as in Table 1.

    With `rho` (Tables 2, 4, 5), Z = X + nu and corr(e, nu) = rho. With `sigma2` (Table 3), Z = X is uniform
    on (-0.5, 0.5) and e has variance sigma2.
    """
    if rho is not None and sigma2 is not None:
        raise ValueError("rho and sigma2 belong to different designs; give at most one")
    e = rng.standard_normal(n)
    if sigma2 is not None:
        z = x = rng.uniform(-0.5, 0.5, n)
        e = np.sqrt(sigma2) * e
    else:
        z = x = rng.normal(x_mean, 1, n)
    if rho is not None:
        z = x + rho * e + np.sqrt(1 - rho**2) * rng.standard_normal(n)
    return {"y": THETA**2 * z + THETA * z**2 + e, "z": z, "x": x}


def _instruments(x: np.ndarray, estimator: str, k: int) -> np.ndarray:
    """One row per moment: 1(x <= x_j) for "dl", (-1)^j 2 sinh(pi u) / (u - ij), j = -k..k, for "hk"."""
    if estimator == "dl":
        return (x <= x[:, None]).astype(float)
    if estimator == "hk":
        u, j = expit(x), np.arange(-k, k + 1)[:, None]
        return (-1.0) ** j * 2 * np.sinh(np.pi * u) / (u - 1j * j)
    raise ValueError(f"unknown estimator {estimator!r}; use 'nls', 'dl', 'hk' or 'opiv'")


@once
def _powers(sample: Sample) -> np.ndarray:
    """The coefficients of 1, theta and theta^2 in the residual."""
    return np.array([sample["y"], -(sample["z"] ** 2), -sample["z"]])


def criterion(sample: Sample, estimator: str, k: int = 5) -> Criterion:
    """The estimator's criterion as a function of theta, with h = Y - theta^2 Z - theta Z^2.

    "nls" is mean(h^2) and "opiv" is mean(h (2 theta Z + Z^2))^2. Over their instruments w, "dl" averages
    and "hk" sums |mean(h w)|^2. Each is a polynomial, whose coefficients take one pass over the data.
    """
    powers = _powers(sample)
    n = powers.shape[1]
    if estimator in ("nls", "opiv"):
        products = powers @ powers.T / n
    else:
        moments = _instruments(sample["x"], estimator, k) @ powers.T / n
        products = (moments.conj().T @ moments).real / (n if estimator == "dl" else 1)
    (a, b, c), (_, d, e), (_, _, f) = products.tolist()

    def quartic(theta: float) -> float:
        return a + theta * (2 * b + theta * (2 * c + d + theta * (2 * e + theta * f)))

    def opiv(theta: float) -> float:
        return (b + theta * (2 * c + d + theta * (3 * e + theta * 2 * f))) ** 2

    return opiv if estimator == "opiv" else quartic


def _gradient(f: Criterion, theta: float) -> float:
    """Central difference with a step of eps^(1/3) relative to theta."""
    step = 6.06e-6 * max(abs(theta), 0.01)
    return (f(theta + step) - f(theta - step)) / (2 * step)


def _backtrack(
    f: Criterion, theta: float, value: float, direction: float, slope: float
) -> tuple[float, float]:
    """The first point along `direction` to pass Armijo's test, and its value; theta itself if none does.

    After the full step comes the minimum of the fitted quadratic, then that of the cubic through the last
    two trials.
    """
    s, previous = 1.0, None
    for _ in range(MAX_TRIALS):
        trial = f(theta + s * direction)
        if trial <= value + 1e-4 * s * slope:
            return theta + s * direction, trial
        curvature = (trial - value - s * slope) / s**2
        if previous is None:
            shorter = max(-slope / (2 * curvature), 0.1)
        else:
            # The cubic is value + slope s + b s^2 + a s^3, so each trial's curvature equals b + a s.
            a = (curvature - previous[1]) / (s - previous[0])
            b = curvature - a * s
            root = max(b * b - 3 * a * slope, 0) ** 0.5
            shorter = -slope / (b + root) if b > 0 else (root - b) / (3 * a)
            shorter = min(max(shorter, 0.1 * s), 0.5 * s)
        s, previous = shorter, (s, curvature)
    return theta, value


def _quasi_newton(f: Criterion, theta: float) -> tuple[float, float]:
    """Secant iterations from one start until the relative gradient is below 1e-5."""
    value, gradient = f(theta), _gradient(f, theta)
    hessian = max(value, 1)
    for _ in range(MAX_ITERATIONS):
        if abs(gradient) * max(abs(theta), 1) / max(value, 1) < 1e-5:
            break
        direction = -gradient / hessian
        new_theta, value = _backtrack(f, theta, value, direction, gradient * direction)
        if new_theta == theta:
            break
        new_gradient = _gradient(f, new_theta)
        secant = (new_gradient - gradient) / (new_theta - theta)
        hessian = secant if secant > 0 else max(value, 1)
        theta, gradient = new_theta, new_gradient
    return theta, value


def local_search(f: Criterion, starts: Iterable[float]) -> float:
    """The lowest end point of quasi-Newton searches from `starts`, modelled on the defaults of OPTMUM."""
    ends = [_quasi_newton(f, float(start)) for start in starts]
    return min(ends, key=lambda end: end[1])[0]


def global_minimum(f: Criterion, lo: float = -10, hi: float = 10, points: int = 1001) -> float:
    """The minimiser on [lo, hi]: each local minimum on a grid is polished to a root of the gradient."""
    grid = np.linspace(lo, hi, points)
    values = np.array([f(theta) for theta in grid])
    candidates = [grid[np.argmin(values)]]
    for i in np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:])) + 1:
        if _gradient(f, grid[i - 1]) < 0 < _gradient(f, grid[i + 1]):
            candidates.append(brentq(lambda theta: _gradient(f, theta), grid[i - 1], grid[i + 1]))
    return float(min(candidates, key=f))


def sandwich_se(sample: Sample, estimator: str, theta: float, k: int = 5) -> float:
    """sqrt(Omega / n) / M, with M = sum |G_j|^2 and Omega = mean(h^2 (sum Re(conj(G_j) w_j))^2).

    G_j = mean(w_j dh/dtheta) for each instrument w_j. "nls" and "opiv" have the one instrument dh/dtheta.
    """
    y, z = sample["y"], sample["z"]
    n = len(y)
    h = y - theta**2 * z - theta * z**2
    dh = -2 * theta * z - z**2
    w = dh[None, :] if estimator in ("nls", "opiv") else _instruments(sample["x"], estimator, k)
    G = w @ dh / n
    omega = np.mean((h * (G.conj() @ w).real) ** 2)
    return float(np.sqrt(omega / n) / np.sum(np.abs(G) ** 2))
