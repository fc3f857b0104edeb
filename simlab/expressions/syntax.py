"""Expressions and functions as users write them, and the whitelist of what they may write.

An expression is checked twice. `parse` reads the text with Python's parser, and refuses any syntax but numbers,
names, arithmetic, comparisons, calls and vectors. Later, once the variables and functions are known,
`Expression.check` refuses names that do not exist and calls with the wrong arguments.

A lag is no call but a variable of its own: the parser turns ``lag(y)`` into the name ``lag(y, 1)``, and
``lag(y, 2, within=g)`` into a name with that very text. Whoever evaluates the expression supplies its values.
"""

import ast
import keyword
import unicodedata
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from inspect import signature
from typing import Any

import numpy as np

from ..errors import SimlabError, shorten, unknown
from .functions import FUNCTIONS, OPERATORS
from .trees import Scope, callee, evaluate, walk

MAX_LENGTH = 5000  # characters
MAX_DEPTH = 100
MAX_LAG = 1000
TERMS_IN_BRACKET = 12  # of a long sum, which brackets keep shallow


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Two are equal if their texts are.

    Attributes
    ----------
    text : the expression with standard spacing, as a store and a report show it.
    where : the key under which it was written, for error messages.
    tree : its syntax tree.
    unknowns : the unknown functions of the model that it belongs to. They hide built-in ones of the same name.
    """

    text: str
    where: str = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)
    unknowns: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __call__(self, variables: Scope, functions: Scope = FUNCTIONS) -> Any:
        """Return its value at these variables, which are numbers or arrays that broadcast together."""
        return evaluate(self.tree, variables, functions)

    def __str__(self) -> str:
        return self.text

    @cached_property
    def nodes(self) -> list[ast.AST]:
        """All the nodes of its tree."""
        return list(walk(self.tree))

    @cached_property
    def structure(self) -> str:
        """A text that is equal for equal trees. `text` need not be, once a tree has been rewritten."""
        return ast.dump(self.tree)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that it reads, lags included, in the order in which they first appear."""
        return tuple(dict.fromkeys(node.id for node in self.nodes if isinstance(node, ast.Name)))

    @cached_property
    def lags(self) -> dict[str, tuple[str, int]]:
        """The variable and the order of each lag, as in ``{"lag(y, 2)": ("y", 2)}``."""
        lags = {}
        for name in self.names:
            if name.startswith("lag("):
                variable, order, *_ = name.removeprefix("lag(").removesuffix(")").split(", ")
                lags[name] = variable, int(order)
        return lags

    @cached_property
    def calls(self) -> tuple[str, ...]:
        """The name of the function in every call, repeats included."""
        return tuple(callee(node) for node in self.nodes if isinstance(node, ast.Call))

    def check(self, variables: Collection[str], functions: Scope = FUNCTIONS) -> "Expression":
        """Refuse unknown names, calls with the wrong arguments, and lags and vectors. Return the expression."""
        for node in self.nodes:
            if _uses_vector(node):
                fix = "vectors work only in a DGP, where you write lag(x) for a past value"
                raise SimlabError(f"{self.where}: {shorten(ast.unparse(node))} is not allowed; {fix}")
        if self.lags:
            raise SimlabError(f"{self.where}: lag() works only under draw; name the lag there")
        for name in self.names:
            if name not in variables and name != "pi":
                raise unknown("variable", name, variables, self.where)
        for node in self.nodes:
            if isinstance(node, ast.Call):
                name = callee(node)
                if name not in functions:
                    raise unknown("function", name, functions, self.where)
                self.check_call(functions[name], node)
        return self

    def check_call(self, function: Callable[..., Any], call: ast.Call) -> None:
        """Refuse a call within this expression whose arguments do not fit the function."""
        if not _fits(function, call):
            usage = f"{callee(call)}({', '.join(_argument_names(function))})"
            raise SimlabError(
                f"{self.where}: {shorten(ast.unparse(call))} has the wrong arguments; use {usage}"
            )


@dataclass(frozen=True)
class Function:
    """A function that a user defines, such as ``g(x, z): b * x * z``.

    Attributes
    ----------
    arguments : the names of its arguments.
    body : an expression, or a Python callable.
    constants : the params that the body may read.
    functions : the user's other functions that the body may call.
    """

    arguments: tuple[str, ...]
    body: Expression | Callable[..., Any]
    constants: Scope = field(default_factory=dict, compare=False)
    functions: Scope = field(default_factory=dict, compare=False)

    def __call__(self, *values: Any) -> Any:
        """Return its values in the shape of its arguments, even if the body is a constant."""
        if isinstance(self.body, Expression):
            variables = {**self.constants, **dict(zip(self.arguments, values, strict=True))}
            result = self.body(variables, {**FUNCTIONS, **self.functions})
        else:
            result = self.body(*values)
        if np.shape(result) == np.shape(values[0]):
            return result
        return np.broadcast_arrays(result, *values)[0]


def parse(source: object, where: str) -> Expression:
    """Return the expression in a number or a text. `where` is its key, which any error names."""
    if isinstance(source, bool) or not isinstance(source, str | int | float):
        raise SimlabError(f"{where}: {shorten(source)} is not an expression; write one such as 2 * x")
    one_line = " ".join(str(source).split())
    return _parse_text(one_line, where)


def check_name(name: object, where: str) -> str:
    """Refuse a name that expressions could not refer to, and return any other."""
    # Python's parser normalises a name, so one that this changes could never be found.
    if not (isinstance(name, str) and name.isidentifier() and name == unicodedata.normalize("NFKC", name)):
        raise SimlabError(f"{where}: {shorten(name)} cannot be a name; use letters, digits and _")
    if keyword.iskeyword(name) or name in ("n", "lag"):
        raise SimlabError(f"{where}: {shorten(name)} cannot be a name; it is reserved, so choose another")
    return str(name)


@lru_cache(1024)
def _parse_text(text: str, where: str) -> Expression:
    """The cells of a sweep share the result, so nothing may change its tree."""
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
    if _depth(tree) > MAX_DEPTH:
        _bracket_long_chains(tree)
    tree = _whitelisted(tree, where)
    return Expression(ast.unparse(tree), where, tree)


def _fits(function: Callable[..., Any], call: ast.Call) -> bool:
    """Whether a function takes the arguments of a call. A user's function takes no named ones."""
    if isinstance(function, Function):
        return len(call.args) == len(function.arguments) and not call.keywords
    try:
        signature(function).bind(*call.args, **{str(named.arg): named for named in call.keywords})
    except TypeError:
        return False
    return True


def _argument_names(function: Callable[..., Any]) -> list[str]:
    """A function's arguments as an error shows them, with = after those that must be named."""
    if isinstance(function, Function):
        return list(function.arguments)
    return [
        f"{name}=" if parameter.kind is parameter.KEYWORD_ONLY else name
        for name, parameter in signature(function).parameters.items()
    ]


def _uses_vector(node: ast.AST) -> bool:
    """Whether a node is a list, takes entries from a vector, or is a product with @."""
    return isinstance(node, ast.List | ast.Subscript) or isinstance(getattr(node, "op", None), ast.MatMult)


# The whitelist

_HINTS: dict[type, str] = {
    ast.BitXor: "write a power as **",
    ast.BitAnd: "write and for &",
    ast.BitOr: "write or for |",
    ast.IfExp: "write where(condition, a, b)",
    ast.Slice: "write a range of entries as z[2:5]",
    ast.Tuple: "write decimals with a point",
}


def _whitelisted(node: ast.expr, where: str, depth: int = 0) -> ast.expr:
    """Refuse any syntax that is not listed here. Return the freshly parsed node, with its lags turned into names."""
    if depth > MAX_DEPTH:
        raise SimlabError(f"{where}: nested more than {MAX_DEPTH} deep; split it into several equations")

    def checked(child: ast.expr) -> ast.expr:
        return _whitelisted(child, where, depth + 1)

    match node:
        case ast.Name():
            return node
        case ast.Constant(value=int() | float()):
            pass
        case ast.BinOp() if type(node.op) in (*OPERATORS, ast.MatMult):
            node.left = checked(node.left)
            node.right = checked(node.right)
        case ast.UnaryOp() if type(node.op) in OPERATORS:
            node.operand = checked(node.operand)
        case ast.BoolOp():
            node.values = [checked(value) for value in node.values]
        case ast.Compare() if all(type(relation) in OPERATORS for relation in node.ops):
            node.left = checked(node.left)
            node.comparators = [checked(side) for side in node.comparators]
        case ast.List():
            node.elts = [checked(item) for item in node.elts]
        case ast.Subscript(slice=ast.Slice(step=None) as ends):
            node.value = checked(node.value)
            if ends.lower:
                ends.lower = checked(ends.lower)
            if ends.upper:
                ends.upper = checked(ends.upper)
        case ast.Subscript():
            node.value = checked(node.value)
            node.slice = checked(node.slice)
        case ast.Call(func=ast.Name(id="lag")):
            return _lag_as_name(node, where)
        case ast.Call(func=ast.Name()) if all(named.arg for named in node.keywords):  # so no **keywords
            node.args = [checked(argument) for argument in node.args]
            for named in node.keywords:
                named.value = checked(named.value)
        case _:
            syntax = type(getattr(node, "op", node))
            hint = _HINTS.get(syntax, "use arithmetic, comparisons and functions")
            raise SimlabError(f"{where}: {_quoted(node)} is not allowed; {hint}")
    _refuse_overflow(node, where)
    return node


def _lag_as_name(call: ast.Call, where: str) -> ast.Name:
    """The variable that stands for a call of `lag`."""
    not_a_lag = SimlabError(
        f"{where}: {_quoted(call)} is not a lag; write lag(y), lag(y, 2) or lag(y, within=g), "
        f"up to {MAX_LAG} back"
    )
    match call.keywords:
        case []:
            within = ""
        case [ast.keyword(arg="within", value=ast.Name(id=group))]:
            within = f", within={group}"
        case _:
            raise not_a_lag
    match call.args:
        case [ast.Name(id=name)]:
            return ast.Name(f"lag({name}, 1{within})")
        case [ast.Name(id=name), ast.Constant(value=int(order))] if 1 <= order <= MAX_LAG:
            return ast.Name(f"lag({name}, {int(order)}{within})")
    raise not_a_lag


def _refuse_overflow(node: ast.expr, where: str) -> None:
    """Refuse a part that is made of numbers alone and is not finite, such as ``9**9**9`` or ``1 / 0``."""
    if any(isinstance(part, ast.Name) or _uses_vector(part) for part in ast.walk(node)):
        return
    try:
        with np.errstate(all="ignore"):
            finite = bool(np.isfinite(evaluate(node, {}, {})))
    except (OverflowError, TypeError):
        finite = False
    if not finite:
        raise SimlabError(f"{where}: {_quoted(node)} is not a finite number; correct it")


def _quoted(node: ast.expr) -> str:
    """A node as an error quotes it, even if it is too deep or too large a number to print."""
    try:
        return shorten(ast.unparse(node))
    except (RecursionError, ValueError):
        return "this"


# Long sums and products. Python nests a + b + c + ... as deep as it has terms, which would exceed MAX_DEPTH.

_Term = tuple[ast.operator, ast.expr]  # an operand, with the operator before it


def _depth(tree: ast.AST) -> int:
    """The number of levels below the root. It uses no recursion, as the tree may be very deep."""
    level = [tree]
    depth = -1
    while level:
        depth += 1
        children = [child for node in level for child in ast.iter_child_nodes(node)]
        level = [child for child in children if isinstance(child, ast.expr | ast.keyword)]
    return depth


def _bracket_long_chains(tree: ast.expr) -> None:
    """Put brackets around groups of terms in every long sum or product, in place, to make the tree shallow."""
    for node in ast.walk(tree):
        for operation, inverse, neutral in ((ast.Add, ast.Sub, 0), (ast.Mult, ast.Div, 1)):
            terms = _terms(node, operation, inverse)
            if len(terms) <= TERMS_IN_BRACKET + 1:
                continue
            while len(terms) > 1:
                groups = [terms[j : j + TERMS_IN_BRACKET] for j in range(0, len(terms), TERMS_IN_BRACKET)]
                terms = [(operation(), _joined(group, operation, neutral)) for group in groups]
            _, bracketed = terms[0]
            vars(node).update(vars(bracketed))


def _terms(node: Any, operation: type, inverse: type) -> list[_Term]:
    """The terms of a chain such as ``a - b + c``, from left to right."""
    from_the_right = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, (operation, inverse)):
        from_the_right.append((node.op, node.right))
        node = node.left
    return [(operation(), node), *reversed(from_the_right)]


def _joined(terms: list[_Term], operation: type, neutral: int) -> ast.expr:
    """The chain of these terms. One that starts with ``- a`` or ``/ a`` becomes ``0 - a`` or ``1 / a``."""
    first_operator, chain = terms[0]
    if not isinstance(first_operator, operation):
        chain = ast.BinOp(ast.Constant(neutral), first_operator, chain)
    for operator, operand in terms[1:]:
        chain = ast.BinOp(chain, operator, operand)
    return chain
