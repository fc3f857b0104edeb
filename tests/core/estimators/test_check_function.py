"""The interior point method, against a linear program."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from simlab.core.estimators.quantile.check_function import check_loss, check_regression
from tests.core.linear_criteria import regression


@pytest.mark.parametrize("quantile", [0.05, 0.5])
@pytest.mark.parametrize("tied", [False, True])
def test_check_function_reaches_the_linear_programs_minimum(quantile, tied):
    linear = regression(instrumented=False)
    linear = replace(linear, y=linear.y.round()) if tied else linear
    result = check_regression(linear, quantile, 0)
    duals = [
        -linprog(-y, A_eq=x, b_eq=np.zeros(3), bounds=(quantile - 1, quantile)).fun
        for y, x in zip(linear.y, linear.instruments.rows, strict=True)
    ]
    assert result.converged.all()
    assert_allclose(check_loss(linear.residuals(result.coef), quantile), duals, rtol=1e-8)
