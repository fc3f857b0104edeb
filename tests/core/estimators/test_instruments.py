"""Exogenous regressors are their own instruments, against linearmodels."""

import numpy as np
import pytest
from linearmodels.datasets import card
from linearmodels.iv import IV2SLS
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import simlab
from tests.helpers import assert_unbiased, pairs, study

DRAW = {
    "c": "normal(size=3)",
    "z": "uniform(-1, 1)",
    "w": "uniform(-2, 2)",
    "u": "normal()",
    "d": "w + z + u + normal()",
    "y": "d + h(z) + sum(c) + u",
}
ADDITIVE = {"outcome": "y", "linear": {"d": 1, "c": 1}, "nonparametric": {"z": "h"}}
WRITTEN = {
    "residual": "y - a * d - b @ c - h(z)",
    "parameters": {"a": 1, "b": "[1, 1, 1]"},
    "nonparametric": {"z": "h"},
}


def dgp(roles, instruments=("w", "z", "c")):
    roles = roles | {"instruments": list(instruments)}
    return {"n": 300, "functions": {"h": "sin(3 * x)"}, "draw": DRAW, "roles": roles}


def peer(s, dim, excluded_terms):
    exogenous = np.c_[s["c1"], s["c2"], s["c3"], legvander(s["z"], dim - 1)]
    fitted = IV2SLS(s["y"], exogenous, s["d"], legvander(s["w"] / 2, excluded_terms - 1)[:, 1:]).fit()
    return fitted.params.iloc[-1], fitted.std_errors.iloc[-1]


@pytest.mark.parametrize(("roles", "target"), [(ADDITIVE, "d"), (WRITTEN, "a")])
@pytest.mark.parametrize(("dim", "terms"), [(5, 10), ("bic", 20)])
def test_only_the_excluded_instrument_gets_a_sieve(roles, target, dim, terms):
    for s, row in pairs(
        study(dgp(roles), settings={"method.sieve.dim": dim, "method.instrument_sieve.dim": terms})
    ):
        actual = row[f"{target}/estimate"], row[f"{target}/se"]
        assert_allclose(actual, peer(s, int(row["sieve/dim"]), terms), rtol=1e-6)


def test_a_chosen_instrument_sieve_leaves_the_exogenous_terms_alone():
    settings = {"method.instrument_sieve": {"dim": "bic", "max_dim": 6}}
    s, row = next(pairs(study(dgp(ADDITIVE), settings=settings)))
    assert_allclose([row["d/estimate"], row["d/se"]], peer(s, 5, 2), rtol=1e-8)


@pytest.mark.parametrize("method", ["sieve_iv", "sieve_quantile_iv", "sieve_md"])
@pytest.mark.parametrize("settings", [{}, {"method.instrument_sieve.dim": 12}])
def test_a_model_without_an_excluded_instrument_is_refused(method, settings):
    roles = WRITTEN if method == "sieve_md" else ADDITIVE
    with pytest.raises(simlab.SimlabError, match=r"no instrument is excluded .* endogenous d;"):
        study(dgp(roles, ["z", "c"]), method, settings=settings)


@pytest.mark.parametrize(
    "residual",
    ["(y <= a * d + b @ c + h(z)) - 0.5", "y - exp(a * d + b @ c + h(z))", "y - h(z + a * d) - b @ c"],
)
def test_so_is_a_nonlinear_one(residual):
    with pytest.raises(simlab.SimlabError, match="no instrument is excluded"):
        study(dgp(WRITTEN | {"residual": residual}, ["z", "c"]))


def test_two_endogenous_regressors_need_two_instruments_unless_the_user_says_otherwise():
    design = dgp(ADDITIVE, ["w", "c"])
    with pytest.raises(simlab.SimlabError, match=r"only w is excluded .* d, z;"):
        study(design)
    assert study(design, settings={"method.instrument_sieve.dim": 8}).failures.empty


def test_cards_return_to_schooling_is_that_of_two_stage_least_squares():
    dummies = ["black", "south", "smsa"]
    data = card.load()[["lwage", "educ", "exper", "nearc4", *dummies]]
    roles = {
        "linear": ["educ", *dummies],
        "nonparametric": "exper",
        "instruments": ["nearc4", "exper", *dummies],
    }
    actual = simlab.fit(data, outcome="lwage", **roles)
    dim, x = actual.diagnostics["sieve_dim"], data.exper.to_numpy(float)
    knots = np.r_[[x.min()] * 3, np.quantile(x, np.linspace(0, 1, dim - 2)), [x.max()] * 3]
    exogenous = np.c_[BSpline.design_matrix(x, knots, 3).toarray(), data[dummies]]
    reference = IV2SLS(data.lwage, exogenous, data.educ, data.nearc4).fit()
    assert actual.estimates.estimate[0] == pytest.approx(reference.params["educ"], rel=1e-8)
    assert actual.estimates.se[0] == pytest.approx(reference.std_errors["educ"], rel=0.01)  # HC3 beside HC0
    assert actual.diagnostics["instrument_rank"] == actual.diagnostics["regressor_rank"]


@pytest.mark.parametrize(("first_stage", "terms"), [("w", 2), ("w**2", 3)])
def test_a_linear_endogenous_regressor_gets_only_the_powers_that_predict_it(first_stage, terms):
    design = dgp(ADDITIVE) | {"draw": DRAW | {"d": f"{first_stage} + z + u + normal()"}}
    s, row = next(pairs(study(design)))
    assert_allclose([row["d/estimate"], row["d/se"]], peer(s, 5, terms), rtol=1e-8)


def test_an_exactly_identified_replication_has_an_estimate_and_no_j_test():
    rows = study(dgp(ADDITIVE), settings={"method.tests": ["wald", "overidentification"]}).replications()
    assert rows["d/se"].notna().all() and rows["overidentification/j.value"].isna().all()
    assert rows.warning.str.contains("no moment to test").all()


def test_an_endogenous_function_of_two_variables_gets_products_of_instruments():
    draw = DRAW | {"d": "w + 0.1 * u", "y": "g(d, z) + 0.1 * u"}
    roles = {"outcome": "y", "nonparametric": {"d, z": "g"}, "instruments": ["w", "z"]}
    design = {"n": 600, "functions": {"g(d, z)": "d * z"}, "draw": draw, "roles": roles}
    assert_unbiased(study(design, reps=30, settings={"method.functional.at": [1, 0.5]}))


def with_instruments(w, x):
    draw = {"w": w, "b": "bernoulli(0.5, size=4)", "u": "normal()", "x": x, "y": "h(x) + u"}
    return {"n": 500, "functions": {"h": "x + 0.3 * x**2"}, "draw": draw}


@pytest.mark.parametrize(
    ("instruments", "rank"), [(["w1"], 10), (["w1", "b"], 14), (["w1", "w2"], 11), (["w"], 21)]
)
def test_spare_continuous_instruments_share_the_default_dimension(instruments, rank):
    sample = simlab.sample(with_instruments("uniform(size=5)", "sum(w) + u") | {"roles": {}})
    names = [name for name in sample if name.startswith(tuple(instruments))]
    settings = {"method.sieve.dim": 5}
    fit = simlab.fit(sample, outcome="y", nonparametric="x", instruments=names, settings=settings)
    assert fit.diagnostics["instrument_rank"] == rank


def test_ten_instruments_do_not_pull_the_default_to_least_squares():
    dgp = with_instruments("uniform(-1.7, 1.7, size=10)", "sum(w) / sqrt(10) + 0.5 * u + 0.3 * normal()")
    dgp["roles"] = {"outcome": "y", "nonparametric": {"x": "h"}, "instruments": ["w"]}
    settings = {"method.functional.kind": "average_derivative"}
    results = simlab.run(dgp, settings=settings, reps=200, jobs=1, progress=False)
    (coverage,) = results.summary.query("statistic == 'coverage_0.95'").itertuples()
    assert coverage.value > 0.93 - 3 * coverage.mcse
