"""LIML and jackknife IV, against linearmodels and plain loops."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVLIML
from numpy.testing import assert_allclose

from simlab.errors import SimlabError
from tests.core.test_variances import column, fit, sample

ROLES = {"linear": ["x", "t", "a"], "instruments": ["z", "w", "a", "zz", "zt", "tw"]}
DATA = sample().eval("zz = z * z \n zt = z + t * t \n tw = t + w * a")
X, Z = (np.c_[DATA[ROLES[role]], np.ones(len(DATA))] for role in ROLES)


@pytest.mark.parametrize("fuller", [0, 1])
@pytest.mark.parametrize(
    ("variance", "options"),
    [
        ("robust", {}),
        ("classical", {"cov_type": "unadjusted", "debiased": True}),
        ("cluster", {"cov_type": "clustered", "debiased": True, "clusters": pd.factorize(DATA.g)[0]}),
    ],
)
def test_liml_equals_linearmodels(variance, options, fuller):
    actual = fit("liml", DATA, ROLES, variance=variance, fuller=fuller)
    excluded = DATA[["z", "w", "zz", "zt", "tw"]]
    reference = IVLIML(DATA.y, X[:, 2:], DATA[["x", "t"]], excluded, fuller=fuller).fit(**options)
    assert_allclose(column(actual, "estimate"), reference.params.iloc[[2, 3, 0, 1]], rtol=1e-9)
    assert_allclose(column(actual), reference.std_errors.iloc[[2, 3, 0, 1]], rtol=1e-9)
    assert actual.diagnostics["kappa"] == pytest.approx(reference.kappa, rel=1e-12)
    assert (
        actual.diagnostics["first_stage_f"]
        == fit("tsls", DATA, ROLES, variance=variance).diagnostics["first_stage_f"]
    )


def test_liml_is_tsls_when_exactly_identified():
    roles = {"linear": ["x", "a"], "instruments": ["z", "a"]}
    liml, tsls = (fit(method, DATA, roles, variance="hc3").estimates for method in ("liml", "tsls"))
    assert_allclose(liml[["estimate", "se"]], tsls[["estimate", "se"]], rtol=1e-10)


def constructed(method, kappa):
    if method == "liml":
        return X - kappa * (X - Z @ np.linalg.lstsq(Z, X)[0])
    rows = []
    for i in range(len(X)):
        z, x = np.delete(Z, i, 0), np.delete(X, i, 0)
        rows.append(Z[i] @ np.linalg.solve(z.T @ z if method == "jive1" else Z.T @ Z, z.T @ x))
    return np.array(rows)


@pytest.mark.parametrize("method", ["jive1", "jive2", "liml"])
def test_each_is_iv_with_its_constructed_instruments(method):
    actual = fit(method, DATA, ROLES, variance="classical", **{"errors": "iv"} if method == "liml" else {})
    instruments = constructed(method, actual.diagnostics.get("kappa"))
    reference = IV2SLS(DATA.y, None, X, instruments).fit(cov_type="unadjusted", debiased=True)
    assert_allclose(
        actual.estimates[["estimate", "se"]], np.c_[reference.params, reference.std_errors], rtol=1e-8
    )


@pytest.mark.parametrize("method", ["jive1", "jive2", "liml"])
def test_units_origins_order_and_a_repeated_instrument_change_nothing(method):
    moved = DATA.eval("y = 1e3 * y + 1e9 \n x = 1e-6 * x + 1 \n z = z - 1e6 \n again = 2 * w").sort_values(
        "x"
    )
    actual = fit(method, moved, ROLES | {"instruments": [*ROLES["instruments"], "again"]}).estimates
    plain = fit(method, DATA, ROLES).estimates
    assert_allclose(actual[["estimate", "se"]][:1] / 1e9, plain[["estimate", "se"]][:1], rtol=1e-7)


def test_jive1_refuses_a_row_that_the_others_cannot_predict():
    with pytest.raises(SimlabError, match="one row alone"):
        fit("jive1", DATA.assign(zz=1.0 * (DATA.index == 0)), ROLES)
