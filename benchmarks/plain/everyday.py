"""A careful researcher's NumPy loops for everyday studies: one sample at a time, vectorised within it.

Each takes a sample as a dict of arrays, so that it can be held against simlab's own `sample`.
Each returns an estimate of h(0), or of a slope, with its standard error or with the p-value of a zero.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import BSpline
from scipy.optimize import leastsq
from scipy.special import expit, ndtr

from .adaptive import adaptive, gaussian

FACTOR = np.linalg.cholesky([[1, 0.8, 0.5], [0.8, 1, 0], [0.5, 0, 1]])


def npiv(rng, n=750):
    a, b, u = FACTOR @ rng.standard_normal((3, n))
    x = 2 * ndtr(a / 3) - 1
    return {"y2": x, "w": 2 * ndtr(b / 3) - 1, "y1": 2 * np.sin(np.pi * x) + 0.76 * u}


def binary(rng, n=1000):
    x1, x2 = rng.uniform(-1, 1, (2, n))
    return {"x1": x1, "x2": x2, "y": 1.0 * (rng.random(n) < expit(np.sin(2 * x1) + x2**2))}


def regression(rng, n=750):
    x = rng.uniform(-1, 1, n)
    return {"x": x, "y": np.sin(2 * x) + rng.standard_normal(n)}


def grouped(rng, groups=50, size=20):
    g = np.repeat(np.arange(groups), size)
    x, u = rng.standard_normal((2, groups))[:, g] + rng.standard_normal((2, groups * size))
    return {"g": g + 1, "x": x, "y": 1 + 0.5 * x + u}


def wavy(rng, n=1250):
    z, v = rng.standard_normal((2, n))
    x = ndtr(z + 0.1 * v)
    return {"w": ndtr(z), "x": x, "y": np.sin(7 * x) + 0.3 * v}


def poly(x, dim, at=None):
    return legvander(2 * ((x if at is None else at) - x.min()) / np.ptp(x) - 1, dim - 1)


def spline(x, dim, at=None):
    knots = np.r_[[x.min()] * 3, np.linspace(x.min(), x.max(), dim - 2), [x.max()] * 3]
    return BSpline.design_matrix(x if at is None else np.atleast_1d(at), knots, 3, extrapolate=True).toarray()


def two_stage(y, Q, W, point):
    """The estimate at a point, and each observation's share of its error. W is orthonormal."""
    A = np.linalg.pinv(W.T @ Q)
    coef = A @ (W.T @ y)
    return point @ coef, W @ (A.T @ point) * (y - Q @ coef)


def one_cell(s, rng):
    value, shares = two_stage(*_posed(s))
    return value, np.linalg.norm(shares)


def multinomial(rng, draws, n):
    picks = rng.integers(n, size=(draws, n)) + n * np.arange(draws)[:, None]
    return np.bincount(picks.ravel(), minlength=draws * n).reshape(draws, n).astype(float)


def _posed(s):
    return s["y1"], poly(s["y2"], 5), np.linalg.qr(poly(s["w"], 10))[0], poly(s["y2"], 5, 0.0)[0]


def _normal_equations(y, Q, W, weights):
    """Each draw's, with the right-hand side in the last column."""
    moments = (weights @ (W[:, :, None] * np.c_[Q, y][:, None]).reshape(len(y), -1)).reshape(-1, 10, 6)
    return moments[..., :5].swapaxes(1, 2) @ moments


def _pvalue(statistic, draws):
    return (1 + (draws >= statistic).sum()) / (1 + len(draws))


def bootstrap_t(s, rng, draws=499):
    """Under multinomial weights, with the fit and its variance redone in each draw."""
    y, Q, W, point = _posed(s)
    value, shares = two_stage(y, Q, W, point)
    weights = multinomial(rng, draws, len(y))
    normal = _normal_equations(y, Q, W, weights)
    redrawn = np.linalg.solve(normal[..., :5], normal[..., 5:])[..., 0] @ point
    statistics = (redrawn - value) ** 2 / ((weights - 1) ** 2 @ shares**2)
    return value, _pvalue(value**2 / (shares @ shares), statistics)


def bootstrap_sqlr(s, rng, draws=499):
    """The criterion is quadratic, so its rise under the null needs no second fit."""
    y, Q, W, point = _posed(s)
    A = np.linalg.pinv(W.T @ Q)
    value = point @ A @ (W.T @ y)
    normal = _normal_equations(y, Q, W, multinomial(rng, draws, len(y)))
    direction = np.linalg.solve(normal[..., :5], point)
    rises = (np.vecdot(direction, normal[..., 5]) - value) ** 2 / (direction @ point)
    return value, _pvalue(value**2 / np.sum((point @ A) ** 2), rises)


def bootstrap_score(s, rng, draws=499):
    y, Q, W, point = _posed(s)
    A = np.linalg.pinv(W.T @ Q)
    coef, loadings = A @ (W.T @ y), A.T @ point
    restricted = coef - A @ loadings * (point @ coef) / (loadings @ loadings)
    shares = W @ loadings * (y - Q @ restricted)
    redrawn = multinomial(rng, draws, len(y)) @ shares - shares.sum()
    return point @ coef, _pvalue(shares.sum() ** 2, redrawn**2)


def cross_validated(s, rng):
    """Cubic splines of 4 to 10 terms, chosen by the IV criterion on five held-out folds."""
    x, y, P = s["y2"], s["y1"], poly(s["w"], 20)
    designs = {dim: np.c_[spline(x, dim), y] for dim in range(4, 11)}
    loss = dict.fromkeys(designs, 0.0)
    for fold in np.array_split(np.arange(len(y)), 5):
        rest = np.delete(np.arange(len(y)), fold)
        train, held = np.linalg.qr(P[rest])[0], np.linalg.qr(P[fold])[0]
        for dim, data in designs.items():
            moments = train.T @ data[rest]
            coef = np.linalg.lstsq(moments[:, :-1], moments[:, -1])[0]
            loss[dim] += np.sum((held.T @ (data[fold] @ np.r_[-coef, 1])) ** 2)
    dim = min(loss, key=loss.get)
    value, shares = two_stage(y, designs[dim][:, :-1], np.linalg.qr(P)[0], spline(x, dim, 0.0)[0])
    return value, np.linalg.norm(shares)


def written_residual(s, rng):
    """y - logistic(h1(x1) + h2(x2)) by Gauss-Newton, with h2(0) = 0."""
    x1, x2, y = s["x1"], s["x2"], s["y"]
    Q = np.c_[poly(x1, 5), (poly(x2, 5) - poly(x2, 5, 0.0))[:, 1:]]
    W, coef = np.linalg.qr(np.c_[poly(x1, 10), poly(x2, 10)[:, 1:]])[0], np.zeros(9)
    for _ in range(50):
        p = expit(Q @ coef)
        A = np.linalg.pinv(W.T @ (Q * (p * (1 - p))[:, None]))
        coef += (step := A @ (W.T @ (y - p)))
        if np.abs(step).max() < 1e-8:
            break
    point = np.r_[poly(x1, 5, 0.0)[0], np.zeros(4)]
    return point @ coef, np.linalg.norm(W @ (A.T @ point) * (y - p))


def continuous(s, rng):
    """Continuous updating by MINPACK, from the three-step fit. The variance is a quadratic in w, with a floor."""
    y, Q, W, point = _posed(s)
    S = W[:, :3]

    def weighted(coef):
        """The residuals, the instruments over their variance, and the map that standardises their moments."""
        u = y - Q @ coef
        mean = u @ u / len(u)
        variance = mean * (0.2 + np.logaddexp(0, 20 * (S @ (S.T @ u**2) / mean - 0.2)) / 20)
        Z = W.T / variance
        return u, Z, np.linalg.inv(np.linalg.cholesky(Z @ W))

    def moments(coef):
        u, Z, T = weighted(coef)
        return T @ (Z @ u)

    _, Z, T = weighted(np.linalg.lstsq(W.T @ Q, W.T @ y)[0])
    coef = leastsq(moments, np.linalg.lstsq(T @ (Z @ Q), T @ (Z @ y))[0], ftol=1e-12)[0]
    u, Z, T = weighted(coef)
    return point @ coef, np.linalg.norm(point @ np.linalg.pinv(T @ (Z @ Q)) @ T @ Z * u)


def _frisch_newton(X, y, quantile):
    """Portnoy and Koenker's interior point method, which is several times quicker than a general LP solver."""
    coef = np.linalg.lstsq(X, y)[0]
    r = y - X @ coef
    u, v = np.maximum(r, 0) + r.std(), np.maximum(-r, 0) + r.std()
    s, z = np.full(len(y), quantile), np.full(len(y), 1 - quantile)

    def newton(target_u, target_v):
        gap = u - v - target_u / s + target_v / z
        step = inverse @ (X.T @ (gap * weight))
        da = (gap - X @ step) * weight
        du, dv = (target_u + u * da) / s - u, (target_v - v * da) / z - v
        steepest = max(-(du / u).min(), -(dv / v).min(), (da / s).max(), -(da / z).min(), 0.9995)
        return step, da, du, dv, 0.9995 / steepest

    while (mu := (u @ s + v @ z) / (2 * len(y))) > 1e-11:
        weight = 1 / (u / s + v / z)
        inverse = np.linalg.inv(X.T * weight @ X)
        _, da, du, dv, t = newton(0, 0)
        centre = mu * (((u + t * du) @ (s - t * da) + (v + t * dv) @ (z + t * da)) / (2 * len(y) * mu)) ** 3
        step, da, du, dv, t = newton(centre + du * da, centre - dv * da)
        coef, u, v, s, z = coef + t * step, u + t * du, v + t * dv, s - t * da, z + t * da
    return coef


def median(s, rng):
    """With Powell's sandwich. The observations that the fit passes through get the mean density, and each
    density is discounted by its leverage.
    """
    X, y, point, n = poly(s["x"], 5), s["y"], poly(s["x"], 5, 0.0)[0], len(s["y"])
    coef = _frisch_newton(X, y, 0.5)
    r, reach = y - X @ coef, ndtr(2.25 * min(0.25, 2.5 * n ** (-1 / 3))) - 0.5 + 2.5 / n
    left, right = np.diff(np.quantile(r, [0.5 - reach, 0.5, 0.5 + reach]))
    t = r / np.where(r < 0, left, right)
    density, free = 0.75 * np.maximum(1 - t**2, 0) / np.sqrt(left * right), np.abs(t) > 1e-5
    density[~free] = density[free].mean()
    leverage = density * (X * np.linalg.solve(X.T * density @ X, X.T).T).sum(1)
    density *= 1 - np.minimum(leverage, 0.6)
    return point @ coef, np.linalg.norm(X @ np.linalg.solve(X.T * density @ X, point)) / 2


def logit(s, rng):
    """The likelihood of logistic(h1(x1) + h2(x2)) by Newton's method, with h2(0) = 0 and a sandwich."""
    x1, x2, y = s["x1"], s["x2"], s["y"]
    Q, coef = np.c_[poly(x1, 5), (poly(x2, 5) - poly(x2, 5, 0.0))[:, 1:]], np.zeros(9)
    for _ in range(50):
        p = expit(Q @ coef)
        hessian = Q.T * (p * (1 - p)) @ Q
        coef += (step := np.linalg.solve(hessian, Q.T @ (y - p)))
        if np.abs(step).max() < 1e-8:
            break
    point = np.r_[poly(x1, 5, 0.0)[0], np.zeros(4)]
    return point @ coef, np.linalg.norm(Q @ np.linalg.solve(hessian, point) * (y - p))


def clustered(s, rng):
    """OLS, with the usual correction for the numbers of clusters and of terms."""
    X, y, n = np.c_[np.ones(len(s["y"])), s["x"]], s["y"], len(s["y"])
    inverse = np.linalg.inv(X.T @ X)
    coef = inverse @ (X.T @ y)
    sums = np.bincount(s["g"].astype(int) - 1, X @ inverse[1] * (y - X @ coef))
    return coef[1], np.sqrt(sums @ sums * len(sums) / (len(sums) - 1) * (n - 1) / (n - 2))


def adaptive_bands(s, rng):
    """The chosen dimension and the critical value of h's band, with all else that the bands of h and h' need."""
    found = adaptive(s["x"], s["w"], s["y"], np.linspace(0.05, 0.95, 100), gaussian(rng))
    return found["dim"], found["h/band"]
