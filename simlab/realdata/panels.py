"""The keys `absorb` and `weights` of a fit: the rows that they leave out, and a panel's units and labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..core.numerics.effects import without_singletons
from ..core.roles import Roles
from ..core.within import panel_units
from ..errors import SimlabError
from ..fields import Array
from .interactions import level_lookup, level_positions
from .reading import identifiers
from .reading.column import Column, Mask
from .reading.derived import DerivedTable
from .reading.table import Table

_PERIOD = re.compile(r"t|yr|.*(year|quarter|month|week|day|date|period|time|wave)s?(_?id)?", re.IGNORECASE)


@dataclass(frozen=True)
class UsedRows:
    """The rows of a table that count under the two keys.

    Attributes
    ----------
    rows : their mask.
    codes : the level of each absorbed column in each of them.
    dropped : how many others have the weight zero, and how many are singletons, under the names of the diagnostics.
    units : the absorbed column whose levels are the clusters, unless the user names a cluster or a variance.
    """

    rows: Mask
    codes: dict[str, Array]
    dropped: dict[str, int]
    units: str | None = None

    @classmethod
    def of(cls, table: Table, roles: Roles, columns: Mapping[str, Column], rows: Mask) -> "UsedRows":
        """Take the rows of weight zero out of those that lack no value, and then the singletons."""
        dropped = {}
        if roles.weights:
            has_weight = _has_weight(table, columns[roles.weights], rows)
            dropped["zero_weight"] = int(rows.sum() - has_weight.sum())
            rows = has_weight
        if not (roles.absorb and rows.any()):
            return cls(rows, {}, dropped)

        codes = {name: identifiers.positions(table, columns[name], rows) for name in roles.absorb}
        is_used = without_singletons(list(codes.values()), np.ones(rows.sum(), bool))
        if not is_used.any():
            raise SimlabError(
                f"absorb: the effects of {' and '.join(roles.absorb)} fit each of the {len(is_used):,} rows "
                "by itself; absorb columns whose values repeat"
            )
        dropped["singleton"] = int((~is_used).sum())
        rows = rows.copy()
        rows[rows] = is_used
        codes = {name: values[is_used] for name, values in codes.items()}

        candidates = [name for name in codes if not (columns[name].calendar or _PERIOD.fullmatch(name))]
        units = panel_units(candidates, lambda name: int(np.count_nonzero(np.bincount(codes[name]))))
        return cls(rows, {name: values.astype(float) for name, values in codes.items()}, dropped, units)


def _has_weight(table: Table, column: Column, rows: Mask) -> Mask:
    """Return those of the rows whose weight is positive, and refuse a negative one."""
    weights = table.numbers(column.name, rows)
    is_negative = rows & (weights < 0)
    if is_negative.any():
        raise table.fault(
            column, is_negative, "is a negative weight; correct it, or leave it out with where="
        )
    has_weight = rows & (weights > 0)
    if rows.any() and not has_weight.any():
        raise SimlabError(
            f"weights: {column.name} is 0 in all {rows.sum():,} rows used; choose another column"
        )
    return has_weight


@dataclass(frozen=True)
class Labels:
    """What the levels of an absorbed set are called, so that new rows can be given their effects.

    Attributes
    ----------
    columns : the column, or each factor of a product such as ``state * year``, with one row for each level.
    codes : the code of each of those levels in the sample.
    sources : the columns of the file that they read.
    """

    columns: list[Column]
    codes: Array
    sources: list[str]

    @classmethod
    def of(cls, table: DerivedTable, name: str, rows: Mask, codes: Array) -> "Labels":
        """Return the labels of a set that has these `codes` in the `rows`."""
        row_of_code = np.full(int(codes.max()) + 1, -1)
        row_of_code[codes.astype(int)] = np.flatnonzero(rows)
        used = np.flatnonzero(row_of_code >= 0)
        columns = [column.take(row_of_code[used]) for column in table.label_columns(name)]
        return cls(columns, used, table.sources([name]) or [name])

    def applied(self, table: DerivedTable) -> tuple[Array, Mask]:
        """Return the code of each of a table's rows, or -1 if the sample has none, and the rows that lack a value."""
        new_columns = [table.column(column.name, "predict") for column in self.columns]
        everywhere = np.ones(len(self.codes), bool)
        known, new = [], []
        for column, new_column in zip(self.columns, new_columns, strict=True):
            levels = identifiers.levels(table, column, everywhere)
            known.append(levels.position.tolist())
            new.append(level_positions(new_column, level_lookup(column, everywhere, levels)).tolist())
        code_of_cell = dict(zip(zip(*known, strict=True), self.codes.tolist(), strict=True))
        codes = np.array([code_of_cell.get(cell, -1) for cell in zip(*new, strict=True)], int)
        return codes, np.any([column.missing for column in new_columns], 0)
