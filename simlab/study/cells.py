"""From a DGP and a method to cells, with their true values, their nulls and their names."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from ..core.estimators.choice import needs_independence, with_default_variance
from ..core.method import Method, Plan, idle_settings, unused_roles
from ..core.roles import Roles
from ..dgp.population import Population
from ..dgp.scope import entry_names
from ..errors import SimlabError, unknown
from ..fields import Array, Named
from ..log import log
from ..runner.cells import Cell
from ..runner.records import FORMAT, RESULTS_VERSION, Record
from ..seeding import Seed
from ..settings import plain
from ..user.estimator import PythonPlan
from ..user.identity import describe, digest
from .truths import true_values

# A study often leaves out instruments or clusters on purpose, to show what ignoring them does.
_ESTIMATED_ROLES = (
    "linear",
    "nonparametric",
    "parameters",
    "density",
    "residual",
    "moments",
    "loglik",
    "first_step",
)


@dataclass(frozen=True)
class Hypotheses:
    seed: Seed = 0
    alternative: float = 0.0
    h0: Named[float] = field(default_factory=Named)


Maker = Callable[[Hypotheses, Collection[str]], tuple[Cell, Record]]


def cell_maker(population: Population, method: Method) -> Maker:
    """Does once what the cells of all seeds and nulls share."""
    process = population.process
    method, seen, doubts = _suited(method, population)
    plan = _without_intercept(method.plan(seen, process.n, population.landmarks), method)
    if isinstance(plan, PythonPlan):
        plan = replace(plan, vectors=_vectors(population))
    found = true_values(population, plan)
    truths, functions = found.values, found.functions

    dgp = plain(process.config, describe=describe)
    ordered = plain(process.identity, describe=describe) | {
        part: sorted(dgp[part].items()) for part in ("params", "functions")
    }
    settings = plain(method.settings(defaults=False), False, describe)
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
    single = _single_precision(population, plan, [np.asarray(curve["truth"]) for curve in curves.values()])
    written, grids, drawing = plain(method, describe=describe), plain(curves), process.shocks

    def make(hypotheses: Hypotheses, given: Collection[str]) -> tuple[Cell, Record]:
        """`given` holds the dotted keys that the user set, as opposed to defaults and packaged files."""
        for name in hypotheses.h0:
            if name not in truths:
                raise unknown("target", name, truths, "h0")
        nulls = {name: hypotheses.h0.get(name, x) - hypotheses.alternative for name, x in truths.items()}
        samples = digest([hypotheses.seed, ordered])
        shocks = digest([hypotheses.seed, drawing]) if drawing else samples
        name = digest(
            [RESULTS_VERSION, samples, method.name, settings, hypotheses.alternative, hypotheses.h0]
        )
        config = {"dgp": dgp, "method": written, **plain(hypotheses)}
        record = Record(config, samples, truths, nulls, list(plan.tests), grids, found.errors, FORMAT)
        cell = Cell(
            id=name,
            samples=samples,
            shocks=shocks,
            seed=hypotheses.seed,
            process=process,
            method=method,
            plan=plan,
            nulls=nulls,
            functions=functions,
            curve_type=np.float32 if single else np.float64,
            warnings=[*doubts, *plan.warnings, *found.warnings],
            idle=idle_settings(method, plan, given)
            | dict(unused_roles(method, plan, process.roles, _ESTIMATED_ROLES)),
        )
        return cell, record

    return make


def _suited(method: Method, population: Population) -> tuple[Method, Roles, list[str]]:
    """The method with the variance that the DGP calls for; the roles, in which a panel's units are the clusters;
    and a warning if a named test stands in the way.
    """
    roles, n, named = population.process.roles, population.process.n, method.settings().get("variance")
    if named not in ("auto", "cluster"):
        return method, roles, []
    dependence = population.process.dependence(replace(method.reads(roles), cluster=None).variables)
    tests = needs_independence(method) if named == "auto" else []
    if tests and (dependence.serial or dependence.groups or roles.cluster):
        doubt = f"{tests[0]} assumes independent rows, unlike this DGP's, so the variance is robust; wald does not"
        return with_default_variance(method, roles, n, False), roles, [doubt]
    if dependence.groups and not dependence.serial and not roles.cluster:
        if len(dependence.groups) > 1:
            raise SimlabError(
                f"the DGP's series run within {' and within '.join(dependence.groups)}, so simlab cannot choose "
                "the clusters; name them in dgp.roles.cluster, or set method.variance"
            )
        roles = replace(roles, cluster=dependence.groups[0])
    return with_default_variance(method, roles, n, dependence.serial), roles, []


def _without_intercept(plan: Plan, method: Method) -> Plan:
    """It is fitted, but a DGP gives it no true value."""
    if not plan.intercept:
        return plan
    for key, names in method.settings(defaults=False).items():
        if isinstance(names, tuple) and plan.intercept in names:
            raise SimlabError(
                f"method.{key}: {plan.intercept} has no true value; draw one: 1, and give it one under dgp.roles.linear"
            )
    targets = {name: target for name, target in plan.targets.items() if name != plan.intercept}
    return replace(plan, targets=targets, reported=tuple(x for x in plan.reported if x != plan.intercept))


def _vectors(population: Population) -> dict[str, list[str]]:
    """Return the names of the entries of each vector that the DGP's samples hold in only one form.

    A Python DGP gives a matrix whole. Equations give only the entries, so there a vector is a line of the
    config whose name is no variable.
    """
    process = population.process
    variables = population.pilot
    vectors = {}
    if callable(process.draw):
        for name, values in variables.items():
            if values.ndim == 3:
                entries = entry_names(name, values.shape[2])
                if variables.keys().isdisjoint(entries):
                    vectors[name] = entries
        return vectors

    lines = [name for names in process.config["draw"] for name in names.split(", ")]
    resampled = process.config.get("resample", {}).get("columns", ())
    all_entries = variables.keys() - {*lines, *resampled}
    for name in lines:
        if name not in variables:
            candidates = entry_names(name, len(all_entries))
            vectors[name] = list(takewhile(all_entries.__contains__, candidates))
    return vectors


def _single_precision(population: Population, plan: Plan, curves: Sequence[Array]) -> bool:
    """Whether it rounds the curves by less than a thousandth of any standard error that they can have."""
    if not curves:
        return True
    if plan.written or not population.has_errors:
        return False
    largest = max(np.abs(np.nan_to_num(curve)).max() for curve in curves)
    return (
        largest < 1e4 * population.error_spread / np.sqrt(population.process.n)
        and 1e-25 < population.error_spread < 1e25
    )


def warn(cells: Iterable[Cell]) -> None:
    """Each of a study's warnings once, though a rough number in it may differ between cells.

    A setting is idle only if it affects none of the cells that have it.
    """
    warnings: dict[str, str] = {}
    idle: dict[str, str] = {}
    for cell in cells:
        for warning in cell.warnings:
            warnings.setdefault(re.sub(r"about [^,;]*", "", warning), warning)
        idle |= {key: reason and idle.get(key, reason) for key, reason in cell.idle.items()}
    for warning in dict.fromkeys([*warnings.values(), *filter(None, idle.values())]):
        log.warning(warning)
