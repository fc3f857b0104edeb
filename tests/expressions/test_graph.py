from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from simlab.expressions import FUNCTIONS, Function, parse
from simlab.expressions.graph import Graph, Variable, derivative

X = np.array([0.13, 0.41, 0.78])
UNARY = [name for name, function in FUNCTIONS.items() if function.__code__.co_argcount == 1]


def function(text, **known):
    return Function(("x",), parse(text, "key"), {}, known)


@pytest.mark.parametrize(
    "text",
    [f"{name}(x * x + 0.1)" for name in UNARY]
    + ["x**x", "2**x / (1 + x)", "(3 * x) % x**2", "min(x, 1 - x)**3", "max(b=x * x, a=0.3)", "-x * (+x)"]
    + ["where(0.2 < x < 0.5, log(x - 0.2), x**3)", "(x - 1)**2", "pi * x * (x > 0.3 or not x > 0.2)"],
)
def test_derivatives_equal_differences(text):
    orders = [function(text), *(derivative(function(text), order) for order in (1, 2, 3))]
    with np.errstate(invalid="ignore"):
        assert_allclose(derivative(orders[0], 0)(X), orders[0](X))
        for lower, higher in pairwise(orders):
            assert_allclose(higher(X), (lower(X + 1e-6) - lower(X - 1e-6)) / 2e-6, rtol=1e-6, atol=1e-7)


def test_known_functions_are_written_out_and_python_is_left_to_differences():
    assert_allclose(derivative(function("g(2 * x)", g=function("x**2")), 1)(X), 8 * X)
    assert derivative(function("g(x)", g=Function(("x",), np.sin)), 1) is None


def test_the_chain_rule_reaches_into_the_argument_of_an_unknown_function():
    graph = Graph()
    slope = graph.differentiate(graph.add(parse("y - h(x * b)", "key")), graph.node(Variable("b")))
    found = graph.values([slope], {"x": X, "b": 2}, lambda _, call, at: (np.sin, np.cos)[call.orders[0]](*at))
    assert_allclose(found[slope], -X * np.cos(2 * X))


@settings(max_examples=8)
@given(st.sampled_from(["+-", "*/"]).flatmap(lambda signs: st.text(signs, min_size=101, max_size=600)))
def test_a_long_flat_sum_or_product_is_not_nesting(signs):
    expression = parse("exp(0 * x) * (x" + "".join(f"{sign}x" for sign in signs) + ")", "key")
    net = 1 + len(signs) - 2 * (signs.count("-") + signs.count("/"))
    assert expression({"x": 1.01}) == pytest.approx(1.01 * net if signs[0] in "+-" else 1.01**net, abs=1e-9)
    assert parse(expression.text, "key") == expression
