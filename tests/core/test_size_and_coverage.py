"""Seeded Monte Carlo checks of what the theory promises. The sieves hold the true functions exactly."""

import pytest

from tests.helpers import assert_rate, assert_unbiased, measured, study

DRAW = {
    "a, b, u": "mvnormal([[1, 0.9, 0.3], [0.9, 1, 0], [0.3, 0, 1]])",
    "x": "2 * normcdf(a) - 1",
    "w": "2 * normcdf(b) - 1",
    "z": "normal()",
}


def iv(error="0.3 * u", n=500, **changes):
    return {
        "n": n,
        "functions": {"h": "1 + x + x**2"},
        "draw": DRAW | {"y": f"h(x) + z + {error}"},
        "roles": {"outcome": "y", "linear": {"z": 1}, "nonparametric": {"x": "h"}, "instruments": ["w", "z"]},
    } | changes


def regression(error="normal()", n=500, h="1 + x + x**2"):
    draw = {"x": "uniform(-1, 1)", "y": f"h(x) + {error}"}
    return {
        "n": n,
        "functions": {"h": h},
        "draw": draw,
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
    }


def method(name, **settings):
    instruments = (
        {"instrument_sieve": {"dim": 4}} if name in ("sieve_iv", "sieve_md", "sieve_quantile_iv") else {}
    )
    return {"name": name, "sieve": {"dim": 3}, **instruments, **settings}


@pytest.mark.parametrize(
    "kind",
    [
        "point",
        "derivative",
        pytest.param("average", marks=pytest.mark.slow),
        pytest.param("average_derivative", marks=pytest.mark.slow),
        "integral",
        "weighted_derivative",
        "quadratic",
        "curvature",
    ],
)
def test_functionals_are_covered(kind):
    weight = {"weight": "1 - x**2"} if "derivative" in kind else {}
    assert_rate(
        study(iv("0.1 * u"), method("sieve_iv", functional={"kind": kind, **weight}), 1000),
        "coverage_0.95",
        0.95,
    )


@pytest.mark.slow
def test_joint_tests_of_linear_and_nonlinear_functionals_have_their_size():
    functionals = {"slope": {"kind": "derivative", "at": 0.5}, "square": {"kind": "quadratic"}}
    tests = ["wald", "sqlr", "score"]
    results = study(
        iv(), method("sieve_iv", functionals=functionals, joint=["z", "slope", "square"], tests=tests), 1000
    )
    for target in ("joint", "square"):
        for statistic in ("reject_0.05", "sqlr_reject_0.05", "score_reject_0.05"):
            assert_rate(results, statistic, 0.05, target)


@pytest.mark.parametrize("weights", ["multinomial", pytest.param("iid", marks=pytest.mark.slow)])
def test_bootstrap_tests_have_size_and_power(weights):
    tests = ["wald", "bootstrap_wald", "bootstrap_t", "bootstrap_sqlr", "bootstrap_score"]
    chosen = method(
        "sieve_iv", tests=tests, targets=["functional"], bootstrap={"draws": 39, "weights": weights}
    )
    null, far = (study(iv(n=300), chosen, reps, alternative=gap) for reps, gap in ((600, 0), (50, 0.2)))
    for test in tests[1:]:
        assert_rate(null, f"{test}_reject_0.1", 0.1)
        assert measured(far, f"{test}_reject_0.1").value > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.25, 0.5])
def test_quantile_iv_has_its_size_and_its_intervals_cover(quantile):
    chosen = method(
        "sieve_quantile_iv",
        quantile=quantile,
        intervals="sqlr",
        tests=["sqlr", "wald", "score"],
        targets=["functional"],
    )
    results = study(iv(n=1000), chosen, 500)
    for statistic in ("reject_0.05", "wald_reject_0.05", "score_reject_0.05"):
        assert_rate(results, statistic, 0.05)
    assert_rate(results, "coverage_0.95", 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.25, 0.5])
def test_quantile_regression_covers(quantile):
    assert_rate(
        study(regression(n=800), method("sieve_quantile", quantile=quantile), 600), "coverage_0.95", 0.95
    )


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["optimal", "continuous"])
def test_optimal_weighting_is_more_precise_and_makes_sqlr_chi_square(weighting):
    dgp, reps = iv("0.3 * u * sqrt(0.2 + z**2)"), 800 if weighting == "optimal" else 200
    weighted = study(
        dgp, method("sieve_iv", weighting=weighting, tests=["wald", "sqlr"], targets=["z"]), reps
    )
    plain = measured(study(dgp, method("sieve_iv"), reps), "sd", "z")
    assert_rate(weighted, "reject_0.05", 0.05, "z")
    assert_rate(weighted, "sqlr_reject_0.05", 0.05, "z")
    assert measured(weighted, "sd", "z").value < plain.value - 3 * plain.mcse


@pytest.mark.slow
def test_gls_is_more_precise_than_least_squares():
    dgp = regression("normal(sd=sqrt(0.1 + 2 * x**2))")
    gls, ols = (study(dgp, method("sieve_ls", weighting=x), 1000) for x in ("optimal", "identity"))
    assert_rate(gls, "coverage_0.95", 0.95)
    assert measured(gls, "sd").value < measured(ols, "sd").value - 3 * measured(ols, "sd").mcse


def test_a_monotone_spline_is_more_accurate_where_the_function_is_flat():
    results = study(
        regression(n=200, h="0.2 * x"), "sieve_monotone", 200, sweep={"method.shape": ["none", "increasing"]}
    )
    gain = results.differences.query("statistic == 'imse'").iloc[0]
    assert gain.value < -5 * gain.mcse


@pytest.mark.slow
def test_a_nonlinear_vector_residual():
    dgp = iv(n=600)
    dgp["draw"] = dgp["draw"] | {
        "y": "exp(h(x) / 2) * (1 + 0.2 * u)",
        "y2": "h(x) + 0.5 * z + 0.3 * u + normal(sd=0.3)",
    }
    residuals = ["y * exp(-h(x) / 2) - 1", "y2 - h(x) - t * z"]
    dgp["roles"] = {
        "parameters": {"t": 0.5},
        "nonparametric": {"x": "h"},
        "residual": residuals,
        "instruments": ["w", "z"],
    }
    results = study(dgp, method("sieve_md", weighting="optimal", tests=["wald", "sqlr"]), 250)
    for target in ("t", "functional"):
        assert_rate(results, "coverage_0.95", 0.95, target)
        assert_rate(results, "sqlr_reject_0.05", 0.05, target)


@pytest.mark.parametrize(
    ("name", "density", "draw"),
    [
        ("sieve_density", "exp(-x) / (1 - exp(-1))", "-log(1 - uniform() * (1 - exp(-1)))"),
        ("snp_density", "normpdf(x)", "normal()"),
    ],
)
def test_density_estimates_are_centred_and_covered(name, density, draw):
    dgp = {"n": 1000, "functions": {"f": density}, "draw": {"y": draw}, "roles": {"density": {"y": "f"}}}
    support = {"method.sieve.support": [0, 1]} if name == "sieve_density" else {}
    results = study(dgp, name, 400, {"method.sieve.dim": 3, **support})
    assert_unbiased(results)
    assert_rate(results, "coverage_0.95", 0.95)


@pytest.mark.parametrize("dgp", [regression(n=1000), iv(n=1000)], ids=["ls", "iv"])
def test_uniform_bands_cover_the_function_and_its_derivative(dgp):
    curve = {"bands": "uniform", "derivative": True, "draws": 399, "points": 21}
    results = study(dgp, None, 800, {"method.sieve.dim": 3, "method.curve": curve})
    for target in ("h", "h'"):
        assert_rate(results, "uniform_coverage_0.95", 0.95, target)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["linearity", "constancy"])
def test_shape_tests(test):
    chosen = method(
        "sieve_ls", shape_tests=[test], tests=["wald", "sqlr"], sieve={"kind": "spline", "dim": 5}
    )
    null = study(regression(h="x" if test == "linearity" else "1"), chosen, 800)
    assert_rate(null, "reject_0.05", 0.05, test)
    assert_rate(null, "sqlr_reject_0.05", 0.05, test)
    assert measured(study(regression(), chosen, 50), "reject_0.05", test).value > 0.9


def two_step(moments, first_instruments=()):
    regressor = "x" if first_instruments else "w"
    return {
        "n": 600,
        "functions": {"h": "1 + x + x**2"},
        "draw": DRAW | {"y1": f"h({regressor}) + u", "y2": f"h({regressor}) + exp(0.5 * z) + normal()"},
        "roles": {
            "first_step": {"outcome": "y1", "instruments": list(first_instruments)},
            "nonparametric": {regressor: "h"},
            "parameters": {"theta": 0.5},
            "moments": [moment.replace("R", f"(y2 - h({regressor}) - exp(theta * z))") for moment in moments],
        },
    }


@pytest.mark.slow
@pytest.mark.parametrize("first_instruments", [(), ("w",)], ids=["least squares", "minimum distance"])
def test_two_step_gmm_with_written_moments(first_instruments):
    results = study(two_step(["R", "R * z", "R * w"], first_instruments), method("two_step_gmm"), 400)
    assert_rate(results, "coverage_0.95", 0.95, "theta")
    assert_rate(results, "reject_0.05", 0.05, "overidentification")


@pytest.mark.slow
def test_two_step_gmm_with_step_functions():
    dgp = two_step(["(R <= 0) - 0.5", "((R <= 0) - 0.5) * z"])
    results = study(dgp, method("two_step_gmm", derivatives="perturbation", draws=10), 250)
    assert_rate(results, "coverage_0.95", 0.95, "theta")
    assert_rate(results, "reject_0.05", 0.05, "overidentification")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fourier_cmr", "dominguez_lobato"])
def test_conditional_moments_with_several_parameters_and_variables(name):
    dgp = {
        "n": 150,
        "draw": {"x": "normal()", "w": "normal()", "y": "exp(0.5 * x) + 1.5 * w + normal(sd=0.5)"},
        "roles": {
            "parameters": {"a": 0.5, "b": 1.5},
            "residual": "y - exp(a * x) - b * w",
            "instruments": ["x", "w"],
        },
    }
    results = study(dgp, name, 150 if name == "fourier_cmr" else 40, {"method.order": 1})
    for target in "ab":
        assert_unbiased(results, target)
        assert_rate(results, "coverage_0.95", 0.95, target)


@pytest.mark.slow
def test_the_full_sandwich_covers():
    assert_rate(
        study("hsu_kuan_endogenous", reps=3000, settings={"dgp.n": 200}), "coverage_0.95", 0.95, "theta"
    )


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["kernel", "series"])
def test_long_run_variances_mend_the_size_under_dependence(variance):
    settings = {"dgp.n": 2000, "method.targets": ["x1"]}
    assert_rate(
        study("ar1_regressors", None, 600, settings | {"method.variance": variance}),
        "reject_0.05",
        0.05,
        "x1",
    )
    as_independent = study("ar1_regressors", "sieve_ls", 600, settings | {"method.variance": "robust"})
    assert measured(as_independent, "reject_0.05", "x1").value > 0.09


@pytest.mark.parametrize(("variance", "bands"), [("kernel", "uniform"), ("series", "pointwise")])
def test_bands_survive_unused_terms_and_points_without_error(variance, bands):
    """The grid holds the anchor of h, and the chosen dimension leaves some terms at zero."""
    settings = {"method.variance": variance, "method.sieve": {"dim": "bic", "max_dim": 4}}
    settings["method.curve"] = {"bands": bands, "over": [-1, 1], "points": 5}
    results = study("bivariate", reps=20, settings=settings)
    assert results.summary.failed.sum() == 0
    assert (results.replications()["h/curve_se[2]"] == 0).all()
