"""The search for the least of a written criterion's minima.

The parameters that shape a curve are scanned on the scales of the data, with the other unknowns fitted at each
trial. Local searches then start from the lowest valleys. That is no proof that their best is the global minimum.
"""

from collections.abc import Callable, Iterator, Sequence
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
from .scales import Evaluate, Scale, Use, linear_unknowns, plain_number, uses

_FIT_STEPS = 3  # of the other unknowns at a trial, where they cannot be solved for
_SEARCH_STEPS = 25  # from each valley; only the best search goes on to its end
_TIE = 1e-7  # of the criterion: minima that differ by less are the same curve, or equally good roots


@dataclass(frozen=True, eq=False)
class Scan:
    """The `uses` of the scanned parameters. All `parameters` lead the coefficients, in their order."""

    graph: Graph
    parameters: Sequence[Node]
    uses: Sequence[Use]
    last_resort: bool = False  # it is needed only where a search from 0 fails

    @cached_property
    def positions(self) -> list[int]:
        return [self.parameters.index(use.parameter) for use in self.uses]

    @property
    def kinked(self) -> bool:
        return any(use.kinked for use in self.uses)

    def scales(self, evaluate: Evaluate, cycles: float) -> list[Scale]:
        shifted = {use.argument for use in self.uses if use.shifts}
        return [Scale(self.graph, use, evaluate, cycles, use.argument not in shifted) for use in self.uses]

    def typical(self, evaluate: Evaluate, start: Array) -> Iterator[Array]:
        """A few ``(R, k)`` coefficients at which each shape bends among the data, and no two are alike."""
        for rate, location in ((0.8, 0.45), (0.8, 0.85), (0.8, 0.1), (0.15, 0.45)):
            coef = start.copy()
            coef[:, self.positions] = 1
            for j, scale in enumerate(self.scales(evaluate, 3)):
                share = (location if scale.use.shifts else rate) + 0.1 * j / len(self.uses)
                coef[:, self.positions[j]] = scale.parameter(coef, scale.factor(coef)(share))
            yield coef

    def minimum(
        self, evaluate: Evaluate, search: LocalSearch, start: Array, cycles: int, bounds: Bounds | None = None
    ) -> Minimum:
        """The best of the searches from the ``(R, k)`` `start` and from the scan, of waves up to so many `cycles`."""
        with np.errstate(all="ignore"):
            return _Scanning(self, evaluate, search, start, cycles, bounds).minimum()


class _Scanning:
    """A scan of one batch. Its methods return the best minimum so far."""

    def __init__(
        self,
        scan: Scan,
        evaluate: Evaluate,
        search: LocalSearch,
        start: Array,
        cycles: int,
        bounds: Bounds | None,
    ) -> None:
        self.scan, self.search, self.start, self.bounds = scan, search, start, bounds
        self.uses, self.positions = scan.uses, scan.positions
        self.nothing = np.zeros(start.shape[1], bool)
        self.scanned = self._mask(self.positions)
        self.cycles, self.scales = cycles, scan.scales(evaluate, cycles)
        self.rounding = np.full(len(start), np.nan)  # of a criterion that is zero at its minimum
        self._factors: dict[Scale, tuple[bytes, Callable[[float], Array]]] = {}

    def _mask(self, positions: Sequence[int]) -> Array:
        return np.isin(np.arange(len(self.nothing)), positions)

    def _group(self, j: int) -> tuple[int, ...]:
        """The scanned parameters that share an argument with this one."""
        return tuple(i for i, use in enumerate(self.uses) if use.function == self.uses[j].function)

    def minimum(self) -> Minimum:
        p = len(self.uses)
        if not p:
            return self.search(self.start, self.nothing, None)
        best = self.search(self.start, self.nothing, _SEARCH_STEPS)
        neutral = np.where(self.scanned, 1.0, self.start)
        best = self._improved(best, self._trials(neutral, range(p)), p, min(1 + 2 * p, 8))
        best = self._improved(best, self._plain_trials(), p, 1)
        return self._conventional(self._finished(self._rescanned(best).coef))

    def _rescanned(self, best: Minimum) -> Minimum:
        """A joint scan is too coarse for kinks and waves, so each gets its own, and then a finer one."""
        rugged = {self._group(j) for j, use in enumerate(self.uses) if use.kinked or use.kind == "frequency"}
        for group in sorted(rugged):
            if len(group) < len(self.uses):
                best = self._improved(best, self._trials(best.coef, group), len(group), 2)
            for other in sorted(rugged):
                if len(other) < len(group):  # a wave with a phase may have taken the place of one without
                    given = best.coef.copy()
                    given[:, self.positions[other[0]]] = best.coef[:, self.positions[group[0]]]
                    best = self._improved(best, self._trials(given, group), len(group), 2)
        for j, use in enumerate(self.uses):
            if use.kinked and use.shifts:  # every observation is a corner of the criterion
                best = self._zoomed(best, j, 1 / 30, 40)
            if use.kind == "frequency" and len(self._group(j)) == 1:  # far from zero, it also sets the phase
                best = self._zoomed(best, j, 1 / self.cycles, 256)
                best = self._zoomed(best, j, 1 / (16 * self.cycles), 64)
        return best

    def _zoomed(self, best: Minimum, j: int, width: float, count: int) -> Minimum:
        """After a fine scan of one parameter, over this share of its scale on each side of the best value."""
        scale, trials = self.scales[j], np.tile(best.coef[:, self.positions], (count, 1, 1))
        factor, centre = self._factor(scale, best.coef), scale.evaluate(best.coef, scale.use.factor)[:, 0]
        power = -1 if scale.divides else 1
        reach = width * (factor(0.75) ** power - factor(0.25) ** power) / 0.5
        for trial, (share,) in zip(trials, even_points(count, 1), strict=True):
            trial[:, j] = scale.parameter(best.coef, (centre**power + (2 * share - 1) * reach) ** power)
        return self._improved(best, trials, 1, 3)

    def _count(self, chosen: Sequence[Use]) -> int:
        p = len(chosen)
        count = min(48 * p**2, 128 * p)
        if any(use.kinked for use in chosen):
            count = max(count, 128)
        if any(use.kind == "frequency" for use in chosen):
            count = max(count, 4 * self.cycles * min(p, 2))
        return count

    def _trials(self, given: Array, chosen: Sequence[int]) -> Array:
        """``(count, R, p)`` values of the scanned parameters, of which the `chosen` fill their scales."""
        points = even_points(self._count([self.uses[j] for j in chosen]), len(chosen))
        trials = np.empty((len(points), len(given), len(self.uses)))
        for trial, shares in zip(trials, points, strict=True):
            coef = given.copy()
            for j, share in zip(chosen, shares, strict=True):
                value = self.scales[j].parameter(coef, self._factor(self.scales[j], coef)(share))
                coef[:, self.positions[j]] = np.where(np.isfinite(value), value, plain_number(share))
            trial[:] = coef[:, self.positions]
        return trials

    def _factor(self, scale: Scale, coef: Array) -> Callable[[float], Array]:
        """It takes a pass over the data, so it is kept while the parameters in its argument stay the same."""
        inputs = [j for j, node in enumerate(self.scan.parameters) if node in scale.inputs]
        key = coef[:, inputs].tobytes()
        if scale not in self._factors or self._factors[scale][0] != key:
            self._factors[scale] = key, scale.factor(coef)
        return self._factors[scale][1]

    def _plain_trials(self) -> Array:
        """Numbers without units, as shares and elasticities are; or else values across the bounds."""
        p = len(self.uses)
        points = even_points(32 * p * (4 if self.bounds else 1), p)
        values = plain_number(points)
        if self.bounds:
            low, high = (ends[self.positions] for ends in self.bounds)
            values = np.where(np.isfinite(high - low), low + points * (high - low), values)
        return np.repeat(values[:, None], len(self.start), 1)

    def _fitted(self, values: Array, others: Array) -> Minimum:
        """With the scanned parameters held at ``(R, p)`` values, and the `others` fitted from these starts."""
        coef = others.copy()
        coef[:, self.positions] = values
        return self.search(coef, self.scanned, _FIT_STEPS)

    def _improved(self, best: Minimum, trials: Array, p: int, searches: int) -> Minimum:
        """After searches from the lowest valleys of the trials, which fill a cube of p dimensions."""
        lowest = Minimum(self.start, np.full(len(self.start), np.inf), best.converged)
        profile = np.empty(trials.shape[:2])
        for row, trial in enumerate(trials):
            fit = self._fitted(trial, lowest.coef)
            profile[row], lowest = fit.value, lowest.or_better(fit)
        ordered = np.sort(profile, 0)
        low = np.nan_to_num(ordered[len(profile) // 10], nan=np.nan, posinf=np.nan)
        self.rounding = np.fmin(self.rounding, 1e-14 * np.abs(low))
        if p == 1:  # a line is scanned so finely that a shallow valley hides no deep minimum
            floor = np.fmin(ordered[0], best.value)
            profile = np.where(profile > (floor + ordered[len(profile) // 2]) / 2, np.inf, profile)
        for rows in valleys(profile, p, searches):
            if (rows < 0).all():
                break
            values = np.where(rows[:, None] < 0, np.nan, trials[rows, np.arange(len(rows))])
            found = self.search(self._fitted(values, lowest.coef).coef, self.nothing, _SEARCH_STEPS)
            same_curve = np.abs(found.value - best.value) <= _TIE * np.abs(best.value)
            tidier = same_curve & (self._negative_rates(found) < self._negative_rates(best))
            value = np.where(self._tied(best, found), np.inf, found.value)
            best = best.or_better(replace(found, value=value))
            best = replace(best, coef=np.where(tidier[:, None], found.coef, best.coef))
        return best

    def _negative_rates(self, found: Minimum) -> Array:
        rates = [position for position, use in zip(self.positions, self.uses, strict=True) if not use.shifts]
        return np.asarray((found.coef[:, rates] < 0).sum(-1))

    def _tied(self, best: Minimum, other: Minimum) -> Array:
        gap = np.abs(other.value - best.value)
        return np.isfinite(gap) & (gap <= np.fmax(_TIE * np.abs(best.value), self.rounding))

    def _finished(self, start: Array) -> Minimum:
        """A minimum often lies on a corner, where the search stalls. The rest is then fitted with that held."""
        found = self.search(start, self.nothing, None)
        kinks = [position for position, use in zip(self.positions, self.uses, strict=True) if use.kinked]
        for position in kinks if len(kinks) > 1 else ():
            found = self.search(found.coef, self._mask([position]), _SEARCH_STEPS)
        return self.search(found.coef, self._mask(kinks), None) if kinks else found

    def _conventional(self, best: Minimum) -> Minimum:
        """Where other parameters give the same curve, the choice among them must not be left to chance.

        Rates are positive, then amplitudes are, phases lie between -pi and pi, and like terms ascend.
        """
        for j in range(len(self.uses)):
            rates = [i for i in self._group(j) if not self.uses[i].shifts]
            for flipped in sorted({(j,), self._group(j)}) if rates[:1] == [j] else ():
                signs = np.where(self._mask([self.positions[i] for i in flipped]), -1, 1)
                best = self._restated(best, best.coef * signs, best.coef[:, self.positions[j]] < 0)
        for position, scale in zip(self.positions, self.scales, strict=True):
            for half_turns in (0, 1) if scale.use.kind == "phase" else ():
                coef = best.coef.copy()
                coef[:, position] = scale.turned(coef, half_turns)
                other = self._restated(best, coef, coef[:, position] != best.coef[:, position])
                negative = [(x.coef[:, ~self.scanned] < 0).sum(-1) for x in (best, other)]
                wanted = (negative[1] < negative[0]) | (half_turns == 0)
                best = replace(best, coef=np.where(wanted[:, None], other.coef, best.coef))
        groups = sorted({tuple(self.positions[i] for i in self._group(j)) for j in range(len(self.uses))})
        for first, second in combinations(groups, 2):
            if len(first) == len(second):
                coef = best.coef.copy()
                coef[:, [*first, *second]] = coef[:, [*second, *first]]
                best = self._restated(best, coef, best.coef[:, first[0]] > best.coef[:, second[0]])
        return best

    def _restated(self, best: Minimum, coef: Array, wanted: Array) -> Minimum:
        """With the scanned parameters of `coef`, where that is `wanted` and fits just as well."""
        if not wanted.any():
            return best
        other = self.search(np.where(wanted[:, None], coef, np.nan), self.scanned, 100)
        same = wanted & self._tied(best, other)
        return replace(best, coef=np.where(same[:, None], other.coef, best.coef))


def most_cycles(n: int) -> int:
    """Of a wave over n observations: all that a grid can show, unless the scan would take minutes."""
    return int(np.clip(n / 2, 64, max(2.5e8 / n, 512)))


def linear_coefficients(evaluation: Evaluation, nodes: Sequence[Node] | None = None) -> Array:
    """``(k,)``: the coefficients in which the expressions, or other nodes, are jointly affine."""
    formulas = evaluation.formulas
    functions = range(len(formulas.functions))
    unknowns = [*(formulas.calls(j) for j in functions), *([node] for node in formulas.parameters)]
    linear = linear_unknowns(formulas.graph, nodes or formulas.outputs, unknowns)
    sizes = [component.size for component in evaluation.functions.components]
    return np.hstack([linear[len(functions) :], np.repeat(linear[: len(functions)], sizes)]).astype(bool)


def evaluator(evaluation: Evaluation) -> Evaluate:
    return lambda coef, node: evaluation.values(coef, [node])[:, 0]


def _all_uses(formulas: Formulas) -> list[Use]:
    data = [formulas.graph.variable(name) for name in formulas.variables(formulas.outputs)]
    return uses(formulas.graph, formulas.outputs, formulas.parameters, data)


def frequencies(formulas: Formulas) -> list[str]:
    """The parameters that set the frequency of a wave, and have no start."""
    waves = [use.parameter for use in _all_uses(formulas) if use.kind == "frequency"]
    names = zip(formulas.names, formulas.parameters, strict=False)
    return [name for name, node in names if node in waves and name not in formulas.start]


def scanned_minimum(
    formulas: Formulas,
    evaluate: Evaluate,
    residuals: Function,
    jacobian: Function,
    start: Array,
    n: int,
    bounds: Bounds | None = None,
) -> Minimum:
    """Of ``|residuals|^2`` in the leading parameters, as many as the ``(R, p)`` start has, with the rest fixed.

    Those that enter linearly are solved for. The others are scanned, unless the user has given their starts.
    """
    parameters = formulas.parameters[: start.shape[1]]
    linear = linear_unknowns(formulas.graph, formulas.outputs, [[node] for node in parameters])
    curved = [
        x for j, x in enumerate(parameters) if not linear[j] and formulas.names[j] not in formulas.start
    ]
    scan = Scan(formulas.graph, parameters, [use for use in _all_uses(formulas) if use.parameter in curved])
    search = Separable(residuals, jacobian, np.array(linear), bounds)
    return scan.minimum(evaluate, search, start, most_cycles(n), bounds)


@lru_cache(16)
def shape_scan(formulas: Formulas, given: tuple[str, ...]) -> Scan | None:
    """Of the parameters that shape a term, as c does in ``h(z) + b * max(x - c, 0)``; but not of those `given`.

    The coefficients of an index, as in a probit, are not scanned, since a search from 0 has no scale. For that
    reason the scan is only a `last_resort` if the terms are like ``b * exp(c * x)``.
    """
    if formulas.forms:
        return None
    graph, parameters = formulas.graph, formulas.parameters
    inner = [
        use
        for use in _all_uses(formulas)
        if use.function is not None
        and use.kind != "number"
        and set(formulas.sources([use.function])) <= set(parameters)
    ]
    terms = [use for use in inner if use.periodic or _is_term(formulas, use)]
    placed = {use.argument for use in inner if use.offset and not use.kinked}
    shapes = terms or [use for use in inner if use.argument in placed]
    chosen = [use for use in shapes if formulas.names[parameters.index(use.parameter)] not in given]

    def needs_scan(use: Use) -> bool:
        """A start for one smooth shape, as for a mixture's mean, chooses the minimum that the user wants."""
        curved = graph.moving([graph.slope(use.argument, use.parameter)], parameters)
        far_from_zero = use.offset or use.kind == "base" or bool(curved)
        several = any(other.function != use.function for other in terms)
        return use.kinked or use.periodic or ((far_from_zero or several) and chosen == terms)

    return Scan(graph, parameters, chosen, last_resort=not any(map(needs_scan, chosen))) if chosen else None


def _is_term(formulas: Formulas, use: Use) -> bool:
    """Whether its function is multiplied by, or added to, an unknown that enters linearly there."""
    assert use.function is not None
    graph, inside = formulas.graph, formulas.sources([use.function])
    return any(
        linear_unknowns(graph, [part], [[source]])[0]
        for part in sorted(graph.moving(formulas.outputs, [use.function]))
        for source in formulas.sources([part])
        if source not in inside
    )
