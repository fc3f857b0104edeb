"""The tables of a sweep, in the layout that the user chooses."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt

from ..errors import SimlabError, unknown
from ..runner.options import TableLayout
from .measures import MEASURES, REJECTION, heading, is_statistic
from .summary import Line, Sweep, collapsed
from .tables import Entry, Table, decimals_for, number, with_error
from .wording import spelt

_ESTIMATES = ("bias", "sd", "rmse", "median_bias", "mad", "se_over_sd", "coverage_", "length_")
_FUNCTIONS = ("integrated_", "imse", "sup_error", "sample_imse", "pointwise_", "uniform_")
_MARKS = {
    "*": "* marks a rate that differs from its nominal value at the 5% level.",
    "°": "° marks a difference that is within Monte Carlo error of zero.",
}


@dataclass(frozen=True)
class _Kind:
    """What sets one table apart from the others."""

    name: str
    caption: str
    heading: Callable[[str], str] = heading  # of a statistic
    paired: bool = False  # it holds differences, which are compared with zero


def _level_alone(statistic: str) -> str:
    """For a table whose caption says what its rates are."""
    return heading(statistic).replace("reject ", "").replace("adjusted power ", "")


_SIZE = _Kind("size", "Rejection rates under the null", _level_alone)
_SPECIFICATION = _Kind("specification", "Rejection rates of specification tests", _level_alone)
_POWER = _Kind("power", "Power", _level_alone)
_ADJUSTED = _Kind("adjusted_power", "Size-adjusted power", _level_alone)
_ACCURACY = _Kind("estimates", "Accuracy of the estimates")
_CURVES = _Kind("functions", "Accuracy of the estimated functions")
_DIAGNOSTICS = _Kind("diagnostics", "Means of the estimator's diagnostics")
_DIMENSION = _Kind("dimension", "The sieve dimension in use")


def check_layout(layout: TableLayout, keys: Sequence[str]) -> None:
    """What can be checked before any replication is run."""
    valid, placed = [*keys, "target", "statistic"], [*layout.rows, *layout.columns]
    for position, key in enumerate(placed):
        if key not in valid:
            raise unknown("swept key", key, valid, "table.rows" if key in layout.rows else "table.columns")
        if key in placed[:position]:
            raise SimlabError(f"table.rows and table.columns name {key} twice; place it once")
    for name in layout.statistics:
        if not is_statistic(name):
            known = [f"{x}_0.95" if definition.levelled else x for x, definition in MEASURES.items()]
            raise unknown(
                "statistic", name, [*known, "reject_0.05", "adjusted_power_0.05"], "table.statistics"
            )


def _nominal(sweep: Sweep, line: Line) -> float | None:
    found = REJECTION.fullmatch(line.statistic)
    is_size = found and found[2] == "reject" and not sweep.gap(line.point, line.target)
    is_coverage = line.statistic.startswith(("coverage_", "uniform_coverage_"))
    return float(line.statistic.rpartition("_")[2]) if is_size or is_coverage else None


def _entry(sweep: Sweep, line: Line, layout: TableLayout, kind: _Kind, digits: int | None) -> Entry:
    nominal, used = None if kind.paired else _nominal(sweep, line), line.replications - line.failed
    off = nominal is not None and abs(line.value - nominal) > 1.96 * sqrt(
        nominal * (1 - nominal) / max(used, 1)
    )
    marks = "*" * off + "°" * line.tied
    labels = {
        **line.point.labels,
        "target": sweep.targets[line.target],
        "statistic": f"{spelt(line.procedure)} {kind.heading(line.statistic)}".lstrip(),
    }
    text, error = (
        (number(line.value, layout.digits), number(line.mcse, layout.digits))
        if layout.digits
        else with_error(line.value, line.mcse, digits)
    )
    detail = f"{line.value:.6g} ± {line.mcse:.2g}"
    aside = f"({error})" if layout.mcse and used else ""
    return Entry(labels, text, aside, marks, detail, line.point.cell, line.failed)


def _digits(lines: Sequence[Line]) -> dict[tuple[str, str], int]:
    """For each target's statistic, the decimals that three in four of its errors need at most."""
    found = defaultdict(list)
    for line in lines:
        if (digits := decimals_for(line.mcse)) is not None:
            found[line.target, line.statistic].append(digits)
    return {key: sorted(own)[3 * len(own) // 4] for key, own in found.items()}


def _without_repeats(sweep: Sweep, lines: list[Line], layout: TableLayout) -> tuple[list[Line], list[str]]:
    """Keys that only move the null change nothing but rejection rates. Returns those that a table can omit."""
    idle = [key for key in sweep.null_keys if key not in layout.rows + layout.columns]
    if any(REJECTION.fullmatch(line.statistic) for line in lines):
        return lines, [key for key in idle if len({line.point.labels[key] for line in lines}) == 1]
    return collapsed(lines, idle), idle


def _table(sweep: Sweep, kind: _Kind, lines: list[Line], layout: TableLayout) -> Table:
    """Keys that the layout leaves out go to the rows, and the statistic to the columns."""
    lines, idle = _without_repeats(sweep, lines, layout)
    digits = _digits(lines)
    entries = [_entry(sweep, x, layout, kind, digits.get((x.target, x.statistic))) for x in lines]
    targets = list(dict.fromkeys(entry.labels["target"] for entry in entries))
    placed = [*layout.rows, *layout.columns]
    several = ["target"] if len(targets) > 1 or sweep.keys == idle else []
    rows = [*(key for key in several if key not in placed), *layout.rows]
    rows += [key for key in sweep.keys if key not in placed + idle]
    columns = [*layout.columns, *([] if "statistic" in placed else ["statistic"])]
    caption = kind.caption
    if len(targets) == 1 and "target" not in rows + columns and targets != ["sieve"]:
        caption += f": {targets[0]}"
    notes = [f"{max(sweep.manifest.reps.values()):,} replications."]
    notes += ["Monte Carlo standard errors are in parentheses."] * layout.mcse
    if kind.paired and any(line.failed for line in lines):
        notes.append("Methods are compared on the samples that all of them fit.")
    notes += [text for mark, text in _MARKS.items() if any(mark in entry.marks for entry in entries)]
    names = {key: name for key, name in sweep.headings.items() if key in rows or key not in ("method", "dgp")}
    return Table(kind.name, layout.caption or caption, rows, columns, entries, names, notes)


def custom_table(sweep: Sweep, layout: TableLayout, headings: Callable[[str], str] = heading) -> Table:
    """The statistics in the layout, or else the rejection rates."""
    lines = _lines(sweep, layout)
    known = dict.fromkeys(line.statistic for line in lines)
    for name in layout.statistics:
        if name not in known:
            raise unknown("statistic", name, known, "table.statistics")
    names = layout.statistics or [name for name in known if REJECTION.fullmatch(name)]
    chosen = [line for name in names for line in lines if line.statistic == name]
    return _table(sweep, _Kind("table", "Monte Carlo results", headings), chosen, layout)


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

    def having(wanted: Callable[[Line], bool]) -> list[Line]:
        return list(filter(wanted, lines))

    shares = having(lambda x: x.statistic.startswith("share_dim"))
    varies = len({x.statistic for x in shares}) > 1 and any(x.value < 1 for x in shares)
    dimension = having(lambda x: varies and x.target == "sieve")
    powered = {line.target for line in lines if sweep.gap(line.point, line.target)}
    contents = {
        _SIZE: having(rejection("reject", lambda gap: gap == 0)),
        _SPECIFICATION: having(rejection("reject", lambda gap: gap is None)),
        _POWER: having(lambda x: "reject_" in x.statistic and x.target in powered),
        _ADJUSTED: having(rejection("adjusted_power", lambda gap: True)),
        _ACCURACY: having(lambda x: x.statistic.startswith(_ESTIMATES) and x.statistic != "sd_se")
        or having(lambda x: x.statistic == "mean"),
        _CURVES: having(lambda x: x.statistic.startswith(_FUNCTIONS)),
        _DIAGNOSTICS: having(lambda x: x.statistic.startswith("mean_") and x.statistic not in MEASURES),
        _DIMENSION: sorted(dimension, key=lambda x: (len(x.statistic), x.statistic)),
    }
    tables = [custom_table(sweep, layout)] if layout.statistics else []
    tables += [_table(sweep, kind, found, layout) for kind, found in contents.items() if found]
    main = ("bias", "rmse", "coverage", "imse", sweep.main_rate)
    shown = [
        x for x in differences if x.statistic.startswith(main) and x.target in (layout.targets or [x.target])
    ]
    if shown:
        baseline = sweep.title({k: x for k, x in sweep.points[0].labels.items() if k.startswith("method")})
        kind = _Kind("differences", f"Paired differences from {baseline}", paired=True)
        tables.append(_table(sweep, kind, shown, layout))
    return tables
