"""The keys that say what to estimate and report.

A target is a name that gets columns. The scalar targets are the model's finite parameters, the functionals of its
unknown functions, and any expressions in those. Each function is a target too, as a curve on a grid, and so is each
hypothesis that has a test and no estimate.

`TargetChoice` holds the keys that every model has, and `FunctionTargets` those about unknown functions.
`TargetChoice.resolve` puts them together. `sieves/functionals.py` evaluates a functional.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, NamedTuple

import numpy as np

from ...errors import SimlabError, unknown
from ...expressions import Expression, Function, check_name
from ...expressions.graph import derivative
from ...fields import Interval, Named, OneOf, Range, Trait, traits
from ..method import Curve, Locate
from ..numerics.multipliers import Law
from ..numerics.quadrature import NODES, gauss_legendre, refined
from ..roles import Landmarks, Roles, Unknown
from ..sieves.functionals import Coefficient, Functional, Target
from ..within import RowRoles
from ..written.targets import WrittenTarget
from .grids import grid
from .model import Model, check_smooth

FUNCTIONAL = Trait("functional among method.targets")
CURVE = Trait("a function among method.targets")
_AT_POINT = Trait("the kind point or derivative")
_INTEGRATED = Trait("a kind that is an integral")
_GRID = Trait("method.curve.points above 0")
_UNIFORM = Trait("method.curve.bands=uniform")

_PANELS = 32  # of an integral's Gauss-Legendre rule, unless the sieve has more terms


# All targets


@dataclass(frozen=True)
class ResolvedTargets:
    """The targets of one model.

    Attributes
    ----------
    scalars, curves
        Every scalar and every grid, by name, whether it is reported or not.
    functions
        The names of the functions, and of any derivatives that have a curve.
    reported
        The names that get columns.
    used
        The scalars that are reported, or tested jointly.
    warnings
        About the reported targets that lie where a sample has no observations.
    """

    scalars: dict[str, Target]
    curves: dict[str, Curve]
    functions: list[str]
    reported: tuple[str, ...]
    used: dict[str, Target]
    warnings: list[str]

    @property
    def averaged(self) -> bool:
        """Whether a scalar in use averages over the sample."""
        return any(target.averaged for target in self.used.values())

    @property
    def linear(self) -> bool:
        """Whether all scalars in use are linear in the parameters and the functions."""
        return all(target.linear for target in self.used.values())


@dataclass(frozen=True)
class TargetChoice:
    """The keys that choose among a model's targets, and add to them.

    Attributes
    ----------
    joint
        Scalars to test together, as the target named joint.
    targets
        The targets to report. By default all are.
    expressions
        Further scalars, each written in the parameters and the functions.
    """

    joint: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    expressions: Named[Expression] = field(default_factory=Named)

    def resolve(
        self, model: Model, of_functions: "FunctionTargets | None", hypotheses: Sequence[str]
    ) -> ResolvedTargets:
        """Return a model's targets, with those `of_functions` and the names of the tests' `hypotheses`."""
        curves = of_functions.curves(model) if of_functions else {}
        functions = list(dict.fromkeys([*(function.name for function in model.roles.functions), *curves]))
        others = [*hypotheses, *functions]
        if functions:
            others.append("sieve")  # whose columns hold the chosen dimension

        scalars: dict[str, Target] = dict(model.coefficients)
        if of_functions:
            scalars |= of_functions.scalars(model, taken=[*scalars, *others])
        scalars |= self.written(model.roles, model.coefficients, taken=[*scalars, *others])

        reported = self.reported(scalars, others)
        used = {name: target for name, target in scalars.items() if name in reported or name in self.joint}
        warnings = list(of_functions.warnings(model, scalars, reported)) if of_functions else []
        return ResolvedTargets(scalars, curves, functions, reported, used, warnings)

    def written(
        self, roles: Roles, coefficients: Mapping[str, Coefficient], taken: Collection[str]
    ) -> dict[str, WrittenTarget]:
        """Return the `expressions` as targets. None may have a name that is `taken`."""
        _check_new_names(self.expressions, "method.expressions", [*taken, "joint"])
        return {
            name: WrittenTarget.of(expression, roles, coefficients)
            for name, expression in self.expressions.items()
        }

    def reported(self, scalars: Collection[str], others: Iterable[str]) -> tuple[str, ...]:
        """Return the names that get columns, in the order of the scalars, then joint, and then the `others`."""
        for name in self.joint:
            if name not in scalars:
                raise unknown("target", name, scalars, "method.joint")
        if len(set(self.joint)) < len(self.joint):
            raise SimlabError(f"method.joint={list(self.joint)} repeats a target; name each once")
        names = list(scalars)
        if self.joint:
            names.append("joint")
        names += others
        for name in self.targets:
            if name not in names:
                raise unknown("target", name, names, "method.targets")
        return tuple(name for name in names if not self.targets or name in self.targets)


def check_interval(interval: Interval | None, where: str) -> None:
    """Refuse an interval whose ends are not in rising order."""
    if interval and not interval[0] < interval[1]:
        raise SimlabError(f"{where}={list(interval)} is empty; give [low, high]")


def _check_new_names(names: Iterable[str], where: str, taken: Collection[str]) -> None:
    for name in names:
        if check_name(name, where) in taken:
            raise SimlabError(f"{where}.{name}: the name is taken; choose another")


# Functionals


class _Kind(NamedTuple):
    """A functional takes a `derivative` of the function, to a `power`, and sums that over a `domain`."""

    domain: Literal["point", "sample", "integral"]
    derivative: int = 0
    power: int = 1


_KINDS = {
    "point": _Kind("point"),
    "derivative": _Kind("point", derivative=1),
    "average": _Kind("sample"),
    "average_derivative": _Kind("sample", derivative=1),
    "integral": _Kind("integral"),
    "weighted_derivative": _Kind("integral", derivative=1),
    "quadratic": _Kind("integral", power=2),
    "curvature": _Kind("integral", derivative=2, power=2),
}


@dataclass(frozen=True)
class FunctionalSettings:
    """The keys of one functional, under `method.functional` or ``method.functionals.<name>``.

    Attributes
    ----------
    kind
        What is taken of the function, and where.
    of
        The function's name. By default it is the first.
    at
        The point, by default the medians of the function's variables.
    over
        The range of an integral, by default the central 95% of the variable.
    weight, transform
        Expressions in x: a weight on the points, and a function of the result.
    """

    kind: Annotated[str, OneOf(_KINDS, "functional")] = "point"
    of: str | None = None
    at: Annotated[tuple[float, ...], _AT_POINT] = ()
    over: Annotated[Interval | None, _INTEGRATED] = None
    weight: Expression | None = None
    transform: Expression | None = None

    @property
    def domain(self) -> str:
        return _KINDS[self.kind].domain

    @property
    def offers(self) -> set[Trait]:
        return traits({_AT_POINT: self.domain == "point", _INTEGRATED: self.domain == "integral"})

    def resolve(self, roles: Roles, locate: Locate, where: str) -> Functional:
        """Check the keys, which stand under `where`, and return the functional with the points that it sums over."""
        names = [function.name for function in roles.functions]
        if self.of is not None and self.of not in names:
            raise unknown("function", self.of, names, f"{where}.of")
        check_interval(self.over, f"{where}.over")
        position = names.index(self.of) if self.of else 0
        arguments = roles.functions[position].arguments
        transform = _function_of_x(self.transform)
        over_sample = Functional(
            function=position,
            arguments=arguments,
            nodes=None,
            derivative=_KINDS[self.kind].derivative,
            power=_KINDS[self.kind].power,
            weight=_function_of_x(self.weight),
            transform=transform,
            transform_slope=derivative(transform, 1) if transform else None,
            row_counts=RowRoles.of(roles),
        )
        if self.domain == "point":
            at = self.at or [locate(name).middle for name in arguments]
            if len(at) != len(arguments):
                raise SimlabError(f"{where}.at={list(at)} needs one value for each of {', '.join(arguments)}")
            return replace(over_sample, nodes=(np.ones(1), [np.array([value]) for value in at]))
        if self.domain == "integral":
            if len(arguments) > 1:
                raise SimlabError(
                    f"{where}.kind={self.kind} needs a function of one variable; use an average"
                )
            variable = locate(arguments[0])
            return _integrated(over_sample, self.over or (variable.low, variable.high), _PANELS)
        return over_sample


def _function_of_x(expression: Expression | None) -> Function | None:
    return Function(("x",), expression.check(["x"])) if expression else None


def _integrated(functional: Functional, limits: Interval, panels: int) -> Functional:
    """Return the functional as an integral over even panels, which are halved about any jump or kink of the weight."""
    edges = np.linspace(*limits, panels + 1)
    if functional.weight:
        with np.errstate(all="ignore"):
            edges = refined(functional.weight, edges, 1e-8)
    points, weights = gauss_legendre(edges, NODES)
    return replace(functional, nodes=(weights, [points]), edges=edges)


def _suited_to_sieve(functional: Functional, model: Model) -> Functional:
    """Check that the sieve has the functional's derivative, and make an integral's panels follow the sieve.

    A large sieve gets more panels. If the integrand has kinks or jumps, each estimate's knots cut them further.
    """
    terms = model.regressors.design.sieves[functional.function]
    sieve, order = terms.sieve, functional.derivative
    check_smooth(sieve, order, "the target")
    if functional.edges is None:
        return functional
    dim = terms.dim or model.regressors.dim
    if dim > _PANELS:
        functional = _integrated(functional, (functional.edges[0], functional.edges[-1]), 2 * dim)
    is_last_derivative = order == sieve.family.smoothness(sieve) and order < 2
    is_curvature_of_quadratic_spline = order == sieve.degree == 2 and not sieve.family.nested
    is_rough = is_last_derivative or is_curvature_of_quadratic_spline or sieve.kind == "daubechies"
    return replace(functional, piecewise=is_rough or model.has_jumps or bool(model.roles.density))


def away_from_anchor(
    settings: FunctionalSettings, function: Unknown, anchor: tuple[float, ...] | None, locate: Locate
) -> FunctionalSettings:
    """Move the default point of a functional if the first function is pinned there, and so has no error.

    The default point and the default anchor are both the medians. The point moves to the middle of the upper half.
    """
    is_default_point = settings.kind == "point" and not settings.at and settings.of in (None, function.name)
    if not is_default_point or not anchor:
        return settings
    point = []
    for name, pin in zip(function.arguments, anchor, strict=True):
        variable = locate(name)
        if np.isnan(pin):  # the function is pinned along all of this variable
            point.append(variable.middle)
        elif pin == variable.middle:
            point.append(_middle_of_one_half(variable))
        else:
            return settings
    return replace(settings, at=tuple(point))


def _middle_of_one_half(variable: Landmarks) -> float:
    """Return the median of the values above the variable's median, or if there are none, of those below it."""
    rows = variable.rows
    for half in (rows[rows > variable.middle], rows[rows < variable.middle]):
        if len(half):
            return Landmarks.of(half).middle
    return variable.middle


# Curves


@dataclass(frozen=True)
class CurveSettings:
    """The keys under `method.curve`, which say how each estimated function is stored.

    Attributes
    ----------
    points, over
        The size and the range of the grid (see `grids.py`). With no points there is no curve.
    derivative
        Whether the first derivative of a function h is stored too, as h'.
    bands
        The kind of confidence band (see `inference/curves.py`).
    draws, weights
        The number and the law of a uniform band's multipliers.
    sample
        Whether the function is also evaluated at the sample, for its error there.
    """

    points: Annotated[int, Range(0, 2001)] = 41
    over: Annotated[Interval | None, _GRID] = None
    derivative: Annotated[bool, _GRID] = False
    bands: Annotated[Literal["none", "pointwise", "uniform"], _GRID] = "none"
    draws: Annotated[int, Range(1, 100_000), _UNIFORM] = 999
    sample: bool = False
    weights: Annotated[Law, _UNIFORM] = "gaussian"

    @property
    def offers(self) -> set[Trait]:
        has_grid = self.points > 0
        return traits({_GRID: has_grid, _UNIFORM: has_grid and self.bands == "uniform"})

    def resolve(self, roles: Roles, locate: Locate) -> dict[str, Curve]:
        """Return the grid of each function, and of each derivative that is asked for, by name."""
        check_interval(self.over, "method.curve.over")
        if self.points == 1:
            raise SimlabError("method.curve.points=1 is no grid; give 0 for no curve, or at least 2")
        if self.points == 0:
            return {}
        curves = {}
        for position, function in enumerate(roles.functions):
            points, weights = grid([locate(name) for name in function.arguments], self.points, self.over)
            curves[function.name] = Curve(position, 0, points, weights)
            if self.derivative:
                curves[f"{function.name}'"] = Curve(position, 1, points, weights)
        return curves


# The targets of the unknown functions


@dataclass(frozen=True)
class FunctionTargets:
    """The keys that say what is estimated of the unknown functions.

    Attributes
    ----------
    functional
        The scalar that every such model has, under the name functional.
    functionals
        Further ones, by name.
    curve
        The grids and their bands.
    """

    functional: Annotated[FunctionalSettings, FUNCTIONAL] = field(default_factory=FunctionalSettings)
    functionals: Named[FunctionalSettings] = field(default_factory=Named)
    curve: Annotated[CurveSettings, CURVE] = field(default_factory=CurveSettings)

    def scalars(self, model: Model, taken: Collection[str]) -> dict[str, Functional]:
        """Return the functionals by name. None may have a name that is `taken`."""
        if self.functionals and not model.roles.functions:
            raise SimlabError(
                "method.functionals needs an unknown function; for parameters, use method.expressions"
            )
        _check_new_names(self.functionals, "method.functionals", [*taken, "functional", "joint"])
        functionals = {}
        for name, where, settings in self._all_functionals(model):
            moved = away_from_anchor(
                settings, model.roles.functions[0], model.locations[0].anchor, model.locate
            )
            functional = moved.resolve(model.roles, model.locate, where)
            functionals[name] = _suited_to_sieve(functional, model)
        return functionals

    def curves(self, model: Model) -> dict[str, Curve]:
        """Return the grids by name, or refuse a derivative that a sieve does not have."""
        curves = self.curve.resolve(model.roles, model.locate)
        for curve in curves.values():
            check_smooth(model.regressors.design.sieves[curve.function].sieve, curve.derivative, "the target")
        return curves

    def warnings(
        self, model: Model, targets: Mapping[str, object], reported: Collection[str]
    ) -> Iterator[str]:
        """Yield a warning for each point or range that the user has put where a sample has no observations."""
        for name, where, settings in self._all_functionals(model):
            functional = targets[name]
            if name not in reported or not isinstance(functional, Functional):
                continue
            if settings.at and settings.domain == "point":
                points = [[value] for value in settings.at]
                yield from _beyond_data(model, functional.function, f"{where}.at", settings.at, points)
            elif settings.over and settings.domain == "integral":
                points = [_weighty_nodes(functional)]
                yield from _beyond_data(model, functional.function, f"{where}.over", settings.over, points)

        over = self.curve.over
        if not over or not self.curve.points:
            return
        for position, function in enumerate(model.roles.functions):
            if function.name in reported:
                points = [list(over) for _ in function.arguments]
                yield from _beyond_data(model, position, "method.curve.over", over, points)

    def _all_functionals(self, model: Model) -> Iterator[tuple[str, str, FunctionalSettings]]:
        """Yield each functional's name, the prefix of its keys, and its settings."""
        if model.roles.functions:
            yield "functional", "method.functional", self.functional
        for name, settings in self.functionals.items():
            yield name, f"method.functionals.{name}", settings


def _weighty_nodes(integral: Functional) -> list[float]:
    """Return the nodes that hold the central 98% of an integral's weight. Only they need data near them."""
    weights, points = integral.rule({})
    sizes = np.abs(weights)
    cumulative = np.cumsum(sizes) / (sizes.sum() or 1)
    return list(points[0][(cumulative > 0.01) & (cumulative < 0.99)])


def _beyond_data(
    model: Model, function: int, key: str, value: Iterable[float], points: Iterable[Sequence[float]]
) -> Iterator[str]:
    """Yield a warning about ``key=value`` for each of a function's variables whose `points` are far from its data."""
    if model.formulas and not model.formulas.is_called_as_named(
        function
    ):  # it is not called at the variables themselves
        return
    for name, coordinates in zip(model.roles.functions[function].arguments, points, strict=True):
        variable = model.locate(name)
        low, high = variable.reach(model.n)
        margin = (high - low) / 10
        if any(not low - margin <= point <= high + margin for point in coordinates):
            place = f"outside the data, as {name} runs from about {low:.4g} to {high:.4g}"
        elif key.endswith(".at") and any(
            np.abs(variable.rows - point).min() > margin for point in coordinates
        ):
            place = f"in a gap between the values of {name}"
        else:
            continue
        shown = ", ".join(f"{number:g}" for number in value)
        yield f"{key}=[{shown}] lies {place}; the estimate there rests on the sieve's form alone"
