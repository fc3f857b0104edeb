"""A world like a fit's data, in which its method can be tried: a DGP's config, and the rows that it draws.

The truth
    It is the richer of the fit itself and the unpenalised fit at AIC's dimension, by the trace of the hat matrix.
    With the fit itself a line would always pass, and with a much richer one noise would pass for bias. So AIC's fit
    also takes the place of one by the default rule, whose further terms are mostly noise. And as the jumps of a
    piecewise fit are its sieve's and not the data's, a cubic spline at AIC's dimension takes its place.
The errors
    Each row keeps its own residual from that truth, so skew, heteroskedasticity and endogeneity carry over. The
    residuals are purged of the instruments' terms, those of AIC's largest candidate included, so that the moments
    hold exactly at small and large dimensions alike.
    Under `weights` and `absorb` those moments are the weighted ones of the swept terms, and each row keeps its effects.
The samples
    `dgp/fitted_rows.py` draws rows, clusters or blocks of time. A panel's units are drawn whole, whatever the variance.
    Two-way clusters are refused: to draw both ways would add a dependence that the data may not have.

A written model with finite parameters and no instruments needs none of this. Its estimate is the true value in the
world whose rows are the data as they stand.
"""

import keyword
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
import scipy
from scipy import special

from ..config.access import Access
from ..config.catalogue import Catalogue
from ..config.tree import nested
from ..core import keys
from ..core.batch import Batch
from ..core.composed import Composed, ComposedPlan, chosen_dimension, estimated
from ..core.design import Dimension
from ..core.estimators.adaptive.fit_rule import FitRule, SieveRule, at_dimension, sieve_of
from ..core.estimators.parts.correction import CorrectedFit
from ..core.method import idle_settings
from ..core.model.dimension import RULES
from ..core.model.estimate import Estimate
from ..core.numerics.effects import is_nested, level_codes
from ..core.numerics.linalg import span
from ..core.roles import Roles
from ..core.sieves.additive import Functions
from ..core.sieves.basis import Sieve
from ..core.traits import CLUSTERED, INDEPENDENT
from ..core.within import absorbed, row_weights, within
from ..dgp.fitted_rows import FittedRows
from ..errors import SimlabError
from ..expressions import Function
from ..fields import Array
from ..settings import flatten, plain
from .curvature import bends
from .default_method import MAX_DIM, MIN_DIM
from .estimation import ROW, Fitted
from .prediction import decomposed, in_one_step

Config = dict[str, Any]

_ROWS_PER_PURGED_TERM = 4
_FEWEST_CLUSTERS = 5
_FEW_CLUSTERS = 30
_LOST_DEPENDENCE = 0.1  # the share of a long-run variance that the joints between blocks may cost
_POINTS_AT_ONCE = 1 << 14
_FIT_ITSELF = "The truth is the fit itself."


@dataclass(frozen=True)
class World:
    """A DGP's `config` without its key `resample`, the `rows` which that key gives, and a `description` in words.

    `may_be_noise` says that the truth is richer than the fit by AIC, but not by BIC.
    """

    config: Config
    rows: FittedRows
    description: str
    may_be_noise: bool


@dataclass(frozen=True)
class _Truth:
    """The fit that serves as the truth, the ``(J, n)`` `terms` to purge its errors of, and a sentence on it."""

    plan: ComposedPlan
    estimate: Estimate
    terms: Array
    description: str = _FIT_ITSELF
    may_be_noise: bool = False


def world_of(fitted: Fitted) -> World:
    """Return the world of a fit, or refuse a fit for which none can be made."""
    method, plan = in_one_step(fitted, "check")
    batch, roles = fitted.batch, plan.roles
    estimate = estimated(batch, plan.fitting)
    _refuse_unsuited(method, plan, estimate)
    data = {name: batch.data[name][0] for name in roles.variables}
    is_time_series = _is_time_series(fitted)
    units = roles.cluster or (None if is_time_series else fitted.sample.units)  # which are drawn whole
    _refuse_rare_dummies(roles, data, units)
    free_rows = _free_rows(batch, roles, units)

    # The variables, and the equation that makes the outcome of them.
    names = _Names(roles)
    variables = {names[name]: values for name, values in data.items() if name != roles.outcome}
    landmarks = {names[name]: plan.fitting.model.locate(name) for name in _model_variables(roles)}
    landmarks.pop(names[str(roles.outcome)], None)
    rows = FittedRows((), np.empty(0), "", fitted.content, landmarks=landmarks)
    is_raised = _has_default_sieve(fitted) or isinstance(fitted.method, FitRule)
    if roles.written:
        truth = _Truth(plan, estimate, np.empty((0, batch.n)))
        config = _written_config(plan, estimate)
    else:
        with np.errstate(all="ignore"):
            truth = _truth(method, plan, batch, is_raised)
        residuals, effects = decomposed(truth.plan, truth.estimate, batch)
        error = names.free("error")
        variables[error], smoothing = _purged(residuals, truth.terms, plan, batch, free_rows)
        if plan.intercept:  # as a regressor it has a true value, and so is checked
            variables[plan.intercept] = np.ones(batch.n)
        if roles.absorb:
            rows = replace(rows, effects=names.free("effects"))
            variables[str(rows.effects)] = effects
        rows = replace(rows, error=error, quantile=plan.quantile, smoothing=smoothing)
        config, rows = _regression_config(truth.plan, truth.estimate, names, rows)
    label = names.label(roles.cluster) if roles.cluster else ""
    config["roles"] |= _given(
        absorb=names.all(roles.absorb),
        weights=names[roles.weights or ""],
        time=names[roles.time or ""],
        cluster=label,
    )
    config["method"] = _method_config(fitted)

    # How they are drawn.
    order = _order(fitted, data, units)
    groups = np.argsort(
        order
    )  # of rows that may depend on each other: so far, each row's place in that order
    ordered = {name: values[order] for name, values in variables.items()}
    if units:
        starts = _starts(data[units][order])
        nested = [names[name] for name in roles.absorb if is_nested(level_codes(data[name]), data[units])]
        labels = {name: _counted_within(ordered[name], starts) for name in nested}
        labels |= {label: np.zeros(batch.n)} if label else {}
        ordered |= labels
        rows = replace(rows, starts=starts, nested=tuple(labels))
        groups = level_codes(data[units])
    elif is_time_series:
        block = _block_length(ordered[rows.error] if rows.error else _scores(estimate)[:, order])
        rows = replace(rows, block=block)
        groups //= block
    rows = replace(rows, names=tuple(ordered), values=np.array(list(ordered.values())))

    sentences = [_how_drawn(rows, units), truth.description]
    if rows.error and plan.quantile is None and not roles.instruments:
        linear = {name: data[name] for name in roles.linear}
        curved = bends(within(batch, roles), linear, truth.terms, variables[rows.error], groups)
        if curved:
            sentences.append(
                f"The outcome bends in {' and '.join(curved)}, so the true coefficients are only those of the best "
                "linear fit; nonparametric= would follow the bend."
            )
    return World(config, rows, " ".join(sentences), truth.may_be_noise)


def _model_variables(roles: Roles) -> tuple[str, ...]:
    """Return the variables that are more than labels."""
    return replace(roles, cluster=None, absorb=()).variables


def _refuse_unsuited(method: Composed, plan: ComposedPlan, estimate: Estimate) -> None:
    roles = plan.roles
    if roles.second_cluster:
        raise SimlabError(
            "a check cannot draw two-way clusters without adding a dependence that the data may lack; "
            f"check a fit with cluster={roles.cluster} alone, or write a DGP with groups()"
        )
    if (
        roles.written
        and not (roles.functions or roles.instruments)
        and estimate.coef.size == len(roles.parameters)
    ):
        return
    if roles.written or estimate.linear is None or method.settings().get("smoother", "series") != "series":
        raise SimlabError(
            f"a check cannot make a world in which this model of {method.name} holds; it takes a regression with "
            "outcome= and no network or smoother, or a written model without functions and instruments"
        )


# The truth and the errors


def _truth(method: Composed, plan: ComposedPlan, batch: Batch, is_raised: bool) -> _Truth:
    """Return the unpenalised fit at AIC's dimension if it is richer than a fit, or if that `is_raised` from it."""
    estimate = estimated(batch, plan.fitting)
    truth = _Truth(plan, estimate, _instruments(estimate))
    if not plan.roles.functions:
        return truth

    sieve, locate = sieve_of(method), plan.fitting.model.locate
    df = within(batch, plan.roles).df
    unpenalised = keys.changed(method, {"penalty": 0.0, "ridge": 0.0, "bias_correction": "none"})
    has_jumps = sieve.family.jumps or sieve.degree == 0 or plan.fitting.model.correction == "plug_in"
    if has_jumps:
        sieve = Sieve("spline", knots="quantile")
        unpenalised = keys.changed(unpenalised, {"sieve": sieve})
    widest = at_dimension(unpenalised, min_dim=2, max_dim=sieve.max_dim if sieve.family.nested else MAX_DIM)
    try:
        choosing = SieveRule.of(widest, plan.roles, batch.n, locate).choosing(df).fitting
        aic_dim = int(np.max(chosen_dimension(batch, choosing).chosen))
        aic_plan = at_dimension(unpenalised, dim=aic_dim).plan(plan.roles, batch.n, locate)
    except SimlabError:
        return replace(
            truth, description="The truth is the fit itself, which has no AIC, so no sieve bias can show."
        )

    at_aic = estimated(batch, aic_plan.fitting)
    has_failed = any(failed.any() for failed in at_aic.problems.values())
    must_yield = has_jumps or is_raised
    if not has_failed and (must_yield or _effective_terms(at_aic) > _effective_terms(estimate) + 0.5):
        at_bic = choosing.estimator.solve(
            batch, chosen_dimension(batch, replace(choosing, rule=RULES["bic"]))
        )
        may_be_noise = not must_yield and _effective_terms(at_bic) <= _effective_terms(estimate) + 0.5
        kind = "a cubic spline" if has_jumps else "the fit"
        description = f"The truth is {kind} at AIC's dimension, {aic_dim}."
        if may_be_noise:
            description += (
                " BIC asks for no more terms than the fit has, so a bias here may be the data's noise."
            )
        terms = np.concatenate([truth.terms, _instruments(at_aic)])
        truth = _Truth(aic_plan, at_aic, terms, description, may_be_noise)

    largest = choosing.estimator.solve(batch, Dimension(choosing.model.regressors.dim))
    terms = np.concatenate([truth.terms, _instruments(largest)])
    has_room = _ROWS_PER_PURGED_TERM * span(terms[None]).rank[0] <= df
    return replace(truth, terms=terms) if has_room else truth


def _instruments(estimate: Estimate) -> Array:
    """Return Q', ``(J, n)``. In least squares it spans the regressors."""
    assert estimate.linear is not None
    return estimate.linear.instruments.basis[0]


def _effective_terms(estimate: Estimate) -> float:
    """Return the trace of the hat matrix, which is the number of terms unless there is a penalty."""
    assert estimate.linear is not None
    if isinstance(estimate.fit, CorrectedFit):
        return float(estimate.fit.rank[0])
    return float(estimate.linear.linearised(estimate.coef).leverage.sum())


def _purged(
    residuals: Array, terms: Array, plan: ComposedPlan, batch: Batch, free_rows: int
) -> tuple[Array, float]:
    """Return errors whose weighted mean or quantile is zero given ``(J, n)`` terms, and any smoothing that they need.

    For the mean, the terms are weighted and swept already, and the errors are the residuals of a regression on them.
    Fitting has shrunk those. With A absorbed effects, they are multiplied by ``sqrt(free_rows / (n - A - J))``.
    """
    spanned = span(terms[None])
    basis = spanned.basis[0, spanned.kept[0]]
    of_batch = row_weights(batch, plan.roles)
    weights = np.ones(batch.n) if of_batch is None else of_batch[0]
    if plan.quantile is not None:
        return _purged_at_quantile(residuals, basis, weights, plan.quantile)
    weighted = residuals * np.sqrt(weights)
    errors = (weighted - basis @ weighted @ basis) / np.sqrt(weights)
    return errors * np.sqrt(free_rows / (within(batch, plan.roles).df - len(basis))), 0.0


def _purged_at_quantile(
    residuals: Array, basis: Array, weights: Array, quantile: float
) -> tuple[Array, float]:
    """Return errors whose `quantile` gamma is zero given ``(J, n)`` terms, and the smoothing s that this assumes.

    No errors with a step for a distribution can meet a quantile's J moments. So a sample adds s times a normal draw,
    where s is the residuals' spread times ``n^(-1/3)``. For the terms q_i, the errors ``u_i = e_i - q_i'c`` then need::

        sum of w_i q_i (Phi(-u_i / s) - gamma) = 0,

    which is the first-order condition of a quantile regression whose check function is smoothed in the same way.
    """
    n = len(residuals)
    smoothing = float(np.subtract(*np.quantile(residuals, [0.75, 0.25])) / 1.349 * n ** (-1 / 3))
    if not smoothing > 1e-9 * residuals.std():
        raise SimlabError(
            "half of the residuals are equal, so a check has no density at the quantile; fit a mean"
        )
    standardised = residuals / smoothing

    def criterion(coef: Array) -> tuple[float, Array]:
        u = standardised - coef @ basis
        slopes = quantile - special.ndtr(-u)
        return float(weights @ (u * slopes + _normal_density(u))), -basis @ (weights * slopes)

    def hessian(coef: Array) -> Array:
        return basis * (weights * _normal_density(standardised - coef @ basis)) @ basis.T

    start = np.zeros(len(basis))
    coef = scipy.optimize.minimize(criterion, start, method="trust-exact", jac=True, hess=hessian, tol=1e-7).x
    return residuals - smoothing * (coef @ basis), smoothing


def _normal_density(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class _FittedFunction:
    """One function of an estimate, to call at points of any shape."""

    functions: Functions
    coef: Array
    position: int

    def __call__(self, *points: Array) -> Array:
        arguments = np.array(np.broadcast_arrays(*points), float)
        flat = arguments.reshape(len(points), -1)
        parts = np.array_split(flat, 1 + flat.shape[1] // _POINTS_AT_ONCE, axis=1)
        values = [self.functions.evaluate(self.position, self.coef, list(part), 0)[0][0] for part in parts]
        return np.concatenate(values).reshape(arguments.shape[1:])


# How the rows are drawn


def _how_drawn(rows: FittedRows, units: str | None) -> str:
    if rows.starts is None:
        return "Samples draw blocks of time." if rows.block else "Samples draw single rows."
    count = len(rows.starts) - 1
    caveat = " So few give only a rough picture of their law." if count < _FEW_CLUSTERS else ""
    return f"Samples draw whole clusters of {units}, from the {count:,} in the data.{caveat}"


def _is_time_series(fitted: Fitted) -> bool:
    is_long_run = INDEPENDENT not in fitted.plan.offers and CLUSTERED not in fitted.plan.offers
    return not fitted.plan.roles.cluster and (is_long_run or bool(fitted.sample.time))


def _order(fitted: Fitted, data: Mapping[str, Array], units: str | None) -> Array:
    """Return the order in which a world holds the batch's rows. Only that of time depends on their order in the file.

    The rows of a cluster are adjacent, and are shuffled, so that one which is cut short keeps no particular rows. But
    they follow any absorbed labels, so that all samples of a balanced panel have the same, and are fitted together.
    """
    if fitted.sample.time or _is_time_series(fitted):
        return np.argsort(fitted.batch.data[ROW][0])
    order = np.random.default_rng(0).permutation(np.lexsort(list(data.values())))
    if not units:
        return order
    return order[np.lexsort([data[name][order] for name in (*fitted.plan.roles.absorb, units)])]


def _counted_within(labels: Array, starts: Array) -> Array:
    """Number the levels of a nested set from 0 in each of some adjacent clusters."""
    parts = np.split(labels, starts[1:-1])
    return np.concatenate([np.unique(part, return_inverse=True)[1] for part in parts]).astype(float)


def _free_rows(batch: Batch, roles: Roles, units: str | None) -> int:
    """Return n less the effects that are drawn anew with the `units`. Refuse too many of the others.

    Those others are shared by a sample's copies of a row. If each has few rows, a sample is unlike the data.
    """
    swept = absorbed(batch, replace(roles, cluster=units))
    if not swept:
        return batch.n
    nested = swept.nested_rank and swept.nested_rank + 1
    free_rows, shared = batch.n - nested, swept.effects.rank - nested
    if _ROWS_PER_PURGED_TERM * shared > free_rows:
        raise SimlabError(
            f"{shared:,} absorbed effects {f'cut across {units} and ' if units else ''}have too few rows each to be "
            "drawn again; cluster by groups that hold them, or write a DGP with groups()"
        )
    return free_rows


def _starts(clusters: Array) -> Array:
    """Return the first row of each of some adjacent clusters, and then the number of rows."""
    starts = np.flatnonzero(np.diff(clusters, prepend=np.nan, append=np.nan))
    if len(starts) <= _FEWEST_CLUSTERS:
        raise SimlabError(
            f"{len(starts) - 1} clusters are too few to draw a world from; a check needs {_FEWEST_CLUSTERS}, "
            "so write a DGP with groups()"
        )
    return starts


def _scores(estimate: Estimate) -> Array:
    """Return each row's influence on the coefficients, ``(k, n)``."""
    return estimate.fit.influence(np.eye(estimate.coef.shape[1])[None])[0]


def _block_length(series: Array) -> int:
    """Return the length b of a block, which is at least the root of n, from the most persistent of some series.

    Blocks cut the dependence at their joints. That costs an AR(1) the share ``2 rho / (1 - rho^2) / b`` of its long-run
    variance.
    """
    series = np.atleast_2d(series - series.mean(-1, keepdims=True))
    rho = np.nanmax(np.abs(np.vecdot(series[:, 1:], series[:, :-1])) / np.vecdot(series, series))
    return ceil(max(np.sqrt(series.shape[1]), 2 * rho / (1 - rho**2) / _LOST_DEPENDENCE))


def _refuse_rare_dummies(roles: Roles, data: Mapping[str, Array], units: str | None) -> None:
    """Refuse regressors of which most samples would lack one. Such a sample fails.

    One that is zero outside c rows or clusters is zero throughout a sample with a probability of about exp(-c).
    """
    labels = data[units] if units else np.arange(len(next(iter(data.values()))))
    counts = {name: len(np.unique(labels[data[name] != 0])) for name in roles.linear}
    if np.prod([1 - np.exp(-count) for count in counts.values()]) < 0.5:
        rarest = min(counts, key=counts.__getitem__)
        unit = "cluster" if units else "row"
        raise SimlabError(
            f"most samples of a check would lack a regressor, as {rarest} is zero outside {counts[rarest]} "
            f"{unit}{'s' * (counts[rarest] > 1)}; absorb that category, or group its rare values"
        )


# The DGP's config


class _Names:
    """Gives the name that each variable of a fit has in its world, and further names that none of them has.

    The outcome and the functions' arguments stand in an equation, and so must be identifiers. A linear regressor names
    a target, and keeps its name wherever it can.
    """

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        in_equation = [roles.outcome, *(name for name in roles.regressors if name not in roles.linear)]
        self._taken = {name.partition("[")[0] for name in roles.variables} | {
            "n",
            "pi",
            "lag",
            *roles.parameters,
        }
        self._changed = {}
        for name in roles.variables:
            is_reserved = name in ("n", "pi", "lag") or name.startswith(("#", "lag(")) or "${" in name
            is_unfit = is_reserved or (name in in_equation and name != _identifier(name))
            if name == roles.time or (is_unfit and not roles.written):
                self._changed[name] = self.free(name)

    def __getitem__(self, name: str) -> str:
        return self._changed.get(name, name)

    def all(self, names: Iterable[str]) -> list[str]:
        return [self[name] for name in names]

    def free(self, wish: str) -> str:
        """Return an identifier like the `wish` that nothing has yet."""
        name = _identifier(wish)
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def label(self, name: str) -> str:
        """Return the name of the labels that a variable gives. They are drawn anew, unlike its values in the model."""
        return self.free(name) if name in _model_variables(self._roles) else self[name]


def _identifier(text: str) -> str:
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"x_{name}"


def _regression_config(
    plan: ComposedPlan, estimate: Estimate, names: _Names, rows: FittedRows
) -> tuple[Config, FittedRows]:
    """Return the DGP whose true values are an estimate's, and the rows with the vector and functions for it."""
    roles = plan.roles
    params: Config = {}
    linear = {}
    for name, coefficient in plan.fitting.model.coefficients.items():
        param = linear[names[name]] = names.free(f"b_{name}")
        params[param] = float(coefficient.linearise(estimate.functions, estimate.coef, {}).value[0])
    summands = []
    if linear:
        regressors, coefficients = names.free("regressors"), names.free("b")
        params[coefficients] = list(linear.values())
        rows = replace(rows, vectors={regressors: tuple(linear)})
        summands.append(f"{regressors} @ {coefficients}")

    functions, nonparametric = {}, {}
    for position, function in enumerate(roles.functions):
        assert estimate.functions is not None
        arguments = names.all(function.arguments)
        listed = ", ".join(arguments)
        fitted_function = Function(
            tuple(arguments), _FittedFunction(estimate.functions, estimate.coef, position)
        )
        rows = replace(rows, functions={**rows.functions, f"fitted_{function.name}": fitted_function})
        functions[f"{function.name}({listed})"] = f"fitted_{function.name}({listed})"
        nonparametric[listed] = function.name
        summands.append(f"{function.name}({listed})")

    if rows.effects:
        summands.append(rows.effects)
    scale, outcome = names.free("scale"), names[str(roles.outcome)]
    config = {
        "params": params | {scale: 1},
        "functions": functions,
        "draw": {outcome: " + ".join([*summands, f"{scale} * {rows.error}"])},
        "roles": _given(
            outcome=outcome,
            linear=linear,
            nonparametric=nonparametric,
            instruments=names.all(roles.instruments),
        ),
    }
    return _given(**config), rows


def _written_config(plan: ComposedPlan, estimate: Estimate) -> Config:
    roles = plan.roles
    parameters = dict(zip(roles.parameters, estimate.coef[0].tolist(), strict=True))
    return {
        "roles": _given(parameters=parameters, residual=plain(roles.residual), loglik=plain(roles.loglik))
    }


def _given(**entries: object) -> Config:
    return {key: value for key, value in entries.items() if value}


def _has_default_sieve(fitted: Fitted) -> bool:
    """Tell whether the rule of `default_method` chose the sieve. It leaves a note."""
    return "sieve" in fitted.diagnostics


def _method_config(fitted: Fitted) -> Config:
    """Return the settings under which a study runs the fit's method, with the rule that chose its dimension.

    A study lays them over the method's file, so they also hold any default that the file would change.
    """
    method = fitted.method
    complete = flatten(plain(method))
    settings = flatten(plain(method, defaults=False))
    in_file = flatten(Catalogue(Access()).config("method", method.name)[0])
    for key, value in in_file.items():
        if complete.get(key, value) != value:
            settings[key] = complete[key]
    for key, value in flatten(fitted.defaults.config).items():
        words = re.findall(r"\w+", value) if isinstance(value, str) else []
        if "n" in words and "dim" not in words and not isinstance(complete.get(key, ""), str):
            settings[key] = value  # a number that follows n in a sweep
    if _has_default_sieve(fitted):
        settings |= {"sieve.dim": "fit", "sieve.min_dim": MIN_DIM, "sieve.max_dim": MAX_DIM}
    if not fitted.plan.roles.functions:  # the defaults for a function would only draw warnings
        idle = idle_settings(method, fitted.plan, [f"method.{key}" for key in settings])
        settings = {key: value for key, value in settings.items() if not idle[f"method.{key}"]}
    return nested({key: value for key, value in settings.items() if value != {}})
