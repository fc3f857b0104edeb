"""The value and gradient of an expression, with given parameters and functions in the place of its unknowns.

An `Evaluation` needs functions that are linear in their coefficients. Here they may be anything that can be called:
the true functions of a DGP, or a fitted density. The two helpers for integrals serve both.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...expressions.graph import Block, Call, Graph, Node
from ...fields import Array
from ..numerics.quadrature import unit_rule

# From a function's name, points and order of derivative: its (R, m) values and any (R, k, m) gradient
CallFunction = Callable[[str, Sequence[Array], int], tuple[Array, Array | None]]


@dataclass(frozen=True)
class PlugIn:
    """A graph's nodes at m rows of data."""

    graph: Graph
    data: Mapping[str, Array]  # (R, m), of which either may be 1
    parameters: Mapping[Node, Array]  # (R, 1)
    parameter_gradients: Mapping[Node, Array]  # (R, k, 1)
    call_function: CallFunction
    # Evaluating a call or an integral leaves here a way to its gradient.
    _source_gradients: dict[Node, Callable[[], Array | None]] = field(default_factory=dict, init=False)

    def value(self, node: Node) -> Array:
        """Return the node's values, ``(R, m)``."""
        values = self.graph.values([node], self.data, self._source_value, self.parameters)
        return np.atleast_2d(values[node])

    def gradient(self, node: Node) -> Array:
        """Return the node's gradient in the coefficients, ``(R, k, m)``, by the chain rule."""
        total = 0 * self.value(node)[:, None]
        for source in self.graph.parts([node], through_blocks=False):
            if source in self._source_gradients:
                source_gradient = self._source_gradients[source]()
            else:
                source_gradient = self.parameter_gradients.get(source)
            if source_gradient is not None:
                total = total + self.value(self.graph.differentiate(node, source))[:, None] * source_gradient
        return total

    def _source_value(self, node: Node, operation: Call | Block, arguments: list[Array]) -> Array:
        """Return the values of a call or an integral."""
        if isinstance(operation, Call):
            points = np.broadcast_arrays(*map(np.atleast_2d, arguments))
            values, gradient = self.call_function(operation.name, points, operation.orders[0])
            self._source_gradients[node] = lambda: gradient
            return values
        (body,) = self.graph.nodes[node][1]
        data, weights = quadrature_data(self.data, operation, self.graph.variables([body]))
        inside = PlugIn(self.graph, data, self.parameters, self.parameter_gradients, self.call_function)
        self._source_gradients[node] = lambda: quadrature_sum(inside.gradient(body), weights)
        return quadrature_sum(inside.value(body), weights)


def quadrature_data(
    data: Mapping[str, Array], integral: Block, names: Sequence[str]
) -> tuple[dict[str, Array], Array]:
    """Return the data at which an integral's body is evaluated, and the ``(points, 1)`` weights of its rule.

    The m rows of the named variables are repeated for each point, and the variable of integration joins them.
    """
    points, weights = unit_rule(integral.nodes)
    used = {name: data[name] for name in names if name in data and name != integral.variable}
    rows = max((values.shape[-1] for values in used.values()), default=1)
    repeated = {
        name: np.tile(values, len(points)) if values.shape[-1] > 1 else values
        for name, values in used.items()
    }
    repeated[integral.variable] = np.repeat(points, rows)[None]
    return repeated, weights[:, None]


def quadrature_sum(values: Array, weights: Array) -> Array:
    """Return the integral of values at the `quadrature_data`: ``(..., points m) -> (..., m)``."""
    if values.shape[-1] == 1:  # a constant
        return values
    return (values.reshape(*values.shape[:-1], len(weights), -1) * weights).sum(-2)
