"""The report of ``simlab reproduce``: a scoreboard, and then each paper's tables and figures."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

from .comparison import COLUMNS, Exhibit
from .document import Document, Listing, Picture, Section, Sheet
from .replications import Reader
from .tables import aligned

_RULE = (
    "A cell matches when it lies within three combined Monte Carlo standard errors, plus half a printed unit, "
    "of the published number. Rows that share their samples tend to differ together."
)
_READINGS = {
    "matched": "This is the matched reading: it departs from a paper's text where the printed numbers require it.",
    "stated": "This is the stated reading: each method is as its paper's text gives it, with only the gaps filled.",
}


def _departures(exhibit: Exhibit) -> str:
    return "; ".join(f"{x['name']} ({x['basis']})" for x in exhibit.spec["departures"]) or "none"


class PaperReport:
    def __init__(self, reader: Reader) -> None:
        self.reader, self.manifest = reader, reader.manifest
        self.exhibits = [Exhibit(spec, reader) for spec in self.manifest.study["exhibits"]]

    def comparison(self) -> Sheet:
        return COLUMNS, [row for exhibit in self.exhibits for row in exhibit.rows()]

    def _scored(self) -> list[Exhibit]:
        return [exhibit for exhibit in self.exhibits if exhibit.score[1]]

    def _total(self) -> str:
        matched, published = (sum(exhibit.score[j] for exhibit in self.exhibits) for j in (0, 1))
        return f"{matched:,} of {published:,}"

    def scoreboard(self) -> str:
        rows = [[x.id, f"{x.reps:,}", "{} of {}".format(*x.score)] for x in self._scored()]
        total = [f"all ({self.manifest.study['reading']} reading)", "", self._total()]
        lines = [aligned([["table", "reps", "cells matched"], *rows, total], 1)] if rows else []
        for exhibit in self.exhibits:
            lines += [f"{exhibit.id}: skipped; {exhibit.spec['skipped']}"] if exhibit.spec["skipped"] else []
            lines += [f"{exhibit.id}: {text}" for text in exhibit.spec.get("fit", {}).get("findings", [])]
        return "\n".join(lines)

    def failures(self) -> Sheet:
        rows = []
        for index, cell in enumerate(self.manifest.reps):
            rows += [[index, cell, *failure] for failure in self.reader(cell).failures()]
        return ["cell", "id", "rep", "cause"], rows

    def failure_notes(self) -> Iterator[str]:
        for exhibit in self.exhibits:
            if failed := exhibit.failed:
                cell = max(failed, key=failed.__getitem__)
                rep, cause = self.reader(cell, exhibit.reps).commonest_failure()
                example = f"cell={list(self.manifest.reps).index(cell)} rep={rep}"
                yield f"{exhibit.id}: {sum(failed.values()):,} replications failed, such as {example}: {cause}"

    def tables(self) -> list[Any]:
        return [exhibit.table() for exhibit in self.exhibits if exhibit.spec["kind"] == "table"]

    def pictures(self) -> list[Picture]:
        return [picture for exhibit in self.exhibits for picture in self._picture(exhibit)]

    @staticmethod
    def _picture(exhibit: Exhibit) -> list[Picture]:
        if not exhibit.drawable:
            return []
        from .figures.exhibits import KINDS

        reps = [f"{exhibit.reps:,} replications."] if exhibit.spec["entries"] else []
        caption = " ".join([f"{exhibit.spec['title']}.", *reps, *exhibit.departures])
        return [Picture(exhibit.id.replace("/", "_"), caption, partial(KINDS[exhibit.spec["kind"]], exhibit))]

    def _section(self, exhibit: Exhibit, figures: bool) -> Section:
        spec = exhibit.spec
        blocks: list[Any] = (
            [exhibit.table()] if spec["kind"] == "table" else self._picture(exhibit) if figures else []
        )
        blocks += (
            [f"Skipped: {spec['skipped']}."] if spec["skipped"] else spec.get("fit", {}).get("findings", [])
        )
        reasons = dict.fromkeys(
            x.entry["why"] for x in exhibit.results if x.matches is False and x.entry.get("why")
        )
        return Section(spec["title"], [*blocks, *filter(None, [spec["note"]]), *reasons], exhibit.id, 3)

    def document(self, figures: bool = True) -> Document:
        reading, scored = self.manifest.study["reading"], self._scored()
        rows = [
            [
                x.id,
                "{}\xa0of\xa0{}".format(*x.score),
                f"{x.reps:,}",
                str(sum(x.failed.values())),
                _departures(x),
            ]
            for x in scored
        ]
        board = Listing(
            ["table", "cells matched", "replications", "failed", "departures in force"],
            rows,
            [x.id for x in scored],
        )
        skipped = [f"{x.id} is skipped: {x.spec['skipped']}." for x in self.exhibits if x.spec["skipped"]]
        front: list[Any] = (
            [f"{self._total()} published numbers match. {_READINGS[reading]}", board, _RULE] if rows else []
        )
        sections = (
            [Section("Scoreboard", [*front, *skipped, *self.failure_notes()])] if front or skipped else []
        )
        for _, group in groupby(self.exhibits, lambda exhibit: exhibit.spec["paper"]):
            exhibits = list(group)
            spec = exhibits[0].spec
            sections.append(Section(spec["source"], [spec["citation"]], spec["paper"]))
            sections += [section for x in exhibits if (section := self._section(x, figures)).blocks]
        sheets = {"comparison.csv": self.comparison()}
        sheets |= {"failures.csv": self.failures()} if any(self.failure_notes()) else {}
        subtitle = f"{reading} reading, seed {self.manifest.seed}, simlab {self.manifest.versions['simlab']}"
        return Document("Published tables, rerun", subtitle, sections, sheets)
