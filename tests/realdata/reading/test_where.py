import keyword
from datetime import date
from itertools import product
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
from simlab.realdata.reading.where import select
from tests.realdata.reading.formats import DATA, FORMATS, MONTHS, ROW, saved, table


def kept(data, text):
    return select(data, text).verdict == 1


def test_any_name_is_reached():
    names = [*keyword.kwlist, "pi", "n", "e", "exp", "log", "lag", "where", "year", "missing", "inf", "_0_"]
    names += ["log wage", "log.wage", "2019_gdp", "1st", "2002q1", "gdp (real)", "share %", "a-b", "r&d"]
    names += ["age>65", "größe", "收入", "it's", "q1 or q2"]
    for name in names:
        data = table(DATA.assign(**{name: ROW % 5}))
        assert_array_equal(kept(data, f"{name} > 2"), ROW % 5 > 2, name)
        assert_array_equal(
            kept(data, f"not 2*({name})<=4 and exp({name})>z or `{name}`==0"), (ROW % 5 > 2) | (ROW % 5 == 0)
        )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x < pi", ROW < 32),
        ("X = 1e-1 or z ** 2 // 9", (ROW == 1) | (ROW % 4 == 3)),
        ("log_wage > 3 and LOG WAGE < 6", (ROW > 3) & (ROW < 6)),
        ("`2000` * 100 > 2000", ROW > 20),
        ("`x/z` > 5 and `x` / z > 3", (ROW > 30) & (ROW % 4 == 1) | (ROW > 5) & (ROW % 4 == 0)),
        ("city == 'New  York' or \"a = b\" == city", ROW % 3 < 2),
        ("city != \u2018x or z\u2019 and city == twin", (ROW % 3 < 2) & (ROW < 20)),
        ("flag == true and flag == 'True' and flag", ROW % 2 == 0),
        ("z == '1.0'", ROW % 4 == 1),
    ],
)
def test_conditions(text, expected):
    city = np.array(["New  York", "a = b", "x or z"])[ROW % 3]
    more = {
        "log wage": ROW,
        "2000": ROW,
        "x/z": ROW,
        "city": city,
        "twin": np.where(ROW < 20, city, "c"),
        "flag": ROW % 2 == 0,
    }
    assert_array_equal(kept(table(DATA.assign(**more)), text), expected)


@given(
    st.recursive(
        st.sampled_from(["(a == 1)", "(b > 0)", "(c != 'no')"]),
        lambda inner: (
            st.builds("(not {})".format, inner)
            | st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner)
        ),
        max_leaves=6,
    )
)
def test_logic_has_three_values_as_in_pandas(text):
    frame = pd.DataFrame(product([0, 1, None], [0, 1, None], ["no", "yes", None]), columns=list("abc"))
    frame = frame.astype({"a": "Int8", "b": "Int8", "c": "string[python]"})
    expected = eval(text.replace("not ", "~").replace("and", "&").replace("or", "|"), dict(frame))
    assert_array_equal(select(table(frame), text).verdict, expected.to_numpy(float, na_value=np.nan))


def test_missing_values():
    data = table(pd.DataFrame({"g": ["1", "..", "NA"], "x": [0, 1, 2]}))
    assert_array_equal(select(data, "0 < x < 2 < g").verdict, [0, np.nan, 0])
    assert_array_equal(select(data, "missing(g)").verdict, [0, 1, 1])
    assert_array_equal(select(data, "g != '..'").verdict, [1, 0, np.nan])


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind != "xlsx"])
def test_single_precision_compares_as_it_is_shown(kind):
    data = table(DATA.assign(dose=np.float32([0.1, 0.2, 0.3, 0.4])[ROW % 4], tenth=0.1), kind)
    counts = {
        "dose == 0.1": 10,
        "dose <= 0.2": 20,
        "0.1 != dose": 30,
        "dose * 10 <= 2": 20,
        "dose > tenth": 30,
    }
    assert {text: kept(data, text).sum() for text in counts} == counts


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float16"])
def test_short_floats_of_every_type(dtype):
    data = table(pd.DataFrame({"x": pd.Series([0.1, 1 / 3, None], dtype=float).astype(dtype)}))
    assert_array_equal(select(data, "x == 0.1 or x == 1 / 3").verdict, [1, 1, np.nan])


def test_doubles_keep_every_digit():
    assert kept(table(pd.DataFrame({"x": [0.1, 0.1 + 1e-12, 0.5]})), "x == 0.1").tolist() == [
        True,
        False,
        False,
    ]


def check_months(data):
    for text, expected in {
        "date >= '2002-01-01'": ROW >= 24,
        "date != '2002-01-01'": ROW != 24,
        "'2001-03-01' < date <= '01jun2001'": (ROW > 14) & (ROW <= 17),
        "date == '2002q2' or date <= '2000' or date > '2003m2'": (ROW // 3 == 9) | (ROW < 12) | (ROW > 37),
        "year(date) == 2001 and month(date) > 10": (ROW == 22) | (ROW == 23),
    }.items():
        assert_array_equal(kept(data, text), expected, text)
    for text in (
        "date >= 2002",
        "date >= 2002-1-1",
        "date >= 2002-01-01",
        "date > 1/1/2002",
        "date > '1/2/2002'",
    ):
        with pytest.raises(SimlabError, match="write a date in quotes"):
            select(data, text)


@pytest.mark.parametrize("kind", FORMATS)
def test_dates_in_every_format(kind):
    check_months(table(DATA.assign(date=MONTHS), kind))


@pytest.mark.parametrize(
    ("kind", "dates", "how"),
    [
        ("dta", MONTHS, {"convert_dates": {"date": "td"}}),
        ("dta", MONTHS, {"convert_dates": {"date": "tm"}}),
        ("sav", MONTHS, {"variable_format": {"date": "MOYR8"}}),
        ("xpt", MONTHS.date, {"variable_format": {"date": "MONYY7"}, "file_format_version": 5}),
        *product(
            ["frame", "parquet", "csv"],
            [MONTHS.date, MONTHS.tz_localize("Asia/Tokyo"), MONTHS.to_period("M"), pd.Categorical(MONTHS)],
            [{}],
        ),
        *(
            ("frame", MONTHS.strftime(spelling), {})
            for spelling in (
                "%d%b%Y",
                "%B %d, %Y",
                "%d.%m.%Y",
                "%Y/%m/%d 12:00 AM",
                "%YM%m",
                "%b-%Y",
                "%FT%TZ",
            )
        ),
    ],
)
def test_dates_of_every_type(kind, dates, how):
    check_months(table(DATA.assign(date=dates), kind, **how))


@pytest.mark.parametrize(
    ("unit", "dates", "text"),
    [
        ("tq", ["2001-10-01", "2002-01-01"], "date == '2002q1' and date >= '2002-01-01'"),
        ("th", ["1959-01-01", "1959-07-01"], "date == '1959h2'"),
        ("tw", ["1959-12-24", "1960-01-08"], "date == '1960w2' and date >= '1960-01-08'"),
        ("ty", ["2001-01-01", "2002-01-01"], "date >= 2002 and date >= '2002-01-01' and date == '2002'"),
        ("tc", ["2002-01-01 09:29", "2002-01-01 09:30"], "date >= '2002-01-01 09:30'"),
    ],
)
def test_statas_calendars(unit, dates, text):
    data = table(pd.DataFrame({"date": pd.to_datetime(dates)}), "dta", convert_dates={"date": unit})
    assert kept(data, text).tolist() == [False, True]


def test_leap_seconds():
    """Twenty-two were added between 1972 and 1999."""
    path = Path(saved(pd.DataFrame({"t": pd.to_datetime(["2002-01-01 00:00:22"])}), "dta"))
    path.write_bytes(path.read_bytes().replace(b"%tc", b"%tC"))
    assert kept(read_table(path), "t == '2002-01-01'").all()


@pytest.mark.parametrize(("name", "library"), [("r.rds", "rdata"), ("r.sas7bdat.gz", "pyreadstat")])
def test_files_written_by_r(name, library):
    pytest.importorskip(library)
    data = read_table(Path(__file__).with_name(name))
    texts = ["x != 0", "day >= '2002-01-01'", "time == '2002-01-01'", "name == 'north'"]
    texts += ["code == 'north'", "code == 1", "factor != 'south'", "quarter > '2001q4'", "scaled > 0"] * (
        "rds" in name
    )
    for text in texts:
        assert_array_equal(select(data, text).verdict, [0, 1, np.nan], text)


@given(st.lists(st.dates(date(1000, 1, 1), date(9000, 1, 1)), min_size=2, max_size=6, unique=True))
def test_dates_compare_and_subtract_as_in_python(days):
    data = table(pd.DataFrame({"a": [f"{day:%d %b %Y}" for day in days], "b": days[0]}))
    assert kept(data, f"a > '{days[0]}'").tolist() == [day > days[0] for day in days]
    assert kept(data, "a - b > 30 or a < b").tolist() == [not 0 <= (day - days[0]).days <= 30 for day in days]


def test_the_order_of_day_and_month_is_asked_for_only_if_it_matters():
    frame = DATA.assign(date=MONTHS.strftime("%m/%d/%Y"))
    assert_array_equal(kept(table(frame), "date >= '2002-01-01'"), ROW >= 24)
    assert_array_equal(kept(table(frame), "date == '02/01/2000'"), ROW == 1)
    with pytest.raises(SimlabError, match="dayfirst=true or dayfirst=false"):
        select(table(frame), "date >= '2002-06-01'")
    assert_array_equal(kept(Table.from_frame(frame, dayfirst=False), "date >= '2002-06-01'"), ROW >= 29)
    frame.loc[0, "date"] = "01/31/2000"
    assert_array_equal(kept(table(frame), "date >= '2002-06-01'"), ROW >= 29)


def test_notes():
    data = table(DATA.assign(g="north", t=MONTHS + pd.Timedelta(hours=12)))
    assert select(data, "g != 'North' and t <= '2002-01-01' and t >= '2000-01-01'").notes == (
        "where: g is never 'North'",
        "where: 2002-01-01 means its midnight, not that whole day",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v > 1", "where: unknown column 'v'"),
        ("g == north", "'north' in quotes"),
        ("g < 'n'", "by == or != only"),
        ("g > 1", "row 1, column 'g': 'north' is not a number"),
        ("x + 'a'", "calculates with text"),
        ("x > 1 & z", "'1 & z' is not allowed; write and for &"),
        ("x >", "cannot read 'x >'"),
        ("lg(x) > 1", "did you mean 'log'"),
        ("x/z > 1", "write `x/z` for the column"),
        ("2000 > 1", "write `2000` for the column"),
        ("date > '2002-02-30'", "no clear date"),
        ("date > '2002-01-01T00:00Z'", "time zone"),
        ("date > '2002-01-01'", "row 40, column 'date': 'soon' is not a date"),
    ],
)
def test_errors(text, message):
    more = {"g": "north", "x/z": 1, "2000": 1, "date": [*MONTHS[1:].strftime("%F"), "soon"]}
    with pytest.raises(SimlabError, match=message):
        select(table(DATA.assign(**more)), text)


TOKENS = "x g t 1 ( ) , - == < not and or 'a' '2002' year log missing ` ' . [ lag"


@given(st.lists(st.sampled_from(TOKENS.split()), max_size=7))
def test_any_text_gives_rows_or_one_line(words):
    try:
        assert select(table(DATA.assign(g="a", t=MONTHS)), " ".join(words)).verdict.shape == (40,)
    except SimlabError as error:
        assert "\n" not in str(error) and "_0_" not in str(error)
