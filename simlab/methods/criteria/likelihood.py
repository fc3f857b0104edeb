"""Sieve M-estimation of an objective that the user writes."""

import ast
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated

import numpy as np

from ...core.errors import SimlabError
from ...core.fields import Array, Interval, Named, Range, Trait, traits
from ...core.fit import Problems
from ...core.likelihood import Likelihood
from ...core.linalg import gram, span
from ...core.optimise import Minimum
from ...expressions import Expression
from ...expressions.graph import Node
from ...roles import Roles
from ..base import Columns, Facts
from ..batch import Batch
from ..composed import register
from ..design import Dimension
from ..dimension import Scores, folds, masks
from ..estimate import Estimate
from ..evaluation import Evaluation
from ..forms import Network
from ..formulas import NODES, Formulas, coefficient
from ..keys import Part
from ..models.base import Model
from ..models.probing import finite_starts, refuse_alike
from ..steps import refuse_jumps
from ..testing.likelihood_ratio import LIKELIHOOD
from ..traits import CHI_SQUARE, MODEL_VARIANCE, REFITS, WRITTEN
from .base import Criterion, Estimator
from .hidden import with_hidden
from .penalty import PENALISED, Penalty
from .scores import Solve, minima
from .search import Scanning, searched
from .written import at_bounds, limits, rough_integrals, started_inside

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
        return self.evaluation.slopes(coef, [self.node], axes=axes)[:, :, 0]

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
