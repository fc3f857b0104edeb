"""Categories and clusters: which columns hold them, and the dummies and codes that stand for them in a sample."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ..errors import SimlabError, shorten, unknown
from ..fields import Array
from .reading import identifiers
from .reading.column import ACCOUNTING, Column, Mask, is_number
from .reading.identifiers import Levels
from .reading.table import Table

MAX_LEVELS = 1000
MAX_ENTRIES = 100_000_000  # rows times dummies
_MONEY = re.compile(r"[-(]?(?:[$€£¥] ?-?[\d.,]+|[\d., ]+[$€£¥])\)?|" + ACCOUNTING)


@dataclass(frozen=True)
class Term:
    """A column among ``linear`` or ``instruments``, with any prefix: as in Stata, i. for dummies or c. for numbers."""

    column: str
    prefix: str = ""

    @classmethod
    def read(cls, table: Table, text: str, role: str) -> "Term":
        """Read a term as the user wrote it. A column whose name starts like a prefix wins."""
        if text.startswith(("i.", "c.")) and not table.matches(text):
            return cls(table.resolve(text[2:], role), prefix=text[:2])
        return cls(table.resolve(text, role))


@dataclass(frozen=True)
class Dummies:
    """The ``(n,)`` dummies of one category by name, and a note that names its base."""

    columns: dict[str, Array]
    note: str


def is_categorical(column: Column, rows: Mask) -> bool:
    """Return whether a column is a factor, or holds labelled codes, codes like 011, or names.

    Numbers with a few words among them, or in a spelling that was not read, are no category. They go on to be
    refused as numbers, with the line of the first bad cell.
    """
    if column.categories:
        return True
    if column.labels:
        return bool(np.isin(column.numbers[rows], list(column.labels)).all())
    if not (column.words & rows).any():
        are_whole = not (column.numbers[rows] % 1).any()
        return are_whole and bool(identifiers.zero_padded(column).any())

    words = column.text[column.words].unique().tolist()
    numbers = column.numbers[~np.isnan(column.numbers)]
    if len(numbers) >= column.words.sum() or len(np.unique(numbers)) > len(words):
        return False
    return not any(is_number(word) or word.startswith("=") or _MONEY.fullmatch(word) for word in words)


def make_dummies(
    table: Table, column: Column, rows: Mask, base: object, keep_all: bool, taken: Collection[str]
) -> Dummies:
    """Return a dummy, named like region[south], for each level that a column has in the rows.

    Parameters
    ----------
    base
        The level that gets no dummy, by its text or its code. None means the first.
    keep_all
        Whether the base gets a dummy too, as in a model without an intercept.
    taken
        The names of other variables, which no dummy may have.
    """
    name = column.name
    levels = identifiers.levels(table, column, rows)
    _check_count(name, levels, is_whole_table=bool(rows.all()))
    base_position = 0 if base is None else _find_level(column, rows, levels, base)
    base_name = levels.names[base_position]

    is_zero_one = len(levels.names) == 2 and np.array_equal(column.numbers[rows], levels.position)
    if is_zero_one and base_position == 0 and not keep_all:  # it is its own dummy, and keeps its name
        note = f"{name} is a dummy for {levels.names[1]}, against the base {base_name}"
        return Dummies({name: levels.position.astype(float)}, note)

    columns: dict[str, Array] = {}
    for position, indicator in pd.get_dummies(levels.position).items():
        # A slash would split the name of a stored column, such as region[south]/estimate.
        label = " ".join(f"{name}[{levels.names[position]}]".replace("/", "_").split())
        while label in columns or label in taken:
            label += "'"
        if keep_all or position != base_position:
            columns[label] = indicator.to_numpy(float)

    note = f"{name} enters as 1 dummy" if len(columns) == 1 else f"{name} enters as {len(columns)} dummies"
    note += ", with no base, as there is no intercept" if keep_all else f", against the base {base_name}"
    singletons = np.count_nonzero(np.bincount(levels.position) == 1)
    if singletons:
        note += f"; {singletons:,} of its values {'is' if singletons == 1 else 'are'} in one row only"
    return Dummies(columns, note)


def _check_count(name: str, levels: Levels, is_whole_table: bool) -> None:
    """Refuse a category with one level, or with too many."""
    n = len(levels.position)
    count = len(levels.names)
    if count == 1:
        fix = "drop it" if is_whole_table else "drop it or the filter"
        raise SimlabError(f"{name} is {shorten(levels.names[0])} in all {n:,} rows used; {fix}")
    example = shorten(levels.names[0], 30)
    too_many = f"{name} has {count:,} values in {n:,} rows, such as {example}, too many for dummies"
    if count == n:
        raise SimlabError(f"{too_many}, as each would fit its row exactly; drop it, or group its values")
    limit = min(MAX_LEVELS, MAX_ENTRIES // n)
    if count > limit:
        raise SimlabError(
            f"{too_many}, of which the limit is {limit:,}; group its values, or sweep them out with absorb="
        )


def _find_level(column: Column, rows: Mask, levels: Levels, given: object) -> int:
    """Return the position of the level that the user names: by its text, in any case, or by its code."""
    text = str(given)
    if text in levels.names:
        return levels.names.index(text)
    folded_names = [name.casefold() for name in levels.names]
    if text.casefold() in folded_names:
        return folded_names.index(text.casefold())

    code = pd.to_numeric(given, errors="coerce") if isinstance(given, str) else given
    if isinstance(code, Real) and not identifiers.is_long(column):
        has_code = column.as_shown(column.numbers[rows]) == code
        positions = np.unique(levels.position[has_code])
        if len(positions) == 1:
            return int(positions[0])
    raise unknown("level", given, levels.names, f"base.{column.name}")


def cluster_codes(table: Table, column: Column, rows: Mask) -> Array:
    """Return the cluster of each of the rows, counted from 0."""
    positions = identifiers.positions(table, column, rows)
    if not positions.any():
        raise SimlabError(
            f"cluster: {column.name} has one value in all {rows.sum():,} rows used; choose another"
        )
    return positions.astype(float)
