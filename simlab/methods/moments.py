"""The moment functions of a second step, at a first step's estimate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.additive import Additive
from ..core.fields import Array
from ..core.linalg import combine, cross, gram
from ..core.moments import LinearMoments, Moments, PerturbedMoments, SmoothMoments, perturbations
from ..core.two_step import TwoStep
from ..expressions.graph import Node
from ..roles import Roles
from .batch import Batch, shared
from .composed import Fitting, estimated
from .design import Design, Dimension
from .evaluation import Evaluation
from .formulas import Formulas


@dataclass(frozen=True)
class SecondStep:
    """Instruments times a linear or written residual, or else written moments alone."""

    first: Fitting = field(repr=False)
    roles: Roles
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


@shared
def second_step(batch: Batch, step: SecondStep) -> TwoStep:
    first = estimated(batch, step.first)
    functions = first.functions
    assert isinstance(functions, Additive)
    instruments = None if step.roles.moments else step.instruments.functions(batch, Dimension(1)).design()
    if step.formulas is None:
        assert instruments is not None
        terms = functions.design() if first.regressors is None else first.regressors
        y = batch.data[str(step.roles.outcome)] - combine(first.coef, terms)
        x = step.regressors.functions(batch, Dimension(1)).design()
        return TwoStep.weighted(LinearMoments(instruments, x, y, terms), first.fit, gram(instruments))
    written = Evaluation(step.formulas, batch, functions.components)
    start = written.start()[:, : len(step.roles.parameters)]
    moments = _written(step, written, instruments, first.coef, start)
    if instruments is None:
        return TwoStep.iterated(moments, first.fit, start)
    metric = np.kron(np.eye(len(step.roles.residual))[None], gram(instruments))
    return TwoStep.weighted(moments, first.fit, metric)


def _written(
    step: SecondStep, written: Evaluation, instruments: Array | None, first: Array, start: Array
) -> Moments:
    batch = written.batch

    def function(theta: Array, coef: Array) -> Array:
        values = written.values(np.hstack([theta, coef]))
        if instruments is None:
            return values
        return (values[:, :, None] * instruments[:, None]).reshape(batch.count, -1, batch.n)

    def derivative(theta: Array, coef: Array) -> Array:
        slopes = written.slopes(np.hstack([theta, coef]))
        if instruments is None:
            return slopes.mean(-1)
        products = cross(slopes.reshape(batch.count, -1, batch.n), instruments)
        return products.reshape(*slopes.shape[:2], -1) / batch.n

    if not step.indices:
        return SmoothMoments(function, derivative, first, start)
    nodes = [*step.indices, *written.formulas.outputs]  # the latter, for an unknown that is in no step
    return PerturbedMoments(
        function,
        lambda theta, coef: written.values(np.hstack([theta, coef]), nodes),
        lambda theta, coef: written.slopes(np.hstack([theta, coef]), nodes),
        first,
        start,
        perturbations(batch.rngs(), step.draws, start.shape[1]),
    )
