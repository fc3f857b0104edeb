"""The search for the minimum of a written criterion, which M-estimation and minimum distance share.

A criterion brings its local search. `search_from_starts` runs it from one start after another, scans the parameters
that shape a term (`written.scan`), and lets sieves follow arguments that move (`written.moving_sieves`).
The rest of the file serves two keys that these criteria have in common, `bounds` and `nodes`.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....errors import SimlabError, unknown
from ....fields import Array, Interval, Named
from ...batch import Batch
from ...design import Design, Dimension
from ...method import DIAGNOSTIC, Columns
from ...model.model import Model
from ...model.targets import check_interval
from ...numerics.fit import Problems
from ...numerics.gauss_newton import Minimum
from ...numerics.newton import Bounds
from ...numerics.scan import LocalSearch
from ...sieves.polynomial import Polynomial
from ...written.evaluation import Evaluation
from ...written.forms import Density
from ...written.formulas import Formulas
from ...written.moving_sieves import move_sieves, restandardise_densities, starting_position
from ...written.scan import most_cycles, shape_scan

# A criterion's search from an (R, k) start. It has not converged where the Jacobian is singular.
Descend = Callable[[Evaluation, Array], Minimum]


@dataclass(frozen=True)
class ScanSettings:
    """What a scan needs to know of a criterion."""

    local_search: Callable[[Evaluation, Array], LocalSearch]
    given_starts: Collection[str]  # the user's, whose parameters are not scanned
    bounds: Named[Interval]
    is_stand_in: bool = False  # the local search is of another criterion, and only gives a start


class _Start(NamedTuple):
    """Where an attempt begins."""

    evaluation: Evaluation
    coef: Array  # (R, k), NaN for the replications that take no part
    on_kink: (
        Array  # (R,): a scan has shown it to be a minimum on a kink, where a smooth search cannot converge
    )


def search_from_starts(
    batch: Batch, model: Model, dimension: Dimension, descend: Descend, scanning: ScanSettings | None = None
) -> tuple[Evaluation, Minimum]:
    """Return each replication's first attempt that converges, with the evaluation whose coefficients it holds.

    Unknowns without a start begin at 0, and those that shape a term are scanned. Where that fails, as it does for
    ``a * b``, they begin again at 1. A likelihood has a third try at 0.5, as its shares are on their edge at 0 and 1.
    """
    formulas, design = model.formulas, model.regressors.design
    assert formulas is not None
    sieve_moves = _sieve_moves(formulas, design)
    scan = shape_scan(formulas, tuple(scanning.given_starts)) if scanning else None

    def begin(default: float, use_scan: bool, taking_part: Array) -> _Start:
        evaluation, coef = starting_position(formulas, batch, design, dimension, default)
        coef = np.where(taking_part[:, None], coef, np.nan)
        if not (use_scan and scan and scanning):
            return _Start(evaluation, coef, np.zeros(batch.count, bool))
        local_search = scanning.local_search(evaluation, coef)
        bounds = coefficient_bounds(evaluation, scanning.bounds)
        best = scan.minimum(evaluation.value, local_search, coef, most_cycles(batch.n), bounds)
        on_kink = best.converged & (scan.kinked and not scanning.is_stand_in)
        return _Start(evaluation, np.where(taking_part[:, None], best.coef, np.nan), on_kink)

    def finish(start: _Start) -> tuple[Evaluation, Minimum]:
        evaluation = start.evaluation
        minimum = descend(evaluation, start.coef)
        for _ in range(sieve_moves):
            evaluation, coef = move_sieves(
                *restandardise_densities(evaluation, minimum.coef), design, dimension
            )
            minimum = descend(evaluation, coef)
        converged = minimum.converged | (start.on_kink & np.isfinite(minimum.value))
        return evaluation, replace(minimum, converged=converged)

    scan_first = scan is not None and not scan.last_resort
    retries = []  # each a default start, and whether to scan
    if scan and scan.last_resort:
        retries.append((0.0, True))
    if any(name not in formulas.start for name in formulas.unknowns):
        retries.append((1.0, scan_first))
        if formulas.role == "loglik":
            retries.append((0.5, scan_first))

    start = begin(0.0, scan_first, np.ones(batch.count, bool))
    evaluation, minimum = finish(start)
    defaults = np.zeros(batch.count)
    failing = ~minimum.converged
    for default, use_scan in retries:
        if not failing.any():
            break
        retry = begin(default, use_scan, failing)
        mended = failing & finish(retry)[1].converged
        defaults[mended] = default
        start.coef[mended] = retry.coef[mended]
        start.on_kink[mended] = retry.on_kink[mended]
        failing = failing & ~mended
    if (failing == ~minimum.converged).all():
        return evaluation, minimum

    # The sieves depend on the start, so one last search, from each replication's best, brings all into one evaluation.
    evaluation, _ = starting_position(formulas, batch, design, dimension, defaults)
    return finish(start._replace(evaluation=evaluation))


def _sieve_moves(formulas: Formulas, design: Design) -> int:
    """Return how often the sieves follow their arguments. Once does for polynomials, whose span stays the same."""
    families = [
        function.sieve.family for j, function in enumerate(design.sieves) if formulas.derivative_order(j)
    ]
    return max((1 if issubclass(family, Polynomial) else 2 for family in families), default=0)


def start_inside_bounds(formulas: Formulas, bounds: Named[Interval]) -> Formulas:
    """Check the bounds, and return the formulas with a start for each parameter whose bounds exclude zero."""
    starts: dict[str, float] = {}
    for name, (low, high) in bounds.items():
        if name not in formulas.names:
            raise unknown("parameter", name, formulas.names, "method.bounds")
        check_interval((low, high), f"method.bounds.{name}")
        if not low <= formulas.start.get(name, low) <= high:
            raise SimlabError(
                f"method.start.{name}={formulas.start[name]:g} is outside its bounds; move it inside"
            )
        margin = min(1, (high - low) / 2)
        if low >= 0:
            starts[name] = low + margin
        elif high <= 0:
            starts[name] = high - margin
    return replace(formulas, start=Named(starts | formulas.start))


def coefficient_bounds(evaluation: Evaluation, bounds: Named[Interval]) -> Bounds | None:
    """Return the lower and the upper bounds of all coefficients, each ``(k,)``; None if no parameter has any."""
    if not bounds:
        return None
    lower = np.full(evaluation.functions.size, -np.inf)
    upper = np.full(evaluation.functions.size, np.inf)
    for name, interval in bounds.items():
        position = evaluation.formulas.names.index(name)
        lower[position], upper[position] = interval
    return lower, upper


def bound_columns(evaluation: Evaluation, coef: Array, bounds: Named[Interval]) -> Columns:
    """Return a column for each bounded parameter, which is 1 where its estimate lies on a bound."""
    names = evaluation.formulas.names
    return {
        f"{name}/{DIAGNOSTIC}at_bound": np.isin(coef[:, names.index(name)], interval).astype(float)
        for name, interval in bounds.items()
    }


def integration_problems(evaluation: Evaluation, coef: Array) -> Problems:
    """Return the replications whose integrals are too rough.

    In those, half as many nodes again move an expression by a twentieth of the standard error of its mean.
    """
    formulas = evaluation.formulas
    if not formulas.integrates:
        return {}
    nodes = formulas.nodes * 3 // 2 + 1
    forms = [replace(form, nodes=nodes) if isinstance(form, Density) else form for form in formulas.forms]
    finer_formulas = replace(formulas, nodes=nodes, forms=tuple(forms))
    finer = Evaluation(
        finer_formulas, evaluation.batch, evaluation.functions.components, evaluation.constants
    )

    values = evaluation.values(coef)
    change = np.abs(finer.values(coef) - values).mean(-1)
    too_rough = change > 0.05 * values.std(-1) / np.sqrt(values.shape[-1])
    return {f"an integral is not accurate with method.nodes={formulas.nodes}; raise it": too_rough.any(-1)}
