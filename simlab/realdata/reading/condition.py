"""Reads the text of `where`, in which a column may have any name.

Each column and each quoted text is replaced by a placeholder, so that the rest is an ordinary expression.
"""

import ast
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import SimlabError, shorten
from ...expressions import parse
from . import cells
from .column import Column
from .table import Table

Operand = Column | str
HOW_TO_DATE = "write a date in quotes, as in date >= '2002-01-31'"

_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*"|\u2018[^\u2019]*\u2019|\u201c[^\u201d]*\u201d)|(?P<quoted>`[^`]+`)"""
    r"|(?P<date>(?:\d{4}([-/.])\d\d?\4\d\d?|\d\d?([-/.])\d\d?\5\d{4}|\d{4}(?:[mqhw]\d\d?|-0\d)|\d\d?[a-z]{3}\d{4})\b)"
    r"|(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[-+]?\d+)?(?!\w))|(?P<word>\w+(?:\.\w+)*)|(?P<sign>[=!<>]=|.)",
    re.IGNORECASE,
)
# What may follow an operand.
_AFTER = re.compile(r"\s*(?:$|[-+*/%<>=!),&|^]|(?<!\w)(?:and|or|in|is|not in)\b)")
_CONSTANTS = {"pi": repr(np.pi), "true": "1", "false": "0"}
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Condition:
    text: str
    tree: ast.expr
    operands: Mapping[str, Operand]  # by placeholder

    def spelt(self, node: ast.expr) -> str:
        """A part of the condition, with the columns' own names."""
        names = {key: x.name if isinstance(x, Column) else repr(x) for key, x in self.operands.items()}
        return re.sub(r"\b_\d+_\b", lambda found: names[found[0]], ast.unparse(node))

    def columns(self, *nodes: ast.expr) -> list[Column]:
        """Those that some parts of the condition read."""
        keys = [x.id for node in nodes for x in ast.walk(node) if isinstance(x, ast.Name)]
        return [x for x in map(self.operands.get, keys) if isinstance(x, Column)]

    def error(self, complaint: str) -> SimlabError:
        return SimlabError(f"where={shorten(self.text)} {complaint}")


def read_condition(text: str, table: Table, functions: Mapping[str, Any]) -> Condition:
    operands: dict[str, Operand] = {}
    spellings: dict[str, str] = {}
    pieces: list[str] = []
    rest, expected = text.strip(), True  # whether an operand comes next
    while rest:
        token = _TOKEN.match(rest.replace("\n", " "))
        assert token
        kind, piece = token.lastgroup, token[0]
        operand: Operand | None = None
        if kind == "text":
            operand = piece[1:-1]
        elif kind == "quoted":
            operand = table.column(table.resolve(piece[1:-1], "where"))
        elif expected and (name := _leading_name(rest, table)):
            operand, piece = table.column(table.resolve(name, "where")), name
        elif re.fullmatch("0+[1-9][0-9]*", piece):
            raise SimlabError(f"where: {piece} starts with a zero; write a code in quotes, as in '{piece}'")
        elif kind == "date":
            raise SimlabError(f"where: {piece} would be read as arithmetic; {HOW_TO_DATE}")
        rest = rest[len(piece) :].lstrip()
        if operand is not None:
            placeholder = f"_{len(operands)}_"
            operands[placeholder], spellings[placeholder], piece = operand, piece, placeholder
        elif kind == "word" and expected and piece != "not" and not rest.startswith("("):
            piece = _CONSTANTS.get(piece.lower()) or _column_or_error(piece, table, pieces[-1:])
        pieces.append("==" if piece == "=" else piece)
        expected = piece in ("and", "or", "not", "in", "is") or (
            kind == "sign" and piece not in ")]" and not operand
        )
    try:
        source = re.sub(r"([*/]) \1", r"\1\1", " ".join(pieces))
        tree = parse(source, "where").check(operands, functions).tree
    except SimlabError as error:
        raise SimlabError(re.sub(r"\b_\d+_\b", lambda x: spellings.get(x[0], x[0]), str(error))) from None
    condition = Condition(text, tree, operands)
    for node in ast.walk(tree):
        constant = not any(isinstance(x, ast.Name) for x in ast.walk(node))
        if isinstance(node, ast.Compare) and constant and (name := ast.unparse(node.left)) in table.names:
            raise condition.error(f"compares two numbers; write `{name}` for the column")
    return condition


def _column_or_error(word: str, table: Table, before: list[str]) -> str:
    """A word that is not followed as an operand is, so that parsing will fail, or else a misspelt name."""
    try:
        return table.resolve(word, "where")
    except SimlabError as error:
        hint = f" For text, write {shorten(word)} in quotes" * (before in (["=="], ["!="]))
        raise SimlabError(f"{error}{hint}") from None


def _leading_name(text: str, table: Table) -> str | None:
    """The longest start of a text that names a column and could be an operand. A number stays a number."""
    ends = [end for end in range(1, min(len(text), _LONGEST_NAME) + 1) if _AFTER.match(text, end)]
    for name in (text[:end] for end in reversed(ends) if not text[end - 1].isspace()):
        if (cells.is_number(name.rstrip("%")) and not name.endswith("%")) or not (
            found := table.matches(name)
        ):
            continue
        if unicodedata.normalize("NFKC", name).isidentifier() or not _is_arithmetic(name, table):
            return name
        raise SimlabError(
            f"where: {shorten(name)} may be a column or a calculation; "
            f"write `{found[0]}` for the column, or put the other columns in backticks"
        )
    return None


def _is_arithmetic(name: str, table: Table) -> bool:
    """Whether a name such as y/x also makes sense as an expression in other columns."""
    try:
        names = parse(name, "where").names
    except SimlabError:
        return False
    return bool(names) and all(table.matches(own) for own in names)
