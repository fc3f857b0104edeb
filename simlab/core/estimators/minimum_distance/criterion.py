"""Penalised sieve minimum distance for residuals that the user writes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Literal

import numpy as np

from ....errors import SimlabError
from ....fields import Array, Interval, Named, Positive, Range, Trait, traits
from ...batch import Batch
from ...composed import NOT_CONVERGED, Criterion, Estimator, register
from ...design import Dimension
from ...keys import Part
from ...method import Locate
from ...model.dimension import folds
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics.fit import rank_problems
from ...numerics.gauss_newton import Minimum
from ...numerics.linalg import Span, span
from ...numerics.scan import LocalSearch
from ...objectives.distance import Nonlinear
from ...objectives.smoothers import Squares, Unsmoothed
from ...objectives.weighted import stacked
from ...roles import Roles
from ...traits import CHI_SQUARE, LEVERAGE, MODEL_VARIANCE, ONE_RESIDUAL, REFITS, WRITTEN
from ...variances.base import Variance
from ...written.evaluation import Evaluation
from ...written.formulas import NODES, Formulas
from ...written.identification import finite_starts
from ...written.steps import Switches, jumps
from ..parts.dimension_scores import distance_scores
from ..parts.instruments import Instruments, InstrumentSet
from ..parts.written_search import (
    Scanning,
    at_bounds,
    distance_search,
    index_search,
    integrates,
    is_quantile,
    limits,
    rough_integrals,
    searched,
    started_inside,
)
from ..quantile.criterion import auto_bandwidth
from ..sieve_regression import MeanRegression
from .indicators import Smoothing, indexed_functions, residual_functions

_INTEGRATES = Trait("an integral in the residual")
STEPPED = Trait("a step in the residual, such as y <= h(x)")


def _regressors(formulas: Formulas) -> tuple[str, ...]:
    """The variables in the arguments of the unknown functions."""
    calls = (nodes for j in range(len(formulas.functions)) for nodes in formulas.arguments(j))
    return tuple(dict.fromkeys(name for nodes in calls for name in formulas.variables(nodes)))


def _factors(formulas: Formulas) -> Iterator[tuple[int, str]]:
    """Each function that is a varying coefficient, with a variable that it multiplies."""
    for j in range(len(formulas.functions)):
        for call in formulas.calls(j):
            slopes = [
                formulas.derivatives(output).get(call, formulas.graph.zero) for output in formulas.outputs
            ]
            outside = (
                formulas.variables(slopes, through_calls=False)
                if call not in formulas.sources(slopes)
                else ()
            )
            yield from ((j, name) for name in outside if name not in formulas.variables([call]))


def _check_exogenous(formulas: Formulas, locate: Locate) -> None:
    """Least squares takes the residual's slopes as its instruments."""
    slopes = [x for output in formulas.outputs for pair in formulas.derivatives(output).items() for x in pair]
    for name in formulas.variables(slopes):
        if name not in formulas.roles.instruments and not locate(name).constant:
            raise SimlabError(
                f"method.smoother=none needs exogenous slopes, and the residual's depend on {name}; list it "
                "among the instruments if it is exogenous, and else use method.smoother=series"
            )


@dataclass(frozen=True)
class MinimumDistance(Criterion):
    """Without the role residual, it is the regression that it holds."""

    regression: Part[MeanRegression] = MeanRegression(instruments=Instruments())
    start: Annotated[Named[float], WRITTEN] = field(default_factory=Named)
    bandwidth: Annotated[Positive | Literal["auto"], STEPPED] = "auto"
    bounds: Annotated[Named[Interval], WRITTEN] = field(default_factory=Named)
    nodes: Annotated[int, Range(2, 1024), _INTEGRATES] = NODES

    def under(self, variance: Variance) -> Criterion:
        return replace(self, regression=self.regression.under(variance))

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
        formulas = (
            Formulas("residual", roles.residual, roles, self.start, self.nodes) if roles.residual else None
        )
        return formulas and started_inside(formulas, self.bounds)

    def plan(self, model: Model) -> Estimator:
        if not (formulas := model.formulas):
            return self.regression.plan(model)
        own, equations = self.regression, len(formulas.expressions)
        assert own.instruments is not None
        if own.profile:
            raise SimlabError("a written residual takes no method.profile; drop it")
        if formulas.forms:
            raise SimlabError("a residual takes no unknown law or network; use sieve_m with the role loglik")
        formulas = replace(formulas, start=finite_starts(formulas, model.locate))
        model = replace(model, formulas=formulas)
        needed = (model.regressors.size + len(formulas.parameters)) / equations
        instruments = own.instruments.resolve(model, needed)
        smoothing = self._smoothing(model, formulas, instruments)
        if instruments.smoother == "none":
            _check_exogenous(formulas, model.locate)
        if self.bounds and (smoothing or own.shaping.used or own.weighting.weighting == "continuous"):
            raise SimlabError(
                "method.bounds takes no step in the residual, shape or continuous weighting; drop one"
            )
        solve = partial(self._solve, model, instruments, smoothing)
        scores = distance_scores(model, solve, partial(_folds, model.roles))
        if smoothing:  # on so rough a criterion, a needless term gains twice what a chi-square law allows
            scores = scores.deflated(lambda batch: np.full(batch.count, 2.0))
        barred = {
            CHI_SQUARE: equations > 1 and not own.weighting.used,
            MODEL_VARIANCE: equations > 1 and not own.weighting.used,
            LEVERAGE: equations > 1 or smoothing,
            ONE_RESIDUAL: equations > 1,
            REFITS: self.bounds,
        }
        return Estimator(
            solve=solve,
            scores=scores,
            offers=own.checked(model, instruments) - traits(barred)
            | traits({WRITTEN: True, STEPPED: smoothing, _INTEGRATES: integrates(formulas)}),
            footprint={
                **instruments.footprint(equations**2 * model.n),
                formulas.key: (9 if smoothing else 3) * equations * model.regressors.size,
            },
            effort=(100 if smoothing else 20) * own.weighting.effort * len(model.regressors.dims) ** 0.5,
        )

    def _smoothing(self, model: Model, formulas: Formulas, instruments: InstrumentSet) -> Smoothing | None:
        if not (found := jumps(formulas, model.locate)):
            return None
        if not (switches := Switches.of(formulas, found)):
            raise SimlabError(
                f"the residual {'; '.join(map(str, formulas.expressions))} has a step that cannot be smoothed; "
                "write its steps as inequalities or signs, outside any other step or integral"
            )
        if instruments.smoother == "none" or self.regression.weighting.weighting == "continuous":
            raise SimlabError(
                "a residual with a step takes no method.smoother=none or weighting=continuous; drop it"
            )
        return Smoothing(switches, auto_bandwidth(self.bandwidth, model.n))

    def _instruments(self, model: Model, own: InstrumentSet, batch: Batch, dimension: Dimension) -> Span:
        """A sum of sieves cannot identify a varying coefficient, so it gains their products with its factor."""
        found, sieves = own.span(batch, dimension), own.candidates.design.sieves
        assert model.formulas is not None and self.regression.instruments is not None
        rows = [found.rows]
        automatic = (
            own.expanded and own.projects and self.regression.instruments.instrument_sieve.combine == "auto"
        )
        for j, factor in dict.fromkeys(_factors(model.formulas)) if automatic else ():
            arguments = model.formulas.variables(model.formulas.calls(j))
            names = (
                arguments
                if set(arguments) <= set(own.names)
                else tuple(x for x in own.expanded if x != factor)
            )
            if factor in own.names and names:
                dim = model.regressors.dim if names == arguments else own.candidates.dim
                terms = (
                    replace(sieves[0], arguments=names)
                    .component(batch, Dimension(dim), keep=True)
                    .basis_values()
                )
                rows.append(terms[:, 1:] * (batch.data[factor] - model.locate(factor).middle)[:, None])
        return span(np.concatenate(rows, 1)) if len(rows) > 1 else found

    def _solve(
        self,
        model: Model,
        own: InstrumentSet,
        smoothing: Smoothing | None,
        batch: Batch,
        dimension: Dimension,
    ) -> Estimate:
        single, equations = self._instruments(model, own, batch, dimension), len(model.roles.residual)
        penalty, shaping, p = self.regression.penalty, self.regression.shaping, len(model.coefficients)
        squares = own.smoother == "none"
        instruments = (
            Unsmoothed.of(batch.count, equations * batch.n) if squares else stacked(single, equations)
        )

        def written(evaluation: Evaluation, start: Array) -> Nonlinear:
            quick = not (squares or smoothing)
            function, derivative, part = (
                indexed_functions(evaluation) if quick else (*residual_functions(evaluation), None)
            )
            return (Squares if squares else Nonlinear)(
                function=function,
                derivative=derivative,
                part=part,
                start=start,
                instruments=instruments,
                equations=equations,
                bounds=limits(evaluation, self.bounds),
                root=penalty.root(model, evaluation.functions),
                penalty_in_variance=penalty.penalty_in_variance,
            )

        def criterion(evaluation: Evaluation, start: Array) -> Nonlinear:
            found = written(evaluation, start)
            return smoothing.criterion(evaluation, found) if smoothing else found

        def rank(found: Nonlinear, coef: Array) -> Array:
            return span(found.projected(coef)).rank

        def descend(evaluation: Evaluation, start: Array) -> Minimum:
            if smoothing:
                found = smoothing.search(evaluation, partial(written, evaluation), single, start)
                plain = criterion(evaluation, found.coef)
            else:
                plain = criterion(evaluation, start)
                found = plain.minimise(start=start)
            return replace(
                found, converged=found.converged & (rank(plain, found.coef) >= p + evaluation.ranks)
            )

        def local_search(evaluation: Evaluation, start: Array) -> LocalSearch:
            if smoothing:
                return index_search(evaluation, start, smoothing.switches.indices[0], single)
            return distance_search(evaluation, written(evaluation, start))

        scanning = Scanning(local_search, self.start, self.bounds, stand_in=bool(smoothing))
        scans = not smoothing or is_quantile(smoothing.switches)
        evaluation, first = searched(batch, model, dimension, descend, scanning if scans else None)
        plain, needed = criterion(evaluation, first.coef), p + evaluation.ranks
        if smoothing:  # whose bandwidths have moved with the estimate
            first = replace(plain.minimise(start=first.coef), converged=first.converged)
        weighted, minimum = self.regression.weighting.applied(batch, plain, first, model.roles)
        problems = smoothing.problems(evaluation, single, plain.root, minimum.coef) if smoothing else {}
        if shaping.used:
            minimum = shaping.corners(evaluation.functions, batch.n).minimum(weighted, minimum)
            kept = [
                np.ones((batch.count, p), bool),
                span(evaluation.functions.components[0].basis_values()).kept,
            ]
            problems |= shaping.problems(evaluation.functions, np.hstack(kept))
        found = (
            needed
            if first.converged.all()
            else np.where(np.isfinite(first.value), rank(plain, first.coef), needed)
        )
        problems |= rank_problems(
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
            problems=problems
            | rough_integrals(evaluation, minimum.coef)
            | {NOT_CONVERGED: ~(first.converged & minimum.converged)},
            columns={"sieve/dim": dim} | at_bounds(evaluation, minimum.coef, self.bounds),
            facts=lambda: (
                {"sieve_dim": int(dim[0]), "regressor_rank": int(evaluation.ranks[0])}
                | {"instrument_rank": own.rank(batch, single)}
            ),
            strengths=partial(own.strengths, batch, dimension),
        )


def _folds(roles: Roles, batch: Batch, independent: bool) -> list[Array]:
    return folds(batch, [*roles.instruments, *roles.variables], independent)


register("sieve_md", MinimumDistance())
