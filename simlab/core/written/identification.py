"""Finding what written expressions leave unidentified, from their exact slopes at a point in general position.

A direction in which no expression moves at any observation cannot be estimated. If it only adds a constant
to some function, pinning that function removes it. Any other needs the user's anchor and level.

Quadratics stand in for the functions. Their form alone would identify ``h(x) + exp(g(v))``, so a second look
gives x and v three values each, on which a quadratic is any function.

Trying written expressions on a few rows, with quadratics in the place of the sieves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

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
from .moving_sieves import Position, followed, started
from .scan import Scan, evaluator, shape_scan
from .steps import jumps, without_jumps

_QUADRATIC = Dimension(3)
_SCALES = (10.0, 1e2, 1e3, 1e4, 1e6, 1e9, 1e12)
_SAFE = -200  # a log likelihood that is far from that of an underflow


def _probed(form: Density | MassPoints, formulas: Formulas) -> Form:
    if isinstance(form, MassPoints):
        return replace(form, count=2)
    if formulas.observed(form.name):
        return replace(form, support=None)
    return replace(form, affine=form.mapping != "none")


class Probe:
    def __init__(
        self,
        formulas: Formulas,
        locate: Locate,
        locations: Sequence[Location] = (),
        changed: dict[str, Array] | None = None,
    ) -> None:
        forms = (_probed(x, formulas) for x in formulas.forms if isinstance(x, Density | MassPoints))
        self.formulas = replace(formulas, forms=tuple(forms))
        rows = {name: locate(name).rows[None] for name in formulas.roles.variables}
        self.batch = Batch(rows | (changed or {}), list)
        pairs = zip(
            formulas.roles.functions, locations or [Location()] * len(formulas.functions), strict=True
        )
        self.design = Design(
            (), tuple(function_sieve(x.arguments, Sieve(), len(x.arguments) < 4, own) for x, own in pairs)
        )

    def slopes(self, evaluation: Evaluation, coef: Array) -> Array:
        """``(k, q n)``, with each expression's in units of their own; NaN if a value is not finite."""
        spread = evaluation.values(coef)[0].std(-1, keepdims=True)
        return (evaluation.jacobian(coef)[0] / np.where(spread == 0, 1, spread)).reshape(coef.shape[1], -1)

    def _at(self, start: dict[str, float]) -> Position:
        return started(replace(self.formulas, start=Named(start)), self.batch, self.design, _QUADRATIC)

    def _started(self, start: dict[str, float], least: float = -np.inf) -> Position | None:
        evaluation, coef = found = self._at(start)
        finite = np.isfinite(self.slopes(*found)).all() and (evaluation.values(coef) > least).all()
        return found if finite else None

    def _trials(self) -> Iterator[dict[str, float]]:
        """For the unknowns without a start: as suits variances, shares, thresholds, transformations and scales."""
        formulas = self.formulas
        others = [name for name in formulas.unknowns if name not in formulas.start]
        even = [dict.fromkeys(others, value) for value in (1.0, 0.5)]
        yield from even
        yield from ({name: value} for name in others for value in (1.0, 0.5))
        yield {name: (j + 1) / (len(others) + 1) for j, name in enumerate(others)}
        sloped = [f"{x.name}'" for j, x in enumerate(formulas.roles.nonparametric) if formulas.order(j)]
        for slope in (1.0, -1.0) if sloped else ():
            yield from (own | dict.fromkeys(sloped, slope) for own in ({}, *even))
        for scale in _SCALES:
            for names in (
                *combinations(others, 1),
                *combinations(others, 2 if len(others) < 9 else 0),
                others,
            ):
                yield even[1] | dict.fromkeys(names, scale)

    def _sizes(self, evaluation: Evaluation, coef: Array) -> Array:
        return np.sqrt((self.slopes(evaluation, coef) ** 2).mean(-1))

    def finite_start(self) -> dict[str, float]:
        """The user's starts, and plain values for the fewest others that cannot start at 0, as a variance cannot."""
        formulas, given = self.formulas, dict(self.formulas.start)
        if self._started(given):
            return given
        for least in (_SAFE, -np.inf) if formulas.role == "loglik" else (-np.inf,):
            for trial in (trial for trial in self._trials() if self._started(trial | given, least)):
                for name in list(trial):
                    fewer = {x: value for x, value in trial.items() if x != name}
                    trial = fewer if self._started(fewer | given, least) else trial
                return trial | given
        raise SimlabError(f"the {formulas.role} or its slope is not finite {self._where_infinite()}")

    def _where_infinite(self) -> str:
        """At the best of the trials."""
        positions = (self._at(trial | self.formulas.start) for trial in self._trials())
        parts = (np.vstack([x.values(coef)[0], *x.jacobian(coef)[0]]) for x, coef in positions)
        bad = min((~np.isfinite(own).all(0) for own in parts), key=np.sum)
        fix = f"set method.start, as in method.start.{self.formulas.unknowns[0]}=2"
        if bad.all():
            return f"with the unknowns at their starts, at 0, or at 1; {fix}"
        names = self.formulas.variables(self.formulas.outputs)[:5]
        row = ", ".join(f"{name}={self.batch.data[name][0, bad.argmax()]:.4g}" for name in names)
        return f"for {100 * bad.mean():.2g}% of the observations, as at {row}; check the data, or {fix}"

    def alike(self) -> tuple[str, str] | None:
        """Two unknowns that start the same and then play the same part, as the means in a mixture do."""
        formulas, start = self.formulas, self.finite_start()
        rows = {name: slice(j, j + 1) for j, name in enumerate(formulas.names)}
        evaluation, apart = self.general_position()
        rows |= {x.name: evaluation.rows_of(j) for j, x in enumerate(formulas.roles.nonparametric)}
        kinds = {x: (start.get(x, 0), x in formulas.names, own.stop - own.start) for x, own in rows.items()}
        together = apart.copy()
        for name, kind in kinds.items():
            first = next(x for x in kinds if kinds[x] == kind)
            together[:, rows[name]] = start.get(name, 0.37) if kind[1] else apart[:, rows[first]]
        scan = self._placed()[1]
        if scan and any(use.kinked or use.periodic for use in scan.uses):
            return None  # the scan puts like terms in order
        suspects = [formulas.names[j] for j in sorted(scan.positions)] if scan else list(kinds)
        units = [
            x / np.linalg.norm(x, axis=1, keepdims=True)
            for x in (self.slopes(evaluation, c) for c in (together, apart))
        ]
        for a, b in combinations(suspects, 2):
            if kinds[a] != kinds[b]:
                continue
            near, far = (np.linalg.norm(x[rows[a]] - x[rows[b]]) for x in units)
            if near < 1e-10 and far > 1e-5:
                return a, b
        return None

    def _spread(self, evaluation: Evaluation, coef: Array) -> Position:
        """With a law's points so far apart that it matters, whatever their units."""
        units, formulas = {}, evaluation.formulas
        for form in (x for x in formulas.forms if isinstance(x, MassPoints)):
            level = formulas.parameters.index(formulas.graph.variable(form.own("level")))
            size = np.sqrt((evaluation.jacobian(coef)[0, level] ** 2).mean())
            units[form.own("unit")] = np.full((1, 1), np.clip(1 / size, 1, 1e15) if size else 1.0)
        moved = Evaluation(
            formulas, self.batch, evaluation.functions.components, evaluation.constants | units
        )
        return (moved if units and np.isfinite(self.slopes(moved, coef)).all() else evaluation), coef

    def _placed(self) -> tuple[Position, Scan | None]:
        """The start, but with the parameters that a search will scan on the data's scale; and that scan."""
        start = self.finite_start()
        plain = self._started(start)
        assert plain is not None
        evaluation, coef = plain
        scan = shape_scan(evaluation.formulas, tuple(self.formulas.start))
        if scan is None:
            return plain, None
        flat = any(use.offset for use in scan.uses) and not self._sizes(*plain)[scan.positions].all()
        if flat or not scan.last_resort:
            for typical in scan.typical(evaluator(evaluation), coef):
                values = {self.formulas.names[j]: float(typical[0, j]) for j in scan.positions}
                if found := self._started(start | values):
                    return found, scan
        return plain, None

    def general_position(self) -> tuple[Evaluation, Array]:
        """Near the start, with each coefficient moved so that the expressions change by a part of their spread."""
        found, scan = self._placed()
        (evaluation, coef), rng = self._spread(*found), np.random.default_rng(0)
        waiting = ~np.isin(np.arange(coef.shape[1]), scan.positions if scan else [])
        for _ in range(5):  # a coefficient may have no slope, or no sieve term, until others have moved
            sizes = self._sizes(evaluation, coef)
            live = sizes > 1e-13 * sizes.max()
            moves = waiting & live if (waiting & live).any() else waiting
            step = moves * rng.uniform(0.1, 0.3, len(sizes)) / np.where(live, sizes, 1)
            while step.any() and not _similar(sizes, self._sizes(evaluation, coef + step), live):
                step = step / 4
            evaluation, coef = followed(evaluation, coef + step, self.design, _QUADRATIC)
            waiting &= ~(moves & live)
            if not waiting.any():
                break
        return evaluation, coef


def _similar(before: Array, after: Array, live: Array) -> bool:
    """If an outcome is in millions, a move of its spread inside ``exp`` would leave one row with all the slope."""
    return bool(np.isfinite(after).all() and (np.abs(np.log(after[live] / before[live])) < 4).all())


def finite_starts(formulas: Formulas, locate: Locate) -> Named[float]:
    with np.errstate(all="ignore"):
        return Named(Probe(formulas, locate).finite_start())


def refuse_alike(formulas: Formulas, locate: Locate) -> None:
    """Which of two such unknowns becomes which would be left to chance, and show as bias."""
    with np.errstate(all="ignore"):
        pair = Probe(formulas, locate).alike() if len(formulas.unknowns) > 1 else None
    if pair:
        raise SimlabError(
            f"{pair[0]} and {pair[1]} could trade places in the {formulas.role}, and start alike; "
            f"start them well apart, as in method.start.{pair[0]}=-1 method.start.{pair[1]}=1"
        )


_NULL = 1e-10  # a singular value of slopes that have length one


@dataclass(frozen=True)
class _Flat:
    """The directions in which the expressions are flat."""

    count: int
    unknowns: list[str]  # that take part in them
    shifts: list[tuple[int, int | None]]  # functions that may gain a constant, or any function of the rest
    still: list[str]  # the unknowns without any slope


def normalisations(
    formulas: Formulas, pins: Sequence[Location], given: Sequence[bool], locate: Locate
) -> tuple[Location, ...]:
    """Each function's pin if the user has `given` it or the model needs it, and else no location.

    A density's sieve is always pinned, since its constant cancels.
    """
    formulas.require(formulas.unknowns)
    densities = len(formulas.roles.nonparametric)
    locations = [*[Location()] * densities, *pins[densities:]]
    if not formulas.unknowns or jumps(formulas := without_jumps(formulas, locate), locate):
        return tuple(locations)
    coarse = _coarse(formulas, locate)

    def flat_at(locations: Sequence[Location]) -> _Flat:
        found = _flat(formulas, locate, locations)
        other = _flat(formulas, locate, locations, coarse) if coarse else found
        return replace(other, shifts=found.shifts) if other.count > found.count else found

    flat = flat_at(locations)
    for j in (j for j in range(densities) if given[j]):
        locations[j], before = pins[j], flat
        if (flat := flat_at(locations)).count >= before.count:
            name = formulas.functions[j]
            fix = "drop them" if name not in before.unknowns else "give another level, such as 1"
            cause = "would restrict it" if name not in before.unknowns else "do not identify it"
            raise SimlabError(
                f"method.functions.{name}: in this {formulas.role}, the anchor and level {cause}; {fix}"
            )
    while flat.shifts:
        j, axis = flat.shifts[-1]
        locations[j] = pins[j] if axis is None else along(axis, pins[j].anchor or ())
        flat = flat_at(locations)
    for name in flat.still:
        raise SimlabError(
            f"the {formulas.role} has no slope in {name} at the start, so no search could move it; "
            f"set method.start.{name} to a value that is nearer"
        )
    if flat.count:
        free = [
            x
            for x, own in zip(formulas.functions, locations, strict=True)
            if x in flat.unknowns and not own.anchor
        ]
        fix = (
            f"set method.functions.{free[-1]}.anchor and .level to fix its value at a point, or "
            if free
            else ""
        )
        raise SimlabError(
            f"the {formulas.role} does not identify {' and '.join(flat.unknowns)}, as other values give the same "
            f"{formulas.role}; {fix}drop what repeats"
        )
    return tuple(locations)


def _coarse(formulas: Formulas, locate: Locate) -> dict[str, Array]:
    """Three values, in random order, for each variable that enters only as the argument of one function."""
    functions, rng, found = formulas.roles.functions, np.random.default_rng(0), {}
    calls = [formulas.calls(j) for j in range(len(functions))]
    outside = formulas.variables(formulas.outputs, through_calls=False)
    for j, function in enumerate(formulas.roles.nonparametric if len(formulas.unknowns) > 1 else ()):
        others = formulas.variables([call for own in calls[:j] + calls[j + 1 :] for call in own])
        for name in function.arguments if formulas.plain(j) else ():
            rows = locate(name).rows[None]
            if name not in (*outside, *others) and len(values := np.unique(rows)) > 3:
                found[name] = rng.choice(np.quantile(values, [0.1, 0.5, 0.9]), rows.shape)
    return found


def _flat(
    formulas: Formulas, locate: Locate, locations: Sequence[Location], changed: dict[str, Array] | None = None
) -> _Flat:
    probe = Probe(formulas, locate, locations, changed)
    with np.errstate(all="ignore"):
        evaluation, coef = probe.general_position()
        slopes = probe.slopes(evaluation, coef)
    functions, used, forms = evaluation.functions, evaluation.kept[0], evaluation.formulas.forms
    owners = np.array(
        [*formulas.names, *(form.name for form in forms for _ in form.priors)]
        + [
            name
            for name, own in zip(formulas.functions, functions.components, strict=True)
            for _ in range(own.size)
        ]
    )
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    cancelled = lengths < 1e-13 * np.where(owners[:, None] == owners, lengths.T, 0).max(1, keepdims=True)
    unit = np.asarray(
        np.linalg.qr((slopes / np.where((lengths > 0) & ~cancelled, lengths, np.inf)).T, mode="r")
    )

    def null_space(rows: Array) -> Array:
        _, values, vectors = np.linalg.svd(unit[:, rows])
        return vectors[(values > _NULL).sum() :]

    flat, shifts = null_space(used), list[tuple[int, int | None]]()
    for j in (j for j, location in enumerate(locations) if location.anchor is None and len(flat)):
        own, inputs = np.flatnonzero(owners == formulas.functions[j]), len(functions.components[j].bases)
        others = used & (owners != formulas.functions[j])
        for axis in (None, *(range(inputs) if 1 < inputs < 4 else ())):
            added = (
                np.isin(
                    np.arange(len(used)),
                    own[:1] if axis is None else own.reshape((3,) * inputs).take(0, axis),
                )
                & used
            )
            if len(null_space(others | added)) == len(null_space(others)) + added.sum():
                shifts.append((j, axis))
    involved = owners[used][(np.abs(flat) > 1e-6).any(0)]
    still = [name for name in formulas.unknowns if not lengths[owners == name].any()]
    return _Flat(len(flat), list(dict.fromkeys(map(str, involved))), shifts, still)
