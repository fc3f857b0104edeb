"""Sieves of bounded total degree, and the ridge penalty."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from simlab.core.sieves.additive import count_terms
from simlab.core.sieves.basis import Sieve
from simlab.errors import SimlabError
from tests.core.test_variances import column, fit, sample
from tests.helpers import pairs, study

DGP = {
    "n": 120,
    "functions": {"g(a, b, c)": "a * b + 0.3 * c**3"},
    "draw": dict.fromkeys("abcx", "normal()") | {"y": "x + g(a, b, c) + normal()"},
    "roles": {"outcome": "y", "linear": {"x": 1}, "nonparametric": {"a, b, c": "g"}},
}


def monomials(s, dim, most):
    powers = [p for p in product(range(dim), repeat=3) if sum(p) <= most or sum(p) == max(p)]
    return np.prod(np.c_[s["a"], s["b"], s["c"]][:, None] ** np.array(powers), -1)


def test_the_sizes_are_those_of_cattaneo_jansson_and_newey():
    def size(dim, most=None):
        return count_terms(Sieve(combine="total", product_degree=most), dim, 5, True)

    assert [size(degree + 1) for degree in range(1, 6)] == [6, 21, 56, 126, 252]
    assert [size(degree + 2, degree) for degree in range(1, 6)] == [11, 26, 61, 131, 257]
    assert list(size(np.array([3, 8, 11]), 5)) == [21, 262, 277]


@pytest.mark.parametrize(("dim", "most"), [(4, None), (6, 2), ("bic", None), ("aic", 2)])
def test_a_total_degree_sieve_equals_least_squares_on_monomials(dim, most):
    sieve = {"combine": "total", "dim": dim, "product_degree": most} | (
        {"max_dim": 5} if dim in ("aic", "bic") else {}
    )
    functional = {"kind": "derivative", "at": [0, 0, 0]}
    for s, row in pairs(study(DGP, "sieve_ls", 3, {"method.sieve": sieve, "method.functional": functional})):
        dims = range(2, 6) if isinstance(dim, str) else [dim]
        designs = {j: np.c_[s["x"], monomials(s, j, min(most or j, j - 1))] for j in dims}
        fits = {j: sm.OLS(s["y"], x).fit(cov_type="HC0") for j, x in designs.items()}
        best = min(fits, key=lambda j: getattr(fits[j], str(dim), 0))
        slope = (designs[best] == s["a"][:, None]).all(0).argmax()
        assert row["sieve/dim"] == best
        actual = [[row[f"{target}/{x}"] for x in ("estimate", "se")] for target in ("x", "functional")]
        assert_allclose(actual, np.c_[fits[best].params, fits[best].bse][[0, slope]], rtol=1e-7)


def test_instruments_take_a_total_degree():
    roles = {"nonparametric": "x", "instruments": ["z", "w", "a"]}
    actual = fit(roles=roles, instrument_sieve={"combine": "total", "dim": 3})
    terms = ["1", "z", "w", "a", "z * z", "w * w", "a * a", "z * w", "z * a", "w * a"]
    assert_allclose(column(actual), column(fit(roles=roles, instrument_terms=terms)), rtol=1e-8)


@pytest.mark.parametrize(
    ("sieve", "message"), [({"kind": "spline"}, "rising"), ({"product_degree": 5}, "above")]
)
def test_a_total_degree_that_means_nothing_is_refused(sieve, message):
    with pytest.raises(SimlabError, match=message):
        study(DGP, "sieve_ls", 1, {"method.sieve": {"combine": "total"} | sieve})


def test_a_ridge_shrinks_the_b_splines_coefficients_and_no_linear_one():
    s, sieve = sample(), {"kind": "spline", "dim": 5}
    knots = np.r_[[s.t.min()] * 4, (s.t.min() + s.t.max()) / 2, [s.t.max()] * 4]
    x = np.c_[s.x, BSpline.design_matrix(s.t, knots, 3).toarray()]
    bread = np.linalg.inv(x.T @ x + 90 * 0.01 * np.diag([0, 1, 1, 1, 1, 1]))
    coef, leverage = bread @ x.T @ s.y, np.diag(x @ bread @ x.T)
    actual = fit(roles={"linear": "x", "nonparametric": "t"}, sieve=sieve, ridge=0.01, variance="hc3")
    assert_allclose(actual.curve.estimate, BSpline(knots, coef[1:], 3)(actual.curve.x), rtol=1e-9)
    assert_allclose(column(actual)[0], np.linalg.norm(bread[0] @ x.T * (s.y - x @ coef) / (1 - leverage)))


@pytest.mark.parametrize("combine", ["additive", "tensor", "total"])
def test_a_ridge_goes_from_least_squares_to_no_function(combine):
    roles, sieve = {"linear": "x", "nonparametric": ["t:z", "a"]}, {"dim": 3, "combine": combine}
    none, tiny, huge = (
        column(fit(roles=roles, sieve=sieve, ridge=x), "estimate")[0] for x in (0, 1e-12, 1e9)
    )
    assert tiny == pytest.approx(none)
    assert huge == pytest.approx(sm.OLS(sample().y, sample().x).fit().params.x)
