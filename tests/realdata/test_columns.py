"""Categories, codes for missing values and percentages, from the file to the estimates."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import simlab
from simlab.realdata.sample import FitOptions, read_sample
from simlab.runner.options import read_options
from tests.realdata.reading.formats import DATA, FORMATS, MONTHS, ROW, saved, table

REGION = np.array(["north", "south", "west"])[ROW % 3]
REGIONS = DATA.assign(y=DATA.y + 5 * (REGION == "south"), region=pd.Categorical(REGION))


def fit(data, linear="z", **keys):
    keys = {"outcome": "y", "nonparametric": "x", "settings": {"method.sieve.dim": 3}} | keys
    return simlab.fit(data, linear=linear, **keys)


def check(fitted, frame, formula, names):
    """The coefficients of a formula's terms beside the quadratic in x, by statsmodels."""
    expected = smf.ols(f"y ~ x + I(x * x) + {formula}", frame).fit(cov_type="HC0")
    terms = [name for name in expected.params.index if name not in ("Intercept", "x", "I(x * x)")]
    estimates = fitted.estimates.set_index("target").drop("functional")
    assert list(estimates.index) == names
    assert_allclose(estimates[["estimate", "se"]].T, [expected.params[terms], expected.bse[terms]], rtol=1e-6)


@pytest.mark.parametrize("kind", FORMATS)
def test_categories_become_dummies_in_every_format(kind):
    frame, how = REGIONS, {}
    if kind == "sav":
        frame, how = (
            frame.assign(region=ROW % 3),
            {"variable_value_labels": {"region": dict(enumerate(REGION[:3].tolist()))}},
        )
    fitted = fit(
        saved(frame.astype({"region": str}) if kind in ("zsav", "xpt") else frame, kind, **how),
        ["region", "z"],
    )
    check(fitted, REGIONS, "region + z", ["region[south]", "region[west]", "z"])
    assert "region enters as 2 dummies, against the base north" in str(fitted)


@pytest.mark.parametrize(
    ("values", "linear", "keys", "names"),
    [
        (pd.Categorical(REGION, ["east", "west", "south", "north"]), "g", {}, ["south", "north"]),
        (pd.Categorical(ROW % 3 * 5), "g", {}, ["5", "10"]),
        (ROW % 3 * 5, "i.g", {"base": {"g": 5}}, ["0", "10"]),
        (REGION, "G", {"base": {"g": "South"}}, ["north", "west"]),
        (REGION, "g", {"where": "g != 'north'"}, ["west"]),
        (REGION, "g", {"missing": "north"}, ["west"]),
        (np.array(["wave 10", "Wave 9", "N/A"])[ROW % 3], "g", {}, ["wave 10"]),
        (np.array(["EU", "NA", "AS"])[ROW % 3], "g", {}, ["EU", "NA"]),
        (np.array(["0", "1/2", "1_2"])[ROW % 3], "g", {}, ["1_2]", "1_2]'"]),
        (MONTHS[ROW % 3], "i.g", {}, ["2000-02-01", "2000-03-01"]),
    ],
)
def test_levels(values, linear, keys, names):
    targets = fit(DATA.assign(g=values), linear, **keys).estimates.target[:-1]
    assert list(targets) == [f"g[{name}{']' * (']' not in name)}" for name in names]


def test_a_level_whose_rows_are_all_dropped_is_no_level():
    frame = REGIONS.assign(y=REGIONS.y.where(REGION != "north"))
    check(
        fit(saved(frame, "dta"), "region"), frame.astype({"region": str}).dropna(), "region", ["region[west]"]
    )


def test_columns_of_zero_and_one_keep_their_names():
    frame = DATA.assign(a=ROW % 3 == 0, b=pd.Categorical(np.array(["man", "woman"])[ROW % 2]))
    fitted = fit(saved(frame, "dta"), ["a", "b"])
    check(fitted, frame, "a + b", ["a", "b"])
    assert "b is a dummy for woman, against the base man" in str(fitted)


def test_labelled_codes_as_numbers_are_noted():
    fitted = fit(saved(REGIONS, "dta"), "c.region")
    check(fitted, REGIONS.assign(region=ROW % 3), "region", ["region"])
    assert "labelled codes that are used as numbers: 0 ('north')" in str(fitted)
    path = saved(DATA.assign(z=DATA.z.where(ROW != 5, -9)), "dta", value_labels={"z": {-9: "refused"}})
    assert "-9 ('refused'); missing.z=-9 drops a code" in str(fit(path))
    for missing in (-9, "refused", {"z": [-8, -9]}):
        check(fit(path, missing=missing), DATA.drop(5), "z", ["z"])


def test_a_category_is_its_own_instrument():
    frame = REGIONS.assign(w=DATA.x + np.cos(ROW), south=REGION == "south", west=REGION == "west")
    estimates = fit(frame, "region", instruments=["w", "region"]).estimates
    by_hand = fit(frame, ["south", "west"], instruments=["w", "south", "west"]).estimates
    assert_allclose(estimates[["estimate", "se"]], by_hand[["estimate", "se"]])


@pytest.mark.parametrize(
    ("cell", "missing"),
    [
        ("..", None),
        (":", None),
        (": c", None),
        (".a", None),
        ("-99.0", -99),
        ("-99", [9999, "-99"]),
        ("?", "?"),
    ],
)
def test_codes_for_missing_values(cell, missing):
    fitted = fit(saved(DATA.assign(y=DATA.y.astype(str).where(ROW != 5, cell)), "csv"), missing=missing)
    check(fitted, DATA.drop(5), "z", ["z"])
    assert fitted.diagnostics["rows_missing"] == 1
    assert ("is read as missing: 1 in y" in str(fitted)) == bool(missing)


def test_a_code_in_single_precision_and_one_that_is_not_found():
    fitted = fit(DATA.assign(y=DATA.y.where(ROW != 5, -99.9).astype("float32")), missing=[-99.9, -9])
    assert fitted.diagnostics["rows_missing"] == 1
    assert "missing=-9 is in no column that is used" in str(fitted)


def test_spss_declares_its_own_codes():
    check(
        fit(saved(DATA.assign(y=DATA.y.where(ROW != 5, -99)), "sav", missing_ranges={"y": [-99]})),
        DATA.drop(5),
        "z",
        ["z"],
    )


def test_text_in_rows_that_are_filtered_out_does_no_harm():
    check(
        fit(DATA.assign(y=DATA.y.astype(str).where(ROW != 5, "x")), where="y != 'x'"),
        DATA.drop(5),
        "z",
        ["z"],
    )


def test_percentages():
    for spelt, how in (
        (DATA.y.map("{}%".format), {}),
        (DATA.y.map("{} %".format).str.replace(".", ","), {"sep": ";"}),
    ):
        fitted = fit(saved(DATA.assign(y=spelt), "csv", decimal="," if how else ".", **how))
        check(fitted, DATA, "z", ["z"])
        assert "y is in percentage points" in str(fitted)
    book = openpyxl.load_workbook(saved(DATA, "xlsx"))
    book.active["C3"].number_format = "0.0%"
    book.save("d.xlsx")
    assert "y is shown in percent, but holds fractions" in str(fit("d.xlsx"))


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        (np.where(ROW == 7, "l", ROW % 2), {}, "row 8, column 'g': 'l' is not a number; .*i.g"),
        ([f"${i % 3}" for i in ROW], {}, "'.0' is not a number"),
        (np.where(ROW == 7, "0.05", "5%"), {}, "row 8, column 'g': '0.05' is not a number in the unit"),
        ([f"firm {i}" for i in ROW], {}, "40 values in 40 rows, such as 'firm 0', too many for dummies"),
        (REGION, {"where": "g == 'west'"}, "g is 'west' in all 13 rows used"),
        (REGION, {"where": "g == 'West'"}, "only 0 of 40 rows.*g is never 'West'"),
        (REGION, {"base": {"g": "est"}}, "base.g: unknown level 'est'; did you mean 'west'"),
        (ROW, {"base": {"g": 1}}, "name it as i.g"),
        (ROW, {"missing": {"h": 1}}, "missing: unknown column 'h'"),
        (REGION, {"outcome": "g", "linear": "z"}, "'north' is not a number; write the column"),
    ],
)
def test_errors(values, keys, message):
    with pytest.raises(simlab.SimlabError, match=message):
        fit(DATA.assign(g=values), **{"linear": "g"} | keys)


def test_codes_and_lines_are_lists_in_the_command(cli):
    frame = DATA.rename(columns={"z": "z.1"})
    frame.loc[5, "y"], frame.loc[6, "x"], frame.loc[7, "z.1"] = -99, -9, 7
    keys = "missing.z.1=7,8 missing=-99,-9 skip=2,3 figures=false"
    done = cli(f"fit {saved(frame, 'csv')} outcome=y nonparametric=x linear=z.1 {keys}")
    assert "35 of 38" in done.out


@pytest.mark.parametrize("cell", ["(1.5)", "1.5-"])
def test_an_accountants_negative_is_not_offered_as_missing(cell):
    with pytest.raises(simlab.SimlabError, match=r"write it as -1\.5"):
        fit(DATA.assign(z=[cell] * 30 + ["2"] * 10))


def test_a_column_named_pi_wins_in_a_written_model():
    frame = DATA.assign(pi=np.where(ROW == 3, np.nan, DATA.z))
    fitted = simlab.fit(
        frame, parameters="b", residual="y - b * pi - h(x)", nonparametric="x", instruments=["x", "pi"]
    )
    same = simlab.fit(
        frame.drop(3), parameters="b", residual="y - b * z - h(x)", nonparametric="x", instruments=["x", "z"]
    )
    assert_allclose(fitted.estimates.estimate, same.estimates.estimate)


@pytest.mark.parametrize("ids", [["a", "b", "1"], [0.5, 7, -1], [2**60, 2**60 + 1, 3], list(MONTHS[:3])])
@pytest.mark.parametrize("linear", ["z", "i.g"])
def test_clusters_of_any_kind_become_codes(ids, linear):
    frame = DATA.assign(g=pd.Series([None] + [ids[i % 3] for i in range(39)], dtype=object))
    sample = read_sample(table(frame, "csv"), FitOptions(outcome="y", linear=(linear,), cluster=("G",)))
    assert (sample.roles.cluster, sample.missing) == ("g", 1)
    assert_allclose(pd.factorize(sample.data["g"][0])[0], np.arange(39) % 3)


def test_known_functions_are_written_out_and_a_written_model_may_repeat_a_variable():
    keys = {"parameters": "b", "nonparametric": ["x", "x"], "functions": {"fit(u, v)": "b * u + v"}}
    options = read_options(FitOptions, keys | {"loglik": "-(y - fit(z, h1(x)) * h2(x))**2"})
    roles = read_sample(table(DATA), options).roles
    assert roles.loglik[0].text == "-(y - (b * z + h1(x)) * h2(x)) ** 2"
    assert [function.arguments for function in roles.functions] == [("x",), ("x",)]


def test_without_an_intercept_a_category_keeps_all_its_levels():
    keys = {"outcome": "y", "settings": {"method.intercept": False}}
    estimates = simlab.fit(REGIONS, linear=["x", "region"], **keys).estimates.set_index("target").estimate
    expected = smf.ols("y ~ 0 + x + region", REGIONS).fit().params
    assert_allclose(estimates[expected.index], expected)
    means = REGIONS.groupby("region", observed=True).x.transform("mean")
    estimates = simlab.fit(REGIONS, linear="x", instruments="region", **keys).estimates.estimate
    assert_allclose(estimates, means @ REGIONS.y / (means @ REGIONS.x))


def test_the_command_takes_a_base_as_it_is_spelt_and_several_times(cli):
    frame = DATA.assign(g=np.array(["11", "011", "2"])[ROW % 3], year=ROW // 4)
    done = cli(f"fit {saved(frame, 'csv')} outcome=y linear=x,g base.g=011 time=year,z figures=false")
    assert "against the base 011" in done.out
    assert "year,z" in done.out
