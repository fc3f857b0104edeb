"""What can be learnt about a written model before a run, by trying it on a few rows of typical data.

    normalisations        which functions must be pinned, and whether anything else is unidentified
    finite_starts         starts at which the expressions and their slopes are finite
    refuse_exchangeable   whether two unknowns could trade places

All three use a `_Probe`, in which quadratics stand in for the sieves. A direction of the coefficients is unidentified
if no expression moves along it at any row: it is in the null space of the exact Jacobian, at a point in general
position. If it only adds a constant to a function, pinning that function at a point removes it. If it adds any
function of the other arguments, a *line normalisation* does, which sets the function to 0 along a whole line. Any
other direction needs the user's anchor and level.

The quadratics' form alone would identify ``h(x) + exp(g(v))``. So a second look gives x and v three values each, on
which a quadratic is any function.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...errors import SimlabError
from ...fields import Array, Named
from ..batch import Batch
from ..design import Design, Dimension, along, function_sieve
from ..method import Locate
from ..sieves.additive import Location
from ..sieves.basis import Sieve
from .evaluation import Evaluation
from .forms import Density, Form, MassPoints
from .formulas import Formulas
from .moving_sieves import Position, move_sieves, starting_position
from .scan import Scan, shape_scan
from .steps import jumps, without_jumps

_QUADRATIC = Dimension(3)
_MOST_TENSOR_ARGUMENTS = 3  # a function of more is probed by a sum of quadratics, and not their products
_NULL = 1e-10  # a singular value of a Jacobian whose rows have length one
_LARGE_STARTS = (10.0, 1e2, 1e3, 1e4, 1e6, 1e9, 1e12)
_SAFE_LOGLIK = -200  # far from that of an underflow


def normalisations(
    formulas: Formulas, pins: Sequence[Location], given: Sequence[bool], locate: Locate
) -> tuple[Location, ...]:
    """Return where each function is pinned, and refuse a model that is unidentified even so.

    A function takes its entry of `pins` if the user has `given` that or the model needs it, and else stays free.
    A density's sieve is always pinned, since its constant cancels.
    """
    formulas.require(formulas.unknowns)
    nonparametric = len(formulas.roles.nonparametric)
    locations = [Location()] * nonparametric + list(pins[nonparametric:])
    if not formulas.unknowns:
        return tuple(locations)
    formulas = without_jumps(formulas, locate)
    if jumps(formulas, locate):  # which have no Jacobian to look at
        return tuple(locations)
    coarse_data = _three_valued_arguments(formulas, locate)

    def flat_directions() -> _FlatDirections:
        flat = _flat_directions(_Probe(formulas, locate, locations), locations)
        if not coarse_data:
            return flat
        coarse = _flat_directions(_Probe(formulas, locate, locations, coarse_data), locations)
        return replace(coarse, shifts=flat.shifts) if coarse.count > flat.count else flat

    flat = flat_directions()
    for j in range(nonparametric):
        if given[j]:
            unpinned = flat
            locations[j] = pins[j]
            flat = flat_directions()
            if flat.count >= unpinned.count:
                raise _useless_anchor(formulas, formulas.functions[j], unpinned)
    while flat.shifts:
        j, axis = flat.shifts[-1]
        if axis is None:
            locations[j] = pins[j]
        else:
            line_normalisation = along(axis, pins[j].anchor or ())
            locations[j] = line_normalisation
        flat = flat_directions()
    _refuse_flat(formulas, locations, flat)
    return tuple(locations)


def finite_starts(formulas: Formulas, locate: Locate) -> Named[float]:
    """Return the user's starts, with plain values for the fewest other unknowns that cannot start at 0."""
    with np.errstate(all="ignore"):
        return Named(_Probe(formulas, locate).finite_start())


def refuse_exchangeable(formulas: Formulas, locate: Locate) -> None:
    """Refuse two unknowns that start alike and play the same part, as the means in a mixture do.

    Which of them becomes which would be left to chance, and show as bias.
    """
    if len(formulas.unknowns) < 2:
        return
    with np.errstate(all="ignore"):
        pair = _exchangeable_pair(_Probe(formulas, locate))
    if pair:
        raise SimlabError(
            f"{pair[0]} and {pair[1]} could trade places in the {formulas.role}, and start alike; "
            f"start them well apart, as in method.start.{pair[0]}=-1 method.start.{pair[1]}=1"
        )


class _Probe:
    """The formulas on one small sample of typical rows, with quadratics for sieves.

    `locations` pin the functions, and `changed_data` takes the place of some variables.
    """

    def __init__(
        self,
        formulas: Formulas,
        locate: Locate,
        locations: Sequence[Location] = (),
        changed_data: dict[str, Array] | None = None,
    ) -> None:
        forms = [
            _stand_in(form, formulas) for form in formulas.forms if isinstance(form, Density | MassPoints)
        ]
        self.formulas = replace(formulas, forms=tuple(forms))
        data = {name: locate(name).rows[None] for name in formulas.roles.variables}
        self.batch = Batch(data | (changed_data or {}), list)
        locations = locations or [Location()] * len(formulas.functions)
        sieves = []
        for function, location in zip(formulas.roles.functions, locations, strict=True):
            is_tensor = len(function.arguments) <= _MOST_TENSOR_ARGUMENTS
            sieves.append(function_sieve(function.arguments, Sieve(), is_tensor, location))
        self.design = Design((), tuple(sieves))

    def jacobian(self, evaluation: Evaluation, coef: Array) -> Array:
        """Return the ``(k, N)`` Jacobian, with each expression in units of its spread; NaN if a value is not finite."""
        spread = evaluation.values(coef)[0].std(-1, keepdims=True)
        jacobian = evaluation.jacobian(coef)[0] / np.where(spread == 0, 1, spread)
        return jacobian.reshape(coef.shape[1], -1)

    def _slope_sizes(self, evaluation: Evaluation, coef: Array) -> Array:
        """Return the root mean square of each coefficient's row of the Jacobian."""
        return np.sqrt((self.jacobian(evaluation, coef) ** 2).mean(-1))

    # Starts

    def finite_start(self) -> dict[str, float]:
        """Return the user's starts, and plain values for the fewest others that cannot start at 0, as a variance."""
        given = dict(self.formulas.start)
        if self._finite_position(given):
            return given
        floors = (_SAFE_LOGLIK, -np.inf) if self.formulas.role == "loglik" else (-np.inf,)
        for floor in floors:
            for trial in self._trial_starts():
                if self._finite_position(trial | given, floor):
                    return self._fewest(trial, given, floor) | given
        raise SimlabError(f"the {self.formulas.role} or its slope is not finite {self._where_infinite()}")

    def _position(self, start: dict[str, float]) -> Position:
        return starting_position(
            replace(self.formulas, start=Named(start)), self.batch, self.design, _QUADRATIC
        )

    def _finite_position(self, start: dict[str, float], floor: float = -np.inf) -> Position | None:
        """Return the position at a start, if the Jacobian is finite there and all values exceed the floor."""
        evaluation, coef = self._position(start)
        if np.isfinite(self.jacobian(evaluation, coef)).all() and (evaluation.values(coef) > floor).all():
            return evaluation, coef
        return None

    def _trial_starts(self) -> Iterator[dict[str, float]]:
        """Yield values for the unknowns without a start, the plainest first."""
        formulas = self.formulas
        names = [name for name in formulas.unknowns if name not in formulas.start]
        ones, halves = dict.fromkeys(names, 1.0), dict.fromkeys(names, 0.5)

        yield ones  # for variances
        yield halves  # for shares
        for name in names:
            yield {name: 1.0}
            yield {name: 0.5}
        yield {name: (j + 1) / (len(names) + 1) for j, name in enumerate(names)}  # for ordered thresholds

        functions = formulas.roles.nonparametric
        slopes = [f"{function.name}'" for j, function in enumerate(functions) if formulas.derivative_order(j)]
        if slopes:  # for transformations, whose slope is in a logarithm
            for slope in (1.0, -1.0):
                for levels in ({}, ones, halves):
                    yield levels | dict.fromkeys(slopes, slope)

        pairs = list(combinations(names, 2)) if len(names) < 9 else [()]
        for size in _LARGE_STARTS:  # for scales, when the data are in large units
            for large in (*combinations(names, 1), *pairs, names):
                yield halves | dict.fromkeys(large, size)

    def _fewest(self, trial: dict[str, float], given: dict[str, float], floor: float) -> dict[str, float]:
        """Return a finite trial without those of its entries that can be 0."""
        for dropped in list(trial):
            fewer = {name: value for name, value in trial.items() if name != dropped}
            if self._finite_position(fewer | given, floor):
                trial = fewer
        return trial

    def _where_infinite(self) -> str:
        """Return the end of the message for formulas without a finite start: which rows fail at the best trial."""

        def failing_rows(trial: dict[str, float]) -> Array:
            evaluation, coef = self._position(trial | self.formulas.start)
            values_and_slopes = np.vstack([evaluation.values(coef)[0], *evaluation.jacobian(coef)[0]])
            return ~np.isfinite(values_and_slopes).all(0)

        failing = min(map(failing_rows, self._trial_starts()), key=np.sum)
        fix = f"set method.start, as in method.start.{self.formulas.unknowns[0]}=2"
        if failing.all():
            return f"with the unknowns at their starts, at 0, or at 1; {fix}"
        names = self.formulas.variables(self.formulas.outputs)[:5]
        row = ", ".join(f"{name}={self.batch.data[name][0, failing.argmax()]:.4g}" for name in names)
        return f"for {100 * failing.mean():.2g}% of the observations, as at {row}; check the data, or {fix}"

    # General position

    def general_position(self) -> Position:
        """Return a position near the start at which no coefficient has a special value.

        Each is moved at random, by so much that the expressions change by a part of their spread.
        """
        position, scan = self.placed_start()
        evaluation, coef = self._with_distinct_mass_points(*position)
        rng = np.random.default_rng(0)
        unmoved = ~np.isin(np.arange(coef.shape[1]), scan.positions if scan else [])
        for _ in range(5):  # a coefficient may have no slope, or no sieve term, until others have moved
            sizes = self._slope_sizes(evaluation, coef)
            has_slope = sizes > 1e-13 * sizes.max()
            moving = unmoved & has_slope if (unmoved & has_slope).any() else unmoved
            step = moving * rng.uniform(0.1, 0.3, len(sizes)) / np.where(has_slope, sizes, 1)
            # If an outcome is in millions, a move of its spread inside exp would leave one row with all the slope.
            while step.any() and not _are_similar(
                sizes, self._slope_sizes(evaluation, coef + step), has_slope
            ):
                step = step / 4
            evaluation, coef = move_sieves(evaluation, coef + step, self.design, _QUADRATIC)
            unmoved &= ~(moving & has_slope)
            if not unmoved.any():
                break
        return evaluation, coef

    def placed_start(self) -> tuple[Position, Scan | None]:
        """Return the start, with the parameters that a search will scan put on the data's scale; and that scan."""
        start = self.finite_start()
        position = self._finite_position(start)
        assert position is not None
        evaluation, coef = position
        scan = shape_scan(evaluation.formulas, tuple(self.formulas.start))
        if scan is None:
            return position, None
        has_offset = any(use.offset for use in scan.uses)
        starts_flat = has_offset and not self._slope_sizes(evaluation, coef)[scan.positions].all()
        if scan.last_resort and not starts_flat:
            return position, None
        for typical in scan.typical(evaluation.value, coef):
            shapes = {self.formulas.names[j]: float(typical[0, j]) for j in scan.positions}
            placed = self._finite_position(start | shapes)
            if placed:
                return placed, scan
        return position, None

    def _with_distinct_mass_points(self, evaluation: Evaluation, coef: Array) -> Position:
        """Return the position with each law's points so far apart that it matters, whatever their units."""
        formulas = evaluation.formulas
        units = {}
        for form in formulas.forms:
            if isinstance(form, MassPoints):
                level = formulas.parameters.index(formulas.graph.variable(form.label("level")))
                size = np.sqrt((evaluation.jacobian(coef)[0, level] ** 2).mean())
                units[form.label("unit")] = np.full((1, 1), np.clip(1 / size, 1, 1e15) if size else 1.0)
        rescaled = evaluation.with_constants(units)
        if units and np.isfinite(self.jacobian(rescaled, coef)).all():
            return rescaled, coef
        return evaluation, coef


def _stand_in(form: Density | MassPoints, formulas: Formulas) -> Form:
    """Return the form that a probe uses: two mass points, or a density that covers its rows or is free to move."""
    if isinstance(form, MassPoints):
        return replace(form, count=2)
    if formulas.observed_arguments(form.name):
        return replace(form, support=None)
    return replace(form, affine=form.mapping != "none")


def _are_similar(before: Array, after: Array, compared: Array) -> bool:
    """Return whether the sizes are all finite after a step, and the `compared` ones within a factor of e^4."""
    return bool(np.isfinite(after).all() and (np.abs(np.log(after[compared] / before[compared])) < 4).all())


class _Shift(NamedTuple):
    """Something that can be added to a function, with no change in the model."""

    function: int
    axis: int | None  # any function of the arguments other than this one; or None for a constant


@dataclass(frozen=True)
class _FlatDirections:
    """The directions of the coefficients along which the expressions do not change."""

    count: int
    unknowns: list[str]  # that take part in them
    shifts: list[_Shift]  # those of them that a normalisation removes
    without_slope: list[str]  # the unknowns that have no slope at all


def _flat_directions(probe: _Probe, locations: Sequence[Location]) -> _FlatDirections:
    """Return the null space of the probe's Jacobian, in terms of the unknowns."""
    with np.errstate(all="ignore"):
        evaluation, coef = probe.general_position()
        jacobian = probe.jacobian(evaluation, coef)
    formulas, kept = evaluation.formulas, evaluation.kept[0]
    owners = _owners(evaluation)

    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    longest_of_owner = np.where(owners[:, None] == owners, lengths.T, 0).max(1, keepdims=True)
    has_slope = (lengths > 0) & ~(
        lengths < 1e-13 * longest_of_owner
    )  # else it has cancelled but for rounding
    triangle = np.asarray(np.linalg.qr((jacobian / np.where(has_slope, lengths, np.inf)).T, mode="r"))

    def null_space(coefficients: Array) -> Array:
        _, singular_values, vectors = np.linalg.svd(triangle[:, coefficients])
        return vectors[(singular_values > _NULL).sum() :]

    flat = null_space(kept)
    shifts = []
    for j, location in enumerate(locations):
        if location.anchor is not None or not len(flat):
            continue
        is_function = owners == formulas.functions[j]
        others = kept & ~is_function
        arguments = len(evaluation.functions.components[j].bases)
        for axis, positions in _shift_terms(np.flatnonzero(is_function), arguments):
            terms = kept & np.isin(np.arange(len(kept)), positions)
            if (
                len(null_space(others | terms)) == len(null_space(others)) + terms.sum()
            ):  # others absorb them all
                shifts.append(_Shift(j, axis))

    involved = owners[kept][(np.abs(flat) > 1e-6).any(0)]
    without_slope = [name for name in formulas.unknowns if not lengths[owners == name].any()]
    return _FlatDirections(len(flat), list(dict.fromkeys(map(str, involved))), shifts, without_slope)


def _owners(evaluation: Evaluation) -> Array:
    """Return the name of the unknown to which each of the k coefficients belongs."""
    formulas = evaluation.formulas
    owners = list(formulas.names)
    for form in formulas.forms:
        owners += [form.name] * len(form.priors)
    for name, component in zip(formulas.functions, evaluation.functions.components, strict=True):
        owners += [name] * component.size
    return np.array(owners)


def _shift_terms(positions: Array, arguments: int) -> Iterator[tuple[int | None, Array]]:
    """Yield each axis of a `_Shift`, with those of a quadratic's terms that make it up: the ones constant along it."""
    yield None, positions[:1]
    if 1 < arguments <= _MOST_TENSOR_ARGUMENTS:
        for axis in range(arguments):
            yield axis, positions.reshape((3,) * arguments).take(0, axis)


def _three_valued_arguments(formulas: Formulas, locate: Locate) -> dict[str, Array]:
    """Return three values, in random order, for each variable that enters only as the argument of one function."""
    if len(formulas.unknowns) < 2:
        return {}
    rng = np.random.default_rng(0)
    calls = [formulas.calls(j) for j in range(len(formulas.functions))]
    outside_calls = formulas.variables(formulas.outputs, through_calls=False)
    data = {}
    for j, function in enumerate(formulas.roles.nonparametric):
        if not formulas.is_called_as_named(j):
            continue
        other_calls = [call for of_function in calls[:j] + calls[j + 1 :] for call in of_function]
        used_elsewhere = (*outside_calls, *formulas.variables(other_calls))
        for name in function.arguments:
            rows = locate(name).rows[None]
            distinct = np.unique(rows)
            if name not in used_elsewhere and len(distinct) > 3:
                data[name] = rng.choice(np.quantile(distinct, [0.1, 0.5, 0.9]), rows.shape)
    return data


def _useless_anchor(formulas: Formulas, name: str, unpinned: _FlatDirections) -> SimlabError:
    """Return the error for an anchor of the user's that removes no flat direction."""
    if name in unpinned.unknowns:
        advice = "do not identify it; give another level, such as 1"
    else:
        advice = "would restrict it; drop them"
    return SimlabError(f"method.functions.{name}: in this {formulas.role}, the anchor and level {advice}")


def _refuse_flat(formulas: Formulas, locations: Sequence[Location], flat: _FlatDirections) -> None:
    """Refuse any flat direction that is left after the normalisations."""
    if flat.without_slope:
        name = flat.without_slope[0]
        raise SimlabError(
            f"the {formulas.role} has no slope in {name} at the start, so no search could move it; "
            f"set method.start.{name} to a value that is nearer"
        )
    if not flat.count:
        return
    located = zip(formulas.functions, locations, strict=True)
    unpinned = [name for name, location in located if name in flat.unknowns and not location.anchor]
    fix = "drop what repeats"
    if unpinned:
        fix = f"set method.functions.{unpinned[-1]}.anchor and .level to fix its value at a point, or {fix}"
    raise SimlabError(
        f"the {formulas.role} does not identify {' and '.join(flat.unknowns)}, as other values give the same "
        f"{formulas.role}; {fix}"
    )


def _exchangeable_pair(probe: _Probe) -> tuple[str, str] | None:
    """Return two unknowns that start alike, and whose slopes are the same while they are equal but not otherwise."""
    formulas = probe.formulas
    start = probe.finite_start()
    evaluation, apart = probe.general_position()
    _, scan = probe.placed_start()
    if scan and any(use.kinked or use.periodic for use in scan.uses):
        return None  # the scan puts like terms in order

    rows = {name: slice(j, j + 1) for j, name in enumerate(formulas.names)}
    for j, function in enumerate(formulas.roles.nonparametric):
        rows[function.name] = evaluation.rows_of(j)

    def are_alike(a: str, b: str) -> bool:
        same_kind = (a in formulas.names) == (b in formulas.names)
        return (
            same_kind
            and start.get(a, 0) == start.get(b, 0)
            and apart[:, rows[a]].size == apart[:, rows[b]].size
        )

    together = apart.copy()  # with the unknowns that start alike made equal
    for name in rows:
        if name in formulas.names:
            together[:, rows[name]] = start.get(name, 0.37)  # a number that is special to no model
        else:
            first_alike = next(other for other in rows if are_alike(name, other))
            together[:, rows[name]] = apart[:, rows[first_alike]]

    def unit_slopes(coef: Array) -> Array:
        jacobian = probe.jacobian(evaluation, coef)
        return jacobian / np.linalg.norm(jacobian, axis=1, keepdims=True)

    when_together, when_apart = unit_slopes(together), unit_slopes(apart)
    suspects = [formulas.names[j] for j in sorted(scan.positions)] if scan else list(rows)
    for a, b in combinations(suspects, 2):
        if not are_alike(a, b):
            continue
        gap_together = np.linalg.norm(when_together[rows[a]] - when_together[rows[b]])
        gap_apart = np.linalg.norm(when_apart[rows[a]] - when_apart[rows[b]])
        if gap_together < 1e-10 and gap_apart > 1e-5:
            return a, b
    return None
