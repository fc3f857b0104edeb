"""Expressions as a graph of shared parts, with exact derivatives of any order."""

import ast
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, NewType

import numpy as np

from .functions import DIFFERENTIALS, FUNCTIONS, OPERATORS
from .syntax import Expression, Function, Scope, parse
from .trees import PI

Node = NewType("Node", int)  # its place in the graph, after all of its operands


@dataclass(frozen=True)
class Variable:
    name: str


@dataclass(frozen=True)
class Call:
    """A function that the graph cannot see into, differentiated so often in each argument."""

    name: str
    orders: tuple[int, ...]


Operation = float | Variable | Call | str | type  # the last two name one of FUNCTIONS and of OPERATORS
Caller = Callable[[Node, Call, list[Any]], Any]


@cache
def _differential(operation: str | type) -> ast.expr:
    return parse(DIFFERENTIALS[operation], "").tree


class Graph:
    """Equal parts are one node, so each is computed once however many expressions and derivatives hold it."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Operation, tuple[Node, ...]]] = []
        self._places: dict[tuple[Operation, tuple[Node, ...]], Node] = {}
        self.zero, self.one = self.node(0.0), self.node(1.0)

    def node(self, operation: Operation, *operands: Node) -> Node:
        if (key := (operation, operands)) not in self._places:
            self._places[key] = Node(len(self.nodes))
            self.nodes.append(key)
        return self._places[key]

    def add(
        self, expression: Expression, bound: Mapping[str, Node] | None = None, known: Scope | None = None
    ) -> Node:
        """The `known` functions that are expressions are written out; calls of others stay calls."""
        calls = {**(known or {}), **dict.fromkeys(expression.unknowns)}
        return self._added(expression.tree, bound or {}, calls, self.node)

    def applied(self, function: Function, operands: Sequence[Node]) -> Node:
        assert isinstance(function.body, Expression)
        bound = {name: self.node(float(value)) for name, value in {"pi": PI, **function.constants}.items()}
        return self.add(
            function.body, bound | dict(zip(function.arguments, operands, strict=True)), function.functions
        )

    def _added(
        self, tree: ast.expr, bound: Mapping[str, Node], known: Scope, make: Callable[..., Node]
    ) -> Node:
        def inner(child: ast.expr) -> Node:
            return self._added(child, bound, known, make)

        match tree:
            case ast.Name(id=name):
                return bound[name] if name in bound else self.node(Variable(name))
            case ast.Constant(value=int(number) | float(number)):
                return self.node(float(number))
            case ast.BinOp():
                return make(type(tree.op), inner(tree.left), inner(tree.right))
            case ast.UnaryOp():
                return make(type(tree.op), inner(tree.operand))
            case ast.BoolOp():
                return reduce(lambda a, b: make(type(tree.op), a, b), map(inner, tree.values))
            case ast.Compare():
                sides = [inner(side) for side in (tree.left, *tree.comparators)]
                relations = (make(type(op), *sides[j : j + 2]) for j, op in enumerate(tree.ops))
                return reduce(lambda a, b: make(ast.Mult, a, b), relations)
        assert isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
        name, operands = tree.func.id, [inner(argument) for argument in tree.args]
        if name in FUNCTIONS and name not in known:
            named = {argument.arg: inner(argument.value) for argument in tree.keywords}
            order = FUNCTIONS[name].__code__.co_varnames[len(operands) : len(operands) + len(named)]
            return make(name, *operands, *(named[key] for key in order))
        if known.get(name) and isinstance(known[name].body, Expression):
            return self.applied(known[name], operands)
        return self.node(Call(name, (0,) * len(operands)), *operands)

    def _simplified(self, operation: Operation, *operands: Node) -> Node:
        """Leaves out what zeros and ones make needless, so that a slope of zero is known to be one."""
        a, b, zero, one = operands[0], operands[-1], self.zero, self.one
        if operation == "where" and operands[1] == b:
            return b
        if (operation is ast.Mult and zero in operands) or (operation in (ast.Div, ast.USub) and a == zero):
            return zero
        if (operation in (ast.Add, ast.Sub) and b == zero) or (
            operation in (ast.Mult, ast.Div, ast.Pow) and b == one
        ):
            return a
        if (operation is ast.Add and a == zero) or (operation is ast.Mult and a == one):
            return b
        numbers: list[Any] = [self.nodes[operand][0] for operand in operands]
        if isinstance(operation, type) and all(isinstance(number, float) for number in numbers):
            with np.errstate(all="ignore"):
                return self.node(float(OPERATORS[operation](*map(np.float64, numbers))))
        return self.node(operation, *operands)

    def parts(self, nodes: Iterable[Node], given: Collection[Node] = ()) -> list[Node]:
        """The nodes and all that they are made from, down to those `given`, with operands first."""
        found, waiting = set(), list(nodes)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += () if node in given else self.nodes[node][1]
        return sorted(found)

    def moving(self, nodes: Iterable[Node], sources: Collection[Node]) -> set[Node]:
        """Those parts of the nodes that depend on one of the `sources`."""
        found: set[Node] = set()
        for part in self.parts(nodes):
            if part in sources or not found.isdisjoint(self.nodes[part][1]):
                found.add(part)
        return found

    def is_step(self, node: Node) -> bool:
        """Whether it is constant between jumps, as a comparison is."""
        operation = self.nodes[node][0]
        return isinstance(operation, str | type) and operation not in DIFFERENTIALS

    def slope(self, node: Node, source: Node) -> Node:
        """The derivative in a variable, or in the value of any other node. That of a step is zero."""
        slopes = {source: self.one}
        for part in sorted(self.moving([node], [source]) - {source}):
            operation, operands = self.nodes[part]
            moves = [slopes.get(operand, self.zero) for operand in operands]
            if isinstance(operation, Call):
                terms = [
                    self._simplified(ast.Mult, self._partial(part, j), move) for j, move in enumerate(moves)
                ]
                slopes[part] = reduce(lambda a, b: self._simplified(ast.Add, a, b), terms)
            elif isinstance(operation, str | type) and operation in DIFFERENTIALS:
                bound = dict(zip("abc", operands, strict=False)) | dict(
                    zip(("da", "db", "dc"), moves, strict=False)
                )
                slopes[part] = self._added(
                    _differential(operation), bound | {"f": part}, {}, self._simplified
                )
        return slopes.get(node, self.zero)

    def _partial(self, node: Node, argument: int) -> Node:
        call, operands = self.nodes[node]
        assert isinstance(call, Call)
        orders = tuple(order + (j == argument) for j, order in enumerate(call.orders))
        return self.node(Call(call.name, orders), *operands)

    def values(
        self,
        nodes: Sequence[Node],
        variables: Scope,
        caller: Caller | None = None,
        given: Mapping[Node, Any] | None = None,
    ) -> dict[Node, Any]:
        """Those of the nodes and of their parts. `caller` evaluates calls, and `given` nodes are not computed."""
        found = dict(given or {})
        for part in (part for part in self.parts(nodes, found) if part not in found):
            operation, operands = self.nodes[part]
            arguments = [found[operand] for operand in operands]
            if isinstance(operation, float):
                found[part] = np.float64(operation)
            elif isinstance(operation, Variable):
                found[part] = variables.get("pi", PI) if operation.name == "pi" else variables[operation.name]
            elif isinstance(operation, Call):
                assert caller is not None
                found[part] = caller(part, operation, arguments)
            else:
                apply = FUNCTIONS[operation] if isinstance(operation, str) else OPERATORS[operation]
                found[part] = apply(*arguments)
        return found


def derivative(function: Function, order: int) -> Callable[..., Any] | None:
    """A function's exact derivative in its first argument, or None if some of it is written in Python."""
    if not isinstance(function.body, Expression):
        return None
    graph = Graph()
    arguments = [graph.node(Variable(name)) for name in function.arguments]
    node = graph.applied(function, arguments)
    for _ in range(order):
        node = graph.slope(node, arguments[0])
    if any(isinstance(graph.nodes[part][0], Call) for part in graph.parts([node])):
        return None

    def evaluate(*values: Any) -> Any:
        found = graph.values([node], dict(zip(function.arguments, values, strict=True)))[node]
        return np.broadcast_arrays(found, *values)[0]

    return evaluate
