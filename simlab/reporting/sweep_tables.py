"""The tables of a sweep, in the layout that the user chooses."""

from collections.abc import Callable, Sequence
from math import sqrt

from ..core.errors import SimlabError, unknown
from ..running.options import TableLayout
from .measures import MEASURES, REJECTION, heading
from .summary import Line, Sweep, describe, short, without
from .tables import Entry, Table, number

_ESTIMATES = ("bias", "sd", "rmse", "median_bias", "mad", "se_over_sd", "coverage_", "length_")
_FUNCTIONS = ("integrated_", "imse", "sample_imse", "pointwise_", "uniform_")
_RATES = ("size", "specification", "power", "adjusted_power")
_OFF_NOMINAL = "* marks a rate that differs from its nominal value at the 5% level."


def check_layout(layout: TableLayout, keys: Sequence[str]) -> None:
    """What can be checked before any replication is run."""
    valid, placed = [*keys, "target", "statistic"], [*layout.rows, *layout.columns]
    for position, key in enumerate(placed):
        if key not in valid:
            raise unknown("swept key", key, valid, "table.rows" if key in layout.rows else "table.columns")
        if key in placed[:position]:
            raise SimlabError(f"table.rows and table.columns name {key} twice; place it once")
    for name in layout.statistics:
        stem = name.rpartition("_")[0]
        if not (name in MEASURES or stem in (*MEASURES, "share_dim") or REJECTION.fullmatch(name)):
            known = [f"{x}_0.95" if definition.levelled else x for x, definition in MEASURES.items()]
            raise unknown(
                "statistic", name, [*known, "reject_0.05", "adjusted_power_0.05"], "table.statistics"
            )


def _nominal(sweep: Sweep, line: Line) -> float | None:
    found = REJECTION.fullmatch(line.statistic)
    is_size = found and found[2] == "reject" and not sweep.gap(line.point, line.target)
    is_coverage = line.statistic.startswith(("coverage_", "uniform_coverage_"))
    return float(line.statistic.rpartition("_")[2]) if is_size or is_coverage else None


def _entry(sweep: Sweep, line: Line, layout: TableLayout, table: str) -> Entry:
    nominal, used = None if table == "differences" else _nominal(sweep, line), line.replications - line.failed
    off = nominal is not None and abs(line.value - nominal) > 1.96 * sqrt(nominal * (1 - nominal) / used)
    name = line.statistic if table == "digest" else heading(line.statistic)
    if table in _RATES:  # the caption says what they are
        name = name.replace("reject ", "").replace("adjusted power ", "")
    labels = {**line.point.labels, "target": line.target, "statistic": name}
    aside = f"({number(line.mcse, layout.digits)})" if layout.mcse else ""
    detail = f"{line.value:.6g} ± {line.mcse:.2g}"
    return Entry(
        labels, number(line.value, layout.digits), aside, "*" * off, detail, line.point.cell, line.failed
    )


def _without_repeats(sweep: Sweep, lines: list[Line], layout: TableLayout) -> tuple[list[Line], list[str]]:
    """Keys that only move the null change nothing but rejection rates. Returns those that a table can omit."""
    idle = [
        key
        for key in sweep.keys
        if key.startswith(("alternative", "h0.")) and key not in layout.rows + layout.columns
    ]
    if any(REJECTION.fullmatch(line.statistic) for line in lines):
        return lines, [key for key in idle if len({line.point.labels[key] for line in lines}) == 1]
    return list({(without(x.point.labels, *idle), x.target, x.statistic): x for x in lines}.values()), idle


def _table(sweep: Sweep, name: str, caption: str, lines: list[Line], layout: TableLayout) -> Table:
    """Keys that the layout leaves out go to the rows, and the statistic to the columns."""
    lines, idle = _without_repeats(sweep, lines, layout)
    entries = [_entry(sweep, line, layout, name) for line in lines]
    targets = list(dict.fromkeys(entry.labels["target"] for entry in entries))
    placed = [*layout.rows, *layout.columns]
    several = ["target"] if len(targets) > 1 or sweep.keys == idle else []
    rows = [*(key for key in several if key not in placed), *layout.rows]
    rows += [key for key in sweep.keys if key not in placed + idle]
    columns = [*layout.columns, *([] if "statistic" in placed else ["statistic"])]
    if len(targets) == 1 and "target" not in rows + columns and targets != ["sieve"]:
        caption += f": {targets[0]}"
    notes = [f"{max(sweep.manifest.reps.values()):,} replications."]
    notes += ["Monte Carlo standard errors are in parentheses."] * layout.mcse
    notes += [_OFF_NOMINAL] * any(entry.marks for entry in entries)
    return Table(
        name, layout.caption or caption, rows, columns, entries, {k: short(k) for k in sweep.keys}, notes
    )


def custom_table(sweep: Sweep, layout: TableLayout, kind: str = "table") -> Table:
    """The statistics in the layout, or else the rejection rates."""
    lines = _lines(sweep, layout)
    known = dict.fromkeys(line.statistic for line in lines)
    for name in layout.statistics:
        if name not in known:
            raise unknown("statistic", name, known, "table.statistics")
    names = layout.statistics or [name for name in known if REJECTION.fullmatch(name)]
    chosen = [line for name in names for line in lines if line.statistic == name]
    return _table(sweep, kind, "Monte Carlo results", chosen, layout)


def _lines(sweep: Sweep, layout: TableLayout) -> list[Line]:
    known = dict.fromkeys(line.target for line in sweep.lines if line.target)
    for target in layout.targets:
        if target not in known:
            raise unknown("target", target, known, "table.targets")
    return [line for line in sweep.lines if line.target in (layout.targets or known)]


def standard_tables(sweep: Sweep, layout: TableLayout, differences: Sequence[Line]) -> list[Table]:
    lines = _lines(sweep, layout)

    def rejection(kind: str, null: Callable[[float | None], bool]) -> Callable[[Line], bool]:
        return lambda x: f"{kind}_" in x.statistic and null(sweep.gap(x.point, x.target))

    chosen = len({line.statistic for line in lines if line.statistic.startswith("share_dim")}) > 1 and any(
        line.statistic.startswith("share_dim") and line.value < 1 for line in lines
    )
    powered = {line.target for line in lines if sweep.gap(line.point, line.target)}
    kinds: list[tuple[str, str, Callable[[Line], bool]]] = [
        ("size", "Rejection rates under the null", rejection("reject", lambda gap: gap == 0)),
        (
            "specification",
            "Rejection rates of specification tests",
            rejection("reject", lambda gap: gap is None),
        ),
        ("power", "Power", lambda x: "reject_" in x.statistic and x.target in powered),
        ("adjusted_power", "Size-adjusted power", rejection("adjusted_power", lambda gap: True)),
        ("estimates", "Accuracy of the estimates", lambda x: x.statistic.startswith(_ESTIMATES)),
        ("functions", "Accuracy of the estimated functions", lambda x: x.statistic.startswith(_FUNCTIONS)),
        ("dimension", "The sieve dimension in use", lambda x: chosen and x.target == "sieve"),
    ]
    tables = [custom_table(sweep, layout)] if layout.statistics else []
    for name, caption, wanted in kinds:
        found = [line for line in lines if wanted(line)]
        if name == "dimension":
            found.sort(key=lambda line: (len(line.statistic), line.statistic))
        if name == "estimates" and not found:
            found = [line for line in lines if line.statistic == "mean"]
        tables += [_table(sweep, name, caption, found, layout)] if found else []
    shown = [
        x
        for x in differences
        if x.statistic.startswith(("bias", "rmse", "coverage", "imse", sweep.main_rate))
    ]
    if shown := [line for line in shown if line.target in (layout.targets or [line.target])]:
        baseline = describe({k: x for k, x in sweep.points[0].labels.items() if k.startswith("method")})
        tables.append(_table(sweep, "differences", f"Paired differences from {baseline}", shown, layout))
    return tables
