"""Two-step GMM whose first step is a sieve regression."""

from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Literal

import numpy as np

from ..core.additive import Roughness
from ..core.errors import Infeasible
from ..core.fields import Array, Named, NonNegative, Range
from ..core.functionals import Coefficient
from ..core.laws import Statistic
from ..core.linalg import gram, identity
from ..core.sieves.basis import Sieve
from ..core.two_step import GeneralMoments, GmmFit, LinearMoments, TwoStep, perturbations
from ..core.variance import LongRun
from ..roles import Roles
from .base import Batch, Locate, Nulls, Output, Plan, test_columns
from .instrumental import SieveIv
from .regression import Regression, SieveLs
from .residuals import Written, starting_values
from .targets import CurveSettings
from .testing import Estimate
from .wald import Wald, WaldMethod


@dataclass(frozen=True, kw_only=True)
class TwoStepGmm(WaldMethod):
    """Sieve two-step GMM, with Wald and overidentification tests that allow for the first step."""

    name = "two_step_gmm"
    sieve: Sieve = field(default_factory=Sieve)
    instrument_sieve: Sieve = field(default_factory=Sieve)
    penalty: NonNegative = 0.0
    roughness: Roughness = field(default_factory=Roughness)
    curve: CurveSettings = field(default_factory=CurveSettings)
    derivatives: Literal["smooth", "perturbation"] = "smooth"
    draws: Annotated[int, Range(2, 100_000)] = 50
    start: Named[float] = field(default_factory=Named)

    def first_step(self, instrumented: bool) -> Regression:
        kind = SieveIv if instrumented else SieveLs
        shared = {f.name for f in fields(kind)} & {f.name for f in fields(self)} - {"joint", "targets"}
        return kind(**{name: getattr(self, name) for name in shared})

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        roles.require(self.name, "first_step", "nonparametric")
        written = bool(roles.moments or roles.residual)
        roles.require(self.name, *(["parameters"] if written else ["outcome", "linear"]))
        roles.require(self.name, *([] if roles.moments else ["instruments"]))
        names = roles.parameters if written else roles.linear
        count = len(roles.moments) or len(roles.instruments) * max(len(roles.residual), 1)
        if count < len(names):
            raise Infeasible(
                f"the roles give {count} moments for {len(names)} parameters; add instruments or moments"
            )
        self.check_variance(n, count)
        starting_values(self.start, names)

        assert roles.first_step is not None
        step = roles.first_step
        first = self.first_step(bool(step.instruments))
        inner = first.plan(Roles(step.outcome, (), roles.nonparametric, step.instruments), n, locate)
        targets = {name: Coefficient(position) for position, name in enumerate(names)}
        others = [*(["overidentification"] if count > len(names) else []), *inner.reported[1:]]
        method = self if self.joint else replace(self, joint=names)
        reported = method.reported(targets, others)
        inner = replace(
            inner, targets={}, reported=tuple(name for name in inner.reported[1:] if name in reported)
        )
        return replace(
            inner,
            roles=roles,
            targets=targets,
            reported=reported,
            footprint={**inner.footprint, "moments": 4 * count, self.key: 6 * count},
            effort=inner.effort
            + (2 if not written else 30 if self.derivatives == "smooth" else 10 * self.draws),
            details=(first, inner),
        )

    def _second_step(self, batch: Batch, roles: Roles, first: Estimate) -> TwoStep:
        terms = first.regressors
        instruments = batch.stack(roles.instruments) if not roles.moments else None
        if not roles.moments and not roles.residual:
            assert instruments is not None and roles.first_step is not None
            y = batch.data[str(roles.outcome)] - batch.data[roles.first_step.outcome] + first.fit.residuals
            moments = LinearMoments(instruments, batch.stack(roles.linear), y, terms.rows)
            return TwoStep(moments, first.fit, gram(instruments))
        written = Written(roles.moments or roles.residual, roles, batch, first.model)

        def function(theta: Array, coef: Array) -> Array:
            values = written(theta, coef)
            if instruments is None:
                return values
            return (values[:, :, None] * instruments[:, None]).reshape(batch.count, -1, batch.n)

        p = len(roles.parameters)
        general = GeneralMoments(
            function,
            first.fit,
            directions=terms.transform,
            products=terms.coordinates(terms.rows),
            start=np.tile(starting_values(self.start, roles.parameters), (batch.count, 1)),
            etas=None if self.derivatives == "smooth" else perturbations(batch.rngs(), self.draws, p),
        )
        if instruments is None:
            return TwoStep(general, first.fit, identity(batch.count, len(roles.moments)))
        return TwoStep(general, first.fit, np.kron(np.eye(len(roles.residual))[None], gram(instruments)))

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        (regression, inner), names = plan.details, list(plan.targets)
        first = regression.estimate(batch, inner)
        key = regression.fit_key, self.derivatives, self.draws, self.start
        step = batch.shared(key, lambda: self._second_step(batch, plan.roles, first))

        def prepare() -> tuple[GmmFit, Wald, Array | None]:
            long_run = self.long_run(step.scores)
            found = step.estimate(long_run)

            def covariance(chosen: tuple[str, ...]) -> LongRun:
                rows = [names.index(name) for name in chosen]
                return LongRun(found.covariance[:, rows][:, :, rows], long_run.terms)

            return found, Wald(lambda name: found.theta[:, names.index(name)], covariance), long_run.terms

        found, wald, terms = batch.shared(self.key, prepare)
        columns = wald.columns(self, plan, nulls)
        if "overidentification" in plan.reported:
            spare = step.scores.shape[1] - len(names)
            columns |= test_columns("overidentification", "j", Statistic(found.j, spare, terms))
        rest = regression.run(batch, inner, nulls) if inner.reported else Output({})
        problems = first.problems | {"the second step did not converge; set method.start": ~found.converged}
        return Output(columns | rest.columns, problems, rest.fitted)

    def diagnostics(self, batch: Batch, plan: Plan) -> dict[str, Any]:
        """Those of the first step."""
        return plan.details[0].diagnostics(batch, plan.details[1])
