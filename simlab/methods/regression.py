"""Sieve least squares, and the steps that the other minimum distance methods share with it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

from ..core.additive import Additive, Location, Roughness
from ..core.distance import Distance, Linear
from ..core.errors import Infeasible
from ..core.fields import Array, NonNegative, Range
from ..core.fit import Problems, first_stage_f, rank_problems
from ..core.linalg import Span, cross, project, span
from ..core.monotone import monotone
from ..core.optimise import Minimum
from ..core.sieves.basis import Sieve
from ..core.weighting import Continuous, optimally_weighted
from ..expressions import parse
from ..roles import Roles
from .base import Batch, Locate, Nulls, Output, Plan
from .design import Layout, Part, Sized
from .sieve import dimension_in_use
from .targets import check_interval
from .testing import Estimate, Testing, TestingMethod


@dataclass(frozen=True)
class Designs:
    regressors: Sized
    instruments: Sized | None = None


def _moments(batch: Batch, plan: Plan, instruments: Span, y: Array, x: Array) -> tuple[Array, Array] | None:
    """The instruments' coordinates of y and x. Nested sieves take theirs from the largest one's."""
    ours, theirs = plan.details.regressors, plan.details.instruments
    if ours.rule or theirs.rule:
        return None
    k, j = x.shape[1], instruments.rows.shape[1]
    of_y = batch.largest((theirs.key, plan.roles.outcome), j, lambda: project(instruments.rows, y))
    of_x = batch.largest((theirs.key, ours.key), (k, j), lambda: cross(x, instruments.rows))
    return instruments.transformed(of_y[:, :j]), instruments.transformed(of_x[:, :k, :j])


@dataclass(frozen=True, kw_only=True)
class Regression(TestingMethod):
    """A subclass overrides what sets it apart from least squares."""

    penalty: NonNegative = 0.0
    roughness: Roughness = field(default_factory=Roughness)
    penalty_in_variance: bool = True

    def designs(self, roles: Roles, n: int, locate: Locate) -> Designs:
        roles.require(self.name, "outcome", "nonparametric")
        return Designs(self.regressors(roles, n, locate))

    def coefficients(self, roles: Roles) -> tuple[str, ...]:
        return roles.linear

    def model(self, plan: Plan, sieves: Additive) -> Additive:
        return sieves

    def has_conditional_variance(self, roles: Roles) -> bool:
        return False

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        designs = self.designs(roles, n, locate)
        regressors = designs.regressors
        plan = self.sieve_plan(roles, locate, regressors, self.coefficients(roles), self.shape_tests)
        check_interval(self.roughness.over, "method.roughness.over")
        for part, weight in zip(regressors.layout.parts, self.penalties(roles), strict=True):
            self.check_smooth(
                part.sieve, max(self.roughness.orders, default=0) if weight else 0, "the penalty"
            )
        self.check_variance(n, max(len(self.joint), 1), self.has_conditional_variance(roles))
        self.check_tests(plan, regressors)
        resampled = any(test.startswith("bootstrap") for test in self.tests)
        return replace(
            plan,
            tests=self.tests,
            details=designs,
            footprint={**plan.footprint, **(designs.instruments.footprint if designs.instruments else {})},
            effort=plan.effort * len(self.tests) + resampled * self.bootstrap.draws,
        )

    def penalties(self, roles: Roles) -> list[float]:
        own = (self.own(function.name).penalty for function in roles.functions)
        return [self.penalty if penalty is None else penalty for penalty in own]

    def instruments(self, batch: Batch, plan: Plan) -> Span | None:
        """None if the regressors are their own."""
        return None

    def choose(self, batch: Batch, plan: Plan, instruments: Span | None) -> Array:
        """Each replication's dimension."""
        return plan.details.regressors.best_fit(batch, [plan.roles.outcome])

    def solve(
        self, batch: Batch, plan: Plan, model: Additive, linear: Linear
    ) -> tuple[Distance, Minimum, Problems]:
        """From the linear criterion to the method's own, and its minimum."""
        return linear, linear.minimise(), {}

    def estimate(self, batch: Batch, plan: Plan) -> Estimate:
        return batch.shared(self.fit_key, lambda: self._estimate(batch, plan))

    def _estimate(self, batch: Batch, plan: Plan) -> Estimate:
        regressors, instruments = plan.details.regressors, self.instruments(batch, plan)
        layout, dim = regressors.layout, regressors.dim
        dims = self.choose(batch, plan, instruments) if regressors.rule else None
        model = self.model(plan, layout.model(batch, dim, dims))
        weights = [batch.n * penalty for penalty in self.penalties(plan.roles)]

        def penalty_root() -> Array | None:
            return model.penalty_root(self.roughness, weights)

        root = (
            batch.shared((layout.key, dim, model.size, self.roughness, *weights), penalty_root)
            if dims is None
            else penalty_root()
        )
        own = layout.span(batch, dim, dims, zeroed=instruments is not None or root is not None)
        y = batch.data[plan.roles.outcome] if plan.roles.outcome else np.zeros((batch.count, batch.n))
        linear = Linear(
            y=y,
            moments=None if instruments is None else _moments(batch, plan, instruments, y, own.rows),
            x=None if instruments is None else own.rows,
            instruments=own if instruments is None else instruments,
            root=root,
            penalty_in_variance=self.penalty_in_variance,
        )
        problems = self.identification(
            plan, model, own, layout.size(dim if dims is None else dims), instruments
        )
        criterion, minimum, trouble = self.solve(batch, plan, model, linear)
        problems |= trouble | {
            "the search did not converge; try other starts or fewer terms": ~minimum.converged
        }
        in_use = dimension_in_use(regressors, dims, own.rank)
        return Estimate(model, criterion, minimum, problems, in_use, own)

    def identification(
        self, plan: Plan, model: Additive, own: Span, size: Array | int, instruments: Span | None
    ) -> Problems:
        """Terms of a sieve may depend on each other, and are then dropped. Linear regressors may not."""
        problems, linear = {}, len(plan.roles.linear)
        if linear and (own.rank < size).any():
            needed = linear + span(model.design()[:, linear:]).rank
            fix = "drop the linear ones that repeat another or the sieve"
            problems = rank_problems(
                np.where(own.rank < size, own.rank, needed), needed, "the regressors", fix
            )
        if instruments is not None:
            fix = "lower method.sieve.dim, or use instruments that take more values"
            problems |= rank_problems(instruments.rank, own.rank, "the instruments", fix)
        return problems

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        found = self.estimate(batch, plan)

        def prepare() -> tuple[Testing, Output]:
            testing, coef = Testing(self, plan, batch, found), found.minimum.coef
            curves = self.curve_columns(batch, plan, found.model, coef, lambda: found.fit)
            fitted = self.fitted(plan, partial(found.model.at_sample, coef, found.regressors.rows))
            return testing, Output(curves | testing.intervals(curves), fitted=fitted)

        testing, fixed = batch.shared(self.key, prepare)
        dims = {"sieve/dim": found.dim} if "sieve" in plan.reported else {}
        return Output(testing.columns(nulls) | fixed.columns | dims, found.problems, fixed.fitted)

    def diagnostics(self, batch: Batch, plan: Plan) -> dict[str, Any]:
        found, roles = self.estimate(batch, plan), plan.roles
        facts: dict[str, Any] = {
            "sieve_dim": int(found.dim[0]),
            "regressor_rank": int(found.regressors.rank[0]),
        }
        if (instruments := self.instruments(batch, plan)) is not None:
            exogenous = tuple(name for name in roles.regressors if name in roles.instruments)
            sieve, dim = plan.details.instruments.layout.parts[:1], plan.details.instruments.dim
            parts = tuple(replace(part, arguments=exogenous) for part in sieve if exogenous)
            included = Layout(() if parts else (parse(1, ""), *exogenous), parts).span(batch, dim)
            facts["instrument_rank"] = int(instruments.rank[0])
            facts["first_stage_f"] = {
                name: float(first_stage_f(batch.data[name], instruments, included)[0])
                for name in roles.regressors
                if name not in exogenous
            }
        return facts | super().diagnostics(batch, plan)


@dataclass(frozen=True, kw_only=True)
class MeanRegression(Regression):
    """A conditional mean restriction, which may be weighted by its conditional variance."""

    weighting: Literal["identity", "optimal", "continuous"] = "identity"
    variance_dim: Annotated[int, Range(1, 20)] = 3
    shape: Literal["none", "increasing", "decreasing"] = "none"
    profile: bool = False

    def has_conditional_variance(self, roles: Roles) -> bool:
        return self.weighting == "identity"

    def conditioning(self, roles: Roles) -> tuple[str, ...]:
        return roles.regressors

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        plan = super().plan(roles, n, locate)
        first = plan.details.regressors.layout.parts[0]
        if self.shape != "none" and not (first.sieve.kind.startswith("spline") and len(first.arguments) == 1):
            raise Infeasible(
                f"method.shape={self.shape} needs a spline of one variable; set method.sieve.kind=spline"
            )
        if self.shape != "none" or self.profile:
            setting = "method.profile=true" if self.profile else f"method.shape={self.shape}"
            if self.beyond_wald or self.weighting == "continuous" or (self.profile and self.shape != "none"):
                raise Infeasible(
                    f"{setting} allows only Wald inference and a fixed weighting; drop the other setting"
                )
        return replace(
            plan, effort=plan.effort * {"identity": 1, "optimal": 3, "continuous": 100}[self.weighting]
        )

    def criterion(self, batch: Batch, plan: Plan, model: Additive, linear: Linear) -> Distance:
        return replace(linear, profiled=len(plan.roles.linear)) if self.profile else linear

    def solve(
        self, batch: Batch, plan: Plan, model: Additive, linear: Linear
    ) -> tuple[Distance, Minimum, Problems]:
        criterion = self.criterion(batch, plan, model, linear)
        minimum = criterion.minimise()
        if self.weighting != "identity":
            part = Part.of(self.conditioning(plan.roles), Sieve(), Location(), interactions=False)
            series, plain = Layout((), (part,)).span(batch, self.variance_dim), criterion
            criterion = optimally_weighted(plain, minimum.coef, series)
            minimum = criterion.minimise(start=minimum.coef)
            if self.weighting == "continuous":
                criterion = Continuous.of(plain, minimum.coef, series)
                minimum = criterion.minimise()
        if self.shape == "none":
            return criterion, minimum, {}
        assert isinstance(criterion, Linear)
        sign = 1 if self.shape == "increasing" else -1
        coef, whole = monotone(criterion, len(model.linear), model.components[0].size, sign)
        problems = {"a piece of the monotone spline has too few observations; use quantile knots": ~whole}
        return criterion, replace(minimum, coef=coef), problems


@dataclass(frozen=True, kw_only=True)
class SieveLs(MeanRegression):
    """Sieve least squares for a partially linear, additive regression."""

    name = "sieve_ls"
