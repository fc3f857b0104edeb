"""An outcome's equation, read as a function of the regressors and of noise."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from inspect import signature
from typing import Literal

import numpy as np

from ..expressions import FUNCTIONS, Expression, Function
from ..expressions.trees import callee, evaluate, walk
from .draws import Draws
from .equations import Equation
from .scope import literal
from .system import System
from .vectors import call

_MOST_NODES = 50_000

# Each draw as a function of a standard one, for arguments that hold a regressor.
_STANDARDISED = {
    "normal": "mean + sd * normal()",
    "uniform": "low + (high - low) * uniform()",
    "exponential": "mean * exponential()",
    "laplace": "mean + scale * laplace()",
    "logistic": "mean + scale * logistic()",
    "lognormal": "exp(meanlog) * exp(sdlog * normal())",
    "gamma": "scale * gamma(shape)",
}
# The mean of each draw, given its arguments. A t without one has its centre, and an ar1 its stationary mean.
_MEANS = {
    **dict.fromkeys(("normal", "exponential", "laplace", "logistic", "poisson"), "mean"),
    **dict.fromkeys(("student_t", "correlated", "ar1"), "0"),
    "uniform": "(low + high) / 2",
    "lognormal": "exp(meanlog + sdlog**2 / 2)",
    "chi2": "df",
    "gamma": "shape * scale",
    "beta": "a / (a + b)",
    "bernoulli": "p",
    "binomial": "trials * p",
}


class _Opaque(Exception):
    """The regressors enter a draw in a way that no standard draw gives, as in poisson(x)."""


@dataclass(frozen=True)
class Outcome:
    """``y = g(regressors, noise)``, where no noise term's equation reads a regressor.

    Attributes
    ----------
    tree : g, in which the noise terms are named as in `noise`.
    noise : the expression of each noise term.
    """

    system: System
    tree: ast.expr
    noise: Mapping[str, ast.expr]

    def given(self, values: Mapping[str, float]) -> "Outcome":
        """With some regressors or noise terms held at these values."""
        numbers = {name: literal(float(value)) for name, value in values.items()}
        return replace(self, tree=_substituted(self.tree, numbers))

    def or_else(self, other: "Outcome", choice: Literal["min", "max"]) -> "Outcome":
        """The smaller or the larger of two, at each value of the regressors."""
        return replace(self, tree=call(choice, self.tree, other.tree))

    def function(self, arguments: Sequence[str]) -> Function:
        """g, once all but the `arguments` are given."""
        constants, functions = self.system.constants, self.system.functions
        # Functions are told apart by their text, so it includes the params and the functions that it may call.
        text = repr([ast.unparse(self.tree), constants, functions])
        return Function(tuple(arguments), Expression(text, "dgp.draw", self.tree), constants, functions)

    @property
    def is_linear_in_noise(self) -> bool:
        """Whether noise is only added and multiplied, as it is not in a censored or a binary outcome."""

        def linear(node: ast.expr) -> bool:
            match node:
                case ast.Name():
                    return True
                case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult()):
                    return linear(node.left) and linear(node.right)
                case ast.BinOp(op=ast.Div()) if _names(node.right).isdisjoint(self.noise):
                    return linear(node.left)
                case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                    return linear(node.operand)
            return _names(node).isdisjoint(self.noise)

        return linear(self.tree)

    def noise_system(self) -> System:
        """The DGP with each noise term as a further variable."""
        lags = {name: lag for equation in self.system.equations for name, lag in equation.lags.items()}
        added = [
            Equation(
                (name,), Expression(name, "dgp.draw", tree), {x: lags[x] for x in _names(tree) & lags.keys()}
            )
            for name, tree in self.noise.items()
        ]
        return replace(self.system, equations=[*self.system.equations, *added])

    def noise_means(self) -> dict[str, float]:
        """Those that follow from the laws of the draws. Any other is NaN."""
        system = self.system
        trees = {name: x.expression.tree for x in system.equations for name in x.names}

        @cache
        def mean(node: ast.expr) -> float:
            if _is_constant(node, system):
                return float(evaluate(node, system.constants, {**FUNCTIONS, **system.functions}))
            match node:
                case ast.Name(id=name) if name in trees:
                    return mean(trees[name])
                case ast.UnaryOp(op=ast.USub()):
                    return -mean(node.operand)
                case ast.BinOp(op=ast.Add()):
                    return mean(node.left) + mean(node.right)
                case ast.BinOp(op=ast.Sub()):
                    return mean(node.left) - mean(node.right)
                case ast.BinOp(op=ast.Mult()) if any(
                    _is_constant(x, system) for x in (node.left, node.right)
                ):
                    return mean(node.left) * mean(node.right)
                case ast.BinOp(op=ast.Div()) if _is_constant(node.right, system):
                    return mean(node.left) / mean(node.right) if mean(node.right) else np.nan
                case ast.Call() if callee(node).startswith("#") and callee(node)[1:] in _MEANS:
                    return mean(_filled(_MEANS[callee(node)[1:]], node))
            return np.nan

        return {name: mean(tree) for name, tree in self.noise.items()}


def read_outcome(system: System, outcome: str, regressors: Sequence[str]) -> Outcome | None:
    """None if it cannot be written so."""
    try:
        tree = _written_out(system, outcome, regressors)
        noise: dict[str, ast.expr] = {}
        return Outcome(system, _with_noise_named(tree, system, set(regressors), noise), noise)
    except (_Opaque, RecursionError):
        return None


def _written_out(system: System, outcome: str, regressors: Sequence[str]) -> ast.expr:
    """The outcome's equation, with that of each variable which lies between it and the regressors put in."""
    equations = {name: equation for equation in system.equations for name in equation.names}
    # A regressor is also known by its equation, as y_lag is by lag(y).
    trees = {name: equations[name].expression.tree for name in regressors}
    trees = {name: tree for name, tree in trees.items() if not (_draws(tree) or _is_constant(tree, system))}
    aliases = {ast.dump(tree): name for name, tree in trees.items()}
    kinds = {type(tree) for tree in trees.values()}  # only these nodes are worth comparing
    budget = _MOST_NODES

    def alias(node: ast.AST) -> str | None:
        return aliases.get(ast.dump(node)) if type(node) in kinds else None

    @cache
    def reads_regressor(name: str) -> bool:
        if name in regressors or name not in equations:
            return name in regressors
        expression = equations[name].expression
        return any(map(alias, expression.nodes)) or any(map(reads_regressor, expression.names))

    def written(node: ast.expr) -> ast.expr:
        nonlocal budget
        budget -= 1
        if budget < 0:
            raise _Opaque
        if isinstance(node, ast.Name) and node.id in regressors:
            return node
        if name := alias(node):
            return ast.Name(name)
        if isinstance(node, ast.Name):
            return written(equations[node.id].expression.tree) if reads_regressor(node.id) else node
        node = _with_operands(node, written)
        if not (isinstance(node, ast.Call) and callee(node).startswith("#")):
            return node
        if _names(node).isdisjoint(regressors):
            return node
        if callee(node)[1:] not in _STANDARDISED:
            raise _Opaque
        standardised = _filled(_STANDARDISED[callee(node)[1:]], node)
        if any(not _names(draw).isdisjoint(regressors) for draw in _draws(standardised)):
            raise _Opaque
        return standardised

    if len(equations[outcome].names) > 1:
        raise _Opaque
    return written(equations[outcome].expression.tree)


def _with_noise_named(
    node: ast.expr, system: System, regressors: set[str], noise: dict[str, ast.expr]
) -> ast.expr:
    """Each largest part that is random and holds no regressor becomes a name, which `noise` gains."""
    if _is_constant(node, system):
        return node
    match node:
        case ast.BinOp(op=ast.Mult()):  # so that u and 2 * u are one term
            is_multiple = _is_constant(node.left, system) or _is_constant(node.right, system)
        case _:
            is_multiple = False
    if is_multiple or not _names(node).isdisjoint(regressors):
        return _with_operands(node, lambda x: _with_noise_named(x, system, regressors, noise))
    name = f"noise {node.id if isinstance(node, ast.Name) else len(noise)}"
    noise[name] = node
    return ast.Name(name)


def _names(tree: ast.expr) -> set[str]:
    return {node.id for node in walk(tree) if isinstance(node, ast.Name)}


def _draws(tree: ast.expr) -> list[ast.Call]:
    """The calls that draw, or that know where a row stands."""
    return [node for node in walk(tree) if isinstance(node, ast.Call) and callee(node).startswith("#")]


def _is_constant(tree: ast.expr, system: System) -> bool:
    return _names(tree) <= system.constants.keys() and not _draws(tree)


def _with_operands(node: ast.expr, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """A copy of the node with each operand changed."""
    match node:
        case ast.BinOp():
            return ast.BinOp(change(node.left), node.op, change(node.right))
        case ast.UnaryOp():
            return ast.UnaryOp(node.op, change(node.operand))
        case ast.BoolOp():
            return ast.BoolOp(node.op, list(map(change, node.values)))
        case ast.Compare():
            return ast.Compare(change(node.left), node.ops, list(map(change, node.comparators)))
        case ast.Call():
            keywords = [ast.keyword(x.arg, change(x.value)) for x in node.keywords]
            return ast.Call(node.func, list(map(change, node.args)), keywords)
    return node


def _substituted(tree: ast.expr, values: Mapping[str, ast.expr]) -> ast.expr:
    if isinstance(tree, ast.Name):
        return values.get(tree.id, tree)
    return _with_operands(tree, lambda operand: _substituted(operand, values))


def _filled(formula: str, draw: ast.Call) -> ast.expr:
    """A formula in the names of a draw's arguments, with those of this call."""
    law = callee(draw)[1:]
    keywords = {str(x.arg): x.value for x in draw.keywords if x.arg not in ("size", "by")}
    given = signature(getattr(Draws, law)).bind(None, *draw.args, **keywords)
    given.apply_defaults()
    tree = ast.parse(formula, mode="eval").body
    for node in walk(tree):
        if isinstance(node, ast.Call) and callee(node) not in FUNCTIONS.keys() - {law}:
            node.func = ast.Name(f"#{callee(node)}")
    arguments = {
        name: x if isinstance(x, ast.expr) else literal(x or 0.0) for name, x in given.arguments.items()
    }
    return _substituted(tree, arguments)
