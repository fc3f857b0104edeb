"""Joining a DGP and a method into cells, with their true values, their nulls and their names.

This is where the two meet. The method is planned against the DGP's roles, and gets the default variance that the
DGP's dependence calls for. `truths` then says what the plan estimates. A null is the true value unless the study
says otherwise, so that a test's rejection rate is its size.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

import numpy as np

from ..core.estimators.choice import needs_independence, with_default_variance
from ..core.method import Method, Plan, idle_settings, unused_roles
from ..core.roles import Roles
from ..core.within import panel_units
from ..dgp.population import Population
from ..dgp.process import Process
from ..dgp.vectors import entry_names
from ..errors import SimlabError, unknown
from ..fields import Named
from ..log import log
from ..runner.cells import Cell
from ..runner.records import FORMAT, RESULTS_VERSION, Record
from ..seeding import Seed
from ..settings import plain
from ..user.estimator import PythonPlan
from ..user.identity import describe, digest
from .truths import Truths, true_values

# The roles that a method is warned for ignoring. A study often leaves out instruments or clusters on purpose.
_ESTIMATED_ROLES = (
    "linear", "nonparametric", "parameters", "density", "residual", "moments", "loglik", "first_step",
)  # fmt: skip


@dataclass(frozen=True)
class Hypotheses:
    """The settings of a cell that are neither the DGP's nor the method's.

    Attributes
    ----------
    seed : decides the samples, together with the DGP.
    alternative : is subtracted from every null, so that it is the distance from the null to the truth.
    h0 : the nulls of some targets, in the place of their true values.
    """

    seed: Seed = 0
    alternative: float = 0.0
    h0: Named[float] = field(default_factory=Named)


class CellMaker:
    """Makes the cells of one DGP and one method. What all seeds and nulls share is done once, when it is built."""

    def __init__(self, population: Population, method: Method) -> None:
        process = population.process
        method.check_rows(process.roles)
        method, roles, variance_warnings = _with_suitable_variance(method, population)
        plan = _without_intercept(method.plan(roles, process.n, population.landmarks), method)
        if isinstance(plan, PythonPlan):
            plan = replace(plan.with_targets(process.estimands), vectors=_vectors(population))
        self._process = process
        self._method = method
        self._plan = plan
        self._truths = true_values(population, plan)
        self._warnings = [*variance_warnings, *plan.warnings, *self._truths.warnings]

        # What names a cell. The order of equations decides the draws, but that of params and functions does not.
        dgp_config = plain(process.config, describe=describe)
        self._dgp_identity = plain(process.identity, describe=describe)
        for part in ("params", "functions"):
            self._dgp_identity[part] = sorted(dgp_config[part].items())
        self._method_changes = plain(method.settings(defaults=False), False, describe)
        self._standard_draws = process.shocks

        # What the store remembers of it.
        curves = _reported_curves(plan, self._truths)
        self._curves = plain(curves)
        self._curve_type = np.float32 if _fit_single_precision(curves, population, plan) else np.float64
        self._is_series, self._unclustered = _dependence(process, plan.roles)
        self._configs = {"dgp": dgp_config, "method": plain(method, describe=describe)}

    def make(self, hypotheses: Hypotheses, users_keys: Collection[str]) -> tuple[Cell, Record]:
        """Return a cell and its record. `users_keys` are the dotted keys that no default or packaged file set."""
        truths = self._truths
        for name in hypotheses.h0:
            if name not in truths.values:
                raise unknown("target", name, truths.values, "h0")
        nulls = {
            name: hypotheses.h0.get(name, truth) - hypotheses.alternative
            for name, truth in truths.values.items()
        }
        samples = digest([hypotheses.seed, self._dgp_identity])
        shocks = digest([hypotheses.seed, self._standard_draws]) if self._standard_draws else samples
        method = self._method
        cell_id = digest(
            [
                RESULTS_VERSION,
                samples,
                method.name,
                self._method_changes,
                hypotheses.alternative,
                hypotheses.h0,
            ]
        )
        idle = idle_settings(method, self._plan, users_keys)
        idle.update(unused_roles(method, self._plan, self._process.roles, _ESTIMATED_ROLES))
        for name in self._process.estimands:
            unscored = (
                f"no method estimates {name}; name the estimand as a target, or set method.expressions.{name}"
            )
            idle[f"dgp.estimands.{name}"] = "" if name in truths.values else unscored
        cell = Cell(
            id=cell_id,
            samples=samples,
            shocks=shocks,
            seed=hypotheses.seed,
            process=self._process,
            method=method,
            plan=self._plan,
            nulls=nulls,
            functions=truths.functions,
            curve_type=self._curve_type,
            warnings=self._warnings,
            idle=idle,
        )
        record = Record(
            config=self._configs | plain(hypotheses),
            samples=samples,
            truths=truths.values,
            nulls=nulls,
            tests=list(self._plan.tests),
            curves=self._curves,
            truth_errors=truths.errors,
            format=FORMAT,
            is_series=self._is_series,
            clusters=list(self._plan.roles.clusters),
            unclustered=self._unclustered,
        )
        return cell, record


def log_warnings(cells: Iterable[Cell]) -> None:
    """Give each warning of a study's cells once, even if a rough number in it differs between them.

    A setting is called idle only if it affects none of the cells that have it.
    """
    warnings: dict[str, str] = {}
    idle_reasons: dict[str, str] = {}
    effective = set()
    for cell in cells:
        for warning in cell.warnings:
            warnings.setdefault(re.sub(r"about [^,;]*", "", warning), warning)
        for key, reason in cell.idle.items():
            idle_reasons.setdefault(key, reason)
            if not reason:
                effective.add(key)
    reasons = [reason for key, reason in idle_reasons.items() if key not in effective]
    for warning in dict.fromkeys([*warnings.values(), *reasons]):
        log.warning(warning)


def _with_suitable_variance(method: Method, population: Population) -> tuple[Method, Roles, list[str]]:
    """Choose the variance from the dependence among the rows of the variables that the method reads.

    Returns
    -------
    method : with that variance in the place of ``auto``.
    roles : the DGP's, in which the units of a panel have become the clusters.
    warnings : one, if a test that the user named needs independent rows and so stands in the way, or if
        rows share draws within groups that are no clusters.
    """
    process = population.process
    roles = process.roles
    variance = method.settings().get("variance")
    if variance not in ("auto", "cluster"):
        return with_default_variance(method, roles, process.n, False), roles, []
    dependence = process.dependence(replace(method.reads(roles), cluster=None).variables)
    if variance == "auto" and (dependence.serial or dependence.groups or roles.cluster):
        tests = needs_independence(method)
        if tests:
            warning = (
                f"{tests[0]} assumes independent rows, unlike this DGP's, "
                "so the variance is robust; wald does not"
            )
            return with_default_variance(method, roles, process.n, False), roles, [warning]
    if dependence.groups and not dependence.serial and not roles.cluster:
        if len(dependence.groups) > 1:
            raise SimlabError(
                f"the DGP's series run within {' and within '.join(dependence.groups)}, so simlab cannot choose "
                "the clusters; name them in dgp.roles.cluster, or set method.variance"
            )
        roles = replace(roles, cluster=dependence.groups[0])
    if not (dependence.serial or roles.cluster):
        units = panel_units(roles.absorb, lambda name: population.landmarks(name).levels)
        roles = replace(roles, cluster=units)
    _, overlooked = _dependence(
        process, replace(method.reads(roles), cluster=roles.cluster, second_cluster=roles.second_cluster)
    )
    warnings = []
    if variance == "auto" and overlooked:
        warnings.append(
            f"rows share draws by {' and by '.join(overlooked)}, which the default variance ignores; "
            "if the errors do, add that to dgp.roles.cluster, and else name method.variance"
        )
    return with_default_variance(method, roles, process.n, dependence.serial), roles, warnings


def _dependence(process: Process, roles: Roles) -> tuple[bool, list[str]]:
    """Tell whether the variables in some roles are a time series, and name the groups that the roles overlook."""
    dependence = process.dependence(replace(roles, cluster=None, second_cluster=None).variables)
    unabsorbed = [name for name in dependence.shared if name not in roles.absorb]
    groupings = dict.fromkeys([*dependence.groups, *unabsorbed])
    return dependence.serial, [name for name in groupings if name not in roles.clusters]


def _without_intercept(plan: Plan, method: Method) -> Plan:
    """Take the intercept that a method adds out of the targets. It is fitted, but a DGP gives it no true value."""
    if not plan.intercept:
        return plan
    for key, value in method.settings(defaults=False).items():
        if isinstance(value, tuple) and plan.intercept in value:
            raise SimlabError(
                f"method.{key}: {plan.intercept} has no true value; draw one: 1, and give it one under dgp.roles.linear"
            )
    targets = {name: target for name, target in plan.targets.items() if name != plan.intercept}
    reported = tuple(name for name in plan.reported if name != plan.intercept)
    return replace(plan, targets=targets, reported=reported)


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


def _reported_curves(plan: Plan, truths: Truths) -> dict[str, dict[str, Any]]:
    """Return the grid of each curve that is stored, with the true function along it."""
    return {
        name: {
            "arguments": plan.roles.functions[curve.function].arguments,
            "points": curve.points,
            "weights": curve.weights,
            "truth": truths.functions[curve.function](curve.points, curve.derivative),
        }
        for name, curve in plan.curves.items()
        if name in plan.reported
    }


def _fit_single_precision(
    curves: Mapping[str, Mapping[str, Any]], population: Population, plan: Plan
) -> bool:
    """Tell whether single precision rounds the curves by less than a thousandth of any standard error.

    A standard error is at least about ``sigma / sqrt(n)``, for errors of spread sigma. Single precision keeps seven
    digits, so a curve may be 10,000 times that.
    """
    if not curves:
        return True
    if plan.written or not population.has_errors:
        return False
    sigma = population.error_spread
    largest = max(np.abs(np.nan_to_num(curve["truth"])).max() for curve in curves.values())
    return largest < 1e4 * sigma / np.sqrt(population.process.n) and 1e-25 < sigma < 1e25
