"""The logistic functions, against SciPy's."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import expit, log_expit

from simlab.expressions import FUNCTIONS


def test_exponentials_equal_the_library():
    x = np.r_[np.linspace(-760, 720, 2001), np.linspace(-2, 2, 101), np.nan, np.inf, -np.inf, 1e-300][None]
    with np.errstate(over="ignore"):
        assert_allclose(FUNCTIONS["logistic"](x), expit(x), rtol=2e-13, atol=1e-307)
    assert_allclose(FUNCTIONS["logistic_pdf"](x), expit(x) * expit(-x), rtol=2e-13, atol=1e-307)
    assert_allclose(FUNCTIONS["softplus"](x), -log_expit(-x), rtol=2e-13, atol=1e-307)
