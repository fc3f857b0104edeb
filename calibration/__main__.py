"""Runs the rows, prints each verdict and a summary, and exits with 1 on a miss."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

from joblib import Parallel, delayed

from .row import Check, Row
from .rows import all_rows
from .verdicts import misses, ranges, table


def _timed(row: Row) -> tuple[list[Check], float]:
    start = time.process_time()
    return row.checks(), time.process_time() - start


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m calibration", description=__doc__)
    parser.add_argument("names", nargs="*", help="groups, rows or patterns, such as ols or '*/skewed'")
    parser.add_argument("--list", action="store_true", help="only print the rows' names")
    parser.add_argument("--jobs", type=int, default=-1, help="by default, all cores")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="replace the summary table in this page")
    options = parser.parse_args(arguments)
    known, rows = all_rows(), {}
    for name in options.names or ["*"]:
        if not (found := {x.name: x for x in known if fnmatch(x.name, name) or fnmatch(x.name, f"{name}/*")}):
            parser.error(f"no row is named {name}; --list shows them")
        rows |= found
    if options.list:
        print("\n".join(rows))
        return 0

    results = {}
    warnings.filterwarnings("ignore", "A worker stopped while")  # loky renews one that has grown
    runs = Parallel(options.jobs, return_as="generator")(map(delayed(_timed), rows.values()))
    for name, (checks, seconds) in zip(rows, runs, strict=True):
        results[name], missed = checks, misses(checks)
        verdict = f"{'MISS' if missed else 'ok':4} {name:44} {seconds:4.1f} s  {' | '.join(ranges(checks))}"
        print(verdict, *missed, sep="\n       ", flush=True)
    print(f"\n{table(results)}")
    if options.write:
        page = options.write.read_text("utf-8")
        options.write.write_text(re.sub(r"\| Group \|.*(\n\|.*)*", table(results), page), "utf-8")
    return int(any(map(misses, results.values())))


if __name__ == "__main__":
    sys.exit(main())
