"""What a DGP has named so far, and the limits on how far its vectors may expand."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from ..errors import SimlabError
from ..expressions import Expression, Function

MAX_TERMS, MAX_DEPTH = 1_000_000, 130

Value = ast.expr | list[ast.expr]
"""A scalar, or the entries of a vector."""


def entries_of(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def entry_names(name: str, size: int) -> list[str]:
    return [f"{name}{j + 1}" for j in range(size)]


def literal(number: float) -> ast.expr:
    return ast.UnaryOp(ast.USub(), literal(-number)) if number < 0 else ast.Constant(number)


@dataclass
class Scope:
    """Filled as a DGP is read.

    Attributes
    ----------
    numbers : n, and the params that are scalars.
    vectors : the entries of the other params, and of vector variables.
    written : the user's functions as they are written.
    functions : those of them that give a scalar for scalars, ready to call.
    vectorial : those that use vectors, and so cannot be applied entry by entry.
    estimated : the parameters of a written model, which hide params.
    """

    numbers: dict[str, Any] = field(default_factory=dict)
    vectors: dict[str, list[ast.expr]] = field(default_factory=dict)
    written: dict[str, Function] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    vectorial: set[str] = field(default_factory=set)
    estimated: Collection[str] = ()
    _spent: int = 0

    def names(self) -> list[str]:
        return [*self.numbers, *self.vectors]

    def spend(self, terms: int, where: str) -> None:
        self._spent += terms
        if self._spent > MAX_TERMS:
            raise SimlabError(
                f"{where}: with its vectors written out, the DGP has over {MAX_TERMS:,} terms; use smaller ones"
            )

    def measure(self, tree: ast.expr, where: str) -> None:
        """Counts a part as often as it is repeated, and stops before that takes long."""
        level = [tree]
        for _ in range(MAX_DEPTH):
            self.spend(len(level), where)
            if not (level := [x for node in level for x in _operands(node)]):
                return
        raise SimlabError(f"{where}: is nested too deeply once it is written out; split it")

    def expression(self, tree: ast.expr, where: str) -> Expression:
        self.measure(tree, where)
        return Expression(ast.unparse(tree), where, tree)


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return [*node.args, *(keyword.value for keyword in node.keywords)]
    return [x for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)]
