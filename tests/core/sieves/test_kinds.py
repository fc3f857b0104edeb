"""One set of tests for every registered sieve, and then each kind against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special
from scipy.interpolate import BSpline

from simlab.core.numerics.linalg import gram, span
from simlab.core.sieves.additive import Component, Location, Roughness
from simlab.core.sieves.basis import KINDS, Sieve

X = np.random.default_rng(0).uniform(1, 3, (3, 600))
POINTS = np.linspace(1.11, 2.87, 9)
every_kind = pytest.mark.parametrize("kind", sorted(KINDS))
every_mapping = pytest.mark.parametrize("mapping", ["none", "logistic", "normal", "arctan"])


def fitted(kind, size, x=X, dims=None, **settings):
    return KINDS[kind](Sieve(kind=kind, **settings), x, size, dims)


def same_span(rows, others):
    return np.allclose(span(rows[None]).fitted(others[None])[0], others, atol=1e-7) and len(rows) == len(
        others
    )


@every_kind
@every_mapping
def test_terms_start_with_the_constant_and_have_full_rank(kind, mapping):
    basis = fitted(kind, 8, mapping=mapping)
    assert_array_equal(basis.sample()[:, 0], 1)
    assert (span(basis.sample()).rank == 8).all()
    assert_allclose(basis(X), basis.sample(), atol=1e-12)


@every_kind
@every_mapping
def test_derivatives_integrate_to_the_terms(kind, mapping):
    basis, grid = fitted(kind, 7, mapping=mapping, degree=6), np.linspace(1.2, 2.8, 4001)
    for order in (1, 2):
        lower = basis(grid, order - 1)
        result = integrate.cumulative_simpson(basis(grid, order), x=grid, initial=0)
        assert_allclose(result, lower - lower[..., :1], atol=2e-3 * np.abs(lower).max())


@every_kind
def test_a_replication_does_not_depend_on_its_batch(kind):
    assert_array_equal(
        fitted(kind, 9, knots="quantile").sample()[1], fitted(kind, 9, X[1:2], knots="quantile").sample()[0]
    )


@every_kind
def test_resizing_gives_the_bits_of_a_new_sieve(kind):
    dims = np.array([5, 9, 6])
    resized = fitted(kind, 12, knots="quantile").resized(9, dims).sample()
    for r, dim in enumerate(dims):
        assert_array_equal(resized[r, :dim], fitted(kind, dim, knots="quantile").sample()[r])
        assert not resized[r, dim:].any()


@every_kind
def test_more_terms_approximate_better(kind):
    y = np.sin(np.pi * (X - 1) / 2) ** 2 * np.exp(X)
    coarse, fine = (np.std(y - span(fitted(kind, size).sample()).fitted(y)) for size in (4, 16))
    assert fine < 0.15 * coarse or fine < 1e-2


@every_kind
@pytest.mark.parametrize("mapping", ["none", "logistic"])
def test_the_penalty_is_the_integral_of_the_squares(kind, mapping):
    basis, grid = fitted(kind, 8, mapping=mapping, degree=5), np.linspace(1.1, 2.9, 6001)
    result = gram(Component((basis,), (X,), Location()).penalty_root(Roughness((0, 1), (1.1, 2.9))))
    expected = sum(
        integrate.simpson(basis(grid, d)[:, :, None] * basis(grid, d)[:, None], x=grid) for d in (0, 1)
    )
    assert_allclose(result, expected, atol=(1e-3 if kind == "daubechies" else 1e-8) * expected.max())


@every_kind
def test_ties_and_constants_give_a_smaller_rank_and_no_nan(kind):
    x = np.stack([np.maximum(X[0] - 2.2, 0), np.round(X[1]), 0 * X[2]])
    terms = fitted(kind, 8, x, knots="quantile").sample()
    assert np.isfinite(terms).all()
    assert span(terms).rank[1] <= 3
    assert span(terms).rank[2] == 1


@pytest.mark.parametrize("kind", ["poly", "power", "legendre"])
def test_polynomials_span_the_powers(kind):
    assert same_span(fitted(kind, 6).sample()[0], (X[0] - 2) ** np.arange(6)[:, None])


def test_polynomials_are_well_conditioned_at_24_terms():
    x = np.random.default_rng(1).normal(5000, 100, (1, 750))
    assert np.linalg.cond(fitted("poly", 24, x).sample()[0]) < 1.01


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("knots", ["even", "quantile"])
def test_splines_span_scipys(degree, knots):
    x = X[0]
    inner = np.quantile(x if knots == "quantile" else [x.min(), x.max()], [0.25, 0.5, 0.75])
    padded = np.r_[[x.min()] * (degree + 1), inner, [x.max()] * (degree + 1)]
    actual = fitted("spline", degree + 4, degree=degree, knots=knots).sample()[0]
    assert same_span(actual, BSpline.design_matrix(x, padded, degree).toarray().T)


def test_a_spline_wavelet_resolution_has_dyadic_knots():
    assert same_span(fitted("spline_wavelet", 8 + 3).sample()[0], fitted("spline", 8 + 3).sample()[0])


def test_fourier_series_equal_their_definitions():
    z, j = (X[0] - 1) / 2, np.arange(1, 5)[:, None]
    result = {kind: fitted(kind, 5, support=(1, 3)).sample()[0, 1:] for kind in ("cosine", "sine", "trig")}
    assert_allclose(result["cosine"], np.cos(np.pi * j * z), atol=1e-13)
    assert_allclose(result["sine"], np.sin(np.pi * j * z), atol=1e-13)
    assert_allclose(result["trig"][[0, 3]], [np.cos(2 * np.pi * z), np.sin(4 * np.pi * z)], atol=1e-13)


def test_weighted_polynomials_span_scipys():
    x, j = X[0], np.arange(4)[:, None]
    z, w = (x - x.mean()) / x.std(), (x - x.min()) / (x.mean() - x.min())
    assert same_span(fitted("hermite", 5).sample()[0, 1:], special.eval_hermite(j, z) * np.exp(-z * z / 2))
    assert same_span(fitted("laguerre", 5).sample()[0, 1:], special.eval_laguerre(j, w) * np.exp(-w / 2))


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_daubechies_wavelets_are_orthonormal(degree):
    z = (np.arange(1 << 14)[None] + 0.5) / (1 << 14)
    assert_allclose(
        gram(fitted("daubechies", 16, z, degree=degree, support=(0, 1)).sample())[0] / z.size,
        np.eye(16),
        atol=2e-3,
    )


@pytest.mark.parametrize(
    ("interactions", "powers"),
    [(True, [(a, b) for a in range(3) for b in range(3)]), (False, [(0, 0), (1, 0), (2, 0), (0, 1), (0, 2)])],
)
def test_tensor_and_additive_products(interactions, powers):
    x, z = X[:1], X[1:2]
    component = Component((fitted("poly", 3, x), fitted("poly", 3, z)), (x, z), Location(), interactions)
    assert same_span(component.basis_values()[0], np.vstack([x**a * z**b for a, b in powers]))
