"""Rates of convergence and requirements for power, as CSV files and tables."""

from collections.abc import Sequence
from math import isfinite

from ..runner.options import TableLayout
from .document import Sheet
from .measures import heading
from .rates import TWO_SIZES, Rate, Requirement
from .summary import Sweep
from .tables import Entry, Table, number, with_error


def convergence_sheet(rates: Sequence[Rate]) -> Sheet:
    keys = list(rates[0].labels) if rates else []
    rows = [
        [*x.labels.values(), x.target, x.statistic, x.value, x.mcse, x.sizes[0], x.sizes[-1], x.note]
        for x in rates
    ]
    return [*keys, "target", "statistic", "rate", "mcse", "smallest_n", "largest_n", "note"], rows


def required_sheet(sweep: Sweep, found: Sequence[Requirement]) -> Sheet:
    keys = [key for key in sweep.keys if any(key in x.labels for x in found)]
    fields = ["target", "statistic", "power", "key", "value", "mcse", "note"]
    rows = [[*(x.labels.get(key, "") for key in keys), *(getattr(x, name) for name in fields)] for x in found]
    return [*keys, *fields], rows


def _entry(sweep: Sweep, found: Rate | Requirement, layout: TableLayout, **more: str) -> Entry:
    labels = {
        **found.labels,
        "target": sweep.targets[found.target],
        "statistic": heading(found.statistic),
        **more,
    }
    if not isfinite(found.value):
        return Entry(labels, found.note or "n/a")
    text, error = with_error(found.value, found.mcse, None)
    if layout.digits:
        text, error = number(found.value, layout.digits), number(found.mcse, layout.digits)
    marks = "†" if found.note == TWO_SIZES else ""
    return Entry(labels, text, f"({error})" * layout.mcse, marks, f"{found.value:.6g} ± {found.mcse:.2g}")


def rate_tables(
    sweep: Sweep, rates: Sequence[Rate], required: Sequence[Requirement], layout: TableLayout
) -> list[Table]:
    def table(name: str, caption: str, entries: Sequence[Entry], note: str, *more: str) -> list[Table]:
        rows = ["target", *(key for key in sweep.keys if any(key in x.labels for x in entries)), *more]
        notes = [note, *["Monte Carlo standard errors are in parentheses."] * layout.mcse]
        return [Table(name, caption, rows, ["statistic"], entries, sweep.headings, notes, False)] * bool(
            entries
        )

    entries = [_entry(sweep, x, layout) for x in rates if x.target in (layout.targets or [x.target])]
    note = "Least-squares slopes of the logarithm of each error on that of n."
    if any(entry.marks for entry in entries):
        note += f" † marks a slope between just two points: {TWO_SIZES}."
    tables = table("convergence", "Rates of convergence", entries, note)
    for j, key in enumerate(dict.fromkeys(x.key for x in required)):
        own = [x for x in required if x.key == key and x.target in (layout.targets or [x.target])]
        sided = ["side"] * (len({x.side for x in own}) > 1)
        entries = [_entry(sweep, x, layout, power=f"{100 * x.power:g}%", side=x.side) for x in own]
        name = "sample size" if key == "dgp.n" else sweep.headings[key]
        caption = f"The {name} at which a test reaches a given power"
        note = "Interpolated between neighbouring cells."
        tables += table("required" + f"_{j + 1}" * bool(j), caption, entries, note, *sided, "power")
    return tables
