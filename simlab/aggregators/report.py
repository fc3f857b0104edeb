"""The report of a study: its sweep, its tables and figures beside print, or both."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import isnan
from typing import Any

import yaml

from ..errors import SimlabError
from ..runner.options import TableLayout
from ..settings import build
from .comparison import COLUMNS, Exhibit
from .document import Code, Document, Listing, Picture, Section, Sheet
from .findings import findings
from .rate_tables import convergence_sheet, rate_tables, required_sheet
from .rates import Rate, Requirement, convergence, requirements
from .replications import Reader
from .scoreboard import closeness, exhibit_picture, exhibit_sections, scoreboard, scoreboard_text, verdicts
from .specification import designs, methods
from .summary import Line, Point, Sweep, describe
from .sweep_tables import custom_table, standard_tables
from .tables import Table

_MEASURED = ("target", "statistic", "value", "mcse", "replications", "failed")
_PRINTED = 60
_LISTED = 200  # rows of a listing on the page; the CSV files have all


def _fields(line: Line) -> list[Any]:
    return [*line.point.labels.values(), *(getattr(line, name) for name in _MEASURED)]


class Report:
    """A reproduction has only `exhibits`: summarising every measure of its cells would take long."""

    def __init__(self, reader: Reader, layout: TableLayout | None = None, progress: bool = False) -> None:
        self.reader, self.manifest, self.study = reader, reader.manifest, reader.manifest.study
        self.exhibits = [Exhibit(spec, reader) for spec in self.study.get("exhibits", ())]
        self.layout = layout or build(TableLayout, self.study.get("table"), "table")
        self.swept, self._progress = "rows" in self.study, progress

    @cached_property
    def sweep(self) -> Sweep:
        if not self.swept:
            raise SimlabError(
                "summaries and layouts belong to the results of run; those of reproduce have comparison and tables"
            )
        return Sweep(self.reader, self._progress)

    @cached_property
    def _differences(self) -> list[tuple[Line, Point]]:
        return list(self.sweep.differences())

    @cached_property
    def _rates(self) -> list[Rate]:
        return convergence(self.sweep)

    @cached_property
    def _required(self) -> list[Requirement]:
        return requirements(self.sweep, self.layout.power)

    @property
    def empty(self) -> bool:
        return bool(self.swept) and not any(line.target for line in self.sweep.lines)

    def convergence(self) -> Sheet:
        return convergence_sheet(self._rates)

    def required(self) -> Sheet:
        return required_sheet(self.sweep, self._required)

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

    def comparison(self) -> Sheet:
        if not self.exhibits:
            raise SimlabError("comparison needs printed numbers, and this study has none; see its summary")
        return COLUMNS, [row for exhibit in self.exhibits for row in exhibit.rows()]

    @cached_property
    def _failing(self) -> list[Point]:
        if self.swept:
            points = {line.point.index: line.point for line in self.sweep.lines if line.failed}
            return [point for point in points.values() if self.reader(point.cell).failed]
        return [Point(j, {"id": x}, x) for j, x in enumerate(self.manifest.reps) if self.reader(x).failed]

    def failures(self) -> Sheet:
        rows = [
            [p.index, *p.labels.values(), *x] for p in self._failing for x in self.reader(p.cell).failures()
        ]
        return ["cell", *self.study.get("keys", ["id"]), "rep", "cause"], rows

    def failure_notes(self) -> Iterator[str]:
        for point in self._failing if self.swept else ():
            found = self.reader(point.cell)
            rep, cause = found.commonest_failure()
            where = f" ({describe(point.labels)})" if point.labels else ""
            example = f"cell={point.index} rep={rep}"
            yield f"{found.failed:,} of {found.count:,} replications failed{where}, such as {example}: {cause}"
        for exhibit in () if self.swept else self.exhibits:
            if failed := exhibit.failed:
                cell = max(failed, key=failed.__getitem__)
                rep, cause = self.reader(cell, exhibit.reps).commonest_failure()
                example = f"cell={list(self.manifest.reps).index(cell)} rep={rep}"
                yield f"{exhibit.id}: {sum(failed.values()):,} replications failed, such as {example}: {cause}"

    @property
    def warnings(self) -> list[str]:
        """Those that were given while the study was set up, and while it was simulated."""
        return list(dict.fromkeys([*self.study.get("warnings", ()), *self.study.get("later_warnings", ())]))

    def remarks(self) -> Iterator[str]:
        """Of the replications: the methods' warnings, and the results that they left empty."""
        for point in self.sweep.points if self.swept else ():
            for remark in self.reader.remarks(point.cell):
                yield f"{describe(point.labels)}: {remark}" if point.labels else remark
        if not self.swept:
            for index, cell in enumerate(self.manifest.reps):
                yield from (f"cell={index}: {remark}" for remark in self.reader.remarks(cell))

    def _standard_tables(self) -> list[Table]:
        if not self.swept:
            return []
        tables = standard_tables(self.sweep, self.layout, [x for x, _ in self._differences])
        return tables + rate_tables(self.sweep, self._rates, self._required, self.layout)

    def tables(self) -> list[Table]:
        return [x.table() for x in self.exhibits if x.spec["kind"] == "table"] + self._standard_tables()

    def _standard_pictures(self) -> list[Picture]:
        from .figures.convergence import convergence_pictures
        from .figures.sweep import pictures

        return pictures(self.sweep, convergence_pictures(self.sweep, self._rates)) if self.swept else []

    def pictures(self) -> list[Picture]:
        own = [picture for exhibit in self.exhibits for picture in exhibit_picture(exhibit)]
        return own + closeness(self.exhibits) + self._standard_pictures()

    def text(self) -> str:
        """For a terminal: the score, or else the main measures."""
        return "\n".join(scoreboard_text(self.exhibits, self.study.get("reading"))) or (
            self.digest() if self.swept else ""
        )

    def digest(self) -> str:
        rate = self.sweep.main_rate
        main = ("bias", "sd", "rmse", "coverage_", rate, rate.replace("reject", "adjusted_power"))
        lines = [
            x for x in self.sweep.lines if x.statistic.startswith(main) and x.statistic != "sd_se"
        ] or self.sweep.lines
        names = self.layout.statistics or tuple(dict.fromkeys(x.statistic for x in lines if x.target))
        table = custom_table(self.sweep, replace(self.layout, statistics=names, mcse=False), headings=str)
        text = table.text().splitlines()
        more = [f"... and {len(text) - _PRINTED:,} more rows"] if len(text) > _PRINTED else []
        note = ["* differs from its nominal value at the 5% level"] * any("* " in f"{x} " for x in text[1:])
        rates = [x for x in self._rates if len(x.sizes) > 2 and x.statistic != "mad"]
        required = [x for x in self._required if not isnan(x.value)]
        others = rate_tables(self.sweep, rates, required, self.layout)
        after = [f"\n{x.caption}\n{x.text()}" for x in others if len(x.body) <= _PRINTED // 3]
        return "\n".join([*text[:_PRINTED], *more, *note, *after])

    def _cell_listing(self) -> list[Any]:
        sweep = self.sweep
        rows = []
        for index, row in enumerate(sweep.rows[:_LISTED]):
            truths = sweep.manifest.cells[row["cell"]].truths if row["cell"] else {}
            status = ", ".join(
                f"{sweep.meaning(Point(index, {}, row['cell']), name)} = {round(x, 10) + 0.0:.6g}"
                for name, x in truths.items()
            )
            rows.append(
                [str(index), *row["labels"].values(), status if row["cell"] else f"skipped: {row['skipped']}"]
            )
        first = sweep.points[0]
        config = yaml.safe_dump(sweep.manifest.cells[first.cell].config, sort_keys=False, allow_unicode=True)
        return [
            Listing(["cell", *sweep.headings.values(), "true values"], rows),
            Code(f"The full config of cell {first.index}", config),
        ]

    def _facts(self) -> list[str]:
        if not self.swept:
            return [f"{self.study['reading']} reading"]
        count, skipped = len(self.sweep.points), len(self.sweep.rows) - len(self.sweep.points)
        cells = f"{count:,} cell{'s' * (count > 1)}" + f" and {skipped:,} skipped" * bool(skipped)
        return [cells, f"{max(self.manifest.reps.values()):,} replications"]

    def _opening(self) -> list[Section]:
        if not self.swept:
            return []
        sweep, found = self.sweep, findings(self.sweep, self.layout.targets)
        failed = sum(self.reader(point.cell).failed for point in self._failing)
        first = [
            *verdicts(self.exhibits),
            *[f"{failed:,} replications failed, and are left out."] * bool(failed),
        ]
        configs = [(point.labels, self.manifest.cells[point.cell].config) for point in sweep.points]
        return [
            Section(
                "Findings",
                ["" if self.exhibits else self.study.get("note", ""), *first, *found],
                column=1,
            ),
            Section("Design", [designs([(labels, x["dgp"]) for labels, x in configs])], column=2),
            Section("Methods", [methods([(labels, x["method"]) for labels, x in configs])], column=2),
        ]

    def document(self, figures: bool = True) -> Document:
        failures = list(self.failure_notes())[:_LISTED]
        score = scoreboard(self.exhibits, self.study.get("reading"), figures)
        sections = [
            *self._opening(),
            Section("Scoreboard", [] if self.swept else score),
            Section("Failures", failures),
            Section("Warnings", [*self.warnings, *self.remarks()][:_LISTED]),
            *exhibit_sections(self.exhibits, figures),
            Section("How close the match is", score if self.swept else [], level=3),
            Section("Tables", self._standard_tables()),
            Section("Figures", self._standard_pictures() if figures else []),
            Section("Cells", self._cell_listing() if self.swept else []),
        ]
        makers = [self.summary, self.cells] * self.swept + [self.comparison] * bool(self.exhibits)
        makers += [self.differences] * bool(self.swept and self._differences) + [self.failures] * bool(
            failures
        )
        makers += [self.convergence] * bool(self.swept and self._rates)
        makers += [self.required] * bool(self.swept and self._required)
        facts = [*self._facts(), f"seed {self.manifest.seed}", f"simlab {self.manifest.versions['simlab']}"]
        return Document(
            self.study.get("title", "Published tables, rerun"),
            ", ".join(facts),
            [section for section in sections if section.blocks],
            {f"{make.__name__}.csv": make() for make in makers},
        )
