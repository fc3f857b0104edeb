"""Uniform bands for dependent rows, which by default come from the jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simlab
from tests.core.designs import ROLES, run
from tests.helpers import measured

BAND = {"curve.bands": "uniform", "curve.draws": 199, "curve.points": 21}
SERIES = {
    "n": 300,
    "functions": {"h": "x"},
    "draw": {"x": "ar1(0.5)", "y": "h(x) + ar1(0.5)"},
    "roles": ROLES,
}


def clustered(count):
    draw = {
        "g": f"groups(count={count})",
        "x": "normcdf(0.7 * normal(by=g) + 0.7 * normal())",
        "y": "h(x) + normal(by=g) + normal()",
    }
    return {"n": 400, "functions": {"h": "x"}, "draw": draw, "roles": ROLES | {"cluster": "g"}}


@pytest.mark.parametrize(
    ("design", "method"),
    [(SERIES, "sieve_ls"), (clustered(8), "sieve_ls"), (clustered(20), "sieve_quantile")],
)
def test_the_default_band_covers(design, method):
    coverage = measured(run(design, method, BAND, reps=300), "uniform_coverage_0.95", "h")
    assert 0.9 <= coverage.value <= 0.99


def test_the_default_is_a_key_that_a_named_variance_does_not_get():
    def replications(settings):
        return run(clustered(8), settings=BAND | settings).replications()

    default, named = replications({}), replications({"variance": "cluster"})
    pd.testing.assert_frame_equal(
        default, replications({"variance": "cluster", "band_variance": "jackknife"})
    )
    pd.testing.assert_frame_equal(named, replications({"band_variance": "same"}))
    assert default["functional/se"].equals(named["functional/se"])
    assert (default["h/band"] > named["h/band"]).all()


@pytest.mark.parametrize("design", [SERIES, clustered(8)])
def test_a_band_does_not_depend_on_its_batch(design):
    few, many = (run(design, settings=BAND, reps=reps).replications() for reps in (2, 9))
    pd.testing.assert_frame_equal(few, many[:2], check_exact=True)


def test_the_errors_are_those_of_leaving_out_each_cluster():
    rng = np.random.default_rng(0)
    g, x, y = rng.integers(9, size=120), rng.random(120), rng.normal(size=120)
    settings = {"method.sieve.kind": "poly", "method.sieve.dim": 3}
    data = {"g": g, "x": x, "y": y}
    curve = simlab.fit(data, outcome="y", nonparametric="x", cluster="g", settings=settings).curve
    left_out = np.array([np.polyval(np.polyfit(x[g != j], y[g != j], 2), curve.x) for j in range(9)])
    assert_allclose(curve.se, np.linalg.norm(left_out - curve.estimate.to_numpy(), axis=0), rtol=1e-5)


def test_a_band_leaves_the_scalars_of_a_time_series_as_they_are():
    with_band, without = run(SERIES, settings=BAND).replications(), run(SERIES).replications()
    assert with_band["functional/se"].equals(without["functional/se"])


def test_too_few_clusters_leave_only_the_band_empty():
    replications = run(clustered(4), settings=BAND).replications()
    assert replications["h/band"].isna().all()
    assert replications["functional/se"].notna().all()
