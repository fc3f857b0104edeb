"""Which regressors are their own instruments, which are endogenous, and which instruments are excluded.

In ``y = b d + g c + h(x) + u`` with the instruments w, c and x, the control c instruments itself, and the terms of
h's sieve instrument themselves. Only w is excluded. Further powers of c or x would pose as excluded instruments:
they predict no part of d, and would pull the estimate towards least squares.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ....expressions.graph import Node, Variable
from ...model.model import Model
from ...written.formulas import Formulas

_SUMS = (ast.Add, ast.Sub, ast.USub, ast.UAdd, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass(frozen=True)
class Exogeneity:
    linear: tuple[str, ...]  # regressors that are instruments as they stand
    functions: tuple[int, ...]  # the positions of the functions whose own sieves are instruments
    expanded: tuple[str, ...]  # the other instruments, which get method.instrument_sieve
    endogenous: tuple[str, ...]
    excluded: tuple[str, ...]  # the instruments that are no regressors
    needed: int  # excluded instruments, by the order condition


def exogeneity(model: Model) -> Exogeneity:
    return _of_residuals(model, model.formulas) if model.formulas else _of_regression(model)


def _of_regression(model: Model) -> Exogeneity:
    roles = model.roles
    instruments = set(roles.instruments)
    functions = [j for j, function in enumerate(roles.functions) if instruments >= set(function.arguments)]
    beside_endogenous = {
        name
        for j, function in enumerate(roles.functions)
        if j not in functions
        for name in function.arguments
    }
    excluded = _varying(model, [name for name in roles.instruments if name not in roles.regressors])
    endogenous = tuple(name for name in roles.regressors if name not in instruments)
    return Exogeneity(
        linear=tuple(name for name in roles.linear if name in instruments - beside_endogenous),
        functions=tuple(functions),
        expanded=tuple(name for name in roles.instruments if name in (*excluded, *beside_endogenous)),
        endogenous=endogenous,
        excluded=excluded,
        needed=len(endogenous),
    )


def _varying(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in dict.fromkeys(names) if not model.locate(name).constant)


@dataclass(frozen=True)
class _Term:
    """A summand with an unknown coefficient: parameters or an unknown function, times factors of data."""

    data: tuple[Node, ...]
    call: Node | None

    @property
    def nodes(self) -> list[Node]:
        return [*self.data] if self.call is None else [*self.data, self.call]


def _of_residuals(model: Model, formulas: Formulas) -> Exogeneity:
    """A variable is its own instrument if the residuals hold it only as ``b * c``, or only as ``h(z)``.

    Where nothing is endogenous, further terms in z do no harm, and a nonlinear residual gains from them.
    """
    graph, instruments = formulas.graph, model.roles.instruments
    terms, others = _terms(formulas, formulas.outputs, is_index=True)
    arguments = [
        [name for nodes in formulas.arguments(j) for name in formulas.variables(nodes)]
        for j in range(len(formulas.functions))
    ]
    held = [formulas.variables(term.nodes) for term in terms] + arguments
    regressors = _varying(model, [name for names in held for name in names])
    endogenous = tuple(name for name in regressors if name not in instruments)

    linear: list[str] = []
    additive: set[Node] = set()
    for term in terms:
        if term.call is None and len(term.data) == 1 and isinstance(graph.nodes[term.data[0]][0], Variable):
            linear += formulas.variables(term.data)
        elif term.call is not None and not term.data:
            additive.add(term.call)
        else:
            others += term.nodes
    functions = [
        j
        for j in range(len(formulas.functions))
        if endogenous
        and formulas.plain(j)
        and set(arguments[j]) <= set(instruments)
        and set(formulas.calls(j)) <= additive - set(graph.parts(others))
    ]
    self_instrumenting = {call for j in functions for call in formulas.calls(j)}
    nonlinear = formulas.variables([*others, *additive - self_instrumenting])
    included = {*linear, *formulas.variables(self_instrumenting)} - {*nonlinear}

    # In h(c) / h(c0), as in an Euler equation, c0 is an instrument for c.
    other_calls = [
        formulas.variables(nodes)
        for j in range(len(arguments))
        for nodes in formulas.arguments(j)
        if not set(arguments[j]) <= set(instruments)
    ]
    lags = {name for names in other_calls if set(names) <= set(instruments) for name in names}
    excluded = _varying(model, [name for name in instruments if name not in regressors or name in lags])
    endogenous_terms = {tuple(x for x in names if x in endogenous) for names in held[: len(terms)]} - {()}
    return Exogeneity(
        linear=tuple(name for name in _varying(model, instruments) if name in included and name in linear),
        functions=tuple(functions),
        expanded=tuple(name for name in instruments if name not in included),
        endogenous=endogenous,
        excluded=excluded,
        needed=min(len(endogenous), max(len(endogenous_terms), 1)),
    )


def _terms(formulas: Formulas, nodes: Sequence[Node], is_index: bool) -> tuple[list[_Term], list[Node]]:
    """The terms of the linear indices among the nodes, and the parts that are no such term.

    An index is a residual itself, or an inner sum that holds an unknown function, as in ``exp(b * c + h(x))``.
    """
    terms: list[_Term] = []
    others: list[Node] = []
    for node in nodes:
        summands = list(_summands(formulas, node, has_coefficient=False))
        found = [_term(formulas, *summand) for summand in summands]
        counts = is_index or (len(found) > 1 and any(term and term.call is not None for term in found))
        for (summand, _), term in zip(summands, found, strict=True):
            if term and counts:
                terms.append(term)
            elif formulas.moves(summand) and not formulas.call(summand):
                inner_terms, inner_others = _terms(formulas, formulas.graph.nodes[summand][1], is_index=False)
                terms += inner_terms
                others += inner_others
            else:
                others.append(summand)
    return terms, others


def _summands(formulas: Formulas, node: Node, has_coefficient: bool) -> Iterator[tuple[Node, bool]]:
    """Each summand without its scalar factors, and whether those held a parameter. ``y <= a`` counts as y - a."""
    operation, operands = formulas.graph.nodes[node]
    if operation in _SUMS:
        for operand in operands:
            yield from _summands(formulas, operand, has_coefficient)
    elif operation in (ast.Mult, ast.Div) and _is_scalar(formulas, operands[1]):
        yield from _summands(formulas, operands[0], has_coefficient or formulas.moves(operands[1]))
    elif operation is ast.Mult and _is_scalar(formulas, operands[0]):
        yield from _summands(formulas, operands[1], has_coefficient or formulas.moves(operands[0]))
    else:
        yield node, has_coefficient


def _is_scalar(formulas: Formulas, node: Node) -> bool:
    return not formulas.variables([node]) and not any(map(formulas.call, formulas.sources([node])))


def _factors(formulas: Formulas, node: Node) -> list[Node]:
    operation, operands = formulas.graph.nodes[node]
    return [factor for x in operands for factor in _factors(formulas, x)] if operation is ast.Mult else [node]


def _term(formulas: Formulas, summand: Node, has_coefficient: bool) -> _Term | None:
    factors = _factors(formulas, summand)
    has_coefficient |= any(_is_scalar(formulas, x) and formulas.moves(x) for x in factors)
    varying = [x for x in factors if not _is_scalar(formulas, x)]
    calls = [x for x in varying if formulas.call(x)]
    data = [x for x in varying if not formulas.moves(x)]
    if len(calls) > 1 or len(calls) + len(data) < len(varying) or not (calls or (data and has_coefficient)):
        return None
    return _Term(tuple(data), calls[0] if calls else None)
