"""Anderson-Rubin, Kleibergen and CLR against ivmodels and plain formulas, and their confidence sets."""

import numpy as np
import pandas as pd
import pytest
from ivmodels import tests as peer
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize_scalar

import simlab
from benchmarks.plain import weak_instruments as plain
from simlab.core.tests.weak_instruments import clr_pvalue
from tests.core.designs import endogenous, run
from tests.helpers import assert_rate, measured, study

TESTS = ["anderson_rubin", "kleibergen", "clr"]
EXCLUDED = ["z1", "z2", "z3", "z4"]
N = 200


def sample(seed=0, strength=0.3, violation=0.0):
    """Skewed, heavy-tailed and heteroskedastic, with a tied instrument. All coefficients are 1."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(N, 4))
    z[:, 3] = z[:, 3] > 0
    c = rng.exponential(size=N) + 0.3 * z[:, 0]
    u = (rng.exponential(size=N) - 1) * (0.5 + np.abs(z[:, 1]))
    x = strength * z @ [1, 0.5, 0, 1] + c + 0.6 * u + rng.standard_t(5, N)
    w = strength * z @ [0, -0.5, 1.5, 0] - 0.5 * u + rng.normal(size=N)
    y = 1 + x + c + u + violation * z[:, 2]
    data = pd.DataFrame(z, columns=EXCLUDED).assign(c=c, x=x, w=w, y=y, y2=y + w, g=rng.integers(0, 25, N))
    return data.sort_values("x", ignore_index=True)


def fit(data, linear=("x", "c"), method="tsls", null=1.2, roles=None, **keys):
    keys = {"tests": TESTS, "targets": ["x"]} | keys
    roles = {"outcome": "y2" if "w" in linear else "y", "instruments": [*EXCLUDED, "c"]} | (roles or {})
    settings = {f"method.{key}": value for key, value in keys.items()}
    return simlab.fit(
        data, method, settings=settings, linear=list(linear), h0=dict.fromkeys(linear, null), **roles
    )


def results(fitted, column="pvalue", target="x"):
    tests = fitted.tests
    return tests[tests.target == target].set_index("test")[column][TESTS].to_numpy()


def columns(data, *names):
    return data[list(names)].to_numpy()


# The classical tests against ivmodels


@pytest.mark.parametrize(
    ("method", "linear", "tested"),
    [
        ("tsls", "xc", "x"),
        ("liml", "xwc", "x"),
        ("jive1", "xwc", "xw"),
        ("jive2", "xc", "c"),
        ("tsls", "xwc", "xc"),
    ],
)
def test_classical_pvalues_equal_ivmodels(method, linear, tested):
    data = sample()
    keys = {"joint": list(tested), "targets": ["joint"]}
    fitted = fit(data, linear, method, variance="classical", **keys)
    parts = {
        "Z": columns(data, *EXCLUDED),
        "y": data["y2" if "w" in linear else "y"].to_numpy(),
        "X": columns(data, *(name for name in tested if name != "c")),
        "W": columns(data, *(name for name in linear if name not in tested + "c")),
        "D" if "c" in tested else "C": columns(data, "c"),
        "beta": np.full(len(tested), 1.2),
    }
    expected = [
        peer.anderson_rubin_test(**parts)[1],
        peer.lagrange_multiplier_test(**parts)[1],
        peer.conditional_likelihood_ratio_test(**parts, critical_values="moreira2003conditional")[1],
    ]
    assert_allclose(results(fitted, target="joint"), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("keys", "law"), [({"critical": "t"}, "f"), ({"anderson_rubin": {"conditional": True}}, "gkm")]
)
def test_the_other_laws_of_anderson_rubin_equal_ivmodels(keys, law):
    data = sample()
    fitted = fit(data, "xwc", variance="classical", intercept=False, **keys)
    parts = columns(data, *EXCLUDED), columns(data, "x"), data.y2.to_numpy(), np.array([1.2])
    others = {"W": columns(data, "w"), "C": columns(data, "c"), "fit_intercept": False}
    assert results(fitted)[0] == pytest.approx(
        peer.anderson_rubin_test(*parts, **others, critical_values=law)[1]
    )


@pytest.mark.parametrize(
    ("seed", "strength", "violation", "ends"),
    [(0, 0.5, 0, "ff"), (0, 0, 1, "iffi"), (0, 0, 0, "ii"), (0, 0.5, 2, "")],
)
def test_sets_of_every_shape_equal_ivmodels(seed, strength, violation, ends):
    data = sample(seed, strength, violation)
    fitted = fit(data, variance="classical")
    parts = columns(data, *EXCLUDED), columns(data, "x"), data.y.to_numpy()
    quadric = peer.inverse_anderson_rubin_test(*parts, C=columns(data, "c"))
    found = np.ravel(fitted.sets["x"])
    assert "".join("f" if np.isfinite(end) else "i" for end in found) == ends
    assert_allclose(found[np.isfinite(found)], np.sort(np.ravel(quadric._boundary())), rtol=1e-6)
    assert ("split: -inf to" in str(fitted)) == (ends == "iffi")
    assert ("empty: every value" in str(fitted)) == fitted.estimates.ci_low.isna().all() == (ends == "")


def test_a_clr_set_beside_a_nuisance_equals_ivmodels():
    data = sample(strength=0.5)
    parts = columns(data, *EXCLUDED), columns(data, "x"), data.y2.to_numpy()

    def pvalue(null):  # the peer's own inversion fails under NumPy 2.5
        nuisance = {"W": columns(data, "w"), "C": columns(data, "c")}
        return peer.conditional_likelihood_ratio_test(*parts, np.array([null]), **nuisance)[1]

    ((low, high),) = fit(data, "xwc", tests=["clr"], variance="classical").sets["x"]
    assert_allclose([pvalue(low), pvalue(high)], 0.05, 1e-4)
    for null in low + (high - low) * np.array([-100, -3, -0.1, 0.1, 0.5, 0.9, 1.1, 4, 100]):
        assert (pvalue(null) > 0.05) == (low < null < high)


def test_the_gallerys_pvalues_equal_the_plain_loops():
    found = simlab.run(study="londschien_buhlmann_2024", sweep={"k": [15]}, reps=8, jobs=1, progress=False)
    samples = [found.sample(0, rep) for rep in range(8)]
    loop = pd.DataFrame(
        plain.pvalues(*columns(x, *"yxw").T, x.filter(regex="^z").to_numpy()) for x in samples
    )
    for cell, method in enumerate(found.cells.method):
        stored = found.replications(cell).rename(columns=lambda name: name.split("/")[-1].split(".")[-1])
        if "se" in stored:
            stored = stored.assign(value=((stored.estimate - 1) / stored.se) ** 2, df=1)
        pvalues = stored.pvalue if "pvalue" in stored else stats.chi2.sf(stored.value, stored.df)
        assert_allclose(pvalues, loop[method], atol=1e-5, err_msg=method)


@pytest.mark.parametrize(("spare", "ratio"), [(1, 0.01), (3, 4), (200, 250), (5, 300)])
def test_the_law_of_clr_runs_from_anderson_rubins_to_the_scores(spare, ratio):
    pvalues = clr_pvalue(np.full(2, ratio), 1, np.full(2, spare), np.array([0, 1e12]))
    assert_allclose(pvalues, stats.chi2.sf(ratio, [spare + 1, 1]), rtol=1e-6)


def test_joint_strength_is_cragg_and_donalds_in_fits_and_studies():
    data = sample()
    expected = peer.rank_test(columns(data, *EXCLUDED), columns(data, "x", "w"), columns(data, "c"))[0] / 4
    fitted = fit(data, "xwc", tests=["wald"])
    assert fitted.diagnostics["joint_strength"] == pytest.approx(expected)
    assert "Cragg-Donald" in str(fitted) and "joint_strength" not in fit(data, tests=["wald"]).diagnostics

    draw = {"z": "normal(size=3)", "x": "z[1] + normal()", "w": "z[1] + normal()", "y": "x + w + normal()"}
    roles = {"outcome": "y", "linear": {"x": 1, "w": 1}, "instruments": ["z"]}
    alike = study({"n": N, "draw": draw, "roles": roles}, reps=20)
    assert measured(alike, "mean_joint_strength", "x").value < 2
    assert measured(alike, "mean_first_stage_f", "x").value > 40


# The robust tests against their formulas


def partialled(data, *names):
    controls = np.column_stack([np.ones(N), data.c])
    hat = controls @ np.linalg.pinv(controls)
    return (np.eye(N) - hat) @ columns(data, *names), hat.diagonal()


def weights_of_pairs(data, keys):
    """Each variance is ``psi' W psi`` for an n-by-n matrix W."""
    lags = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    centring = np.eye(N) - 1 / N
    waves = sum(np.cos(2 * np.pi * j * lags / N) for j in range(1, 7)) * 2
    return {
        "robust": np.eye(N),
        "hc1": np.eye(N) * N / (N - 2),
        "hc3": np.diag((1 - partialled(data, "y")[1]) ** -2),
        "cluster": np.equal.outer(*[data.g.to_numpy()] * 2) * (N - 1) / (N - 2),
        "kernel": centring @ np.maximum(1 - lags / 4, 0) @ centring,
        "series": (waves + 1) / 13,
    }[keys["variance"]]


@pytest.mark.parametrize(
    ("keys", "units"),
    [
        ({"variance": "robust"}, None),
        ({"variance": "hc1"}, None),
        ({"variance": "hc3"}, None),
        ({"variance": "cluster"}, 25),
        ({"variance": "kernel", "kernel": {"kind": "bartlett", "bandwidth": 4}}, None),
        ({"variance": "series", "series": {"terms": 12}}, 13),
    ],
)
def test_robust_statistics_equal_kleibergens_formulas(keys, units):
    data = sample()
    z, (y, x) = partialled(data, *EXCLUDED)[0], partialled(data, "y", "x")[0].T
    moments, slopes, weights = z.T * (y - 1.2 * x), z.T * x, weights_of_pairs(data, keys)
    inverse, between = np.linalg.inv(moments @ weights @ moments.T), slopes @ weights @ moments.T
    g = moments.sum(1)
    jacobian = slopes.sum(1) - between @ inverse @ g
    whole, information = g @ inverse @ g, jacobian @ inverse @ jacobian
    score = (g @ inverse @ jacobian) ** 2 / information

    fitted = fit(data, roles={"cluster": "g"} if units == 25 else {}, **keys)
    assert_allclose(results(fitted, "statistic")[:2], [whole, score], rtol=1e-8)
    if units:
        expected = stats.beta.sf([whole / units, score / units], [2, 0.5], [units / 2 - 2, units / 2 - 0.5])
        assert_allclose(results(fitted)[:2], expected, rtol=1e-8)
        return
    strength = (
        4 * information / np.trace(inverse @ (slopes @ weights @ slopes.T - between @ inverse @ between.T))
    )
    ratio = (whole - strength + np.sqrt((whole - strength) ** 2 + 4 * score * strength)) / 2
    assert results(fitted, "statistic")[2] == pytest.approx(ratio)


@pytest.mark.parametrize("strength", [0.05, 0.5])
def test_a_nuisance_is_continuously_updated(strength):
    data = sample(strength=strength)
    z, (y, x, w) = partialled(data, *EXCLUDED)[0], partialled(data, "y2", "x", "w")[0].T

    def criterion(angle):
        moments = z.T * (y - 1.2 * x - np.tan(angle) * w)
        return moments.sum(1) @ np.linalg.solve(moments @ moments.T, moments.sum(1))

    best = min(np.linspace(-1.57, 1.57, 200), key=criterion)
    least = minimize_scalar(criterion, bounds=(best - 0.02, best + 0.02)).fun
    assert results(fit(data, "xwc"), "statistic")[0] == pytest.approx(least)


@pytest.mark.parametrize("variance", ["classical", "robust"])
def test_with_one_instrument_the_three_tests_are_one(variance):
    pvalues = results(fit(sample(), variance=variance, roles={"instruments": ["z1", "c"]}))
    assert_allclose(pvalues, pvalues[0])


@pytest.mark.parametrize("variance", ["classical", "robust", "kernel", "series"])
def test_units_and_origins_change_nothing(variance):
    data = sample()
    moved = data.assign(
        z1=data.z1 * 1e5 + 1e9, c=data.c + 1e6, w=data.w * 1e-6, x=data.x - 1e6, y2=data.y2 + 1e6
    )
    before, after = (fit(x, "xwc", variance=variance) for x in (data, moved))
    assert_allclose(results(after), results(before), rtol=1e-4)
    assert_allclose(after.sets["x"], before.sets["x"], rtol=1e-4)


# Studies


def weak(error="u", shock="normal()", **roles):
    draw = dict.fromkeys(["z1", "z2", "z3", "u", "v"], shock)
    if roles:
        draw = {"g": "groups(count=12)"} | draw
    draw |= {"x": "2 * z1 / sqrt(n) + 0.9 * u + 0.4 * v", "y": f"x + {error}"}
    roles |= {"outcome": "y", "linear": {"x": 1}, "instruments": ["z1", "z2", "z3"]}
    return {"n": 240, "draw": draw, "roles": roles}


@pytest.mark.parametrize(
    "dgp",
    [
        weak("u * abs(z1)"),
        weak(shock="normal(by=g) + normal()", cluster="g"),
        weak(shock="ar1(0.5)"),
    ],
    ids=["heteroskedastic", "clusters", "series"],
)
def test_the_default_variance_holds_the_size_where_the_classical_and_wald_do_not(dgp):
    keys = {"tests": [*TESTS, "wald"], "targets": ["x"], "intervals": "wald"}
    found = run(dgp, "tsls", keys, reps=1000)
    for rate in ("reject_0.05", "kleibergen_reject_0.05", "clr_reject_0.05"):
        assert_rate(found, rate, 0.05, "x")
    assert measured(found, "wald_reject_0.05", "x").value > 0.15
    classical = run(dgp, "tsls", keys | {"variance": "classical"}, reps=500)
    assert measured(classical, "reject_0.05", "x").value > 0.1


@pytest.mark.parametrize("test", ["anderson_rubin", pytest.param("clr", marks=pytest.mark.slow)])
def test_a_study_scores_the_set_itself(test):
    found = run(weak("u * abs(z1)"), "tsls", {"intervals": test, "level": 0.8, "targets": ["x"]}, reps=200)
    stored = found.replications().rename(columns=lambda name: name.removeprefix("x/"))
    pvalues = stored.get("clr.pvalue", stats.chi2.sf(stored[f"{test}.value"], 3))
    coverage = measured(found, "coverage_0.8", "x").value
    assert coverage == np.mean(pvalues > 0.2)
    assert coverage < np.mean((stored.low <= 1) & (stored.high >= 1))

    gaps = sum((stored[f"gap{j}_high"] - stored[f"gap{j}_low"]).clip(0) for j in (1, 2))
    lengths = (stored.high - stored.low).clip(0) - gaps
    assert 0 < measured(found, "share_unbounded", "x").value == np.isinf(lengths).mean() < 1
    assert measured(found, "share_split", "x").value == np.mean(gaps > 0)
    assert measured(found, "share_empty", "x").value == np.mean(lengths == 0)
    assert measured(found, "median_length_0.8", "x").value == np.median(lengths)
    assert measured(found, "length_0.8", "x").value == np.inf


def test_a_replication_does_not_depend_on_its_batch():
    few, many = (
        run(weak(shock="ar1(0.5)"), "tsls", {"tests": TESTS}, reps).replications() for reps in (2, 7)
    )
    assert_array_equal(few.select_dtypes("number"), many.select_dtypes("number")[:2])


@pytest.mark.parametrize("variance", ["classical", "robust"])
def test_an_instrument_that_repeats_another_costs_no_degree_of_freedom(variance):
    dgp = weak()
    repeated = dgp | {"draw": dgp["draw"] | {"twice": "2 * z1"}}
    repeated["roles"] = dgp["roles"] | {"instruments": ["z1", "twice", "z2", "z3"]}
    keys = {"tests": TESTS[:2], "variance": variance}
    expected, found = (run(x, "tsls", keys).replications().select_dtypes("number") for x in (dgp, repeated))
    assert_allclose(found, expected, rtol=1e-5)


def test_an_exact_fit_is_left_empty():
    data = sample()
    fitted = fit(data.assign(y=data.x + data.c))
    assert np.isnan(results(fitted)).all() and not fitted.sets


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("ols", {}, "needs a linear IV regression for the mean; use method tsls"),
        ("tsls", {"variance": "conditional"}, "no form for method.variance=conditional"),
        ("tsls", {"anderson_rubin": {"conditional": True}}, "only for errors of one variance"),
        ("tsls", {"expressions": {"r": "x / c"}, "targets": ["r"]}, "linear in the coefficients"),
        ("tsls", {"side": "greater"}, "a test with a sign, which anderson_rubin lacks"),
        ("tsls", {"variance": "series", "series": {"terms": 3}}, "needs 4 series terms for 4 instruments"),
    ],
)
def test_refusals(method, keys, message):
    with pytest.raises(simlab.SimlabError, match=message):
        fit(sample(), method=method, **keys)


def test_a_sieve_and_too_few_clusters_are_refused():
    with pytest.raises(simlab.SimlabError, match="intervals=anderson_rubin needs a linear IV"):
        run(endogenous(), "sieve_iv", {"intervals": "anderson_rubin"})
    with pytest.raises(simlab.SimlabError, match="needs 5 clusters for 4 instruments"):
        fit(sample().assign(g=np.arange(N) % 4), roles={"cluster": "g"})
