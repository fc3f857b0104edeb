"""What a fit prints, and what it says of a calculation that has no value."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import simlab
from simlab.realdata.report import FitReport
from tests.realdata.reading.formats import DATA, ROW


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (3e5, 1), (-2e9, 1), (1e-6, 1e-13), (1e20, 1e12)])
def test_the_digits_show_the_interval(origin, unit):
    fitted = simlab.fit(
        DATA.assign(y=origin + unit * DATA.y), outcome="y", linear="x", out="a", figures=False
    )
    exact = fitted.estimates.set_index("target").loc["intercept"]
    printed = next(line for line in str(fitted).splitlines() if line.startswith("intercept")).split()[1:]
    assert np.abs(np.array(printed, float) - exact).max() < 0.05 * exact.se
    for name in ("report.html", "tables/estimates.md"):
        assert all(text in Path("a", name).read_text() for text in printed)


def test_an_estimate_without_a_standard_error_is_printed_and_reported():
    fitted = simlab.fit(DATA, outcome="y", linear="z", nonparametric="x")._fitted
    emptied = {
        name: replace(
            target,
            fields={
                k: x * np.nan if k.endswith(("se", "band", "value")) else x for k, x in target.fields.items()
            },
        )
        for name, target in fitted.targets.items()
    }
    report = FitReport(replace(fitted, targets=emptied), "data", [], [])
    assert len(next(line for line in report.summary().splitlines() if line.startswith("z ")).split()) == 2
    report.document(figures=True).write(Path("a"))
    tables = [
        Path("a", name).read_text()
        for name in ("estimates.csv", "tests.csv", "curve.csv", "tables/estimates.tex")
    ]
    assert "nan" not in "".join([report.summary(), *tables]).lower()
    assert "is left empty" in tables[-1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"residual": "y - b * log(z)"},
            "'log.z.' takes the log of zero in row 1, the first of 10 .*where=z > 0",
        ),
        ({"residual": "y - b * log(z)", "where": "x > 0.25"}, "log of zero in row 5"),
        ({"residual": "y - b - h(log(z))", "nonparametric": "z", "instruments": "x"}, "log of zero"),
        ({"loglik": "-(y / z - b)**2"}, "^loglik: 'y / z' divides by zero.*where=z != 0"),
        ({"residual": "y - max(b, 1 + sqrt(x - 1))"}, "root of a negative number.*where=x - 1 >= 0"),
        ({"residual": "y - where(z < 2, b * log(z), b)"}, "log of zero"),
    ],
)
def test_a_written_model_names_the_calculation_that_fails(keys, message):
    with pytest.raises(simlab.SimlabError, match=message):
        simlab.fit(DATA, parameters="b", **keys)


@pytest.mark.parametrize(
    "term", ["b * where(z > 0, log(z), 0)", "b * max(log(z), 0)", "where(z > 0, b * log(z), 0)"]
)
def test_a_guarded_log_is_fitted(term):
    logs = np.log(DATA.z.clip(1))
    fitted = simlab.fit(DATA, parameters="b", residual=f"y - {term}")
    assert fitted.estimates.estimate[0] == pytest.approx(logs @ DATA.y / (logs @ logs))


def test_where_does_not_call_an_undefined_value_missing():
    fitted = simlab.fit(DATA, outcome="y", linear="x", where="log(z - 1) < 0.5")
    assert (fitted.diagnostics["rows_missing"], fitted.diagnostics["rows_used"]) == (
        0,
        np.isin(ROW % 4, [1, 2]).sum(),
    )
    assert "log(z - 1) takes the log of a negative number in row 1" in str(fitted)
    assert "log(z - 1) takes the log of zero in row 2" in str(fitted)
    assert "log" not in str(simlab.fit(DATA, outcome="y", linear="x", where="z > 1 and log(z - 1) < 0.5"))
