"""Weights give what other programs give, and whole weights the estimates from repeated rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simlab
from simlab import SimlabError

IV = {"outcome": "y", "linear": ["d", "c"], "instruments": ["z1", "z2", "c"]}
CURVE = {"outcome": "y", "linear": ["c"], "nonparametric": "x"}
SLOPE = {"sieve.dim": 3, "functional.kind": "average_derivative", "curve.points": 0}


def fit(data, method=None, keys=None, **roles):
    return simlab.fit(data, method, settings={f"method.{k}": v for k, v in (keys or {}).items()}, **roles)


def numbers(fitted):
    return fitted.estimates.set_index("target")[["estimate", "se"]]


def test_card_equals_linearmodels():
    from linearmodels import IV2SLS, IVGMM, IVLIML
    from linearmodels.datasets import card

    data = card.load().assign(intercept=1.0)
    controls, excluded = ["exper", "black", "south"], ["nearc2", "nearc4"]
    roles = {"outcome": "lwage", "linear": ["educ", *controls], "instruments": [*excluded, *controls]}
    arguments = data.lwage, data[[*controls, "intercept"]], data.educ, data[excluded]
    for method, peer, keys, options in [
        ("tsls", IV2SLS, {}, {}),
        ("tsls", IV2SLS, {"variance": "classical"}, {"cov_type": "unadjusted", "debiased": True}),
        (
            "tsls",
            IV2SLS,
            {"variance": "cluster"},
            {"cov_type": "clustered", "clusters": data.age, "debiased": True},
        ),
        ("liml", IVLIML, {}, {}),
    ]:
        expected = peer(*arguments, weights=data.weight).fit(**options)
        cluster = "age" if "clusters" in options else None
        found = numbers(fit(data, method, keys, weights="weight", cluster=cluster, **roles))
        assert_allclose(
            found, np.c_[expected.params[found.index], expected.std_errors[found.index]], rtol=1e-6
        )
    expected = IVGMM(*arguments, weights=data.weight).fit()
    gmm = fit(data, "two_step_gmm", weights="weight", **roles)
    assert_allclose(numbers(gmm).estimate, expected.params[numbers(gmm).index], rtol=1e-7)
    assert gmm.tests.statistic.iloc[-1] == pytest.approx(expected.j_stat.stat)


@pytest.mark.parametrize(
    ("method", "keys", "roles"),
    [
        ("sieve_ls", SLOPE | {"penalty": 0.1, "expressions.square": "h(x)**2"}, CURVE),
        ("sieve_iv", SLOPE | {"instrument_sieve.dim": 3}, IV | {"linear": "c", "nonparametric": "d"}),
        (
            "sieve_md",
            SLOPE | {"instrument_sieve.dim": 3},
            {"residual": "y - h(d) - exp(b) * c", "parameters": "b", "nonparametric": "d"}
            | {"instruments": IV["instruments"]},
        ),
        (
            "sieve_m",
            {},
            {"loglik": "(y > 0) * (a + b * d) - log(1 + exp(a + b * d))", "parameters": ["a", "b"]},
        ),
        ("nls", {}, {"residual": "y - a * d - exp(b) * c", "parameters": ["a", "b"]}),
        ("two_step_gmm", {}, {"moments": ["y - a", "(y - a)**2 - b"], "parameters": ["a", "b"]}),
        (
            "two_step_gmm",
            {},
            {"residual": "y - a - b * d", "parameters": ["a", "b"], "instruments": ["z1", "z2"]},
        ),
    ],
)
def test_whole_weights_equal_repeated_rows_that_are_clustered(panel, method, keys, roles):
    data = panel.assign(count=np.ceil(2 * panel.w).astype(int), row=panel.index)
    repeated = data.loc[data.index.repeat(data["count"])]
    expected = fit(repeated, method, keys | {"cluster.correction": "none"}, cluster="row", **roles)
    weighted = fit(data.assign(count=data["count"] / 1e6), method, keys, weights="count", **roles)
    assert_allclose(numbers(weighted), numbers(expected), rtol=1e-5)


def test_a_weighted_quantile_equals_that_of_repeated_rows(panel):
    data = panel.assign(count=np.ceil(2 * panel.w).astype(int))
    roles = {"outcome": "y", "linear": ["d", "c"]}
    weighted = fit(data, "sieve_quantile", {"quantile": 0.3}, weights="count", **roles)
    design = np.c_[data[["d", "c"]], np.ones(len(data))].repeat(data["count"], 0)
    from statsmodels.api import QuantReg

    expected = QuantReg(data.y.repeat(data["count"]).to_numpy(), design).fit(0.3, p_tol=1e-10, max_iter=5000)
    assert_allclose(numbers(weighted).estimate, expected.params, atol=1e-5)


def test_rows_of_weight_zero_are_counted_and_dropped(panel):
    wild = panel.head(4).assign(w=0.0, x=1e6, unit=99)
    padded = fit(pd.concat([wild, panel]), weights="w", cluster="unit", **CURVE)
    assert padded.diagnostics["rows_zero_weight"] == 4
    assert "4 for a weight of zero" in str(padded)
    assert_allclose(numbers(padded), numbers(fit(panel, weights="w", cluster="unit", **CURVE)))


@pytest.mark.parametrize(
    ("method", "keys", "roles", "message"),
    [
        (None, {}, IV | {"weights": "x"}, "column 'x': .* is a negative weight"),
        (None, {}, IV | {"weights": "zero"}, "zero is 0 in all"),
        ("sieve_quantile_iv", {}, IV, "the role weights needs"),
        ("fourier_cmr", {}, IV, "the role weights needs"),
        ("sieve_density", {}, {"density": "x"}, "the role weights needs"),
        ("sieve_ls", {"sieve.dim": 3, "weighting": "optimal"}, CURVE, "the role weights needs"),
        ("sieve_m", {"sieve.dim": 3, "variance": "classical"}, CURVE, "a weighted likelihood"),
    ],
)
def test_refusals(panel, method, keys, roles, message):
    with pytest.raises(SimlabError, match=message):
        fit(panel.assign(zero=0), method, keys, **{"weights": "w"} | roles)
