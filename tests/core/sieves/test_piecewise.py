"""A separate polynomial in each cell, against a regression in each cell."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simlab
from benchmarks.plain import partitioning as plain
from simlab.errors import SimlabError
from tests.helpers import measured, pairs, study

SQUARE = {
    "n": 400,
    "functions": {"h(a, b)": "sin(5 * a) * sin(10 * b)"},
    "draw": {"a": "uniform(0.05, 0.95)", "b": "uniform(0.05, 0.95)", "y": "h(a, b) + student_t(3)"},
    "roles": {"outcome": "y", "nonparametric": {"a, b": "h"}},
}
LINE = {
    "n": 300,
    "functions": {"h": "log(x)"},
    "draw": {"x": "exp(normal())", "y": "h(x) + normal()"},
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
}


def fit(frame, nonparametric="x", **keys):
    settings = {f"method.{key}": x for key, x in ({"sieve.kind": "piecewise"} | keys).items()}
    return simlab.fit(frame, outcome="y", nonparametric=nonparametric, settings=settings)


@pytest.mark.parametrize(("degree", "dim"), [(0, 3), (1, 8), (3, 8), (1, "aic + 1")])
def test_two_variables_have_the_total_degree_in_each_cell(degree, dim):
    sieve = {"kind": "piecewise", "degree": degree, "dim": dim, "support": [0.05, 0.95]}
    sieve |= {"max_dim": 6} if isinstance(dim, str) else {}
    method = {"name": "sieve_ls", "sieve": sieve, "functional": {"at": [0.5, 0.5]}, "curve": {"sample": True}}
    results = study(SQUARE, method)
    errors = []
    for sample, row in pairs(results):
        x, segments = np.c_[sample["a"], sample["b"]], int(row["sieve/dim"]) // (degree + 1)
        fitted = plain.partition(x, sample["y"][:, None], plain.POINTS[:1], degree, segments)[:, 0]
        assert_allclose(row["functional/estimate"], fitted[-1], rtol=1e-7)
        errors.append(fitted[:-1] - plain.truth(2, x))
    assert_allclose(measured(results, "sample_mae", "h").value, np.abs(errors).mean())
    assert_allclose(measured(results, "sample_rmse", "h").value, np.square(errors).mean() ** 0.5)


def test_values_slopes_and_integrals_come_from_their_own_cells():
    functionals = {"slope": {"kind": "derivative", "at": 1.2}, "area": {"kind": "integral", "over": [0.3, 3]}}
    sieve = {"kind": "piecewise", "degree": 2, "dim": 9, "knots": "quantile"}
    for sample, row in pairs(study(LINE, {"name": "sieve_ls", "sieve": sieve, "functionals": functionals})):
        x, y = sample["x"], sample["y"]
        knots = np.quantile(x, [1 / 3, 2 / 3])
        cell, edges = np.digitize(x, knots), np.r_[0.3, knots, 3]
        coefs = [np.polyfit(x[cell == c], y[cell == c], 2) for c in range(3)]
        area = sum(np.diff(np.polyval(np.polyint(coefs[c]), edges[c : c + 2])) for c in range(3))
        assert_allclose(row["area/estimate"], area)
        loadings = [2 * 1.2, 1, 0] @ np.linalg.pinv(np.vander(x[cell == 1], 3))
        assert_allclose(row["slope/estimate"], loadings @ y[cell == 1])
        assert_allclose(row["slope/se"], np.linalg.norm(loadings * (y - np.polyval(coefs[1], x))[cell == 1]))


@pytest.mark.parametrize("method", ["sieve_ls", "sieve_quantile"])
def test_only_what_depends_on_an_empty_or_thin_cell_is_left_empty(method):
    rng = np.random.default_rng(0)
    x = np.r_[
        0, rng.uniform(0, 1, 100), 2.5, rng.uniform(3, 4, 100), 4
    ]  # no row in [1, 2), and one in [2, 3)
    frame = pd.DataFrame({"x": x, "y": x + rng.normal(size=len(x))})
    points = {"empty": 1.5, "thin": 2.2, "full": 3.5}
    functionals = {name: {"at": at} for name, at in points.items()} | {"mean": {"kind": "average"}}
    settings = {"sieve": {"kind": "piecewise", "degree": 1, "dim": 8}, "functionals": functionals}
    settings = {f"method.{key}": value for key, value in settings.items()}
    fitted = simlab.fit(frame, outcome="y", nonparametric="x", method=method, settings=settings)
    estimates = fitted.estimates.set_index("target")
    assert estimates.loc[["empty", "thin"], ["estimate", "se"]].isna().all(axis=None)
    assert estimates.loc[["full", "mean"], ["estimate", "se"]].notna().all(axis=None)
    assert "too few observations" in fitted.diagnostics["left_empty"]


def test_a_curve_keeps_its_band_outside_the_empty_corners():
    rng = np.random.default_rng(0)
    a = rng.uniform(size=600)
    frame = pd.DataFrame({"a": a, "b": a + rng.uniform(0, 0.2, 600), "y": rng.normal(size=600)})
    curve = fit(frame, "a:b", **{"sieve.degree": 0, "sieve.dim": 3}).curve
    gaps = (curve.x - curve.x2).abs()
    assert curve.estimate[gaps > 0.8].isna().all() and (gaps > 0.8).any()
    assert curve.band_low[gaps < 0.1].notna().all()


def test_a_study_counts_the_replications_whose_cell_is_thin():
    sieve = {"kind": "piecewise", "degree": 1, "dim": 8, "support": [0, 20]}
    results = study(LINE, {"name": "sieve_ls", "sieve": sieve, "functional": {"at": 12}}, reps=20)
    is_thin = [((sample["x"] >= 10) & (sample["x"] < 15)).sum() < 2 for sample, _ in pairs(results)]
    assert 0 < sum(is_thin) < 20
    assert results.replications(0)["functional/estimate"].isna().tolist() == is_thin
    assert measured(results, "bias").failed == sum(is_thin)


def test_a_dimension_is_raised_to_whole_cells_with_a_warning(caplog):
    results = study(
        LINE, "sieve_ls", settings={"method.sieve.kind": "piecewise", "method.sieve.knots": "quantile"}
    )
    assert measured(results, "mean_dim", "sieve").value == 8
    assert "method.sieve.dim=5 is raised to 8" in caplog.text


def test_an_estimated_argument_is_refused():
    with pytest.raises(SimlabError, match="jumps at its knots"):
        study("single_index", settings={"method.sieve.kind": "piecewise"})
