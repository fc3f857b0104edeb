"""The three bias corrections, against weights on the outcomes that are written out in full."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import simlab
from benchmarks.plain import bias_correction as plain
from benchmarks.plain.bases import Spline, even_spline
from simlab.errors import SimlabError
from tests.helpers import assert_rate, curve, measured, pairs, study

CORRECTIONS = ["higher_order", "least_squares", "plug_in"]
every_correction = pytest.mark.parametrize("correction", CORRECTIONS)
two_fits = pytest.mark.parametrize("correction", CORRECTIONS[1:])

DRAW = {
    "g": "groups(count=30)",
    "w": "uniform()",
    "u": "normal()",
    "x": "0.85 * w + 0.15 * normcdf(u + normal())",
    "v": "uniform()**2",
    "z": "1000 + x + normal()",
    "e": "(exp(u / 2) - exp(1 / 8)) * (0.5 + w)",
}


def design(outcome, n=300, **roles):
    functions = {"h": "sin(6 * x)", "f": "exp(2 * x)", "b(x, v)": "sin(4 * x) * exp(v)"}
    roles = {"outcome": "y", "nonparametric": {"x": "h"}} | roles
    return {"n": n, "functions": functions, "draw": DRAW | {"y": f"{outcome} + e"}, "roles": roles}


def spline(correction, degree=1, kappa=3, name="sieve_ls", **keys):
    sieve = {"kind": "spline", "degree": degree, "dim": kappa + degree + 1} | keys.pop("sieve", {})
    return {"name": name, "sieve": sieve, "bias_correction": correction, "functional": {"at": 0.4}} | keys


def weights(correction, at_sample, at_target, Z=None):
    """The weights on y of a target and of the fit at the sample. Each argument holds the terms p, q and E."""
    (P, Q, E), (p, q, e) = at_sample, at_target
    on_p, on_q = (np.linalg.pinv(X if Z is None else Z @ np.linalg.pinv(Z) @ X, 1e-11) for X in (P, Q))
    if correction == "higher_order":
        return q @ on_q, Q @ on_q
    if correction == "least_squares":
        E, e = Q, q
    return p @ on_p + (e - p @ on_p @ E) @ on_q, P @ on_p + (E - P @ on_p @ E) @ on_q


def terms(x, at, degree=1, kappa=3, derivative=0, knots=None):
    """The terms p, q and E of the splines on the range of x, at some points."""
    lo, hi, at = x.min(), x.max(), np.atleast_1d(at)
    knots = even_spline(degree, kappa, lo, hi).knots if knots is None else knots
    p, q = Spline(degree, knots, lo, hi), Spline(degree + 1, knots, lo, hi)
    return p(at, derivative), q(at, derivative), plain.leading_error(q, lo, hi, at, derivative)


def with_control(sieve_terms, control):
    p, q, e = sieve_terms
    return np.c_[p, control], np.c_[q, control], np.c_[e, 0 * control]


def assert_matches(row, target, loadings, hat, y):
    """The estimate, and its HC0 error."""
    assert_allclose(row[f"{target}/estimate"], loadings @ y, rtol=1e-7)
    assert_allclose(row[f"{target}/se"], np.linalg.norm(loadings * (y - hat @ y)), rtol=1e-7)


@every_correction
@pytest.mark.parametrize("degree", [0, 1, 3])
def test_curves_and_derivatives_with_hc2_equal_the_plain_loop(correction, degree):
    grid = {"points": 7, "over": [0.2, 0.8], "bands": "pointwise", "derivative": True}
    results = study(design("h(x)"), spline(correction, degree, 2, variance="hc2", curve=grid), reps=2)
    for sample, row in pairs(results):
        smoother = plain.Smoother(sample, correction, degree, 2)
        coef, covariance = smoother.fit()
        for derivative, name in enumerate(["h", "h'"]):
            at = smoother.terms(np.linspace(0.2, 0.8, 7), derivative)
            assert_allclose(curve(row, f"{name}/curve"), at @ coef, rtol=1e-5)
            assert_allclose(curve(row, f"{name}/curve_se"), np.sqrt((at @ covariance * at).sum(1)), rtol=1e-5)
        assert row["sieve/dim"] == degree + 3


@every_correction
def test_functionals_beside_a_control_with_quantile_knots(correction):
    functionals = {"area": {"kind": "integral", "over": [0.2, 0.7]}, "slope": {"kind": "average_derivative"}}
    method = spline(correction, sieve={"knots": "quantile"}, functionals=functionals, curve={"sample": True})
    for sample, row in pairs(study(design("h(x) + z", linear={"z": 1}), method, reps=2)):
        x, y, z = sample["x"], sample["y"], sample["z"]
        knots = np.quantile(x, [0.25, 0.5, 0.75])
        at_sample = with_control(terms(x, x, knots=knots), z)

        def of(target, control=0.0):
            return weights(correction, at_sample, with_control(target, np.full(len(target[0]), control)))  # noqa: B023

        point, hat = of(terms(x, 0.4, knots=knots))
        assert_matches(row, "functional", point[0], hat, y)
        assert_matches(row, "z", of([0 * part for part in terms(x, 0.4)], 1.0)[0][0], hat, y)
        fine = np.linspace(0.2, 0.7, 20_001)
        area = integrate.trapezoid(of(terms(x, fine, knots=knots))[0] @ y - row["functional/estimate"], fine)
        assert_allclose(row["area/estimate"] - row["functional/estimate"] / 2, area, atol=2e-5)
        slopes = of(terms(x, x, knots=knots, derivative=1))[0]
        influence = slopes.mean(0) * (y - hat @ y) + (slopes @ y - (slopes @ y).mean()) / len(y)
        assert_allclose(row["slope/se"], np.linalg.norm(influence), rtol=1e-6)
        errors = hat @ y - z * row["z/estimate"] - np.sin(6 * x)
        assert_allclose(row["h/sample_absolute_error"], np.abs(errors).mean(), rtol=1e-6)


@two_fits
def test_each_variance_takes_the_corrected_loadings_and_residuals(correction):
    variances = ["classical", "hc1", "hc3", "cluster", "kernel"]
    method = spline(correction, cluster={"correction": "none"}, kernel={"kind": "bartlett", "bandwidth": 2})
    results = study(design("h(x)", cluster="g"), method, reps=1, sweep={"method.variance": variances})
    for cell, variance in enumerate(variances):
        ((sample, row),) = pairs(results, cell)
        x, y = sample["x"], sample["y"]
        (loadings,), hat = weights(correction, terms(x, x), terms(x, 0.4))
        e = y - hat @ y
        psi, df = loadings * e, len(y) - np.trace(hat)
        centred = psi - psi.mean()
        expected = {
            "classical": loadings @ loadings * (e @ e) / df,
            "hc1": psi @ psi * len(y) / df,
            "hc3": ((psi / (1 - np.diag(hat))) ** 2).sum(),
            "cluster": (np.bincount(sample["g"].astype(int), psi) ** 2).sum(),
            "kernel": centred @ centred + centred[1:] @ centred[:-1],
        }
        assert_allclose(row["functional/se"] ** 2, expected[variance], rtol=1e-7, err_msg=variance)


@every_correction
def test_sieve_iv_corrects_by_two_stage_fits(correction):
    method = spline(correction, name="sieve_iv", instrument_sieve={"dim": 8})
    for sample, row in pairs(study(design("h(x)", instruments=["w"]), method, reps=2)):
        x, Z = sample["x"], np.polynomial.legendre.legvander(2 * sample["w"] - 1, 7)
        (loadings,), hat = weights(correction, terms(x, x), terms(x, 0.4), Z)
        assert_matches(row, "functional", loadings, hat, sample["y"])


@every_correction
@pytest.mark.parametrize("combine", ["tensor", "additive", "two functions"])
def test_several_variables(correction, combine):
    def both(sample, a, b):
        (p, q, e), (p2, q2, e2) = terms(sample["x"], a, kappa=1), terms(sample["v"], b, kappa=1)
        if combine != "tensor":
            return np.c_[p, p2], np.c_[q, q2], np.c_[e, e2]

        def times(first, second):
            return (first[:, :, None] * second[:, None]).reshape(len(first), -1)

        return times(p, p2), times(q, q2), times(e, q2) + times(q, e2)

    if combine == "two functions":
        dgp = design("h(x) + f(v)", nonparametric={"x": "h", "v": "f"})
        method = spline(correction, kappa=1, functions={"f": {"anchor": 0.3}})
    else:
        dgp = design("b(x, v)", nonparametric={"x, v": "b"})
        method = spline(correction, kappa=1, sieve={"combine": combine}, functional={"at": [0.4, 0.3]})
    for sample, row in pairs(study(dgp, method, reps=1)):
        (loadings,), hat = weights(correction, both(sample, sample["x"], sample["v"]), both(sample, 0.4, 0.3))
        assert_matches(row, "functional", loadings, hat, sample["y"])


@every_correction
def test_the_rule_chooses_for_the_uncorrected_sieve(correction):
    chosen = study(design("h(x)"), spline("none", sieve={"dim": "aic"}), reps=6).replications(0)["sieve/dim"]
    assert chosen.nunique() > 1
    results = study(design("h(x)"), spline(correction, sieve={"dim": "aic + 1"}), reps=6)
    for (sample, row), dim in zip(pairs(results), chosen.astype(int) + 1, strict=True):
        x = sample["x"]
        (loadings,), hat = weights(correction, terms(x, x, kappa=dim - 2), terms(x, 0.4, kappa=dim - 2))
        assert row["sieve/dim"] == dim
        assert_matches(row, "functional", loadings, hat, sample["y"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sieve_quantile", "sieve_iv", "sieve_gls"])
def test_higher_order_is_the_next_degree_for_any_criterion(name):
    dgp = design("h(x) + f(v)", nonparametric={"x": "h", "v": "f"}, instruments=["w", "v"])
    dgp["draw"]["e"] = "normal()"
    keys = {"method.sieve.kind": "spline"} | (
        {"method.instrument_sieve.dim": 8} if name == "sieve_iv" else {}
    )
    corrected = {"method.sieve.degree": 1, "method.sieve.dim": 4, "method.bias_correction": "higher_order"}
    ours, theirs = (
        study(dgp, name, settings=keys | sieve).replications(0)[["functional/estimate", "functional/se"]]
        for sieve in (corrected, {"method.sieve.degree": 2, "method.sieve.dim": 5})
    )
    assert ours.notna().all(axis=None)
    assert_allclose(ours, theirs, rtol=1e-9)


@every_correction
def test_for_a_piecewise_sieve_all_are_the_next_degree(correction):
    ours, theirs = (
        study(design("h(x)"), spline(name, sieve={"kind": "piecewise", "degree": degree, "dim": dim}))
        for name, degree, dim in ((correction, 1, 6), ("none", 2, 9))
    )
    assert measured(ours, "mean_se").value == pytest.approx(measured(theirs, "mean_se").value)


def test_the_corrected_interval_and_band_cover_where_the_plain_ones_do_not():
    dgp = design("h(x)", n=500) | {"draw": {"x": "uniform()", "y": "h(x) + normal(sd=0.5)"}}
    grid = {"bands": "uniform", "points": 21, "draws": 299}
    method = spline("none", kappa=4, variance="hc2", curve=grid, functional={"at": 0.3})
    uncorrected = study(dgp, method, reps=100)
    assert measured(uncorrected, "coverage_0.95").value < 0.8
    assert measured(uncorrected, "uniform_coverage_0.95", "h").value < 0.8
    results = study(dgp, method | {"bias_correction": "least_squares"}, reps=400)
    assert_rate(results, "coverage_0.95", 0.95)
    assert_rate(results, "uniform_coverage_0.95", 0.95, "h")


@two_fits
def test_a_fit_has_no_hidden_scale(correction):
    rng = np.random.default_rng(0)
    x, z = rng.lognormal(0, 0.5, 300).round(1), rng.normal(size=300)
    frame = pd.DataFrame({"x": x, "z": z, "y": np.log(x) + z + rng.standard_t(3, 300)})
    moved = frame.assign(x=8192 * x, z=z / 1000, y=frame.y * 1e6).sort_values("y")
    first, second = (
        simlab.fit(
            data, outcome="y", linear="z", nonparametric="x", settings={"method.bias_correction": correction}
        )
        for data in (frame, moved)
    )
    assert first.diagnostics["bias_correction"] == correction
    for column in ("estimate", "se", "band_low"):
        assert_allclose(second.curve[column], 1e6 * first.curve[column], rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sieve": {"kind": "poly"}}, "needs functions with method.sieve.kind=spline or piecewise"),
        ({"name": "sieve_quantile"}, "needs sieve_ls or sieve_iv.*use method.bias_correction=higher_order"),
        ({"penalty": 0.1}, "without a penalty"),
        ({"weighting": "optimal"}, "without a penalty, weighting"),
        ({"tests": ["sqlr"]}, "has no sqlr test"),
        ({"tests": ["wild"]}, "has no wild test"),
        ({"shape_tests": ["linearity"]}, "has no linearity test"),
        ({"sieve": {"dim": "adaptive"}}, "takes no method.bias_correction"),
    ],
)
def test_what_does_not_suit_is_refused(keys, message):
    with pytest.raises(SimlabError, match=message):
        study(design("h(x)"), spline("plug_in", **keys))
