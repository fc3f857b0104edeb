"""The quick way to written residuals: for the replications that still search, and one by its linear indices."""

from functools import partial

from ...core.distance import Factored
from ...core.optimise import Function, Part
from ...expressions.graph import Node
from ..evaluation import Evaluation
from .smoothing import residual_functions


def _functions(node: Node, evaluation: Evaluation) -> tuple[Function, Function]:
    derivative = Factored(
        lambda coef: evaluation.slopes(coef, [node], sign=-1)[:, :, 0], partial(evaluation.products, node)
    )
    return lambda coef: evaluation.values(coef, [node])[:, 0], derivative


def indexed_functions(evaluation: Evaluation) -> tuple[Function, Function, Part | None]:
    """The residuals, minus their derivative, and both for some replications unless that needs new sieve terms."""
    formulas, graph = evaluation.formulas, evaluation.formulas.graph
    first, *others = outputs = formulas.outputs
    calls = filter(formulas.call, formulas.sources(outputs))
    moving = any(formulas.moves(x) for call in calls for x in graph.nodes[call][1])
    whole = moving or any(map(graph.block, graph.parts(outputs)))
    own = residual_functions if others else partial(_functions, first if whole else formulas.indexed(first))
    return *own(evaluation), None if whole else lambda some: own(evaluation.taken(some))
