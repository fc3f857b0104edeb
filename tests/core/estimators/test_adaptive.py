"""The adaptive dimension, against a plain version of its steps and the Engel curve's known values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

import simlab
from benchmarks.plain import adaptive as plain
from simlab import seeding
from simlab.core.sieves.local import LocalTerms
from simlab.errors import SimlabError
from tests.core.test_variances import fit, sample
from tests.helpers import ENGEL, curve, needs_engel, pairs, study

REGRESSION, IV = {"nonparametric": "x"}, {"nonparametric": "x", "instruments": "w"}


def dgp(instrumented, n=400):
    return {
        "n": n,
        "functions": {"h": "sin(7 * x)"},
        "draw": {"w": "uniform(0, 1)", "v": "normal()", "x": "normcdf(norminv(w) + 0.1 * v)"}
        | {"y": f"h(x) + 0.3 * {'v' if instrumented else 'normal()'}"},
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}, "instruments": ["w"] * instrumented},
    }


def drawn(instrumented):
    return simlab.sample(dgp(instrumented))[["x", "w", "y"]]


def adaptive(data, roles, **keys):
    return fit(None, data, roles, sieve__dim="adaptive", **keys)


def same_draws(x, bases):
    """Normals of the fit's own stream, through the same root: Cholesky's, in orthonormal terms."""
    to_orthonormal = block_diag(*(np.linalg.cholesky(basis(x).T @ basis(x)).T for basis in bases))

    def sampler(influences):
        covariance = to_orthonormal @ influences @ influences.T @ to_orthonormal.T
        parts = np.split(np.diag(covariance), np.cumsum([len(basis.knots) + 4 for basis in bases])[:-1])
        root = np.linalg.cholesky(covariance + np.diag([1e-11 * part.max() for part in parts for _ in part]))
        (rng,) = seeding.generators(0, seeding.METHOD, 0, 1)
        return np.linalg.solve(to_orthonormal, root @ rng.standard_normal((1000, len(root))).T)

    return sampler


@pytest.mark.parametrize("roles", [REGRESSION, IV])
def test_every_step_equals_the_plain_version(roles):
    s = drawn(roles is IV)
    actual = adaptive(s, roles, curve={"derivative": True, "draws": 1000, "points": 30})
    x, w, y = s.x.to_numpy(), s.w.to_numpy() if roles is IV else None, s.y.to_numpy()
    sampler = same_draws(x, [candidate[0] for candidate in plain.candidates(x, w, y)])
    reference = plain.adaptive(x, w, y, actual.curve.x[:30].to_numpy(), sampler)
    assert actual.diagnostics["sieve_dim"] == reference["dim"] > 4
    assert actual.diagnostics["theta"] == pytest.approx(reference["theta"], rel=1e-4)
    for name, rows in actual.curve.groupby("function"):
        assert_allclose(rows[["estimate", "se"]], np.c_[reference[name], reference[f"{name}/se"]], rtol=1e-7)
        assert_allclose((rows.band_high - rows.estimate) / rows.se, reference[f"{name}/band"], rtol=1e-4)


@pytest.mark.parametrize("instrumented", [False, True])
def test_each_replication_is_the_fit_at_its_own_dimension(instrumented):
    settings = {"method.sieve.dim": "adaptive", "method.curve.bands": "uniform", "method.curve.sample": True}
    results = study(dgp(instrumented, 150), None, 8, settings)
    assert results.replications()["sieve/dim"].nunique() > 1
    for s, row in pairs(results):
        fits = plain.candidates(s["x"], s["w"] if instrumented else None, s["y"])
        ((basis, coef, _),) = (candidate for candidate in fits if len(candidate[1]) == row["sieve/dim"])
        assert row["h/sample_error"] == pytest.approx(
            np.mean((basis(s["x"]) @ coef - np.sin(7 * s["x"])) ** 2)
        )
        assert np.isfinite(curve(row, "h/curve_se")).all() and row["h/band"] > 3
    alone = study(dgp(instrumented, 150), None, 1, settings).replications()
    pd.testing.assert_frame_equal(alone, results.replications()[:1], check_exact=True)


@needs_engel
def test_the_engel_curve():
    roles = {"outcome": "food", "nonparametric": "logexp", "instruments": "logwages", "where": "nkids == 1"}
    actual = adaptive(ENGEL, roles, curve={"over": [4.75, 6.25], "points": 100})
    facts = actual.diagnostics
    assert (facts["candidate_dims"], facts["sieve_dim"]) == ([4, 5, 7, 11], 4)
    assert_allclose(facts["canonical_correlations"], [0.2748, 0.1776, 0.1177, 0.1094], atol=5e-5)
    assert_allclose(actual.curve.estimate.iloc[[0, -1]], [0.280834, 0.170056], atol=5e-7)
    assert_allclose([facts["theta"], *facts["band_critical_values"]], [2.4, 3.65], atol=0.15)


@pytest.mark.parametrize("roles", [REGRESSION, IV])
def test_units_origins_and_order_change_nothing_even_with_empty_segments(roles):
    s = drawn(True).eval("x = exp(4 * x) + 30 * (x > 0.995) \n w = exp(4 * w)")
    moved = s.eval("x = 1e4 + x / 50 \n w = 3 * w - 100 \n y = 1e6 + 1e-3 * y").sort_values("y")
    first, second = (adaptive(data, roles).diagnostics for data in (s, moved))
    for fact in ("sieve_dim", "candidate_dims", "theta"):
        assert second[fact] == pytest.approx(first[fact], rel=1e-4)


def test_a_regressor_with_few_values_gets_no_more_terms():
    s = drawn(False).eval("x = floor(12 * x)")
    assert adaptive(s, REGRESSION).diagnostics["candidate_dims"] == [4, 5, 7, 11]


def test_thin_tails_draw_a_warning_and_the_choice_counts_dropped_terms(caplog):
    s = drawn(False).eval("x = exp(8 * x)")
    facts = adaptive(s, REGRESSION).diagnostics
    assert facts["regressor_rank"] < facts["sieve_dim"] and facts["sieve_dim"] in facts["candidate_dims"]
    adaptive(s, REGRESSION, sieve__knots="quantile")
    adaptive(drawn(False), REGRESSION)
    assert caplog.text.count("knots=quantile") == 1


@pytest.mark.parametrize("degree", [1, 4])
def test_local_terms_equal_scipys(degree):
    z, knots = np.linspace(-0.2, 1.2, 15), np.r_[[0] * (degree + 1), 0.1, 0.5, [1] * (degree + 1)]
    actual = LocalTerms.bsplines(z, knots, degree)
    reference = BSpline.design_matrix(z, knots, degree, extrapolate=True).toarray()
    assert_allclose([actual.combine(unit) for unit in np.eye(actual.size)], reference.T, atol=1e-12)
    assert_allclose(actual.cross(actual.times(z)), reference.T * z @ reference, atol=1e-9)


def test_gcv_equals_its_formula():
    s = drawn(False)
    scores = {k: np.polyfit(s.x, s.y, k - 1, full=True)[1][0] / (1 - k / len(s)) ** 2 for k in range(2, 11)}
    assert fit(None, s, REGRESSION, sieve__dim="gcv").diagnostics["sieve_dim"] == min(scores, key=scores.get)


@pytest.mark.parametrize(
    ("method", "roles", "keys", "message"),
    [
        (None, IV | {"instruments": "d"}, {}, "too weak"),
        (None, IV | {"linear": "a"}, {}, "no linear one"),
        (None, IV | {"instruments": ["w", "z"]}, {}, "at most one instrument"),
        (None, IV, {"instrument_sieve__dim": 8}, "no method.instrument_sieve"),
        (None, REGRESSION, {"sieve__kind": "trig"}, "no method.sieve.kind"),
        (None, REGRESSION, {"penalty": 0.1}, "no method.penalty"),
        (None, REGRESSION, {"variance": "cluster"}, "independent data"),
        ("sieve_gls", REGRESSION, {}, "no method.weighting"),
        ("sieve_quantile", REGRESSION, {}, "only for the sieve of sieve_ls"),
    ],
)
def test_what_it_cannot_do_is_refused(method, roles, keys, message):
    with pytest.raises(SimlabError, match=message):
        fit(method, sample().eval("d = 1 * (w > 0)"), roles, sieve__dim="adaptive", **keys)


def test_settings_that_it_does_not_read_draw_a_warning(caplog):
    adaptive(sample(), REGRESSION, sieve__kind="poly", sieve__max_dim=8, sieve__knots="quantile")
    assert [x.message.split()[0] for x in caplog.records] == ["method.sieve.kind", "method.sieve.max_dim"]
