from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose

import simlab
from tests.helpers import ENGEL, needs_engel, study, write

ROLES = {"outcome": "y1", "nonparametric": "y2", "linear": "x", "instruments": ["w", "x"]}
COMMAND = "outcome=y1 nonparametric=y2 linear=x instruments=w,x figures=false"


@pytest.fixture(scope="module")
def data():
    return simlab.sample("partially_linear_iv")[["y1", "y2", "x", "w"]].round(6)


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    "method", ["sieve_iv", "sieve_ls", "sieve_quantile_iv", "sieve_quantile", "sieve_gls"]
)
def test_a_fit_is_a_replication_of_the_study(method):
    settings = {"method.functional.at": 0.2, "method.sieve.dim": 5}
    stored = study("partially_linear_iv", method, 1, settings).replications().iloc[0]
    fitted = simlab.fit(simlab.sample("partially_linear_iv"), method, settings=settings, **ROLES).estimates
    assert fitted.estimate.tolist() == [stored["x/estimate"], stored["functional/estimate"]]
    assert fitted.se.tolist() == [stored["x/se"], stored["functional/se"]]


def test_the_command_prints_diagnostics_and_writes_estimates_and_bands(cli, data):
    data.to_csv("d.csv", index=False)
    shown = cli(f"fit d.csv {COMMAND} figures=true out=a", "where=w > -0.5").out
    assert all(
        x in shown
        for x in (f"{(data.w > -0.5).sum()} of 500", "instrument rank", "first-stage F", "converged")
    )
    assert list(pd.read_csv("a/estimates.csv")) == ["target", "estimate", "se", "ci_low", "ci_high"]
    curve = pd.read_csv("a/curve.csv")
    assert (np.diff(curve[["band_low", "ci_low", "estimate", "ci_high", "band_high"]]) > 0).all()
    assert Path("a/figures/curve_h.pdf").exists()


SAVERS = {
    "d.tsv": lambda data, path: data.to_csv(path, sep="\t", encoding="utf-16", index=False),
    "d.csv": lambda data, path: write(
        path,
        "Enquête\n\n"
        + data.rename(columns=" {} ".format)
        .rename(columns=str.upper)
        .to_csv(sep=";", decimal=",", index=False),
        "cp1252",
    ),
    "d.xlsx": lambda data, path: data.to_excel(path, index=False, startrow=2),
    "d.dta": lambda data, path: data.to_stata(path),
    "d.parquet": lambda data, path: data.to_parquet(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_fit(data, name):
    SAVERS[name](data, name)
    assert simlab.fit(name, **ROLES).estimates.se.tolist() == simlab.fit(data, **ROLES).estimates.se.tolist()


def test_missing_values_are_dropped_and_counted_and_text_is_refused(refused, data):
    messy = data.astype(object)
    messy.loc[3, "y1"], messy.loc[4, "w"], messy.loc[9, "x"] = "", "NA", "."
    messy.to_csv("d.csv", index=False)
    fitted = simlab.fit("d.csv", **ROLES)
    assert fitted.diagnostics["rows_missing"] == 3
    assert fitted.estimates.equals(simlab.fit(data.drop([3, 4, 9]), **ROLES).estimates)
    with pytest.raises(simlab.SimlabError, match="most in w"):
        simlab.fit(data.assign(w=np.nan), **ROLES)
    messy.loc[20, "x"] = "high"
    messy.to_csv("d.csv", index=False)
    assert all(text in refused(f"fit d.csv {COMMAND}") for text in ("22", "'high'"))


def test_written_residuals_and_text_filters(data):
    grouped = data.assign(group=["a", "b"] * 250)
    written = simlab.fit(
        grouped,
        parameters="b",
        residual="y1 - b * x - h(y2)",
        nonparametric="y2",
        instruments=["w", "x"],
        where="group == 'a'",
    )
    assert_allclose(written.estimates.estimate, simlab.fit(data[::2], **ROLES).estimates.estimate, rtol=1e-6)


def test_the_first_stage_f_equals_statsmodels(data):
    instruments = polyvander(data.w, 5)
    fitted = simlab.fit(
        data, outcome="y1", nonparametric="y2", instruments="w", settings={"method.sieve.dim": 3}
    )
    assert fitted.diagnostics["first_stage_f"]["y2"] == pytest.approx(
        sm.OLS(data.y2, instruments).fit().fvalue
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("outcome=yy1", "did you mean 'y1'?"),
        ("where=w>5", "only 0 of 500 rows"),
        ("where=v>5", "where: unknown column 'v'"),
        ("method.sieve.dim=3,4", "only simlab run sweeps"),
        ("instruments=[] method=sieve_iv", "needs the role instruments"),
        ("nonparametric=y1", "two roles"),
    ],
)
def test_bad_settings_get_one_line(refused, data, change, message):
    data.to_csv("d.csv", index=False)
    assert message in refused(f"fit d.csv {COMMAND} {change}")


@needs_engel
@pytest.mark.parametrize("method", ["sieve_iv", "sieve_ls"])
def test_engel_fits_equal_linearmodels_and_statsmodels(method):
    engel = pd.read_csv(ENGEL).query("nkids == 0")
    x, z = polyvander(engel.logexp - 5.5, 3), polyvander(engel.logwages - 5.8, 7)
    if method == "sieve_iv":
        fit = IV2SLS(engel.food, None, x, z).fit()
        expected = fit.params.iloc[0], fit.std_errors.iloc[0]
    else:
        fit = sm.OLS(engel.food.to_numpy(), x).fit(cov_type="HC0")
        expected = fit.params[0], fit.bse[0]
    roles = {"outcome": "food", "nonparametric": "logexp", "instruments": "logwages", "where": "nkids == 0"}
    fitted = simlab.fit(ENGEL, method, settings={"method.sieve.dim": 4, "method.functional.at": 5.5}, **roles)
    assert_allclose(fitted.estimates[["estimate", "se"]].iloc[0], expected, rtol=1e-8)
