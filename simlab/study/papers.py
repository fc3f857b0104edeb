"""The experiments/ folder. A paper is the settings that its tables share, and each table is a study."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from ..config.access import USERS_KEYS, Access
from ..config.groups import SHIPPED
from ..config.yaml_files import read_yaml, scalar
from ..errors import SimlabError, shorten, unknown
from ..fields import Named
from ..log import log
from ..settings import build, plain
from ..text import decode
from .grid import label, matching
from .printed import COLUMNS, check_published, read_design, read_printed
from .study import Departure, Kind, Label, StatisticSpec, Tree


@dataclass(frozen=True)
class ExhibitSpec:
    title: str = ""
    kind: Kind = "table"
    reps: int = 0
    settings: Named[Any] = field(default_factory=Named)
    layout: Named[Any] = field(default_factory=Named)
    like: str = ""  # take the designs and statistics of this published table, without its values
    designs: Named[tuple[str, ...]] = field(default_factory=Named)
    statistics: tuple[str, ...] = ()
    note: str = ""
    why: Named[str] = field(default_factory=Named)


@dataclass(frozen=True)
class PaperSpec:
    source: str = ""
    citation: str = ""
    settings: Named[Any] = field(default_factory=Named)
    labels: Named[Label] = field(default_factory=Named)
    statistics: Named[StatisticSpec] = field(default_factory=Named)
    departures: tuple[Departure, ...] = ()
    exhibits: Named[ExhibitSpec] = field(default_factory=Named)


@dataclass(frozen=True)
class Paper:
    folder: Path
    access: Access

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def own(self) -> bool:
        """Whether it is the user's, and not a packaged one."""
        return self.folder.resolve().parents[1] != SHIPPED.resolve()

    def where(self, file: str = "paper.yaml") -> str:
        return f"experiments/{self.name}/{file}"

    @cached_property
    def spec(self) -> PaperSpec:
        where = self.where()
        self.access.check_read(self.folder / "paper.yaml")
        raw = read_yaml(self.folder / "paper.yaml", where)
        try:
            return build(PaperSpec, raw, "")
        except SimlabError as error:
            raise SimlabError(f"{where}: {error}") from None

    @cached_property
    def published(self) -> list[dict[str, str]]:
        path, where = self.folder / "published.csv", self.where("published.csv")
        self.access.check_read(path)
        if not path.is_file():
            return []
        rows = read_printed(decode(path.read_bytes(), where), where, ("table", *COLUMNS))
        for table in dict.fromkeys(row["table"] for row in rows if row["table"] not in self.spec.exhibits):
            log.warning(f"{where}: table {shorten(table)} is not among the exhibits, so it is not compared")
        return rows

    def study(self, name: str) -> Tree:
        """One table or figure, with only the labels, statistics and departures that it uses."""
        spec, exhibit = self.spec, self.spec.exhibits[name]
        rows = [row for row in self.published if row["table"] == (exhibit.like or name)]
        check_published(rows, self.where("published.csv"))
        tree = {key: getattr(spec, key) for key in ("source", "citation")}
        tree = {"title": exhibit.title, **tree, "note": exhibit.note, "kind": exhibit.kind}
        for key in (spec.settings | exhibit.settings).keys() & {"out", "allow_python", *USERS_KEYS}:
            raise SimlabError(f"{self.where()}: a paper cannot set {key}; give it in the command")
        if exhibit.kind == "fit":
            return plain(tree | {"layout": exhibit.layout, "fit": exhibit.settings})
        designs = [read_design(text) for text in dict.fromkeys(row["design"] for row in rows)]
        cells = [{key: _typed(x.text) for key, x in design.items()} for design in designs]
        sweep = {
            key: list(map(_typed, values)) for key, values in exhibit.designs.items() if exhibit.statistics
        }
        if cells and sweep:
            cells, sweep = cells + [dict(zip(sweep, x, strict=True)) for x in product(*sweep.values())], {}
        labels = {}
        for key in dict.fromkeys([*sweep, *(key for cell in cells for key in cell)]):
            if key not in spec.labels:
                raise unknown("label", key, spec.labels, f"{self.where()}: labels")
            labels[key] = _under(spec.labels[key], exhibit.settings)
        names = [*dict.fromkeys(row["statistic"] for row in rows), *exhibit.statistics]
        used = [matching(spec.statistics, x, f"{self.where()}: statistics")[0] for x in names]
        departures = [x for x in spec.departures if name in (x.exhibits or [name])]
        own = {
            "reps": exhibit.reps or max((int(row["replications"]) for row in rows), default=0),
            "labels": labels,
            "cells": cells,
            "sweep": sweep,
            "statistics": {key: x for key, x in spec.statistics.items() if any(x is y for y in used)},
            "layout": exhibit.layout | ({"statistics": exhibit.statistics} if exhibit.statistics else {}),
            "departures": [replace(x, exhibits=()) for x in departures],
            "why": exhibit.why,
            "published": _csv([row | {"value": ""} for row in rows] if exhibit.like else rows),
        }
        settings = spec.settings | exhibit.settings
        tree = {key: x for key, x in tree.items() if x and (key, x) != ("kind", "table")}
        return plain(tree | settings | {key: x for key, x in own.items() if x}, defaults=False)


def _typed(text: str) -> Any:
    """A number, if it is written back the same."""
    return scalar(text) if label(scalar(text)) == text else text


def _under(spec: Label, settings: Mapping[str, Any]) -> Label:
    """In a paper, a table's own settings win over those of a label."""
    values = {name: {k: x for k, x in own.items() if k not in settings} for name, own in spec.values.items()}
    return Label(spec.name, "" if spec.key in settings else spec.key, Named(values))  # type: ignore[arg-type]


def _csv(rows: Sequence[Mapping[str, str]]) -> str:
    text = io.StringIO()
    columns = [name for name in COLUMNS if name in COLUMNS[:4] or any(row[name] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows([columns, *([row[x] for x in columns] for row in rows)])
    return text.getvalue() if rows else ""


def papers(access: Access | None = None) -> dict[str, Paper]:
    """A folder in ./experiments wins over a packaged one of the same name."""
    files = (path for root in (SHIPPED, Path()) for path in sorted(root.glob("experiments/*/paper.yaml")))
    return {path.parent.name: Paper(path.parent, access or Access()) for path in files}


def select(names: Sequence[str], access: Access | None = None) -> list[tuple[Paper, str]]:
    """The exhibits of the named papers, tables and figures, or all of them, in their papers' order."""
    known = papers(access)
    wanted = [part.strip().strip("/") for name in names for part in name.split(",")]
    named = {name.partition("/")[0] for name in wanted}
    read = [paper for name, paper in known.items() if name in named or not named or named - known.keys()]
    everything = {f"{paper.name}/{name}": (paper, name) for paper in read for name in paper.spec.exhibits}
    for name in wanted:
        if name not in everything and name not in known:
            own = [x for x in everything if x.startswith(name.partition("/")[0] + "/")]
            ending = [x for x in everything if x.endswith(f"/{name}")]
            what = "table or figure" if "/" in name or ending else "paper"
            raise unknown(what, name, own or ending or (everything if "/" in name else known))
    return [x for name, x in everything.items() if not wanted or name in wanted or x[0].name in wanted]
