"""Fits of real data side by side, against statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import simlab


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    w, z, u = rng.normal(size=(3, 200))
    x = w + u + rng.normal(size=200)
    return pd.DataFrame({"y": x + 1e-5 * z + u, "x": x, "w": w, "z": 1e4 * z, "=a<b>": rng.normal(size=200)})


def test_estimates_errors_and_stars_are_those_of_each_fit(data):
    settings = {"method.variance": "classical"}
    fits = {"short": ["x"], "long": ["z", "x"]}
    fitted = {
        name: simlab.fit(data, outcome="y", linear=linear, settings=settings) for name, linear in fits.items()
    }
    numbers = simlab.regression_table(fitted, format="dataframe").droplevel("number", axis=1)
    text = simlab.regression_table(fitted, format="text", stars=True)
    for name, linear in fits.items():
        peer = smf.ols(f"y ~ {' + '.join(linear)}", data).fit()
        for target in linear:
            assert numbers[name][target].tolist() == pytest.approx([peer.params[target], peer.bse[target]])
        assert f"{peer.params['x']:.3f}***" in text and f"({peer.bse['x']:.3f})" in text
    assert numbers["short"]["z"].isna().all()
    assert peer.pvalues["z"] > 0.1
    assert f"{peer.params['z']:.7f}  " in text  # in its own units, and without a star


def test_folders_give_the_table_of_their_fits(cli, data):
    ols = simlab.fit(data, outcome="y", linear=["x", "=a<b>"], out="ols")
    iv = simlab.fit(data, outcome="y", linear="x", instruments="w", out="iv")
    done = cli("compare ols iv out=paper/t.tex label=tab:iv", r"names.x={math: x_1}")
    assert "2SLS" in done.out and "First-stage F, x" in done.out and "200" in done.out
    keys = {"label": "tab:iv", "names": {"x": {"math": "x_1"}}}
    assert Path("paper/t.tex").read_text() == simlab.regression_table({"ols": ols, "iv": iv}, **keys)
    for html in (simlab.regression_table(["ols", iv], format="html"), ols._repr_html_()):
        assert "<table" in html and ">=a&lt;b&gt;<" in html


def test_a_large_estimate_keeps_the_digits_of_its_error(data):
    fitted = simlab.fit(data.eval("y = y + 2512345"), outcome="y", linear="x")
    intercept = fitted.estimates.estimate.iloc[-1]
    assert f"{intercept:.3f} (0.0" in simlab.regression_table([fitted], format="text")
    assert f"{intercept:.1f} (0." in simlab.regression_table([fitted], format="text", digits=1)


def test_the_rows_below_tell_quantiles_and_sides_apart(data):
    fits = [
        simlab.fit(data, "sieve_quantile", outcome="y", linear="x", settings=settings)
        for settings in ({"method.quantile": 0.25}, {"method.quantile": 0.75, "method.side": "less"})
    ]
    text = simlab.regression_table(fits, format="markdown")
    assert "| Quantile | 0.25 | 0.75 |" in text and "| One-sided tests |  | less than the null |" in text


def test_the_rows_below_say_what_is_absorbed_weighted_and_clustered(data):
    panel = data.assign(firm=np.arange(200) // 10, year=np.arange(200) % 10, size=1 + data.w**2)
    roles = {"absorb": ["firm", "year"], "cluster": ["firm", "year"], "weights": "size"}
    fits = [simlab.fit(panel, outcome="y", linear="x", **keys) for keys in ({}, roles)]
    lines = simlab.regression_table(fits, format="markdown").splitlines()
    rows = [[text.strip() for text in line.split("|")[1:-1]] for line in lines if line.startswith("|")]
    assert rows[-6:] == [
        ["Absorbed effects", "", "firm, year"],
        ["Weights", "", "size"],
        ["Standard errors", "robust", "cluster"],
        ["Clusters", "", "firm, year"],
        ["Number of clusters", "", "20, 10"],
        ["Observations", "200", "200"],
    ]
    peer = smf.wls("y ~ x + C(firm) + C(year)", panel, weights=panel["size"]).fit()
    assert rows[2][2].startswith(f"{peer.params['x']:.3f}")


def test_functionals_at_different_points_have_their_own_rows(data):
    keys = {"outcome": "y", "nonparametric": "x"}
    fits = [
        simlab.fit(data, **keys, settings={"method.functional.at": at, "method.sieve.dim": 3})
        for at in (0, 1)
    ]
    numbers = simlab.regression_table(fits, format="dataframe").xs("estimate", level="statistic")
    assert numbers.index.tolist() == ["h(0)", "h(1)"]
    assert numbers.notna().to_numpy().tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nowhere", "holds no fit"),
        ("ols targets=xx", "unknown target 'xx'"),
        ("ols names.intercpt=Constant", "did you mean 'intercept'"),
        ("ols out=t.docx", "end its name with"),
        ("ols digit=2", "did you mean 'digits'"),
    ],
)
def test_a_mistake_gets_one_line(refused, data, words, message):
    simlab.fit(data, outcome="y", linear="x", out="ols")
    assert message in refused(f"compare {words}")
