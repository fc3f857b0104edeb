"""From the lines under `draw` to a system of scalar equations that is ready to run."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import seeding
from ..errors import SimlabError, unknown
from ..expressions import FUNCTIONS, Expression, Function, check_name
from ..fields import Array, Named
from ..settings import convert
from .definitions import expression_of, split_names
from .dependence import dependence
from .draws import NAMES, SHAPED, Shocks
from .equations import Equation, Lag, simulate
from .groups import layout
from .lines import Line, Sheet
from .resampling import Rows
from .scope import Scope, entries_of, entry_names
from .vectors import call

MAX_EQUATIONS, MAX_VARIABLES = 1000, 10_000
_DRAWS = {f"#{name}" for name in NAMES}
_PASSES = 10


@dataclass(frozen=True)
class System:
    """Attributes
    ----------
    written : each line as the user wrote it.
    constants : n, the params, and tables such as the sizes of groups.
    fixed, seed : if some draws are fixed, the equations that all replications share, and their seed.
    vectors : whether it uses any, other than to name the entries of one mvnormal.
    """

    written: Mapping[str, Expression]
    equations: Sequence[Equation]
    constants: Mapping[str, Any]
    functions: Mapping[str, Function]
    fixed: Sequence[Equation]
    seed: int
    vectors: bool

    @cached_property
    def names(self) -> list[str]:
        return [name for equation in self.equations for name in equation.names if name[0] != "#"]

    @cached_property
    def groupings(self) -> tuple[str, ...]:
        """The variables that tie rows together. One that is written in place, as `by=g // 2`, starts with #."""
        ties = dependence(self.equations, self.names)
        return ties.groups + ties.shared

    @cached_property
    def width(self) -> int:
        """The numbers that one observation takes to compute."""
        variables = sum(len(x.names) for x in self.equations) if self.vectors else len(self.equations)
        draws = sum(name in _DRAWS for x in self.equations for name in x.expression.calls)
        lags = len({name for x in self.equations for name in x.lags})
        return max(variables, draws, lags)

    @cached_property
    def recursive(self) -> bool:
        return any(equation.expression.lags for equation in self.equations)

    @cached_property
    def positional(self) -> bool:
        """Whether the law of a row depends on where it stands, or on n other than by that constant."""
        calls = {name for x in self.equations for name in x.expression.calls}
        return bool(
            self.fixed
            or calls & {"#index", "#groups", "#subsample"}
            or any(x.grouped for x in self.equations)
            or self.groupings
        )

    @cached_property
    def drawing(self) -> list[tuple[tuple[str, ...], str]] | None:
        """The equations that alone decide which shocks it takes, unless the params have a say too."""
        calls = {name[1:] for x in self.equations for name in x.expression.calls if name[0] == "#"}
        if self.vectors or calls & {*SHAPED} or any(x.grouped for x in self.equations):
            return None
        ordering = self.recursive or self.fixed  # then any equation may put off a draw, or hold it
        own = (x for x in self.equations if ordering or _DRAWS.intersection(x.expression.calls))
        return [(x.names, x.expression.structure) for x in own]

    def sample(self, shocks: Shocks, n: int, burn_in: int) -> dict[str, Array]:
        functions, length = {**FUNCTIONS, **self.functions, **layout(n, burn_in)}, burn_in + n
        known, rest = dict(self.constants), self.equations
        with np.errstate(all="ignore"):
            if self.fixed:
                once = Shocks(seeding.generators(self.seed, seeding.FIXED, 0, 1))
                drawn = simulate(self.fixed, known, functions, once, length)
                known |= {name: values.reshape(length) for name, values in drawn.items()}
                rest = [equation for equation in rest if equation.names[0] not in drawn]
            known |= simulate(rest, known, functions, shocks, length)
        kept = {name: known[name][..., burn_in:] for name in (*self.names, *self.groupings)}
        return {name: x if x.ndim == 2 else np.tile(x, (len(shocks.rngs), 1)) for name, x in kept.items()}


def read_system(given: Any, scope: Scope, fixed: Sequence[str], seed: int, rows: Rows | None) -> System:
    """Adds the vector variables to the scope."""
    draw = convert(Named[Any], given, "dgp.draw", {})
    if not (0 if rows else 1) <= len(draw) <= MAX_EQUATIONS:
        raise SimlabError(
            f"dgp.draw has {len(draw):,} equations; give 1 to {MAX_EQUATIONS:,}, such as x: normal()"
        )
    lines = [(split_names(key), expression_of(x, f"dgp.draw.{key}")) for key, x in draw.items()]
    sizes, params = dict.fromkeys((name for names, _ in lines for name in names), 0), dict(scope.vectors)
    lagged = {variable for _, x in lines for variable, _ in x.lags.values()}
    # A lag may come before its variable, whose size is then known only in the next pass.
    for attempt in range(_PASSES):
        sheet, scope.vectors = Sheet(dict(sizes), trial=attempt == 0), dict(params)
        parts = {names: _add(names, x, scope, sheet) for names, x in _with_rows(lines, rows, sheet)}
        if not sheet.guessed and all(sheet.later[name] == sizes[name] for name in lagged & sizes.keys()):
            break
        sizes = sheet.later
    else:
        raise SimlabError("dgp.draw: a vector grows with its own lag; give it one size")
    panels = _panels(sheet) if lagged else []
    parts = {names: [_with_lags(x, panels, sheet) for x in own] for names, own in parts.items()}
    constants = {name: np.float64(value) for name, value in scope.numbers.items()} | sheet.tables
    pi = {} if "pi" in sheet.variables else {"pi": np.float64(np.pi)}
    return System(
        {", ".join(names): expression for names, expression in lines},
        [equation for own in parts.values() for equation in own],
        pi | constants,
        dict(scope.functions),
        _steady(parts, fixed) if fixed else (),
        seed,
        sheet.vectors,
    )


def _panels(sheet: Sheet) -> list[str]:
    """The distinct groupings that groups() makes, or else those within which an ar1 runs."""
    by_sizes: dict[bytes, str] = {}
    for equation in sheet.equations:
        if equation.expression.calls == ("#groups",):
            sizes = sheet.tables[equation.expression.names[0]]
            by_sizes.setdefault(sizes.tobytes(), equation.names[0])
    return list(by_sizes.values() or dependence(sheet.equations, sheet.variables).groups)


def _with_lags(equation: Equation, panels: Sequence[str], sheet: Sheet) -> Equation:
    """A lag stays within the grouping that it names, or else within the DGP's only one."""
    lags, where = {}, equation.expression.where
    for name, (variable, order) in equation.expression.lags.items():
        if variable not in sheet.variables:
            raise unknown("variable", variable, sheet.variables, where)
        within = name.removesuffix(")").partition("within=")[2]
        if within and within not in ("none", *sheet.variables):
            raise unknown("variable", within, [*sheet.variables, "none"], where)
        if not within and len(panels) > 1:
            example = next((x for x in panels if x in sheet.variables), "GROUP")
            raise SimlabError(
                f"{where}: the DGP has several groupings, so say where the lag stays: "
                f"lag({variable}, within={example}), or within=none for the whole sample"
            )
        within = within or next(iter(panels), "none")
        lags[name] = Lag(variable, order, None if within == "none" else within)
    return replace(equation, lags=lags)


def _with_rows(lines: list[Any], rows: Rows | None, sheet: Sheet) -> list[Any]:
    if rows is None:
        return lines
    draw = call("#resample" if rows.replace else "#subsample", sheet.table(rows.values))
    return [(rows.names, Expression("", "dgp.resample", draw)), *lines]


def _add(names: tuple[str, ...], expression: Expression, scope: Scope, sheet: Sheet) -> list[Equation]:
    """Adds one line's equations to the sheet, and returns them."""
    line, first = Line(scope, expression, sheet), len(sheet.equations)
    value = line.expand() if expression.text else line.step(expression.tree, len(names))
    entries, vector = entries_of(value), len(names) == 1 and isinstance(value, list) and bool(expression.text)
    if not vector and len(entries) != len(names):
        counts = f"{len(entries)} value{'s' * (len(entries) > 1)} for {len(names)} names"
        raise line.error(f"the draw gives {counts}; make them agree, as in a, b: mvnormal(cov)")
    own = entry_names(names[0], len(entries)) if vector else list(names)
    for name in names:
        check_name(name, "dgp.draw")
    for name in (*names[: int(vector)], *own):
        if name in sheet.variables or name in scope.numbers or name in scope.vectors:
            entry = f", an entry of {names[0]}," * (name not in names)
            raise line.error(f"{name}{entry} is defined already; choose another name")
        sheet.variables |= {name: None} if name in own else {}
    joint = (
        not vector
        and bool(re.fullmatch(r"mvnormal\(.*\)", expression.text))
        and len(sheet.equations) == first + 1
    )
    sheet.vectors |= line.used_vectors and not joint
    if vector:
        scope.vectors[names[0]], sheet.later[names[0]] = [ast.Name(name) for name in own], len(own)
    last = sheet.equations[-1] if len(sheet.equations) > first else None
    if last and tuple(getattr(entry, "id", "") for entry in entries) == last.names:
        sheet.equations[-1] = replace(last, names=tuple(own))
    else:
        sheet.equations += [
            Equation((x,), line.expression(tree)) for x, tree in zip(own, entries, strict=True)
        ]
    if max(len(sheet.variables), len(sheet.equations)) > MAX_VARIABLES:
        raise line.error(f"the DGP has over {MAX_VARIABLES:,} variables and entries; use smaller vectors")
    return sheet.equations[first:]


def _steady(lines: Mapping[tuple[str, ...], list[Equation]], fixed: Sequence[str]) -> list[Equation]:
    """The equations of the `fixed` lines, and those that neither draw nor read what is drawn anew."""
    everything = [name for names in lines for name in names]
    for name in fixed:
        if name not in everything:
            raise unknown("variable", name, everything, "dgp.fixed")
    owners = {name: names for names, own in lines.items() for x in own for name in x.names}
    held = {names for names in lines if set(names) & set(fixed)}
    for names in held:
        if left := [name for name in names if name not in fixed]:
            raise SimlabError(
                f"dgp.fixed: {left[0]} is drawn together with a fixed variable; add it to the list"
            )
    equations = [equation for own in lines.values() for equation in own]
    fresh: set[str] = set()
    while True:
        before = len(fresh)
        for equation in equations:
            expression, owner = equation.expression, owners[equation.names[0]]
            read = [x for x in equation.inputs if x in fresh]
            if read and owner in held:
                source = ", ".join(owners[read[0]])
                raise SimlabError(
                    f"dgp.fixed: {owner[0]} depends on {source}, which is not fixed; add it to the list"
                )
            if read or (owner not in held and _DRAWS.intersection(expression.calls)):
                fresh.update(equation.names)
        if len(fresh) == before:
            return [equation for equation in equations if equation.names[0] not in fresh]
