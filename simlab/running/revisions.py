"""Keeping the replications of a corrected method apart from those that it replaces."""

from collections.abc import Mapping, Sequence
from math import isclose

from ..user.identity import digest
from .records import Record


def revised(design: str, corrections: Sequence[str]) -> str:
    """A cell's name: that of its design, and a digest of the corrections that touch it."""
    return f"{design}-{digest(corrections)[:6]}" if corrections else design


def design_of(cell: str) -> str:
    return cell.partition("-")[0]


def corrected(old: Mapping[str, Record], new: Mapping[str, Record]) -> list[str]:
    """The corrections that cells of `new` have, and that the same designs lack in `old`."""
    before = {design_of(cell): record for cell, record in old.items()}
    pairs = [(before[design_of(cell)], record) for cell, record in new.items() if design_of(cell) in before]
    return sorted(
        {name for theirs, ours in pairs for name in ours.corrections if name not in theirs.corrections}
    )


def moved_null(old: Mapping[str, Record], new: Mapping[str, Record]) -> str | None:
    """Stored tests are of their nulls, so a cell cannot go on once a true value has been corrected."""
    for cell in sorted(old.keys() & new.keys()):
        for name, ours in new[cell].nulls.items():
            if not isclose(theirs := old[cell].nulls.get(name, ours), ours, rel_tol=1e-6, abs_tol=1e-8):
                values = f"its null is {theirs:.8g} there and {ours:.8g} here"
                return f"the true value of {name} was corrected between their versions of simlab ({values})"
    return None
