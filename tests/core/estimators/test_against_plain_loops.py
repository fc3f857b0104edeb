"""Each paper's method, on fixed samples, against a loop written from the paper's formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.plain import chen_2007, chen_liao, chen_liao_sun, chen_pouzo, hsu_kuan
from simlab import seeding
from simlab.core.tests.resampling import Bootstrap
from simlab.study.papers import papers
from tests.helpers import curve, pairs, study

SIEVES = {
    "pol4": {"dim": 4},
    "pol10": {"dim": 10},
    "pol16": {"dim": 16},
    "pspline3_2": {"kind": "spline", "dim": 6},
    "pspline5_18": {"kind": "spline", "degree": 5, "dim": 24},
}


def pouzo(dgp, q, p, reps, penalty=1e-5, **method):
    settings = {
        "sieve": SIEVES[q],
        "instrument_sieve": SIEVES[p],
        "penalty": penalty,
        "roughness.over": [-1, 1],
        **method,
    }
    results = study(dgp, reps=reps, settings={f"method.{key}": x for key, x in settings.items()})
    return [(sample | {"x": sample["w"]}, row) for sample, row in pairs(results)]


@pytest.mark.parametrize(
    ("q", "p"), [("pol4", "pol16"), ("pspline3_2", "pol10"), ("pspline3_2", "pspline5_18")]
)
@pytest.mark.parametrize(("variance", "se"), [("robust", "se1"), ("conditional", "se2")])
def test_npiv(q, p, variance, se):
    for sample, row in pouzo("npiv", q, p, 4, variance=variance):
        plain = chen_pouzo.npiv(sample, q, p)
        assert_allclose(
            [row["functional/estimate"], row["functional/se"]], [plain["estimate"], plain[se]], rtol=1e-6
        )


def test_npiv_of_a_nonlinear_functional():
    for sample, row in pouzo("npiv", "pol4", "pol10", 3, **{"functional.transform": "exp(x)"}):
        plain = chen_pouzo.npiv(sample, "pol4", "pol10")
        expected = np.exp(plain["estimate"]) * np.array([1, plain["se1"]])
        assert_allclose([row["functional/estimate"], row["functional/se"]], expected, rtol=1e-8)


@pytest.mark.parametrize(("q", "p"), [("pol4", "pol10"), ("pspline3_2", "pspline5_18")])
def test_unpenalised_npiv_equals_linearmodels(q, p):
    for sample, row in pouzo("npiv", q, p, 3, penalty=0):
        reference = chen_pouzo.npiv_linearmodels(sample, q, p)
        assert_allclose(
            [row["functional/estimate"], row["functional/se"]],
            [reference["estimate"], reference["se1"]],
            rtol=1e-8,
        )


def test_npqiv():
    """The criterion has local minima, so a few samples may differ."""
    gaps = [
        abs(row["functional/sqlr.value"] - chen_pouzo.npqiv(sample, "pspline3_2", "pol10", 1e-5)["sqlr"])
        for sample, row in pouzo("npqiv", "pspline3_2", "pol10", 40, tests=["sqlr"])
    ]
    assert np.quantile(gaps, 0.8) < 1e-4


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize("weights", ["multinomial", "iid"])
def test_npqiv_bootstrap(weights):
    result = pouzo(
        "npqiv", "pol4", "pol10", 4, tests=["bootstrap_sqlr"], bootstrap={"draws": 49, "weights": weights}
    )
    for rep, (sample, row) in enumerate(result):
        drawn = np.vstack(
            list(Bootstrap(49, weights).sample(seeding.generators(0, seeding.METHOD, rep, rep + 1), 750))
        )
        assert_allclose([drawn.mean(), drawn.var()], 1, atol=0.05)
        draws = chen_pouzo.npqiv_bootstrap(sample, "pol4", "pol10", 1e-5, drawn)
        plain = (1 + (draws >= row["functional/bootstrap_sqlr.value"]).sum()) / 50
        assert row["functional/bootstrap_sqlr.pvalue"] == pytest.approx(plain, abs=0.021)


@pytest.mark.parametrize("matched", [True, False])
def test_two_step_gmm(matched):
    settings = {
        "dgp.params.rho": 0.5,
        "method.sieve": {"kind": "trig", "dim": "aic", "support": [0, 1], "min_dim": 3, "max_dim": 21},
        "method.price": 1 if matched else 2,
        "method.one_sided": matched,
        "method.series.terms": 8,
        "method.curve.sample": True,
    }
    results = study(
        "chen_liao_2015", "chen_liao_2015", 4, settings, {"method.variance": ["kernel", "series"]}
    )
    for (sample, kernel), (_, series) in zip(pairs(results, 0), pairs(results, 1), strict=True):
        sample |= {"d1": sample["x1"], "d2": sample["x2"], "h": sample["hx"]}
        plain = chen_liao.two_step(sample, 10, matched, matched)
        for row, theta in ((kernel, "theta1"), (series, "theta0")):
            assert_allclose([row[f"x{j}/estimate"] for j in range(1, 5)], plain[theta], rtol=1e-7)
        actual = [
            kernel[name]
            for name in ("sieve/dim", "h/sample_error", "joint/wald.value", "overidentification/j.value")
        ]
        assert_allclose(actual, [plain[name] for name in ("dim", "imse", "wald", "j")], rtol=1e-7)
        actual = [series["joint/wald.value"] * 5 / 32, series["overidentification/j.value"] * 7 / 16]
        assert_allclose(actual, [plain["f"][4], plain["j_series"][4]], rtol=1e-7)


def liao_sun(basis, **method):
    limits = {"trig": (3, 21), "spline": (5, 14)}[basis]
    sieve = {"kind": basis, "dim": "aic", "mapping": "logistic", "standardise": False, "support": [0, 1]}
    sieve |= {"min_dim": limits[0], "max_dim": limits[1]}
    return pairs(
        study(
            "ar1_regressors",
            reps=4,
            settings={"method.sieve": sieve, **{f"method.{k}": x for k, x in method.items()}},
        )
    )


@pytest.mark.parametrize("basis", ["trig", "spline"])
@pytest.mark.parametrize(("rule", "criterion"), [("cpe", "aic"), ("mse", "bic")])
def test_partially_linear_time_series(basis, rule, criterion):
    for sample, row in liao_sun(
        basis, joint=["x1", "x2", "x3"], **{"series.terms": rule, "sieve.dim": criterion}
    ):
        plain = chen_liao_sun.partially_linear(sample, basis, rule, criterion)
        actual = [row[name] for name in ("sieve/dim", "x4/estimate", "joint/wald.value", "joint/wald.terms")]
        assert_allclose(
            actual, [plain["dim"], plain["theta"][3], plain["wald"][2], plain["terms"][2]], rtol=1e-7
        )


@pytest.mark.parametrize(("variance", "se"), [("series", "se"), ("robust", "se_asymptotic")])
def test_pointwise_errors(variance, se):
    for sample, row in liao_sun(
        "spline", variance=variance, curve={"points": 5, "over": [-2, 2], "bands": "pointwise"}
    ):
        plain = chen_liao_sun.pointwise(sample, "spline", np.linspace(-2, 2, 5))
        assert_allclose(curve(row, "h/curve"), plain["estimate"], rtol=1e-6)
        assert_allclose(curve(row, "h/curve_se"), plain[se], rtol=1e-6)


CRITERIA = {"nls": "least_squares", "dl": "indicators", "hk": "fourier", "opiv": "optimal_iv"}


@pytest.mark.parametrize("estimator", ["nls", "dl", "hk"])
def test_conditional_moments_at_the_global_minimum(estimator):
    method = {"name": "conditional_moments", "criterion": CRITERIA[estimator], "standardise": False}
    for sample, row in pairs(study("hsu_kuan_endogenous", method)):
        theta = hsu_kuan.global_minimum(hsu_kuan.criterion(sample, estimator))
        assert_allclose(
            [row["theta/estimate"], row["theta/se"]],
            [theta, hsu_kuan.sandwich_se(sample, estimator, theta)],
            rtol=1e-6,
        )


@pytest.mark.parametrize("estimator", CRITERIA)
def test_local_searches(estimator):
    results = study("hsu_kuan", {"name": "hsu_kuan", "criterion": CRITERIA[estimator]}, 10)
    for rep, (sample, row) in enumerate(pairs(results)):
        starts = seeding.generators(0, seeding.METHOD, rep, rep + 1)[0].standard_normal(3)
        plain = hsu_kuan.local_search(hsu_kuan.criterion(sample | {"z": sample["x"]}, estimator), starts)
        assert row["theta/estimate"] == pytest.approx(plain, abs=1e-4)


@pytest.mark.parametrize(("basis", "kind"), [("spline", "spline"), ("hermite", "poly")])
def test_profile_minimum_distance(basis, kind):
    settings = dict(papers()["chen_2007"].spec.settings) | {
        "method.sieve.kind": kind,
        "method.sieve.dim": 5,
        "method.functions.h2.sieve.dim": 6,
        "method.penalty": "0.05 / n",
        "method.functions.h2.penalty": "0.001 / n",
        "method.roughness.central": 0.95,
        "method.curve": {"points": 5, "over": [0.3, 0.9]},
    }
    grid = np.linspace(0.3, 0.9, 5)
    for sample, row in pairs(study(None, settings=settings)):
        plain = chen_2007.profile_iv(sample, basis, 5, 6, 0.05, 0.001, grid, grid)
        assert row["x1/estimate"] == pytest.approx(plain["beta"], rel=1e-8)
        assert_allclose(
            [curve(row, "h1/curve"), curve(row, "h2/curve")], [plain["h1"], plain["h2"]], rtol=1e-6
        )
