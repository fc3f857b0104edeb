"""The results of a study, read from its store.

`Results` holds no numbers itself. It has `simlab.aggregators` summarise the stored replications when something is
first asked for, so a study that has just run and one that is loaded a year later give the same.
"""

import logging
import os
import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..aggregators import declared
from ..aggregators.outputs import refuse_links
from ..aggregators.replications import Reader
from ..aggregators.report import Report
from ..aggregators.tables.sweep import check_layout, custom_table
from ..config.access import Access
from ..errors import SimlabError, shorten, unknown
from ..runner.cells import Cell
from ..runner.columns import FAILURE, Columns
from ..runner.continuity import other_results
from ..runner.options import TableLayout
from ..runner.records import RESULTS_VERSION
from ..runner.store import Manifest, Store
from ..settings import build, plain
from ..study.replay import Replay, rebuild_cell
from .views import Figures, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_TABLE_FORMATS = ("latex", "markdown", "text")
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

    Printing them gives the main measures of a sweep, or the scoreboard of a reproduction. Each data frame is one
    of the report's CSV files, which docs/reference.md describes. A *cell* is one point of the study's grid, and is
    known by its number in `cells`. Cells and replications count from 0.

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
        self._report = Report(Reader(store, declared.declaring(manifest, self._declared)), progress=progress)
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
        """The report's Matplotlib figures, by their names in figures/. Each is drawn when it is asked for."""
        return Figures(self._report.pictures(), self)

    @property
    def tables(self) -> dict[str, str]:
        """The report's tables as LaTeX, by their names in tables/."""
        return {table.name: table.latex() for table in self._report.tables()}

    def table(self, *, format: str = "latex", **layout: Any) -> str:
        """Lay out a table of a sweep.

        Parameters
        ----------
        format : {"latex", "markdown", "text"}, default "latex"
            The markup of the table.
        **layout
            The ``table.`` keys without that prefix: rows, columns, statistics, targets, digits, mcse and caption.
            Those that are left out are as in the study.

        Returns
        -------
        str
            The table.

        Examples
        --------
        >>> text = results.table(format="text", rows=["dgp.n"], statistics=["bias", "rmse"])
        """
        if format not in _TABLE_FORMATS:
            raise unknown("format", format, _TABLE_FORMATS)
        table = custom_table(self._report.sweep, self._layout(layout))
        return getattr(table, format)()

    def replications(self, cell: int = 0) -> "DataFrame":
        """Return all that was stored of one cell.

        Parameters
        ----------
        cell : int, default 0
            The cell's number in `cells`.

        Returns
        -------
        pandas.DataFrame
            One row for each replication, with the columns of docs/store.md, such as ``functional/estimate``. A
            curve takes one column for each of its points.
        """
        cell_id = self._cell_id(cell)
        return _replications_frame(self._store.read(cell_id, self._manifest.reps[cell_id]))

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
        figures: bool = True,
        tables: Mapping[str, Any] | None = None,
        plots: Mapping[str, Any] | None = None,
        names: Mapping[str, Any] | None = None,
        **layout: Any,
    ) -> Path:
        """Write the CSV files, the tables, the figures and report.html.

        Parameters
        ----------
        out : str or path, optional
            The folder, which is made if need be. By default it is `folder`.
        figures : bool, default True
            Whether to draw the figures. If not, those that are in `folder` stay.
        **layout
            The ``table.`` keys without that prefix, as for `table`.

        Returns
        -------
        Path
            The path of report.html.

        Raises
        ------
        SimlabError
            If the study is not complete, or the folder holds a file of the report's that simlab did not write.
        """
        new = declared.read_declared({"tables": tables, "plots": plots, "names": names}, self._manifest)
        kept = declared.overlaid(self._declared, new)
        report = self._report
        if any(new.values()):
            report = Report(Reader(self._store, declared.declaring(self._manifest, kept)))
            summary = report.sweep.summary
            targets, statistics = {row.target for row in summary}, {row.statistic for row in summary}
            declared.check_declared(new, report.manifest, targets, statistics)
        folder = Path(out or self.folder).expanduser()
        shown = Report(report.reader, self._layout(layout)) if layout else report
        page = shown.document(figures).write(folder, keep_figures=not figures and folder == self.folder)
        if any(new.values()) and folder == self.folder:
            declared.store(folder, kept)
            self._declared, self._report = kept, report
        return page

    def __str__(self) -> str:
        if not self.complete:
            return f"{self.folder} holds a part of its study; simlab merge joins the shards"
        return self._report.text()

    __repr__ = __str__

    # The rest serves the methods above, and the commands.

    def _layout(self, changes: Mapping[str, Any]) -> TableLayout:
        """Return the study's layout of tables with some keys changed."""
        layout = build(TableLayout, plain(self._report.layout) | dict(changes), "table")
        check_layout(layout, self._report.sweep.keys)
        return layout

    def _laid_out(self, changes: Mapping[str, Any]) -> Report:
        """Return the report with some keys of its layout changed."""
        return Report(self._report.reader, self._layout(changes))

    def _cell_id(self, number: Any) -> str:
        """Return the name in the store of the cell with this number in cells.csv."""
        rows = self._manifest.study.get("rows") or [{"cell": cell} for cell in self._manifest.reps]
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
        """Write the report after a run, whose new replications outdate any figures that are not drawn again."""
        return self._report.document(figures).write(self.folder)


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
