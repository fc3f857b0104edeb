"""A study's own table or figure, as the manifest describes it: each number with its cell and its measure.

Printed values are only copied into that description: no cell's settings depend on one.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from ..aggregators.measures import heading
from ..aggregators.replications import Replications
from ..aggregators.wording import key_headings
from ..config.tree import head
from ..errors import SimlabError, shorten, unknown
from ..log import log
from ..runner.options import CELL_KEYS, TableLayout
from ..runner.runner import trial
from .checks import check_entries, check_measures, checked_layout, sole_target
from .grid import Design, Grid, Row, Value, filled, label, matching
from .printed import COLUMNS, printed_rows, read_design
from .study import StatisticSpec


@dataclass(frozen=True)
class _Wanted:
    """A number of the table. `printed` is the part of its design that its `row` of printed numbers names."""

    design: Design
    statistic: StatisticSpec
    slots: Mapping[str, str]
    row: Mapping[str, str] = field(default_factory=dict)
    printed: Design = field(default_factory=dict)


def _alike(ours: Value, theirs: Value) -> bool:
    return ours.text == theirs.text or label(ours.value) == label(theirs.value) or ours.value == theirs.value


def _keys(designs: list[Design]) -> list[str]:
    return list(dict.fromkeys(key for design in designs for key in design))


def _why(reasons: Mapping[str, str], text: str, where: str) -> str:
    """The reason under the first regular expression that is found in the text."""
    try:
        return next((reason for pattern, reason in reasons.items() if re.search(pattern, text)), "")
    except re.error as error:
        fix = "put a backslash before brackets that stand for themselves"
        raise SimlabError(f"{where}: {shorten(error.pattern)} is no regular expression; {fix}") from None


class Exhibit:
    """Collects in `rows` the cells that its numbers need."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.study, self.where = grid, grid.study, grid.where
        self.rows: list[Row] = []
        idle = {key for key, spec in self.study.labels.items() if not (spec.key or spec.values)}
        self._notes = idle.difference(*grid.designs)  # labels that only tell printed numbers apart
        self._tried = cache(lambda cell: Replications(grid.factory.records[cell.id], trial(cell)))

    def describe(
        self, name: str, reps: int | None, table: TableLayout, vouched: bool = False
    ) -> dict[str, Any]:
        """Without `reps` it uses all. Unless it is `vouched` for, as a packaged paper is, a trial checks it."""
        study, wanted = self.study, list(self._wanted()) if self.study.kind not in ("fit", "delta") else []
        order = {id(statistic): j for j, statistic in enumerate(study.statistics.values())}
        designs = [x.design for x in wanted]
        entries = [
            self._entry(x, designs) for x in sorted(wanted, key=lambda x: order.get(id(x.statistic), 0))
        ]
        if entries and not any(entry["cell"] for entry in entries):
            raise SimlabError(f"{name}: {entries[0]['skipped']}")
        layout = {
            key: getattr(table, key) for key in ("rows", "columns") if getattr(table, key)
        } | study.layout
        if not study.statistics and "statistic" not in [*layout.get("rows", ()), *layout.get("columns", ())]:
            layout["columns"] = [*layout.get("columns", ()), "statistic"]
        in_force = study.departures if study.reading == "matched" else []
        changes = [f"{key}={label(x)}" for key, x in study.overrides.items()]
        description = {
            "id": name,
            **dict(zip(("paper", "name"), name.rpartition("/")[::2], strict=True)),
            **{key: getattr(study, key) for key in ("source", "citation", "title", "kind", "note")},
            "layout": checked_layout(study.kind, layout, entries, f"{self.where}.layout"),
            "names": key_headings([key for key in _keys(designs) if "." in key], {})
            | {key: spec.name for key, spec in study.labels.items() if spec.name},
            "departures": [{"name": x.name, "text": x.text, "basis": x.basis} for x in in_force],
            "reps": reps,
            "cells": list(dict.fromkeys(entry["cell"] for entry in entries if entry["cell"])),
            "entries": [entry for entry in entries if entry["cell"] or study.kind == "table"],
            "skipped": "",
            "varied": ", ".join(changes) if any(entry.get("varied") for entry in entries) else "",
        }
        check_entries(description, self.where)
        if not vouched or study.overrides or self.grid.factory.catalogue.own_files:
            cells = {row.cell.id: row.cell for row in self.rows if row.cell}
            check_measures(description, lambda identity: self._tried(cells[identity]), self.where)
        return description

    def _wanted(self) -> Iterator[_Wanted]:
        """A printed number goes with the designs that agree with its own. The other designs get every statistic."""
        study, designs = self.study, self.grid.designs
        keys = [*study.labels, *_keys(designs)]
        rows, used, left = printed_rows(study.published, f"{self.where}: published", keys), set(), []

        @cache
        def agreeing(text: str) -> list[int]:
            own = read_design(text)
            for key in own.keys() - keys:
                if head(key) not in CELL_KEYS:
                    raise unknown("label", key, keys, f"{self.where}: published")
            found = [
                j for j, x in enumerate(designs) if all(_alike(own[k], x[k]) for k in own.keys() & x.keys())
            ]
            return [j for j in found if designs[j].keys() == own.keys()] or found

        for row in rows:
            printed = read_design(row["design"])
            left += [] if agreeing(row["design"]) else [row["design"]]
            for j in agreeing(row["design"]):
                used.add(j)
                design = {key: designs[j].get(key, x) for key, x in printed.items()}
                yield _Wanted(design | designs[j], *self._statistic(row), row, design)
        if left:
            log.warning(
                f"{len(left):,} printed numbers belong to no cell of the study, such as that of {left[0]}"
            )
        names = study.layout.get("statistics") or ()
        asked = [{"statistic": str(x), "target": ""} for x in ([names] if isinstance(names, str) else names)]
        shown = [
            self._statistic(x) for x in asked or {(x["statistic"], x["target"]): x for x in rows}.values()
        ]
        for design in (design for j, design in enumerate(designs) if j not in used):
            yield from (_Wanted(design, *x) for x in shown if asked or not x[0].change)

    def _statistic(self, row: Mapping[str, str]) -> tuple[StatisticSpec, dict[str, str]]:
        """One of the study's `statistics`, or else a measure of summary.csv."""
        name, target = row["statistic"], row["target"]
        if self.study.statistics:
            found, slots = matching(self.study.statistics, name, f"{self.where}: statistics")
            if not found.targets:
                raise SimlabError(
                    f"{self.where}: statistics: targets=[] names nothing; give one, such as functional"
                )
        else:
            found, slots = StatisticSpec((), name), {"statistic": heading(name) if name else ""}
        return (replace(found, targets=(target,)), slots | {"target": target}) if target else (found, slots)

    def _row(self, design: Design, wanted: _Wanted) -> Row:
        """Labelled also by what its statistic sets, so that summary.csv tells its cells apart."""
        settings = self.grid.settings(design, wanted.statistic, wanted.slots)
        row = self.grid.row(design, settings)
        own = {key: label(settings[key]) for key in wanted.statistic.settings if key in settings}
        labels = {key: x for key, x in row.labels.items() if key not in self._notes}
        self.rows.append(replace(row, labels=labels | own))
        return row

    def _entry(self, wanted: _Wanted, designs: list[Design]) -> dict[str, Any]:
        study, design, statistic, row = self.study, wanted.design, wanted.statistic, wanted.row
        moved = read_design(row.get("compare_at", ""))
        compared = moved | {k: x for k, x in design.items() if k not in wanted.printed} if moved else design
        ours, printed = self._row(compared, wanted), moved or wanted.printed if row else design
        varied = False
        if study.overrides or printed.keys() != compared.keys():
            original = self.grid.row(printed, self.grid.settings(printed, statistic, wanted.slots, False))
            varied = not (ours.cell and original.cell and ours.cell.id == original.cell.id)
        if self.grid.strict and not ours.cell and not varied:
            own = ", ".join(sorted(self.grid.factory.catalogue.own_files))
            raise SimlabError(f"{ours.skipped} (in use: your {own})" if own else ours.skipped)
        measure = filled(statistic.measure, wanted.slots)
        entry: dict[str, Any] = {
            "labels": {key: self.grid.shown(key, x) for key, x in design.items()}
            | dict(wanted.slots)
            | {key: filled(text, wanted.slots) for key, text in statistic.shown.items()},
            "cell": ours.cell and ours.cell.id,
            "targets": statistic.targets
            or ([sole_target(self._tried(ours.cell), measure, self.where)] if ours.cell else []),
            "measure": measure,
        }
        extras = {"varied": varied, "skipped": ours.skipped, "absolute": statistic.absolute}
        entry |= {key: x for key, x in extras.items() if x} | (
            {"scale": statistic.scale} if statistic.scale != 1 else {}
        )
        if statistic.change:
            base = self._row(self._base(design, statistic.change, designs), wanted)
            entry |= {"base": base.cell.id} if base.cell else {"cell": None, "skipped": base.skipped}
        if row.get("value"):
            entry["published"] = {key: row[key] for key in COLUMNS}
            if further := [f"{key}={x.text}" for key, x in design.items() if key not in wanted.printed]:
                entry["published"]["design"] = ";".join(filter(None, [row["design"], *further]))
            entry["why"] = _why(study.why, f"{row['design']} {row['statistic']}", f"{self.where}.why")
            if study.reading == "stated" and study.departures:
                entry["why"] = (
                    f"The stated reading leaves out: {'; '.join(x.name for x in study.departures)}."
                )
        return entry

    def _base(self, design: Design, key: str, designs: list[Design]) -> Design:
        """The last design before this one that differs from it only in a key."""
        alike = [x for x in designs[: designs.index(design)] if x | {key: ""} == design | {key: ""}]
        if not alike:
            texts = ";".join(f"{name}={x.text}" for name, x in design.items())
            fix = "list another value of that label before it"
            raise SimlabError(f"{self.where}: statistics: change={key} has no base for {texts}; {fix}")
        return alike[-1]
