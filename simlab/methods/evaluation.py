"""Written expressions on a batch of samples, with sieves in the place of the unknown functions."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..core.additive import Additive, Component
from ..core.fields import Array
from ..core.linalg import combine, cross, project, span
from ..expressions.graph import Call, Node
from .batch import Batch
from .design import Design, Dimension
from .formulas import Formulas


class Evaluation:
    """Every function takes ``(R, k)`` coefficients: the parameters, and then those of each sieve."""

    def __init__(self, formulas: Formulas, batch: Batch, components: Sequence[Component] = ()) -> None:
        self.formulas, self.batch, self.shape = formulas, batch, (batch.count, batch.n)
        blank = np.broadcast_to(0.0, self.shape)
        self.functions = Additive((blank,) * len(formulas.parameters), tuple(components))
        self._fixed_terms: dict[tuple[Node, tuple[int, ...]], Array] = {}
        self._terms: dict[tuple[Node, tuple[int, ...]], Array] = {}
        self._coef, self._values = np.empty(0), self._fixed

    @cached_property
    def _fixed(self) -> dict[Node, Array]:
        """The values of all that no unknown moves."""
        graph, outputs = self.formulas.graph, self.formulas.outputs
        moving = graph.moving(outputs, self.formulas.sources(outputs))
        return graph.values([part for part in graph.parts(outputs) if part not in moving], self.batch.data)

    def _rows(self, source: Node) -> slice:
        if not (call := self.formulas.call(source)):
            return slice(first := self.formulas.parameters.index(source), first + 1)
        function = self.formulas.functions.index(call.name)
        return slice(
            first := self.functions.first_row(function), first + self.functions.components[function].size
        )

    def terms(self, node: Node, arguments: Sequence[Array], further: int | None = None) -> Array:
        """A call's sieve terms, ``(R, size, n)``, perhaps differentiated in one `further` argument."""
        call, operands = self.formulas.call(node), self.formulas.graph.nodes[node][1]
        assert call is not None
        orders = tuple(order + (j == further) for j, order in enumerate(call.orders))
        known = self._fixed_terms if all(operand in self._fixed for operand in operands) else self._terms
        if (node, orders) not in known:
            component = self.functions.components[self.formulas.functions.index(call.name)]
            sampled = not any(orders) and all(
                x is own for x, own in zip(arguments, component.samples, strict=True)
            )
            points = [np.broadcast_to(x, self.shape) for x in arguments]
            known[node, orders] = component.terms() if sampled else component.partials(points, orders)
        return known[node, orders]

    def at(self, coef: Array, nodes: Sequence[Node]) -> dict[Node, Array]:
        """The values of the nodes and of their parts. Those at the latest coefficients are remembered."""
        if not np.array_equal(coef, self._coef, equal_nan=True):
            self._coef, self._terms = coef.copy(), {}
            self._values = self._fixed | {
                x: self._coef[:, j, None] for j, x in enumerate(self.formulas.parameters)
            }

        def caller(node: Node, call: Call, arguments: list[Array]) -> Array:
            values = combine(coef[:, self._rows(node)], self.terms(node, arguments))
            level = 0 if any(call.orders) else self.functions.level(self.formulas.functions.index(call.name))
            return values + level if level else values

        self._values = self.formulas.graph.values(nodes, self.batch.data, caller, self._values)
        return self._values

    def values(self, coef: Array, nodes: Sequence[Node] | None = None) -> Array:
        """``(R, q, n)``: of the expressions, or of other nodes."""
        nodes = self.formulas.outputs if nodes is None else nodes
        found = self.at(coef, nodes)
        return np.stack([np.broadcast_to(found[node], self.shape) for node in nodes], 1)

    def _factors(self, coef: Array, node: Node) -> Iterator[tuple[Node, Array, Array | None]]:
        """For each source, the node's slope in it, and the source's own slopes in its coefficients."""
        slopes = self.formulas.slopes(node)
        found = self.at(coef, [*slopes, *slopes.values()])
        for source, slope in slopes.items():
            arguments = [found[operand] for operand in self.formulas.graph.nodes[source][1]]
            terms = self.terms(source, arguments) if self.formulas.call(source) else None
            yield source, np.broadcast_to(found[slope], self.shape), terms

    def slopes(self, coef: Array, nodes: Sequence[Node] | None = None, sign: int = 1) -> Array:
        """``(R, k, q, n)``: `sign` times the derivatives of `values`."""
        nodes = self.formulas.outputs if nodes is None else nodes
        found = np.zeros((*coef.shape, len(nodes), self.batch.n))
        for column, node in enumerate(nodes):
            for source, slope, terms in self._factors(coef, node):
                weights = (slope if sign == 1 else -slope)[:, None]
                found[:, self._rows(source), column] += weights if terms is None else weights * terms
        return found

    def gradient(self, coef: Array, node: Node, weights: Array | float = 1.0) -> Array:
        """``(R, k)``: of the weighted sum of a node over the observations."""
        found = np.zeros(coef.shape)
        for source, slope, terms in self._factors(coef, node):
            sums = (
                (slope * weights).sum(-1, keepdims=True) if terms is None else project(terms, slope * weights)
            )
            found[:, self._rows(source)] += sums
        return found

    def hessian(self, coef: Array, node: Node, weights: Array | float = 1.0) -> Array:
        """``(R, k, k)``: of that sum."""
        found, p = np.zeros((*coef.shape, coef.shape[1])), len(self.formulas.parameters)
        for source, slope, terms in list(self._factors(coef, node)):
            rows, first = self._rows(source), self.formulas.slopes(node)[source]
            if terms is None:
                found[:, rows.start] = self.gradient(coef, first, weights)
                continue
            operands = self.formulas.graph.nodes[source][1]
            pairs = [(terms, first, weights)]
            for j, operand in enumerate(operands):  # an unknown function inside the argument moves the terms
                if any(map(self.formulas.call, self.formulas.slopes(operand))):
                    moved = self.terms(source, [self._values[x] for x in operands], j)
                    pairs.append((moved, operand, weights * slope))
            for left, inner, factor in pairs:
                for other, second, right in self._factors(coef, inner):
                    if right is not None:
                        found[:, rows, self._rows(other)] += cross(left * (second * factor)[:, None], right)
        found[:, p:, :p] = found[:, :p, p:].swapaxes(1, 2)
        return found

    def start(self, default: Array | float = 0.0) -> Array:
        """Constant functions, and parameters, at the user's starts or else the `default`."""
        given, functions = self.formulas.start, self.functions
        start = np.zeros((self.batch.count, functions.size))
        for j, name in enumerate(self.formulas.roles.parameters):
            start[:, j] = given.get(name, default)
        for j, component in enumerate(functions.components):
            if component.location.anchor is None:
                start[:, functions.first_row(j)] = given.get(
                    self.formulas.functions[j], default
                ) - functions.level(j)
        return start

    @cached_property
    def ranks(self) -> Array:
        """``(R,)``: how many of the sieves' terms the values of their arguments can tell apart."""
        return sum((span(x.terms()).rank for x in self.functions.components), np.zeros(self.batch.count, int))

    def followed(self, coef: Array, design: Design, dimension: Dimension) -> tuple["Evaluation", Array]:
        """With each sieve over the arguments that its function has at `coef`, and `coef` in the new terms."""
        components, coef, old = list(self.functions.components), coef.copy(), coef
        for j, sieve in enumerate(design.sieves):
            if not self.formulas.plain(j):
                calls = [np.nan_to_num(self.values(old, nodes)) for nodes in self.formulas.arguments(j)]
                samples = list(np.concatenate(calls, -1).swapaxes(0, 1))
                rows = self._rows(self.formulas.calls(j)[0])
                values = combine(old[:, rows], components[j].terms(samples))
                components[j] = sieve.over(samples, dimension)
                terms = span(components[j].terms())
                coef[:, rows] = combine(terms.coordinates(values), terms.transform)
        return Evaluation(self.formulas, self.batch, components), coef


def started(
    formulas: Formulas, batch: Batch, design: Design, dimension: Dimension, default: Array | float = 0.0
) -> tuple[Evaluation, Array]:
    """The expressions with sieves over their arguments at the start, and that start.

    The variable that a role names may be the true index, so a sieve is fitted to it only if a call holds it.
    """
    grid = np.broadcast_to(np.linspace(0, 1, batch.n), (batch.count, batch.n))
    components = [
        sieve.component(batch, dimension, keep=dimension.each is None)
        if formulas.plain(j)
        else sieve.over([grid] * len(sieve.arguments), dimension)
        for j, sieve in enumerate(design.sieves)
    ]
    evaluation = Evaluation(formulas, batch, components)
    if all(map(formulas.plain, range(len(components)))):
        return evaluation, evaluation.start(default)
    evaluation = evaluation.followed(evaluation.start(default), design, dimension)[0]
    return evaluation, evaluation.start(default)
