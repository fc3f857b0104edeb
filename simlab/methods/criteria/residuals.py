"""Penalised sieve minimum distance for residuals that the user writes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated

import numpy as np

from ...core.distance import Nonlinear
from ...core.errors import SimlabError
from ...core.fields import Array, Named, traits
from ...core.fit import rank_problems
from ...core.linalg import Span, span
from ...core.optimise import Minimum
from ...core.weighting import stacked
from ...roles import Roles
from ..batch import Batch
from ..composed import register
from ..design import Dimension
from ..dimension import folds
from ..estimate import Estimate
from ..evaluation import Evaluation
from ..formulas import Formulas
from ..keys import Part
from ..models.base import Model
from ..steps import refuse_jumps
from ..traits import CHI_SQUARE, LEVERAGE, MODEL_VARIANCE, ONE_RESIDUAL, REFITS, WRITTEN
from .base import EXACT_SLOPES, NOT_CONVERGED, Criterion, Estimator
from .instruments import Instruments, InstrumentSet
from .regression import MeanRegression
from .scores import distance_scores
from .search import searched


def _regressors(formulas: Formulas) -> tuple[str, ...]:
    """The variables in the arguments of the unknown functions."""
    calls = (nodes for j in range(len(formulas.functions)) for nodes in formulas.arguments(j))
    return tuple(dict.fromkeys(name for nodes in calls for name in formulas.variables(nodes)))


def _factors(formulas: Formulas) -> Iterator[tuple[int, str]]:
    """Each function that is a varying coefficient, with a variable that it multiplies."""
    for j in range(len(formulas.functions)):
        for call in formulas.calls(j):
            slopes = [formulas.slopes(output).get(call, formulas.graph.zero) for output in formulas.outputs]
            outside = (
                formulas.variables(slopes, through_calls=False)
                if call not in formulas.sources(slopes)
                else ()
            )
            yield from ((j, name) for name in outside if name not in formulas.variables([call]))


@dataclass(frozen=True)
class MinimumDistance(Criterion):
    """Without the role residual, it is the regression that it holds."""

    regression: Part[MeanRegression] = MeanRegression(instruments=Instruments())
    start: Annotated[Named[float], WRITTEN] = field(default_factory=Named)

    def read(self, roles: Roles, method: str) -> Roles:
        if not roles.residual:
            return self.regression.read(
                replace(roles, instruments=roles.instruments or roles.regressors), method
            )
        roles.require(method, "nonparametric")
        formulas = Formulas("residual", roles.residual, roles)
        own = (*roles.linear, *_regressors(formulas), *(name for _, name in _factors(formulas)))
        kept = roles.only("nonparametric", "parameters", "residual")
        return replace(kept, instruments=roles.instruments or tuple(dict.fromkeys(own)))

    def formulas(self, roles: Roles) -> Formulas | None:
        return Formulas("residual", roles.residual, roles, self.start) if roles.residual else None

    def plan(self, model: Model) -> Estimator:
        if not (formulas := model.formulas):
            return self.regression.plan(model)
        own, equations = self.regression, len(formulas.expressions)
        assert own.instruments is not None
        if own.shape != "none" or own.profile:
            raise SimlabError("a written residual takes no method.shape or method.profile; drop it")
        refuse_jumps(
            formulas, model.locate, "use sieve_quantile_iv, or two_step_gmm with derivatives=perturbation"
        )
        needed = (model.regressors.size + len(formulas.parameters)) / equations
        instruments = own.instruments.resolve(model, _regressors(formulas), needed)
        solve = partial(self._solve, model, instruments)
        offered = {
            CHI_SQUARE: equations == 1 or own.weighting.used,
            MODEL_VARIANCE: equations == 1 or own.weighting.used,
            LEVERAGE: equations == 1,
            ONE_RESIDUAL: equations == 1 and not own.weighting.used,
        }
        return Estimator(
            solve=solve,
            scores=distance_scores(model, solve, partial(_folds, model.roles)),
            offers={REFITS, WRITTEN} | traits(offered) | own.penalty.checked(model) | instruments.offers,
            footprint={
                **instruments.candidates.footprint,
                formulas.key: 3 * equations * model.regressors.size,
            },
            effort=20 * own.weighting.effort * len(model.regressors.dims) ** 0.5,
            corrections=[EXACT_SLOPES],
        )

    def _instruments(self, model: Model, own: InstrumentSet, batch: Batch) -> Span:
        """A sum of sieves cannot identify a varying coefficient, so it gains their products with its factor."""
        found, sieves = own.span(batch), own.candidates.design.sieves
        assert model.formulas is not None and self.regression.instruments is not None
        rows = [found.rows]
        automatic = sieves and self.regression.instruments.instrument_sieve.combine == "auto"
        for j, factor in dict.fromkeys(_factors(model.formulas)) if automatic else ():
            arguments = model.formulas.variables(model.formulas.calls(j))
            names = (
                arguments if set(arguments) <= set(own.names) else tuple(x for x in own.names if x != factor)
            )
            if factor in own.names and names:
                dim = model.regressors.dim if names == arguments else own.candidates.dim
                terms = (
                    replace(sieves[0], arguments=names).component(batch, Dimension(dim), keep=True).terms()
                )
                rows.append(terms[:, 1:] * (batch.data[factor] - model.locate(factor).middle)[:, None])
        return span(np.concatenate(rows, 1)) if len(rows) > 1 else found

    def _solve(self, model: Model, own: InstrumentSet, batch: Batch, dimension: Dimension) -> Estimate:
        single, penalty, p = (
            self._instruments(model, own, batch),
            self.regression.penalty,
            len(model.coefficients),
        )
        instruments = stacked(single, equations := len(model.roles.residual))

        def criterion(evaluation: Evaluation, start: Array) -> Nonlinear:
            return Nonlinear(
                function=lambda coef: evaluation.values(coef).reshape(len(coef), -1),
                derivative=lambda coef: evaluation.slopes(coef, sign=-1).reshape(*coef.shape, -1),
                start=start,
                instruments=instruments,
                equations=equations,
                root=penalty.root(model, evaluation.functions),
                penalty_in_variance=penalty.penalty_in_variance,
            )

        def rank(found: Nonlinear, coef: Array) -> Array:
            return span(instruments.coordinates(found.slopes(coef))).rank

        def descend(evaluation: Evaluation, start: Array) -> Minimum:
            found = (plain := criterion(evaluation, start)).minimise()
            return replace(
                found, converged=found.converged & (rank(plain, found.coef) >= p + evaluation.ranks)
            )

        evaluation, first = searched(batch, model, dimension, descend)
        plain, needed = criterion(evaluation, first.coef), p + evaluation.ranks
        weighted, minimum = self.regression.weighting.applied(batch, plain, first, model.roles.instruments)
        found = (
            needed
            if first.converged.all()
            else np.where(np.isfinite(first.value), rank(plain, first.coef), needed)
        )
        problems = rank_problems(
            found,
            needed,
            "the moments' slopes",
            "lower method.sieve.dim, add instruments, or set method.start",
        )
        dim = model.regressors.in_use(dimension, evaluation.ranks)
        objective = replace(weighted, start=minimum.coef) if isinstance(weighted, Nonlinear) else weighted
        return Estimate(
            minimum=minimum,
            linearise=objective.linearised,
            objective=objective,
            functions=evaluation.functions,
            samples=model.samples(batch),
            problems=problems | {NOT_CONVERGED: ~(first.converged & minimum.converged)},
            columns={"sieve/dim": dim},
            facts=lambda: (
                {"sieve_dim": int(dim[0]), "regressor_rank": int(evaluation.ranks[0])}
                | own.facts(batch, single)
            ),
        )


def _folds(roles: Roles, batch: Batch, independent: bool) -> list[Array]:
    return folds(batch, [*roles.instruments, *roles.variables], independent)


register("sieve_md", MinimumDistance())
