"""The autoregression's kernel, against a linear filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from simlab.dgp.autoregression_kernel import autoregression


@pytest.mark.parametrize("count", [1, 2, 3, 4, 8])
def test_an_autoregression_is_the_same_in_any_batch(count):
    shocks = np.random.default_rng(0).normal(size=(count, 83))
    alone = [autoregression(row[None], 0.7, 0.6, 0.0, False)[0] for row in shocks]
    assert_array_equal(autoregression(shocks, 0.7, 0.6, 0.0, False), alone)
    assert_allclose(alone, lfilter([0.6], [1, -0.7], shocks), atol=1e-14)
