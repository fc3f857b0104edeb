"""Targets that the user writes, as `method.expressions`, in the parameters and the unknown functions.

A target phi(b) is an expression, or its mean over the sample if it holds variables. Its gradient follows from those
of the estimate's functions by the chain rule (`plug_in`), so it serves any estimator. A mean also varies with the
sample: observation i then has the further influence (phi_i - phi) / n.

The second step of GMM plugs a first step's estimate into its moments in the same way.
"""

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
from ..sieves.functionals import Coefficient, Linearised, row_shares
from ..within import RowRoles
from .evaluation import Evaluation
from .formulas import Formulas
from .plug_in import PlugIn

_NODES = 256  # of an integral in a target, which is computed only once
_CDF_NODES = 64


@dataclass(frozen=True, eq=False)
class WrittenTarget:
    """A target that is one expression. In it, a linear regressor's name stands for its coefficient."""

    formulas: Formulas
    coefficients: Mapping[str, Coefficient]
    linear = False

    @classmethod
    def of(
        cls, expression: Expression, roles: Roles, coefficients: Mapping[str, Coefficient]
    ) -> "WrittenTarget":
        """Check an expression against a model's roles and its finite `coefficients`, and return its target."""
        arities = {function.name: len(function.arguments) for function in roles.functions}
        densities = [function.name for function in roles.density]
        expression = lowered(replace(expression, unknowns=tuple(arities)), arities, densities)
        callables = {
            **FUNCTIONS,
            **{function.name: Function(function.arguments, np.zeros_like) for function in roles.functions},
            **{name: lambda *arguments: 0 for name in expression.calls if is_special(name)},
        }
        expression.check([*coefficients, *roles.variables, *roles.constants], callables)

        formulas = Formulas(
            "target", (expression,), replace(roles, parameters=tuple(coefficients)), nodes=_NODES
        )
        if formulas.has_expectation:
            raise SimlabError(
                f"{expression.where}: expect() has no true value; write an integral over a density"
            )
        if not formulas.sources(formulas.outputs):
            raise SimlabError(
                f"{expression.where}: {expression} holds nothing that is estimated; add a parameter or function"
            )
        if formulas.has_moving_step(formulas.outputs):
            raise SimlabError(
                f"{expression.where}: {expression} has a step in the unknowns, and so no standard error; smooth it"
            )
        refuse_estimated_later_arguments(formulas, expression.where)
        return cls(formulas, coefficients)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the data that it holds."""
        names = self.formulas.graph.variables(self.formulas.outputs)
        return tuple(
            name for name in names if name in self.formulas.roles.variables and name not in self.coefficients
        )

    @property
    def averaged(self) -> bool:
        """Whether it is a mean over the sample."""
        return bool(self.variables)

    @property
    def unknowns(self) -> set[str]:
        """The names of the parameters and functions that it depends on."""
        formulas = self.formulas
        names = set()
        for source in formulas.sources(formulas.outputs):
            call = formulas.call(source)
            names.add(call.name if call else formulas.names[formulas.parameters.index(source)])
        return names

    def linearise(self, functions: Functions | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        """Return its value at the ``(R, k)`` coefficients, its gradient, and the influence of any averaging."""
        used_data = {name: data[name] for name in self.variables}
        plug_in = plug_in_estimates(self.formulas, functions, coef, used_data, self.coefficients.values())
        (output,) = self.formulas.outputs
        values = plug_in.value(output)
        row_counts = RowRoles.of(self.formulas.roles)
        if self.averaged and row_counts:
            shares = row_shares(row_counts, data, values.shape[-1])
            mean = (shares * values).sum(-1)
            gradient = (shares[:, None] * plug_in.gradient(output)).sum(-1)
            return Linearised(mean, gradient, shares * (values - mean[:, None]))
        gradient = np.broadcast_to(plug_in.gradient(output).mean(-1), coef.shape)
        of_averaging = None
        if self.averaged:
            of_averaging = (values - values.mean(-1, keepdims=True)) / values.shape[-1]
        return Linearised(values.mean(-1), gradient, of_averaging)

    def plugged(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> float:
        """Return its mean over all rows of the data, with any values in the place of the unknowns."""
        rows = {name: data[name].ravel() for name in self.variables}
        values = self.formulas.plugged(rows, parameters, functions)
        row_counts = RowRoles.of(self.formulas.roles)
        if self.averaged and row_counts:
            return float(np.average(values.ravel(), weights=row_counts(data).ravel()))
        return float(values.mean())


def refuse_estimated_later_arguments(formulas: Formulas, where: str) -> None:
    """Refuse an unknown in a function's later arguments, since a plugged-in estimate has no slopes in those."""
    for call in filter(formulas.call, formulas.sources(formulas.outputs)):
        if any(map(formulas.moves, formulas.operands(call)[1:])):
            raise SimlabError(
                f"{where}: only a function's first argument may hold something estimated; reorder its arguments"
            )


def plug_in_estimates(
    formulas: Formulas,
    functions: Functions | None,
    coef: Array,
    data: Mapping[str, Array],
    coefficients: Iterable[Coefficient] = (),
) -> PlugIn:
    """Return the formulas with estimates in the place of the unknowns.

    `coefficients` say how each parameter follows from `coef`. By default, the parameters are its leading entries.
    """
    coefficients = coefficients or map(Coefficient, range(len(formulas.parameters)))
    values, gradients = {}, {}
    for node, coefficient in zip(formulas.parameters, coefficients, strict=True):
        linearised = coefficient.linearise(None, coef, data)
        values[node] = linearised.value[:, None]
        gradients[node] = linearised.gradient[..., None]

    def call_function(name: str, points: Sequence[Array], order: int) -> tuple[Array, Array]:
        assert functions is not None
        points = [np.broadcast_to(argument, (len(coef), argument.shape[-1])) for argument in points]
        return _evaluate(functions, formulas.functions.index(name), coef, points, order)

    return PlugIn(formulas.graph, data, values, gradients, call_function)


@dataclass(frozen=True)
class PaddedFunctions:
    """A first step's functions, for coefficients that begin with so many `leading` ones of a second step."""

    functions: Functions
    leading: int

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        assert points is not None
        values, gradient = _evaluate(self.functions, function, coef[:, self.leading :], points, derivative)
        return values, np.pad(gradient, ((0, 0), (self.leading, 0), (0, 0)))

    def breaks(self, function: int) -> Array:
        return self.functions.breaks(function)


def _evaluate(
    functions: Functions, function: int, coef: Array, points: Points, order: int
) -> tuple[Array, Array]:
    """Return `Functions.evaluate`, but also for the order -1, which is a density's cdf."""
    knows_cdf = isinstance(functions, Evaluation | PaddedFunctions)
    if order < 0 and not knows_cdf:
        return _cdf(functions, function, coef, points[0])
    return functions.evaluate(function, coef, points, order)


def _cdf(functions: Functions, function: int, coef: Array, x: Array) -> tuple[Array, Array]:
    """Return a density's integral from the lowest of its breaks to x, with its gradient."""
    breaks = functions.breaks(function)
    low, high = breaks.min(-1, keepdims=True), breaks.max(-1, keepdims=True)
    width = np.clip(x, low, high) - low
    nodes, weights = unit_rule(_CDF_NODES)
    evaluated = [functions.evaluate(function, coef, [low + node * width], 0) for node in nodes]
    densities, gradients = zip(*evaluated, strict=True)
    return np.tensordot(weights, densities, 1) * width, np.tensordot(weights, gradients, 1) * width[:, None]
