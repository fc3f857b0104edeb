"""The quick way to one written residual: by its linear indices, and for the replications that still search."""

from functools import partial

from ...core.distance import Factored
from ...core.optimise import Function, Part
from ...expressions.graph import Node
from ..evaluation import Evaluation


def _functions(node: Node, evaluation: Evaluation) -> tuple[Function, Function]:
    derivative = Factored(
        lambda coef: evaluation.slopes(coef, [node], sign=-1)[:, :, 0],
        lambda coef, rows, weights: -evaluation.products(coef, node, rows, weights),
    )
    return lambda coef: evaluation.values(coef, [node])[:, 0], derivative


def indexed_functions(evaluation: Evaluation) -> tuple[Function, Function, Part | None]:
    """The residual, minus its derivative, and both for some replications unless that needs new sieve terms."""
    formulas, graph = evaluation.formulas, evaluation.formulas.graph
    (output,) = formulas.outputs
    calls = filter(formulas.call, formulas.sources([output]))
    moving = any(formulas.moves(x) for call in calls for x in graph.nodes[call][1])
    whole = moving or any(map(graph.block, graph.parts([output])))
    own = partial(_functions, output if whole else formulas.indexed(output))
    return *own(evaluation), None if whole else lambda some: own(evaluation.taken(some))
