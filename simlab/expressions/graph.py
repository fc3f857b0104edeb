"""Expressions as a graph of shared parts, with exact derivatives of any order.

A search needs a residual or a likelihood with its first and second derivatives, and these have most of their
parts in common. In a `Graph`, equal parts are one node, so each is computed once. A derivative is just another
node, built by the chain rule from the table `functions.DIFFERENTIALS`, and can be differentiated again::

    graph = Graph()
    residual = graph.written("y - exp(theta * x)")
    gradient = graph.differentiate(residual, graph.variable("theta"))
    values = graph.values([residual, gradient], {"y": y, "x": x, "theta": 0.5})
    values[gradient]  # -exp(0.5 * x) * x

A node is a position in a list, and comes after all its operands. Sorting nodes therefore puts them in an order in
which they can be computed, and no method needs recursion.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NewType

import numpy as np

from .functions import DIFFERENTIALS, FUNCTIONS, OPERATORS
from .syntax import Expression, Function, parse
from .trees import PI, Scope, callee

Node = NewType("Node", int)


@dataclass(frozen=True)
class Variable:
    """A variable or a parameter, whose value is given when the graph is evaluated."""

    name: str


@dataclass(frozen=True)
class Call:
    """A call of a function that the graph cannot see into, such as an unknown one.

    `orders` says how often the function is differentiated in each argument.
    """

    name: str
    orders: tuple[int, ...]


@dataclass(frozen=True)
class Block:
    """A part whose one operand the graph leaves to its caller, to be evaluated and differentiated apart.

    Attributes
    ----------
    variable, nodes : if given, the block is the operand's integral as this variable runs from 0 to 1, by a rule
        with so many nodes.
    linear : whether the operand is linear in the unknowns.
    """

    variable: str = ""
    nodes: int = 0
    linear: bool = False


Operation = float | Variable | Call | Block | str | type
"""What a node does. A float is a constant, a str is a key of FUNCTIONS, and a type is a key of OPERATORS."""

Caller = Callable[[Node, Any, list[Any]], Any]
"""Evaluates a node that is a `Call` or a `Block`, given the node, that operation and a call's arguments."""


class Graph:
    """Any number of expressions and their derivatives, in which equal parts are one node.

    Attributes
    ----------
    nodes : the operation and the operands of each node.
    bound : the names of the variables over which integrals run.
    zero, one : the nodes of those constants.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Operation, tuple[Node, ...]]] = []
        self._positions: dict[tuple[Operation, tuple[Node, ...]], Node] = {}
        self.bound: set[str] = set()
        self.zero = self.node(0.0)
        self.one = self.node(1.0)

    # Adding nodes

    def node(self, operation: Operation, *operands: Node) -> Node:
        """Return the node of an operation on these operands, which is added unless it exists."""
        key = operation, operands
        if key not in self._positions:
            self._positions[key] = Node(len(self.nodes))
            self.nodes.append(key)
        return self._positions[key]

    def variable(self, name: str) -> Node:
        """Return the node of a variable."""
        return self.node(Variable(name))

    def add(
        self, expression: Expression, bound: Mapping[str, Node] | None = None, known: Scope | None = None
    ) -> Node:
        """Add an expression, and return its node.

        The names in `bound` stand for those nodes, and any other name is a variable. The `known` functions that
        are expressions are written out. A call of a function that is neither these nor built in becomes a `Call`.
        """
        functions = {**(known or {}), **dict.fromkeys(expression.unknowns)}
        return self._add_tree(expression.tree, bound or {}, functions, self.node)

    def written(self, text: str, **bound: Node) -> Node:
        """Add a formula in other nodes, as in ``graph.written("a * b", a=left, b=right)``, and return its node."""
        return self.add(parse(text, ""), bound)

    def applied(self, function: Function, operands: Sequence[Node]) -> Node:
        """Add the body of a user's function at these arguments, and return its node."""
        assert isinstance(function.body, Expression)
        constants = {"pi": PI, **function.constants}
        bound = {name: self.node(float(value)) for name, value in constants.items()}
        bound.update(zip(function.arguments, operands, strict=True))
        return self.add(function.body, bound, function.functions)

    def integral(self, body: Node, variable: Node, low: Node, high: Node, nodes: int) -> Node:
        """Add the integral of `body` as `variable` runs from `low` to `high`, and return its node.

        It is written as (high - low) times an integral from 0 to 1, so that the limits can be differentiated.
        """
        name = f"share {body}"
        self.bound.add(name)
        width = self._simplified(ast.Sub, high, low)
        distance = self._simplified(ast.Mult, width, self.variable(name))
        point = self._simplified(ast.Add, low, distance)
        unit_integral = self.node(Block(name, nodes), self.substituted(body, {variable: point}))
        return self._simplified(ast.Mult, width, unit_integral)

    def _add_tree(
        self, tree: ast.expr, bound: Mapping[str, Node], functions: Scope, make: Callable[..., Node]
    ) -> Node:
        """Add a syntax tree. `make` is `node` or `_simplified`, and `functions` has None for an unknown one."""

        def add(child: ast.expr) -> Node:
            return self._add_tree(child, bound, functions, make)

        match tree:
            case ast.Name(id=name):
                return bound[name] if name in bound else self.variable(name)
            case ast.Constant(value=int(number) | float(number)):
                return self.node(float(number))
            case ast.BinOp():
                return make(type(tree.op), add(tree.left), add(tree.right))
            case ast.UnaryOp():
                return make(type(tree.op), add(tree.operand))
            case ast.BoolOp():
                return reduce(partial(make, type(tree.op)), map(add, tree.values))
            case ast.Compare():
                sides = [add(side) for side in (tree.left, *tree.comparators)]
                relations = zip(tree.ops, pairwise(sides), strict=True)
                indicators = (make(type(relation), *pair) for relation, pair in relations)
                return reduce(partial(make, ast.Mult), indicators)

        assert isinstance(tree, ast.Call)
        name = callee(tree)
        operands = [add(argument) for argument in tree.args]
        if name in FUNCTIONS and name not in functions:
            named = {keyword.arg: add(keyword.value) for keyword in tree.keywords}
            remaining = FUNCTIONS[name].__code__.co_varnames[len(operands) :]
            return make(name, *operands, *(named[argument] for argument in remaining[: len(named)]))
        function = functions.get(name)
        if function and isinstance(function.body, Expression):
            return self.applied(function, operands)
        return self.node(Call(name, (0,) * len(operands)), *operands)

    def _simplified(self, operation: Operation, *operands: Node) -> Node:
        """Like `node`, but without what zeros and ones make needless: a derivative that vanishes is `self.zero`."""
        first, last = operands[0], operands[-1]
        if operation == "where" and operands[1] == last:
            return last
        if operation is ast.Mult and self.zero in operands:
            return self.zero
        if operation in (ast.Div, ast.USub) and first == self.zero:
            return self.zero
        if operation in (ast.Add, ast.Sub) and last == self.zero:
            return first
        if operation in (ast.Mult, ast.Div, ast.Pow) and last == self.one:
            return first
        if operation is ast.Add and first == self.zero:
            return last
        if operation is ast.Mult and first == self.one:
            return last
        numbers: list[Any] = [self.nodes[operand][0] for operand in operands]
        if isinstance(operation, type) and all(isinstance(number, float) for number in numbers):
            with np.errstate(all="ignore"):
                return self.node(float(OPERATORS[operation](*map(np.float64, numbers))))
        return self.node(operation, *operands)

    # What a node is made of

    def parts(
        self, nodes: Iterable[Node], given: Collection[Node] = (), through_blocks: bool = True
    ) -> list[Node]:
        """Return the nodes and all that they are made from, with operands first.

        The search does not look inside the `given` nodes, nor inside blocks unless it goes `through_blocks`.
        """
        reached = set()
        pending = list(nodes)
        while pending:
            node = pending.pop()
            if node in reached:
                continue
            reached.add(node)
            operation, operands = self.nodes[node]
            if node not in given and (through_blocks or type(operation) is not Block):
                pending += operands
        return sorted(reached)

    def variables(self, nodes: Iterable[Node]) -> list[str]:
        """Return the names of the variables that the nodes depend on."""
        operations = (self.nodes[part][0] for part in self.parts(nodes))
        return [operation.name for operation in operations if isinstance(operation, Variable)]

    def dependent_parts(self, nodes: Iterable[Node], sources: Collection[Node]) -> set[Node]:
        """Return those parts of the nodes that are one of the `sources`, or depend on one."""
        dependent: set[Node] = set()
        for part in self.parts(nodes):
            _, operands = self.nodes[part]
            if part in sources or not dependent.isdisjoint(operands):
                dependent.add(part)
        return dependent

    def block(self, node: Node) -> Block | None:
        """Return a node's operation if that is a `Block`, and else None."""
        operation, _ = self.nodes[node]
        return operation if isinstance(operation, Block) else None

    def is_step(self, node: Node) -> bool:
        """Return whether a node's operation is constant between jumps, as a comparison or `floor` is."""
        operation, _ = self.nodes[node]
        return isinstance(operation, str | type) and operation not in DIFFERENTIALS

    # Rewriting. No node ever changes: these add nodes, and return the new ones.

    def substituted(self, node: Node, changes: Mapping[Node, Node], through_blocks: bool = True) -> Node:
        """Return the node with other nodes in place of some of its parts."""
        new = dict(changes)
        for part in self.parts([node], changes, through_blocks):
            if part in changes:
                continue
            operation, operands = self.nodes[part]
            if isinstance(operation, Block) and not through_blocks:
                new[part] = part
            else:
                new[part] = self.node(operation, *(new[operand] for operand in operands))
        return new[node]

    def rewritten(
        self, nodes: Sequence[Node], change: Callable[[Operation, Sequence[Node]], Node | None]
    ) -> list[Node]:
        """Return the nodes with a rule applied to every part, from the leaves up.

        `change` gets a part's operation and its rewritten operands. It returns a replacement, or None to keep it.
        """
        new: dict[Node, Node] = {}
        for part in self.parts(nodes):
            operation, old_operands = self.nodes[part]
            operands = [new[operand] for operand in old_operands]
            replacement = change(operation, operands)
            new[part] = self.node(operation, *operands) if replacement is None else replacement
        return [new[node] for node in nodes]

    # Derivatives

    def differentiate(self, node: Node, source: Node) -> Node:
        """Return the derivative of a node in a variable, or in the value of any other node.

        The chain rule is applied forwards from the `source`. A step function or a block has derivative zero.
        """
        derivatives = {source: self.one}
        for part in sorted(self.dependent_parts([node], [source]) - {source}):
            operation, operands = self.nodes[part]
            inner = [derivatives.get(operand, self.zero) for operand in operands]
            if isinstance(operation, Call):
                derivatives[part] = self._call_derivative(operation, operands, inner)
            elif isinstance(operation, str | type) and operation in DIFFERENTIALS:
                symbols = {"f": part}
                for letter, operand, differential in zip("abc", operands, inner, strict=False):
                    symbols[letter] = operand
                    symbols[f"d{letter}"] = differential
                formula = parse(DIFFERENTIALS[operation], "")
                derivatives[part] = self._add_tree(formula.tree, symbols, {}, self._simplified)
        return derivatives.get(node, self.zero)

    def _call_derivative(self, call: Call, operands: Sequence[Node], inner: Sequence[Node]) -> Node:
        """The sum, over a call's arguments, of its partial derivative times that argument's `inner` derivative."""
        terms = []
        for position, differential in enumerate(inner):
            orders = list(call.orders)
            orders[position] += 1
            partial_derivative = self.node(Call(call.name, tuple(orders)), *operands)
            terms.append(self._simplified(ast.Mult, partial_derivative, differential))
        return reduce(partial(self._simplified, ast.Add), terms)

    # Evaluating

    def values(
        self,
        nodes: Sequence[Node],
        variables: Scope,
        caller: Caller | None = None,
        given: Mapping[Node, Any] | None = None,
        functions: Scope = FUNCTIONS,
    ) -> dict[Node, Any]:
        """Return the values of the nodes and of all their parts.

        Parameters
        ----------
        variables : numbers, or arrays that broadcast together, by their names.
        caller : evaluates the calls and blocks, if there are any.
        given : values that are known already, such as those of the parts that no parameter moves.
        """
        values = dict(given or {})
        for part in self.parts(nodes, values, through_blocks=False):
            if part in values:
                continue
            operation, operands = self.nodes[part]
            if isinstance(operation, float):
                values[part] = np.float64(operation)
            elif isinstance(operation, Variable):
                name = operation.name
                values[part] = variables.get(name, PI) if name == "pi" else variables[name]
            elif isinstance(operation, Block):
                assert caller is not None
                values[part] = caller(part, operation, [])
            elif isinstance(operation, Call):
                assert caller is not None
                values[part] = caller(part, operation, [values[operand] for operand in operands])
            else:
                function = functions[operation] if isinstance(operation, str) else OPERATORS[operation]
                values[part] = function(*[values[operand] for operand in operands])
        return values


def derivative(function: Function, order: int) -> Callable[..., Any] | None:
    """Return a function's exact derivative in its first argument, or None if any of it is written in Python."""
    if not isinstance(function.body, Expression):
        return None
    graph = Graph()
    arguments = [graph.variable(name) for name in function.arguments]
    node = graph.applied(function, arguments)
    for _ in range(order):
        node = graph.differentiate(node, arguments[0])
    if any(isinstance(graph.nodes[part][0], Call) for part in graph.parts([node])):
        return None

    def evaluate(*points: Any) -> Any:
        values = graph.values([node], dict(zip(function.arguments, points, strict=True)))
        return np.broadcast_arrays(values[node], *points)[0]

    return evaluate
