"""The steps in written expressions: comparisons, signs and roundings that move with the unknowns.

A step turns where its *index* crosses zero: that of ``y <= h(x)`` is y - h(x). The expression may jump there, or
only have a kink, as ``u * (u > 0)`` does. A search can follow a kink but not a jump, so `jumps` tells them apart.
An estimator then refuses the jumps, or smooths them through `Switches`.
"""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import SimlabError
from ...expressions import parse
from ...expressions.graph import Node, Variable
from ...fields import Array
from ..method import Locate
from .formulas import Formulas

Sides = tuple[float, float]  # a step's values below and above its index's zero

_LOGIC = (ast.And, ast.Or, ast.Not)
_SIDES: dict[object, Sides] = {
    ast.Lt: (1, 0),
    ast.LtE: (1, 0),
    ast.Gt: (0, 1),
    ast.GtE: (0, 1),
    "sign": (-1, 1),
}
# The integral of the Epanechnikov kernel, from one branch to the other
_RATIO = parse("max(-1, min(1, index / width))", "")
_BLEND = parse("below + (above - below) * (0.5 + t * (0.75 - 0.25 * t * t))", "")
# Values of an unknown, of every size and sign, between two of which a step should turn
_TRIALS = np.concatenate([-np.logspace(12, -9, 43), np.logspace(-9, 12, 43)])[:, None]


def moving_steps(formulas: Formulas) -> list[Node]:
    """Return the steps that depend on an unknown."""
    graph, outputs = formulas.graph, formulas.outputs
    moving = sorted(graph.dependent_parts(outputs, formulas.sources(outputs)))
    return [node for node in moving if graph.is_step(node) and graph.nodes[node][0] not in _LOGIC]


def step_index(formulas: Formulas, step: Node) -> Node:
    """Return what a step is a function of: for a comparison, its left side less its right."""
    operation, operands = formulas.graph.nodes[step]
    if len(operands) == 1:
        return operands[0]
    return formulas.graph.node(ast.Div if operation is ast.FloorDiv else ast.Sub, *operands)


def jumps(formulas: Formulas, locate: Locate) -> list[Node]:
    """Return the steps at which an expression jumps, as a few rows of typical data show."""
    steps = moving_steps(formulas)
    if not steps:
        return []
    data = {name: locate(name).rows[:64] for name in formulas.roles.variables}
    with np.errstate(all="ignore"):
        return [step for step in steps if _is_jump(formulas, step, data)]


def refuse_jumps(formulas: Formulas, locate: Locate, fix: str) -> None:
    """Raise an error, which ends with the `fix`, if an expression jumps."""
    if jumps(formulas, locate):
        text = "; ".join(map(str, formulas.expressions))
        raise SimlabError(f"the {formulas.role} {text} has a step, where a search finds no slope; {fix}")


def without_jumps(formulas: Formulas, locate: Locate) -> Formulas:
    """Return expressions that identify the same unknowns, and that are continuous if `Switches` can make them so."""
    steps = jumps(formulas, locate)
    switches = Switches.of(formulas, steps) if steps else None
    return switches.in_pieces() if switches else formulas


def _is_jump(formulas: Formulas, step: Node, data: dict[str, Array]) -> bool:
    """Bisect towards a value of one unknown at which the step turns, and see whether the expressions' gap shrinks."""
    graph, outputs = formulas.graph, formulas.outputs
    outside_integrals = graph.parts(outputs, through_blocks=False)
    if step not in outside_integrals:
        return True  # an integral's rule has no slope in it
    varied = formulas.sources([step])[-1]
    fixed = dict.fromkeys(
        [*formulas.sources(outputs), *filter(graph.block, outside_integrals)], np.float64(0.7)
    )
    form_constants = {name: np.ones(1) for name in graph.variables(outputs) if name != "pi"}
    data = form_constants | data

    def step_and_outputs(trial: Array) -> Array:
        """Return the step and then each expression, for each row of data, at these values of the varied unknown."""
        nodes = [step, *outputs]
        values = graph.values(nodes, data, given=fixed | {varied: trial})
        shape = np.broadcast_shapes(trial.shape, *(column.shape for column in data.values()))
        return np.array([np.broadcast_to(values[node], shape) for node in nodes])

    turns = np.abs(np.diff(step_and_outputs(_TRIALS)[0], axis=0)) > 0  # (trials - 1, rows)
    if not turns.any():
        return True
    nearest_zero = np.where(turns, np.abs(_TRIALS[1:] + _TRIALS[:-1]), np.inf).argmin(0)
    low, high = _TRIALS[nearest_zero, 0], _TRIALS[nearest_zero + 1, 0]
    gaps = []
    for _ in range(2):
        for _ in range(18):
            middle = (low + high) / 2
            turns_above = step_and_outputs(middle)[0] == step_and_outputs(low)[0]
            low = np.where(turns_above, middle, low)
            high = np.where(turns_above, high, middle)
        gaps.append(np.abs(step_and_outputs(high) - step_and_outputs(low))[1:, turns.any(0)])
    gap_stays = gaps[1] > gaps[0] / 2
    return bool((gap_stays.mean(-1) > 0.1).any())


class _Split(NamedTuple):
    """A node as two branches, on the two sides of an index's zero."""

    switch: Node  # that index
    below: Node
    above: Node


@dataclass(frozen=True, eq=False)
class Switches:
    """Expressions as smooth branches, between which the signs of smooth indices choose."""

    formulas: Formulas
    sides: Mapping[Node, Mapping[Node, Sides]]  # for each index, the steps that it turns

    @classmethod
    def of(cls, formulas: Formulas, steps: Sequence[Node]) -> "Switches | None":
        """Return the switches at these steps; None unless each is an inequality or a sign, in no step or integral."""
        graph = formulas.graph
        outside_integrals = graph.parts(formulas.outputs, through_blocks=False)
        sides: dict[Node, dict[Node, Sides]] = {}
        for step in steps:
            operation = graph.nodes[step][0]
            index = step_index(formulas, step)
            if (
                operation not in _SIDES
                or graph.dependent_parts([index], steps)
                or step not in outside_integrals
            ):
                return None
            below, above = _SIDES[operation]
            if graph.nodes[index][0] is ast.Sub:  # a < b and b < a share one index
                opposite = graph.node(ast.Sub, *reversed(formulas.operands(index)))
                if opposite in sides:
                    index = opposite
                    below, above = above, below
            sides.setdefault(index, {})[step] = (below, above)
        return cls(formulas, sides)

    @property
    def indices(self) -> list[Node]:
        return list(self.sides)

    @cached_property
    def smooth_outputs(self) -> list[Node]:
        """The expressions that hold none of the steps."""
        return [node for node in self.formulas.outputs if not self._split(node)]

    @cached_property
    def smoothed(self) -> Formulas:
        """The formulas with each step smoothed. They need each index's bandwidth, as data under its `width_names`."""
        return self._rewritten(smooth=True)

    @property
    def width_names(self) -> list[str]:
        return [f"width {j}" for j in range(len(self.sides))]

    def in_pieces(self) -> Formulas:
        """Return formulas whose outputs are the indices and the branches. The expressions stay the same if those do."""
        return self._rewritten(smooth=False)

    def _rewritten(self, smooth: bool) -> Formulas:
        switched = {step for steps in self.sides.values() for step in steps}
        positions = tuple(j for j, step in enumerate(moving_steps(self.formulas)) if step in switched)
        return replace(self.formulas, rewrite=_Rewrite(positions, smooth))

    def _split(self, node: Node) -> _Split | None:
        """Return the node's branches at the first index that it depends on, or None if there is none."""
        graph = self.formulas.graph

        def branch(steps: Mapping[Node, Sides], side: int) -> Node:
            return graph.substituted(
                node, {step: graph.node(float(sides[side])) for step, sides in steps.items()}
            )

        for index, steps in self.sides.items():
            if graph.dependent_parts([node], steps):
                return _Split(index, branch(steps, 0), branch(steps, 1))
        return None

    def _branches(self, node: Node) -> Iterator[Node]:
        split = self._split(node)
        if split:
            yield from self._branches(split.below)
            yield from self._branches(split.above)
        else:
            yield node

    def _pieces(self) -> list[Node]:
        branches = dict.fromkeys(branch for node in self.formulas.outputs for branch in self._branches(node))
        return [*self.indices, *filter(self.formulas.moves, branches)]

    def _blended(self, node: Node) -> Node:
        """Return the branches' mean if noise were added to each index. That also suits products of steps."""
        split = self._split(node)
        if not split:
            return node
        graph = self.formulas.graph
        width = graph.node(Variable(self.width_names[self.indices.index(split.switch)]))
        ratio = graph.add(_RATIO, {"index": split.switch, "width": width})
        below, above = self._blended(split.below), self._blended(split.above)
        return graph.add(_BLEND, {"t": ratio, "below": below, "above": above})


@dataclass(frozen=True)
class _Rewrite:
    """A `Formulas.rewrite`. It knows the jumps by their positions among the steps, as each copy has a new graph."""

    positions: tuple[int, ...]
    smooth: bool

    def __call__(self, formulas: Formulas) -> list[Node]:
        steps = moving_steps(formulas)
        switches = Switches.of(formulas, [steps[j] for j in self.positions])
        assert switches is not None
        if self.smooth:
            return [switches._blended(output) for output in formulas.outputs]
        return switches._pieces()
