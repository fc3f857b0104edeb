"""Fits of real data side by side. The table is made from a fit's CSV files, so a folder serves as well as a fit."""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from math import nan
from pathlib import Path
from typing import Any

from ..aggregators.outputs import refuse_links
from ..aggregators.tables import Table, fits
from ..errors import SimlabError, shorten
from ..files import csv_bytes
from ..realdata.model_sheet import MEANING
from ..settings import build
from .data import FitResults
from .views import formatted

Fit = FitResults | str | os.PathLike[str]
_SHEETS = ("estimates.csv", "tests.csv", "model.csv")


def regression_table(
    fitted: Sequence[Fit] | Mapping[str, Fit], *, format: str = "latex", **layout: Any
) -> Any:
    """Set fits of real data side by side, with each standard error in parentheses under its estimate.

    Parameters
    ----------
    fitted : list or mapping
        The results of `fit`, or their folders. The keys of a mapping head the columns.
    format : {"latex", "markdown", "html", "text", "dataframe"}, default "latex"
        A data frame has the estimates and the standard errors, not rounded.
    **layout
        The keys targets, names, digits, stars, caption, label and note of docs/tables.md.

    Returns
    -------
    str or pandas.DataFrame
        The table.

    Examples
    --------
    >>> data = simlab.sample("npiv")
    >>> ols = simlab.fit(data, outcome="y1", linear="y2")
    >>> iv = simlab.fit(data, outcome="y1", linear="y2", instruments="w")
    >>> latex = simlab.regression_table({"OLS": ols, "2SLS": iv}, label="tab:iv")
    """
    if isinstance(fitted, str) or not isinstance(fitted, Sequence | Mapping) or not fitted:
        raise SimlabError("a regression table needs a list of fits; give one, as in [ols, iv]")
    headed = list(fitted.items()) if isinstance(fitted, Mapping) else [("", fit) for fit in fitted]
    return formatted(side_by_side(headed, layout, as_numbers=format == "dataframe"), format)


def side_by_side(
    headed: Sequence[tuple[str, Fit]], layout: Mapping[str, Any], as_numbers: bool = False
) -> Table:
    """Return the table of some fits, each under its heading; `as_numbers`, with rows for the errors and no facts."""
    columns = [_column(str(heading), fit) for heading, fit in headed]
    table = fits.regression_table(columns, build(fits.RegressionLayout, layout, ""))
    return fits.with_rows_of_errors(table) if as_numbers else table


def _column(heading: str, fit: Fit) -> fits.FitColumn:
    estimate_rows, test_rows, model_rows = map(_records, _contents(fit))
    try:
        model = {row["item"]: row["value"] for row in model_rows}
        pvalues: dict[str, float] = {}
        for row in test_rows:
            if float(row["null"] or nan) == 0:
                pvalues.setdefault(row["target"], float(row["pvalue"] or nan))
        estimates = {}
        for row in estimate_rows:
            target = row["target"]
            value, se = (float(row[column] or nan) for column in ("estimate", "se"))
            estimates[target] = fits.Estimate(
                value, se, pvalues.get(target, nan), model.get(MEANING + target, "")
            )
    except (KeyError, ValueError):
        raise SimlabError(f"{fit}: the CSV files are not those of a fit; run simlab fit again") from None
    if not estimates:
        raise SimlabError(
            f"the fit {heading or 'given'} estimates no number; name one with method.functional"
        )
    return fits.FitColumn(
        heading, estimates, {item: model[item] for item in model if not item.startswith(MEANING)}
    )


def _contents(fit: Fit) -> list[bytes]:
    """Return a fit's CSV files. A folder of simlab 0.2.0 has no model.csv."""
    if isinstance(fit, FitResults):
        sheets = fit._report.document(False).sheets
        return [csv_bytes(*sheets[name], digits=17) for name in _SHEETS]
    if not isinstance(fit, str | os.PathLike):
        raise SimlabError(f"{shorten(fit)} is no fit; give the result of simlab.fit, or its folder")
    folder = Path(fit).expanduser()
    refuse_links(folder)
    if not (folder / _SHEETS[0]).is_file():
        raise SimlabError(f"{folder} holds no fit (no {_SHEETS[0]}); give the out folder of simlab fit")
    return [(folder / name).read_bytes() if (folder / name).is_file() else b"" for name in _SHEETS]


def _records(content: bytes) -> list[dict[str, str]]:
    """Read a CSV file, without the apostrophes that keep a spreadsheet from taking text for a formula."""
    rows = csv.DictReader(io.StringIO(content.decode("utf-8-sig", "replace")), restval="")
    return [{key: re.sub(r"^'(?= *[=+@-])", "", str(text)) for key, text in row.items()} for row in rows]
