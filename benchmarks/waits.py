"""How long a user waits for a command, from the start of its process and on all cores.

    python -m benchmarks.waits [--against CHECKOUT] [--engel FILE] [--turns 3] [--budget 60] [PART OF A NAME ...]

With --against, the same commands run in turns from another checkout, and the last column is the median ratio.
Without --engel, fit reads a simulated sample of the same size.
"""

import os
import subprocess
import sys
from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import truediv
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory, mkdtemp
from time import perf_counter

from .loops import PAPERS
from .timing import chosen, digits, machine, print_row

HERE = Path(__file__).resolve().parents[1]
SWEEP = "run dgp=my_design method.sieve.dim=3,4,5,6 dgp.n=250,750 reps=2000"
LARGE = "run dgp=npiv dgp.n=range(100,{}) alternative=range(10) method.sieve.dim=3,4,5,6,7 reps=10"


@dataclass(frozen=True)
class Wait:
    """`marks` names moments by the text that is printed then. Unless it is `whole`, the last one ends the command."""

    name: str
    command: Sequence[str]
    marks: Mapping[str, str] = field(default_factory=dict)
    whole: bool = True
    cold: bool = False  # with no kernel compiled yet
    before: Sequence[str] = ()  # a command that runs once, and is not timed


def waits(engel: Path | None) -> list[Wait]:
    fit = ["fit", "sample.csv", "outcome=y1", "nonparametric=y2", "instruments=w"]
    if engel:
        fit = ["fit", str(engel.resolve()), "outcome=food", "nonparametric=logexp", "instruments=logwages"]
    start = {"first progress": "%|", "simulation starts": "simulating"}
    return [
        Wait("The README's sweep", SWEEP.split(), {"table": "coverage_0.95"}),
        Wait("The sweep without figures", [*SWEEP.split(), "figures=false"]),
        *(
            Wait(
                f"Tables of {x.name}",
                ["reproduce", *x.tables, "reps=1000", "figures=false"],
                before=["reproduce", *x.tables, "reps=10", "figures=false"],  # which compiles its kernels
            )
            for x in PAPERS
        ),
        Wait("The sweep on first use", SWEEP.split(), cold=True),
        Wait("fit", [*fit, "method=sieve_iv"]),
        Wait(
            "The report of 1,000 cells",
            ["report", "stored"],
            before=[*LARGE.format(120).split(), "figures=false", "out=stored"],
        ),
        Wait("2,500 cells", LARGE.format(150).split(), start, whole=False),
        Wait("10,000 cells", LARGE.format(300).split(), start, whole=False),
    ]


def timed(wait: Wait, checkout: Path, folder: Path) -> dict[str, float]:
    """Seconds until each moment. A whole command's CPU time, with its workers', suits a busy machine better."""
    variables = os.environ | {"PYTHONPATH": str(checkout)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installation has its bytecode
    variables |= {"NUMBA_CACHE_DIR": mkdtemp(dir=folder)} if wait.cold else {}
    command, printed, found = [sys.executable, "-m", "simlab", *wait.command], b"", {}
    start, cpu_at_start = perf_counter(), children_cpu()
    with subprocess.Popen(
        command, cwd=folder, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        while (wait.whole or len(found) < len(wait.marks)) and (piece := process.stdout.read1()):
            printed += piece
            for name in (name for name, text in wait.marks.items() if text.encode() in printed):
                found.setdefault(name, perf_counter() - start)
        if not wait.whole:
            process.kill()
    if len(found) < len(wait.marks) or (wait.whole and process.returncode):
        raise SystemExit(f"{checkout}: simlab {' '.join(wait.command)} failed:\n{printed.decode()}")
    if wait.whole:
        found["whole command"] = perf_counter() - start
    if wait.whole and children_cpu():  # which Windows does not count
        found["CPU time"] = children_cpu() - cpu_at_start
    return found


def children_cpu() -> float:
    """Seconds of CPU that the ended child processes have taken."""
    times = os.times()
    return times.children_user + times.children_system


def prepare(checkout: Path, folder: Path) -> None:
    """Write the starter DGP and a sample, and compile the kernels."""
    folder.mkdir()
    for command in (
        "new dgp my_design",
        "sample dgp=npiv dgp.n=1655 out=sample.csv",
        "run dgp=my_design reps=10",
        "fit sample.csv outcome=y1 nonparametric=y2 instruments=w",
    ):
        timed(Wait("", command.split()), checkout, folder)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--engel", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--budget", type=float, default=60, help="seconds of further turns for each command")
    given = parser.parse_args()
    checkouts = [HERE, *([given.against.resolve()] if given.against else [])]
    print(f"Seconds on the clock; for whole commands, the median of {given.turns} or more. {machine()}.\n")
    print_row(["Wait", "This checkout", *["The other", "Ratio"] * bool(given.against)], heading=True)
    with TemporaryDirectory() as scratch:
        places = [(checkout, Path(scratch, str(j))) for j, checkout in enumerate(checkouts)]
        for place in places:
            prepare(*place)
        for wait in (wait for wait in waits(given.engel) if chosen(wait.name, given.names)):
            if wait.before:
                for place in places:
                    timed(Wait("", wait.before), *place)
            times = defaultdict(lambda: [[] for _ in places])
            turns, stop = 0, perf_counter() + given.budget
            while not turns or (wait.whole and (turns < given.turns or perf_counter() < stop)):
                for j, place in enumerate(places):
                    for moment, seconds in timed(wait, *place).items():
                        times[moment][j].append(seconds)
                turns += 1
            for moment, (ours, *other) in times.items():
                ratios = [f"{median(map(truediv, ours, theirs)):.0%}" for theirs in other]
                print_row([f"{wait.name}: {moment}", *(digits(median(x)) for x in (ours, *other)), *ratios])


if __name__ == "__main__":
    main()
