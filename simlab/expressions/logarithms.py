"""Logarithms in forms that keep their digits in the tails, where a density or a probability rounds to 0 or 1.

A user writes a probit's likelihood with ``log(1 - normcdf(a))``, which is minus infinity from a = 8.3 on. Its equal
``lognormcdf(-a)`` is not. A written model passes `stable_form` to `Graph.rewritten`, and so gets the better form
without asking for it.
"""

import ast
from collections.abc import Sequence
from math import log, pi

from .graph import Graph, Node, Operation

# log(f(a)), or log(f(a, b)), for each function f
_LOGS: dict[Operation, str] = {
    "exp": "a",
    "normpdf": f"-0.5 * a * a - {log(2 * pi) / 2}",
    "normcdf": "lognormcdf(a)",
    "logistic": "-softplus(-a)",
    "logistic_pdf": "-softplus(a) - softplus(-a)",
    "tpdf": "logtpdf(a, b)",
}
_LOGS_OF_ONE_PLUS: dict[Operation, str] = {"exp": "softplus(a)"}
_LOGS_OF_ONE_MINUS: dict[Operation, str] = {"normcdf": "lognormcdf(-a)", "logistic": "-softplus(a)"}


def stable_form(graph: Graph, operation: Operation, operands: Sequence[Node]) -> Node | None:
    """Return a better form of ``operation(*operands)`` if that is a logarithm which has one, and else None."""
    if operation == "log":
        return _stable_log(graph, operands[0])
    if operation == "log1p":
        return _stable_log(graph, graph.node(ast.Add, graph.one, operands[0]))
    return None


def _stable_log(graph: Graph, node: Node) -> Node | None:
    """A better form of the logarithm of a node, if there is one."""
    operation, operands = graph.nodes[node]
    if operation is ast.Add and graph.one in operands:
        other = operands[1] if operands[0] == graph.one else operands[0]
        return _from_table(graph, _LOGS_OF_ONE_PLUS, other)
    if operation is ast.Sub and operands[0] == graph.one:
        return _from_table(graph, _LOGS_OF_ONE_MINUS, operands[1])
    if operation not in (ast.Mult, ast.Div, "where"):
        return _from_table(graph, _LOGS, node)

    # A product is split only if a factor has a better form, since that factor is then sure to be positive.
    left, right = operands[-2:]
    log_left = _stable_log(graph, left)
    log_right = _stable_log(graph, right)
    if log_left is None and log_right is None:
        return None
    if log_left is None:
        log_left = graph.node("log", left)
    if log_right is None:
        log_right = graph.node("log", right)
    if operation == "where":
        return graph.node("where", operands[0], log_left, log_right)
    return graph.node(ast.Add if operation is ast.Mult else ast.Sub, log_left, log_right)


def _from_table(graph: Graph, formulas: dict[Operation, str], node: Node) -> Node | None:
    """The formula that a table has for a node's function, at that node's operands."""
    operation, operands = graph.nodes[node]
    if operation not in formulas:
        return None
    return graph.written(formulas[operation], **dict(zip("ab", operands, strict=False)))
