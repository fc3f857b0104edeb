"""The special functions of written likelihoods, and the names that hide built-in ones."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simlab
from simlab.dgp.reading import read_process
from simlab.expressions import Function, parse
from simlab.expressions.graph import Graph, Variable, derivative

X = np.array([0.13, 0.41, 0.78])


def value(text, x=X):
    return parse(text, "key")({"x": x})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lgamma(x)", [math.lgamma(x) for x in X]),
        ("lbeta(x, 2)", -np.log(X * (X + 1))),
        ("erf(x) + 2 * erfc(x)", [2 - math.erf(x) for x in X]),
        ("logit(logistic(x))", X),
        ("softplus(1e4 * x) + softplus(-1e4 * x)", 1e4 * X),
        ("normcdf(normppf(x))", X),
        ("invmills(x)", stats.norm.pdf(X) / stats.norm.cdf(X)),
        ("tpdf(x, 1)", 1 / (np.pi * (1 + X * X))),
        ("logtpdf(x, 1e12)", stats.norm.logpdf(X)),
        ("tcdf(x, 1)", 0.5 + np.arctan(X) / np.pi),
        ("tppf(x, df=2)", (2 * X - 1) / np.sqrt(2 * X * (1 - X))),
    ],
)
def test_values(text, expected):
    assert_allclose(value(text), expected, rtol=1e-11)


def test_a_probit_keeps_its_digits_far_in_the_tail():
    x = np.array([-1e3, -1e4])
    found = [derivative(Function(("x",), parse("lognormcdf(x)", "key")), order)(x) for order in range(3)]
    expected = [-x * x / 2 - np.log(-x * np.sqrt(2 * np.pi)), -x - 1 / x, 1 / x**2 - 1]
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        *("arccosh(1 + x)", "lbeta(x, x * x)", "logaddexp(x, -3 * x)", "polygamma(2, 1 + x)"),
        *(
            f"{name}(9 * x - 4, {df})"
            for name in ("tpdf", "logtpdf", "tcdf")
            for df in (3, "5 * x", "90 * x")
        ),
        *("tppf(x, 4)", "tppf(x, 1 + 5 * x)", "tppf(1e-9, 3 + x)", "log(tcdf(-30, 99 * x))", "tcdf(0.01, x)"),
    ],
)
def test_derivatives_in_every_argument_equal_differences(text):
    for order in (0, 1):
        lower, higher = (derivative(Function(("x",), parse(text, "key")), k) for k in (order, order + 1))
        assert_allclose(higher(X), (lower(X + 1e-6) - lower(X - 1e-6)) / 2e-6, rtol=1e-6, atol=1e-8)


def test_the_users_names_hide_new_functions_and_pi():
    dgp = {
        "n": 9,
        "functions": {"erf": "2 * x", "logit": "erf(x) + pi", "gamma": "x + 1"},
        "draw": {"pi": "0.5 * lag(pi) + normal()", "softplus": "logit(pi)", "y": "gamma(softplus)"},
        "roles": {"nonparametric": {"pi": "logit"}, "residual": "y - logit(pi)"},
    }
    data, process = simlab.sample(dgp), read_process(dgp)
    assert_allclose(data.y, 2 * data.pi + np.pi + 1)
    assert_allclose(derivative(process.functions["logit"], 1)(X), 2)
    graph = Graph()
    slope = graph.differentiate(graph.add(process.roles.residual[0]), graph.node(Variable("pi")))
    assert graph.values([slope], {"pi": 0.3, "y": 0.0}, lambda *_: 7.0)[slope] == -7
