"""Two-way clusters, and the kernel variance within the units of a panel."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats

import simlab
from tests.helpers import pairs, study

REGRESSORS = ["union", "married", "hours"]
NEWEY_WEST = {"kernel.kind": "bartlett", "kernel.bandwidth": 3}
PANEL = {
    "n": 96,
    "draw": {
        "firm": "ceil(uniform(0, 9))",
        "year": "ceil(uniform(0, 6))",
        "x": "exp(normal(by=year)) + normal()",
        "z": "normal()",
        "y": "x + z + normal(by=firm) + normal()",
    },
    "roles": {"outcome": "y", "linear": {"x": 1, "z": 1}},
}


@pytest.fixture(scope="module")
def wages():
    """Vella and Verbeek's young men: 80 of them, with a fifth of the rows missing, in no order."""
    data = pytest.importorskip("linearmodels.datasets.wage_panel").load()
    return data[:640].sample(frac=0.8, random_state=0)


def fit(data, keys=None, method="ols", **roles):
    roles = {"outcome": "lwage", "linear": REGRESSORS} | roles
    return simlab.fit(data, method, settings={f"method.{key}": x for key, x in (keys or {}).items()}, **roles)


def with_roles(**roles):
    return PANEL | {"roles": PANEL["roles"] | roles}


def influence(sample):
    regressors = np.c_[sample["x"], sample["z"], np.ones(len(sample["x"]))]
    loadings = np.linalg.pinv(regressors)
    return (loadings * (sample["y"] - regressors @ loadings @ sample["y"]))[:2]


def same(labels):
    return np.asarray(labels)[:, None] == np.asarray(labels)


def linearmodels_fit(wages, **keys):
    from linearmodels import PooledOLS

    panel = wages.set_index(["nr", "year"]).sort_index().assign(one=1.0)
    return PooledOLS(panel.lwage, panel[[*REGRESSORS, "one"]]).fit(debiased=False, **keys)


# Two-way clusters


@pytest.mark.slow  # for the import
@pytest.mark.parametrize(
    ("formula", "roles"),
    [
        ("lwage ~ union + married + hours", {}),
        ("lwage ~ union + married + hours | nr + year", {"linear": [*REGRESSORS, "i.nr", "i.year"]}),
        (
            "lwage ~ union + married | hours ~ exper + educ",
            {"instruments": ["union", "married", "exper", "educ"]},
        ),
    ],
)
def test_two_way_errors_and_intervals_equal_pyfixests(wages, formula, roles):
    peer = pytest.importorskip("pyfixest").feols(formula, wages, vcov={"CRV1": "nr + year"}).tidy()
    ours = fit(wages, {"targets": REGRESSORS}, None, cluster=["nr", "year"], **roles)
    expected = peer.loc[REGRESSORS, ["Std. Error", "2.5%", "97.5%"]]
    assert_allclose(ours.estimates[["se", "ci_low", "ci_high"]], expected, 1e-5)


def test_uncorrected_two_way_errors_equal_linearmodels(wages):
    peer = linearmodels_fit(wages, cov_type="clustered", cluster_entity=True, cluster_time=True)
    for cluster in (["nr", "year"], ["year", "nr"]):
        ours = fit(wages, {"cluster.correction": "none"}, cluster=cluster)
        assert_allclose(ours.estimates.se, peer.std_errors)
        assert set(ours.diagnostics["clusters"].split(" and ")) == {"80 by nr", "8 by year"}


@pytest.mark.parametrize("correction", ["stata", "cr3"])
def test_clusters_within_others_add_nothing(wages, correction):
    data, keys = wages.assign(state=wages.nr % 11), {"cluster.correction": correction}
    expected = fit(data, keys, cluster="state").estimates
    pd.testing.assert_frame_equal(fit(data, keys, cluster=["nr", "state"]).estimates, expected)


def test_the_intersections_stand_in_where_the_variance_is_not_positive():
    method = {"name": "ols", "variance": "cluster", "cluster": {"correction": "none"}, "joint": ["x", "z"]}
    replaced = []
    for sample, row in pairs(study(with_roles(cluster=["firm", "year"]), method, 40)):
        psi, firm, year = influence(sample), same(sample["firm"]), same(sample["year"])
        two_way, both = psi @ (firm | year) @ psi.T, psi @ (firm & year) @ psi.T
        is_positive = np.diag(two_way) > 0
        assert_allclose([row["x/se"] ** 2, row["z/se"] ** 2], np.diag(np.where(is_positive, two_way, both)))
        values, vectors = linalg.eigh(two_way, both)
        gaps = np.array([row["x/estimate"], row["z/estimate"]]) - 1
        assert row["joint/wald.value"] == pytest.approx(
            (gaps @ vectors) ** 2 @ np.where(values > 0, 1 / values, 1)
        )
        assert row["x/terms"] == row["joint/wald.denominator"] == 5
        if not is_positive[1]:
            replaced.append(pd.DataFrame(sample))
    fitted = fit(replaced[0], outcome="y", linear=["x", "z"], cluster=["firm", "year"])
    assert "z" in fitted.diagnostics["not_positive"].partition(" (")[0].split(", ")


def test_the_first_stage_f_and_the_j_test_are_two_way(wages):
    keys = {"tests": ["wald", "overidentification"], "cluster.correction": "none"}
    fitted = fit(wages, keys, "tsls", linear="hours", instruments=["exper", "educ"], cluster=["nr", "year"])
    related = same(wages.nr) | same(wages.year)
    z, x = (sm.add_constant(wages[names]).to_numpy(float) for names in (["exper", "educ"], ["hours"]))
    first = sm.OLS(wages.hours.to_numpy(), z).fit()
    psi = np.linalg.pinv(z)[1:] * first.resid
    f = first.params[1:] @ np.linalg.solve(psi @ related @ psi.T, first.params[1:]) / 2
    assert fitted.diagnostics["first_stage_f"]["hours"] == pytest.approx(f)

    residuals = wages.lwage - x @ np.linalg.pinv(z @ np.linalg.pinv(z) @ x) @ wages.lwage
    moments = z @ linalg.null_space(x.T @ z)[:, 0] * residuals.to_numpy()
    j = moments.sum() ** 2 / (moments @ related @ moments)
    test = fitted.tests.set_index("target").loc["overidentification"]
    assert_allclose([test.statistic, test.pvalue], [j, stats.chi2.sf(j, 1)])


def test_an_error_that_rests_on_one_cluster_of_either_kind_is_left_empty(wages):
    data = wages.assign(one_year=1.0 * (wages.year == 1983), one_man=1.0 * (wages.nr == 13))
    fitted = fit(data, linear=["union", "one_year", "one_man"], cluster=["nr", "year"])
    assert list(fitted.estimates.se.isna()[:3]) == [False, True, True]


# Within units


@pytest.mark.parametrize(
    ("kind", "name"), [("bartlett", "bartlett"), ("parzen", "parzen"), ("quadratic_spectral", "qs")]
)
def test_kernel_errors_within_units_equal_linearmodels(wages, kind, name, caplog):
    peer = linearmodels_fit(wages, cov_type="autocorrelated", kernel=name, bandwidth=3 if name == "qs" else 2)
    fitted = fit(wages, {"kernel.kind": kind, "kernel.bandwidth": 3}, cluster="nr", time="year")
    assert_allclose(fitted.estimates.se, peer.std_errors)
    assert fitted.diagnostics["units"] == 80 and not caplog.records


@pytest.mark.slow  # for the import
def test_newey_west_errors_equal_pyfixests(wages):
    pyfixest = pytest.importorskip("pyfixest")
    peer = pyfixest.feols(
        "lwage ~ union + married + hours",
        wages,
        vcov="NW",
        vcov_kwargs={"lag": 2, "time_id": "year", "panel_id": "nr"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
    )
    assert_allclose(fit(wages, NEWEY_WEST, cluster="nr", time="year").estimates.se[:3], peer.se()[REGRESSORS])


def test_a_panel_is_clustered_unless_a_kernel_is_asked_for(wages):
    assert_allclose(fit(wages, cluster="nr", time="year").estimates.se, fit(wages, cluster="nr").estimates.se)


def test_the_chosen_bandwidth_depends_on_no_order_label_or_unit(wages):
    keys = {"variance": "kernel", "joint": REGRESSORS}
    other = wages.sort_values("hours").assign(
        nr=lambda x: -x.nr, year=lambda x: -x.year, hours=lambda x: x.hours / 1e6
    )
    first, second = (fit(data, keys, cluster="nr", time="year").tests for data in (wages, other))
    assert_allclose(first.statistic, second.statistic)


@pytest.mark.parametrize("bandwidth", [2.5, "andrews"])
def test_simulated_panels_with_gaps_and_ties_equal_a_plain_loop(bandwidth):
    method = {"name": "ols", "kernel": {"kind": "bartlett", "bandwidth": bandwidth}}
    for sample, row in pairs(study(with_roles(cluster="firm", time="year"), method)):
        cells = pd.Series(influence(sample)[0]).groupby([sample["firm"], sample["year"]]).sum()
        units = [series.to_numpy() for _, series in cells.groupby(level=0)]
        rho = sum(unit[1:] @ unit[:-1] for unit in units) / (cells @ cells)
        width = (
            1.1447 * ((2 * rho / (1 - rho**2)) ** 2 * len(cells)) ** (1 / 3)
            if bandwidth == "andrews"
            else 2.5
        )
        variance = sum(x @ linalg.toeplitz(np.maximum(1 - np.arange(len(x)) / width, 0)) @ x for x in units)
        assert row["x/se"] ** 2 == pytest.approx(variance)


# Both


@pytest.mark.parametrize(
    ("keys", "roles"),
    [
        ({}, {"cluster": ["nr", "year"]}),
        ({"sieve.dim": "bic"}, {"cluster": ["nr", "year"]}),
        ({"variance": "kernel", "sieve.dim": 4}, {"cluster": "nr", "time": "year"}),
    ],
)
def test_a_curve_has_the_errors_of_its_points(wages, keys, roles):
    at = {"functional.at": [2], "curve.over": [1.5, 2.5], "curve.points": 3}
    data = wages.assign(
        hours=wages.hours / 1000 + wages.lwage % 0.01
    )  # without ties, which would move the grid
    fitted = fit(data, at | keys, "sieve_ls", linear="union", nonparametric="hours", **roles)
    ends = ["se", "ci_low"]
    assert_allclose(fitted.curve[ends].iloc[1], fitted.estimates.set_index("target")[ends].loc["functional"])


@pytest.mark.parametrize(
    ("keys", "roles"),
    [
        ({"cluster": {"correction": "cr2"}}, {"cluster": ["firm", "year"]}),
        ({"variance": "kernel"}, {"cluster": "firm", "time": "year"}),
        ({"critical": "satterthwaite"}, {"cluster": "year"}),
    ],
)
def test_a_replication_does_not_depend_on_its_batch(keys, roles):
    dgp = with_roles(**roles) | {"n": 30}  # so that the numbers of clusters differ
    few, many = (
        study(dgp, {"name": "ols", "joint": ["x", "z"], **keys}, reps).replications(0) for reps in (2, 30)
    )
    numbers = few.select_dtypes("number")
    pd.testing.assert_frame_equal(numbers, many[:2][numbers.columns], check_exact=True)


@pytest.mark.parametrize(
    ("keys", "roles", "message"),
    [
        ({}, {"cluster": ["nr", "year", "educ"]}, "name one variable, or two different ones"),
        ({}, {"cluster": ["nr", "nr"]}, "two different ones"),
        ({"tests": ["wild_cluster"]}, {}, "one-way cluster"),
        ({"tests": ["bootstrap_t"]}, {}, "needs independent data"),
        ({"curve.bands": "uniform"}, {}, "two-way clusters give no uniform band"),
        ({"sieve.dim": "cv"}, {}, "rows without clusters"),
        ({"variance": "kernel"}, {"time": "year"}, "one kind of unit"),
        (
            {"variance": "kernel", "band_variance": "jackknife"},
            {"cluster": "nr", "time": "year"},
            "variance=cluster",
        ),
    ],
)
def test_what_does_not_suit_is_refused(wages, keys, roles, message):
    roles = {"cluster": ["nr", "year"], "linear": [], "nonparametric": "hours"} | roles
    with pytest.raises(simlab.SimlabError, match=message):
        fit(wages, {"sieve.dim": 3} | keys, "sieve_ls", **roles)


def test_a_dgps_time_needs_units():
    with pytest.raises(simlab.SimlabError, match=r"name those in dgp\.roles\.cluster"):
        study(with_roles(time="year"), "ols")
