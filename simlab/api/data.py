"""Fitting a real data set: read a table, choose its rows and columns, estimate, and report.

The steps are in `simlab.realdata`. The estimators are those that the Monte Carlo studies run.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cached_property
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


def fit(
    data: Any, method: Any = None, *, settings: Mapping[str, Any] | None = None, **options: Any
) -> "FitResults":
    """Fit a method to real data.

    Parameters
    ----------
    data : DataFrame, mapping, str or path
        A data frame, a mapping of names to columns, or the path of a file.
    method : str or mapping, optional
        A config's name, or a mapping with the same keys. By default it follows from the roles.
    settings : mapping, optional
        The method's keys, as on the command line: ``{"method.sieve.dim": 4}``.
    **options
        The roles of the columns, and the other keys of docs/real-data.md. The main ones are:

        outcome : str
            The dependent variable.
        nonparametric, linear : str or list of str
            The regressors that enter through an unknown function, and those that enter linearly.
        instruments : str or list of str
            Every exogenous variable.
        cluster, time : str
            The column that groups the rows, or that orders them, for the standard errors.
        absorb : str or list of str
            The columns whose fixed effects are swept out.
        weights : str
            The column of weights.
        where : str
            A condition that chooses the rows, such as ``"nkids == 0"``.
        out : str or path
            The folder for the report. Nothing is written without it.

    Returns
    -------
    FitResults
        The estimates, tests, curves and diagnostics.

    Raises
    ------
    SimlabError
        If the data cannot be read, a key is not valid, or the model cannot be estimated from these data.

    Examples
    --------
    >>> data = simlab.sample("npiv")
    >>> fitted = simlab.fit(data, outcome="y1", nonparametric="y2", instruments="w")
    >>> curve = fitted.curve
    """
    return fit_data(data, {"method": method, **(settings or {}), **options}, keep=False)


class FitResults:
    """The results of `fit`. Printing them gives a summary. The constructor is private.

    Attributes
    ----------
    folder : Path or None
        Where the report was last written, if it was.
    """

    def __init__(self, report: FitReport) -> None:
        self._report = report
        self._fitted = report.fitted
        self.folder: Path | None = None

    @property
    def estimates(self) -> pd.DataFrame:
        """Each coefficient and functional, with its standard error and interval, as in estimates.csv."""
        return frame(self._report.document(False).sheets["estimates.csv"])

    @property
    def sets(self) -> dict[str, list[tuple[float, float]]]:
        """The ends of each piece of each confidence set, under ``intervals=anderson_rubin`` or ``clr``."""
        return self._fitted.sets()

    @property
    def tests(self) -> pd.DataFrame:
        """Each test, with its statistic and p-value, as in tests.csv. A null is zero unless ``h0`` sets it."""
        return frame(self._report.document(False).sheets["tests.csv"])

    @property
    def curve(self) -> pd.DataFrame:
        """Each unknown function on a grid, with its pointwise and uniform bands, as in curve.csv."""
        return frame(self._report.curve())

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The counts of rows, and the ranks, first-stage F and convergence of the methods that have them.

        The counts are ``rows`` (read), ``rows_used``, ``rows_filtered`` and ``rows_missing``; with ``weights``
        also ``rows_zero_weight``, and with ``absorb`` ``rows_singleton``.
        """
        sample = self._fitted.sample
        rows = {
            "rows": sample.rows,
            "rows_used": sample.n,
            "rows_filtered": sample.filtered,
            "rows_missing": sample.missing,
        }
        rows |= {f"rows_{kind}": count for kind, count in sample.dropped.items()}
        return rows | dict(self._fitted.diagnostics)

    @cached_property
    def figures(self) -> Mapping[str, "Figure"]:
        """The report's Matplotlib figures, by their names in figures/. Each is drawn when it is asked for."""
        return Figures(self._report.pictures())

    def report(self, out: str | os.PathLike[str], *, figures: bool = True) -> Path:
        """Write the CSV files, the table, the figures and report.html.

        Parameters
        ----------
        out : str or path
            The folder, which is made if need be.
        figures : bool, default True
            Whether to draw the figures.

        Returns
        -------
        Path
            The path of report.html.

        Raises
        ------
        SimlabError
            If the folder holds a Monte Carlo study, or a file of the report's that simlab did not write.
        """
        self.folder = Path(out).expanduser()
        if (self.folder / "manifest.json").exists():
            raise SimlabError(f"out={self.folder} holds a Monte Carlo study; choose another")
        return self._report.document(figures).write(self.folder)

    def __str__(self) -> str:
        return self._report.summary()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self._report.document(False).html()


def fit_data(
    data: Any, settings: Mapping[str, Any], keep: bool, show: Callable[[FitResults], None] | None = None
) -> FitResults:
    """Fit `data` by the keys of `simlab fit`.

    The command passes `show`, which prints the results before the report is written, and `keep`, which writes
    that report to a new folder if there is no ``out``.
    """
    options = read_options(FitOptions, _gathered_by_column(settings), ("method", "allow_read"))
    table, source = _read(data, options)
    sample = read_sample(table, options)
    notes = table.notes
    intercept = has_intercept(sample, settings)
    if not intercept:
        sample = read_sample(table, options, intercept=False)
    del table  # which may be large, and is of no further use
    sample = without_redundancy(sample, intercept)
    try:
        with recorded_warnings() as warnings:
            fitted = estimate(sample, options, settings)
    except SimlabError as error:
        raise explained(error, sample) from None

    results = FitResults(FitReport(fitted, source, notes, warnings))
    if show:
        show(results)
    if options.out or keep:
        results.report(options.out or new_folder(f"fit-{Path(source).stem}"), figures=options.figures)
    return results


def _gathered_by_column(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Gather the keys missing.COLUMN into one mapping, and likewise base.COLUMN.

    They cannot be split like other keys, since a column's name may hold dots. A plain ``missing`` beside them
    holds for all columns, and goes under ``*``.
    """
    gathered = dict(settings)
    for head in ("missing", "base"):
        prefix = f"{head}."
        by_column = {
            key.removeprefix(prefix): gathered.pop(key) for key in settings if key.startswith(prefix)
        }
        if not by_column:
            continue
        general = gathered.get(head, {})
        if not isinstance(general, Mapping):
            general = {"*": general}
        gathered[head] = {**general, **by_column}
    return gathered


def _read(data: Any, options: FitOptions) -> tuple[Table, str]:
    """Return the data as a table, and what the report calls their source."""
    reading = {key.name: getattr(options, key.name) for key in fields(ReadOptions)}
    if isinstance(data, str | os.PathLike):
        return read_table(Path(data).expanduser(), **reading), Path(data).name
    if not isinstance(data, pd.DataFrame | Mapping):
        raise SimlabError(f"data={shorten(data)} cannot be fitted; give a DataFrame or the path of a file")
    table = Table.from_frame(_as_frame(data), **reading)
    table.notes += [f"{key}= is for files only" for key in ("sheet", "encoding", "delimiter") if reading[key]]
    return table, "a data frame"


def _as_frame(data: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    columns = dict(data)
    try:
        for name, values in data.items():
            if isinstance(values, list) and any(value is None for value in values):
                columns[name] = np.array(values, object)  # or else pandas would turn its integers into floats
        return pd.DataFrame(columns)
    except ValueError as error:
        raise SimlabError(f"data is no table ({error}); give each column as one value per row") from None


def published_fit(data: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Fit a paper's application, and return what a manifest keeps of it: the curve and the tests, but no data."""
    fitted = fit_data(data, settings, keep=False)._fitted
    findings = [f"{fitted.sample.n:,} of {fitted.sample.rows:,} rows are used."]
    for name, test, _, value, df, pvalue in fitted.tests():
        if name not in fitted.plan.targets and test == fitted.plan.tests[0]:
            findings.append(
                f"The test of {name} gives {test.upper()} = {value:.2f} on {df:g} degrees of freedom "
                f"(p = {pvalue:.2g})."
            )
    curve = next(iter(fitted.curves().values()))
    return {"curve": {name: values.tolist() for name, values in curve.items()}, "findings": findings}
