"""How many numbers a study holds and stores. Each key has its own limit; their products are bounded here."""

from collections import defaultdict
from collections.abc import Sequence

from ..core.method import Method, Plan
from ..errors import SimlabError
from .cells import Cell

MAX_HELD = 1_000_000_000  # by one replication
MAX_CURVES = 500_000_000  # of one cell over all its replications, which a summary holds
MAX_STORED = 100_000_000_000  # by a study


def held_rows(cells: Sequence[Cell]) -> int:
    """The rows of n numbers that one replication holds; cells that share work count it once."""
    shared: dict[str, int] = defaultdict(int)
    for cell in cells:
        for name, rows in cell.plan.footprint.items():
            shared[name] = max(shared[name], rows)
    return sum(shared.values()) + 2 * cells[0].process.draw.width + 8


def _grid_points(plan: Plan) -> int:
    return sum(len(curve.weights) for curve in plan.curves.values())


def _draws(method: Method) -> int:
    """Of its bootstraps, bands and perturbations, where they are not the default ones, which are few."""
    total = 0
    for key, value in method.settings(defaults=False).items():
        if isinstance(value, Method):
            total += _draws(value)
        elif key == "draws" and isinstance(value, int):
            total += value
        else:
            total += getattr(value, "draws", 0)
    return total


def held_numbers(cells: Sequence[Cell]) -> int:
    """All that one replication holds.

    A point of a curve costs about as much as three observations, as it has each term's value, gradient and error.
    Each random draw leaves a few numbers for each target.
    """
    process = cells[0].process
    points = max(_grid_points(cell.plan) for cell in cells)
    draws = sum(_draws(cell.method) * (3 + len(cell.plan.targets)) for cell in cells)
    return held_rows(cells) * (process.n + process.burn_in + 3 * points) + draws


def stored_numbers(cells: Sequence[Cell]) -> int:
    """A guess at the numbers stored per replication."""
    return sum(12 + _grid_points(cell.plan) for cell in cells)


def check_plan(plan: Plan, n: int) -> None:
    """Refuse a method that could not fit one sample in memory."""
    held = sum(plan.footprint.values()) * n
    if held > MAX_HELD:
        raise SimlabError(
            f"the method would hold about {8e-9 * held:,.0f} GB for one sample of n={n:,}, and the limit is "
            f"{8e-9 * MAX_HELD:.0f}; lower n, or the number of terms, instruments or nodes"
        )


def check_replications(cells: Sequence[Cell], reps: int) -> None:
    """Refuse a study that could not be summarised, before it is simulated."""
    points = max((_grid_points(cell.plan) for cell in cells), default=0)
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
