"""The key `estimands`: named true values that are written in population means, such as ``E(d * x) / E(d)``.

An estimand is a function f of the means m = (m_1, ..., m_k) of its outermost ``E(...)``. Those are taken over the
whole census, and the jackknife over the census's P parts gives the error of f(m)::

    se^2 = (P - 1) / P  times the sum over p of (f(m without part p) - the mean of these)^2.

An ``E`` inside another, as in ``E((y - E(y))**2)``, is the mean over the same part, of some 65,000 observations.
"""

import ast
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SimlabError, shorten
from ..expressions import FUNCTIONS, Expression, check_name
from ..expressions.trees import call_node, callee, evaluate, names_in, with_operands
from ..fields import Array
from .vectors import Bound, Expander, Scope, Value

_MEAN = "E"


@dataclass(frozen=True)
class NamedEstimand:
    """One entry of `estimands`.

    Attributes
    ----------
    formula : f, in which the means are the variables ``#0``, ``#1`` and so on.
    averaged : what stands inside each of those means.
    params, functions : those of the DGP.
    """

    formula: ast.expr
    averaged: list[ast.expr]
    params: Mapping[str, Any]
    functions: Mapping[str, Any]

    def value(self, census: Iterable[Mapping[str, Array]]) -> tuple[float, float]:
        """Return its value and its standard error. The `census` is drawn only if it holds a mean."""
        if not self.averaged:
            return float(self._at([])), 0.0
        means = np.array([list(self._means_in(part)) for part in census]).T  # (k, P)
        parts = means.shape[1]
        overall = means.mean(1)
        left_out = self._at(overall[:, None] + (overall[:, None] - means) / (parts - 1))
        value, error = float(self._at(overall)), float(np.std(left_out) * np.sqrt(parts - 1))
        return value, error if error > 1e-13 * abs(value) else 0.0

    def _means_in(self, part: Mapping[str, Array]) -> Iterator[float]:
        functions = {**FUNCTIONS, **self.functions, _MEAN: np.mean}
        for tree in self.averaged:
            yield float(np.mean(evaluate(tree, {**self.params, **part}, functions)))

    def _at(self, means: Iterable[Any]) -> Any:
        variables = {**self.params, **{f"#{j}": mean for j, mean in enumerate(means)}}
        return evaluate(self.formula, variables, {**FUNCTIONS, **self.functions})


def read_estimands(
    given: Mapping[str, Expression], scope: Scope, variables: Collection[str], taken: Collection[str]
) -> dict[str, NamedEstimand]:
    """Check the estimands against a DGP's params, functions and variables. None may have a name that is `taken`."""
    estimands = {}
    for name, expression in given.items():
        if check_name(name, "dgp.estimands") in taken:
            raise SimlabError(f"{expression.where}: the name is taken; choose another")
        if _MEAN in scope.written:
            raise SimlabError(f"{expression.where}: {_MEAN} is the mean here; rename the function {_MEAN}")
        tree = _MeanExpander(scope, expression, variables).expand()
        if isinstance(tree, list):
            raise SimlabError(f"{expression.where}: is a vector; give each entry a name of its own")

        averaged: list[ast.expr] = []
        formula = _with_means_named(tree, averaged)
        for variable in sorted(names_in(formula) & set(variables)):
            raise SimlabError(
                f"{expression.where}: {shorten(variable)} varies by row; put it inside a mean, as in E({variable})"
            )
        estimands[name] = NamedEstimand(formula, averaged, scope.constants(), scope.functions)
    return estimands


def _with_means_named(tree: ast.expr, averaged: list[ast.expr]) -> ast.expr:
    """Return the tree with a name in the place of each outermost mean, whose argument joins `averaged`."""
    if isinstance(tree, ast.Call) and callee(tree) == _MEAN:
        averaged.append(tree.args[0])
        return ast.Name(f"#{len(averaged) - 1}")
    return with_operands(tree, lambda operand: _with_means_named(operand, averaged))


class _MeanExpander(Expander):
    """Expands an estimand. The mean of a vector is that of each entry."""

    builtins = {**Expander.builtins, _MEAN: "E(expression)"}  # noqa: RUF012

    def builtin_call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        if name == _MEAN and len(node.args) == 1 and not node.keywords:
            return self.entrywise(lambda entry: call_node(_MEAN, entry), self.arguments(node, bound), node)
        return super().builtin_call(name, node, bound)
