"""Fitting a real data set: read a table, choose its rows and columns, estimate, and report.

The steps are in `simlab.realdata`. The estimators are those that the Monte Carlo studies run.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import SimlabError, shorten
from ..files import new_folder
from ..log import recorded_warnings
from ..realdata import prediction
from ..realdata.estimation import estimate, usable_sample
from ..realdata.reading.files import read_table
from ..realdata.reading.options import ReadOptions
from ..realdata.reading.table import Table
from ..realdata.record import record_of, refuse_foreign_record, write_record
from ..realdata.redundancy import explained
from ..realdata.report import FitReport
from ..realdata.sample import FitOptions
from ..runner.options import read_options
from ..study.datafiles import nearby_name
from .views import Figures, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..realdata.world import World
    from .results import Results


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
        The roles of the columns, and the other keys of docs/real-data.md. A role takes a column, or an expression in
        the columns such as ``"log(wage)"`` or ``"region * z"``. The main keys are:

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
            The weight of each row.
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

    def __init__(self, report: FitReport, file: str = "", index: pd.Index | None = None) -> None:
        self._file = file
        self._index = index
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

    @property
    def residuals(self) -> pd.Series | pd.DataFrame:
        """The outcome less the regression and any effects in the rows used, or a written residual.

        Several give a frame. They are not weighted, and stand under the index of the data frame, in its order.
        The rows of a file count from 0.
        """
        positions, columns = prediction.residuals(self._fitted)
        table = pd.DataFrame(
            columns, index=pd.Index(positions) if self._index is None else self._index[positions]
        )
        return table if len(columns) > 1 else table.iloc[:, 0].rename("residual")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the `estimates`, with the targets' names on both axes."""
        names, matrix = prediction.covariance(self._fitted)
        return pd.DataFrame(matrix, index=names, columns=names)

    def predict(self, frame: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        """Evaluate the regression at new rows: the outcome's mean or quantile, a structural function, or a density.

        Parameters
        ----------
        frame : DataFrame or mapping
            The columns that the regressors read, as the data had them. If it also has the absorbed columns, each row
            gets its own effects and no standard error. If not, it gets the mean effect.

        Returns
        -------
        pandas.DataFrame
            Under the frame's index, ``estimate``, ``se``, and the ends ``low`` and ``high`` of a pointwise interval.
            ``outside`` marks a row with a regressor beyond the data's range, or with a category that the data lack.
            The latter has no estimate, nor has a row with a missing value or with, say, the log of a zero.

        Raises
        ------
        SimlabError
            If the model names no outcome or density, or the frame lacks a column.

        Examples
        --------
        >>> fitted = simlab.fit(simlab.sample("npiv"), outcome="y1", nonparametric="y2", instruments="w")
        >>> predicted = fitted.predict({"y2": [-0.5, 0, 0.5]})
        """
        if not isinstance(frame, pd.DataFrame | Mapping):
            raise SimlabError(
                f"predict cannot read {shorten(frame)}; give a DataFrame, or a mapping of columns"
            )
        if isinstance(frame, Mapping) and all(np.ndim(value) == 0 for value in frame.values()):
            frame = {name: [value] for name, value in frame.items()}  # one row
        frame = _as_frame(frame)
        options = self._fitted.options
        general, by_column = options.missing_codes()
        present = Table.from_frame(frame.iloc[:0], skip="none")
        missing = {"*": general} | {name: codes for name, codes in by_column.items() if present.matches(name)}
        table = Table.from_frame(
            frame, decimal=options.decimal, dayfirst=options.dayfirst, missing=missing, skip="none"
        )
        return pd.DataFrame(prediction.predict(self._fitted, table), index=frame.index)

    def check(
        self,
        method: Any = None,
        *,
        settings: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Iterable[Any]] | None = None,
        **options: Any,
    ) -> "Results":
        """Run a study of this method, with its choice of dimension, in a world like these data.

        Parameters
        ----------
        method : str, mapping or callable, optional
            Another method to try in that world.
        settings, sweep : mapping, optional
            As for `run`. They change the method, or the world: ``{"dgp.n": [500, 2000]}``.
        **options
            The top-level keys of `run`, such as ``reps`` (1000 by default), ``seed``, ``jobs`` and ``out``.

        Returns
        -------
        Results
            Printing them gives a verdict on each target: its bias, its coverage, and the cause of a miss.

        Raises
        ------
        SimlabError
            If no world can be made in which the model holds, or a key is not valid.

        Examples
        --------
        >>> fitted = simlab.fit(simlab.sample("npiv"), "tsls", outcome="y1", linear="y2", instruments="w")
        >>> verdicts = str(fitted.check(reps=200))
        """
        from .checks import check_world  # which loads all that a study needs

        given = ({} if method is None else {"method": method}) | dict(settings or {}) | options
        return check_world(self._world, record_of(self._fitted, self._file), given, sweep or {})

    @cached_property
    def _world(self) -> "World":
        from ..realdata.world import world_of

        return world_of(self._fitted)

    def report(self, out: str | os.PathLike[str], *, figures: bool = True) -> Path:
        """Write the CSV files, the table, the figures, report.html, and fit.yaml for ``simlab check``.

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
        refuse_foreign_record(self.folder)
        page = self._report.document(figures).write(self.folder)
        write_record(self.folder, record_of(self._fitted, self._file))
        return page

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
    sample = usable_sample(table, options, settings)
    notes = table.notes
    del table  # which may be large, and is of no further use
    try:
        with recorded_warnings() as warnings:
            fitted = estimate(sample, options, settings)
    except SimlabError as error:
        raise explained(error, sample) from None

    report = FitReport(fitted, source, notes, warnings)
    if isinstance(data, str | os.PathLike):
        results = FitResults(report, file=nearby_name(os.fspath(data)) or os.fspath(data))
    else:
        results = FitResults(report, index=_as_frame(data).index)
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
