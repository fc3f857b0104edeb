"""Which columns among `linear` and `instruments` are categories, and the indicators that stand for them."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ..errors import SimlabError, shorten, unknown
from ..fields import Array
from .reading import cells, identifiers
from .reading.column import Column, Mask
from .reading.table import Table

MAX_LEVELS = 1000
MAX_ENTRIES = 100_000_000  # rows times dummies
_MONEY = re.compile(r"[-(]?(?:[$€£¥] ?-?[\d.,]+|[\d., ]+[$€£¥])\)?|" + cells.ACCOUNTING)


@dataclass(frozen=True)
class Term:
    """A column, and whether the user asked for its dummies with i. or for its numbers with c."""

    column: str
    dummies: bool | None = None

    @classmethod
    def read(cls, table: Table, text: str, role: str) -> "Term":
        if text[:2] in ("i.", "c.") and not table.matches(text):
            return cls(table.resolve(text[2:], role), text[0] == "i")
        return cls(table.resolve(text, role))


@dataclass(frozen=True)
class Dummies:
    columns: dict[str, Array]
    note: str


def is_categorical(column: Column, rows: Mask) -> bool:
    """A factor, codes that all have labels, text, or codes like 011. Numbers with a few words are an error."""
    if column.categories:
        return True
    if column.labels:
        return bool(np.isin(column.numbers[rows], list(column.labels)).all())
    if not (column.words & rows).any():
        return bool(identifiers.zero_padded(column).any() and not (column.numbers[rows] % 1).any())
    words = set(column.text.filter(column.words).to_pylist())
    numbers = column.numbers[~np.isnan(column.numbers)]
    if len(numbers) >= column.words.sum() or len(np.unique(numbers)) > len(words):
        return False
    return not any(cells.is_number(word) or word[0] == "=" or _MONEY.fullmatch(word) for word in words)


def dummies(
    table: Table, column: Column, rows: Mask, base: object, complete: bool, taken: Collection[str]
) -> Dummies:
    """An indicator for each level in the rows but the base, or for all if they must be `complete`."""
    levels = identifiers.levels(table, column, rows)
    name, found, position = column.name, levels.names, levels.position
    _check_count(name, found, int(rows.sum()), len(table))
    left_out = 0 if base is None else _find(column, rows, found, position, base)
    if not complete and np.array_equal(column.numbers[rows], position) and (len(found), left_out) == (2, 0):
        return Dummies(
            {name: position.astype(float)}, f"{name} is a dummy for {found[1]}, against the base {found[0]}"
        )
    columns: dict[str, Array] = {}
    for j, level in enumerate(found):
        label = " ".join(f"{name}[{level}]".replace("/", "_").split())
        while label in columns or label in taken:
            label += "'"
        if complete or j != left_out:
            columns[label] = (position == j).astype(float)
    note = f"{name} enters as {len(columns)} {'dummies' if len(columns) > 1 else 'dummy'}, "
    note += "with no base, as there is no intercept" if complete else f"against the base {found[left_out]}"
    if singletons := np.count_nonzero(np.bincount(position) == 1):
        note += f"; {singletons:,} of its values {'are' if singletons > 1 else 'is'} in one row only"
    return Dummies(columns, note)


def _check_count(name: str, levels: list[str], n: int, table_rows: int) -> None:
    if len(levels) == 1:
        fix = "drop it or the filter" if n < table_rows else "drop it"
        raise SimlabError(f"{name} is {shorten(levels[0])} in all {n:,} rows used; {fix}")
    counted = f"{name} has {len(levels):,} values in {n:,} rows, such as {shorten(levels[0], 30)}, too many for dummies"
    if len(levels) == n:
        raise SimlabError(f"{counted}, as each would fit its row exactly; drop it, or group its values")
    most = min(MAX_LEVELS, MAX_ENTRIES // n)
    if len(levels) > most:
        raise SimlabError(
            f"{counted}, of which the limit is {most:,}; group its values, or select fewer with where="
        )


def clusters(table: Table, column: Column, rows: Mask) -> Array:
    """Each row's cluster, counted from 0."""
    levels = identifiers.levels(table, column, rows)
    if len(levels.names) == 1:
        raise SimlabError(
            f"cluster: {column.name} has one value in all {rows.sum():,} rows used; choose another"
        )
    return levels.position.astype(float)


def _find(column: Column, rows: Mask, found: list[str], position: Array, base: object) -> int:
    """The level that the user names, by its text or its code."""
    for names in (found, [level.casefold() for level in found]):
        for spelling in (str(base), str(base).casefold()):
            if spelling in names:
                return names.index(spelling)
    number = pd.to_numeric(str(base), errors="coerce") if isinstance(base, str) else base
    if isinstance(number, Real) and not identifiers.is_long(column):
        coded = np.unique(position[column.as_shown(column.numbers[rows]) == number])
        if len(coded) == 1:
            return int(coded[0])
    raise unknown("level", base, found, f"base.{column.name}")
