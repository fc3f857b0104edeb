"""The null that the first function belongs to a written family, such as ``a + b * exp(c * x)`` (`method.parametric`).

1. Functions are represented by their K coordinates in an orthonormal basis of the sieve at the sample. There the
   estimate is a point, and a family with q parameters is a surface.
2. The family's member that is nearest to the estimate is found, in the metric of the estimate's robust variance.
3. The null is the surface's tangent plane at that member: K - q linear restrictions, at right angles to it.

Any test of restrictions then applies. Wald's statistic under the robust variance is the distance of step 2. If the
parameters enter linearly, the tangent plane is the family itself. The law needs them to be identified under the null.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import SimlabError
from ...expressions import Expression
from ...expressions.graph import Graph, Node
from ...fields import Array
from ..model.model import Model
from ..numerics.linalg import combine, cross, gram, product, project, span, transpose
from ..numerics.scan import Separable
from ..sieves.additive import Additive
from ..written.scales import linear_unknowns, parameter_uses
from ..written.scan import Scan
from .base import FittedModel
from .restricted import Restriction, complement

_TRIAL_ROWS = 256  # on which a family is tried before the run


@dataclass(frozen=True)
class Family:
    """A parametric family of functions. Every name in it but the function's variables is a free parameter."""

    expression: Expression

    def restriction(self, fitted: FittedModel) -> Restriction:
        """Return the restrictions that hold the function in the tangent plane at the nearest member."""
        estimate, functions = fitted.estimate, fitted.estimate.functions
        assert isinstance(functions, Additive)
        first = functions.components[0]

        # The estimate's coordinates, (R, K), with their gradient in the coefficients and their influence
        sieve = span(first.basis_values())
        values, gradient_at_sample = functions.evaluate(0, estimate.coef, None, 0)
        coordinates = sieve.coordinates(values)
        gradient = cross(sieve.basis, gradient_at_sample)
        influence = estimate.fit.influence(gradient)

        # The coordinates of the nearest member, and of its derivatives in the parameters
        whiten = span(influence).transform
        family = _FamilyAtPoints(self.expression, fitted.model.roles.functions[0].arguments, first.samples)
        parameters = _nearest_parameters(family, product(whiten, sieve.basis), project(whiten, coordinates))
        member = sieve.coordinates(family.values_and_derivatives(parameters))
        nearest, tangents = member[:, 0], member[:, 1:]

        # The normals of the tangent plane. A sample that has not K - q of them fails.
        normals, count = complement(_orthonormal(tangents), sieve.kept, gram(influence))
        expected = gradient.shape[1] - tangents.shape[1]
        normals = np.where((count == expected)[:, None, None], normals[:, :expected], np.nan)
        offset = coordinates - nearest - combine(estimate.coef, transpose(gradient))
        return Restriction.of_rows(product(normals, gradient), project(normals, offset))

    def check(self, model: Model, name: str) -> None:
        """Refuse a family that cannot be tested in this model, under the key ``method.<name>``."""

        def refusal(cause: str) -> SimlabError:
            return SimlabError(f"method.{name}={self.expression} {cause}")

        if not model.roles.nonparametric or model.regressors.rule:
            raise refusal("needs a function under the role nonparametric, with a fixed method.sieve.dim")
        if model.formulas and model.formulas.forms:
            raise refusal("is not for a model with a network, a density or a law; drop it")
        self.expression.check(self.expression.names)

        arguments = model.roles.functions[0].arguments
        points = [model.locate(argument).rows[None, :_TRIAL_ROWS] for argument in arguments]
        family = _FamilyAtPoints(self.expression, arguments, points)
        for parameter in family.names:
            if parameter in (*model.roles.variables, *model.roles.parameters):
                variables = ", ".join(arguments)
                raise refusal(
                    f"holds {parameter}, which has another role; write it in {variables} and new names"
                )

        sieve = model.regressors.design.sieves[0]
        terms = sieve.size(model.regressors.dim)
        if sieve.location.anchor is not None:
            raise refusal("cannot be compared with a function that is pinned at an anchor; drop the test")
        if family.has_moving_step:
            raise refusal(
                "has a step that moves with a parameter, for which the test has no chi-square law; fix its place"
            )
        if len(family.names) >= terms:
            raise refusal(
                f"has {len(family.names)} parameters, and the sieve {terms} terms; raise method.sieve.dim"
            )
        if not _is_regular_somewhere(family):
            raise refusal("is not finite on the data, or has parameters that repeat each other; rewrite it")


class _FamilyAtPoints:
    """A family at some ``(R, n)`` points, as a function of its ``(R, q)`` parameters.

    Attributes
    ----------
    names
        The parameters, in alphabetical order.
    node, derivatives
        The family in its expression graph, and its derivative in each parameter.
    is_linear
        ``(q,)``: which parameters enter linearly, so that least squares solves for them.
    has_moving_step
        Whether a parameter moves a jump.
    scan
        Finds starts for the other parameters, on the data's scales.
    """

    def __init__(self, expression: Expression, arguments: tuple[str, ...], points: Sequence[Array]) -> None:
        graph = Graph()
        alias = {"x": graph.variable(arguments[0])} if len(arguments) == 1 else {}
        self._graph = graph
        self._data = dict(zip(arguments, points, strict=True))
        self._shape = points[0].shape
        self.node = graph.add(expression, alias)
        self.names = sorted(set(expression.names) - {*arguments, *alias, "pi"})

        parameters = [graph.variable(name) for name in self.names]
        self.derivatives = [graph.differentiate(self.node, parameter) for parameter in parameters]
        self.has_moving_step = any(map(graph.is_step, graph.dependent_parts([self.node], parameters)))
        one_by_one = [[parameter] for parameter in parameters]
        self.is_linear = np.array(linear_unknowns(graph, [self.node], one_by_one), bool)

        variables = [graph.variable(name) for name in arguments]
        all_uses = parameter_uses(graph, [self.node], parameters, variables)
        nonlinear_uses = [use for use in all_uses if not self.is_linear[parameters.index(use.parameter)]]
        self.scan = Scan(graph, parameters, nonlinear_uses)

    def at(self, parameters: Array, nodes: Sequence[Node]) -> Array:
        """Return the values of some nodes of the graph: ``(R, len(nodes), n)``."""
        named = dict(zip(self.names, parameters.T[..., None], strict=True))
        values = self._graph.values(nodes, self._data | named)
        return np.stack([np.broadcast_to(values[node], self._shape) for node in nodes], 1)

    def evaluate(self, parameters: Array, node: Node) -> Array:
        """Return the values of one node: ``(R, n)``."""
        return self.at(parameters, [node])[:, 0]

    def values_and_derivatives(self, parameters: Array) -> Array:
        """Return a member's values, followed by its derivatives in the parameters: ``(R, 1 + q, n)``."""
        return self.at(parameters, [self.node, *self.derivatives])


def _nearest_parameters(family: _FamilyAtPoints, metric: Array, target: Array) -> Array:
    """Return the parameters that minimise ``|metric @ member - target|^2``: ``(R, K, n), (R, K) -> (R, q)``."""

    def gap(parameters: Array) -> Array:
        return project(metric, family.evaluate(parameters, family.node)) - target

    def jacobian(parameters: Array) -> Array:
        return cross(family.at(parameters, family.derivatives), metric)

    count, terms = target.shape
    parameters = np.zeros((count, len(family.names)))
    if not family.is_linear.all():
        search = Separable(gap, jacobian, family.is_linear)
        cycles = max(terms // 2, 3)  # the most waves that the sieve could show
        parameters = family.scan.minimum(family.evaluate, search, parameters, cycles).coef
    if family.is_linear.any():
        # Singular values keep terms apart that a search takes for one, as x and x**2 are far from zero.
        linear_terms = jacobian(parameters)[:, family.is_linear]
        lengths = np.linalg.norm(linear_terms, axis=-1)
        inverse = np.linalg.pinv(np.nan_to_num(linear_terms / lengths[..., None]), rtol=1e-13)
        parameters[:, family.is_linear] -= combine(gap(parameters), inverse) / lengths
    return parameters


def _is_regular_somewhere(family: _FamilyAtPoints) -> bool:
    """Return whether, at some trial parameters, the family is finite and its derivatives are independent."""
    generic = np.sqrt(2.0 + np.arange(len(family.names)))[None]  # values without a special relation
    with np.errstate(all="ignore"):
        for parameters in [generic, generic / 4, *family.scan.typical(family.evaluate, generic)]:
            member = family.values_and_derivatives(parameters)
            if np.isfinite(member).all() and np.isfinite(_orthonormal(member[:, 1:])).all():
                return True
    return False


def _orthonormal(rows: Array) -> Array:
    """Return an orthonormal basis of ``(R, q, K)`` rows, however near to dependent, or NaN if they are dependent."""
    unit_rows = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    is_finite = np.isfinite(unit_rows).all((1, 2), keepdims=True)
    _, singular_values, basis = np.linalg.svd(np.where(is_finite, unit_rows, 0), full_matrices=False)
    has_full_rank = (singular_values[..., None] > 1e-13).all(1, keepdims=True)
    return np.where(is_finite & has_full_rank, basis, np.nan)
