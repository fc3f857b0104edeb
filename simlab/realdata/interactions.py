"""The variables of a product with categories, such as ``region * z``, and those of any category in new rows.

A category in a product leaves out its base if the product without that category is in the model too, as in R's and
Stata's formulas. So ``z`` with ``region * z`` gives a slope and the other regions' differences from it, and
``region * z`` alone gives each region's slope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ..errors import SimlabError
from ..fields import Array
from .dummies import MAX_ENTRIES, MAX_LEVELS, Dummies, make_dummies
from .reading import identifiers
from .reading.column import Column, Mask
from .reading.derived import DerivedTable

Cell = tuple[int, ...]  # the position of a level in each category


def interaction_terms(
    table: DerivedTable,
    name: str,
    rows: Mask,
    bases: Mapping[str, Any],
    others: Sequence[str],
    keep_all: bool,
) -> Dummies:
    """Return the variables of a product, named like ``region[south] * z``. None is zero in all the rows.

    Parameters
    ----------
    bases
        The base levels that the user has chosen, by category.
    others
        The terms beside it in the model.
    keep_all
        Whether a product of categories alone keeps all its cells, as in a model without an intercept.
    """
    interaction = table.interactions[name]
    margins = [table.factors(other) for other in others]
    dummies = {}
    with_base = []
    for category in interaction.categories:
        rest = [factor for factor in table.factors(name) if factor != f"`{category}`"]
        has_base = rest in margins
        column = table.column(category)
        dummies[category] = make_dummies(table, column, rows, bases.get(category), not has_base, ()).columns
        if has_base:
            with_base.append(category)

    count, n = prod(map(len, dummies.values())), int(rows.sum())
    limit = min(MAX_LEVELS, MAX_ENTRIES // n)
    if count > limit:
        raise SimlabError(
            f"{name} gives {count:,} terms, and the limit is {limit:,}; group a category's values"
        )

    slope = table.numbers(interaction.slope, rows)[rows] if interaction.slope else np.ones(n)
    columns = {}
    for labels in product(*dummies.values()):
        label_of = dict(zip(dummies, labels, strict=True))
        values = slope * np.prod([dummies[category][label] for category, label in label_of.items()], 0)
        if values.any():
            parts = [label_of.get(factor.shown, factor.shown) for factor in interaction.factors]
            columns[" * ".join(parts)] = values + 0.0  # which turns -0 into 0
    zeros = count - len(columns)

    base = f", without the base of {' and '.join(with_base)}" if with_base else ""
    if not (interaction.slope or with_base or keep_all):  # its cells add up to the constant
        first = next(iter(columns))
        del columns[first]
        base = f", against the base {first}"
    if not columns:
        raise SimlabError(f"{name} adds nothing to the other terms in the {n:,} rows used; drop it")
    note = f"{name} enters as {len(columns)} term{'s' * (len(columns) > 1)}{base}"
    return Dummies(columns, f"{note}; {zeros:,} more would be zero in all rows" if zeros else note)


@dataclass(frozen=True)
class Coding:
    """How a category, or a product with categories, gave its variables, so that new rows can get the same.

    Attributes
    ----------
    levels
        For each category, the position of each level, by its spelling and by any code.
    slope
        The column that multiplies the dummies, if there is one.
    cells
        Each combination of levels in the sample, with its variable. That is None for a base.
    """

    levels: Mapping[str, Mapping[str | float, int]]
    slope: str | None
    cells: Mapping[Cell, str | None]

    @property
    def is_product(self) -> bool:
        return bool(self.slope) or len(self.levels) > 1

    @property
    def variables(self) -> list[str]:
        return [name for name in self.cells.values() if name]

    def applied(self, table: DerivedTable) -> tuple[dict[str, Array], Mask, Mask]:
        """Return the variables in a table's rows, the rows that lack a value, and those of a cell that is new."""
        columns = [table.column(name, "predict") for name in self.levels]
        positions = np.column_stack(list(map(level_positions, columns, self.levels.values())))
        slope = table.numbers(table.resolve(self.slope, "predict")) if self.slope else np.ones(len(table))
        is_missing = np.any([np.isnan(slope), *(column.missing for column in columns)], 0)

        variables = {name: np.zeros(len(table)) for name in self.variables}
        is_seen = np.zeros(len(table), bool)
        for cell, name in self.cells.items():
            in_cell = (positions == cell).all(1)
            is_seen |= in_cell
            if name:
                variables[name][in_cell] = slope[in_cell]
        return variables, is_missing, ~is_seen & ~is_missing


def coding(table: DerivedTable, name: str, rows: Mask, dummies: Dummies) -> Coding:
    """Return the coding by which a term has given its `dummies` in the rows."""
    lookups = {}
    positions = []
    for category in table.categories(name):
        column = table.column(category)
        levels = identifiers.levels(table, column, rows)
        lookups[category] = level_lookup(column, rows, levels)
        positions.append(levels.position)

    cells: dict[Cell, str | None] = dict.fromkeys(
        zip(*(levels.tolist() for levels in positions), strict=True)
    )
    for variable, values in dummies.columns.items():
        row = np.argmax(values != 0)
        cells[tuple(int(levels[row]) for levels in positions)] = variable
    return Coding(lookups, table.slope(name), cells)


def level_lookup(column: Column, rows: Mask, levels: identifiers.Levels) -> dict[str | float, int]:
    """Return the position of each of a column's levels in some rows, by its spelling and by any code."""
    lookup: dict[str | float, int] = {spelling: j for j, spelling in enumerate(levels.names)}
    codes = column.numbers[rows][np.unique(levels.position, return_index=True)[1]]
    if len(np.unique(codes)) == len(codes):  # unlike 011 and 11
        lookup |= {code: j for j, code in enumerate(codes.tolist())}
    return lookup


def level_positions(column: Column, lookup: Mapping[str | float, int]) -> Array:
    """Return the position of each row's level among a sample's, or -1 if the sample did not have it."""
    spellings, first_rows, which = np.unique(
        column.strings.astype(str), return_index=True, return_inverse=True
    )
    codes = column.numbers[first_rows]
    pairs = zip(spellings.tolist(), codes.tolist(), strict=True)
    return np.array([lookup.get(spelling, lookup.get(code, -1)) for spelling, code in pairs], int)[which]
