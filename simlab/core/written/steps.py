"""The steps in written expressions: comparisons, signs and roundings that move with the unknowns."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import SimlabError
from ...expressions import parse
from ...expressions.graph import Node, Variable
from ...fields import Array
from ..method import Locate
from .formulas import Formulas

_LOGIC = (ast.And, ast.Or, ast.Not)
_SIDES: dict[object, tuple[float, float]] = {  # a step's values below and above its index's zero
    ast.Lt: (1, 0),
    ast.LtE: (1, 0),
    ast.Gt: (0, 1),
    ast.GtE: (0, 1),
    "sign": (-1, 1),
}
_RATIO = parse("max(-1, min(1, index / width))", "")
_BLEND = parse("below + (above - below) * (0.5 + t * (0.75 - 0.25 * t * t))", "")
_TRIALS = np.concatenate([-np.logspace(12, -9, 43), np.logspace(-9, 12, 43)])[:, None]


def steps(formulas: Formulas) -> list[Node]:
    graph, outputs = formulas.graph, formulas.outputs
    moving = sorted(graph.moving(outputs, formulas.sources(outputs)))
    return [node for node in moving if graph.is_step(node) and graph.nodes[node][0] not in _LOGIC]


def index(formulas: Formulas, step: Node) -> Node:
    """What a step is a function of: for a comparison, its left side less its right."""
    operation, operands = formulas.graph.nodes[step]
    if len(operands) == 1:
        return operands[0]
    return formulas.graph.node(ast.Div if operation is ast.FloorDiv else ast.Sub, *operands)


def jumps(formulas: Formulas, locate: Locate) -> list[Node]:
    """The steps at which an expression jumps. At others, as in ``u * (u > 0)``, it only has a kink."""
    found = steps(formulas)
    data = {name: locate(name).rows[:64] for name in formulas.roles.variables} if found else {}
    with np.errstate(all="ignore"):
        return [step for step in found if _jumps(formulas, step, data)]


def _jumps(formulas: Formulas, step: Node, data: dict[str, Array]) -> bool:
    """Close in on a value of one unknown at which the step turns, and see whether the gap shrinks."""
    graph, source = formulas.graph, formulas.sources([step])[-1]
    if step not in (outside := graph.parts(formulas.outputs, through_blocks=False)):
        return True  # an integral's rule has no slope in it
    others = dict.fromkeys(
        [*formulas.sources(formulas.outputs), *filter(graph.block, outside)], np.float64(0.7)
    )
    data = {
        name: np.ones(1) for name in graph.variables(formulas.outputs) if name != "pi"
    } | data  # the forms' constants

    def at(values: Array) -> Array:
        nodes = [step, *formulas.outputs]
        found = formulas.graph.values(nodes, data, given=others | {source: values})
        return np.array(
            np.broadcast_arrays(*(found[node] for node in nodes), values, *data.values())[: len(nodes)]
        )

    turns = np.abs(np.diff(at(_TRIALS)[0], axis=0)) > 0
    nearest = np.where(turns, np.abs(_TRIALS[1:] + _TRIALS[:-1]), np.inf).argmin(0)
    low, high, gaps = _TRIALS[nearest, 0], _TRIALS[nearest + 1, 0], []
    for _ in range(2):
        for _ in range(18):
            middle = (low + high) / 2
            same = at(middle)[0] == at(low)[0]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        gaps.append(np.abs(at(high) - at(low))[1:, turns.any(0)])
    return not turns.any() or bool(((gaps[1] > gaps[0] / 2).mean(-1) > 0.1).any())


def refuse_jumps(formulas: Formulas, locate: Locate, fix: str) -> None:
    if jumps(formulas, locate):
        text = "; ".join(map(str, formulas.expressions))
        raise SimlabError(f"the {formulas.role} {text} has a step, where a search finds no slope; {fix}")


@dataclass(frozen=True, eq=False)
class Switches:
    """Expressions as branches, between which the signs of smooth indices choose."""

    formulas: Formulas
    sides: Mapping[Node, Mapping[Node, tuple[float, float]]]  # index -> step -> its `_SIDES`

    @classmethod
    def of(cls, formulas: Formulas, found: Sequence[Node]) -> "Switches | None":
        """None unless each of the steps is an inequality or a sign, inside no other step or integral."""
        graph, sides = formulas.graph, dict[Node, dict[Node, tuple[float, float]]]()
        outside = graph.parts(formulas.outputs, through_blocks=False)
        for step in found:
            operation, own = graph.nodes[step][0], index(formulas, step)
            if operation not in _SIDES or graph.moving([own], found) or step not in outside:
                return None
            values = _SIDES[operation]
            if (
                graph.nodes[own][0] is ast.Sub
                and (mirror := graph.node(ast.Sub, *graph.nodes[own][1][::-1])) in sides
            ):
                own, values = mirror, values[::-1]
            sides.setdefault(own, {})[step] = values
        return cls(formulas, sides)

    @property
    def indices(self) -> list[Node]:
        return list(self.sides)

    @property
    def widths(self) -> list[str]:
        """The names of the data that `smoothed` needs."""
        return [f"width {j}" for j in range(len(self.sides))]

    @cached_property
    def stepless(self) -> list[Node]:
        return [node for node in self.formulas.outputs if not self._split(node)]

    def _split(self, node: Node) -> tuple[Node, list[Node]] | None:
        """An index that the node depends on, and the node below and above its zero."""
        graph = self.formulas.graph
        for own, steps in self.sides.items():
            if graph.moving([node], steps):
                fixed = (
                    {x: graph.node(float(values[side])) for x, values in steps.items()} for side in (0, 1)
                )
                return own, [graph.substituted(node, new) for new in fixed]
        return None

    def _branches(self, node: Node) -> Iterator[Node]:
        split = self._split(node)
        yield from (leaf for own in split[1] for leaf in self._branches(own)) if split else [node]

    def _blended(self, node: Node) -> Node:
        """The branches' mean if noise were added to each index, which also suits powers and products of steps."""
        if not (split := self._split(node)):
            return node
        graph, (own, (below, above)) = self.formulas.graph, split
        t = graph.add(
            _RATIO, {"index": own, "width": graph.node(Variable(self.widths[self.indices.index(own)]))}
        )
        return graph.add(_BLEND, {"t": t, "below": self._blended(below), "above": self._blended(above)})

    def _pieces(self) -> list[Node]:
        leaves = dict.fromkeys(leaf for node in self.formulas.outputs for leaf in self._branches(node))
        return [*self.indices, *filter(self.formulas.moves, leaves)]

    def rewritten(self, smooth: bool) -> Formulas:
        """Smoothed by an integrated Epanechnikov kernel; or else as the indices and the branches.

        The expressions stay as they are if those pieces do.
        """
        own = {step for found in self.sides.values() for step in found}
        places = tuple(j for j, step in enumerate(steps(self.formulas)) if step in own)
        return replace(self.formulas, rewrite=_Rewrite(places, smooth))

    @cached_property
    def smoothed(self) -> Formulas:
        return self.rewritten(smooth=True)


@dataclass(frozen=True)
class _Rewrite:
    """It knows the jumps by their places among the steps, as a copy of the formulas has another graph."""

    places: tuple[int, ...]
    smooth: bool

    def __call__(self, formulas: Formulas) -> list[Node]:
        switches = Switches.of(formulas, [steps(formulas)[j] for j in self.places])
        assert switches is not None
        return list(map(switches._blended, formulas.outputs)) if self.smooth else switches._pieces()


def without_jumps(formulas: Formulas, locate: Locate) -> Formulas:
    """Expressions that identify the same unknowns, and that are continuous if `Switches` can make them so."""
    switches = Switches.of(formulas, found) if (found := jumps(formulas, locate)) else None
    return switches.rewritten(smooth=False) if switches else formulas
