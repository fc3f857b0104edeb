"""Columns as labels: which rows belong to the same unit, cluster or category.

A label is never read as a float, which would take 011 for 11, and one long identifier for its neighbour.
"""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from . import cells
from .column import Column, Mask, composed
from .table import Table

_EXACT = 2**53  # a double holds every whole number below it
_ABBREVIATED = 1e11  # from here on, a spreadsheet saves a number to CSV as it shows it: 1.23457E+11
_ZERO_FRACTION = re.compile(r"(?<=[0-9])[.,]0*$")


@dataclass(frozen=True)
class Levels:
    names: list[str]
    position: NDArray[np.intp]  # of each row's level among the names


def levels(table: Table, column: Column, rows: Mask) -> Levels:
    """The distinct values in the rows, in the order of the factor, the numbers or the alphabet."""
    refuse_rounded(table, column, rows)
    strings = column.strings[rows]
    if not column.is_text:
        keys = np.asarray(column.values.filter(rows))
        _, first, position = np.unique(keys, return_index=True, return_inverse=True)
        return Levels(list(strings[first]), position)

    position, spellings = pd.factorize(strings)
    first = np.unique(position, return_index=True)[1]
    ranks: list[Any]
    if column.categories:
        order = {composed(name.strip()): j for j, name in enumerate(column.categories)}
        ranks = [order[spelling] for spelling in spellings]
    elif (column.words & rows).any():
        ranks = [_alphabetical(spelling) for spelling in spellings]
    else:
        ranks = _numerical(list(spellings), column.numbers[rows][first].tolist())
    names = dict(zip(reversed(ranks), reversed(spellings), strict=True))
    place = {rank: j for j, rank in enumerate(sorted(names))}
    return Levels([names[rank] for rank in place], np.array([place[rank] for rank in ranks])[position])


def _alphabetical(text: str) -> tuple[tuple[int | str, ...], str]:
    """Case does not count, and wave 2 comes before wave 10."""
    parts = re.split(r"([0-9]{1,100})", text.casefold())
    return tuple(int(part) if j % 2 else part for j, part in enumerate(parts)), text


def _numerical(spellings: list[str], numbers: list[float]) -> list[tuple[float, str]]:
    """7 and 7.0 are one label, as a join of two files gives both, unless other pairs show that spelling counts."""
    plain = [(number, plain_spelling(text)) for number, text in zip(numbers, spellings, strict=True)]
    distinct = [number for number, _ in set(plain) if abs(number) < _EXACT]
    return plain if len(set(distinct)) == len(distinct) else list(zip(numbers, spellings, strict=True))


def plain_spelling(text: str) -> str:
    return _ZERO_FRACTION.sub("", text).lower()


def twins(column: Column, rows: Mask) -> list[str]:
    """Two labels that are one number, such as 011 and 11; or none."""
    if not column.is_text:
        return []
    rows = rows & (np.abs(column.numbers) < _EXACT)
    found = pd.DataFrame({"text": np.asarray(column.text.filter(rows)), "number": column.numbers[rows]})
    numbers = {plain_spelling(text): number for text, number in found.drop_duplicates("text").to_numpy()}
    for number, count in Counter(numbers.values()).most_common(1):
        if count > 1:
            return sorted(text for text in numbers if numbers[text] == number)[:2]
    return []


def zero_padded(column: Column) -> Mask:
    """The cells that are written as codes are, like 011."""
    if not column.is_text:
        return np.zeros(len(column.values), bool)
    return cells.matches(column.text, "0[0-9]+") & ~column.missing


def rounded_off(column: Column) -> Mask:
    """The cells that were stored as floats with too few digits for a whole number of their size."""
    if column.calendar:
        return np.zeros(len(column.values), bool)
    size = np.nan_to_num(np.abs(column.numbers), posinf=0)
    if pa.types.is_floating(column.values.type):
        return size >= 2.0 ** (np.finfo(column.values.type.to_pandas_dtype()).nmant + 1)
    if not column.is_text or not (size >= _ABBREVIATED).any():
        return np.zeros(len(size), bool)
    as_float = cells.matches(column.text, r"-?[0-9]+[.,][0-9]+|-?[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+")
    abbreviated = np.asarray(pc.match_substring(column.text, "E+")) & (size >= _ABBREVIATED)
    return as_float & (abbreviated | (size >= _EXACT))


def refuse_rounded(table: Table, column: Column, rows: Mask) -> None:
    if (rounded := rounded_off(column) & rows).any():
        raise table.fault(
            column,
            rounded,
            "was stored as a float that lacks its last digits, so different identifiers may look alike; "
            "take the column from its source again, as text or integers",
        )


def is_long(column: Column) -> bool:
    """Whether it holds whole numbers exactly that a float would round."""
    return bool(((np.abs(column.numbers) >= _EXACT) & ~rounded_off(column)).any())


def are_codes(column: Column, rows: Mask) -> bool:
    """Whether floats would take two of its whole numbers for one."""
    if (column.words & rows).any() or not (is_long(column) or zero_padded(column).any()):
        return False
    spellings = {plain_spelling(text) for text in set(column.strings[rows])}
    return len(spellings) > len(np.unique(column.numbers[rows]))


def integers(column: Column) -> NDArray[np.object_] | None:
    """The cells as Python's exact integers, with 1 for a missing one; None if some are not whole."""
    numbers = np.nan_to_num(column.numbers, nan=1)
    if (numbers % 1).any():
        return None
    digits = cells.matches(column.text, "-?[0-9]{1,100}") & ~column.missing
    exact = np.where(digits, np.asarray(column.text), numbers.astype(object))
    return np.array([int(cell) for cell in exact], object)
