"""Finding what written expressions leave unidentified, from their exact slopes at a point in general position.

A direction in which no expression moves at any observation cannot be estimated. If it only adds a constant
to some function, pinning that function removes it. Any other needs the user's anchor and level.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.additive import Location
from ...core.errors import SimlabError
from ...core.fields import Array
from ...core.linalg import span
from ...core.sieves.basis import Sieve
from ..base import Locate
from ..batch import Batch
from ..design import Design, Dimension, FunctionSieve
from ..evaluation import Evaluation, started
from ..formulas import Formulas
from ..steps import jumps

_QUADRATIC = Dimension(3)
_NULL = 1e-10  # a singular value of slopes that have length one


@dataclass(frozen=True)
class _Flat:
    """The directions in which the expressions are flat."""

    count: int
    unknowns: list[str]  # that take part in them
    shifts: list[int]  # the functions to which one of them only adds a constant


def normalisations(
    formulas: Formulas, pins: Sequence[Location], given: Sequence[bool], locate: Locate
) -> tuple[Location, ...]:
    """Each function's pin if the user has `given` it or the model needs it, and else no location."""
    formulas.require(formulas.unknowns)
    if jumps(formulas, locate):
        return (Location(),) * len(pins)
    batch = Batch({name: locate(name).rows[None] for name in formulas.roles.variables}, list)
    locations = [Location()] * len(pins)
    flat = _flat(formulas, batch, locations)
    for j in (j for j in range(len(pins)) if given[j]):
        locations[j], before = pins[j], flat
        if (flat := _flat(formulas, batch, locations)).count >= before.count:
            name = formulas.functions[j]
            fix = "drop them" if name not in before.unknowns else "give another level, such as 1"
            cause = "would restrict it" if name not in before.unknowns else "do not identify it"
            raise SimlabError(
                f"method.functions.{name}: in this {formulas.role}, the anchor and level {cause}; {fix}"
            )
    while flat.shifts:
        locations[flat.shifts[-1]] = pins[flat.shifts[-1]]
        flat = _flat(formulas, batch, locations)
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


def _flat(formulas: Formulas, batch: Batch, locations: Sequence[Location]) -> _Flat:
    pairs = zip(formulas.roles.functions, locations, strict=True)
    design = Design(
        (), tuple(FunctionSieve(x.arguments, Sieve(), len(x.arguments) < 4, own) for x, own in pairs)
    )
    with np.errstate(all="ignore"):
        evaluation, coef = _general_position(formulas, batch, design)
        slopes = _slopes(evaluation, coef)
    functions = evaluation.functions
    owners = np.repeat(
        formulas.unknowns, [1] * len(functions.linear) + [x.size for x in functions.components]
    )
    used = np.hstack(
        [np.ones(len(functions.linear), bool), *(span(x.terms()).kept[0] for x in functions.components)]
    )
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    unit = np.asarray(np.linalg.qr((slopes / np.where(lengths > 0, lengths, 1)).T, mode="r"))

    def null_space(rows: Array) -> Array:
        _, values, vectors = np.linalg.svd(unit[:, rows])
        return vectors[(values > _NULL).sum() :]

    flat, shifts = null_space(used), []
    for j in (j for j, location in enumerate(locations) if location.anchor is None):
        others = used & (owners != formulas.functions[j])
        constant = np.arange(len(used)) == functions.first_row(j)
        shifts += [j] * (len(null_space(others | constant)) > len(null_space(others)))
    involved = owners[used][(np.abs(flat) > 1e-6).any(0)]
    return _Flat(len(flat), list(dict.fromkeys(map(str, involved))), shifts)


def _slopes(evaluation: Evaluation, coef: Array) -> Array:
    """``(k, q n)``, with each expression's in units of their own."""
    slopes = evaluation.slopes(coef)[0]
    spread = evaluation.values(coef)[0].std(-1, keepdims=True)
    return (slopes / np.where(spread > 0, spread, 1)).reshape(len(slopes), -1)


def _general_position(formulas: Formulas, batch: Batch, design: Design) -> tuple[Evaluation, Array]:
    """Near the start, with each coefficient moved so that the expressions change by a part of their spread."""
    for default in (0.0, 1.0, 0.5):
        evaluation, coef = started(formulas, batch, design, _QUADRATIC, default)
        if not np.isfinite(_slopes(evaluation, coef)).all() or not np.isfinite(evaluation.values(coef)).all():
            continue
        rng, waiting = np.random.default_rng(0), np.ones(coef.shape[1], bool)
        for attempt in range(5):  # a coefficient may have no slope, or no sieve term, until others have moved
            sizes = np.sqrt((_slopes(evaluation, coef) ** 2).mean(-1))
            moves = waiting & ((sizes > 1e-12 * sizes.max()) if attempt else (sizes > 0))
            moves = moves if moves.any() else waiting
            step = moves * rng.uniform(0.1, 0.3, len(sizes)) / np.where(sizes > 0, sizes, 1)
            while not np.isfinite(_slopes(evaluation, coef + step)).all() and step.any():
                step = step / 4
            evaluation, coef = evaluation.followed(coef + step, design, _QUADRATIC)
            waiting &= ~moves | (sizes == 0)
            if not waiting.any():
                break
        return evaluation, coef
    raise SimlabError(
        f"the {formulas.role} or its slope is not finite with the unknowns at their starts, at 0, or at 1; "
        f"set method.start, as in method.start.{formulas.unknowns[0]}=2"
    )
