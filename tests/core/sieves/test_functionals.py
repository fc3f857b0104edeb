"""The delta method for a functional's transform."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import study


@pytest.mark.parametrize("variance", ["robust", "conditional", "classical", "hc3", "kernel", "series"])
def test_a_transform_scales_the_error_by_its_slope(variance):
    settings = {"dgp.n": 200, "method.variance": variance}
    plain = study("npiv", settings=settings).replications()
    moved = study("npiv", settings=settings | {"method.functional.transform": "exp(-3 * x)"}).replications()
    slope = 3 * np.exp(-3 * plain["functional/estimate"])
    assert_allclose(moved["functional/se"], slope * plain["functional/se"], rtol=1e-12)
