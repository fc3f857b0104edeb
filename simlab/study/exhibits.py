"""The table or figure that a study defines, as the manifest describes it: each number with its cell and measure.

Such an *exhibit* sets simlab's numbers beside printed ones. `Exhibit.describe` lists the numbers, makes the cell
that each needs, and checks all of it before any replication is stored. `aggregators.comparison` later computes
the numbers from that description alone.

Printed values are only copied into the description. No cell's settings depend on one.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..aggregators.measures import compute, heading, statistics
from ..aggregators.names import Heading, flat_names
from ..aggregators.replications import Replications, Target
from ..aggregators.tables.exhibits import TABLE_KEYS, exhibit_layout
from ..aggregators.wording import key_headings
from ..config.tree import head
from ..core.sieves.basis import Sieve
from ..errors import SimlabError, shorten, unknown
from ..fields import Interval, Terms
from ..log import log
from ..runner.cells import Cell
from ..runner.options import CELL_KEYS, TableLayout
from ..runner.runner import first_success
from ..settings import convert
from .grid import Design, Grid, Row, Slots, Value, fill_slots, label, matching
from .narrowing import as_list
from .printed import COLUMNS, PrintedRow, is_number, printed_rows, read_design
from .study import StatisticSpec, without_keys

# One number in the manifest: its `labels`, `cell`, `targets` and `measure`, and where they apply, `varied`,
# `skipped`, `absolute`, `scale`, the `base` cell of a change, the `published` row, and `why` it may differ.
Entry = dict[str, Any]

_LAYOUT_TYPES: dict[str, Any] = {
    "rows": tuple[str, ...],
    "columns": tuple[str, ...],
    "panels": tuple[str, ...],
    "series": tuple[str, ...],
    "statistics": tuple[str, ...],
    "x": str,
    "xlabel": Heading,
    "ylabel": Heading,
    "basis": str,
    "centre": float,
    "over": Interval,
    "limits": Interval,
    "k": tuple[Terms, ...],
    "terms_beyond_k": int,
}
_LAYOUT_DEFAULTS = {"rows": (), "columns": (), "panels": (), "series": (), "xlabel": "", "ylabel": ""}
_LAYOUT_NEEDED = {"power": ("x",), "delta": ("basis", "centre", "over", "k")}  # by kind
_COLUMN_NEEDED = {"pointwise": "curve_se", "functions": "curve"}  # of the store, by kind
_KINDS_WITHOUT_CELLS = ("fit", "delta")
_ANY_LEVEL = [0.05]  # for listing the measures that a target has


@dataclass(frozen=True)
class _Number:
    """A number that the exhibit shows.

    Attributes
    ----------
    design : the design that gives it.
    statistic, slots : what it measures, and the slots in the statistic's printed name.
    printed : its row among the printed numbers, if it has one.
    printed_design : the part of the design that this row names. The study may vary further keys.
    """

    design: Design
    statistic: StatisticSpec
    slots: Slots
    printed: PrintedRow = field(default_factory=dict)
    printed_design: Design = field(default_factory=dict)


class Exhibit:
    """The table or figure of a study.

    Attributes
    ----------
    rows : those of the cells that its numbers need, which `describe` collects.
    """

    def __init__(self, grid: Grid) -> None:
        self.rows: list[Row] = []
        self._grid = grid
        self._study = grid.study
        self._where = grid.where
        self._trials: dict[str, Replications] = {}
        # These labels set nothing and no design has them. They only tell printed numbers apart.
        without_settings = {key for key, spec in grid.study.labels.items() if not (spec.key or spec.values)}
        self._print_only_labels = without_settings.difference(*grid.designs)

    def describe(
        self, name: str, reps: int | None, table: TableLayout, is_packaged: bool = False
    ) -> dict[str, Any]:
        """Make the exhibit's cells, and return its description for the manifest.

        Parameters
        ----------
        name : such as ``hsu_kuan/1``.
        reps : the replications that it uses, or None for all that the study has.
        table : the study's ``table`` keys, whose rows and columns serve unless its ``layout`` has some.
        is_packaged : if so, and if the user has changed nothing, its cells need no trial replication.
        """
        study = self._study
        numbers = [] if study.kind in _KINDS_WITHOUT_CELLS else self._numbers()
        designs = [number.design for number in numbers]
        entries = [self._entry(number, designs) for number in self._by_statistic(numbers)]
        cells = list(dict.fromkeys(entry["cell"] for entry in entries if entry["cell"]))
        if entries and not cells:
            raise SimlabError(f"{name}: {entries[0]['skipped']}")

        paper, _, name_in_paper = name.rpartition("/")
        description = {
            "id": name,
            "paper": paper,
            "name": name_in_paper,
            "source": study.source,
            "citation": study.citation,
            "title": study.title,
            "kind": study.kind,
            "note": study.note,
            "layout": self._layout(table, entries),
            "names": self._headings(designs),
            "departures": self._departures_in_force(),
            "reps": reps,
            "cells": cells,
            "entries": [entry for entry in entries if entry["cell"] or study.kind == "table"],
            "skipped": "",
            "varied": "",
        }
        if any(entry.get("varied") for entry in entries):
            description["varied"] = ", ".join(
                f"{key}={label(value)}" for key, value in study.overrides.items()
            )
        _check_entries(description, self._where)
        if not is_packaged or study.overrides or self._grid.factory.catalogue.user_files:
            self._check_measures(entries)
        return description

    # Which numbers there are

    def _numbers(self) -> list[_Number]:
        """Give each printed number to the designs that agree with it, and the other designs every statistic."""
        designs = self._grid.designs
        keys = [*self._study.labels, *_keys_in(designs)]
        rows = printed_rows(self._study.published, f"{self._where}: published", keys)
        numbers = []
        agreeing: dict[str, list[int]] = {}
        for row in rows:
            printed_design = read_design(row["design"])
            if row["design"] not in agreeing:
                agreeing[row["design"]] = self._agreeing_designs(printed_design, keys)
            for index in agreeing[row["design"]]:
                # The keys are in the printed order, and the values as the study spells them.
                design = printed_design | designs[index]
                named_part = {key: design[key] for key in printed_design}
                statistic, slots = self._statistic(row["statistic"], row["target"])
                numbers.append(_Number(design, statistic, slots, row, named_part))

        strays = [row["design"] for row in rows if not agreeing[row["design"]]]
        if strays:
            log.warning(
                f"{len(strays):,} printed numbers belong to no cell of the study, such as that of {strays[0]}"
            )
        with_print = set().union(*agreeing.values())
        statistics_shown = self._statistics_without_print(rows)
        for index, design in enumerate(designs):
            if index not in with_print:
                numbers += [_Number(design, statistic, slots) for statistic, slots in statistics_shown]
        return numbers

    def _agreeing_designs(self, printed: Design, keys: Sequence[str]) -> list[int]:
        """Return the places of the designs that agree with a printed one. Those with its very keys are preferred."""
        for key in printed:
            if key not in keys and head(key) not in CELL_KEYS:
                raise unknown("label", key, keys, f"{self._where}: published")
        designs = self._grid.designs
        agreeing = []
        for index, design in enumerate(designs):
            if all(_are_alike(printed[key], design[key]) for key in printed.keys() & design.keys()):
                agreeing.append(index)
        exact = [index for index in agreeing if designs[index].keys() == printed.keys()]
        return exact or agreeing

    def _statistics_without_print(self, rows: Sequence[PrintedRow]) -> list[tuple[StatisticSpec, Slots]]:
        """Return the statistics of a design with no printed number: the layout's, or else all that are printed."""
        names = self._study.layout.get("statistics")
        if isinstance(names, str) and names:
            names = [names]
        if names:
            return [self._statistic(str(name), "") for name in names]
        printed = dict.fromkeys((row["statistic"], row["target"]) for row in rows)
        candidates = [self._statistic(name, target) for name, target in printed]
        return [(statistic, slots) for statistic, slots in candidates if not statistic.change]

    def _statistic(self, name: str, target: str) -> tuple[StatisticSpec, Slots]:
        """Look a name up among the study's `statistics`. If it has none, the name is a measure of summary.csv."""
        if self._study.statistics:
            statistic, slots = matching(self._study.statistics, name, f"{self._where}: statistics")
            if not statistic.targets:
                raise SimlabError(
                    f"{self._where}: statistics: targets=[] names nothing; give one, such as functional"
                )
        else:
            statistic = StatisticSpec(targets=(), measure=name)
            slots = {"statistic": heading(name) if name else ""}
        if target:
            return replace(statistic, targets=(target,)), slots | {"target": target}
        return statistic, slots

    def _by_statistic(self, numbers: Sequence[_Number]) -> list[_Number]:
        """Sort numbers into the order of the study's `statistics`."""
        places = {id(statistic): place for place, statistic in enumerate(self._study.statistics.values())}
        return sorted(numbers, key=lambda number: places.get(id(number.statistic), 0))

    # The entry of one number

    def _entry(self, number: _Number, designs: Sequence[Design]) -> Entry:
        statistic = number.statistic
        simulated, printed = _designs_to_compare(number)
        row = self._add_row(simulated, number)
        is_varied = self._is_varied(row, simulated, printed, number)
        if self._grid.is_paper and not row.cell and not is_varied:
            files = ", ".join(sorted(self._grid.factory.catalogue.user_files))
            raise SimlabError(f"{row.skipped} (in use: your {files})" if files else row.skipped)

        labels = {key: self._grid.shown(key, value) for key, value in number.design.items()}
        labels |= number.slots
        labels |= {key: fill_slots(text, number.slots) for key, text in statistic.shown.items()}
        measure = fill_slots(statistic.measure, number.slots)
        targets = list(statistic.targets)
        if row.cell and not targets:
            targets = [_sole_target(self._trial(row.cell), measure, self._where)]
        entry: Entry = {
            "labels": labels,
            "cell": row.cell.id if row.cell else None,
            "targets": targets,
            "measure": measure,
        }
        if is_varied:
            entry["varied"] = True
        if row.skipped:
            entry["skipped"] = row.skipped
        if statistic.absolute:
            entry["absolute"] = True
        if statistic.scale != 1:
            entry["scale"] = statistic.scale
        if statistic.change:
            base = self._add_row(self._previous_design(number.design, statistic.change, designs), number)
            entry |= {"base": base.cell.id} if base.cell else {"cell": None, "skipped": base.skipped}
        if number.printed.get("value"):
            entry["published"] = _published_row(number)
            entry["why"] = self._why(number.printed)
        return entry

    def _add_row(self, design: Design, number: _Number) -> Row:
        """Make a design's row for a number. It is labelled by what the statistic sets too, to tell its cells apart."""
        settings = self._grid.settings(design, number.statistic, number.slots)
        row = self._grid.row(design, settings)
        labels = without_keys(row.labels, self._print_only_labels)
        labels |= {key: label(settings[key]) for key in number.statistic.settings if key in settings}
        self.rows.append(replace(row, labels=labels))
        return row

    def _is_varied(self, row: Row, simulated: Design, printed: Design, number: _Number) -> bool:
        """Tell whether overrides or further keys have made a number's cell another than the printed one."""
        if not self._study.overrides and printed.keys() == simulated.keys():
            return False
        settings = self._grid.settings(printed, number.statistic, number.slots, with_overrides=False)
        original = self._grid.row(printed, settings)
        return not (row.cell and original.cell and row.cell.id == original.cell.id)

    def _previous_design(self, design: Design, key: str, designs: Sequence[Design]) -> Design:
        """Return the last design before this one that differs from it only in a key."""
        rest = without_keys(design, [key])
        for earlier in reversed(designs[: designs.index(design)]):
            if without_keys(earlier, [key]) == rest:
                return earlier
        fix = "list another value of that label before it"
        raise SimlabError(
            f"{self._where}: statistics: change={key} has no base for {_design_text(design)}; {fix}"
        )

    def _why(self, printed: PrintedRow) -> str:
        """Return the reason that the study gives why a number may differ from print, or ""."""
        study = self._study
        reason = ""
        try:
            for pattern, text in study.why.items():
                if re.search(pattern, f"{printed['design']} {printed['statistic']}"):
                    reason = text
                    break
        except re.error as error:
            fix = "put a backslash before brackets that stand for themselves"
            raise SimlabError(
                f"{self._where}.why: {shorten(error.pattern)} is no regular expression; {fix}"
            ) from None
        if study.reading == "stated" and study.departures:
            names = "; ".join(departure.name for departure in study.departures)
            return f"The stated reading leaves out: {names}."
        return reason

    # The rest of the description

    def _layout(self, table: TableLayout, entries: Sequence[Entry]) -> dict[str, Any]:
        """Return the checked layout. Measures of summary.csv get the columns, unless they have a place."""
        layout: dict[str, Any] = {}
        if table.rows:
            layout["rows"] = table.rows
        if table.columns:
            layout["columns"] = table.columns
        layout |= self._study.layout
        placed = [key for place in ("panels", "rows", "columns") for key in as_list(layout.get(place) or ())]
        if not self._study.statistics and "statistic" not in placed:
            layout["columns"] = [*as_list(layout.get("columns") or ()), "statistic"]
        return _checked_layout(self._study.kind, layout, entries, f"{self._where}.layout")

    def _headings(self, designs: Sequence[Design]) -> dict[str, Any]:
        dotted_keys = [key for key in _keys_in(designs) if "." in key]
        named_labels = {key: spec.name for key, spec in self._study.labels.items() if spec.name}
        given = {name: text for name, text in flat_names(self._study.names).items() if text is not None}
        return key_headings(dotted_keys, {}) | named_labels | given

    def _departures_in_force(self) -> list[dict[str, str]]:
        if self._study.reading != "matched":
            return []
        return [
            {"name": departure.name, "text": departure.text, "basis": departure.basis}
            for departure in self._study.departures
        ]

    # Trial replications

    def _trial(self, cell: Cell) -> Replications:
        """Return one replication of a cell, which shows the targets and measures that its method reports."""
        if cell.id not in self._trials:
            self._trials[cell.id] = Replications(self._grid.factory.records[cell.id], first_success(cell))
        return self._trials[cell.id]

    def _check_measures(self, entries: Sequence[Entry]) -> None:
        """Check that each entry's method reports what the entry asks of it, as far as a trial shows."""
        cells = {row.cell.id: row.cell for row in self.rows if row.cell}
        for entry in entries:
            if not entry["cell"]:
                continue
            replication = self._trial(cells[entry["cell"]])
            if replication.failed:
                continue
            for name in entry["targets"]:
                if name not in replication.targets:
                    raise unknown("target", name, replication.targets, self._where)
                _check_target(self._study.kind, replication.targets[name], entry["measure"], self._where)


def _designs_to_compare(number: _Number) -> tuple[Design, Design]:
    """Return the design to simulate for a number, and the design that its printed value belongs to.

    A row's ``compare_at`` says that the paper printed the value under another design than the one that gave it.
    """
    if not number.printed:
        return number.design, number.design
    corrected = read_design(number.printed["compare_at"])
    if not corrected:
        return number.design, number.printed_design
    return corrected | without_keys(number.design, number.printed_design), corrected


def _published_row(number: _Number) -> PrintedRow:
    """Return a number's printed row, whose design also names the further keys that the study varies."""
    row = {column: number.printed[column] for column in COLUMNS}
    further = _design_text(without_keys(number.design, number.printed_design))
    row["design"] = ";".join(filter(None, [row["design"], further]))
    return row


def _design_text(design: Design) -> str:
    return ";".join(f"{key}={value.text}" for key, value in design.items())


def _are_alike(one: Value, other: Value) -> bool:
    return one.text == other.text or label(one.value) == label(other.value) or one.value == other.value


def _keys_in(mappings: Iterable[Mapping[str, Any]]) -> list[str]:
    """List the keys of some mappings, in the order in which they first come."""
    return list(dict.fromkeys(key for mapping in mappings for key in mapping))


# Checks


def _checked_layout(
    kind: str, layout: Mapping[str, Any], entries: Sequence[Entry], where: str
) -> dict[str, Any]:
    """Check a layout and add its defaults. Without `rows`, each label that is not a column's heads the rows."""
    for key in _LAYOUT_NEEDED.get(kind, ()):
        if key not in layout:
            raise SimlabError(f"{where}: has no {key}; kind {kind} needs {', '.join(_LAYOUT_NEEDED[kind])}")
    checked: dict[str, Any] = dict(_LAYOUT_DEFAULTS)
    for key, value in layout.items():
        if key in _LAYOUT_TYPES:
            converted = convert(_LAYOUT_TYPES[key], value, f"{where}.{key}", {})
            checked[key] = (
                value if _LAYOUT_TYPES[key] is Heading else converted
            )  # JSON keeps no parsed formula
        elif kind == "table" and key in TABLE_KEYS:
            checked[key] = value  # which `exhibit_layout` reads
        else:
            log.warning(str(unknown("key", key, [*_LAYOUT_TYPES, *TABLE_KEYS * (kind == "table")], where)))
    if "rows" not in layout:
        labels = _keys_in(entry["labels"] for entry in entries)
        checked["rows"] = [key for key in labels if key not in (*checked["panels"], *checked["columns"])]
    if kind == "delta":
        for k in checked["k"]:
            terms = k + checked.get("terms_beyond_k", 0)
            Sieve(checked["basis"], terms, support=checked["over"]).check(where)
    return checked


def _check_entries(description: Mapping[str, Any], where: str) -> None:
    """Check that an exhibit has something to show, and a place for all of it."""
    kind = description["kind"]
    entries = description["entries"]
    reps = description["reps"]
    if kind in _KINDS_WITHOUT_CELLS:
        return
    if not entries:
        problem = f"{where}: shows nothing; give it printed numbers, or designs and statistics"
        if kind != "table":
            raise SimlabError(problem)
        log.warning(problem)
        return
    if reps is not None and reps < 1:
        raise SimlabError(f"{where}: reps={reps} is too few; give a count, such as reps: 1000")
    if kind == "table":
        _check_places(description["layout"], entries, f"{where}.layout")
    if kind in ("power", "pointwise"):
        for entry in entries:
            _check_rate(kind, entry["measure"], where)
            if kind == "power":
                _check_horizontal_axis(description["layout"]["x"], entry["labels"], where)


def _check_places(keys: Mapping[str, Any], entries: Sequence[Entry], where: str) -> None:
    """Refuse a layout that names an unknown label, and numbers that no label tells apart."""
    labelled = [entry["labels"] for entry in entries]
    layout = exhibit_layout(keys, labelled, where)
    layout.check(_keys_in(labelled), where)
    place, count = Counter(tuple(map(labels.get, layout.placed)) for labels in labelled).most_common(1)[0]
    if count > 1:
        raise SimlabError(
            f"{where} would put two numbers into one cell, at {', '.join(filter(None, place))}; "
            "list each printed number once, and give each of the statistics its own labels under shown"
        )


def _check_rate(kind: str, measure: str, where: str) -> None:
    level = measure.rpartition("_")[2]
    if not is_number(level):
        raise SimlabError(
            f"{where}: kind {kind} cannot draw {shorten(measure)}; use a rate, such as reject_0.05"
        )


def _check_horizontal_axis(key: str, labels: Mapping[str, str], where: str) -> None:
    if key not in labels:
        raise unknown("label", key, labels, f"{where}.layout.x")
    if not is_number(labels[key]):
        raise SimlabError(f"{where}.layout.x={key} has the value {shorten(labels[key])}; use a numeric label")


def _sole_target(replication: Replications, measure: str, where: str) -> str:
    """Return the target of a printed number that names none: the only one that has its measure."""
    targets = replication.targets
    names = [name for name, target in targets.items() if measure in statistics(target, _ANY_LEVEL)]
    if not names:  # the measure may have another level
        names = [name for name, target in targets.items() if _has_measure(target, measure)]
    if len(names) > 1:
        raise SimlabError(
            f"{where}: published: {measure} fits {', '.join(names)}; name one in a column target"
        )
    return next(iter(names or targets), "functional")


def _check_target(kind: str, target: Target, measure: str, where: str) -> None:
    if kind in ("table", "power") and not _has_measure(target, measure):
        raise unknown(f"measure of {target.name}", measure, statistics(target, _ANY_LEVEL), where)
    if kind == "qq" and not target.tests:
        raise SimlabError(f"{where}: {target.name} has no test for kind qq to draw; name other targets")
    if kind in _COLUMN_NEEDED and not target.has(_COLUMN_NEEDED[kind]):
        fix = "name a function in targets"
        if kind == "pointwise":
            fix += ", and set method.curve.bands"
        raise SimlabError(
            f"{where}: {target.name} has no {_COLUMN_NEEDED[kind]} for kind {kind} to draw; {fix}"
        )


def _has_measure(target: Target, measure: str) -> bool:
    """Tell whether a measure can be computed from a target's replications alone."""
    if "adjusted_power" in measure:  # which takes a second cell
        return False
    try:
        compute(target, measure)
    except (AssertionError, KeyError, StopIteration, TypeError, ValueError):
        return False
    return True
