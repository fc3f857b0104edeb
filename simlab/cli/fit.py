"""`simlab fit` and `simlab check`. A fit stands apart because loading takes most of its time, and it needs no study."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from ..api.data import fit_data
from ..config.access import Access
from .terminal import parse, show


def fit_command(arguments: Sequence[str]) -> None:
    """``simlab fit FILE key=value ...``: fit a method to a data file, print the results and write the report."""
    (file,), settings, _ = parse("fit", arguments, least=1, most=1)
    results = fit_data(file, settings, keep=True, show=show)
    folder = Path(str(results.folder))
    where_data_are = [] if Access().may_read(file) else [f"data={file}"]
    print()
    if "outcome" in settings and not results._fitted.sample.roles.second_cluster:
        print(f"to check it: {shlex.join(['simlab', 'check', str(folder), *where_data_are])}")
    print(f"report: {folder / 'report.html'}")


def check_command(arguments: Sequence[str]) -> None:
    """``simlab check FITDIR key=value ...``: run a study of a fit's method in a world like its data."""
    from ..api.checks import check_world, opened_world

    (folder,), settings, sweep = parse("check", arguments, least=1, most=1)
    world, record = opened_world(folder, settings)
    settings.pop("data", None)
    results = check_world(world, record, settings, sweep, show)
    print(f"\nreport: {results.folder / 'report.html'}" if results.complete else results)
