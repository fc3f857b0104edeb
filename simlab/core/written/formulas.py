"""Roles that the user writes as expressions, with their exact derivatives in the unknowns.

An expression's value and gradient, from those of any parameters and functions that are plugged into it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...errors import SimlabError, unknown
from ...expressions import Expression
from ...expressions.calculus import is_special, special
from ...expressions.graph import Block, Call, Graph, Node, Operation, Variable
from ...expressions.logarithms import stable
from ...fields import Array, Named
from ..numerics.quadrature import unit_rule
from ..roles import Roles
from .forms import Form, Network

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


NODES = 16
Slopes = dict[
    Node, Node
]  # a parameter, a call of an unknown function or a block -> a derivative in its value


def coefficient(name: str) -> str:
    """What an expression calls the coefficient of a linear regressor."""
    return f"coefficient of {name}"


@dataclass(frozen=True, eq=False)
class Formulas:
    """Expressions in the data, the parameters and the unknown functions.

    Without `forms`, every function stays a call, as the true ones need.
    """

    role: str
    expressions: tuple[Expression, ...]
    roles: Roles
    start: Named[float] = field(default_factory=Named)
    nodes: int = NODES  # of the rule for each integral
    forms: tuple[Form, ...] = ()
    rewrite: "Callable[[Formulas], list[Node]] | None" = None  # gives other outputs

    def __post_init__(self) -> None:
        for name in self.start:
            if name not in (*self.unknowns, *(f"{x.name}'" for x in self.roles.nonparametric)):
                raise unknown("parameter", name, self.unknowns, "method.start")

    @cached_property
    def key(self) -> str:
        return repr(self)

    @cached_property
    def functions(self) -> list[str]:
        return [function.name for function in self.roles.functions]

    @cached_property
    def laws(self) -> list[str]:
        """Those that `expect` names, and no role."""
        calls = (
            name.split() for x in self.expressions for name in x.calls if name.startswith(special("expect"))
        )
        return [name for name in dict.fromkeys(words[-1] for words in calls) if name not in self.functions]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the finite unknowns that the user knows."""
        return self.roles.parameters or self.roles.linear

    @property
    def hidden(self) -> bool:
        """Whether a network or a law of mass points adds parameters of its own."""
        return len(self.parameters) > len(self.names)

    @property
    def unknowns(self) -> list[str]:
        return [*self.names, *self.functions, *self.laws]

    @cached_property
    def graph(self) -> Graph:
        return self._original.graph if self.rewrite else Graph()

    @cached_property
    def _original(self) -> "Formulas":
        return replace(self, rewrite=None)

    @cached_property
    def parameters(self) -> list[Node]:
        """The user's, and then the forms' hidden ones."""
        own = self.roles.parameters or map(coefficient, self.roles.linear)
        return [
            self.graph.node(Variable(x)) for x in (*own, *(x for form in self.forms for x in form.priors))
        ]

    @cached_property
    def as_written(self) -> list[Node]:
        numbers = {name: self.graph.node(float(value)) for name, value in self.roles.constants.items()}
        return [self.graph.add(expression, numbers) for expression in self.expressions]

    @cached_property
    def outputs(self) -> list[Node]:
        if self.rewrite:
            return self.rewrite(self._original)
        return self.graph.rewritten(self.as_written, self._expanded)

    def form(self, name: str) -> Form | None:
        return next((form for form in self.forms if form.name == name), None)

    def function(self, name: str, arguments: Sequence[Node], order: int = 0) -> Node:
        """An unknown function or a derivative in its first argument; that of order -1 is a density's cdf."""
        graph, form = self.graph, self.form(name)
        if not form:
            return graph.node(Call(name, (order, *[0] * len(arguments[1:]))), *arguments)
        if order < 0:
            return form.cdf(graph, arguments[0])
        node = form.value(graph, [x := graph.node(Variable("first argument")), *arguments[1:]])
        for _ in range(order):
            node = graph.slope(node, x)
        node = graph.substituted(node, {x: arguments[0]})
        return graph.node(Block(), node) if isinstance(form, Network) else node

    def _expanded(self, operation: Operation, operands: Sequence[Node]) -> Node | None:
        if not isinstance(operation, Call):
            return stable(self.graph, operation, operands) if self.role == "loglik" else None
        if operation.name.startswith(special("bound")):
            return None
        if not is_special(operation.name):
            return self.function(operation.name, operands)
        graph, (kind, *words) = self.graph, operation.name[1:].split()
        if kind in ("cdf", "derivative"):
            return self.function(words[0], operands, -1 if kind == "cdf" else 1)
        variable = graph.node(Call(special("bound", words[0]), ()))
        if kind == "integral":
            return graph.integral(operands[0], variable, operands[1], operands[2], self.nodes)
        if form := self.form(words[1]):
            return form.mean(graph, operands[0], variable)
        return graph.substituted(
            operands[0], {variable: graph.zero}
        )  # any one law serves to compare two models

    def call(self, node: Node) -> Call | None:
        operation = self.graph.nodes[node][0]
        return operation if isinstance(operation, Call) else None

    def sources(self, nodes: Iterable[Node], through_blocks: bool = True) -> list[Node]:
        """The parameters and the calls of unknown functions that the nodes depend on."""
        parts = self.graph.parts(nodes, through_blocks=through_blocks)
        return [part for part in parts if part in self.parameters or self.call(part)]

    @cached_property
    def _moves(self) -> list[bool]:
        return []

    def moves(self, node: Node) -> bool:
        """Whether it depends on an unknown."""
        known, parameters = self._moves, self.parameters
        for operation, operands in self.graph.nodes[len(known) : node + 1]:
            known.append(
                len(known) in parameters or isinstance(operation, Call) or any(known[x] for x in operands)
            )
        return known[node]

    def calls(self, function: int, through_blocks: bool = True) -> list[Node]:
        found = ((node, self.call(node)) for node in self.sources(self.outputs, through_blocks))
        return [node for node, call in found if call and call.name == self.functions[function]]

    def arguments(self, function: int) -> list[tuple[Node, ...]]:
        """Those of each of a function's calls outside integrals, or else of those inside."""
        calls = self.calls(function, through_blocks=False) or self.calls(function)
        return list(dict.fromkeys(self.graph.nodes[node][1] for node in calls))

    def _given(self, name: str) -> list[tuple[Node, ...]]:
        parts = (self.graph.nodes[part] for part in self.graph.parts(self.as_written))
        names = (name, special("cdf", name), special("derivative", name))
        calls = (own for call, own in parts if isinstance(call, Call) and call.name in names)
        return list(dict.fromkeys(own for own in calls if own))

    def observed(self, name: str) -> list[tuple[Node, ...]]:
        """The arguments that the user gives a function, where they are data alone."""
        return [own for own in self._given(name) if not any(map(self.moves, own))]

    def estimated(self, name: str) -> list[list[Node]]:
        """Those that hold unknowns, and no variable of an integral or a mean."""
        found = []
        for own in self._given(name):
            calls = filter(None, map(self.call, self.graph.parts(own)))
            if any(map(self.moves, own)) and not any(x.name.startswith(special("bound")) for x in calls):
                found.append(self.graph.rewritten(own, self._expanded))
        return found

    def order(self, function: int) -> int:
        """The highest derivative that a search needs: one more than is written if the argument moves."""
        calls = (self.graph.nodes[node] for node in self.calls(function))
        return max(
            (any(map(self.moves, own)) + sum(x.orders) for x, own in calls if isinstance(x, Call)), default=0
        )

    def plain(self, function: int) -> bool:
        """Whether the function is called just at the variables that its role names."""
        declared = self.roles.functions[function].arguments
        return self.arguments(function) in ([], [tuple(self.graph.node(Variable(name)) for name in declared)])

    def variables(self, nodes: Iterable[Node], through_calls: bool = True) -> tuple[str, ...]:
        """The data that the nodes read."""
        parts = self.graph.parts(nodes, () if through_calls else self.sources(nodes))
        read = (self.graph.nodes[part][0] for part in parts if part not in self.parameters)
        return tuple(x.name for x in read if isinstance(x, Variable) and x.name in self._variables)

    @cached_property
    def _variables(self) -> set[str]:
        return set(self.roles.variables)

    @cached_property
    def _slopes(self) -> dict[Node, Slopes]:
        return {}

    def derivatives(self, node: Node) -> Slopes:
        """Those that are not zero. A parameter's includes its effect through the arguments of calls."""
        if node not in self._slopes:
            graph, sources = self.graph, self.sources([node], through_blocks=False)
            blocks = [
                x for x in graph.parts([node], through_blocks=False) if graph.block(x) and self.moves(x)
            ]
            found = {source: graph.slope(node, source) for source in sources + blocks}
            self._slopes[node] = {source: x for source, x in found.items() if x != graph.zero}
        return self._slopes[node]

    def indexed(self, node: Node) -> Node:
        """With a block for each index: a part, as ``b * z + h(x)``, that is linear in several unknowns."""

        def linear(part: Node) -> bool:
            slopes = self.derivatives(part)
            fixed = not any(map(self.moves, slopes.values())) and not any(map(self.graph.block, slopes))
            return fixed and not any(
                self.graph.is_step(x) and self.moves(x) for x in self.graph.parts([part])
            )

        outside = self.graph.parts([node], through_blocks=False)
        for part in (part for part in outside if not self.graph.block(part) and not linear(part)):
            for operand in self.graph.nodes[part][1]:
                if len(self.derivatives(operand)) > 1 and linear(operand):
                    block = self.graph.node(Block(linear=True), operand)
                    return self.indexed(self.graph.substituted(node, {operand: block}, through_blocks=False))
        return node

    def require(self, names: Sequence[str]) -> None:
        """Refuse unknowns that the expressions do not hold."""
        held = {name.split()[-1] for x in self.expressions for name in (*x.names, *x.calls)} | {
            *self.roles.linear
        }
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
        """``(len(expressions), m)``, with any values in the place of the unknowns. Functions take an `order`."""
        own = replace(self, forms=()) if self.forms else self
        values = {
            node: np.full((1, 1), parameters.get(x, np.nan))
            for node, x in zip(own.parameters, own.names, strict=True)
        }

        def called(name: str, points: Sequence[Array], order: int) -> tuple[Array, None]:
            return functions[name](*points, order=order), None

        plugging = Plugging(
            own.graph, {name: np.atleast_2d(x) for name, x in data.items()}, values, {}, called
        )
        return np.concatenate(np.broadcast_arrays(*map(plugging.value, own.outputs)))
