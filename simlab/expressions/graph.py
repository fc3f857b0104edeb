"""Expressions as a graph of shared parts, with exact derivatives of any order."""

import ast
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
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


@dataclass(frozen=True)
class Block:
    """Its one operand is evaluated and differentiated apart.

    With `nodes`, the block is the operand's integral as `variable` runs from 0 to 1.
    """

    variable: str = ""
    nodes: int = 0
    linear: bool = False  # in the unknowns


Operation = (
    float | Variable | Call | Block | str | type
)  # the last two name one of FUNCTIONS and of OPERATORS
Caller = Callable[[Node, Any, list[Any]], Any]  # of a call or a block


class Graph:
    """Equal parts are one node, so each is computed once however many expressions and derivatives hold it."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Operation, tuple[Node, ...]]] = []
        self._places: dict[tuple[Operation, tuple[Node, ...]], Node] = {}
        self.bound: set[str] = set()  # the variables of integrals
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

    def variable(self, name: str) -> Node:
        return self.node(Variable(name))

    def written(self, text: str, **bound: Node) -> Node:
        return self.add(parse(text, ""), bound)

    def integral(self, body: Node, variable: Node, low: Node, high: Node, nodes: int) -> Node:
        self.bound.add(name := f"share {body}")
        width = self._simplified(ast.Sub, high, low)
        point = self._simplified(ast.Add, low, self._simplified(ast.Mult, width, self.variable(name)))
        return self._simplified(
            ast.Mult, width, self.node(Block(name, nodes), self.substituted(body, {variable: point}))
        )

    def rewritten(
        self, nodes: Sequence[Node], change: Callable[[Operation, Sequence[Node]], Node | None]
    ) -> list[Node]:
        """From the leaves up, each part gives way to what it changes into, if anything."""
        new: dict[Node, Node] = {}
        for part in self.parts(nodes):
            operation, operands = self.nodes[part][0], [new[x] for x in self.nodes[part][1]]
            found = change(operation, operands)
            new[part] = self.node(operation, *operands) if found is None else found
        return [new[node] for node in nodes]

    def substituted(self, node: Node, changes: Mapping[Node, Node], through_blocks: bool = True) -> Node:
        new = dict(changes)
        for part in (x for x in self.parts([node], changes, through_blocks) if x not in changes):
            operation, operands = self.nodes[part]
            kept = self.block(part) and not through_blocks
            new[part] = part if kept else self.node(operation, *(new[x] for x in operands))
        return new[node]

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

    def block(self, node: Node) -> Block | None:
        operation = self.nodes[node][0]
        return operation if isinstance(operation, Block) else None

    def variables(self, nodes: Iterable[Node]) -> list[str]:
        return [x.name for part in self.parts(nodes) if isinstance(x := self.nodes[part][0], Variable)]

    def parts(
        self, nodes: Iterable[Node], given: Collection[Node] = (), through_blocks: bool = True
    ) -> list[Node]:
        """The nodes and all that they are made from, down to those `given`, with operands first."""
        found, waiting = set(), list(nodes)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                operation, operands = self.nodes[node]
                waiting += (
                    () if node in given or (type(operation) is Block and not through_blocks) else operands
                )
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
        """The derivative in a variable, or in the value of any other node. That of a step or block is zero."""
        slopes = {source: self.one}
        for part in sorted(self.moving([node], [source]) - {source}):
            operation, operands = self.nodes[part]
            moves = [slopes.get(operand, self.zero) for operand in operands]
            if isinstance(operation, Call) and operands:
                terms = [
                    self._simplified(ast.Mult, self._partial(part, j), move) for j, move in enumerate(moves)
                ]
                slopes[part] = reduce(lambda a, b: self._simplified(ast.Add, a, b), terms)
            elif isinstance(operation, str | type) and operation in DIFFERENTIALS:
                bound = dict(zip("abc", operands, strict=False)) | dict(
                    zip(("da", "db", "dc"), moves, strict=False)
                )
                slopes[part] = self._added(
                    parse(DIFFERENTIALS[operation], "").tree, bound | {"f": part}, {}, self._simplified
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
        functions: Scope = FUNCTIONS,
    ) -> dict[Node, Any]:
        """Those of the nodes and of their parts. `caller` evaluates calls, and `given` nodes are not computed."""
        found = dict(given or {})
        for part in (part for part in self.parts(nodes, found, through_blocks=False) if part not in found):
            operation, operands = self.nodes[part]
            arguments = [] if type(operation) is Block else [found[operand] for operand in operands]
            if isinstance(operation, float):
                found[part] = np.float64(operation)
            elif isinstance(operation, Variable):
                found[part] = variables.get("pi", PI) if operation.name == "pi" else variables[operation.name]
            elif isinstance(operation, Call | Block):
                assert caller is not None
                found[part] = caller(part, operation, arguments)
            else:
                apply = functions[operation] if isinstance(operation, str) else OPERATORS[operation]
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
