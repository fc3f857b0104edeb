"""What a method converges to at a fixed dimension, from the method itself on a census.

The method is planned again for the size of a part, with its keys as they are at the cell's n. It is then fitted to
each of the census's parts, which gives:

``pseudo_true``, ``sieve_bias``
    The mean of the parts' estimates, and that less the true value.
``asymptotic_sd``
    The root of the variance of the sum of the influences psi_i, scaled from the size of a part to n.
``ill_posedness``
    1 over the least canonical correlation of the regressors with the instruments.

Each comes with its standard error, from the spread between the parts. A sieve of fixed dimension is a wrong model,
and three things that would vanish in a right one must be allowed for.

1. An IV estimate cannot meet all of its moments. So the noise of its first stage enters psi: `wrong_model.py`.
2. The estimate moves with knots or weights that are estimated. A jackknife adds that: `wrong_model.py`.
3. Knots and penalties may span the sample's range, which has no limit if a variable is unbounded. Such a variable
   is held within the range that it typically has among n rows: `ranges.py`.

The method sees only data. The true functions serve here, to keep the outcome in step and to steady an average.
"""

import json
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import hypot, sqrt
from typing import Any

import numpy as np

from ..core.batch import Batch
from ..core.composed import Composed, ComposedPlan, estimated
from ..core.estimators.quantile.iv import QuantileIV
from ..core.model.estimate import Estimate
from ..core.numerics.linalg import product, span
from ..core.objectives.distance import Linear
from ..core.roles import Roles
from ..core.sieves.functionals import Functional
from ..core.traits import INDEPENDENT
from ..core.within import RowRoles
from ..dgp.equations import System
from ..dgp.stationarity import is_stationary
from ..errors import SimlabError, describe
from ..fields import Array
from ..progress import with_progress
from ..runner.cells import Cell
from ..runner.memory import collected_afterwards, one_thread
from ..runner.records import Limits, Record
from ..settings import plain
from ..user import identity
from ..user.faults import raise_if_fault
from .census import FOLDS, PARTS, Census, has_plain_rows, labels
from .ranges import unbounded_variables, within_typical_range
from .wrong_model import has_estimated_tuning, true_influence, variance_from_tuning

SERVED = ("sieve_ls", "sieve_iv", "sieve_quantile", "sieve_quantile_iv", "ols", "tsls")

_SMALLEST_PART = 1 << 14  # rows
_LARGEST_PART = 1 << 17
_NUMBERS_AT_ONCE = 1 << 21  # in the designs of the parts that are fitted together
_MOST_NUMBERS = 1 << 27  # in those of one part
_BANDWIDTH = 0.05  # of the quantile methods
_SMOOTHING_IN_VALUE = 2e-4  # the error that it leaves in a value, over the spread of one row's psi
_SMOOTHING_IN_SD = 0.005  # and the relative error in that spread
_ROUGH = 0.02  # the relative error above which a census is taken again, with the largest parts
_MOST_VARIANCE_ERROR = 0.4  # relative; a variance that rests on one part has 1
_MOST_NOISE = 0.15  # see `_CensusFit.noise`; under irrelevant instruments it is about a half

_TOO_WEAK = (
    "the instruments are too weak for a census to tell them from irrelevant ones; lower method.sieve.dim"
)
_UNSETTLED = "the variance does not settle in a census, as under very heavy tails"


def with_limits(cells: Sequence[Cell], records: Mapping[str, Record], progress: bool) -> dict[str, Record]:
    """Return the cells' records, each with its `limits`, or with the reason why it is `unexplained`."""
    explained = {}
    fits: dict[Hashable, _CensusFit] = {}
    fit_of_cell = {}
    for cell in cells:
        if obstacle := _obstacle(cell):
            explained[cell.id] = replace(records[cell.id], unexplained=obstacle)
            continue
        fit = _CensusFit(cell, records[cell.id], _part_size(cell))
        fit_of_cell[cell] = fits.setdefault(fit.key, fit)

    _run(fits.values(), progress)
    rough = [fit for fit in fits.values() if fit.size < _LARGEST_PART and fit.is_rough]
    for fit in rough:
        fit.size = _LARGEST_PART
        fit.by_part.clear()
    _run(rough, progress)

    for cell, fit in fit_of_cell.items():
        limits, reason = fit.limits(cell.process.n)
        explained[cell.id] = replace(
            records[cell.id], limits=limits, unexplained=reason, unbounded=fit.unbounded
        )
    return explained


def _obstacle(cell: Cell) -> str:
    """Say why a cell can have no limits, or return an empty string."""
    method, plan = cell.method, cell.plan
    if method.name not in SERVED:
        return f"explain serves {', '.join(SERVED)}, and not {method.name}"
    if not isinstance(plan, ComposedPlan) or plan.fitting.rule:
        return "the data choose the dimension; give method.sieve.dim a number"
    settings = method.settings()
    if plan.written:
        return "a network has no single limit; use a sieve such as a spline"
    for key, usual in {"shape": None, "variation": 0, "profile": False, "smoother": "series"}.items():
        if settings.get(key) and settings[key] not in (usual, "none"):
            return f"explain does not serve method.{key}"
    weighting = settings.get("weighting")
    if weighting == "continuous":
        return "explain does not serve method.weighting=continuous"
    if weighting == "gmm" and INDEPENDENT not in plan.offers:
        return "explain serves method.weighting=gmm only for independent rows"
    if not labels(cell.process.roles).issuperset(plan.roles.absorb):
        return (
            "explain does not serve an absorbed variable that is also a regressor, an instrument or a weight"
        )
    return ""


def _part_size(cell: Cell) -> int:
    """Return the least power of two that is 16 times n, within the bounds. A density needs more rows than a mean."""
    smallest = _SMALLEST_PART * (2 if cell.plan.quantile else 1)
    return min(max(1 << (16 * cell.process.n - 1).bit_length(), smallest), _LARGEST_PART)


def _run(fits: Iterable["_CensusFit"], progress: bool) -> None:
    """Fit the methods to the parts of their censuses. Those of one DGP share the draws, and their work on them."""
    by_census = defaultdict(list)
    for fit in sorted(fits, key=lambda fit: -fit.width):  # as a nested sieve serves its smaller dimensions
        by_census[fit.law, fit.size].append(fit)
    for group in with_progress(list(by_census.values()), "explaining", progress):
        try:
            with one_thread(), np.errstate(all="ignore"):
                _run_on(Census(group[0].cell.process, group[0].size), group)
        except Exception as error:  # which must not cost the user the study
            raise_if_fault(error)
            for fit in group:
                fit.failure = describe(error)


def _run_on(census: Census, fits: Sequence["_CensusFit"]) -> None:
    process = census.process
    is_series = process.dependence(process.roles.variables).serial
    if is_series and isinstance(process.draw, System) and not is_stationary(process.draw):
        raise SimlabError("the DGP is not stationary")
    if census.rows * fits[-1].width > _MOST_NUMBERS:
        raise SimlabError(f"n={process.n:,} is too large for a census of whole samples")
    step = max(_NUMBERS_AT_ONCE // (census.rows * fits[0].width), 1)
    if RowRoles.of(process.roles):  # as each part may use other rows, and have other effects
        step = 1
    for start in range(0, PARTS, step):
        with collected_afterwards():
            _fit_all(census, census.draw(range(start, min(start + step, PARTS))), fits)


def _fit_all(census: Census, data: Mapping[str, Array], fits: Sequence["_CensusFit"]) -> None:
    """Fit each method to some parts. The failure of one does not touch the others."""
    batch = Batch(data, list)
    for fit in fits:
        try:
            if not fit.failure:
                fit.add(census, batch)
        except Exception as error:
            raise_if_fault(error)
            fit.failure = describe(error)
        if len(batch.results) > 4 * PARTS:  # a long sweep would fill the memory with its fits
            batch = Batch(data, list)


@dataclass(eq=False)
class _CensusFit:
    """One method on one census, with the results of the parts that it has met so far.

    Attributes
    ----------
    cell, record : any of the cells that it serves.
    size : of a part.
    by_part : the parts' values of each quantity, by its name and that of its target.
    failure : why the method could not be fitted, if so.
    """

    cell: Cell
    record: Record
    size: int
    by_part: dict[tuple[str, str], list[float]] = field(default_factory=lambda: defaultdict(list))
    failure: str = ""

    def __post_init__(self) -> None:
        cell = self.cell
        assert isinstance(cell.plan, ComposedPlan) and isinstance(cell.method, Composed)
        self.plan = cell.plan
        self.method = _for_census(cell.method)
        self.targets = {
            name: target for name, target in self.plan.targets.items() if name in self.plan.reported
        }
        self.width = self.plan.fitting.model.regressors.size + sum(
            self.plan.fitting.estimator.footprint.values()
        )
        self.has_plain_rows = has_plain_rows(cell.process)
        self.unbounded = unbounded_variables(self.method, self.plan)
        self.is_tuned = has_estimated_tuning(self.method, self.plan)
        self.widening = _widening(cell.method, cell.process.n)
        self.law = _law(cell)
        self.key = (
            self.law,
            self.size,
            self.method.key,
            self.widening,
            cell.process.n if self.unbounded else None,
        )
        self._plans: dict[tuple[str, int], ComposedPlan] = {}

    def add(self, census: Census, batch: Batch) -> None:
        """Fit the method to some parts."""
        if census.rows * self.width > _MOST_NUMBERS:
            raise SimlabError("the sieves are too large for a census")
        if self.unbounded:
            batch = Batch(within_typical_range(batch.data, self.unbounded, self.cell), list)
        used, is_used = _used_rows(batch, self.plan.roles)
        estimate = self._estimate(used, self.method)
        refits = list(self._refits(batch)) if self.is_tuned else []
        fit = estimate.fit
        misfit = fit.instruments.fitted(fit.residuals) if self.plan.roles.instruments else None
        for name, target in self.targets.items():
            linearised = target.linearise(estimate.functions, estimate.coef, used.data)
            influence = np.zeros((batch.count, batch.n))
            influence[:, is_used] = true_influence(estimate, misfit, linearised, self.widening)
            variances = np.array(census.variances(influence, batch.data, self.plan.roles))
            if refits:
                variances += variance_from_tuning(np.array([refit[name] for refit in refits]).T, influence)
            self.by_part["estimate", name].extend(linearised.value - self._averaging_error(name, used.data))
            self.by_part["variance", name].extend(census.rows * variances[0])
            self.by_part["safe_variance", name].extend(census.rows * variances[1])
        if self.plan.roles.instruments:
            if self.plan.fitting.model.has_two_fits:  # of which that of the higher degree is the worse posed
                estimate = self._estimate(used, _of_higher_order(self.method))
            linear = estimate.linear
            assert linear is not None
            self.by_part["correlation", ""].extend(_least_canonical_correlation(linear))
            self.by_part["instruments", ""].extend(linear.instruments.rank - linear.factor.rank)

    def _estimate(self, batch: Batch, method: Composed) -> Estimate:
        key = method.key, batch.n
        if key not in self._plans:
            self._plans[key] = method.plan(self.plan.roles, batch.n, self.plan.fitting.model.locate)
        estimate = estimated(batch, self._plans[key].fitting)
        for cause, spoilt in estimate.problems.items():
            if spoilt.any():
                raise SimlabError(f"in a census, {cause}")
        return estimate

    def _refits(self, batch: Batch) -> Iterator[dict[str, Array]]:
        """Yield the targets' estimates without each fold of the rows."""
        for fold in np.split(np.arange(batch.n), FOLDS):
            data = {name: np.delete(values, fold, -1) for name, values in batch.data.items()}
            used, _ = _used_rows(Batch(data, list), self.plan.roles)
            estimate = self._estimate(used, self.method)
            yield {
                name: target.linearise(estimate.functions, estimate.coef, used.data).value
                for name, target in self.targets.items()
            }

    def _is_steadied(self, name: str) -> bool:
        """Tell whether a target's true value is an average of the true function, which each part can take too."""
        target = self.targets[name]
        return isinstance(target, Functional) and target.averaged and name not in self.cell.process.estimands

    def _averaging_error(self, name: str, data: Mapping[str, Array]) -> Array | float:
        """Return how far the true function's average over each part is from the true value of a target."""
        target = self.targets[name]
        if not (isinstance(target, Functional) and self._is_steadied(name)):
            return 0.0
        weights, points = target.rule(data)
        true_values = self.cell.functions[target.function](points, target.derivative)
        return target.value(weights, true_values) - self.record.truths[name]

    @property
    def is_rough(self) -> bool:
        """Whether larger parts would help. With whole samples or a jackknife, only weakness makes them so."""
        if self.failure or self.is_tuned or not self.has_plain_rows:
            return self.noise > _ROUGH
        variances = map(self._variance, self.targets)
        return self.noise > _ROUGH or any(error / 2 > _ROUGH * variance for variance, error in variances)

    @property
    def noise(self) -> float:
        """The share of the least squared canonical correlation that the noise of a part's first stage adds to it."""
        if self.failure or not self.plan.roles.instruments:
            return 0.0
        correlations = np.array(self.by_part["correlation", ""])
        variance = correlations.var(ddof=1)
        if self.has_plain_rows:  # any further spread comes from rare rows, not from weakness
            variance = min(variance, 1 / self.size)
        return float(self._directions * variance / correlations.mean() ** 2)

    @property
    def _directions(self) -> float:
        """The instruments beyond those that are needed, plus one. Each adds its noise to the weakest direction."""
        return 1.0 + max([0, *self.by_part["instruments", ""]])

    def limits(self, n: int) -> tuple[Limits, str]:
        """Return the limits for a sample of n rows, and why any are missing."""
        if self.failure or not self.noise <= _MOST_NOISE:
            return {}, self.failure or _TOO_WEAK
        limits = {name: limit for name in self.targets if (limit := self._limit_of(name, n))}
        reason = "" if len(limits) == len(self.targets) else _UNSETTLED

        hosts = ["sieve"] if "sieve" in self.plan.reported else list(self.targets)
        if self.plan.roles.instruments and hosts:
            correlation, error = _mean(self.by_part["correlation", ""])
            relative_error = hypot(error / correlation, self.noise / 2)
            limits.setdefault(hosts[0], {})["ill_posedness"] = [1 / correlation, relative_error / correlation]
        return limits, reason

    def _limit_of(self, name: str, n: int) -> dict[str, list[float]] | None:
        """Return a target's pseudo-true value and standard deviation with their errors, if they settle."""
        value, error = _mean(self.by_part["estimate", name])
        variance, variance_error = self._variance(name)
        if not (np.isfinite(value) and variance_error <= _MOST_VARIANCE_ERROR * variance):
            return None
        of_value, of_sd = (_SMOOTHING_IN_VALUE, _SMOOTHING_IN_SD) if self.plan.quantile else (0.0, 0.0)
        of_weakness = error * sqrt(PARTS * self._directions * self.noise)  # the IV bias that all parts share
        error = hypot(error, of_weakness, of_value * sqrt(variance))
        sd = sqrt(variance / n)
        sd_error = sd * hypot(variance_error / variance / 2, self.noise / 2, of_sd) if sd else 0.0

        # A steadied value was found as a distance from the true one, whose error is then in it and not in the bias.
        with_truth = hypot(error, self.record.truth_errors.get(name, 0.0))
        value_error, bias_error = (with_truth, error) if self._is_steadied(name) else (error, with_truth)
        return {
            "pseudo_true": [value, value_error],
            "sieve_bias": [value - self.record.truths[name], bias_error],
            "asymptotic_sd": [sd, sd_error],
        }

    def _variance(self, name: str) -> tuple[float, float]:
        """Return n times a target's variance with its error: the more exact estimate, unless the safer refutes it."""
        exact, safe = self.by_part["variance", name], self.by_part["safe_variance", name]
        gap, error = _mean(np.subtract(safe, exact))
        return _mean(safe if abs(gap) > 4 * error else exact)


def _mean(values: Sequence[float] | Array) -> tuple[float, float]:
    """Return the mean over the parts, and its standard error."""
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


def _law(cell: Cell) -> str:
    """Return a text that is the same for DGPs which can share a census, as those of a sweep over n mostly can."""
    config = {key: value for key, value in cell.process.identity.items() if key != "n"}
    text = json.dumps(plain(config, describe=identity.describe))
    reads_n = re.search(r"\bn\b", text) or not has_plain_rows(cell.process)
    return f"{text}{cell.process.n}" if reads_n else text


def _for_census(method: Composed) -> Composed:
    """Return the method without the keys that would make its influence differ from the true one."""
    criterion: Any = method.criterion
    if hasattr(criterion, "penalty"):
        criterion = replace(criterion, penalty=replace(criterion.penalty, penalty_in_variance=True))
    # A given bandwidth is a part of quantile IV's estimate, but only of quantile regression's standard errors.
    if method.name == "sieve_quantile" or getattr(criterion, "bandwidth", None) == "auto":
        criterion = replace(criterion, bandwidth=_BANDWIDTH)
    return replace(method, criterion=criterion)


def _of_higher_order(method: Composed) -> Composed:
    model: Any = method.model
    return replace(method, model=replace(model, bias_correction="higher_order"))


def _used_rows(batch: Batch, roles: Roles) -> tuple[Batch, Array | slice]:
    """Return a part without its rows of weight zero and its singletons, as in a study, and where the rest lie."""
    row_roles = RowRoles.of(roles)
    if not row_roles:
        return batch, slice(None)
    (is_used,) = row_roles(batch.data) > 0
    if is_used.all():
        return batch, slice(None)
    return Batch({name: values.compress(is_used, 1) for name, values in batch.data.items()}, list), is_used


def _least_canonical_correlation(linear: Linear) -> Array:
    """Return the least singular value of Q' times an orthonormal basis of the regressors, ``(parts,)``."""
    regressors = span(linear.regressors)
    cosines = product(regressors.transform, linear.instruments.coordinates(linear.regressors))
    return np.linalg.svd(cosines, compute_uv=False)[np.arange(len(cosines)), regressors.rank - 1]


def _widening(method: Composed, n: int) -> float:
    """Return quantile IV's bandwidth at n rows over that in the census. It is 1 for any other method."""
    criterion = method.criterion
    if not isinstance(criterion, QuantileIV) or criterion.bandwidth != "auto":
        return 1.0
    return criterion.indicator_bandwidth(n) / _BANDWIDTH
