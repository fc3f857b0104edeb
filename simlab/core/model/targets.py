"""The keys that say what to estimate: which targets, functionals, and the grids of curves."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np

from ...errors import SimlabError, unknown
from ...expressions import Expression, Function, check_name
from ...expressions.graph import derivative
from ...fields import Interval, Named, OneOf, Range, Trait, traits
from ..method import Curve, Locate
from ..numerics.multipliers import Law
from ..numerics.quadrature import NODES, gauss_legendre, refined
from ..roles import Landmarks, Roles
from ..sieves.functionals import Coefficient, Functional
from ..written.targets import WrittenTarget
from .grids import grid
from .model import Model, check_smooth

_PANELS = 32

# kind -> where it looks (a point, the sample or an integral), the derivative, and the power
_KINDS = {
    "point": ("point", 0, 1),
    "derivative": ("point", 1, 1),
    "average": ("sample", 0, 1),
    "average_derivative": ("sample", 1, 1),
    "integral": ("integral", 0, 1),
    "weighted_derivative": ("integral", 1, 1),
    "quadratic": ("integral", 0, 2),
    "curvature": ("integral", 2, 2),
}
_AT_POINT = Trait("the kind point or derivative")
_INTEGRATED = Trait("a kind that is an integral")
_GRID = Trait("method.curve.points above 0")
_UNIFORM = Trait("method.curve.bands=uniform")
FUNCTIONAL = Trait("functional among method.targets")
CURVE = Trait("a function among method.targets")


def check_interval(interval: Interval | None, where: str) -> None:
    if interval and not interval[0] < interval[1]:
        raise SimlabError(f"{where}={list(interval)} is empty; give [low, high]")


def _central(name: str, locate: Locate) -> Interval:
    return locate(name).low, locate(name).high


def _of_x(expression: Expression | None) -> Function | None:
    return Function(("x",), expression.check(["x"])) if expression else None


def _integrated(functional: Functional, limits: Interval, panels: int) -> Functional:
    """Panels are halved about any jump or kink of the weight."""
    edges = np.linspace(*limits, panels + 1)
    with np.errstate(all="ignore"):
        edges = refined(functional.weight, edges, 1e-8) if functional.weight else edges
    points, weights = gauss_legendre(edges, NODES)
    return replace(functional, nodes=(weights, [points]), edges=edges)


@dataclass(frozen=True)
class FunctionalSettings:
    kind: Annotated[str, OneOf(_KINDS, "functional")] = "point"
    of: str | None = None
    at: Annotated[tuple[float, ...], _AT_POINT] = ()
    over: Annotated[Interval | None, _INTEGRATED] = None
    weight: Expression | None = None
    transform: Expression | None = None

    @property
    def offers(self) -> set[Trait]:
        looks = _KINDS[self.kind][0]
        return traits({_AT_POINT: looks == "point", _INTEGRATED: looks == "integral"})

    def resolve(self, roles: Roles, locate: Locate, where: str) -> Functional:
        names = [function.name for function in roles.functions]
        if self.of is not None and self.of not in names:
            raise unknown("function", self.of, names, f"{where}.of")
        check_interval(self.over, f"{where}.over")
        position = names.index(self.of) if self.of else 0
        arguments, (looks, order, power) = roles.functions[position].arguments, _KINDS[self.kind]
        transform = _of_x(self.transform)
        slope = derivative(transform, 1) if transform else None
        found = Functional(position, arguments, None, order, power, _of_x(self.weight), transform, slope)
        if looks == "point":
            at = self.at or [locate(name).middle for name in arguments]
            if len(at) != len(arguments):
                raise SimlabError(f"{where}.at={list(at)} needs one value for each of {', '.join(arguments)}")
            return replace(found, nodes=(np.ones(1), [np.array([x]) for x in at]))
        if looks == "integral":
            if len(arguments) > 1:
                raise SimlabError(
                    f"{where}.kind={self.kind} needs a function of one variable; use an average"
                )
            return _integrated(found, self.over or _central(arguments[0], locate), _PANELS)
        return found


@dataclass(frozen=True)
class CurveSettings:
    points: Annotated[int, Range(0, 2001)] = 41
    over: Annotated[Interval | None, _GRID] = None
    derivative: Annotated[bool, _GRID] = False
    bands: Annotated[Literal["none", "pointwise", "uniform"], _GRID] = "none"
    draws: Annotated[int, Range(1, 100_000), _UNIFORM] = 999
    sample: bool = False
    weights: Annotated[Law, _UNIFORM] = "gaussian"

    @property
    def offers(self) -> set[Trait]:
        return traits({_GRID: self.points, _UNIFORM: self.points and self.bands == "uniform"})

    def resolve(self, roles: Roles, locate: Locate) -> dict[str, Curve]:
        """A grid with weights that integrate, for each function, and for its derivative under the name h'."""
        check_interval(self.over, "method.curve.over")
        if self.points == 1:
            raise SimlabError("method.curve.points=1 is no grid; give 0 for no curve, or at least 2")
        curves = {}
        for position, function in enumerate(roles.functions if self.points else ()):
            points, weights = grid([locate(name) for name in function.arguments], self.points, self.over)
            for order in range(1 + self.derivative):
                curves[function.name + "'" * order] = Curve(position, order, points, weights)
        return curves


@dataclass(frozen=True)
class FunctionTargets:
    """What is estimated of the unknown functions."""

    functional: Annotated[FunctionalSettings, FUNCTIONAL] = field(default_factory=FunctionalSettings)
    functionals: Named[FunctionalSettings] = field(default_factory=Named)
    curve: Annotated[CurveSettings, CURVE] = field(default_factory=CurveSettings)

    def _named(self, model: Model) -> Iterator[tuple[str, str, FunctionalSettings]]:
        if model.roles.functions:
            yield "functional", "method.functional", self.functional
        yield from ((name, f"method.functionals.{name}", own) for name, own in self.functionals.items())

    def scalars(self, model: Model, taken: Iterable[str]) -> dict[str, Functional]:
        if self.functionals and not model.roles.functions:
            raise SimlabError(
                "method.functionals needs an unknown function; for parameters, use method.expressions"
            )
        for name in self.functionals:
            if check_name(name, "method.functionals") in (*taken, "functional", "joint"):
                raise SimlabError(f"method.functionals.{name}: the name is taken; choose another")
        return {
            name: _fitted_to(_off_anchor(own, model).resolve(model.roles, model.locate, where), model)
            for name, where, own in self._named(model)
        }

    def curves(self, model: Model) -> dict[str, Curve]:
        curves = self.curve.resolve(model.roles, model.locate)
        for curve in curves.values():
            check_smooth(model.regressors.design.sieves[curve.function].sieve, curve.derivative, "the target")
        return curves

    def warnings(self, model: Model, targets: Mapping[str, object], reported: Iterable[str]) -> Iterator[str]:
        """Of what lies where a sample has no observations."""
        for name, where, own in self._named(model):
            if name in reported and isinstance(target := targets[name], Functional):
                looks = _KINDS[own.kind][0]
                if own.at and looks == "point":
                    yield from _outside(model, target.function, f"{where}.at", own.at, [[x] for x in own.at])
                elif own.over and looks == "integral" and target.nodes:
                    sizes = np.abs(target.rule({})[0])  # where the weight is negligible, the data need not be
                    mass = np.cumsum(sizes) / (sizes.sum() or 1)
                    held = target.nodes[1][0][(mass > 0.01) & (mass < 0.99)]
                    yield from _outside(model, target.function, f"{where}.over", own.over, [held])
        for position, function in enumerate(model.roles.functions):
            if (over := self.curve.over) and self.curve.points and function.name in reported:
                yield from _outside(
                    model, position, "method.curve.over", over, [over] * len(function.arguments)
                )


def _off_anchor(own: FunctionalSettings, model: Model) -> FunctionalSettings:
    """Where the first function is pinned at the median, it is looked at in the middle of one half."""
    function, anchor = model.roles.functions[0], model.locations[0].anchor
    if own.at or own.kind != "point" or own.of not in (None, function.name) or not anchor:
        return own
    marks = [model.locate(name) for name in function.arguments]
    if any(a != x.middle for a, x in zip(anchor, marks, strict=True) if not np.isnan(a)):
        return own
    halves = [
        x.rows[x.rows > a if a < x.rows.max() else x.rows != a] for a, x in zip(anchor, marks, strict=True)
    ]
    at = (
        x if np.isnan(a) or not len(half) else Landmarks.of(half)
        for a, x, half in zip(anchor, marks, halves, strict=True)
    )
    return replace(own, at=tuple(x.middle for x in at))


def _outside(
    model: Model, function: int, key: str, value: Iterable[float], points: Iterable[Iterable[float]]
) -> Iterator[str]:
    if model.formulas and not model.formulas.plain(function):
        return
    for name, own in zip(model.roles.functions[function].arguments, points, strict=True):
        low, high = model.locate(name).reach(model.n)
        rows, margin, where = model.locate(name).rows, (high - low) / 10, ""
        if any(not low - margin <= x <= high + margin for x in own):
            where = f"outside the data, as {name} runs from about {low:.4g} to {high:.4g}"
        elif key.endswith(".at") and any(np.abs(rows - x).min() > margin for x in own):
            where = f"in a gap between the values of {name}"
        if where:
            yield f"{key}={_shown(value)} lies {where}; the estimate there rests on the sieve's form alone"


def _shown(values: Iterable[float]) -> str:
    return f"[{', '.join(f'{x:g}' for x in values)}]"


def _fitted_to(functional: Functional, model: Model) -> Functional:
    """An integral's panels follow the sieve: its number of terms, and any breaks that the integrand shows."""
    own = model.regressors.design.sieves[functional.function]
    check_smooth(own.sieve, functional.derivative, "the target")
    if functional.edges is None:
        return functional
    if (dim := own.dim or model.regressors.dim) > _PANELS:
        functional = _integrated(functional, (functional.edges[0], functional.edges[-1]), 2 * dim)
    rough = (
        own.sieve.family.smoothness(own.sieve) == functional.derivative < 2 or own.sieve.kind == "daubechies"
    )
    rough |= functional.derivative == own.sieve.degree == 2 and not own.sieve.family.nested
    return replace(functional, piecewise=rough or bool(model.roles.density))


@dataclass(frozen=True)
class TargetChoice:
    joint: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    expressions: Named[Expression] = field(default_factory=Named)

    def written(
        self, roles: Roles, coefficients: Mapping[str, Coefficient], taken: Iterable[str]
    ) -> dict[str, WrittenTarget]:
        for name in self.expressions:
            if check_name(name, "method.expressions") in (*taken, "joint"):
                raise SimlabError(f"method.expressions.{name}: the name is taken; choose another")
        return {name: WrittenTarget.of(x, roles, coefficients) for name, x in self.expressions.items()}

    def reported(self, scalars: Iterable[str], others: Iterable[str]) -> tuple[str, ...]:
        """The names that get columns: those in `targets`, or else all."""
        for name in self.joint:
            if name not in scalars:
                raise unknown("target", name, scalars, "method.joint")
        if len(set(self.joint)) < len(self.joint):
            raise SimlabError(f"method.joint={list(self.joint)} repeats a target; name each once")
        names = [*scalars, *(["joint"] if self.joint else []), *others]
        for name in self.targets:
            if name not in names:
                raise unknown("target", name, names, "method.targets")
        return tuple(name for name in names if name in (self.targets or names))
