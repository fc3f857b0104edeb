"""Batched products and orthonormal bases, against NumPy, and their independence of the batch."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from simlab.core.estimators.conditional_moments.indicator_kernels import dominated_sums
from simlab.core.numerics.linalg import (
    cross,
    gram,
    product,
    project,
    root,
    solve,
    span,
    weighted_cross,
    weighted_gram,
)
from simlab.core.numerics.selection import StoredTerms, separate_squares
from simlab.core.sieves.term_kernels import harmonics

sizes, seeds = st.integers(1, 14), st.integers(0, 1000)


@given(sizes, sizes, st.sampled_from([1, 7, 50, 2500]), seeds)
def test_products_equal_numpy(p, q, n, seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(2, p, n)), rng.normal(size=(2, q, n)), rng.normal(size=(2, q, p))
    assert_allclose(cross(a, b), a @ b.mT, atol=1e-10)
    assert_allclose(gram(a), a @ a.mT, atol=1e-10)
    assert_allclose(product(c, a), c @ a, atol=1e-12)
    assert_allclose(project(a, b[:, 0]), (a @ b.mT)[..., 0], atol=1e-10)


@given(sizes, sizes, st.integers(1, 40), seeds)
def test_weighted_products_equal_numpy(p, q, n, seed):
    rng = np.random.default_rng(seed)
    a, b, weights = rng.normal(size=(2, p, n)), rng.normal(size=(2, q, n)), rng.normal(size=(2, n))
    assert_allclose(weighted_cross(a, weights, b), a * weights[:, None] @ b.mT, atol=1e-10)
    assert_allclose(weighted_cross(a, weights, b, a[:, :1])[:, -1:], a[:, :1] @ b.mT, atol=1e-10)
    assert_allclose(weighted_gram(a, weights), a * weights[:, None] @ a.mT, atol=1e-10)


@given(sizes, sizes, st.integers(1, 40), seeds)
def test_a_product_with_many_zeros_takes_nothing_from_its_neighbours(p, k, n, seed):
    rng = np.random.default_rng(seed)
    c, a = rng.normal(size=(3, p, k)) * (rng.random((3, p, k)) < 0.3), rng.normal(size=(3, k, n))
    a[::2] = np.nan
    assert_allclose(product(c, a)[1], c[1] @ a[1], atol=1e-12)
    assert_allclose(gram(a)[1], a[1] @ a[1].T, atol=1e-12)


@given(st.integers(0, 4), sizes, seeds)
def test_residual_squares_equal_least_squares_with_dependent_rows(p, k, seed):
    rng = np.random.default_rng(seed)
    first, second, y = (rng.normal(size=(1, rows, 60)) for rows in (p, k + 2, 2))
    second[:, -2], second[:, -1] = 0, first.sum(1) - second[:, 0]
    x = np.vstack([first[0], second[0]]).T
    y -= y.mean(-1, keepdims=True)
    squares, ranks = separate_squares(first, [StoredTerms(second)], y)
    assert_allclose(squares[0, :, 0], ((y[0].T - x @ np.linalg.lstsq(x, y[0].T)[0]) ** 2).sum(0), atol=1e-9)
    assert ranks[0, 0] == p + k


@given(sizes, sizes, st.sampled_from([30, 101, 750, 2501]), seeds)
def test_leading_rows_give_the_same_bits_as_a_smaller_problem(small, extra, n, seed):
    x = np.random.default_rng(seed).normal(size=(3, small + extra, n))
    assert_array_equal(span(x).leading(small).transform, span(x[:, :small]).transform)
    assert_array_equal(cross(x, x)[:, :small, :extra], cross(x[:, :small], x[:, :extra]))
    assert_array_equal(
        span(x).coordinates(x)[:, :extra, :small], span(x[:, :small]).coordinates(x[:, :extra])
    )
    assert_array_equal(span(x).basis[:, :small], span(x[:, :small]).basis)


def test_ill_conditioned_rows_become_orthonormal():
    x = np.linspace(0, 1, 400) ** np.arange(10)[:, None]
    basis = span(x[None]).basis[0]
    assert_allclose(basis @ basis.T, np.eye(10), atol=1e-8)


def test_dependent_rows_are_dropped():
    x = np.random.default_rng(0).normal(size=(1, 5, 40))
    x[:, 2], x[:, 3] = 3 * x[:, 0] - x[:, 1], 0
    assert span(x).kept.tolist() == [[True, True, False, False, True]]


def test_a_singular_replication_spares_the_others():
    a = np.array([[[1.0, 2], [2, 4]], [[2e-9, 1], [1, 3e9]]])
    result = solve(a, np.ones((2, 2, 1)))
    assert np.isnan(result[0]).all()
    assert_allclose(result[1], np.linalg.solve(a[1], np.ones((2, 1))))


@given(sizes, seeds)
def test_root_of_a_singular_covariance(k, seed):
    x = np.random.default_rng(seed).normal(size=(2, k, 4))
    assert_allclose(root(gram(x)).mT @ root(gram(x)), gram(x), atol=1e-10)


def test_harmonics_equal_the_c_library():
    angle = np.linspace(-40, 40, 999)
    multiples = np.arange(1, 21)[:, None] * angle
    result = harmonics(np.array([[np.cos(angle), np.sin(angle)]]), 20)[0]
    assert_allclose(result[1::2], np.cos(multiples), atol=1e-12)
    assert_allclose(result[2::2], np.sin(multiples), atol=1e-12)


@given(st.integers(1, 3), seeds)
def test_dominated_sums_equal_the_indicator_matrix_with_ties(d, seed):
    rng = np.random.default_rng(seed)
    x, values = rng.integers(0, 5, (1, d, 30)).astype(float), rng.normal(size=(1, 2, 30))
    below = (x[0][:, :, None] <= x[0][:, None]).all(0)
    assert_allclose(dominated_sums(x, values, np.argsort(x[:, 0]).astype(float)), values @ below, atol=1e-12)


@pytest.mark.parametrize("shape", [(6, 83), (6, 3, 83)])
def test_a_projection_on_dependent_rows_equals_least_squares(shape):
    rng = np.random.default_rng(2)
    rows, y = rng.standard_t(3, (6, 7, 83)), rng.exponential(size=shape)
    rows[:, 4] = rows[:, 1] - 2 * rows[:, 2]
    expected = [np.linalg.lstsq(x.T, outcome.T)[0].T @ x for x, outcome in zip(rows, y, strict=True)]
    assert_allclose(span(rows).fitted(y), expected, atol=1e-12)
