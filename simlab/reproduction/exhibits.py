"""Turning a table or figure into design cells, and into the description that the manifest keeps.

Published values are only copied into that description: no cell's settings depend on one.
"""

import json
import re
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import product
from typing import Any, TypeVar

from ..config.yaml_files import scalar
from ..core.errors import SimlabError, shorten, unknown
from ..reporting.replications import Replications
from ..running.cells import Cell
from ..running.designer import Designer
from ..running.options import ReproduceOptions
from ..running.runner import trial
from .catalogue import Departure, Paper, StatisticSpec
from .checks import check_entries, check_measures, check_published, checked_layout

T = TypeVar("T")
_SLOT = re.compile(r"(?<!\$)\{(\w+)\}")
_NO_DATA = "it needs data=FILE, which is not shipped (the paper's page in docs/ says where it is)"


def _matching(patterns: Mapping[str, T], text: str, where: str) -> tuple[T, dict[str, str]]:
    """The first pattern that fits, with the numbers that stand for its ``{slots}``."""
    for pattern, value in patterns.items():
        parts = _SLOT.split(pattern)
        expression = "".join(f"(?P<{x}>[-+0-9.e]+)" if j % 2 else re.escape(x) for j, x in enumerate(parts))
        if found := re.fullmatch(expression, text):
            return value, found.groupdict()
    raise unknown("value", text, patterns, where)


def _filled(text: str, slots: Mapping[str, str]) -> str:
    return _SLOT.sub(lambda slot: slots.get(slot[1], slot[0]), text)


def _parsed(design: str) -> dict[str, str]:
    parts = (part.partition("=") for part in design.split(";"))
    return {label.strip(): value.strip() for label, _, value in parts}


def _why(reasons: Mapping[str, str], text: str, where: str) -> str:
    """The reason under the first regular expression that is found in the text."""
    try:
        return next((reason for pattern, reason in reasons.items() if re.search(pattern, text)), "")
    except re.error as error:
        fix = "put a backslash before brackets that stand for themselves"
        raise SimlabError(f"{where}: {shorten(error.pattern)} is no regular expression; {fix}") from None


class Planner:
    """Collects the cells of many exhibits, and the replications that each needs."""

    def __init__(self, options: ReproduceOptions) -> None:
        self.options, self.designer = options, Designer()
        self.cells: dict[str, Cell] = {}  # by their settings
        self.reps: dict[str, int] = {}

    def describe(self, paper: Paper, name: str) -> dict[str, Any]:
        spec, exhibit, where = paper.spec, paper.spec.exhibits[name], f"{paper.where()}: exhibits.{name}"
        published = [row for row in paper.published if row["table"] == (exhibit.like or name)]
        check_published(published, paper.where("published.csv"))
        reps = (
            self.options.reps
            or exhibit.reps
            or max((int(row["replications"]) for row in published), default=0)
        )
        departures = [x for x in spec.departures if name in (x.exhibits or [name])]
        entries = list(self._entries(paper, name, published, departures))
        for cell in (entry[key] for entry in entries for key in ("cell", "base") if key in entry):
            self.reps[cell] = max(self.reps.get(cell, 0), reps)
        in_force = departures if self.options.reading == "matched" else []
        description = {
            "id": f"{paper.name}/{name}",
            "paper": paper.name,
            "name": name,
            **{key: getattr(spec, key) for key in ("source", "citation")},
            **{key: getattr(exhibit, key) for key in ("title", "kind", "note")},
            "layout": checked_layout(exhibit.kind, exhibit.layout, entries, f"{where}.layout"),
            "names": {key: label.name for key, label in spec.labels.items() if label.name},
            "departures": [{"name": x.name, "text": x.text, "basis": x.basis} for x in in_force],
            "reps": reps,
            "cells": list(dict.fromkeys(entry["cell"] for entry in entries)),
            "entries": entries,
            "skipped": _NO_DATA if exhibit.kind == "fit" and not self.options.data else "",
        }
        check_entries(description, where)
        if paper.own or self.designer.own_files:  # the tests vouch for the packaged files
            check_measures(description, cache(self._tried), where)
        return description

    def _tried(self, identity: str) -> Replications:
        cell = next(cell for cell in self.cells.values() if cell.id == identity)
        return Replications(self.designer.records[identity], trial(cell))

    def _entries(
        self, paper: Paper, name: str, published: list[dict[str, str]], departures: list[Departure]
    ) -> Iterator[dict[str, Any]]:
        spec, exhibit = paper.spec, paper.spec.exhibits[name]
        wanted: list[tuple[dict[str, str], str, dict[str, str] | None]] = [
            (_parsed(row["design"]), row["statistic"], None if exhibit.like else row) for row in published
        ]
        for values in product(*exhibit.designs.values()):
            wanted += [(dict(zip(exhibit.designs, values, strict=True)), x, None) for x in exhibit.statistics]
        designs = [design for design, _, _ in wanted]
        order = list(spec.statistics.values())
        where = f"{paper.where()}: statistics"
        found = [
            (*_matching(spec.statistics, statistic, where), design, row) for design, statistic, row in wanted
        ]

        def cell(design: Mapping[str, str], statistic: StatisticSpec, slots: Mapping[str, str]) -> str:
            layers = [spec.settings, *(self._label(paper, *x)[1] for x in design.items())]
            layers += [exhibit.settings, statistic.settings]
            layers += [
                getattr(x, self.options.reading) for x in departures if x.when.items() <= design.items()
            ]
            return self._cell({k: x for layer in layers for k, x in layer.items()}, {**design, **slots})

        for statistic, slots, design, row in sorted(found, key=lambda x: order.index(x[0])):
            labels = {key: self._label(paper, key, value)[0] for key, value in design.items()}
            headings = {key: _filled(text, slots) for key, text in statistic.shown.items()}
            compared = _parsed(row["compare_at"]) if row and row["compare_at"] else design
            entry: dict[str, Any] = {
                "labels": labels | slots | headings,
                "cell": cell(compared, statistic, slots),
                "targets": statistic.targets,
                "measure": _filled(statistic.measure, slots),
            }
            if not statistic.targets:
                raise SimlabError(f"{where}: targets=[] names nothing; give one, such as functional")
            if statistic.change:
                alike = [
                    x
                    for x in designs[: designs.index(design)]
                    if x | {statistic.change: ""} == design | {statistic.change: ""}
                ]
                if not alike:
                    fix = "list another value of that label before it"
                    raise SimlabError(f"{where}: change={statistic.change} has no base for {design}; {fix}")
                entry["base"] = cell(alike[-1], statistic, slots)
            if row:
                entry["published"] = {key: value for key, value in row.items() if key != "table"}
                text = f"{row['design']} {row['statistic']}"
                entry["why"] = _why(exhibit.why, text, f"{paper.where()}: exhibits.{name}.why")
                if self.options.reading == "stated" and departures:
                    entry["why"] = f"The stated reading leaves out: {'; '.join(x.name for x in departures)}."
            yield entry

    @staticmethod
    def _label(paper: Paper, key: str, value: str) -> tuple[str, dict[str, Any]]:
        """How a label's value is shown, and its settings."""
        where = f"{paper.where()}: labels"
        if key not in paper.spec.labels:
            raise unknown("label", key, paper.spec.labels, where)
        label = paper.spec.labels[key]
        if not label.values:
            return value, {label.key: value} if label.key else {}
        settings, slots = _matching(label.values, value, f"{where}.{key}")
        filled = {name: _filled(x, slots) if isinstance(x, str) else x for name, x in settings.items()}
        return str(filled.pop("shown", value)), filled

    def _cell(self, settings: Mapping[str, Any], slots: Mapping[str, str]) -> str:
        filled = {key: scalar(_filled(x, slots)) if isinstance(x, str) else x for key, x in settings.items()}
        if (key := json.dumps(filled)) not in self.cells:
            try:
                self.cells[key] = self.designer.cell(filled | {"seed": self.options.seed})
            except SimlabError as error:
                own = ", ".join(sorted(self.designer.own_files))
                raise SimlabError(f"{error} (in use: your {own})" if own else str(error)) from None
        return self.cells[key].id
