"""What the tests share: small studies, and tolerances from the Monte Carlo error."""

from math import sqrt
from pathlib import Path

import numpy as np
import pytest

import simlab

ROOT = Path(__file__).parents[1]
ENGEL = ROOT.parent / "shared" / "data" / "engel95.csv"
needs_engel = pytest.mark.skipif(not ENGEL.exists(), reason="the Engel data are not distributed")


def study(dgp, method=None, reps=3, settings=None, sweep=None, **options):
    return simlab.run(
        dgp, method, settings=settings, sweep=sweep, reps=reps, jobs=1, progress=False, **options
    )


def measured(results, statistic, target="functional"):
    """The row of the summary, for a study of one cell."""
    summary = results.summary
    (row,) = summary[(summary.statistic == statistic) & (summary.target == target)].itertuples()
    return row


def assert_rate(results, statistic, nominal, target="functional"):
    """Within 3.5 Monte Carlo errors of the nominal rate, with no failed replication."""
    row = measured(results, statistic, target)
    assert row.failed == 0
    assert abs(row.value - nominal) <= 3.5 * sqrt(nominal * (1 - nominal) / row.replications), row


def assert_unbiased(results, target="functional"):
    row = measured(results, "bias", target)
    assert row.failed == 0
    assert abs(row.value) <= 3.5 * row.mcse, row


def pairs(results, cell=0):
    """Each replication's sample, as a dict of arrays, with what the study stored for it."""
    for rep, row in results.replications(cell).iterrows():
        yield {name: x.to_numpy() for name, x in results.sample(cell, rep).items()}, row


def curve(row, name):
    return np.array([value for key, value in row.items() if key.startswith(f"{name}[")], float)


def write(path, text, encoding="utf-8"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(text.encode(encoding))
    return Path(path)


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
