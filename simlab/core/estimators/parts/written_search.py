"""The rounds of a search over written expressions: starts, scans, and sieves that follow their arguments.

What criteria of written expressions share: bounds on parameters, and a check of their integrals.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from ....errors import SimlabError, unknown
from ....expressions.graph import Node
from ....fields import Array, Interval, Named
from ...batch import Batch
from ...design import Dimension
from ...method import DIAGNOSTIC, Columns
from ...model.model import Model
from ...model.targets import check_interval
from ...numerics.fit import Problems
from ...numerics.gauss_newton import Minimum
from ...numerics.linalg import Span
from ...numerics.scan import LocalSearch, Separable
from ...objectives.distance import Nonlinear
from ...sieves.polynomial import Polynomial
from ...written.evaluation import Evaluation
from ...written.forms import Density
from ...written.formulas import Formulas
from ...written.moving_sieves import followed, standardised, started
from ...written.scan import evaluator, linear_coefficients, most_cycles, shape_scan
from ...written.steps import Switches


def started_inside(formulas: Formulas, bounds: Named[Interval]) -> Formulas:
    """With a start for each parameter whose bounds exclude zero."""
    inside: dict[str, float] = {}
    for name, (low, high) in bounds.items():
        if name not in formulas.names:
            raise unknown("parameter", name, formulas.names, "method.bounds")
        check_interval((low, high), f"method.bounds.{name}")
        if not low <= formulas.start.get(name, low) <= high:
            raise SimlabError(
                f"method.start.{name}={formulas.start[name]:g} is outside its bounds; move it inside"
            )
        margin = min(1, (high - low) / 2)
        inside |= {} if low < 0 < high else {name: low + margin if low >= 0 else high - margin}
    return replace(formulas, start=Named(inside | formulas.start))


def limits(evaluation: Evaluation, bounds: Named[Interval]) -> tuple[Array, Array] | None:
    """The least and the most of every coefficient."""
    found = np.tile([[-np.inf], [np.inf]], evaluation.functions.size)
    for name, interval in bounds.items():
        found[:, evaluation.formulas.names.index(name)] = interval
    return (found[0], found[1]) if bounds else None


def at_bounds(evaluation: Evaluation, coef: Array, bounds: Named[Interval]) -> Columns:
    return {
        f"{name}/{DIAGNOSTIC}at_bound": np.isin(coef[:, evaluation.formulas.names.index(name)], ends) * 1.0
        for name, ends in bounds.items()
    }


def integrates(formulas: Formulas) -> bool:
    return any(
        block.nodes for x in formulas.graph.parts(formulas.outputs) if (block := formulas.graph.block(x))
    )


def rough_integrals(evaluation: Evaluation, coef: Array) -> Problems:
    """Where half as many nodes again move an expression by a twentieth of its mean's standard error."""
    if not integrates(formulas := evaluation.formulas):
        return {}
    nodes = formulas.nodes * 3 // 2 + 1
    forms = tuple(
        replace(form, nodes=nodes) if isinstance(form, Density) else form for form in formulas.forms
    )
    finer = Evaluation(
        replace(formulas, nodes=nodes, forms=forms),
        evaluation.batch,
        evaluation.functions.components,
        evaluation.constants,
    )
    parts = evaluation.values(coef)
    rough = np.abs(finer.values(coef) - parts).mean(-1) > 0.05 * parts.std(-1) / np.sqrt(parts.shape[-1])
    return {f"an integral is not accurate with method.nodes={formulas.nodes}; raise it": rough.any(-1)}


Descend = Callable[[Evaluation, Array], Minimum]  # from a start; it has not converged where it is singular


@dataclass(frozen=True)
class Scanning:
    """What a scan needs of a criterion: its local search, the starts that the user gave, and the bounds."""

    search: Callable[[Evaluation, Array], LocalSearch]
    given: Collection[str]
    bounds: Named[Interval]
    stand_in: bool = False  # the search is of another criterion, which only gives a start


def distance_search(evaluation: Evaluation, criterion: Nonlinear) -> LocalSearch:
    def residuals(coef: Array) -> Array:
        return criterion.penalised(criterion.moments(coef, 1.0), coef)

    def jacobian(coef: Array) -> Array:
        slopes = criterion.moment_jacobian(coef, 1.0)
        return slopes if criterion.root is None else np.concatenate([slopes, criterion.root], -1)

    return Separable(residuals, jacobian, linear_coefficients(evaluation), criterion.bounds)


def is_quantile(switches: Switches) -> bool:
    """Whether the model has one step, and all of its unknowns lie in that step's index."""
    formulas = switches.formulas
    return len(switches.indices) == 1 and formulas.sources(switches.indices) == formulas.sources(
        formulas.outputs
    )


def index_search(evaluation: Evaluation, start: Array, index: Node, instruments: Span) -> LocalSearch:
    """Minimum distance for the index of a step, as y - h(x) is of ``y <= h(x)``, with its wild values trimmed."""
    values = evaluation.values(start, [index])[:, 0]
    low, high = np.quantile(values, [0.1, 0.9], axis=-1, keepdims=True)
    excess = values - np.clip(values, 2 * low - high, 2 * high - low)
    return Separable(
        lambda coef: instruments.coordinates(evaluation.values(coef, [index])[:, 0] - excess),
        lambda coef: instruments.coordinates(evaluation.jacobian(coef, [index])[:, :, 0]),
        linear_coefficients(evaluation, [index]),
    )


def searched(
    batch: Batch, model: Model, dimension: Dimension, descend: Descend, scanning: Scanning | None = None
) -> tuple[Evaluation, Minimum]:
    """Each replication keeps the first attempt that converges.

    Unknowns without a start begin at 0, and those that shape a term are scanned. Where that fails, as it does for
    ``a * b``, they begin again at 1. A likelihood has a third try at 0.5, as its shares are on their edge at 0 and 1.
    """
    formulas, design = model.formulas, model.regressors.design
    assert formulas is not None
    moving = [own.sieve for j, own in enumerate(design.sieves) if formulas.order(j)]
    rounds = max((1 if issubclass(sieve.family, Polynomial) else 2 for sieve in moving), default=0)
    scan = shape_scan(formulas, tuple(scanning.given)) if scanning else None

    def begin(default: float, scanned: bool, wanted: Array) -> tuple[Evaluation, Array, Array]:
        """With the start, and whether that is known to be a minimum on a corner."""
        evaluation, start = started(formulas, batch, design, dimension, default)
        start = np.where(wanted[:, None], start, np.nan)
        if not (scanned and scan and scanning):
            return evaluation, start, np.zeros(batch.count, bool)
        search, bounds = scanning.search(evaluation, start), limits(evaluation, scanning.bounds)
        best = scan.minimum(evaluator(evaluation), search, start, most_cycles(batch.n), bounds)
        cornered = best.converged & (scan.kinked and not scanning.stand_in)
        return evaluation, np.where(wanted[:, None], best.coef, np.nan), cornered

    def finish(evaluation: Evaluation, start: Array, cornered: Array) -> tuple[Evaluation, Minimum]:
        found = descend(evaluation, start)
        for _ in range(rounds):
            evaluation, start = followed(*standardised(evaluation, found.coef), design, dimension)
            found = descend(evaluation, start)
        return evaluation, replace(found, converged=found.converged | (cornered & np.isfinite(found.value)))

    always = scan is not None and not scan.last_resort
    retries = [(0.0, True)] if scan and not always else []
    if not formulas.start.keys() >= set(formulas.unknowns):
        retries += [(default, always) for default in ((1.0, 0.5) if formulas.role == "loglik" else (1.0,))]

    evaluation, starts, cornered = begin(0.0, always, np.ones(batch.count, bool))
    evaluation, found = finish(evaluation, starts, cornered)
    defaults, waiting = np.zeros(batch.count), ~found.converged
    for default, scanned in retries:
        if not waiting.any():
            break
        position = begin(default, scanned, waiting)
        mended = waiting & finish(*position)[1].converged
        defaults[mended], starts[mended], cornered[mended] = default, position[1][mended], position[2][mended]
        waiting = waiting & ~mended
    if (waiting == ~found.converged).all():
        return evaluation, found
    return finish(started(formulas, batch, design, dimension, defaults)[0], starts, cornered)
