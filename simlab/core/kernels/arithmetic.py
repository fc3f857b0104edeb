"""A list of arithmetic steps on rows of numbers, taken over one stretch of a sample at a time."""

import numpy as np

from ..fields import Array
from . import helper_or, kernel, sample
from .matrices import lined, whole_lines

OPERATIONS = np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum
CONSTANT, GIVEN, KEEP = -1, -2, -3  # the other codes are places in OPERATIONS
_STRETCH = 512


@helper_or(lambda code, x, y, out: OPERATIONS[code](x, y, out=out))
def _apply(code: int, x: Array, y: Array, out: Array) -> None:
    """Each is a loop of its own, so that the compiler fuses none and NumPy's rounding is kept."""
    if code == 0:
        for t in range(len(out)):
            out[t] = x[t] + y[t]
    elif code == 1:
        for t in range(len(out)):
            out[t] = x[t] - y[t]
    elif code == 2:
        for t in range(len(out)):
            out[t] = x[t] * y[t]
    elif code == 3:
        for t in range(len(out)):
            out[t] = x[t] / y[t]
    elif code == 4:
        for t in range(len(out)):
            out[t] = x[t] if (x[t] > y[t]) | (x[t] != x[t]) else y[t]
    else:
        for t in range(len(out)):
            out[t] = x[t] if (x[t] < y[t]) | (x[t] != x[t]) else y[t]


@helper_or(np.copyto)
def _copy(out: Array, x: Array) -> None:
    for t in range(len(out)):
        out[t] = x[t]


@kernel(2, 3, "out", light=True)
def take_steps(steps: Array, given: Array, out: Array) -> None:
    """A step is a code and two numbers. For an operation, those are the places of the steps that give its operands.

    `CONSTANT` is the first number itself, and `GIVEN` that row of `given`. `KEEP` copies the result at the first
    number's place to the second's row of `out`.
    """
    count, _, n = out.shape
    results = lined(len(steps), min(whole_lines(n), _STRETCH))
    for j in range(len(steps)):
        if steps[j, 0] == CONSTANT:
            results[j].fill(steps[j, 1])
    for r in range(count):
        source, rows = sample(given, r), sample(out, r)
        for start in range(0, n, _STRETCH):
            stop = min(start + _STRETCH, n)
            for j in range(len(steps)):
                code, own = int(steps[j, 0]), sample(results, j)[: stop - start]
                if code == CONSTANT:
                    continue
                a, b = int(steps[j, 1]), int(steps[j, 2])
                if code == GIVEN:
                    _copy(own, source[a][start:stop])
                elif code == KEEP:
                    _copy(rows[b][start:stop], sample(results, a)[: len(own)])
                else:
                    _apply(code, sample(results, a)[: len(own)], sample(results, b)[: len(own)], own)
