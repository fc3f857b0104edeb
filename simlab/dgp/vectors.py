"""Writing expressions in vectors out entry by entry, so that all that follows sees only scalars.

Vectors exist only while a DGP is read. With ``z`` of three entries and the param ``b: [1, 0.5, 0]``, an `Expander`
turns ``z @ b`` into ``z1 * 1.0 + z2 * 0.5 + z3 * 0.0``, and ``exp(z)`` into a list of three expressions. Nothing is
drawn here: both its input and its output are syntax trees. It checks names and calls on the way.

`Expander` itself serves params and functions. Its subclass `lines.Line` adds the draws, lags and groups of the
lines under `draw`, and the one in `roles` adds the unknown functions of a written model.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from ..errors import SimlabError, shorten, unknown
from ..expressions import FUNCTIONS, Expression, Function
from ..expressions.syntax import TERMS_IN_BRACKET
from ..expressions.trees import call_arguments, call_node, callee, evaluate, literal, walk

MAX_SIZE = 1000  # entries of a vector
MAX_TERMS = 1_000_000  # nodes of a whole DGP, once it is written out
MAX_DEPTH = 130  # of an expression, once it is written out

Value = ast.expr | list[ast.expr]
"""What an expression expands to: a scalar, or the entries of a vector."""

Bound = Mapping[str, Value] | None
"""The values of a function's arguments while its body is written out, and None outside any function."""


class Mismatch(SimlabError):
    """A scalar stands where a vector is needed, or a variable where a number is."""


def entries_of(value: Any) -> list[Any]:
    """Return the entries of a vector, or a scalar as a list of one."""
    return value if isinstance(value, list) else [value]


def entry_names(name: str, size: int) -> list[str]:
    """Return the names of a vector's entries: z1, z2, ... for z."""
    return [f"{name}{j + 1}" for j in range(size)]


def name_nodes(names: Iterable[str]) -> list[ast.expr]:
    """Return the vector whose entries are these variables."""
    return [ast.Name(name) for name in names]


@dataclass
class Scope:
    """What a DGP has named so far. It is filled as the DGP is read.

    It also counts the terms that have been written out, since a short text can expand without bound.

    Attributes
    ----------
    numbers : n, and the params that are scalars.
    vectors : the entries of the other params, and of the variables that are vectors.
    written : the user's functions as they are written.
    functions : those of them that give a scalar for scalars, ready to call.
    vectorial : the names of those that use vectors, and so cannot be applied entry by entry.
    estimated : the parameters of a written model, which hide params of the same name.
    """

    numbers: dict[str, Any] = field(default_factory=dict)
    vectors: dict[str, list[ast.expr]] = field(default_factory=dict)
    written: dict[str, Function] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    vectorial: set[str] = field(default_factory=set)
    estimated: Collection[str] = ()
    _terms: int = 0

    def names(self) -> list[str]:
        """Return the names of its numbers and vectors."""
        return [*self.numbers, *self.vectors]

    def constants(self) -> dict[str, Any]:
        """Return its numbers as NumPy's, whose overflow and division by zero give inf and do not raise."""
        return {name: np.float64(value) for name, value in self.numbers.items()}

    def count_terms(self, terms: int, where: str) -> None:
        """Add to the count of terms, and refuse a DGP that has too many."""
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise SimlabError(
                f"{where}: with its vectors written out, the DGP has over {MAX_TERMS:,} terms; use smaller ones"
            )

    def count_tree(self, tree: ast.expr, where: str) -> None:
        """Count the terms of a tree, and refuse one that is too deep.

        A part counts as often as it is repeated. Counting level by level stops before that takes long.
        """
        level = [tree]
        for _ in range(MAX_DEPTH):
            self.count_terms(len(level), where)
            level = [operand for node in level for operand in _operands(node)]
            if not level:
                return
        raise SimlabError(f"{where}: is nested too deeply once it is written out; split it")


class Expander:
    """Checks one expression and writes out its vectors. One without vectors comes out as it went in.

    Parameters
    ----------
    scope : the params and functions that the expression may name.
    expression : what to expand.
    variables : the variables that it may name. With None it may name any, and they are checked later.

    Attributes
    ----------
    used_vectors : whether any part of it turned out to be a vector.
    builtins : the functions that are expanded here and have no entry in FUNCTIONS, each with how it is called.
    """

    builtins: Mapping[str, str] = {
        "seq": "seq(size)",
        "sum": "sum(vector)",
        "mean": "mean(vector)",
        "dot": "dot(vector, vector)",
    }

    def __init__(self, scope: Scope, expression: Expression, variables: Collection[str] | None = ()) -> None:
        self.scope = scope
        self.source = expression
        self.where = expression.where
        self.variables = variables
        self.used_vectors = False

    def expand(self, bound: Bound = None) -> Value:
        """Return the whole expression as a scalar tree, or as one for each entry."""
        try:
            return self.value(self.source.tree, bound)
        except RecursionError:
            raise self.error("is nested too deeply once it is written out; split it") from None

    def expression(self, tree: ast.expr) -> Expression:
        """Return a scalar tree as an expression under the same key."""
        self.scope.count_tree(tree, self.where)
        return Expression(ast.unparse(tree), self.where, tree)

    def error(self, complaint: str, node: ast.expr | None = None, kind: type = SimlabError) -> SimlabError:
        """Return an error that names the expression's key, and quotes the `node` at fault."""
        quoted = "" if node is None else f"{shorten(ast.unparse(node))} "
        return kind(f"{self.where}: {quoted}{complaint}")

    # Each kind of node

    def value(self, node: ast.expr, bound: Bound) -> Value:
        """Return any part of the expression, expanded."""
        value = self._expand_node(node, bound)
        self.scope.count_terms(len(entries_of(value)), self.where)
        if isinstance(value, list):
            self.used_vectors = True
            if not 0 < len(value) <= MAX_SIZE:
                raise self.error(f"has {len(value):,} entries; a vector has 1 to {MAX_SIZE:,}", node)
        return value

    def _expand_node(self, node: ast.expr, bound: Bound) -> Value:
        def by_entry(make: Callable[..., ast.expr], *operands: ast.expr) -> Value:
            return self.entrywise(make, [self.value(operand, bound) for operand in operands], node)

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
                return by_entry(lambda a, b: ast.BinOp(a, operation, b), node.left, node.right)
            case ast.UnaryOp(op=sign):
                return by_entry(lambda a: ast.UnaryOp(sign, a), node.operand)
            case ast.BoolOp(op=connective):
                return by_entry(lambda *sides: ast.BoolOp(connective, list(sides)), *node.values)
            case ast.Compare(ops=relations, comparators=others):
                return by_entry(lambda a, *b: ast.Compare(a, relations, list(b)), node.left, *others)
            case ast.Call():
                return self.call(callee(node), node, bound)
        return node

    def name(self, name: str, bound: Bound) -> Value:
        """Return what a name stands for."""
        scope = self.scope
        if bound is not None and name in bound:
            return bound[name]
        if name in scope.vectors:
            return list(scope.vectors[name])
        if bound is not None and name not in scope.estimated:
            # A function's body sees no variable. Its params become numbers, lest a name at the call hide them.
            if name not in scope.numbers and name != "pi":
                raise unknown("variable", name, [*bound, *scope.numbers], self.where)
            return literal(scope.numbers.get(name, np.pi))
        if name.startswith("lag("):
            raise self.error("lag() works only under draw; name the lag there")
        if self.variables is None or name in self.variables or name in scope.numbers or name == "pi":
            return ast.Name(name)
        raise unknown("variable", name, [*scope.names(), *self.variables], self.where)

    def _subscript(self, node: ast.Subscript, bound: Bound) -> Value:
        """``z[2]``, or ``z[2:5]``. Entries count from 1, and a range includes both ends."""
        entries = self.vector(node.value, bound, "write lag(x) for a past value")
        if not isinstance(node.slice, ast.Slice):
            return self.entry(entries, node, bound)
        what = f"an end of {shorten(ast.unparse(node))}"
        size = len(entries)
        first = self.whole_number(what, node.slice.lower, bound, size) if node.slice.lower else 1
        last = self.whole_number(what, node.slice.upper, bound, size) if node.slice.upper else size
        return entries[first - 1 : last]

    def entry(self, entries: list[ast.expr], node: ast.Subscript, bound: Bound) -> Value:
        """Return the one of the `entries` that a subscript picks."""
        what = f"the entry in {shorten(ast.unparse(node))}"
        position = self.whole_number(what, node.slice, bound, len(entries))
        return entries[position - 1]

    def _dot(self, left: ast.expr, right: ast.expr, node: ast.expr, bound: Bound) -> ast.expr:
        sides = [self.vector(side, bound, "write * for a product with a scalar") for side in (left, right)]
        products = self.entrywise(lambda a, b: ast.BinOp(a, ast.Mult(), b), sides, node)
        return _sum(entries_of(products))

    # Calls

    def call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        """Return a call of any function, expanded. The user's functions hide all others."""
        if name in self.scope.written:
            self.source.check_call(self.scope.written[name], node)
            return self.user_call(name, node, self.arguments(node, bound))
        if name in ("min", "max") and len(node.args) == 1 and not node.keywords:
            entries = self.vector(node.args[0], bound, f"write {name}(a, b)")
            return _fold(partial(call_node, name), entries)
        if name in FUNCTIONS:
            self.source.check_call(FUNCTIONS[name], node)
            return self.call_by_entry(name, node, self.arguments(node, bound))
        if name in self.builtins:
            return self.builtin_call(name, node, bound)
        raise unknown("function", name, [*self.scope.written, *FUNCTIONS, *self.builtins], self.where)

    def builtin_call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        """Return a call of one of the `builtins`, expanded."""
        match name, node.args, node.keywords:
            case "seq", [size], []:
                return [literal(j + 1) for j in range(self.whole_number("seq's size", size, bound))]
            case "sum", [vector], []:
                return _sum(self.vector(vector, bound))
            case "mean", [vector], []:
                entries = self.vector(vector, bound)
                return ast.BinOp(_sum(entries), ast.Div(), literal(len(entries)))
            case "dot", [left, right], []:
                return self._dot(left, right, node, bound)
        raise self.error(f"has the wrong arguments; use {self.builtins[name]}", node)

    def user_call(self, name: str, node: ast.Call, arguments: Sequence[Value]) -> Value:
        """Return a call of a user's function, expanded.

        It stays a call if the function takes entries one by one, or if it gets scalars and gives one.
        """
        if name not in self.scope.vectorial:
            return self.call_by_entry(name, node, arguments)
        self.used_vectors = True
        gets_vector = any(isinstance(argument, list) for argument in arguments)
        if name in self.scope.functions and not gets_vector:
            return self.call_by_entry(name, node, arguments)
        return self.written_out(name, arguments)

    def written_out(self, name: str, arguments: Sequence[Value]) -> Value:
        """Return the body of a user's function, expanded at these arguments."""
        function = self.scope.written[name]
        assert isinstance(function.body, Expression)
        bound: dict[str, Value] = {}
        for argument_name, value in zip(function.arguments, arguments, strict=True):
            if isinstance(value, list):
                bound[argument_name] = [self.repeatable(entry) for entry in value]
            else:
                bound[argument_name] = self.repeatable(value)
        return self.value(function.body.tree, bound)

    def arguments(self, node: ast.Call, bound: Bound) -> list[Value]:
        """Return the arguments of a call, expanded: the unnamed ones, and then the named."""
        return [self.value(argument, bound) for argument in call_arguments(node)]

    def call_by_entry(
        self, name: str, node: ast.Call, arguments: Sequence[Value], **options: ast.expr
    ) -> Value:
        """Return a call of `name` for each entry of the expanded `arguments`, which are named as in `node`.

        Every call also gets the `options`. An argument beyond those of `node` only sets the number of entries.
        """
        unnamed = len(node.args)
        keys = [str(keyword.arg) for keyword in node.keywords]

        def scalar_call(*scalars: ast.expr) -> ast.expr:
            named = dict(zip(keys, scalars[unnamed:], strict=False))
            return call_node(name, *scalars[:unnamed], **named, **options)

        return self.entrywise(scalar_call, arguments, node)

    # Vectors and scalars together

    def entrywise(self, make: Callable[..., ast.expr], operands: Sequence[Value], node: ast.expr) -> Value:
        """Return `make` of the operands, entry by entry. A scalar goes with every entry of a vector."""
        sizes = sorted({len(operand) for operand in operands if isinstance(operand, list)})
        if not sizes:
            return make(*operands)
        if len(sizes) > 1:
            raise self.error(f"joins vectors of {sizes[0]} and {sizes[-1]} entries; make them agree", node)
        vectors = [
            operand if isinstance(operand, list) else [self.repeatable(operand)] * sizes[0]
            for operand in operands
        ]
        return [make(*scalars) for scalars in zip(*vectors, strict=True)]

    def repeatable(self, tree: ast.expr) -> ast.expr:
        """Return what stands for a scalar that is about to be used several times. A constant is computed now."""
        if isinstance(tree, ast.Name | ast.Constant):
            return tree
        if self.is_constant(tree):
            number = self._evaluate(tree)
            if np.isfinite(number):
                return literal(number)
        return self.computed_once(tree)

    def computed_once(self, tree: ast.expr) -> ast.expr:
        """Return a name for a scalar, where there are equations to define one. Here it is simply repeated."""
        return tree

    def vector(
        self, node: ast.expr, bound: Bound, fix: str = "draw one as in normal(size=3)"
    ) -> list[ast.expr]:
        """Return the entries of a part that must be a vector. `fix` is the advice if it is none."""
        value = self.value(node, bound)
        if not isinstance(value, list):
            raise self.error(f"is not a vector; {fix}", node, Mismatch)
        return value

    # Numbers that must be known before anything is drawn

    def is_constant(self, value: Value) -> bool:
        """Return whether an expanded value is a scalar that holds only numbers, params and functions of them."""
        if isinstance(value, list):
            return False
        self.scope.count_tree(value, self.where)
        return all(map(self._is_known, walk(value)))

    def _is_known(self, node: ast.AST) -> bool:
        """Whether a node is neither a variable nor a draw."""
        if isinstance(node, ast.Call):
            return callee(node) in FUNCTIONS or callee(node) in self.scope.functions
        if not isinstance(node, ast.Name):
            return True
        if node.id in (self.variables or ()) or node.id in self.scope.estimated:
            return False
        # Where the variables are not known yet, one of them may be called pi.
        return node.id in self.scope.numbers or (node.id == "pi" and self.variables is not None)

    def _evaluate(self, constant: ast.expr) -> float:
        with np.errstate(all="ignore"):
            number = evaluate(constant, self.scope.constants(), FUNCTIONS | self.scope.functions)
        return float(number) + 0.0  # which turns -0.0 into 0.0

    def numbers(self, entries: Iterable[ast.expr], node: ast.expr) -> list[float]:
        """Return the values of expanded entries, which must be finite constants. An error quotes `node`."""
        numbers = []
        for entry in entries:
            if not self.is_constant(entry):
                raise self.error("must hold numbers or params, not variables", node, Mismatch)
            number = self._evaluate(entry)
            if not np.isfinite(number):
                raise self.error(f"gives {number}; make it finite", node)
            numbers.append(number)
        return numbers

    def number(self, node: ast.expr, bound: Bound) -> float:
        """Return the value of a part that must be one finite constant."""
        value = self.value(node, bound)
        if isinstance(value, list):
            raise self.error("is a vector; give one number", node)
        return self.numbers([value], node)[0]

    def whole_number(self, what: str, node: ast.expr, bound: Bound, most: int = MAX_SIZE) -> int:
        """Return the value of a part that must be a whole number from 1 to `most`. An error calls it `what`."""
        number = self.number(node, bound)
        if abs(number - round(number)) > 1e-9 or not 1 <= round(number) <= most:
            raise self.error(f"{what} is {number:g}; it must be a whole number from 1 to {most:,}")
        return round(number)


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return call_arguments(node)
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _fold(join: Callable[[ast.expr, ast.expr], ast.expr], entries: Sequence[ast.expr]) -> ast.expr:
    """Join the entries two at a time, in brackets of a few, so that the tree of a long vector stays shallow."""
    while len(entries) > 1:
        starts = range(0, len(entries), TERMS_IN_BRACKET)
        entries = [reduce(join, entries[start : start + TERMS_IN_BRACKET]) for start in starts]
    return entries[0]


def _sum(entries: Sequence[ast.expr]) -> ast.expr:
    return _fold(lambda a, b: ast.BinOp(a, ast.Add(), b), entries)
