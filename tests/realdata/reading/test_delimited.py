import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from simlab.errors import SimlabError
from simlab.realdata.reading.files import read_table

CLEAN = "région,food,n\nnorth,0.25,1\nsouth,,2\nnorth,-1.125,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def read(text, saved_as="utf-8", **options):
        path.write_bytes(text.encode(saved_as))
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        "sep=;\n" + GERMAN,
        "Budgets, by region, 1995\n;;\n" + GERMAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        CLEAN.replace(",,", ",.,").replace("\n", "\r\n"),
        CLEAN.replace("\n", "\n\n , ,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
        CLEAN.replace("région,food,n", ' RÉGION , "Food" ,N'),
        CLEAN.replace("0.25", '"0,25"').replace("-1.125", '"-1,125"'),
        "Budgets,,\nYear,1995,\n" + CLEAN,
        "Budgets, shares, UK\n\n" + CLEAN,
        "Budgets, shares, UK, all households\n" + CLEAN,
        "# made by hand, twice, slowly\n" + CLEAN,
        CLEAN + "Total,-0.875,6\n",
    ],
)
def test_a_file_as_people_save_it_equals_the_clean_one(read, text, encoding):
    table = read(text, encoding)
    assert_array_equal(table.numbers("food"), [0.25, np.nan, -1.125])
    assert table.numbers("n").tolist() == [1, 2, 3]
    assert table.strings("région").tolist() == ["north", "south", "north"]


def test_notes_say_what_was_detected(read):
    assert read(CLEAN).notes == []
    assert read("Title\n\n" + GERMAN, "cp1252").notes == [
        "read as cp1252 (if letters look wrong, give encoding=NAME)",
        "columns separated by semicolons",
        "skipped 2 lines above the header",
        "decimal commas",
    ]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("w,x\n1,5\n2,6\n", {}, [5, 6]),
        (",x\na,5\nb,6\n", {}, [5, 6]),
        ("x,1990,1991\n5,1,2\n6,3,4\n", {}, [5, 6]),
        ("x\n5\n\n6", {}, [5, 6]),
        ("x,tags\n5,a;b;c\n6,d;e;f\n", {}, [5, 6]),
        ("x;w\n1,234;0,5\n", {}, [1.234]),
        ("x;w\n1.234;1\n", {"decimal": "."}, [1.234]),
        ("x;w\n1.234;1\n1.234,5;2\n", {"decimal": ","}, [1234, 1234.5]),
        ('x,w\n"1,234",1\n0.5,2\n', {"decimal": "."}, [1234, 0.5]),
        ('x,w\n"1,234.5",1\n', {}, [1234.5]),
        ("x;w\n1.234,5;1\n2\u00a0345,5;2\n", {}, [1234.5, 2345.5]),
        ("x;w\n1\u00a0234;1\n-2'345'678;2\n", {}, [1234, -2345678]),
        ("# a, b, c\n# d, e, f\n# g, h, i\nx;w\n5;1\n", {}, [5]),
        ("Wages, 1995\nx w\n0.5 1\n1.5 2\n2.5 3\n", {}, [0.5, 1.5, 2.5]),
        ("x:w\n5:1\n", {"delimiter": ":"}, [5]),
        ("x\tw\n5\t1\n", {"delimiter": "tab"}, [5]),
    ],
)
def test_layouts_and_options(read, text, options, expected):
    assert read(text, **options).numbers("x").tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n\n", "is empty"),
        ("x,w\n", "no data below the header"),
        ("1,2\n3,4\n", "add a header row"),
        ('{"x": [1, 2]}', "JSON"),
        ('Title\n\nw,x\n"a\nb",1\n\nc,oops\nd,2\n', "line 7, column 'x': 'oops' is not a number"),
        ("x,w\nkg,m\n1,2\n", "line 2, column 'x': 'kg'"),
        ("x,w\n\n0,a\nx,w\n1,b\n", "line 4, column 'x': 'x'"),
        ("x,w\n1,2\n3\n4,5\n", "line 3: has 1 field but the header has 2"),
        ("x,w\n1,2\n3,5,\n4,5\n", "line 3: has 3 fields"),
        ("x,w\n1,5,2,5\n3,5,4,5\n", "line 2: has 4 fields"),
        ('"x"\t"w"\n"1"\t5\t6\n"2"\t7\t8\n', "row names"),
        ('x,w\n1,"a\n2,b\n3,c\n', "line 2: a quote"),
        ('x,w\n1,"a\n2,"b"\n3,c\n', "line 2: a quote"),
        ('x,w\n1,a\n2,"\n3,"\n', "line 3: a quote"),
        ("x;w\n1.234;1\n", "line 2, .*decimal=,"),
        ("x;w\n1,234;1\n", "line 2, .*decimal=,"),
        ("x;w\n1.234;0,5\n", "line 2, .*decimal=,"),
        ('x,w\n"1,234",0.5\n', "line 2, .*decimal=,"),
        ("x;w\n0,5;1\n0.5;2\n1,5;3\n", "line 3, .*decimal=,"),
    ],
)
def test_errors_name_the_cause(read, text, message):
    with pytest.raises(SimlabError, match=message) as caught:
        read(text).numbers("x")
    assert "\n" not in str(caught.value)


def test_long_files_keep_their_order_and_line_numbers(read):
    table = read("x,w\n" + "".join(f"{i},1\n" for i in range(60_000)) + "60000,oops\n")
    assert_array_equal(table.numbers("x"), np.arange(60_001))
    with pytest.raises(SimlabError, match="line 60002,"):
        table.numbers("w")


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    values=st.lists(st.floats(allow_infinity=False), min_size=1, max_size=8),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16-be", "cp1252"]),
    title=st.sampled_from(["", "Données\n", "Budgets, 1995\n\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_floats_round_trip(read, values, dialect, encoding, title, end):
    delimiter, mark = dialect
    rows = ["x", "half"], *([repr(value), "0.5"] for value in values)
    text = title + end.join(delimiter.join(row).replace(".", mark) for row in rows)
    assert_array_equal(read(text, encoding).numbers("x"), values)
