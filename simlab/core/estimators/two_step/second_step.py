"""The moment functions of a second step, at a first step's estimate."""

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
from ...written.evaluation import Evaluation
from ...written.formulas import Formulas
from ...written.scan import scanned_minimum, shape_scan
from ...written.targets import Later, plugging
from .first_step import First
from .gmm import TwoStep
from .moments import LinearMoments, Moments, PerturbedMoments, ProfiledMoments, SmoothMoments, perturbations


@dataclass(frozen=True)
class SecondStep:
    """Instruments times a linear or written residual, or else written moments alone."""

    first: First = field(repr=False)
    roles: Roles  # the first step's parameters come last
    regressors: Design
    instruments: Design
    formulas: Formulas | None
    indices: tuple[Node, ...] = ()  # of the steps in the formulas, which perturbations then differentiate
    draws: int = 0

    @cached_property
    def key(self) -> str:
        return self.first.key + repr(self)

    @property
    def count(self) -> int:
        return len(self.roles.moments) or len(self.instruments.linear) * max(len(self.roles.residual), 1)

    @property
    def names(self) -> tuple[str, ...]:
        """Of its own parameters."""
        theirs = self.first.plan.roles.parameters
        return tuple(name for name in self.roles.parameters if name not in theirs) or self.roles.linear

    def plugged(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array:
        if self.formulas:
            return self.formulas.plugged(data, parameters, functions)
        terms = [parameters[name] * data[name] for name in self.roles.linear]
        terms += [functions[own.name](*(data[x] for x in own.arguments)) for own in self.roles.nonparametric]
        return (data[str(self.roles.outcome)] - sum(terms))[None]


@dataclass(frozen=True)
class _Plugged:
    """Like an `Evaluation`, for functions that are not linear in their coefficients."""

    formulas: Formulas
    batch: Batch
    functions: Later

    def values(self, coef: Array, nodes: Sequence[Node] | None = None, slopes: bool = False) -> Array:
        own, nodes = self.formulas, nodes or self.formulas.outputs
        found = plugging(own, self.functions, coef, self.batch.data)
        shape = (*coef.shape[: 1 + slopes], self.batch.n)
        return np.stack(
            [np.broadcast_to(found.gradient(x) if slopes else found.value(x), shape) for x in nodes], -2
        )

    def jacobian(self, coef: Array, nodes: Sequence[Node] | None = None) -> Array:
        return self.values(coef, nodes, slopes=True)


def first_estimate(batch: Batch, step: SecondStep, theta: Array) -> Estimate:
    return estimated(step.first.batch_at(batch, theta), step.first.plan.fitting)


@shared
def second_step(batch: Batch, step: SecondStep) -> TwoStep:
    instruments = None if step.roles.moments else step.instruments.functions(batch, Dimension(1)).design()
    if step.formulas is None:
        assert instruments is not None
        first = estimated(batch, step.first.plan.fitting)
        x = step.regressors.functions(batch, Dimension(1)).design()
        y, with_terms = _less_functions(batch, first, str(step.roles.outcome))
        return TwoStep.weighted(
            LinearMoments(instruments, x, y, with_terms), lambda _: first.fit, gram(instruments)
        )
    start = np.tile([float(step.formulas.start.get(name, 0)) for name in step.names], (batch.count, 1))

    @lru_cache(2)
    def fitted(theta: bytes) -> tuple[Estimate, Moments]:
        first = first_estimate(batch, step, np.frombuffer(theta).reshape(start.shape))
        return first, _written(batch, step, first, instruments, start)

    def at(theta: Array) -> tuple[Estimate, Moments]:
        return fitted((theta if step.first.held else start).tobytes())

    def failed(theta: Array) -> Array:
        return np.any([np.zeros(batch.count, bool), *at(theta)[0].problems.values()], 0)

    def fit(theta: Array) -> Fit:
        return at(theta)[0].fit

    moments = ProfiledMoments(lambda theta: at(theta)[1], failed, start) if step.first.held else at(start)[1]
    if instruments is None:
        return TwoStep.iterated(moments, fit, start)
    return TwoStep.weighted(moments, fit, np.kron(np.eye(len(step.roles.residual))[None], gram(instruments)))


def _less_functions(batch: Batch, first: Estimate, outcome: str) -> tuple[Array, Callable[[Array], Array]]:
    """The outcome less the functions' sum, and products with that sum's gradient in the first step's coefficients."""
    if first.linear:
        return batch.data[outcome] - first.linear.fitted(first.coef), first.linear.products
    assert first.functions is not None
    parts = [first.functions.evaluate(j, first.coef, own, 0) for j, own in enumerate(first.samples)]
    values, gradients = (np.sum(own, 0) for own in zip(*parts, strict=True))
    return batch.data[outcome] - values, lambda rows: cross(rows, gradients)


def _written(
    batch: Batch, step: SecondStep, first: Estimate, instruments: Array | None, start: Array
) -> Moments:
    assert step.formulas is not None and first.functions is not None
    written = (
        Evaluation(step.formulas, batch, first.functions.components)
        if isinstance(first.functions, Additive)
        else _Plugged(step.formulas, batch, Later(first.functions, start.shape[1]))
    )

    def function(theta: Array, coef: Array) -> Array:
        values = written.values(np.hstack([theta, coef]))
        if instruments is None:
            return values
        return (values[:, :, None] * instruments[:, None]).reshape(batch.count, -1, batch.n)

    def derivative(theta: Array, coef: Array) -> Array:
        slopes = written.jacobian(np.hstack([theta, coef]))
        if instruments is None:
            return slopes.mean(-1)
        products = cross(slopes.reshape(batch.count, -1, batch.n), instruments)
        return products.reshape(*slopes.shape[:2], -1) / batch.n

    if not step.indices:

        def evaluate(theta: Array, node: Node) -> Array:
            return written.values(np.hstack([theta, first.coef]), [node])[:, 0]

        scan = partial(scanned_minimum, step.formulas, evaluate, start=start, n=batch.n)
        shapes = shape_scan(step.formulas, tuple(step.formulas.start))
        return SmoothMoments(function, derivative, first.coef, start, scan, not shapes or shapes.last_resort)
    nodes = [*step.indices, *written.formulas.outputs]  # the latter, for an unknown that is in no step
    return PerturbedMoments(
        function,
        lambda theta, coef: written.values(np.hstack([theta, coef]), nodes),
        lambda theta, coef: written.jacobian(np.hstack([theta, coef]), nodes),
        first.coef,
        start,
        perturbations(batch.rngs(), step.draws, start.shape[1]),
    )
