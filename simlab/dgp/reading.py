"""From a DGP's config to a `Process`, refusing whatever is wrong with it.

`read_process` takes the keys in the order in which they depend on each other: `resample`, `n`, `params`,
`functions`, `draw`, `burn_in`, `roles` and `estimands`. A `Scope` carries what is named at each step on to the next.
"""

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
from .definitions import read_functions, read_params
from .equations import System
from .fitted_rows import FittedRows
from .lines import MAX_VARIABLES, read_system
from .means import read_estimands
from .process import PILOT, Process
from .python import PythonDraw, blaming_the_draw
from .resampling import Reader, Resample, Rows, read_rows
from .roles import RESERVED_TARGETS, RolesConfig, expand_roles, read_roles
from .stationarity import is_stationary
from .vectors import Scope, entry_names, name_nodes

DEFAULT_N = 500
MAX_N = 10_000_000
MAX_NUMBERS = 500_000_000  # in one sample
BURN_IN = 200  # the default for a stationary series
MAX_BURN_IN = 100_000


@dataclass(frozen=True)
class DgpConfig:
    """The keys of a DGP, as docs/dgp.md describes them. `draw` holds equations, or a Python function."""

    n: Any = None
    params: Named[Any] = field(default_factory=Named)
    functions: Named[Any] = field(default_factory=Named)
    resample: Resample = field(default_factory=Resample)
    draw: Any = None
    fixed: tuple[str, ...] = ()
    fixed_seed: Seed = 0
    burn_in: Annotated[int, Range(0, MAX_BURN_IN)] | None = None
    roles: RolesConfig = field(default_factory=RolesConfig)
    estimands: Named[Expression] = field(default_factory=Named)
    method: Any = None  # a name, or settings, which `simlab.study` reads


def read_process(raw: Mapping[str, Any], reader: Reader | None = None) -> Process:
    """Return the DGP that a config describes. The `reader` opens its data file, if it resamples one."""
    config = build(DgpConfig, raw, "dgp")
    _refuse_idle_keys(config)
    rows = None
    if config.resample != Resample():
        assert reader
        rows = read_rows(config.resample, reader)
    default_n = rows.values.shape[1] if rows else DEFAULT_N
    n = _sample_size(config) if "n" in raw else default_n

    scope = Scope({"n": n})
    params = read_params(config.params, scope, python=callable(config.draw))
    fitted_rows = rows if isinstance(rows, FittedRows) else None
    if fitted_rows:
        scope.written |= fitted_rows.functions
        scope.functions |= fitted_rows.functions
    read_functions(config.functions, scope)
    draw: System | PythonDraw
    if callable(config.draw):
        draw = PythonDraw(config.draw, params)
    else:
        draw = read_system(config.draw, scope, config.fixed, config.fixed_seed, rows)
        _refuse_oversized(draw, n)
    burn_in = _default_burn_in(draw) if config.burn_in is None else config.burn_in

    canonical = _canonical_config(config, scope, params, rows, draw, burn_in)
    held_generators(canonical)  # so that the study knows all Python as it is before its first call

    matrices: dict[str, list[str]] = {}
    if isinstance(draw, System):
        variables = draw.names
    else:
        variables, matrices = _python_variables(draw, n, scope)
    scalar_roles = expand_roles(config.roles, scope, variables)
    roles = read_roles(scalar_roles.config, scope.numbers, "dgp.roles.", variables)
    canonical["roles"] = plain(config.roles, defaults=False) | scalar_roles.stored
    taken = [*(function.name for function in roles.functions), *set(RESERVED_TARGETS) - {"functional"}]
    estimands = read_estimands(config.estimands, scope, variables, taken)
    if estimands:
        canonical["estimands"] = dict(config.estimands)

    process = Process(
        n=n,
        params={name: value for name, value in scope.numbers.items() if name != "n"},
        functions=scope.functions | scalar_roles.functions,
        draw=draw,
        burn_in=burn_in,
        roles=roles,
        coefficients={**scalar_roles.config.linear, **scalar_roles.config.parameters},
        config=canonical,
        matrices=[name for name, columns in matrices.items() if set(columns) & set(roles.variables)],
        estimands=estimands,
        fitted_rows=fitted_rows,
    )
    _refuse_long_burn_in(process)
    return process


def _sample_size(config: DgpConfig) -> int:
    """The key `n`, which may be an expression in those params that do not themselves depend on n."""
    scope = Scope()
    if isinstance(config.n, str):
        for name, value in config.params.items():
            with suppress(SimlabError):  # a param that is wrong in any other way is refused later
                read_params({name: value}, scope, python=False)
        for name in parse(config.n, "dgp.n").names:
            if name in config.params and name not in scope.numbers:
                raise SimlabError(f"dgp.n: the param {name} must be a number that does not depend on n")
    return convert(Annotated[int, Range(3, MAX_N)], config.n, "dgp.n", scope.numbers)


def _default_burn_in(draw: System | PythonDraw) -> int:
    """Lags need a burn-in to forget that they start from zero, which only a stationary series ever does."""
    if isinstance(draw, System) and draw.recursive and is_stationary(draw):
        return BURN_IN
    return 0


def _python_variables(draw: PythonDraw, n: int, scope: Scope) -> tuple[list[str], dict[str, list[str]]]:
    """The names of a Python function's variables, and those of the columns of each matrix among them.

    A matrix joins the scope as a vector, unless the name of one of its columns is taken.
    """
    with blaming_the_draw():
        shapes = draw.shapes(min(n, PILOT))
    columns = {name: entry_names(name, shape[0]) for name, shape in shapes.items() if len(shape) == 1}
    uses = Counter(chain(shapes, *columns.values()))
    scope.vectors = {name: entries for name, entries in scope.vectors.items() if name not in shapes}
    matrices = {}
    for name, column_names in columns.items():
        if all(uses[column] == 1 for column in column_names):
            matrices[name] = column_names
            scope.vectors[name] = name_nodes(column_names)
    return list(uses), matrices


def _canonical_config(
    config: DgpConfig,
    scope: Scope,
    params: Mapping[str, Any],
    rows: Rows | FittedRows | None,
    draw: System | PythonDraw,
    burn_in: int,
) -> dict[str, Any]:
    """All keys but `roles`, in the one form that a store keeps. A change to it would rename every stored cell."""
    functions = {}
    for name, function in scope.written.items():
        if isinstance(rows, FittedRows) and name in rows.functions:
            continue
        head = f"{name}({', '.join(function.arguments)})"
        functions[head] = function.body if isinstance(function.body, Expression) else Sealed(function.body)
    canonical = {"n": scope.numbers["n"], "params": params, "functions": functions}
    if rows:
        as_read = {"file": rows.file, "columns": config.resample.named(), "content": rows.content}
        canonical["resample"] = plain(config.resample, defaults=False) | as_read
    canonical["draw"] = draw.written if isinstance(draw, System) else draw.function
    if config.fixed:
        canonical["fixed"] = sorted(set(config.fixed))
        canonical["fixed_seed"] = config.fixed_seed
    canonical["burn_in"] = burn_in
    return canonical


def _refuse_idle_keys(config: DgpConfig) -> None:
    """Refuse keys that would have no effect."""
    if callable(config.draw):
        if config.fixed:
            raise SimlabError("dgp.fixed is for equations; do that in the function")
        if config.resample != Resample():
            raise SimlabError("dgp.resample is for equations; do that in the function")
    if config.fixed_seed and not config.fixed:
        raise SimlabError("dgp.fixed_seed has nothing to seed; list the variables, as in fixed: [x]")


def _refuse_oversized(system: System, n: int) -> None:
    if system.width > MAX_VARIABLES:
        raise SimlabError(f"dgp.draw has over {MAX_VARIABLES:,} draws or lags; use fewer, or smaller vectors")
    if system.width * n > MAX_NUMBERS:
        raise SimlabError(
            f"dgp.n={n:,} with {system.width:,} variables and entries is over {MAX_NUMBERS:,} numbers; lower either"
        )


def _refuse_long_burn_in(process: Process) -> None:
    """Refuse a burn-in that would make the pilot too slow, as each of its many samples has one."""
    if not isinstance(process.draw, System) or process.burn_in <= BURN_IN:
        return
    _, samples = process.pilot_shape()
    longest = max(MAX_NUMBERS // (process.draw.width * samples), BURN_IN)
    if process.burn_in > longest:
        raise SimlabError(
            f"dgp.burn_in={process.burn_in:,} is too long for a DGP this large; give at most {longest:,}"
        )
