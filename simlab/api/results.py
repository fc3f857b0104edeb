"""The results of a study, read from its store.

`Results` holds no numbers itself. It has `simlab.aggregators` summarise the stored replications when something is
first asked for, so a study that has just run and one that is loaded a year later give the same.
"""

import logging
import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from html import escape
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..aggregators import declared
from ..aggregators.outputs import refuse_links
from ..aggregators.replications import Reader
from ..aggregators.report import Report
from ..aggregators.tables import Table
from ..aggregators.tables.exhibits import exhibit_table
from ..aggregators.tables.layout import Layout
from ..aggregators.tables.sweep import (
    check_layout,
    chosen_table,
    declared_table,
    declared_tables,
    standard_tables,
)
from ..config.access import Access
from ..errors import SimlabError, shorten, unknown
from ..runner.cells import Cell
from ..runner.columns import FAILURE, Columns
from ..runner.continuity import other_results
from ..runner.options import TableLayout
from ..runner.records import RESULTS_VERSION
from ..runner.store import Manifest, Store
from ..settings import build, plain
from ..study.files import report_keys
from ..study.replay import Replay, rebuild_cell
from .views import Figures, formatted, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MOST_ROWS = 60  # of a table in a terminal or a notebook
_IN_NOTEBOOK = ("size", "power", "estimates", "functions")  # the standard tables that a notebook shows
_MOST_WARNINGS = 10  # of one kind

log = logging.getLogger("simlab")


def load(folder: str | os.PathLike[str]) -> "Results":
    """Open the results of an earlier study. Nothing is simulated, and nothing is written.

    Parameters
    ----------
    folder : str or path
        The study's ``out``. It may have been made by an earlier release of simlab.

    Returns
    -------
    Results
        The study's summaries, tables, figures and replications.

    Raises
    ------
    SimlabError
        If the folder holds no study, or one that is damaged or that a later release made.
    """
    store = opened(folder)
    return Results(store, store.manifest())


class Results:
    """The results of `run`, `reproduce`, `merge` or `load`. The constructor is private.

    Printing them, or showing them in a notebook, gives the study's own tables, or else the main measures of a
    sweep or the scoreboard of a reproduction. Each data frame is one of the report's CSV files, which
    docs/reference.md describes. A *cell* is one point of the study's grid, and is known by its number in `cells`.
    Cells and replications count from 0.

    Attributes
    ----------
    folder : Path
        The folder of the store and the report. For a study without ``out`` it is temporary, and is deleted with
        this object.
    """

    def __init__(
        self,
        store: Store,
        manifest: Manifest,
        cells: Mapping[str, Cell] | None = None,
        progress: bool = False,
    ) -> None:
        self.folder = store.folder
        self._store = store
        self._manifest = manifest
        self._cells = cells or {}  # of a study that has just run, with any Python that a store cannot hold
        self._declared = declared.stored(store.folder)  # after the run
        self._report = Report(self._reader(self._declared), progress=progress)
        self._swept_keys = manifest.study.get("keys", [])

    @property
    def complete(self) -> bool:
        """Whether all replications are there. A shard or an interrupted study lacks some, and has no summary."""
        return not any(self._store.missing(cell, range(reps)) for cell, reps in self._manifest.reps.items())

    @property
    def summary(self) -> "DataFrame":
        """Each measure of each target in each cell, such as its bias or coverage, as in summary.csv.

        The columns are the swept keys, ``target``, ``statistic``, ``value``, ``mcse`` (the Monte Carlo standard
        error), ``replications`` and ``failed``.
        """
        return frame(self._report.summary(), self._swept_keys)

    @property
    def differences(self) -> "DataFrame":
        """The paired differences between the measures of cells that share their samples, as in differences.csv."""
        return frame(self._report.differences(), self._swept_keys)

    @property
    def convergence(self) -> "DataFrame":
        """The rate at which each error falls with n, in a sweep of ``dgp.n``, as in convergence.csv."""
        return frame(self._report.convergence(), self._swept_keys)

    @property
    def required(self) -> "DataFrame":
        """The sample size or the alternative at which each test reaches ``table.power``, as in required.csv."""
        return frame(self._report.required(), self._swept_keys)

    @property
    def cells(self) -> "DataFrame":
        """Each cell's number and swept keys, and the reason if it was skipped, as in cells.csv."""
        return frame(self._report.cells(), self._swept_keys)

    @property
    def comparison(self) -> "DataFrame":
        """Each published number beside the simulated one, with the verdict, as in comparison.csv."""
        return frame(self._report.comparison(), ["published"])

    @property
    def failures(self) -> "DataFrame":
        """Each failed replication with its cause, as in failures.csv."""
        return frame(self._report.failures(), self._swept_keys)

    @property
    def figures(self) -> Mapping[str, "Figure"]:
        """Matplotlib figures by name. Each is drawn when it is first asked for, and keeps its edits."""
        return Figures(self._report.pictures(), self)

    @property
    def tables(self) -> dict[str, str]:
        """The report's tables as LaTeX, by their names in tables/."""
        return {table.name: table.latex() for table in self._report.tables()}

    def table(
        self,
        name: str | None = None,
        *,
        format: str = "latex",
        names: Mapping[str, Any] | None = None,
        **layout: Any,
    ) -> Any:
        """Lay out a table of a sweep, or give one of the report's in another format.

        Parameters
        ----------
        name : str, optional
            The name of one of `tables`. If the study declares it, the `layout` changes its keys.
        format : {"latex", "markdown", "html", "text", "dataframe"}, default "latex"
            A data frame has the numbers under their row and column labels, scaled but not rounded.
        names : mapping, optional
            Headings for keys, values, targets and statistics, over those of the study.
        **layout
            The keys of a table in docs/tables.md, such as panels, rows, columns, where and statistics. Without a
            `name`, those that are left out are the study's ``table.`` keys, and swept keys without a place go to
            the rows.

        Returns
        -------
        str or pandas.DataFrame
            The table.

        Examples
        --------
        >>> text = results.table(format="text", rows=["dgp.n"], statistics=["bias", "rmse"])
        """
        report, _ = self._declaring({"names": names})
        if name is None:
            chosen = _layout_over(Layout.of_keys(report.layout), layout, "table")
            chosen.check(report.sweep.keys, "table")
            return formatted(chosen_table(report.sweep, chosen, "table"), format)
        if name in report.study.get("tables", ()):
            where = f"tables.{name}"
            chosen = _layout_over(build(Layout, report.study["tables"][name], where), layout, where)
            return formatted(declared_table(report.sweep, name, chosen), format)
        tables = {table.name: table for table in report.tables()}
        if name not in tables:
            raise unknown("table", name, tables)
        if layout:
            raise SimlabError(
                f"the table {name} is not one that you declared; leave out its name or {', '.join(layout)}"
            )
        return formatted(tables[name], format)

    def plot(self, *, names: Mapping[str, Any] | None = None, **keys: Any) -> "Figure":
        """Draw a plot of a sweep. Nothing is written.

        Parameters
        ----------
        names : mapping, optional
            Headings for keys, values, targets and statistics, over those of the study.
        **keys
            The keys of a plot in docs/plots.md, such as statistic, target, x, series, panels and grey.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.

        Examples
        --------
        >>> figure = results.plot(statistic="rmse", x="dgp.n", series="method")
        """
        report, _ = self._declaring({"names": names})
        return report.plot(keys)

    def replications(self, cell: int | None = None) -> "DataFrame":
        """Return all that was stored of every cell, or of one.

        Parameters
        ----------
        cell : int, optional
            The cell's number in `cells`.

        Returns
        -------
        pandas.DataFrame
            One row for each replication, under its number ``rep``, with the columns of docs/store.md, such as
            ``functional/estimate``. A curve takes one column for each of its points. Where all of several cells
            are asked for, the column ``cell`` and the swept keys come first, and what a cell lacks is NaN.
        """
        if cell is not None:
            cell_id = self._cell_id(cell)
            return _replications_frame(self._store.read(cell_id, self._manifest.reps[cell_id]))
        import pandas as pd

        rows = {number: row for number, row in enumerate(self._rows) if row["cell"]}
        if not rows:
            raise SimlabError("this study simulates nothing, so it has no replications; see its figures")
        if len(rows) == 1 and not self._swept_keys:
            return self.replications(next(iter(rows)))
        frames = [self.replications(number) for number in rows]
        labels = [[number, *row["labels"].values()] for number, row in rows.items()]
        keys = frame((["cell", *self._swept_keys], labels), self._swept_keys)
        stacked = pd.concat(frames)
        keys = keys.loc[keys.index.repeat([len(part) for part in frames])].set_axis(stacked.index)
        return pd.concat([keys, stacked], axis=1)

    def sample(self, cell: int = 0, rep: int = 0, *, allow_python: bool = False) -> "DataFrame":
        """Draw the data of one replication again.

        Parameters
        ----------
        cell, rep : int, default 0
            The cell's number in `cells`, and the replication.
        allow_python : bool, default False
            Whether to run the Python files that a loaded study names.

        Returns
        -------
        pandas.DataFrame
            One row for each observation, and one column for each variable.
        """
        return frame(self._replay(cell, rep, Access({"allow_python": allow_python})).sheet())

    def replay(self, cell: int = 0, rep: int = 0, *, allow_python: bool = False) -> dict[str, Any]:
        """Run one replication again in this process. An exception is raised as it is, for a debugger to follow.

        Parameters
        ----------
        cell, rep : int, default 0
            The cell's number in `cells`, and the replication, as in `failures`.
        allow_python : bool, default False
            Whether to run the Python files that a loaded study names.

        Returns
        -------
        dict
            The replication's statistics, under the names of the stored columns. A curve is a list.
        """
        return self._replay(cell, rep, Access({"allow_python": allow_python})).run()

    def report(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        figures: bool | str | Sequence[str] = True,
        file: str | os.PathLike[str] | None = None,
        tables: Mapping[str, Any] | None = None,
        plots: Mapping[str, Any] | None = None,
        names: Mapping[str, Any] | None = None,
        **layout: Any,
    ) -> Path:
        """Write the CSV files, the tables, the figures and report.html. Nothing is simulated.

        Parameters
        ----------
        out : str or path, optional
            The folder, which is made if need be. By default it is `folder`.
        figures : bool, str or list of str, default True
            Whether to draw the figures. If not, those that are in `folder` stay. Names from `figures`, or "all",
            add standard figures to the usual few.
        file : str or path, optional
            A YAML file with ``tables``, ``plots`` and ``names``.
        tables, plots, names : mapping, optional
            The same from Python, as in docs/tables.md. Each entry joins the study's, or replaces the one of its
            name, and None removes that. A report in `folder` keeps them for later ones.
        **layout
            The ``table.`` keys without that prefix, which lay out the standard tables.

        Returns
        -------
        Path
            The path of report.html.

        Raises
        ------
        SimlabError
            If the study is not complete, a table or a plot does not fit it, or the folder holds a file of the
            report's that simlab did not write.
        """
        from_file, table_keys = report_keys(file) if file else ({}, {})
        given = declared.sections({"tables": tables, "plots": plots, "names": names})
        page, _ = self._write(out, figures, declared.overlaid(from_file, given), table_keys | layout)
        return page

    def __str__(self) -> str:
        if not self.complete:
            return f"{self.folder} holds a part of its study; simlab merge joins the shards"
        return as_text(self._report)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        """Give a notebook the study's own tables, or else the main standard ones, or else the scoreboard."""
        report = self._report
        tables = _own_tables(report) if self.complete else []
        if self.complete and report.has_sweep and not tables:
            with suppress(SimlabError):  # which printing the results reports
                standard = standard_tables(report.sweep, report.layout, [])
                tables = [table for table in standard if table.name == "table"]
                tables = tables or [table for table in standard if table.name in _IN_NOTEBOOK] or standard
        return (
            "".join(table.html(most_rows=_MOST_ROWS) for table in tables) or f"<pre>{escape(str(self))}</pre>"
        )

    # The rest serves the methods above, and the commands.

    def _reader(self, later: declared.Declared) -> Reader:
        return Reader(self._store, declared.declaring(self._manifest, later))

    def _declaring(self, sections: Mapping[str, Any]) -> tuple[Report, declared.Declared]:
        """Return the report with further tables, plots and names, and all that was declared after the run."""
        new = declared.read_declared(sections, self._manifest)
        if not any(new.values()):
            return self._report, self._declared
        if not self._report.has_sweep:
            raise SimlabError(
                "tables, plots and names belong to the results of run; "
                "simlab new study NAME from=PAPER/TABLE writes a printed table as a study to run"
            )
        later = declared.overlaid(self._declared, new)
        report = self._like(self._reader(later))
        summary = [row for row in report.sweep.summary if row.statistic]
        targets = dict.fromkeys(row.target for row in summary)
        declared.check_declared(
            new, self._report.manifest, targets, dict.fromkeys(row.statistic for row in summary)
        )
        return report, later

    def _like(self, reader: Reader, layout: TableLayout | None = None) -> Report:
        """Return another report of these replications. It takes over the figures that it would draw no differently."""
        report = Report(reader, layout)
        old, new = self._report.study, report.study
        if old.get("names", {}) == new.get("names", {}):
            for name, figure in self._report._drawn.items():
                if old.get("plots", {}).get(name) == new.get("plots", {}).get(name):
                    report._drawn[name] = figure
        return report

    def _write(
        self,
        out: str | os.PathLike[str] | None,
        figures: bool | str | Sequence[str],
        sections: Mapping[str, Any],
        table_keys: Mapping[str, Any],
    ) -> tuple[Path, Report]:
        """Write the report with further sections and other ``table.`` keys. Return its page, and the report."""
        report, later = self._declaring(sections)
        shown = report
        if table_keys:
            layout = build(TableLayout, plain(report.layout) | dict(table_keys), "table")
            check_layout(layout, report.sweep.keys)
            shown = self._like(report.reader, layout)
        folder = Path(out or self.folder).expanduser()
        is_own = folder.resolve() == self.folder.resolve()
        page = shown.document(figures).write(folder, keep_figures=is_own and not figures)
        if is_own and report is not self._report:
            declared.store(folder, later)
            self._declared, self._report = later, report
        return page, shown

    @property
    def _rows(self) -> list[dict[str, Any]]:
        """The cells by their numbers. Those of a reproduction have no labels."""
        return self._manifest.study.get("rows") or [
            {"cell": cell, "labels": {}} for cell in self._manifest.reps
        ]

    def _cell_id(self, number: Any) -> str:
        """Return the name in the store of the cell with this number in cells.csv."""
        rows = self._rows
        if not _is_index(number, len(rows)):
            raise SimlabError(
                f"cell={shorten(number)} is not in this study; give 0 to {len(rows) - 1}, as in cells.csv"
            )
        if not rows[number]["cell"]:
            raise SimlabError(f"cell={number} was skipped: {rows[number]['skipped']}")
        return rows[number]["cell"]

    def _replay(self, number: Any, rep: Any, access: Access) -> Replay:
        """Prepare one replication of the cell with this number to be run again."""
        cell_id = self._cell_id(number)
        reps = self._manifest.reps[cell_id]
        if not _is_index(rep, reps):
            raise SimlabError(f"rep={shorten(rep)} is not in this study; give 0 to {reps - 1}")
        if self._manifest.results_version != RESULTS_VERSION:
            log.warning(
                f"{self.folder} {other_results(self._manifest)}, so a replay may differ from the store"
            )
        cell = self._cells.get(cell_id)
        if cell is None:
            cell = rebuild_cell(self._manifest.cells[cell_id], self._manifest.code, access)
        return Replay(cell, int(rep))

    def _warn_of_failures(self) -> None:
        """Warn of the replications that failed or warned. It is an error if there is nothing else to report."""
        notes = list(self._report.failure_notes())
        if self._report.empty:
            raise SimlabError(notes[0] if notes else "the method reports nothing; check method.targets")
        for note in notes[:_MOST_WARNINGS]:
            log.warning(note)
        if len(notes) > _MOST_WARNINGS:
            log.warning(
                f"{len(notes) - _MOST_WARNINGS:,} more cells have failed replications; failures.csv lists all"
            )
        for remark in islice(self._report.remarks(), _MOST_WARNINGS):
            log.warning(remark)

    def _publish(self, figures: bool) -> Path:
        """Write the report after a run, whose new replications outdate any figures that are not drawn again.

        Only now may a table or a plot turn out not to fit the results. The run then still gets its usual report.
        """
        try:
            return self._report.document(figures).write(self.folder)
        except SimlabError as error:
            if not str(error).startswith(("tables.", "plots.")):
                raise
            removed = {section: dict.fromkeys(self._report.study[section]) for section in ("tables", "plots")}
            Report(self._reader(declared.overlaid(self._declared, removed))).document(figures).write(
                self.folder
            )
            fix = f"the replications are saved, so mend it and run simlab report {self.folder} FILE.yaml"
            raise SimlabError(f"{error}; {fix}") from None


def _layout_over(layout: Layout, keys: Mapping[str, Any], where: str) -> Layout:
    """Return a layout with some keys changed. A swept key that they place leaves its former place."""
    changed = build(Layout, keys, where)
    for place in ("panels", "rows", "columns"):
        staying = tuple(key for key in getattr(layout, place) if key not in changed.placed)
        layout = replace(layout, **{place: staying})  # type: ignore[arg-type]
    return replace(layout, **{key: getattr(changed, key) for key in keys})


def _own_tables(report: Report) -> list[Table]:
    """Return the tables that a study declares, and its table of printed numbers if it has just one."""
    tables = []
    if report.study.get("tables"):
        with suppress(SimlabError):  # writing the report says what is wrong
            tables += declared_tables(report.sweep)
    if len(report.exhibits) == 1 and report.exhibits[0].results:
        tables.append(exhibit_table(report.exhibits[0]))
    return tables


def as_text(report: Report) -> str:
    """Return a study's own tables for a terminal, with the score against print, or else its main measures."""
    tables = _own_tables(report)
    if tables and report.exhibits and (report.has_sweep or report.exhibits[0].count("varied")):
        tables = [table for table in tables if table.name != report.exhibits[0].file_name]  # the score has it
    blocks = []
    for table in tables:
        lines = table.text().splitlines()
        if len(lines) > _MOST_ROWS:
            lines[_MOST_ROWS:] = [f"... and {len(lines) - _MOST_ROWS:,} more rows"]
        blocks.append("\n".join([table.caption, *lines, textwrap.fill(table.footnote, 100)]))
    if report.exhibits or "check" in report.study or not tables:
        blocks.append(report.text())
    return "\n\n".join(filter(None, blocks))


def _is_index(value: Any, count: int) -> bool:
    return isinstance(value, int | np.integer) and 0 <= int(value) < count


def _replications_frame(columns: Columns) -> "DataFrame":
    import pandas as pd

    flat = {}
    for name, values in columns.items():
        if values.ndim == 1:
            flat[name] = values
        else:
            flat |= {f"{name}[{point}]": column for point, column in enumerate(values.T)}
    return pd.DataFrame(flat, index=pd.RangeIndex(len(columns[FAILURE]), name="rep"))


def opened(folder: str | os.PathLike[str]) -> Store:
    """Return the store in a folder, which a colleague may have sent. No link or name in it may lead out of it."""
    store = Store(folder)
    refuse_links(store.folder)
    if store.exists():
        manifest = store.manifest()
        for cell in (*manifest.cells, *manifest.reps):
            if not re.fullmatch(r"[\w-]+", str(cell)):
                raise SimlabError(
                    f"{store.folder}: manifest.json names the cell {shorten(cell)}; it is not simlab's"
                )
    return store
