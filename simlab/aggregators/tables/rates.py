"""The tables of the rates of convergence, and of what the tests need for a given power."""

from collections.abc import Sequence
from math import isfinite

from ...runner.options import TableLayout
from ..measures import heading
from ..names import Names, concatenated
from ..rates import TWO_SIZES, ConvergenceRate, PowerRequirement
from ..summary import Sweep, group_by
from .digits import format_fixed, format_in_full, format_with_error
from .layout import Layout
from .sweep import ERRORS_NOTE
from .table import Entry, Table


def rate_tables(
    sweep: Sweep,
    rates: Sequence[ConvergenceRate],
    requirements: Sequence[PowerRequirement],
    keys: TableLayout,
) -> list[Table]:
    """Return a table of the rates of convergence, and one of the requirements along each key. None is empty."""
    layout = Layout.of_keys(keys)
    tables = [_convergence_table(sweep, rates, layout)]
    by_key = group_by(requirements, lambda requirement: requirement.key)
    for number, (key, along_key) in enumerate(by_key.items(), start=1):
        name = "required" if number == 1 else f"required_{number}"
        tables.append(_requirements_table(sweep, name, key, along_key, layout))
    return [table for table in tables if table.entries]


def _convergence_table(sweep: Sweep, rates: Sequence[ConvergenceRate], layout: Layout) -> Table:
    entries = [_rate_entry(rate, layout) for rate in rates if layout.shows(rate.target)]
    note = "Least-squares slopes of the logarithm of each error on that of n."
    if any(entry.marks for entry in entries):
        note += f" † marks a slope between just two points: {TWO_SIZES}."
    return _rate_table(sweep, "convergence", "Rates of convergence", entries, [], note, layout)


def _requirements_table(
    sweep: Sweep, name: str, key: str, requirements: Sequence[PowerRequirement], layout: Layout
) -> Table:
    requirements = [requirement for requirement in requirements if layout.shows(requirement.target)]
    entries = [
        _rate_entry(requirement, layout, power=f"{100 * requirement.power:g}%", side=requirement.side)
        for requirement in requirements
    ]
    has_both_sides = len({requirement.side for requirement in requirements}) > 1
    inner_labels = ["side", "power"] if has_both_sides else ["power"]
    quantity = "sample size" if key == "dgp.n" else sweep.headings[key]
    caption = concatenated("The ", quantity, " at which a test reaches a given power")
    note = "Interpolated between neighbouring cells."
    return _rate_table(sweep, name, caption, entries, inner_labels, note, layout)


def _rate_table(
    sweep: Sweep,
    name: str,
    caption: str,
    entries: Sequence[Entry],
    inner_labels: Sequence[str],
    note: str,
    layout: Layout,
) -> Table:
    """The rows are headed by the target, the swept keys that the entries have, and then the `inner_labels`."""
    row_labels = ["target"]
    for key in sweep.keys:
        if any(key in entry.labels for entry in entries):
            row_labels.append(key)
    row_labels += inner_labels
    notes = [note, ERRORS_NOTE] if layout.mcse else [note]
    layout = Layout(rows=tuple(row_labels), columns=("statistic",))
    return layout.arrange(name, entries, Names.of(sweep), caption, notes, simulated=False)


def _rate_entry(result: ConvergenceRate | PowerRequirement, layout: Layout, **inner_labels: str) -> Entry:
    labels = {
        **result.labels,
        "target": result.target,
        "statistic": heading(result.statistic),
        **inner_labels,
    }
    if not isfinite(result.value):
        return Entry(labels, result.note or "n/a")
    text, error = format_with_error(result.value, result.mcse)
    if layout.digits is not None:
        text, error = format_fixed(result.value, layout.digits), format_fixed(result.mcse, layout.digits)
    marks = "†" if result.note == TWO_SIZES else ""
    aside = f"({error})" if layout.mcse else ""
    return Entry(labels, text, aside, marks, format_in_full(result.value, result.mcse), value=result.value)
