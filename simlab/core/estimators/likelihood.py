"""Sieve M-estimation, `sieve_m`: the maximum of an objective that the user writes (Chen 2007, section 2.2.2).

The role `loglik` gives each observation's objective q_i(b), in the finite parameters and the sieves' coefficients.
The estimate minimises

    -2 (sum of q_i(b) - n lambda b'Kb),

so that the criterion's rise under a null is the likelihood ratio. With the scores s_i = dq_i / db, and H half the
criterion's Hessian, observation i's influence on a target with the gradient g is

    psi_i = g' H^-1 s_i.

That gives the sandwich of Chen, Liao and Sun (2012, section 5), which also holds for a wrong likelihood.

`MEstimation` has the keys, and puts these pieces together:

- `written.evaluation` gives q_i with its exact derivatives.
- `objectives.likelihood` is the criterion, with its Newton search and its influence function.
- `parts.written_search` chooses the starts of that search.
- `latent_search`, at the end of this file, takes its place for a network or a law of mass points.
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
from ..method import Facts
from ..model.dimension import Scores, folds, masks
from ..model.estimate import Estimate
from ..model.model import Model
from ..numerics.fit import Problems
from ..numerics.gauss_newton import Minimum
from ..numerics.linalg import gram
from ..numerics.scan import LocalSearch
from ..objectives.likelihood import Likelihood, Summand, WeightedSummand, orthonormal_axes
from ..roles import Roles
from ..tests.asymptotic import LIKELIHOOD
from ..traits import CHI_SQUARE, MODEL_VARIANCE, REFITS, WEIGHS, WRITTEN
from ..within import row_weights
from ..written.evaluation import Evaluation
from ..written.forms import Form, Network
from ..written.formulas import NODES, Formulas, coefficient
from ..written.identification import finite_starts, refuse_exchangeable
from ..written.moving_sieves import move_sieves, restandardise_densities, starting_position
from ..written.steps import refuse_jumps
from .parts.dimension_scores import Solve, minima
from .parts.penalty import PENALISED, Penalty
from .parts.written_search import (
    ScanSettings,
    bound_columns,
    coefficient_bounds,
    integration_problems,
    search_from_starts,
    start_inside_bounds,
)

# The criterion for an evaluation of the loglik, with the (R, k) start of its search
LikelihoodAt = Callable[[Evaluation, Array], Likelihood]

_INTEGRATES = Trait("an integral, a cdf or an unknown density in the role loglik")
_LATENT = Trait("a network or a law of mass points")

_NOT_FINITE = (
    "the loglik is not finite at its start; set method.start, "
    "and keep the data inside any method.sieve.support"
)
_NO_MAXIMUM = (
    "the likelihood has no maximum near its start: it keeps rising, as under separation, or is flat; "
    "use fewer terms, or set method.start"
)
_KINKED = "the loglik has no maximum, or has it at a kink, as of abs; smooth it, or use sieve_quantile"


@dataclass(frozen=True)
class MEstimation(Criterion):
    """The maximum of the role loglik; without it, maximum likelihood for the role density, or else least squares.

    Attributes
    ----------
    penalty
        The keys of the roughness penalty.
    start, bounds
        By the name of a parameter. A start may also be the level of a function or a law.
    nodes
        The Gauss-Legendre points of each integral.
    starts
        How many searches a network or a law of mass points gets.
    """

    penalty: Part[Penalty] = Penalty()
    start: Named[float] = field(default_factory=Named)
    bounds: Named[Interval] = field(default_factory=Named)
    nodes: Annotated[int, Range(2, 1024), _INTEGRATES] = NODES
    starts: Annotated[int, Range(1, 100), _LATENT] = 3

    def read(self, roles: Roles, method: str) -> Roles:
        is_implied = roles.density or (roles.outcome and roles.nonparametric)
        if roles.loglik or not is_implied:
            roles.require(method, "loglik")
            return roles.only("loglik", "parameters", "nonparametric", "density")
        if roles.density:
            return roles.only("density")
        return roles.only("outcome", "linear", "nonparametric")

    def formulas(self, roles: Roles) -> Formulas:
        loglik = roles.loglik or (_implied_loglik(roles),)
        return start_inside_bounds(Formulas("loglik", loglik, roles, self.start, self.nodes), self.bounds)

    def for_networks(self) -> Criterion:
        return self

    def plan(self, model: Model) -> Estimator:
        formulas = model.formulas
        assert formulas is not None
        if not formulas.unknowns:
            raise SimlabError("the loglik has nothing to estimate; give the role parameters or nonparametric")
        refuse_jumps(formulas, model.locate, "write a smooth objective, or use sieve_quantile")
        refuse_exchangeable(formulas, model.locate)
        formulas = replace(formulas, start=finite_starts(formulas, model.locate))
        penalty_offers = self.penalty.checked(model)
        model = replace(model, formulas=formulas)
        has_network = any(form.priors and form.name in formulas.functions for form in formulas.forms)
        if has_network and PENALISED in penalty_offers:
            raise SimlabError("a network has its own weight decay, and takes no method.penalty; leave it out")

        nodes = sum(min(block.nodes, 2 * self.nodes) for block in formulas.blocks())
        solve = partial(self._solve, model, formulas.with_index_blocks(formulas.outputs[0]))
        offers = {REFITS, CHI_SQUARE, MODEL_VARIANCE, WRITTEN, WEIGHS} | penalty_offers
        if model.roles.weights:  # the weighted objective is no likelihood
            offers -= {CHI_SQUARE, MODEL_VARIANCE}
        offers |= traits(
            {LIKELIHOOD: not model.roles.outcome, _INTEGRATES: nodes, _LATENT: formulas.has_latent_parameters}
        )
        size = model.regressors.size + len(formulas.parameters)
        searches = 1 + 20 * self.starts if formulas.has_latent_parameters else 1
        return Estimator(
            solve=solve,
            scores=Scores(partial(minima, model, solve), partial(_held_out_losses, model, solve)),
            offers=offers,
            footprint={formulas.key: (3 * size + 2 * len(formulas.graph.nodes)) * (1 + nodes // 2)},
            effort=15 * (1 + nodes) * searches * len(model.regressors.dims) ** 0.5,
        )

    def _solve(self, model: Model, loglik: Node, batch: Batch, dimension: Dimension) -> Estimate:
        """Return the estimate on a batch, at one dimension of the sieves."""
        evaluation, likelihood, minimum = self._search(model, loglik, batch, dimension)
        forms = evaluation.formulas.forms
        if any(isinstance(form, Network) for form in forms):
            dim = np.full(batch.count, model.regressors.dim)
        else:
            dim = model.regressors.in_use(dimension, evaluation.ranks)

        def facts() -> Facts:
            reported: Facts = {}
            if model.roles.functions:
                reported["sieve_dim"] = int(dim[0])
            if model.roles.loglik:
                reported["log_likelihood"] = float(likelihood.summand.values(minimum.coef).sum())
            return reported

        return Estimate(
            minimum=minimum,
            linearise=likelihood.linearised,
            objective=likelihood,
            functions=evaluation if forms else evaluation.functions,
            samples=model.samples(batch),
            problems=_problems(evaluation, minimum),
            columns={"sieve/dim": dim} | bound_columns(evaluation, minimum.coef, self.bounds),
            facts=facts,
        )

    def _search(
        self, model: Model, loglik: Node, batch: Batch, dimension: Dimension
    ) -> tuple[Evaluation, Likelihood, Minimum]:
        """Return the minimum, with the evaluation and the criterion whose coefficients it holds."""
        assert model.formulas is not None
        likelihood_at = partial(self._likelihood, model, loglik, row_weights(batch, model.roles))
        if model.formulas.has_latent_parameters:
            return latent_search(batch, model, dimension, likelihood_at, self.starts)

        def descend(evaluation: Evaluation, start: Array) -> Minimum:
            return likelihood_at(evaluation, start).minimise()

        def local_search(evaluation: Evaluation, start: Array) -> LocalSearch:
            return likelihood_at(evaluation, start).local_search

        scanning = ScanSettings(local_search, self.start, self.bounds)
        evaluation, minimum = search_from_starts(batch, model, dimension, descend, scanning)
        return evaluation, likelihood_at(evaluation, minimum.coef), minimum

    def _likelihood(
        self, model: Model, loglik: Node, weights: Array | None, evaluation: Evaluation, start: Array
    ) -> Likelihood:
        """Return the criterion. A variable that is far from zero makes terms nearly equal, so it then gets axes."""
        summand: Summand = _WrittenSummand(evaluation, loglik)
        if weights is not None:
            summand = WeightedSummand(summand, weights)
        root = self.penalty.root(model, evaluation.functions)
        far_from_zero = any(model.locate(name).far for name in evaluation.formulas.variables([loglik]))
        axes = None
        if far_from_zero and not self.bounds:
            axes = orthonormal_axes(summand, start, evaluation.kept)
        return Likelihood(
            summand=summand,
            start=start,
            free=evaluation.kept,
            penalty=None if root is None else 2 * gram(root),
            penalty_in_variance=self.penalty.penalty_in_variance,
            bounds=coefficient_bounds(evaluation, self.bounds),
            axes=axes,
            is_least_squares=bool(model.roles.outcome),
        )


@dataclass(frozen=True)
class _WrittenSummand:
    """A written loglik, as the `Summand` of a `Likelihood`."""

    evaluation: Evaluation
    loglik: Node

    def values(self, coef: Array) -> Array:
        return self.evaluation.value(coef, self.loglik)

    def scores(self, coef: Array, axes: Array | None) -> Array:
        return self.evaluation.jacobian(coef, [self.loglik], axes=axes)[:, :, 0]

    def gradient(self, coef: Array, weights: Array | None) -> Array:
        return self.evaluation.gradient(coef, self.loglik, weights)

    def hessian(self, coef: Array, weights: Array | None, axes: Array | None) -> Array:
        return self.evaluation.hessian(coef, self.loglik, weights, axes)


def _implied_loglik(roles: Roles) -> Expression:
    """Return the objective of roles without a loglik: the log of a density, or minus half a squared residual."""
    calls = [
        ast.Call(ast.Name(function.name), list(map(ast.Name, function.arguments)), [])
        for function in roles.functions
    ]
    tree: ast.expr
    if roles.density:
        tree = ast.Call(ast.Name("log"), [calls[0]], [])
    else:
        linear = [ast.BinOp(ast.Name(coefficient(name)), ast.Mult(), ast.Name(name)) for name in roles.linear]
        residual: ast.expr = ast.Name(str(roles.outcome))
        for term in (*linear, *calls):
            residual = ast.BinOp(residual, ast.Sub(), term)
        square = ast.BinOp(residual, ast.Pow(), ast.Constant(2))
        tree = ast.BinOp(square, ast.Mult(), ast.Constant(-0.5))
    return Expression(ast.unparse(tree), "loglik", tree, tuple(function.name for function in roles.functions))


def _held_out_losses(model: Model, solve: Solve, batch: Batch, independent: bool) -> Array:
    """Return cross-validation's losses, ``(R, dimensions)``: minus each fold's objective at the other folds' fit."""
    assert model.formulas is not None
    variables = model.formulas.variables(model.formulas.outputs)
    fold_masks = masks(batch, folds(batch, variables, independent))
    losses = np.zeros((batch.count, len(model.regressors.dims)))
    for j, dim in reversed(
        list(enumerate(model.regressors.dims))
    ):  # the largest sieve's terms serve the others
        likelihood = solve(batch, Dimension(dim)).objective
        assert isinstance(likelihood, Likelihood)
        for held_out in fold_masks:
            minimum = likelihood.minimise(weights=1 - held_out)
            objective = (likelihood.summand.values(minimum.coef) * held_out).sum(-1)
            losses[:, j] -= np.where(minimum.converged, objective, -np.inf)
    return losses


def _problems(evaluation: Evaluation, minimum: Minimum) -> Problems:
    """Return the causes for which replications fail."""
    no_maximum = _KINKED if _has_kinks(evaluation.formulas) else _NO_MAXIMUM
    problems = {_NOT_FINITE: ~np.isfinite(minimum.value), no_maximum: ~minimum.converged}
    return problems | integration_problems(evaluation, minimum.coef)


def _has_kinks(formulas: Formulas) -> bool:
    graph = formulas.graph
    moving = filter(formulas.moves, graph.parts(formulas.as_written))
    return any(graph.is_step(part) or graph.nodes[part][0] in ("abs", "min", "max") for part in moving)


def latent_search(
    batch: Batch, model: Model, dimension: Dimension, likelihood_at: LikelihoodAt, starts: int
) -> tuple[Evaluation, Likelihood, Minimum]:
    """Maximise a likelihood with latent parameters: the weights of a network, or the mass points of a law.

    Such a likelihood has many maxima and long, flat ridges, on which units merge or run away. A weak normal prior
    prevents that. It must not depend on the units of the data, so the search takes three stages:

    1. Fit each network as a constant and each law as one point. This shows the unit in which they vary, and the
       objective's dispersion, which is 1 only for a true likelihood.
    2. With the prior in those terms, search from several `starts`.
    3. Finish the best search, with the dispersion measured again there.

    Returns the evaluation, the criterion with its prior, and the minimum.
    """
    formulas, design = model.formulas, model.regressors.design
    assert formulas is not None
    latent_forms = [form for form in formulas.forms if form.priors]
    evaluation, start = starting_position(formulas, batch, design, dimension)
    precision = _prior_precision(formulas, start.shape[1])

    def fit_constants(evaluation: Evaluation, start: Array) -> tuple[Evaluation, Likelihood, Array]:
        flattened = evaluation.with_constants(_equal_units(latent_forms, 0.0))
        likelihood = replace(likelihood_at(flattened, start), free=flattened.kept & (precision == 0))
        return flattened, likelihood, likelihood.minimise().coef

    flattened, flat, coef = fit_constants(evaluation, start)
    if any(formulas.derivative_order(j) for j in range(len(formulas.functions))):
        moved, start = move_sieves(*restandardise_densities(flattened, coef), design, dimension)
        evaluation = moved.with_constants(_equal_units(latent_forms, 1.0))
        _, flat, coef = fit_constants(evaluation, start)
    dispersion = flat.dispersion(coef) if flat.free.any() else np.ones(batch.count)

    units = {}
    for form in latent_forms:  # a form's first latent parameter moves it by about one unit
        row = formulas.parameters.index(formulas.graph.variable(next(iter(form.priors))))
        if form.name in formulas.laws:
            scores = flat.summand.scores(coef, None)[:, row]
        else:
            scores = 3 * likelihood_at(evaluation, coef).summand.scores(coef, None)[:, row]
        units[form.label("unit")] = (dispersion / np.sqrt((scores**2).mean(-1)))[:, None]
    evaluation = evaluation.with_constants(units)
    without_prior = likelihood_at(evaluation, coef)

    def with_prior(dispersion: Array, tolerance: float) -> Likelihood:
        penalty = dispersion[:, None, None] * np.diag(precision)
        if without_prior.penalty is not None:
            penalty = without_prior.penalty + penalty
        return replace(without_prior, penalty=penalty, sufficient_gain=tolerance * dispersion)

    def search(attempt: int) -> Minimum:
        start = np.where(precision > 0, evaluation.start(attempt=attempt), coef)
        return with_prior(dispersion, 1e-3).minimise(start=start)

    best = reduce(Minimum.or_better, map(search, range(starts)))

    if flat.free.any():
        dispersion = replace(without_prior, free=flat.free, axes=flat.axes).dispersion(best.coef)
    likelihood = with_prior(dispersion, 1e-3)
    minimum = likelihood.minimise(start=best.coef)
    # The tighter stop keeps rounding from deciding where a ridge is left.
    polished = with_prior(dispersion, 1e-9).minimise(start=minimum.coef)
    polished = replace(polished, value=np.where(polished.converged, polished.value, np.inf))
    minimum = minimum.or_better(polished)
    return evaluation, replace(likelihood, start=minimum.coef), minimum


def _prior_precision(formulas: Formulas, k: int) -> Array:
    """Return the prior's precision for each of the k coefficients. It is zero for all but the latent parameters."""
    prior_sds = [sd for form in formulas.forms for sd in form.priors.values()]
    first = len(formulas.names)
    precision = np.zeros(k)
    precision[first : first + len(prior_sds)] = np.power(prior_sds, -2.0)
    return precision


def _equal_units(forms: list[Form], unit: float) -> dict[str, Array]:
    return {form.label("unit"): np.full((1, 1), unit) for form in forms}


register("sieve_m", MEstimation())
