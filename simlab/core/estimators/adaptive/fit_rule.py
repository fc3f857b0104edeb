"""The method behind ``method.sieve.dim=fit``: in each sample, the dimension that ``simlab fit`` would take.

1. AIC chooses among `min_dim` to `max_dim` terms, or to fewer, so that ten observations or more are left to a term.
2. Its choice is multiplied by 1.5, and lowered again for as long as the estimation fails.
3. The method runs as if that dimension had been given. So its instruments follow, as they do in a fit.

`realdata/default_method.py` takes the same steps on one sample, and the tests hold the two together.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from math import ceil
from typing import Any, NoReturn

import numpy as np

from ....errors import SimlabError
from ....fields import Array
from ... import keys
from ...batch import Batch, shared
from ...composed import Composed, ComposedPlan, chosen_dimension, estimated
from ...keys import Fixed, Part
from ...method import Facts, Locate, Method, Nulls, Output, Plan
from ...model.dimension import RULES
from ...roles import Roles
from ...sieves.basis import Sieve
from ...variances.cluster import Cluster
from .method import _fill, _Group, _members_rngs

_MAX_TERMS = 200  # of AIC's largest candidate, over all functions and their products
_ROWS_PER_TERM = 10  # in that candidate
_ROWS_PER_FINAL_TERM = 4  # once the dimension is raised
_UNDERSMOOTHING = 1.5

Planned = tuple[Composed, ComposedPlan]


def with_fit_rule(method: Method) -> Method:
    """Return a method whose sieve asks for this rule as a `FitRule`, and any other as it is."""
    sieve = method.settings().get("sieve")
    if isinstance(method, Composed) and isinstance(sieve, Sieve) and sieve.dim == "fit":
        return FitRule(name=method.name, method=method)
    return method


def sieve_of(method: Method) -> Sieve:
    """Return the sieve of a method that has one."""
    sieve = method.settings()["sieve"]
    assert isinstance(sieve, Sieve)
    return sieve


def at_dimension(method: Composed, **sieve_keys: Any) -> Composed:
    """Return a method with some keys of its sieve changed."""
    return keys.changed(method, {"sieve": replace(sieve_of(method), **sieve_keys)})


def widest_aic(method: Composed, roles: Roles, n: int, locate: Locate) -> ComposedPlan:
    """Return the plan by which AIC chooses within as much of the sieve's range as the method accepts.

    The variance enters through the design effect of clusters, which takes no correction for leverage.
    """
    sieve = sieve_of(method)
    method = keys.changed(method, {"cluster": Cluster()})
    least = max(sieve.min_dim, sieve.family.smallest(sieve))
    max_terms = min((n - len(roles.linear)) / _ROWS_PER_TERM, _MAX_TERMS)
    for max_dim in range(sieve.max_dim, least, -1):
        planned = _planned(at_dimension(method, dim="aic", max_dim=max_dim), roles, n, locate, max_terms)
        if planned:
            return planned[1]
    return at_dimension(method, dim="aic", max_dim=min(least, sieve.max_dim)).plan(roles, n, locate)


def _planned(method: Composed, roles: Roles, n: int, locate: Locate, max_terms: float) -> Planned | None:
    """Return a method with its plan, or None if it is refused or its sieves have too many terms."""
    try:
        plan = method.plan(roles, n, locate)
    except SimlabError:
        return None
    regressors = plan.fitting.model.regressors
    return (method, plan) if regressors.size - len(regressors.design.linear) <= max_terms else None


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRulePlan(Plan):
    """The plan by which AIC is `choosing`, and the method with its plan `at` any dimension that is allowed."""

    choosing: ComposedPlan
    at: "_Dimensions"

    @property
    def key(self) -> str:
        return self.choosing.key


@dataclass(frozen=True)
class _Dimensions:
    """Call it for the method and its plan at a dimension, or for None. It keeps those that it has made."""

    smallest: Planned
    known: dict[int, Planned | None]

    def __call__(self, dim: int) -> Planned | None:
        if dim not in self.known:
            method, plan = self.smallest
            model = plan.fitting.model
            max_terms = (model.n - len(plan.roles.linear)) / _ROWS_PER_FINAL_TERM
            self.known[dim] = _planned(
                at_dimension(method, dim=dim), plan.roles, model.n, model.locate, max_terms
            )
        return self.known[dim]


@dataclass(frozen=True, kw_only=True)
class FitRule(Method):
    """A `method` whose dimension each sample chooses as a fit does. It has that method's name and keys."""

    name: Fixed[str]
    method: Part[Composed]

    def reads(self, roles: Roles) -> Roles:
        return self.method.reads(roles)

    def plan(self, roles: Roles, n: int, locate: Locate) -> FitRulePlan:
        choosing = widest_aic(self.method, roles, n, locate)
        dims = choosing.fitting.model.regressors.dims
        method = at_dimension(self.method, dim=dims[0])
        smallest = method, method.plan(roles, n, locate)
        entries: dict[str, Any] = {entry.name: getattr(smallest[1], entry.name) for entry in fields(Plan)}
        entries.update(
            footprint={name: ceil(_UNDERSMOOTHING * rows) for name, rows in choosing.footprint.items()},
            effort=choosing.effort,
        )
        return FitRulePlan(**entries, choosing=choosing, at=_Dimensions(smallest, {dims[0]: smallest}))

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, FitRulePlan)
        output = Output(columns={})
        for group in _groups(batch, self, plan):
            of_group = group.method.run(group.batch, group.plan, nulls)
            _fill(output.columns, of_group.columns, group.members)
            _fill(output.fitted, of_group.fitted, group.members)
            _fill(output.problems, of_group.problems, group.members)
            for reason, masks in of_group.empty.items():
                _fill(output.empty.setdefault(reason, {}), masks, group.members)
        return output

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        raise SimlabError(
            "method.sieve.dim=fit is for studies; a fit follows that rule without any method.sieve key"
        )


@shared
def _groups(batch: Batch, method: FitRule, plan: FitRulePlan) -> list[_Group]:
    """Return the replications grouped by their final dimension. No null changes that."""
    choices = chosen_dimension(batch, plan.choosing.fitting).chosen + np.zeros(batch.count, int)
    dims = np.ceil(_UNDERSMOOTHING * choices).astype(int)

    def part(members: Array) -> Batch:
        data = {name: batch.data[name][members] for name in plan.roles.variables}
        return Batch(data, partial(_members_rngs, batch.rngs, members), batch.strict)

    groups = []
    for dim in range(dims.max(), choices.min() - 1, -1):
        members = dims == dim
        if not members.any():
            continue
        planned, samples = plan.at(dim), part(members)
        fails = members.copy()
        if planned:
            fails[members] = np.any(list(estimated(samples, planned[1].fitting).problems.values()), 0)
        lowered = fails & (choices < dim)
        dims[lowered] -= 1
        members &= ~lowered
        if members.any():
            if not planned:
                raise SimlabError(
                    f"the method refuses AIC's choice, dim = {dim}; give method.sieve.dim as a number"
                )
            groups.append(_Group(members, part(members) if lowered.any() else samples, *planned))
    return groups


class _Elsewhere:
    """Refuses the rule for any sieve that a `FitRule` has not taken over, such as that of the instruments."""

    def check(self, *_: object) -> NoReturn:
        raise SimlabError(
            "dim=fit is only for method.sieve, in a method of one step; give a number, aic or bic"
        )

    choose = check


RULES["fit"] = _Elsewhere()
