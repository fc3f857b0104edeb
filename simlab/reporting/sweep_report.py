"""The report of ``simlab run``."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import yaml

from ..running.options import TableLayout
from ..settings import build
from .document import Code, Document, Listing, Section, Sheet
from .summary import Line, Sweep, describe
from .sweep_tables import custom_table, standard_tables

_MEASURED = ("target", "statistic", "value", "mcse", "replications", "failed")
_PRINTED = 60
_LISTED = 200  # rows of a listing on the page; the CSV files have all


def _fields(line: Line) -> list[Any]:
    return [*line.point.labels.values(), *(getattr(line, name) for name in _MEASURED)]


class SweepReport:
    def __init__(self, sweep: Sweep, layout: TableLayout | None = None) -> None:
        self.sweep, self.study = sweep, sweep.manifest.study
        self.layout = layout or build(TableLayout, self.study["table"], "table")

    @cached_property
    def _differences(self) -> list[Any]:
        return list(self.sweep.differences())

    @cached_property
    def _failing(self) -> list[Any]:
        return list({line.point.index: line.point for line in self.sweep.lines if line.failed}.values())

    def summary(self) -> Sheet:
        return [*self.sweep.keys, *_MEASURED], [_fields(line) for line in self.sweep.lines]

    def differences(self) -> Sheet:
        rows = [[*_fields(line), describe(baseline.labels)] for line, baseline in self._differences]
        return [*self.sweep.keys, *_MEASURED, "baseline"], rows

    def cells(self) -> Sheet:
        rows = [
            [j, *row["labels"].values(), row["cell"] or "", row["skipped"]]
            for j, row in enumerate(self.sweep.rows)
        ]
        return ["cell", *self.sweep.keys, "id", "skipped"], rows

    def failures(self) -> Sheet:
        rows = [
            [p.index, *p.labels.values(), *x] for p in self._failing for x in self.sweep.read(p).failures()
        ]
        return ["cell", *self.sweep.keys, "rep", "cause"], rows

    def failure_notes(self) -> Iterator[str]:
        for point in self._failing:
            found = self.sweep.read(point)
            rep, cause = found.commonest_failure()
            where = f" ({describe(point.labels)})" if point.labels else ""
            example = f"cell={point.index} rep={rep}"
            yield f"{found.failed:,} of {found.count:,} replications failed{where}, such as {example}: {cause}"

    def tables(self) -> list[Any]:
        return standard_tables(self.sweep, self.layout, [line for line, _ in self._differences])

    def digest(self) -> str:
        """The main measures, for a terminal."""
        rate = self.sweep.main_rate
        main = ("bias", "sd", "rmse", "coverage_", rate, rate.replace("reject", "adjusted_power"))
        lines = [x for x in self.sweep.lines if x.statistic.startswith(main)] or self.sweep.lines
        names = self.layout.statistics or tuple(dict.fromkeys(x.statistic for x in lines if x.target))
        table = custom_table(self.sweep, replace(self.layout, statistics=names, mcse=False), headings=str)
        text = table.text().splitlines()
        more = [f"... and {len(text) - _PRINTED:,} more rows"] if len(text) > _PRINTED else []
        note = ["* differs from its nominal value at the 5% level"] * any("* " in f"{x} " for x in text[1:])
        return "\n".join([*text[:_PRINTED], *more, *note])

    def pictures(self) -> list[Any]:
        from .figures.sweep import pictures

        return pictures(self.sweep)

    def _design(self) -> list[Any]:
        sweep = self.sweep
        rows = []
        for index, row in enumerate(sweep.rows[:_LISTED]):
            truths = sweep.manifest.cells[row["cell"]].truths if row["cell"] else {}
            status = ", ".join(f"{name} = {round(x, 10) + 0.0:.6g}" for name, x in truths.items())
            rows.append(
                [str(index), *row["labels"].values(), status if row["cell"] else f"skipped: {row['skipped']}"]
            )
        first = sweep.points[0]
        config = yaml.safe_dump(sweep.manifest.cells[first.cell].config, sort_keys=False, allow_unicode=True)
        return [
            Listing(["cell", *sweep.keys, "true values"], rows),
            Code(f"The full config of cell {first.index}", config),
        ]

    def document(self, figures: bool = True) -> Document:
        manifest, skipped = self.sweep.manifest, len(self.sweep.rows) - len(self.sweep.points)
        sections = [
            Section("Failures", list(self.failure_notes())[:_LISTED]),
            Section("Tables", self.tables()),
        ]
        sections += [
            Section("Figures", self.pictures() if figures else []),
            Section("Design", self._design()),
        ]
        sheets = {"summary.csv": self.summary(), "cells.csv": self.cells()}
        sheets |= {f"{x.__name__}.csv": sheet for x in (self.differences, self.failures) if (sheet := x())[1]}
        count = len(self.sweep.points)
        facts = [f"{count:,} cell{'s' * (count > 1)}" + f" and {skipped:,} skipped" * bool(skipped)]
        facts += [f"{max(manifest.reps.values()):,} replications", f"seed {manifest.seed}"]
        subtitle = ", ".join([*facts, f"simlab {manifest.versions['simlab']}"])
        return Document(
            self.study["title"], subtitle, [section for section in sections if section.blocks], sheets
        )
