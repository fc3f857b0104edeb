"""The errors, searches and ties of the quantile methods. Size and coverage in the tails are in the calibration."""

import numpy as np
import pytest
from scipy import stats

import simlab
from simlab.core.estimators.quantile.density import local_scale
from tests.core.designs import endogenous, regression, run, truths
from tests.helpers import measured

LAWS = {"lognormal": stats.lognorm(1), "cauchy": stats.cauchy(), "pareto": stats.pareto(1.5)}


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("law", LAWS)
def test_the_local_scale_gives_the_density_at_the_quantile(law, quantile):
    errors = LAWS[law].ppf((np.arange(100_000) + 0.5) / 100_000)[None]
    implied = stats.norm.pdf(stats.norm.ppf(quantile)) / local_scale(errors, quantile)
    assert implied.item() == pytest.approx(LAWS[law].pdf(LAWS[law].ppf(quantile)), rel=0.02)


@pytest.mark.parametrize("quantile", [0.1, 0.5])
@pytest.mark.parametrize("law", LAWS)
def test_the_standard_error_is_that_of_a_sample_quantile(law, quantile):
    n, errors = 4000, LAWS[law].ppf((np.arange(4000) + 0.5) / 4000)
    settings = {"method.sieve.dim": 1, "method.quantile": quantile, "method.curve.points": 0}
    data = {"y": errors, "x": np.sin(np.arange(n))}
    se = simlab.fit(data, "sieve_quantile", settings=settings, outcome="y", nonparametric="x").estimates.se[0]
    exact = np.sqrt(quantile * (1 - quantile) / n) / LAWS[law].pdf(LAWS[law].ppf(quantile))
    assert 0.97 < se / exact < 1.12


@pytest.mark.parametrize(
    ("method", "dim"), [("sieve_quantile_iv", 3), *(("sieve_quantile", dim) for dim in (3, "bic", "cv"))]
)
@pytest.mark.parametrize("quantile", [0.1, 0.5])
def test_one_wild_outlier_moves_little(method, dim, quantile):
    data = simlab.sample(endogenous(n=1000))
    roles = {"outcome": "y", "nonparametric": "x", "instruments": ["w"] * method.endswith("iv")}
    settings = {"method.sieve.dim": dim, "method.quantile": quantile, "method.curve.points": 0}
    settings |= {"method.sieve.max_dim": 4} if dim != 3 else {}
    clean, *spoilt = (
        simlab.fit(data.assign(y=y), method, settings=settings, **roles).estimates.iloc[0]
        for y in (data.y, data.y.where(data.y < data.y.max(), 1e300), data.y.where(data.index != 5, -1e6))
    )
    for moved in spoilt:
        assert abs(moved.estimate - clean.estimate) < 0.3 * clean.se
        assert moved.se == pytest.approx(clean.se, rel=0.1)


def test_the_sparse_tails_of_a_regressor_do_not_inflate_the_error_at_its_centre():
    result = run(regression(x="normal()", n=200), "sieve_quantile", {"sieve.dim": 6}, 400).replications()
    ratios = result["functional/se"] / result["functional/estimate"].std(skipna=False)
    assert 0.9 < ratios.median() < 1.3
    assert ratios.quantile(0.95) < 2


def test_a_term_that_the_data_barely_touch_spoils_no_error():
    sieve = {"kind": "spline", "dim": 12, "support": [-3.5, 3.5]}
    settings = {
        "sieve": sieve,
        "functional.at": [0],
        "curve": {"over": [-1, 1], "points": 3, "bands": "pointwise"},
    }
    result = run(regression(x="normal()", n=100), "sieve_quantile", settings, 100).replications()
    result = result[result.failure.isna()]
    assert len(result) > 10
    assert result["h/curve_se[1]"].to_numpy() == pytest.approx(result["functional/se"], rel=1e-4)


def test_the_true_curve_takes_in_the_errors_quantile():
    results = run(regression("exp(normal())"), "sieve_quantile", {"quantile": 0.9, "sieve.dim": 3})
    assert truths(results)["functional"] == pytest.approx(stats.lognorm(1).ppf(0.9), rel=0.005)


@pytest.mark.usefixtures("short_census")
def test_ties_at_the_quantile_fail_and_ties_elsewhere_do_not():
    censored = regression("max(normal(), 0)", h="0 * x")
    assert measured(run(censored, "sieve_quantile", {"quantile": 0.8}), "mean").failed == 0
    with pytest.raises(simlab.SimlabError, match="tied at the quantile"):
        run(censored, "sieve_quantile", {"quantile": 0.2})


METHODS = ["sieve_quantile", "sieve_quantile_iv", "sieve_md"]


def sparse(method, outcome="h(x) + normal()", n=200, **roles):
    """Few rows carry h near the ends of x. For sieve_md, the median is a written indicator."""
    draw = {"g": "groups(size=4)", "x": "uniform(0, 60)", "w": "x + normal(sd=3)", "y": outcome}
    roles |= {"residual": "(y <= h(x)) - 0.5"} if method == "sieve_md" else {"outcome": "y"}
    roles |= {} if method == "sieve_quantile" else {"instruments": ["w"]}
    roles |= {"nonparametric": {"x": "h"}}
    return {"n": n, "functions": {"h": "x / 20"}, "draw": draw, "roles": roles}


def fitted(data, method, settings=None):
    roles = {"residual": "(y <= h(x)) - 0.5"} if method == "sieve_md" else {"outcome": "y"}
    roles |= {} if method == "sieve_quantile" else {"instruments": "w"}
    settings = {"method.sieve.dim": 5, "method.curve.points": 0} | (settings or {})
    return simlab.fit(data, method, nonparametric="x", settings=settings, **roles)


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("method", "outcome", "roles", "settings"),
    [
        ("sieve_quantile", "h(x) + (0.2 + x / 40) * normal()", {}, {}),
        ("sieve_quantile_iv", "h(x) + normal()", {}, {"sieve": {"kind": "spline", "dim": 6}}),
        ("sieve_quantile_iv", "h(x) + lognormal()", {}, {"quantile": 0.25}),
        ("sieve_quantile_iv", "h(x) + normal(by=g) + normal()", {"cluster": "g"}, {}),
        pytest.param("sieve_md", "h(x) + normal()", {}, {}, marks=pytest.mark.slow),
        pytest.param("sieve_md", "h(x) + lognormal() - 1", {}, {}, marks=pytest.mark.slow),
    ],
)
def test_intervals_and_bands_cover_at_a_sparse_edge(method, outcome, roles, settings):
    settings = settings | {"functional.at": 57, "curve": {"bands": "uniform", "draws": 199, "points": 21}}
    results = run(sparse(method, outcome, **roles), method, settings, 300)
    for row in measured(results, "coverage_0.95"), measured(results, "uniform_coverage_0.95", "h"):
        assert row.failed == 0
        assert abs(row.value - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 300), row


def test_the_error_of_quantile_iv_equals_its_formula():
    """At the median, with a line and a quadratic in the instrument."""
    data, n = simlab.sample(endogenous(n=200)), 200
    ends = {"method.curve.points": 2, "method.curve.over": [0, 1], "method.functional.at": 0}
    fit = fitted(data, "sieve_quantile_iv", ends | {"method.sieve.dim": 2, "method.instrument_sieve.dim": 3})
    intercept, at_one = fit.curve.estimate
    residuals = (data.y - intercept - (at_one - intercept) * data.x).to_numpy()
    regressors, instruments = np.vander(data.x, 2), np.linalg.qr(np.vander(data.w, 3))[0]

    def loadings(density):
        return np.linalg.pinv(instruments.T @ (density[:, None] * regressors)) @ instruments.T

    left, right = np.diff(np.quantile(residuals, stats.norm.cdf([-2.25 / 4, 0, 2.25 / 4])))
    ratios = residuals / np.where(residuals < 0, left, right)
    density = 0.75 * np.maximum(1 - ratios**2, 0) / np.sqrt(left * right)
    leverage = density * (regressors * loadings(density).T).sum(1)
    t = np.clip(residuals / (local_scale(residuals[None], 0.5).item() / 4), -1, 1)
    influence = loadings(density * (1 - leverage.clip(0, 0.6)) ** 2.5)[1] * t * (3 - t * t) / 4
    assert fit.estimates.se[0] == pytest.approx(np.linalg.norm(influence), rel=0.01)
    assert fit.estimates.se[0] > np.linalg.norm(loadings(density)[1] * t * (3 - t * t) / 4) * (1 + 2 / n)


@pytest.mark.usefixtures("short_census")
def test_a_written_indicator_finds_a_quantile_in_a_thin_tail():
    dgp = sparse("sieve_md", f"h(x) + lognormal() - {stats.lognorm(1).ppf(0.1)}", 400)
    dgp["roles"]["residual"] = "(y <= h(x)) - 0.1"
    result = run(dgp, "sieve_md", {"functional.at": 30}, 8).replications()
    assert ((result["functional/estimate"] - 1.5).abs() < 4 * result["functional/se"]).all()
    assert (result["functional/se"] < 0.15).all()


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("method", "instruments", "reps"),
    [
        ("sieve_quantile_iv", 10, 400),
        ("sieve_quantile_iv", 5, 400),
        pytest.param("sieve_md", 10, 200, marks=pytest.mark.slow),
    ],
)
def test_under_weak_instruments_a_search_ends_near_the_data_or_fails(method, instruments, reps):
    dgp = endogenous("1000 * u", 200)
    dgp["draw"]["a, b, u"] = "mvnormal([[1, 0.45, 0.7], [0.45, 1, 0], [0.7, 0, 1]])"
    if method == "sieve_md":
        dgp["roles"] = dgp["roles"] | {"outcome": None, "residual": "(y <= h(x)) - 0.5"}
    result = run(dgp, method, {"instrument_sieve.dim": instruments}, reps).replications()
    failures = result.failure.dropna()
    assert len(failures) < reps / 20
    assert failures.str.contains("ran away").all()
    assert result["functional/estimate"].abs().max() < 50_000


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(("method", "quantile"), [("sieve_quantile_iv", 0.5), ("sieve_quantile", 0.05)])
def test_aic_seldom_takes_many_needless_terms(method, quantile):
    """Under a chi-square law, AIC takes more than three needless terms in 9% of the samples."""
    sieve = {"kind": "spline", "dim": "aic", "min_dim": 4, "max_dim": 20}
    settings = {"sieve": sieve, "quantile": quantile, "standard_errors": False}
    settings |= {"instrument_sieve.kind": "spline"} if method.endswith("iv") else {}
    dims = run(sparse(method, n=400), method, settings, 60).replications()["sieve/dim"]
    assert (dims > 7).mean() < 0.09 + 3.5 * np.sqrt(0.09 * 0.91 / 60)


@pytest.mark.usefixtures("short_census")
def test_a_tiny_error_is_not_taken_for_a_search_that_runs_away():
    dgp = sparse("sieve_quantile_iv", "h(x) + normal() / 1000") | {"functions": {"h": "(x / 15 - 2)**3"}}
    row = measured(run(dgp, "sieve_quantile_iv", reps=400), "rmse")
    assert row.failed == 0
    assert row.value < 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "outcome",
    [
        "max(h(x) - 1.5 + normal(), 0)",
        "poisson(1 + h(x))",
        "7 + 100 * floor(3 * h(x) + normal())",
        "bernoulli(0.8) * normal()",
    ],
)
def test_a_fit_at_a_mass_point_fails(method, outcome):
    with pytest.raises(simlab.SimlabError, match="are tied"):
        fitted(simlab.sample(sparse(method, outcome, 400)), method)


@pytest.mark.parametrize("side", [1, -1])
def test_the_wiggles_of_a_weakly_identified_fit_hide_no_floor_or_ceiling(side):
    data = simlab.sample(endogenous(n=500))
    data["y"] = side * data.y.clip(data.y.quantile(0.1))
    with pytest.raises(simlab.SimlabError, match="are tied"):
        fitted(data, "sieve_quantile_iv", {"method.quantile": 0.5 - side * 0.4, "method.sieve.dim": 12})


@pytest.mark.parametrize("method", METHODS)
def test_a_few_ties_move_a_fit_little(method):
    """Half of these wages are rounded to a whole number, and some rows are there twice."""
    data = simlab.sample(sparse(method, "exp(2.5 + h(x) / 4 + normal() / 2)", 1000))
    data = data.iloc[np.r_[:1000, :50]].reset_index(drop=True)
    heaped = data.assign(y=data.y.round(2).where(data.index % 2 == 0, data.y.round()))
    exact, rounded = (fitted(x, method).estimates.iloc[0] for x in (data, heaped))
    assert abs(rounded.estimate - exact.estimate) < exact.se
    assert rounded.se == pytest.approx(exact.se, rel=0.2)
