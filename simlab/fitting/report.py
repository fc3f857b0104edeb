"""The printed summary, the files and the page of a fit."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..methods.traits import INDEPENDENT
from ..reporting.document import Document, Listing, Picture, Section, Sheet
from ..reporting.figures.fitted import figure, middle_slice
from ..reporting.tables import Entry, Table, aligned
from .estimation import Fitted

ESTIMATES = ("target", "estimate", "se", "ci_low", "ci_high")
TESTS = ("target", "test", "null", "statistic", "df", "pvalue")
WEAK = 10  # the customary first-stage F below which instruments count as weak


def _text(value: Any) -> str:
    return value if isinstance(value, str) else "" if value != value else f"{value:.5g}"


def _fact(value: Any) -> str:
    return (
        ", ".join(map(_text, value))
        if isinstance(value, list)
        else f"{value:.7g}"
        if isinstance(value, float)
        else str(value)
    )


class FitReport:
    def __init__(self, fitted: Fitted, source: str, notes: Sequence[str]) -> None:
        self.fitted, self.source, self.notes = fitted, source, notes

    def facts(self) -> list[tuple[str, str]]:
        fitted, sample, roles = self.fitted, self.fitted.sample, self.fitted.sample.roles
        dropped = [f"{sample.filtered:,} filtered out"] * bool(sample.filtered)
        dropped += [f"{sample.missing:,} dropped for missing values"]
        terms = [*roles.linear, *(f"{x.name}({', '.join(x.arguments)})" for x in roles.functions)]
        written = "; ".join(map(str, roles.residual + roles.moments))
        facts = [
            ("data", self.source + f" ({'; '.join(self.notes)})" * bool(self.notes)),
            ("rows used", f"{sample.n:,} of {sample.rows:,} ({', '.join(dropped)})"),
            ("method", fitted.method.name),
            (
                "model",
                written or (f"{roles.outcome} on " if roles.outcome else "density ") + ", ".join(terms),
            ),
        ]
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
        return facts + [(name, meaning) for name in fitted.targets if (meaning := fitted.meaning(name))]

    def summary(self) -> str:
        blocks = [aligned(self.facts(), 2)]
        for header, rows, left in ((ESTIMATES, self.fitted.estimates(), 1), (TESTS, self.fitted.tests(), 2)):
            blocks += [aligned([header, *([_text(x) for x in row] for row in rows)], left)] if rows else []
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
            Entry({"target": row[0], "column": name}, _text(x))
            for row in estimates
            for name, x in zip(ESTIMATES[1:], row[1:], strict=True)
        ]
        note = f"{self.fitted.sample.n:,} observations; {self.fitted.level:.0%} intervals."
        table = Table(
            "estimates", "Estimates", ["target"], ["column"], entries, notes=[note], simulated=False
        )
        sections = [
            Section("Data and model", [Listing(["item", "value"], self.facts())]),
            Section(
                "Results",
                [table, Listing(TESTS, [list(map(_text, row)) for row in tests])] if entries else [],
            ),
            Section("Curves", self.pictures() if figures else []),
        ]
        sheets: dict[str, Sheet] = {"estimates.csv": (ESTIMATES, estimates), "tests.csv": (TESTS, tests)}
        sheets |= {"curve.csv": curve} if (curve := self.curve())[1] else {}
        return Document(
            f"{self.fitted.method.name} on {self.source}", "", [x for x in sections if x.blocks], sheets
        )
