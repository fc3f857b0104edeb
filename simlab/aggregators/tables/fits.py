"""The regression table: several fits of real data side by side, each estimate above its standard error."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import isfinite, isnan
from typing import Any, NamedTuple

from ...errors import unknown
from ...fields import Named
from ..names import Heading, Names, check_target, flat_names
from ..wording import spelt
from .digits import decimals_for, format_fixed, format_rounded
from .layout import Digits, Label
from .table import Entry, Table

_STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
_USUAL_DECIMALS = 3
_LARGEST_IN_FULL = 1e12
_ACRONYMS = re.compile(r"\b(ols|liml|jive\d|iv|ls|gls|nls|md|gmm|cmr)\b")


class Estimate(NamedTuple):
    """A fit's result for one target."""

    value: float
    se: float
    pvalue: float  # of its first test against zero, or NaN if it has none
    meaning: str  # of a functional, such as h(0)


@dataclass(frozen=True)
class FitColumn:
    """A fit: its heading, which may be empty, its estimates by target, and the facts that stand below them."""

    heading: str
    estimates: Mapping[str, Estimate]
    facts: Mapping[str, str]


@dataclass(frozen=True)
class RegressionLayout:
    """The keys of a regression table.

    Attributes
    ----------
    targets : the estimates to show, in this order; by default, all.
    names : headings for targets, for the fits, and for the facts and their values.
    digits : the number of decimals. By default three, or as many as show two digits of a row's standard errors.
    stars : whether to mark the estimates that differ from zero.
    caption, label, note : as in any table.
    """

    targets: tuple[str, ...] = ()
    names: Named[Any] = field(default_factory=Named)
    digits: Digits | None = None
    stars: bool = False
    caption: Heading = "Estimates"
    label: Label = ""
    note: Heading = ""


def regression_table(fits: Sequence[FitColumn], layout: RegressionLayout) -> Table:
    """Return a column for each fit. A functional has a row for each meaning, so h(0) never stands beside h(1)."""
    all_targets = dict.fromkeys(target for fit in fits for target in fit.estimates)
    for target in layout.targets:
        check_target(target, all_targets, "targets")
    names = _checked_names(layout, fits)

    entries = []
    headings = {("part", part): "" for part in ("estimates", "facts")}
    columns = [{"fit": names.value("fit", fit.heading), "number": f"({j})"} for j, fit in enumerate(fits, 1)]
    for target in layout.targets or sorted(all_targets, key=lambda target: target == "intercept"):
        estimates = {j: fit.estimates[target] for j, fit in enumerate(fits) if target in fit.estimates}
        decimals = _decimals([estimate.se for estimate in estimates.values()])
        for j, estimate in estimates.items():
            row = f"{target}: {estimate.meaning}"
            headings["target", row] = names.given.get(target) or names.target(estimate.meaning or target)
            entries.append(
                _entry(columns[j] | {"part": "estimates", "target": row}, estimate, decimals, layout)
            )
    for fact in _merged_order([list(fit.facts) for fit in fits]):
        headings["target", fact] = names.key(fact)
        for column, fit in zip(columns, fits, strict=True):
            labels = column | {"part": "facts", "target": fact}
            value = fit.facts.get(fact, "")
            text = names.given.get(value) or (
                _spelt(value) if fact in ("Method", "Standard errors") else value
            )
            entries.append(Entry(labels, text, is_aligned=False))

    return Table(
        "regressions",
        layout.caption,
        rows=["target"],
        columns=["number", "fit"] if any(fit.heading for fit in fits) else ["number"],
        entries=entries,
        names={"target": ""},
        notes=_notes(entries, layout, omits=len(all_targets) > len(layout.targets) > 0),
        simulated=False,
        panels=["part"],
        label=layout.label,
        headings=headings,
        order={"number": [column["number"] for column in columns]},
    )


def with_rows_of_errors(table: Table) -> Table:
    """Return a regression table for a data frame: each standard error in a row of its own, and no facts."""
    entries = []
    for entry in table.entries:
        if entry.labels["part"] == "estimates":
            for statistic, value in (("estimate", entry.value), ("se", entry.error)):
                entries.append(Entry({**entry.labels, "statistic": statistic}, "", value=value))
    return replace(table, panels=(), rows=("target", "statistic"), entries=entries, values=table.headings)


def _merged_order(lists: Sequence[Sequence[str]]) -> list[str]:
    """Return the items of several lists once. A new one comes before those that follow it in its own list."""
    merged: list[str] = []
    for items in lists:
        for position, item in enumerate(items):
            if item not in merged:
                following = [merged.index(later) for later in items[position:] if later in merged]
                merged.insert(min(following, default=len(merged)), item)
    return merged


def _checked_names(layout: RegressionLayout, fits: Sequence[FitColumn]) -> Names:
    valid: list[str] = []
    for fit in fits:
        meanings = [estimate.meaning for estimate in fit.estimates.values()]
        valid += filter(None, [fit.heading, *fit.estimates, *meanings, *fit.facts, *fit.facts.values()])
    given = {name: text for name, text in flat_names(layout.names).items() if text is not None}
    for name in given:
        if name not in valid:
            raise unknown("target, fit or fact", name, valid, "names")
    return Names(given)


def _spelt(name: str) -> str:
    """Return a method or a variance as a paper names it, such as "sieve IV"."""
    return _ACRONYMS.sub(lambda match: match[0].upper(), spelt(name).replace("tsls", "2SLS"))


def _decimals(errors: Sequence[float]) -> int:
    """Return the decimals for two digits of the least error, and at least three unless that is large."""
    first_digit = max((place for place in map(decimals_for, errors) if place is not None), default=0)
    return max(first_digit + 1, _USUAL_DECIMALS if first_digit >= 0 else 0)


def _entry(labels: Mapping[str, str], estimate: Estimate, decimals: int, layout: RegressionLayout) -> Entry:
    text, error = (_text(number, decimals, layout.digits) for number in (estimate.value, estimate.se))
    marks = ""
    if layout.stars:
        marks = next((stars for level, stars in _STARS.items() if estimate.pvalue <= level), "")
        marks += "†" * (isnan(estimate.pvalue) and isfinite(estimate.se))
    return Entry(labels, text, f"({error})", marks, value=estimate.value, error=estimate.se)


def _text(number: float, decimals: int, digits: int | None) -> str:
    """Return a number with the user's `digits`, or else the row's `decimals`. A large one gets no exponent."""
    if 1e6 <= abs(number) < _LARGEST_IN_FULL:
        return f"{number:.{min(decimals, _USUAL_DECIMALS) if digits is None else digits}f}"
    return format_rounded(number, decimals) if digits is None else format_fixed(number, digits)


def _notes(entries: Sequence[Entry], layout: RegressionLayout, omits: bool) -> list[str]:
    notes = [layout.note, "Standard errors are in parentheses."]
    if any(entry.aside == "(n/a)" for entry in entries):
        notes.append("One that the data cannot support is n/a.")
    if omits:
        notes.append("Further estimates are not shown.")
    if layout.stars:
        notes.append("*, ** and *** mark an estimate that differs from zero at the 10%, 5% and 1% level.")
    if any("†" in entry.marks for entry in entries):
        notes.append("† was not tested against zero.")
    return notes
