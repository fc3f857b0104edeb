"""The printed summary, the files and the page of a fit.

`FitReport` only arranges what `Fitted` holds. Its `Document` is written by the code that writes a study's report.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import floor, log10
from typing import Any

import numpy as np

from ..aggregators.document import Document, Listing, Picture, Section, Sheet
from ..aggregators.figures.fitted import figure, middle_slice
from ..aggregators.tables import Entry, Table, aligned
from ..core.traits import INDEPENDENT
from .estimation import EstimateRow, Fitted, TestRow
from .model_sheet import model_sheet

_WEAK = 10  # the customary first-stage F below which instruments count as weak
_DIGITS = 5

Fact = tuple[str, str]
"""A line of the summary: its heading and its text."""


@dataclass(frozen=True)
class FitReport:
    """What is shown of a fit.

    Attributes
    ----------
    source
        The name of the data file.
    notes
        What was detected while reading it.
    warnings
        Those that were logged during the estimation.
    """

    fitted: Fitted
    source: str
    notes: Sequence[str]
    warnings: Sequence[str]

    def summary(self) -> str:
        """Return the text that the command prints: the facts, the estimates and the tests."""
        blocks = [aligned(self.facts(), 2)]
        estimates = [_estimate_texts(row) for row in self.fitted.estimates()]
        if estimates:
            blocks.append(aligned([EstimateRow._fields, *estimates], 1))
        tests = [_test_texts(row) for row in self.fitted.tests()]
        if tests:
            blocks.append(aligned([TestRow._fields, *tests], 2))
        return "\n\n".join(blocks)

    def document(self, figures: bool) -> Document:
        """Return the page and the CSV files, with or without the `figures`."""
        estimates = self.fitted.estimates()
        tests = self.fitted.tests()
        sections = [Section("Data and model", [Listing(["item", "value"], self.facts())])]
        if self.warnings:
            sections.append(Section("Warnings", self.warnings))
        if estimates:
            test_listing = Listing(TestRow._fields, [_test_texts(row) for row in tests])
            sections.append(Section("Results", [self._table(estimates), test_listing]))
        pictures = self.pictures() if figures else []
        if pictures:
            sections.append(Section("Curves", pictures))

        sheets: dict[str, Sheet] = {
            "estimates.csv": (EstimateRow._fields, estimates),
            "tests.csv": (TestRow._fields, tests),
            "model.csv": model_sheet(self.fitted),
        }
        curve_header, curve_rows = self.curve()
        if curve_rows:
            sheets["curve.csv"] = (curve_header, curve_rows)
        return Document(f"{self.fitted.method.name} on {self.source}", "", sections, sheets)

    def curve(self) -> Sheet:
        """Return the header and the rows of curve.csv, which has one function after another."""
        curves = self.fitted.curves()
        all_names = set().union(*curves.values())
        names = sorted(name for name in all_names if name.startswith("x"))
        first_curve = next(iter(curves.values()), {})
        names += [name for name in first_curve if name not in names]
        rows = []
        for function, curve in curves.items():
            absent = np.full(len(curve["x"]), np.nan)
            values = np.column_stack([curve.get(name, absent) for name in names])
            rows += [[function, *point] for point in values.tolist()]
        return ["function", *names], rows

    def pictures(self) -> list[Picture]:
        """Return a figure of each curve. A function of several variables is shown along its first."""
        plan = self.fitted.plan
        pictures = []
        for name, curve in self.fitted.curves().items():
            grid = plan.curves[name]
            on_slice, label = middle_slice(grid.points, plan.roles.functions[grid.function].arguments)
            shown = {column: values[on_slice] for column, values in curve.items()}
            draw = partial(figure, shown, label, name, self.fitted.level)
            pictures.append(Picture(f"curve_{name}", f"The estimate of {name}.", draw))
        return pictures

    def _table(self, estimates: list[EstimateRow]) -> Table:
        entries = []
        for row in estimates:
            target, *texts = _estimate_texts(row)
            for column, text in zip(EstimateRow._fields[1:], texts, strict=True):
                entries.append(Entry({"target": target, "column": column}, text))
        note = f"{self.fitted.sample.n:,} observations; {100 * self.fitted.level:g}% intervals."
        if any(np.isnan(row.se) for row in estimates):
            note += " A standard error that the data cannot support is left empty."
        for name, pieces in self.fitted.sets().items():
            if len(pieces) != 1:
                note += f" The set for {name} is {_set_text(pieces)}."
        return Table("estimates", "Estimates", ["target"], ["column"], entries, notes=[note], simulated=False)

    def facts(self) -> list[Fact]:
        """Return the lines on the data, the model and the diagnostics."""
        fitted = self.fitted
        sample = fitted.sample
        facts = [
            ("data", f"{self.source} ({'; '.join(self.notes)})" if self.notes else self.source),
            ("rows used", self._rows_used()),
            ("method", fitted.method.name),
            ("model", self._model()),
        ]
        if sample.roles.absorb:
            facts.append(("absorbed", ", ".join(sample.roles.absorb)))
        if sample.roles.weights:
            facts.append(("weights", sample.roles.weights))
        if sample.time:
            facts.append(("rows ordered by", sample.time))
        facts += [("note", note) for note in sample.notes]
        for name, value in fitted.diagnostics.items():
            if name == "first_stage_f":
                facts += self._instrument_strength(value)
            elif name == "joint_strength":
                text = f"Cragg-Donald F = {value:,.1f}{' (weak)' if value < _WEAK else ''}"
                caveat = "" if INDEPENDENT in fitted.plan.offers else ", as if the rows were independent"
                facts.append(("joint strength", text + caveat))
            else:
                facts.append((name.replace("_", " "), _diagnostic_text(value)))
        if fitted.sets() or any(target.two_procedures for target in fitted.targets.values()):
            facts.append(("intervals", str(fitted.method.settings()["intervals"])))
        for name, pieces in fitted.sets().items():
            if len(pieces) != 1:
                facts.append((f"set for {name}", _set_text(pieces)))
        if any(target.side for target in fitted.targets.values()):
            facts.append(("alternative", f"each target is {fitted.method.settings()['side']} than its null"))
        facts += [(name, fitted.meaning(name)) for name in fitted.targets if fitted.meaning(name)]
        return facts

    def _rows_used(self) -> str:
        sample = self.fitted.sample
        dropped = f"{sample.missing:,} dropped for missing values"
        if sample.filtered:
            dropped = f"{sample.filtered:,} filtered out, {dropped}"
        for kind, words in (("zero_weight", "for a weight of zero"), ("singleton", "as singletons")):
            if sample.dropped.get(kind):
                dropped += f", {sample.dropped[kind]:,} {words}"
        return f"{sample.n:,} of {sample.rows:,} ({dropped})"

    def _model(self) -> str:
        """Return the model as it was written, or else in the form "y on z, i.region, h(x)"."""
        sample = self.fitted.sample
        roles = sample.roles
        written = roles.residual + roles.moments + roles.loglik
        if written:
            return "; ".join(map(str, written))
        term_of_dummy: dict[str, str] = {}
        for category, dummies in sample.effects.items():
            term_of_dummy |= {dummy: f"i.{category}" for dummy in dummies if dummy != category}
        for term, coding in sample.codings.items():
            if coding.is_product:
                term_of_dummy |= dict.fromkeys(coding.variables, term)
        linear = dict.fromkeys(term_of_dummy.get(name, name) for name in roles.linear)
        functions = [f"{function.name}({', '.join(function.arguments)})" for function in roles.functions]
        terms = ", ".join([*linear, *functions])
        return f"{roles.outcome} on {terms}" if roles.outcome else f"density {terms}"

    def _instrument_strength(self, first_stage_f: dict[str, float]) -> Iterator[Fact]:
        for regressor, statistic in first_stage_f.items():
            text = f"first-stage F = {statistic:,.1f} for the endogenous {regressor}"
            if statistic < _WEAK:
                text += " (weak)"
            if INDEPENDENT not in self.fitted.plan.offers:
                text += f", under the {self.fitted.diagnostics['variance']} variance"
            if np.isnan(statistic):
                text = (
                    f"no first-stage F for {regressor}: too few clusters or series terms for the instruments"
                )
            yield "instrument strength", text


def _text(value: Any, error: float = np.nan) -> str:
    """Return a number with five digits, or with more to show its whole part or two digits of its `error`."""
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return ""
    digits = _DIGITS
    if 0 < abs(value) < np.inf:
        exponent = floor(log10(abs(value)))
        if exponent < 12:
            digits = max(digits, exponent + 1)
        if 0 < error < np.inf:
            digits = max(digits, exponent - floor(log10(error)) + 2)
    return f"{value + 0.0:.{min(digits, 17)}g}"  # adding zero turns -0 into 0


def _set_text(pieces: Sequence[tuple[float, float]]) -> str:
    """Return a confidence set that its outer ends do not describe."""
    if not pieces:
        return "empty: every value is rejected, which speaks against the instruments"
    return "split: " + " and ".join(f"{_text(low)} to {_text(high)}" for low, high in pieces)


def _estimate_texts(row: EstimateRow) -> list[str]:
    """Return a row as text, with the digits that tell the estimate from the nearer end of its interval."""
    distances = (row.se, row.estimate - row.ci_low, row.ci_high - row.estimate)
    error = min((distance for distance in distances if distance > 0), default=np.nan)
    return [
        row.target,
        _text(row.estimate, error),
        _text(row.se),
        _text(row.ci_low, error),
        _text(row.ci_high, error),
    ]


def _test_texts(row: TestRow) -> list[str]:
    """Return a row as text. The null keeps the digits that the user gave it."""
    null = "" if np.isnan(row.null) else f"{row.null:.15g}"
    return [row.target, row.test, null, _text(row.statistic), _text(row.df), _text(row.pvalue)]


def _diagnostic_text(value: Any) -> str:
    if value is True:
        return "yes"
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.7g}" if isinstance(value, float) else str(value)
