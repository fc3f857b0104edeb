"""Running a DGP's equations in order: all periods at once, and in a loop only where a lag feeds back."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import SimlabError
from ..core.fields import Array
from ..expressions import Expression, Function
from .draws import Draws, Shocks, Stepwise


@dataclass(frozen=True)
class Equation:
    names: tuple[str, ...]
    expression: Expression

    @property
    def grouped(self) -> bool:
        """Whether it joins rows, as a draw for each group does."""
        return any(isinstance(x, ast.keyword) and x.arg in ("by", "within") for x in self.expression.nodes)


def _evaluate(expression: Expression, variables: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    try:
        return expression(variables, functions)
    except SimlabError as error:
        raise SimlabError(f"{expression.where}: {error}") from None


def _inputs(
    expression: Expression, variables: Mapping[str, Any], functions: Mapping[str, Any]
) -> list[Any] | None:
    """All that decides a value, but for the draws. None if it calls Python, which may answer anything."""
    found = [expression.structure, *map(variables.get, expression.names)]
    for function in (x for x in map(functions.get, expression.calls) if isinstance(x, Function)):
        if (own := _definition(function)) is None:
            return None
        found += own
    return found


def _definition(function: Function) -> list[Any] | None:
    body = function.body
    own = _inputs(body, function.constants, function.functions) if isinstance(body, Expression) else None
    return own and [function.arguments, *own]


def _evaluator(
    known: Mapping[str, Any], functions: Mapping[str, Any], shocks: Shocks
) -> Callable[[Expression], Any]:
    """DGPs that share their shocks also share the equations, and the calls of written functions, that are alike."""
    if not shocks.shared:
        return lambda expression: _evaluate(expression, known, functions)

    def once(inputs: list[Any] | None, make: Callable[..., Any], *arguments: Any) -> Any:
        return make(*arguments) if inputs is None else shocks.once(inputs, partial(make, *arguments))

    def call(function: Function, *arguments: Any) -> Any:
        own = _definition(function)
        return once(own and [*own, *arguments], function, *arguments)

    table = {name: partial(call, x) if isinstance(x, Function) else x for name, x in functions.items()}
    return lambda expression: once(_inputs(expression, known, functions), _evaluate, expression, known, table)


def _shifted(values: Array, order: int) -> Array:
    """A lag, which is zero before the first period."""
    lagged = np.zeros(values.shape)
    lagged[..., order:] = values[..., :-order]
    return lagged


def simulate(
    equations: Sequence[Equation],
    constants: Mapping[str, Any],
    functions: Mapping[str, Any],
    shocks: Shocks,
    length: int,
) -> dict[str, Array]:
    """Every variable: ``(R, length)``, or ``(length,)`` for some that are the same in all replications."""
    shape = len(shocks.rngs), length
    known = dict(constants)
    at_once = _evaluator(known, {**functions, **Draws(shocks, length).table()}, shocks)
    waiting: dict[str, Expression] = {}  # equations that need a value not yet known, less their known parts

    for equation in equations:
        expression = equation.expression
        for name, (variable, order) in expression.lags.items():
            if variable in known:
                known[name] = _shifted(known[variable], order)
        moving = [name for name in expression.names if name not in known]
        if not moving:
            values = at_once(expression)
            values = values if isinstance(values, tuple) else (values,)
            known.update(
                (name, x if np.ndim(x) else np.broadcast_to(x, shape))
                for name, x in zip(equation.names, values, strict=True)
            )
        else:
            waiting[equation.names[0]], parts = expression.hoist(moving, equation.names[0])
            if Equation((), waiting[equation.names[0]]).grouped:
                raise SimlabError(
                    f"{expression.where}: by= and within= cannot wait for a lag that feeds back; "
                    "move that draw to a line of its own, free of the lag"
                )
            known.update({name: at_once(part) for name, part in parts.items()})
        needed = {variable for pending in waiting.values() for variable, _ in pending.lags.values()}
        if waiting and needed <= {*waiting, *known}:
            known.update(_recurse(waiting, known, functions, Stepwise(shocks, length)))
            waiting = {}
    return {name: known[name] for equation in equations for name in equation.names}


def _recurse(
    block: Mapping[str, Expression], known: Mapping[str, Any], functions: Mapping[str, Any], draws: Stepwise
) -> dict[str, Array]:
    """Solve equations period by period, all replications together."""
    paths = {name: np.empty((draws.count, draws.length)) for name in block}
    inputs = {
        name: known[name] for expression in block.values() for name in expression.names if name in known
    }
    shape = draws.count, draws.length
    series = {name: np.broadcast_to(values, shape) for name, values in inputs.items() if np.ndim(values)}
    lags = {name: lag for expression in block.values() for name, lag in expression.lags.items()}
    history = {x: np.broadcast_to(known[x], shape) for x, _ in lags.values() if x in known} | paths
    zeros, table = np.zeros(draws.count), {**functions, **draws.table()}
    for t in range(draws.length):
        draws.move_to(t)
        now = {**inputs, **{name: values[:, t] for name, values in series.items()}}
        for name, (variable, order) in lags.items():
            now[name] = history[variable][:, t - order] if t >= order else zeros
        for name, expression in block.items():
            now[name] = paths[name][:, t] = _evaluate(expression, now, table)
    return paths
