from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from simlab.errors import SimlabError
from simlab.realdata.reading.table import Table


def column(values):
    return Table.from_frame(pd.DataFrame({"x": values}))


def test_names_resolve_exactly_then_loosely():
    table = Table.from_frame(pd.DataFrame([range(6)], columns=[" Log\n Exp ", "ab", "AB", "z", "z ", 7]))
    assert table.names == ["Log\n Exp", "ab", "AB", "z", "z", "7"]
    assert table.resolve("log exp", "outcome") == "Log\n Exp"
    assert table.numbers("AB") == [2]
    for name, message in [("Ab", "could be any of"), ("z", "2 columns named 'z'"), ("logex", "'Log Exp'")]:
        with pytest.raises(SimlabError, match=f"^outcome: .*{message}"):
            table.resolve(name, "outcome")


@pytest.mark.parametrize(
    "values",
    [
        [1.0, np.nan, 0.0],
        [True, None, False],
        [Decimal(1), pd.NA, "0"],
        ["TRUE", ".", "false"],
        [" +1. ", "NA", "\u22120e3"],
        pd.array([1, None, 0], dtype="Int8"),
        pd.array([1, None, 0], dtype="Float32"),
        pd.array([True, None, False], dtype="boolean"),
        pd.Categorical(["1", None, "0"]),
    ],
)
def test_numbers_of_every_type(values):
    assert_array_equal(column(values).numbers("x"), [1, np.nan, 0])


@pytest.mark.parametrize(
    ("cell", "message"),
    [(cell, "is not a number") for cell in ["abc", "5%", "1_0", "0x10", "-", "1.2.3", "<5"]]
    + [(cell, "is infinite") for cell in [np.inf, "-Inf", "1e999"]],
)
def test_a_bad_cell_is_located(cell, message):
    table = column([1.5, cell, 2.5])
    with pytest.raises(SimlabError, match=f"^data, row 2, column 'x': '{cell}' {message}"):
        table.numbers("x")


def test_dates_are_not_numbers():
    with pytest.raises(SimlabError, match="2020-01-02"):
        column(pd.to_datetime(["2020-01-02"])).numbers("x")


def test_strings():
    table = column([" north ", None, "NA"])
    assert table.strings("x").tolist() == ["north", "", "NA"]
    assert column([1.0, np.nan, 2.5]).strings("x").tolist() == ["1", "", "2.5"]


def test_a_named_index_is_a_column():
    table = Table.from_frame(pd.DataFrame({"year": [1995], "x": [1]}).set_index("year"))
    assert table.numbers("year") == [1995]
