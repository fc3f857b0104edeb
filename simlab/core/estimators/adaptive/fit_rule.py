"""The rule by which ``simlab fit`` chooses a sieve's dimension, and ``method.sieve.dim=fit``, which names it.

1. AIC chooses among `min_dim` to `max_dim` terms, or to fewer, so that ten observations or more are left to a term.
2. That choice balances bias against variance. It is multiplied by 1.5, so that the bias is small beside the intervals,
   and lowered again for as long as the estimation fails.
3. The method runs as if that dimension had been given. So its instruments follow.

`SieveRule` takes the first two steps, for `FitRule` and for the defaults of a fit in `realdata/default_method.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from math import ceil
from typing import Any, NoReturn

import numpy as np

from ....errors import SimlabError
from ....fields import Array
from ... import keys
from ...batch import Batch, shared
from ...composed import Composed, ComposedPlan, chosen_dimension, estimated
from ...groups import Group, split
from ...keys import Fixed, Part
from ...method import Facts, Locate, Method, Nulls, Output, Plan
from ...model.dimension import RULES
from ...roles import Roles
from ...sieves.basis import Sieve
from ...variances.cluster import Cluster
from ...within import alike, within
from .chosen import Chosen, by_choice, run_each

_MAX_TERMS = 200  # of AIC's largest candidate, over all functions and their products
_ROWS_PER_TERM = 10  # in that candidate
_ROWS_PER_FINAL_TERM = 4  # once the dimension is raised
_UNDERSMOOTHING = 1.5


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


@dataclass(frozen=True, eq=False)
class SieveRule:
    """The rule for one method. It keeps the plans that it makes.

    Attributes
    ----------
    plan_with : gives the method's plan under some keys of its sieve, or refuses them.
    least, most : the range of AIC's choice.
    """

    plan_with: Callable[..., ComposedPlan]
    roles: Roles
    least: int
    most: int
    _plans: dict[str, ComposedPlan | None] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, method: Composed, roles: Roles, n: int, locate: Locate) -> "SieveRule":
        """Return the rule within the range that a method's sieve states."""
        sieve = sieve_of(method)
        least = min(max(sieve.min_dim, sieve.family.smallest(sieve)), sieve.max_dim)
        return cls(partial(_plan_with, method, roles, n, locate), method.reads(roles), least, sieve.max_dim)

    def choosing(self, df: int) -> ComposedPlan:
        """Return the plan by which AIC chooses, given the rows less any absorbed effects."""
        max_terms = min((df - len(self.roles.linear)) / _ROWS_PER_TERM, _MAX_TERMS)
        for max_dim in range(self.most, self.least, -1):
            plan = self._plan(max_terms, dim="aic", min_dim=self.least, max_dim=max_dim)
            if plan:
                return plan
        smallest = {"dim": "aic", "min_dim": self.least, "max_dim": self.least}
        return self._plan(np.inf, **smallest) or self.plan_with(**smallest)  # which then says why not

    def at(self, dim: int, max_terms: float = np.inf) -> ComposedPlan | None:
        """Return the plan at a dimension, or None if that is not allowed."""
        return self._plan(max_terms, dim=dim)

    def chosen(self, batch: Batch) -> tuple[Array, Array]:
        """Return each replication's choice by AIC and its final dimension, both ``(R,)``."""
        df = within(batch, self.roles).df
        dimension = chosen_dimension(batch, self.choosing(df).fitting)
        choices = np.maximum(dimension.chosen, np.full(batch.count, self.least))
        dims = np.ceil(_UNDERSMOOTHING * choices).astype(int)
        max_terms = (df - len(self.roles.linear)) / _ROWS_PER_FINAL_TERM
        for dim in range(dims.max(), choices.min(), -1):
            fails = (dims == dim) & (choices < dim)
            plan = self.at(dim, max_terms) if fails.any() else None
            if plan:
                (group,) = split(batch, [fails.copy()], self.roles.variables)
                problems = estimated(group.batch, plan.fitting).problems
                fails[fails] = np.any(list(problems.values()), 0)
            dims -= fails
        return choices, dims

    def _plan(self, max_terms: float, **sieve_keys: Any) -> ComposedPlan | None:
        """Return the plan under some keys, or None if they are refused or give the sieves too many terms."""
        name = repr(sieve_keys)
        if name not in self._plans:
            try:
                self._plans[name] = self.plan_with(**sieve_keys)
            except SimlabError:
                self._plans[name] = None
        plan = self._plans[name]
        if plan is None:
            return None
        regressors = plan.fitting.model.regressors
        terms = regressors.size - len(regressors.design.linear)
        return plan if terms <= max_terms or regressors.dim <= self.least else None


def _plan_with(method: Composed, roles: Roles, n: int, locate: Locate, **sieve_keys: Any) -> ComposedPlan:
    """The variance enters AIC through the design effect of clusters. A fit takes that before it settles on CR3."""
    cluster = method.settings()["cluster"]
    if sieve_keys["dim"] == "aic" and isinstance(cluster, Cluster) and cluster.correction == "cr3":
        method = keys.changed(method, {"cluster": replace(cluster, correction="stata")})
    return at_dimension(method, **sieve_keys).plan(roles, n, locate)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRulePlan(Plan):
    """The plan at the least dimension, with the means to choose and plan any other."""

    rule: SieveRule
    choosing: ComposedPlan

    @property
    def key(self) -> str:
        return self.choosing.key


@dataclass(frozen=True, kw_only=True)
class FitRule(Method):
    """A `method` whose dimension each sample chooses as a fit does. It has that method's name and keys."""

    name: Fixed[str]
    method: Part[Composed]

    def reads(self, roles: Roles) -> Roles:
        return self.method.reads(roles)

    def check_rows(self, roles: Roles) -> None:
        self.method.check_rows(roles)

    def plan(self, roles: Roles, n: int, locate: Locate) -> FitRulePlan:
        rule = SieveRule.of(self.method, roles, n, locate)
        choosing = rule.choosing(n)
        smallest = rule.plan_with(dim=rule.least)
        entries: dict[str, Any] = {entry.name: getattr(smallest, entry.name) for entry in fields(Plan)}
        entries.update(
            footprint={name: ceil(_UNDERSMOOTHING * rows) for name, rows in choosing.footprint.items()},
            effort=choosing.effort,
        )
        return FitRulePlan(**entries, rule=rule, choosing=choosing)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        return run_each(self.groups(batch, plan), nulls)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        (group,) = self.groups(batch, plan)
        return group.method.diagnostics(group.batch, group.plan)

    def groups(self, batch: Batch, plan: Plan) -> list[Chosen]:
        """Return the replications grouped by their final dimension. No null changes that."""
        assert isinstance(plan, FitRulePlan)
        return _groups(batch, self, plan)


@shared
def _groups(batch: Batch, method: FitRule, plan: FitRulePlan) -> list[Chosen]:
    dims = np.empty(batch.count, int)
    for part in alike(batch, plan.roles) or [Group(np.ones(batch.count, bool), batch)]:
        _, dims[part.members] = plan.rule.chosen(part.batch)

    def planned(dim: int) -> tuple[Composed, ComposedPlan]:
        at_dim = plan.rule.at(dim)
        if not at_dim:
            raise SimlabError(f"the method refuses AIC's choice of {dim}; give method.sieve.dim as a number")
        return at_dimension(method.method, dim=dim), at_dim

    return by_choice(batch, plan.roles, dims, planned)


class _Elsewhere:
    """Refuses the rule for any sieve that a `FitRule` has not taken over, such as that of the instruments."""

    def check(self, *_: object) -> NoReturn:
        raise SimlabError(
            "dim=fit is only for method.sieve, in a method of one step; give a number, aic or bic"
        )

    choose = check


RULES["fit"] = _Elsewhere()
