"""How the rows of a DGP depend on each other, read from its equations."""

import ast
from collections.abc import Iterable, Sequence

from ..core.roles import Dependence
from ..expressions.trees import callee
from .equations import Equation


def ancestry(equations: Sequence[Equation], variables: Iterable[str]) -> list[Equation]:
    """The equations of the variables, and of all that they read now or at a lag, in the DGP's order."""
    positions = {name: j for j, equation in enumerate(equations) for name in equation.names}
    reached: set[int] = set()
    pending = list(variables)
    while pending:
        position = positions.get(pending.pop())
        if position is None or position in reached:
            continue
        reached.add(position)
        pending += equations[position].inputs
    return [equations[position] for position in sorted(reached)]


def dependence(equations: Sequence[Equation], variables: Iterable[str]) -> Dependence:
    drawn = {name for equation in equations for name in equation.names}

    def grouping(call: ast.Call, key: str) -> str | None:
        """None if it is left out or a constant, so that the whole sample is one group."""
        given = next((keyword.value for keyword in call.keywords if keyword.arg == key), None)
        return given.id if isinstance(given, ast.Name) and given.id in drawn else None

    series: list[str | None] = []  # the grouping within which each runs
    shared: list[str | None] = []
    for equation in ancestry(equations, variables):
        series += [lag.within for lag in equation.lags.values()]
        for call in equation.expression.nodes:
            if not isinstance(call, ast.Call):
                continue
            if callee(call) == "#ar1":
                series.append(grouping(call, "within"))
            elif callee(call) != "#index":
                shared.append(grouping(call, "by"))
    return Dependence(serial=None in series, groups=_named(series), shared=_named(shared))


def _named(groupings: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in groupings if name is not None))
