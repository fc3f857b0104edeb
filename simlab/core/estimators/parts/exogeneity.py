"""Which regressors are their own instruments, which are endogenous, and which instruments are excluded.

In ``y = b d + g c + h(x) + u`` with the instruments w, c and x, the control c instruments itself, and the terms of
h's sieve instrument themselves. Only w is excluded. Further powers of c or x would pose as excluded instruments:
they predict no part of d, and would pull the estimate towards least squares.

In a regression, the roles tell all this. A written residual is first taken apart into its summands, to see how each
variable enters it.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from ....expressions.graph import Node, Variable
from ...model.model import Model
from ...written.formulas import Formulas

_SUMS = (ast.Add, ast.Sub, ast.USub, ast.UAdd, ast.Lt, ast.LtE, ast.Gt, ast.GtE)  # y <= a counts as y - a


@dataclass(frozen=True)
class Exogeneity:
    """A model's variables, sorted by what they do among the instruments."""

    linear: tuple[str, ...]  # regressors that are instruments as they stand
    functions: tuple[int, ...]  # the positions of the functions whose sieves are instruments
    expanded: tuple[str, ...]  # the other instruments, which get method.instrument_sieve
    endogenous: tuple[str, ...]  # the regressors that are no instruments
    excluded: tuple[str, ...]  # the instruments that are no regressors
    needed: int  # the number of excluded instruments that the order condition asks for


def exogeneity(model: Model) -> Exogeneity:
    """Sort the variables of a regression, or of written residuals."""
    return _of_residuals(model, model.formulas) if model.formulas else _of_regression(model)


def _of_regression(model: Model) -> Exogeneity:
    """An exogenous argument of an endogenous function is expanded too, to predict that function's terms."""
    roles = model.roles
    instruments = set(roles.instruments)
    exogenous_functions = []
    beside_endogenous: set[str] = set()
    for position, function in enumerate(roles.functions):
        if instruments.issuperset(function.arguments):
            exogenous_functions.append(position)
        else:
            beside_endogenous.update(function.arguments)
    excluded = _varying(model, [name for name in roles.instruments if name not in roles.regressors])
    endogenous = tuple(name for name in roles.regressors if name not in instruments)
    return Exogeneity(
        linear=tuple(name for name in roles.linear if name in instruments - beside_endogenous),
        functions=tuple(exogenous_functions),
        expanded=tuple(name for name in roles.instruments if name in (*excluded, *beside_endogenous)),
        endogenous=endogenous,
        excluded=excluded,
        needed=len(endogenous),
    )


def _varying(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    """Return the names without repeats, and without those of constants."""
    return tuple(name for name in dict.fromkeys(names) if not model.locate(name).constant)


# Written residuals


@dataclass(frozen=True)
class _Term:
    """A summand with an unknown coefficient: parameters or an unknown function, times factors of data."""

    data: tuple[Node, ...]  # the factors that hold no unknown
    call: Node | None  # of the unknown function

    @property
    def nodes(self) -> list[Node]:
        return [*self.data] if self.call is None else [*self.data, self.call]


def _of_residuals(model: Model, formulas: Formulas) -> Exogeneity:
    """A variable is its own instrument if the residuals hold it only as ``b * c``, or only as ``h(z)``.

    The second applies only beside an endogenous regressor. Without one, further terms in z do no harm, and a
    nonlinear residual gains from them.
    """
    instruments = model.roles.instruments
    terms, others = _terms(formulas, formulas.outputs, is_index=True)
    term_variables = [formulas.variables(term.nodes) for term in terms]
    arguments = [_argument_variables(formulas, j) for j in range(len(formulas.functions))]
    regressors = _varying(model, list(chain(*term_variables, *arguments)))
    endogenous = tuple(name for name in regressors if name not in instruments)

    linear: list[str] = []  # the variables c of terms b * c
    additive: set[Node] = set()  # the calls that are terms by themselves
    for term in terms:
        if _is_linear(formulas, term):
            linear += formulas.variables(term.data)
        elif term.call is not None and not term.data:
            additive.add(term.call)
        else:
            others += term.nodes

    only_additive = additive - set(formulas.graph.parts(others))
    functions = []
    self_instrumenting: set[Node] = set()
    for j, names in enumerate(arguments):
        is_exogenous = set(names) <= set(instruments)
        if (
            endogenous
            and is_exogenous
            and formulas.is_called_as_named(j)
            and set(formulas.calls(j)) <= only_additive
        ):
            functions.append(j)
            self_instrumenting.update(formulas.calls(j))
    nonlinear = formulas.variables([*others, *(additive - self_instrumenting)])
    included = {*linear, *formulas.variables(self_instrumenting)} - set(nonlinear)

    lags = _lagged_arguments(formulas, set(instruments))
    excluded = _varying(model, [name for name in instruments if name not in regressors or name in lags])

    # Endogenous variables that only occur together, as in b * d1 * d2, need one instrument between them.
    combinations = {tuple(name for name in names if name in endogenous) for names in term_variables}
    combinations.discard(())
    return Exogeneity(
        linear=tuple(name for name in _varying(model, instruments) if name in included and name in linear),
        functions=tuple(functions),
        expanded=tuple(name for name in instruments if name not in included),
        endogenous=endogenous,
        excluded=excluded,
        needed=min(len(endogenous), max(len(combinations), 1)),
    )


def _argument_variables(formulas: Formulas, function: int) -> list[str]:
    """Return the variables in the arguments of all of a function's calls."""
    return [name for nodes in formulas.arguments(function) for name in formulas.variables(nodes)]


def _lagged_arguments(formulas: Formulas, instruments: set[str]) -> set[str]:
    """Return the variables of the exogenous calls of endogenous functions, which count as excluded.

    In ``h(c) / h(c0)``, as in an Euler equation, c0 is an instrument for c.
    """
    lags: set[str] = set()
    for function in range(len(formulas.functions)):
        if instruments.issuperset(_argument_variables(formulas, function)):
            continue
        for nodes in formulas.arguments(function):
            names = formulas.variables(nodes)
            if instruments.issuperset(names):
                lags.update(names)
    return lags


def _is_linear(formulas: Formulas, term: _Term) -> bool:
    """Tell whether a term is a coefficient times one variable."""
    if term.call is not None or len(term.data) != 1:
        return False
    operation, _ = formulas.graph.nodes[term.data[0]]
    return isinstance(operation, Variable)


def _terms(formulas: Formulas, nodes: Sequence[Node], is_index: bool) -> tuple[list[_Term], list[Node]]:
    """Return the terms of the linear indices among the nodes, and the parts that are no such term.

    An index is a residual itself, or an inner sum that holds an unknown function, as in ``exp(b * c + h(x))``.
    """
    terms: list[_Term] = []
    others: list[Node] = []
    for node in nodes:
        summands = list(_summands(formulas, node, has_coefficient=False))
        as_terms = [_as_term(formulas, summand, has_coefficient) for summand, has_coefficient in summands]
        holds_function = any(term and term.call is not None for term in as_terms)
        node_is_index = is_index or (len(summands) > 1 and holds_function)
        for (summand, _), term in zip(summands, as_terms, strict=True):
            if term and node_is_index:
                terms.append(term)
            elif formulas.moves(summand) and not formulas.call(summand):
                _, operands = formulas.graph.nodes[summand]
                inner_terms, inner_others = _terms(formulas, operands, is_index=False)
                terms += inner_terms
                others += inner_others
            else:
                others.append(summand)
    return terms, others


def _summands(formulas: Formulas, node: Node, has_coefficient: bool) -> Iterator[tuple[Node, bool]]:
    """Yield each summand without its scalar factors, and whether those held a parameter."""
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


def _as_term(formulas: Formulas, summand: Node, has_coefficient: bool) -> _Term | None:
    """Return a summand as a term, or None if it is not linear in one unknown coefficient or function."""
    calls, data = [], []
    for factor in _factors(formulas, summand):
        if _is_scalar(formulas, factor):
            has_coefficient = has_coefficient or formulas.moves(factor)
        elif formulas.call(factor):
            calls.append(factor)
        elif formulas.moves(factor):
            return None
        else:
            data.append(factor)
    if len(calls) == 1:
        return _Term(tuple(data), calls[0])
    if not calls and data and has_coefficient:
        return _Term(tuple(data), None)
    return None


def _factors(formulas: Formulas, node: Node) -> Iterator[Node]:
    operation, operands = formulas.graph.nodes[node]
    if operation is ast.Mult:
        for operand in operands:
            yield from _factors(formulas, operand)
    else:
        yield node


def _is_scalar(formulas: Formulas, node: Node) -> bool:
    """Tell whether a node holds only numbers and parameters."""
    return not formulas.variables([node]) and not any(map(formulas.call, formulas.sources([node])))
