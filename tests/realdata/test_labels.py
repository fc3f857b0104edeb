"""Identifiers and codes are labels: for dummies, for clusters and in where."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import simlab
from tests.realdata.reading.formats import DATA, FORMATS, ROW, saved

UNIT = ROW % 5
PANEL = DATA.assign(y=DATA.y + 3 * UNIT**2, x=DATA.x + UNIT)
LONG = [7 * 10**17 + j for j in range(5)]
CODES = ["07", "7", "007", "7.1", "7.10"]


def slope(data, linear="x", **keys):
    fitted = simlab.fit(data, "ols", outcome="y", linear=linear, **keys)
    return fitted.estimates.set_index("target").loc["x", ["estimate", "se"]].to_numpy(float)


def rows_used(data, where):
    return simlab.fit(data, "ols", outcome="y", linear="x", where=where).diagnostics["rows_used"]


@pytest.mark.parametrize(
    ("labels", "kind"),
    [(list(map(str, LONG)), kind) for kind in FORMATS]
    + [(CODES, kind) for kind in FORMATS]
    + [(pd.array(LONG, "Int64"), kind) for kind in ("frame", "csv", "parquet")]
    + [(pd.Categorical(LONG), "parquet"), ([10**25 + j for j in range(5)], "frame")],
)
def test_each_label_is_its_own_unit(labels, kind):
    ids = pd.Series(labels).take(UNIT).reset_index(drop=True)
    data, kept = saved(PANEL.assign(id=ids.where(ROW != 9)), kind), ROW != 9
    within = sm.OLS(PANEL.y[kept], np.column_stack([PANEL.x, np.eye(5)[UNIT]])[kept]).fit()
    assert_allclose(slope(data, ["x", "i.id"])[0], within.params.iloc[0])
    assert_allclose(slope(data, cluster="id"), slope(PANEL.assign(id=UNIT)[kept], cluster="id"))
    assert rows_used(data, f"id == '{labels[1]}'") == 8


@pytest.mark.parametrize("kind", ["frame", "csv"])
def test_long_identifiers_compare_exactly(kind):
    data = saved(PANEL.assign(id=np.array(LONG)[UNIT], other=LONG[2]), kind)
    counts = {f"id == {LONG[1]}": 8, f"id > {LONG[1]}": 24, "id % 2 == 0": 24, "id != other": 32}
    assert {where: rows_used(data, where) for where in counts} == counts
    assert rows_used(data, f"id != '{LONG[0] + 9}'") == 40
    assert simlab.fit(data, outcome="y", linear=["x", "i.id"], missing=LONG[0]).diagnostics["rows_used"] == 32


def test_a_list_with_gaps_keeps_its_integers():
    data = {"x": PANEL.x, "y": PANEL.y, "id": [None, *(LONG[j] for j in UNIT[1:])]}
    assert_allclose(slope(data, cluster="id"), slope(PANEL.assign(id=UNIT)[1:], cluster="id"))


@pytest.mark.parametrize(
    "ids",
    [
        np.array(LONG, float),
        np.float32(20_000_001 + np.arange(5)),
        np.array([f"1.2345{j}E+14" for j in range(5)]),
    ],
)
@pytest.mark.parametrize("keys", [{"linear": ["x", "i.id"]}, {"cluster": "id"}])
def test_identifiers_that_have_lost_digits_are_refused(ids, keys):
    with pytest.raises(simlab.SimlabError, match=r"column 'id': .* lacks its last digits"):
        slope(PANEL.assign(id=ids[UNIT]), **keys)


def test_codes_with_leading_zeros_are_categories_and_need_quotes():
    data = PANEL.assign(id=np.array(["01", "1", "02", "10", "11"])[UNIT])
    assert_allclose(slope(data, ["x", "id"]), slope(PANEL.assign(id=UNIT), ["x", "i.id"]))
    assert rows_used(data, "id == 2") == rows_used(data, "id != '2' and id == '02'") == 8
    for where in ("id == 1", "id == 01"):
        with pytest.raises(simlab.SimlabError, match="code in quotes"):
            rows_used(data, where)


def test_an_accent_is_the_same_in_both_of_its_forms():
    data = PANEL.assign(id=np.array(["caf\u00e9", "cafe\u0301", "a", "b", "c"])[UNIT])
    assert_allclose(slope(data, cluster="id"), slope(PANEL.assign(id=UNIT.clip(1)), cluster="id"))
    assert rows_used(data, "id == 'caf\u00e9'") == 16


def test_a_no_break_space_is_a_space():
    data = PANEL.assign(id=np.array(["New York", "New\u00a0York", "a", "b", "c"])[UNIT])
    assert_allclose(slope(data, cluster="id"), slope(PANEL.assign(id=UNIT.clip(1)), cluster="id"))
    assert rows_used(data, "id == 'New York'") == 16


def test_a_whole_number_with_a_point_is_the_same_label():
    data = PANEL.assign(
        id=[f"{unit}.0" if row < 20 else str(unit) for row, unit in zip(ROW, UNIT, strict=True)]
    )
    assert_allclose(slope(data, cluster="id"), slope(PANEL.assign(id=UNIT), cluster="id"))


@pytest.mark.parametrize(
    ("names", "kind", "keys", "used"),
    [(["EMEA", "LATAM", "NA"], kind, {}, 40) for kind in FORMATS]
    + [
        (["Europe", "Asia", "NA"], "dta", {}, 40),
        (["Europe", "Asia", "NA"], "dta", {"missing": "NA"}, 27),
        (["Europe", "Asia", "NA"], "csv", {}, 27),
        (["Europe", "Asia", "NA"], "csv", {"missing": {"g": []}}, 40),
        (["EMEA", "Other", "NA"], "csv", {}, 40),
        (["USA", "GBR", "NA"], "csv", {}, 27),
        (["YES", "NO", "NA"], "csv", {}, 27),
        (["Tak", "Trat", "Nan"], "csv", {}, 40),
        (["Tak", "Trat", "nan"], "frame", {}, 27),
    ],
)
def test_a_name_that_looks_like_a_missing_value(names, kind, keys, used):
    data = saved(PANEL.assign(g=np.array(names)[ROW % 3]), kind)
    assert simlab.fit(data, outcome="y", linear=["x", "g"], **keys).diagnostics["rows_used"] == used
