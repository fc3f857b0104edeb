"""Logarithms in forms that keep their digits in the tails, where a density or a chance rounds to 0 or 1."""

import ast
from collections.abc import Sequence
from math import log, pi

from .graph import Graph, Node, Operation

_LOGS: dict[Operation, str] = {
    "exp": "a",
    "normpdf": f"-0.5 * a * a - {log(2 * pi) / 2}",
    "normcdf": "lognormcdf(a)",
    "logistic": "-softplus(-a)",
    "logistic_pdf": "-softplus(a) - softplus(-a)",
    "tpdf": "logtpdf(a, b)",
}
_COMPLEMENTS: dict[Operation, str] = {"normcdf": "lognormcdf(-a)", "logistic": "-softplus(a)"}


def stable(graph: Graph, operation: Operation, operands: Sequence[Node]) -> Node | None:
    """What ``log`` or ``log1p`` of the operand equals, if there is a better way to compute it."""
    if operation == "log1p":
        return _logged(graph, graph.node(ast.Add, graph.one, operands[0]))
    return _logged(graph, operands[0]) if operation == "log" else None


def _logged(graph: Graph, node: Node) -> Node | None:
    """A product is split only about a factor that is sure to be positive."""

    def written(text: str, operands: Sequence[Node]) -> Node:
        return graph.written(text, **dict(zip("ab", operands, strict=False)))

    operation, operands = graph.nodes[node]
    if operation in _LOGS:
        return written(_LOGS[operation], operands)
    if operation in (ast.Add, ast.Sub) and graph.one in operands:
        inner, own = graph.nodes[operands[operands[0] == graph.one]]
        if operation is ast.Add and inner == "exp":
            return written("softplus(a)", own)
        if operation is ast.Sub and operands[0] == graph.one and inner in _COMPLEMENTS:
            return written(_COMPLEMENTS[inner], own)
    if operation in (ast.Mult, ast.Div, "where"):
        found = [_logged(graph, x) for x in operands[-2:]]
        if found != [None, None]:
            a, b = (
                graph.node("log", x) if y is None else y for x, y in zip(operands[-2:], found, strict=True)
            )
            if operation == "where":
                return graph.node("where", operands[0], a, b)
            return graph.node(ast.Add if operation is ast.Mult else ast.Sub, a, b)
    return None
