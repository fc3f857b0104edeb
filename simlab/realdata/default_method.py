"""The method of a fit, with the defaults that real data need.

A study's default sieve is a quartic, whose bias is there to be measured. As an answer on real data it would be
wrong, so a fit without any ``method.sieve`` key follows this rule:

1. The sieve is a cubic spline with knots at quantiles.
2. `core/estimators/adaptive/fit_rule.py` chooses its dimension: half as much again as AIC's, from 4 to 30 terms.
3. The many terms bring high leverages, for which the variance is HC3, or CR3 with clusters.

`method_config` gathers what the user has said, and `Defaults` fills in the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .. import seeding
from ..config.access import Access
from ..config.catalogue import Catalogue
from ..config.tree import assigned, nested, tied
from ..core.batch import Batch
from ..core.composed import Composed, ComposedPlan
from ..core.estimators.adaptive.fit_rule import SieveRule
from ..core.estimators.choice import (
    default_method,
    needs_independence,
    read_method,
    widest_band,
    with_default_variance,
)
from ..core.method import Locate, Method, Plan
from ..core.panels import has_hat_matrix
from ..core.roles import Landmarks
from ..core.tests.base import RESAMPLES
from ..core.traits import CLUSTERED, INDEPENDENT, LEVERAGE, ROW_DRAWS
from ..errors import SimlabError
from ..fields import Array
from ..runner.sizes import check_plan
from .sample import Sample

Config = dict[str, Any]

_STUDY_DEFAULTS = {"sieve": {"kind": "poly", "dim": 5}, "instrument_sieve": {"kind": "poly", "dim": "auto"}}
MIN_DIM = 4  # the terms for each variable that AIC chooses among
MAX_DIM = 30
_CURVE_POINTS = 101


def method_config(sample: Sample, settings: Mapping[str, Any]) -> Config:
    """Return the method's file with the user's keys laid over it, and without the defaults of a study."""
    name = settings.get("method") or default_method(sample.roles)
    config, source = Catalogue(Access(settings)).config("method", name)
    overrides = {key: value for key, value in settings.items() if key.startswith("method.")}
    tree = {"method": config, "n": sample.n}
    for key, value in overrides.items():
        tree = assigned(tree, key, value)
    config = dict(tied(tree)["method"])
    if config.get("name") == "python":
        raise SimlabError("method is a Python function, which simlab has no need to fit; call it on the data")

    if source.startswith("packaged"):
        given = {key.split(".")[1] for key in overrides}
        for key, default in _STUDY_DEFAULTS.items():
            if key not in given and config.get(key) == default:
                del config[key]
    if config.get("variance") == "auto":
        del config["variance"]
    return config


def with_panel_clusters(sample: Sample, config: Config) -> Sample:
    """Return the sample with its absorbed units as the clusters, unless other keys decide the variance."""
    if (
        not sample.units
        or sample.roles.cluster
        or sample.time
        or config.get("variance", "cluster") != "cluster"
    ):
        return sample
    note = f"the errors are clustered by {sample.units}, the largest absorbed set of units; cluster= changes that"
    return replace(sample, roles=replace(sample.roles, cluster=sample.units), notes=(*sample.notes, note))


@dataclass(frozen=True)
class Defaults:
    """Completes the user's `config` of a method for a sample, and makes the plan and the batch that it runs on."""

    sample: Sample
    config: Config
    seed: int

    def method(self) -> tuple[Method, dict[str, str]]:
        """Return the complete method, and a note on its sieve if the data chose one.

        Curves get a fine grid, and the widest band that is valid.
        """
        defaults: Config = {}
        notes: dict[str, str] = {}
        if self._sieve_is_open:
            defaults, notes = self._adapted_sieve()
        settings = self._given_method.settings()
        if "curve" in settings:
            inverts_a_test = settings.get("intervals", "wald") != "wald" and settings["invert_bands"]
            bands = "pointwise" if inverts_a_test else widest_band(self._given_method)
            defaults["curve"] = {"points": _CURVE_POINTS, "bands": bands}
        return self._method_with(defaults), notes

    def plan(self, method: Method) -> Plan:
        """Return the method's plan for this sample, unless it is too large to run."""
        plan = method.plan(self.sample.roles, self.sample.n, self._locate)
        check_plan(plan, self.sample.n)
        return plan

    def batch(self, plan: Plan) -> Batch:
        """Return the sample as a batch of one, with its rows in an order that suits the plan."""
        dates = self.sample.unordered_dates
        is_long_run = INDEPENDENT not in plan.offers and CLUSTERED not in plan.offers
        if dates and is_long_run:
            raise SimlabError(
                f"a long-run variance needs the rows in the order of time, and {dates} shows that they are not; "
                f"add time={dates}"
            )
        draws_for_rows = RESAMPLES in plan.offers or ROW_DRAWS in plan.offers
        if INDEPENDENT in plan.offers and draws_for_rows:
            # A bootstrap gives each row its own weight, which must not depend on its place in the file.
            return self._batch_of({name: x[:, self._sorted_rows] for name, x in self.sample.data.items()})
        return self._batch_of(self.sample.data)

    def _batch_of(self, data: Mapping[str, Array]) -> Batch:
        return Batch(data, partial(seeding.generators, self.seed, seeding.METHOD, 0, 1), strict=True)

    @cached_property
    def _sorted_rows(self) -> Array:
        """An order of the rows that their order in the file does not change."""
        variables = [self.sample.data[name][0] for name in self.sample.roles.variables]
        # A panel may be large, and one variable without ties is far quicker to sort.
        if self.sample.roles.absorb:
            for values in variables:
                order = np.argsort(values)
                if np.diff(values[order]).all():
                    return order
        return np.lexsort(variables)

    @cached_property
    def _locate(self) -> Locate:
        """Gives a variable's landmarks. They hold only some rows, which should not be the first or the smallest."""
        shuffled = np.random.default_rng(0).permutation(self._sorted_rows)
        return cache(lambda name: Landmarks.of(self.sample.data[name][:, shuffled]))

    # What the user has given

    def _method_with(self, defaults: Config) -> Method:
        """Return the user's method, with the `defaults` wherever the user has no setting."""
        method = read_method(nested(self.config, defaults), {"n": self.sample.n})
        return with_default_variance(method, self.sample.roles, self.sample.n, serial=bool(self.sample.time))

    @cached_property
    def _given_method(self) -> Method:
        """The method as the user has given it, once it is known to suit a fit."""
        method = self._method_with({})
        method.check_rows(self.sample.roles)
        if not method.settings().get("standard_errors", True):
            raise SimlabError("method.standard_errors=false is for simulations; leave it out")
        if (
            self._variance_is_open
            and not self.sample.roles.absorb
            and (self.sample.roles.cluster or self.sample.time)
        ):
            self._refuse_tests_for_independent_data(method)
        return method

    def _refuse_tests_for_independent_data(self, method: Method) -> None:
        tests = needs_independence(method)
        if not tests:
            return
        key = "cluster" if self.sample.roles.cluster else "time"
        message = (
            f"{tests[0]} needs independent data, which {key}= rules out; keep to wald tests and intervals"
        )
        if key == "cluster":
            message += ", or take method.tests=[wild_cluster]"
        raise SimlabError(message)

    @property
    def _variance_is_open(self) -> bool:
        return "variance" not in self.config

    @property
    def _sieve_is_open(self) -> bool:
        """Whether the method needs a sieve, and the user has given none: for it, its first step or any function."""
        if not self.sample.roles.functions or "sieve" not in self._given_method.settings():
            return False
        functions = self.config.get("functions") or {}
        parts = [self.config, self.config.get("first_step"), *functions.values()]
        return not any(isinstance(part, Mapping) and part.get("sieve") for part in parts)

    # The rule for the sieve

    def _adapted_sieve(self) -> tuple[Config, dict[str, str]]:
        """Return the settings that the rule gives, and a note; or nothing if the method has no AIC."""
        rule = SieveRule(self._sieve_plan, self.sample.roles, MIN_DIM, MAX_DIM)
        try:
            rule.choosing(self.sample.n)
        except SimlabError:  # as with a smoother, or a law of mass points
            return {}, {}
        aic_dim, dim = (int(dims[0]) for dims in rule.chosen(self._batch_of(self.sample.data)))
        plan = rule.at(dim)
        defaults = self._spline(dim=dim)
        if plan:
            defaults |= self._variance_for_high_leverage(plan)
        kind = "a cubic spline with knots at quantiles" if "kind" in defaults["sieve"] else "a polynomial"
        return defaults, {
            "sieve": f"{kind}; AIC chose dim = {aic_dim}, which is raised to {dim} against bias"
        }

    def _variance_for_high_leverage(self, plan: ComposedPlan) -> Config:
        """Return the settings of HC3 or CR3, if the variance is open and the estimator has leverages."""
        method = self._given_method
        if not self._variance_is_open or LEVERAGE not in plan.offers or not isinstance(method, Composed):
            return {}
        if method.variance.critical == "satterthwaite":  # which has chosen HC2 or CR2
            return {}
        if not has_hat_matrix(self._batch_of(self.sample.data), plan.roles, CLUSTERED in plan.offers):
            return {}
        if CLUSTERED in plan.offers:
            band = {} if "cluster" in self.config else {"band_variance": "jackknife"}
            return {"variance": "cluster", "cluster": {"correction": "cr3"}} | band
        if INDEPENDENT in plan.offers:
            # HC1 is the default only with many linear regressors, which HC3 would count twice.
            return {"variance": "hc2" if method.settings()["variance"] == "hc1" else "hc3"}
        return {}

    @cached_property
    def _knots(self) -> str:
        """The kind of knots. A heap in a variable of many values, as at zero, would swallow those at quantiles."""
        for function in self.sample.roles.nonparametric:
            for name in function.arguments:
                counts = np.unique(self.sample.data[name], return_counts=True)[1]
                if len(counts) > MAX_DIM and counts.max() > self.sample.n / 4:
                    return "distinct"
        return "quantile"

    def _spline(self, **sieve_keys: Any) -> Config:
        """Return the settings of a spline sieve with these keys. An SNP density keeps its polynomials."""
        settings = self._given_method.settings()
        kind = {} if settings.get("form") == "snp" else {"kind": "spline", "knots": self._knots}
        defaults = {"sieve": kind | sieve_keys}
        # An endogenous function's instruments get splines too, as polynomials of twice its dimension would swing
        # at their edges.
        roles = self.sample.roles
        arguments = {name for function in roles.functions for name in function.arguments}
        is_endogenous = not arguments <= set(roles.instruments)
        if is_endogenous and "instrument_sieve" in settings and not self.config.get("instrument_sieve"):
            defaults["instrument_sieve"] = kind
        return defaults

    def _sieve_plan(self, **sieve_keys: Any) -> ComposedPlan:
        """Return the plan of the step that has the sieve, for a spline with these keys."""
        plan = self.plan(self._method_with(self._spline(**sieve_keys)))
        plan = getattr(plan, "first", plan)  # of two steps, the first has the sieve
        if not isinstance(plan, ComposedPlan):
            raise SimlabError(f"method {self._given_method.name} has no AIC here; give method.sieve.dim")
        return plan
