"""`simlab fit`. It stands apart because loading takes most of its time, and it needs neither studies nor stores."""

from collections.abc import Sequence
from pathlib import Path

from ..api.data import fit_data
from .terminal import parse, show


def fit_command(arguments: Sequence[str]) -> None:
    """``simlab fit FILE key=value ...``: fit a method to a data file, print the results and write the report."""
    (file,), settings, _ = parse("fit", arguments, least=1, most=1)
    results = fit_data(file, settings, keep=True, show=show)
    print(f"\nreport: {Path(str(results.folder), 'report.html')}")
