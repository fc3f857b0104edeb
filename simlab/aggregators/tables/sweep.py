"""The tables of a sweep, in the layout that the ``table.`` keys give.

Each table is a choice of rows from the summary. `standard_tables` makes the choices that every report gets, and
`custom_table` the user's. Both hand them to `summary_table`, which lays out any rows. `rate_tables` shows the
rates of convergence and what the tests need for a given power.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite, sqrt

from ...errors import SimlabError, unknown
from ...runner.options import TableLayout
from ..measures import MEASURES, heading, is_coverage, is_statistic, is_test_rate, nominal_level, parse_rate
from ..rates import TWO_SIZES, ConvergenceRate, PowerRequirement
from ..summary import SummaryRow, Sweep, drop_keys, group_by
from ..wording import joined, spelt
from .digits import decimals_for, format_fixed, format_in_full, format_with_error
from .table import Entry, Table

# The beginnings of the names of the statistics in three of the standard tables.
_OF_ESTIMATES = ("bias", "sd", "rmse", "median_bias", "mad", "se_over_sd", "coverage_", "length_")
_OF_SETS = ("median_length_", "share_unbounded", "share_split", "share_empty")
_OF_FUNCTIONS = ("integrated_", "imse", "sup_error", "sample_imse", "pointwise_", "uniform_")

_ERRORS_NOTE = "Monte Carlo standard errors are in parentheses."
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
    """

    name: str
    caption: str
    rows: Sequence[SummaryRow]
    statistic_heading: Callable[[str], str] = heading
    paired: bool = False


def check_layout(layout: TableLayout, keys: Sequence[str]) -> None:
    """Refuse a layout with unknown or repeated keys, or unknown statistics. This needs no replication to be run."""
    valid = [*keys, "target", "statistic"]
    placed = [*layout.rows, *layout.columns]
    for position, key in enumerate(placed):
        if key not in valid:
            raise unknown("swept key", key, valid, "table.rows" if key in layout.rows else "table.columns")
        if key in placed[:position]:
            raise SimlabError(f"table.rows and table.columns name {key} twice; place it once")
    for statistic in layout.statistics:
        if not is_statistic(statistic):
            examples = [
                f"{name}_0.95" if definition.has_level else name for name, definition in MEASURES.items()
            ]
            examples += ["reject_0.05", "adjusted_power_0.05"]
            raise unknown("statistic", statistic, examples, "table.statistics")


# Choosing the rows


def custom_table(sweep: Sweep, layout: TableLayout, headings: Callable[[str], str] = heading) -> Table:
    """Return the table of the layout's statistics, or of the rejection rates if it names none."""
    by_statistic = group_by(_rows_of_chosen_targets(sweep, layout), lambda row: row.statistic)
    rows = []
    for statistic in layout.statistics or filter(is_test_rate, by_statistic):
        if statistic not in by_statistic:
            raise unknown("statistic", statistic, by_statistic, "table.statistics")
        rows += by_statistic[statistic]
    return summary_table(sweep, Contents("table", "Monte Carlo results", rows, headings), layout)


def standard_tables(sweep: Sweep, layout: TableLayout, differences: Sequence[SummaryRow]) -> list[Table]:
    """Return the custom table, if the layout names statistics, and each standard one that has something to show."""
    rows = _rows_of_chosen_targets(sweep, layout)
    choices = [*_on_tests(rows), *_on_estimates(rows), _on_differences(sweep, layout, differences)]
    tables = [custom_table(sweep, layout)] if layout.statistics else []
    return tables + [summary_table(sweep, contents, layout) for contents in choices if contents.rows]


def _rows_of_chosen_targets(sweep: Sweep, layout: TableLayout) -> list[SummaryRow]:
    targets = dict.fromkeys(row.target for row in sweep.summary if row.target)
    for target in layout.targets:
        if target not in targets:
            raise unknown("target", target, targets, "table.targets")
    return [row for row in sweep.summary if row.target and _is_chosen(row.target, layout)]


def _is_chosen(target: str, layout: TableLayout) -> bool:
    return not layout.targets or target in layout.targets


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


def _on_differences(sweep: Sweep, layout: TableLayout, differences: Sequence[SummaryRow]) -> Contents:
    main = ("bias", "rmse", "coverage", "imse", sweep.main_rate)
    rows = [row for row in differences if row.statistic.startswith(main) and _is_chosen(row.target, layout)]
    first_method = {key: value for key, value in sweep.cells[0].labels.items() if key.startswith("method")}
    return Contents("differences", f"Paired differences from {sweep.title(first_method)}", rows, paired=True)


# Laying them out


def summary_table(sweep: Sweep, contents: Contents, layout: TableLayout) -> Table:
    """Lay out rows of the summary. Keys that the layout leaves out head the rows, and the statistic the columns."""
    rows, omitted_keys = _without_repeats(sweep, contents.rows, layout)
    decimals = _column_decimals(rows)
    entries = [
        _summary_entry(sweep, row, contents, layout, decimals.get((row.target, row.statistic)))
        for row in rows
    ]
    targets = list(dict.fromkeys(entry.labels["target"] for entry in entries))

    placed = [*layout.rows, *layout.columns]
    row_labels = [*layout.rows, *(key for key in sweep.keys if key not in placed + omitted_keys)]
    shows_no_key = sweep.keys == omitted_keys
    if "target" not in placed and (len(targets) > 1 or shows_no_key):
        row_labels.insert(0, "target")
    column_labels = list(layout.columns)
    if "statistic" not in placed:
        column_labels.append("statistic")

    caption = contents.caption
    if len(targets) == 1 and targets != ["sieve"] and "target" not in row_labels + column_labels:
        caption += f": {targets[0]}"
    # A column is headed by the bare name of a method or a design.
    names = {
        key: name for key, name in sweep.headings.items() if key in row_labels or key not in ("method", "dgp")
    }
    notes = _notes(sweep, entries, layout, contents.paired)
    return Table(contents.name, layout.caption or caption, row_labels, column_labels, entries, names, notes)


def _without_repeats(
    sweep: Sweep, rows: Sequence[SummaryRow], layout: TableLayout
) -> tuple[Sequence[SummaryRow], list[str]]:
    """Return the rows to show, and the keys that need no heading.

    A key that only moves the null changes nothing but rejection rates. Unless the layout places it, a table of
    other measures omits it, and so does a table of rates in which it has just one value.
    """
    unplaced = [key for key in sweep.null_keys if key not in layout.rows + layout.columns]
    if not any(is_test_rate(row.statistic) for row in rows):
        return drop_keys(rows, unplaced), unplaced
    constant = []
    for key in unplaced:
        if len({row.labels[key] for row in rows}) == 1:
            constant.append(key)
    return rows, constant


def _column_decimals(rows: Sequence[SummaryRow]) -> dict[tuple[str, str], int]:
    """Return, for each target and statistic, the decimals that suffice for three in four of its errors."""
    needed = defaultdict(list)
    for row in rows:
        decimals = decimals_for(row.mcse)
        if decimals is not None:
            needed[row.target, row.statistic].append(decimals)
    return {column: sorted(decimals)[3 * len(decimals) // 4] for column, decimals in needed.items()}


def _summary_entry(
    sweep: Sweep, row: SummaryRow, contents: Contents, layout: TableLayout, column_decimals: int | None
) -> Entry:
    statistic = joined(" ", [spelt(row.procedure), contents.statistic_heading(row.statistic)])
    labels = {**row.labels, "target": sweep.target_names[row.target], "statistic": statistic}
    text, aside = _value_and_aside(row.value, row.mcse, layout, column_decimals)
    if not row.used:
        aside = ""
    marks = ""
    if row.tied:
        marks = "°"
    elif not contents.paired and _is_off_nominal(row):
        marks = "*"
    return Entry(labels, text, aside, marks, format_in_full(row.value, row.mcse), row.cell.id, row.failed)


def _value_and_aside(
    value: float, mcse: float, layout: TableLayout, column_decimals: int | None = None
) -> tuple[str, str]:
    """Return a value's text, and its error in parentheses if the layout shows errors."""
    if layout.digits:
        text = format_fixed(value, layout.digits)
        error = format_fixed(mcse, layout.digits)
    else:
        text, error = format_with_error(value, mcse, column_decimals)
    return text, f"({error})" if layout.mcse else ""


def _is_off_nominal(row: SummaryRow) -> bool:
    """Whether a size or a coverage differs from its nominal value p by more than 1.96 sqrt(p (1 - p) / R)."""
    is_size = is_test_rate(row.statistic) and parse_rate(row.statistic).kind == "reject" and not row.null_gap
    if not (is_size or is_coverage(row.statistic)):
        return False
    nominal = nominal_level(row.statistic)
    if nominal is None:
        return False
    return abs(row.value - nominal) > 1.96 * sqrt(nominal * (1 - nominal) / max(row.used, 1))


def _notes(sweep: Sweep, entries: Sequence[Entry], layout: TableLayout, paired: bool) -> list[str]:
    notes = [f"{sweep.reps:,} replications."]
    if layout.mcse:
        notes.append(_ERRORS_NOTE)
    if paired and any(entry.failed for entry in entries):
        notes.append("Methods are compared on the samples that all of them fit.")
    for mark, explanation in _MARKS.items():
        if any(mark in entry.marks for entry in entries):
            notes.append(explanation)
    return notes


# Rates of convergence, and requirements for power


def rate_tables(
    sweep: Sweep,
    rates: Sequence[ConvergenceRate],
    requirements: Sequence[PowerRequirement],
    layout: TableLayout,
) -> list[Table]:
    """Return a table of the rates of convergence, and one of the requirements along each key. None is empty."""
    tables = [_convergence_table(sweep, rates, layout)]
    by_key = group_by(requirements, lambda requirement: requirement.key)
    for number, (key, along_key) in enumerate(by_key.items(), start=1):
        name = "required" if number == 1 else f"required_{number}"
        tables.append(_requirements_table(sweep, name, key, along_key, layout))
    return [table for table in tables if table.entries]


def _convergence_table(sweep: Sweep, rates: Sequence[ConvergenceRate], layout: TableLayout) -> Table:
    entries = [_rate_entry(sweep, rate, layout) for rate in rates if _is_chosen(rate.target, layout)]
    note = "Least-squares slopes of the logarithm of each error on that of n."
    if any(entry.marks for entry in entries):
        note += f" † marks a slope between just two points: {TWO_SIZES}."
    return _rate_table(sweep, "convergence", "Rates of convergence", entries, [], note, layout)


def _requirements_table(
    sweep: Sweep, name: str, key: str, requirements: Sequence[PowerRequirement], layout: TableLayout
) -> Table:
    requirements = [requirement for requirement in requirements if _is_chosen(requirement.target, layout)]
    entries = [
        _rate_entry(sweep, requirement, layout, power=f"{100 * requirement.power:g}%", side=requirement.side)
        for requirement in requirements
    ]
    has_both_sides = len({requirement.side for requirement in requirements}) > 1
    inner_labels = ["side", "power"] if has_both_sides else ["power"]
    quantity = "sample size" if key == "dgp.n" else sweep.headings[key]
    caption = f"The {quantity} at which a test reaches a given power"
    note = "Interpolated between neighbouring cells."
    return _rate_table(sweep, name, caption, entries, inner_labels, note, layout)


def _rate_table(
    sweep: Sweep,
    name: str,
    caption: str,
    entries: Sequence[Entry],
    inner_labels: Sequence[str],
    note: str,
    layout: TableLayout,
) -> Table:
    """The rows are headed by the target, the swept keys that the entries have, and then the `inner_labels`."""
    row_labels = ["target"]
    for key in sweep.keys:
        if any(key in entry.labels for entry in entries):
            row_labels.append(key)
    row_labels += inner_labels
    notes = [note, _ERRORS_NOTE] if layout.mcse else [note]
    return Table(name, caption, row_labels, ["statistic"], entries, sweep.headings, notes, simulated=False)


def _rate_entry(
    sweep: Sweep, result: ConvergenceRate | PowerRequirement, layout: TableLayout, **inner_labels: str
) -> Entry:
    labels = {
        **result.labels,
        "target": sweep.target_names[result.target],
        "statistic": heading(result.statistic),
        **inner_labels,
    }
    if not isfinite(result.value):
        return Entry(labels, result.note or "n/a")
    text, aside = _value_and_aside(result.value, result.mcse, layout)
    marks = "†" if result.note == TWO_SIZES else ""
    return Entry(labels, text, aside, marks, format_in_full(result.value, result.mcse))
