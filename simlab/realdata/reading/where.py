"""Expressions in the columns of a table: the user's condition, ``where``, and those that stand in a role.

`select` takes two steps. First `_Reader` replaces each column and each quoted text by a placeholder, since a column
may have any name, such as ``log wage`` or ``class``. What remains is an ordinary expression. Then `_Evaluation`
computes it for every row. `calculate` takes the same steps for an expression in a role.

The logic has three values, as in SQL: 1 for true, 0 for false, and NaN where the answer depends on a missing value.
A comparison is of dates, of text, of exact integers or of floats, according to what its columns hold.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import SimlabError, shorten
from ...expressions import FUNCTIONS, parse
from ...expressions.functions import OPERATORS
from . import identifiers
from .column import Column, Mask, Numbers, is_number, is_word, normalised
from .dates import Dates, Period, read_period
from .table import Table
from .undefined import selection, why_undefined

_Operand = Column | str
_HOW_TO_DATE = "write a date in quotes, as in date >= '2002-01-31'"
# The parser needs only the signatures of the functions that take a column. `_Evaluation.call` computes them.
_FUNCTIONS = FUNCTIONS | dict.fromkeys(("year", "quarter", "month", "day", "missing"), lambda column: None)


@dataclass(frozen=True)
class Selection:
    """The outcome of a condition.

    Attributes
    ----------
    verdict
        For each row, 1 to keep it, 0 to leave it out, and NaN if that depends on a missing value.
    columns
        The names of the columns that the condition reads.
    notes
        What the user should know, such as that a text occurs in no row.
    """

    verdict: Numbers
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def select(table: Table, text: str) -> Selection:
    """Return which rows of a table meet a condition.

    Dates such as 01/02/2000 have two readings. The user is asked for one only if they select different rows.
    """
    condition = _Reader(table, "where").read(text)
    verdict, evaluation = _evaluated(table, condition, _Evaluation.verdict)
    return Selection(verdict, condition.names(condition.tree), tuple(dict.fromkeys(evaluation.notes)))


@dataclass(frozen=True)
class Calculation:
    """The outcome of an expression in a role.

    Attributes
    ----------
    values
        For each row, its value. That is NaN if it depends on a missing value, and infinite if there is no finite one.
    columns, as_numbers
        The names of the columns that it reads, and of those among them that it does not only compare.
    notes
        What the user should know, such as that a text occurs in no row.
    refuse
        Raises the error for some rows in which the value is infinite.
    stretched
        Gives the values if one of the columns `as_numbers` is multiplied by a factor.
    """

    values: Numbers
    columns: tuple[str, ...]
    as_numbers: frozenset[str]
    notes: tuple[str, ...]
    refuse: Callable[[Mask], None]
    stretched: Callable[[str, float], Numbers]


def calculate(table: Table, text: str, key: str) -> Calculation:
    """Return the values of an expression that the user has given under `key`."""
    expression = _Reader(table, key).read(text)
    if "i." in expression.prefixes.values():
        raise expression.error("needs numbers; i. marks a factor of a product, among linear or instruments")
    values, evaluation = _evaluated(table, expression, _Evaluation.numbers)
    notes = tuple(dict.fromkeys(evaluation.notes))
    names = expression.names(expression.tree)

    def stretched(name: str, factor: float) -> Numbers:
        return _Evaluation(table, expression, date_reading=0, factors={name: factor}).numbers()

    return Calculation(values, names, frozenset(evaluation.as_numbers), notes, evaluation.refuse, stretched)


class Factor(NamedTuple):
    """A factor of a product.

    Attributes
    ----------
    text, shown
        Its standard spelling, with the columns' names in backticks, and the same without them.
    column, prefix
        If it is a column, that column, and any i. or c. before it.
    """

    text: str
    shown: str
    column: Column | None
    prefix: str


def factors(table: Table, text: str, key: str) -> list[Factor]:
    """Return the factors of an expression. One that is no product is its own only factor."""
    expression = _Reader(table, key).read(text)

    def of(node: ast.expr) -> list[Factor]:
        match node:
            case ast.BinOp(op=ast.Mult()):
                return of(node.left) + of(node.right)
            case ast.Name(id=name) if isinstance(column := expression.operand(node), Column):
                return [Factor(f"`{column.name}`", column.name, column, expression.prefixes.get(name, ""))]
            case ast.Call() | ast.Constant() | ast.BinOp(op=ast.Pow()):
                form = "{}"
            case _:
                form = "({})"
        return [
            Factor(form.format(expression.spell(node, "`")), form.format(expression.spell(node)), None, "")
        ]

    if not expression.names(expression.tree):
        raise expression.error("reads no column; name one, in backticks if it looks like a number")
    return of(expression.tree)


def _evaluated(
    table: Table, condition: "_Condition", compute: Callable[["_Evaluation"], Numbers]
) -> tuple[Numbers, "_Evaluation"]:
    """Return what an evaluation computes, with that evaluation, unless the reading of a date would change it."""
    evaluation = _Evaluation(table, condition, date_reading=0)
    values = compute(evaluation)
    if evaluation.ambiguous_column:
        other_values = compute(_Evaluation(table, condition, date_reading=-1))
        if not np.array_equal(values, other_values, equal_nan=True):
            raise SimlabError(
                f"{condition.key}: the dates of {shorten(evaluation.ambiguous_column)} may start with the day or "
                "the month; give dayfirst=true or dayfirst=false"
            )
    return values, evaluation


# Reading the condition

_TOKEN = re.compile(
    r"""
      (?P<text> '[^']*' | "[^"]*" | \u2018[^\u2019]*\u2019 | \u201c[^\u201d]*\u201d )
    | (?P<backticks> `[^`]+` )
    | (?P<date> (?: \d{4}([-/.])\d\d?\4\d\d? | \d\d?([-/.])\d\d?\5\d{4}
                  | \d{4}(?:[mqhw]\d\d?|-0\d) | \d\d?[a-z]{3}\d{4} ) \b )
    | (?P<number> (?: \d+(?:_\d+)*\.?\d* | \.\d+ ) (?:e[-+]?\d+)? (?!\w) )
    | (?P<word> \w+(?:\.\w+)* )
    | (?P<sign> \*\s*\* | /\s*/ | [=!<>]= | . )
    """,
    re.IGNORECASE | re.VERBOSE,
)
_AFTER_AN_OPERAND = re.compile(r"\s*(?:$|[-+*/%<>=!),&|^]|(?<!\w)(?:and|or|in|is|not in)\b)")
_PLACEHOLDER = re.compile(r"\b_\d+_\b")
_KEYWORDS = ("and", "or", "not", "in", "is")
_CONSTANTS = {"pi": repr(np.pi), "true": "1", "false": "0"}
_LONGEST_NAME = 200  # characters


@dataclass(frozen=True)
class _Condition:
    """The user's `text` under a `key`, and its `tree`, in which placeholders stand for the `operands`."""

    key: str
    text: str
    tree: ast.expr
    operands: Mapping[str, _Operand]
    prefixes: Mapping[str, str]  # the i. or c. before a column, by its placeholder

    def operand(self, node: ast.expr) -> _Operand | None:
        """Return the column or the text that a node stands for, or None if it is a number or a calculation."""
        return self.operands.get(node.id) if isinstance(node, ast.Name) else None

    def columns(self, node: ast.expr) -> list[Column]:
        """Return the columns that a part of the condition reads."""
        operands = [self.operand(part) for part in ast.walk(node) if isinstance(part, ast.Name)]
        return [operand for operand in operands if isinstance(operand, Column)]

    def names(self, node: ast.expr) -> tuple[str, ...]:
        """Return the names of those columns, each once, in the order of the text."""
        read = {column.name for column in self.columns(node)}
        names = [operand.name for operand in self.operands.values() if isinstance(operand, Column)]
        return tuple(name for name in dict.fromkeys(names) if name in read)

    def spell(self, node: ast.expr, quote: str = "") -> str:
        """Return a part of the condition as text, with the columns' names between any `quote`s."""

        def restore(placeholder: re.Match[str]) -> str:
            operand = self.operands[placeholder[0]]
            return quote + operand.name + quote if isinstance(operand, Column) else repr(operand)

        return _PLACEHOLDER.sub(restore, ast.unparse(node))

    def error(self, complaint: str) -> SimlabError:
        return SimlabError(f"{self.key}={shorten(self.text)} {complaint}")


class _Reader:
    """Rewrites a condition from left to right, into `pieces` that the parser of expressions accepts."""

    def __init__(self, table: Table, key: str) -> None:
        self.table = table
        self.key = key
        self.prefixes: dict[str, str] = {}  # by placeholder
        self.pieces: list[str] = []
        self.operands: dict[str, _Operand] = {}  # by placeholder
        self.typed: dict[str, str] = {}  # what the user wrote for each placeholder
        self.expects_operand = True

    def read(self, text: str) -> _Condition:
        rest = text.strip()
        while rest:
            length = self.read_piece(rest)
            rest = rest[length:].lstrip()
        try:
            tree = parse(" ".join(self.pieces), self.key).check(self.operands, _FUNCTIONS).tree
        except SimlabError as error:
            message = _PLACEHOLDER.sub(lambda match: self.typed.get(match[0], match[0]), str(error))
            raise SimlabError(message) from None

        condition = _Condition(self.key, text, tree, self.operands, self.prefixes)
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare) and not any(
                isinstance(part, ast.Name) for part in ast.walk(node)
            ):
                number = ast.unparse(node.left)
                if number in self.table.names:
                    raise condition.error(f"compares two numbers; write `{number}` for the column")
        return condition

    def read_piece(self, rest: str) -> int:
        """Rewrite the first piece of the `rest` of the condition, and return its length."""
        match = _TOKEN.match(rest.replace("\n", " "))
        assert match  # any character is at least a sign
        kind, token = match.lastgroup, match[0]
        if kind == "text":
            return self.add_operand(token[1:-1], token)
        if kind == "backticks":
            return self.add_operand(self.table.column(token[1:-1], self.key), token)
        name = self.leading_name(rest) if self.expects_operand else None
        if name:
            return self.add_operand(self.table.column(name, self.key), name)
        is_prefixed = self.key != "where" and self.expects_operand and rest.startswith(("i.", "c."))
        if is_prefixed:
            self.prefixes[f"_{len(self.operands)}_"] = rest[:2]
            return 2

        if re.fullmatch("0+[1-9][0-9]*", token):
            raise SimlabError(
                f"{self.key}: {token} starts with a zero; write a code in quotes, as in '{token}'"
            )
        if kind == "date":
            raise SimlabError(f"{self.key}: {token} would be read as arithmetic; {_HOW_TO_DATE}")
        is_called = rest[len(token) :].lstrip().startswith("(")
        if kind == "word" and self.expects_operand and token != "not" and not is_called:
            piece = _CONSTANTS.get(token.lower()) or self.unplaced_word(token)
        elif token == "=":
            piece = "=="
        else:
            piece = token.replace(" ", "")
        self.pieces.append(piece)
        self.expects_operand = piece in _KEYWORDS or (kind == "sign" and piece not in (")", "]"))
        return len(token)

    def add_operand(self, operand: _Operand, typed: str) -> int:
        placeholder = f"_{len(self.operands)}_"
        self.operands[placeholder] = operand
        self.typed[placeholder] = typed
        self.pieces.append(placeholder)
        self.expects_operand = False
        return len(typed)

    def leading_name(self, text: str) -> str | None:
        """Return the longest start of a text that names a column and could be an operand."""
        for end in range(min(len(text), _LONGEST_NAME), 0, -1):
            name = text[:end]
            if name[-1].isspace() or not _AFTER_AN_OPERAND.match(text, end):
                continue
            columns = self.table.matches(name)
            if not columns or (is_number(name) and not name.endswith("%")):  # a number stays a number
                continue
            if self.is_arithmetic(name):
                raise SimlabError(
                    f"{self.key}: {shorten(name)} may be a column or a calculation; "
                    f"write `{columns[0]}` for the column, or put the other columns in backticks"
                )
            return name
        return None

    def is_arithmetic(self, name: str) -> bool:
        """Return whether a name such as y/x also makes sense as an expression in other columns."""
        if unicodedata.normalize("NFKC", name).isidentifier():
            return False
        try:
            names = parse(name, self.key).names
        except SimlabError:
            return False
        return bool(names) and all(map(self.table.matches, names))

    def unplaced_word(self, word: str) -> str:
        """Refuse a word that names no column. One that does has bad syntax after it, which the parser reports."""
        try:
            return self.table.resolve(word, self.key)
        except SimlabError as error:
            if self.pieces and self.pieces[-1] in ("==", "!="):
                raise SimlabError(f"{error} For text, write {shorten(word)} in quotes") from None
            raise


# Evaluating it

_EQUALITIES = (ast.Eq, ast.NotEq)
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}
_WHOLE_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.FloorDiv, ast.Mod)


def _and(left: Any, right: Any) -> Any:
    """Return 0 if either side is false, even if the other is unknown."""
    is_false = (left == 0) | (right == 0)
    is_unknown = np.isnan(left) | np.isnan(right)
    return np.where(is_false, 0.0, np.where(is_unknown, np.nan, 1.0))


def _or(left: Any, right: Any) -> Any:
    """Return 1 if either side is true, even if the other is unknown."""
    is_true = (np.abs(left) > 0) | (np.abs(right) > 0)
    is_unknown = np.isnan(left) | np.isnan(right)
    return np.where(is_true, 1.0, np.where(is_unknown, np.nan, 0.0))


def _newly_undefined(values: Any, operands: list[Any]) -> Mask:
    """Return the rows in which a calculation has no finite value, though its operands have."""
    return reduce(np.logical_and, map(np.isfinite, operands), ~np.isfinite(values))


def _compare_dates(relation: type, left: Dates, right: Any) -> Numbers:
    return OPERATORS[relation]((left - right) / np.timedelta64(1, "s"), 0.0)


def _are_compared_by_name(left: Column, right: Column) -> bool:
    """Return whether two columns hold names: one in words, and the other in words or as value labels."""
    if not left.words.any() and not right.words.any():
        return False
    return all(column.labels or np.isnan(column.numbers).all() for column in (left, right))


@dataclass
class _Evaluation:
    """One computation of a condition for all rows. A `relation` is the class of an operator, such as `ast.Lt`.

    Attributes
    ----------
    date_reading
        Which reading to take of dates that have two: 0 or -1.
    ambiguous_column
        The name of a column with such dates, if one was met.
    undefined
        The calculations that have no finite value in some row, each with its values and its operands.
    as_shown
        Whether single-precision numbers count as they are shown, as they do in every comparison.
    as_numbers
        The columns that were read otherwise.
    factors
        By which some of those are multiplied.
    """

    table: Table
    condition: _Condition
    date_reading: int
    ambiguous_column: str = ""
    notes: list[str] = field(default_factory=list)
    undefined: list[tuple[ast.expr, Any, list[Any]]] = field(default_factory=list)
    as_shown: bool = True
    as_numbers: set[str] = field(default_factory=set)
    factors: Mapping[str, float] = field(default_factory=dict)

    def verdict(self) -> Numbers:
        """Return each row's verdict. A row for which a calculation has no value fails, and is not missing."""
        with np.errstate(all="ignore"):
            verdict = np.asarray(self.value(self.condition.tree), float)
        verdict = np.broadcast_to(verdict, len(self.table))
        for node, values, operands in self.undefined:
            undefined = np.broadcast_to(_newly_undefined(values, operands), verdict.shape)
            left_out = undefined & np.isnan(values) & np.isnan(verdict)
            kept = undefined & np.isinf(values) & (verdict == 1)
            self.note_undefined(node, operands, left_out, "left out")
            self.note_undefined(node, operands, kept, "kept, as it counts as infinite")
            verdict = np.where(left_out, 0, verdict)
        return verdict

    def note_undefined(self, node: ast.expr, operands: list[Any], rows: Mask, outcome: str) -> None:
        if rows.any():
            cause = why_undefined(node, operands, rows, self.table.place(int(rows.argmax())))
            self.notes.append(f"where: {self.condition.spell(node)} {cause}; such rows are {outcome}")

    def numbers(self) -> Numbers:
        """Return each row's value in a role: NaN if it depends on a missing value, and infinite if it has none."""
        self.as_shown = False
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(self.value(self.condition.tree), float), len(self.table))
        lacks_value = np.any([column.missing for column in self.condition.columns(self.condition.tree)], 0)
        return np.where(np.isfinite(values), values, np.where(lacks_value, np.nan, np.inf))

    def refuse(self, rows: Mask) -> None:
        """Raise the error for rows in which the `numbers` are infinite. It blames the innermost calculation."""
        for node, values, operands in self.undefined:
            failing = rows & _newly_undefined(values, operands)
            if failing.any():
                cause = why_undefined(node, operands, failing, self.table.place(int(failing.argmax())))
                raise SimlabError(
                    f"{self.condition.key}: {self.condition.spell(node)} {cause}; change the model, or leave "
                    f"those rows out with {selection(node, self.condition.spell)}"
                )
        raise self.condition.error(
            f"has no finite value in {self.table.place(int(rows.argmax()))}; change it"
        )

    # Arithmetic and logic

    def value(self, node: ast.expr) -> Any:
        """Return the value of a part of the condition: one float, or one for each row."""
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return np.float64(number)
            case ast.UnaryOp():
                return OPERATORS[type(node.op)](self.value(node.operand))
            case ast.BinOp():
                return self.arithmetic(node)
            case ast.BoolOp():
                connective = _or if isinstance(node.op, ast.Or) else _and
                return reduce(connective, map(self.value, node.values))
            case ast.Compare():  # a < b < c means a < b and b < c
                links = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
                outside, self.as_shown = self.as_shown, True
                verdicts = [self.compare(type(relation), *sides) for relation, sides in links]
                self.as_shown = outside
                return reduce(_and, verdicts)
            case ast.Call(func=ast.Name(id=name)):
                return self.call(name, node)
        return self.column_numbers(node)

    def column_numbers(self, node: ast.expr) -> Numbers:
        column = self.condition.operand(node)
        if not isinstance(column, Column):
            raise self.condition.error("calculates with text; compare it with a column by == or != only")
        counts_years = column.calendar and column.calendar.unit == "years"
        if column.holds_dates and not counts_years:
            raise self.condition.error(
                f"takes the dates of {shorten(column.name)} for numbers; {_HOW_TO_DATE}"
            )
        if self.as_shown:
            return column.as_shown(self.table.numbers(column.name))
        self.as_numbers.add(column.name)
        return self.table.numbers(column.name) * self.factors.get(column.name, 1)

    def arithmetic(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.Sub):
            end = self.condition.operand(node.left)
            start = self.condition.operand(node.right)
            if (
                isinstance(end, Column)
                and isinstance(start, Column)
                and end.holds_dates
                and start.holds_dates
            ):
                return self.time_between(start, end)
        operands = [self.value(node.left), self.value(node.right)]
        values = OPERATORS[type(node.op)](*operands)
        self.record_if_undefined(node, values, operands)
        return values

    def call(self, name: str, node: ast.Call) -> Any:
        if name in FUNCTIONS:
            function: Callable[..., Any] = FUNCTIONS[name]
            arguments = [self.value(argument) for argument in node.args]
            keywords = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
            values = function(*arguments, **keywords)
            self.record_if_undefined(node, values, [*arguments, *keywords.values()])
            return values

        argument = node.args[0] if node.args else node.keywords[0].value
        column = self.condition.operand(argument)
        if name == "missing":
            missing = column.missing if isinstance(column, Column) else np.isnan(self.value(argument))
            return missing.astype(float)
        if not isinstance(column, Column):
            raise self.condition.error(f"gives {name}() no column of dates; write {name}(date), say")
        return getattr(pd.DatetimeIndex(self.dates(column)), name).to_numpy(float)

    def record_if_undefined(self, node: ast.expr, values: Any, operands: list[Any]) -> None:
        if _newly_undefined(values, operands).any():
            self.undefined.append((node, values, operands))

    # Comparisons

    def compare(self, relation: type, left_node: ast.expr, right_node: ast.expr) -> Any:
        """Return the verdict of one comparison, made in the way that suits its two sides."""
        left = self.condition.operand(left_node)
        right = self.condition.operand(right_node)
        if isinstance(right, Column) and not isinstance(left, Column):
            return self.compare(_MIRRORED.get(relation, relation), right_node, left_node)
        if isinstance(left, Column) and isinstance(right, str):
            return self.compare_with_text(relation, left, normalised(right.strip()))
        if isinstance(left, Column) and isinstance(right, Column):
            if left.holds_dates and right.holds_dates:
                return _compare_dates(relation, self.dates(left), self.dates(right))
            if relation in _EQUALITIES and _are_compared_by_name(left, right):
                verdict = OPERATORS[relation](left.strings, right.strings)
                return np.where(left.missing | right.missing, np.nan, verdict)
        return self.compare_numbers(relation, left_node, right_node)

    def compare_numbers(self, relation: type, left_node: ast.expr, right_node: ast.expr) -> Any:
        """Compare two sides as floats, except where floats cannot tell two identifiers apart."""
        left = self.condition.operand(left_node)
        right = self.condition.operand(right_node)
        values = self.value(left_node)
        bound = self.value(right_node)
        is_one_bound = np.ndim(bound) == 0
        if isinstance(left, Column) and is_one_bound:
            bound = left.as_shown(np.array([bound]))
        verdict = OPERATORS[relation](values, bound)

        columns = self.condition.columns(left_node) + self.condition.columns(right_node)
        if any(map(identifiers.is_long, columns)):
            exact_sides = [self.integers(left_node), self.integers(right_node)]
            if all(side is not None for side in exact_sides):
                return np.where(np.isnan(verdict), np.nan, OPERATORS[relation](*exact_sides))
            if relation in _EQUALITIES:
                raise self.condition.error(
                    "would round long identifiers; use whole numbers and + - * // % only"
                )
        if relation not in _EQUALITIES:
            return verdict

        equal = values == bound
        for column in columns:
            identifiers.refuse_rounded(self.table, column, equal)
        if isinstance(left, Column) and isinstance(right, Column) and left.is_text and right.is_text:
            codes = identifiers.zero_padded(left) | identifiers.zero_padded(right)
            return np.where(codes & equal, OPERATORS[relation](left.strings, right.strings), verdict)
        if isinstance(left, Column) and is_one_bound and identifiers.zero_padded(left).any():
            twins = identifiers.twins(left, equal)
            if twins:
                raise self.condition.error(
                    f"matches both {twins[0]!r} and {twins[1]!r}; write the code in quotes"
                )
        return verdict

    def integers(self, node: ast.expr) -> Any:
        """Return the exact value of arithmetic in whole numbers, or None if the node is of another kind."""
        match node:
            case ast.Constant(value=int(number)):
                return number
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number))):
                return -number
            case ast.BinOp() if isinstance(node.op, _WHOLE_ARITHMETIC):
                left = self.integers(node.left)
                right = self.integers(node.right)
                if left is not None and right is not None:
                    with suppress(ZeroDivisionError):
                        return OPERATORS[type(node.op)](left, right)
        column = self.condition.operand(node)
        return identifiers.integers(column) if isinstance(column, Column) else None

    def compare_with_text(self, relation: type, column: Column, text: str) -> Any:
        """Compare a column with a text in quotes, which may be a date, a name, a value label or a code."""
        # A column of plain numbers may hold years, or days such as 20020131.
        may_be_dated = is_word(text) and not column.labels and not column.words.any()
        period = self.period(text) if column.holds_dates or may_be_dated else None
        if period:
            return self.compare_with_period(relation, column, period)

        equal = column.strings == text
        if column.holds_dates:
            spells_missing = not is_word(text) and not is_number(text)
            if relation not in _EQUALITIES or not (spells_missing or equal.any()):
                raise self.condition.error(f"has {shorten(text)}, which is no clear date; {_HOW_TO_DATE}")
        if relation not in _EQUALITIES:
            raise self.condition.error("calculates with text; compare it by == or != only")
        if not equal.any() and not column.words.any():
            equal = self.same_number(column, text)
        if not equal.any():
            self.notes.append(f"{self.condition.key}: {column.name} is never {shorten(text)}")

        # A missing cell gives no answer, unless the text asks for its very spelling, as in g != '..' or g == ''.
        is_undecided = ~equal if text else relation is ast.NotEq
        unknown = column.missing & is_undecided
        return np.where(unknown, np.nan, equal if relation is ast.Eq else ~equal)

    def same_number(self, column: Column, text: str) -> Mask:
        """Return the cells that spell a text's number in another way, as 1 for '1.0'. A code has only one way."""
        given = Column.from_series("", pd.Series([text]))
        equal = column.as_shown(column.numbers) == given.numbers
        identifiers.refuse_rounded(self.table, column, equal)
        is_code = identifiers.is_long(given) or (column.is_text and identifiers.zero_padded(given)[0])
        if is_code:
            return np.zeros(len(column), bool)
        return equal & ~identifiers.zero_padded(column)

    # Dates

    def dates(self, column: Column) -> Dates:
        readings = self.table.dates(column.name)
        if not np.array_equal(readings[0], readings[-1], equal_nan=True):
            self.ambiguous_column = column.name
        return readings[self.date_reading]

    def time_between(self, start: Column, end: Column) -> Numbers:
        """Return the difference of two dates: in their package's unit if they share one, and else in days."""
        if end.calendar and end.calendar == start.calendar:
            return end.numbers - start.numbers
        return (self.dates(end) - self.dates(start)) / np.timedelta64(1, "D")

    def period(self, text: str) -> Period | None:
        """Return the date that the user has written, or None if it is none or has two readings."""
        readings = [read_period(text, dayfirst) for dayfirst in self.table.date_orders]
        periods = {period for period in readings if period}
        if any(period.has_zone for period in periods):
            raise self.condition.error(
                "names a time zone; leave it out, as times are compared as they are shown"
            )
        return periods.pop() if len(periods) == 1 else None

    def compare_with_period(self, relation: type, column: Column, period: Period) -> Any:
        """Compare dates with a period. A month, quarter or year stands for all its days, and a day for midnight."""
        dates = self.dates(column)
        start = np.datetime64(period.start)
        if period.end:
            within = (start <= dates) & (dates < np.datetime64(period.end))
            dates = np.where(within, start, dates)
        later_that_day = (dates.astype("datetime64[D]") == start) & (dates != start)
        if later_that_day.any() and not period.has_time and relation not in (ast.Lt, ast.GtE):
            day = f"{period.start:%Y-%m-%d}"
            self.notes.append(f"{self.condition.key}: {day} means its midnight, not that whole day")
        return _compare_dates(relation, dates, start)
