"""The method behind ``method.sieve.dim=adaptive``, for ``sieve_ls`` and ``sieve_iv``.

`Adaptive` wraps the regression that the user has asked for. On a batch, it

1. lets lepski.py choose each sample's resolution, and the critical values of its uniform bands;
2. runs the regression on each group of samples with one resolution, as if that spline had been given;
3. puts the groups' results together, and adds the critical values.

So pointwise intervals and tests treat the chosen dimension as fixed, and only the uniform bands allow for the choice.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ....errors import SimlabError
from ... import keys
from ...batch import Batch, shared
from ...composed import Composed, ComposedPlan
from ...keys import Fixed, Part
from ...method import Facts, Locate, Method, Nulls, Output, Plan, require_row_roles
from ...model.targets import CurveSettings
from ...roles import Roles
from ...sieves.basis import Sieve
from ...traits import INDEPENDENT
from ..parts.instruments import SIEVED
from ..sieve_regression import MeanRegression
from .chosen import Chosen, by_choice, run_each
from .lepski import Band, Choice, choose, dimensions, instrument_sieve

_SETTING = "method.sieve.dim=adaptive"
_WEAK = f"the instrument is too weak for {_SETTING}, even at its smallest spline; give a small dim"
_REQUIRED_VALUES = {  # of the keys that the rule's theory does not cover
    "penalty": 0,
    "ridge": 0,
    "weighting": "identity",
    "shape": "none",
    "instrument_terms": (),
    "functions": {},
    "bias_correction": "none",
}


def adapted(method: Method) -> Method:
    """Return a regression whose sieve asks for this rule as an `Adaptive`, and any other method as it is."""
    if isinstance(method, Composed) and isinstance(method.criterion, MeanRegression):
        sieve = method.settings().get("sieve")
        if isinstance(sieve, Sieve) and sieve.dim == "adaptive":
            return Adaptive(name=method.name, regression=method)
    return method


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptivePlan(Plan):
    """The plan at the `smallest` spline, and the regression with its plan at each resolution met so far."""

    smallest: ComposedPlan
    by_resolution: dict[int, tuple[Composed, ComposedPlan]] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return self.smallest.key


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """A regression whose spline each sample chooses. It has the name and the keys of the `regression`."""

    name: Fixed[str]
    regression: Part[Composed]

    def check_rows(self, roles: Roles) -> None:
        require_row_roles(f"{self.name} with {_SETTING}", roles, offers=())

    def plan(self, roles: Roles, n: int, locate: Locate) -> AdaptivePlan:
        self._check_keys()
        self._check_design(self.regression.criterion.read(roles, self.name))
        smallest = self.at(0).plan(roles, n, locate)
        entries: dict[str, Any] = {entry.name: getattr(smallest, entry.name) for entry in fields(Plan)}
        entries.update(
            footprint={**smallest.footprint, self.key: 4 * int(np.sqrt(n))},
            effort=smallest.effort + 500,
            offers=set(smallest.offers) - {SIEVED},
            warnings=[*smallest.warnings, *self._thin_range_warnings(smallest.roles, n, locate)],
        )
        return AdaptivePlan(**entries, smallest=smallest)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        assert isinstance(plan, AdaptivePlan)
        choices, groups = _choices_and_groups(batch, self, plan)
        output = run_each(groups, nulls)
        is_weak = np.array([not choice.dims for choice in choices])
        output = replace(output, problems={_WEAK: is_weak} | output.problems)

        if "sieve/dim" in output.columns:  # the chosen dimension counts the terms of empty segments too
            output.columns["sieve/dim"] = np.array([choice.dim for choice in choices])
        for j, name in enumerate(self.banded(plan)):
            output.columns[f"{name}/band"] = np.array([choice.bands[j] for choice in choices])
        return output

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        assert isinstance(plan, AdaptivePlan)
        (choice,), (group,) = _choices_and_groups(batch, self, plan)
        facts = group.method.diagnostics(group.batch, group.plan)
        facts["sieve_dim"] = choice.dim
        facts["candidate_dims"] = choice.dims
        if _instrument(plan.roles):
            facts["canonical_correlations"] = choice.correlations
        facts["theta"] = choice.theta
        if choice.bands:
            facts["band_critical_values"] = list(choice.bands)
        return facts

    def at(self, resolution: int) -> Composed:
        """Return the regression at a fixed resolution. It leaves out the uniform band, which the rule supplies."""
        j, k = dimensions(self.spline, resolution)
        bands = "pointwise" if self.curve.bands == "uniform" else self.curve.bands
        fixed = {
            "sieve": replace(self.spline, dim=j),
            "instrument_sieve": replace(instrument_sieve(self.spline), dim=k),
            "curve": replace(self.curve, bands=bands),
        }
        return keys.changed(self.regression, fixed)

    def banded(self, plan: Plan) -> list[str]:
        """Return the names of the curves that get a uniform band."""
        if self.curve.bands != "uniform":
            return []
        return [name for name in plan.curves if name in plan.reported]

    @property
    def spline(self) -> Sieve:
        sieve = self.settings()["sieve"]
        assert isinstance(sieve, Sieve)
        return replace(sieve, kind="spline")

    @property
    def curve(self) -> CurveSettings:
        assert self.regression.function_targets is not None
        return self.regression.function_targets.curve

    def _check_keys(self) -> None:
        settings = keys.values(self.regression)
        sieve = settings["sieve"]
        assert isinstance(sieve, Sieve)
        allowed = {key: settings.get(key, value) == value for key, value in _REQUIRED_VALUES.items()}
        allowed["sieve.kind"] = sieve.kind in ("poly", "spline")  # the first is the default
        allowed["instrument_sieve"] = settings.get("instrument_sieve", Sieve()) in (Sieve(), Sieve("spline"))
        allowed["sieve.degree"] = sieve.degree > 0
        allowed["curve.weights"] = self.curve.weights == "gaussian"
        for key, is_allowed in allowed.items():
            if not is_allowed:
                raise SimlabError(
                    f"{_SETTING} sets up its own plain splines and draws, and takes no method.{key}; "
                    "leave that out, or give dim as a number"
                )

    def _check_design(self, roles: Roles) -> None:
        if roles.linear or len(roles.regressors) > 1 or len(roles.instruments) > 1:
            raise SimlabError(
                f"{_SETTING} needs one nonparametric regressor, no linear one and at most one instrument, not "
                f"{', '.join(dict.fromkeys(roles.regressors + roles.instruments))}; give a number, aic or bic"
            )
        if INDEPENDENT not in self.regression.variance.offers:
            variance = self.settings()["variance"]
            raise SimlabError(
                f"{_SETTING} needs independent data, and so takes no method.variance={variance}; "
                "use robust, or give dim as a number"
            )

    def _thin_range_warnings(self, roles: Roles, n: int, locate: Locate) -> list[str]:
        """Warn of even knots in a regression whose regressor is scarce in part of its range.

        A segment with a few rows has residuals near zero, so the test sees a difference in their noise.
        """
        name = roles.regressors[0]
        landmarks = locate(name)
        has_even_knots = self.spline.knots == "even" and self.spline.mapping == "none"
        if _instrument(roles) or not has_even_knots or len(set(landmarks.rows)) < 50:
            return []
        counts, _ = np.histogram(landmarks.rows, 8, landmarks.reach(n))
        if counts.min() >= counts.mean() / 5:
            return []
        return [
            f"{_SETTING} picks too many terms with even knots, as part of the range of {name} has few "
            "observations; set method.sieve.knots=quantile"
        ]


def _instrument(roles: Roles) -> str | None:
    """Return the name of the excluded instrument, or None in a regression."""
    return next((name for name in roles.instruments if name not in roles.regressors), None)


@shared
def _choices_and_groups(
    batch: Batch, method: Adaptive, plan: AdaptivePlan
) -> tuple[list[Choice], list[Chosen]]:
    """Return each replication's choice, and the replications grouped by it. No null changes either."""
    roles, spline = plan.roles, method.spline
    curves = [plan.curves[name] for name in method.banded(plan)]
    level = method.regression.testing.level
    bands = [Band(curve.points[0], curve.derivative, level, method.curve.draws) for curve in curves]
    x = batch.data[roles.regressors[0]]
    y = batch.data[str(roles.outcome)]
    instrument = _instrument(roles)
    choices = []
    for r, rng in enumerate(batch.rngs()):
        w = batch.data[instrument][r] if instrument else None
        choices.append(choose(spline, x[r], w, y[r], bands, rng))

    def planned(resolution: int) -> tuple[Composed, ComposedPlan]:
        if resolution not in plan.by_resolution:
            regression = method.at(resolution)
            locate = plan.smallest.fitting.model.locate
            plan.by_resolution[resolution] = regression, regression.plan(roles, batch.n, locate)
        return plan.by_resolution[resolution]

    return choices, by_choice(batch, roles, np.array([choice.resolution for choice in choices]), planned)
