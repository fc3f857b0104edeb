import gzip
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from simlab.errors import SimlabError
from simlab.realdata.reading import options as limits
from simlab.realdata.reading.files import read_table

FRAME = pd.DataFrame({"food": [1.125, np.nan, 1 / 3], "region": pd.Categorical(["north", "south", "north"])})
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path),
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "dta": lambda path: FRAME.to_stata(path),
    "118.dta": lambda path: FRAME.to_stata(path, version=118),
    "parquet": lambda path: FRAME.to_parquet(path),
    "rds": lambda path: pytest.importorskip("rdata").write_rds(path, FRAME),
    "RData": lambda path: pytest.importorskip("rdata").write_rda(path, {"a": FRAME, "k": 1}),
}


def save(folder, suffix):
    path = folder / f"data.{suffix}"
    WRITERS[suffix](path)
    return path


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, suffix):
    table = read_table(save(tmp_path, suffix))
    assert len(table) == 3
    assert_array_equal(table.numbers("food"), FRAME["food"])
    assert table.strings("region").tolist() == ["north", "south", "north"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "parquet"])
def test_the_content_decides_the_format(tmp_path, suffix):
    path = save(tmp_path, suffix).rename(tmp_path / "wrong.xls")
    assert_array_equal(read_table(path).numbers("food"), FRAME["food"])


@pytest.mark.parametrize("suffix", [suffix for suffix in WRITERS if suffix != "csv"])
def test_a_truncated_file_is_an_error(tmp_path, suffix):
    path = save(tmp_path, suffix)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(SimlabError, match="is damaged"):
        read_table(path)


def test_old_excel():
    """The workbook was written with xlwt: a title, a blank row, the header and three rows."""
    table = read_table(Path(__file__).with_name("old.xls"))
    assert_array_equal(table.numbers("food"), FRAME["food"])
    assert table.numbers("flag").tolist() == [1, 0, 1]
    for name, cell in [("ratio", "#DIV/0!"), ("day", "2020-01-02")]:
        with pytest.raises(SimlabError, match=f"row 4, column '{name}': '{cell}"):
            table.numbers(name)


def test_sheets(tmp_path):
    table = read_table(workbook(tmp_path, notes=[["Read me"], ["Shares"]], empty=[], wave=[["x"], [1]]))
    assert table.notes == ["read sheet 'wave', the only one with data"]
    path = workbook(tmp_path, first=[["x"], [1]], second=[["x"], [2]])
    assert read_table(path, sheet="Second").numbers("x") == [2]
    with pytest.raises(SimlabError, match="sheet=NAME"):
        read_table(path)
    with pytest.raises(SimlabError, match="did you mean 'second'"):
        read_table(path, sheet="secnd")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=1+1", "formula with no saved value"), ("#REF!", "not a number"), ("1,5", "decimal=,")],
)
def test_bad_worksheet_cells(tmp_path, cell, message):
    path = workbook(tmp_path, data=[["Title"], [], ["x", "w"], [0.5, 1], [], [cell, 2]])
    with pytest.raises(SimlabError, match=f"row 6, column 'x': .*{message}"):
        read_table(path).numbers("x")


def test_the_decimal_option_leaves_true_numbers_alone(tmp_path):
    path = workbook(tmp_path, data=[["x"], [1.234], ["1,5"], ["1.234"]])
    assert read_table(path, decimal=",").numbers("x").tolist() == [1.234, 1.5, 1234]


def test_stata_labels_keep_their_codes(tmp_path):
    assert read_table(save(tmp_path, "dta")).numbers("region").tolist() == [0, 1, 0]


@pytest.mark.parametrize("version", [114, 118])
def test_statas_integers_and_floats_keep_their_types_beside_missing_values(version):
    frame = pd.DataFrame({"code": pd.array([1, None, 2], "Int8"), "dose": np.float32([0.5, np.nan, 0.25])})
    frame.to_stata("d.dta", version=version, value_labels={"code": {1: "sí", 2: "no"}})
    table = read_table("d.dta")
    assert table.strings("code").tolist() == ["sí", "", "no"]
    assert table.column("dose").precision is np.float32


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("place", [b"north", b"remark", b"Survey"])
def test_a_stray_byte_in_statas_text_leaves_the_numbers_readable(version, place):
    frame = FRAME.assign(note="remark")
    frame.to_stata("d.dta", version=version, data_label="Survey")
    Path("d.dta").write_bytes(Path("d.dta").read_bytes().replace(place, b"\x81" + place[1:]))
    assert_array_equal(read_table("d.dta").numbers("food"), FRAME["food"])


def test_r_file_with_several_frames(tmp_path):
    path = tmp_path / "two.rda"
    pytest.importorskip("rdata").write_rda(path, {"a": FRAME, "b": pd.DataFrame({"x": [7.0]})})
    assert read_table(path, sheet="b").numbers("x") == [7]
    with pytest.raises(SimlabError, match=r"several data frames.*sheet=NAME"):
        read_table(path)


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("absent.csv", None, {}, "no such file"),
        (".", None, {}, "is a folder"),
        ("a.xlsx", b"", {}, "is empty"),
        ("a.csv.gz", gzip.compress(b"x\n1\n", mtime=0)[:-9], {}, "is damaged"),
        ("a.ods", b"PK", {}, "save it as CSV"),
        ("a.sav", b"$FL2", {}, "not a valid SPSS file"),
        ("a.xpt", b"HEADER RECORD*******LIBRARY", {}, "not a valid SAS transport file"),
        ("a.rds", gzip.compress(b"X\n", mtime=0), {}, "pip install rdata"),
        ("a.csv", b"x\n1\n", {"sheet": "one"}, "has no sheets"),
        ("a.csv", b"x\n1\n", {"decimal": "x"}, "decimal=,"),
        ("a.csv", b"x\n1\n", {"delimiter": "ab"}, "delimiter=;"),
    ],
)
def test_unusable_files(tmp_path, monkeypatch, name, content, options, message):
    monkeypatch.setitem(sys.modules, "rdata", None)
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(SimlabError, match=message):
        read_table(tmp_path / name, **options)


def test_size_limit(tmp_path, monkeypatch):
    path = save(tmp_path, "xlsx")
    for limit, message in [(path.stat().st_size, "MB once unpacked"), (10, "MB;")]:
        monkeypatch.setattr(limits, "MAX_BYTES", limit)
        with pytest.raises(SimlabError, match=f"over the limit of .* {message}"):
            read_table(path)


@pytest.mark.parametrize("name", ["both", "quarterly", "counted", "indexed", "extended", "frame"])
def test_rs_time_series_and_matrices_are_tables(name):
    pytest.importorskip("rdata")
    table = read_table(Path(__file__).with_name("series.rda"), sheet=name)
    assert_array_equal([table.numbers("x"), table.numbers("y")], [[1, 2, 4, 8], [0.5, np.nan, 1.5, 2.5]])
    if name in ("quarterly", "indexed", "extended"):
        assert_array_equal(table.dates("time")[0], np.arange("2001-10", "2002-08", 3, "M8[M]"))
    if name == "frame":
        assert table.column("level").missing.tolist() == [False, True, False, False]


def test_an_r_file_without_a_table_says_so():
    pytest.importorskip("rdata").write_rds("d.rds", np.arange(5.0))
    with pytest.raises(SimlabError, match=r"holds no data frame.*data.frame\(\)"):
        read_table("d.rds")


def test_a_merged_cell_belongs_to_each_row_that_it_spans():
    index = pd.MultiIndex.from_product([["a", "b"], [2001, 2002], [1, 2]], names=["firm", "year", "half"])
    frame = pd.DataFrame({"x": np.arange(8.0) ** 2}, index)
    frame.to_excel("d.xlsx", startrow=1)
    book = openpyxl.load_workbook("d.xlsx")
    book.active["A1"] = "A title across the table"
    book.active.merge_cells("A1:D1")
    book.active.merge_cells("C10:D10")
    book.save("d.xlsx")
    table = read_table("d.xlsx")
    assert table.names == ["firm", "year", "half", "x"]
    assert table.strings("firm").tolist() == list("aaaabbbb")
    assert table.numbers("year").tolist() == index.get_level_values("year").tolist()
    assert table.numbers("x").tolist() == [*frame.x[:7], 2]
