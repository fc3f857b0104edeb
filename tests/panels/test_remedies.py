"""Under effects and weights, the remedies give what dummies, rescaled rows and repeated rows give."""

import numpy as np
import pytest
from ivmodels import tests as peer
from numpy.testing import assert_allclose

from simlab import SimlabError
from tests.helpers import pairs, study

from .test_absorb import CURVE, IV, LS, fit, numbers, with_dummies

WEAK = ["anderson_rubin", "kleibergen", "clr"]
SETS = ["unit", "year"]
NUISANCE = {"outcome": "y", "linear": ["d", "x"], "instruments": ["z1", "z2", "c"]}


def assert_same_inference(ours, other):
    assert ours.tests.pvalue.notna().all()
    assert_allclose(ours.tests.pvalue, other.tests.pvalue, rtol=1e-5)
    assert_allclose(ours.estimates.iloc[:, 1:], other.estimates.iloc[:, 1:], rtol=1e-5)
    for name in ("first_stage_f", "joint_strength"):
        assert ours.diagnostics.get(name) == pytest.approx(other.diagnostics.get(name))


@pytest.mark.parametrize(
    ("roles", "keys", "cluster"),
    [
        (IV, {"tests": WEAK, "variance": "classical", "critical": "t"}, None),
        (IV, {"tests": WEAK[::-1], "variance": "hc1"}, None),
        (IV, {"tests": WEAK, "variance": "hc3"}, None),
        (IV, {"tests": WEAK, "cluster.correction": "cr2"}, "state"),
        (NUISANCE, {"tests": WEAK[::-1], "variance": "classical"}, None),
        (IV, {"tests": ["null_scores"], "variance": "hc2"}, None),
        (IV, {"tests": ["null_scores"], "critical": "satterthwaite"}, "state"),
    ],
)
def test_tests_and_sets_equal_those_with_dummies_and_with_rescaled_rows(panel, roles, keys, cluster):
    keys, common = keys | {"targets": ["d"]}, {"cluster": cluster, "h0": {"d": 1.1}}
    swept = fit(panel, "tsls", keys, absorb=SETS, weights="w", **roles, **common)
    assert_same_inference(swept, fit(panel, "tsls", keys, weights="w", **with_dummies(roles), **common))

    variables = ["y", "d", "c", "x", "z1", "z2", "one"]
    rescaled = panel.assign(one=1.0)
    rescaled[variables] = rescaled[variables].mul(np.sqrt(panel.w), axis=0)
    with_one = roles | {role: [*roles[role], "one"] for role in ("linear", "instruments")}
    unweighted = fit(rescaled, "tsls", keys | {"intercept": False}, **with_one, **common)
    assert_same_inference(fit(panel, "tsls", keys, weights="w", **roles, **common), unweighted)


def test_a_study_with_singletons_of_its_own_equals_ivmodels():
    draw = {"g": "floor(uniform(0, 25))", "z": "normal(size=3)", "u": "normal()", "w": "uniform(1, 3)"}
    draw |= {"x": "z[1] + u + normal()", "v": "z[2] + normal()", "y": "x + v + g + u"}
    roles = {
        "outcome": "y",
        "linear": {"x": 1, "v": 1},
        "instruments": ["z"],
        "absorb": ["g"],
        "weights": "w",
    }
    method = {"name": "liml", "variance": "classical", "tests": ["anderson_rubin"]}
    for sample, row in pairs(study({"n": 60, "draw": draw, "roles": roles}, method)):
        root = np.sqrt(sample["w"])[:, None]
        z, x, v, y = (
            root * np.transpose([sample[name] for name in names])
            for names in (["z1", "z2", "z3"], "x", "v", "y")
        )
        controls = {"C": root * np.equal.outer(sample["g"], np.unique(sample["g"])), "fit_intercept": False}
        expected, _ = peer.anderson_rubin_test(z, x, y[:, 0], np.ones(1), W=v, **controls)
        assert row["x/anderson_rubin.value"] == pytest.approx(2 * expected)
        strength, _ = peer.rank_test(z, np.c_[x, v], **controls)
        assert row.filter(regex="^x/.*joint_strength").item() == pytest.approx(strength / 3)


@pytest.mark.parametrize("correction", ["higher_order", "least_squares", "plug_in"])
@pytest.mark.parametrize("roles", [CURVE, CURVE | {"nonparametric": "d", "instruments": IV["instruments"]}])
def test_a_bias_correction_equals_that_with_dummies_and_repeated_rows(panel, correction, roles):
    keys = {"bias_correction": correction, "sieve": {"kind": "spline", "degree": 1, "dim": 4}}
    keys |= {"functional.kind": "average_derivative", "cluster.correction": "none"}
    if "instruments" in roles:
        keys["instrument_sieve"] = {"kind": "poly", "dim": 5}
    data = panel.assign(w=np.ceil(panel.w).astype(int))
    swept = fit(data, None, keys, absorb=SETS, weights="w", cluster="state", **roles)
    listed = fit(data.loc[data.index.repeat(data.w)], None, keys, cluster="state", **with_dummies(roles))
    assert_allclose(numbers(swept, ["c", "functional"]), numbers(listed, ["c", "functional"]), rtol=1e-6)


@pytest.mark.parametrize(
    ("roles", "keys", "message"),
    [
        (LS, {"tests": ["sqlr"]}, "use one of null_scores, rescaled_sqlr, wald$"),
        (IV, {"tests": ["sqlr"]}, "use one of anderson_rubin, clr, kleibergen, null_scores"),
        (CURVE, {"sieve.dim": "cv + 1"}, r"cv \+ 1 would leave out rows"),
    ],
)
def test_a_refusal_lists_what_suits(panel, roles, keys, message):
    with pytest.raises(SimlabError, match=message):
        fit(panel, None, keys | {"variance": "hc1"}, absorb=SETS, **roles)
