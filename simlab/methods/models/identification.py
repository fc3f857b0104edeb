"""Finding what written expressions leave unidentified, from their exact slopes at a point in general position.

A direction in which no expression moves at any observation cannot be estimated. If it only adds a constant
to some function, pinning that function removes it. Any other needs the user's anchor and level.

Quadratics stand in for the functions. Their form alone would identify ``h(x) + exp(g(v))``, so a second look
gives x and v three values each, on which a quadratic is any function.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.additive import Location
from ...core.errors import SimlabError
from ...core.fields import Array
from ..base import Locate
from ..formulas import Formulas
from ..steps import jumps, without_jumps
from .pinning import along
from .probing import Probe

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
