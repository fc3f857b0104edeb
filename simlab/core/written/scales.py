"""What a written parameter does to the data, and the values at which it therefore matters.

In ``logistic((x - m) / s)``, m is a location: it matters where it makes the argument cross zero among the data.
And s is a rate: it matters where it gives the argument a spread near 1. Such values follow the units and the
origin of x, as no fixed start or box does.

`parameter_uses` reads each parameter's part from the graph, without data. A `Scale` then maps the shares from
0 to 1 to the values that matter on a batch, so that `scan` can try them evenly.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...expressions.graph import Call, Graph, Node, Operation
from ...fields import Array

Evaluate = Callable[[Array, Node], Array]  # a node's (R, n) values at (R, k) coefficients
AtShare = Callable[[float], Array]  # (R,) values for each share between 0 and 1
Kind = Literal["location", "phase", "rate", "frequency", "exponent", "base", "number"]

_SUMS = (ast.Add, ast.Sub, ast.USub, ast.UAdd)
_PRODUCTS = (ast.Mult, ast.Div)
_COMPARISONS = ("min", "max", ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_KINKS = (*_COMPARISONS, "abs", "sign")
_WAVES = ("sin", "cos", "tan")
_SPREADS = 0.003, 30.0  # of an argument: from nearly a line to nearly a step
_NUMBERS = 0.03, 10.0  # the sizes of a parameter without units


def linear_unknowns(graph: Graph, outputs: Sequence[Node], unknowns: Sequence[Sequence[Node]]) -> list[bool]:
    """Return which unknowns the outputs are jointly affine in. Of a and b in ``a * b``, it is the first.

    Each unknown is some nodes: a parameter is one, and a function is all of its calls.
    """
    linear_nodes: list[Node] = []
    answers = []
    for nodes in unknowns:
        slopes = [graph.differentiate(output, node) for output in outputs for node in nodes]
        is_curved = graph.dependent_parts(slopes, [*linear_nodes, *nodes])
        # The graph's slope through a step or a block is zero, and so shows nothing.
        is_opaque = any(
            graph.is_step(part) or graph.block(part) for part in graph.dependent_parts(outputs, nodes)
        )
        is_linear = not is_curved and not is_opaque
        if is_linear:
            linear_nodes += nodes
        answers.append(is_linear)
    return answers


@dataclass(frozen=True)
class Use:
    """A place where a parameter meets the data.

    In ``exp(-x / (2 * s))``, s is a rate with the factor 2 s, the argument -x / (2 s), and exp as its function.
    """

    parameter: Node
    kind: Kind
    factor: Node  # the largest part that holds the parameter and no data
    argument: Node  # of the innermost function around it; without one, the whole expression
    function: Node | None = None
    kinked: bool = False  # that function has a corner where its argument is zero
    offset: bool = False  # it is added to plain data, as in x - m, so that 0 is no natural value

    @property
    def shifts(self) -> bool:
        return self.kind in ("location", "phase")

    @property
    def periodic(self) -> bool:
        return self.kind in ("frequency", "phase")


def parameter_uses(
    graph: Graph, outputs: Sequence[Node], parameters: Sequence[Node], data: Collection[Node]
) -> list[Use]:
    """Return each parameter's most telling use, in an order in which each scale depends only on earlier ones."""
    calls = [part for part in graph.parts(outputs) if isinstance(graph.nodes[part][0], Call)]
    holds_data = graph.dependent_parts(outputs, [*data, *calls])
    holds_unknowns = graph.dependent_parts(outputs, [*parameters, *calls])
    visited: set[tuple[Node, Node]] = set()

    def enclosure(
        node: Node, position: int, function: Node | None, argument: Node
    ) -> tuple[Node | None, Node]:
        """Return the innermost function around one operand of a node, with its argument, from those around the node."""
        operation, operands = graph.nodes[node]
        operand = operands[position]
        if operation in _COMPARISONS:
            return node, graph.node(ast.Sub, *operands)
        is_denominator = operation is ast.Div and position == 1
        is_hyperbola = (
            is_denominator and graph.nodes[operand][0] in _SUMS and operand in holds_data
        )  # x / (k + x)
        if is_hyperbola or operation not in (*_SUMS, *_PRODUCTS):
            return node, operand
        return function, argument

    def uses_within(node: Node, outer_function: Node | None, outer_argument: Node) -> Iterator[Use]:
        if (node, outer_argument) in visited or graph.block(node):
            return
        visited.add((node, outer_argument))
        operation, operands = graph.nodes[node]
        for position, operand in enumerate(operands):
            if operand not in holds_unknowns:
                continue
            function, argument = enclosure(node, position, outer_function, outer_argument)
            if operand in holds_data:
                yield from uses_within(operand, function, argument)
                continue
            function_operation = None if function is None else graph.nodes[function][0]
            kind = _kind(operation, position, function_operation)
            other_operand = operands[position - 1]
            for parameter in set(parameters).intersection(graph.parts([operand])):
                yield Use(
                    parameter,
                    kind,
                    factor=operand,
                    argument=other_operand if kind in ("exponent", "base") else argument,
                    function=function,
                    kinked=function_operation in _KINKS,
                    offset=kind == "location" and other_operand not in holds_unknowns,
                )

    all_uses: list[Use] = []
    for output in outputs:
        if output in holds_data:
            all_uses += uses_within(output, None, output)
    chosen = []
    for parameter in parameters:
        candidates = [use for use in all_uses if use.parameter == parameter]
        chosen.append(min(candidates, key=_rank, default=Use(parameter, "number", parameter, parameter)))
    return sorted(chosen, key=lambda use: (use.function is None, use.function or 0, use.shifts))


def _kind(operation: Operation, position: int, function: Operation | None) -> Kind:
    """Return the kind of a factor that is the operand at this position of the operation, inside that function."""
    if operation in (*_SUMS, *_COMPARISONS):
        return "phase" if function in _WAVES else "location"
    if operation in _PRODUCTS:
        return "frequency" if function in _WAVES else "rate"
    if operation is ast.Pow:
        return "exponent" if position else "base"
    return "number"


def _rank(use: Use) -> tuple[bool, bool, bool, bool, Node]:
    """Return a key that is least for the most telling use: in a kink, then in a wave, then in any other function."""
    return not use.kinked, not use.periodic, use.function is None, use.kind == "number", use.argument


class Scale:
    """The values of one parameter that matter on a batch, given those of the others.

    The use's argument is ``rest + multiplier * factor``, or ``rest + multiplier / factor`` if the factor `divides`.
    `factor_values` gives the factor's values, and `parameter` solves for the parameter.

    Parameters
    ----------
    cycles
        The most that a wave may make over the data.
    rest_is_fixed
        No scanned location moves the rest of the argument, so that a rate can be set against it.
    """

    def __init__(
        self, graph: Graph, use: Use, evaluate: Evaluate, cycles: float, rest_is_fixed: bool
    ) -> None:
        self.graph = graph
        self.use = use
        self.evaluate = evaluate
        self.cycles = cycles
        slope = graph.differentiate(use.argument, use.factor)
        self.divides = not use.shifts and use.factor in graph.parts([slope])
        self.multiplier = graph.substituted(
            slope, {use.factor: graph.one}
        )  # with its sign turned if it divides
        self.rest = graph.substituted(use.argument, {use.factor: graph.node(np.inf if self.divides else 0.0)})
        self.balances_rest = rest_is_fixed and graph.nodes[use.argument][0] in (ast.Add, ast.Sub)
        self.argument_parts = graph.parts([use.argument])

    def factor_values(self, coef: Array) -> AtShare:
        """Return the factor's values at each share, when the other parameters are as in `coef`. NaN for a number."""
        kind = self.use.kind
        if kind == "number":
            return lambda share: np.full(len(coef), np.nan)
        if kind == "exponent":
            base = self.evaluate(coef, self.use.argument)
            log_spread = np.log(np.where(base > 0, base, 1)).std(-1)
            return lambda share: _ladder(share, *_SPREADS) / log_spread
        if kind == "base":
            exponent_spread = self.evaluate(coef, self.use.argument).std(-1)
            return lambda share: np.exp(_ladder(share, *_SPREADS) / exponent_spread)

        multiplier = self.evaluate(coef, self.multiplier) * (-1 if self.divides else 1)
        if kind == "phase":
            return lambda share: np.pi * (2 * share - 1) / multiplier.mean(-1)
        if kind == "location":
            return self._locations(-self.evaluate(coef, self.rest) / multiplier)
        rate = self._frequencies(multiplier) if kind == "frequency" else self._rates(coef, multiplier)
        return (lambda share: 1 / rate(share)) if self.divides else rate

    def parameter(self, coef: Array, factor: Array) -> Array:
        """Return the parameter's ``(R,)`` values that give these of its factor; NaN if they cannot be solved for."""
        node, value = self.use.factor, factor
        while node != self.use.parameter:
            operation, operands = self.graph.nodes[node]
            position = 0 if self.use.parameter in self.graph.parts(operands[:1]) else 1
            if (operation, position) not in _INVERSES:
                return value * np.nan
            other_operand = self.evaluate(coef, operands[1 - position])[:, 0] if len(operands) == 2 else value
            value = _INVERSES[operation, position](value, other_operand)
            node = operands[position]
        return value

    def turned_phase(self, coef: Array, half_turns: int) -> Array:
        """Return a phase's values after so many half turns, brought within half a turn of zero."""
        half_turn = np.pi / np.abs(self.evaluate(coef, self.multiplier).mean(-1))
        factor = self.evaluate(coef, self.use.factor)[:, 0] + half_turns * half_turn
        return self.parameter(coef, factor - 2 * half_turn * np.round(factor / (2 * half_turn)))

    def _locations(self, crossings: Array) -> AtShare:
        """Return quantiles of the `crossings`, each of which makes one row's argument zero.

        Without a kink, those take the middle half of the shares, and the outer quarters lie beyond them.
        """
        ordered = np.sort(crossings)
        spread = crossings.std(-1)

        def location(share: float) -> Array:
            if self.use.kinked:
                return _quantile(ordered, share)
            level = 2 * share - 0.5
            if level < 0:
                return ordered[:, 0] + spread * _ladder(0.5 + level, *_SPREADS)
            if level > 1:
                return ordered[:, -1] + spread * _ladder(0.5 + (level - 1), *_SPREADS)
            return _quantile(ordered, level)

        return location

    def _rates(self, coef: Array, multiplier: Array) -> AtShare:
        """Return rates that give the argument small to large spreads.

        For a rate such as A in ``1 + A * exp(-x)``, half of the shares instead make its term equal the rest in one row.
        """
        spread = multiplier.std(-1)
        if not self.balances_rest:
            return lambda share: _ladder(share, *_SPREADS) / spread
        ratios = np.sort(np.abs(self.evaluate(coef, self.rest) / multiplier))

        def rate(share: float) -> Array:
            if share < 0.5:
                return _ladder(2 * share, *_SPREADS) / spread
            return np.copysign(_quantile(ratios, abs(4 * share - 3)), share - 0.75)

        return rate

    def _frequencies(self, multiplier: Array) -> AtShare:
        """Return even frequencies up to half a cycle between close neighbours, beyond which a grid has only aliases."""
        length = np.sqrt(12) * multiplier.std(-1)  # the range of a uniform variable with this spread
        gaps = np.diff(np.sort(multiplier))
        gaps = np.sort(np.where(gaps > 1e-9 * length[:, None], gaps, np.nan))
        first_decile = gaps[np.arange(len(gaps)), np.isfinite(gaps).sum(-1) // 10]
        highest = np.fmin(np.pi / first_decile, 2 * np.pi * self.cycles / length)
        slow = np.fmin(4 * np.pi / length, highest)

        def frequency(share: float) -> Array:
            if share < 1 / 8:  # waves of up to two cycles are the likeliest, and get an eighth of the trials
                return 8 * share * slow
            return slow + (highest - slow) * (8 * share - 1) / 7

        return frequency


# The operand at a position, from the operation's value and its other operand
_INVERSES: dict[tuple[Operation, int], Callable[[Array, Array], Array]] = {
    (ast.Add, 0): np.subtract,
    (ast.Add, 1): np.subtract,
    (ast.Sub, 0): np.add,
    (ast.Sub, 1): lambda value, other: other - value,
    (ast.Mult, 0): np.divide,
    (ast.Mult, 1): np.divide,
    (ast.Div, 0): np.multiply,
    (ast.Div, 1): lambda value, other: other / value,
    (ast.Pow, 0): lambda value, other: np.abs(value) ** (1 / other),
    (ast.Pow, 1): lambda value, other: np.log(np.abs(value)) / np.log(other),
    (ast.USub, 0): lambda value, _: -value,
    ("exp", 0): lambda value, _: np.log(np.abs(value)),
    ("log", 0): lambda value, _: np.exp(value),
    ("sqrt", 0): lambda value, _: value**2,
}


def plain_number(shares: Array) -> Array:
    """Return the values of a parameter without units, at shares between 0 and 1."""
    return _ladder(shares, *_NUMBERS)


def _ladder(shares: Array | float, least: float, most: float) -> Array:
    """Return values from -most to -least and from least to most, evenly in logarithms, for shares from 0 to 1."""
    signed = 2 * shares - 1
    return np.asarray(np.copysign(least * (most / least) ** np.abs(signed), signed))


def _quantile(ordered: Array, share: float) -> Array:
    """Return a quantile of each sorted row. A scan asks for hundreds, and `np.quantile` would partition for each."""
    position = share * (ordered.shape[1] - 1)
    below = min(int(position), ordered.shape[1] - 2)
    return ordered[:, below] + (position - below) * (ordered[:, below + 1] - ordered[:, below])
