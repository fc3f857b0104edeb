"""The order of a fit's rows in time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import simlab
from simlab.realdata.sample import FitOptions, read_sample
from tests.realdata.reading.formats import DATA, FORMATS, MONTHS, ROW, saved, table

SHUFFLE = np.random.default_rng(0).permutation(40)
NEWEY_WEST = {"method.variance": "kernel", "method.kernel.kind": "bartlett", "method.kernel.bandwidth": 4}


def sample(frame, **keys):
    return read_sample(table(frame), FitOptions(outcome="y", linear=("x",), **keys))


def fit(data, **keys):
    return simlab.fit(data, "ols", outcome="y", linear="x", settings=NEWEY_WEST, **keys)


@pytest.mark.parametrize(
    ("times", "kind"),
    [(MONTHS, kind) for kind in FORMATS]
    + [(MONTHS.strftime(spelling), "csv") for spelling in ("%b %Y", "%d.%m.%Y", "%m/%d/%Y", "%Ym%m")]
    + [(pd.period_range("1999Q3", periods=40, freq="Q"), "frame"), (ROW - 7.5, "csv"), (ROW + 10**18, "csv")],
)
def test_time_orders_the_rows(times, kind):
    estimates = fit(saved(DATA.assign(t=times).iloc[SHUFFLE], kind), time="t").estimates
    assert_allclose(estimates.se, fit(DATA).estimates.se)


def test_ordered_rows_give_newey_and_wests_errors():
    data = DATA.assign(year=MONTHS.year, month=MONTHS.month).iloc[SHUFFLE]
    expected = sm.OLS(DATA.y, sm.add_constant(DATA.x)).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_allclose(fit(data, time=["year", "month"]).estimates.se[0], expected.bse["x"])


def test_a_panel_is_ordered_by_cluster_and_time():
    panel = DATA.assign(firm=ROW // 8, t=ROW % 8).iloc[SHUFFLE]
    assert_array_equal(sample(panel, time=("t",), cluster=("firm",)).data["x"][0], DATA.x)
    with pytest.raises(simlab.SimlabError, match=r"t repeats, as '0' is in row .* give cluster="):
        sample(panel, time=("t",))


def test_times_that_give_no_order():
    assert sample(DATA.assign(t=MONTHS.where(ROW != 3)), time=("t",)).missing == 1
    with pytest.raises(simlab.SimlabError, match="'spring' is no date, period or number"):
        sample(DATA.assign(t="spring"), time=("t",))
    with pytest.raises(simlab.SimlabError, match="dayfirst=true or dayfirst=false"):
        sample(DATA.assign(t=[f"{1 + j % 8}/{1 + j // 8}/2000" for j in ROW]), time=("t",))


@pytest.mark.parametrize(
    ("frame", "keys", "expected"),
    [
        (DATA, {}, None),
        (DATA.assign(day=MONTHS), {}, None),
        (DATA.assign(day=MONTHS[::-1]), {}, None),
        (DATA.assign(day=MONTHS[SHUFFLE]), {}, "day"),
        (DATA.assign(day=MONTHS[SHUFFLE]), {"time": ("day",)}, None),
        (DATA.assign(due=MONTHS[SHUFFLE], day=MONTHS), {}, None),
        (DATA.assign(saved=MONTHS[0], day=MONTHS[SHUFFLE].strftime("%m/%d/%Y")), {}, "day"),
        (DATA.set_index(MONTHS[SHUFFLE]), {}, "index"),
        (DATA.set_index(MONTHS[SHUFFLE].to_period("M")), {}, "index"),
        (DATA.assign(Year=1960 + SHUFFLE), {}, "Year"),
        (DATA.assign(time=SHUFFLE), {}, None),
        (DATA.assign(day=MONTHS[ROW % 8], firm=ROW // 8), {}, "day"),
        (DATA.assign(day=MONTHS[ROW % 8], firm=ROW // 8), {"cluster": ("firm",)}, None),
    ],
)
def test_dates_show_whether_the_rows_are_in_order(frame, keys, expected):
    assert sample(frame, **keys).unordered_dates == expected
