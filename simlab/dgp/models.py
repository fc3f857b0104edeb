"""Residuals, moments and likelihoods, with their vectors and known functions written out.

No true value gets in: also inside a known function, a parameter or an unknown function stands for its estimate.
"""

import ast
from collections.abc import Mapping, Sequence

from ..expressions import FUNCTIONS, Expression
from .roles import RolesConfig, rewritten
from .scope import Scope, Value, entries_of
from .vectors import Bound, Expander, call

Unknowns = Mapping[str, Sequence[str]]
"""For each unknown function as it is written, the scalar ones that it stands for."""


class _Model(Expander):
    """It leaves names and calls that it does not know to `check_roles`."""

    def __init__(self, scope: Scope, expression: Expression, unknowns: Unknowns) -> None:
        super().__init__(scope, expression, None)
        self.unknowns = unknowns

    def call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        own = self.unknowns.get(name, ())
        if not own and name in (*self.scope.written, *FUNCTIONS, *self.own):
            return super().call(name, node, bound)
        operands = self.arguments(node, bound)
        if not own or node.keywords:
            return self.mapped(name, node, operands)
        entries = [entry for operand in operands for entry in entries_of(operand)]
        if len(own) == 1:
            return call(name, *entries)
        if len(entries) != len(own):
            raise self.error(f"needs a vector of {len(own)} entries, as under nonparametric", node)
        return [call(*pair) for pair in zip(own, entries, strict=True)]

    def shared(self, tree: ast.expr) -> ast.expr:
        """A call of an unknown function is no constant, whatever its arguments."""
        return tree

    def applied(self, name: str, node: ast.Call, operands: Sequence[Value]) -> Value:
        if not isinstance(self.scope.written[name].body, Expression):
            raise self.error("calls Python, which a model cannot; write the function as an expression", node)
        return self.written_out(name, operands)


def expand_models(config: RolesConfig, scope: Scope, unknowns: Unknowns) -> RolesConfig:
    """A vector gives one expression for each entry."""

    def expanded(expression: Expression) -> list[Expression]:
        model = _Model(scope, expression, unknowns)
        return [model.expression(tree) for tree in entries_of(model.expand())]

    return rewritten(config, expanded)
