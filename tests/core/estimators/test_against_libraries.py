"""Estimators against linearmodels, statsmodels and scipy, and the papers' numerical equivalences."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats
from scipy.interpolate import BSpline

from benchmarks.plain import bases, chen_liao
from tests.helpers import curve, pairs, study


def one(dgp, method=None, **settings):
    """One sample and its statistics."""
    dotted = {"method." + key.replace("__", "."): value for key, value in settings.items()}
    return next(pairs(study(dgp, method, 1, dotted)))


def result(row, target):
    return [row[f"{target}/estimate"], row[f"{target}/se"]]


def test_least_squares_equals_statsmodels():
    s, row = one("partially_linear_arx", joint=["y_lag", "functional"], functional__at=0, variance="robust")
    fit = sm.OLS(s["y"], np.c_[s["y_lag"], polyvander(s["x"], 4)]).fit(cov_type="HC0")
    assert_allclose(
        [result(row, "y_lag"), result(row, "functional")], np.c_[fit.params, fit.bse][:2], rtol=1e-8
    )
    assert row["joint/wald.value"] == pytest.approx(
        fit.wald_test((np.eye(6)[:2], [0.5, 0]), scalar=True).statistic
    )


def test_newey_west_equals_statsmodels():
    s, row = one("partially_linear_arx", variance="kernel", kernel={"kind": "bartlett", "bandwidth": 5})
    fit = sm.OLS(s["y"], np.c_[s["y_lag"], polyvander(s["x"], 4)]).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4}
    )
    assert_allclose(result(row, "y_lag"), [fit.params[0], fit.bse[0]], rtol=1e-8)


@pytest.mark.parametrize(("expand", "degree"), [(False, 1), (True, 4)])
def test_partially_linear_iv_equals_linearmodels(expand, degree):
    s, row = one(
        "partially_linear_iv",
        expand_exogenous=expand,
        sieve__dim=4,
        instrument_sieve__dim=5,
        functional={"kind": "derivative", "at": 0},
    )
    instruments = np.c_[polyvander(s["w"], 4), polyvander(s["x"], degree)[:, 1:]]
    fit = IV2SLS(s["y1"], None, np.c_[s["x"], polyvander(s["y2"], 3)], instruments).fit()
    assert_allclose(
        [result(row, "x"), result(row, "functional")], np.c_[fit.params, fit.std_errors][[0, 2]], rtol=1e-8
    )


@pytest.mark.parametrize("rule", ["aic", "bic", "cv"])
@pytest.mark.parametrize("kind", ["poly", "spline"])
def test_the_chosen_dimension_equals_statsmodels(rule, kind):
    results = study(
        "partially_linear_arx",
        reps=6,
        settings={"method.sieve": {"kind": kind, "dim": rule, "min_dim": 4}, "method.variance": "robust"},
    )
    for s, row in pairs(results):
        scores, ends = {}, (s["x"].min(), s["x"].max())
        for dim in range(4, 11):
            basis = (
                bases.Polynomial(dim - 1, *ends) if kind == "poly" else bases.even_spline(3, dim - 4, *ends)
            )
            fit = sm.OLS(s["y"], np.c_[s["y_lag"], basis(s["x"])]).fit()
            scores[dim] = (fit.get_influence().resid_press ** 2).sum() if rule == "cv" else getattr(fit, rule)
        assert row["sieve/dim"] == min(scores, key=scores.get)


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize("quantile", [0.1, 0.5])
def test_quantile_regression_equals_the_linear_programme(quantile):
    s, row = one("partially_linear_arx", "sieve_quantile", quantile=quantile, functional__at=0)
    x = np.c_[s["y_lag"], polyvander(s["x"], 4)]
    dual = optimize.linprog(-s["y"], A_eq=x.T, b_eq=np.zeros(6), bounds=(quantile - 1, quantile))
    assert_allclose([row["y_lag/estimate"], row["functional/estimate"]], -dual.eqlin.marginals[:2], atol=1e-6)


def test_monotone_regression_equals_bounded_least_squares():
    dgp = {"n": 80, "functions": {"h": "max(x, 0.5)"}, "draw": {"x": "uniform()", "y": "h(x) + normal()"}}
    dgp["roles"] = {"outcome": "y", "nonparametric": {"x": "h"}}
    for s, row in pairs(study(dgp, "sieve_monotone", 5, {"method.curve": {"points": 9, "over": [0.1, 0.9]}})):
        knots = np.quantile(s["x"], [0, 0, 0, 0.25, 0.5, 0.75, 1, 1, 1])
        rising = BSpline(knots, np.tri(6), 2)
        steps = optimize.lsq_linear(rising(s["x"]), s["y"], ([-np.inf] + [0] * 5, np.inf), method="bvls").x
        assert_allclose(curve(row, "h/curve"), rising(np.linspace(0.1, 0.9, 9)) @ steps, atol=1e-6)


def test_a_written_linear_residual_equals_two_stage_least_squares():
    written = {
        "dgp.roles.parameters": {"t": 1},
        "dgp.roles.linear": {},
        "dgp.roles.residual": "y1 - t * x - h(y2)",
    }
    actual, reference = (
        study("partially_linear_iv", "sieve_md", settings=written),
        study("partially_linear_iv"),
    )
    assert_allclose(
        actual.replications()[["t/estimate", "t/se", "functional/se"]],
        reference.replications()[["x/estimate", "x/se", "functional/se"]],
        rtol=1e-6,
    )


def test_the_log_density_sieve_of_three_terms_is_the_normal_law():
    s, row = one("mixture_density", sieve={"dim": 3, "support": [-12, 12]}, functional__at=1)
    assert row["functional/estimate"] == pytest.approx(
        stats.norm.pdf(1, s["y"].mean(), s["y"].std()), rel=1e-7
    )


def test_the_snp_density_maximises_its_likelihood():
    s, row = one("mixture_density", "snp_density", sieve__dim=4, curve={"points": 401, "over": [-9, 10]})
    y, grid = s["y"], np.linspace(-9, 10, 401)

    def density(x, coef):
        def raw(t):
            z = (t - y.mean()) / y.std()
            return (polyvander(z, 3) @ np.r_[1, coef]) ** 2 * np.exp(-z * z / 2)

        return raw(x) / integrate.trapezoid(raw(grid), grid)

    best = optimize.minimize(lambda coef: -np.log(density(y, coef)).mean(), np.zeros(3), tol=1e-9).x
    assert_allclose(curve(row, "f/curve"), density(grid, best), atol=1e-6)


def test_series_variance_equals_that_of_the_parametric_model():
    """Chen, Liao and Sun, section 6: treat the sieve as a correct parametric model."""
    s, row = one("ar1_regressors", series__terms=12, functional__at=0.5)
    x = np.c_[s["x1"], s["x2"], s["x3"], s["x4"], polyvander(s["s"] - 0.5, 4)]
    fit, n = sm.OLS(s["y"], x).fit(), len(x)
    bread = np.linalg.inv(x.T @ x / n)
    errors = np.sqrt(np.diag(bread @ bases.series_lrv(x * fit.resid[:, None], 6) @ bread) / n)
    assert_allclose([row["x1/se"], row["functional/se"]], errors[[0, 4]], rtol=1e-8)


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize("variance", ["series", "kernel"])
def test_two_step_variance_equals_that_of_stacked_parametric_gmm(variance, instrumented):
    """Chen and Liao, section 5: stack both steps' moments, as if the sieve were a parametric model."""
    settings = {
        "dgp.roles.instruments": ["x1", "x2", "d3", "d5"],
        "dgp.roles.first_step.instruments": ["e5"] if instrumented else [],
        "method.variance": variance,
        "method.series.terms": 12,
        "method.kernel": {"kind": "bartlett", "bandwidth": 4},
        "method.sieve.dim": 3,
    }
    s, row = next(pairs(study("chen_liao_2015", reps=1, settings=settings)))
    p, x, d = (
        polyvander(s["x"], 2),
        np.c_[s["x1"], s["x2"], s["x3"], s["x4"]],
        np.c_[s["x1"], s["x2"], s["d3"], s["d5"]],
    )
    z = sm.OLS(p, polyvander(s["e5"], 5)).fit().fittedvalues if instrumented else p
    jacobian = np.block([[z.T @ p, np.zeros((3, 4))], [d.T @ p, d.T @ x]]) / 200
    beta, theta = np.split(np.linalg.solve(jacobian, np.r_[z.T @ s["y1"], d.T @ s["y2"]] / 200), [3])
    moments = np.c_[z * (s["y1"] - p @ beta)[:, None], d * (s["y2"] - p @ beta - x @ theta)[:, None]]
    weights = linalg.toeplitz(chen_liao.kernel_weights(np.arange(200) / 4, "bartlett"))
    meat = bases.series_lrv(moments, 6) if variance == "series" else moments.T @ weights @ moments / 200
    errors = np.sqrt(np.diag(np.linalg.solve(jacobian, np.linalg.solve(jacobian, meat).T)) / 200)[3:]
    assert_allclose([result(row, f"x{j}") for j in range(1, 5)], np.c_[theta, errors], rtol=1e-7)


def test_written_moments_equal_the_linear_second_step():
    names = {f"t{j}": 0 for j in range(1, 5)}
    written = {"dgp.roles.parameters": names, "dgp.roles.linear": {}}
    written["dgp.roles.residual"] = "y2 - h(x) - t1 * x1 - t2 * x2 - t3 * x3 - t4 * x4"
    reference = study("chen_liao_2015").replications()[["x3/estimate", "x3/se", "overidentification/j.value"]]
    for derivatives in ("smooth", "perturbation"):
        actual = study(
            "chen_liao_2015", settings=written | {"method.derivatives": derivatives}
        ).replications()
        assert_allclose(actual[["t3/estimate", "t3/se", "overidentification/j.value"]], reference, rtol=1e-5)


@pytest.mark.usefixtures("short_census")
def test_sqlr_intervals_end_where_the_test_rejects():
    _, row = one("npqiv", sieve__dim=4, intervals="sqlr")
    for end in ("low", "high"):
        settings = {
            "method.sieve.dim": 4,
            "method.tests": ["sqlr"],
            "h0.functional": row[f"functional/{end}"],
        }
        at_end = study("npqiv", reps=1, settings=settings)
        assert at_end.replications()["functional/sqlr.value"][0] == pytest.approx(
            stats.chi2.ppf(0.95, 1), rel=0.01
        )


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize("dgp", ["npiv", "npqiv", "hsu_kuan", "chen_liao_2015", "mixture_density"])
def test_without_standard_errors_the_rest_stays(dgp):
    whole, bare = (study(dgp, settings={"method.standard_errors": x}).replications() for x in (True, False))
    assert bare.equals(whole.drop(columns=[name for name in whole if name.endswith(("/se", "/terms"))]))
