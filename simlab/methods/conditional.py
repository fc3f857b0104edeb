"""Estimators of a finite parameter from a conditional moment restriction."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np

from ..core.conditional import Averages, Conditional, Indicators, Instruments, Powers, fourier_coefficients
from ..core.errors import Infeasible, unknown
from ..core.fields import MAX_TERMS, Array, Interval, Named, Range
from ..core.fit import Problems
from ..core.functionals import Coefficient
from ..core.linalg import combine
from ..core.optimise import Function
from ..core.search import global_minimum
from ..expressions import FUNCTIONS
from ..expressions.polynomial import coefficients
from ..roles import Roles
from .base import Batch, Locate, Nulls, Output, Plan
from .residuals import Written
from .targets import check_interval
from .wald import DeltaMethod, WaldMethod


@dataclass(frozen=True, kw_only=True)
class ConditionalMoments(WaldMethod):
    """A finite parameter from E[residual | instruments] = 0, at the criterion's global minimum."""

    name = "conditional_moments"
    criterion: Literal["fourier", "indicators", "least_squares", "optimal_iv"] = "fourier"
    order: Annotated[int, Range(0, 400)] = 5
    mapping: Literal["logistic", "none"] = "logistic"
    bounds: Named[Interval] = field(default_factory=Named)

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        label = f"{self.criterion} ({self.name})"
        if roles.functions:
            raise Infeasible(
                f"method {label} needs the roles residual and parameters, with no unknown function; "
                "change the roles, or use a sieve method"
            )
        roles.require(
            label,
            *(["residual", "parameters"] if roles.residual or roles.parameters else ["outcome", "linear"]),
        )
        roles = replace(roles, instruments=roles.instruments or roles.linear)
        if self.criterion != "least_squares":
            roles.require(label, "instruments")
        if len(roles.residual) > 1:
            raise Infeasible(f"method {label} takes one residual, not {len(roles.residual)}; keep one")
        names = roles.parameters if roles.residual else roles.linear
        terms = (
            (2 * self.order + 1) ** len(roles.instruments)
            if self.criterion in ("fourier", "optimal_iv")
            else 0
        )
        if terms and not len(names) <= terms <= 10 * MAX_TERMS:
            limits = f"between {len(names)} and {10 * MAX_TERMS:,}"
            raise Infeasible(
                f"method.order={self.order} gives {terms:,} Fourier coefficients; they must be {limits}"
            )
        for name, interval in self.bounds.items():
            if name not in names:
                raise unknown("parameter", name, names, "method.bounds")
            check_interval(interval, f"method.bounds.{name}")
        if self.bounds and len(self.bounds) < len(names):
            raise Infeasible(
                f"method.bounds covers {len(self.bounds)} of {len(names)} parameters; bound all or none"
            )
        self.check_variance(n, max(len(self.joint), 1))
        targets = {name: Coefficient(position) for position, name in enumerate(names)}
        footprint, effort = {"fourier": 2 * terms, self.key: 8 * len(names)}, 1 if len(names) == 1 else 100
        return Plan(roles, targets, self.reported(targets, ()), footprint=footprint, effort=effort)

    def _averages(self, batch: Batch, roles: Roles) -> Averages:
        if self.criterion == "least_squares":
            return Averages()
        x = batch.stack(roles.instruments)
        if self.criterion == "indicators":
            return Indicators(x)

        def build() -> Array:
            return fourier_coefficients(
                FUNCTIONS["logistic"](x) if self.mapping == "logistic" else x, self.order
            )

        if x.shape[1] > 1:
            return Instruments(build())
        return Instruments(
            batch.largest(("fourier", self.mapping), 1 + self.order, build)[:, : 2 * self.order + 1]
        )

    def _residuals(self, batch: Batch, roles: Roles) -> tuple[Function, Array | None]:
        """The residual function, and its coefficients if it is a polynomial in its one parameter."""
        if not roles.residual:
            y, x = batch.data[str(roles.outcome)], batch.stack(roles.linear)
            line = np.stack([y, -x[:, 0]], 1) if len(roles.linear) == 1 else None
            return lambda theta: y - combine(theta, x), line
        written, powers = Written(roles.residual, roles, batch), None
        if len(roles.parameters) == 1 and (
            found := coefficients(roles.residual[0], roles.parameters[0], written.known)
        ):
            powers = np.stack([np.broadcast_to(coef, (batch.count, batch.n)) for coef in found], 1)
        return lambda theta: written(theta)[:, 0], powers

    def _powers(self, batch: Batch, roles: Roles, coefs: Array, averages: Averages) -> Powers:
        """The Fourier averages of one variable are the leading ones of any higher order's."""
        if not isinstance(averages, Instruments) or len(roles.instruments) > 1:
            return Powers(coefs, averages(coefs))
        size = averages.rows.shape[1]
        largest = batch.largest(("averaged", self.mapping), size, lambda: averages(coefs))
        return Powers(coefs, largest[..., :size])

    def search(self, batch: Batch, plan: Plan, problem: Conditional) -> tuple[Array, Problems]:
        ends = np.array([self.bounds[name] for name in plan.targets]).T if self.bounds else None
        theta, found = global_minimum(
            problem, batch.count, len(plan.targets), None if ends is None else tuple(ends)
        )
        return theta, {"the search did not converge; set method.bounds": ~found}

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        def prepare() -> tuple[DeltaMethod, Problems]:
            residuals, coefs = batch.shared("residuals", lambda: self._residuals(batch, plan.roles))
            averages = self._averages(batch, plan.roles)
            powers = None if coefs is None else self._powers(batch, plan.roles, coefs, averages)
            problem = Conditional(residuals, averages, self.criterion == "optimal_iv", powers)
            theta, problems = self.search(batch, plan, problem)
            return DeltaMethod(self, plan, batch, None, theta, lambda: problem.fit(theta)), problems

        wald, problems = batch.shared(self.key, prepare)
        return Output(wald.columns(self, plan, nulls), problems)
