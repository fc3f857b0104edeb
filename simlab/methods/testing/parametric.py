"""The null that the first function belongs to a written family, such as ``a + b * exp(c * x)``.

The family is projected on the sieve, where it is a surface. Its member nearest to the estimate is found in the
metric of the estimate's variance, and the null is the tangent plane there. Every test then applies to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.additive import Additive
from ...core.errors import SimlabError
from ...core.fields import Array
from ...core.hypotheses import Restriction, complement
from ...core.linalg import combine, gram, product, project, span, transpose
from ...core.optimise import Minimum, gauss_newton
from ...expressions import Expression
from ...expressions.graph import Graph, Node, Variable
from ..models.base import Model
from .base import Evidence

_SIZES = np.array([0.03, 0.1, 0.3, 0.6, 1, 1.5, 2.2, 3.2, 4.5, 6.5, 10])
_TRIALS, _SEARCHES = 200, 3  # for each parameter that enters nonlinearly


@dataclass(frozen=True)
class _Written:
    """The family as a function of its `curved` parameters, times or plus those in which it is linear."""

    expression: Expression
    arguments: tuple[str, ...]

    @cached_property
    def _graph(self) -> tuple[Graph, Node, dict[str, Node]]:
        graph = Graph()
        alias = {"x": graph.node(Variable(self.arguments[0]))} if len(self.arguments) == 1 else {}
        node = graph.add(self.expression, alias)
        names = sorted(set(self.expression.names) - {*self.arguments, *alias, "pi"})
        return graph, node, {name: graph.slope(node, graph.node(Variable(name))) for name in names}

    @cached_property
    def linear(self) -> list[str]:
        (graph, _, slopes), found = self._graph, list[str]()
        for name, slope in slopes.items():
            if not graph.moving([slope], [graph.node(Variable(x)) for x in (*found, name)]):
                found += [name] * (slope != graph.zero)
        return found

    @property
    def curved(self) -> list[str]:
        return [name for name in self._graph[2] if name not in self.linear]

    @property
    def stepped(self) -> bool:
        graph, node, slopes = self._graph
        return any(map(graph.is_step, graph.moving([node], [graph.node(Variable(x)) for x in slopes])))

    def at(self, points: Sequence[Array], curved: Array, linear: Array | None = None) -> Array:
        """``(R, 1 + p, n)``: its values, and its slopes in the linear and, if those are given, the curved."""
        graph, node, slopes = self._graph
        nodes = [node, *(slopes[x] for x in self.linear + self.curved * (linear is not None))]
        linear = np.zeros((len(curved), len(self.linear))) if linear is None else linear
        values = [*points, *np.hstack([linear, curved]).T[..., None]]
        found = graph.values(
            nodes, dict(zip([*self.arguments, *self.linear, *self.curved], values, strict=True))
        )
        return np.stack([np.broadcast_to(found[x], points[0].shape) for x in nodes], 1)


def _trials(points: Sequence[Array], count: int) -> Array:
    """``(trials, R, count)``: pure numbers, rates and lengths on the arguments' scales, and places among them."""
    signed, values = np.concatenate([_SIZES, -_SIZES])[:, None], []
    for x in points:
        values += [signed / x.std(-1), signed[::2] * x.std(-1), np.quantile(x, [0.1, 0.3, 0.5, 0.7, 0.9], -1)]
        values += [
            end + side * _SIZES[::2, None] * x.std(-1) for side, end in ((1, -x.min(-1)), (-1, x.min(-1)))
        ]
    each = np.vstack([np.broadcast_to(signed, (len(signed), len(points[0]))), *values])
    if count == 1:
        return each[..., None]
    return transpose(each[np.random.default_rng(0).integers(len(each), size=(_TRIALS * count, count))])


def _axes(rows: Array) -> tuple[Array, Array]:
    """An orthonormal basis of ``(R, p, K)`` rows, however near to dependent, and the map to their multiples."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    unit = rows / lengths
    finite = np.isfinite(unit).all((1, 2), keepdims=True)
    left, values, right = np.linalg.svd(np.where(finite, unit, 0), full_matrices=False)
    finite &= (values[..., None] > 1e-13).all(1, keepdims=True)
    return np.where(finite, right, np.nan), left / values[:, None] / lengths


def _nearest(family: _Written, points: Sequence[Array], metric: Array, target: Array) -> Array:
    """The member's values and slopes. `metric` maps a function's values to what is compared with `target`.

    The linear parameters are solved for, and the others are scanned and then searched (variable projection).
    """

    def solved(curved: Array) -> tuple[Array, Array, Array]:
        mapped = family.at(points, curved) @ transpose(metric)
        (axes, back), gap = _axes(mapped[:, 1:]), target - mapped[:, 0]
        along = (axes @ gap[..., None])[..., 0]
        return gap - (along[:, None] @ axes)[:, 0], (back @ along[..., None])[..., 0], axes

    def slopes(curved: Array) -> Array:
        _, linear, axes = solved(curved)
        mapped = family.at(points, curved, linear)[:, 1 + len(family.linear) :] @ transpose(metric)
        return mapped @ transpose(axes) @ axes - mapped

    curved = np.zeros((len(target), 0))
    if count := len(family.curved):
        trials = _trials(points, count)
        order = np.argsort([(solved(trial)[0] ** 2).sum(-1) for trial in trials], 0)
        best: Minimum | None = None
        for rank in order[: _SEARCHES * count]:
            found = gauss_newton(lambda x: solved(x)[0], slopes, trials[rank, np.arange(len(rank))], steps=25)
            best = best.or_better(found) if best else found
        curved = best.coef if best else curved
    return family.at(points, curved, solved(curved)[1])


@dataclass(frozen=True)
class Family:
    expression: Expression

    def _written(self, model: Model) -> _Written:
        return _Written(self.expression, model.roles.functions[0].arguments)

    def check(self, model: Model, name: str) -> None:
        def refuse(cause: str) -> SimlabError:
            return SimlabError(f"method.{name}={self.expression} {cause}")

        if not model.roles.nonparametric or model.regressors.rule:
            raise refuse("needs a function under the role nonparametric, with a fixed method.sieve.dim")
        if model.formulas and model.formulas.forms:
            raise refuse("is not for a model with a network, a density or a law; drop it")
        family, sieve = self._written(model), model.regressors.design.sieves[0]
        self.expression.check(self.expression.names)
        parameters, size = family.linear + family.curved, sieve.size(model.regressors.dim)
        for taken in (x for x in parameters if x in (*model.roles.variables, *model.roles.parameters)):
            raise refuse(
                f"holds {taken}, which has another role; write it in {', '.join(family.arguments)} and new names"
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
        points = [model.locate(x).rows[None, :256] for x in family.arguments]
        trials = _trials(points, len(family.curved))[:, 0] if family.curved else np.zeros((1, 0))
        with np.errstate(all="ignore"):
            linear = np.tile(np.sqrt(2.0 + np.arange(len(family.linear))), (len(trials), 1))
            found = family.at([np.tile(x, (len(trials), 1)) for x in points], trials, linear)
            usable = np.isfinite(found).all((1, 2)) & np.isfinite(_axes(found[:, 1:])[0]).all((1, 2))
        if not usable.any():
            raise refuse("is not finite on the data, or has parameters that repeat each other; rewrite it")

    def restriction(self, evidence: Evidence) -> Restriction:
        estimate, functions = evidence.estimate, evidence.estimate.functions
        assert isinstance(functions, Additive)
        points, terms = functions.components[0].samples, span(functions.components[0].terms())
        values, gradient = functions.evaluate(0, estimate.coef, None, 0)
        rows, fitted = transpose(terms.coordinates(gradient)), terms.coordinates(values)
        shares = estimate.fit.influence(rows)
        whiten = span(shares).transform
        member = _nearest(
            self._written(evidence.model), points, product(whiten, terms.basis), project(whiten, fitted)
        )
        member = terms.coordinates(member)
        axes, count = complement(_axes(member[:, 1:])[0], terms.kept, gram(shares))
        size = rows.shape[1] - member.shape[1] + 1
        axes = np.where((count == size)[:, None, None], axes[:, :size], np.nan)
        offset = fitted - member[:, 0] - combine(estimate.coef, transpose(rows))
        return Restriction.of_rows(product(axes, rows), project(axes, offset))
