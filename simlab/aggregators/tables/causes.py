"""The tables of a study that is explained: the parts of each miss in coverage, and what the methods converge to."""

from collections.abc import Sequence
from dataclasses import replace

from ...runner.options import TableLayout
from ..causes import BIAS, FINITE_SAMPLE_BIAS, NON_NORMALITY, SIEVE_BIAS, STANDARD_ERROR, Miss
from ..summary import SummaryRow, Sweep, group_by
from ..wording import listed
from .digits import format_fixed, format_in_full
from .layout import Layout
from .sweep import ERRORS_NOTE, Contents, summary_table
from .table import Entry, Table

_PARTS = (SIEVE_BIAS, FINITE_SAMPLE_BIAS, BIAS, STANDARD_ERROR, NON_NORMALITY)
# The beginnings of the statistics' names
_COMPARED = ("bias", "sieve_bias", "sd", "asymptotic_sd", "coverage_", "pseudo_coverage_")


def cause_tables(sweep: Sweep, misses: Sequence[tuple[SummaryRow, Miss]], layout: TableLayout) -> list[Table]:
    """Return those of the tables that have something to show, for the layout's targets."""
    shown = [row for row in sweep.summary if not layout.targets or row.target in layout.targets]
    explained = [row for row in shown if "pseudo_true" in row.cell.record.limits.get(row.target, {})]
    compared = [
        row
        for name in _COMPARED
        for row in explained
        if row.statistic.startswith(name) and row.statistic != "sd_se"
    ]
    ill_posedness = [row for row in sweep.summary if row.statistic == "ill_posedness"]
    standard = replace(Layout.of_keys(layout), caption="", statistics=())
    tables = [_table_of_misses(sweep, misses, layout)] if misses else []
    if compared:
        contents = Contents("limits", "The simulation beside its limit at a fixed dimension", compared)
        table = summary_table(sweep, contents, standard)
        tables.append(replace(table, notes=[*table.notes, *_note_on_ranges(explained)]))
    if ill_posedness:
        tables.append(
            summary_table(sweep, Contents("ill_posedness", "Ill-posedness", ill_posedness), standard)
        )
    return tables


def _note_on_ranges(rows: Sequence[SummaryRow]) -> list[str]:
    names = list(dict.fromkeys(name for row in rows for name in row.cell.record.unbounded))
    note = (
        f"The estimates depend on the range of {listed(names)}, which keeps growing with n. "
        "The limit holds it at its usual size, and so lacks its noise."
    )
    return [note] if names else []


def _table_of_misses(sweep: Sweep, misses: Sequence[tuple[SummaryRow, Miss]], layout: TableLayout) -> Table:
    entries = []
    for name in ("coverage", "miss", *_PARTS):
        for row, miss in misses:
            shortfall = replace(miss.coverage, value=miss.level - miss.coverage.value)
            measure = {"coverage": miss.coverage, "miss": shortfall, **miss.parts}.get(name)
            if measure is None:
                continue
            value, error = 100 * measure.value, 100 * measure.mcse
            labels = {**row.labels, "target": sweep.target_names[row.target], "statistic": name}
            aside = f"({format_fixed(error, 1)})" if layout.mcse else ""
            marks = "†" if name == miss.largest else ""
            detail = format_in_full(value, error)
            entries.append(
                Entry(labels, format_fixed(value, 1), aside, marks, detail, row.cell.id, row.failed, value)
            )

    notes = [
        "The cells whose coverage is off, in percentage points. The parts add up to the miss, and † marks the largest."
    ]
    if layout.mcse:
        notes.append(ERRORS_NOTE)
    if not all(miss.parts for _, miss in misses):
        notes.append(
            "The miss of a set that is robust to weak instruments has no parts, as the set has no standard error."
        )
    whole = [row for row, miss in misses if BIAS in miss.parts]
    for reason in filter(None, group_by(whole, lambda row: row.cell.record.unexplained)):
        notes.append(f"Where the bias is one part, no limit is known: {reason}.")
    rows = ["target", *(key for key in sweep.keys if key not in sweep.null_keys)]
    return Table("causes", "Why the intervals miss", rows, ["statistic"], entries, sweep.headings, notes)
