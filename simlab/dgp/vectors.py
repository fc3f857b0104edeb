"""Writing expressions in vectors out entry by entry, so that all that follows sees only scalars."""

import ast
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np

from ..errors import SimlabError, shorten, unknown
from ..expressions import FUNCTIONS, Expression
from ..expressions.trees import callee, evaluate, walk
from .scope import Scope, Value, entries_of, literal

MAX_SIZE = 1000
_GROUP = 12  # terms in a bracket, so that a long sum stays shallow

Item = TypeVar("Item")
Bound = Mapping[str, Value] | None  # the arguments, inside a function that is being written out


class Mismatch(SimlabError):
    """A scalar where a vector is needed, or a variable where a number is."""


def call(name: str, *arguments: ast.expr, **keywords: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [ast.keyword(key, x) for key, x in keywords.items()])


def _folded(join: Callable[[Item, Item], Item], items: Sequence[Item]) -> Item:
    while len(items) > 1:
        items = [reduce(join, items[j : j + _GROUP]) for j in range(0, len(items), _GROUP)]
    return items[0]


def _total(entries: Sequence[ast.expr]) -> ast.expr:
    return _folded(lambda a, b: ast.BinOp(a, ast.Add(), b), entries)


class Expander:
    """Checks one expression and expands it. One without vectors comes out as it went in.

    It may name the scope's constants and the `variables`, or any variable if these are None.
    """

    own: Mapping[str, str] = {
        "seq": "seq(size)",
        "sum": "sum(vector)",
        "mean": "mean(vector)",
        "dot": "dot(vector, vector)",
    }

    def __init__(self, scope: Scope, expression: Expression, variables: Collection[str] | None = ()) -> None:
        self.scope, self.source, self.variables = scope, expression, variables
        self.used_vectors = False

    def error(self, complaint: str, node: ast.expr | None = None, kind: type = SimlabError) -> SimlabError:
        quoted = "" if node is None else f"{shorten(ast.unparse(node))} "
        return kind(f"{self.source.where}: {quoted}{complaint}")

    def expand(self, bound: Bound = None) -> Value:
        try:
            return self.value(self.source.tree, bound)
        except RecursionError:
            raise self.error("is nested too deeply once it is written out; split it") from None

    def expression(self, tree: ast.expr) -> Expression:
        return self.scope.expression(tree, self.source.where)

    def value(self, node: ast.expr, bound: Bound) -> Value:
        found = self._value(node, bound)
        self.scope.spend(len(entries_of(found)), self.source.where)
        if isinstance(found, list):
            self.used_vectors = True
            if not 0 < len(found) <= MAX_SIZE:
                raise self.error(f"has {len(found):,} entries; a vector has 1 to {MAX_SIZE:,}", node)
        return found

    def _value(self, node: ast.expr, bound: Bound) -> Value:
        def each(make: Callable[..., ast.expr], *parts: ast.expr) -> Value:
            return self.entrywise(make, [self.value(part, bound) for part in parts], node)

        match node:
            case ast.Name(id=name):
                return self.name(name, bound)
            case ast.List(elts=items):
                return [entry for item in items for entry in entries_of(self.value(item, bound))]
            case ast.Subscript():
                return self._subscript(node, bound)
            case ast.BinOp(op=ast.MatMult()):
                return self._dot(node.left, node.right, node, bound)
            case ast.BinOp(op=operation):
                return each(lambda a, b: ast.BinOp(a, operation, b), node.left, node.right)
            case ast.UnaryOp(op=sign):
                return each(lambda a: ast.UnaryOp(sign, a), node.operand)
            case ast.BoolOp(op=connective):
                return each(lambda *sides: ast.BoolOp(connective, list(sides)), *node.values)
            case ast.Compare(ops=relations):
                return each(lambda a, *b: ast.Compare(a, relations, list(b)), node.left, *node.comparators)
            case ast.Call():
                return self.call(callee(node), node, bound)
        return node

    def name(self, name: str, bound: Bound) -> Value:
        scope = self.scope
        if bound is not None and name in bound:
            return bound[name]
        if name in scope.vectors:
            return list(scope.vectors[name])
        if bound is not None and name not in scope.estimated:
            if name not in scope.numbers and name != "pi":
                raise unknown("variable", name, [*bound, *scope.numbers], self.source.where)
            return literal(scope.numbers.get(name, np.pi))
        if name.startswith("lag("):
            raise self.error("lag() works only under draw; name the lag there")
        if not (self.variables is None or name in self.variables or name in (*scope.numbers, "pi")):
            raise unknown("variable", name, [*scope.names(), *self.variables], self.source.where)
        return ast.Name(name)

    def shared(self, tree: ast.expr) -> ast.expr:
        """What stands for a scalar that is about to be repeated."""
        if isinstance(tree, ast.Name | ast.Constant):
            return tree
        if self.is_constant(tree) and np.isfinite(found := self._evaluated(tree)):
            return literal(found)
        return self.named(tree)

    def named(self, tree: ast.expr) -> ast.expr:
        return tree

    def entrywise(self, make: Callable[..., ast.expr], operands: Sequence[Value], node: ast.expr) -> Value:
        sizes = sorted({len(operand) for operand in operands if isinstance(operand, list)})
        if not sizes:
            return make(*operands)
        if len(sizes) > 1:
            raise self.error(f"joins vectors of {sizes[0]} and {sizes[-1]} entries; make them agree", node)
        columns = [x if isinstance(x, list) else [self.shared(x)] * sizes[0] for x in operands]
        return [make(*row) for row in zip(*columns, strict=True)]

    def vector(
        self, node: ast.expr, bound: Bound, fix: str = "draw one as in normal(size=3)"
    ) -> list[ast.expr]:
        if not isinstance(found := self.value(node, bound), list):
            raise self.error(f"is not a vector; {fix}", node, Mismatch)
        return found

    def is_constant(self, tree: ast.expr) -> bool:
        self.scope.measure(tree, self.source.where)
        return all(
            (not isinstance(x, ast.Name) or self._is_number(x.id))
            and (not isinstance(x, ast.Call) or callee(x) in FUNCTIONS or callee(x) in self.scope.functions)
            for x in walk(tree)
        )

    def _is_number(self, name: str) -> bool:
        hidden = name in (self.variables or ()) or name in self.scope.estimated
        return not hidden and (name in self.scope.numbers or (name == "pi" and self.variables is not None))

    def _evaluated(self, tree: ast.expr) -> float:
        constants = {name: np.float64(x) for name, x in self.scope.numbers.items()}
        with np.errstate(all="ignore"):
            return float(evaluate(tree, constants, FUNCTIONS | self.scope.functions)) + 0.0

    def numbers(self, trees: Iterable[ast.expr], node: ast.expr) -> list[float]:
        """The values of entries that must be known before anything is drawn."""
        found = []
        for tree in trees:
            if not self.is_constant(tree):
                raise self.error("must hold numbers or params, not variables", node, Mismatch)
            found.append(self._evaluated(tree))
            if not np.isfinite(found[-1]):
                raise self.error(f"gives {found[-1]}; make it finite", node)
        return found

    def number(self, node: ast.expr, bound: Bound) -> float:
        if isinstance(found := self.value(node, bound), list):
            raise self.error("is a vector; give one number", node)
        return self.numbers([found], node)[0]

    def whole(self, what: str, node: ast.expr, bound: Bound, most: int = MAX_SIZE) -> int:
        found = self.number(node, bound)
        if abs(found - round(found)) > 1e-9 or not 1 <= round(found) <= most:
            raise self.error(f"{what} is {found:g}; it must be a whole number from 1 to {most:,}")
        return round(found)

    def _subscript(self, node: ast.Subscript, bound: Bound) -> Value:
        entries = self.vector(node.value, bound, "write lag(x) for a past value")
        if not isinstance(node.slice, ast.Slice):
            return self.entry(entries, node, bound)
        what, size = f"an end of {shorten(ast.unparse(node))}", len(entries)
        first, last = (
            self.whole(what, end, bound, size) if end else default
            for end, default in ((node.slice.lower, 1), (node.slice.upper, size))
        )
        return entries[first - 1 : last]

    def entry(self, entries: list[ast.expr], node: ast.Subscript, bound: Bound) -> Value:
        return entries[
            self.whole(f"the entry in {shorten(ast.unparse(node))}", node.slice, bound, len(entries)) - 1
        ]

    def _dot(self, left: ast.expr, right: ast.expr, node: ast.expr, bound: Bound) -> ast.expr:
        sides = [self.vector(side, bound, "write * for a product with a scalar") for side in (left, right)]
        return _total(entries_of(self.entrywise(lambda a, b: ast.BinOp(a, ast.Mult(), b), sides, node)))

    def arguments(self, node: ast.Call, bound: Bound) -> list[Value]:
        return [self.value(x, bound) for x in (*node.args, *(keyword.value for keyword in node.keywords))]

    def mapped(self, name: str, node: ast.Call, operands: Sequence[Value], **more: ast.expr) -> Value:
        """The call made for each entry of its arguments."""
        count, keys = len(node.args), [str(keyword.arg) for keyword in node.keywords]

        def make(*row: ast.expr) -> ast.expr:
            return call(name, *row[:count], **dict(zip(keys, row[count:], strict=False)), **more)

        return self.entrywise(make, operands, node)

    def call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        if name in self.scope.written:
            self.source.check_call(self.scope.written[name], node)
            return self.applied(name, node, self.arguments(node, bound))
        if name in ("min", "max") and len(node.args) == 1 and not node.keywords:
            entries = self.vector(node.args[0], bound, f"write {name}(a, b)")
            return _folded(lambda a, b: call(name, a, b), entries)
        if name in FUNCTIONS:
            self.source.check_call(FUNCTIONS[name], node)
            return self.mapped(name, node, self.arguments(node, bound))
        if name not in self.own:
            raise unknown("function", name, [*self.scope.written, *FUNCTIONS, *self.own], self.source.where)
        return self.builtin(name, node, bound)

    def builtin(self, name: str, node: ast.Call, bound: Bound) -> Value:
        match name, node.args, node.keywords:
            case "seq", [size], []:
                return [literal(j + 1) for j in range(self.whole("seq's size", size, bound))]
            case "sum", [vector], []:
                return _total(self.vector(vector, bound))
            case "mean", [vector], []:
                entries = self.vector(vector, bound)
                return ast.BinOp(_total(entries), ast.Div(), literal(len(entries)))
            case "dot", [left, right], []:
                return self._dot(left, right, node, bound)
        raise self.error(f"has the wrong arguments; use {self.own[name]}", node)

    def applied(self, name: str, node: ast.Call, operands: Sequence[Value]) -> Value:
        """A function stays a call if it takes entries one by one, or if it gets scalars and gives one."""
        scope, scalars = self.scope, not any(isinstance(operand, list) for operand in operands)
        self.used_vectors |= name in scope.vectorial
        if name not in scope.vectorial or (scalars and name in scope.functions):
            return self.mapped(name, node, operands)
        return self.written_out(name, operands)

    def written_out(self, name: str, operands: Sequence[Value]) -> Value:
        function = self.scope.written[name]
        assert isinstance(function.body, Expression)
        kept = [list(map(self.shared, x)) if isinstance(x, list) else self.shared(x) for x in operands]
        return self.value(function.body.tree, dict(zip(function.arguments, kept, strict=True)))
