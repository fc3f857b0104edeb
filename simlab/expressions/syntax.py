"""Parsing, checking and evaluating expressions. Nothing here reaches `eval`."""

import ast
import keyword
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property, reduce
from inspect import signature
from typing import Any

import numpy as np

from ..core.errors import SimlabError, shorten, unknown
from .functions import FUNCTIONS, OPERATORS

MAX_LENGTH, MAX_DEPTH, MAX_LAG = 5000, 100, 1000
_GROUP = 12

Scope = Mapping[str, Any]
_HINTS: dict[type, str] = {
    ast.BitXor: "write a power as **",
    ast.BitAnd: "write and for &",
    ast.BitOr: "write or for |",
    ast.IfExp: "write where(condition, a, b)",
    ast.Subscript: "write lag(x) for a past value",
    ast.Tuple: "write decimals with a point",
}


@dataclass(frozen=True)
class Expression:
    """A parsed expression. `where` names its key in errors."""

    text: str
    where: str = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)

    def __str__(self) -> str:
        return self.text

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that it reads. A lag is a variable of its own, named as in `lags`."""
        return tuple(dict.fromkeys(node.id for node in _walk(self.tree) if isinstance(node, ast.Name)))

    @cached_property
    def lags(self) -> dict[str, tuple[str, int]]:
        """For each lag's name, its variable and order."""
        parts = {name: name[4:-1].split(", ") for name in self.names if name.startswith("lag(")}
        return {name: (variable, int(order)) for name, (variable, order) in parts.items()}

    @cached_property
    def calls(self) -> tuple[str, ...]:
        """The name in every call, repeats included."""
        return tuple(_callee(node) for node in _walk(self.tree) if isinstance(node, ast.Call))

    def check(
        self, variables: Collection[str], functions: Scope = FUNCTIONS, lagged: Collection[str] | None = None
    ) -> "Expression":
        """Refuse unknown names and calls with the wrong arguments. Only `lagged` variables have a past."""
        for name in self.names:
            if name not in self.lags:
                if name not in variables and name != "pi":
                    raise unknown("variable", name, variables, self.where)
            elif lagged is None:
                raise SimlabError(f"{self.where}: lag() works only under draw; name the lag there")
            elif self.lags[name][0] not in lagged:
                raise unknown("variable", self.lags[name][0], lagged, self.where)
        for call in (node for node in _walk(self.tree) if isinstance(node, ast.Call)):
            name = _callee(call)
            if name not in functions:
                raise unknown("function", name, functions, self.where)
            self._check_call(name, functions[name], call)
        return self

    def _check_call(self, name: str, function: Callable[..., Any], call: ast.Call) -> None:
        if isinstance(function, Function):
            expected, fits = (
                function.arguments,
                len(call.args) == len(function.arguments) and not call.keywords,
            )
        else:
            expected = tuple(signature(function).parameters)
            try:
                fits = bool(signature(function).bind(*call.args, **{str(k.arg): k for k in call.keywords}))
            except TypeError:
                fits = False
        if not fits:
            usage = f"{name}({', '.join(expected)})"
            raise SimlabError(
                f"{self.where}: {shorten(ast.unparse(call))} has the wrong arguments; use {usage}"
            )

    def __call__(self, variables: Scope, functions: Scope = FUNCTIONS) -> Any:
        return _evaluate(self.tree, variables, functions)

    def hoist(self, moving: Collection[str], prefix: str) -> tuple["Expression", dict[str, "Expression"]]:
        """Name the largest parts that read no `moving` variable, so that a loop need not repeat them."""
        parts: dict[str, Expression] = {}
        where = self.where

        class Hoist(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                if not isinstance(node, ast.expr) or any(getattr(n, "id", "") in moving for n in _walk(node)):
                    if isinstance(node, ast.Call):
                        node.args = [self.visit(argument) for argument in node.args]
                        node.keywords = [self.visit(argument) for argument in node.keywords]
                        return node
                    return self.generic_visit(node)
                name = f"{prefix}#{len(parts)}"
                parts[name] = Expression(ast.unparse(node), where, node)
                return ast.Name(name)

        return Expression(self.text, where, Hoist().visit(deepcopy(self.tree))), parts


@dataclass(frozen=True)
class Function:
    """An expression, or a Python callable, as a function of named arguments."""

    arguments: tuple[str, ...]
    body: Expression | Callable[..., Any]
    constants: Scope = field(default_factory=dict, compare=False)
    functions: Scope = field(default_factory=dict, compare=False)

    def __call__(self, *values: Any) -> Any:
        if isinstance(self.body, Expression):
            variables = {**self.constants, **dict(zip(self.arguments, values, strict=True))}
            result = self.body(variables, {**FUNCTIONS, **self.functions})
        else:
            result = self.body(*values)
        return np.broadcast_arrays(result, *values)[0] if np.shape(result) != np.shape(values[0]) else result


def check_name(name: object, where: str) -> str:
    """Refuse a name that expressions could not refer to."""
    plain = isinstance(name, str) and name.isidentifier() and name == unicodedata.normalize("NFKC", name)
    if not plain or keyword.iskeyword(str(name)) or name in ("pi", "n", "lag"):
        fix = "it is reserved, so choose another" if plain else "use letters, digits and _"
        raise SimlabError(f"{where}: {shorten(name)} cannot be a name; {fix}")
    return str(name)


def parse(source: object, where: str, strings: bool = False) -> Expression:
    """Parse a number or a text. Quoted `strings` are allowed only on request."""
    if isinstance(source, bool) or not isinstance(source, str | int | float):
        raise SimlabError(f"{where}: {shorten(source)} is not an expression; write one such as 2 * x")
    text = " ".join(str(source).split())
    if len(text) > MAX_LENGTH:
        raise SimlabError(
            f"{where}: the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = str(getattr(error, "msg", "nested too deeply")).split(".")[0]
        raise SimlabError(
            f"{where}: cannot read {shorten(text)} ({cause}); write arithmetic as in 2 * x"
        ) from None
    tree = _Whitelist(where, strings).checked(_regrouped(tree) if _depth(tree) > MAX_DEPTH else tree, 0)
    return Expression(ast.unparse(tree), where, tree)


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
    strings: bool

    def checked(self, node: ast.expr, depth: int, lists: int = 0) -> ast.expr:
        """The node if it is allowed, with each lag turned into a name. `lists` may nest so deep here."""
        if depth > MAX_DEPTH:
            raise SimlabError(
                f"{self.where}: nested more than {MAX_DEPTH} deep; split it into several equations"
            )

        def inner(child: ast.expr, lists: int = 0) -> ast.expr:
            return self.checked(child, depth + 1, lists)

        match node:
            case ast.Name():
                return node
            case ast.Constant(value=str()) if self.strings:
                return node
            case ast.Constant(value=int() | float()):
                pass
            case ast.BinOp() if type(node.op) in OPERATORS:
                node.left, node.right = inner(node.left), inner(node.right)
            case ast.UnaryOp() if type(node.op) in OPERATORS:
                node.operand = inner(node.operand)
            case ast.BoolOp():
                node.values = [inner(value) for value in node.values]
            case ast.Compare() if all(type(op) in OPERATORS for op in node.ops):
                node.left, node.comparators = inner(node.left), [inner(value) for value in node.comparators]
            case ast.List() if lists:
                node.elts = [inner(item, lists - 1) for item in node.elts]
            case ast.Call(func=ast.Name(id="lag")):
                return self._lag(node)
            case ast.Call(func=ast.Name(id=name)) if all(argument.arg for argument in node.keywords):
                allowed = 2 if name == "mvnormal" else 0
                node.args = [inner(argument, allowed) for argument in node.args]
                for argument in node.keywords:
                    argument.value = inner(argument.value, allowed)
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
        if any(isinstance(part, ast.Name | ast.Call | ast.List) for part in ast.walk(node)):
            return
        try:
            with np.errstate(all="ignore"):
                finite = bool(np.isfinite(_evaluate(node, {}, {})))
        except (OverflowError, TypeError):
            finite = False
        if not finite:
            raise SimlabError(f"{self.where}: {self._quoted(node)} is not a finite number; correct it")

    def _lag(self, node: ast.Call) -> ast.Name:
        match node.args, node.keywords:
            case [ast.Name(id=name)], []:
                return ast.Name(f"lag({name}, 1)")
            case [ast.Name(id=name), ast.Constant(value=int(order))], [] if 1 <= order <= MAX_LAG:
                return ast.Name(f"lag({name}, {int(order)})")
        raise SimlabError(
            f"{self.where}: {self._quoted(node)} is not a lag; write lag(y) or lag(y, 2), up to {MAX_LAG} back"
        )


def _callee(call: ast.Call) -> str:
    assert isinstance(call.func, ast.Name)
    return call.func.id


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """Every node but the names of called functions."""
    yield node
    for child in ast.iter_child_nodes(node):
        if child is not getattr(node, "func", None):
            yield from _walk(child)


def _evaluate(node: ast.expr, variables: Scope, functions: Scope) -> Any:
    def value(child: ast.expr) -> Any:
        return _evaluate(child, variables, functions)

    match node:
        case ast.Name(id=name):
            return np.float64(np.pi) if name == "pi" else variables[name]
        case ast.Constant(value=str(text)):
            return text
        case ast.Constant(value=int(number) | float(number)):
            return np.float64(number)  # so that overflow gives inf at once, and never a huge integer
        case ast.BinOp():
            return OPERATORS[type(node.op)](value(node.left), value(node.right))
        case ast.Call():
            keywords = {str(argument.arg): value(argument.value) for argument in node.keywords}
            return functions[_callee(node)](*map(value, node.args), **keywords)
        case ast.UnaryOp():
            return OPERATORS[type(node.op)](value(node.operand))
        case ast.BoolOp():
            return reduce(OPERATORS[type(node.op)], map(value, node.values))
        case ast.Compare():
            sides = [value(side) for side in (node.left, *node.comparators)]
            return reduce(
                np.multiply, (OPERATORS[type(op)](*sides[j : j + 2]) for j, op in enumerate(node.ops))
            )
    assert isinstance(node, ast.List)
    return [value(item) for item in node.elts]
