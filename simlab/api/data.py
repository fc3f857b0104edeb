"""Fitting a real data set."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import SimlabError, shorten
from ..files import new_folder
from ..log import recorded_warnings
from ..realdata.estimation import estimate, has_intercept
from ..realdata.reading.files import read_table
from ..realdata.reading.options import ReadOptions
from ..realdata.reading.table import Table
from ..realdata.redundancy import explained, without_redundancy
from ..realdata.report import FitReport
from ..realdata.sample import FitOptions, read_sample
from ..runner.options import read_options
from .views import Figures, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitResults:
    """What `fit` returns; printing it gives the summary. The constructor is private.

    Attributes
    ----------
    folder : where the files were written, if they were.
    """

    def __init__(self, report: FitReport) -> None:
        self._report, self._fitted = report, report.fitted
        self.folder: Path | None = None

    @property
    def estimates(self) -> pd.DataFrame:
        """estimates.csv."""
        return frame(self._report.document(False).sheets["estimates.csv"])

    @property
    def tests(self) -> pd.DataFrame:
        """tests.csv. A null is zero unless h0 sets it."""
        return frame(self._report.document(False).sheets["tests.csv"])

    @property
    def curve(self) -> pd.DataFrame:
        """curve.csv: each function on a grid, with its pointwise and uniform bands."""
        return frame(self._report.curve())

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Rows read, used, filtered and missing; and ranks, first-stage F and convergence where they apply."""
        own = self._fitted.sample
        rows = {
            "rows": own.rows,
            "rows_used": own.n,
            "rows_filtered": own.filtered,
            "rows_missing": own.missing,
        }
        return rows | dict(self._fitted.diagnostics)

    @property
    def figures(self) -> Mapping[str, "Figure"]:
        """Matplotlib figures, by their names in figures/."""
        return Figures(self._report.pictures())

    def report(self, out: str | os.PathLike[str], *, figures: bool = True) -> Path:
        """Write the CSV files, table, figures and report.html to `out`; return the page's path."""
        self.folder = Path(out).expanduser()
        if (self.folder / "manifest.json").exists():
            raise SimlabError(f"out={self.folder} holds a Monte Carlo study; choose another")
        return self._report.document(figures).write(self.folder)

    def __str__(self) -> str:
        return self._report.summary()

    __repr__ = __str__


def fit(
    data: Any, method: Any = None, *, settings: Mapping[str, Any] | None = None, **options: Any
) -> FitResults:
    """Fit a method to real data.

    Parameters
    ----------
    data : a DataFrame, a mapping of columns, or the path of a file.
    method : a config's name or a mapping. By default it follows from the roles.
    settings : the method's keys, as on the command line: ``{"method.sieve.dim": 4}``.
    **options : the roles (outcome, nonparametric, linear, instruments, ...), where, out and the other keys
        of docs/real-data.md. Nothing is written without `out`.
    """
    return fit_data(data, {"method": method, **(settings or {}), **options}, keep=False)


def _by_column(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Gathers keys such as missing.COLUMN, where the column's name may hold dots, and missing= may stand too."""
    found = dict(settings)
    for head in ("missing", "base"):
        if own := {key.partition(".")[2]: found.pop(key) for key in settings if key.startswith(f"{head}.")}:
            general = found.get(head, {})
            found[head] = {**(general if isinstance(general, Mapping) else {"*": general}), **own}
    return found


def _as_frame(data: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    # Beside None, pandas would turn a list's integers into floats.
    gapped = [
        name for name, cells in data.items() if isinstance(cells, list) and any(x is None for x in cells)
    ]
    try:
        return pd.DataFrame({**data, **{name: np.array(data[name], object) for name in gapped}})
    except ValueError as error:
        raise SimlabError(f"data is no table ({error}); give each column as one value per row") from None


def fit_data(
    data: Any, settings: Mapping[str, Any], keep: bool, show: Callable[[FitResults], None] | None = None
) -> FitResults:
    options = read_options(FitOptions, _by_column(settings), ("method", "allow_read"))
    how = {key.name: getattr(options, key.name) for key in fields(ReadOptions)}
    if isinstance(data, str | os.PathLike):
        table, source = read_table(Path(data).expanduser(), **how), Path(data).name
    elif isinstance(data, pd.DataFrame | Mapping):
        table, source = Table.from_frame(_as_frame(data), **how), "a data frame"
        table.notes += [f"{key}= is for files only" for key in ("sheet", "encoding", "delimiter") if how[key]]
    else:
        raise SimlabError(f"data={shorten(data)} cannot be fitted; give a DataFrame or the path of a file")
    chosen, notes = read_sample(table, options), table.notes
    intercept = has_intercept(chosen, settings)
    if not intercept:
        chosen = read_sample(table, options, intercept=False)
    del table
    chosen = without_redundancy(chosen, intercept)
    try:
        with recorded_warnings() as warnings:
            fitted = estimate(chosen, options, settings)
    except SimlabError as error:
        raise explained(error, chosen) from None
    results = FitResults(FitReport(fitted, source, notes, warnings))
    if show:
        show(results)
    if options.out or keep:
        results.report(options.out or new_folder(f"fit-{Path(source).stem}"), figures=options.figures)
    return results


def published_fit(data: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What a manifest keeps of a paper's application: the curve and the tests, and none of the data."""
    fitted = fit_data(data, settings, keep=False)._fitted
    findings = [f"{fitted.sample.n:,} of {fitted.sample.rows:,} rows are used."] + [
        f"The test of {name} gives {test.upper()} = {value:.2f} on {df:g} degrees of freedom (p = {pvalue:.2g})."
        for name, test, _, value, df, pvalue in fitted.tests()
        if name not in fitted.plan.targets and test == fitted.plan.tests[0]
    ]
    curve = next(iter(fitted.curves().values()))
    return {"curve": {name: values.tolist() for name, values in curve.items()}, "findings": findings}
