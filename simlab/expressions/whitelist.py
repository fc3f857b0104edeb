"""The part of Python's grammar that an expression may use."""

import ast
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..errors import SimlabError, shorten
from .functions import OPERATORS
from .trees import evaluate

MAX_DEPTH, MAX_LAG = 100, 1000
_GROUP = 12
_HINTS: dict[type, str] = {
    ast.BitXor: "write a power as **",
    ast.BitAnd: "write and for &",
    ast.BitOr: "write or for |",
    ast.IfExp: "write where(condition, a, b)",
    ast.Slice: "write a range of entries as z[2:5]",
    ast.Tuple: "write decimals with a point",
}


def allowed(tree: ast.expr, where: str) -> ast.expr:
    """The tree with each lag turned into a name, or an error."""
    return _Whitelist(where).checked(_regrouped(tree) if _depth(tree) > MAX_DEPTH else tree, 0)


def uses_vector(node: ast.AST) -> bool:
    return isinstance(node, ast.List | ast.Subscript) or isinstance(getattr(node, "op", None), ast.MatMult)


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level := [
        x for node in level for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr | ast.keyword)
    ]:
        depth += 1
    return depth


def _regrouped(tree: ast.expr) -> ast.expr:
    """Python nests a long sum or product as deep as it has terms. Brackets around groups make it shallow."""
    for node in ast.walk(tree):
        for forward, inverse, neutral in ((ast.Add, ast.Sub, 0), (ast.Mult, ast.Div, 1)):
            terms: list[tuple[ast.operator, ast.expr]] = []
            rest: Any = node
            while isinstance(rest, ast.BinOp) and isinstance(rest.op, forward | inverse):
                terms.append((rest.op, rest.right))
                rest = rest.left
            if len(terms) > _GROUP:
                terms = [(forward(), rest), *reversed(terms)]
                while len(terms) > 1:
                    groups = (terms[j : j + _GROUP] for j in range(0, len(terms), _GROUP))
                    terms = [(forward(), _chained(group, forward, neutral)) for group in groups]
                vars(node).update(vars(terms[0][1]))
    return tree


def _chained(terms: list[tuple[ast.operator, ast.expr]], forward: type, neutral: int) -> ast.expr:
    (op, first), *rest = terms
    start = first if isinstance(op, forward) else ast.BinOp(ast.Constant(neutral), op, first)
    return reduce(lambda left, term: ast.BinOp(left, *term), rest, start)


@dataclass(frozen=True)
class _Whitelist:
    where: str

    def checked(self, node: ast.expr, depth: int) -> ast.expr:
        """The node if it is allowed, with each lag turned into a name."""
        if depth > MAX_DEPTH:
            raise SimlabError(
                f"{self.where}: nested more than {MAX_DEPTH} deep; split it into several equations"
            )

        def inner(child: ast.expr) -> ast.expr:
            return self.checked(child, depth + 1)

        match node:
            case ast.Name():
                return node
            case ast.Constant(value=int() | float()):
                pass
            case ast.BinOp() if type(node.op) in (*OPERATORS, ast.MatMult):
                node.left, node.right = inner(node.left), inner(node.right)
            case ast.UnaryOp() if type(node.op) in OPERATORS:
                node.operand = inner(node.operand)
            case ast.BoolOp():
                node.values = [inner(value) for value in node.values]
            case ast.Compare() if all(type(op) in OPERATORS for op in node.ops):
                node.left, node.comparators = inner(node.left), [inner(value) for value in node.comparators]
            case ast.List():
                node.elts = [inner(item) for item in node.elts]
            case ast.Subscript(slice=ast.Slice(step=None) as ends):
                node.value = inner(node.value)
                ends.lower, ends.upper = (end and inner(end) for end in (ends.lower, ends.upper))
            case ast.Subscript():
                node.value, node.slice = inner(node.value), inner(node.slice)
            case ast.Call(func=ast.Name(id="lag")):
                return self._lag(node)
            case ast.Call(func=ast.Name()) if all(argument.arg for argument in node.keywords):
                node.args = [inner(argument) for argument in node.args]
                for argument in node.keywords:
                    argument.value = inner(argument.value)
            case _:
                hint = _HINTS.get(
                    type(getattr(node, "op", node)), "use arithmetic, comparisons and functions"
                )
                raise SimlabError(f"{self.where}: {self._quoted(node)} is not allowed; {hint}")
        self._refuse_overflow(node)
        return node

    def _quoted(self, node: ast.expr) -> str:
        try:
            return shorten(ast.unparse(node))
        except (RecursionError, ValueError):
            return "this"

    def _refuse_overflow(self, node: ast.expr) -> None:
        if any(isinstance(part, ast.Name) or uses_vector(part) for part in ast.walk(node)):
            return
        try:
            with np.errstate(all="ignore"):
                finite = bool(np.isfinite(evaluate(node, {}, {})))
        except (OverflowError, TypeError):
            finite = False
        if not finite:
            raise SimlabError(f"{self.where}: {self._quoted(node)} is not a finite number; correct it")

    def _lag(self, node: ast.Call) -> ast.Name:
        within = ""
        match node.keywords:
            case [ast.keyword(arg="within", value=ast.Name(id=group))]:
                within = f", within={group}"
        match node.args if within or not node.keywords else []:
            case [ast.Name(id=name)]:
                return ast.Name(f"lag({name}, 1{within})")
            case [ast.Name(id=name), ast.Constant(value=int(order))] if 1 <= order <= MAX_LAG:
                return ast.Name(f"lag({name}, {int(order)}{within})")
        raise SimlabError(
            f"{self.where}: {self._quoted(node)} is not a lag; write lag(y), lag(y, 2) or lag(y, within=g), "
            f"up to {MAX_LAG} back"
        )
