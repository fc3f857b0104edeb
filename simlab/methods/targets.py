"""The settings that say what to estimate: functionals, and the grids of curves."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from ..core.errors import Infeasible, SimlabError, unknown
from ..core.fields import Interval, Range
from ..core.functionals import Functional
from ..core.sieves.basis import gauss_legendre
from ..expressions import Expression, Function
from ..roles import Roles
from .base import Curve, Locate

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


def check_interval(interval: Interval | None, where: str) -> None:
    if interval and not interval[0] < interval[1]:
        raise SimlabError(f"{where}={list(interval)} is empty; give [low, high]")


def _central(name: str, locate: Locate) -> Interval:
    return locate(name).low, locate(name).high


def _of_x(expression: Expression | None) -> Function | None:
    return Function(("x",), expression.check(["x"])) if expression else None


@dataclass(frozen=True)
class FunctionalSettings:
    kind: str = "point"
    of: str | None = None
    at: tuple[float, ...] = ()
    over: Interval | None = None
    weight: Expression | None = None
    transform: Expression | None = None

    def resolve(self, roles: Roles, locate: Locate, where: str) -> Functional:
        if self.kind not in _KINDS:
            raise unknown("functional", self.kind, _KINDS, f"{where}.kind")
        names = [function.name for function in roles.functions]
        if self.of is not None and self.of not in names:
            raise unknown("function", self.of, names, f"{where}.of")
        check_interval(self.over, f"{where}.over")
        position = names.index(self.of) if self.of else 0
        arguments = roles.functions[position].arguments
        looks, derivative, power = _KINDS[self.kind]
        nodes = None
        if looks == "point":
            at = self.at or [locate(name).middle for name in arguments]
            if len(at) != len(arguments):
                raise SimlabError(f"{where}.at={list(at)} needs one value for each of {', '.join(arguments)}")
            nodes = np.ones(1), [np.array([x]) for x in at]
        elif looks == "integral":
            if len(arguments) > 1:
                raise Infeasible(f"{where}.kind={self.kind} needs a function of one variable; use an average")
            points, weights = gauss_legendre(np.linspace(*self.over or _central(arguments[0], locate), 33), 4)
            nodes = weights, [points]
        return Functional(
            position, arguments, nodes, derivative, power, _of_x(self.weight), _of_x(self.transform)
        )


@dataclass(frozen=True)
class CurveSettings:
    points: Annotated[int, Range(0, 2001)] = 41
    over: Interval | None = None
    derivative: bool = False
    bands: Literal["none", "pointwise", "uniform"] = "none"
    draws: Annotated[int, Range(1, 100_000)] = 999
    sample: bool = False

    def resolve(self, roles: Roles, locate: Locate) -> dict[str, Curve]:
        """A grid with trapezoid weights for each function, and for its derivative under the name h'."""
        check_interval(self.over, "method.curve.over")
        if self.points == 1:
            raise SimlabError("method.curve.points=1 is no grid; give 0 for no curve, or at least 2")
        curves = {}
        for position, function in enumerate(roles.functions if self.points else ()):
            d = len(function.arguments)
            count = self.points if d == 1 else max(2, round((3 * self.points) ** (1 / d)))
            axes = [np.linspace(*self.over or _central(name, locate), count) for name in function.arguments]
            shares = [np.convolve(np.diff(axis), [0.5, 0.5]) for axis in axes]
            points = tuple(axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
            weights = np.prod(np.meshgrid(*shares, indexing="ij"), 0).ravel()
            for order in range(1 + self.derivative):
                curves[function.name + "'" * order] = Curve(position, order, points, weights)
        return curves
