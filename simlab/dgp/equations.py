"""A DGP as a system of scalar equations: running it, and reading from it how its rows depend on each other.

`simulate` evaluates the equations in order, each for all R replications and all periods at once. That fails only
where a lag feeds back, as in ``y: phi * lag(y) + h(x) + normal()``. Such an equation is split in two. The parts
that do not wait for the lag, here ``h(x)`` and ``normal()``, are still computed at once. Only the rest runs in
a loop over the periods, with all replications together.

A variable is ``(R, length)``, or ``(length,)`` if it is the same in all replications. The length is n plus the
burn-in. `lines` makes the equations, and explains the names that start with #.
"""

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import seeding
from ..core.roles import Dependence
from ..errors import SimlabError
from ..expressions import FUNCTIONS, Expression, Function
from ..expressions.trees import callee, names_in, with_operands
from ..fields import Array
from .draws import DRAW_CALLS, SHAPED, Draws, Shocks, Stepwise
from .groups import row_functions


def is_hidden(name: str) -> bool:
    """Return whether a variable or a function is simlab's, and not one that a user could write."""
    return name.startswith("#")


class Lag(NamedTuple):
    """The value of a variable `order` rows earlier, `within` a grouping or, if that is None, the whole sample."""

    variable: str
    order: int
    within: str | None

    @property
    def inputs(self) -> list[str]:
        """The variables that it needs."""
        return [self.variable, self.within] if self.within else [self.variable]


@dataclass(frozen=True)
class Equation:
    """``names = expression``, with the `lags` that the expression reads, by their names in it.

    There are several names only for one draw that gives several values, such as an `mvnormal`.
    """

    names: tuple[str, ...]
    expression: Expression
    lags: Mapping[str, Lag] = field(default_factory=dict)

    @property
    def inputs(self) -> list[str]:
        """All the names that it reads, now or at a lag."""
        lagged = [name for lag in self.lags.values() for name in lag.inputs]
        return [*self.expression.names, *lagged]

    @property
    def draw_count(self) -> int:
        """The number of its calls that draw."""
        return sum(name in DRAW_CALLS for name in self.expression.calls)


@dataclass(frozen=True)
class System:
    """The equations of a DGP, ready to run.

    Attributes
    ----------
    written : each line under `draw` as the user wrote it.
    equations : the scalar equations, in order.
    constants : n, the params, and tables such as the sizes of groups.
    functions : the user's functions of scalars.
    fixed, seed : if some draws are fixed, the equations that all replications share, and their seed.
    uses_vectors : whether any line does, other than to name the entries of one mvnormal.
    """

    written: Mapping[str, Expression]
    equations: Sequence[Equation]
    constants: Mapping[str, Any]
    functions: Mapping[str, Function]
    fixed: Sequence[Equation]
    seed: int
    uses_vectors: bool

    def sample(self, shocks: Shocks, n: int, burn_in: int) -> dict[str, Array]:
        """Return the user's variables and the `groupings`, each ``(R, n)``, without the burn-in."""
        length = burn_in + n
        functions = {**FUNCTIONS, **self.functions, **row_functions(n, burn_in)}
        known = dict(self.constants)
        equations = self.equations
        with np.errstate(all="ignore"):
            if self.fixed:
                fixed_shocks = Shocks(seeding.generators(self.seed, seeding.FIXED, 0, 1))
                fixed = simulate(self.fixed, known, functions, fixed_shocks, length)
                known |= {name: values.reshape(length) for name, values in fixed.items()}
                equations = [equation for equation in equations if equation.names[0] not in fixed]
            known |= simulate(equations, known, functions, shocks, length)

        sample = {}
        for name in (*self.names, *self.groupings):
            values = known[name][..., burn_in:]
            sample[name] = values if values.ndim == 2 else np.tile(values, (len(shocks.rngs), 1))
        return sample

    @cached_property
    def names(self) -> list[str]:
        """The user's variables, with each vector as its entries."""
        return [name for equation in self.equations for name in equation.names if not is_hidden(name)]

    @cached_property
    def groupings(self) -> tuple[str, ...]:
        """The variables that tie rows together. One that is written in place, as in ``by=g // 2``, is hidden."""
        ties = dependence(self.equations, self.names)
        return ties.groups + ties.shared

    @cached_property
    def width(self) -> int:
        """About how many numbers one observation takes to compute: its variables, draws or lags."""
        variables = len(self.equations)
        if self.uses_vectors:
            variables = sum(len(equation.names) for equation in self.equations)
        draws = sum(equation.draw_count for equation in self.equations)
        lags = {name for equation in self.equations for name in equation.lags}
        return max(variables, draws, len(lags))

    @cached_property
    def recursive(self) -> bool:
        """Whether it has lags."""
        return any(equation.expression.lags for equation in self.equations)

    @cached_property
    def positional(self) -> bool:
        """Whether the law of a row depends on where it stands, or on n other than through that constant."""
        if self.fixed or self.groupings or self._joins_rows:
            return True
        return self._calls_any({"#index", "#groups", "#subsample"})

    @cached_property
    def shock_pattern(self) -> list[tuple[tuple[str, ...], str]] | None:
        """The equations that alone decide which shocks it takes, or None if the params may have a say.

        They have one through the size of a vector, the number of groups, or the shape of a law.
        """
        if self.uses_vectors or self._joins_rows or self._calls_any({f"#{law}" for law in SHAPED}):
            return None
        deciding = self.equations
        if not (self.recursive or self.fixed):  # with those, any equation may put off a draw or fix it
            deciding = [equation for equation in self.equations if equation.draw_count]
        return [(equation.names, equation.expression.structure) for equation in deciding]

    @property
    def _joins_rows(self) -> bool:
        return any(_joins_rows(equation.expression) for equation in self.equations)

    def _calls_any(self, functions: set[str]) -> bool:
        return any(not functions.isdisjoint(equation.expression.calls) for equation in self.equations)


def _joins_rows(expression: Expression) -> bool:
    """Whether an expression has a call with `by=` or `within=`."""
    return any(isinstance(node, ast.keyword) and node.arg in ("by", "within") for node in expression.nodes)


# Running the equations


def simulate(
    equations: Sequence[Equation],
    constants: Mapping[str, Any],
    functions: Mapping[str, Any],
    shocks: Shocks,
    length: int,
) -> dict[str, Array]:
    """Return the variables of the equations, hidden ones included.

    An equation that reads a value which is not known yet must wait. As soon as every lagged variable that the
    waiting equations need is known or is one of them, they are solved together, period by period.
    """
    shape = len(shocks.rngs), length
    known = dict(constants)
    with_draws = {**functions, **Draws(shocks, length).functions()}
    waiting: dict[str, Expression] = {}
    awaited: dict[str, Lag] = {}

    for equation in equations:
        for name, lag in equation.lags.items():
            if all(variable in known for variable in lag.inputs):
                known[name] = _lagged(lag, known, functions)
        missing = {name for name in equation.expression.names if name not in known}
        if missing:
            rest, parts = _split(equation, missing)
            waiting[equation.names[0]] = rest
            known |= {name: _evaluate(part, known, with_draws) for name, part in parts.items()}
            awaited |= {name: lag for name, lag in equation.lags.items() if name not in known}
        else:
            result = _evaluate(equation.expression, known, with_draws)
            entries = result if isinstance(result, tuple) else (result,)
            for name, values in zip(equation.names, entries, strict=True):
                known[name] = values if np.ndim(values) else np.broadcast_to(values, shape)

        needed = (name for lag in awaited.values() for name in lag.inputs)
        if waiting and all(name in waiting or name in known for name in needed):
            known |= _solve_by_period(waiting, awaited, known, functions, Stepwise(shocks, length))
            waiting.clear()
            awaited.clear()
    return {name: known[name] for equation in equations for name in equation.names}


def _evaluate(expression: Expression, variables: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    """An expression's value. A draw does not know its line, so its error is given that key here."""
    try:
        return expression(variables, functions)
    except SimlabError as error:
        raise SimlabError(f"{expression.where}: {error}") from None


def _lagged(lag: Lag, known: Mapping[str, Any], functions: Mapping[str, Any]) -> Array:
    """The lag of a variable that is known in all periods. It is zero before the first row of the sample or group."""
    values = known[lag.variable]
    if lag.within is None:
        lagged = np.zeros(values.shape)
        lagged[..., lag.order :] = values[..., : -lag.order]
        return lagged
    values, rows = np.broadcast_arrays(values, functions["#earlier"](known[lag.within], lag.order))
    return np.where(rows < 0, 0.0, np.take_along_axis(values, rows, -1))


def _split(equation: Equation, missing: Collection[str]) -> tuple[Expression, dict[str, Expression]]:
    """Name the largest parts of an equation that read no `missing` variable. Return the rest, and those parts."""
    expression = equation.expression
    parts: dict[str, Expression] = {}

    def without_known_parts(node: ast.expr) -> ast.expr:
        if not names_in(node).isdisjoint(missing):
            return with_operands(node, without_known_parts)
        name = f"{equation.names[0]}#{len(parts)}"
        parts[name] = Expression(name, expression.where, node)
        return ast.Name(name)

    rest = Expression(expression.text, expression.where, without_known_parts(expression.tree))
    if _joins_rows(rest):
        raise SimlabError(
            f"{expression.where}: by= and within= cannot wait for a lag that feeds back; "
            "move that draw to a line of its own, free of the lag"
        )
    return rest, parts


def _solve_by_period(
    block: Mapping[str, Expression],
    lags: Mapping[str, Lag],
    known: Mapping[str, Any],
    functions: Mapping[str, Any],
    draws: Stepwise,
) -> dict[str, Array]:
    """Solve a block of equations, in which the `lags` feed back, for one period after another."""
    shape = draws.count, draws.length
    paths = {name: np.empty(shape) for name in block}
    read = {name for expression in block.values() for name in expression.names if name in known}
    constants = {name: known[name] for name in read if not np.ndim(known[name])}
    series = {name: np.broadcast_to(known[name], shape) for name in read if np.ndim(known[name])}

    # For each lag, its variable's path, and the row of it to read in each period: a negative one if there is none.
    sources = {}
    for name, lag in lags.items():
        if lag.within is None:
            rows = np.arange(draws.length) - lag.order
        elif lag.within in block:
            raise SimlabError(
                f"{block[lag.within].where}: a grouping of lags cannot depend on them; draw it first"
            )
        else:
            rows = functions["#earlier"](known[lag.within], lag.order)
        path = paths[lag.variable] if lag.variable in block else np.broadcast_to(known[lag.variable], shape)
        sources[name] = path, rows

    with_draws = {**functions, **draws.functions()}
    zeros = np.zeros(draws.count)
    replications = np.arange(draws.count)
    for t in range(draws.length):
        draws.move_to(t)
        now = constants | {name: values[:, t] for name, values in series.items()}
        for name, (path, rows) in sources.items():
            if rows.ndim == 1:
                now[name] = path[:, rows[t]] if rows[t] >= 0 else zeros
            else:  # each replication has its own groups
                now[name] = np.where(rows[:, t] >= 0, path[replications, rows[:, t]], 0.0)
        for name, expression in block.items():
            now[name] = paths[name][:, t] = _evaluate(expression, now, with_draws)
    return paths


# What the equations say about dependence


def ancestry(equations: Sequence[Equation], variables: Iterable[str]) -> list[Equation]:
    """Return the equations of some variables, and of all that they read now or at a lag, in the DGP's order."""
    positions = {name: j for j, equation in enumerate(equations) for name in equation.names}
    reached: set[int] = set()
    pending = list(variables)
    while pending:
        position = positions.get(pending.pop())
        if position is not None and position not in reached:
            reached.add(position)
            pending += equations[position].inputs
    return [equations[position] for position in sorted(reached)]


def dependence(equations: Sequence[Equation], variables: Iterable[str]) -> Dependence:
    """Return how the rows of some variables depend on each other, which decides a method's default variance.

    A lag or an `ar1` makes a time series, over the whole sample or within groups. Any other call with `by=`, but
    for ``index()``, makes the rows of a group share a value.
    """
    drawn = {name for equation in equations for name in equation.names}

    def grouping(call: ast.Call, key: str) -> str | None:
        """The variable under a call's `key`. None if that is left out or a constant: all rows are one group."""
        for keyword in call.keywords:
            if keyword.arg == key and isinstance(keyword.value, ast.Name) and keyword.value.id in drawn:
                return keyword.value.id
        return None

    series_within: list[str | None] = []
    shared_by: list[str | None] = []
    for equation in ancestry(equations, variables):
        series_within += [lag.within for lag in equation.lags.values()]
        for node in equation.expression.nodes:
            if not isinstance(node, ast.Call):
                continue
            if callee(node) == "#ar1":
                series_within.append(grouping(node, "within"))
            elif callee(node) != "#index":
                shared_by.append(grouping(node, "by"))
    return Dependence(
        serial=None in series_within, groups=_distinct(series_within), shared=_distinct(shared_by)
    )


def _distinct(groupings: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in groupings if name is not None))
