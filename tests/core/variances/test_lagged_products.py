"""The weighted sums of lagged products, against a Toeplitz matrix."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

from simlab.core.variances.kernel import lagged_cross


@given(st.integers(1, 600), st.integers(1, 5), st.integers(0, 99))
def test_filtered_products_equal_a_toeplitz_product(n, p, seed):
    rng = np.random.default_rng(seed)
    series, weights = rng.normal(size=(2, p, n)), rng.normal(size=(2, n))
    lags = np.tril([toeplitz(row) for row in weights])
    assert_allclose(lagged_cross(series, weights), series @ lags @ series.mT, atol=1e-12 * n)
    assert_array_equal(lagged_cross(series, weights)[1:], lagged_cross(series[1:], weights[1:]))
