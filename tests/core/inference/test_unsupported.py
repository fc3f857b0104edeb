"""Standard errors and tests that a sample cannot support are left empty, with the reason."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import simlab
from tests.helpers import pairs, study


def rows(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "y": rng.normal(size=n), "g": np.arange(n) // 10})
    return data.assign(day=1.0 * (data.index == 50), t=np.arange(n) % 10, z=rng.uniform(size=n))


def errors(fitted):
    return fitted.estimates.set_index("target").se


@pytest.mark.parametrize("variance", ["auto", "robust", "hc1", "hc2", "hc3", "kernel", "series"])
def test_a_dummy_for_one_row_has_an_estimate_and_no_error(variance):
    settings = {"method.variance": variance, "method.joint": ["x", "day"]}
    fitted = simlab.fit(rows(), outcome="y", linear=["x", "day"], settings=settings)
    assert errors(fitted).isna().to_dict() == {"x": False, "day": True, "intercept": False}
    assert fitted.estimates.estimate.notna().all()
    assert set(fitted.tests.target[fitted.tests.pvalue.isna()]) == {"day", "joint"}
    assert "day (the error rests on one row" in fitted.diagnostics["left_empty"].replace(", joint", "")


def test_the_classical_error_of_that_dummy_stands():
    data = rows()
    fitted = simlab.fit(data, outcome="y", linear=["x", "day"], settings={"method.variance": "classical"})
    assert errors(fitted)["day"] == pytest.approx(
        sm.OLS(data.y, sm.add_constant(data[["x", "day"]])).fit().bse["day"]
    )


@pytest.mark.parametrize(
    ("method", "roles"),
    [
        ("tsls", {"linear": ["x", "day"], "instruments": ["z", "day"]}),
        ("sieve_ls", {"linear": ["x", "day"], "nonparametric": "z"}),
        ("sieve_quantile", {"linear": ["x", "day"], "nonparametric": "z"}),
    ],
)
def test_so_it_is_in_other_methods(method, roles):
    se = errors(simlab.fit(rows().eval("x = x + 3 * z"), method, outcome="y", **roles))
    assert np.isnan(se["day"]) and se["x"] > 0


@pytest.mark.parametrize("correction", ["stata", "cr2"])
def test_the_only_treated_cluster_has_no_error(correction):
    data = rows().eval("treated = 1.0 * (g == 3) * (t > 4)")
    settings = {"method.variance": "cluster", "method.cluster.correction": correction}
    fitted = simlab.fit(
        data, outcome="y", linear=["x", "treated", "i.g", "i.t"], cluster="g", settings=settings
    )
    assert np.isnan(errors(fitted)["treated"]) and errors(fitted)["x"] > 0
    assert "one cluster" in fitted.diagnostics["left_empty"]


def test_a_far_row_empties_the_default_error_and_not_a_named_one():
    data = rows().eval("x = x + 60 * day")
    default, named = (
        simlab.fit(data, outcome="y", linear="x", settings={"method.variance": x}) for x in ("auto", "hc1")
    )
    assert np.isnan(errors(default)["x"])
    assert errors(named)["x"] == pytest.approx(
        sm.OLS(data.y, sm.add_constant(data.x)).fit(cov_type="HC1").bse["x"]
    )


def test_a_curve_is_empty_only_at_the_value_that_one_row_has():
    data = rows().assign(k=np.r_[np.arange(119) % 3, 3])
    settings = {"method.sieve.dim": 4, "method.curve": {"over": [0, 3], "points": 4}}
    curve = simlab.fit(data, outcome="y", nonparametric="k", settings=settings).curve
    assert curve.se.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "model",
    [
        {"outcome": "y", "linear": ["x", "z"], "settings": {"method.tests": ["wald", "sqlr"]}},
        {"outcome": "y", "linear": ["x", "z"], "settings": {"method.variance": "classical"}},
        {"outcome": "y", "linear": "z", "nonparametric": "x"},
        {"residual": "y - a - b * x - c * z", "parameters": ["a", "b", "c"]},
    ],
)
def test_an_exact_fit_has_estimates_and_no_tests(model, unit):
    fitted = simlab.fit(rows().eval(f"y = {unit} * (0.1 + 0.3 * x)"), **model)
    assert fitted.estimates.estimate.notna().all()
    assert fitted.estimates.se.isna().all() and fitted.tests.pvalue.isna().all()
    assert "exactly" in fitted.diagnostics["left_empty"]


def test_the_codes_of_a_rare_outcome_do_not_change_a_tests_size():
    def replications(outcome):
        draw = {"d": "index() > 10", "x": "normal()", "y": outcome}
        return study(
            {"n": 20, "draw": draw, "roles": {"outcome": "y", "linear": {"d": 0, "x": 0}}}, reps=60
        ).replications()

    rare, common = replications("uniform() < 0.03"), replications("uniform() >= 0.03")
    assert 0 < rare["d/se"].isna().sum() < 60 and rare.failure.isna().all()
    pd.testing.assert_series_equal(rare["d/se"], common["d/se"])


@pytest.mark.parametrize("unit", ["row", "cluster"])
def test_just_the_replications_with_one_treated_unit_lose_their_error(unit):
    treated = "uniform() < 0.03" if unit == "row" else "uniform(by=g) < 0.1"
    draw = {"g": "groups(size=4)", "d": treated, "x": "normal()", "y": "normal()"}
    roles = {"outcome": "y", "linear": {"x": 0, "d": 0}} | ({"cluster": "g"} if unit == "cluster" else {})
    results = study({"n": 80, "draw": draw, "roles": roles}, reps=20, settings={"method.max_leverage": 1})
    rows_per_unit = 4 if unit == "cluster" else 1
    is_alone, is_empty = [], []
    for sample, row in pairs(results):
        if sample["d"].any():
            is_alone.append(sample["d"].sum() == rows_per_unit)
            is_empty.append(np.isnan(row["d/se"]))
    assert is_empty == is_alone
    assert 0 < sum(is_alone) < len(is_alone)


@pytest.mark.parametrize(
    ("clusters", "weights", "empty"), [(5, "rademacher", True), (6, "rademacher", False), (5, "webb", False)]
)
def test_a_wild_bootstrap_that_cannot_reject_has_no_p_value(clusters, weights, empty):
    settings = {"method.tests": ["wild_cluster"], "method.wild_cluster.weights": weights}
    fitted = simlab.fit(rows(10 * clusters), outcome="y", linear="x", cluster="g", settings=settings)
    assert np.isnan(fitted.tests.set_index(["target", "test"]).pvalue["x", "wild_cluster"]) == empty


def test_a_shape_that_one_far_row_decides_has_no_wald_test():
    settings = {"method.sieve.dim": 4, "method.shape_tests": ["linearity"], "method.tests": ["wald", "sqlr"]}
    for shift, is_empty in ((0, False), (2, True)):
        data = rows().eval(f"z = z + {shift} * day")
        tests = simlab.fit(data, outcome="y", nonparametric="z", settings=settings).tests
        assert tests.query("target == 'linearity'").pvalue.isna().tolist() == [is_empty, False]


# Likelihoods and second steps

_RESIDUAL = "(y - a - k * d - b * x - h(z))"
_FIRST_STEP = {"nonparametric": "z", "settings": {"first_step.outcome": "s"}}
WRITTEN = {
    "likelihood": {
        "loglik": "-(y - k * d - b * x - h(z))**2 / 2",
        "parameters": ["k", "b"],
        "nonparametric": "z",
    },
    "moments": {
        "moments": [_RESIDUAL, f"{_RESIDUAL} * d", f"{_RESIDUAL} * x"],
        "parameters": ["k", "a", "b"],
        **_FIRST_STEP,
    },
    "overidentified": {
        "residual": _RESIDUAL,
        "instruments": ["one", "d", "x", "z"],
        "parameters": ["k", "a", "b"],
        **_FIRST_STEP,
    },
}


def written_rows(treated, unit=1):
    data = rows(300).assign(one=1.0, s=np.random.default_rng(1).normal(size=300))
    return data.eval(f"d = 1.0 * ({treated})").assign(y=unit * data.y, s=unit * data.s)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("model", WRITTEN)
@pytest.mark.parametrize(
    ("treated", "cluster", "is_empty"),
    [
        ("day == 1", None, True),
        ("g == 3", "g", True),
        ("g == 3", None, False),
        ("g < 3", "g", False),
    ],
)
def test_a_written_model_has_no_error_for_one_treated_unit(treated, cluster, is_empty, model, unit):
    roles = {"cluster": cluster} if cluster else {}
    fitted = simlab.fit(written_rows(treated, unit), **WRITTEN[model], **roles)
    assert fitted.estimates.estimate.notna().all()
    assert np.isnan(errors(fitted)["k"]) == is_empty and errors(fitted)["b"] > 0
    assert ("rests on one" in fitted.diagnostics.get("left_empty", "")) == is_empty


@pytest.mark.parametrize("model", ["likelihood", "overidentified"])
def test_nor_for_one_untreated_row(model):
    se = errors(simlab.fit(written_rows("day == 0"), **WRITTEN[model]))
    assert np.isnan(se["k"]) and se["b"] > 0


def test_a_probit_has_no_error_for_the_only_treated_cluster():
    loglik = "lognormcdf((2 * (y > 0) - 1) * (a + k * d + b * x))"
    fitted = simlab.fit(written_rows("g == 3"), loglik=loglik, parameters=["k", "a", "b"], cluster="g")
    assert errors(fitted).isna().to_dict() == {"k": True, "a": False, "b": False}


def test_a_likelihood_with_more_coefficients_than_clusters_keeps_its_errors():
    settings = {"method.sieve.dim": 8}
    data = written_rows("t < 5").eval("g = g % 4")
    fitted = simlab.fit(data, **WRITTEN["likelihood"], cluster="g", settings=settings)
    assert errors(fitted).notna().all()


def test_a_moment_whose_only_noise_is_the_first_steps_keeps_its_error():
    fitted = simlab.fit(written_rows("t < 5"), moments=["k - h(0.5)"], parameters=["k"], **_FIRST_STEP)
    assert errors(fitted)["k"] > 0


@pytest.mark.parametrize(
    "unit", [2.0**-30, 1, 2.0**30]
)  # which round alike, as the search may end on rounding
@pytest.mark.parametrize(
    "model",
    [
        {"loglik": "-(y - a - b * x)**2 / 2 - c**2"},
        {"residual": "y - a - b * x - c * h(z)", "instruments": ["one", "x", "z", "t"], **_FIRST_STEP},
    ],
)
def test_an_exact_written_fit_has_estimates_and_no_tests(model, unit):
    data = written_rows("t < 5").eval(f"y = {unit} * (1 + 2 * x)")
    fitted = simlab.fit(data, parameters=["a", "b", "c"], **model)
    assert fitted.estimates.estimate.notna().all()
    assert fitted.estimates.se.isna().all() and fitted.tests.pvalue.isna().all()
    assert "exactly" in fitted.diagnostics["left_empty"]


def test_just_the_likelihoods_with_one_treated_row_lose_their_error():
    draw = {"d": "(index() == 1) + (index() == 2) * (uniform() < 0.5)", "y": "normal()"}
    roles = {"loglik": "-(y - a - k * d)**2 / 2", "parameters": {"k": 0, "a": 0}}
    for sample, row in pairs(study({"n": 80, "draw": draw, "roles": roles}, reps=12)):
        assert np.isnan(row["k/se"]) == (sample["d"].sum() == 1)
