"""A paper's or a study's table, with the published numbers in brackets beside the simulated ones."""

from ..comparison import Exhibit, Result, printed_decimals
from ..wording import joined
from .digits import format_fixed, format_in_full, format_with_error
from .table import Entry, Table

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
    entries = [_entry(result) for result in exhibit.results]
    return Table(
        exhibit.file_name,
        caption,
        spec["layout"]["rows"],
        spec["layout"]["columns"],
        entries,
        spec["names"],
        _notes(exhibit, entries),
    )


def _entry(result: Result) -> Entry:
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
    return Entry(
        result.entry["labels"], text, aside, marks, detail, result.entry["cell"] or "", result.failed
    )


def _notes(exhibit: Exhibit, entries: list[Entry]) -> list[str]:
    notes = [f"{exhibit.reps:,} replications."]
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
