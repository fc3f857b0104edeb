"""The results of a study, read from its store."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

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
from ..study.replay import Replay, rebuilt
from .views import Figures, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

log = logging.getLogger("simlab")


class Results:
    """What `run`, `reproduce`, `merge` and `load` return. The constructor is private.

    Attributes
    ----------
    folder : the folder that holds the store and the report.
    """

    def __init__(
        self,
        store: Store,
        manifest: Manifest,
        cells: Mapping[str, Cell] | None = None,
        progress: bool = False,
    ) -> None:
        self.folder = store.folder
        self._store, self._manifest, self._cells = store, manifest, cells or {}
        self._report = Report(Reader(store, manifest), progress=progress)
        self._keys = manifest.study.get("keys", [])

    @property
    def complete(self) -> bool:
        """False for a shard or an interrupted study, which has no summary yet."""
        return not any(self._store.missing(cell, range(reps)) for cell, reps in self._manifest.reps.items())

    @property
    def summary(self) -> "DataFrame":
        """summary.csv."""
        return frame(self._report.summary(), self._keys)

    @property
    def differences(self) -> "DataFrame":
        """differences.csv: paired differences between methods on common samples."""
        return frame(self._report.differences(), self._keys)

    @property
    def convergence(self) -> "DataFrame":
        """convergence.csv: the rate at which each error falls with n."""
        return frame(self._report.convergence(), self._keys)

    @property
    def required(self) -> "DataFrame":
        """required.csv: the sample size or the alternative at which each test reaches table.power."""
        return frame(self._report.required(), self._keys)

    @property
    def cells(self) -> "DataFrame":
        """cells.csv: the number of each cell, and why any was skipped."""
        return frame(self._report.cells(), self._keys)

    @property
    def comparison(self) -> "DataFrame":
        """comparison.csv."""
        return frame(self._report.comparison(), ["published"])

    @property
    def failures(self) -> "DataFrame":
        """failures.csv: each failed replication with its cause."""
        return frame(self._report.failures(), self._keys)

    @property
    def figures(self) -> Mapping[str, "Figure"]:
        """Matplotlib figures, by their names in figures/."""
        return Figures(self._report.pictures(), self)

    @property
    def tables(self) -> dict[str, str]:
        """LaTeX tables, by their names in tables/."""
        return {table.name: table.latex() for table in self._report.tables()}

    def table(self, *, format: str = "latex", **layout: Any) -> str:
        """A table of a sweep as latex, markdown or text. `layout` takes the table.* keys, such as rows."""
        if format not in ("latex", "markdown", "text"):
            raise unknown("format", format, ("latex", "markdown", "text"))
        return getattr(custom_table(self._report.sweep, self._layout(layout)), format)()

    def _layout(self, changes: Mapping[str, Any]) -> TableLayout:
        layout = build(TableLayout, plain(self._report.layout) | dict(changes), "table")
        check_layout(layout, self._report.sweep.keys)
        return layout

    def _laid_out(self, changes: Mapping[str, Any]) -> Report:
        return Report(self._report.reader, self._layout(changes))

    def _cell(self, index: Any) -> str:
        rows = self._manifest.study.get("rows") or [{"cell": cell} for cell in self._manifest.reps]
        if not isinstance(index, int | np.integer) or not 0 <= index < len(rows):
            raise SimlabError(
                f"cell={shorten(index)} is not in this study; give 0 to {len(rows) - 1}, as in cells.csv"
            )
        if not rows[index]["cell"]:
            raise SimlabError(f"cell={index} was skipped: {rows[index]['skipped']}")
        return rows[index]["cell"]

    def replications(self, cell: int = 0) -> "DataFrame":
        """One row for each replication of a cell. A curve takes one column for each of its points."""
        identity = self._cell(cell)
        return _replications(self._store.read(identity, self._manifest.reps[identity]))

    def _replay(self, cell: Any, rep: Any, access: Access) -> Replay:
        identity = self._cell(cell)
        count = self._manifest.reps[identity]
        if not isinstance(rep, int | np.integer) or not 0 <= rep < count:
            raise SimlabError(f"rep={shorten(rep)} is not in this study; give 0 to {count - 1}")
        if self._manifest.results_version != RESULTS_VERSION:
            log.warning(
                f"{self.folder} {other_results(self._manifest)}, so a replay may differ from the store"
            )
        record, code = self._manifest.cells[identity], self._manifest.code
        return Replay(self._cells.get(identity) or rebuilt(record, code, access), int(rep))

    def sample(self, cell: int = 0, rep: int = 0, *, allow_python: bool = False) -> "DataFrame":
        """The data of one replication."""
        return frame(self._replay(cell, rep, Access({"allow_python": allow_python})).sheet())

    def replay(self, cell: int = 0, rep: int = 0, *, allow_python: bool = False) -> dict[str, Any]:
        """Rerun one replication in this process, and return its statistics. An exception is raised as it is."""
        return self._replay(cell, rep, Access({"allow_python": allow_python})).run()

    def report(
        self, out: str | os.PathLike[str] | None = None, *, figures: bool = True, **layout: Any
    ) -> Path:
        """Write the CSV files, tables, figures and report.html to `out` or `folder`; return the page's path."""
        report = self._laid_out(layout) if layout else self._report
        folder = Path(out or self.folder).expanduser()
        return report.document(figures).write(folder, keep_figures=not figures and folder == self.folder)

    def _publish(self, figures: bool, jobs: int = 1) -> Path:
        """After a run, whose new replications outdate any figures that are not drawn again."""
        return self._report.document(figures).write(self.folder, jobs=jobs)

    def _check(self) -> None:
        """Warn of failed replications. It is an error if nothing else is there."""
        notes = list(self._report.failure_notes())
        if self._report.empty:
            raise SimlabError(notes[0] if notes else "the method reports nothing; check method.targets")
        for note in notes[:10]:
            log.warning(note)
        if len(notes) > 10:
            log.warning(f"{len(notes) - 10:,} more cells have failed replications; failures.csv lists all")
        for remark in list(self._report.remarks())[:10]:
            log.warning(remark)

    def __str__(self) -> str:
        """The scoreboard of a reproduction, or the main measures of a sweep."""
        if not self.complete:
            return f"{self.folder} holds a part of its study; simlab merge joins the shards"
        return self._report.text()

    __repr__ = __str__


def _replications(columns: Columns) -> "DataFrame":
    import pandas as pd

    flat: Columns = {}
    for name, values in columns.items():
        flat |= {name: values} if values.ndim == 1 else {f"{name}[{j}]": x for j, x in enumerate(values.T)}
    return pd.DataFrame(flat, index=pd.RangeIndex(len(columns[FAILURE]), name="rep"))


def opened(folder: str | os.PathLike[str]) -> Store:
    """The store in a folder that a colleague may have sent. Nothing in it may lead out of it."""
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


def load(folder: str | os.PathLike[str]) -> Results:
    """Open the results that an earlier study left in its `out`."""
    store = opened(folder)
    return Results(store, store.manifest())
