"""The second step: from the roles and the first step's estimate to `Moments` on a batch, and their initial estimate.

Written expressions take one vector of coefficients here: the p parameters theta, and then the first step's.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np

from ....expressions.graph import Node
from ....fields import Array
from ...batch import Batch, shared
from ...composed import estimated
from ...design import Design, Dimension
from ...model.estimate import Estimate
from ...numerics.fit import Fit
from ...numerics.linalg import cross, gram
from ...roles import Roles
from ...sieves.additive import Additive
from ...sieves.functionals import Coefficient
from ...within import row_weights, within
from ...written.evaluation import Evaluation
from ...written.formulas import Formulas
from ...written.scan import scanned_minimum, shape_scan
from ...written.targets import PaddedFunctions, plug_in_estimates
from .first_step import FirstStep
from .gmm import InitialGmm
from .moments import LinearMoments, Moments, PerturbedMoments, ProfiledMoments, SmoothMoments, perturbations


@dataclass(frozen=True)
class SecondStep:
    """A planned second step: instruments times a linear or written residual, or else written moments alone."""

    first: FirstStep = field(repr=False)
    roles: Roles  # among its parameters, the first step's come last
    regressors: Design
    instruments: Design
    formulas: Formulas | None = None  # None for a linear residual
    step_indices: tuple[
        Node, ...
    ] = ()  # of any steps in the formulas, which perturbations then differentiate
    draws: int = 0  # of those perturbations
    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)  # of a linear residual, as targets

    @cached_property
    def key(self) -> str:
        return self.first.key + repr(self)

    @property
    def moment_count(self) -> int:
        return len(self.roles.moments) or len(self.instruments.linear) * max(len(self.roles.residual), 1)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of theta: the parameters that the first step does not estimate."""
        of_first_step = self.first.plan.roles.parameters
        of_second_step = tuple(name for name in self.roles.parameters if name not in of_first_step)
        return of_second_step or tuple(self.coefficients)

    def plugged(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array:
        """Return its residuals or written moments, with any values in the place of the unknowns."""
        if self.formulas:
            return self.formulas.plugged(data, parameters, functions)
        terms = [parameters[name] * data[name] for name in self.roles.linear]
        for function in self.roles.nonparametric:
            arguments = [data[name] for name in function.arguments]
            terms.append(functions[function.name](*arguments))
        return (data[str(self.roles.outcome)] - sum(terms))[None]


@shared
def initial_gmm(batch: Batch, step: SecondStep) -> InitialGmm:
    """Fit the first step, form the moments, and return their initial estimate."""
    if step.roles.moments:
        return _written_gmm(batch, step, None)
    view = within(batch, step.roles)
    instruments = step.instruments.functions(view, Dimension(1)).design()
    if step.formulas:
        return _written_gmm(batch, step, instruments)

    first = estimated(batch, step.first.plan.fitting)
    regressors = step.regressors.functions(view, Dimension(1)).design()
    fitted, gradient_products = _sum_of_functions(first)
    outcome = view.transformed(str(step.roles.outcome)) - fitted
    moments = LinearMoments(instruments, regressors, outcome, gradient_products)
    return InitialGmm.weighted(moments, lambda theta: first.fit, gram(instruments))


def _sum_of_functions(first: Estimate) -> tuple[Array, Callable[[Array], Array]]:
    """Return the sum of the estimated functions, ``(R, n)``, and a way to multiply by its gradient in b.

    That maps ``(R, J, n)`` rows to their ``(R, J, k)`` products with the gradient.
    """
    if first.linear:
        return first.linear.fitted(first.coef), first.linear.products
    if not first.coef.shape[1]:
        return np.zeros(()), lambda rows: rows[..., :0]
    assert first.functions is not None
    evaluated = [first.functions.evaluate(j, first.coef, points, 0) for j, points in enumerate(first.samples)]
    total = np.sum([values for values, _ in evaluated], 0)
    total_gradient = np.sum([gradient for _, gradient in evaluated], 0)
    return total, lambda rows: cross(rows, total_gradient)


def _written_gmm(batch: Batch, step: SecondStep, instruments: Array | None) -> InitialGmm:
    """Return the initial estimate from written residuals and their `instruments`, or from written moments."""
    assert step.formulas is not None
    start = np.tile([float(step.formulas.start.get(name, 0)) for name in step.parameters], (batch.count, 1))

    @lru_cache(2)
    def fit_first_step(theta_bytes: bytes) -> tuple[Estimate, Moments]:
        first = step.first.estimate(batch, np.frombuffer(theta_bytes).reshape(start.shape))
        return first, _written_moments(batch, step, first, instruments, start)

    def first_estimate_at(theta: Array) -> Estimate:
        return fit_first_step((theta if step.first.held else start).tobytes())[0]

    def moments_at(theta: Array) -> Moments:
        return fit_first_step(theta.tobytes())[1]

    def first_step_fails(theta: Array) -> Array:
        return np.any([np.zeros(batch.count, bool), *first_estimate_at(theta).problems.values()], 0)

    def first_fit_at(theta: Array) -> Fit:
        return first_estimate_at(theta).fit

    moments = ProfiledMoments(moments_at, first_step_fails, start) if step.first.held else moments_at(start)
    if instruments is None:
        return InitialGmm.iterated(moments, first_fit_at, start)
    block_diagonal = np.kron(np.eye(len(step.roles.residual))[None], gram(instruments))
    return InitialGmm.weighted(moments, first_fit_at, block_diagonal)


def _written_moments(
    batch: Batch, step: SecondStep, first: Estimate, instruments: Array | None, start: Array
) -> Moments:
    """Return the written moments at one estimate of the first step."""
    formulas = step.formulas
    assert formulas is not None and first.functions is not None
    evaluation: Evaluation | _PlugInEvaluation
    if isinstance(first.functions, Additive):
        evaluation = Evaluation(formulas, batch, first.functions.components)
    else:
        evaluation = _PlugInEvaluation(formulas, batch, PaddedFunctions(first.functions, start.shape[1]))

    weights = row_weights(batch, step.roles)
    if weights is not None and instruments is not None:  # which hold the other root
        weights = np.sqrt(weights)

    def moment_values(theta: Array, first_coef: Array) -> Array:
        values = evaluation.values(np.hstack([theta, first_coef]))
        if weights is not None:
            values = values * weights[:, None]
        if instruments is None:
            return values
        return (values[:, :, None] * instruments[:, None]).reshape(batch.count, -1, batch.n)

    if step.step_indices:
        nodes = [*step.step_indices, *formulas.outputs]  # the latter, for an unknown that is in no step
        return PerturbedMoments(
            function=moment_values,
            indices=lambda theta, first_coef: evaluation.values(np.hstack([theta, first_coef]), nodes),
            index_jacobian=lambda theta, first_coef: evaluation.jacobian(
                np.hstack([theta, first_coef]), nodes
            ),
            first_coef=first.coef,
            start=start,
            perturbations=perturbations(batch.rngs(), step.draws, start.shape[1]),
        )

    def mean_derivative(theta: Array, first_coef: Array) -> Array:
        jacobian = evaluation.jacobian(np.hstack([theta, first_coef]))
        if weights is not None:
            jacobian = jacobian * weights[:, None, None]
        if instruments is None:
            return jacobian.mean(-1)
        products = cross(jacobian.reshape(batch.count, -1, batch.n), instruments)
        return products.reshape(*jacobian.shape[:2], -1) / batch.n

    def node_value(theta: Array, node: Node) -> Array:
        return evaluation.values(np.hstack([theta, first.coef]), [node])[:, 0]

    shapes = shape_scan(formulas, tuple(formulas.start))
    return SmoothMoments(
        function=moment_values,
        mean_derivative=mean_derivative,
        first_coef=first.coef,
        start=start,
        scan=partial(scanned_minimum, formulas, node_value, start=start, n=batch.n),
        scan_is_last_resort=shapes is None or shapes.last_resort,
    )


@dataclass(frozen=True)
class _PlugInEvaluation:
    """Stands in for an `Evaluation` where the functions are not linear in their coefficients, as a density is not."""

    formulas: Formulas
    batch: Batch
    functions: PaddedFunctions

    def values(self, coef: Array, nodes: Sequence[Node] | None = None) -> Array:
        plug_in = plug_in_estimates(self.formulas, self.functions, coef, self.batch.data)
        return self._stacked(plug_in.value, nodes, (len(coef), self.batch.n))

    def jacobian(self, coef: Array, nodes: Sequence[Node] | None = None) -> Array:
        plug_in = plug_in_estimates(self.formulas, self.functions, coef, self.batch.data)
        return self._stacked(plug_in.gradient, nodes, (*coef.shape, self.batch.n))

    def _stacked(
        self, compute: Callable[[Node], Array], nodes: Sequence[Node] | None, shape: tuple[int, ...]
    ) -> Array:
        return np.stack(
            [np.broadcast_to(compute(node), shape) for node in nodes or self.formulas.outputs], -2
        )
