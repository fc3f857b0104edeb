"""Each fast path against the direct computation that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.linalg import null_space, toeplitz
from scipy.optimize import least_squares, linprog
from scipy.signal import lfilter
from scipy.special import expit, log_expit

from simlab import seeding
from simlab.core.estimators.minimum_distance import criterion as residuals
from simlab.core.estimators.minimum_distance.indicators import residual_functions
from simlab.core.estimators.quantile.solvers import check_loss, check_regression
from simlab.core.estimators.two_step.moments import LinearMoments
from simlab.core.numerics import selection
from simlab.core.numerics.gauss_newton import Constraint, gauss_newton
from simlab.core.numerics.linalg import quadratic_form, span
from simlab.core.numerics.sample_quantiles import Quantiles
from simlab.core.objectives.distance import Linear, Nonlinear
from simlab.core.objectives.weighted import Continuous
from simlab.core.sieves.basis import Sieve
from simlab.core.sieves.fourier import Trigonometric
from simlab.core.tests import resampling as bootstrap
from simlab.core.variances.kernel import lagged_cross
from simlab.dgp.autoregression_kernel import autoregression
from simlab.expressions import FUNCTIONS
from tests.helpers import study

R, N = 6, 83


def rngs(count=R):
    return seeding.generators(3, seeding.METHOD, 0, count)


def regression(instrumented=True, penalised=False, count=R):
    w, u, v = np.random.default_rng(1).uniform(-1, 1, (3, R, N))[:, :count]
    x = w + 0.3 * (u + v)
    terms, instruments = x[:, None] ** np.arange(3)[:, None], w[:, None] ** np.arange(5)[:, None]
    return Linear(
        y=np.sin(x) + u * (1 + w * w),
        x=terms if instrumented else None,
        instruments=span(instruments if instrumented else terms),
        root=np.tile(np.diag([0, 0.5, 2.0]), (count, 1, 1)) if penalised else None,
    )


@pytest.mark.parametrize("n", [1, 7, 1024, 5001])
def test_multinomial_weights_follow_numpy(n):
    ours = np.array(list(bootstrap.Bootstrap(3).sample(rngs(), n)))
    theirs = [[np.bincount((rng.random(n) * n).astype(int), minlength=n) for _ in range(3)] for rng in rngs()]
    assert_array_equal(ours.swapaxes(0, 1), theirs)


@pytest.mark.parametrize("weights", ["multinomial", "iid"])
@pytest.mark.parametrize(("instrumented", "penalised"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("products", [0, 1 << 20])
def test_draws_equal_weighted_fits(monkeypatch, weights, instrumented, penalised, products):
    monkeypatch.setattr(bootstrap, "_PRODUCTS", products)
    linear, law = regression(instrumented, penalised), bootstrap.Bootstrap(5, weights)
    refits = bootstrap.Refits(law, linear, linear.minimise().coef, rngs, N)
    null, drawn = Constraint(np.ones((R, 1, 3)), np.ones((R, 1))), list(law.sample(rngs(), N))
    for squared in (linear.y[:, None], None, linear.y[:, None]):
        for draw, w in zip(refits.draws(), drawn, strict=True):
            free, restricted = linear.minimise(weights=w), linear.minimise(null, w)
            ours = draw.criterion.minimise(null)
            assert_allclose([draw.minimum.coef, ours.coef], [free.coef, restricted.coef], atol=1e-9)
            assert_allclose(ours.value - draw.minimum.value, restricted.value - free.value, rtol=1e-7)
        coefs, squares = map(np.concatenate, zip(*refits.estimates(squared), strict=True))
        assert_array_equal(coefs, [draw.minimum.coef for draw in refits.draws()])
        if squared is not None:
            assert_allclose(squares[..., 0], ((np.array(drawn) - 1) ** 2 * linear.y).sum(-1))


def test_draws_that_lose_a_term_are_fitted_without_it():
    """A dummy of one row is zero in a third of the draws."""
    linear = regression(instrumented=False)
    rows = np.concatenate([linear.regressors, np.tile(np.arange(N) == 5, (R, 1, 1))], 1)
    linear, law = Linear(y=linear.y, instruments=span(rows)), bootstrap.Bootstrap(9)
    refits = bootstrap.Refits(law, linear, linear.minimise().coef, rngs, N)
    for draw, w in zip(refits.draws(), law.sample(rngs(), N), strict=True):
        assert_allclose(draw.minimum.coef[:, :3], linear.minimise(weights=w).coef[:, :3], atol=1e-8)


def test_draws_do_not_depend_on_the_batch(monkeypatch):
    """With so little room, the larger batch takes its draws in several runs."""
    monkeypatch.setattr(bootstrap, "_HELD", 1 << 14)

    def coefficients(count):
        linear = regression(count=count)
        refits = bootstrap.Refits(
            bootstrap.Bootstrap(600), linear, linear.minimise().coef, lambda: rngs(count), N
        )
        return [draw.minimum.coef[0] for draw in refits.draws()]

    assert_array_equal(coefficients(1), coefficients(R))


def test_held_out_criterion_with_an_instrument_in_one_fold():
    linear, folds = regression(), selection.blocks(R, N)
    rows = np.concatenate([linear.instruments.rows, np.tile(np.arange(N) < 9, (R, 1, 1))], 1)
    expected = np.zeros(R)
    for r, (y, x, w) in enumerate(zip(linear.y, linear.regressors, rows, strict=True)):
        for fold in folds:
            held = np.isin(np.arange(N), fold[r])
            train, test = (np.linalg.pinv(w[:, some]) @ w[:, some] for some in (~held, held))
            coef = np.linalg.lstsq(train @ x[:, ~held].T, y[~held])[0]
            expected[r] += np.sum((test @ (y - coef @ x)[held]) ** 2)
    assert_allclose(selection.HeldOut(linear.y, span(rows), folds)(linear.regressors), expected, rtol=1e-7)


def test_continuous_updating_has_exact_slopes_and_stops_each_search_alone():
    linear = regression(penalised=True)
    coef, weights = linear.minimise().coef, np.random.default_rng(2).exponential(size=(R, N))
    criterion = Continuous.of(linear, coef, linear.instruments.leading(3))
    slopes = 2 * np.vecdot(
        criterion.moment_jacobian(coef, weights), criterion.moments(coef, weights)[:, None]
    )
    above, below = (
        np.transpose([(criterion.moments(coef + step, weights) ** 2).sum(-1) for step in size * np.eye(3)])
        for size in (1e-6, -1e-6)
    )
    assert_allclose(slopes, (above - below) / 2e-6, atol=1e-6)
    null = Constraint(np.ones((R, 1, 3)), np.ones((R, 1)))
    together = replace(criterion, part=None).minimise(null, weights)
    assert_array_equal(criterion.minimise(null, weights).coef, together.coef)


def test_leaps_reach_minpacks_minimum_in_fewer_steps():
    x, noise = np.random.default_rng(4).normal(size=(2, R, 12))
    y, calls = np.exp(0.3 * x) + noise, {False: 0, True: 0}

    def search(leaps):
        def slopes(coef):
            calls[leaps] += 1
            return np.exp(coef[:, :1] + coef[:, 1:] * x)[:, None] * np.stack([1 + 0 * x, x], 1)

        return gauss_newton(
            lambda coef: np.exp(coef[:, :1] + coef[:, 1:] * x) - y, slopes, np.zeros((R, 2)), smooth=leaps
        )

    expected = [
        least_squares(lambda b, x, y: np.exp(b[0] + b[1] * x) - y, [0, 0], args=own, ftol=1e-15, gtol=1e-13).x
        for own in zip(x, y, strict=True)
    ]
    assert_allclose([search(False).coef, search(True).coef], [expected, expected], atol=1e-5)
    assert calls[True] < 0.7 * calls[False]


def test_continuous_updating_finds_the_minimum_beyond_infinity():
    """With one regressor the criterion is a function of an angle, whose two ends meet."""
    w, u, v = np.random.default_rng(0).normal(size=(3, 400, 40))
    x, instruments = 0.2 * w + u + v, span(w[:, None] ** np.arange(4)[:, None])
    linear = Linear(y=x + u, x=x[:, None], instruments=instruments)
    criterion = Continuous.of(linear, linear.minimise().coef, instruments.leading(2))
    ran, found = Nonlinear.minimise(criterion), criterion.minimise()
    away = np.abs(ran.coef[:, 0]) > 1e4
    slopes = np.tan(np.linspace(-1.57, 1.57, 600))
    least = np.min([(criterion.moments(np.full((400, 1), b), 1.0) ** 2).sum(-1) for b in slopes], 0)
    assert away.sum() >= 5 and found.converged[away].all() and (found.value < ran.value)[away].all()
    assert (found.value < least + 1e-9)[away].all()
    assert np.abs(found.coef[found.converged]).max() < 1e4
    assert_array_equal(found.coef[~away], ran.coef[~away])


@pytest.mark.parametrize("quantile", [0.05, 0.5])
@pytest.mark.parametrize("tied", [False, True])
def test_check_function_reaches_the_linear_programs_minimum(quantile, tied):
    linear = regression(instrumented=False)
    linear = replace(linear, y=linear.y.round()) if tied else linear
    found = check_regression(linear, quantile, 0)
    duals = [
        -linprog(-y, A_eq=x, b_eq=np.zeros(3), bounds=(quantile - 1, quantile)).fun
        for y, x in zip(linear.y, linear.instruments.rows, strict=True)
    ]
    assert found.converged.all()
    assert_allclose(check_loss(linear.residuals(found.coef), quantile), duals, rtol=1e-8)


def test_exponentials_equal_the_library():
    x = np.r_[np.linspace(-760, 720, 2001), np.linspace(-2, 2, 101), np.nan, np.inf, -np.inf, 1e-300][None]
    with np.errstate(over="ignore"):
        assert_allclose(FUNCTIONS["logistic"](x), expit(x), rtol=2e-13, atol=1e-307)
    assert_allclose(FUNCTIONS["logistic_pdf"](x), expit(x) * expit(-x), rtol=2e-13, atol=1e-307)
    assert_allclose(FUNCTIONS["softplus"](x), -log_expit(-x), rtol=2e-13, atol=1e-307)


@pytest.mark.parametrize(
    "residual", ["y - exp(b * z + h(x) + 0.1 * z)", "y - exp(h(x)) * (1 + b * z) - z * z"]
)
def test_a_residual_by_its_indices_equals_the_whole(monkeypatch, residual):
    dgp = {
        "n": 150,
        "functions": {"h": "sin(x)"},
        "draw": {"x": "uniform(-1, 1)", "z": "uniform(0, 1)", "y": f"normal(sd=0.3) - ({residual[1:]})"},
        "params": {"b": 0.5},
        "roles": {"residual": residual, "nonparametric": {"x": "h"}, "parameters": {"b": 0.5}},
    }
    dgp["roles"]["instruments"] = ["x", "z"]
    settings = {"method.tests": ["bootstrap_sqlr"], "method.bootstrap.draws": 3, "method.targets": ["b"]}
    quick, alone = (study(dgp, "sieve_md", reps, settings).replications() for reps in (12, 1))
    assert_frame_equal(quick[:1], alone, check_exact=True)
    assert quick["b/se"].notna().all()
    apart = Nonlinear.moments
    monkeypatch.setattr(Nonlinear, "moments", lambda self, coef, weights, _=False: apart(self, coef, weights))
    assert_frame_equal(quick, study(dgp, "sieve_md", 12, settings).replications(), check_exact=True)
    monkeypatch.setattr(residuals, "indexed_functions", lambda x: (*residual_functions(x), None))
    assert_frame_equal(quick, study(dgp, "sieve_md", 12, settings).replications(), rtol=1e-6)


@pytest.mark.parametrize("weighting", ["optimal", "continuous"])
def test_searches_of_several_equations_stop_alone(monkeypatch, weighting):
    draw = {"x": "uniform(-1, 1)", "y": "h(x) + normal()", "z": "exp(0.5 * x) + normal()"}
    roles = {
        "residual": ["y - h(x)", "z - exp(b * x)"],
        "nonparametric": {"x": "h"},
        "parameters": {"b": 0.5},
    }
    dgp = {"n": 100, "functions": {"h": "sin(x)"}, "draw": draw, "roles": roles | {"instruments": ["x"]}}
    settings = {"method.weighting": weighting, "method.sieve.dim": 2, "method.targets": ["b"]}
    quick = study(dgp, "sieve_md", 6, settings).replications()
    assert quick["b/se"].notna().all()
    monkeypatch.setattr(residuals, "indexed_functions", lambda x: (*residual_functions(x), None))
    assert_frame_equal(quick, study(dgp, "sieve_md", 6, settings).replications(), check_exact=True)


@pytest.mark.parametrize("values", [None, [0.0, 0.5], [0.25], [0.499, 0.5, 0.501]])
def test_unstored_waves_equal_stored_ones(values):
    """Also where some terms nearly vanish, and to the bit for leading terms."""
    rng = np.random.default_rng(0)
    x, y = rng.choice(values, (R, N)) if values else rng.random((R, N)), rng.normal(size=(R, 5, N))
    sieve, counts = Sieve("trig", support=(0, 1)), rng.integers(1, 20, R)
    found = Trigonometric(sieve, x, 19).span()
    stored = span(found.rows)
    assert_array_equal(found.kept, stored.kept)
    lengths = np.linalg.norm(found.rows, axis=-1)[:, None]
    if values is None:  # else the transform magnifies rounding
        assert_allclose(found.transform * lengths, stored.transform * lengths, rtol=0, atol=1e-12)
    assert_allclose(found.products(y), stored.products(y), atol=1e-12)
    assert_allclose(found.fitted(y), stored.fitted(y), atol=1e-7)
    assert_allclose(found.leading(19, counts).fitted(y), stored.leading(19, counts).fitted(y), atol=1e-7)
    for k in (1, 2, 3, 8, 13):
        alone = Trigonometric(sieve, x, k).span()
        assert_array_equal(alone.transform, found.transform[:, :k, :k])
        assert_array_equal(alone.fitted(y[:, 0]), found.leading(k).fitted(y[:, 0]))


@given(st.integers(1, 600), st.integers(1, 5), st.integers(0, 99))
def test_filtered_products_equal_a_toeplitz_product(n, p, seed):
    rng = np.random.default_rng(seed)
    series, weights = rng.normal(size=(2, p, n)), rng.normal(size=(2, n))
    lags = np.tril([toeplitz(row) for row in weights])
    assert_allclose(lagged_cross(series, weights), series @ lags @ series.mT, atol=1e-12 * n)
    assert_array_equal(lagged_cross(series, weights)[1:], lagged_cross(series[1:], weights[1:]))


def test_each_sample_may_have_its_own_quantile_levels():
    rng = np.random.default_rng(0)
    values = rng.standard_cauchy((R, N))
    levels = np.hstack([rng.random((R, 3)), np.tile([0, 1], (R, 1))])
    assert_allclose(Quantiles(values)(levels), list(map(np.quantile, values, levels)), rtol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 8])
def test_an_autoregression_is_the_same_in_any_batch(count):
    shocks = np.random.default_rng(0).normal(size=(count, N))
    alone = [autoregression(row[None], 0.7, 0.6, 0.0, False)[0] for row in shocks]
    assert_array_equal(autoregression(shocks, 0.7, 0.6, 0.0, False), alone)
    assert_allclose(alone, lfilter([0.6], [1, -0.7], shocks), atol=1e-14)


def test_j_statistic_under_a_nearly_singular_variance():
    """It depends only on the combinations of the moments that no parameter moves."""
    rng = np.random.default_rng(0)
    z, x, y = rng.normal(size=(R, 6, N)), rng.normal(size=(R, 4, N)), rng.normal(size=(R, N))
    axes = np.linalg.qr(rng.normal(size=(R, 6, 6)))[0]
    variance, moments = (
        axes * [1, 2, 0.5, 0.3, 0.1, 1e-10] @ axes.swapaxes(1, 2),
        LinearMoments(z, x, y, None),
    )
    theta = moments.minimise(variance, None)[0]
    rest = np.array([null_space(slopes.T).T for slopes in moments.jacobian(theta)])
    means = (rest @ moments.mean(0 * theta)[..., None])[..., 0]
    expected = quadratic_form(rest @ variance @ rest.swapaxes(1, 2), means)
    assert_allclose(quadratic_form(variance, moments.mean(theta)), expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(R, N), (R, 3, N)])
def test_a_projection_on_dependent_rows_equals_least_squares(shape):
    rng = np.random.default_rng(2)
    rows, y = rng.standard_t(3, (R, 7, N)), rng.exponential(size=shape)
    rows[:, 4] = rows[:, 1] - 2 * rows[:, 2]
    expected = [np.linalg.lstsq(x.T, own.T)[0].T @ x for x, own in zip(rows, y, strict=True)]
    assert_allclose(span(rows).fitted(y), expected, atol=1e-12)


@pytest.mark.parametrize("variance", ["robust", "conditional", "classical", "hc3", "kernel", "series"])
def test_a_transform_scales_the_error_by_its_slope(variance):
    settings = {"dgp.n": 200, "method.variance": variance}
    plain = study("npiv", settings=settings).replications()
    moved = study("npiv", settings=settings | {"method.functional.transform": "exp(-3 * x)"}).replications()
    slope = 3 * np.exp(-3 * plain["functional/estimate"])
    assert_allclose(moved["functional/se"], slope * plain["functional/se"], rtol=1e-12)
