"""``sieve.dim=adaptive``: each sample gets its own spline, and is then fitted as if that had been given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from ....errors import SimlabError
from ....fields import Array
from ... import keys
from ...batch import Batch, shared
from ...composed import Composed, ComposedPlan
from ...keys import Fixed, Part
from ...method import Columns, Empty, Facts, Locate, Method, Nulls, Output, Plan
from ...model.targets import CurveSettings
from ...numerics.fit import Problems
from ...roles import Roles
from ...sieves.basis import Sieve
from ...traits import INDEPENDENT
from ..parts.instruments import SIEVED
from ..sieve_regression import MeanRegression

if TYPE_CHECKING:
    from .lepski import Choice

_SETTING = "method.sieve.dim=adaptive"
_WEAK = f"the instrument is too weak for {_SETTING}, even at its smallest spline; give a small dim"
_FIXED = {
    "penalty": 0,
    "ridge": 0,
    "weighting": "identity",
    "shape": "none",
    "instrument_terms": (),
    "functions": {},
}


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptivePlan(Plan):
    smallest: ComposedPlan
    levels: dict[int, tuple[Composed, ComposedPlan]] = field(default_factory=dict)  # those met so far

    @property
    def key(self) -> str:
        return self.smallest.key


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """It has the name and the keys of the method that it holds."""

    name: Fixed[str]
    regression: Part[Composed]

    @property
    def spline(self) -> Sieve:
        own = self.settings()["sieve"]
        assert isinstance(own, Sieve)
        return replace(own, kind="spline")

    @property
    def curve(self) -> CurveSettings:
        assert self.regression.features is not None
        return self.regression.features.curve

    def at(self, level: int) -> Composed:
        """At a fixed resolution, and without the uniform band, which is not that of a fixed dimension."""
        from .lepski import dimensions, instrument_sieve

        j, k = dimensions(self.spline, level)
        fixed = {
            "sieve": replace(self.spline, dim=j),
            "instrument_sieve": replace(instrument_sieve(self.spline), dim=k),
            "curve": replace(
                self.curve, bands="pointwise" if self.curve.bands == "uniform" else self.curve.bands
            ),
        }
        return keys.changed(self.regression, fixed)

    def _check(self, roles: Roles) -> None:
        own = keys.values(self.regression)
        sieve, theirs = own["sieve"], own.get("instrument_sieve", Sieve())
        assert isinstance(sieve, Sieve) and isinstance(theirs, Sieve)
        wrong = [key for key, value in _FIXED.items() if own.get(key, value) != value]
        wrong += ["sieve.kind"] * (sieve.kind not in ("poly", "spline"))
        wrong += ["instrument_sieve"] * (theirs not in (Sieve(), Sieve("spline")))
        wrong += ["sieve.degree"] * (sieve.degree == 0) + ["curve.weights"] * (
            self.curve.weights != "gaussian"
        )
        if wrong:
            raise SimlabError(
                f"{_SETTING} sets up its own plain splines and draws, and takes no method.{wrong[0]}; "
                "leave that out, or give dim as a number"
            )
        if roles.linear or len(roles.regressors) > 1 or len(roles.instruments) > 1:
            raise SimlabError(
                f"{_SETTING} needs one nonparametric regressor, no linear one and at most one instrument, not "
                f"{', '.join(dict.fromkeys(roles.regressors + roles.instruments))}; give a number, aic or bic"
            )
        if INDEPENDENT not in self.regression.variance.offers:
            raise SimlabError(
                f"{_SETTING} needs independent data, and so takes no method.variance={own['variance']}; "
                "use robust, or give dim as a number"
            )

    def _thin(self, roles: Roles, n: int, locate: Locate) -> Iterator[str]:
        """A segment with a few rows has residuals near zero, so the test finds a difference in their noise."""
        name, sieve = roles.regressors[0], self.spline
        own = locate(name)
        if _instrument(roles) or sieve.knots != "even" or sieve.mapping != "none" or len(set(own.rows)) < 50:
            return
        counts = np.histogram(own.rows, 8, own.reach(n))[0]
        if counts.min() < counts.mean() / 5:
            yield (
                f"{_SETTING} picks too many terms with even knots, as part of the range of {name} has few "
                "observations; set method.sieve.knots=quantile"
            )

    def plan(self, roles: Roles, n: int, locate: Locate) -> AdaptivePlan:
        self._check(self.regression.criterion.read(roles, self.name))
        smallest = self.at(0).plan(roles, n, locate)
        own: dict[str, Any] = {
            "footprint": {**smallest.footprint, self.key: 4 * int(np.sqrt(n))},
            "effort": smallest.effort + 500,
            "offers": {*smallest.offers} - {SIEVED},
            "warnings": [*smallest.warnings, *self._thin(smallest.roles, n, locate)],
        }
        return AdaptivePlan(
            **{x.name: getattr(smallest, x.name) for x in fields(Plan)} | own, smallest=smallest
        )

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, AdaptivePlan)
        choices, groups = _chosen(batch, self, plan)
        columns, fitted, empty = Columns(), Columns(), Empty()
        problems: Problems = {_WEAK: np.array([not choice.dims for choice in choices])}
        for own, part, method, fixed in groups:
            output = method.run(part, fixed, nulls)
            for whole, found in (
                (columns, output.columns),
                (fitted, output.fitted),
                (problems, output.problems),
                *((empty.setdefault(reason, {}), masks) for reason, masks in output.empty.items()),
            ):
                for name, values in found.items():
                    shape = (batch.count, *np.shape(values)[1:])
                    whole.setdefault(name, np.zeros(shape, np.asarray(values).dtype))[own] = values
        if "sieve/dim" in columns:  # with any terms that empty segments drop
            columns["sieve/dim"] = np.array([choice.dim for choice in choices])
        for j, name in enumerate(self.banded(plan)):
            columns[f"{name}/band"] = np.array([choice.bands[j] for choice in choices])
        return Output(columns, problems, fitted, empty)

    def banded(self, plan: Plan) -> list[str]:
        return [name for name in plan.curves if name in plan.reported and self.curve.bands == "uniform"]

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        assert isinstance(plan, AdaptivePlan)
        (choice,), ((_, part, method, fixed),) = _chosen(batch, self, plan)
        facts: Facts = {"sieve_dim": choice.dim, "candidate_dims": choice.dims}
        facts |= {"canonical_correlations": choice.correlations} if _instrument(plan.roles) else {}
        facts |= {"theta": choice.theta}
        facts |= {"band_critical_values": list(choice.bands)} if choice.bands else {}
        return method.diagnostics(part, fixed) | facts


def _instrument(roles: Roles) -> str | None:
    return next((name for name in roles.instruments if name not in roles.regressors), None)


def _some(rngs: Callable[[], Sequence[Generator]], own: Array) -> list[Generator]:
    return list(compress(rngs(), own))


@shared
def _chosen(
    batch: Batch, method: Adaptive, plan: AdaptivePlan
) -> tuple[list["Choice"], list[tuple[Array, Batch, Composed, ComposedPlan]]]:
    """Each replication's choice, and for each resolution its replications with their method."""
    from .lepski import Band, choose

    roles, level = plan.roles, method.regression.testing.level
    curves = [plan.curves[name] for name in method.banded(plan)]
    bands = [Band(curve.points[0], curve.derivative, level, method.curve.draws) for curve in curves]
    x, y, name = batch.data[roles.regressors[0]], batch.data[str(roles.outcome)], _instrument(roles)
    spline = method.spline
    choices = [
        choose(spline, x[r], batch.data[name][r] if name else None, y[r], bands, rng)
        for r, rng in enumerate(batch.rngs())
    ]
    resolutions, groups = np.array([choice.level for choice in choices]), []
    for resolution in np.unique(resolutions).tolist():
        if resolution not in plan.levels:
            fixed, model = method.at(resolution), plan.smallest.fitting.model
            plan.levels[resolution] = fixed, fixed.plan(roles, batch.n, model.locate)
        own = resolutions == resolution
        data = {variable: batch.data[variable][own] for variable in roles.variables}
        groups.append(
            (own, Batch(data, partial(_some, batch.rngs, own), batch.strict), *plan.levels[resolution])
        )
    return choices, groups


def adapted(method: Method) -> Method:
    """The method itself, unless it is a regression whose sieve asks for this rule."""
    if not (isinstance(method, Composed) and isinstance(method.criterion, MeanRegression)):
        return method
    sieve = method.settings().get("sieve")
    chosen = isinstance(sieve, Sieve) and sieve.dim == "adaptive"
    return Adaptive(name=method.name, regression=method) if chosen else method
