"""Londschien and Bühlmann's (2024) table of sizes, one sample at a time."""

import numpy as np
from scipy.integrate import quad
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar
from scipy.special import beta, chdtrc

FACTOR = np.linalg.cholesky([[1, 0, 0.95], [0, 1, 0.3], [0.95, 0.3, 1]])
ANGLES = np.linspace(0, np.pi, 361)


def draw(rng, k, n=1000):
    z = rng.standard_normal((n, k))
    e, v1, v2 = FACTOR @ rng.standard_normal((3, n))
    x = 100 * z[:, 0] / np.sqrt(n) + v1
    w = (0.95 * z[:, 0] + np.sqrt(1 - 0.95**2) * z[:, 1]) / np.sqrt(n) + v2
    return x + w + e, x, w, z


def pvalues(y, x, w, z):
    """Of the eight tests that the coefficient of x is 1."""
    n, k = z.shape
    A = np.column_stack([y - x, w, x])
    ZA = z.T @ A
    P = ZA.T @ np.linalg.solve(z.T @ z, ZA)
    M = (A.T @ A - P) / (n - k)
    roots = eigh(P, M, eigvals_only=True)
    (a, t), vectors = eigh(P[:2, :2], M[:2, :2])
    lr, s = a - roots[0], roots[0] + roots[1] - a
    inverse = (M @ np.linalg.solve(P, M))[:2, :2]

    def score(angle):
        """The Anderson-Rubin statistic less its part at right angles to the Jacobian, along a turn from LIML."""
        b = vectors @ np.array([np.cos(angle), np.sin(angle)])
        return (b * (P[:2, :2] @ b)).sum(0) - 1 / (b * (inverse @ b)).sum(0)

    def downhill():
        angles = ANGLES if score(1e-6) < score(-1e-6) else -ANGLES
        j = np.argmax(np.diff(score(angles)) > 0)
        return minimize_scalar(score, bounds=sorted(angles[[max(j - 1, 0), j + 1]])).fun

    def gkm(low):
        return quad(lambda u: u ** ((k - 3) / 2) * np.exp(-u / 2), low, t, weight="alg", wvar=(0, 0.5))[0]

    def clr(share):
        return chdtrc(k - 1, lr / (share + (1 - share) * lr / (lr + s)))

    def wald(root):
        shifted = P - root * M
        bread = np.linalg.inv(shifted[1:, 1:])
        coef = bread @ shifted[1:, 0]
        residuals = A[:, 0] - A[:, 1:] @ coef
        return chdtrc(1, coef[1] ** 2 / (bread[1, 1] * (residuals @ residuals) / (n - 2)))

    return {
        "ar": chdtrc(k - 1, a),
        "ar_gkm": gkm(a) / gkm(0),
        "clr": quad(clr, 0, 1, weight="alg", wvar=(-0.5, k / 2 - 2))[0] / beta(0.5, k / 2 - 1),
        "lm": chdtrc(1, max(downhill(), 0)),
        "lm_liml": chdtrc(1, max(score(0.0), 0)),
        "lr": chdtrc(1, lr),
        "wald_liml": wald(roots[0]),
        "wald_tsls": wald(0),
    }


def loop(reps, seed=0):
    """The whole table: the size in per cent, by the number of instruments, the test and the level."""
    rng, sizes = np.random.default_rng(seed), {}
    for k in (5, 15, 30):
        rows = [pvalues(*draw(rng, k)) for _ in range(reps)]
        for test in rows[0]:
            for level in (0.01, 0.05):
                sizes[k, test, level] = 100 * np.mean([row[test] <= level for row in rows])
    return sizes
