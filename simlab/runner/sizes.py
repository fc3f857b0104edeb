"""How many numbers a study holds in memory and stores on disk.

Each key has a limit of its own, but a product such as n times the sieve's dimension can still be too large. The
counts here size the batches, and refuse a study that could not finish before it starts.
"""

from collections import defaultdict
from collections.abc import Sequence

from ..core.method import Method, Plan
from ..errors import SimlabError
from .cells import Cell

MAX_HELD = 1_000_000_000  # numbers that one replication holds
MAX_CURVES = 500_000_000  # curve points of one cell over all its replications, which a summary holds
MAX_STORED = 100_000_000_000  # numbers that a study stores
_GB_PER_NUMBER = 8e-9


def held_rows(cells: Sequence[Cell]) -> int:
    """Count the vectors of length n that one replication of cells with the same samples holds.

    Work that cells share, such as a nested basis, counts once, at its largest.
    """
    largest: dict[str, int] = defaultdict(int)
    for cell in cells:
        for name, rows in cell.plan.footprint.items():
            largest[name] = max(largest[name], rows)
    variables_and_shocks = 2 * cells[0].process.draw.width
    return sum(largest.values()) + variables_and_shocks + 8  # and a few for residuals and the like


def held_numbers(cells: Sequence[Cell]) -> int:
    """Count all the numbers that one replication of cells with the same samples holds.

    A point of a curve costs about as much as three observations, as it has each term's value, gradient and error.
    Each random draw of a method leaves a few numbers for each target.
    """
    process = cells[0].process
    points = max(_curve_points(cell.plan) for cell in cells)
    of_draws = sum(_random_draws(cell.method) * (3 + len(cell.plan.targets)) for cell in cells)
    return held_rows(cells) * (process.n + process.burn_in + 3 * points) + of_draws


def stored_numbers(cells: Sequence[Cell]) -> int:
    """Guess how many numbers one replication stores: for each cell, a dozen statistics and its curves."""
    return sum(12 + _curve_points(cell.plan) for cell in cells)


def _curve_points(plan: Plan) -> int:
    return sum(len(curve.weights) for curve in plan.curves.values())


def _random_draws(method: Method) -> int:
    """Count the draws of a method's bootstraps, bands and perturbations. The default numbers are negligible."""
    total = 0
    for key, value in method.settings(defaults=False).items():
        if isinstance(value, Method):
            total += _random_draws(value)
        elif key == "draws" and isinstance(value, int):
            total += value
        else:
            total += getattr(value, "draws", 0)
    return total


def check_plan(plan: Plan, n: int) -> None:
    """Refuse a method that could not fit one sample in memory."""
    held = sum(plan.footprint.values()) * n
    if held > MAX_HELD:
        raise SimlabError(
            f"the method would hold about {_GB_PER_NUMBER * held:,.0f} GB for one sample of n={n:,}, and the limit "
            f"is {_GB_PER_NUMBER * MAX_HELD:.0f}; lower n, or the number of terms, instruments or nodes"
        )


def check_replications(cells: Sequence[Cell], reps: int) -> None:
    """Refuse a study that could not be stored or summarised, before it is simulated."""
    points = max((_curve_points(cell.plan) for cell in cells), default=0)
    if reps * points > MAX_CURVES:
        raise SimlabError(
            f"{reps:,} replications of {points:,} curve points are more than the {MAX_CURVES:,} numbers that a "
            "cell may have; lower reps or method.curve.points, which may be 0"
        )
    if reps * stored_numbers(cells) > MAX_STORED:
        raise SimlabError(
            f"{reps:,} replications of {len(cells):,} cells would store more than {MAX_STORED:,} numbers; "
            "lower reps, or split the sweep"
        )
