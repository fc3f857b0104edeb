"""Chen and Pouzo (2015): sieve t and quasi likelihood ratio tests on h(0) in NPIV and NPQIV."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtr, ndtri

from .bases import Basis, Polynomial, Sample, even_spline, gram, once

GAMMA = 0.5


def draw(rng: np.random.Generator, n: int = 750, quantile: bool = False) -> Sample:
    """Y1 = 2 sin(pi Y2) + U, where U has mean zero or, if `quantile`, is uniform on (-1, 1)."""
    x, u, noise = rng.standard_normal((3, n))
    y2 = 2 * ndtr((0.8 * x + 0.5 * u + np.sqrt(1 - 0.8**2 - 0.5**2) * noise) / 3) - 1
    error = 2 * ndtr(u) - 1 if quantile else 0.76 * u
    return {"y1": 2 * np.sin(np.pi * y2) + error, "y2": y2, "x": 2 * ndtr(x / 3) - 1}


def sieve(label: str, x: np.ndarray) -> Basis:
    """`polJ` has J terms; `psplineD_K` has degree D and K even knots over the range of x."""
    if match := re.fullmatch(r"pol(\d+)", label):
        return Polynomial(int(match[1]) - 1, x.min(), x.max())
    if match := re.fullmatch(r"pspline(\d+)_(\d+)", label):
        return even_spline(int(match[1]), int(match[2]), x.min(), x.max())
    raise ValueError(f"unknown sieve {label!r}; use a label like 'pol4' or 'pspline3_2'")


@once
def _instruments(sample: Sample, p: str) -> np.ndarray:
    """Orthonormal basis of the instruments, without the null directions that empty pieces leave."""
    if p.startswith("pol"):
        return _polynomials(sample)[:, : int(p[3:])]
    return orth(sieve(p, sample["x"])(sample["x"]), rcond=1e-8)


@once
def _polynomials(sample: Sample) -> np.ndarray:
    return np.asfortranarray(np.linalg.qr(sieve("pol21", sample["x"])(sample["x"]))[0])


@once
def _regressors(sample: Sample, q: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    basis = sieve(q, sample["y2"])
    return np.asfortranarray(basis(sample["y2"])), gram(basis, -1, 1, derivatives=(0, 1)), basis(0.0)[0]


@dataclass(frozen=True)
class _Problem:
    y: np.ndarray
    Q: np.ndarray  # regressors
    W: np.ndarray  # orthonormal instruments
    ridge: np.ndarray  # n lambda G, where b'Gb is the integral of h^2 + h'^2 on [-1, 1]
    q0: np.ndarray  # h(0) = q0'b


def _problem(sample: Sample, q: str, p: str, penalty: float) -> _Problem:
    y, (Q, G, q0) = sample["y1"], _regressors(sample, q)
    return _Problem(y, Q, _instruments(sample, p), len(y) * penalty * G, q0)


def npiv(sample: Sample, q: str, p: str, penalty: float = 1e-5) -> dict[str, float]:
    """Penalised 2SLS estimate of h(0), with standard errors sqrt(V1/n) and sqrt(V2/n).

    With Qh = WW'Q, D = Qh'Qh/n + lambda G and s = Qh D^-1 q(0), V1 = mean(s^2 u^2) and
    V2 = mean(s^2 WW'u^2).
    """
    problem = _problem(sample, q, p, penalty)
    y, Q, W, n = problem.y, problem.Q, problem.W, len(problem.y)
    WQ = W.T @ Q
    A = np.linalg.solve(WQ.T @ WQ + problem.ridge, WQ.T)
    b = A @ (W.T @ y)
    u2 = (y - Q @ b) ** 2
    s2 = (W @ (n * problem.q0 @ A)) ** 2
    return {
        "estimate": float(problem.q0 @ b),
        "se1": float(np.sqrt(np.mean(s2 * u2) / n)),
        "se2": float(np.sqrt(np.mean(s2 * (W @ (W.T @ u2))) / n)),
    }


def npiv_linearmodels(sample: Sample, q: str, p: str) -> dict[str, float]:
    """Unpenalised 2SLS estimate of h(0) and its robust standard error, from linearmodels."""
    from linearmodels.iv import IV2SLS

    basis = sieve(q, sample["y2"])
    model = IV2SLS(sample["y1"], None, basis(sample["y2"]), _instruments(sample, p))
    fit = model.fit(cov_type="robust", debiased=False)
    q0 = basis(0.0)[0]
    return {
        "estimate": float(q0 @ fit.params.to_numpy()),
        "se1": float(np.sqrt(q0 @ fit.cov.to_numpy() @ q0)),
    }


def _restrict(b: np.ndarray, hessian: np.ndarray, q0: np.ndarray, value: float) -> np.ndarray:
    """Move the minimiser b of a quadratic to its minimiser subject to q0'b = value."""
    direction = np.linalg.solve(hessian, q0)
    return b - direction * (q0 @ b - value) / (q0 @ direction)


def _smoothed_residual(problem: _Problem, b: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """The smooth stand-in for 1(y <= Qb) - gamma, and its derivative in Qb."""
    t = np.clip((problem.Q @ b - problem.y) / bandwidth, -1, 1)
    t2 = t * t
    return 0.5 + t * (0.75 - 0.25 * t2) - GAMMA, 0.75 * (1 - t2) / bandwidth


def _gauss_newton(
    problem: _Problem, W: np.ndarray, b: np.ndarray, bandwidth: float, restricted: bool
) -> tuple[np.ndarray, float]:
    """Minimise L(b) = |W'rho|^2 / (gamma (1 - gamma)) + n lambda b'Gb; `restricted` holds h(0) fixed."""
    variance = GAMMA * (1 - GAMMA)

    def evaluate(b: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        rho, slope = _smoothed_residual(problem, b, bandwidth)
        moments = W.T @ rho
        return moments @ moments / variance + b @ problem.ridge @ b, moments, slope

    loss, moments, slope = evaluate(b)
    for _ in range(30):
        jacobian = W.T @ (slope[:, None] * problem.Q)
        hessian = jacobian.T @ jacobian / variance + problem.ridge
        step = -np.linalg.solve(hessian, jacobian.T @ moments / variance + problem.ridge @ b)
        if restricted:
            step = _restrict(step, hessian, problem.q0, 0.0)
        for _ in range(10):
            trial, moments, slope = evaluate(b + step)
            if trial < loss:
                break
            step = step / 2
        else:
            break
        gain = loss - trial
        b, loss = b + step, trial
        if gain < 1e-3:
            break
    return b, loss


def _fit_both(
    problem: _Problem, W: np.ndarray, free: np.ndarray, fixed: np.ndarray, bandwidth: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Update the unrestricted and restricted fits; return them and L restricted - L unrestricted."""
    free, free_loss = _gauss_newton(problem, W, free, bandwidth, restricted=False)
    fixed, fixed_loss = _gauss_newton(problem, W, fixed, bandwidth, restricted=True)
    if fixed_loss < free_loss:
        free, free_loss = _gauss_newton(problem, W, fixed, bandwidth, restricted=False)
    return free, fixed, fixed_loss - free_loss


def _local_scale(residuals: np.ndarray) -> float:
    """The residuals' spacing over Hall and Sheather's window about the median, over the normal law's."""
    reach = (1.96**2 * 1.5 / (2 * np.pi) / len(residuals)) ** (1 / 3)
    levels = [GAMMA - reach, GAMMA + reach]
    return np.ptp(np.quantile(residuals, levels)) / np.ptp(ndtri(levels))


def _quantile_fit(problem: _Problem, null: float) -> tuple[np.ndarray, float, float, float]:
    """Unrestricted coefficients, the gap in L, the scale v and the last bandwidth."""
    y, Q, W = problem.y, problem.Q, problem.W
    WQ = W.T @ Q
    hessian = WQ.T @ WQ + problem.ridge
    fitted = np.zeros(len(y))
    for _ in range(2):
        winsorised = fitted + np.clip(y - fitted, *np.quantile(y - fitted, [0.1, 0.9]))
        start = np.linalg.solve(hessian, WQ.T @ (W.T @ winsorised))
        fitted = Q @ start
    start = start + np.median(y - fitted) * np.linalg.solve(Q.T @ Q, Q.sum(0))
    scale = _local_scale(y - Q @ start)
    for again in range(9):
        free = start
        for bandwidth in (scale, scale / 2, scale / 4):
            free, free_loss = _gauss_newton(problem, W, free, bandwidth, restricted=False)
        if again == 8 or 1.2 * (own := _local_scale(y - Q @ free)) > scale:
            break
        start, scale = free, own
    fixed = _restrict(start, hessian, problem.q0, null)
    for bandwidth in (scale, scale / 2, scale / 4):
        fixed, fixed_loss = _gauss_newton(problem, W, fixed, bandwidth, restricted=True)
    if fixed_loss < free_loss:
        free_loss = _gauss_newton(problem, W, fixed, bandwidth, restricted=False)[1]
    rho, _ = _smoothed_residual(problem, free, bandwidth)
    return free, fixed_loss - free_loss, np.mean(rho**2) / (GAMMA * (1 - GAMMA)), bandwidth


def npqiv(sample: Sample, q: str, p: str, penalty: float, null: float = 0.0) -> dict[str, float]:
    """Median IV estimate of h(0), and SQLR = (L restricted - L unrestricted) / v for h(0) = null.

    Both fits start from winsorised 2SLS and follow the smoothed criterion through the bandwidths s, s/2
    and s/4, where s is the residuals' local scale. The free fit is repeated while that falls by a sixth.
    The divisor is v = mean(rho^2) / (gamma (1 - gamma)).
    """
    problem = _problem(sample, q, p, penalty)
    b, gap, v, _ = _quantile_fit(problem, null)
    return {"estimate": float(problem.q0 @ b), "sqlr": float(gap / v)}


def npqiv_bootstrap(
    sample: Sample, q: str, p: str, penalty: float, weights: np.ndarray, null: float = 0.0
) -> np.ndarray:
    """One bootstrap SQLR per row of `weights`, which multiplies rho.

    Each draw starts at the estimate of `npqiv`, tests h(0) = that estimate, and reuses its last bandwidth
    and its v.
    """
    problem = _problem(sample, q, p, penalty)
    b, _, v, bandwidth = _quantile_fit(problem, null)
    gaps = [_fit_both(problem, row[:, None] * problem.W, b, b, bandwidth)[2] for row in weights]
    return np.array(gaps) / v
