"""The experiments/ folder: each paper's paper.yaml and published.csv. docs/architecture.md has the format."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from ..config.groups import SHIPPED
from ..config.yaml_files import read_yaml
from ..core.errors import SimlabError, shorten, unknown
from ..core.fields import Named
from ..data.text import decode
from ..settings import build

_PUBLISHED = ("table", "design", "statistic", "value", "replications", "compare_at", "note")

log = logging.getLogger("simlab")


@dataclass(frozen=True)
class Label:
    """What a label of a printed design means: the value of one `key`, or settings for each pattern."""

    name: str = ""
    key: str = ""
    values: Named[Named[Any]] = field(default_factory=Named)


@dataclass(frozen=True)
class StatisticSpec:
    targets: tuple[str, ...] = ("functional",)
    measure: str = ""
    shown: Named[str] = field(default_factory=Named)
    settings: Named[Any] = field(default_factory=Named)
    change: str = ""  # report the percentage change from the previous value of this label


@dataclass(frozen=True)
class Departure:
    name: str = ""
    text: str = ""
    basis: Literal["inferred", "fitted"] = "inferred"
    exhibits: tuple[str, ...] = ()
    when: Named[str] = field(default_factory=Named)
    matched: Named[Any] = field(default_factory=Named)
    stated: Named[Any] = field(default_factory=Named)


@dataclass(frozen=True)
class ExhibitSpec:
    title: str = ""
    kind: Literal["table", "power", "pointwise", "qq", "functions", "delta", "fit"] = "table"
    reps: int = 0
    settings: Named[Any] = field(default_factory=Named)
    layout: Named[Any] = field(default_factory=Named)
    like: str = ""  # take the designs and statistics of this published table, without its values
    designs: Named[tuple[str, ...]] = field(default_factory=Named)
    statistics: tuple[str, ...] = ()
    note: str = ""
    why: Named[str] = field(default_factory=Named)  # regular expression in "design statistic" -> reason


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
        raw = read_yaml(self.folder / "paper.yaml", where)
        try:
            return build(PaperSpec, raw, "")
        except SimlabError as error:
            raise SimlabError(f"{where}: {error}") from None

    @cached_property
    def published(self) -> list[dict[str, str]]:
        from ..data.delimited import read_records  # which loads pandas

        path, where = self.folder / "published.csv", self.where("published.csv")
        if not path.is_file():
            return []
        rows = read_records(decode(path.read_bytes(), where), where)
        if missing := [name for row in rows[:1] for name in _PUBLISHED if name not in row]:
            raise SimlabError(
                f"{where}: has no column {missing[0]}; its first line must name {', '.join(_PUBLISHED)}"
            )
        for table in dict.fromkeys(row["table"] for row in rows if row["table"] not in self.spec.exhibits):
            log.warning(f"{where}: table {shorten(table)} is not among the exhibits, so it is not compared")
        return rows


def papers() -> dict[str, Paper]:
    """A folder in ./experiments wins over a packaged one of the same name."""
    files = (path for root in (SHIPPED, Path()) for path in sorted(root.glob("experiments/*/paper.yaml")))
    return {path.parent.name: Paper(path.parent) for path in files}


def select(names: Sequence[str]) -> list[tuple[Paper, str]]:
    """The exhibits of the named papers, tables and figures, or all of them, in their papers' order."""
    known = papers()
    everything = {
        f"{paper.name}/{name}": (paper, name) for paper in known.values() for name in paper.spec.exhibits
    }
    wanted = [part.strip().strip("/") for name in names for part in name.split(",")]
    for name in wanted:
        if name not in everything and name not in known:
            own = [x for x in everything if x.startswith(name.partition("/")[0] + "/")]
            ending = [x for x in everything if x.endswith(f"/{name}")]
            what = "table or figure" if "/" in name or ending else "paper"
            raise unknown(what, name, own or ending or (everything if "/" in name else known))
    return [x for name, x in everything.items() if not wanted or name in wanted or x[0].name in wanted]
