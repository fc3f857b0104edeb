"""Vectors, which must give what their entries give when they are typed out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import simlab
from simlab.dgp.reading import read_process
from simlab.settings import plain
from tests.helpers import study

PARAMS = {"k": 3, "b": "0.5**seq(k)", "c": [2, "-k", 0]}
B, C = np.array([0.5, 0.25, 0.125]), np.array([2, -3, 0])
FUNCTIONS = {
    "h": "x**2",
    "norm(z)": "sqrt(sum(h(z)))",
    "series": "b @ x**seq(k)",
    "powers(x, k)": "sum(x**seq(k))",
    "centred(z)": "z - mean(z)",
}


def dgp(roles=None, n=20, **draw):
    draw = {"z": "normal(size=k)", "w": "uniform()", **draw}
    return {"n": n, "params": PARAMS, "functions": FUNCTIONS, "draw": draw, "roles": roles or {}}


def entries(data, name):
    return data.filter(regex=rf"^{name}\d*$").to_numpy()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(z) + mean(z)", lambda z, w: 4 / 3 * z.sum(1)),
        ("z @ b - dot(c, z)", lambda z, w: z @ (B - C)),
        ("z[1] + z2 * z[k] + c[2]**2", lambda z, w: z[:, 0] + z[:, 1] * z[:, 2] + 9),
        ("[z[2:], w, z[:1], z[2:2]]", lambda z, w: np.c_[z[:, 1:], w, z[:, :2]]),
        (["w", 1], lambda z, w: np.c_[w, w**0]),
        ("where(z > 0, h(z), -w) * b", lambda z, w: np.where(z > 0, z**2, -w) * B),
        ("max(z) - min(z)", lambda z, w: np.ptp(z, axis=1)),
        ("norm(2 * z) + series(w)", lambda z, w: 2 * np.hypot.reduce(z, 1) + w ** [1, 2, 3] @ B),
        ("powers(w, 2) + b / sum(b)", lambda z, w: w + w**2 + B / B.sum()),
        ("centred(z)", lambda z, w: z - z.mean(1, keepdims=True)),
        (
            "c[1 + (w > 0.5)] + z[1 + (w > 0.5)]",
            lambda z, w: np.where(w[:, 0] > 0.5, z[:, 1] - 3, z[:, 0] + 2),
        ),
        ("sum(w * seq(1000))", lambda z, w: 500_500 * w),
    ],
)
def test_operations_equal_numpys(text, expected):
    data = simlab.sample(dgp(y=text))
    assert_allclose(entries(data, "y"), expected(entries(data, "z"), entries(data, "w")).reshape(20, -1))


@pytest.mark.parametrize(
    "law", ["normal({})", "uniform(-1, 1, {})", "normal(w, {})", "chi2(3, {})", "ar1(0.5, {})"]
)
def test_a_vector_draws_what_its_entries_would(law):
    typed = simlab.sample(dgp(**{f"x{j}": law.format("") for j in (1, 2, 3)}))
    pd.testing.assert_frame_equal(simlab.sample(dgp(x=law.format("size=k"))), typed, check_exact=True)


@pytest.mark.parametrize(
    ("text", "cov"),
    [
        ("mvnormal(toeplitz(k, -0.6))", linalg.toeplitz([1, -0.6, 0.36])),
        ("mvnormal(toeplitz(b))", linalg.toeplitz(B)),
        ("-mvnormal(2 * equicorrelated(k, 0.25))", 0.5 + 1.5 * np.eye(3)),
        ("z + normal()", 1 + np.eye(3)),
        ("normal(sd=b)", np.diag(B**2)),
        ("centred(normal(size=3))", np.eye(3) - 1 / 3),
    ],
)
def test_covariances(text, cov):
    found = np.cov(entries(simlab.sample(dgp(n=20_000, x=text)), "x").T)
    assert_allclose(found, cov, atol=4 * cov.max() * np.sqrt(2 / 20_000))


def test_a_vector_autoregression():
    data = simlab.sample(dgp(y="b * lag(y) + 0.1 * sum(lag(y, 2)) + lag(y)[2] / 9 + lag(z)"))
    y, z = entries(data, "y"), entries(data, "z")
    assert_allclose(y[2:], B * y[1:-1] + 0.1 * y[:-2].sum(1)[:, None] + y[1:-1, [1]] / 9 + z[1:-1])


def test_roles_hold_only_scalars():
    roles = {"outcome": "w", "linear": {"z[2:]": "b[2:]", "z1": 0}, "instruments": ["x", "z[1]"]}
    process = read_process(dgp(roles | {"nonparametric": {"x": "norm", "v": "h"}}, x="z[:2]", v="z[2:]"))
    assert process.coefficients == {"z2": 0.25, "z3": 0.125, "z1": 0}
    assert process.roles.instruments == ("x1", "x2", "z1")
    unknowns = {x.name: x.arguments for x in process.roles.nonparametric}
    assert unknowns == {"norm": ("x1", "x2"), "h1": ("v1",), "h2": ("v2",)}
    assert process.functions["norm"](3.0, 4.0) == 5
    assert read_process(plain(process.config)).roles == process.roles


def test_a_model_in_vectors_and_known_functions_holds_no_true_value():
    roles = {
        "parameters": {"b": "b"},
        "nonparametric": {"z": "h"},
        "moments": "(series(w) - norm(z)) * z[:2]",
    }
    roles = read_process(dgp(roles)).roles
    assert (roles.parameters, len(roles.moments), roles.constants) == (("b1", "b2", "b3"), 2, {})
    values = dict.fromkeys(("w", "b1", "b2", "b3", "z1", "z2", "z3"), 3.0)
    unknowns = {"sqrt": np.sqrt} | dict.fromkeys(("h1", "h2", "h3"), abs)
    assert roles.moments[1](values, unknowns) == (3 * (3 + 9 + 27) - 3) * 3


def test_a_sweep_over_the_size_equals_separate_runs():
    design = dgp(
        {"outcome": "y", "linear": {"z": "b"}, "nonparametric": {"w": "h"}},
        y="z @ b + sum(normal(w, size=k))",
    )
    swept = study(design, "sieve_ls", sweep={"dgp.params.k": [2, 4]})
    alone = study(design, "sieve_ls", settings={"dgp.params.k": 4})
    pd.testing.assert_frame_equal(swept.replications(1), alone.replications(0))
    sample = alone.sample(0, 1)
    x = np.c_[entries(sample, "z"), np.vander(sample.w, 5)]
    assert alone.replications(0)["z4/estimate"][1] == pytest.approx(np.linalg.lstsq(x, sample.y)[0][3])


def test_a_python_matrix_in_a_role_stands_for_its_columns():
    def draw(rng, n, b):
        return {
            "x": (x := rng.normal(size=(n, 2))),
            "w": rng.random(n),
            "y": x @ b + 1e-9 * rng.normal(size=n),
        }

    roles = {"outcome": "y", "linear": {"x": "b"}, "nonparametric": {"w": "h"}}
    design = {"draw": draw, "params": {"b": [1, 2]}, "functions": {"h": 0}, "roles": roles}
    assert_allclose(study(design, "sieve_ls").replications(0)[["x1/estimate", "x2/estimate"]], [[1, 2]] * 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": "z[0]"}, r"dgp.draw.y: the entry in 'z\[0\]' is 0; it must be a whole number from 1 to 3"),
        ({"y": "z[2:4]"}, "is 4; it must be a whole number from 1 to 3"),
        ({"y": "z[3:2]"}, "has 0 entries"),
        ({"y": "z[::2]"}, "write a range of entries"),
        ({"y": "w[1]"}, "'w' is not a vector; write lag"),
        ({"y": "sum(w)"}, "'w' is not a vector"),
        ({"y": "z + [1, 2]"}, "joins vectors of 2 and 3 entries"),
        ({"y": "normal(b, size=2)"}, "joins vectors of 2 and 3 entries"),
        ({"y": "normal(size=w)"}, "must hold numbers or params"),
        ({"y": "normal(size=1001)"}, "size is 1001; it must be a whole number from 1 to 1,000"),
        ({"y": "normal(0, 1, 3)"}, r"use normal\(mean, sd, size=, by=\)"),
        ({"y": "mvnormal(equicorrelated(9, -0.5))"}, r"equicorrelated\(9, -0.5\) is not positive definite"),
        ({"y": "mvnormal(b)"}, "is not a covariance matrix"),
        ({"z2": "1"}, "z2 is defined already"),
        ({"y2": "1", "y": "z"}, "y2, an entry of y, is defined already"),
        ({"y": "[lag(y), 1]"}, "grows with its own lag"),
        ({"y": "c[w]"}, "dgp.draw.y: gives NaN"),
        ({"y": "normal(size=999)", "n": 10**6}, "over 500,000,000 numbers"),
        ({f"y{j}_": "normal(size=1000)" for j in range(11)}, "over 10,000 variables"),
        ({"roles": {"moments": "sum(seq(999) * sum(seq(999) * sum(seq(999))))"}}, "over 100,000 terms"),
        ({"roles": {"outcome": "z"}}, "z has 3 entries; name one, such as z1"),
        ({"roles": {"linear": {"z": [1, 2]}}}, "has 2 coefficients for 3 regressors"),
        ({"roles": {"linear": {"z": 0, "z2": 1}}}, "z2 is a regressor already"),
        ({"roles": {"instruments": "b"}}, "'b' is not a variable"),
        ({"roles": {"nonparametric": {"z": "centred"}}}, "centred of z is not one number"),
        ({"roles": {"nonparametric": {"w": ["h", "series"]}}}, "w has two roles"),
        ({"roles": {"loglik": "z"}}, "loglik has 3 expressions; give their sum"),
    ],
)
def test_refusals(changes, message, monkeypatch):
    monkeypatch.setattr("simlab.dgp.vectors.MAX_TERMS", 100_000)
    with pytest.raises(simlab.SimlabError, match=message):
        simlab.sample(dgp(**changes))


_FORMS = [
    *(
        "{} + {}",
        "{} @ {}",
        "[{}, {}]",
        "({})[{}]",
        "({})[{}:]",
        "sum({}, by={})",
        "mean({}) * {}",
        "norm({}) / {}",
    ),
    *(
        "normal({}, size={})",
        "gamma({}, by={})",
        "binomial({}, {})",
        "categorical({}, size={})",
        "index(by={}) > {}",
    ),
    *(
        "groups(shares={}) - {}",
        "mvnormal(toeplitz({}, {}))",
        "mvnormal([{}, {}])",
        "ar1({}, within={})",
        "seq({}) * {}",
    ),
    *("logistic({}, {})", "poisson({}) * {}", "beta({}, {})"),
]


@given(
    st.recursive(
        st.sampled_from(["z", "w", "b", "2", "0.5", "lag(y)", "index()"]),
        lambda inner: st.builds(str.format, st.sampled_from(_FORMS), inner, inner),
        max_leaves=5,
    )
)
def test_any_mixture_of_forms_runs_or_is_refused_in_a_line(text):
    try:
        assert np.isfinite(simlab.sample(dgp(n=5, y=text) | {"burn_in": 1})).all(axis=None)
    except simlab.SimlabError as error:
        assert str(error).startswith("dgp.draw")


def test_an_override_that_starts_with_a_list_is_an_expression(cli):
    assert cli("sample dgp=npiv out=s.csv dgp.draw.y1=[1,2]@seq(3)[2:]").status == 0
    assert set(pd.read_csv("s.csv").y1) == {8}
