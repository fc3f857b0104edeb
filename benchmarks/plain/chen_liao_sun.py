"""Chen, Liao and Sun (2012): a partially linear time series model with series long-run variances."""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import lstsq
from scipy.signal import lfilter
from scipy.special import chdtrc, chdtri, expit, fdtrc

from .bases import Sample, even_spline, nested_squares, series_lrv, trig

LINEAR = 4
SIZES = range(1, 11)


def draw(rng: np.random.Generator, n: int, rho: float) -> Sample:
    """Y = cos(s) + u with s = (x1 + ... + x4) / sqrt(8) + e / sqrt(2), from stationary AR(1) series."""
    shocks = rng.standard_normal((6, n))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    x1, x2, x3, x4, e, u = lfilter([1], [1, -rho], shocks)
    s = (x1 + x2 + x3 + x4) / np.sqrt(8) + e / np.sqrt(2)
    return {"y": np.cos(s) + u, "s": s, "x1": x1, "x2": x2, "x3": x3, "x4": x4}


def sieve(basis: str, size: int, s: np.ndarray) -> np.ndarray:
    """Terms in logistic(s): `size` trigonometric pairs, or a cubic spline with `size` even knots."""
    if basis == "trig":
        return trig(expit(s), size)
    if basis == "spline":
        return even_spline(3, size, 0, 1)(expit(s))
    raise ValueError(f"unknown basis {basis!r}; use 'trig' or 'spline'")


def _designs(sample: Sample, basis: str) -> list[np.ndarray]:
    """The regressor matrix for each candidate size, linear regressors first."""
    linear = np.column_stack([sample[f"x{i}"] for i in range(1, LINEAR + 1)])
    if basis == "trig":
        largest = np.hstack([linear, sieve(basis, SIZES[-1], sample["s"])])
        return [largest[:, : LINEAR + 2 * size + 1] for size in SIZES]
    return [np.hstack([linear, sieve(basis, size, sample["s"])]) for size in SIZES]


def _select(designs: list[np.ndarray], ssr: list[float], criterion: str) -> int:
    """Position of the design that minimises n log(SSR/n) + c columns, with c = 2 or log(n)."""
    if criterion not in ("aic", "bic"):
        raise ValueError(f"unknown criterion {criterion!r}; use 'aic' or 'bic'")
    n = len(designs[0])
    columns = np.array([X.shape[1] for X in designs])
    cost = 2 if criterion == "aic" else np.log(n)
    return int(np.argmin(n * np.log(np.array(ssr) / n) + cost * columns))


def _fit(sample: Sample, basis: str, criterion: str) -> tuple[int, np.ndarray, np.ndarray]:
    """The chosen size, the coefficients, and the scores (X'X/n)^-1 X_t u_t as rows.

    A spline piece without observations makes X singular; the minimum-norm solution is then used.
    """
    y = sample["y"]
    designs = _designs(sample, basis)
    if basis == "trig":
        ssr = list(nested_squares(designs[-1], y)[[X.shape[1] - 1 for X in designs]])
    else:
        ssr = [
            np.sum((y - X @ lstsq(X, y, 1e-12, check_finite=False, lapack_driver="gelsy")[0]) ** 2)
            for X in designs
        ]
    best = _select(designs, ssr, criterion)
    X = designs[best]
    inverse = np.linalg.pinv(X, rtol=None)
    coefficients = inverse @ y
    return SIZES[best], coefficients, len(y) * inverse.T * (y - X @ coefficients)[:, None]


def choose_terms(scores: np.ndarray, rule: str) -> int:
    """The number M of projections for j score columns: M* rounded up to an even number in [2j, n - 2].

    A VAR(1) without intercept gives the long-run variance Omega and the bias matrix B. With c the 95%
    point of chi2(j), the rule "cpe" is M* = (j (c + j) / (4 |tr(B Omega^-1)|))^(1/3) n^(2/3), and "mse" is
    M* = ((tr(Omega)^2 + tr(Omega^2)) / (4 |B|^2))^(1/5) n^(4/5), with the columns scaled to a long-run variance of one.
    """
    n, j = scores.shape
    A = np.linalg.solve(scores[:-1].T @ scores[:-1], scores[:-1].T @ scores[1:]).T
    residuals = scores[1:] - scores[:-1] @ A.T
    sigma = residuals.T @ residuals / (n - 1)
    C = np.linalg.inv(np.eye(j) - A)
    omega = C @ sigma @ C.T
    gamma = np.linalg.solve(np.eye(j * j) - np.kron(A, A), sigma.ravel()).reshape(j, j)
    H = A @ (np.eye(j) + A) @ C @ C @ C @ gamma
    B = -(np.pi**2) / 6 * (H + H.T)
    if rule == "cpe":
        bias = abs(np.trace(np.linalg.solve(omega, B)))
        optimum = (j * (chdtri(j, 0.05) + j) / (4 * bias)) ** (1 / 3) * n ** (2 / 3)
    elif rule == "mse":
        units = np.sqrt(np.outer(np.diag(omega), np.diag(omega)))
        omega, B = omega / units, B / units
        variance = np.trace(omega) ** 2 + np.trace(omega @ omega)
        optimum = (variance / (4 * np.sum(B**2))) ** (1 / 5) * n ** (4 / 5)
    else:
        raise ValueError(f"unknown rule {rule!r}; use 'cpe' or 'mse'")
    return 2 * int(min(max(np.ceil(optimum / 2), j), (n - 2) // 2))


def _tests(coefficients: np.ndarray, scores: np.ndarray, rule: str) -> dict[str, Any]:
    """Wald tests that the first j coefficients are zero, for j = 1..4."""
    n, theta = len(scores), coefficients[:LINEAR]
    restrictions = np.arange(1, LINEAR + 1)
    wald, terms = np.empty(LINEAR), np.empty(LINEAR, dtype=int)
    for i, j in enumerate(restrictions):
        terms[i] = choose_terms(scores[:, :j], rule)
        omega = series_lrv(scores[:, :j], terms[i] // 2)
        wald[i] = n * theta[:j] @ np.linalg.solve(omega, theta[:j])

    def f_pvalue(K: np.ndarray) -> np.ndarray:
        df = K - restrictions + 1
        return fdtrc(restrictions, df, wald / restrictions * df / K)

    return {
        "dim": len(coefficients) - LINEAR,
        "theta": theta,
        "wald": wald,
        "terms": terms,
        "p_chi2": chdtrc(restrictions, wald),
        "p_f": f_pvalue(terms),
        "p_f_half": f_pvalue(terms / 2),
    }


def partially_linear(sample: Sample, basis: str, rule: str = "cpe", criterion: str = "aic") -> dict[str, Any]:
    """Sieve least squares, and Wald = n theta' Omega_M^-1 theta on the first j = 1..4 coefficients.

    `dim` counts the sieve terms, constant included. `p_f` refers (K - j + 1) / (jK) Wald to F(j, K - j + 1)
    with K = M, as the paper defines the test. `p_f_half` takes K = M/2, a rule fitted to its Table 8.1.
    """
    _, coefficients, scores = _fit(sample, basis, criterion)
    return _tests(coefficients, scores, rule)


def partially_linear_statsmodels(sample: Sample, basis: str) -> dict[str, Any]:
    """`partially_linear` under AIC and the CPE rule, with the regressions run by statsmodels."""
    from statsmodels.regression.linear_model import OLS

    designs = _designs(sample, basis)
    # Empty spline pieces are routine at n = 100 and leave theta identified. The `aic` attribute would then
    # count the rank instead of the columns, so the criterion is computed from the residuals.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The design matrix is rank-deficient")
        fits = [OLS(sample["y"], X).fit() for X in designs]
    fit = fits[_select(designs, [fit.ssr for fit in fits], "aic")]
    return _tests(fit.params, fit.nobs * fit.model.pinv_wexog.T * fit.resid[:, None], "cpe")


def pointwise(sample: Sample, basis: str, points: np.ndarray) -> dict[str, np.ndarray]:
    """The estimate of cos(s) at each value of s in `points`, with two standard errors.

    The score of a point is D_t = R (X'X/n)^-1 X_t u_t, where R holds its sieve terms. `se` uses the series
    long-run variance of D with the point's own M (`terms`); `se_asymptotic` uses mean(D^2).
    """
    size, coefficients, scores = _fit(sample, basis, "aic")
    n = len(scores)
    R = sieve(basis, size, np.asarray(points, dtype=float))
    D = scores[:, LINEAR:] @ R.T
    terms = np.array([choose_terms(d[:, None], "cpe") for d in D.T])
    variances = np.array([series_lrv(d, m // 2) for d, m in zip(D.T, terms, strict=True)])
    return {
        "estimate": R @ coefficients[LINEAR:],
        "se": np.sqrt(variances / n),
        "se_asymptotic": np.sqrt(np.mean(D**2, axis=0) / n),
        "terms": terms,
    }
