"""The linear system of a regression: its outcome y, regressors X, instruments Q and penalty.

The estimators of a mean and of a quantile all build on it, in three steps.

1. A `System` is planned once, from the model and the keys.
2. `System.at` evaluates it on a batch of samples at one dimension. The `BatchSystem` that it returns holds the
   criterion of least squares, or of two-stage least squares, as `linear`.
3. The estimator minimises that criterion, or another that it makes from the same matrices. `BatchSystem.estimate`
   then wraps the minimum for the variances and tests, with the causes for which a replication is not identified.

The roles `weights` and `absorb` enter in step 2, which takes y, X and Z from the view of ../../within.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ....fields import Array, Trait
from ...batch import Batch
from ...composed import NOT_CONVERGED
from ...design import Column, Design, Dimension
from ...method import Facts
from ...model.dimension import folds
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics.effects import most_dummies
from ...numerics.fit import Fit, Problems, rank_problems
from ...numerics.gauss_newton import Minimum, Objective
from ...numerics.linalg import Span, project, span
from ...objectives.distance import Linear
from ...roles import Roles
from ...sieves.additive import Additive
from ...traits import ABSORBS, WEIGHS
from ...within import absorbed, within
from .instruments import Instruments, InstrumentSet
from .penalty import Penalty


def additive_roles(roles: Roles, method: str, instrumented: bool) -> Roles:
    """Return the roles that a partially linear, additive model reads, and refuse the `method` if one is missing."""
    needed = ["outcome", "nonparametric"]
    if instrumented:
        needed.append("instruments")
    roles.require(method, *needed)
    return roles.only("linear", *needed)


def additive_system(model: Model, penalty: Penalty, instruments: Instruments | None) -> "System":
    """Return the system of a partially linear, additive model under these keys."""
    if instruments is None:
        return System(model, penalty)
    needed = model.regressors.size + bool(model.roles.absorb)  # the effects take the instruments' constant
    return System(model, penalty, instruments.resolve(model, needed))


@dataclass(frozen=True)
class System:
    """A regression before it meets any data. Without `instruments`, the regressors are their own.

    It is `transformed` by the roles `weights` and `absorb`, unless its criterion is no sum of squares.
    """

    model: Model
    penalty: Penalty = Penalty()
    instruments: InstrumentSet | None = None
    transformed: bool = True

    def at(self, batch: Batch, dimension: Dimension) -> "BatchSystem":
        """Evaluate the system on a batch, with so many terms in its sieves."""
        batch = self.view(batch)
        design = self.model.regressors.design
        functions = design.functions(batch, dimension)
        if dimension.per_replication is None:
            root = self.penalty.shared_root(batch, self.model, dimension.largest)
        else:
            root = self.penalty.root(self.model, functions)

        if self.instruments:
            linear, surely_full_rank = self.two_stage(
                batch, dimension, self.instruments.span(batch, dimension)
            )
        else:
            regressors = design.span(batch, dimension, zeroed=root is not None)
            linear = Linear(y=batch.transformed(self.outcome), instruments=regressors)
            surely_full_rank = False
        linear = replace(linear, root=root, penalty_in_variance=self.penalty.penalty_in_variance)
        return BatchSystem(self, batch, dimension, functions, linear, surely_full_rank)

    def view(self, batch: Batch) -> Batch:
        """Return the batch as the system sees it."""
        return within(batch, self.model.roles) if self.transformed else batch

    def two_stage(self, batch: Batch, dimension: Dimension, instruments: Span) -> tuple[Linear, bool]:
        """Return the unpenalised criterion of two-stage least squares, and whether X surely has full rank.

        X itself is put together only if something asks for it. The estimate needs just Q'y and Q'X.
        """
        design, y = self.model.regressors.design, batch.transformed(self.outcome)
        if dimension.per_replication is not None:
            regressors = cache(design.functions(batch, dimension).design)
            return Linear(y=y, x=regressors, instruments=instruments), False
        linear = Linear(y=y, x=partial(design.rows, batch, dimension.largest), instruments=instruments)
        if not self._has_fixed_instruments:
            return linear, False

        projected_outcome, _ = self._projected(batch, Design((Column(self.outcome),)), 1)
        parts = [self._projected(batch, part, dimension.largest) for part in design.parts]
        projected_regressors = np.concatenate([coordinates for coordinates, _ in parts], 1)
        squares = np.hstack([squares for _, squares in parts])
        linear = replace(linear, projections=(projected_outcome[:, 0], projected_regressors))
        return linear, len(parts) > 1 and _far_from_dependent(projected_regressors, squares)

    def _projected(self, batch: Batch, part: Design, dim: int) -> tuple[Array, Array]:
        """Return the coordinates of one part of the regressors, which cells with other parts then share."""
        assert self.instruments is not None
        instruments = self.instruments.candidates
        return part.projected(batch, dim, instruments.design, instruments.dim)

    @property
    def _has_fixed_instruments(self) -> bool:
        """Whether the criterion projects on the same terms in all samples."""
        return bool(self.instruments and self.instruments.projects and not self.instruments.candidates.rule)

    @property
    def outcome(self) -> str:
        return str(self.model.roles.outcome)

    @property
    def footprint(self) -> dict[str, int]:
        """The rows of n numbers that a replication holds for instruments and effects, as `Plan.footprint` counts."""
        model = self.model
        footprint = self.instruments.footprint(model.n) if self.instruments else {}
        if model.roles.absorb and model.roles.cluster:  # whose hat matrix may hold dummies
            crossed = [name for name in model.roles.absorb if name != model.roles.cluster]
            levels = sum(model.locate(name).levels for name in crossed)
            footprint = footprint | {"absorbed": min(levels, most_dummies(model.n))}
        return footprint

    @property
    def offers(self) -> set[Trait]:
        """The traits of a criterion that needs nothing of the data but the system's matrices."""
        return set() if self.instruments and not self.instruments.projects else {ABSORBS, WEIGHS}

    @property
    def summed(self) -> bool:
        """Whether Q'X is all that the estimate needs of X, which then takes no memory."""
        regressors = self.model.regressors
        return self._has_fixed_instruments and len(regressors.design.parts) > 1 and not regressors.rule

    def folds(self, batch: Batch, independent: bool) -> list[Array]:
        """Return the rows of each fold for cross-validation."""
        roles = self.model.roles
        return folds(batch, [*roles.instruments, *roles.regressors, self.outcome], independent)


def _far_from_dependent(projected_regressors: Array, squares: Array) -> bool:
    """Tell whether Q'X, beside the lengths of the terms, is far from singular in every sample. Then so is X."""
    factor = span(projected_regressors)
    return bool(factor.kept.all() and (project(factor.transform**2, squares) < 1e10).all())


@dataclass(frozen=True)
class BatchSystem:
    """A system on one batch, at one dimension.

    Attributes
    ----------
    functions : turns coefficients into the estimated functions.
    linear : the criterion ``|Q'(y - Xb)|^2 + n lambda b'Kb``, which holds y, X, Q and the penalty's root.
    surely_full_rank : whether X is known to have full rank, which spares its factorisation.
    """

    system: System
    batch: Batch
    dimension: Dimension
    functions: Additive
    linear: Linear
    surely_full_rank: bool

    @cached_property
    def regressors(self) -> Span:
        """The span of X."""
        if not self.system.instruments:
            return self.linear.instruments
        if self.dimension.per_replication is None:
            return self.system.model.regressors.design.span(self.batch, self.dimension)
        return span(self.linear.regressors)

    @cached_property
    def rank(self) -> Array:
        """The rank of X, ``(R,)``."""
        if self.surely_full_rank:
            return np.full(self.batch.count, self.functions.size)
        return self.regressors.rank

    @property
    def constant(self) -> int:
        """The position of the constant among the coefficients. It is the first sieve's first term, if any."""
        model = self.system.model
        if model.roles.functions:
            return self.functions.first_row(0)
        is_constant = [model.locate(name).constant for name in model.roles.linear]
        return [*is_constant, True].index(True)  # an added intercept comes last

    def estimate(
        self,
        minimum: Minimum,
        objective: Objective | None = None,
        linearise: Callable[[Array], Fit] | None = None,
        problems: Problems | None = None,
    ) -> Estimate:
        """Return the estimate at a criterion's `minimum`.

        Parameters
        ----------
        objective : the criterion, if tests may minimise it again under a null or with weights.
        linearise : from coefficients to the `Fit` that gives the influence function. By default it is the objective's.
        problems : the estimator's own causes of failure, beside a lack of identification or of convergence.
        """
        if linearise is None:
            assert objective is not None
            linearise = objective.linearised
        model = self.system.model
        dim = model.regressors.in_use(self.dimension, self.rank)
        instruments = self.system.instruments
        return Estimate(
            minimum=minimum,
            linearise=partial(self._with_effects, linearise) if model.roles.absorb else linearise,
            objective=objective,
            functions=self.functions,
            linear=self.linear,
            samples=model.samples(self.batch) if self.batch.transform else (),
            problems=self._identification() | (problems or {}) | {NOT_CONVERGED: ~minimum.converged},
            columns={"sieve/dim": dim},
            facts=partial(self._facts, dim),
            strengths=partial(instruments.strengths, self.batch, self.dimension) if instruments else None,
        )

    def _with_effects(self, linearise: Callable[[Array], Fit], coef: Array) -> Fit:
        return replace(linearise(coef), swept=absorbed(self.batch, self.system.model.roles))

    def closed_form(self, fit: Fit, problems: Problems | None = None) -> Estimate:
        """Return the estimate of a `fit` that comes from a formula, and so has no criterion to minimise again."""
        count = self.batch.count
        minimum = Minimum(fit.coef, value=np.zeros(count), converged=np.ones(count, bool))
        return self.estimate(minimum, linearise=lambda coef: fit, problems=problems)

    def just_identified(self, instruments: Array, problems: Problems | None = None) -> Estimate:
        """Return the estimate ``(W'X)^-1 W'y``, for constructed ``(R, k, n)`` instruments W in the place of Z."""
        criterion = Linear(instruments=span(instruments), x=self.linear.x, y=self.linear.y)
        fit = criterion.linearised(criterion.minimise().coef)
        cause = "the constructed instruments are unrelated to a regressor; use stronger instruments"
        return self.closed_form(fit, (problems or {}) | {cause: criterion.factor.rank < self.regressors.rank})

    def _facts(self, dim: Array) -> Facts:
        """Return what a fit of real data reports of its dimension and ranks."""
        facts: Facts = {"sieve_dim": int(dim[0])} if self.functions.components else {}
        facts["regressor_rank"] = int(self.rank[0])
        if self.system.model.roles.absorb:
            facts["absorbed_effects"] = self.batch.n - self.batch.df
        if self.system.instruments:
            facts["instrument_rank"] = self.system.instruments.rank(self.batch, self.linear.instruments)
        return facts

    def _identification(self) -> Problems:
        """Return the causes for which a replication's coefficients are not identified.

        The terms of one sieve may depend on each other, and are then dropped. Linear regressors may not.
        """
        roles, problems = self.system.model.roles, Problems()
        size = self.system.model.regressors.design.size(self.dimension.chosen)
        if (self.rank < size).any():
            if roles.absorb:
                problems |= self._absorbed_terms()
            if roles.linear:
                problems |= _redundant_regressors(self.functions.design(), roles.linear)
            if len(roles.functions) > 1:
                problems |= self._overlapping_functions()
        if self.system.instruments:
            fix = "use instruments that take more values"
            if roles.functions:
                fix = f"lower method.sieve.dim, or {fix}"
            problems |= rank_problems(self.linear.instruments.rank, self.rank, "the instruments", fix)
            fix = "use instruments that are related to every regressor"
            problems |= rank_problems(self.linear.factor.rank, self.rank, "the fitted regressors", fix)
        return problems

    def _absorbed_terms(self) -> Problems:
        """The effects may not absorb a linear regressor, nor any combination of a sieve's terms.

        Such a term could not be dropped like one that the sample does not show. With effects of persons and years,
        for example, a function of age would lose its slope.
        """
        roles = self.system.model.roles
        effects = f"the effects of {' and '.join(roles.absorb)}"
        rows, problems = self.functions.design(), Problems()
        is_zero = np.vecdot(rows, rows) == 0
        for j, name in enumerate(roles.linear):
            problems[f"{name} is absorbed by {effects}, so it is not identified; drop it"] = is_zero[:, j]
        observed = self.functions.terms()
        observed = observed - observed.mean(-1, keepdims=True)
        for j, function in enumerate(roles.functions):
            terms = slice(self.functions.first_row(0), self.functions.positions(j).stop)
            cause = (
                f"{effects} absorb all or part of {function.name}({', '.join(function.arguments)}), so it is not "
                "identified; drop it, or absorb less"
            )
            problems[cause] = span(rows[:, terms]).rank < span(observed[:, terms]).rank
        return problems

    def _overlapping_functions(self) -> Problems:
        """A function cannot be told from the earlier terms if they span its variable, or all of its terms."""
        rows, problems = self.functions.design(), Problems()
        for j, function in enumerate(self.system.model.roles.functions[1:], start=1):
            terms = self.functions.positions(j)
            all_dropped = rows[:, terms].any((1, 2)) & ~self.regressors.kept[:, terms].any(-1)
            for name in function.arguments:
                values = self.batch.data[name]
                centred = (values - values.mean(-1, keepdims=True))[:, None]
                if self.batch.transform:
                    centred = self.batch.transform(centred)
                with_earlier = span(np.concatenate([rows[:, : terms.start], centred], 1))
                cause = (
                    f"{name} is constant or a combination of the other terms, so {function.name} is not "
                    f"identified; drop {name}"
                )
                problems[cause] = all_dropped | ~with_earlier.kept[:, -1]
        return problems


def _redundant_regressors(rows: Array, names: Sequence[str]) -> Problems:
    """Return a cause for each named, leading row that the sieves' terms and the earlier named rows span."""
    kept = span(np.roll(rows, -len(names), 1)).kept  # with the named rows last
    rank = kept.sum(-1)
    dropped = ~kept[:, -len(names) :]
    problems = Problems()
    for j, name in enumerate(names):
        needed = np.where(dropped[:, j], rank + dropped.sum(-1), 0)
        fix = f"drop {name}, which is constant or a combination of the other terms"
        problems |= rank_problems(rank, needed, "the regressors", fix)
    return problems
