"""One cell of sieve IV on one core, against the same cell in R's SimDesign. It is skipped where that is absent.

    python -m benchmarks.simdesign

Neither time includes the start of the interpreter. The two draw different samples, so their results agree only
within the Monte Carlo error.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

import simlab

from .timing import digits, in_turns, machine, print_row, processor_seconds

SCRIPT = Path(__file__).parent / "plain" / "npiv_cell.R"
REPS = 5000


def has_simdesign() -> bool:
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", "library(SimDesign)"], capture_output=True).returncode == 0


def main() -> None:
    results = {}

    def in_simlab(reps: int = REPS) -> None:
        settings = {"method.functional.at": [0], "method.targets": ["functional"]}
        summary = simlab.run("npiv", settings=settings, reps=reps, jobs=1, progress=False).summary
        results["simlab"] = summary.set_index("statistic").value[["rmse", "coverage_0.95"]].tolist()

    def seconds_in_r() -> float:
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with tempfile.TemporaryDirectory() as folder:
            printed = subprocess.check_output(["Rscript", SCRIPT, str(REPS)], cwd=folder, env=one_thread)
        seconds, *results["SimDesign"] = map(float, printed.split()[-3:])
        return seconds

    in_simlab(10)
    ours, theirs, ratio = in_turns(lambda: processor_seconds(in_simlab), seconds_in_r)
    print(f"{REPS:,} replications. {machine()}.\n")
    print_row(["", "Milliseconds per replication", "RMSE", "Coverage"], heading=True)
    for name, seconds in (("simlab", ours), ("SimDesign", theirs)):
        print_row([name, *map(digits, (1000 * seconds / REPS, *results[name]))])
    print(f"\nSimDesign / simlab: {ratio:.1f}")


if __name__ == "__main__":
    if not has_simdesign():
        print("Skipped: this needs Rscript with the package SimDesign.")
    else:
        with threadpool_limits(1):
            main()
