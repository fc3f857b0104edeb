"""Absorbed effects give what dummies give, and what other programs give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simlab
from simlab import SimlabError
from simlab.core.numerics import effects
from simlab.core.numerics.clusters import Clusters

IV = {"outcome": "y", "linear": ["d", "c"], "instruments": ["z1", "z2", "c"]}
LS = {"outcome": "y", "linear": ["d", "c"]}
CURVE = {"outcome": "y", "linear": ["c"], "nonparametric": "x"}
SLOPE = {"functional.kind": "average_derivative", "curve.derivative": True, "curve.bands": "pointwise"}


def fit(data, method=None, keys=None, **roles):
    return simlab.fit(data, method, settings={f"method.{k}": v for k, v in (keys or {}).items()}, **roles)


def numbers(fitted, targets=("d", "c")):
    return fitted.estimates.set_index("target").loc[list(targets), ["estimate", "se"]].to_numpy()


def with_dummies(roles, sets=("unit", "year")):
    dummies = [f"i.{name}" for name in sets]
    return roles | {role: [*roles[role], *dummies] for role in ("linear", "instruments") if role in roles}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("method", "roles", "keys", "cluster"),
    [
        ("ols", LS, {"variance": "classical", "critical": "t"}, None),
        ("ols", LS, {"variance": "hc1"}, None),
        ("ols", LS, {"variance": "hc3"}, None),
        ("ols", LS, {"cluster.correction": "cr2"}, "state"),
        ("ols", LS, {"cluster.correction": "cr3"}, "unit"),
        ("ols", LS, {"cluster.correction": "cr2"}, "year"),
        ("tsls", IV, {"variance": "hc2"}, None),
        ("tsls", IV, {"cluster.correction": "cr2"}, "unit"),
        ("liml", IV, {"variance": "classical", "fuller": 1}, None),
        ("liml", IV, {"variance": "hc2", "errors": "iv"}, None),
    ],
)
def test_linear_models_equal_those_with_dummies(panel, method, roles, keys, cluster, weights):
    common = {"cluster": cluster, "weights": weights}
    swept = fit(panel, method, keys, absorb=["unit", "year"], **roles, **common)
    listed = fit(panel, method, keys | {"targets": ["d", "c"]}, **with_dummies(roles), **common)
    assert list(swept.estimates.target) == ["d", "c"]
    assert_allclose(swept.estimates.iloc[:, 1:], listed.estimates.iloc[:, 1:], rtol=1e-7)
    if method != "ols":
        assert swept.diagnostics["first_stage_f"] == pytest.approx(listed.diagnostics["first_stage_f"])


@pytest.mark.parametrize(
    ("roles", "keys"),
    [
        (CURVE, {"sieve.kind": "spline", "sieve.dim": 6, "variance": "hc2"}),
        (CURVE, {"sieve.kind": "spline", "sieve.dim": 5, "shape": "increasing", "variance": "hc1"}),
        (CURVE, {"sieve.dim": 5, "penalty": 0.01, "roughness.orders": [2], "variance": "robust"}),
        (
            CURVE | {"nonparametric": "d", "instruments": IV["instruments"]},
            {"sieve.dim": 3, "variance": "hc1"},
        ),
    ],
)
def test_sieves_equal_those_with_dummies_but_for_the_level(panel, roles, keys):
    swept = fit(panel, None, keys | SLOPE, absorb=["unit", "year"], weights="w", **roles)
    listed = fit(panel, None, keys | SLOPE, weights="w", **with_dummies(roles))
    assert_allclose(numbers(swept, ["c", "functional"]), numbers(listed, ["c", "functional"]), rtol=1e-6)
    is_slope = swept.curve.function == "h'"
    columns = ["estimate", "se"]
    assert_allclose(swept.curve[is_slope][columns], listed.curve[is_slope][columns], rtol=1e-6, atol=1e-9)
    assert np.ptp((swept.curve.estimate - listed.curve.estimate)[~is_slope]) < 1e-7


def test_the_command_takes_a_list_of_columns(panel, cli):
    panel.assign(unit="firm " + panel.unit.astype(str)).to_csv("panel.csv", index=False)
    done = cli("fit", "panel.csv", "outcome=y", "linear=d,c", "absorb=unit,year", "weights=w", "out=fitted")
    assert "clustered by unit" in done.out
    expected = fit(panel, absorb=["unit", "year"], weights="w", cluster="unit", **LS)
    assert_allclose(pd.read_csv("fitted/estimates.csv")[["estimate", "se"]], numbers(expected))


def test_the_function_is_pinned_where_the_user_says(panel):
    keys = {"sieve.dim": 4, "functions.h.anchor": [0.5], "functions.h.level": 2, "functional.at": [0.5]}
    fitted = fit(panel, None, keys, absorb="unit", **CURVE)
    assert_allclose(numbers(fitted, ["functional"]), [[2, 0]], atol=1e-12)
    assert fitted.diagnostics["normalised"].startswith("h(0.5) = 2")


def test_the_wild_cluster_bootstrap_and_a_corrected_j_equal_those_with_dummies(panel):
    for roles, keys in [
        (LS, {"tests": ["wild_cluster"], "targets": ["c"], "wild_cluster.draws": 199}),
        (
            IV,
            {"tests": ["overidentification"], "targets": ["overidentification"], "cluster.correction": "cr2"},
        ),
    ]:
        common = {"cluster": "state", "weights": "w", "h0": {"c": 0.9}}
        swept = fit(panel, None, keys, absorb=["unit", "year"], **roles, **common).tests
        listed = fit(panel, None, keys, **with_dummies(roles), **common).tests
        assert 0.02 < swept.pvalue.iloc[-1] < 0.98
        assert swept.pvalue.iloc[-1] == pytest.approx(listed.pvalue.iloc[-1])


def test_wage_panel_equals_linearmodels():
    from linearmodels import PanelOLS
    from linearmodels.datasets import wage_panel

    data = wage_panel.load().iloc[3:]
    names = ["expersq", "union", "married"]
    indexed = data.set_index(["nr", "year"])
    peer = PanelOLS(
        indexed.lwage, indexed[names], weights=indexed.hours, entity_effects=True, time_effects=True
    )
    for variance, cov_type in [("classical", "unadjusted"), ("hc1", "robust")]:
        fitted = fit(
            data,
            None,
            {"variance": variance},
            outcome="lwage",
            linear=names,
            absorb=["nr", "year"],
            weights="hours",
        )
        expected = peer.fit(cov_type=cov_type)
        assert_allclose(numbers(fitted, names), np.c_[expected.params, expected.std_errors], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("weights", [None, "hours"])
@pytest.mark.parametrize(
    "absorb", [["nr"], ["nr", "year"], ["year", "occupation"], ["nr", "year", "occupation"]]
)
def test_wage_panel_equals_pyfixest(absorb, weights):
    pyfixest = pytest.importorskip("pyfixest")
    from linearmodels.datasets import wage_panel

    data = wage_panel.load().sample(frac=0.4, random_state=1)  # which leaves singletons
    names = ["union", "married"]
    for variance, vcov in [("classical", "iid"), ("hc1", "hetero"), ("cluster", {"CRV1": "nr"})]:
        # Which of several sets pyfixest 0.60 takes to be nested changes with Python's hash seed, so it gets one.
        dummies = "".join(f" + C({name})" for name in absorb[1:])
        for formula, roles in [
            (f"lwage ~ union + married{dummies} | {absorb[0]}", {}),
            (
                f"lwage ~ married{dummies} | {absorb[0]} | union ~ expersq",
                {"instruments": ["expersq", "married"]},
            ),
        ]:
            peer = pyfixest.feols(formula, data, vcov=vcov, weights=weights, fixef_tol=1e-12)
            roles |= {
                "absorb": absorb,
                "weights": weights,
                "cluster": "nr" if variance == "cluster" else None,
            }
            fitted = fit(data, None, {"variance": variance}, outcome="lwage", linear=names, **roles)
            assert_allclose(numbers(fitted, names), np.c_[peer.coef()[names], peer.se()[names]], rtol=1e-6)


@pytest.mark.parametrize("misspelt", ["O'NEIL 7", "O\u2019Neil 7", "O'Neil 7."])
def test_a_unit_with_two_spellings_is_pointed_out(panel, misspelt):
    named = panel.assign(unit="O'Neil " + panel.unit.astype(str))
    assert "different labels" not in str(fit(named, absorb="unit", **LS))
    named.loc[0, "unit"] = misspelt
    assert "are different labels" in str(fit(named, absorb="unit", **LS))


def test_nested_redundant_and_singleton_effects_change_nothing(panel):
    lone = panel.head(3).assign(unit=[100, 101, 101], year=[1990, 1991, 2050], state=[50, 51, 51])
    padded = pd.concat([panel, lone]).assign(copy=lambda data: "y" + data.year.astype(str))
    for keys in ({"variance": "hc1"}, {}):
        plain = fit(panel, None, keys, absorb=["unit", "year"], **LS)
        more = fit(padded, None, keys, absorb=["copy", "state", "unit", "year"], **LS)
        assert_allclose(numbers(more), numbers(plain), rtol=1e-9)
        assert more.diagnostics["rows_singleton"] == 3
        assert more.diagnostics["absorbed_effects"] == plain.diagnostics["absorbed_effects"] == 60 + 7 - 1
    assert plain.diagnostics["clusters"] == 60  # the units, by default
    assert "3 as singletons" in str(more)


@pytest.mark.parametrize("most_factored", [2000, 0])
def test_the_sweep_is_the_regression_on_dummies(monkeypatch, most_factored):
    """Workers move between firms only within three markets. Conjugate gradients serve where no factor does."""
    monkeypatch.setattr(effects, "MOST_FACTORED", most_factored)
    rng = np.random.default_rng(2)
    worker = np.repeat(np.arange(90), 4)
    firm = effects.level_codes(worker // 30 * 10 + rng.integers(0, 10, 360))
    dummies = np.hstack([np.eye(90)[worker], np.eye(30)[firm]])
    weights = rng.lognormal(0, 2, (2, 360))
    rows = rng.normal(size=(2, 3, 360)) * np.array([1, 1e-9, 1])[:, None]
    rows[:, 2] = dummies @ rng.normal(size=120)
    swept = effects.Effects([firm, worker], weights)
    assert swept.rank == np.linalg.matrix_rank(dummies) == 117
    for root, variables, residuals in zip(np.sqrt(weights), rows, swept.residuals(rows), strict=True):
        coef = np.linalg.lstsq(dummies * root[:, None], (variables * root).T)[0]
        assert_allclose(
            residuals[:2] / [[1], [1e-9]], (variables - (dummies @ coef).T)[:2] / [[1], [1e-9]], atol=1e-8
        )
        assert not residuals[2].any()
    assert_allclose(sum(swept.fitted(rows[:, 0])), rows[:, 0] - swept.residuals(rows)[:, 0], atol=1e-8)


def test_the_jackknife_over_many_clusters_equals_that_by_eigenvalues():
    rng = np.random.default_rng(3)
    clusters = Clusters.of(rng.integers(0, 6000, (2, 15_000)))
    root, residuals = rng.normal(size=(2, 3, 15_000)) / 30, rng.normal(size=(2, 15_000))
    root[1, :, 0] = 0.5  # a row of high leverage
    assert_allclose(clusters.left_out(residuals, root), clusters.inflated(residuals, root, 1), rtol=1e-8)


def test_the_rank_of_three_sets_is_exact():
    age, period = np.indices((6, 5)).reshape(2, -1)
    assert effects.Effects([age, period, effects.level_codes(period - age)]).rank == 6 + 5 + 10 - 3


def test_units_origins_order_and_the_scale_of_weights_do_not_matter(panel):
    roles = CURVE | {"absorb": ["unit", "year"], "weights": "w"}
    moved = panel.assign(y=panel.y * 1e-6 + 1, c=panel.c + 1e7, w=panel.w * 1e200).sort_values("x")
    first = fit(panel, **roles)
    second = fit(moved, **roles | {"absorb": ["year", "unit"]})
    assert first.diagnostics["sieve_dim"] == second.diagnostics["sieve_dim"]
    assert_allclose(second.curve.iloc[:, 2:] * 1e6, first.curve.iloc[:, 2:], rtol=1e-5, atol=1e-7)


def test_an_error_that_rests_on_one_treated_unit_or_row_is_left_empty(panel):
    data = panel.assign(one=(panel.unit == panel.unit.mode()[0]) & (panel.year > 1992), row=panel.index == 5)
    roles = {"outcome": "y", "absorb": ["unit", "year"]}
    assert np.isnan(fit(data, linear="one", **roles).estimates.se[0])
    assert np.isnan(fit(data, None, {"variance": "hc1"}, linear="row", **roles).estimates.se[0])


@pytest.mark.parametrize(
    ("method", "keys", "roles", "message"),
    [
        (None, {}, {"linear": ["c", "size"]}, "size is constant within each unit, whose effects absorb it"),
        (None, {}, {"linear": ["c", "age"]}, "age is absorbed by the effects of unit and year"),
        (None, {}, {"linear": ["c", "older"]}, "older is a combination of c, the effects of unit and"),
        (None, {}, {"nonparametric": "age"}, "age is absorbed by the effects of unit and year"),
        (None, {"sieve.dim": 4}, {"nonparametric": "root"}, r"absorb all or part of h\(root\)"),
        (
            None,
            {"sieve.dim": "aic", "sieve.min_dim": 3},
            {"nonparametric": "root"},
            "absorb all or part of h",
        ),
        (None, {}, {"linear": "d", "instruments": "size"}, "size is constant within each unit"),
        (None, {}, {"linear": "i.state"}, "state is dropped.*nothing to estimate"),
        (None, {}, {}, "needs the role linear"),
        (None, {}, LS | {"absorb": "state * c.year"}, r"c\.year is a number, but absorb takes only labels"),
        (None, {}, {"linear": "year"}, "year has another role"),
        (None, {}, LS | {"absorb": "x"}, "fit each of the .* rows by itself"),
        ("sieve_quantile", {}, CURVE, "method sieve_quantile: the role absorb needs a linear regression"),
        ("sieve_m", {}, CURVE, "the role absorb needs"),
        ("jive1", {}, IV, "the role absorb needs"),
        ("two_step_gmm", {}, IV, "the role absorb needs"),
        (None, {"sieve.dim": "adaptive"}, {"nonparametric": "x"}, "adaptive: the role absorb needs"),
        (None, {"sieve.dim": 4, "weighting": "optimal"}, CURVE, "the role absorb needs"),
        (None, {"sieve.dim": "cv", "variance": "hc1"}, CURVE, "cv would leave out rows"),
        (None, {"tests": ["bootstrap_t"]}, LS, "bootstrap_t does not allow for the role absorb"),
        (None, {"variance": "conditional"}, LS, "conditional does not allow for the role absorb"),
    ],
)
def test_refusals(panel, method, keys, roles, message):
    age = panel.year - 1950 - panel.unit % 9
    data = panel.assign(size=np.sqrt(panel.unit), age=age, older=age + panel.c, root=np.sqrt(age))
    with pytest.raises(SimlabError, match=message):
        fit(data, method, keys, **{"outcome": "y", "absorb": ["unit", "year"]} | roles)


def test_leverages_of_too_many_effects_are_refused_and_no_default(panel, monkeypatch):
    monkeypatch.setattr(effects, "_MOST_DUMMIES", 5)
    with pytest.raises(SimlabError, match="cr2 needs the leverages of too many absorbed effects"):
        fit(panel, None, {"cluster.correction": "cr2"}, absorb=["unit", "year"], **LS)
    default = fit(panel, absorb=["unit", "year"], **CURVE)
    keys = {"sieve": {"kind": "spline", "knots": "quantile", "dim": default.diagnostics["sieve_dim"]}}
    assert_allclose(
        numbers(default, "c"), numbers(fit(panel, None, keys, absorb=["unit", "year"], **CURVE), "c")
    )
