"""True values of functions and weights with jumps, kinks and poles, against their closed forms."""

import numpy as np
import pytest

from simlab import SimlabError
from tests.core.designs import density, regression, run, truths
from tests.helpers import measured


def functional(h, kind, **settings):
    over = {} if "average" in kind or "at" in settings else {"over": [-1, 1]}
    return run(regression("normal(sd=1e-9)", h), None, {"functional": {"kind": kind, **over, **settings}})


@pytest.mark.parametrize(
    ("h", "kind", "exact"),
    [
        ("x > 0.3", "integral", 0.7),
        ("abs(x - 0.3)", "integral", 1.09),
        ("(x > 0.3) * (x < 0.3001)", "integral", 1e-4),
        ("sqrt(abs(x))", "integral", 4 / 3),
        ("log(abs(x - 0.01))", "integral", 1.01 * np.log(1.01) + 0.99 * np.log(0.99) - 2),
        ("2 * (x > 0.3)", "quadratic", 2.8),
        ("x > 0.3", "weighted_derivative", 1),
        ("abs(x - 0.3)", "weighted_derivative", -0.6),
        ("floor(10 * x + 0.5)", "weighted_derivative", 20),
        ("max(x, 0)**2", "curvature", 4),
    ],
)
def test_integrals_of_rough_functions(h, kind, exact):
    assert truths(functional(h, kind))["functional"] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("weight", "exact"),
    [("x > 0.3", 0.973 / 3), ("(x > 0.3) * (x < 0.301)", (0.301**3 - 0.027) / 3), ("abs(x)", 0.5)],
)
def test_a_rough_weight_is_exact_in_the_truth_and_in_the_estimate(weight, exact):
    results = functional("x**2", "integral", weight=weight)
    assert truths(results)["functional"] == pytest.approx(exact, rel=1e-7)
    assert measured(results, "mean").value == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("h", "kind", "settings", "cause"),
    [
        ("abs(x - 0.3)", "curvature", {}, "kink at 0.3"),
        ("x > 0.3", "average_derivative", {}, "jump at 0.3"),
        ("x > 0.3", "derivative", {"at": 0.3}, "jump at 0.3"),
        ("1 / x**2", "integral", {}, "true value of functional is inf"),
        ("1 / abs(x - 0.3)", "integral", {}, "true value of functional is inf"),
    ],
)
def test_a_true_value_that_does_not_exist_is_refused(h, kind, settings, cause):
    with pytest.raises(SimlabError, match=cause):
        functional(h, kind, **settings)


def test_the_census_error_is_added_where_it_is_not_negligible():
    settings = {"functional.kind": "average", "sieve.dim": 3, "curve.points": 0}
    results = run(regression(h="100 * x", n=20_000), None, settings, reps=40)
    bias, sd = measured(results, "bias"), measured(results, "sd").value
    assert bias.mcse > 1.01 * sd / np.sqrt(40)
    assert abs(truths(results)["functional"]) < 4 * np.sqrt(bias.mcse**2 - sd**2 / 40)


def test_a_density_is_zero_outside_its_support_and_integrates_to_one():
    functionals = {"mass": {"kind": "integral", "over": [-1, 2]}, "slope": {"kind": "derivative", "at": -0.5}}
    settings = {"sieve.support": [0, 1], "functional.at": 1.2, "functionals": functionals}
    found = run(density(), "sieve_density", settings).replications()
    assert not found[["functional/estimate", "functional/se", "slope/estimate"]].to_numpy().any()
    assert found["mass/estimate"].to_numpy() == pytest.approx(1, abs=1e-7)


def test_the_snp_error_is_that_of_a_fitted_normal_law():
    """With one term the estimate is 1 / (sd sqrt(2 pi)) at the mean, whose error is all from the sd."""
    results = run(density("normpdf(x)", "normal()") | {"n": 20_000}, "snp_density", {"sieve.dim": 1})
    assert measured(results, "mean_se").value == pytest.approx(1 / np.sqrt(2 * np.pi * 2 * 20_000), rel=0.05)


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize("method", ["sieve_ls", "sieve_quantile"])
def test_a_study_is_the_same_in_any_units_and_at_any_level(method):
    def rates(scale, origin):
        z = f"(x - {origin}) / {scale}"
        dgp = regression(
            f"{scale} * normal()", f"{origin} + {scale} * ({z})**2", x=f"{origin} + {scale} * normal()"
        )
        settings = {"sieve.dim": 3, "curve.bands": "uniform", "curve.draws": 99, "level": 0.5}
        settings["functionals"] = {kind: {"kind": kind} for kind in ("derivative", "integral")}
        summary = run(dgp, method, settings, reps=30).summary
        return summary.value[summary.statistic.str.contains("reject|coverage|se_over_sd")].tolist()

    usual = rates(1, 0)
    for change in ((1e-6, 0), (1e6, 0), (1, 1e6)):
        assert rates(*change) == pytest.approx(usual, rel=1e-4)
