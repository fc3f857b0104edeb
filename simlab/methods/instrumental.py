"""Penalised sieve minimum distance with instruments: linear, or for residuals that the user writes."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..core import selection
from ..core.additive import Additive, Location
from ..core.distance import Distance, Linear, Nonlinear
from ..core.errors import Infeasible
from ..core.fields import MAX_TERMS, Array, Named
from ..core.fit import Problems, rank_problems
from ..core.linalg import Span, span
from ..core.optimise import Minimum
from ..core.sieves.basis import Sieve
from ..core.weighting import stacked
from ..expressions import Expression
from ..roles import Roles
from .base import Batch, Locate, Plan
from .design import Layout, Part, Sized
from .regression import Designs, MeanRegression, Regression
from .residuals import Written, starting_values
from .sieve import sized


@dataclass(frozen=True, kw_only=True)
class Instrumented(Regression):
    instrument_sieve: Sieve = field(default_factory=Sieve)
    instrument_terms: tuple[Expression, ...] = ()

    def designs(self, roles: Roles, n: int, locate: Locate) -> Designs:
        roles.require(self.name, "outcome", "nonparametric", "instruments")
        regressors = self.regressors(roles, n, locate)
        return Designs(regressors, self.instrument_design(roles, n, regressors, regressors.size))

    def instrument_design(self, roles: Roles, n: int, regressors: Sized, needed: int) -> Sized:
        """The terms that the user lists, or else a sieve, by default of twice the regressors' dimension."""
        if self.instrument_terms:
            terms = tuple(term.check(roles.instruments) for term in self.instrument_terms)
            found, setting, fix = Sized(Layout(terms, ()), [1], None), "instrument_terms", "list more"
        else:
            sieve = sized(
                self.instrument_sieve, min(2 * regressors.dim, MAX_TERMS), "method.instrument_sieve"
            )
            part = Part.of(roles.instruments, sieve, Location(), sieve.combine == "tensor")
            found = Sized.of(Layout((), (part,)), sieve)
            key = "max_dim" if sieve.selected else "dim"
            setting, fix = f"instrument_sieve.{key}={getattr(sieve, key)}", "raise it"
            if len(roles.instruments) > 1 and not part.interactions:
                fix += ", set method.instrument_sieve.combine=tensor,"
        if found.size < needed:
            raise Infeasible(
                f"method.sieve.dim={regressors.dim} needs {needed} instruments, but method.{setting} gives "
                f"{found.size}; {fix} or lower the sieve's dim"
            )
        found.layout.check(found.dim, n, "method.instrument_sieve")
        return replace(
            found, candidates=[dim for dim in found.candidates if found.layout.size(dim) >= needed]
        )

    def instruments(self, batch: Batch, plan: Plan) -> Span:
        """A rule chooses their dimension by how well they explain the endogenous regressors."""
        design, roles = plan.details.instruments, plan.roles
        endogenous = [name for name in roles.regressors if name not in roles.instruments]
        dims = design.best_fit(batch, endogenous) if design.rule else None
        return design.layout.span(batch, design.dim, dims)

    def choose(self, batch: Batch, plan: Plan, instruments: Span | None) -> Array:
        assert instruments is not None
        design, y = plan.details.regressors, batch.data[str(plan.roles.outcome)]
        scores: list[Array] = []
        for dim in design.candidates[::-1]:
            own = design.layout.span(batch, dim)
            score = selection.instrumental_score(design.rule, own.rows, y, instruments)
            scores.insert(0, np.where(own.rank <= instruments.rank, score, np.inf))
        return selection.best(np.stack(scores, 1), design.candidates)

    def conditioning(self, roles: Roles) -> tuple[str, ...]:
        return roles.instruments


@dataclass(frozen=True, kw_only=True)
class SieveIv(Instrumented, MeanRegression):
    """Penalised sieve two-stage least squares for a partially linear, additive IV regression."""

    name = "sieve_iv"


@dataclass(frozen=True, kw_only=True)
class SieveMd(SieveIv):
    """Penalised sieve minimum distance for the smooth residuals in `roles.residual`, one or several."""

    name = "sieve_md"
    start: Named[float] = field(default_factory=Named)

    def coefficients(self, roles: Roles) -> tuple[str, ...]:
        return roles.parameters if roles.residual else roles.linear

    def has_conditional_variance(self, roles: Roles) -> bool:
        return self.weighting == "identity" and len(roles.residual) <= 1

    def shares_constant(self, roles: Roles, position: int) -> bool:
        first, this = roles.nonparametric[0].name, roles.nonparametric[position].name
        return position > 0 and all((first in x.calls) == (this in x.calls) for x in roles.residual)

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        roles = replace(roles, instruments=roles.instruments or roles.regressors)
        if not roles.residual:
            return super().plan(roles, n, locate)
        if (
            len(roles.residual) > 1
            and self.weighting == "identity"
            and "sqlr" in (*self.tests, self.intervals)
        ):
            raise Infeasible(
                "SQLR with several residuals is chi-square only under method.weighting=optimal; set it"
            )
        if self.sieve.selected or self.shape != "none" or self.profile:
            raise Infeasible(
                "a written residual takes no chosen dim, shape or profile; give method.sieve.dim a number"
            )
        starting_values(self.start, [*roles.parameters, *(function.name for function in roles.nonparametric)])
        plan = super().plan(replace(roles, linear=(), outcome=None), n, locate)
        return replace(plan, effort=50 * plan.effort)

    def designs(self, roles: Roles, n: int, locate: Locate) -> Designs:
        if not roles.residual:
            return super().designs(roles, n, locate)
        roles.require(self.name, "nonparametric")
        regressors = self.regressors(roles, n, locate)
        needed = -(-(regressors.size + len(roles.parameters)) // len(roles.residual))
        return Designs(regressors, self.instrument_design(roles, n, regressors, needed))

    def model(self, plan: Plan, sieves: Additive) -> Additive:
        """The parameters come first, in the place of linear coefficients."""
        if not plan.roles.residual:
            return sieves
        blank = np.broadcast_to(0.0, sieves.components[0].samples[0].shape)
        return replace(sieves, linear=(blank,) * len(plan.roles.parameters))

    def identification(
        self, plan: Plan, model: Additive, own: Span, size: Array | int, instruments: Span | None
    ) -> Problems:
        return {} if plan.roles.residual else super().identification(plan, model, own, size, instruments)

    def criterion(self, batch: Batch, plan: Plan, model: Additive, linear: Linear) -> Distance:
        roles = plan.roles
        if not roles.residual:
            return super().criterion(batch, plan, model, linear)
        start = np.zeros((batch.count, model.size))
        start[:, : len(roles.parameters)] = [self.start.get(name, 0.0) for name in roles.parameters]
        for position, function in enumerate(roles.nonparametric):
            if model.components[position].location.anchor is None:
                start[:, model.first_row(position)] = self.start.get(function.name, 0.0)
        written = Written(roles.residual, roles, batch, model)
        return Nonlinear(
            function=lambda coef: written(coef, coef).reshape(len(coef), -1),
            start=start,
            instruments=stacked(linear.instruments, len(roles.residual)),
            equations=len(roles.residual),
            root=linear.root,
            penalty_in_variance=self.penalty_in_variance,
        )

    def solve(
        self, batch: Batch, plan: Plan, model: Additive, linear: Linear
    ) -> tuple[Distance, Minimum, Problems]:
        criterion, minimum, problems = super().solve(batch, plan, model, linear)
        if isinstance(criterion, Nonlinear):
            criterion = replace(criterion, start=minimum.coef)
            slopes = criterion.slopes(minimum.coef)
            found = span(criterion.instruments.coordinates(slopes)).rank
            needed = len(plan.roles.parameters) + slopes[:, len(plan.roles.parameters) :].any(-1).sum(-1)
            fix = "lower method.sieve.dim, add instruments, or set method.start"
            problems = rank_problems(
                np.where(minimum.converged, found, needed), needed, "the moments' slopes", fix
            )
        return criterion, minimum, problems
