"""A fit's default sieve adapts to the data, and no sieve has more terms than its variable has values."""

from math import ceil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import simlab


def spline(x, dim, at=None):
    knots = np.r_[[x.min()] * 3, np.quantile(x, np.linspace(0, 1, dim - 2)), [x.max()] * 3]
    return BSpline.design_matrix(x if at is None else at, knots, 3, extrapolate=True).toarray()


def logarithm(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=n)
    return pd.DataFrame({"x": x, "y": np.log(x) + 0.5 * rng.normal(size=n)})


@pytest.mark.parametrize("n", [60, 1500])
def test_it_is_aics_spline_with_half_as_many_terms_again_and_hc3(n):
    data = logarithm(n)
    x, fitted = data.x.to_numpy(), simlab.fit(data, outcome="y", nonparametric="x")
    chosen = min(range(4, min(30, n // 10) + 1), key=lambda dim: sm.OLS(data.y, spline(x, dim)).fit().aic)
    dim = ceil(1.5 * chosen)
    expected = (
        sm.OLS(data.y, spline(x, dim)).fit(cov_type="HC3").get_prediction(spline(x, dim, fitted.curve.x))
    )
    assert (fitted.diagnostics["sieve_dim"], fitted.diagnostics["variance"]) == (dim, "hc3")
    assert_allclose(
        fitted.curve[["estimate", "se"]], np.c_[expected.predicted_mean, expected.se_mean], rtol=1e-6
    )


def test_its_band_covers_a_logarithm():
    covered = []
    for seed in range(25):
        curve = simlab.fit(logarithm(1000, seed), outcome="y", nonparametric="x").curve
        covered.append(np.log(curve.x).between(curve.band_low, curve.band_high).all())
    assert np.mean(covered) >= 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 25)


@pytest.mark.parametrize("settings", [{"method.sieve.dim": 5}, {"method.sieve.kind": "poly"}])
def test_any_key_of_the_sieve_switches_the_rule_off(settings):
    data = logarithm(300)
    fitted = simlab.fit(data, outcome="y", nonparametric="x", settings=settings)
    assert_allclose(
        fitted.curve.estimate, np.polyval(np.polyfit(data.x, data.y, 4), fitted.curve.x), atol=1e-8
    )
    assert fitted.diagnostics["variance"] == "robust"


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("sieve_quantile", {"outcome": "y"}),
        ("sieve_iv", {"outcome": "y", "instruments": "w"}),
        ("sieve_md", {"residual": "y - h(x)"}),
        ("sieve_m", {"loglik": "-(y - h(x))**2 * 2"}),
    ],
)
def test_other_methods_follow_a_wave_too(method, model):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 400)
    data = {"x": x, "w": x + 0.02 * rng.normal(size=400), "y": np.sin(8 * x) + 0.3 * rng.normal(size=400)}
    curve = simlab.fit(data, method, nonparametric="x", **model).curve
    assert np.abs(curve.estimate - np.sin(8 * curve.x)).max() < 0.3  # a quartic misses by over 1


@pytest.mark.parametrize("values", [[0, 1], [1, 2, 7], [1, 2, 3, 4, 5], [0, 1, 2, 3, 5, 8, 40]])
@pytest.mark.parametrize("sieve", [{}, {"kind": "spline", "dim": 9}, {"kind": "spline_wavelet", "dim": 11}])
def test_a_variable_with_few_values_gets_one_term_for_each(values, sieve):
    x = np.repeat(np.array(values, float), 40)
    data = {"x": x, "y": 2 * x + np.tile([-0.5, 0.5], len(x) // 2)}
    settings = {f"method.sieve.{key}": value for key, value in sieve.items()}
    fitted = simlab.fit(
        data,
        outcome="y",
        nonparametric="x",
        settings=settings | {"method.functional.kind": "average_derivative"},
    )
    assert fitted.diagnostics["sieve_dim"] <= len(values)
    assert fitted.estimates.estimate[0] == pytest.approx(2)
    assert_allclose(fitted.curve.estimate, 2 * fitted.curve.x, atol=1e-7)
