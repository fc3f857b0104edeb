"""The true values that meet a method's normalisations, and leave its written expressions as they are."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.numerics.gauss_newton import gauss_newton
from ..core.sieves.additive import Location
from ..fields import Array
from .truth import TrueFunction


@dataclass(frozen=True)
class TrueValues:
    parameters: Mapping[str, float]
    functions: Mapping[str, TrueFunction]

    def callables(self) -> dict[str, Callable[..., Array]]:
        return {
            name: lambda *points, own=own, order=0: own(points, order) for name, own in self.functions.items()
        }

    def gaps(self, locations: Sequence[Location]) -> Array:
        """How far each pinned function is from its level."""
        pairs = zip(self.functions.values(), locations, strict=False)
        return np.array(
            [own([np.array(x) for x in pin.anchor]) - pin.level for own, pin in pairs if pin.anchor]
        )


def _moved(values: TrueValues, moves: Array, fields: Sequence[str]) -> TrueValues:
    """The parameters, and then each function's `fields`, plus the moves."""
    each = iter(moves.tolist())
    parameters = {name: value + next(each) for name, value in values.parameters.items()}
    functions = {}
    for name, own in values.functions.items():
        changes = {field: getattr(own, field) + next(each) for field in fields if field != "tilts"}
        tilts = tuple(next(each) for _ in own.function.arguments if "tilts" in fields)
        functions[name] = replace(own, **changes, tilts=tilts or own.tilts)
    return TrueValues(parameters, functions)


def _spread(values: TrueValues, expressions: Callable[[TrueValues], Array]) -> Array:
    """Of each expression, or of a function's part in it if that is larger, as it is where the noise is small."""
    usual = expressions(values)
    spread = usual.std(-1, keepdims=True)
    for name, own in values.functions.items():
        larger = replace(
            values, functions={**values.functions, name: replace(own, factor=1.001 * own.factor)}
        )
        spread = np.fmax(spread, 1000 * (expressions(larger) - usual).std(-1, keepdims=True))
    return np.where(spread > 0, spread, 1)


def equivalent(
    start: TrueValues,
    expressions: Callable[[TrueValues], Array],
    wanted: Array,
    locations: Sequence[Location] | None,
) -> TrueValues | None:
    """Values at which the expressions are the `wanted` ones, and the functions take their `locations`.

    Without locations only the parameters move. Else the simplest change of the functions that serves is taken.
    """
    spread = _spread(start, expressions) * np.sqrt(wanted.size)
    pins = locations or ()
    size = np.abs(start.gaps(pins)).max(initial=0) or 1.0

    def misfit(values: TrueValues) -> Array:
        return np.concatenate([((expressions(values) - wanted) / spread).ravel(), values.gaps(pins) / size])

    floor = 1e-8 + 1e-13 * np.abs(wanted / spread).max() * np.sqrt(wanted.size)
    if np.linalg.norm(misfit(start)) < floor:
        return start
    stages: list[tuple[TrueValues, tuple[str, ...]]] = [(start, ())]
    if locations is not None:
        stages = [(start, ("shift",)), (_scaled(start, pins), ("factor",)), (start, ("shift", "factor"))]
        stages += [
            (start, ("shift", "offset")),
            (start, ("shift", "tilts")),
            (start, ("shift", "factor", "offset", "tilts")),
        ]
    for values, fields in stages:
        found = _solved(values, fields, misfit)
        if np.linalg.norm(misfit(found)) < floor:
            return found
    return None


def _scaled(values: TrueValues, locations: Sequence[Location]) -> TrueValues:
    """Each pinned function, multiplied so as to take its level."""
    functions = dict(values.functions)
    for (name, own), pin in zip(values.functions.items(), locations, strict=True):
        if pin.anchor and (now := float(own([np.array(x) for x in pin.anchor]))):
            functions[name] = replace(own, factor=pin.level / now)
    return TrueValues(values.parameters, functions)


def _solved(values: TrueValues, fields: Sequence[str], misfit: Callable[[TrueValues], Array]) -> TrueValues:
    each = [
        len(own.function.arguments) if x == "tilts" else 1
        for own in values.functions.values()
        for x in fields
    ]
    count = len(values.parameters) + sum(each)

    def residuals(moves: Array) -> Array:
        return misfit(_moved(values, moves[0], fields))[None]

    steps = np.full(count, 1e-6)  # each is tuned until it changes the misfit by about a hundred-thousandth
    for _ in range(3):
        zero = residuals(np.zeros((1, count)))
        changes = np.array([np.linalg.norm(residuals(step[None]) - zero) for step in np.diag(steps)])
        steps *= np.where(np.isfinite(changes), np.clip(1e-5 / (changes + 1e-300), 1e-6, 1e4), 1e-6)

    def slopes(moves: Array) -> Array:
        rows = [residuals(moves + step) - residuals(moves - step) for step in np.diag(steps)]
        return np.stack(rows, 1) / (2 * steps[:, None])

    return (
        _moved(values, gauss_newton(residuals, slopes, np.zeros((1, count)), steps=40).coef[0], fields)
        if count
        else values
    )
