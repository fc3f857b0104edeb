"""A design cell: one DGP, one method, one null hypothesis and one seed."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..core.errors import Infeasible, unknown
from ..core.fields import Named
from ..core.functionals import Functional
from ..dgp.population import Population, TrueFunction
from ..dgp.process import Process
from ..methods.base import Method, Plan
from ..seeding import Seed
from ..settings import plain
from .fingerprint import describe, digest
from .records import FORMAT, Record
from .revisions import revised

log = logging.getLogger("simlab")


@dataclass(frozen=True)
class Hypotheses:
    seed: Seed = 0
    alternative: float = 0.0
    h0: Named[float] = field(default_factory=Named)


@dataclass(frozen=True, eq=False)
class Cell:
    """The method gets the samples, the plan and the nulls. `functions` only scores what it returns."""

    id: str
    samples: str  # the same for cells that share their samples
    shocks: str  # the same for cells whose samples are made from the same standard draws
    seed: int
    process: Process
    method: Method
    plan: Plan
    nulls: Mapping[str, float]
    functions: Sequence[TrueFunction]
    curve_type: type = np.float32
    warnings: Sequence[str] = ()
    idle: Mapping[str, str] = field(default_factory=dict)  # key -> why it cannot affect the cell, or ""


def make_cell(
    population: Population, method: Method, hypotheses: Hypotheses, given: Collection[str] = ()
) -> tuple[Cell, Record]:
    """`given` holds the dotted keys that the user set, as opposed to defaults and packaged files."""
    process = population.process
    plan = method.plan(process.roles, process.n, population.landmarks)
    functions, warnings = population.functions(plan.locations, plan.quantile), []
    if plan.quantile is not None and not population.error_quantile(plan.quantile)[1]:
        warnings.append(
            f"the error's {plan.quantile:g} quantile varies with the exogenous variables, "
            "so the DGP's function is not that quantile's curve; bias and size are measured against it"
        )
    truths = {
        name: population.value(target, functions[target.function])
        if isinstance(target, Functional)
        else process.coefficients[name]
        for name, target in plan.targets.items()
    }
    for name, truth in truths.items():
        if not np.isfinite(truth):
            raise Infeasible(f"the true value of {name} is {truth}; move method.functional.at or .over")
    for name in hypotheses.h0:
        if name not in truths:
            raise unknown("target", name, truths, "h0")
    nulls = {name: hypotheses.h0.get(name, x) - hypotheses.alternative for name, x in truths.items()}

    dgp = plain(process.config, describe=describe)
    ordered = plain(process.identity, describe=describe) | {
        part: sorted(dgp[part].items()) for part in ("params", "functions")
    }
    samples = digest([hypotheses.seed, ordered])
    shocks = digest([hypotheses.seed, ordered | {"params": []}]) if process.standard else samples
    settings = plain(method, False, describe)
    design = digest([samples, method.name, settings, hypotheses.alternative, hypotheses.h0])
    curves = {
        name: {
            "arguments": plan.roles.functions[curve.function].arguments,
            "points": curve.points,
            "weights": curve.weights,
            "truth": functions[curve.function](curve.points, curve.derivative),
        }
        for name, curve in plan.curves.items()
        if name in plan.reported
    }
    config = {
        "dgp": dgp,
        "method": {"name": method.name, **plain(method, describe=describe)},
        **plain(hypotheses),
    }
    corrections = sorted(plan.corrections)
    record = Record(config, samples, truths, nulls, list(plan.tests), plain(curves), corrections, {}, FORMAT)
    identity = revised(design, corrections)
    cell = Cell(
        identity, samples, shocks, hypotheses.seed, process, method, plan, nulls, functions, warnings=warnings
    )
    return cell, record


def warn(cells: Iterable[Cell]) -> None:
    """Each of a study's warnings once. A setting is idle only if it affects none of the cells that have it."""
    warnings: dict[str, None] = {}
    idle: dict[str, str] = {}
    for cell in cells:
        warnings |= dict.fromkeys(cell.warnings)
        idle |= {key: reason and idle.get(key, reason) for key, reason in cell.idle.items()}
    for warning in warnings | dict.fromkeys(filter(None, idle.values())):
        log.warning(warning)
