"""Likelihoods that cannot start at zero, and densities of residuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import simlab
from tests.helpers import measured, study

Z, E, U = np.random.default_rng(0).normal(size=(3, 300))


def estimates(y, loglik, parameters, settings=None, **roles):
    data = pd.DataFrame({"y": y, "z": Z})
    return simlab.fit(data, loglik=loglik, parameters=parameters, settings=settings, **roles).estimates


def maximum(loglik, start):
    return optimize.minimize(lambda p: -loglik(*p).sum(), start, method="Nelder-Mead", tol=1e-7).x


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_tobit_in_any_units(unit):
    y = np.maximum(Z + E, 0)
    loglik = "log(where(y > 0, normpdf((y - a - b * z) / s) / s, 1 - normcdf((a + b * z) / s)))"
    right = maximum(
        lambda a, b, s: np.where(
            y > 0, stats.norm.logpdf(y, a + b * Z, s), stats.norm.logcdf(0, a + b * Z, s)
        ),
        [0, 1, 1],
    )
    assert_allclose(estimates(unit * y, loglik, list("abs")).estimate / unit, right, atol=1e-5)


def test_ordered_thresholds_need_no_starts():
    y = np.digitize(Z + E, [-1, 0, 1])
    below = "normcdf(where(y == {0}, c1, where(y == {0} + 1, c2, where(y == {0} + 2, c3, {1}))) - b * z)"
    found = estimates(y, f"log({below.format(0, 99)} - {below.format(1, -99)})", ["b", "c1", "c2", "c3"])
    right = OrderedModel(y, Z[:, None]).fit(method="newton", disp=0)
    cuts = right.model.transform_threshold_params(right.params)[1:-1]
    assert_allclose(found.estimate, [right.params[0], *cuts], atol=1e-5)


def test_a_transformation_starts_as_a_line():
    y, settings = Z + E, {"method.sieve.dim": 2}
    found = estimates(y, "log(derivative(h, y)) - (h(y) - b * z)**2 / 2", "b", settings, nonparametric="y")
    line = np.polyfit(Z, y, 1)
    assert found.estimate[0] == pytest.approx(line[0] / np.std(y - np.polyval(line, Z)), rel=1e-7)


def test_a_mixture_needs_an_order_but_no_units():
    y, loglik = E + 4 * (U > 0.5), "log((1 - p) * normpdf(y - a) + p * normpdf(y - b))"
    with pytest.raises(simlab.SimlabError, match="a and b could trade places"):
        estimates(y, loglik, list("pab"))
    law, settings = "log(expect(normpdf((y - b * z - u) / s) / s, u, G))", {"method.sieve.dim": 2}
    small, large = (estimates(unit * y, law, list("bs"), settings) for unit in (1, 1e4))
    assert_allclose(large.estimate / 1e4, small.estimate, atol=0.02 * small.se.min())


def test_the_density_of_a_residual_follows_it_and_takes_the_level():
    def dgp(loglik, **parameters):
        return {
            "functions": {"h": "5 + x", "f": "logistic(x) * logistic(-x)"},
            "draw": {"x": "uniform()", "e": "logistic(mean=0, scale=1)", "y": "h(x) + e"},
            "roles": {
                "nonparametric": {"x": "h"},
                "density": {"e": "f"},
                "loglik": loglik,
                "parameters": parameters,
            },
        }

    settings = {
        "method.sieve.dim": 3,
        "method.targets": ["functional", "p"],
        "method.expressions.p": "cdf(f, 5)",
    }
    results = study(dgp("log(f(y - h(x)))"), reps=20, settings=settings)
    for target in ("functional", "p"):
        bias = measured(results, "bias", target)
        assert bias.failed == 0 and abs(bias.value) < 3.5 * bias.mcse
    with pytest.raises(simlab.SimlabError, match="does not identify a and"):
        study(dgp("log(f(y - a - h(x)))", a=0), settings={"method.functions.h.anchor": 0.5})
