"""Roles that the user writes as expressions, with their exact derivatives in the unknowns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.errors import SimlabError, unknown
from ..core.fields import Array, Named
from ..expressions import Expression
from ..expressions.graph import Call, Graph, Node, Variable
from ..roles import Roles

Slopes = dict[Node, Node]  # a parameter, or a call of an unknown function -> a derivative in its value


@dataclass(frozen=True, eq=False)
class Formulas:
    """Expressions in the data, the parameters and the unknown functions."""

    role: str
    expressions: tuple[Expression, ...]
    roles: Roles
    start: Named[float] = field(default_factory=Named)

    def __post_init__(self) -> None:
        for name in self.start:
            if name not in self.unknowns:
                raise unknown("parameter", name, self.unknowns, "method.start")

    @cached_property
    def key(self) -> str:
        return repr(self)

    @cached_property
    def functions(self) -> list[str]:
        return [function.name for function in self.roles.functions]

    @property
    def unknowns(self) -> list[str]:
        return [*self.roles.parameters, *self.functions]

    @cached_property
    def graph(self) -> Graph:
        return Graph()

    @cached_property
    def parameters(self) -> list[Node]:
        return [self.graph.node(Variable(name)) for name in self.roles.parameters]

    @cached_property
    def outputs(self) -> list[Node]:
        numbers = {name: self.graph.node(float(value)) for name, value in self.roles.constants.items()}
        return [self.graph.add(expression, numbers) for expression in self.expressions]

    def call(self, node: Node) -> Call | None:
        operation = self.graph.nodes[node][0]
        return operation if isinstance(operation, Call) else None

    def sources(self, nodes: Iterable[Node]) -> list[Node]:
        """The parameters and the calls of unknown functions that the nodes depend on."""
        return [part for part in self.graph.parts(nodes) if part in self.parameters or self.call(part)]

    def calls(self, function: int) -> list[Node]:
        found = ((node, self.call(node)) for node in self.sources(self.outputs))
        return [node for node, call in found if call and call.name == self.functions[function]]

    def arguments(self, function: int) -> list[tuple[Node, ...]]:
        """Those of each of a function's calls."""
        return list(dict.fromkeys(self.graph.nodes[node][1] for node in self.calls(function)))

    def order(self, function: int) -> int:
        """1 if the function's argument moves with an unknown, so that a search needs its slope; else 0."""
        return int(any(self.sources(arguments) for arguments in self.arguments(function)))

    def plain(self, function: int) -> bool:
        """Whether the function is called just at the variables that its role names."""
        declared = self.roles.functions[function].arguments
        return self.arguments(function) in ([], [tuple(self.graph.node(Variable(name)) for name in declared)])

    def variables(self, nodes: Iterable[Node], through_calls: bool = True) -> tuple[str, ...]:
        """The data that the nodes read."""
        parts = self.graph.parts(nodes, () if through_calls else self.sources(nodes))
        read = (self.graph.nodes[part][0] for part in parts if part not in self.parameters)
        return tuple(operation.name for operation in read if isinstance(operation, Variable))

    @cached_property
    def _slopes(self) -> dict[Node, Slopes]:
        return {}

    def slopes(self, node: Node) -> Slopes:
        """Those that are not zero. A parameter's includes its effect through the arguments of calls."""
        if node not in self._slopes:
            found = {source: self.graph.slope(node, source) for source in self.sources([node])}
            self._slopes[node] = {source: x for source, x in found.items() if x != self.graph.zero}
        return self._slopes[node]

    def require(self, names: Sequence[str]) -> None:
        """Refuse unknowns that the expressions do not hold."""
        held = {name for expression in self.expressions for name in (*expression.names, *expression.calls)}
        for name in names:
            if name not in held:
                raise SimlabError(
                    f"the {self.role} does not hold {name}, so nothing identifies it; use or drop it"
                )

    def plugged(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array:
        """``(len(expressions), ...)``, with any values in the place of the unknowns."""

        def caller(node: Node, call: Call, arguments: list[Array]) -> Array:
            return functions[call.name](*np.broadcast_arrays(*arguments))

        found = self.graph.values(self.outputs, {**data, **parameters}, caller)
        return np.array(np.broadcast_arrays(*(found[node] for node in self.outputs)))
