"""Sieve maximum likelihood for a density."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..core import selection
from ..core.density import Density
from ..core.errors import Infeasible
from ..core.fields import Array
from ..core.fit import Fit
from ..core.sieves.polynomial import Polynomial
from ..roles import Roles
from .base import Batch, Locate, Nulls, Output, Plan
from .design import Sized
from .sieve import SieveMethod, dimension_in_use
from .wald import DeltaMethod


@dataclass(frozen=True, kw_only=True)
class SieveDensity(SieveMethod):
    """Maximum likelihood for a density: a log-density sieve, or the Hermite (SNP) sieve."""

    name = "sieve_density"
    form: Literal["log", "snp"] = "log"

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        roles.require(self.name, "density")
        self.check_variance(n, max(len(self.joint), 1))
        design = self.regressors(replace(roles, linear=()), n, locate)
        sieve = design.layout.parts[0].sieve
        if self.form == "snp" and not (issubclass(sieve.family, Polynomial) and sieve.mapping == "none"):
            raise Infeasible(
                f"method.form=snp squares a polynomial, not a {sieve.kind}; use method.sieve.kind=poly"
            )
        if design.rule == "cv":
            raise Infeasible("method.sieve.dim=cv is not defined for a density; use aic or bic")
        plan = self.sieve_plan(roles, locate, design, ())
        return replace(plan, details=design, effort=10 * plan.effort * len(design.candidates))

    def _fit(
        self, batch: Batch, design: Sized, dim: int, dims: Array | None = None
    ) -> tuple[Density, Fit, Array]:
        component = design.layout.model(batch, dim, dims).components[0]
        density = Density(component.bases[0], component.samples[0], self.form == "snp")
        return density, *density.fit(design.layout.span(batch, dim, dims).kept)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        design, dims = plan.details, None
        if design.rule:
            price = selection.price(design.rule, batch.n)
            scores = [price * dim - 2 * self._fit(batch, design, dim)[2] for dim in design.candidates]
            dims = selection.best(np.stack(scores, 1), design.candidates)
        density, fit, likelihood = self._fit(batch, design, design.dim, dims)
        columns = DeltaMethod(self, plan, batch, density, fit.coef, lambda: fit).columns(self, plan, nulls)
        columns |= self.curve_columns(batch, plan, density, fit.coef, lambda: fit)
        if "sieve" in plan.reported:
            columns["sieve/dim"] = dimension_in_use(
                design, dims, design.layout.span(batch, design.dim, dims).rank
            )
        low, high = self.sieve.support if self.sieve.support and self.form == "log" else (-np.inf, np.inf)
        outside = ((density.x < low) | (density.x > high)).any(-1)
        problems: dict[str, Any] = {
            f"observations lie outside method.sieve.support=[{low:g},{high:g}]; widen it": outside,
            "the likelihood has no maximum in reach; lower method.sieve.dim": np.isnan(likelihood),
        }
        return Output(
            columns, problems, self.fitted(plan, lambda _: density.evaluate(0, fit.coef, None, 0)[0])
        )
