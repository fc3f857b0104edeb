"""Which columns among `linear` and `instruments` are categories, and the indicators that stand for them."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import SimlabError, shorten, unknown
from ..core.fields import Array
from ..data import cells
from ..data.column import Column, Mask
from ..data.table import Table

MAX_LEVELS = 1000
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
    """A factor, codes that all have labels, or text. Numbers with a few words among them are an error."""
    if column.categories:
        return True
    if column.labels:
        return bool(np.isin(column.numbers[rows], list(column.labels)).all())
    if not (column.words & rows).any():
        return False
    words = set(column.text.filter(column.words).to_pylist())
    numbers = column.numbers[~np.isnan(column.numbers)]
    if len(numbers) >= column.words.sum() or len(np.unique(numbers)) > len(words):
        return False
    return not any(cells.is_number(word) or word[0] == "=" or _MONEY.fullmatch(word) for word in words)


def levels(column: Column, rows: Mask) -> tuple[list[str], Array]:
    """The values in the rows, in the order of the factor, the codes or the alphabet; and each row's position."""
    strings = column.strings[rows]
    keys = strings
    if column.categories:
        keys = pd.Series(strings).map({name: j for j, name in enumerate(column.categories)}).to_numpy()
    elif not (column.words | np.isnan(column.numbers))[rows].any():
        keys = column.numbers[rows]
    position, distinct = pd.factorize(keys)
    order = sorted(range(len(distinct)), key=lambda j: _alphabetical(distinct[j]))
    first = np.unique(position, return_index=True)[1]
    return list(strings[first[order]]), np.argsort(order)[position].astype(float)


def _alphabetical(key: object) -> Any:
    """Case does not count, and wave 2 comes before wave 10."""
    if not isinstance(key, str):
        return key
    return [int(part) if j % 2 else part for j, part in enumerate(re.split(r"([0-9]+)", key.casefold()))], key


def dummies(column: Column, rows: Mask, base: object, complete: bool, taken: Collection[str]) -> Dummies:
    """An indicator for each level in the rows but the base, or for all if they must be `complete`."""
    name, (found, position) = column.name, levels(column, rows)
    if len(found) == 1:
        raise SimlabError(
            f"{name} is {shorten(found[0])} in all {rows.sum():,} rows used; drop it or the filter"
        )
    if len(found) > min(MAX_LEVELS, (rows.sum() + 1) // 2):
        raise SimlabError(
            f"{name} has {len(found):,} values in {rows.sum():,} rows, such as {shorten(found[0], 30)}, "
            "too many for dummies; group them, or write them as plain numbers"
        )
    left_out = 0 if base is None else _find(column, rows, found, position, base)
    if not complete and np.array_equal(column.numbers[rows], position) and (len(found), left_out) == (2, 0):
        return Dummies({name: position}, f"{name} is a dummy for {found[1]}, against the base {found[0]}")
    columns: dict[str, Array] = {}
    for j, level in enumerate(found):
        label = " ".join(f"{name}[{level}]".replace("/", "_").split())
        while label in columns or label in taken:
            label += "'"
        if complete or j != left_out:
            columns[label] = (position == j).astype(float)
    note = f"{name} enters as {len(columns)} {'dummies' if len(columns) > 1 else 'dummy'}, "
    note += "with no base, as there is no intercept" if complete else f"against the base {found[left_out]}"
    if lone := [found[j] for j in np.flatnonzero(np.bincount(position.astype(int)) == 1)]:
        note += f"; {shorten(lone)[1:].removesuffix(']')} in one row only, so do not trust the standard errors there"
    return Dummies(columns, note)


def clusters(column: Column, rows: Mask) -> Array:
    """Each cluster's rank, from 0. Identifiers too long for a float are told apart as text."""
    numbers = column.numbers[rows]
    exact = (np.abs(numbers) < 2**53).all()
    if exact and column.is_text:
        spelt = pd.Series(numbers, np.asarray(column.text)[rows])
        spelt = spelt[~spelt.index.str.replace(r"[.,]0*$", "", regex=True).duplicated()]
        if len(twins := spelt[spelt.duplicated(keep=False)].sort_values(kind="stable").index):
            raise SimlabError(
                f"cluster: {column.name} has both {shorten(twins[0])} and {shorten(twins[1])}, which are one "
                "number; spell them alike if they are one cluster, and else put a letter before each"
            )
    codes, distinct = pd.factorize(numbers if exact else np.asarray(column.text)[rows], sort=True)
    if len(distinct) == 1:
        raise SimlabError(
            f"cluster: {column.name} has one value in all {rows.sum():,} rows used; choose another"
        )
    return codes.astype(float)


def _find(column: Column, rows: Mask, found: list[str], position: Array, base: object) -> int:
    """The level that the user names, by its text or its code."""
    for names in (found, [level.casefold() for level in found]):
        for spelling in (str(base), str(base).casefold()):
            if spelling in names:
                return names.index(spelling)
    if isinstance(base, int | float) and (coded := column.as_shown(column.numbers[rows]) == base).any():
        return int(position[coded][0])
    raise unknown("level", base, found, f"base.{column.name}")
