"""Columns that are computed from others, for a role that is given as an expression such as ``log(wage)``.

A `DerivedTable` answers to an expression wherever a table answers to a name, so every role takes one, and the rest of
a fit sees only columns. A column of the file wins over an expression with the same spelling.

A derived column is called as the user first wrote it. Later spellings, such as ``w*z`` after ``z * w``, mean the same
column, which matters for a regressor that is listed among the instruments.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...errors import SimlabError
from . import identifiers
from .column import Column, Mask, Numbers
from .table import Table
from .where import Calculation, Factor, calculate, factors

_SIGN_OF_EXPRESSION = re.compile(r"[-+*/%<>=(`^]|\b(and|or|not)\b")
_ROLES_OF_LABELS = ("cluster", "absorb")  # in which a product stands for the combinations of its factors
_STEP = 1e-7  # of a numerical derivative, relative to the value


@dataclass(frozen=True)
class Interaction:
    """A product of `factors`, of which those named in `categories` are categories.

    `slope` is the name of the column that holds the product of the others, if there are any.
    """

    factors: list[Factor]
    categories: tuple[str, ...]
    slope: str | None


class DerivedTable(Table):
    """A table, with the columns that have been computed from it so far.

    Attributes
    ----------
    source
        The table without them.
    interactions
        The products that hold a category, by name. The column of each only tells where it is missing.
    """

    def __init__(self, source: Table) -> None:
        vars(self).update(vars(source))
        self.source = source
        self.interactions: dict[str, Interaction] = {}
        self._derived: dict[str, Column] = {}
        self._calculations: dict[str, Calculation] = {}
        self._sources: dict[str, list[str]] = {}
        self._factors: dict[str, list[str]] = {}

    def resolve(self, name: str, key: str) -> str:
        """Return the name of the column that a text means. An expression is computed when it is first met."""
        if name in self._derived:
            return name
        if key in _ROLES_OF_LABELS and not self.matches(name) and re.fullmatch(r"\w+([:#^]\w+)+", name):
            product = re.sub("[:#^]", " * ", name)  # as R, Stata and fixest write it
            raise SimlabError(
                f'{key}: {name} is no column; for the combinations of several, write "{key}={product}"'
            )
        if self.matches(name) or not _SIGN_OF_EXPRESSION.search(name):
            return self.source.resolve(name, key)
        parts = factors(self.source, name, key)
        if len(parts) == 1 and parts[0].column is not None:
            return parts[0].column.name
        if key in _ROLES_OF_LABELS and len(parts) > 1:
            return self._combinations(parts, key)
        known = self._known(parts, self._calculations)
        if known:
            return known
        name = name.strip()
        calculation = self._calculations[name] = calculate(self.source, name, key)
        return self._add(name, parts, calculation.values, calculation.columns)

    def column(self, name: str, key: str | None = None) -> Column:
        name = self.resolve(name, key or self._where)
        return self._derived[name] if name in self._derived else self.source.column(name)

    def numbers(self, name: str, rows: Mask | bool = True, advice: str = "") -> Numbers:
        """Return a whole column as floats. The infinite values of a derived one are left to `refuse_undefined`."""
        column = self.column(name)
        return column.numbers if column.name in self._derived else self.source.numbers(name, rows, advice)

    def refuse_undefined(self, rows: Mask) -> None:
        """Refuse an expression that has no finite value in one of the rows, and name that row."""
        for calculation in self._calculations.values():
            undefined = rows & np.isinf(calculation.values)
            if undefined.any():
                calculation.refuse(undefined)

    # Products with categories

    def interaction(self, text: str, key: str, is_categorical: Callable[[Column, Mask], bool]) -> str | None:
        """Return the name of a product that holds a category, or None if the text is no such product.

        A factor is a category if it has the prefix i., or if it has none and its content says so. A column of zeros
        and ones is its own dummy, whatever its labels.
        """

        def is_category(factor: Factor) -> bool:
            column = factor.column
            if column is None or factor.prefix:
                return factor.prefix == "i."
            is_dummy = np.isin(column.numbers[~column.missing], (0, 1)).all()
            return not is_dummy and is_categorical(column, ~column.missing)

        if (
            "*" not in text
            or self.matches(text)
            or (text.startswith(("i.", "c.")) and self.matches(text[2:]))
        ):
            return None
        parts = factors(self.source, text, key)
        categories = tuple(factor.shown for factor in parts if is_category(factor))
        if len(parts) == 1 or not categories:
            return None
        known = self._known(parts, self.interactions)
        if known:
            return known

        numbers = " * ".join(factor.text for factor in parts if not is_category(factor))
        slope = self.resolve(numbers, key) if numbers else None
        needed = [*categories, slope] if slope else list(categories)
        is_missing = np.any([self.column(name).missing for name in needed], 0)
        name = text.strip()
        self.interactions[name] = Interaction(parts, categories, slope)
        return self._add(name, parts, np.where(is_missing, np.nan, 1.0), needed)

    def categories(self, name: str) -> tuple[str, ...]:
        """Return the categories in a term that gives dummies: those of a product, or else the term itself."""
        return self.interactions[name].categories if name in self.interactions else (name,)

    def slope(self, name: str) -> str | None:
        """Return the column by which the dummies of such a term are multiplied, if there is one."""
        return self.interactions[name].slope if name in self.interactions else None

    def factors(self, name: str) -> list[str]:
        """Return the standard spellings of a column's factors, in the order of the alphabet."""
        return self._factors.get(name, [f"`{name}`"])

    def label_columns(self, name: str) -> list[Column]:
        """Return the columns whose combinations of values are the labels that a role such as absorb names."""
        return [self.column(text, "absorb") for text in self._factors.get(name, [name])]

    def _combinations(self, parts: list[Factor], key: str) -> str:
        """Add a column that numbers the combinations of some factors' values, and return its name."""
        for factor in parts:
            if factor.prefix == "c.":  # which in Stata asks for a slope in each group
                raise SimlabError(
                    f"{key}: c.{factor.shown} is a number, but {key} takes only labels; "
                    "drop the c., or put the product among linear for a slope in each group"
                )
        columns = [self.column(factor.text, key) for factor in parts]
        rows = ~np.any([column.missing for column in columns], 0)
        codes = np.zeros(rows.sum(), int)
        for column in columns:
            levels = identifiers.levels(self, column, rows)
            codes = np.unique(codes * len(levels.names) + levels.position, return_inverse=True)[1]
        values = np.full(len(self), np.nan)
        values[rows] = codes
        name = " by ".join(factor.shown for factor in parts)
        return self._add(name, parts, values, [column.name for column in columns])

    # What the derived columns come from

    def sources(self, names: Iterable[str]) -> list[str]:
        """Return the columns of the file that some derived columns read. Any other name adds none."""
        return [source for name in names for source in self._sources.get(name, ())]

    def derivatives(self, name: str, rows: NDArray[np.intp]) -> dict[str, Numbers]:
        """Return a column's derivative in each column of the file with which it calculates, at some rows' positions.

        Of the differences to either side the smaller one counts, so that a step, as in ceil(x), has none.
        """
        if name not in self._calculations:
            return {name: np.ones(len(rows))}
        calculation = self._calculations[name]
        derivatives = {}
        for source in sorted(calculation.as_numbers):
            with np.errstate(all="ignore"):
                below, above = (
                    (calculation.stretched(source, 1 + step)[rows] - calculation.values[rows]) / step
                    for step in (-_STEP, _STEP)
                )
                derivative = (
                    np.where(abs(below) < abs(above), below, above) / self.column(source).numbers[rows]
                )
            derivatives[source] = np.where(np.isfinite(derivative), derivative, 0)
        return derivatives

    @property
    def as_numbers(self) -> set[str]:
        """The columns of the file with whose numbers an expression calculates."""
        return {name for calculation in self._calculations.values() for name in calculation.as_numbers}

    @property
    def remarks(self) -> list[str]:
        """The notes of all expressions."""
        return [note for calculation in self._calculations.values() for note in calculation.notes]

    def _known(self, parts: list[Factor], names: Iterable[str]) -> str | None:
        """Return that one of some derived columns which has these factors, in any order."""
        spellings = sorted(factor.text for factor in parts)
        return next((name for name in names if self._factors[name] == spellings), None)

    def _add(self, name: str, parts: list[Factor], values: Numbers, read: Iterable[str]) -> str:
        self._derived[name] = Column(name, pa.array(values, mask=np.isnan(values)))
        self._factors[name] = sorted(factor.text for factor in parts)
        self._sources[name] = [source for other in read for source in self._sources.get(other, [other])]
        return name
