"""Quantiles of a batch, against NumPy's."""

import numpy as np
from numpy.testing import assert_allclose

from simlab.core.numerics.sample_quantiles import Quantiles
from tests.core.linear_criteria import N, R


def test_each_sample_may_have_its_own_quantile_levels():
    rng = np.random.default_rng(0)
    values = rng.standard_cauchy((R, N))
    levels = np.hstack([rng.random((R, 3)), np.tile([0, 1], (R, 1))])
    assert_allclose(Quantiles(values)(levels), list(map(np.quantile, values, levels)), rtol=1e-12)
