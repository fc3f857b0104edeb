"""Sieve estimators of a conditional quantile, with and without instruments."""

from dataclasses import dataclass, replace
from typing import Literal

from ..core.additive import Additive
from ..core.distance import Distance, Linear
from ..core.errors import Infeasible
from ..core.fields import Positive, Probability
from ..core.fit import Problems
from ..core.optimise import Minimum
from ..core.quantile import Quantile, check_regression
from ..roles import Roles
from .base import Batch, Locate, Plan
from .instrumental import Instrumented
from .regression import Regression
from .testing import Test


@dataclass(frozen=True, kw_only=True)
class QuantileMethod(Regression):
    quantile: Probability = 0.5
    bandwidth: Positive | Literal["auto"] = "auto"

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        plan = super().plan(roles, n, locate)
        return replace(plan, quantile=self.quantile, effort=14 * plan.effort)

    def criterion(self, batch: Batch, model: Additive, linear: Linear) -> Quantile:
        return Quantile(
            pilot=linear,
            quantile=self.quantile,
            bandwidth=min(0.25, 2.5 * batch.n ** (-1 / 3)) if self.bandwidth == "auto" else self.bandwidth,
            constant=len(model.linear),
            instruments=linear.instruments,
            root=linear.root,
            penalty_in_variance=self.penalty_in_variance,
        )


@dataclass(frozen=True, kw_only=True)
class SieveQuantileIv(Instrumented, QuantileMethod):
    """Nonparametric quantile IV by penalised sieve minimum distance, with SQLR tests."""

    name = "sieve_quantile_iv"
    tests: tuple[Test, ...] = ("sqlr",)

    def solve(
        self, batch: Batch, plan: Plan, model: Additive, linear: Linear
    ) -> tuple[Distance, Minimum, Problems]:
        criterion = self.criterion(batch, model, linear)
        return criterion, criterion.minimise(), {}


@dataclass(frozen=True, kw_only=True)
class SieveQuantile(QuantileMethod):
    """Sieve quantile regression, with Powell's sandwich variance."""

    name = "sieve_quantile"

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        if self.beyond_wald:
            raise Infeasible("method sieve_quantile has only Wald inference; for SQLR use sieve_quantile_iv")
        return super().plan(roles, n, locate)

    def solve(
        self, batch: Batch, plan: Plan, model: Additive, linear: Linear
    ) -> tuple[Distance, Minimum, Problems]:
        criterion = replace(self.criterion(batch, model, linear), smoothed=False)
        return criterion, check_regression(linear, self.quantile), {}
