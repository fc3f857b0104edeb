"""Unknowns that are no plain sieve: a density, a law of mass points, and a network.

Each is a `Form`, which writes itself out in the graph as an expression in simpler things: a sieve, *latent*
parameters that the user never names, and *constants* that come from the sample, such as its mean. After that, the
rest of the package evaluates and differentiates it like any other expression.
"""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...errors import SimlabError
from ...expressions import Expression
from ...expressions.graph import Call, Graph, Node, Variable
from ...fields import Array, Interval

Constants = dict[str, Array]  # each (R, 1): one number for each replication

# A density's mappings, and their inverses
_TO_UNIT_INTERVAL = {
    "logistic": "logistic(z)",
    "normal": "normcdf(z)",
    "arctan": "0.5 + arctan(z) / 3.141592653589793",
}
_TO_REAL_LINE = {
    "logistic": "logit(z)",
    "normal": "norminv(z)",
    "arctan": "tan(3.141592653589793 * (z - 0.5))",
}


@dataclass(frozen=True)
class Form:
    """How one unknown is written out. A subclass overrides those of `value`, `cdf` and `mean` that it has.

    Latent parameters without units are multiplied by the constant ``unit``, so that they can have a weak normal prior.
    """

    name: str

    @property
    def priors(self) -> Mapping[str, float]:
        """Each latent parameter, with its prior's standard deviation. That is infinite for one in the data's units."""
        return {}

    def start(self, attempt: int) -> Sequence[float]:
        """Return the latent parameters' starts for one of several searches."""
        return ()

    def constants(self, samples: Sequence[Array]) -> Constants:
        """Return its constants, from a sample of each argument. There are no samples if those are not observed."""
        return {}

    def value(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        """Return the node of the function at these arguments."""
        raise SimlabError(
            f"{self.name} is a law of mass points, and stands only in expect(); give it the role density"
        )

    def cdf(self, graph: Graph, x: Node) -> Node:
        """Return the node of the distribution function at x."""
        raise NotImplementedError

    def mean(self, graph: Graph, body: Node, variable: Node) -> Node:
        """Return the node of the mean of `body`, when `variable` has this law."""
        raise NotImplementedError

    def label(self, word: str) -> str:
        """Return the name of one of its constants or latent parameters. With its spaces, no user can write it."""
        return f"{word} of {self.name}"

    def _variable(self, graph: Graph, word: str) -> Node:
        return graph.node(Variable(self.label(word)))


@dataclass(frozen=True)
class Density(Form):
    """A density that is the exponential of a sieve s on [0, 1], over its integral.

    With z(x) = mapping((x - shift) / scale), it is ``exp(s(z)) z'(x) / integral of exp(s)``. Without a mapping,
    shift and scale carry [0, 1] to the support, or else to the sample's range.
    """

    support: Interval | None
    mapping: str
    standardise: bool
    nodes: int
    affine: bool = (
        False  # it has a free place and spread, which shows whether the model leaves them unidentified
    )

    @property
    def lives_on_sample_range(self) -> bool:
        return self.mapping == "none" and not self.support

    @property
    def priors(self) -> Mapping[str, float]:
        return {self.label("move"): np.inf, self.label("stretch"): np.inf} if self.affine else {}

    def start(self, attempt: int) -> Sequence[float]:
        return [0.0] * len(self.priors)

    def constants(self, samples: Sequence[Array]) -> Constants:
        if self.mapping != "none" and not self.standardise:
            shift, scale = np.zeros((1, 1)), np.ones((1, 1))
        elif self.mapping == "none" and self.support:
            shift, scale = np.full((1, 1), self.support[0]), np.full((1, 1), np.ptp(self.support))
        elif not samples:
            raise SimlabError(
                f"the density {self.name} is of something unobserved, so the data show no range for it; set "
                "method.sieve.support, or method.sieve.mapping with standardise=false"
            )
        elif self.mapping != "none":
            shift, scale = samples[0].mean(-1, keepdims=True), samples[0].std(-1, keepdims=True)
        else:  # wider than the sample, so that no observation has a cdf of 0 or 1
            n = samples[0].shape[-1]
            gap = np.ptp(samples[0], -1, keepdims=True) / (n - 1)
            shift, scale = samples[0].min(-1, keepdims=True) - gap, gap * (n + 1)
        return {self.label("shift"): shift, self.label("scale"): scale}

    def value(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        x = self._variable(graph, "point")
        slope = graph.differentiate(self._mapped(graph, x), x)
        if self.mapping == "none":
            slope = graph.written("(0 <= z <= 1) * slope", z=self._mapped(graph, x), slope=slope)
        height = self._height(graph, self._clipped(graph, x))
        density = graph.written(
            "height * slope / mass", height=height, slope=slope, mass=self._total_mass(graph)
        )
        return graph.substituted(density, {x: arguments[0]})

    def cdf(self, graph: Graph, x: Node) -> Node:
        # From the masses on both sides, so that no error of the rule can take it beyond 1
        z = self._clipped(graph, x)
        below = self._mass(graph, graph.zero, z, self.nodes)
        above = self._mass(graph, z, graph.one, self.nodes)
        return graph.written("below / (below + above)", below=below, above=above)

    def mean(self, graph: Graph, body: Node, variable: Node) -> Node:
        z = self._variable(graph, "argument")
        standard = z if self.mapping == "none" else graph.written(_TO_REAL_LINE[self.mapping], z=z)
        x = graph.written("shift + scale * x", x=standard, **self._shift_and_scale(graph))
        weighted = graph.node(ast.Mult, graph.substituted(body, {variable: x}), self._height(graph, z))
        integral = graph.integral(weighted, z, graph.zero, graph.one, 2 * self.nodes)
        return graph.node(ast.Div, integral, self._total_mass(graph))

    def _shift_and_scale(self, graph: Graph) -> dict[str, Node]:
        shift, scale = self._variable(graph, "shift"), self._variable(graph, "scale")
        if self.affine:
            shift = graph.written(
                "shift + scale * move", shift=shift, scale=scale, move=self._variable(graph, "move")
            )
            scale = graph.written(
                "scale * exp(stretch)", scale=scale, stretch=self._variable(graph, "stretch")
            )
        return {"shift": shift, "scale": scale}

    def _mapped(self, graph: Graph, x: Node) -> Node:
        """Return z(x)."""
        z = graph.written("(x - shift) / scale", x=x, **self._shift_and_scale(graph))
        return z if self.mapping == "none" else graph.written(_TO_UNIT_INTERVAL[self.mapping], z=z)

    def _clipped(self, graph: Graph, x: Node) -> Node:
        """Return z(x), held within [0, 1] where x lies outside the support."""
        z = self._mapped(graph, x)
        return graph.written("min(max(z, 0), 1)", z=z) if self.mapping == "none" else z

    def _height(self, graph: Graph, z: Node) -> Node:
        """Return exp(s(z))."""
        return graph.node("exp", graph.node(Call(self.name, (0,)), z))

    def _mass(self, graph: Graph, low: Node, high: Node, nodes: int) -> Node:
        z = self._variable(graph, "argument")
        return graph.integral(self._height(graph, z), z, low, high, nodes)

    def _total_mass(self, graph: Graph) -> Node:
        return self._mass(graph, graph.zero, graph.one, 8 * self.nodes)


@dataclass(frozen=True)
class MassPoints(Form):
    """A law with `count` free points and weights, as in Heckman and Singer (1984).

    Its latent parameters are the points' mean, or `level`, and for each later point its `step` beyond the one before
    and its log `odds` against the first.
    """

    count: int

    @property
    def priors(self) -> Mapping[str, float]:
        priors = {self.label("level"): np.inf}
        for j in range(1, self.count):
            priors[self.label(f"step {j}")] = 30.0
            priors[self.label(f"odds {j}")] = 10.0
        return priors

    def start(self, attempt: int) -> Sequence[float]:
        """Return even steps and equal weights for the first attempt, and random ones for the others."""
        steps = np.full(self.count - 1, 1.5 / self.count)
        log_odds = np.zeros(self.count - 1)
        if attempt:
            rng = np.random.default_rng(attempt)
            steps = steps * rng.uniform(0.3, 3, self.count - 1)
            log_odds = rng.normal(size=self.count - 1)
        return [0.0, *np.stack([steps, log_odds], 1).ravel()]

    def mean(self, graph: Graph, body: Node, variable: Node) -> Node:
        places, odds = [graph.zero], [graph.one]
        for j in range(1, self.count):
            places.append(graph.node(ast.Add, places[-1], self._variable(graph, f"step {j}")))
            odds.append(graph.node("exp", self._variable(graph, f"odds {j}")))
        level, unit = self._variable(graph, "level"), self._variable(graph, "unit")
        total = _sum(graph, places)

        terms = []
        for place, weight in zip(places, odds, strict=True):
            point = graph.written(
                f"level + unit * (place - total / {self.count})",
                level=level,
                unit=unit,
                place=place,
                total=total,
            )
            terms.append(graph.node(ast.Mult, weight, graph.substituted(body, {variable: point})))
        return graph.node(ast.Div, _sum(graph, terms), _sum(graph, odds))


@dataclass(frozen=True)
class Network(Form):
    """A constant and one hidden layer of units, in the standardised arguments z (Chen 2007, section 2.3.3).

    Each unit has a `height`, a `bias`, and a weight w for each `input`. It is its height times

        sigmoid    activation(bias + w'z) - activation(0)
        radial     exp(-exp(2 bias) |z - w|^2)

    The constant is a sieve of one term. With an `anchor`, the layer is zero at that point.
    """

    kind: str
    units: int
    inputs: int
    anchor: tuple[float, ...] | None
    activation: Expression | None = None  # of x; by default the logistic function

    @property
    def priors(self) -> Mapping[str, float]:
        inner_sd = 5.0 if self.kind == "sigmoid" else 1.5
        priors = {}
        for j in range(self.units):
            priors[self.label(f"height {j}")] = 10.0
            priors[self.label(f"bias {j}")] = inner_sd
            for i in range(self.inputs):
                priors[self.label(f"input {i} {j}")] = inner_sd
        return priors

    def start(self, attempt: int) -> Sequence[float]:
        """Return a flat network with its units spread over the data: evenly at first, and then at random."""
        rng = np.random.default_rng(attempt)
        offsets = rng.random(self.units) if attempt else 0.5
        places = 3 * ((np.arange(self.units) + offsets) / self.units - 0.5)
        start = []
        for place in places:
            direction = rng.normal(size=self.inputs)
            direction *= np.sign(direction[0]) / np.linalg.norm(direction)
            sharpness = 1 + self.units ** (1 / self.inputs) / 2
            if attempt:
                sharpness *= rng.uniform(0.5, 2)
            if self.kind == "sigmoid":
                bias, weights = -sharpness * place, sharpness * direction
            else:
                bias, weights = np.log(sharpness / 2), place * direction
            start += [0.0, bias, *weights]
        return start

    def constants(self, samples: Sequence[Array]) -> Constants:
        if not samples:
            raise SimlabError(
                f"a {self.kind} network needs observed arguments, unlike those of {self.name}; use a spline"
            )
        constants = {}
        for i, sample in enumerate(samples):
            constants[self.label(f"shift {i}")] = sample.mean(-1, keepdims=True)
            constants[self.label(f"scale {i}")] = sample.std(-1, keepdims=True)
        return constants

    def value(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        layer = self._layer(graph, arguments)
        if self.anchor:
            anchor = [graph.node(float(coordinate)) for coordinate in self.anchor]
            layer = graph.node(ast.Sub, layer, self._layer(graph, anchor))
        level = graph.node(Call(self.name, (0,) * self.inputs), *arguments)
        return graph.written(
            "level + unit * layer", level=level, unit=self._variable(graph, "unit"), layer=layer
        )

    def _layer(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        inputs = []
        for i, x in enumerate(arguments):
            shift, scale = self._variable(graph, f"shift {i}"), self._variable(graph, f"scale {i}")
            inputs.append(graph.written("(x - shift) / scale", x=x, shift=shift, scale=scale))

        of_input = "w * z" if self.kind == "sigmoid" else "(z - w) ** 2"
        terms = []
        for j in range(self.units):
            parts = [
                graph.written(of_input, z=z, w=self._variable(graph, f"input {i} {j}"))
                for i, z in enumerate(inputs)
            ]
            total = _sum(graph, parts)
            height, bias = self._variable(graph, f"height {j}"), self._variable(graph, f"bias {j}")
            terms.append(graph.node(ast.Mult, height, self._unit(graph, bias, total)))
        return _sum(graph, terms)

    def _unit(self, graph: Graph, bias: Node, total: Node) -> Node:
        if self.kind != "sigmoid":
            return graph.written("exp(-exp(2 * bias) * total)", bias=bias, total=total)
        if not self.activation:
            return graph.written("logistic(bias + total) - 0.5", bias=bias, total=total)
        at_index = graph.add(
            self.activation, {"x": graph.node(ast.Add, bias, total), "pi": graph.node(np.pi)}
        )
        at_zero = graph.add(self.activation, {"x": graph.zero, "pi": graph.node(np.pi)})
        return graph.node(ast.Sub, at_index, at_zero)


def check_activation(activation: Expression) -> None:
    """Refuse an activation with a step, as a search needs slopes, or a polynomial, whose units span only its degree."""
    graph = Graph()
    node = graph.add(activation.check(["x"]), {"pi": graph.node(np.pi)})
    if any(map(graph.is_step, graph.parts([node]))):
        raise SimlabError(
            f"method.activation={activation} has a step; smooth it, or write a kink with max or min"
        )
    x = np.linspace(-20, 20, 401)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(graph.values([node], {"x": x})[node], x.shape)
    if not np.isfinite(values).all() or _is_polynomial(x, values):
        raise SimlabError(
            f"method.activation={activation} must be finite on the whole line, and no polynomial; try tanh(x)"
        )


def _is_polynomial(x: Array, values: Array) -> bool:
    fitted = np.polynomial.Legendre.fit(x, values, 10)(x)
    return np.allclose(fitted, values, rtol=0, atol=1e-9 * np.abs(values).max())


def _sum(graph: Graph, terms: Sequence[Node]) -> Node:
    return reduce(lambda total, term: graph.node(ast.Add, total, term), terms)
