"""A role that is an expression gives what the same column would, if it had been computed beforehand."""

import numpy as np
import pandas as pd
import pytest

import simlab
from simlab import SimlabError


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 240
    z, w, u = rng.normal(size=(3, n))
    frame = pd.DataFrame({"z": z, "w": w, "d": w + u + rng.normal(size=n), "size": rng.lognormal(size=n)})
    frame["region"] = rng.choice(["north", "south", "west"], n)
    frame["year"] = rng.integers(2001, 2004, n)
    frame["wage"] = np.exp(frame.d + z * (frame.region == "south") + u)
    return frame


def estimates(data, *method, **keys):
    return simlab.fit(data, *method, **keys).estimates.set_index("target")[["estimate", "se"]]


def test_expressions_equal_their_columns(data):
    computed = data.assign(
        y=np.log(data.wage), a=data.z * data.w, b=data.z / data["size"], c=data.region == "west"
    )
    terms = ["z", "z * w", "z/size", "region == 'west'"]
    written = estimates(data, outcome="log(wage)", linear=terms, cluster="floor(10 * w)")
    computed["g"] = np.floor(10 * data.w)
    assert written.index.tolist() == [*terms, "intercept"]
    assert np.array_equal(written, estimates(computed, outcome="y", linear=["z", "a", "b", "c"], cluster="g"))


def test_arguments_instruments_and_times(data):
    computed = data.assign(x=np.log(data["size"]), v=data.w**3, t=-data.z)
    keys = {"outcome": "wage", "linear": "d", "settings": {"method.sieve.dim": 3}}
    written = estimates(
        data, nonparametric="log(size)", instruments=["w**3", "log( size )"], time="-z", **keys
    )
    assert np.allclose(
        written, estimates(computed, nonparametric="x", instruments=["v", "x"], time="t", **keys)
    )


def test_single_precision_is_not_rounded_again(data):
    data["w"] = data.w.astype(np.float32)
    product = estimates(data.assign(a=data.z * data.w.astype(float)), outcome="wage", linear="a")
    assert np.array_equal(estimates(data, outcome="wage", linear="z * w"), product)


def test_a_column_wins(data):
    odd = data.assign(**{"log(wage)": data.d, "z * region": data.w})
    assert np.array_equal(
        estimates(odd, outcome="log(wage)", linear="z * region"), estimates(data, outcome="d", linear="w")
    )


@pytest.mark.parametrize(
    ("linear", "formula"),
    [
        (["z", "region * z"], "z + region:z"),
        (["region", "z * region"], "region + z:region"),
        (["region", "i.year", "region * i.year"], "region * C(year)"),
        (["i.year", "region * i.year"], "C(year) + region:C(year)"),
        (["region * i.year"], "region:C(year)"),
        (["z", "w", "z * w", "w * i.year * z"], "z * w + z:w:C(year)"),
        (["i.year // 2", "c.year * z"], "C(year // 2) + year:z"),
    ],
)
def test_interactions_span_what_a_formula_does(data, linear, formula):
    peer = pytest.importorskip("statsmodels.formula.api").ols(f"d ~ {formula}", data).fit()
    fitted = simlab.fit(data, outcome="d", linear=linear)
    assert len(fitted.estimates) == np.linalg.matrix_rank(peer.model.exog)
    assert np.allclose(fitted.residuals, peer.resid)
    assert np.allclose(fitted.predict(data).estimate, peer.fittedvalues)


def test_the_names_and_the_base_of_an_interaction(data):
    names = estimates(data, outcome="d", linear=["z", "region * z"], base={"region": "south"}).index
    assert names.tolist() == ["z", "region[north] * z", "region[west] * z", "intercept"]


def test_an_empty_cell_gets_no_term(data):
    data = data[(data.region != "west") | (data.year != 2003)]
    fitted = simlab.fit(data, outcome="d", linear=["region", "i.year", "region * i.year"])
    assert np.allclose(fitted.residuals, data.d - data.groupby(["region", "year"]).d.transform("mean"))
    assert "1 more would be zero in all rows" in str(fitted)


def test_a_product_of_clusters_is_their_combinations(data):
    data["a"], data["b"] = data.year - 2000, np.arange(len(data)) % 6  # 1 * 2 is not 2 * 1
    assert simlab.fit(data, outcome="d", linear="z", cluster="a * b").diagnostics["clusters"] == 18


def endogenous(data, **keys):
    return list(simlab.fit(data, outcome="log(wage)", **keys).diagnostics["first_stage_f"])


def test_only_a_term_in_exogenous_regressors_is_its_own_instrument(data):
    assert endogenous(data, linear=["d", "z", "z**2", "d * z"], instruments=["w", "z", "z * w"]) == [
        "d",
        "d * z",
    ]
    assert endogenous(data, linear=["d", "z", "d * z"], instruments=["w", "z", "z*d"]) == ["d"]
    with pytest.raises(
        SimlabError, match="cannot identify"
    ):  # w is excluded, and its square would pose as it
        endogenous(data, linear=["d", "w**2"], instruments="w")
    listed = endogenous(data, linear=["d", "region * d"], instruments=["w", "region * w"])
    assert listed == ["d", "region[south] * d", "region[west] * d"]


def test_rows_without_a_finite_value_are_named(data, refused):
    data.loc[[4, 9], "wage"] = 0
    data.loc[2, ["wage", "z"]] = 0, np.nan  # which is dropped anyway
    data.to_csv("wages.csv", index=False)
    message = refused("fit wages.csv outcome=log(wage) linear=z")
    assert (
        "log(wage) takes the log of zero in line 6, the first of 2" in message and "where=wage > 0" in message
    )
    assert simlab.fit(data, outcome="log(wage)", linear="z", where="wage > 0").diagnostics["rows_used"] == 237


def test_missing_values_drop_only_the_rows_that_need_them(data):
    data.loc[:4, "w"] = np.nan
    data.loc[5:6, "region"] = None
    assert simlab.fit(data, outcome="d", linear=["z * w", "z * region"]).diagnostics["rows_missing"] == 7
    filled = simlab.fit(data, outcome="d", linear=["where(missing(w), 0, w)", "missing(w)"])
    assert filled.diagnostics["rows_missing"] == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcome": "log(wgae)"}, "outcome: unknown column 'wgae'; did you mean 'wage'"),
        ({"outcome": "ln(wage)"}, "outcome: unknown function 'ln'"),
        ({"outcome": "__import__('os').getcwd()"}, "outcome: "),
        ({"linear": "z^2"}, "write a power as"),
        ({"linear": "2 + 2"}, "reads no column"),
        ({"linear": "z + i.year"}, "i. marks a factor of a product"),
        ({"linear": ["z * w", "w*z"]}, "repeats a column"),
        ({"linear": ["z", "2 * z"]}, "not identified"),
        ({"outcome": "region * z"}, "is not a number"),
    ],
)
def test_refusals(data, keys, message):
    with pytest.raises(SimlabError, match=message):
        simlab.fit(data, **{"outcome": "wage", "linear": "z", **keys})


def test_the_command(data, cli):
    data.to_csv("wages.csv", index=False)
    done = cli(
        "fit wages.csv outcome=log(wage) figures=false out=fit", 'linear=z,z * w,"max(z, w)",region * z'
    )
    assert "log(wage) on z, z * w, max(z, w), region * z" in done.out
    assert "region[west] * z" in pd.read_csv("fit/estimates.csv").target.tolist()
