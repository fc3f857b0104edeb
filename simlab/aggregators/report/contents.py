"""What the report of a study holds: its CSV files, tables, figures, text for a terminal, and page.

A study that `run` made has a sweep, and may have one exhibit, if it gives printed numbers. One that `reproduce`
made has only exhibits, since summarising every measure of its many cells would take long. Everything is computed
when it is first asked for.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import isnan
from typing import TYPE_CHECKING, Any

import yaml

from ...errors import SimlabError, unknown
from ...runner.options import TableLayout
from ...settings import build
from ..comparison import Exhibit, Result
from ..differences import paired_differences
from ..document import Block, Code, Document, Filed, Listing, Picture, Section, Sheet
from ..figures.sweep import SweepFigures
from ..measures import adjusted_name
from ..names import joined
from ..rates import ConvergenceRate, PowerRequirement, convergence_rates, power_requirements
from ..replications import Reader
from ..summary import SummaryRow, Sweep, SweepCell, describe, group_by, other_labels
from ..tables import Table
from ..tables.causes import cause_tables
from ..tables.exhibits import exhibit_table
from ..tables.rates import rate_tables
from ..tables.sweep import custom_table, declared_tables, standard_tables
from . import scoreboard
from .findings import cause_lines, findings, misses
from .specification import describe_designs, describe_methods
from .verdicts import verdict_listing, verdict_notes, verdict_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY_COLUMNS = ("target", "statistic", "value", "mcse", "replications", "failed")
_CONVERGENCE_COLUMNS = ("target", "statistic", "rate", "mcse", "smallest_n", "largest_n", "note")
_REQUIRED_COLUMNS = ("target", "statistic", "power", "key", "value", "mcse", "note")
_COMPARISON_COLUMNS = (
    "paper", "table", "design", "statistic", "published", "value", "mcse", "replications", "failed", "z",
    "verdict", "note",
)  # fmt: skip

_MORE_FIGURES = (
    "These are a few of the figures. simlab report DIR figures=all draws every kind for every target, and an entry "
    "under plots draws any other."
)

_LINES_IN_TERMINAL = 60
_ROWS_ON_PAGE = 200  # of a list of cells, failures or warnings


class Report:
    """Everything that is reported of the study in a store.

    Attributes
    ----------
    layout : the ``table.`` keys, by default those with which the study was run.
    has_sweep : whether `run` made the study, and not `reproduce`.
    exhibits : the tables and figures that the study lays out for itself.
    """

    def __init__(self, reader: Reader, layout: TableLayout | None = None, progress: bool = False) -> None:
        self.reader = reader
        self.manifest = reader.manifest
        self.study = reader.manifest.study
        self.exhibits = [Exhibit(spec, reader) for spec in self.study.get("exhibits", ())]
        self.layout = layout or build(TableLayout, self.study.get("table"), "table")
        self.has_sweep = "rows" in self.study
        self._progress = progress
        self._drawn: dict[str, Figure] = {}

    @cached_property
    def sweep(self) -> Sweep:
        """The study's sweep. A reproduction has none, and asking for it is an error."""
        if not self.has_sweep:
            raise SimlabError(
                "summaries and layouts belong to the results of run; those of reproduce have comparison and tables"
            )
        return Sweep(self.reader, self._progress)

    @property
    def empty(self) -> bool:
        """Whether a sweep has no result at all."""
        return self.has_sweep and not any(row.target for row in self.sweep.summary)

    @cached_property
    def _differences(self) -> list[tuple[SummaryRow, SweepCell]]:
        return list(paired_differences(self.sweep))

    @cached_property
    def _rates(self) -> list[ConvergenceRate]:
        return convergence_rates(self.sweep)

    @cached_property
    def _requirements(self) -> list[PowerRequirement]:
        return power_requirements(self.sweep, self.layout.power)

    # The CSV files

    def summary(self) -> Sheet:
        """Return summary.csv: every measure of every cell."""
        return [*self.sweep.keys, *_SUMMARY_COLUMNS], [_summary_fields(row) for row in self.sweep.summary]

    def differences(self) -> Sheet:
        """Return differences.csv: the paired differences between methods."""
        rows = [[*_summary_fields(row), describe(baseline.labels)] for row, baseline in self._differences]
        return [*self.sweep.keys, *_SUMMARY_COLUMNS, "baseline"], rows

    def convergence(self) -> Sheet:
        """Return convergence.csv: the rate at which each error falls with n."""
        keys = list(self._rates[0].labels) if self._rates else []
        rows = []
        for rate in self._rates:
            fields = [
                rate.target,
                rate.statistic,
                rate.value,
                rate.mcse,
                rate.sizes[0],
                rate.sizes[-1],
                rate.note,
            ]
            rows.append([*rate.labels.values(), *fields])
        return [*keys, *_CONVERGENCE_COLUMNS], rows

    def required(self) -> Sheet:
        """Return required.csv: the sample size or the alternative at which each test reaches a power."""
        labelled = {key for requirement in self._requirements for key in requirement.labels}
        keys = [key for key in self.sweep.keys if key in labelled]
        rows = []
        for requirement in self._requirements:
            labels = [requirement.labels.get(key, "") for key in keys]
            rows.append(labels + [getattr(requirement, column) for column in _REQUIRED_COLUMNS])
        return [*keys, *_REQUIRED_COLUMNS], rows

    def cells(self) -> Sheet:
        """Return cells.csv: the number of each cell, and why any was skipped."""
        rows = [
            [number, *planned["labels"].values(), planned["cell"] or "", planned["skipped"]]
            for number, planned in enumerate(self.sweep.planned)
        ]
        return ["cell", *self.sweep.keys, "id", "skipped"], rows

    def comparison(self) -> Sheet:
        """Return comparison.csv: each published number beside the simulated one."""
        if not self.exhibits:
            raise SimlabError("comparison needs printed numbers, and this study has none; see its summary")
        rows = []
        for exhibit in self.exhibits:
            rows += [_comparison_fields(exhibit, result) for result in exhibit.results if result.verdict]
        return _COMPARISON_COLUMNS, rows

    def failures(self) -> Sheet:
        """Return failures.csv: each failed replication with its cause."""
        rows = []
        for cell in self._cells_with_failures:
            for rep, cause in self.reader.read(cell.id).failures():
                rows.append([cell.number, *cell.labels.values(), rep, cause])
        return ["cell", *self.study.get("keys", ["id"]), "rep", "cause"], rows

    def _sheets(self, has_failures: bool) -> dict[str, Sheet]:
        """Return the CSV files that have something to say, by name."""
        sheets = {}
        if self.has_sweep:
            sheets["summary.csv"] = self.summary()
            sheets["cells.csv"] = self.cells()
            if self._differences:
                sheets["differences.csv"] = self.differences()
            if self._rates:
                sheets["convergence.csv"] = self.convergence()
            if self._requirements:
                sheets["required.csv"] = self.required()
        if self.exhibits:
            sheets["comparison.csv"] = self.comparison()
        if has_failures:
            sheets["failures.csv"] = self.failures()
        return sheets

    # Failures and warnings

    @cached_property
    def _cells_with_failures(self) -> list[SweepCell]:
        """The cells in which a whole replication failed. Those of a reproduction are labelled by their id."""
        if self.has_sweep:  # whose summary shows that most cells need not be read again
            numbers = {row.cell.number for row in self.sweep.summary if row.failed}
            candidates = [cell for cell in self.sweep.cells if cell.number in numbers]
        else:
            candidates = [
                SweepCell(number, {"id": cell_id}, cell_id, self.manifest.cells[cell_id])
                for number, cell_id in enumerate(self.manifest.reps)
            ]
        return [cell for cell in candidates if self.reader.read(cell.id).failed]

    def failure_notes(self) -> list[str]:
        """Return a sentence on each cell, or each exhibit of a reproduction, in which replications failed."""
        if self.has_sweep:
            return [self._failures_of_cell(cell) for cell in self._cells_with_failures]
        return [self._failures_of_exhibit(exhibit) for exhibit in self.exhibits if exhibit.failed]

    def _failures_of_cell(self, cell: SweepCell) -> str:
        replications = self.sweep.read(cell)
        rep, cause = replications.commonest_failure()
        where = f" ({describe(cell.labels)})" if cell.labels else ""
        return (
            f"{replications.failed:,} of {replications.count:,} replications failed{where}, "
            f"such as cell={cell.number} rep={rep}: {cause}"
        )

    def _failures_of_exhibit(self, exhibit: Exhibit) -> str:
        worst_cell = max(exhibit.failed, key=lambda cell_id: exhibit.failed[cell_id])
        rep, cause = exhibit.read(worst_cell).commonest_failure()
        number = list(self.manifest.reps).index(worst_cell)
        total = sum(exhibit.failed.values())
        return f"{exhibit.id}: {total:,} replications failed, such as cell={number} rep={rep}: {cause}"

    @property
    def warnings(self) -> list[str]:
        """The warnings that were given while the study was set up, and while it was simulated."""
        return list(dict.fromkeys([*self.study.get("warnings", ()), *self.study.get("later_warnings", ())]))

    def remarks(self) -> Iterator[str]:
        """Yield, cell by cell, sentences on the method's warnings and on the results that it left empty."""
        if self.has_sweep:
            designs = group_by(
                self.sweep.cells, lambda cell: other_labels(cell.labels, *self.sweep.null_keys)
            )
            for labels, cells in designs.items():
                # These differ only in their nulls, and mostly warn alike.
                remarks = [remark for cell in cells for remark in self.reader.remarks(cell.id)]
                for remark in dict.fromkeys(remarks):
                    yield joined(": ", [describe(dict(labels)), remark])
        else:
            for number, cell_id in enumerate(self.manifest.reps):
                for remark in self.reader.remarks(cell_id):
                    yield f"cell={number}: {remark}"

    # Tables and figures

    def tables(self) -> list[Table]:
        """Return all tables: those of the exhibits, and then those of the sweep."""
        tables = [exhibit_table(exhibit) for exhibit in self.exhibits if exhibit.kind == "table"]
        return tables + self._sweep_tables()

    def pictures(self) -> list[Picture]:
        """Return all figures that can be asked for, not yet drawn: those of the exhibits, then those of the sweep."""
        return [self._kept(picture) for picture in (*self._exhibit_pictures(), *self._all_sweep_pictures)]

    def plot(self, keys: Mapping[str, Any]) -> "Figure":
        """Draw the plot that has these keys."""
        return self._figures.asked_picture("", keys).draw()

    def _sweep_tables(self) -> list[Table]:
        """Return the user's tables, and then the standard ones whose names they have not taken."""
        if not self.has_sweep:
            return []
        differences = [row for row, _ in self._differences]
        tables = standard_tables(self.sweep, self.layout, differences)
        tables += cause_tables(self.sweep, misses(self.sweep, self.layout.targets), self.layout)
        tables += rate_tables(self.sweep, self._rates, self._requirements, self.layout)
        return _first_of_each_name([*declared_tables(self.sweep), *tables])

    def _exhibit_pictures(self) -> list[Picture]:
        pictures = [picture for exhibit in self.exhibits for picture in scoreboard.exhibit_pictures(exhibit)]
        return pictures + scoreboard.closeness_pictures(self.exhibits)

    @cached_property
    def _figures(self) -> SweepFigures:
        return SweepFigures(self.sweep, self._rates)

    @cached_property
    def _all_sweep_pictures(self) -> list[Picture]:
        if not self.has_sweep:
            return []
        return _first_of_each_name([*self._declared_pictures, *self._figures.standard_pictures()])

    @cached_property
    def _declared_pictures(self) -> list[Picture]:
        return [self._figures.asked_picture(name, keys) for name, keys in self.study.get("plots", {}).items()]

    def _pictures_named(self, names: Sequence[str]) -> list[Picture]:
        """Return the sweep's figures of these names. An exhibit's are in every report anyway."""
        if not names:
            return []
        valid = ["all", *(picture.name for picture in self.pictures())]
        for name in names:
            if name not in valid:
                raise unknown("figure", name, valid, "figures")
        return [picture for picture in self._all_sweep_pictures if picture.name in names or "all" in names]

    def _figure_blocks(self, declared: Sequence[Picture], named: Sequence[Picture]) -> list[Block]:
        """Return the user's plots, the few figures that answer the sweep, and the `named` standard ones."""
        pictures = _first_of_each_name(
            [*declared, *self._figures.default_pictures(self.layout.targets), *named]
        )
        return [*pictures, _MORE_FIGURES] if pictures and not named else [*pictures]

    def _kept(self, picture: Picture) -> Picture:
        """Return a picture that is drawn only once, so that a user's edits of it stay, and reach its files."""
        return replace(picture, draw=partial(_drawn_once, picture, self._drawn))

    # The terminal

    def text(self) -> str:
        """Return the score against print, or else the main measures of the sweep."""
        lines = scoreboard.terminal_lines(self.exhibits, self.study.get("reading"))
        if lines or not self.has_sweep:
            return "\n".join(lines)
        return verdict_text(self.sweep) if "check" in self.study else self.digest()

    def digest(self) -> str:
        """Return the main measures of the sweep, and its rates and requirements if they are few."""
        layout = replace(
            self.layout, statistics=self.layout.statistics or self._main_statistics(), mcse=False
        )
        table = custom_table(self.sweep, layout, headings=str)
        table_lines = table.text().splitlines()
        lines = table_lines[:_LINES_IN_TERMINAL]
        if len(table_lines) > _LINES_IN_TERMINAL:
            lines.append(f"... and {len(table_lines) - _LINES_IN_TERMINAL:,} more rows")
        if any("*" in entry.marks for entry in table.entries):
            lines.append("* differs from its nominal value at the 5% level")

        rates = [rate for rate in self._rates if len(rate.sizes) > 2 and rate.statistic != "mad"]
        requirements = [requirement for requirement in self._requirements if not isnan(requirement.value)]
        for rate_table in rate_tables(self.sweep, rates, requirements, self.layout):
            if len(rate_table.body) <= _LINES_IN_TERMINAL // 3:
                lines += ["", rate_table.caption, rate_table.text()]
        return "\n".join(lines + cause_lines(self.sweep, self.layout.targets))

    def _main_statistics(self) -> tuple[str, ...]:
        """Return the few statistics that a terminal shows, or all if the sweep has none of those."""
        available = dict.fromkeys(row.statistic for row in self.sweep.summary if row.target)
        rate = self.sweep.main_rate
        methods = [row.cell.record.config["method"] for row in self.sweep.summary if row.target]
        other_tests = {f"{test}_{rate}" for method in methods for test in (method.get("tests") or ())[1:]}
        beginnings = ("bias", "sd", "rmse", "coverage_", rate, adjusted_name(rate), *other_tests)
        main = [name for name in available if name.startswith(beginnings) and name != "sd_se"]
        return tuple(main or available)

    # The page

    def document(self, figures: bool | str | Sequence[str] = True) -> Document:
        """Return the page and the CSV files, ready to be written.

        `figures` says whether to draw any. It may instead name standard figures to add to the few, or be "all".
        """
        names = [figures] if isinstance(figures, str) else figures if isinstance(figures, Sequence) else []
        named = self._pictures_named(names)
        declared = self._declared_pictures  # which are checked, even if they are not drawn
        figures = bool(figures)
        failure_notes = self.failure_notes()
        score = scoreboard.score_blocks(self.exhibits, self.study.get("reading"), figures)
        opening = self._opening() if self.has_sweep else [Section("Scoreboard", score)]
        if "check" in self.study:
            notes = " ".join([self.study["check"], *verdict_notes(self.sweep)])
            opening.append(Section("Verdicts", [verdict_listing(self.sweep), notes]))
        sections = [
            *opening,
            Section("Failures", failure_notes[:_ROWS_ON_PAGE]),
            Section("Warnings", [*self.warnings, *self.remarks()][:_ROWS_ON_PAGE]),
            *scoreboard.exhibit_sections(self.exhibits, figures),
        ]
        if self.has_sweep:
            tables = self._sweep_tables()
            # The user's tables come before the figures, and the long standard ones after.
            own = len(self.study.get("tables", ()))
            sections += [
                Section("How close the match is", score, level=3),
                Section("Tables", tables[:own]),
                Section("Figures", self._figure_blocks(declared, named) if figures else []),
                Section("Standard tables" if own else "Tables", tables[own:]),
                Section("Cells", [self._cell_listing(), self._first_config()]),
            ]
        for position, section in enumerate(sections):
            blocks = [self._kept(block) if isinstance(block, Picture) else block for block in section.blocks]
            sections[position] = replace(section, blocks=blocks)
        return Document(
            self.study.get("title", "Published tables, rerun"),
            self._subtitle(),
            [section for section in sections if section.blocks],
            self._sheets(has_failures=bool(failure_notes)),
        )

    def _subtitle(self) -> str:
        if self.has_sweep:
            count = len(self.sweep.cells)
            skipped = len(self.sweep.planned) - count
            cells = f"{count:,} cells" if count > 1 else f"{count} cell"
            if skipped:
                cells += f" and {skipped:,} skipped"
            extent = f"{cells}, {self.sweep.reps:,} replications"
        else:
            extent = f"{self.study['reading']} reading"
        return f"{extent}, seed {self.manifest.seed}, simlab {self.manifest.versions['simlab']}"

    def _opening(self) -> list[Section]:
        """Return the findings of a sweep, and beside them its design and its methods."""
        blocks: list[Block] = []
        if not self.exhibits:  # an exhibit's section has the note
            blocks.append(self.study.get("note", ""))
        blocks += scoreboard.score_sentences(self.exhibits)
        failed = sum(self.sweep.read(cell).failed for cell in self._cells_with_failures)
        if failed:
            blocks.append(f"{failed:,} replications failed, and are left out.")
        blocks += findings(self.sweep, self.layout.targets)

        dgps = [(cell.labels, cell.record.config["dgp"]) for cell in self.sweep.cells]
        methods = [(cell.labels, cell.record.config["method"]) for cell in self.sweep.cells]
        return [
            Section("Findings", blocks, column=1),
            Section("Design", [describe_designs(dgps)], column=2),
            Section("Methods", [describe_methods(methods)], column=2),
        ]

    def _cell_listing(self) -> Listing:
        rows = []
        for number, planned in enumerate(self.sweep.planned[:_ROWS_ON_PAGE]):
            status = (
                self._true_values(planned["cell"]) if planned["cell"] else f"skipped: {planned['skipped']}"
            )
            rows.append([str(number), *planned["labels"].values(), status])
        return Listing(["cell", *self.sweep.headings.values(), "true values"], rows)

    def _true_values(self, cell_id: str) -> str:
        record = self.manifest.cells[cell_id]
        texts = []
        for target, truth in record.truths.items():
            rounded = round(truth, 10) + 0.0  # so that a computed -1e-17 shows as 0
            texts.append(f"{self.sweep.meaning(record, target)} = {rounded:.6g}")
        return ", ".join(texts)

    def _first_config(self) -> Code:
        cell = self.sweep.cells[0]
        config = yaml.safe_dump(cell.record.config, sort_keys=False, allow_unicode=True)
        return Code(f"The full config of cell {cell.number}", config)


def _first_of_each_name(blocks: Sequence[Filed]) -> list[Filed]:
    """Case does not count, as some file systems ignore it."""
    return [first for first, *_ in group_by(blocks, lambda block: block.name.casefold()).values()]


def _drawn_once(picture: Picture, drawn: dict[str, "Figure"]) -> "Figure":
    if picture.name not in drawn:
        drawn.setdefault(picture.name, picture.draw())  # of two threads' figures, the first stays
    return drawn[picture.name]


def _summary_fields(row: SummaryRow) -> list[Any]:
    return [
        *row.labels.values(),
        row.target,
        row.statistic,
        row.value,
        row.mcse,
        row.replications,
        row.failed,
    ]


def _comparison_fields(exhibit: Exhibit, result: Result) -> Sequence[Any]:
    published = result.entry["published"]
    notes = []
    if published["compare_at"]:
        notes.append(f"compared at {published['compare_at']}")
    notes.append(published["note"])
    if result.verdict == "differs":
        notes.append(result.entry.get("why", ""))
    if result.entry.get("skipped"):
        notes.append(f"skipped: {result.entry['skipped']}")
    return [
        exhibit.spec["paper"],
        exhibit.spec["name"],
        published["design"],
        published["statistic"],
        published["value"],
        result.value,
        result.mcse,
        exhibit.reps,
        result.failed,
        float(result.z),
        result.verdict,
        joined("; ", notes),
    ]
