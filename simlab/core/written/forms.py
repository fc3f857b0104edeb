"""Unknowns that are no plain sieve. Each writes itself out in a sieve, or in hidden parameters."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...errors import SimlabError
from ...expressions import Expression
from ...expressions.graph import Call, Graph, Node, Variable
from ...fields import Array, Interval

Constants = dict[str, Array]  # one number for each replication, (R, 1)

_UNIT_INTERVAL = {
    "logistic": "logistic(z)",
    "normal": "normcdf(z)",
    "arctan": "0.5 + arctan(z) / 3.141592653589793",
}
_REAL_LINE = {"logistic": "logit(z)", "normal": "norminv(z)", "arctan": "tan(3.141592653589793 * (z - 0.5))"}


@dataclass(frozen=True)
class Form:
    """A subclass overrides what it can stand for.

    Hidden parameters without units are multiplied by the constant ``unit``, and have a weak normal prior.
    """

    name: str

    @property
    def priors(self) -> Mapping[str, float]:
        """Each hidden parameter with its prior's standard deviation, infinite for one in the data's units."""
        return {}

    def start(self, attempt: int) -> Sequence[float]:
        return ()

    def constants(self, samples: Sequence[Array]) -> Constants:
        """From the observed values of its arguments, if there are any."""
        return {}

    def value(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        raise SimlabError(
            f"{self.name} is a law of mass points, and stands only in expect(); give it the role density"
        )

    def cdf(self, graph: Graph, x: Node) -> Node:
        raise NotImplementedError

    def mean(self, graph: Graph, body: Node, variable: Node) -> Node:
        raise NotImplementedError

    def own(self, word: str) -> str:
        return f"{word} of {self.name}"

    def _node(self, graph: Graph, word: str) -> Node:
        return graph.node(Variable(self.own(word)))


def _total(graph: Graph, terms: Sequence[Node]) -> Node:
    return reduce(lambda a, b: graph.node(ast.Add, a, b), terms)


@dataclass(frozen=True)
class Density(Form):
    """The exponential of a sieve on [0, 1] over its integral, carried to a support or mapped to the real line."""

    support: Interval | None
    mapping: str
    standardise: bool
    nodes: int
    affine: bool = False  # with a free place and spread, which shows whether the model leaves them open

    @property
    def priors(self) -> Mapping[str, float]:
        return {self.own(word): np.inf for word in ("move", "stretch") if self.affine}

    def start(self, attempt: int) -> Sequence[float]:
        return [0.0] * len(self.priors)

    def _frame(self, graph: Graph) -> dict[str, Node]:
        """The shift a and the scale b."""
        a, b = self._node(graph, "shift"), self._node(graph, "scale")
        if self.affine:
            a = graph.written("a + b * move", a=a, b=b, move=self._node(graph, "move"))
            b = graph.written("b * exp(stretch)", b=b, stretch=self._node(graph, "stretch"))
        return {"a": a, "b": b}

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
            gap = np.ptp(samples[0], -1, keepdims=True) / (samples[0].shape[-1] - 1)
            shift, scale = samples[0].min(-1, keepdims=True) - gap, gap * (samples[0].shape[-1] + 1)
        return {self.own("shift"): shift, self.own("scale"): scale}

    def _scaled(self, graph: Graph, x: Node) -> Node:
        z = graph.written("(x - a) / b", x=x, **self._frame(graph))
        return z if self.mapping == "none" else graph.written(_UNIT_INTERVAL[self.mapping], z=z)

    def _clipped(self, graph: Graph, x: Node) -> Node:
        z = self._scaled(graph, x)
        return graph.written("min(max(z, 0), 1)", z=z) if self.mapping == "none" else z

    def _height(self, graph: Graph, z: Node) -> Node:
        return graph.node("exp", graph.node(Call(self.name, (0,)), z))

    def _mass(self, graph: Graph, low: Node, high: Node, nodes: int) -> Node:
        z = graph.node(Variable(self.own("argument")))
        return graph.integral(self._height(graph, z), z, low, high, nodes)

    def _whole(self, graph: Graph) -> Node:
        return self._mass(graph, graph.zero, graph.one, 8 * self.nodes)

    def value(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        x = graph.node(Variable(self.own("point")))
        slope = graph.slope(self._scaled(graph, x), x)
        if self.mapping == "none":
            slope = graph.written("(0 <= z <= 1) * slope", z=self._scaled(graph, x), slope=slope)
        height = self._height(graph, self._clipped(graph, x))
        found = graph.written("height * slope / mass", height=height, slope=slope, mass=self._whole(graph))
        return graph.substituted(found, {x: arguments[0]})

    def cdf(self, graph: Graph, x: Node) -> Node:
        """From the masses on both sides, so that no error of the rule can take it beyond 1."""
        z = self._clipped(graph, x)
        below, above = (
            self._mass(graph, graph.zero, z, self.nodes),
            self._mass(graph, z, graph.one, self.nodes),
        )
        return graph.written("a / (a + b)", a=below, b=above)

    def mean(self, graph: Graph, body: Node, variable: Node) -> Node:
        z = graph.node(Variable(self.own("argument")))
        x = z if self.mapping == "none" else graph.written(_REAL_LINE[self.mapping], z=z)
        x = graph.written("a + b * x", x=x, **self._frame(graph))
        weighted = graph.node(ast.Mult, graph.substituted(body, {variable: x}), self._height(graph, z))
        return graph.node(
            ast.Div, graph.integral(weighted, z, graph.zero, graph.one, 2 * self.nodes), self._whole(graph)
        )


@dataclass(frozen=True)
class MassPoints(Form):
    """A law with `count` free points and weights, as in Heckman and Singer (1984)."""

    count: int

    @property
    def priors(self) -> Mapping[str, float]:
        others = {
            f"{word} {j}": sd for j in range(1, self.count) for word, sd in (("step", 30.0), ("odds", 10.0))
        }
        return {self.own(word): sd for word, sd in {"level": np.inf, **others}.items()}

    def start(self, attempt: int) -> Sequence[float]:
        rng = np.random.default_rng(attempt)
        steps = np.full(self.count - 1, 1.5 / self.count) * (
            rng.uniform(0.3, 3, self.count - 1) if attempt else 1
        )
        return [0.0, *np.stack([steps, rng.normal(size=len(steps)) * bool(attempt)], 1).ravel()]

    def mean(self, graph: Graph, body: Node, variable: Node) -> Node:
        """The points' mean is the level, and each lies a step beyond the one before."""
        places, odds = [graph.zero], [graph.one]
        for j in range(1, self.count):
            places.append(graph.node(ast.Add, places[-1], self._node(graph, f"step {j}")))
            odds.append(graph.node("exp", self._node(graph, f"odds {j}")))
        names = {
            "level": self._node(graph, "level"),
            "unit": self._node(graph, "unit"),
            "sum": _total(graph, places),
        }
        points = (graph.written(f"level + unit * (x - sum / {self.count})", x=x, **names) for x in places)
        terms = [
            graph.node(ast.Mult, w, graph.substituted(body, {variable: x}))
            for w, x in zip(odds, points, strict=True)
        ]
        return graph.node(ast.Div, _total(graph, terms), _total(graph, odds))


@dataclass(frozen=True)
class Network(Form):
    """A constant, and one hidden layer of sigmoid or radial units in the standardised arguments (Chen 2007, 2.3.3)."""

    kind: str
    units: int
    inputs: int
    anchor: tuple[float, ...] | None
    activation: Expression | None = None  # of x, for a sigmoid network; by default the logistic function

    @property
    def priors(self) -> Mapping[str, float]:
        inner = 5.0 if self.kind == "sigmoid" else 1.5
        each = {"height": 10.0, "bias": inner, **{f"input {i}": inner for i in range(self.inputs)}}
        return {self.own(f"{word} {j}"): sd for j in range(self.units) for word, sd in each.items()}

    def start(self, attempt: int) -> Sequence[float]:
        """Flat, with the units spread over the data."""
        rng, found = np.random.default_rng(attempt), []
        places = 3 * (
            (np.arange(self.units) + (rng.random(self.units) if attempt else 0.5)) / self.units - 0.5
        )
        for place in places:
            direction = rng.normal(size=self.inputs)
            direction *= np.sign(direction[0]) / np.linalg.norm(direction)
            sharp = (1 + self.units ** (1 / self.inputs) / 2) * (rng.uniform(0.5, 2) if attempt else 1)
            own = (
                [-sharp * place, *sharp * direction]
                if self.kind == "sigmoid"
                else [np.log(sharp / 2), *place * direction]
            )
            found += [0.0, *own]
        return found

    def constants(self, samples: Sequence[Array]) -> Constants:
        if not samples:
            raise SimlabError(
                f"a {self.kind} network needs observed arguments, unlike those of {self.name}; use a spline"
            )
        found = {self.own(f"shift {i}"): x.mean(-1, keepdims=True) for i, x in enumerate(samples)}
        return found | {self.own(f"scale {i}"): x.std(-1, keepdims=True) for i, x in enumerate(samples)}

    def _unit(self, graph: Graph, bias: Node, total: Node) -> Node:
        if self.kind != "sigmoid":
            return graph.written("exp(-exp(2 * b) * s)", b=bias, s=total)
        if not self.activation:
            return graph.written("logistic(b + s) - 0.5", b=bias, s=total)
        points = graph.node(ast.Add, bias, total), graph.zero
        return graph.node(
            ast.Sub, *(graph.add(self.activation, {"x": x, "pi": graph.node(np.pi)}) for x in points)
        )

    def _layer(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        inputs = [
            graph.written(
                "(x - a) / b", x=x, a=self._node(graph, f"shift {i}"), b=self._node(graph, f"scale {i}")
            )
            for i, x in enumerate(arguments)
        ]
        part, terms = "w * z" if self.kind == "sigmoid" else "(z - w) ** 2", []
        for j in range(self.units):
            total = _total(
                graph,
                [
                    graph.written(part, z=z, w=self._node(graph, f"input {i} {j}"))
                    for i, z in enumerate(inputs)
                ],
            )
            height, bias = self._node(graph, f"height {j}"), self._node(graph, f"bias {j}")
            terms.append(graph.written("a * u", a=height, u=self._unit(graph, bias, total)))
        return _total(graph, terms)

    def value(self, graph: Graph, arguments: Sequence[Node]) -> Node:
        layer = self._layer(graph, arguments)
        if self.anchor:
            layer = graph.node(
                ast.Sub, layer, self._layer(graph, [graph.node(float(x)) for x in self.anchor])
            )
        level = graph.node(Call(self.name, (0,) * self.inputs), *arguments)
        return graph.written("level + unit * layer", level=level, unit=self._node(graph, "unit"), layer=layer)


def check_activation(activation: Expression) -> None:
    """A search needs slopes, and units of a polynomial only span that polynomial's degree."""
    graph, x = Graph(), np.linspace(-20, 20, 401)
    node = graph.add(activation.check(["x"]), {"pi": graph.node(np.pi)})
    if any(map(graph.is_step, graph.parts([node]))):
        raise SimlabError(
            f"method.activation={activation} has a step; smooth it, or write a kink with max or min"
        )
    with np.errstate(all="ignore"):
        values = graph.values([node], {"x": x})[node] + 0 * x
    if not np.isfinite(values).all() or np.allclose(
        np.polynomial.Legendre.fit(x, values, 10)(x), values, 0, 1e-9 * np.abs(values).max()
    ):
        raise SimlabError(
            f"method.activation={activation} must be finite on the whole line, and no polynomial; try tanh(x)"
        )
