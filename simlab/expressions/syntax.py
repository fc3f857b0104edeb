"""Expressions and functions: parsing them, and checking their names and calls."""

import ast
import keyword
import unicodedata
import warnings
from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from inspect import signature
from typing import Any

import numpy as np

from ..errors import SimlabError, shorten, unknown
from .functions import FUNCTIONS
from .trees import Scope, callee, evaluate, walk
from .whitelist import allowed, uses_vector

MAX_LENGTH = 5000


@dataclass(frozen=True)
class Expression:
    """A parsed expression. `where` names its key in errors."""

    text: str
    where: str = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)
    unknowns: tuple[str, ...] = field(default=(), compare=False, repr=False)  # these hide built-in functions

    def __str__(self) -> str:
        return self.text

    @cached_property
    def nodes(self) -> list[ast.AST]:
        return list(walk(self.tree))

    @cached_property
    def structure(self) -> str:
        """Equal for equal trees, which the `text` of an expanded equation is not."""
        return ast.dump(self.tree)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that it reads. A lag is a variable of its own, named as in `lags`."""
        return tuple(dict.fromkeys(node.id for node in self.nodes if isinstance(node, ast.Name)))

    @cached_property
    def lags(self) -> dict[str, tuple[str, int]]:
        """For each lag's name, its variable and order."""
        parts = {name: name[4:-1].split(", ") for name in self.names if name.startswith("lag(")}
        return {name: (variable, int(order)) for name, (variable, order, *_) in parts.items()}

    @cached_property
    def calls(self) -> tuple[str, ...]:
        """The name in every call, repeats included."""
        return tuple(callee(node) for node in self.nodes if isinstance(node, ast.Call))

    def check(self, variables: Collection[str], functions: Scope = FUNCTIONS) -> "Expression":
        """Refuse unknown names, calls with the wrong arguments, and the lags and vectors of a DGP."""
        if vector := next(filter(uses_vector, self.nodes), None):
            fix = "vectors work only in a DGP, where you write lag(x) for a past value"
            raise SimlabError(f"{self.where}: {shorten(ast.unparse(vector))} is not allowed; {fix}")
        if self.lags:
            raise SimlabError(f"{self.where}: lag() works only under draw; name the lag there")
        for name in self.names:
            if name not in variables and name != "pi":
                raise unknown("variable", name, variables, self.where)
        for call in (node for node in self.nodes if isinstance(node, ast.Call)):
            name = callee(call)
            if name not in functions:
                raise unknown("function", name, functions, self.where)
            self.check_call(functions[name], call)
        return self

    def check_call(self, function: Callable[..., Any], call: ast.Call) -> None:
        if isinstance(function, Function):
            expected, fits = (
                function.arguments,
                len(call.args) == len(function.arguments) and not call.keywords,
            )
        else:
            own = signature(function)
            expected = tuple(x.name + "=" * (x.kind is x.KEYWORD_ONLY) for x in own.parameters.values())
            try:
                fits = bool(own.bind(*call.args, **{str(k.arg): k for k in call.keywords}))
            except TypeError:
                fits = False
        if not fits:
            usage = f"{callee(call)}({', '.join(expected)})"
            raise SimlabError(
                f"{self.where}: {shorten(ast.unparse(call))} has the wrong arguments; use {usage}"
            )

    def __call__(self, variables: Scope, functions: Scope = FUNCTIONS) -> Any:
        return evaluate(self.tree, variables, functions)

    def hoist(self, moving: Collection[str], prefix: str) -> tuple["Expression", dict[str, "Expression"]]:
        """Name the largest parts that read no `moving` variable, so that a loop need not repeat them."""
        parts: dict[str, Expression] = {}
        where = self.where

        class Hoist(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                if not isinstance(node, ast.expr) or any(getattr(n, "id", "") in moving for n in walk(node)):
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
    if not plain or keyword.iskeyword(str(name)) or name in ("n", "lag"):
        fix = "it is reserved, so choose another" if plain else "use letters, digits and _"
        raise SimlabError(f"{where}: {shorten(name)} cannot be a name; {fix}")
    return str(name)


def parse(source: object, where: str) -> Expression:
    """Parse a number or a text."""
    if isinstance(source, bool) or not isinstance(source, str | int | float):
        raise SimlabError(f"{where}: {shorten(source)} is not an expression; write one such as 2 * x")
    return _parsed(" ".join(str(source).split()), where)


@lru_cache(1024)
def _parsed(text: str, where: str) -> Expression:
    """The cells of a sweep share it, so whatever rewrites a tree must copy it first."""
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
    tree = allowed(tree, where)
    return Expression(ast.unparse(tree), where, tree)
