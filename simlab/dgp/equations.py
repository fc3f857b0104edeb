"""Running a DGP's equations in order: all periods at once, and in a loop only where a lag feeds back."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import SimlabError
from ..expressions import Expression, Function
from ..fields import Array
from .draws import Draws, Shocks, Stepwise


class Lag(NamedTuple):
    variable: str
    order: int
    within: str | None  # the grouping that it stays in, or None for the whole sample


@dataclass(frozen=True)
class Equation:
    names: tuple[str, ...]
    expression: Expression
    lags: Mapping[str, Lag] = field(default_factory=dict)  # by their names in the expression

    @property
    def inputs(self) -> list[str]:
        """All that it reads, now or at a lag."""
        lagged = [name for lag in self.lags.values() for name in (lag.variable, lag.within) if name]
        return [*self.expression.names, *lagged]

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


def _lagged(lag: Lag, known: Mapping[str, Any], functions: Mapping[str, Any]) -> Array:
    """Zero before the first row of the sample, or of the group."""
    values = known[lag.variable]
    if lag.within is None:
        lagged = np.zeros(values.shape)
        lagged[..., lag.order :] = values[..., : -lag.order]
        return lagged
    values, rows = np.broadcast_arrays(values, functions["#earlier"](known[lag.within], lag.order))
    return np.where(rows < 0, 0.0, np.take_along_axis(values, rows, -1))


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
    lags: dict[str, Lag] = {}  # those that they wait for

    for equation in equations:
        expression = equation.expression
        for name, lag in equation.lags.items():
            if lag.variable in known and (lag.within is None or lag.within in known):
                known[name] = _lagged(lag, known, functions)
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
            lags |= {name: lag for name, lag in equation.lags.items() if name not in known}
        needed = {name for lag in lags.values() for name in (lag.variable, lag.within) if name}
        if waiting and needed <= {*waiting, *known}:
            known.update(_recurse(waiting, lags, known, functions, Stepwise(shocks, length)))
            waiting, lags = {}, {}
    return {name: known[name] for equation in equations for name in equation.names}


def _recurse(
    block: Mapping[str, Expression],
    lags: Mapping[str, Lag],
    known: Mapping[str, Any],
    functions: Mapping[str, Any],
    draws: Stepwise,
) -> dict[str, Array]:
    """Solve equations period by period, all replications together."""
    paths = {name: np.empty((draws.count, draws.length)) for name in block}
    inputs = {
        name: known[name] for expression in block.values() for name in expression.names if name in known
    }
    shape = draws.count, draws.length
    series = {name: np.broadcast_to(values, shape) for name, values in inputs.items() if np.ndim(values)}
    history = {x: np.broadcast_to(known[x], shape) for x, _, _ in lags.values() if x in known} | paths
    sources = {}  # the row that each lag reads in each period, or a negative number if there is none
    for name, lag in lags.items():
        if lag.within and lag.within in block:
            raise SimlabError(
                f"{block[lag.within].where}: a grouping of lags cannot depend on them; draw it first"
            )
        whole_sample = np.arange(draws.length) - lag.order
        sources[name] = functions["#earlier"](known[lag.within], lag.order) if lag.within else whole_sample
    zeros, replications = np.zeros(draws.count), np.arange(draws.count)
    table = {**functions, **draws.table()}
    for t in range(draws.length):
        draws.move_to(t)
        now = {**inputs, **{name: values[:, t] for name, values in series.items()}}
        for name, rows in sources.items():
            past = history[lags[name].variable]
            if rows.ndim == 1:
                now[name] = past[:, rows[t]] if rows[t] >= 0 else zeros
            else:  # each replication has its own groups
                now[name] = np.where(rows[:, t] >= 0, past[replications, rows[:, t]], 0.0)
        for name, expression in block.items():
            now[name] = paths[name][:, t] = _evaluate(expression, now, table)
    return paths
