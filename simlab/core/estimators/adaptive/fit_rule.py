"""The method behind ``method.sieve.dim=fit``: in each sample, the dimension that ``simlab fit`` would take.

1. AIC chooses among `min_dim` to `max_dim` terms, or to fewer, so that ten observations or more are left to a term.
2. Its choice is multiplied by 1.5, and lowered again for as long as the estimation fails.
3. The method runs as if that dimension had been given. So its instruments follow, as they do in a fit.

`realdata/default_method.py` takes the same steps on one sample, and the tests hold the two together.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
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
from ...panels import gathered
from ...roles import Roles
from ...sieves.basis import Sieve
from ...variances.cluster import Cluster
from .method import _Group, _members_rngs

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


@dataclass(frozen=True, eq=False)
class Dimensions:
    """A method at the dimensions that samples of n rows allow, of which `df` are free. It keeps the plans it makes."""

    method: Composed
    roles: Roles
    n: int
    df: int
    locate: Locate
    _known: dict[int, Planned | None] = field(default_factory=dict, init=False)

    @cached_property
    def choosing(self) -> ComposedPlan:
        """The plan by which AIC chooses, within as much of the sieve's range as the method accepts.

        The variance enters through the design effect of clusters. A fit takes that before it settles on CR3.
        """
        method, sieve = self.method, sieve_of(self.method)
        cluster = method.settings()["cluster"]
        if isinstance(cluster, Cluster) and cluster.correction == "cr3":
            method = keys.changed(method, {"cluster": replace(cluster, correction="stata")})
        least = min(max(sieve.min_dim, sieve.family.smallest(sieve)), sieve.max_dim)
        max_terms = min(self._rows_for_sieve / _ROWS_PER_TERM, _MAX_TERMS)
        for max_dim in range(sieve.max_dim, least, -1):
            planned = self._planned(at_dimension(method, dim="aic", max_dim=max_dim), max_terms)
            if planned:
                return planned[1]
        return at_dimension(method, dim="aic", max_dim=least).plan(self.roles, self.n, self.locate)

    @property
    def least(self) -> int:
        return self.choosing.fitting.model.regressors.dims[0]

    def at(self, dim: int) -> Planned | None:
        """Return the method and its plan at a dimension, or None if that is not allowed."""
        if dim not in self._known:
            max_terms = self._rows_for_sieve / _ROWS_PER_FINAL_TERM if dim > self.least else np.inf
            self._known[dim] = self._planned(at_dimension(self.method, dim=dim), max_terms)
        return self._known[dim]

    def chosen(self, batch: Batch) -> Array:
        """Return each replication's final dimension, ``(R,)``."""
        choices = chosen_dimension(batch, self.choosing.fitting).chosen + np.zeros(batch.count, int)
        dims = np.ceil(_UNDERSMOOTHING * choices).astype(int)
        for dim in range(dims.max(), choices.min(), -1):
            fails = (dims == dim) & (choices < dim)
            planned = self.at(dim) if fails.any() else None
            if planned:
                problems = estimated(_part(batch, self.roles, fails.copy()), planned[1].fitting).problems
                fails[fails] = np.any(list(problems.values()), 0)
            dims -= fails
        return dims

    @property
    def _rows_for_sieve(self) -> int:
        return self.df - len(self.roles.linear)

    def _planned(self, method: Composed, max_terms: float) -> Planned | None:
        """Return a method with its plan, or None if it is refused or its sieves have too many terms."""
        try:
            plan = method.plan(self.roles, self.n, self.locate)
        except SimlabError:
            return None
        regressors = plan.fitting.model.regressors
        return (method, plan) if regressors.size - len(regressors.design.linear) <= max_terms else None


def _part(batch: Batch, roles: Roles, members: Array) -> Batch:
    """Return some replications as a batch."""
    data = {name: batch.data[name][members] for name in roles.variables}
    return Batch(data, partial(_members_rngs, batch.rngs, members), batch.strict)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRulePlan(Plan):
    """The plan at the least dimension, with the means to choose and plan any other."""

    dimensions: Dimensions

    @property
    def key(self) -> str:
        return self.dimensions.choosing.key


@dataclass(frozen=True, kw_only=True)
class FitRule(Method):
    """A `method` whose dimension each sample chooses as a fit does. It has that method's name and keys."""

    name: Fixed[str]
    method: Part[Composed]

    def reads(self, roles: Roles) -> Roles:
        return self.method.reads(roles)

    def plan(self, roles: Roles, n: int, locate: Locate) -> FitRulePlan:
        dimensions = Dimensions(self.method, self.reads(roles), n, n, locate)
        choosing = dimensions.choosing
        smallest = at_dimension(self.method, dim=dimensions.least).plan(roles, n, locate)
        entries: dict[str, Any] = {entry.name: getattr(smallest, entry.name) for entry in fields(Plan)}
        entries.update(
            footprint={name: ceil(_UNDERSMOOTHING * rows) for name, rows in choosing.footprint.items()},
            effort=choosing.effort,
        )
        return FitRulePlan(**entries, dimensions=dimensions)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, FitRulePlan)
        groups = _groups(batch, self, plan)
        return gathered([(x.members, x.method.run(x.batch, x.plan, nulls)) for x in groups])

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        raise SimlabError(
            "method.sieve.dim=fit is for studies; a fit follows that rule without any method.sieve key"
        )


@shared
def _groups(batch: Batch, method: FitRule, plan: FitRulePlan) -> list[_Group]:
    """Return the replications grouped by their final dimension. No null changes that."""
    dims = plan.dimensions.chosen(batch)
    groups = []
    for dim in np.unique(dims).tolist():
        planned = plan.dimensions.at(dim)
        if not planned:
            raise SimlabError(f"the method refuses AIC's choice of {dim}; give method.sieve.dim as a number")
        groups.append(_Group(dims == dim, _part(batch, plan.roles, dims == dim), *planned))
    return groups


class _Elsewhere:
    """Refuses the rule for any sieve that a `FitRule` has not taken over, such as that of the instruments."""

    def check(self, *_: object) -> NoReturn:
        raise SimlabError(
            "dim=fit is only for method.sieve, in a method of one step; give a number, aic or bic"
        )

    choose = check


RULES["fit"] = _Elsewhere()
