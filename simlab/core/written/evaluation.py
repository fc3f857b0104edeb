"""Written expressions on a batch of samples, with sieves in the place of the unknown functions."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from operator import is_
from typing import Any, TypeVar

import numpy as np

from ...expressions import FUNCTIONS
from ...expressions.graph import Block, Call, Node, Variable
from ...fields import Array
from ..batch import Batch
from ..numerics.linalg import combine, product, project, span, weighted_cross, weighted_gram
from ..objectives.density import MOST_MISSED, are_chosen
from ..sieves.additive import Additive, Component, Points
from .forms import Density
from .formulas import Formulas, spread, summed

Key = TypeVar("Key")
Factor = tuple[
    Node, slice, Array, Array | None
]  # a source, its coefficients, a slope in it, and its own slopes


class Evaluation:
    """Every function takes ``(R, k)`` coefficients: the parameters, and then those of each sieve.

    `constants` are further data, with one number for each replication.
    """

    def __init__(
        self,
        formulas: Formulas,
        batch: Batch,
        components: Sequence[Component] = (),
        constants: Mapping[str, Array] | None = None,
    ) -> None:
        self.formulas, self.batch, self.shape = formulas, batch, (batch.count, batch.n)
        self.constants = dict(constants or {})
        self.data = {**batch.data, **self.constants}
        blank = np.broadcast_to(0.0, self.shape)
        self.functions = Additive((blank,) * len(formulas.parameters), tuple(components))
        self._blocks: dict[Node, tuple[Evaluation, Array]] = {}
        self._places: dict[Node, slice] = {}  # of sources, among the coefficients
        self._offsets: dict[Node, Array | None] = {}  # of linear blocks
        self._fixed_terms: dict[tuple[Node, int | None], Array] = {}
        self._terms: dict[tuple[Node, int | None], Array] = {}
        self._coef, self._values = np.empty(0), dict[Node, Array]()
        self._products: tuple[tuple[object, ...], Array] = (None,), np.empty(0)  # the latest, and of what

    def on(self, data: Mapping[str, Array]) -> "Evaluation":
        """The same unknowns on other data."""
        rows = max((x.shape[-1] for x in data.values()), default=1)
        batch = Batch({"": np.broadcast_to(0.0, (self.batch.count, rows)), **data}, self.batch.rngs)
        return Evaluation(self.formulas, batch, self.functions.components, self.constants)

    def taken(self, some: Array) -> "Evaluation":
        """Of some replications, after a first evaluation. No unknown may move the terms, which are not made anew."""

        def own(found: Mapping[Key, Any]) -> dict[Key, Any]:
            return {key: x[some] if np.ndim(x) > 1 and len(x) > 1 else x for key, x in found.items()}

        other, fixed = (
            copy(self),
            {node: x for node, x in self._values.items() if not self.formulas.moves(node)},
        )
        other.data, other._fixed_terms, other._values = own(self.data), own(self._fixed_terms), own(fixed)
        other.shape, other._coef, other._offsets = (len(some), self.batch.n), np.empty(0), own(self._offsets)
        other.batch = Batch({"": np.broadcast_to(0.0, other.shape)}, self.batch.rngs)
        return other

    def _rows(self, source: Node) -> slice:
        if source not in self._places:
            self._places[source] = self._located(source)
        return self._places[source]

    def _located(self, source: Node) -> slice:
        if self.formulas.graph.block(source):
            own = [self._rows(inner) for inner in self.formulas.sources([source])]
            return slice(min(x.start for x in own), max(x.stop for x in own))
        if not (call := self.formulas.call(source)):
            return slice(first := self.formulas.parameters.index(source), first + 1)
        return self.rows_of(self.formulas.functions.index(call.name))

    def rows_of(self, function: int) -> slice:
        first = self.functions.first_row(function)
        return slice(first, first + self.functions.components[function].size)

    def _inside(self, node: Node) -> tuple["Evaluation", Node, Array]:
        """A block's own evaluation, with its expression and the weights of its nodes."""
        block, (inner,) = self.formulas.graph.block(node), self.formulas.graph.nodes[node][1]
        assert block is not None
        if node not in self._blocks:
            names = self.formulas.graph.variables([inner])
            data, weights = (
                spread(self.data, block, names) if block.nodes else (self.batch.data, np.ones((1, 1)))
            )
            self._blocks[node] = self.on(data), weights
        return self._blocks[node][0], inner, self._blocks[node][1]

    def _call_terms(self, node: Node, arguments: Sequence[Array], further: int | None = None) -> Array:
        """A call's sieve terms, ``(R, size, n)``, perhaps differentiated in one `further` argument."""
        call, operands = self.formulas.call(node), self.formulas.graph.nodes[node][1]
        assert call is not None
        known = self._terms if any(map(self.formulas.moves, operands)) else self._fixed_terms
        if (node, further) not in known:
            orders = [order + (j == further) for j, order in enumerate(call.orders)]
            component = self.functions.components[self.formulas.functions.index(call.name)]
            sampled = not any(orders) and all(
                x is own for x, own in zip(arguments, component.samples, strict=True)
            )
            points = [np.broadcast_to(x, self.shape) for x in arguments]
            known[node, further] = component.basis_values() if sampled else component.partials(points, orders)
        return known[node, further]

    def _block_terms(self, node: Node, coef: Array) -> Array:
        block, rows = self.formulas.graph.block(node), self._rows(node)
        assert block is not None
        known = self._fixed_terms if block.linear else self._terms
        if (node, None) not in known:
            inside, inner, weights = self._inside(node)
            found = np.zeros((len(coef), rows.stop - rows.start, inside.batch.n // len(weights)))
            for _, own, slope, terms in inside._factors(coef * 0 if block.linear else coef, inner):
                unit = slope.strides == (0, 0) and slope[0, 0] == 1
                part = slope[:, None] if terms is None else terms if unit else slope[:, None] * terms
                found[:, own.start - rows.start : own.stop - rows.start] += (
                    summed(part, weights) if block.nodes else part
                )
            known[node, None] = np.broadcast_to(found, (*found.shape[:2], self.batch.n))
        return known[node, None]

    def _called(self, node: Node, operation: Call | Block, arguments: list[Array]) -> Array:
        coef = self._coef
        if isinstance(operation, Call):
            values = combine(coef[:, self._rows(node)], self._call_terms(node, arguments))
            level = (
                0
                if any(operation.orders)
                else self.functions.level(self.formulas.functions.index(operation.name))
            )
            return values + level if level else values
        inside, inner, weights = self._inside(node)
        if operation.linear:
            values = combine(coef[:, self._rows(node)], self._block_terms(node, zero := np.zeros(coef.shape)))
            if node not in self._offsets:
                self._offsets[node] = offset if np.any(offset := inside.at(zero, [inner])[inner]) else None
            return values if self._offsets[node] is None else values + self._offsets[node]
        values = np.broadcast_to(inside.at(coef, [inner])[inner], inside.shape)
        return summed(values, weights) if operation.nodes else values

    def at(self, coef: Array, nodes: Sequence[Node]) -> dict[Node, Array]:
        """The values of the nodes and of their parts. Those at the latest coefficients are remembered."""
        if coef.shape != self._coef.shape or coef.tobytes() != self._coef.tobytes():
            fixed = {node: x for node, x in self._values.items() if not self.formulas.moves(node)}
            self._coef, self._terms = coef.copy(), {}
            self._values = fixed | {x: self._coef[:, j, None] for j, x in enumerate(self.formulas.parameters)}
        if not all(node in self._values for node in nodes):
            graph = self.formulas.graph
            self._values = graph.values(nodes, self.data, self._called, self._values, FUNCTIONS)
        return self._values

    def values(self, coef: Array, nodes: Sequence[Node] | None = None) -> Array:
        """``(R, q, n)``: of the expressions, or of other nodes."""
        nodes = self.formulas.outputs if nodes is None else nodes
        found = self.at(coef, nodes)
        values = [np.broadcast_to(found[node], self.shape) for node in nodes]
        return values[0][:, None] if len(values) == 1 else np.stack(values, 1)

    def _factors(self, coef: Array, node: Node) -> Iterator[Factor]:
        slopes, graph = self.formulas.derivatives(node), self.formulas.graph
        found = self.at(coef, [*slopes, *slopes.values()])
        for source, slope in slopes.items():
            terms = self._block_terms(source, coef) if graph.block(source) else None
            if self.formulas.call(source):
                terms = self._call_terms(source, [found[operand] for operand in graph.nodes[source][1]])
            yield source, self._rows(source), np.broadcast_to(found[slope], self.shape), terms

    def _turned(self, rows: slice, terms: Array | None, axes: Array | None) -> tuple[slice, Array]:
        terms = np.broadcast_to(1.0, (self.batch.count, 1, self.batch.n)) if terms is None else terms
        return (rows, terms) if axes is None else (slice(None), product(axes[..., rows], terms))

    def jacobian(
        self, coef: Array, nodes: Sequence[Node] | None = None, sign: int = 1, axes: Array | None = None
    ) -> Array:
        """``(R, k, q, n)``: `sign` times the derivatives of `values`, in the coefficients or along `axes`."""
        nodes = self.formulas.outputs if nodes is None else nodes
        found = np.empty((*coef.shape, len(nodes), self.batch.n))
        for column, node in enumerate(nodes):
            blank = np.ones(coef.shape[1], bool)  # most rows have one source, and need no zeros to add to
            for _, own, slope, terms in self._factors(coef, node):
                (rows, turned), slope = self._turned(own, terms, axes), slope if sign == 1 else -slope
                if blank[rows].all():
                    np.multiply(slope[:, None], turned, out=found[:, rows, column])
                else:
                    found[:, np.arange(len(blank))[rows][blank[rows]], column] = 0
                    found[:, rows, column] += slope[:, None] * turned
                blank[rows] = False
            found[:, blank, column] = 0
        return found

    def products(self, node: Node, coef: Array, rows: Array, weights: Array | None) -> tuple[Array, Array]:
        """The weighted sums of the rows times a node, ``(R, J)``, and times its unformed slopes, ``(R, k, J)``."""
        values, asked = self.values(coef, [node]), (self._coef, node, rows, weights)
        if not all(map(is_, asked, self._products[0])):
            found = np.zeros((len(coef), coef.shape[1] + 1, rows.shape[1]))
            values = values if weights is None else values * weights[:, None]
            for later, (_, own, slope, terms) in enumerate(self._factors(coef, node)):
                slope = slope if weights is None else slope * weights
                sums = weighted_cross(
                    self._turned(own, terms, None)[1], slope, rows, None if later else values
                )
                if not later:  # the values share the first pass
                    sums, found[:, -1] = sums[:, :-1], sums[:, -1]
                found[:, own] += sums
            self._products = asked, found
        return self._products[1][:, -1], self._products[1][:, :-1]

    def gradient(self, coef: Array, node: Node, weights: Array | None = None) -> Array:
        """``(R, k)``: of the weighted sum of a node over the observations."""
        found = np.zeros(coef.shape)
        for _, rows, slope, terms in self._factors(coef, node):
            slope = slope if weights is None else slope * weights
            found[:, rows] += slope.sum(-1, keepdims=True) if terms is None else project(terms, slope)
        return found

    def hessian(
        self, coef: Array, node: Node, weights: Array | None = None, axes: Array | None = None
    ) -> Array:
        """``(R, k, k)``: of that sum. Along orthonormal `axes` it keeps its digits, also for nearly equal terms."""
        found, graph = np.zeros((*coef.shape, coef.shape[1])), self.formulas.graph

        def add(
            rows: slice, terms: Array | None, inner: Node, factor: Array | None, least: Node | None
        ) -> None:
            """The terms times the inner node's slopes; those in sources below the `least` are the mirror image."""
            rows, left = self._turned(rows, terms, axes)
            for other, own, slope, theirs in self._factors(coef, inner):
                if least is None or other >= least:
                    columns, right = self._turned(own, theirs, axes)
                    slope = slope if factor is None else slope * factor
                    part = (
                        weighted_gram(left, slope) if other == least else weighted_cross(left, slope, right)
                    )
                    found[:, rows, columns] += part
                    if least is not None and other != least:
                        found[:, columns, rows] += part.swapaxes(1, 2)

        factors = list(self._factors(coef, node))
        symmetric = not any(
            self.formulas.moves(x)
            for own, *_ in factors
            if self.formulas.call(own)
            for x in graph.nodes[own][1]
        )
        for source, rows, slope, terms in factors:
            add(rows, terms, self.formulas.derivatives(node)[source], weights, source if symmetric else None)
            block, operands = graph.block(source), graph.nodes[source][1]
            if block and not block.linear:
                inside, inner, shares = self._inside(source)
                own = slope if weights is None else slope * weights
                own = own.sum(-1, keepdims=True) if inside.batch.n == len(shares) and block.nodes else own
                found += inside.hessian(coef, inner, (own[:, None] * shares).reshape(len(coef), -1), axes)
            for j in (j for j, x in enumerate(operands) if not block and self.formulas.moves(x)):
                moved = self._call_terms(source, [self._values[x] for x in operands], j)
                add(rows, moved, operands[j], slope if weights is None else slope * weights, None)
        return found

    def start(self, default: Array | float = 0.0, attempt: int = 0) -> Array:
        """Constant functions, and parameters, at the user's starts or else the `default`."""
        formulas, functions = self.formulas, self.functions
        start, row = np.zeros((self.batch.count, functions.size)), len(formulas.names)
        for j, name in enumerate(formulas.names):
            start[:, j] = formulas.start.get(name, default)
        for form in formulas.forms:
            start[:, row : row + len(form.priors)] = form.start(attempt)
            if form.name in formulas.laws:
                start[:, row] = formulas.start.get(form.name, default)
            row += len(form.priors)
        for j, (name, component) in enumerate(zip(formulas.functions, functions.components, strict=True)):
            if component.location.anchor is None:
                start[:, functions.first_row(j)] = formulas.start.get(name, default) - functions.level(j)
        return start

    @cached_property
    def kept(self) -> Array:
        """``(R, k)``: false for a sieve's terms that the values of its arguments cannot tell from earlier ones."""
        finite = np.ones((self.batch.count, len(self.formulas.parameters)), bool)
        return np.hstack([finite, *(span(x.basis_values()).kept for x in self.functions.components)])

    @cached_property
    def ranks(self) -> Array:
        """``(R,)``: how many of the sieves' terms are kept."""
        return self.kept.sum(-1) - len(self.formulas.parameters)

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        """As `Functions` asks, also of a function that has a form; a derivative of order -1 is a cdf."""
        assert points is not None
        form = self.formulas.form(self.formulas.functions[function])
        if (
            isinstance(form, Density)
            and form.mapping == "none"
            and not form.support
            and are_chosen(points[0])
        ):
            # The sample's range falls just short of the support, so a point near it counts as at its edge.
            low, width = self.constants[form.own("shift")], self.constants[form.own("scale")]
            inside = np.clip(points[0], low + 1e-6 * width, low + (1 - 1e-6) * width)
            near = np.abs(points[0] - inside) <= MOST_MISSED * width / self.batch.n
            points = [np.where(near, inside, points[0])]
        data = {f"point {j}": np.atleast_2d(x) for j, x in enumerate(points)}
        arguments = [self.formulas.graph.node(Variable(name)) for name in data]
        node, own = (
            self.formulas.function(self.formulas.functions[function], arguments, derivative),
            self.on(data),
        )
        return own.values(coef, [node])[:, 0], own.jacobian(coef, [node])[:, :, 0]

    def breaks(self, function: int) -> Array:
        form, breaks = self.formulas.form(self.formulas.functions[function]), self.functions.breaks(function)
        if form and form.own("shift") in self.constants:
            ends = np.hstack([np.zeros((len(breaks), 1)), breaks, np.ones((len(breaks), 1))])
            return self.constants[form.own("shift")] + self.constants[form.own("scale")] * ends
        return breaks
