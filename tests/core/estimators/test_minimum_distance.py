"""Shapes, total variation, smoothed indicators, smoothers and sieve GMM, against general-purpose solvers."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS, IVGMM
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from scipy.interpolate import BSpline

import simlab
from tests.core.test_specification import SMALL, iv, one
from tests.helpers import curve, pairs, study

GRID = np.linspace(0.1, 2, 7)
SPLINE = {"sieve": {"kind": "spline", "degree": 2, "dim": 7, "knots": "quantile"}}
CURVE = {"curve": {"points": 7, "over": [0.1, 2]}}


def skewed(**roles):
    draw = {"x": "exponential()", "y": "h(x) + normal(sd=0.3)"}
    roles = {"outcome": "y", "nonparametric": {"x": "h"}} | roles
    return {"n": 120, "functions": {"h": "0.1 * x - 0.1"}, "draw": draw, "roles": roles}


def splines(x, degree=2, dim=7):
    """With quantile knots. Returns the knots, and a function that gives the terms' derivatives."""
    knots = np.quantile(x, np.linspace(0, 1, dim - degree + 1))
    spline = BSpline(np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree], np.eye(dim), degree)
    return knots, spline


def constrained(loss, rows, size):
    constraint = optimize.LinearConstraint(rows / np.linalg.norm(rows, axis=1, keepdims=True), 0)
    options = {"ftol": 1e-13, "maxiter": 500}
    return optimize.minimize(loss, np.zeros(size), method="SLSQP", constraints=constraint, options=options).x


def signs(shapes, knots, spline):
    """For a quadratic spline: its coefficients, its slope at the knots, and its curvature between them."""
    middles = (knots[1:] + knots[:-1]) / 2
    rows = {"nonnegative": np.eye(7), "increasing": spline(knots, 1), "convex": spline(middles, 2)}
    rows |= {"decreasing": -rows["increasing"], "concave": -rows["convex"]}
    return np.vstack([rows[name] for name in shapes])


@pytest.mark.parametrize("shapes", [["convex"], ["increasing", "concave"], ["nonnegative", "decreasing"]])
def test_a_shape_on_uneven_knots_solves_its_quadratic_program(shapes):
    s, row = one(skewed(), "sieve_ls", **SPLINE, **CURVE, shape=shapes)
    knots, spline = splines(s["x"])
    coef = constrained(lambda b: np.mean((s["y"] - spline(s["x"]) @ b) ** 2), signs(shapes, knots, spline), 7)
    assert_allclose(curve(row, "h/curve"), spline(GRID) @ coef, atol=1e-5)


def test_nonlinear_least_squares_with_a_shape_equals_a_general_solver():
    dgp = skewed(residual="y + 2 - exp(h(x))")
    s, row = one(dgp, "sieve_md", **SPLINE, **CURVE, shape="convex", smoother="none")
    knots, spline = splines(s["x"])
    loss = lambda b: np.mean((s["y"] + 2 - np.exp(spline(s["x"]) @ b)) ** 2)  # noqa: E731
    coef = constrained(loss, signs(["convex"], knots, spline), 7)
    assert_allclose(curve(row, "h/curve"), spline(GRID) @ coef, atol=2e-5)


def test_a_quantile_with_a_shape_and_total_variation_solves_its_linear_program():
    settings = {"shape": "increasing", "quantile": 0.3, "variation": 0.002, "variation_order": 1}
    s, row = one(skewed(), "sieve_quantile", **SPLINE, **CURVE, **settings)
    (knots, spline), n = splines(s["x"]), 120
    bends = np.diff(spline(knots, 1), axis=0)
    rows = np.vstack([spline(s["x"]), bends])
    costs = np.r_[np.zeros(7), [0.3] * n, [0.002 * n] * 5, [0.7] * n, [0.002 * n] * 5]
    found = optimize.linprog(
        costs,
        np.c_[-spline(knots, 1), np.zeros((6, 2 * n + 10))],
        np.zeros(6),
        np.c_[rows, np.eye(n + 5), -np.eye(n + 5)],
        np.r_[s["y"], np.zeros(5)],
        [(None, None)] * 7 + [(0, None)] * (2 * n + 10),
    )
    assert_allclose(curve(row, "h/curve"), spline(GRID) @ found.x[:7], atol=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
def test_total_variation_solves_its_quadratic_program(degree):
    s, row = one(skewed(), "sieve_ls", sieve=SPLINE["sieve"] | {"degree": degree}, **CURVE, variation=0.01)
    spline, steps = splines(s["x"], degree)[1], np.diff(np.eye(7), axis=0)
    rows = np.block([[steps, np.eye(6)], [-steps, np.eye(6)]])
    coef = constrained(
        lambda b: np.mean((s["y"] - spline(s["x"]) @ b[:7]) ** 2) + 0.01 * b[7:].sum(), rows, 13
    )
    assert_allclose(curve(row, "h/curve"), spline(GRID) @ coef[:7], atol=1e-5)


@pytest.mark.parametrize("variance", ["robust", "kernel"])
def test_sieve_gmm_equals_linearmodels(variance):
    kernel = {"kernel": {"kind": "bartlett", "bandwidth": 4}} if variance == "kernel" else {}
    s, row = one(iv(), "sieve_iv", **SMALL, weighting="gmm", variance=variance, **kernel)
    own = {"bandwidth": 3, "center": True} if kernel else {}
    model = IVGMM(s["y"], None, polyvander(s["x"], 2), polyvander(s["w"], 5), weight_type=variance, **own)
    fit = model.fit(cov_type=variance, **own)
    assert_allclose(
        [row["functional/estimate"], row["functional/se"]], [fit.params.iloc[0], fit.std_errors.iloc[0]]
    )


@pytest.mark.parametrize("smoother", ["kernel", "local_linear", "neighbours"])
def test_a_smoother_gives_iv_with_twice_smoothed_regressors(smoother):
    s, row = one(iv(n=100), "sieve_iv", sieve={"dim": 3}, smoother=smoother)
    ranks, width, rows = stats.rankdata(s["w"]), 100 * 0.3 * 100**-0.2, []
    for gaps in ranks - ranks[:, None]:
        near = np.abs(gaps) <= np.sort(np.abs(gaps))[int(np.sqrt(12) * width) - 1]
        weights = near if smoother == "neighbours" else stats.norm.pdf(gaps / width)
        terms = polyvander(gaps, int(smoother == "local_linear")).T
        rows.append(np.linalg.solve(terms * weights @ terms.T, terms * weights)[0])
    x, a = polyvander(s["x"], 2), np.array(rows)
    fit = IV2SLS(s["y"], None, x, a.T @ a @ x).fit()
    assert_allclose(
        [row["functional/estimate"], row["functional/se"]], [fit.params.iloc[0], fit.std_errors.iloc[0]], 1e-4
    )


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize("quantile", [pytest.param(0.5, marks=pytest.mark.slow), 0.2])
@pytest.mark.parametrize("residual", ["(y <= h(x)) - q", "where(h(x) < y, q, q - 1)"])
def test_a_written_indicator_agrees_with_quantile_iv(residual, quantile):
    dgp = iv("5000 + 100 * x**2", "30 * u", 1000, residual=residual) | {"params": {"q": quantile}}
    ours, theirs = (
        study(dgp, {**method, **SMALL}, 6).replications(0)
        for method in ({"name": "sieve_md"}, {"name": "sieve_quantile_iv", "quantile": quantile})
    )
    gaps = (ours["functional/estimate"] - theirs["functional/estimate"]) / theirs["functional/se"]
    assert gaps.abs().max() < 0.2
    assert_allclose(ours["functional/se"], theirs["functional/se"], rtol=0.15)


def test_functions_inside_an_indicator_are_normalised():
    dgp = iv(error="g(z) + 0.1 * u", residual="(y <= h(x) + g(z)) - 0.5", instruments=["w", "z"])
    dgp["functions"] |= {"g": "3 + x"}
    dgp["draw"] = {"z": "normal()"} | dgp["draw"]
    dgp["roles"]["nonparametric"] = {"x": "h", "z": "g"}
    _, row = next(pairs(results := study(dgp, {"name": "sieve_md", **SMALL}, 1)))
    assert row["functional/estimate"] == pytest.approx(4, abs=0.1)
    assert abs(results.summary.query("statistic == 'bias'").value.item()) < 0.1


@pytest.mark.usefixtures("short_census")
def test_an_indicator_of_a_discrete_outcome_fails():
    dgp = iv("1", "(u > 0.5)", residual="(y <= h(x)) - 0.5")
    with pytest.raises(simlab.SimlabError, match="are tied"):
        study(dgp, {"name": "sieve_md", **SMALL}, 3)


def test_a_bound_that_binds_equals_the_model_with_that_value():
    rows = [
        one(
            iv(residual=f"y - {b} * w - h(x)", **roles),
            "sieve_md",
            **SMALL,
            expand_exogenous=True,
            **settings,
        )[1]
        for b, roles, settings in (("c", {"parameters": {"c": 0}}, {"bounds": {"c": [2, 3]}}), ("2", {}, {}))
    ]
    assert rows[0]["c/estimate"] == 2
    assert rows[0]["functional/estimate"] == pytest.approx(rows[1]["functional/estimate"])


def test_a_residual_may_hold_an_integral():
    dgp = iv("1 + 2 * x", "x**2 - x - 1 + 0.1 * u", residual="y - integral(h(s), s, 0, x)")
    s, row = one(dgp, "sieve_md", **SMALL)
    fit = IV2SLS(s["y"], None, polyvander(s["x"], 3)[:, 1:], polyvander(s["w"], 5)).fit()
    assert row["functional/estimate"] == pytest.approx(fit.params.iloc[0])


def test_logistic_revealing_functions_equal_a_direct_integral():
    draw = {"x": "normal()", "y": "x + normal()"}
    dgp = {
        "n": 12,
        "draw": draw,
        "roles": {"parameters": {"b": 1}, "residual": "y - b * x", "instruments": ["x"]},
    }
    s, row = one(dgp, "conditional_moments", revealing="logistic", order=1, standardise=False)
    t, k = np.linspace(-np.pi, np.pi, 201), np.arange(-1, 2)[:, None]
    values = special.expit(t[:, None] + t * special.expit(s["x"])[:, None, None])
    inner = integrate.simpson(values[:, :, None] * np.exp(-1j * k * t), x=t).swapaxes(1, 2)
    phi = integrate.simpson(inner[:, :, None] * np.exp(-1j * k * t), x=t).reshape(12, -1)
    x, y = s["x"] @ phi, s["y"] @ phi
    assert row["b/estimate"] == pytest.approx((x.conj() @ y).real / (x.conj() @ x).real)


@pytest.mark.parametrize(
    ("residual", "settings", "message"),
    [
        ("y - floor(h(x))", {}, "cannot be smoothed"),
        ("y - h(x)", {"smoother": "none"}, "depend on x"),
        ("y - h(x)", {"smoother": "kernel", "tests": ["sqlr"]}, "use rescaled_sqlr"),
        ("y - h(x)", {"smoother": "kernel", "weighting": "optimal"}, "drop one"),
        ("y - h(x)", {"weighting": "gmm", "variance": "series"}, "converges"),
        ("y - h(x)", {"shape": ["convex", "concave"]}, "opposite"),
        ("y - h(x)", {"shape": "convx"}, "convex"),
    ],
)
def test_refusals(residual, settings, message):
    with pytest.raises(simlab.SimlabError, match=message):
        one(iv(residual=residual), "sieve_md", **settings)


def test_a_network_recovers_a_unit_of_its_own_activation():
    dgp = skewed() | {"functions": {"h": "log1p(exp(4 * x - 4))"}}
    dgp["draw"] = dgp["draw"] | {"y": "h(x) + normal(sd=0.001)"}
    network = {"sieve": {"kind": "sigmoid", "dim": 2}, "starts": 1}
    _, row = one(dgp, "sieve_m", **network, **CURVE, activation="log1p(exp(x))")
    assert_allclose(curve(row, "h/curve"), np.log1p(np.exp(4 * GRID - 4)), atol=0.003)
    for activation, message in (("x**2", "no polynomial"), ("log(x)", "finite"), ("x > 0", "has a step")):
        with pytest.raises(simlab.SimlabError, match=message):
            one(dgp, "sieve_m", **network, activation=activation)
