"""Predictions and residuals under absorbed effects and weights, against the regression with dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import wls

import simlab
from simlab import SimlabError

MODEL = {"outcome": "y", "linear": ["d", "c"], "absorb": ["unit", "year"], "weights": "w"}
CUBIC = {"method.sieve.dim": 4, "method.variance": "hc1"}


@pytest.fixture(scope="module")
def dummies(panel):
    formula = "y ~ d + c + x + I(x**2) + I(x**3) + C(unit) + C(year)"
    return wls(formula, panel, weights=panel.w).fit(cov_type="HC1")


def test_residuals_and_rows_with_their_own_effects(panel, dummies):
    named = panel.assign(unit="u" + panel.unit.astype(str))
    fitted = simlab.fit(named, nonparametric="x", settings=CUBIC, **MODEL)
    assert_allclose(fitted.residuals, dummies.resid, atol=1e-9)
    new = panel.iloc[:40].assign(d=1.0, year=1993)
    predicted = fitted.predict(new.assign(unit=named.unit))
    assert_allclose(predicted.estimate, dummies.predict(new), atol=1e-9)
    assert predicted.se.isna().all() and not predicted.outside.any()


def test_rows_without_labels_get_the_mean_effect(panel, dummies):
    new = pd.DataFrame({"d": [0.0, 2], "c": [1.0, 0.5], "x": [-1.0, 1]})
    predicted = simlab.fit(panel, nonparametric="x", settings=CUBIC, **MODEL).predict(new)
    expected = [
        np.average(dummies.predict(panel.assign(**row)), weights=panel.w) for _, row in new.iterrows()
    ]
    assert_allclose(predicted.estimate, expected)

    def terms(rows):
        return np.c_[rows.d, rows.c, rows.x, rows.x**2, rows.x**3]

    distances = terms(new) - np.average(terms(panel), 0, panel.w)
    covariance = dummies.cov_params().to_numpy()[-5:, -5:]
    assert_allclose(predicted.se**2, np.diag(distances @ covariance @ distances.T))


def test_effects_that_the_data_do_not_tell(panel):
    apart = panel.assign(year=panel.year + 10 * (panel.unit >= 30))  # two panels that share no year
    fitted = simlab.fit(apart, **MODEL)
    new = pd.DataFrame({"unit": [0, 0, 99, None], "year": [1991, 2001, 1991, 1991], "d": 0, "c": 1})
    predicted = fitted.predict(new)
    assert predicted.outside.tolist() == [False, True, True, False]
    assert predicted.estimate.notna().tolist() == [True, False, False, False]
    with pytest.raises(SimlabError, match="lacks year; give all of unit, year"):
        fitted.predict(new.drop(columns="year"))


def test_expressions_in_these_roles_equal_their_columns(panel):
    written = {"absorb": ["unit", "year * (state // 10)"], "weights": "1 / w", "cluster": "unit // 2"}
    fitted = simlab.fit(panel, **MODEL | written)
    columns = panel.assign(cell=panel.year * 10 + panel.state // 10, w=1 / panel.w, pair=panel.unit // 2)
    expected = simlab.fit(columns, **MODEL | {"absorb": ["unit", "cell"], "cluster": "pair"})
    pd.testing.assert_frame_equal(fitted.estimates, expected.estimates)
    assert_allclose(fitted.predict(panel).estimate, panel.y - expected.residuals)
    with pytest.raises(SimlabError, match=r'write "absorb=state \* year"'):
        simlab.fit(panel, **MODEL | {"absorb": "state^year"})


def test_a_functional_is_called_a_difference(panel):
    settings = CUBIC | {"method.functional.at": 2, "method.functions.h.anchor": 1}
    fitted = simlab.fit(panel, nonparametric="x", settings=settings, **MODEL)
    at_one, at_two = fitted.predict({"x": [1, 2], "d": 0, "c": 0}).estimate
    assert "h(2) - h(1)" in str(fitted) and fitted.estimates.estimate.iloc[-1] == pytest.approx(
        at_two - at_one
    )
