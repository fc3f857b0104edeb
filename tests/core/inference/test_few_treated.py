"""The default interval for a dummy that marks only a few rows or clusters."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import simlab

ROLES = {"outcome": "y", "linear": {"d": 1, "x": 1}}


def rows(treated):
    draw = {"d": f"index() <= {treated}", "x": "normal()", "y": "d + x + normal()"}
    return {"n": 200, "draw": draw, "roles": ROLES}


def panel(treated):
    draw = {"g": "groups(count=40)", "t": "index(by=g)", "d": f"(g <= {treated}) * (t > 3)", "x": "normal()"}
    draw["y"] = "d + x + ar1(0.8, within=g)"
    return {"n": 240, "draw": draw, "roles": ROLES | {"absorb": ["g", "t"]}}


@pytest.mark.parametrize("treated", [2, 3])
@pytest.mark.parametrize(("design", "variance"), [(rows, "robust"), (panel, "cluster")])
def test_the_default_covers_and_a_named_variance_keeps_its_law(design, variance, treated):
    sweep = {"method.variance": ["auto", variance]}
    results = simlab.run(design(treated), sweep=sweep, reps=400, jobs=1, progress=False)
    default, named = results.summary.query("statistic == 'coverage_0.95' and target == 'd'").itertuples()
    assert default.value > 0.94 - 3 * default.mcse
    assert named.value < 0.9 - 3 * named.mcse


def test_a_fit_keeps_its_errors_and_changes_only_the_law_of_the_dummy():
    sample = simlab.sample(rows(3))
    X = sm.add_constant(sample[["d", "x"]])
    peer = sm.OLS(sample.y, X).fit(cov_type="HC0")
    squares = np.linalg.pinv(X)[1] ** 2
    critical = {
        "d": stats.t.isf(0.025, squares.sum() ** 2 / (squares**2).sum() - 1),
        "x": stats.norm.isf(0.025),
    }
    estimates = simlab.fit(sample, outcome="y", linear=["d", "x"]).estimates.set_index("target")
    for name, value in critical.items():
        assert estimates.ci_high[name] == pytest.approx(peer.params[name] + value * peer.bse[name])


def test_many_treated_clusters_keep_the_usual_law():
    results = simlab.run(panel(20), reps=3, jobs=1, progress=False)
    assert (results.replications(0)["d/terms"] == 39).all()
