"""The check of a panel's fit keeps its effects, weights and times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simlab
from simlab import SimlabError
from tests.helpers import assert_rate, measured, snapshot, study

QUIET = {"jobs": 1, "progress": False}
MODEL = {"outcome": "y", "linear": ["d", "c"], "absorb": ["unit", "year"]}
NO_CURVE = {"method.curve.points": 0}


def persistent(units=150, years=10):
    """A balanced panel whose regressor and errors are random walks, and whose effects move with the regressor."""
    rng = np.random.default_rng(0)
    d, u = rng.normal(size=(2, units, years)).cumsum(-1)
    unit, year = np.indices((units, years))
    y = d + u + d.mean(-1, keepdims=True) + np.sin(year)
    columns = {"unit": unit, "year": year, "d": d, "y": y}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize(
    "keys",
    [
        {"weights": "w"},
        {"cluster": "state", "instruments": ["z1", "z2", "c"], "weights": "w"},
        {"absorb": "year", "weights": "1 / w"},
        {"method": "sieve_quantile", "absorb": (), "weights": "w", "nonparametric": "x"},
    ],
)
def test_in_a_large_sample_the_method_finds_the_true_values(panel, keys):
    settings = {"method.sieve.dim": 6} | NO_CURVE if "nonparametric" in keys else {}
    fitted = simlab.fit(panel, settings=settings, **MODEL | keys)
    results = fitted.check(reps=10, settings={"dgp.n": 10_000}, **QUIET)
    for target, estimate, se, *_ in fitted.estimates.iloc[:2].itertuples(index=False):
        bias = measured(results, "bias", target).value
        assert measured(results, "mean", target).value - bias == pytest.approx(
            estimate, abs=bool(settings) * se + 1e-9
        )
        assert abs(bias) < 4 * measured(results, "sd", target).value / np.sqrt(10) < se


def test_a_copy_of_a_state_has_units_of_its_own_and_shares_the_years(panel):
    sample = simlab.fit(panel, cluster="state", **MODEL).check(reps=1, **QUIET).sample()
    assert (sample.groupby("unit").state.nunique() == 1).all()
    assert not sample.duplicated(["unit", "year"]).any() and sample.year.nunique() == 7


def test_serial_correlation_shows_under_a_variance_for_independent_rows():
    fitted = simlab.fit(persistent(), settings={"method.variance": "hc1"}, **MODEL | {"linear": "d"})
    assert "too rarely: a standard error that is too small" in str(fitted.check(reps=200, **QUIET))
    assert_rate(
        fitted.check(reps=200, settings={"method.variance": "cluster"}, **QUIET), "coverage_0.95", 0.95, "d"
    )


def test_the_effects_stay_in_the_outcome():
    data = persistent()
    fitted = simlab.fit(data, **MODEL | {"linear": "d"})
    pooled = fitted.check(reps=30, settings={"dgp.roles.absorb": []}, **QUIET)
    expected = np.polyfit(data.d, data.y, 1)[0] - fitted.estimates.estimate[0]
    assert measured(pooled, "bias", "d").value == pytest.approx(expected, abs=0.06) and expected > 0.5


@pytest.mark.parametrize(
    "keys",
    [
        {"nonparametric": "x", "weights": "w", "settings": {"method.functional.at": 1} | NO_CURVE},
        {"cluster": "unit", "time": "year", "settings": {"method.kernel.bandwidth": 3}},
    ],
)
def test_a_replication_is_the_fit_of_its_sample(panel, keys):
    results = simlab.fit(panel, **MODEL | keys).check(reps=3, **QUIET)
    for rep, row in results.replications().iterrows():
        sample = results.sample(rep=rep)
        refit = simlab.fit(sample.assign(year=sample.year + 1990), **MODEL | keys)
        assert_allclose(refit.estimates.iloc[0, 1:3].astype(float), row[["d/estimate", "d/se"]].astype(float))


def test_the_dgp_of_a_panel_is_its_check(panel, cli):
    panel.assign(unit="person" + panel.unit.astype(str)).to_csv("panel.csv", index=False)
    cli("fit panel.csv outcome=y linear=d absorb=unit,year*(state//10) weights=1/w out=fit figures=false")
    assert cli("check fit reps=5 out=check figures=false progress=false jobs=1").status == 0
    assert cli("new dgp mine from=fit").status == 0
    pd.testing.assert_frame_equal(study("mine", reps=5).summary, simlab.load("check").summary)
    written = b"".join(content for path, content in snapshot(".").items() if path.name != "panel.csv")
    cells = ["person", *(f"{value:.8f}"[:9] for value in panel[["y", "d", "w"]].abs().to_numpy().ravel())]
    assert not any(cell.encode() in written for cell in cells)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cluster": ["unit", "year"]}, "cannot draw two-way clusters"),
        ({"cluster": "year", "absorb": "pair"}, "too few rows each"),
    ],
)
def test_refusals(panel, keys, message):
    with pytest.raises(SimlabError, match=message):
        simlab.fit(panel.assign(pair=panel.index // 2), **MODEL | keys).check(reps=2, **QUIET)
