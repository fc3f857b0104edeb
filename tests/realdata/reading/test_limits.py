"""A file that is too large is refused before its cells are built, whatever its format and packing."""

import gzip
import lzma
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from simlab.errors import SimlabError
from simlab.realdata.reading import options as limits
from simlab.realdata.reading.files import read_table
from tests.realdata.reading.formats import DATA, FORMATS, saved


@pytest.mark.parametrize("kind", [*FORMATS[1:], "rds"])
@pytest.mark.parametrize(
    ("limit", "value", "unit"),
    [("MAX_ROWS", 30, "rows"), ("MAX_COLUMNS", 2, "columns"), ("MAX_CELLS", 100, "cells")],
)
def test_every_format_has_the_limits(monkeypatch, kind, limit, value, unit):
    if kind == "rds":
        pytest.importorskip("rdata").write_rds(path := "d.rds", DATA)
    else:
        path = saved(DATA, kind)
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(SimlabError, match=f"over the limit of {value} {unit}; save only"):
        read_table(path)


@pytest.mark.parametrize("kind", FORMATS[1:])
def test_a_file_at_the_limit_is_read(monkeypatch, kind):
    monkeypatch.setattr(limits, "MAX_ROWS", len(DATA))
    assert len(read_table(saved(DATA, kind))) == len(DATA)


@pytest.mark.parametrize(
    ("line", "count", "message"),
    [
        (b"1,2\n", 6_000_000, "5,000,000 rows"),
        (b"1,2\r", 6_000_000, "5,000,000 rows"),
        (b"\n", 6_000_000, "5,000,000 rows"),
        (b"1,", 2_000_000, "1 MB in a line"),
        (b"1;" * 30_000 + b"\n", 3, "20,000 columns"),
    ],
    ids=["rows", "old line ends", "blank lines", "one line", "columns"],
)
def test_a_small_archive_of_a_huge_text(line, count, message):
    Path("d.csv.gz").write_bytes(lzma.compress(gzip.compress(b"y,x\n" + line * count, 1), preset=0))
    with pytest.raises(SimlabError, match=message):
        read_table("d.csv.gz")


def test_parquet_counts_each_copy_of_a_text():
    pd.DataFrame({"note": pd.Categorical.from_codes(np.zeros(10_000, int), ["a" * 100_000])}).to_parquet(
        "d.parquet"
    )
    with pytest.raises(SimlabError, match="500 MB once unpacked"):
        read_table("d.parquet")


def test_workbooks_have_a_lower_limit_and_their_gaps_count(monkeypatch):
    book = openpyxl.Workbook()
    for row in range(1, 20):
        book.active.cell(row, 1000, "x" if row == 1 else row)
    book.save("d.xlsx")
    monkeypatch.setattr(limits, "MAX_CELLS", 10_000)
    with pytest.raises(SimlabError, match="10,000 cells"):
        read_table("d.xlsx")
    monkeypatch.setattr(limits, "MAX_SLOW_CELLS", 10)
    with pytest.raises(SimlabError, match="10 cells in a workbook; save the table as CSV"):
        read_table("d.xlsx")
