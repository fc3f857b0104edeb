"""Targets that the user writes as expressions in the parameters and the unknown functions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SimlabError
from ...expressions import FUNCTIONS, Expression, Function
from ...expressions.calculus import is_special, lowered
from ...fields import Array
from ..numerics.quadrature import unit_rule
from ..roles import Roles
from ..sieves.additive import Functions, Points
from ..sieves.functionals import Coefficient, Linearised
from .evaluation import Evaluation
from .formulas import Formulas, Plugging

_NODES = 256


@dataclass(frozen=True, eq=False)
class WrittenTarget:
    """If it holds variables, the target is its mean over the sample. A linear regressor stands for its coefficient."""

    formulas: Formulas
    coefficients: Mapping[str, Coefficient]
    linear = False

    @classmethod
    def of(
        cls, expression: Expression, roles: Roles, coefficients: Mapping[str, Coefficient]
    ) -> "WrittenTarget":
        arities = {function.name: len(function.arguments) for function in roles.functions}
        expression = lowered(
            replace(expression, unknowns=tuple(arities)), arities, [x.name for x in roles.density]
        )
        known = {**FUNCTIONS, **{x.name: Function(x.arguments, np.zeros_like) for x in roles.functions}}
        known |= {name: lambda *arguments: 0 for name in expression.calls if is_special(name)}
        expression.check([*coefficients, *roles.variables, *roles.constants], known)
        formulas = Formulas(
            "target", (expression,), replace(roles, parameters=tuple(coefficients)), nodes=_NODES
        )
        if any("expect" in name for name in expression.calls if is_special(name)):
            raise SimlabError(
                f"{expression.where}: expect() has no true value; write an integral over a density"
            )
        if not formulas.sources(formulas.outputs):
            raise SimlabError(
                f"{expression.where}: {expression} holds nothing that is estimated; add a parameter or function"
            )
        graph = formulas.graph
        if any(graph.is_step(part) and formulas.moves(part) for part in graph.parts(formulas.outputs)):
            raise SimlabError(
                f"{expression.where}: {expression} has a step in the unknowns, and so no standard error; smooth it"
            )
        refuse_later_slopes(formulas, expression.where)
        return cls(formulas, coefficients)

    @property
    def variables(self) -> tuple[str, ...]:
        own = self.formulas.graph.variables(self.formulas.outputs)
        return tuple(
            name for name in own if name not in self.coefficients and name in self.formulas.roles.variables
        )

    @property
    def holds(self) -> set[str]:
        """The parameters and functions that it depends on."""
        own = self.formulas
        names = dict(zip(own.parameters, own.names, strict=True))
        return {call.name if (call := own.call(x)) else names[x] for x in own.sources(own.outputs)}

    @property
    def averaged(self) -> bool:
        return bool(self.variables)

    def linearise(self, functions: Functions | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        own = {name: data[name] for name in self.variables}
        found = plugging(self.formulas, functions, coef, own, self.coefficients.values())
        (output,) = self.formulas.outputs
        values, gradient = found.value(output), found.gradient(output).mean(-1)
        sampling = (values - values.mean(-1, keepdims=True)) / values.shape[-1] if self.averaged else None
        return Linearised(values.mean(-1), np.broadcast_to(gradient, coef.shape), sampling)

    def plugged(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> float:
        return float(
            self.formulas.plugged({x: data[x].ravel() for x in self.variables}, parameters, functions).mean()
        )


def refuse_later_slopes(formulas: Formulas, where: str) -> None:
    """An estimated function that is plugged in has slopes in its first argument only."""
    for call in filter(formulas.call, formulas.sources(formulas.outputs)):
        if any(map(formulas.moves, formulas.graph.nodes[call][1][1:])):
            raise SimlabError(
                f"{where}: only a function's first argument may hold something estimated; reorder its arguments"
            )


def plugging(
    formulas: Formulas,
    functions: Functions | None,
    coef: Array,
    data: Mapping[str, Array],
    coefficients: Iterable[Coefficient] = (),
) -> Plugging:
    """Estimates in the place of the unknowns. By default, the parameters are the leading coefficients."""
    parts = [
        x.linearise(None, coef, data)
        for x in coefficients or map(Coefficient, range(len(formulas.parameters)))
    ]

    def called(name: str, points: Sequence[Array], order: int) -> tuple[Array, Array]:
        assert functions is not None
        points = [np.broadcast_to(x, (len(coef), x.shape[-1])) for x in points]
        return _valued(functions, formulas.functions.index(name), coef, points, order)

    return Plugging(
        formulas.graph,
        data,
        {node: part.value[:, None] for node, part in zip(formulas.parameters, parts, strict=True)},
        {node: part.gradient[..., None] for node, part in zip(formulas.parameters, parts, strict=True)},
        called,
    )


@dataclass(frozen=True)
class Later:
    """A first step's functions, for coefficients that begin with `skipped` others."""

    functions: Functions
    skipped: int

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        assert points is not None
        values, gradient = _valued(self.functions, function, coef[:, self.skipped :], points, derivative)
        return values, np.pad(gradient, ((0, 0), (self.skipped, 0), (0, 0)))

    def breaks(self, function: int) -> Array:
        return self.functions.breaks(function)


def _valued(
    functions: Functions, function: int, coef: Array, points: Points, order: int
) -> tuple[Array, Array]:
    """The order -1 is a density's cdf."""
    if order < 0 and not isinstance(functions, Evaluation | Later):
        return _cdf(functions, function, coef, points[0])
    return functions.evaluate(function, coef, points, order)


def _cdf(functions: Functions, function: int, coef: Array, x: Array) -> tuple[Array, Array]:
    """The integral of a density from the lowest of its breaks."""
    breaks, (nodes, weights) = functions.breaks(function), unit_rule(_NODES // 4)
    low = breaks.min(-1, keepdims=True)
    width = np.clip(x, low, breaks.max(-1, keepdims=True)) - low
    parts = [functions.evaluate(function, coef, [low + node * width], 0) for node in nodes]
    values, gradients = (np.tensordot(weights, own, 1) for own in zip(*parts, strict=True))
    return values * width, gradients * width[:, None]
