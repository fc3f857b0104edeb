"""Written expressions on a batch, with sieves in the place of the unknown functions: values and exact derivatives.

The package's docstring gives the method. Every derivative here is a sum over a node's `_Link`s, one for each source.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...expressions import FUNCTIONS
from ...expressions.graph import Block, Call, Node, Variable
from ...fields import Array
from ..batch import Batch
from ..numerics.linalg import combine, product, project, span, weighted_cross, weighted_gram
from ..objectives.density import MOST_MISSED, are_chosen_points
from ..sieves.additive import Additive, Component, Points
from .forms import Density
from .formulas import Formulas
from .plug_in import quadrature_data, quadrature_sum

Key = TypeVar("Key")


class _Link(NamedTuple):
    """One term of the chain rule: a node's derivative in a source, and that source's gradient in its coefficients."""

    source: Node
    rows: slice  # where the source's coefficients lie among all k
    derivative: Array  # (R, n)
    gradient: Array | None  # (R, rows, n); None for a parameter, whose gradient is 1


class _Body(NamedTuple):
    """What lies inside a block."""

    evaluation: "Evaluation"  # on the block's data, which for an integral has rows for each point of its rule
    node: Node
    weights: Array  # (points, 1)


class Evaluation:
    """The nodes of some formulas on a batch, as functions of ``(R, k)`` coefficients.

    The coefficients are the parameters, and then those of each function's sieve. What does not depend on them is
    computed once, and the rest is remembered for the latest ones, so that values and derivatives share their work.

    Parameters
    ----------
    components
        Each unknown function's sieve on this batch.
    constants
        Further data, such as the place and scale of a density, mostly with one number for each replication.
    """

    def __init__(
        self,
        formulas: Formulas,
        batch: Batch,
        components: Sequence[Component] = (),
        constants: Mapping[str, Array] | None = None,
    ) -> None:
        self.formulas = formulas
        self.batch = batch
        self.shape = (batch.count, batch.n)
        self.constants = dict(constants or {})
        self.data = {**batch.data, **self.constants}
        # To these functions, the parameters are the coefficients of linear regressors that are zero.
        zeros = np.broadcast_to(0.0, self.shape)
        self.functions = Additive((zeros,) * len(formulas.parameters), tuple(components))

        self._rows: dict[Node, slice] = {}
        self._bodies: dict[Node, _Body] = {}
        self._intercepts: dict[Node, Array | None] = {}  # of linear blocks
        self._fixed_gradients: dict[tuple[Node, int | None], Array] = {}

        self._coef = np.empty(0)  # the latest, to which the rest belongs
        self._values: dict[Node, Array] = {}
        self._moving_gradients: dict[tuple[Node, int | None], Array] = {}
        self._products_of: tuple[object, ...] = (None,)
        self._products = np.empty(0)

    # Values and derivatives

    def values(self, coef: Array, nodes: Sequence[Node] | None = None) -> Array:
        """Return the values of the expressions, or of other nodes: ``(R, nodes, n)``."""
        nodes = self.formulas.outputs if nodes is None else nodes
        if len(nodes) == 1:
            return self.value(coef, nodes[0])[:, None]
        values = self._node_values(coef, nodes)
        return np.stack([np.broadcast_to(values[node], self.shape) for node in nodes], 1)

    def value(self, coef: Array, node: Node) -> Array:
        """Return one node's values, ``(R, n)``."""
        return np.broadcast_to(self._node_values(coef, [node])[node], self.shape)

    def jacobian(
        self, coef: Array, nodes: Sequence[Node] | None = None, sign: int = 1, axes: Array | None = None
    ) -> Array:
        """Return `sign` times the derivatives of `values`, ``(R, k, nodes, n)``, perhaps along the rows of `axes`."""
        nodes = self.formulas.outputs if nodes is None else nodes
        jacobian = np.empty((*coef.shape, len(nodes), self.batch.n))
        for column, node in enumerate(nodes):
            terms = []
            for link in self._links(coef, node):
                rows, gradient = self._along(link.rows, link.gradient, axes)
                terms.append((rows, link.derivative if sign == 1 else -link.derivative, gradient))
            _write_sum_of_products(terms, out=jacobian[:, :, column])
        return jacobian

    def gradient(self, coef: Array, node: Node, weights: Array | None = None) -> Array:
        """Return the gradient, ``(R, k)``, of a node's sum over the observations, with any ``(R, n)`` weights."""
        gradient = np.zeros(coef.shape)
        for link in self._links(coef, node):
            derivative = _weighted(link.derivative, weights)
            if link.gradient is None:
                gradient[:, link.rows] += derivative.sum(-1, keepdims=True)
            else:
                gradient[:, link.rows] += project(link.gradient, derivative)
        return gradient

    def hessian(
        self, coef: Array, node: Node, weights: Array | None = None, axes: Array | None = None
    ) -> Array:
        """Return the Hessian, ``(R, k, k)``, of that sum, perhaps along the rows of `axes`.

        The gradient is a sum of products, (d node / ds) (ds / db), over the sources s. The first factor always varies
        with b. The second does so only for a nonlinear block, or for a call whose arguments hold unknowns.
        """
        formulas = self.formulas
        hessian = np.zeros((*coef.shape, coef.shape[1]))

        def add_products(
            rows: slice,
            left: Array | None,
            inner: Node,
            weights: Array | None,
            mirrored_at: Node | None = None,
        ) -> None:
            """Add the weighted sums of `left` times the gradient of `inner`.

            Where the whole is symmetric, sources before `mirrored_at` are skipped, and later ones count both ways.
            """
            rows, left = self._along(rows, left, axes)
            for link in self._links(coef, inner):
                if mirrored_at is not None and link.source < mirrored_at:
                    continue
                columns, right = self._along(link.rows, link.gradient, axes)
                derivative = _weighted(link.derivative, weights)
                if link.source == mirrored_at:
                    hessian[:, rows, columns] += weighted_gram(left, derivative)
                    continue
                sums = weighted_cross(left, derivative, right)
                hessian[:, rows, columns] += sums
                if mirrored_at is not None:
                    hessian[:, columns, rows] += sums.swapaxes(1, 2)

        links = list(self._links(coef, node))
        symmetric = not any(
            formulas.call(link.source) and formulas.arguments_move(link.source) for link in links
        )
        for source, rows, derivative, gradient in links:
            add_products(
                rows, gradient, formulas.derivatives(node)[source], weights, source if symmetric else None
            )
            block = formulas.graph.block(source)
            if block:
                if not block.linear:
                    hessian += self._block_hessian(coef, source, block, _weighted(derivative, weights), axes)
                continue
            for position, argument in enumerate(formulas.operands(source)):
                if formulas.moves(argument):
                    slopes = self._basis_values(source, self._arguments(source), position)
                    add_products(rows, slopes, argument, _weighted(derivative, weights))
        return hessian

    def products(
        self, node: Node, coef: Array, instruments: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        """Return the weighted sums of ``(R, J, n)`` instruments times a node, and times its Jacobian.

        They are ``(R, J)`` and ``(R, k, J)``. The Jacobian is never formed, and the node shares its first pass over
        the instruments. The latest answer is remembered, as a search asks for the two in turn.
        """
        values = self.value(coef, node)
        request = (self._coef, node, instruments, weights)
        if any(new is not old for new, old in zip(request, self._products_of, strict=False)):
            products = np.zeros((len(coef), coef.shape[1] + 1, instruments.shape[1]))  # the node's come last
            for position, link in enumerate(self._links(coef, node)):
                _, gradient = self._along(link.rows, link.gradient, None)
                derivative = _weighted(link.derivative, weights)
                if position == 0:
                    sums = weighted_cross(
                        gradient, derivative, instruments, _weighted(values, weights)[:, None]
                    )
                    products[:, link.rows] += sums[:, :-1]
                    products[:, -1] = sums[:, -1]
                else:
                    products[:, link.rows] += weighted_cross(gradient, derivative, instruments)
            self._products_of, self._products = request, products
        return self._products[:, -1], self._products[:, :-1]

    # The coefficients

    def rows_of(self, function: int) -> slice:
        """Return where a function's coefficients lie among all k."""
        first = self.functions.first_row(function)
        return slice(first, first + self.functions.components[function].size)

    @cached_property
    def kept(self) -> Array:
        """``(R, k)``: false for a sieve's terms that the values of its arguments cannot tell from earlier ones."""
        parameters = np.ones((self.batch.count, len(self.formulas.parameters)), bool)
        sieves = [span(component.basis_values()).kept for component in self.functions.components]
        return np.hstack([parameters, *sieves])

    @cached_property
    def ranks(self) -> Array:
        """``(R,)``: how many of the sieves' terms are kept."""
        return self.kept.sum(-1) - len(self.formulas.parameters)

    def start(self, default: Array | float = 0.0, attempt: int = 0) -> Array:
        """Return coefficients with the parameters, and constant functions, at the user's starts or the `default`.

        Latent parameters begin where their form says, which differs for each `attempt`.
        """
        formulas, functions = self.formulas, self.functions
        start = np.zeros((self.batch.count, functions.size))
        for row, name in enumerate(formulas.names):
            start[:, row] = formulas.start.get(name, default)
        row = len(formulas.names)
        for form in formulas.forms:
            start[:, row : row + len(form.priors)] = form.start(attempt)
            if form.name in formulas.laws:  # whose first latent parameter is its level
                start[:, row] = formulas.start.get(form.name, default)
            row += len(form.priors)
        for j, name in enumerate(formulas.functions):
            if functions.components[j].location.anchor is None:
                start[:, functions.first_row(j)] = formulas.start.get(name, default) - functions.level(j)
        return start

    # Related evaluations

    def on_data(self, data: Mapping[str, Array]) -> "Evaluation":
        """Return the evaluation of the same unknowns on other data, with any number of rows."""
        rows = max((values.shape[-1] for values in data.values()), default=1)
        # A batch takes its shape from its first variable.
        batch = Batch({"": np.broadcast_to(0.0, (self.batch.count, rows)), **data}, self.batch.rngs)
        return Evaluation(self.formulas, batch, self.functions.components, self.constants)

    def with_constants(self, constants: Mapping[str, Array]) -> "Evaluation":
        """Return the evaluation with some of its constants changed."""
        return Evaluation(
            self.formulas, self.batch, self.functions.components, {**self.constants, **constants}
        )

    def taken(self, replications: Array) -> "Evaluation":
        """Return the evaluation for the replications at some positions in the batch.

        It cannot make basis values, and takes those of this one. So that must have been used, and no argument may move.
        """

        def subset(arrays: Mapping[Key, Any]) -> dict[Key, Any]:
            return {
                key: array[replications] if np.ndim(array) > 1 and len(array) > 1 else array
                for key, array in arrays.items()
            }

        part = copy(self)
        part.shape = (len(replications), self.batch.n)
        part.batch = Batch({"": np.broadcast_to(0.0, part.shape)}, self.batch.rngs)
        part.data = subset(self.data)
        part._intercepts = subset(self._intercepts)
        part._fixed_gradients = subset(self._fixed_gradients)
        part._coef = np.empty(0)
        part._values = subset(self._fixed_values())
        return part

    # As the `Functions` of an estimate, where some function has a form

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        """Return a function or a derivative at m points, ``(R, m)``, with its gradient. Order -1 is a cdf."""
        assert points is not None
        name = self.formulas.functions[function]
        form = self.formulas.form(name)
        if isinstance(form, Density) and form.lives_on_sample_range and are_chosen_points(points[0]):
            points = [self._into_range(form, points[0])]
        data = {f"point {j}": np.atleast_2d(values) for j, values in enumerate(points)}
        arguments = [self.formulas.graph.node(Variable(point)) for point in data]
        node = self.formulas.function_node(name, arguments, derivative)
        at_points = self.on_data(data)
        return at_points.value(coef, node), at_points.jacobian(coef, [node])[:, :, 0]

    def breaks(self, function: int) -> Array:
        """Return the points at which a function may not be smooth. A density's include the ends of its support."""
        form = self.formulas.form(self.formulas.functions[function])
        breaks = self.functions.breaks(function)
        if not isinstance(form, Density):
            return breaks
        on_unit_interval = np.hstack([np.zeros((len(breaks), 1)), breaks, np.ones((len(breaks), 1))])
        return self.constants[form.label("shift")] + self.constants[form.label("scale")] * on_unit_interval

    def _into_range(self, density: Density, points: Array) -> Array:
        """Move points just beyond the sample's range to its edge, as that range falls just short of the support."""
        low, width = self.constants[density.label("shift")], self.constants[density.label("scale")]
        inside = np.clip(points, low + 1e-6 * width, low + (1 - 1e-6) * width)
        is_near = np.abs(points - inside) <= MOST_MISSED * width / self.batch.n
        return np.where(is_near, inside, points)

    # The values of nodes

    def _move_to(self, coef: Array) -> None:
        """Make these the latest coefficients, and forget all that depended on others."""
        if coef.shape == self._coef.shape and coef.tobytes() == self._coef.tobytes():
            return
        self._coef = coef.copy()
        self._moving_gradients = {}
        self._values = self._fixed_values()
        for row, parameter in enumerate(self.formulas.parameters):
            self._values[parameter] = self._coef[:, row, None]

    def _node_values(self, coef: Array, nodes: Sequence[Node]) -> dict[Node, Array]:
        """Return the values of the nodes and of their parts, computing only those that are not yet known at `coef`."""
        self._move_to(coef)
        if not all(node in self._values for node in nodes):
            graph = self.formulas.graph
            self._values = graph.values(nodes, self.data, self._source_value, self._values, FUNCTIONS)
        return self._values

    def _fixed_values(self) -> dict[Node, Array]:
        return {node: values for node, values in self._values.items() if not self.formulas.moves(node)}

    def _arguments(self, call: Node) -> list[Array]:
        return [self._values[argument] for argument in self.formulas.operands(call)]

    def _source_value(self, node: Node, operation: Call | Block, arguments: list[Array]) -> Array:
        """Return the values of a call or a block at the latest coefficients. The graph computes all other nodes."""
        coef = self._coef
        if isinstance(operation, Call):
            values = combine(coef[:, self._rows_of_source(node)], self._basis_values(node, arguments))
            level = self.functions.level(self.formulas.functions.index(operation.name))  # if it is pinned
            return values + level if level and not any(operation.orders) else values

        body = self._body(node)
        if not operation.linear:
            values = body.evaluation.value(coef, body.node)
            return quadrature_sum(values, body.weights) if operation.nodes else values
        zero = np.zeros(coef.shape)
        values = combine(coef[:, self._rows_of_source(node)], self._block_gradient(node, zero))
        if node not in self._intercepts:
            at_zero = body.evaluation._node_values(zero, [body.node])[body.node]
            self._intercepts[node] = at_zero if np.any(at_zero) else None
        intercept = self._intercepts[node]
        return values if intercept is None else values + intercept

    # The gradients of sources

    def _links(self, coef: Array, node: Node) -> Iterator[_Link]:
        """Yield the terms of a node's chain rule."""
        formulas = self.formulas
        derivatives = formulas.derivatives(node)
        values = self._node_values(coef, [*derivatives.keys(), *derivatives.values()])
        for source, derivative in derivatives.items():
            if formulas.call(source):
                gradient = self._basis_values(source, self._arguments(source))
            elif formulas.graph.block(source):
                gradient = self._block_gradient(source, coef)
            else:
                gradient = None
            rows = self._rows_of_source(source)
            yield _Link(source, rows, np.broadcast_to(values[derivative], self.shape), gradient)

    def _along(self, rows: slice, gradient: Array | None, axes: Array | None) -> tuple[slice, Array]:
        """Return a source's rows and its gradient as an array; along `axes`, it has entries in all rows."""
        if gradient is None:
            gradient = np.broadcast_to(1.0, (self.batch.count, 1, self.batch.n))
        if axes is None:
            return rows, gradient
        return slice(None), product(axes[..., rows], gradient)

    def _rows_of_source(self, source: Node) -> slice:
        """Return where a source's coefficients lie among all k. A block's reach over those of all that it holds."""
        if source not in self._rows:
            call = self.formulas.call(source)
            if call:
                rows = self.rows_of(self.formulas.functions.index(call.name))
            elif self.formulas.graph.block(source):
                inner = [self._rows_of_source(part) for part in self.formulas.sources([source])]
                rows = slice(min(part.start for part in inner), max(part.stop for part in inner))
            else:
                row = self.formulas.parameters.index(source)
                rows = slice(row, row + 1)
            self._rows[source] = rows
        return self._rows[source]

    def _basis_values(self, node: Node, arguments: Sequence[Array], slope_in: int | None = None) -> Array:
        """Return a call's basis values, ``(R, terms, n)``, or their slopes in the argument at one position."""
        gradients = self._moving_gradients if self.formulas.arguments_move(node) else self._fixed_gradients
        if (node, slope_in) not in gradients:
            call = self.formulas.call(node)
            assert call is not None
            orders = list(call.orders)
            if slope_in is not None:
                orders[slope_in] += 1
            component = self.functions.components[self.formulas.functions.index(call.name)]
            at_sample = all(
                given is sample for given, sample in zip(arguments, component.samples, strict=True)
            )
            if at_sample and not any(orders):
                gradients[node, slope_in] = component.basis_values()
            else:
                points = [np.broadcast_to(argument, self.shape) for argument in arguments]
                gradients[node, slope_in] = component.partials(points, orders)
        return gradients[node, slope_in]

    def _body(self, node: Node) -> _Body:
        if node not in self._bodies:
            block = self.formulas.graph.block(node)
            assert block is not None
            (body,) = self.formulas.operands(node)
            data, weights = self.batch.data, np.ones((1, 1))
            if block.nodes:
                data, weights = quadrature_data(self.data, block, self.formulas.graph.variables([body]))
            self._bodies[node] = _Body(self.on_data(data), body, weights)
        return self._bodies[node]

    def _block_gradient(self, node: Node, coef: Array) -> Array:
        """Return a block's gradient in its coefficients, ``(R, rows, n)``: its body's, or the integral of that."""
        block = self.formulas.graph.block(node)
        assert block is not None
        gradients = self._fixed_gradients if block.linear else self._moving_gradients
        if (node, None) not in gradients:
            body, rows = self._body(node), self._rows_of_source(node)
            terms = []
            for link in body.evaluation._links(coef * 0 if block.linear else coef, body.node):
                _, source_gradient = body.evaluation._along(link.rows, link.gradient, None)
                rows_in_block = slice(link.rows.start - rows.start, link.rows.stop - rows.start)
                terms.append((rows_in_block, link.derivative, source_gradient))
            gradient = np.empty((len(coef), rows.stop - rows.start, body.evaluation.batch.n))
            _write_sum_of_products(terms, out=gradient)
            if block.nodes:
                gradient = quadrature_sum(gradient, body.weights)
            gradients[node, None] = np.broadcast_to(gradient, (*gradient.shape[:2], self.batch.n))
        return gradients[node, None]

    def _block_hessian(
        self, coef: Array, node: Node, block: Block, weights: Array, axes: Array | None
    ) -> Array:
        """Return the Hessian of a block's sum over the observations, with ``(R, n)`` weights."""
        body = self._body(node)
        if block.nodes and body.evaluation.batch.n == len(
            body.weights
        ):  # one integral serves all observations
            weights = weights.sum(-1, keepdims=True)
        body_weights = (weights[:, None] * body.weights).reshape(len(coef), -1)
        return body.evaluation.hessian(coef, body.node, body_weights, axes)


def _write_sum_of_products(terms: Sequence[tuple[slice, Array, Array]], out: Array) -> None:
    """Fill ``(R, k, n)`` `out` by the chain rule. Each term has some rows, a derivative and a source's gradient.

    Most rows have only one term. They are written in one pass, with no zeros to add to.
    """
    unwritten = np.ones(out.shape[1], bool)
    for rows, derivative, gradient in terms:
        if unwritten[rows].all():
            np.multiply(derivative[:, None], gradient, out=out[:, rows])
        else:
            out[:, rows][:, unwritten[rows]] = 0
            out[:, rows] += derivative[:, None] * gradient
        unwritten[rows] = False
    out[:, unwritten] = 0


def _weighted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights
