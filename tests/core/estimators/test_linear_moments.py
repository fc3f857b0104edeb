"""The closed form of linear GMM, where the weights are nearly singular."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from simlab.core.estimators.two_step.moments import LinearMoments
from simlab.core.numerics.linalg import quadratic_form
from tests.core.linear_criteria import N, R


def test_j_statistic_under_a_nearly_singular_variance():
    """It depends only on the combinations of the moments that no parameter moves."""
    rng = np.random.default_rng(0)
    z, x, y = rng.normal(size=(R, 6, N)), rng.normal(size=(R, 4, N)), rng.normal(size=(R, N))
    axes = np.linalg.qr(rng.normal(size=(R, 6, 6)))[0]
    variance, moments = (
        axes * [1, 2, 0.5, 0.3, 0.1, 1e-10] @ axes.swapaxes(1, 2),
        LinearMoments(z, x, y, None),
    )
    theta = moments.minimise(variance, None)[0]
    rest = np.array([null_space(slopes.T).T for slopes in moments.jacobian(theta)])
    means = (rest @ moments.mean(0 * theta)[..., None])[..., 0]
    expected = quadratic_form(rest @ variance @ rest.swapaxes(1, 2), means)
    assert_allclose(quadratic_form(variance, moments.mean(theta)), expected, rtol=1e-5)
