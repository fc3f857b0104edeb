"""The printed summary, the files and the page of a fit."""

from collections.abc import Sequence
from functools import partial
from math import floor, log10
from typing import Any

import numpy as np

from ..aggregators.document import Document, Listing, Picture, Section, Sheet
from ..aggregators.figures.fitted import figure, middle_slice
from ..aggregators.tables import Entry, Table, aligned
from ..core.traits import INDEPENDENT
from .estimation import Fitted

ESTIMATES = ("target", "estimate", "se", "ci_low", "ci_high")
TESTS = ("target", "test", "null", "statistic", "df", "pvalue")
WEAK = 10  # the customary first-stage F below which instruments count as weak


def _text(value: Any, error: float = np.nan) -> str:
    """Five digits; and more to show the whole part of a number, or the first two digits of its `error`."""
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return ""
    digits = 5
    if 0 < abs(value) < np.inf:
        leading = floor(log10(abs(value)))
        if leading < 12:
            digits = max(digits, leading + 1)
        if 0 < error < np.inf:
            digits = max(digits, leading - floor(log10(error)) + 2)
    return f"{value + 0.0:.{min(digits, 17)}g}"


def _estimate_texts(row: Sequence[Any]) -> list[str]:
    """With the digits that tell the estimate from the nearer end of its interval."""
    target, estimate, se, low, high = row
    error = min((x for x in (se, estimate - low, high - estimate) if x > 0), default=np.nan)
    return [target, _text(estimate, error), _text(se), _text(low, error), _text(high, error)]


def _test_texts(row: Sequence[Any]) -> list[str]:
    """A null keeps the digits that the user gave it."""
    target, test, null, *results = row
    return [target, test, "" if np.isnan(null) else f"{null:.15g}", *map(_text, results)]


def _fact(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.7g}" if isinstance(value, float) else str(value)


class FitReport:
    def __init__(self, fitted: Fitted, source: str, notes: Sequence[str], warnings: Sequence[str]) -> None:
        self.fitted, self.source, self.notes, self.warnings = fitted, source, notes, warnings

    def facts(self) -> list[tuple[str, str]]:
        fitted, sample, roles = self.fitted, self.fitted.sample, self.fitted.sample.roles
        dropped = [f"{sample.filtered:,} filtered out"] * bool(sample.filtered)
        dropped += [f"{sample.missing:,} dropped for missing values"]
        categories = {
            x: f"i.{name}" for name, dummies in sample.effects.items() for x in dummies if x != name
        }
        linear = dict.fromkeys(categories.get(name, name) for name in roles.linear)
        terms = [*linear, *(f"{x.name}({', '.join(x.arguments)})" for x in roles.functions)]
        written = "; ".join(map(str, roles.residual + roles.moments + roles.loglik))
        facts = [
            ("data", self.source + f" ({'; '.join(self.notes)})" * bool(self.notes)),
            ("rows used", f"{sample.n:,} of {sample.rows:,} ({', '.join(dropped)})"),
            ("method", fitted.method.name),
            (
                "model",
                written or (f"{roles.outcome} on " if roles.outcome else "density ") + ", ".join(terms),
            ),
        ]
        facts += [("rows ordered by", sample.time)] if sample.time else []
        facts += [("note", note) for note in sample.notes]
        for name, value in fitted.diagnostics.items():
            if name == "first_stage_f":
                note = "" if INDEPENDENT in fitted.plan.offers else ", as if the rows were independent"
                facts += [
                    (
                        "instrument strength",
                        f"first-stage F = {f:,.1f} for the endogenous {x}" + " (weak)" * (f < WEAK) + note,
                    )
                    for x, f in value.items()
                ]
            else:
                facts.append((name.replace("_", " "), "yes" if value is True else _fact(value)))
        if any(target.two_procedures for target in fitted.targets.values()):
            facts.append(("intervals", str(fitted.method.settings()["intervals"])))
        return facts + [(name, meaning) for name in fitted.targets if (meaning := fitted.meaning(name))]

    def summary(self) -> str:
        blocks = [aligned(self.facts(), 2)]
        estimates = list(map(_estimate_texts, self.fitted.estimates()))
        tests = list(map(_test_texts, self.fitted.tests()))
        blocks += [aligned([ESTIMATES, *estimates], 1)] if estimates else []
        blocks += [aligned([TESTS, *tests], 2)] if tests else []
        return "\n\n".join(blocks)

    def curve(self) -> Sheet:
        curves = self.fitted.curves()
        names = sorted({name for curve in curves.values() for name in curve if name.startswith("x")})
        names += [name for name in next(iter(curves.values()), {}) if name not in names]
        rows = [
            [function, *(float(curve[name][j]) if name in curve else np.nan for name in names)]
            for function, curve in curves.items()
            for j in range(len(curve["x"]))
        ]
        return ["function", *names], rows

    def pictures(self) -> list[Picture]:
        pictures, plan = [], self.fitted.plan
        for name, curve in self.fitted.curves().items():
            arguments = plan.roles.functions[plan.curves[name].function].arguments
            on, label = middle_slice(plan.curves[name].points, arguments)
            shown = {key: values[on] for key, values in curve.items()}
            draw = partial(figure, shown, label, name, self.fitted.level)
            pictures.append(Picture(f"curve_{name}", f"The estimate of {name}.", draw))
        return pictures

    def document(self, figures: bool) -> Document:
        estimates, tests = self.fitted.estimates(), self.fitted.tests()
        entries = [
            Entry({"target": row[0], "column": name}, text)
            for row in map(_estimate_texts, estimates)
            for name, text in zip(ESTIMATES[1:], row[1:], strict=True)
        ]
        note = f"{self.fitted.sample.n:,} observations; {100 * self.fitted.level:g}% intervals."
        if any(np.isnan(row[2]) for row in estimates):
            note += " A standard error that the data cannot support is left empty."
        table = Table(
            "estimates", "Estimates", ["target"], ["column"], entries, notes=[note], simulated=False
        )
        sections = [
            Section("Data and model", [Listing(["item", "value"], self.facts())]),
            Section("Warnings", self.warnings),
            Section(
                "Results",
                [table, Listing(TESTS, list(map(_test_texts, tests)))] if entries else [],
            ),
            Section("Curves", self.pictures() if figures else []),
        ]
        sheets: dict[str, Sheet] = {"estimates.csv": (ESTIMATES, estimates), "tests.csv": (TESTS, tests)}
        sheets |= {"curve.csv": curve} if (curve := self.curve())[1] else {}
        return Document(
            f"{self.fitted.method.name} on {self.source}", "", [x for x in sections if x.blocks], sheets
        )
