"""The papers in experiments/, and each of their tables and figures as a study.

A paper is a folder. Its paper.yaml holds what its *exhibits*, the tables and figures, have in common, and its
published.csv holds the printed numbers. `Paper.study` writes one exhibit out as an ordinary study, with a cell for
each printed design. From there on, it runs as a user's study does.
"""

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
from .printed import COLUMNS, PrintedRow, check_published, read_design, read_printed
from .study import Departure, Kind, Label, StatisticSpec, Tree, without_keys


@dataclass(frozen=True)
class ExhibitSpec:
    """One entry under a paper's ``exhibits``. The keys that it shares with `Study` mean the same.

    Attributes
    ----------
    reps : by default, those of its printed numbers.
    settings : they win over the paper's, and over those of its labels.
    like : a published table whose designs and statistics it takes, without the values.
    designs, statistics : for a figure, which has no printed numbers, the values of each label and what to draw.
    """

    title: str = ""
    kind: Kind = "table"
    reps: int = 0
    settings: Named[Any] = field(default_factory=Named)
    layout: Named[Any] = field(default_factory=Named)
    like: str = ""
    designs: Named[tuple[str, ...]] = field(default_factory=Named)
    statistics: tuple[str, ...] = ()
    note: str = ""
    why: Named[str] = field(default_factory=Named)


@dataclass(frozen=True)
class PaperSpec:
    """The keys of a paper.yaml: its exhibits, and those keys of `Study` that they share."""

    source: str = ""
    citation: str = ""
    settings: Named[Any] = field(default_factory=Named)
    labels: Named[Label] = field(default_factory=Named)
    statistics: Named[StatisticSpec] = field(default_factory=Named)
    departures: tuple[Departure, ...] = ()
    exhibits: Named[ExhibitSpec] = field(default_factory=Named)
    names: Named[Any] = field(default_factory=Named)


@dataclass(frozen=True)
class Paper:
    """A paper's folder, whose files are read when they are first needed."""

    folder: Path
    access: Access

    @property
    def name(self) -> str:
        """The folder's name, by which commands know the paper."""
        return self.folder.name

    @property
    def is_packaged(self) -> bool:
        """Whether it comes with simlab."""
        return self.folder.resolve().parents[1] == SHIPPED.resolve()

    def where(self, file: str = "paper.yaml") -> str:
        """Return what errors call one of its files."""
        return f"experiments/{self.name}/{file}"

    @cached_property
    def spec(self) -> PaperSpec:
        """Its paper.yaml."""
        path = self.folder / "paper.yaml"
        self.access.check_read(path)
        content = read_yaml(path, self.where())
        try:
            return build(PaperSpec, content, "")
        except SimlabError as error:
            raise SimlabError(f"{self.where()}: {error}") from None

    @cached_property
    def published(self) -> list[PrintedRow]:
        """The rows of its published.csv, if it has one."""
        path = self.folder / "published.csv"
        where = self.where("published.csv")
        self.access.check_read(path)
        if not path.is_file():
            return []
        rows = read_printed(decode(path.read_bytes(), where), where, ("table", *COLUMNS))
        for table in dict.fromkeys(row["table"] for row in rows):
            if table not in self.spec.exhibits:
                log.warning(
                    f"{where}: table {shorten(table)} is not among the exhibits, so it is not compared"
                )
        return rows

    def study(self, name: str) -> Tree:
        """Return one table or figure as a study, with only the labels, statistics and departures that it uses."""
        spec = self.spec
        exhibit = spec.exhibits[name]
        rows = [row for row in self.published if row["table"] == (exhibit.like or name)]
        check_published(rows, self.where("published.csv"))
        settings = spec.settings | exhibit.settings
        for key in ("out", "allow_python", *USERS_KEYS):
            if key in settings:
                raise SimlabError(f"{self.where()}: a paper cannot set {key}; give it in the command")
        about = {
            "title": exhibit.title,
            "source": spec.source,
            "citation": spec.citation,
            "note": exhibit.note,
        }
        if exhibit.kind == "fit":
            return plain(about | {"kind": "fit", "layout": exhibit.layout, "fit": exhibit.settings})
        if exhibit.kind != "table":
            about["kind"] = exhibit.kind

        cells, sweep = _designs(exhibit, rows)
        layout = dict(exhibit.layout)
        if exhibit.statistics:
            layout["statistics"] = exhibit.statistics
        if exhibit.like:
            rows = [row | {"value": ""} for row in rows]
        labels = self._labels_used([sweep, *cells], exhibit)
        statistics = self._statistics_used([*(row["statistic"] for row in rows), *exhibit.statistics])
        structure = {
            "reps": exhibit.reps or max((int(row["replications"]) for row in rows), default=0),
            "labels": labels,
            "cells": cells,
            "sweep": sweep,
            "statistics": statistics,
            "names": self._names_used(labels, statistics),
            "layout": layout,
            "departures": self._departures_of(name),
            "why": exhibit.why,
            "published": _csv_text(rows),
        }
        return plain(_without_empty(about) | settings | _without_empty(structure), defaults=False)

    def _labels_used(self, designs: Sequence[Mapping[str, Any]], exhibit: ExhibitSpec) -> dict[str, Label]:
        labels = {}
        for key in dict.fromkeys(key for design in designs for key in design):
            if key not in self.spec.labels:
                raise unknown("label", key, self.spec.labels, f"{self.where()}: labels")
            labels[key] = _without_settings(self.spec.labels[key], exhibit.settings)
        return labels

    def _statistics_used(self, names: Sequence[str]) -> dict[str, StatisticSpec]:
        """Return the paper's statistics whose patterns fit the printed names, in the paper's order."""
        patterns = {pattern: pattern for pattern in self.spec.statistics}
        used = {matching(patterns, name, f"{self.where()}: statistics")[0] for name in dict.fromkeys(names)}
        return {pattern: statistic for pattern, statistic in self.spec.statistics.items() if pattern in used}

    def _names_used(self, labels: Mapping[str, Label], statistics: Mapping[str, StatisticSpec]) -> Tree:
        """Return the paper's names but those of the labels, and of what statistics show, that a table lacks."""

        def words(labels: Mapping[str, Label], statistics: Mapping[str, StatisticSpec]) -> set[str]:
            return {
                *labels,
                *(word for spec in statistics.values() for pair in spec.shown.items() for word in pair),
            }

        unused = words(self.spec.labels, self.spec.statistics) - words(labels, statistics)
        return without_keys(self.spec.names, unused)

    def _departures_of(self, name: str) -> list[Departure]:
        return [
            replace(departure, exhibits=())
            for departure in self.spec.departures
            if not departure.exhibits or name in departure.exhibits
        ]


def papers(access: Access | None = None) -> dict[str, Paper]:
    """Return all papers by name. A folder in ./experiments wins over a packaged one of the same name."""
    by_name = {}
    for root in (SHIPPED, Path()):
        for path in sorted(root.glob("experiments/*/paper.yaml")):
            by_name[path.parent.name] = Paper(path.parent, access or Access())
    return by_name


def select(names: Sequence[str], access: Access | None = None) -> list[tuple[Paper, str]]:
    """Return the exhibits that names such as ``hsu_kuan`` and ``hsu_kuan/1`` choose, in their papers' order.

    No name chooses them all.
    """
    all_papers = papers(access)
    wanted = [part.strip().strip("/") for name in names for part in name.split(",")]
    named_papers = {name.partition("/")[0] for name in wanted}
    # Other papers are read only to suggest what a wrong name may have meant.
    reads_all = not wanted or not named_papers <= all_papers.keys()
    exhibits: dict[str, tuple[Paper, str]] = {}
    for paper in all_papers.values():
        if reads_all or paper.name in named_papers:
            exhibits |= {f"{paper.name}/{name}": (paper, name) for name in paper.spec.exhibits}
    for name in wanted:
        if name not in exhibits and name not in all_papers:
            raise _unknown_exhibit(name, list(exhibits), list(all_papers))
    return [
        (paper, name)
        for full_name, (paper, name) in exhibits.items()
        if not wanted or full_name in wanted or paper.name in wanted
    ]


def _unknown_exhibit(name: str, exhibits: Sequence[str], paper_names: Sequence[str]) -> SimlabError:
    of_same_paper = [exhibit for exhibit in exhibits if exhibit.startswith(name.partition("/")[0] + "/")]
    with_same_number = [exhibit for exhibit in exhibits if exhibit.endswith(f"/{name}")]
    if "/" in name or with_same_number:
        return unknown("table or figure", name, of_same_paper or with_same_number or exhibits)
    return unknown("paper", name, paper_names)


def _designs(exhibit: ExhibitSpec, rows: Sequence[PrintedRow]) -> tuple[list[Tree], dict[str, list[Any]]]:
    """Return a study's `cells` for the printed designs, and its `sweep` for those that the exhibit lists.

    A study crosses the two. So if there are both, the swept designs join the cells instead.
    """
    cells = []
    for text in dict.fromkeys(row["design"] for row in rows):
        cells.append({key: _typed(value.text) for key, value in read_design(text).items()})
    sweep = {}
    if exhibit.statistics:
        sweep = {key: list(map(_typed, values)) for key, values in exhibit.designs.items()}
    if cells and sweep:
        cells += [dict(zip(sweep, point, strict=True)) for point in product(*sweep.values())]
        return cells, {}
    return cells, sweep


def _typed(text: str) -> Any:
    """Return a label's value as a number if that is shown the same way. 0.5 is, but 0.50 stays text."""
    value = scalar(text)
    return value if label(value) == text else text


def _without_settings(spec: Label, settings: Mapping[str, Any]) -> Label:
    """Return a label that leaves some settings alone, since in a paper a table's settings win over a label's."""
    values = {pattern: Named(without_keys(meaning, settings)) for pattern, meaning in spec.values.items()}
    return Label(spec.name, "" if spec.key in settings else spec.key, Named(values))


def _without_empty(tree: Mapping[str, Any]) -> Tree:
    return {key: value for key, value in tree.items() if value}


def _csv_text(rows: Sequence[PrintedRow]) -> str:
    """Write printed numbers as a study's ``published``, leaving out the optional columns that are empty."""
    if not rows:
        return ""
    unused = [column for column in ("compare_at", "note") if not any(row[column] for row in rows)]
    columns = [column for column in COLUMNS if column not in unused]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
