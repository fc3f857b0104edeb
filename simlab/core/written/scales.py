"""What a written parameter does to the data, and the values at which it therefore matters.

In ``logistic((x - m) / s)``, m is a location: it matters where it makes the argument cross zero among the data.
And s is a rate: it matters where it gives the argument a spread near 1. Such values follow the units and the
origin of x, as no fixed start or box does.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...expressions.graph import Call, Graph, Node, Operation
from ...fields import Array

Evaluate = Callable[[Array, Node], Array]  # a node's values at (R, k) coefficients: (R, n)
Kind = Literal["location", "phase", "rate", "frequency", "exponent", "base", "number"]

_SUMS = (ast.Add, ast.Sub, ast.USub, ast.UAdd)
_PRODUCTS = (ast.Mult, ast.Div)
_COMPARISONS = ("min", "max", ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_KINKS = (*_COMPARISONS, "abs", "sign")
_WAVES = ("sin", "cos", "tan")
_SPREADS = 0.003, 30.0  # of an argument: from nearly a line to nearly a step
_NUMBERS = 0.03, 10.0


@dataclass(frozen=True)
class Use:
    """Where a parameter meets the data. In ``exp(-x / (2 * s))``, s has the factor 2 s and the argument -x / (2 s)."""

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


def linear_unknowns(graph: Graph, outputs: Sequence[Node], unknowns: Sequence[Sequence[Node]]) -> list[bool]:
    """Which unknowns the outputs are jointly affine in. Each is some nodes, as a function is its calls.

    Of a and b in ``a * b``, it is the first.
    """
    linear: list[Node] = []
    answers = []
    for nodes in unknowns:
        slopes = [graph.slope(output, node) for output in outputs for node in nodes]
        curved = graph.moving(slopes, [*linear, *nodes])
        hidden = any(graph.is_step(part) or graph.block(part) for part in graph.moving(outputs, nodes))
        answers.append(not curved and not hidden)
        linear += nodes if answers[-1] else ()
    return answers


def uses(
    graph: Graph, outputs: Sequence[Node], parameters: Sequence[Node], data: Collection[Node]
) -> list[Use]:
    """Each parameter's most telling use, in an order in which the scale of each depends only on earlier ones."""
    calls = [part for part in graph.parts(outputs) if isinstance(graph.nodes[part][0], Call)]
    varying = graph.moving(outputs, [*data, *calls])
    unknown = graph.moving(outputs, [*parameters, *calls])
    visited: set[tuple[Node, Node]] = set()

    def within(node: Node, function: Node | None, argument: Node) -> Iterator[Use]:
        if (node, argument) in visited or graph.block(node):
            return
        visited.add((node, argument))
        operation, operands = graph.nodes[node]
        for position, operand in enumerate(operands):
            if operand not in unknown:
                continue
            around: Node | None
            divides = operation is ast.Div and position == 1 and graph.nodes[operand][0] in _SUMS
            if operation in _COMPARISONS:
                around, inside = node, graph.node(ast.Sub, *operands)
            elif operation not in (*_SUMS, *_PRODUCTS) or (divides and operand in varying):
                around, inside = node, operand
            else:
                around, inside = function, argument
            if operand in varying:
                yield from within(operand, around, inside)
                continue
            outer = None if around is None else graph.nodes[around][0]
            kind = _kind(operation, position, outer)
            other = operands[position - 1]
            for parameter in set(parameters).intersection(graph.parts([operand])):
                yield Use(
                    parameter,
                    kind,
                    operand,
                    other if kind in ("exponent", "base") else inside,
                    around,
                    kinked=outer in _KINKS,
                    offset=kind == "location" and other not in unknown,
                )

    def preference(use: Use) -> tuple[bool, bool, bool, bool, Node]:
        return not use.kinked, not use.periodic, use.function is None, use.kind == "number", use.argument

    everywhere = [use for output in outputs if output in varying for use in within(output, None, output)]
    chosen = [
        min(
            (use for use in everywhere if use.parameter == parameter),
            key=preference,
            default=Use(parameter, "number", parameter, parameter),
        )
        for parameter in parameters
    ]
    return sorted(chosen, key=lambda use: (use.function is None, use.function or 0, use.shifts))


def _kind(operation: Operation, position: int, function: Operation | None) -> Kind:
    """Of a factor that is this operand of the operation, inside that function."""
    if operation in (*_SUMS, *_COMPARISONS):
        return "phase" if function in _WAVES else "location"
    if operation in _PRODUCTS:
        return "frequency" if function in _WAVES else "rate"
    if operation is ast.Pow:
        return "exponent" if position else "base"
    return "number"


def _ladder(shares: Array | float, least: float, most: float) -> Array:
    """From -most to -least and from least to most, evenly in logarithms, as the shares go from 0 to 1."""
    signed = 2 * shares - 1
    return np.asarray(np.copysign(least * (most / least) ** np.abs(signed), signed))


def plain_number(shares: Array) -> Array:
    """A value for a parameter without units."""
    return _ladder(shares, *_NUMBERS)


def _quantile(ordered: Array, share: float) -> Array:
    position = share * (ordered.shape[1] - 1)
    below = min(int(position), ordered.shape[1] - 2)
    return ordered[:, below] + (position - below) * (ordered[:, below + 1] - ordered[:, below])


class Scale:
    """The values of one parameter that matter on a batch, given those of the others.

    The argument is ``rest + unit * factor``, or ``rest + unit / factor``. A wave's frequency makes at most
    so many `cycles` over the data. A rate is `balanced` against the rest if no location moves that.
    """

    def __init__(self, graph: Graph, use: Use, evaluate: Evaluate, cycles: float, balanced: bool) -> None:
        self.graph, self.use, self.evaluate, self.cycles = graph, use, evaluate, cycles
        slope = graph.slope(use.argument, use.factor)
        self.divides = not use.shifts and use.factor in graph.parts([slope])
        self.unit = graph.substituted(slope, {use.factor: graph.one})
        self.rest = graph.substituted(use.argument, {use.factor: graph.node(np.inf if self.divides else 0.0)})
        self.balanced = balanced and graph.nodes[use.argument][0] in (ast.Add, ast.Sub)
        self.inputs = graph.parts([use.argument])

    def factor(self, coef: Array) -> Callable[[float], Array]:
        """The factor's ``(R,)`` values, for each share between 0 and 1."""
        kind = self.use.kind
        if kind == "number":
            return lambda share: np.full(len(coef), np.nan)
        if kind in ("exponent", "base"):
            other = self.evaluate(coef, self.use.argument)
            spread = (np.log(np.where(other > 0, other, 1)) if kind == "exponent" else other).std(-1)
            link = np.exp if kind == "base" else np.asarray
            return lambda share: link(_ladder(share, *_SPREADS) / spread)
        unit = self.evaluate(coef, self.unit) * (-1 if self.divides else 1)
        if kind == "phase":
            return lambda share: np.pi * (2 * share - 1) / unit.mean(-1)
        if kind == "location":
            return self._location(-self.evaluate(coef, self.rest) / unit)
        rate = self._frequency(unit) if kind == "frequency" else self._rate(coef, unit)
        return (lambda share: 1 / rate(share)) if self.divides else rate

    def _location(self, crossings: Array) -> Callable[[float], Array]:
        """Among the values that make one row's argument zero; without a kink, also beyond them."""
        ordered, spread = np.sort(crossings), crossings.std(-1)

        def location(share: float) -> Array:
            if self.use.kinked:
                return _quantile(ordered, share)
            among = 2 * share - 0.5
            if 0 <= among <= 1:
                return _quantile(ordered, among)
            beyond = among if among < 0 else among - 1
            return ordered[:, -1 if among > 1 else 0] + spread * _ladder(0.5 + beyond, *_SPREADS)

        return location

    def _rate(self, coef: Array, unit: Array) -> Callable[[float], Array]:
        """From small to large spreads; or, as for A in ``1 + A * exp(-x)``, equal to the rest in one row."""
        spread = unit.std(-1)
        if not self.balanced:
            return lambda share: _ladder(share, *_SPREADS) / spread
        ratios = np.sort(np.abs(self.evaluate(coef, self.rest) / unit))

        def rate(share: float) -> Array:
            if share < 0.5:
                return _ladder(2 * share, *_SPREADS) / spread
            return np.copysign(_quantile(ratios, abs(4 * share - 3)), share - 0.75)

        return rate

    def _frequency(self, unit: Array) -> Callable[[float], Array]:
        """Evenly, up to half a cycle between close neighbours, beyond which a grid has only aliases."""
        gaps = np.diff(np.sort(unit))
        length = np.sqrt(12) * unit.std(-1)
        gaps = np.sort(np.where(gaps > 1e-9 * length[:, None], gaps, np.nan))
        spacing = gaps[np.arange(len(gaps)), np.isfinite(gaps).sum(-1) // 10]
        highest = np.fmin(np.pi / spacing, 2 * np.pi * self.cycles / length)
        slow = np.fmin(4 * np.pi / length, highest)

        def frequency(share: float) -> Array:
            """Waves of up to two cycles are the likeliest, and get an eighth of the trials."""
            return 8 * share * slow if share < 1 / 8 else slow + (highest - slow) * (8 * share - 1) / 7

        return frequency

    def turned(self, coef: Array, half_turns: int) -> Array:
        """A phase's values after so many half turns, brought within half a turn of zero."""
        half = np.pi / np.abs(self.evaluate(coef, self.unit).mean(-1))
        factor = self.evaluate(coef, self.use.factor)[:, 0] + half_turns * half
        return self.parameter(coef, factor - 2 * half * np.round(factor / (2 * half)))

    def parameter(self, coef: Array, factor: Array) -> Array:
        """The parameter's ``(R,)`` values that give these of its factor; NaN if they cannot be solved for."""
        node, value = self.use.factor, factor
        while node != self.use.parameter:
            operation, operands = self.graph.nodes[node]
            position = int(self.use.parameter not in self.graph.parts(operands[:1]))
            if (operation, position) not in _INVERSES:
                return value * np.nan
            other = self.evaluate(coef, operands[position - 1])[:, 0] if len(operands) == 2 else value
            node, value = operands[position], _INVERSES[operation, position](value, other)
        return value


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
