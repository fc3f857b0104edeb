"""The null that the first function belongs to a written family, such as ``a + b * exp(c * x)``.

The family is projected on the sieve, where it is a surface. Its member nearest to the estimate is found in the
metric of the estimate's variance, and the null is the tangent plane there. Every test then applies to it.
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
from ..written.scales import linear_unknowns, uses
from ..written.scan import Scan
from .base import Evidence
from .restricted import Restriction, complement


class _Written:
    """The family at some ``(R, n)`` points, as a function of its ``(R, p)`` parameters."""

    def __init__(self, expression: Expression, arguments: tuple[str, ...], points: Sequence[Array]) -> None:
        graph = self.graph = Graph()
        alias = {"x": graph.variable(arguments[0])} if len(arguments) == 1 else {}
        self.node, self.data = graph.add(expression, alias), dict(zip(arguments, points, strict=True))
        self.shape = points[0].shape
        self.names = sorted(set(expression.names) - {*arguments, *alias, "pi"})
        parameters = [graph.variable(name) for name in self.names]
        self.slopes = [graph.slope(self.node, parameter) for parameter in parameters]
        self.stepped = any(map(graph.is_step, graph.moving([self.node], parameters)))
        self.linear = np.array(linear_unknowns(graph, [self.node], [[x] for x in parameters]), bool)
        each = uses(graph, [self.node], parameters, [graph.variable(name) for name in arguments])
        curved = [use for use in each if not self.linear[parameters.index(use.parameter)]]
        self.scan = Scan(graph, parameters, curved)

    def at(self, coef: Array, nodes: Sequence[Node]) -> Array:
        """``(R, len(nodes), n)``."""
        values = self.graph.values(nodes, self.data | dict(zip(self.names, coef.T[..., None], strict=True)))
        return np.stack([np.broadcast_to(values[node], self.shape) for node in nodes], 1)

    def evaluate(self, coef: Array, node: Node) -> Array:
        return self.at(coef, [node])[:, 0]

    def member(self, coef: Array) -> Array:
        """``(R, 1 + p, n)``: its values, and its slopes."""
        return self.at(coef, [self.node, *self.slopes])


def _axes(rows: Array) -> Array:
    """An orthonormal basis of ``(R, p, K)`` rows, however near to dependent."""
    unit = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    finite = np.isfinite(unit).all((1, 2), keepdims=True)
    _, values, right = np.linalg.svd(np.where(finite, unit, 0), full_matrices=False)
    finite &= (values[..., None] > 1e-13).all(1, keepdims=True)
    return np.where(finite, right, np.nan)


def _nearest(family: _Written, metric: Array, target: Array) -> Array:
    """The member's values and slopes. `metric` maps a function's values to what is compared with `target`."""

    def gap(coef: Array) -> Array:
        return project(metric, family.evaluate(coef, family.node)) - target

    def jacobian(coef: Array) -> Array:
        return cross(family.at(coef, family.slopes), metric)

    coef = np.zeros((len(target), len(family.names)))
    if not family.linear.all():
        search, cycles = Separable(gap, jacobian, family.linear), max(target.shape[1] // 2, 3)
        coef = family.scan.minimum(family.evaluate, search, coef, cycles).coef
    if family.linear.any():
        # Singular values keep terms apart that a search takes for one, as x and x**2 are far from zero.
        terms = jacobian(coef)[:, family.linear]
        lengths = np.linalg.norm(terms, axis=-1)
        inverse = np.linalg.pinv(np.nan_to_num(terms / lengths[..., None]), rtol=1e-13)
        coef[:, family.linear] -= combine(gap(coef), inverse) / lengths
    return family.member(coef)


@dataclass(frozen=True)
class Family:
    expression: Expression

    def check(self, model: Model, name: str) -> None:
        def refuse(cause: str) -> SimlabError:
            return SimlabError(f"method.{name}={self.expression} {cause}")

        if not model.roles.nonparametric or model.regressors.rule:
            raise refuse("needs a function under the role nonparametric, with a fixed method.sieve.dim")
        if model.formulas and model.formulas.forms:
            raise refuse("is not for a model with a network, a density or a law; drop it")
        self.expression.check(self.expression.names)
        arguments, sieve = model.roles.functions[0].arguments, model.regressors.design.sieves[0]
        family = _Written(self.expression, arguments, [model.locate(x).rows[None, :256] for x in arguments])
        parameters, size = family.names, sieve.size(model.regressors.dim)
        for taken in (x for x in parameters if x in (*model.roles.variables, *model.roles.parameters)):
            raise refuse(
                f"holds {taken}, which has another role; write it in {', '.join(arguments)} and new names"
            )
        if sieve.location.anchor is not None:
            raise refuse("cannot be compared with a function that is pinned at an anchor; drop the test")
        if family.stepped:
            raise refuse(
                "has a step that moves with a parameter, for which the test has no chi-square law; fix its place"
            )
        if len(parameters) >= size:
            raise refuse(
                f"has {len(parameters)} parameters, and the sieve {size} terms; raise method.sieve.dim"
            )
        plain = np.sqrt(2.0 + np.arange(len(parameters)))[None]
        with np.errstate(all="ignore"):
            members = map(family.member, [plain, plain / 4, *family.scan.typical(family.evaluate, plain)])
            usable = any(np.isfinite(x).all() and np.isfinite(_axes(x[:, 1:])).all() for x in members)
        if not usable:
            raise refuse("is not finite on the data, or has parameters that repeat each other; rewrite it")

    def restriction(self, evidence: Evidence) -> Restriction:
        estimate, functions = evidence.estimate, evidence.estimate.functions
        assert isinstance(functions, Additive)
        points, terms = functions.components[0].samples, span(functions.components[0].basis_values())
        values, gradient = functions.evaluate(0, estimate.coef, None, 0)
        rows, fitted = cross(terms.basis, gradient), terms.coordinates(values)
        shares = estimate.fit.influence(rows)
        whiten = span(shares).transform
        family = _Written(self.expression, evidence.model.roles.functions[0].arguments, points)
        member = terms.coordinates(_nearest(family, product(whiten, terms.basis), project(whiten, fitted)))
        axes, count = complement(_axes(member[:, 1:]), terms.kept, gram(shares))
        size = rows.shape[1] - member.shape[1] + 1
        axes = np.where((count == size)[:, None, None], axes[:, :size], np.nan)
        offset = fitted - member[:, 0] - combine(estimate.coef, transpose(rows))
        return Restriction.of_rows(product(axes, rows), project(axes, offset))
