"""Which rows meet the user's condition: true, false, or unknown where it depends on a missing value."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import SimlabError, shorten
from ..expressions import FUNCTIONS
from ..expressions.functions import OPERATORS
from . import cells
from .column import Column, Numbers
from .condition import HOW_TO_DATE, Condition, Operand, read_condition
from .dates import Dates, Period, read_period
from .table import Table

_DATE_PARTS = ("year", "quarter", "month", "day")
_FUNCTIONS = FUNCTIONS | dict.fromkeys((*_DATE_PARTS, "missing"), lambda column: None)
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}
_EQUALITIES = (ast.Eq, ast.NotEq)


@dataclass(frozen=True)
class Selection:
    verdict: Numbers  # 1 to keep a row, 0 to leave it out, and NaN if that is unknown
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


def _compare_dates(relation: type, left: Dates, right: Any) -> Numbers:
    return OPERATORS[relation]((left - right) / np.timedelta64(1, "s"), 0.0)


@dataclass
class _Evaluation:
    table: Table
    condition: Condition
    reading: int  # which one to take of a column whose dates have two
    unclear: str = ""  # such a column
    notes: list[str] = field(default_factory=list)

    def verdict(self) -> Numbers:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self.number(self.condition.tree), float), len(self.table))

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
                return OPERATORS[type(node.op)](self.number(node.left), self.number(node.right))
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
            return function(*map(self.number, node.args), **keywords)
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
            return self.compare_with_text(relation, a, b.strip())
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
        return OPERATORS[relation](values, bound)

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
        if not equal.any() and not column.words.any():  # 'True' for true, or '1.0' for 1
            equal = column.as_shown(column.numbers) == Column.from_series("", pd.Series([text])).numbers
        if not equal.any():
            self.notes.append(f"where: {column.name} is never {shorten(text)}")
        unknown = column.missing & (~equal if text else relation is ast.NotEq)
        return np.where(unknown, np.nan, equal == (relation is ast.Eq))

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
