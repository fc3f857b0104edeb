"""The keys of sieve minimum distance, and the steps of its fit. The package's docstring has the formulas."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Literal

import numpy as np

from ....errors import SimlabError
from ....expressions.graph import Node
from ....fields import Array, Interval, Named, Positive, Range, Trait, traits
from ...batch import Batch
from ...composed import NOT_CONVERGED, Criterion, Estimator, register
from ...design import Dimension
from ...keys import Part
from ...method import Facts, Locate
from ...model.dimension import folds
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics.fit import Problems, rank_problems
from ...numerics.gauss_newton import Function, Minimum
from ...numerics.linalg import Span, span
from ...numerics.scan import LocalSearch, Separable
from ...objectives.distance import Factored, Nonlinear
from ...objectives.smoothers import Squares, Unsmoothed
from ...objectives.weighted import stacked
from ...roles import Roles
from ...traits import CHI_SQUARE, LEVERAGE, MODEL_VARIANCE, ONE_RESIDUAL, REFITS, WEIGHS, WRITTEN
from ...variances.base import Variance
from ...within import row_weights, within
from ...written.evaluation import Evaluation
from ...written.formulas import NODES, Formulas
from ...written.identification import finite_starts
from ...written.scan import linear_coefficients
from ...written.steps import Switches, jumps
from ..parts.dimension_scores import distance_scores
from ..parts.instruments import Instruments, InstrumentSet
from ..parts.written_search import (
    ScanSettings,
    bound_columns,
    coefficient_bounds,
    integration_problems,
    search_from_starts,
    start_inside_bounds,
)
from ..quantile.density import auto_bandwidth
from ..sieve_regression import MeanRegression
from .indicators import Smoothing, residual_functions

STEPPED = Trait("a step in the residual, such as y <= h(x)")
_INTEGRATES = Trait("an integral in the residual")


@dataclass(frozen=True)
class MinimumDistance(Criterion):
    """Sieve minimum distance for the role residual. Without that role, it is the linear `regression`.

    Attributes
    ----------
    regression
        The keys that it shares with sieve IV: the instruments, the penalty, the weighting and the shape.
    start, bounds
        By the name of a parameter. A start may also be the level of a function.
    bandwidth
        The width over which a step is smoothed, in local scales of its index.
    nodes
        The Gauss-Legendre points of each integral.
    """

    regression: Part[MeanRegression] = MeanRegression(instruments=Instruments())
    start: Annotated[Named[float], WRITTEN] = field(default_factory=Named)
    bandwidth: Annotated[Positive | Literal["auto"], STEPPED] = "auto"
    bounds: Annotated[Named[Interval], WRITTEN] = field(default_factory=Named)
    nodes: Annotated[int, Range(2, 1024), _INTEGRATES] = NODES

    def under(self, variance: Variance) -> Criterion:
        return replace(self, regression=self.regression.under(variance))

    def read(self, roles: Roles, method: str) -> Roles:
        """Return the roles that are used. Without instruments, the regressors are taken to be exogenous."""
        if not roles.residual:
            roles = replace(roles, instruments=roles.instruments or roles.regressors)
            return self.regression.read(roles, method)
        roles.require(method, "nonparametric")
        formulas = Formulas("residual", roles.residual, roles)
        factors = [factor for _, factor in _varying_coefficients(formulas)]
        regressors = tuple(dict.fromkeys([*roles.linear, *_argument_variables(formulas), *factors]))
        used = roles.only("nonparametric", "parameters", "residual")
        return replace(used, instruments=roles.instruments or regressors)

    def formulas(self, roles: Roles) -> Formulas | None:
        if not roles.residual:
            return None
        formulas = Formulas("residual", roles.residual, roles, self.start, self.nodes)
        return start_inside_bounds(formulas, self.bounds)

    def plan(self, model: Model) -> Estimator:
        regression, formulas = self.regression, model.formulas
        if not formulas:
            return regression.plan(model)
        if regression.profile:
            raise SimlabError("a written residual takes no method.profile; drop it")
        if formulas.forms:
            raise SimlabError("a residual takes no unknown law or network; use sieve_m with the role loglik")
        formulas = replace(formulas, start=finite_starts(formulas, model.locate))
        model = replace(model, formulas=formulas)

        assert regression.instruments is not None
        equations = len(formulas.expressions)
        needed = (model.regressors.size + len(formulas.parameters)) / equations
        instrument_set = regression.instruments.resolve(model, needed)
        smoothing = self._smoothing(model, formulas, instrument_set)
        if instrument_set.smoother == "none":
            _check_exogenous(formulas, model.locate)
        if self.bounds and (smoothing or regression.shaping.used or self._continuously_weighted):
            raise SimlabError(
                "method.bounds takes no step in the residual, shape or continuous weighting; drop one"
            )

        solve = partial(self._solve, model, instrument_set, smoothing)
        scores = distance_scores(model, solve, partial(_folds, model.roles))
        if smoothing:  # on so rough a criterion, a needless term gains twice what a chi-square law allows
            scores = scores.deflated(lambda batch: np.full(batch.count, 2.0))
        unweighted_system = equations > 1 and not regression.weighting.used
        barred = {
            CHI_SQUARE: unweighted_system,
            MODEL_VARIANCE: unweighted_system,
            LEVERAGE: equations > 1 or smoothing,
            ONE_RESIDUAL: equations > 1,
            REFITS: self.bounds,
        }
        offers = regression.checked(model, instrument_set) - traits(barred)
        if instrument_set.projects and not smoothing:
            offers |= {WEIGHS} - regression.weighting.bars
        offers |= traits({WRITTEN: True, STEPPED: smoothing, _INTEGRATES: formulas.integrates})
        return Estimator(
            solve=solve,
            scores=scores,
            offers=offers,
            footprint={
                **instrument_set.footprint(equations**2 * model.n),
                formulas.key: (9 if smoothing else 3) * equations * model.regressors.size,
            },
            effort=(100 if smoothing else 20)
            * regression.weighting.effort
            * len(model.regressors.dims) ** 0.5,
        )

    @property
    def _continuously_weighted(self) -> bool:
        return self.regression.weighting.weighting == "continuous"

    def _smoothing(self, model: Model, formulas: Formulas, instrument_set: InstrumentSet) -> Smoothing | None:
        """Return how the residual's steps are smoothed, or None if it has none."""
        steps = jumps(formulas, model.locate)
        if not steps:
            return None
        switches = Switches.of(formulas, steps)
        if not switches:
            raise SimlabError(
                f"the residual {'; '.join(map(str, formulas.expressions))} has a step that cannot be smoothed; "
                "write its steps as inequalities or signs, outside any other step or integral"
            )
        if instrument_set.smoother == "none" or self._continuously_weighted:
            raise SimlabError(
                "a residual with a step takes no method.smoother=none or weighting=continuous; drop it"
            )
        return Smoothing(switches, auto_bandwidth(self.bandwidth, model.n))

    def _solve(
        self,
        model: Model,
        instrument_set: InstrumentSet,
        smoothing: Smoothing | None,
        batch: Batch,
        dimension: Dimension,
    ) -> Estimate:
        """Return the estimate on a batch: search without weights, then reweight, then impose any shape."""
        view = within(batch, model.roles)
        instruments = self._instruments(model, instrument_set, view, dimension)
        if (
            view.transform
        ):  # the residuals stay as they are, so the instruments take both roots of the weights
            instruments = Span(view.transform(instruments.rows), instruments.transform)
        problem = _Problem(self, model, batch, instruments, instrument_set.smoother == "none", smoothing)
        evaluation, first = search_from_starts(batch, model, dimension, problem.descend, problem.scanning())
        unweighted = problem.criterion(evaluation, first.coef)
        if smoothing:  # whose bandwidths have moved with the estimate
            first = replace(unweighted.minimise(start=first.coef), converged=first.converged)
        weighted, minimum = self.regression.weighting.applied(batch, unweighted, first, model.roles)

        problems: Problems = {}
        if smoothing:
            problems |= smoothing.problems(evaluation, instruments, unweighted.root, minimum.coef)
        shaping = self.regression.shaping
        if shaping.used:
            minimum = shaping.corners(evaluation.functions, batch.n).minimum(weighted, minimum)
            finite = np.ones((batch.count, len(model.coefficients)), bool)
            kept_terms = span(evaluation.functions.components[0].basis_values()).kept
            problems |= shaping.problems(evaluation.functions, np.hstack([finite, kept_terms]))
        problems |= problem.rank_problems(evaluation, unweighted, first)
        problems |= integration_problems(evaluation, minimum.coef)
        problems[NOT_CONVERGED] = ~(first.converged & minimum.converged)

        dim = model.regressors.in_use(dimension, evaluation.ranks)

        def facts() -> Facts:
            return {
                "sieve_dim": int(dim[0]),
                "regressor_rank": int(evaluation.ranks[0]),
                "instrument_rank": instrument_set.rank(batch, instruments),
            }

        objective = replace(weighted, start=minimum.coef) if isinstance(weighted, Nonlinear) else weighted
        return Estimate(
            minimum=minimum,
            linearise=objective.linearised,
            objective=objective,
            functions=evaluation.functions,
            samples=model.samples(batch),
            problems=problems,
            columns={"sieve/dim": dim} | bound_columns(evaluation, minimum.coef, self.bounds),
            facts=facts,
            strengths=partial(instrument_set.strengths, view, dimension),
        )

    def _instruments(
        self, model: Model, instrument_set: InstrumentSet, batch: Batch, dimension: Dimension
    ) -> Span:
        """Return the instruments of one equation.

        A sum of sieves cannot identify a varying coefficient, as g in ``d * g(z)``. So unless the user has chosen how
        the sieves combine, it gains the products of a sieve with each factor such as d.
        """
        formulas, keys = model.formulas, self.regression.instruments
        assert formulas is not None and keys is not None
        instruments = instrument_set.span(batch, dimension)
        if not (
            instrument_set.expanded and instrument_set.projects and keys.instrument_sieve.combine == "auto"
        ):
            return instruments

        interactions = []
        for function, factor in dict.fromkeys(_varying_coefficients(formulas)):
            arguments = formulas.variables(formulas.calls(function))
            if set(arguments) <= set(instrument_set.names):
                variables = arguments
            else:
                variables = tuple(name for name in instrument_set.expanded if name != factor)
            if factor not in instrument_set.names or not variables:
                continue
            dim = model.regressors.dim if variables == arguments else instrument_set.candidates.dim
            sieve = replace(instrument_set.candidates.design.sieves[0], arguments=variables)
            basis_values = sieve.component(batch, Dimension(dim), keep=True).basis_values()
            centred_factor = batch.data[factor] - model.locate(factor).middle
            interactions.append(basis_values[:, 1:] * centred_factor[:, None])
        if not interactions:
            return instruments
        rows = np.concatenate(interactions, 1)
        return span(np.concatenate([instruments.rows, batch.transform(rows) if batch.transform else rows], 1))


class _Problem:
    """The unweighted criterion on one batch, as a function of an evaluation of the residuals and a start."""

    def __init__(
        self,
        keys: MinimumDistance,
        model: Model,
        batch: Batch,
        instruments: Span,
        is_least_squares: bool,
        smoothing: Smoothing | None,
    ) -> None:
        self.keys = keys
        self.model = model
        self.instruments = instruments  # of one equation
        self.is_least_squares = is_least_squares
        self.smoothing = smoothing
        self.equations = len(model.roles.residual)
        weights = row_weights(batch, model.roles)
        self.precision = 1.0 if weights is None or self.equations > 1 else weights
        self.all_instruments = (
            Unsmoothed.of(batch.count, self.equations * batch.n)
            if is_least_squares
            else stacked(instruments, self.equations)
        )

    def as_written(self, evaluation: Evaluation, start: Array) -> Nonlinear:
        """Return the criterion with any steps left as they are."""
        if self.is_least_squares or self.smoothing:
            residuals, negative_jacobian = residual_functions(evaluation)
            for_replications = None
        else:
            residuals, negative_jacobian, for_replications = indexed_functions(evaluation)
        penalty = self.keys.regression.penalty
        criterion_class = Squares if self.is_least_squares else Nonlinear
        return criterion_class(
            function=residuals,
            derivative=negative_jacobian,
            part=for_replications,
            start=start,
            instruments=self.all_instruments,
            equations=self.equations,
            precision=self.precision,
            bounds=coefficient_bounds(evaluation, self.keys.bounds),
            root=penalty.root(self.model, evaluation.functions),
            penalty_in_variance=penalty.penalty_in_variance,
        )

    def criterion(self, evaluation: Evaluation, start: Array) -> Nonlinear:
        """Return the criterion with any steps smoothed, over the bandwidths that suit `start`."""
        criterion = self.as_written(evaluation, start)
        return self.smoothing.criterion(evaluation, criterion) if self.smoothing else criterion

    def descend(self, evaluation: Evaluation, start: Array) -> Minimum:
        """Search from `start`. A minimum at which the moments' Jacobian lacks rank has not converged."""
        if self.smoothing:
            as_written = partial(self.as_written, evaluation)
            minimum = self.smoothing.search(evaluation, as_written, self.instruments, start)
            criterion = self.criterion(evaluation, minimum.coef)
        else:
            criterion = self.criterion(evaluation, start)
            minimum = criterion.minimise(start=start)
        identified = span(criterion.projected(minimum.coef)).rank >= self._needed_rank(evaluation)
        return replace(minimum, converged=minimum.converged & identified)

    def scanning(self) -> ScanSettings | None:
        """Return the settings of a scan. Of the residuals with steps, only a quantile's can be scanned."""
        if self.smoothing and not self.smoothing.is_quantile:
            return None
        return ScanSettings(self._local_search, self.keys.start, self.keys.bounds, bool(self.smoothing))

    def _local_search(self, evaluation: Evaluation, start: Array) -> LocalSearch:
        if self.smoothing:
            return self.smoothing.index_search(evaluation, self.instruments, start)
        criterion = self.as_written(evaluation, start)

        def moments(coef: Array) -> Array:
            return criterion.penalised(criterion.moments(coef, 1.0), coef)

        def jacobian(coef: Array) -> Array:
            unpenalised = criterion.moment_jacobian(coef, 1.0)
            return (
                unpenalised if criterion.root is None else np.concatenate([unpenalised, criterion.root], -1)
            )

        return Separable(moments, jacobian, linear_coefficients(evaluation), criterion.bounds)

    def rank_problems(self, evaluation: Evaluation, criterion: Nonlinear, minimum: Minimum) -> Problems:
        """Return the replications whose search failed for want of rank."""
        if minimum.converged.all():
            return {}
        needed = self._needed_rank(evaluation)
        rank = np.where(np.isfinite(minimum.value), span(criterion.projected(minimum.coef)).rank, needed)
        fix = "lower method.sieve.dim, add instruments, or set method.start"
        return rank_problems(rank, needed, "the moments' slopes", fix)

    def _needed_rank(self, evaluation: Evaluation) -> Array:
        return len(self.model.coefficients) + evaluation.ranks


# The residuals and their negative Jacobian, for the replications at some positions in the batch
_ForReplications = Callable[[Array], tuple[Function, Function]]


def indexed_functions(evaluation: Evaluation) -> tuple[Function, Function, _ForReplications | None]:
    """Return what `residual_functions` does, and a way to get both for only some replications.

    This is the quick way. A search can leave out the replications that have converged, unless sieve terms would have
    to be computed anew for the rest. And a single residual is differentiated through its linear indices.
    """
    formulas, graph = evaluation.formulas, evaluation.formulas.graph
    calls = filter(formulas.call, formulas.sources(formulas.outputs))
    terms_are_fixed = not any(map(formulas.arguments_move, calls))
    divisible = terms_are_fixed and not any(map(graph.block, graph.parts(formulas.outputs)))

    functions: Callable[[Evaluation], tuple[Function, Function]] = residual_functions
    if len(formulas.outputs) == 1:
        residual = formulas.with_index_blocks(formulas.outputs[0]) if divisible else formulas.outputs[0]
        functions = partial(_single_residual_functions, residual)

    def for_replications(positions: Array) -> tuple[Function, Function]:
        return functions(evaluation.taken(positions))

    return *functions(evaluation), for_replications if divisible else None


def _single_residual_functions(residual: Node, evaluation: Evaluation) -> tuple[Function, Function]:
    """Return one residual, and a negative Jacobian that need not be formed to be multiplied by the instruments."""

    def negative_jacobian(coef: Array) -> Array:
        return evaluation.jacobian(coef, [residual], sign=-1)[:, :, 0]

    values = partial(evaluation.value, node=residual)
    return values, Factored(negative_jacobian, partial(evaluation.products, residual))


def _argument_variables(formulas: Formulas) -> Iterator[str]:
    """Yield the variables in the arguments of the unknown functions."""
    for function in range(len(formulas.functions)):
        for arguments in formulas.arguments(function):
            yield from formulas.variables(arguments)


def _varying_coefficients(formulas: Formulas) -> Iterator[tuple[int, str]]:
    """Yield the position of each function that multiplies a variable, with that variable: g and d in ``d * g(z)``."""
    for function in range(len(formulas.functions)):
        for call in formulas.calls(function):
            zero = formulas.graph.zero
            derivatives = [formulas.derivatives(output).get(call, zero) for output in formulas.outputs]
            if call in formulas.sources(derivatives):
                continue  # the residual is not linear in it
            for name in formulas.variables(derivatives, through_calls=False):
                if name not in formulas.variables([call]):
                    yield function, name


def _check_exogenous(formulas: Formulas, locate: Locate) -> None:
    """Refuse least squares if the residual's Jacobian, which serves as its instruments, may be endogenous."""
    jacobian: list[Node] = []
    for output in formulas.outputs:
        derivatives = formulas.derivatives(output)
        jacobian += [*derivatives.keys(), *derivatives.values()]
    for name in formulas.variables(jacobian):
        if name not in formulas.roles.instruments and not locate(name).constant:
            raise SimlabError(
                f"method.smoother=none needs exogenous slopes, and the residual's depend on {name}; list it "
                "among the instruments if it is exogenous, and else use method.smoother=series"
            )


def _folds(roles: Roles, batch: Batch, independent: bool) -> list[Array]:
    return folds(batch, [*roles.instruments, *roles.variables], independent)


register("sieve_md", MinimumDistance())
