"""From a DGP's config to a `Process`, refusing whatever is wrong with it."""

import ast
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, Any

from ..errors import SimlabError
from ..expressions import Expression, parse
from ..fields import Named, Range
from ..seeding import Seed
from ..settings import build, convert, plain
from ..user.identity import Sealed, held_generators
from .casting import cast
from .definitions import read_functions, read_params
from .process import PILOT, Process
from .python import PythonDraw, blaming_the_draw
from .resampling import Reader, Resample, Rows, read_rows
from .roles import RolesConfig, read_roles
from .scope import Scope, entry_names
from .stationarity import is_stationary
from .system import MAX_VARIABLES, System, read_system

MAX_N, MAX_NUMBERS = 10_000_000, 500_000_000
BURN_IN, MAX_BURN_IN = 200, 100_000


@dataclass(frozen=True)
class DgpConfig:
    n: Any = None
    params: Named[Any] = field(default_factory=Named)
    functions: Named[Any] = field(default_factory=Named)
    resample: Resample = field(default_factory=Resample)
    draw: Any = None
    fixed: tuple[str, ...] = ()
    fixed_seed: Seed = 0
    burn_in: Annotated[int, Range(0, MAX_BURN_IN)] | None = None
    roles: RolesConfig = field(default_factory=RolesConfig)
    method: Any = None  # a name, or settings; the designer reads it


def read_process(raw: Mapping[str, Any], reader: Reader | None = None) -> Process:
    """The `reader` opens a data file to resample."""
    config = build(DgpConfig, raw, "dgp")
    python, rows = callable(config.draw), None
    if python and (config.fixed or config.resample != Resample()):
        raise SimlabError(
            f"dgp.{'fixed' if config.fixed else 'resample'} is for equations; do that in the function"
        )
    if config.fixed_seed and not config.fixed:
        raise SimlabError("dgp.fixed_seed has nothing to seed; list the variables, as in fixed: [x]")
    if config.resample != Resample():
        assert reader
        rows = read_rows(config.resample, reader)
    n = _sample_size(config) if "n" in raw else rows.values.shape[1] if rows else 500
    scope = Scope({"n": n})
    params = read_params(config.params, scope, python)
    read_functions(config.functions, scope)
    bodies = {f"{name}({', '.join(f.arguments)})": f.body for name, f in scope.written.items()}
    draw: System | PythonDraw = (
        PythonDraw(config.draw, params)
        if python
        else read_system(config.draw, scope, config.fixed, config.fixed_seed, rows)
    )
    burn_in = config.burn_in or 0
    if isinstance(draw, System):
        _refuse_oversized(draw, n)
        if config.burn_in is None and draw.recursive and is_stationary(draw):
            burn_in = BURN_IN
    canonical = {
        "n": n,
        "params": params,
        "functions": {key: x if isinstance(x, Expression) else Sealed(x) for key, x in bodies.items()},
        **({"resample": _described(config.resample, rows)} if rows else {}),
        "draw": draw.function if callable(draw) else draw.written,
        **({"fixed": sorted(set(config.fixed)), "fixed_seed": config.fixed_seed} if config.fixed else {}),
        "burn_in": burn_in,
    }
    held_generators(canonical)  # so that the study knows all Python as it is before its first call
    variables, matrices = _python_variables(draw, n, scope) if callable(draw) else (draw.names, {})
    casting = cast(config.roles, scope, variables)
    roles = read_roles(casting.roles, scope.numbers, "dgp.roles.", variables)
    canonical["roles"] = plain(config.roles, defaults=False) | casting.truths
    used = [name for name, own in matrices.items() if set(own) & set(roles.variables)]
    numbers = {name: value for name, value in scope.numbers.items() if name != "n"}
    coefficients = {**casting.roles.linear, **casting.roles.parameters}
    functions = scope.functions | casting.functions
    process = Process(n, numbers, functions, draw, burn_in, roles, coefficients, canonical, used)
    if isinstance(draw, System) and burn_in > BURN_IN:
        most = max(MAX_NUMBERS // (draw.width * process.pilot_shape()[1]), BURN_IN)
        if burn_in > most:
            raise SimlabError(
                f"dgp.burn_in={burn_in:,} is too long for a DGP this large; give at most {most:,}"
            )
    return process


def _refuse_oversized(system: System, n: int) -> None:
    if system.width > MAX_VARIABLES:
        raise SimlabError(f"dgp.draw has over {MAX_VARIABLES:,} draws or lags; use fewer, or smaller vectors")
    if system.width * n > MAX_NUMBERS:
        raise SimlabError(
            f"dgp.n={n:,} with {system.width:,} variables and entries is over {MAX_NUMBERS:,} numbers; lower either"
        )


def _python_variables(draw: PythonDraw, n: int, scope: Scope) -> tuple[list[str], dict[str, list[str]]]:
    """Their names, and the columns of each matrix, which joins the scope as a vector unless its names are taken."""
    with blaming_the_draw():
        shapes = draw.shapes(min(n, PILOT))
    columns = {name: entry_names(name, shape[0]) for name, shape in shapes.items() if len(shape) == 1}
    taken = Counter(chain(shapes, *columns.values()))
    matrices = {name: own for name, own in columns.items() if all(taken[x] == 1 for x in own)}
    scope.vectors = {name: x for name, x in scope.vectors.items() if name not in shapes}
    scope.vectors |= {name: [ast.Name(x) for x in own] for name, own in matrices.items()}
    return list(taken), matrices


def _sample_size(config: DgpConfig) -> int:
    """It may be an expression in those params that do not depend on it."""
    scope = Scope()
    if isinstance(config.n, str):
        for name, value in config.params.items():
            with suppress(SimlabError):
                read_params({name: value}, scope, False)
        for name in parse(config.n, "dgp.n").names:
            if name in config.params and name not in scope.numbers:
                raise SimlabError(f"dgp.n: the param {name} must be a number that does not depend on n")
    return convert(Annotated[int, Range(3, MAX_N)], config.n, "dgp.n", scope.numbers)


def _described(config: Resample, rows: Rows) -> dict[str, Any]:
    return plain(config, defaults=False) | {
        "file": rows.file,
        "columns": config.named(),
        "content": rows.content,
    }
