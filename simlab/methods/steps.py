"""The steps in written expressions: comparisons, signs and roundings that move with the unknowns."""

import ast

import numpy as np

from ..core.errors import SimlabError
from ..core.fields import Array
from ..expressions.graph import Node
from .base import Locate
from .formulas import Formulas

_LOGIC = (ast.And, ast.Or, ast.Not)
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
    others = dict.fromkeys(formulas.sources(formulas.outputs), np.float64(0.7))
    source = formulas.sources([step])[-1]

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
