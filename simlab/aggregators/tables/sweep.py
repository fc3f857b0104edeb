"""The tables of a sweep: those that a user declares, and the standard ones, which the ``table.`` keys lay out.

Each table is a choice of rows from the summary. `standard_tables` makes the choices that every report gets, and
`chosen_table` the user's. Both hand them to `summary_table`, which lays out any rows.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import isinf, log10, sqrt

from ...errors import SimlabError
from ...runner.options import TableLayout
from ...settings import build
from ..measures import MEASURES, heading, is_coverage, is_test_rate, nominal_level, parse_rate
from ..names import Labels, Names, check_statistic, check_target, concatenated, is_label_of, joined, passing
from ..summary import SummaryRow, Sweep, drop_keys, group_by
from ..wording import listed, spelt
from .digits import decimals_for, format_fixed, format_in_full, format_with_error
from .layout import Layout, Statistic
from .table import Entry, Table

# The beginnings of the names of the statistics in three of the standard tables.
_OF_ESTIMATES = ("bias", "sd", "rmse", "median_bias", "mad", "se_over_sd", "coverage_", "length_")
_OF_SETS = ("median_length_", "share_unbounded", "share_split", "share_empty")
_OF_FUNCTIONS = ("integrated_", "imse", "sup_error", "sample_imse", "pointwise_", "uniform_")

_FEW_FAILURES = 0.01  # of the replications: a declared table then has a note on them, and no column
_TIMES = r"(?:[*\u00d7\u00b7\u22c5]|(?<![a-z])(?:x|times)(?![a-z]))"  # the ways to write it in a heading

ERRORS_NOTE = "Monte Carlo standard errors are in parentheses."
_MARKS = {
    "*": "* marks a rate that differs from its nominal value at the 5% level.",
    "°": "° marks a difference that is within Monte Carlo error of zero.",
}


@dataclass(frozen=True)
class Contents:
    """What one table shows.

    Attributes
    ----------
    name, caption : those of the table. A layout's caption replaces this one.
    rows : the rows of the summary that become its entries.
    statistic_heading : turns a statistic's name into its heading.
    paired : whether the rows are differences, which are compared with zero and not with a nominal level.
    declared : whether it is one of a study's ``tables``. It then has no more headings than its numbers need.
    """

    name: str
    caption: str
    rows: Sequence[SummaryRow]
    statistic_heading: Callable[[str], str] = heading
    paired: bool = False
    declared: bool = False


def check_layout(keys: TableLayout, swept: Sequence[str]) -> None:
    """Refuse ``table.`` keys that name unknown or repeated keys, or unknown statistics, before anything is run."""
    layout = Layout.of_keys(keys)
    layout.check(swept, "table")
    layout.check_statistics("table")


# Choosing the rows


def standard_tables(sweep: Sweep, keys: TableLayout, differences: Sequence[SummaryRow]) -> list[Table]:
    """Return each standard table that has something to show."""
    layout = replace(Layout.of_keys(keys), statistics=())
    rows = _chosen_rows(sweep, layout, "table")
    choices = [*_on_tests(rows), *_on_estimates(rows), _on_differences(sweep, layout, differences)]
    tables = [custom_table(sweep, keys)] if keys.statistics else []
    return tables + [summary_table(sweep, contents, layout) for contents in choices if contents.rows]


def declared_tables(sweep: Sweep) -> list[Table]:
    """Return the study's ``tables``."""
    return [
        declared_table(sweep, name, build(Layout, entry, f"tables.{name}"))
        for name, entry in sweep.manifest.study.get("tables", {}).items()
    ]


def declared_table(sweep: Sweep, name: str, layout: Layout) -> Table:
    """Return one of the study's ``tables``, or refuse a layout that has no place for some of its numbers."""
    where = f"tables.{name}"
    layout.check(sweep.keys, where)
    layout.check_places([cell.labels for cell in sweep.cells], where)
    return chosen_table(sweep, layout, where, Contents(name, "Monte Carlo results", (), declared=True))


def custom_table(sweep: Sweep, keys: TableLayout, headings: Callable[[str], str] = heading) -> Table:
    """Return the table of ``table.statistics``."""
    return chosen_table(
        sweep, Layout.of_keys(keys), "table", Contents("table", "Monte Carlo results", (), headings)
    )


def chosen_table(sweep: Sweep, layout: Layout, where: str, contents: Contents | None = None) -> Table:
    """Return the table of a layout's statistics, or of the rejection rates if it names none.

    `where` is the layout's key, for errors. The `contents` lack only their rows.
    """
    rows = _chosen_rows(sweep, layout, where)
    for statistic in layout.statistics:
        if statistic.target:
            check_target(statistic.target, dict.fromkeys(row.target for row in rows), f"{where}.statistics")
        targets = [statistic.target] if statistic.target else layout.targets
        available = dict.fromkeys(row.statistic for row in rows if not targets or row.target in targets)
        of_target = f", target {listed(targets, 'or')}" if targets else ""
        check_statistic(statistic.measure, available, f"{where}.statistics{of_target}")
    if not layout.statistics:
        rows = [row for row in rows if is_test_rate(row.statistic)]
        if not rows:
            raise SimlabError(
                f"{where} names no statistics, and there is no test to show; name some, such as [rmse]"
            )

    table = summary_table(
        sweep, replace(contents or Contents("table", "Monte Carlo results", ()), rows=rows), layout
    )
    if len(table.placed) < len(table.entries):
        raise SimlabError(
            f"{where} would put two numbers into one cell, as two of its statistics have the same heading; "
            "give each its own"
        )
    return table


def _chosen_rows(sweep: Sweep, layout: Layout, where: str) -> list[SummaryRow]:
    """Return the rows of the layout's targets that pass its filter."""
    rows = [row for row in sweep.summary if row.statistic]
    targets = dict.fromkeys(row.target for row in rows)
    for target in layout.targets:
        check_target(target, targets, f"{where}.targets")
    if layout.where:
        labelled = [{**row.labels, "target": row.target, "statistic": row.statistic} for row in rows]
        rows = [rows[position] for position in passing(labelled, layout.where, f"{where}.where")]
    named = {statistic.target for statistic in layout.statistics}
    return [row for row in rows if layout.shows(row.target) or row.target in named]


def _on_tests(rows: Sequence[SummaryRow]) -> list[Contents]:
    rejections = [row for row in rows if "reject_" in row.statistic]
    size = [row for row in rejections if row.null_gap == 0]
    specification = [row for row in rejections if row.null_gap is None]
    targets_with_false_null = {row.target for row in rows if row.null_gap}
    power = [row for row in rejections if row.target in targets_with_false_null]
    adjusted = [row for row in rows if "adjusted_power_" in row.statistic]
    return [
        Contents("size", "Rejection rates under the null", size, _test_and_level),
        Contents("specification", "Rejection rates of specification tests", specification, _test_and_level),
        Contents("power", "Power", power, _test_and_level),
        Contents("adjusted_power", "Size-adjusted power", adjusted, _test_and_level),
    ]


def _test_and_level(statistic: str) -> str:
    """Return a heading such as "SQLR 5%", for a table whose caption says what its rates are."""
    return heading(statistic).replace("reject ", "").replace("adjusted power ", "")


def _on_estimates(rows: Sequence[SummaryRow]) -> list[Contents]:
    estimates = [row for row in rows if row.statistic.startswith(_OF_ESTIMATES) and row.statistic != "sd_se"]
    if not estimates:
        estimates = [row for row in rows if row.statistic == "mean"]
    functions = [row for row in rows if row.statistic.startswith(_OF_FUNCTIONS)]
    diagnostics = [row for row in rows if row.statistic.startswith("mean_") and row.statistic not in MEASURES]
    return [
        Contents("estimates", "Accuracy of the estimates", estimates),
        Contents("sets", "The confidence sets", [row for row in rows if row.statistic.startswith(_OF_SETS)]),
        Contents("functions", "Accuracy of the estimated functions", functions),
        Contents("diagnostics", "Means of the estimator's diagnostics", diagnostics),
        Contents("dimension", "The sieve dimension in use", _chosen_dimensions(rows)),
    ]


def _chosen_dimensions(rows: Sequence[SummaryRow]) -> list[SummaryRow]:
    """Return the distribution of the sieve's dimension, if it varies between the replications of any cell."""
    shares = [row for row in rows if row.statistic.startswith("share_dim")]
    if len({row.statistic for row in shares}) < 2 or not any(row.value < 1 for row in shares):
        return []
    of_sieve = [row for row in rows if row.target == "sieve"]
    return sorted(of_sieve, key=lambda row: (len(row.statistic), row.statistic))  # so that 10 follows 9


def _on_differences(sweep: Sweep, layout: Layout, differences: Sequence[SummaryRow]) -> Contents:
    main = ("bias", "rmse", "coverage", "imse", sweep.main_rate)
    rows = [row for row in differences if row.statistic.startswith(main) and layout.shows(row.target)]
    first_method = {key: value for key, value in sweep.cells[0].labels.items() if key.startswith("method")}
    caption = concatenated("Paired differences from ", Names.of(sweep).title(first_method))
    return Contents("differences", caption, rows, paired=True)


# Laying them out


def summary_table(sweep: Sweep, contents: Contents, layout: Layout) -> Table:
    """Lay out rows of the summary: those of the layout's statistics, or all if it names none."""
    names = Names.of(sweep)
    chosen = [
        (statistic, [row for row in contents.rows if _belongs_to(row, statistic, layout)])
        for statistic in _with_distinct_headings(layout, names)
    ] or [(Statistic(), list(contents.rows))]
    idle_keys = _idle_keys(sweep, [row for _, rows in chosen for row in rows], layout)
    entries = []
    for statistic, rows in chosen:
        rows = drop_keys(rows, idle_keys) if idle_keys else rows
        entries += _entries(rows, statistic, contents, layout, names)

    # Rows follow the cells, and all else the sweep and the layout, even if the first cells lack some numbers.
    order = {key: _values(key, [entry.labels for entry in entries]) for key in ("target", "statistic")}
    for key in {*layout.panels, *layout.columns}.intersection(sweep.keys):
        order[key] = _values(key, [planned["labels"] for planned in sweep.planned])
    downwards = [key for key in sweep.keys if key not in (*idle_keys, *layout.columns)]
    entries = _in_order_of_cells(entries, sweep, downwards)

    layout = _completed(
        layout, [key for key in sweep.keys if key not in idle_keys], entries, contents.declared
    )
    caption = contents.caption
    targets = order["target"]
    if len(targets) == 1 and targets != ["sieve"] and "target" not in layout.placed:
        caption = joined(": ", [caption, names.target(targets[0])])
    notes = _notes(sweep, entries, layout, contents.paired, names)
    most_failed = max((entry.failed for entry in entries), default=0)
    if contents.declared and 0 < most_failed <= _FEW_FAILURES * sweep.reps:
        notes.append(f"Failed replications, at most {most_failed:,} for any entry, are left out.")
        entries = [replace(entry, failed=0) for entry in entries]
    lost = _lost_cells(sweep, layout)
    if lost:
        notes.append(
            f"Cells that are left out, as they were skipped or all their replications failed: {lost:,}."
        )
    # The table counts the failures of its entries, or else says that there were none.
    simulated = any(entry.failed for entry in entries) or not (lost or most_failed)
    return layout.arrange(contents.name, entries, names, caption, notes, order, simulated)


def _belongs_to(row: SummaryRow, statistic: Statistic, layout: Layout) -> bool:
    if statistic.measure != row.statistic:
        return False
    return row.target == statistic.target if statistic.target else layout.shows(row.target)


def _in_order_of_cells(entries: Sequence[Entry], sweep: Sweep, keys: Sequence[str]) -> list[Entry]:
    """Sort entries by the first cell that has their values of some keys, even if that cell was skipped."""
    first: dict[tuple[str, ...], int] = {}
    for number, planned in enumerate(sweep.planned):
        first.setdefault(tuple(planned["labels"][key] for key in keys), number)
    return sorted(entries, key=lambda entry: first[tuple(entry.labels[key] for key in keys)])


def _values(key: str, labelled: Sequence[Labels]) -> list[str]:
    return list(dict.fromkeys(labels[key] for labels in labelled))


def _with_distinct_headings(layout: Layout, names: Names) -> list[Statistic]:
    """Return the layout's statistics. Those that take one measure of several targets are headed "bias of ..."."""
    statistics = list(dict.fromkeys(layout.statistics))
    counts = Counter(statistic.measure for statistic in statistics if not statistic.heading)
    for index, statistic in enumerate(statistics):
        is_one_of_several = statistic.target and not statistic.heading and counts[statistic.measure] > 1
        if is_one_of_several and "target" not in layout.placed:
            words = [names.statistic(statistic.measure), names.target(statistic.target)]
            statistics[index] = replace(statistic, heading=joined(" of ", words))
    return statistics


def _idle_keys(sweep: Sweep, rows: Sequence[SummaryRow], layout: Layout) -> list[str]:
    """Return the keys that need no heading, unless the layout places them.

    They are those of which the filter leaves one value, and those that only move the null, if the table has no
    rejection rates or has them at one null.
    """
    has_rates = any(map(is_test_rate, {row.statistic for row in rows}))
    idle = []
    for key in sweep.keys:
        if key not in layout.placed and (key in layout.where or key in sweep.null_keys):
            is_constant = len({row.labels[key] for row in rows}) == 1
            if is_constant or (key in sweep.null_keys and not has_rates):
                idle.append(key)
    return idle


def _completed(layout: Layout, keys: Sequence[str], entries: Sequence[Entry], is_declared: bool) -> Layout:
    """Give a place to what has none. Keys head the rows, as does the target, and the statistic the columns.

    A declared table that has rows has been checked to need no further key. The target needs a place if it
    differs under one heading. Any other table also names it if it has several that no statistic names, or no key.
    """
    rows = list(layout.rows)
    if not (is_declared and rows):
        rows += [key for key in keys if key not in layout.placed]

    pairs = {(entry.labels["statistic"], entry.labels["target"]) for entry in entries}
    needs_target = len(pairs) > len({statistic for statistic, _ in pairs})
    if not is_declared:
        unnamed = {target for _, target in pairs} - {statistic.target for statistic in layout.statistics}
        needs_target |= len(unnamed) > 1 or bool(unnamed and not keys)
    if needs_target and "target" not in layout.placed:
        rows.insert(0, "target")
    columns = layout.columns if "statistic" in layout.placed else (*layout.columns, "statistic")
    return replace(layout, rows=tuple(rows), columns=columns)


def _entries(
    rows: Sequence[SummaryRow], statistic: Statistic, contents: Contents, layout: Layout, names: Names
) -> list[Entry]:
    """Return the rows of one statistic as entries, with its heading, its scale and its digits."""
    digits = layout.digits if statistic.digits is None else statistic.digits
    decimals = _column_decimals(rows, statistic.scale)
    most_digits = 4 if contents.declared else 2  # of an error; a paper wants the same decimals down a column
    headings = {}
    for procedure, name in {(row.procedure, row.statistic) for row in rows}:
        usual = joined(" ", [spelt(procedure), names.given.get(name, contents.statistic_heading(name))])
        headings[procedure, name] = statistic.heading or usual

    entries = []
    for row in rows:
        labels = {**row.labels, "target": row.target, "statistic": headings[row.procedure, row.statistic]}
        value, mcse = statistic.scale * row.value, abs(statistic.scale) * row.mcse
        of_column = decimals.get((row.target, row.statistic))
        text, error = format_with_error(value, mcse, of_column, most_digits)
        if of_column is not None and _is_nominal_by_design(row):
            text, error = format_fixed(value, of_column), format_fixed(mcse, of_column)
        if digits is not None:
            text, error = format_fixed(value, digits), format_fixed(mcse, digits)
        aside = f"({error})" if layout.mcse and row.used and not isinf(value) else ""
        marks = ""
        if row.tied:
            marks = "°"
        elif layout.stars and not contents.paired and _is_off_nominal(row):
            marks = "*"
        entries.append(
            Entry(labels, text, aside, marks, format_in_full(value, mcse), row.cell.id, row.failed, value)
        )
    return entries


def _column_decimals(rows: Sequence[SummaryRow], scale: float) -> dict[tuple[str, str], int]:
    """Return, for each target and statistic, the decimals that suffice for three in four of its errors."""
    needed = defaultdict(list)
    for row in rows:
        decimals = decimals_for(abs(scale) * row.mcse)
        if decimals is not None and not _is_nominal_by_design(row):
            needed[row.target, row.statistic].append(decimals)
    return {column: sorted(decimals)[3 * len(decimals) // 4] for column, decimals in needed.items()}


def _is_nominal_by_design(row: SummaryRow) -> bool:
    """Size-adjusted power under a true null has next to no error, which is no reason for more digits."""
    return "adjusted_power" in row.statistic and row.null_gap == 0


def _is_off_nominal(row: SummaryRow) -> bool:
    """Whether a size or a coverage differs from its nominal value p by more than 1.96 sqrt(p (1 - p) / R)."""
    is_size = is_test_rate(row.statistic) and parse_rate(row.statistic).kind == "reject" and not row.null_gap
    if not (is_size or is_coverage(row.statistic)):
        return False
    nominal = nominal_level(row.statistic)
    if nominal is None:
        return False
    return abs(row.value - nominal) > 1.96 * sqrt(nominal * (1 - nominal) / max(row.used, 1))


def _lost_cells(sweep: Sweep, layout: Layout) -> int:
    """Count the cells that pass the filter and have no number at all."""
    lost = [planned["labels"] for planned in sweep.planned if not planned["cell"]]
    lost += [row.labels for row in sweep.summary if not row.statistic]
    for key in layout.where.keys() & sweep.keys:
        lost = [
            labels for labels in lost if any(is_label_of(value, labels[key]) for value in layout.where[key])
        ]
    return len(lost)


def _states_scale(title: str, scale: float) -> bool:
    """Whether a heading gives its scale, as "RMSE x 100", "10^3 * MSE" and "size (%)" do, and "n = 100" does not."""
    if scale == 100 and re.search(r"(?<![0-9 ]) *%", f"({title}"):
        return True
    spellings = [re.escape(f"{scale:.12g}")]
    if scale > 0 and log10(scale).is_integer():
        spellings.append(rf"10\^[({{]?{log10(scale):.0f}[)}}]?")
    factor = rf"(?<![0-9.])(?:{'|'.join(spellings)})(?![0-9.%])"
    text = title.lower().replace(",", "").replace("\N{MINUS SIGN}", "-")
    return bool(re.search(rf"{_TIMES} *{factor}|{factor} *{_TIMES}", text))


def _scale_notes(layout: Layout, names: Names) -> Iterator[str]:
    """Yield a sentence for each scale that the headings do not give. It names the target if the scale depends on it."""
    statistics = _with_distinct_headings(layout, names)
    headings = {one: one.heading or names.statistic(one.measure) for one in statistics}
    unstated = [one for one in statistics if one.scale != 1 and not _states_scale(headings[one], one.scale)]
    for scale, scaled in group_by(unstated, lambda one: one.scale).items():
        of_other_scales = {headings[one] for one in statistics if one.scale != scale}
        subjects = [
            joined(
                " of ", [headings[one], names.target(one.target) if headings[one] in of_other_scales else ""]
            )
            for one in scaled
        ]
        *others, last = dict.fromkeys(subjects)
        subject = joined(" and ", [joined(", ", others), last])
        yield concatenated(subject, f" {'are' if others else 'is'} multiplied by {scale:,.12g}.")


def _notes(sweep: Sweep, entries: Sequence[Entry], layout: Layout, paired: bool, names: Names) -> list[str]:
    """The filter is stated only if the user has written no words of their own."""
    notes = []
    unplaced = [key for key in sweep.keys if key in layout.where and key not in layout.placed]
    fixed = {key: listed(layout.where[key], "or") for key in unplaced}
    if fixed and not (layout.caption or layout.note):
        notes.append(concatenated("For ", names.title(fixed), "."))
    notes += _scale_notes(layout, names)
    notes.append(f"Based on {sweep.reps:,} replications.")
    if layout.mcse:
        notes.append(ERRORS_NOTE)
    if paired and any(entry.failed for entry in entries):
        notes.append("Methods are compared on the samples that all of them fit.")
    for mark, explanation in _MARKS.items():
        if any(mark in entry.marks for entry in entries):
            notes.append(explanation)
    return notes
