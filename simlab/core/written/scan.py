"""The search for the least of a written criterion's minima.

A parameter that shapes a term, as c does in ``b * max(x - c, 0)``, can give a criterion many local minima. A `Scan`
tries such parameters at values that fill their scales (`scales`), and fits the other unknowns at each trial. Local
searches then start from the lowest valleys. That is no proof that the best of them is the global minimum.

A scan knows the criterion only through its `LocalSearch`. `shape_scan` chooses what to scan in a sieve model, and
`scanned_minimum` is the whole search for a few finite parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np

from ...expressions.graph import Graph, Node
from ...fields import Array
from ..numerics.gauss_newton import Function, Minimum
from ..numerics.newton import Bounds
from ..numerics.scan import LocalSearch, Separable, even_points, valleys
from .evaluation import Evaluation
from .formulas import Formulas
from .scales import AtShare, Evaluate, Scale, Use, linear_unknowns, parameter_uses, plain_number

_FIT_STEPS = 3  # of the other unknowns at a trial, where they cannot be solved for
_SEARCH_STEPS = 25  # from each valley; only the best search goes on to its end
_TIE = 1e-7  # of the criterion: minima that differ by less are the same curve, or equally good roots


@dataclass(frozen=True, eq=False)
class Scan:
    """Which parameters of a graph are scanned, and on what scales."""

    graph: Graph
    parameters: Sequence[Node]  # all of them, which lead the coefficients in this order
    uses: Sequence[Use]  # of the scanned ones
    last_resort: bool = False  # it is needed only where a search from 0 fails

    @cached_property
    def positions(self) -> list[int]:
        """Where the scanned parameters lie among the coefficients."""
        return [self.parameters.index(use.parameter) for use in self.uses]

    @property
    def kinked(self) -> bool:
        return any(use.kinked for use in self.uses)

    def minimum(
        self, evaluate: Evaluate, search: LocalSearch, start: Array, cycles: int, bounds: Bounds | None = None
    ) -> Minimum:
        """Return the best of the searches from the ``(R, k)`` `start` and from the scan's valleys.

        Waves are tried up to so many `cycles` over the data.
        """
        with np.errstate(all="ignore"):
            return _BatchScan(self, evaluate, search, start, cycles, bounds).minimum()

    def typical(self, evaluate: Evaluate, start: Array) -> Iterator[Array]:
        """Yield a few ``(R, k)`` coefficients at which each shape bends among the data, and no two are alike."""
        for rate_share, location_share in ((0.8, 0.45), (0.8, 0.85), (0.8, 0.1), (0.15, 0.45)):
            coef = start.copy()
            coef[:, self.positions] = 1
            for j, scale in enumerate(self.scales(evaluate, cycles=3)):
                share = location_share if scale.use.shifts else rate_share
                factor = scale.factor_values(coef)(share + 0.1 * j / len(self.uses))
                coef[:, self.positions[j]] = scale.parameter(coef, factor)
            yield coef

    def scales(self, evaluate: Evaluate, cycles: float) -> list[Scale]:
        """Return the scale of each scanned parameter."""
        shifted = {use.argument for use in self.uses if use.shifts}
        return [Scale(self.graph, use, evaluate, cycles, use.argument not in shifted) for use in self.uses]


@lru_cache(16)
def shape_scan(formulas: Formulas, given_starts: tuple[str, ...]) -> Scan | None:
    """Return the scan of the parameters that shape a term and have no start; None if there are none.

    The coefficients of an index, as in a probit, are not scanned, since a search from 0 has no scale. For that
    reason the scan is only a `last_resort` if the terms are like ``b * exp(c * x)``.
    """
    if formulas.forms:
        return None
    graph, parameters = formulas.graph, formulas.parameters
    inside_functions = [use for use in _uses(formulas) if _is_inside_known_function(formulas, use)]
    of_terms = [use for use in inside_functions if use.periodic or _shapes_term(formulas, use)]
    placed_arguments = {use.argument for use in inside_functions if use.offset and not use.kinked}
    shapes = of_terms or [use for use in inside_functions if use.argument in placed_arguments]
    scanned = [use for use in shapes if formulas.names[parameters.index(use.parameter)] not in given_starts]
    if not scanned:
        return None

    def needs_scan(use: Use) -> bool:
        is_curved = bool(
            graph.dependent_parts([graph.differentiate(use.argument, use.parameter)], parameters)
        )
        if use.kinked or use.periodic:
            return True
        if scanned != of_terms:  # a start for one smooth shape, as for a mixture's mean, chooses the minimum
            return False
        has_rivals = any(other.function != use.function for other in of_terms)
        return use.offset or use.kind == "base" or is_curved or has_rivals

    return Scan(graph, parameters, scanned, last_resort=not any(map(needs_scan, scanned)))


def scanned_minimum(
    formulas: Formulas,
    evaluate: Evaluate,
    residuals: Function,
    jacobian: Function,
    start: Array,
    n: int,
    bounds: Bounds | None = None,
) -> Minimum:
    """Return the minimum of ``|residuals|^2`` in the leading parameters, as many as the ``(R, p)`` start has.

    Those that enter the formulas linearly are solved for. The others are scanned, unless they have a start.
    """
    parameters = formulas.parameters[: start.shape[1]]
    linear = linear_unknowns(formulas.graph, formulas.outputs, [[node] for node in parameters])
    scanned = [
        node for j, node in enumerate(parameters) if not linear[j] and formulas.names[j] not in formulas.start
    ]
    scan = Scan(formulas.graph, parameters, [use for use in _uses(formulas) if use.parameter in scanned])
    search = Separable(residuals, jacobian, np.array(linear), bounds)
    return scan.minimum(evaluate, search, start, most_cycles(n), bounds)


def most_cycles(n: int) -> int:
    """Return the most cycles of a wave to try on n rows: all that a grid can show, unless that would take minutes."""
    return int(np.clip(n / 2, 64, max(2.5e8 / n, 512)))


def linear_coefficients(evaluation: Evaluation, nodes: Sequence[Node] | None = None) -> Array:
    """Return the ``(k,)`` mask of the coefficients in which the expressions, or other nodes, are jointly affine."""
    formulas = evaluation.formulas
    count = len(formulas.functions)
    functions = [formulas.calls(j) for j in range(count)]
    parameters = [[node] for node in formulas.parameters]
    linear = linear_unknowns(formulas.graph, nodes or formulas.outputs, functions + parameters)
    sizes = [component.size for component in evaluation.functions.components]
    return np.hstack([linear[count:], np.repeat(linear[:count], sizes)]).astype(bool)


def unstarted_frequencies(formulas: Formulas) -> list[str]:
    """Return the names of the parameters that set the frequency of a wave, and have no start."""
    frequencies = [use.parameter for use in _uses(formulas) if use.kind == "frequency"]
    named = zip(formulas.names, formulas.parameters, strict=False)
    return [name for name, node in named if node in frequencies and name not in formulas.start]


def _uses(formulas: Formulas) -> list[Use]:
    data = [formulas.graph.variable(name) for name in formulas.variables(formulas.outputs)]
    return parameter_uses(formulas.graph, formulas.outputs, formulas.parameters, data)


def _is_inside_known_function(formulas: Formulas, use: Use) -> bool:
    """Return whether the parameter acts on the data in a function, such as exp, that holds no unknown function."""
    if use.function is None or use.kind == "number":
        return False
    return set(formulas.sources([use.function])) <= set(formulas.parameters)


def _shapes_term(formulas: Formulas, use: Use) -> bool:
    """Return whether the use's function is multiplied by, or added to, an unknown that enters linearly there."""
    assert use.function is not None
    graph = formulas.graph
    inside = formulas.sources([use.function])
    for enclosing in sorted(graph.dependent_parts(formulas.outputs, [use.function])):
        for source in formulas.sources([enclosing]):
            if source not in inside and linear_unknowns(graph, [enclosing], [[source]])[0]:
                return True
    return False


class _BatchScan:
    """A scan of one batch, of p parameters. Each stage takes the best minimum so far, and returns a better one.

    A *group* is the scanned parameters that share a function, such as a wave's frequency and phase. They are known by
    their places j among the `uses`. *Trials* are ``(count, R, p)`` values of the scanned parameters.
    """

    def __init__(
        self,
        scan: Scan,
        evaluate: Evaluate,
        search: LocalSearch,
        start: Array,
        cycles: int,
        bounds: Bounds | None,
    ) -> None:
        self.parameters = scan.parameters
        self.uses = scan.uses
        self.positions = scan.positions
        self.scales = scan.scales(evaluate, cycles)
        self.search = search
        self.start = start
        self.cycles = cycles
        self.bounds = bounds
        self.none_held = self._mask([])
        self.scanned = self._mask(self.positions)
        self.rounding = np.full(len(start), np.nan)  # the error in a criterion that is zero at its minimum
        self._latest_factors: dict[Scale, tuple[bytes, AtShare]] = {}

    def minimum(self) -> Minimum:
        p = len(self.uses)
        if not p:
            return self.search(self.start, self.none_held, None)
        best = self.search(self.start, self.none_held, _SEARCH_STEPS)
        neutral = np.where(self.scanned, 1.0, self.start)
        best = self._search_valleys(best, self._trials(neutral, range(p)), p, searches=min(1 + 2 * p, 8))
        best = self._search_valleys(best, self._plain_trials(), p, searches=1)
        best = self._rescan_rugged(best)
        best = self._finish(best.coef)
        return self._by_convention(best)

    def _mask(self, positions: Sequence[int]) -> Array:
        return np.isin(np.arange(self.start.shape[1]), positions)

    def _group(self, j: int) -> tuple[int, ...]:
        return tuple(i for i, use in enumerate(self.uses) if use.function == self.uses[j].function)

    def _positions_of(self, group: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.positions[j] for j in group)

    # Trials

    def _trials(self, given: Array, varied: Sequence[int]) -> Array:
        """Return trials in which the `varied` parameters fill their scales, and the others stay as `given`."""
        points = even_points(self._trial_count([self.uses[j] for j in varied]), len(varied))
        trials = np.empty((len(points), len(given), len(self.uses)))
        for row, shares in enumerate(points):
            coef = given.copy()
            for j, share in zip(varied, shares, strict=True):
                scale = self.scales[j]
                value = scale.parameter(coef, self._factor_values(scale, coef)(share))
                coef[:, self.positions[j]] = np.where(np.isfinite(value), value, plain_number(share))
            trials[row] = coef[:, self.positions]
        return trials

    def _trial_count(self, varied: Sequence[Use]) -> int:
        p = len(varied)
        count = min(48 * p**2, 128 * p)
        if any(use.kinked for use in varied):
            count = max(count, 128)
        if any(use.kind == "frequency" for use in varied):
            count = max(count, 4 * self.cycles * min(p, 2))
        return count

    def _factor_values(self, scale: Scale, coef: Array) -> AtShare:
        """Return `Scale.factor_values`. That sorts the data, so it is kept until its argument's parameters change."""
        inputs = [j for j, node in enumerate(self.parameters) if node in scale.argument_parts]
        key = coef[:, inputs].tobytes()
        if scale not in self._latest_factors or self._latest_factors[scale][0] != key:
            self._latest_factors[scale] = key, scale.factor_values(coef)
        return self._latest_factors[scale][1]

    def _plain_trials(self) -> Array:
        """Return trials of numbers without units, as shares and elasticities are; or of values across any bounds."""
        p = len(self.uses)
        points = even_points(128 * p if self.bounds else 32 * p, p)
        values = plain_number(points)
        if self.bounds:
            low, high = self.bounds[0][self.positions], self.bounds[1][self.positions]
            values = np.where(np.isfinite(high - low), low + points * (high - low), values)
        return np.repeat(values[:, None], len(self.start), 1)

    # Searches

    def _search_valleys(self, best: Minimum, trials: Array, dimensions: int, searches: int) -> Minimum:
        """Search from the lowest valleys of the trials, which fill a cube of so many dimensions."""
        profile, lowest = self._profile(trials)
        ordered = np.sort(profile, 0)
        first_decile = np.nan_to_num(ordered[len(profile) // 10], nan=np.nan, posinf=np.nan)
        self.rounding = np.fmin(self.rounding, 1e-14 * np.abs(first_decile))
        if dimensions == 1:  # a line is scanned so finely that a shallow valley hides no deep minimum
            floor, median = np.fmin(ordered[0], best.value), ordered[len(profile) // 2]
            profile = np.where(profile > (floor + median) / 2, np.inf, profile)

        for rows in valleys(profile, dimensions, searches):  # each replication's next valley, or -1
            if (rows < 0).all():
                break
            trial = np.where(rows[:, None] < 0, np.nan, trials[rows, np.arange(len(rows))])
            start = self._fit_others(trial, lowest.coef).coef
            best = self._better(best, self.search(start, self.none_held, _SEARCH_STEPS))
        return best

    def _profile(self, trials: Array) -> tuple[Array, Minimum]:
        """Return the criterion at each trial, ``(count, R)``, and the lowest fit, from which each next one starts."""
        count = len(self.start)
        lowest = Minimum(self.start, np.full(count, np.inf), np.zeros(count, bool))
        profile = np.empty(trials.shape[:2])
        for row, trial in enumerate(trials):
            fit = self._fit_others(trial, lowest.coef)
            profile[row] = fit.value
            lowest = lowest.or_better(fit)
        return profile, lowest

    def _fit_others(self, trial: Array, start: Array) -> Minimum:
        """Return the fit with the scanned parameters held at their ``(R, p)`` trial values."""
        coef = start.copy()
        coef[:, self.positions] = trial
        return self.search(coef, self.scanned, _FIT_STEPS)

    def _better(self, best: Minimum, other: Minimum) -> Minimum:
        """Return the lower of two minima. In a tie the first stays, unless the other has fewer negative rates."""
        same_curve = np.abs(other.value - best.value) <= _TIE * np.abs(best.value)
        is_tidier = same_curve & (self._negative_rates(other) < self._negative_rates(best))
        best = best.or_better(replace(other, value=np.where(self._tied(best, other), np.inf, other.value)))
        return _with_coef(best, other.coef, is_tidier)

    def _negative_rates(self, minimum: Minimum) -> Array:
        rates = [position for position, use in zip(self.positions, self.uses, strict=True) if not use.shifts]
        return np.asarray((minimum.coef[:, rates] < 0).sum(-1))

    def _tied(self, best: Minimum, other: Minimum) -> Array:
        gap = np.abs(other.value - best.value)
        return np.isfinite(gap) & (gap <= np.fmax(_TIE * np.abs(best.value), self.rounding))

    def _rescan_rugged(self, best: Minimum) -> Minimum:
        """Scan each kink and each wave by itself, and then more finely, as a joint scan is too coarse for them."""
        rugged = sorted(
            {self._group(j) for j, use in enumerate(self.uses) if use.kinked or use.kind == "frequency"}
        )
        for group in rugged:
            if len(group) < len(self.uses):
                best = self._search_valleys(best, self._trials(best.coef, group), len(group), searches=2)
            for other in rugged:
                if len(other) < len(group):  # a wave with a phase may have taken the place of one without
                    given = best.coef.copy()
                    given[:, self.positions[other[0]]] = best.coef[:, self.positions[group[0]]]
                    best = self._search_valleys(best, self._trials(given, group), len(group), searches=2)
        for j, use in enumerate(self.uses):
            if use.kinked and use.shifts:  # every observation is a corner of the criterion
                best = self._zoom(best, j, width=1 / 30, count=40)
            if use.kind == "frequency" and len(self._group(j)) == 1:  # far from zero, it also sets the phase
                best = self._zoom(best, j, width=1 / self.cycles, count=256)
                best = self._zoom(best, j, width=1 / (16 * self.cycles), count=64)
        return best

    def _zoom(self, best: Minimum, j: int, width: float, count: int) -> Minimum:
        """Scan one parameter finely, over the share `width` of its scale on each side of its best value."""
        scale = self.scales[j]
        factor_at = self._factor_values(scale, best.coef)
        power = -1 if scale.divides else 1  # the argument is linear in this power of the factor
        centre = scale.evaluate(best.coef, scale.use.factor)[:, 0] ** power
        reach = width * (factor_at(0.75) ** power - factor_at(0.25) ** power) / 0.5
        trials = np.tile(best.coef[:, self.positions], (count, 1, 1))
        for row, (share,) in enumerate(even_points(count, 1)):
            trials[row, :, j] = scale.parameter(best.coef, (centre + (2 * share - 1) * reach) ** power)
        return self._search_valleys(best, trials, 1, searches=3)

    def _finish(self, start: Array) -> Minimum:
        """Run a search to its end. It often stalls on a kink, so the rest is then fitted with the kinks held."""
        minimum = self.search(start, self.none_held, None)
        kinks = [position for position, use in zip(self.positions, self.uses, strict=True) if use.kinked]
        if not kinks:
            return minimum
        if len(kinks) > 1:
            for position in kinks:
                minimum = self.search(minimum.coef, self._mask([position]), _SEARCH_STEPS)
        return self.search(minimum.coef, self._mask(kinks), None)

    # Conventions

    def _by_convention(self, best: Minimum) -> Minimum:
        """Choose among the parameters that give the same curve, so that the choice is not left to chance."""
        best = self._with_positive_rates(best)
        best = self._with_principal_phases(best)
        return self._with_ascending_terms(best)

    def _with_positive_rates(self, best: Minimum) -> Minimum:
        """Turn the sign of each group's first rate where it is negative: alone, or with the whole group."""
        for j in range(len(self.uses)):
            group = self._group(j)
            rates = [i for i in group if not self.uses[i].shifts]
            if not rates or rates[0] != j:
                continue
            for turned in sorted({(j,), group}):
                signs = np.where(self._mask(self._positions_of(turned)), -1, 1)
                best = self._restated(best, best.coef * signs, wanted=best.coef[:, self.positions[j]] < 0)
        return best

    def _with_principal_phases(self, best: Minimum) -> Minimum:
        """Bring each phase between -pi and pi, and add half a turn where that makes an amplitude positive."""

        def turned(best: Minimum, j: int, half_turns: int) -> Minimum:
            position = self.positions[j]
            coef = best.coef.copy()
            coef[:, position] = self.scales[j].turned_phase(coef, half_turns)
            return self._restated(best, coef, wanted=coef[:, position] != best.coef[:, position])

        def negative_amplitudes(minimum: Minimum) -> Array:
            return np.asarray((minimum.coef[:, ~self.scanned] < 0).sum(-1))

        for j, use in enumerate(self.uses):
            if use.kind == "phase":
                best = turned(best, j, 0)
                opposite = turned(best, j, 1)
                best = _with_coef(
                    best, opposite.coef, negative_amplitudes(opposite) < negative_amplitudes(best)
                )
        return best

    def _with_ascending_terms(self, best: Minimum) -> Minimum:
        """Exchange like terms, such as two kinks, so that their first parameters ascend."""
        groups = sorted({self._positions_of(self._group(j)) for j in range(len(self.uses))})
        for first, second in combinations(groups, 2):
            if len(first) == len(second):
                coef = best.coef.copy()
                coef[:, [*first, *second]] = coef[:, [*second, *first]]
                best = self._restated(best, coef, wanted=best.coef[:, first[0]] > best.coef[:, second[0]])
        return best

    def _restated(self, best: Minimum, coef: Array, wanted: Array) -> Minimum:
        """Return the minimum with the scanned parameters of `coef`, where that is `wanted` and fits just as well."""
        if not wanted.any():
            return best
        other = self.search(np.where(wanted[:, None], coef, np.nan), self.scanned, 100)
        return _with_coef(best, other.coef, wanted & self._tied(best, other))


def _with_coef(minimum: Minimum, coef: Array, where: Array) -> Minimum:
    """Return the minimum with other coefficients in some replications."""
    return replace(minimum, coef=np.where(where[:, None], coef, minimum.coef))
