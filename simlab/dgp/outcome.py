"""An outcome's equation, read as a function of the regressors and of noise.

`estimands` needs to know how the error of a regression depends on the regressors. For that, `read_outcome` turns
a DGP's equations into ``y = g(regressors, noise)``, where no noise term's equation reads a regressor::

    s: 1 + x
    y: h(x) + normal(sd=s)        becomes        g = h(x) + (0 + (1 + x) * noise), with noise = normal()

Holding the noise at its mean, or at a quantile, then gives the outcome's conditional mean or quantile as a formula.
All of this works on syntax trees, and draws nothing.
"""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from inspect import signature
from typing import Literal

import numpy as np

from ..expressions import FUNCTIONS, Expression, Function
from ..expressions.trees import (
    call_node,
    callee,
    evaluate,
    literal,
    names_in,
    substitute,
    walk,
    with_operands,
)
from .draws import Draws
from .equations import Equation, System, is_hidden

_MOST_NODES = 50_000  # of g, since putting equations into each other can double its size at every step

# Each draw as a function of a standard one, for arguments that hold a regressor.
_STANDARDISED = {
    "#normal": "mean + sd * normal()",
    "#uniform": "low + (high - low) * uniform()",
    "#exponential": "mean * exponential()",
    "#laplace": "mean + scale * laplace()",
    "#logistic": "mean + scale * logistic()",
    "#lognormal": "exp(meanlog) * exp(sdlog * normal())",
    "#gamma": "scale * gamma(shape)",
}

# The mean of each draw, given its arguments.
_MEANS = {
    "#normal": "mean",
    "#exponential": "mean",
    "#laplace": "mean",
    "#logistic": "mean",
    "#poisson": "mean",
    "#student_t": "0",  # its centre, if it has no mean
    "#correlated": "0",
    "#ar1": "0",  # its stationary mean
    "#uniform": "(low + high) / 2",
    "#lognormal": "exp(meanlog + sdlog**2 / 2)",
    "#chi2": "df",
    "#gamma": "shape * scale",
    "#beta": "a / (a + b)",
    "#bernoulli": "p",
    "#binomial": "trials * p",
}


@dataclass(frozen=True)
class Outcome:
    """An outcome as ``g(regressors, noise)``.

    Attributes
    ----------
    system : the DGP that it comes from.
    tree : g, in which the noise terms are variables.
    noise : the expression of each noise term, by its name in g.
    """

    system: System
    tree: ast.expr
    noise: Mapping[str, ast.expr]

    def given(self, values: Mapping[str, float]) -> "Outcome":
        """Return g with some regressors or noise terms held at these values."""
        numbers = {name: literal(float(value)) for name, value in values.items()}
        return replace(self, tree=substitute(self.tree, numbers))

    def extreme(self, choice: Literal["min", "max"], other: "Outcome") -> "Outcome":
        """Return the smaller or the larger of this g and another, at each value of the regressors."""
        return replace(self, tree=call_node(choice, self.tree, other.tree))

    def function(self, arguments: Sequence[str]) -> Function:
        """Return g as a function that can be called, once all but these `arguments` are `given`."""
        constants = self.system.constants
        functions = self.system.functions
        # Functions are told apart by their text, so it includes the params and the functions that g may call.
        text = repr([ast.unparse(self.tree), constants, functions])
        return Function(tuple(arguments), Expression(text, "dgp.draw", self.tree), constants, functions)

    @property
    def is_linear_in_noise(self) -> bool:
        """Whether noise is only added and multiplied, as it is not in a censored or a binary outcome."""

        def has_noise(node: ast.expr) -> bool:
            return not names_in(node).isdisjoint(self.noise)

        def is_linear(node: ast.expr) -> bool:
            match node:
                case ast.Name():
                    return True
                case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult()):
                    return is_linear(node.left) and is_linear(node.right)
                case ast.BinOp(op=ast.Div()) if not has_noise(node.right):
                    return is_linear(node.left)
                case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                    return is_linear(node.operand)
            return not has_noise(node)

        return is_linear(self.tree)

    def noise_system(self) -> System:
        """Return the DGP with each noise term as a further variable, so that its law can be sampled."""
        all_lags = {name: lag for equation in self.system.equations for name, lag in equation.lags.items()}
        equations = list(self.system.equations)
        for name, tree in self.noise.items():
            lags = {lag: all_lags[lag] for lag in names_in(tree) & all_lags.keys()}
            equations.append(Equation((name,), Expression(name, "dgp.draw", tree), lags))
        return replace(self.system, equations=equations)

    def noise_means(self) -> dict[str, float]:
        """Return the mean of each noise term. It is NaN unless the term is linear in draws whose means are known."""
        system = self.system
        trees = {name: equation.expression.tree for equation in system.equations for name in equation.names}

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
                case ast.BinOp() if _is_multiple(node, system):
                    return mean(node.left) * mean(node.right)
                case ast.BinOp(op=ast.Div()) if _is_constant(node.right, system):
                    return mean(node.left) / mean(node.right) if mean(node.right) else np.nan
                case ast.Call() if callee(node) in _MEANS:
                    return mean(_at_arguments(_MEANS[callee(node)], node))
            return np.nan

        return {name: mean(tree) for name, tree in self.noise.items()}


def read_outcome(system: System, outcome: str, regressors: Sequence[str]) -> Outcome | None:
    """Return an outcome as a function of the regressors and of noise, or None if it cannot be written so."""
    noise: dict[str, ast.expr] = {}
    try:
        tree = _Inliner(system, regressors).equation_of(outcome)
        tree = _with_noise_named(tree, system, regressors, noise)
    except (_Inseparable, RecursionError):
        return None
    return Outcome(system, tree, noise)


class _Inseparable(Exception):
    """The noise cannot be parted from the regressors, as in ``poisson(x)``, or g would be too large."""


class _Inliner:
    """Writes a variable's equation out until the regressors show in it, and no draw's argument holds one."""

    def __init__(self, system: System, regressors: Sequence[str]) -> None:
        self.regressors = regressors
        self.equations = {name: equation for equation in system.equations for name in equation.names}
        self._nodes = 0
        self._reads_regressor = dict.fromkeys(regressors, True)

        # A regressor is also known by its equation, as `y_lag` is by ``lag(y)``.
        self._aliases: dict[str, str] = {}
        self._alias_types: set[type] = set()  # no other node is worth comparing
        for name in regressors:
            tree = self.equations[name].expression.tree
            if not _hidden_calls(tree) and not _is_constant(tree, system):
                self._aliases[ast.dump(tree)] = name
                self._alias_types.add(type(tree))

    def equation_of(self, name: str) -> ast.expr:
        """Return a variable's equation, with those of all variables between it and the regressors put in."""
        equation = self.equations[name]
        if len(equation.names) > 1:
            raise _Inseparable
        return self._inline(equation.expression.tree)

    def _inline(self, node: ast.expr) -> ast.expr:
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise _Inseparable
        if isinstance(node, ast.Name) and node.id in self.regressors:
            return node
        regressor = self._alias(node)
        if regressor:
            return ast.Name(regressor)
        if isinstance(node, ast.Name) and self._depends_on_regressor(node.id):
            return self._inline(self.equations[node.id].expression.tree)
        node = with_operands(node, self._inline)
        if isinstance(node, ast.Call) and is_hidden(callee(node)) and self._holds_regressor(node):
            return self._standardised(node)
        return node

    def _standardised(self, draw: ast.Call) -> ast.expr:
        """A draw whose arguments hold a regressor, as a function of a draw whose arguments hold none."""
        if callee(draw) not in _STANDARDISED:
            raise _Inseparable
        tree = _at_arguments(_STANDARDISED[callee(draw)], draw)
        if any(map(self._holds_regressor, _hidden_calls(tree))):
            raise _Inseparable
        return tree

    def _alias(self, node: ast.AST) -> str | None:
        """The regressor whose equation this node is, if any."""
        return self._aliases.get(ast.dump(node)) if type(node) in self._alias_types else None

    def _holds_regressor(self, tree: ast.expr) -> bool:
        return not names_in(tree).isdisjoint(self.regressors)

    def _depends_on_regressor(self, name: str) -> bool:
        """Whether a variable reads a regressor of the same period, directly or through other variables."""
        if name not in self.equations:  # a constant or a lag
            return False
        if name not in self._reads_regressor:
            expression = self.equations[name].expression
            has_alias = any(map(self._alias, expression.nodes))
            self._reads_regressor[name] = has_alias or any(map(self._depends_on_regressor, expression.names))
        return self._reads_regressor[name]


def _with_noise_named(
    node: ast.expr, system: System, regressors: Collection[str], noise: dict[str, ast.expr]
) -> ast.expr:
    """The tree with a name for each largest part that is random and holds no regressor. `noise` gains those parts.

    A constant factor stays outside, so that u and 2 * u are one noise term.
    """
    if _is_constant(node, system):
        return node
    if _is_multiple(node, system) or not names_in(node).isdisjoint(regressors):
        return with_operands(node, lambda operand: _with_noise_named(operand, system, regressors, noise))
    name = f"noise {node.id if isinstance(node, ast.Name) else len(noise)}"
    noise[name] = node
    return ast.Name(name)


def _hidden_calls(tree: ast.expr) -> list[ast.Call]:
    """The calls that draw, or that know where a row stands."""
    return [node for node in walk(tree) if isinstance(node, ast.Call) and is_hidden(callee(node))]


def _is_constant(tree: ast.expr, system: System) -> bool:
    return names_in(tree) <= system.constants.keys() and not _hidden_calls(tree)


def _is_multiple(node: ast.expr, system: System) -> bool:
    """Whether a node is a product with a constant."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    return _is_constant(node.left, system) or _is_constant(node.right, system)


def _at_arguments(formula: str, draw: ast.Call) -> ast.expr:
    """The tree of a formula from one of the tables above, at the arguments of this draw or at their defaults."""
    law = callee(draw).removeprefix("#")
    tree = ast.parse(formula, mode="eval").body
    for node in walk(tree):
        # Mark the formula's own draws. `logistic` is a function too, but not in the formula of that law.
        if isinstance(node, ast.Call) and (callee(node) == law or callee(node) not in FUNCTIONS):
            node.func = ast.Name(f"#{callee(node)}")

    keywords = {str(named.arg): named.value for named in draw.keywords if named.arg not in ("size", "by")}
    call = signature(getattr(Draws, law)).bind(None, *draw.args, **keywords)  # None stands for `self`
    call.apply_defaults()
    arguments = {}
    for name, value in call.arguments.items():
        arguments[name] = value if isinstance(value, ast.expr) else literal(value or 0.0)
    return substitute(tree, arguments)
