from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from simlab.errors import SimlabError
from simlab.realdata.reading.files import read_table
from simlab.realdata.reading.table import Table
from tests.realdata.reading.formats import DATA, FORMATS, MONTHS, ROW, table

LABELS = {"dates": MONTHS.strftime("%m/%d/%Y"), "names": [f"firm {i}" for i in ROW], "years": 1980 + ROW}


def read(labels, top="", bottom="", **options):
    header, body = DATA.set_index(pd.Index(LABELS[labels], name="id")).to_csv().split("\n", 1)
    Path("d.csv").write_text("\n".join([header, *filter(None, [top, body.strip(), bottom])]))
    return read_table("d.csv", **options)


def doubts(data):
    return data.doubts(np.ones(len(data), bool))


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    ("top", "bottom"),
    [
        ("Transform:,5,5,2", ""),
        ("factors,1,0,1\ntransform,5,5,2", ""),
        (",years,count,%", ""),
        ("Unit,kg,1000,2015=100\n,,,USD", ""),
        ("(1),(2),(3),(4)", ""),
        ("Total,78,60,193.96", ""),
        ("", "Mean,1.95,1.5,4.849"),
        ("", "Weighted average,2.1,1.4,4.8"),
        ("", "Durchschnitt,1.95,1.5,4.8"),
        ("", "Total (all),78,60,193.96"),
        ("", "World,78,60,193.96"),
        ("", "Total,,,194"),
        ("", ",78,60,193.96"),
        ("", ",1.95,1.5,4.85"),
        ("", "Total,78,60,193.96\nMean,1.95,1.5,4.849"),
        ("", ",78,60,193.96\n,1.95,1.5,4.849"),
        (
            "",
            "N,40,40,40\nMean,1.95,1.5,4.849\nStd. Dev.,1.17,1.13,\nMin,0,0,0\nMax,3.9,3,\nMedian,1.95,1.5,",
        ),
        ("Transform:,5,5,2", "Total,78,60,193.96\nSource: a survey\nNote: in real terms,,,"),
    ],
)
def test_rows_that_are_not_data_are_skipped_and_named(labels, top, bottom):
    data = read(labels, top, bottom)
    assert_array_equal(data.numbers("y"), DATA.y)
    above, below = len(top.splitlines()), len(bottom.splitlines())
    lines = [*range(2, 2 + above), *range(42 + above, 42 + above + below)]
    assert [note.split(",")[0] for note in data.notes] == [f"skipped line {line}" for line in lines]
    assert not doubts(data)


@pytest.mark.parametrize(
    ("labels", "top", "bottom", "doubt"),
    [
        (
            "names",
            "",
            "Total,3.7,0,2.5",
            "line 42 is labelled 'Total', and is used; if that is wrong, give skip=42",
        ),
        ("names", "", "Total Energies,2,1.5,40", "line 42 is labelled"),
        ("names", "", "Max,3.9,1,5.2", ""),
        ("names", "Min,0.3,0,1", "All,1,1,1", ""),
        ("names", "Unit,0.5,1,2.5", "Giant,90,70,200", ""),
        ("names", "", "Zambia,,,", ""),
        ("names", "Aruba,n.d.,n.d.,2.5", "Media,2,1,5.5", ""),
        ("names", "", "Zambia,1.95,1.5,4.849", "line 42 holds the means"),
        ("names", "Aruba,5,5,2", "firm 3,78,60,193.96", ""),
        ("dates", "12/01/1999,5,5,2", "05/01/2003,1.95,1.5,4.849", ""),
        ("dates", "", ",2,1,5.3", ""),
        ("dates", "unknown,0.5,1,2.5", "", "line 2 is labelled 'unknown'"),
        ("dates", ",5,5,2", "", "line 2 has no date"),
        ("years", "1,2,3,4.5", "2020,1.95,1.5,4.849", ""),
    ],
)
def test_rows_of_data_are_kept(labels, top, bottom, doubt):
    data = read(labels, top, bottom)
    assert (len(data), data.notes) == (40 + bool(top) + bool(bottom), [])
    assert [note[: len(doubt)] for note in doubts(data)] == [doubt] * bool(doubt)


@given(st.integers(0, 10_000), st.integers(3, 60), st.integers(1, 4), st.integers(0, 2))
def test_random_rows_are_kept(seed, rows, columns, digits):
    rng = np.random.default_rng(seed)
    for values in (rng.normal(size=(rows, columns)), rng.lognormal(0, 2, (rows, columns))):
        assert len(table(pd.DataFrame(values.round(digits)))) == rows


def test_the_centre_of_a_design_is_kept():
    design = [(a, b, 5 + a + b) for a in (-1, 1) for b in (-1, 1)] * 3 + [(0, 0, 5)]
    assert len(table(pd.DataFrame(design))) == 13


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format(kind):
    rows = [{"id": "Transform:", "x": 5, "z": 5, "y": 2}], [{"id": "Mean", **DATA.mean()}, dict(DATA.sum())]
    frame = pd.concat([pd.DataFrame(rows[0]), DATA.assign(id=LABELS["names"]), pd.DataFrame(rows[1])])
    assert_array_equal(table(frame.fillna({"id": ""}).reset_index(drop=True), kind).numbers("z"), DATA.z)


def test_the_index_labels_the_rows_of_a_frame():
    assert len(table(pd.concat([DATA, DATA.describe()]))) == 40


def test_subtotals_are_reported():
    data = table(DATA.assign(sex=["F", "M", "Total", "F"] * 10))
    assert doubts(data)[0].startswith("10 of the rows used may not be data, as row 3 is labelled 'Total'")
    assert data.doubts(ROW % 4 == 2) == data.doubts(ROW % 4 != 2) == []


def test_the_user_has_the_last_word():
    assert len(read("dates", bottom="Mean,1.95,1.5,4.849", skip="none")) == 41
    data = read("dates", bottom="the end,1", skip=[3, 42])
    assert_array_equal(data.numbers("y"), DATA.y.drop(1))
    for skip, message in [(1, "no data in line 1; give lines from 2 to 41"), ("last", "as in skip=2,42")]:
        with pytest.raises(SimlabError, match=message):
            read("dates", skip=skip)
    with pytest.raises(SimlabError, match="no rows"):
        Table.from_frame(DATA, skip=range(1, 41))
