"""What `explain` adds to the README's sweep, in processor time on one core. The target is at most a fifth.

python -m benchmarks.explain
"""

import gc
import io
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from tempfile import TemporaryDirectory, mkdtemp
from unittest.mock import patch

from simlab.cli import main as simlab
from simlab.core.numerics import numba_cache

from .timing import digits, in_turns, machine, print_row, processor_seconds
from .waits import SWEEP


def command(*words: str) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        status = simlab(list(words))
    if status:
        raise SystemExit(errors.getvalue())


def sweep_seconds(*settings: str) -> float:
    gc.collect()  # or one run would pay for the figures of the last
    return processor_seconds(command, *SWEEP.split(), "jobs=1", f"out={mkdtemp(dir='.')}", *settings)


def main() -> None:
    print(f"Processor seconds, without the start of Python. {machine()}.\n")
    print_row(["Command", "explain=false", "explain=true", "Added"], heading=True)
    with TemporaryDirectory() as folder, chdir(folder):
        command("new", "dgp", "my_design")
        sweep_seconds("reps=50", "explain=false")  # which loads the kernels and the libraries
        with patch.object(numba_cache, "compiled", wraps=numba_cache.compiled) as compiled:
            sweep_seconds("reps=50", "explain=true")
        for name, figures in (("The README's sweep", "true"), ("Without figures", "false")):
            timed = partial(sweep_seconds, f"figures={figures}")
            off, on, ratio = in_turns(
                partial(timed, "explain=false"), partial(timed, "explain=true"), rounds=3
            )
            print_row([name, digits(off), digits(on), f"{ratio - 1:.0%}"])
    print(f"\nKernels that only explain=true must compile: {compiled.call_count}")


if __name__ == "__main__":
    main()
