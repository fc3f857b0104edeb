"""An expression's value and gradient, from those of any parameters and functions that are plugged into it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..core.fields import Array
from ..core.quadrature import unit_rule
from ..expressions.graph import Block, Call, Graph, Node

# A function's name, points and derivative -> its values (R, m) and, if it has one, their gradient (R, k, m).
Called = Callable[[str, Sequence[Array], int], tuple[Array, Array | None]]


def spread(data: Mapping[str, Array], block: Block, names: Sequence[str]) -> tuple[dict[str, Array], Array]:
    """The named data with the observations repeated for each of a block's nodes, and the nodes' weights."""
    used = {name: data[name] for name in names if name in data and name != block.variable}
    rows, (nodes, weights) = max((x.shape[-1] for x in used.values()), default=1), unit_rule(block.nodes)
    found = {name: np.tile(x, len(nodes)) if x.shape[-1] > 1 else x for name, x in used.items()}
    return found | {block.variable: np.repeat(nodes, rows)[None]}, weights[:, None]


def summed(values: Array, weights: Array) -> Array:
    """Over the nodes of what `spread` gives: ``(..., nodes m) -> (..., m)``."""
    return (
        values
        if values.shape[-1] == 1
        else (values.reshape(*values.shape[:-1], len(weights), -1) * weights).sum(-2)
    )


@dataclass(frozen=True)
class Plugging:
    graph: Graph
    data: Mapping[str, Array]  # (R, m), of which either may be 1
    parameters: Mapping[Node, Array]  # (R, 1)
    gradients: Mapping[Node, Array]  # theirs, (R, k, 1)
    called: Called
    _own: dict[Node, Callable[[], Array | None]] = field(
        default_factory=dict, init=False
    )  # gradients of calls and blocks

    def _caller(self, node: Node, operation: Call | Block, arguments: list[Array]) -> Array:
        if isinstance(operation, Call):
            points = np.broadcast_arrays(*map(np.atleast_2d, arguments))
            values, gradient = self.called(operation.name, points, operation.orders[0])
            self._own[node] = lambda: gradient
            return values
        (inner,) = self.graph.nodes[node][1]
        data, weights = spread(self.data, operation, self.graph.variables([inner]))
        plugging = Plugging(self.graph, data, self.parameters, self.gradients, self.called)
        self._own[node] = lambda: summed(plugging.gradient(inner), weights)
        return summed(plugging.value(inner), weights)

    def value(self, node: Node) -> Array:
        """``(R, m)``."""
        return np.atleast_2d(self.graph.values([node], self.data, self._caller, self.parameters)[node])

    def gradient(self, node: Node) -> Array:
        """``(R, k, m)``."""
        total = 0 * self.value(node)[:, None]
        for source in self.graph.parts([node], through_blocks=False):
            own = self._own[source]() if source in self._own else self.gradients.get(source)
            if own is not None:
                total = total + self.value(self.graph.slope(node, source))[:, None] * own
        return total
