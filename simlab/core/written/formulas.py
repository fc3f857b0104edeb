"""The expressions of one role as a graph, with what can be known of them without data.

`Formulas` writes out the special calls (derivatives, integrals, means over a law) and the `forms`, and answers
questions about the result: which unknowns a node holds, where a function is called, and what the derivatives are.
The package's docstring says what nodes, sources and blocks are. A function is known by its position in the roles.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...errors import SimlabError, unknown
from ...expressions import Expression
from ...expressions.calculus import is_special, special_name
from ...expressions.graph import Block, Call, Graph, Node, Operation, Variable
from ...expressions.logarithms import stable_form
from ...fields import Array, Named
from ..roles import Roles
from .forms import Form, Network
from .plug_in import PlugIn

NODES = 16  # the default number of points in an integral's rule

Arguments = tuple[Node, ...]  # of one call


def coefficient(name: str) -> str:
    """Return what an expression calls the coefficient of a linear regressor."""
    return f"coefficient of {name}"


@dataclass(frozen=True, eq=False)
class Formulas:
    """Expressions in the data, the parameters and the unknown functions.

    Attributes
    ----------
    role
        What messages call them: loglik, residual, moments or target.
    start
        The starts of a search, by the name of an unknown. A name such as h' gives a function's slope.
    nodes
        The number of points in each integral's rule.
    forms
        The unknowns that are no plain sieve. Without them, every function stays a call, as the true ones need.
    rewrite
        Gives other `outputs`, such as smoothed ones, from these formulas without it.
    """

    role: str
    expressions: tuple[Expression, ...]
    roles: Roles
    start: Named[float] = field(default_factory=Named)
    nodes: int = NODES
    forms: tuple[Form, ...] = ()
    rewrite: "Callable[[Formulas], list[Node]] | None" = None

    def __post_init__(self) -> None:
        slopes = [f"{function.name}'" for function in self.roles.nonparametric]
        for name in self.start:
            if name not in (*self.unknowns, *slopes):
                raise unknown("parameter", name, self.unknowns, "method.start")

    @cached_property
    def key(self) -> str:
        return repr(self)

    # The unknowns

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the user's finite parameters."""
        return self.roles.parameters or self.roles.linear

    @cached_property
    def functions(self) -> list[str]:
        """The names of the unknown functions, with the densities last."""
        return [function.name for function in self.roles.functions]

    @cached_property
    def laws(self) -> list[str]:
        """The names of the laws of mass points: those that `expect` names, and no role."""
        named = dict.fromkeys(call.split()[-1] for call in self._expectations)
        return [name for name in named if name not in self.functions]

    @property
    def unknowns(self) -> list[str]:
        return [*self.names, *self.functions, *self.laws]

    @cached_property
    def parameters(self) -> list[Node]:
        """The nodes of the leading coefficients: the user's parameters, and then the forms' latent ones."""
        named = self.roles.parameters or map(coefficient, self.roles.linear)
        latent = [name for form in self.forms for name in form.priors]
        return [self.graph.node(Variable(name)) for name in (*named, *latent)]

    @property
    def has_latent_parameters(self) -> bool:
        """Whether a network or a law of mass points adds latent parameters."""
        return len(self.parameters) > len(self.names)

    @property
    def has_expectation(self) -> bool:
        """Whether an expression holds `expect`."""
        return bool(self._expectations)

    @property
    def _expectations(self) -> list[str]:
        calls = [name for expression in self.expressions for name in expression.calls]
        return [name for name in calls if name.startswith(special_name("expect"))]

    def form(self, name: str) -> Form | None:
        """Return an unknown's form, or None if it is a plain sieve."""
        return next((form for form in self.forms if form.name == name), None)

    def require(self, names: Sequence[str]) -> None:
        """Refuse unknowns that the expressions do not hold."""
        held = set(self.roles.linear)
        for expression in self.expressions:
            # A special call, such as a derivative, has its function's name as its last word.
            held.update(name.split()[-1] for name in (*expression.names, *expression.calls))
        for name in names:
            if name not in held:
                raise SimlabError(
                    f"the {self.role} does not hold {name}, so nothing identifies it; use or drop it"
                )

    # The graph

    @cached_property
    def graph(self) -> Graph:
        return self._not_rewritten.graph if self.rewrite else Graph()

    @cached_property
    def _not_rewritten(self) -> "Formulas":
        return replace(self, rewrite=None)

    @cached_property
    def as_written(self) -> list[Node]:
        """The node of each expression, with numbers for the DGP's constants, and nothing else changed."""
        numbers = {name: self.graph.node(float(value)) for name, value in self.roles.constants.items()}
        return [self.graph.add(expression, numbers) for expression in self.expressions]

    @cached_property
    def outputs(self) -> list[Node]:
        """The node of each expression, with the special calls and the forms written out."""
        if self.rewrite:
            return self.rewrite(self._not_rewritten)
        return self.graph.rewritten(self.as_written, self._written_out)

    def function_node(self, name: str, arguments: Sequence[Node], order: int = 0) -> Node:
        """Return the node of an unknown function, or of a derivative in its first argument. Order -1 is a cdf."""
        graph, form = self.graph, self.form(name)
        if not form:
            orders = (order,) + (0,) * (len(arguments) - 1)
            return graph.node(Call(name, orders), *arguments)
        if order < 0:
            return form.cdf(graph, arguments[0])
        placeholder = graph.node(Variable("first argument"))
        node = form.value(graph, [placeholder, *arguments[1:]])
        for _ in range(order):
            node = graph.differentiate(node, placeholder)
        node = graph.substituted(node, {placeholder: arguments[0]})
        return graph.node(Block(), node) if isinstance(form, Network) else node

    def _written_out(self, operation: Operation, operands: Sequence[Node]) -> Node | None:
        """Return what one part of an expression becomes in the `outputs`, or None if it stays."""
        graph = self.graph
        if not isinstance(operation, Call):
            return stable_form(graph, operation, operands) if self.role == "loglik" else None
        if _is_bound_variable(operation):
            return None
        if not is_special(operation.name):
            return self.function_node(operation.name, operands)

        kind, *names = operation.name[1:].split()
        if kind in ("cdf", "derivative"):
            return self.function_node(names[0], operands, -1 if kind == "cdf" else 1)
        body = operands[0]
        variable = graph.node(Call(special_name("bound", names[0]), ()))
        if kind == "integral":
            return graph.integral(body, variable, operands[1], operands[2], self.nodes)
        law = self.form(names[1])
        if law:
            return law.mean(graph, body, variable)
        return graph.substituted(body, {variable: graph.zero})  # any one law serves to compare two models

    def blocks(self) -> list[Block]:
        """Return the blocks in the outputs: integrals and networks."""
        return list(filter(None, map(self.graph.block, self.graph.parts(self.outputs))))

    @property
    def integrates(self) -> bool:
        """Whether the outputs hold an integral."""
        return any(block.nodes for block in self.blocks())

    # What a node depends on

    def call(self, node: Node) -> Call | None:
        """Return the node's operation if it is the call of an unknown function."""
        operation = self.graph.nodes[node][0]
        return operation if isinstance(operation, Call) else None

    def operands(self, node: Node) -> tuple[Node, ...]:
        """Return a node's operands: the arguments of a call, or the body of a block."""
        return self.graph.nodes[node][1]

    def sources(self, nodes: Iterable[Node], through_blocks: bool = True) -> list[Node]:
        """Return the parameters and the calls of unknown functions that the nodes depend on."""
        parts = self.graph.parts(nodes, through_blocks=through_blocks)
        return [part for part in parts if part in self.parameters or self.call(part)]

    def variables(self, nodes: Iterable[Node], through_calls: bool = True) -> tuple[str, ...]:
        """Return the names of the data that the nodes read; without `through_calls`, outside all arguments."""
        parts = self.graph.parts(nodes, () if through_calls else self.sources(nodes))
        operations = [self.graph.nodes[part][0] for part in parts if part not in self.parameters]
        names = [operation.name for operation in operations if isinstance(operation, Variable)]
        return tuple(name for name in names if name in self._data_names)

    @cached_property
    def _data_names(self) -> set[str]:
        return set(self.roles.variables)

    def moves(self, node: Node) -> bool:
        """Return whether the node depends on an unknown."""
        moves, parameters = self._moves, self.parameters
        for new in range(len(moves), node + 1):  # the graph grows, and a node comes after its operands
            operation, operands = self.graph.nodes[new]
            is_source = new in parameters or isinstance(operation, Call)
            moves.append(is_source or any(moves[operand] for operand in operands))
        return moves[node]

    @cached_property
    def _moves(self) -> list[bool]:
        return []

    def arguments_move(self, call: Node) -> bool:
        """Return whether a call's arguments hold an unknown, as in ``h(x1 + a * x2)``."""
        return any(map(self.moves, self.operands(call)))

    # Where a function is called

    def calls(self, function: int, through_blocks: bool = True) -> list[Node]:
        """Return the calls of a function, and of its derivatives, in the outputs."""
        calls = []
        for source in self.sources(self.outputs, through_blocks):
            call = self.call(source)
            if call and call.name == self.functions[function]:
                calls.append(source)
        return calls

    def arguments(self, function: int) -> list[Arguments]:
        """Return the distinct arguments of a function's calls outside integrals, or else of those inside."""
        calls = self.calls(function, through_blocks=False) or self.calls(function)
        return list(dict.fromkeys(map(self.operands, calls)))

    def is_called_as_named(self, function: int) -> bool:
        """Return whether a function is called just at the variables that its role names."""
        arguments = self.arguments(function)
        named = tuple(self.graph.node(Variable(name)) for name in self.roles.functions[function].arguments)
        return arguments in ([], [named])

    def derivative_order(self, function: int) -> int:
        """Return the highest derivative that a search needs: one more than is written where the argument moves."""
        highest = 0
        for node in self.calls(function):
            call = self.call(node)
            assert call is not None
            highest = max(highest, sum(call.orders) + int(self.arguments_move(node)))
        return highest

    def observed_arguments(self, name: str) -> list[Arguments]:
        """Return the arguments that the user gives a function, where they are data alone."""
        return [
            arguments for arguments in self._written_arguments(name) if not any(map(self.moves, arguments))
        ]

    def estimated_arguments(self, name: str) -> list[list[Node]]:
        """Return the arguments that the user gives a function, where they hold unknowns.

        Those with the variable of an integral or a mean are left out, as they have no value at an observation.
        """
        estimated = []
        for arguments in self._written_arguments(name):
            inner_calls = filter(None, map(self.call, self.graph.parts(arguments)))
            if any(map(self.moves, arguments)) and not any(map(_is_bound_variable, inner_calls)):
                estimated.append(self.graph.rewritten(arguments, self._written_out))
        return estimated

    def _written_arguments(self, name: str) -> list[Arguments]:
        """Return the distinct arguments of a function, its cdf and its derivative, as they are written."""
        names = (name, special_name("cdf", name), special_name("derivative", name))
        written = []
        for part in self.graph.parts(self.as_written):
            operation, arguments = self.graph.nodes[part]
            if isinstance(operation, Call) and operation.name in names and arguments:
                written.append(arguments)
        return list(dict.fromkeys(written))

    # Derivatives

    def derivatives(self, node: Node) -> dict[Node, Node]:
        """Return the node's derivative in each parameter, call and block that it depends on, unless that is zero.

        A parameter's includes its effect through the arguments of calls, but not through blocks.
        """
        if node not in self._derivatives:
            graph = self.graph
            sources = self.sources([node], through_blocks=False)
            outside = graph.parts([node], through_blocks=False)
            blocks = [part for part in outside if graph.block(part) and self.moves(part)]
            slopes = {source: graph.differentiate(node, source) for source in sources + blocks}
            self._derivatives[node] = {
                source: slope for source, slope in slopes.items() if slope != graph.zero
            }
        return self._derivatives[node]

    @cached_property
    def _derivatives(self) -> dict[Node, dict[Node, Node]]:
        return {}

    def with_index_blocks(self, node: Node) -> Node:
        """Return the node with a block for each index: a part, as ``a * z + h(x)``, that is linear in several unknowns.

        The node then has one derivative in the index, and the index's own gradient is computed only once.
        """
        for part in self.graph.parts([node], through_blocks=False):
            if self.graph.block(part) or self._is_linear(part):
                continue
            for operand in self.operands(part):
                if len(self.derivatives(operand)) > 1 and self._is_linear(operand):
                    block = self.graph.node(Block(linear=True), operand)
                    changed = self.graph.substituted(node, {operand: block}, through_blocks=False)
                    return self.with_index_blocks(changed)
        return node

    def _is_linear(self, node: Node) -> bool:
        """Return whether the node is linear in the parameters and the calls."""
        derivatives = self.derivatives(node)
        if any(map(self.moves, derivatives.values())) or any(map(self.graph.block, derivatives)):
            return False
        return not self.has_moving_step([node])

    def has_moving_step(self, nodes: Iterable[Node]) -> bool:
        """Return whether the nodes hold a comparison, or another step, that depends on an unknown."""
        return any(self.graph.is_step(part) and self.moves(part) for part in self.graph.parts(nodes))

    # Values without a sieve

    def plugged(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array:
        """Return the expressions at m rows, ``(expressions, m)``, with any values in the place of the unknowns.

        Each of the `functions` takes its arguments, and the `order` of a derivative.
        """
        formulas = replace(self, forms=()) if self.forms else self
        parameter_values = {
            node: np.full((1, 1), parameters.get(name, np.nan))
            for node, name in zip(formulas.parameters, formulas.names, strict=True)
        }

        def call_function(name: str, points: Sequence[Array], order: int) -> tuple[Array, None]:
            return functions[name](*points, order=order), None

        rows = {name: np.atleast_2d(values) for name, values in data.items()}
        plug_in = PlugIn(formulas.graph, rows, parameter_values, {}, call_function)
        return np.concatenate(np.broadcast_arrays(*map(plug_in.value, formulas.outputs)))


def _is_bound_variable(call: Call) -> bool:
    """Return whether a call stands for the variable of an integral or a mean."""
    return call.name.startswith(special_name("bound"))
