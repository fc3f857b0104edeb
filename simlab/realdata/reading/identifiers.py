"""Columns as labels: which rows belong to the same unit, cluster or category.

A label is never read as a float, which would take 011 for 11, and one long identifier for its neighbour. Where
another program has already done that, the column is refused.
"""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from .column import EXACT_INTEGERS, Column, Mask, matches, normalised
from .table import Table

_ABBREVIATED = 1e11  # from here on, a spreadsheet saves a number to CSV as it shows it: 1.23457E+11
_WRITTEN_AS_FLOAT = r"-?[0-9]+[.,][0-9]+|-?[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+"
_PUNCTUATION = re.compile(r"""[\s'"\u2018-\u201f]|[.,](?![0-9])""")
_ZERO_FRACTION = re.compile(r"(?<=[0-9])[.,]0*$")


@dataclass(frozen=True)
class Levels:
    """The distinct values of a column as `names`, and the `position` among them of each row's value."""

    names: list[str]
    position: NDArray[np.intp]


def levels(table: Table, column: Column, rows: Mask) -> Levels:
    """Return the distinct values in the rows, in the order of the factor, the numbers or the alphabet."""
    refuse_rounded(table, column, rows)
    strings = column.strings[rows]
    if not column.is_text:
        values = np.asarray(column.values.filter(rows))
        _, first_rows, position = np.unique(values, return_index=True, return_inverse=True)
        return Levels(list(strings[first_rows]), position)

    position, spellings = pd.factorize(strings)
    keys: list[Any]  # one for each spelling, to sort by; spellings with equal keys are one level
    if column.categories:
        order = {normalised(name.strip()): j for j, name in enumerate(column.categories)}
        keys = [order[spelling] for spelling in spellings]
    elif (column.words & rows).any():
        keys = [_alphabetical_key(spelling) for spelling in spellings]
    else:
        _, first_rows = np.unique(position, return_index=True)
        keys = _numerical_keys(list(spellings), column.numbers[rows][first_rows].tolist())

    names: dict[Any, str] = {}
    for key, spelling in zip(keys, spellings, strict=True):
        names.setdefault(key, spelling)
    rank = {key: j for j, key in enumerate(sorted(names))}
    level_of_spelling = np.array([rank[key] for key in keys])
    return Levels([names[key] for key in rank], level_of_spelling[position])


def positions(table: Table, column: Column, rows: Mask) -> NDArray[np.intp]:
    """Return `Levels.position` alone, which spares numbers their conversion to text."""
    if column.is_text:
        return levels(table, column, rows).position
    refuse_rounded(table, column, rows)
    return pd.factorize(np.asarray(column.values.filter(rows)), sort=True)[0]


def _alphabetical_key(text: str) -> tuple[tuple[int | str, ...], str]:
    """Return a key for sorting in which case does not count, and wave 2 comes before wave 10."""
    parts = re.split(r"([0-9]{1,100})", text.casefold())  # every second part is a number
    return tuple(int(part) if j % 2 else part for j, part in enumerate(parts)), text


def _numerical_keys(spellings: list[str], numbers: list[float]) -> list[tuple[float, str]]:
    """Return keys that sort labels by their numbers.

    7 and 7.0 are one label, as a join of two files gives both, unless a pair such as 7.1 and 7.10 shows that the
    spelling counts.
    """
    keys = list(zip(numbers, map(_plain_spelling, spellings), strict=True))
    exact_numbers = [number for number, _ in set(keys) if abs(number) < EXACT_INTEGERS]
    if len(set(exact_numbers)) == len(exact_numbers):
        return keys
    return list(zip(numbers, spellings, strict=True))


def _plain_spelling(text: str) -> str:
    return _ZERO_FRACTION.sub("", text).lower()


def twins(column: Column, rows: Mask) -> list[str]:
    """Return two labels in the rows that may be meant as one, or else an empty list.

    They are the same number, as 011 and 11 are, or differ only in case and punctuation, as Acme Inc. and ACME INC do.
    """
    if not column.is_text:
        return []
    spellings: defaultdict[float | str, set[str]] = defaultdict(set)
    cells = column.text[rows & (np.abs(column.numbers) < EXACT_INTEGERS)].drop_duplicates()
    for cell, number in zip(cells.tolist(), column.numbers[cells.index], strict=True):
        spellings[number].add(_plain_spelling(cell))
    for cell in column.text[rows & column.words].unique().tolist():
        bare = _PUNCTUATION.sub("", unicodedata.normalize("NFKC", cell).casefold())
        spellings[bare].add(normalised(cell))
    most: set[str] = max(spellings.values(), key=len, default=set())
    return sorted(most)[:2] if len(most) > 1 else []


def zero_padded(column: Column) -> Mask:
    """Return the cells that are written as codes are, like 011."""
    if not column.is_text:
        return np.zeros(len(column), bool)
    return matches(column.text, "0[0-9]+") & ~column.missing


def is_long(column: Column) -> bool:
    """Return whether a column holds whole numbers exactly that a float would round."""
    return bool(((np.abs(column.numbers) >= EXACT_INTEGERS) & ~_rounded_off(column)).any())


def are_codes(column: Column, rows: Mask) -> bool:
    """Return whether the rows hold whole numbers of which floats would take two for one."""
    if (column.words & rows).any():
        return False
    if not is_long(column) and not zero_padded(column).any():
        return False
    spellings = {_plain_spelling(text) for text in set(column.strings[rows])}
    return len(spellings) > len(np.unique(column.numbers[rows]))


def integers(column: Column) -> NDArray[np.object_] | None:
    """Return the cells as Python's exact integers, with 1 for a missing one, or None if some are not whole."""
    numbers = np.nan_to_num(column.numbers, nan=1)
    if (numbers % 1).any():
        return None
    in_digits = matches(column.text, "-?[0-9]{1,100}") & ~column.missing
    cells = np.where(in_digits, column.text.to_numpy(object), numbers.astype(object))
    return np.array([int(cell) for cell in cells], object)


def refuse_rounded(table: Table, column: Column, rows: Mask) -> None:
    """Refuse identifiers in the rows that have lost their last digits."""
    rounded = _rounded_off(column) & rows
    if rounded.any():
        raise table.fault(
            column,
            rounded,
            "was stored as a float that lacks its last digits, so different identifiers may look alike; "
            "take the column from its source again, as text or integers",
        )


def _rounded_off(column: Column) -> Mask:
    """Return the cells that were stored as floats with too few digits for a whole number of their size."""
    if column.calendar:
        return np.zeros(len(column), bool)
    size = np.nan_to_num(np.abs(column.numbers), posinf=0)
    if pa.types.is_floating(column.values.type):
        mantissa_bits = np.finfo(column.values.type.to_pandas_dtype()).nmant + 1
        return size >= 2.0**mantissa_bits
    if not column.is_text or not (size >= _ABBREVIATED).any():
        return np.zeros(len(column), bool)
    abbreviated = matches(column.text, r".*E\+.*") & (size >= _ABBREVIATED)
    return matches(column.text, _WRITTEN_AS_FLOAT) & (abbreviated | (size >= EXACT_INTEGERS))
