"""Which rows meet the user's condition: true, false, or unknown where it depends on a missing value."""

import ast
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ...errors import SimlabError, shorten
from ...expressions import FUNCTIONS
from ...expressions.functions import OPERATORS
from . import cells, identifiers
from .column import Column, Mask, Numbers, composed
from .condition import HOW_TO_DATE, Condition, Operand, read_condition
from .dates import Dates, Period, read_period
from .table import Table
from .undefined import complaint

_DATE_PARTS = ("year", "quarter", "month", "day")
_FUNCTIONS = FUNCTIONS | dict.fromkeys((*_DATE_PARTS, "missing"), lambda column: None)
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}
_EQUALITIES = (ast.Eq, ast.NotEq)
_WHOLE_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.FloorDiv, ast.Mod)


@dataclass(frozen=True)
class Selection:
    verdict: Numbers  # 1 to keep a row, 0 to leave it out, and NaN if that depends on a missing value
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def select(table: Table, text: str) -> Selection:
    condition = read_condition(text, table, _FUNCTIONS)
    first = _Evaluation(table, condition, reading=0)
    verdict = first.verdict()
    if first.unclear and not np.array_equal(verdict, _Evaluation(table, condition, -1).verdict(), True):
        raise SimlabError(
            f"where: the dates of {shorten(first.unclear)} may start with the day or the month; "
            "give dayfirst=true or dayfirst=false"
        )
    names = (operand.name for operand in condition.operands.values() if isinstance(operand, Column))
    return Selection(verdict, tuple(dict.fromkeys(names)), tuple(dict.fromkeys(first.notes)))


def _connect(decisive: bool, a: Any, b: Any) -> Any:
    """`or` is decided by a true side and `and` by a false one, whatever the other side is."""
    decided = reduce(np.logical_or, (((x != 0) == decisive) & ~np.isnan(x) for x in (a, b)))
    return np.where(decided, decisive, np.where(np.isnan(a) | np.isnan(b), np.nan, not decisive))


def _not_finite(values: Any, operands: list[Any]) -> Mask:
    """The rows in which a calculation has no finite value, though its operands have."""
    return reduce(np.logical_and, map(np.isfinite, operands), ~np.isfinite(values))


def _compare_dates(relation: type, left: Dates, right: Any) -> Numbers:
    return OPERATORS[relation]((left - right) / np.timedelta64(1, "s"), 0.0)


@dataclass
class _Evaluation:
    table: Table
    condition: Condition
    reading: int  # which one to take of a column whose dates have two
    unclear: str = ""  # such a column
    notes: list[str] = field(default_factory=list)
    undefined: list[tuple[ast.expr, Any, list[Any]]] = field(default_factory=list)  # with values and operands

    def verdict(self) -> Numbers:
        """A row for which a calculation has no value does not meet the condition; its data are not missing."""
        with np.errstate(all="ignore"):
            verdict = np.broadcast_to(np.asarray(self.number(self.condition.tree), float), len(self.table))
        for node, values, operands in self.undefined:
            arises = np.broadcast_to(_not_finite(values, operands), verdict.shape)
            left_out, kept = (
                arises & np.isnan(values) & np.isnan(verdict),
                arises & np.isinf(values) & (verdict == 1),
            )
            for rows, outcome in ((left_out, "left out"), (kept, "kept, as it counts as infinite")):
                if rows.any():
                    cause = complaint(node, operands, rows, self.table.place(int(rows.argmax())))
                    self.notes.append(f"where: {self.condition.spelt(node)} {cause}; such rows are {outcome}")
            verdict = np.where(left_out, 0, verdict)
        return verdict

    def calculated(self, node: ast.expr, values: Any, operands: list[Any]) -> Any:
        if _not_finite(values, operands).any():
            self.undefined.append((node, values, operands))
        return values

    def operand(self, node: ast.expr) -> Operand | None:
        return self.condition.operands.get(node.id) if isinstance(node, ast.Name) else None

    def dated(self, node: ast.expr) -> Column | None:
        column = self.operand(node)
        return column if isinstance(column, Column) and column.holds_dates else None

    def dates(self, column: Column) -> Dates:
        readings = self.table.dates(column.name)
        if not np.array_equal(readings[0], readings[-1], equal_nan=True):
            self.unclear = column.name
        return readings[self.reading]

    def number(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int(value) | float(value)):
                return np.float64(value)
            case ast.BinOp(op=ast.Sub()) if (end := self.dated(node.left)) and (
                start := self.dated(node.right)
            ):
                if end.calendar and end.calendar == start.calendar:
                    return end.numbers - start.numbers
                return (self.dates(end) - self.dates(start)) / np.timedelta64(1, "D")
            case ast.BinOp():
                sides = [self.number(node.left), self.number(node.right)]
                return self.calculated(node, OPERATORS[type(node.op)](*sides), sides)
            case ast.UnaryOp():
                return OPERATORS[type(node.op)](self.number(node.operand))
            case ast.BoolOp():
                decisive = isinstance(node.op, ast.Or)
                return reduce(lambda a, b: _connect(decisive, a, b), map(self.number, node.values))
            case ast.Compare():
                links = zip(
                    map(type, node.ops), (node.left, *node.comparators), node.comparators, strict=False
                )
                return reduce(lambda a, b: _connect(False, a, b), (self.compare(*link) for link in links))
            case ast.Call(func=ast.Name(id=name)):
                return self.call(name, node)
        operand = self.operand(node)
        if not isinstance(operand, Column):
            raise self.condition.error("calculates with text; compare it with a column by == or != only")
        if operand.holds_dates and not (operand.calendar and operand.calendar.unit == "years"):
            raise self.condition.error(
                f"takes the dates of {shorten(operand.name)} for numbers; {HOW_TO_DATE}"
            )
        return operand.as_shown(self.table.numbers(operand.name))

    def call(self, name: str, node: ast.Call) -> Any:
        if name in FUNCTIONS:
            function: Callable[..., Any] = FUNCTIONS[name]
            keywords = {str(argument.arg): self.number(argument.value) for argument in node.keywords}
            arguments = [self.number(argument) for argument in node.args]
            return self.calculated(node, function(*arguments, **keywords), [*arguments, *keywords.values()])
        (argument,) = [*node.args, *(keyword.value for keyword in node.keywords)]
        column = self.operand(argument)
        if name == "missing":
            return 1.0 * (column.missing if isinstance(column, Column) else np.isnan(self.number(argument)))
        if not isinstance(column, Column):
            raise self.condition.error(f"gives {name}() no column of dates; write {name}(date), say")
        return getattr(pd.DatetimeIndex(self.dates(column)), name).to_numpy(float)

    def compare(self, relation: type, left: ast.expr, right: ast.expr) -> Any:
        a, b = self.operand(left), self.operand(right)
        if isinstance(b, Column) and not isinstance(a, Column):
            return self.compare(_MIRRORED.get(relation, relation), right, left)
        if isinstance(a, Column) and isinstance(b, str):
            return self.compare_with_text(relation, a, composed(b.strip()))
        if isinstance(a, Column) and isinstance(b, Column):
            if a.holds_dates and b.holds_dates:
                return _compare_dates(relation, self.dates(a), self.dates(b))
            worded = a.words.any() or b.words.any()
            if (
                relation in _EQUALITIES
                and worded
                and all(x.labels or np.isnan(x.numbers).all() for x in (a, b))
            ):
                return np.where(a.missing | b.missing, np.nan, OPERATORS[relation](a.strings, b.strings))
        values, bound = self.number(left), self.number(right)
        if isinstance(a, Column) and np.ndim(bound) == 0:
            bound = a.as_shown(np.array([bound]))
        return self.as_identifiers(relation, left, right, OPERATORS[relation](values, bound), values == bound)

    def as_identifiers(
        self, relation: type, left: ast.expr, right: ast.expr, verdict: Any, equal: Any
    ) -> Any:
        """The `verdict` of a comparison of floats, put right where they cannot tell two identifiers apart."""
        columns = self.condition.columns(left, right)
        if any(map(identifiers.is_long, columns)):
            sides = self.integers(left), self.integers(right)
            if all(side is not None for side in sides):
                return np.where(np.isnan(verdict), np.nan, OPERATORS[relation](*sides))
            if relation in _EQUALITIES:
                raise self.condition.error(
                    "would round long identifiers; use whole numbers and + - * // % only"
                )
        if relation not in _EQUALITIES:
            return verdict
        for column in columns:
            identifiers.refuse_rounded(self.table, column, equal)
        a, b = self.operand(left), self.operand(right)
        if isinstance(a, Column) and isinstance(b, Column) and a.is_text and b.is_text:
            codes = identifiers.zero_padded(a) | identifiers.zero_padded(b)
            return np.where(codes & equal, OPERATORS[relation](a.strings, b.strings), verdict)
        if isinstance(a, Column) and identifiers.zero_padded(a).any() and np.ndim(self.number(right)) == 0:
            pair = identifiers.twins(a, equal)
            if pair:
                raise self.condition.error(
                    f"matches both {pair[0]!r} and {pair[1]!r}; write the code in quotes"
                )
        return verdict

    def integers(self, node: ast.expr) -> Any:
        """The exact value of arithmetic in whole numbers, or None if it is of another kind."""
        match node:
            case ast.Constant(value=int(value)):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(value))):
                return -value
            case ast.BinOp() if isinstance(node.op, _WHOLE_ARITHMETIC):
                left, right = self.integers(node.left), self.integers(node.right)
                if left is not None and right is not None:
                    with suppress(ZeroDivisionError):
                        return OPERATORS[type(node.op)](left, right)
        column = self.operand(node)
        return identifiers.integers(column) if isinstance(column, Column) else None

    def compare_with_text(self, relation: type, column: Column, text: str) -> Any:
        if column.holds_dates:
            if period := self.period(text):
                return self.compare_with_date(relation, column, period)
            blank = not (cells.is_word(text) or cells.is_number(text))
            if relation not in _EQUALITIES or not (blank or (column.strings == text).any()):
                raise self.condition.error(f"has {shorten(text)}, which is no clear date; {HOW_TO_DATE}")
        elif (
            cells.is_word(text)
            and not (column.labels or column.words.any())
            and (period := self.period(text))
        ):
            # The column may hold years, or numbers such as 20020131.
            return self.compare_with_date(relation, column, period)
        if relation not in _EQUALITIES:
            raise self.condition.error("calculates with text; compare it by == or != only")
        equal = column.strings == text
        if not equal.any() and not column.words.any():
            equal = self.same_number(column, text)
        if not equal.any():
            self.notes.append(f"where: {column.name} is never {shorten(text)}")
        unknown = column.missing & (~equal if text else relation is ast.NotEq)
        return np.where(unknown, np.nan, equal == (relation is ast.Eq))

    def same_number(self, column: Column, text: str) -> Mask:
        """The cells that are spelt in another way, as 'True' for true or '1.0' for 1. A code has only one."""
        given = Column.from_series("", pd.Series([text]))
        equal = column.as_shown(column.numbers) == given.numbers
        identifiers.refuse_rounded(self.table, column, equal)
        if identifiers.is_long(given) or (column.is_text and identifiers.zero_padded(given)[0]):
            return np.zeros(len(equal), bool)
        return equal & ~identifiers.zero_padded(column)

    def period(self, text: str) -> Period | None:
        orders = (False, True) if self.table.dayfirst is None else (self.table.dayfirst,)
        found = {period for dayfirst in orders if (period := read_period(text, dayfirst))}
        if any(period.zoned for period in found):
            raise self.condition.error(
                "names a time zone; leave it out, as times are compared as they are shown"
            )
        return found.pop() if len(found) == 1 else None

    def compare_with_date(self, relation: type, column: Column, period: Period) -> Any:
        """A month, quarter or year stands for all of its days, and a day for its midnight."""
        dates, start = self.dates(column), np.datetime64(period.start)
        if period.end:
            dates = np.where((start <= dates) & (dates < np.datetime64(period.end)), start, dates)
        later = (dates.astype("M8[D]") == start) & (dates != start)
        if later.any() and not period.timed and relation not in (ast.Lt, ast.GtE):
            self.notes.append(f"where: {period.start:%Y-%m-%d} means its midnight, not that whole day")
        return _compare_dates(relation, dates, start)
