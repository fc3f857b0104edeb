"""Sieve M-estimation of an objective that the user writes.

The search for a likelihood with hidden parameters, which has many maxima and long, flat ridges.

It first fits each network as a constant and each law as one point. That gives the unit in which they vary, and
the objective's own scale. A weak prior in those terms then keeps units from merging or running away.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Annotated

import numpy as np

from ...errors import SimlabError
from ...expressions import Expression
from ...expressions.graph import Node
from ...fields import Array, Interval, Named, Range, Trait, traits
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import Dimension
from ..keys import Part
from ..method import Columns, Facts
from ..model.dimension import Scores, folds, masks
from ..model.estimate import Estimate
from ..model.model import Model
from ..numerics.fit import Problems
from ..numerics.gauss_newton import Minimum
from ..numerics.linalg import gram, span
from ..objectives.likelihood import Likelihood
from ..roles import Roles
from ..tests.asymptotic import LIKELIHOOD
from ..traits import CHI_SQUARE, MODEL_VARIANCE, REFITS, WRITTEN
from ..written.evaluation import Evaluation
from ..written.forms import Network
from ..written.formulas import NODES, Formulas, coefficient
from ..written.identification import finite_starts, refuse_alike
from ..written.moving_sieves import followed, standardised, started
from ..written.steps import refuse_jumps
from .parts.dimension_scores import Solve, minima
from .parts.penalty import PENALISED, Penalty
from .parts.written_search import Scanning, at_bounds, limits, rough_integrals, searched, started_inside

Build = Callable[[Evaluation, Array], Likelihood]


def with_hidden(
    batch: Batch, model: Model, dimension: Dimension, build: Build, starts: int
) -> tuple[Evaluation, Likelihood, Minimum]:
    formulas = model.formulas
    assert formulas is not None
    evaluation, start = started(formulas, batch, model.regressors.design, dimension)
    precision, first = np.zeros(start.shape[1]), len(formulas.names)
    priors = [sd for form in formulas.forms for sd in form.priors.values()]
    precision[first : first + len(priors)] = np.power(priors, -2.0)

    def in_units(units: dict[str, Array]) -> Evaluation:
        return Evaluation(formulas, batch, evaluation.functions.components, evaluation.constants | units)

    forms = [form for form in formulas.forms if form.priors]

    def flattened(start: Array) -> tuple[Evaluation, Likelihood, Array]:
        own = in_units({form.own("unit"): np.zeros((1, 1)) for form in forms})
        flat = replace(build(own, start), free=own.kept & (precision == 0))
        return own, flat, flat.minimise().coef

    constant, flat, coef = flattened(start)
    if any(map(formulas.order, range(len(formulas.functions)))):
        moved, start = followed(*standardised(constant, coef), model.regressors.design, dimension)
        units = {form.own("unit"): np.ones((1, 1)) for form in forms}
        evaluation = Evaluation(formulas, batch, moved.functions.components, moved.constants | units)
        _, flat, coef = flattened(start)
    scale = flat.dispersion(coef) if flat.free.any() else np.ones(batch.count)
    units = {}
    for form in forms:  # a form's first hidden parameter moves it by about one unit
        row = formulas.parameters.index(formulas.graph.variable(next(iter(form.priors))))
        own = flat if form.name in formulas.laws else build(evaluation, coef)
        scores = own.summand.scores(coef, None)[:, row] * (1 if form.name in formulas.laws else 3)
        units[form.own("unit")] = (scale / np.sqrt((scores**2).mean(-1)))[:, None]

    scaled = in_units(units)
    plain = build(scaled, coef)

    def with_prior(scale: Array, enough: float) -> Likelihood:
        prior = scale[:, None, None] * np.diag(precision)
        return replace(
            plain, penalty=prior if plain.penalty is None else plain.penalty + prior, enough=enough * scale
        )

    attempts = (np.where(precision > 0, scaled.start(attempt=attempt), coef) for attempt in range(starts))
    best = reduce(Minimum.or_better, (with_prior(scale, 1e-3).minimise(start=x) for x in attempts))
    if flat.free.any():
        scale = replace(plain, free=flat.free, axes=flat.axes).dispersion(best.coef)
    criterion = with_prior(scale, 1e-3)
    found = criterion.minimise(start=best.coef)
    # The tighter stop keeps rounding from deciding where a ridge is left.
    polished = with_prior(scale, 1e-9).minimise(start=found.coef)
    found = found.or_better(replace(polished, value=np.where(polished.converged, polished.value, np.inf)))
    return scaled, replace(criterion, start=found.coef), found


_INTEGRATES = Trait("an integral, a cdf or an unknown density in the role loglik")
_HIDDEN = Trait("a network or a law of mass points")
NO_MAXIMUM = (
    "the likelihood has no maximum near its start: it keeps rising, as under separation, or is flat; "
    "use fewer terms, or set method.start"
)
_KINKED = "the loglik has no maximum, or has it at a kink, as of abs; smooth it, or use sieve_quantile"


@dataclass(frozen=True)
class _Summand:
    evaluation: Evaluation
    node: Node

    def values(self, coef: Array) -> Array:
        return self.evaluation.values(coef, [self.node])[:, 0]

    def scores(self, coef: Array, axes: Array | None) -> Array:
        return self.evaluation.jacobian(coef, [self.node], axes=axes)[:, :, 0]

    def gradient(self, coef: Array, weights: Array | None) -> Array:
        return self.evaluation.gradient(coef, self.node, weights)

    def hessian(self, coef: Array, weights: Array | None, axes: Array | None) -> Array:
        return self.evaluation.hessian(coef, self.node, weights, axes)


def _implied(roles: Roles) -> Expression:
    """The log of a density, or minus half the squared residual of a regression."""
    calls = [ast.Call(ast.Name(f.name), list(map(ast.Name, f.arguments)), []) for f in roles.functions]
    if roles.density:
        tree: ast.expr = ast.Call(ast.Name("log"), [calls[0]], [])
    else:
        terms = [
            *(ast.BinOp(ast.Name(coefficient(x)), ast.Mult(), ast.Name(x)) for x in roles.linear),
            *calls,
        ]
        residual: ast.expr = ast.Name(str(roles.outcome))
        for term in terms:
            residual = ast.BinOp(residual, ast.Sub(), term)
        tree = ast.BinOp(ast.BinOp(residual, ast.Pow(), ast.Constant(2)), ast.Mult(), ast.Constant(-0.5))
    return Expression(ast.unparse(tree), "loglik", tree, tuple(f.name for f in roles.functions))


@dataclass(frozen=True)
class MEstimation(Criterion):
    """Without the role loglik, it is maximum likelihood for the role density, or else least squares."""

    penalty: Part[Penalty] = Penalty()
    start: Named[float] = field(default_factory=Named)
    bounds: Named[Interval] = field(default_factory=Named)
    nodes: Annotated[int, Range(2, 1024), _INTEGRATES] = NODES
    starts: Annotated[int, Range(1, 100), _HIDDEN] = 3

    def read(self, roles: Roles, method: str) -> Roles:
        if roles.loglik or not (roles.density or (roles.outcome and roles.nonparametric)):
            roles.require(method, "loglik")
            return roles.only("loglik", "parameters", "nonparametric", "density")
        return roles.only("density") if roles.density else roles.only("outcome", "linear", "nonparametric")

    def formulas(self, roles: Roles) -> Formulas:
        formulas = Formulas("loglik", roles.loglik or (_implied(roles),), roles, self.start, self.nodes)
        return started_inside(formulas, self.bounds)

    def for_networks(self) -> Criterion:
        return self

    def plan(self, model: Model) -> Estimator:
        formulas = model.formulas
        assert formulas is not None
        if not formulas.unknowns:
            raise SimlabError("the loglik has nothing to estimate; give the role parameters or nonparametric")
        refuse_jumps(formulas, model.locate, "write a smooth objective, or use sieve_quantile")
        refuse_alike(formulas, model.locate)
        formulas = replace(formulas, start=finite_starts(formulas, model.locate))
        model, offers = replace(model, formulas=formulas), self.penalty.checked(model)
        hidden = formulas.hidden
        if PENALISED in offers and any(
            form.priors and form.name in formulas.functions for form in formulas.forms
        ):
            raise SimlabError("a network has its own weight decay, and takes no method.penalty; leave it out")
        blocks = [block for x in formulas.graph.parts(formulas.outputs) if (block := formulas.graph.block(x))]
        nodes = sum(min(block.nodes, 2 * self.nodes) for block in blocks)
        solve = partial(self._solve, model, formulas.indexed(formulas.outputs[0]))
        offered = {LIKELIHOOD: not model.roles.outcome, _INTEGRATES: nodes, _HIDDEN: hidden}
        size = model.regressors.size + len(formulas.parameters)
        return Estimator(
            solve=solve,
            scores=Scores(partial(minima, model, solve), partial(self._held_out, model, solve)),
            offers={REFITS, CHI_SQUARE, MODEL_VARIANCE, WRITTEN} | offers | traits(offered),
            footprint={formulas.key: (3 * size + 2 * len(formulas.graph.nodes)) * (1 + nodes // 2)},
            effort=15 * (1 + nodes) * (1 + 20 * hidden * self.starts) * len(model.regressors.dims) ** 0.5,
        )

    def _criterion(self, model: Model, node: Node, evaluation: Evaluation, start: Array) -> Likelihood:
        root, summand = self.penalty.root(model, evaluation.functions), _Summand(evaluation, node)
        axes = None
        if any(model.locate(name).far for name in evaluation.formulas.variables([node])) and not self.bounds:
            terms = span(summand.scores(start, None) * evaluation.kept[..., None])
            axes = terms.transform + np.eye(start.shape[1]) * ~terms.kept[..., None]
        return Likelihood(
            summand=summand,
            start=start,
            free=evaluation.kept,
            penalty=None if root is None else 2 * gram(root),
            penalty_in_variance=self.penalty.penalty_in_variance,
            bounds=limits(evaluation, self.bounds),
            axes=axes,
            squares=bool(model.roles.outcome),
        )

    def _solve(self, model: Model, node: Node, batch: Batch, dimension: Dimension) -> Estimate:
        build = partial(self._criterion, model, node)
        if any(form.priors for form in model.formulas.forms) if model.formulas else False:
            evaluation, criterion, minimum = with_hidden(batch, model, dimension, build, self.starts)
        else:
            scanning = Scanning(lambda *at: build(*at).search, self.start, self.bounds)
            evaluation, minimum = searched(
                batch, model, dimension, lambda *at: build(*at).minimise(), scanning
            )
            criterion = build(evaluation, minimum.coef)
        columns: Columns = {"sieve/dim": model.regressors.in_use(dimension, evaluation.ranks)}
        if any(isinstance(form, Network) for form in evaluation.formulas.forms):
            columns = {"sieve/dim": np.full(batch.count, model.regressors.dim)}
        columns |= at_bounds(evaluation, minimum.coef, self.bounds)

        def facts() -> Facts:
            own: Facts = {"sieve_dim": int(columns["sieve/dim"][0])} if model.roles.functions else {}
            return (
                own | {"log_likelihood": float(criterion.summand.values(minimum.coef).sum())}
                if model.roles.loglik
                else own
            )

        return Estimate(
            minimum=minimum,
            linearise=criterion.linearised,
            objective=criterion,
            functions=evaluation if evaluation.formulas.forms else evaluation.functions,
            samples=model.samples(batch),
            problems=_problems(evaluation, minimum),
            columns=columns,
            facts=facts,
        )

    def _held_out(self, model: Model, solve: Solve, batch: Batch, independent: bool) -> Array:
        """Minus the objective of each fold at the other folds' fit."""
        assert model.formulas is not None
        held = masks(batch, folds(batch, model.formulas.variables(model.formulas.outputs), independent))
        losses = np.zeros((batch.count, len(model.regressors.dims)))
        for j, dim in reversed(list(enumerate(model.regressors.dims))):
            criterion = solve(batch, Dimension(dim)).objective
            assert isinstance(criterion, Likelihood)
            for mask in held:
                found = criterion.minimise(weights=1 - mask)
                losses[:, j] -= np.where(
                    found.converged, (criterion.summand.values(found.coef) * mask).sum(-1), -np.inf
                )
        return losses


def _has_kinks(formulas: Formulas) -> bool:
    graph = formulas.graph
    parts = filter(formulas.moves, graph.parts(formulas.as_written))
    return any(graph.is_step(x) or graph.nodes[x][0] in ("abs", "min", "max") for x in parts)


def _problems(evaluation: Evaluation, minimum: Minimum) -> Problems:
    cause = "the loglik is not finite at its start; set method.start, and keep the data inside any method.sieve.support"
    problems = {
        cause: ~np.isfinite(minimum.value),
        _KINKED if _has_kinks(evaluation.formulas) else NO_MAXIMUM: ~minimum.converged,
    }
    return problems | rough_integrals(evaluation, minimum.coef)


register("sieve_m", MEstimation())
