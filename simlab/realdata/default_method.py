"""The method of a fit, with the defaults that real data need.

A study's default sieve is a quartic, whose bias is there to be measured. As an answer on real data it would be
wrong, so a fit without any ``method.sieve`` key takes a cubic spline with knots at quantiles. AIC chooses among
4 to 30 terms, with ten observations or more to a term. That dimension balances bias against variance, and is
multiplied by 1.5, so that the bias is small beside the intervals. The many terms bring high leverages, for which
the variance is HC3, or CR3 with clusters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from math import ceil
from typing import Any

import numpy as np

from .. import seeding
from ..config.access import Access
from ..config.catalogue import Catalogue
from ..config.tree import assigned, nested, tied
from ..core.batch import Batch
from ..core.composed import Composed, ComposedPlan, chosen_dimension, estimated
from ..core.estimators.choice import default_method, needs_independence, read_method, with_default_variance
from ..core.method import Locate, Method, Plan
from ..core.roles import Landmarks
from ..core.tests.base import RESAMPLES
from ..core.traits import CLUSTERED, INDEPENDENT, LEVERAGE, ROW_DRAWS
from ..core.variances.base import VARIANCES
from ..errors import SimlabError
from ..fields import Array
from ..runner.sizes import check_plan
from .sample import Sample

Config = dict[str, Any]

_STUDY_DEFAULTS = {"sieve": {"kind": "poly", "dim": 5}, "instrument_sieve": {"kind": "poly", "dim": "auto"}}
_FEWEST, _MOST = 4, 30  # terms per variable that AIC chooses among
_ROWS_PER_TERM = 10
_MOST_IN_ALL = 200  # terms of the largest candidate, over all functions and their products
_UNDERSMOOTHING = 1.5


def method_config(sample: Sample, settings: Mapping[str, Any]) -> Config:
    """The method's file with the user's keys laid over it, and without the defaults that a fit does not share."""
    catalogue = Catalogue(Access(settings))
    config, source = catalogue.config("method", settings.get("method") or default_method(sample.roles))
    tree = {"method": config, "n": sample.n}
    for key, value in settings.items():
        tree = assigned(tree, key, value) if key.startswith("method.") else tree
    config = tied(tree)["method"]
    if config.get("name") == "python":
        raise SimlabError("method is a Python function, which simlab has no need to fit; call it on the data")
    given = {key.split(".")[1] for key in settings if key.startswith("method.")}
    for key, default in _STUDY_DEFAULTS.items() if source.startswith("packaged") else ():
        if key not in given and config.get(key) == default:
            del config[key]
    return {key: value for key, value in config.items() if (key, value) != ("variance", "auto")}


@dataclass(frozen=True)
class Defaults:
    """Fills in what the user's `config` leaves open."""

    sample: Sample
    config: Config
    seed: int

    def _read(self, more: Config) -> Method:
        """With `more` settings, where the user has none."""
        method = read_method(nested(self.config, more), {"n": self.sample.n})
        return with_default_variance(method, self.sample.roles, self.sample.n, serial=bool(self.sample.time))

    @cached_property
    def _given(self) -> Method:
        method = self._read({})
        if not method.settings().get("standard_errors", True):
            raise SimlabError("method.standard_errors=false is for simulations; leave it out")
        role = "cluster" if self.sample.roles.cluster else "time" if self.sample.time else ""
        if role and self._variance_is_open and (tests := needs_independence(method)):
            raise SimlabError(
                f"{tests[0]} needs independent data, which {role}= rules out; keep to wald tests and intervals"
                + ", or take method.tests=[wild_cluster]" * (role == "cluster")
            )
        return method

    @property
    def _variance_is_open(self) -> bool:
        return "variance" not in self.config

    @cached_property
    def _sorting(self) -> Array:
        """An order of the rows that their order in the file does not change."""
        return np.lexsort([self.sample.data[name][0] for name in self.sample.roles.variables])

    @cached_property
    def _locate(self) -> Locate:
        """Landmarks hold only some rows, which should be neither the file's first nor the smallest."""
        mixed = np.random.default_rng(0).permutation(self._sorting)
        return cache(lambda name: Landmarks.of(self.sample.data[name][:, mixed]))

    def batch(self, plan: Plan) -> Batch:
        """A bootstrap gives each independent row its own weight, so they are then sorted."""
        data, dates = self.sample.data, self.sample.unordered_dates
        if dates and {INDEPENDENT, CLUSTERED}.isdisjoint(plan.offers):
            raise SimlabError(
                f"a long-run variance needs the rows in the order of time, and {dates} shows that they are not; "
                f"add time={dates}"
            )
        if INDEPENDENT in plan.offers and not {RESAMPLES, ROW_DRAWS}.isdisjoint(plan.offers):
            data = {name: values[:, self._sorting] for name, values in data.items()}
        return Batch(data, partial(seeding.generators, self.seed, seeding.METHOD, 0, 1), strict=True)

    def plan(self, method: Method) -> Plan:
        plan = method.plan(self.sample.roles, self.sample.n, self._locate)
        check_plan(plan, self.sample.n)
        return plan

    def method(self) -> tuple[Method, dict[str, str]]:
        """With a note on any sieve that the data chose. Curves get a fine grid and the widest valid band."""
        settings = self._given.settings()
        more, notes = self._adapted_sieve() if self._sieve_is_open else ({}, {})
        if "curve" in settings:
            bands = (
                VARIANCES[str(settings["variance"])].bands
                if settings.get("intervals", "wald") == "wald" or not settings["invert_bands"]
                else "pointwise"
            )
            more |= {"curve": {"points": 101, "bands": bands}}
        return self._read(more), notes

    @property
    def _sieve_is_open(self) -> bool:
        parts = [self.config, self.config.get("first_step"), *(self.config.get("functions") or {}).values()]
        is_given = any(isinstance(part, Mapping) and part.get("sieve") for part in parts)
        return bool(self.sample.roles.functions) and "sieve" in self._given.settings() and not is_given

    def _spline(self, **keys: Any) -> Config:
        """Instruments get splines too, as polynomials of twice the dimension would swing at their edges."""
        settings = self._given.settings()
        kind = {} if settings.get("form") == "snp" else {"kind": "spline", "knots": "quantile"}
        has_default_instruments = "instrument_sieve" in settings and not self.config.get("instrument_sieve")
        return {"sieve": kind | keys} | ({"instrument_sieve": kind} if has_default_instruments else {})

    def _sieve_plan(self, more: Config, most_terms: float) -> ComposedPlan | None:
        """That of the step with the sieve, unless the method refuses these settings or they give too many terms."""
        try:
            plan = self.plan(self._read(more))
        except SimlabError:
            return None
        plan = getattr(plan, "first", plan)
        if not isinstance(plan, ComposedPlan):
            return None
        regressors = plan.fitting.model.regressors
        terms = regressors.size - len(regressors.design.linear)
        return plan if terms <= most_terms or regressors.dim == _FEWEST else None

    def _adapted_sieve(self) -> tuple[Config, dict[str, str]]:
        """Nothing if the method has no AIC, as with a smoother or a law of mass points."""
        rows = self.sample.n - len(self.sample.roles.linear)
        most_terms = min(rows / _ROWS_PER_TERM, _MOST_IN_ALL)
        ranges = (
            self._spline(dim="aic", min_dim=_FEWEST, max_dim=dim) for dim in range(_MOST, _FEWEST - 1, -1)
        )
        choosing = next(filter(None, (self._sieve_plan(more, most_terms) for more in ranges)), None)
        if choosing is None:
            return {}, {}
        chosen = int(np.max(chosen_dimension(self.batch(choosing), choosing.fitting).each or _FEWEST))
        for dim in range(ceil(_UNDERSMOOTHING * chosen), chosen - 1, -1):
            plan = self._sieve_plan(self._spline(dim=dim), rows / 4)
            if plan and not any(
                mask.any() for mask in estimated(self.batch(plan), plan.fitting).problems.values()
            ):
                break
        more = self._spline(dim=dim)
        if self._variance_is_open and plan and LEVERAGE in plan.offers and isinstance(self._given, Composed):
            if CLUSTERED in plan.offers:
                more |= {"variance": "cluster", "cluster": {"correction": "cr3"}}
            elif INDEPENDENT in plan.offers:
                has_many_regressors = (
                    self._given.settings()["variance"] == "hc1"
                )  # HC3 would count them twice
                more |= {"variance": "hc2" if has_many_regressors else "hc3"}
        kind = "a cubic spline with knots at quantiles" if "kind" in more["sieve"] else "a polynomial"
        return more, {"sieve": f"{kind}; AIC chose dim = {chosen}, which is raised to {dim} against bias"}
