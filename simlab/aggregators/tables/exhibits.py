"""A paper's or a study's table, with the published numbers in brackets beside the simulated ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...settings import build
from ..comparison import Exhibit, Result, printed_decimals
from ..measures import heading
from ..names import Labels, Names, joined, missing_keys
from .digits import format_fixed, format_in_full, format_with_error
from .layout import Layout
from .table import Entry, Table

# The keys of a `Layout` that an exhibit's may have.
TABLE_KEYS = ("panels", "rows", "columns", "caption", "label", "note")

_MARKS = {
    "†": "† is compared at the design that the printed number belongs to.",
    "°": "° has a tolerance wider than the printed number itself, so it confirms little.",
}
_REASONS_SHOWN = 3


def exhibit_table(exhibit: Exhibit) -> Table:
    """Return an exhibit's table, in the layout that its study gives."""
    spec = exhibit.spec
    caption = joined(", ", [spec["source"], exhibit.title])
    if spec.get("varied"):
        caption += ", varied"
    entries = [_entry(result, exhibit.names) for result in exhibit.results]
    layout = exhibit_layout(spec["layout"], [entry.labels for entry in entries], "layout")
    return layout.arrange(exhibit.file_name, entries, exhibit.names, caption, _notes(exhibit, entries))


def exhibit_layout(keys: Mapping[str, Any], labelled: Sequence[Labels], where: str) -> Layout:
    """Return the layout of numbers with these labels. Any label that is needed to tell two apart joins the rows."""
    layout = build(Layout, {key: keys[key] for key in TABLE_KEYS if key in keys}, where)
    return replace(layout, rows=(*layout.rows, *missing_keys(labelled, layout.placed)))


def _entry(result: Result, names: Names) -> Entry:
    """A number has the decimals of the published one. Without that, its error stands beside it."""
    published = result.entry.get("published")
    detail = result.entry.get("skipped") or format_in_full(result.value, result.mcse)
    marks = ""
    if published:
        text = format_fixed(result.value, printed_decimals(published["value"]))
        aside = f"[{published['value']}]"
        detail += f", z = {result.z:.1f}"
        if result.verdict == "differs":
            marks += "*"
        if published["compare_at"]:
            marks += "†"
            detail += f", compared at {published['compare_at']}"
        if result.loose:
            marks += "°"
    else:
        text, error = format_with_error(result.value, result.mcse)
        aside = f"({error})"
    labels = dict(result.entry["labels"])
    if labels.get("statistic") == heading(result.entry["measure"]):
        labels["statistic"] = names.statistic(result.entry["measure"])
    return Entry(labels, text, aside, marks, detail, result.entry["cell"] or "", result.failed, result.value)


def _notes(exhibit: Exhibit, entries: list[Entry]) -> list[str]:
    notes = [f"Based on {exhibit.reps:,} replications."]
    judged = exhibit.count("match", "differs")
    if judged:
        score = f"{exhibit.count('match')} of {judged} match"
        notes.append(f"Published values are in brackets; {score}, and * marks one that differs.")
    varied = exhibit.count("varied")
    if varied:
        notes.append(f"{varied} published values, in brackets, belong to the printed design and not to ours.")
    if any(not result.verdict for result in exhibit.results):
        notes.append("Monte Carlo standard errors are in parentheses.")
    for mark, explanation in _MARKS.items():
        if any(mark in entry.marks for entry in entries):
            notes.append(explanation)
    reasons = [result.entry["skipped"] for result in exhibit.results if result.entry.get("skipped")]
    notes += [f"n/a: {reason}." for reason in list(dict.fromkeys(reasons))[:_REASONS_SHOWN]]
    return notes + exhibit.departures
