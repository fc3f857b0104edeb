"""Chen and Lee (2018): linear IV quantile regression by smoothed GMM, one sample at a time."""

import numpy as np
from scipy import optimize, special

ERROR_ROOT = 0.5 * np.linalg.cholesky([[1, 0.4, 0.6, -0.2], [0.4, 1, 0, 0], [0.6, 0, 1, 0], [-0.2, 0, 0, 1]])
QUANTILES = (0.25, 0.5, 0.75)


def draw(rng, n=100):
    z = rng.normal(size=(n, 3))
    errors = rng.normal(size=(n, 4)) @ ERROR_ROOT.T
    d = [1, 2, 1.5] * special.ndtr(z + errors[:, 1:])
    y = 1 + d.sum(1) + (0.5 + d @ [1, 0.25, 0.15]) * errors[:, 0]
    return y, np.c_[np.ones(n), d], np.c_[np.ones(n), z]


def hall_sheather(quantile, n):
    z = special.ndtri(quantile)
    return (1.5 * 1.96**2 * np.exp(-z * z) / (2 * np.pi) / (1 + 2 * z * z) / n) ** (1 / 3)


def quantile_iv(y, x, z, quantile):
    """The estimate with Powell's errors. The indicator is smoothed over ever narrower widths."""
    n = len(y)
    q = np.linalg.qr(z)[0]
    coef = np.linalg.lstsq(q.T @ x, q.T @ y)[0]
    residuals = y - x @ coef
    coef[0] += np.quantile(residuals, quantile)
    reach = hall_sheather(quantile, n)
    window = [quantile - reach, quantile + reach]
    scale = np.ptp(np.quantile(residuals, window)) / np.ptp(special.ndtri(window))
    width = scale * min(0.25, 2.5 * n ** (-1 / 3)) * (4 * quantile * (1 - quantile)) ** (2 / 3)

    def scores(coef, width):
        t = np.clip((y - x @ coef) / width, -1, 1)
        return quantile - 0.5 + t * (0.75 - 0.25 * t * t)

    def moments(coef, width):
        return q.T @ scores(coef, width)

    def jacobian(coef, width):
        t = np.clip((y - x @ coef) / width, -1, 1)
        return -(q.T * (0.75 * (1 - t * t) / width)) @ x

    for factor in (4, 2, 1):
        coef = optimize.leastsq(moments, coef, (factor * width,), jacobian, full_output=True)[0]
    density = np.exp(-0.5 * ((y - x @ coef) / reach) ** 2) / (np.sqrt(2 * np.pi) * reach)
    influence = np.linalg.pinv((q.T * density) @ x) @ q.T * scores(coef, width)
    return coef, np.sqrt((influence**2).sum(1))


def loop(reps):
    rng = np.random.default_rng(0)
    samples = (draw(rng) for _ in range(reps))
    return [[quantile_iv(*sample, quantile) for quantile in QUANTILES] for sample in samples]
