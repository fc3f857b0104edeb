"""No quantile method depends on a moment of the error. Size and coverage in the tails are in the calibration."""

import numpy as np
import pytest
from scipy import stats

import simlab
from simlab.core.quantile import local_scale
from tests.helpers import measured
from tests.methods.designs import endogenous, regression, run, truths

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
    found = run(regression(x="normal()", n=200), "sieve_quantile", {"sieve.dim": 6}, 400).replications()
    ratios = found["functional/se"] / found["functional/estimate"].std(skipna=False)
    assert 0.9 < ratios.median() < 1.3
    assert ratios.quantile(0.95) < 2


def test_a_term_that_the_data_barely_touch_spoils_no_error():
    sieve = {"kind": "spline", "dim": 12, "support": [-3.5, 3.5]}
    settings = {
        "sieve": sieve,
        "functional.at": [0],
        "curve": {"over": [-1, 1], "points": 3, "bands": "pointwise"},
    }
    found = run(regression(x="normal()", n=100), "sieve_quantile", settings, 100).replications()
    found = found[found.failure.isna()]
    assert len(found) > 10
    assert found["h/curve_se[1]"].to_numpy() == pytest.approx(found["functional/se"], rel=1e-4)


def test_the_true_curve_takes_in_the_errors_quantile():
    results = run(regression("exp(normal())"), "sieve_quantile", {"quantile": 0.9, "sieve.dim": 3})
    assert truths(results)["functional"] == pytest.approx(stats.lognorm(1).ppf(0.9), rel=0.005)


@pytest.mark.usefixtures("short_census")
def test_ties_at_the_quantile_fail_and_ties_elsewhere_do_not():
    censored = regression("max(normal(), 0)", h="0 * x")
    assert measured(run(censored, "sieve_quantile", {"quantile": 0.8}), "mean").failed == 0
    with pytest.raises(simlab.SimlabError, match="tied at the quantile"):
        run(censored, "sieve_quantile", {"quantile": 0.2})
