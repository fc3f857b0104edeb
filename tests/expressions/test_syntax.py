import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simlab import SimlabError
from simlab.expressions import parse
from simlab.expressions.polynomial import coefficients

X = np.array([-1.5, 0.25, 2.0])

polynomials = st.recursive(
    st.sampled_from(["t", "x", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("(-{})".format, inner)
    ),
    max_leaves=6,
)


@given(polynomials, st.integers(1, 6))
def test_arithmetic_equals_pythons(text, power):
    text = f"{text} ** {power}"
    assert parse(text, "key")({"x": X, "t": 0.7}) == pytest.approx(eval(text, {"x": X, "t": 0.7}))


@given(polynomials)
def test_polynomial_coefficients_rebuild_the_expression(text):
    expression = parse(f"t + {text}", "key")
    rebuilt = sum(coef * 0.7**j for j, coef in enumerate(coefficients(expression, "t", {"x": X})))
    assert rebuilt == pytest.approx(expression({"x": X, "t": 0.7}))


@pytest.mark.parametrize(
    "text", ["exp(t)", "x / t", "t ** 0.5", "(t > 0) * t", "abs(t)", "2 ** t", "where(x > 0, t, 0)"]
)
def test_other_expressions_are_no_polynomials(text):
    assert coefficients(parse(text, "key"), "t", {"x": X}) is None


@given(st.text("xy01.e+-*/()[],<>=' _lambd:", max_size=14))
def test_any_text_parses_to_a_fixed_point_or_is_refused(text):
    with contextlib.suppress(SimlabError):
        expression = parse(text, "key")
        assert parse(expression.text, "key").text == expression.text


def test_comparisons_are_numbers_and_keep_nan():
    found = parse("(0 < x <= 1) + (x > 1 or x < -1) * 2", "key")({"x": np.r_[X, np.nan]})
    np.testing.assert_array_equal(found, [2, 1, 2, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("x.real", "not allowed"),
        ("open(x)", "unknown function 'open'"),
        ("(lambda: 1)()", "not allowed"),
        ("[x for x in y]", "not allowed"),
        ("x[0]", "write lag"),
        ("x ^ 2", r"write a power as \*\*"),
        ("exp(x, out=x)", "wrong arguments"),
        ("9**9**9", "not a finite number"),
        ("sine(x)", "did you mean 'sin'"),
        ("xx", "did you mean 'x'"),
        ("-" * 200 + "x", "nested more than 100"),
        ("x+" * 3000 + "x", "limit is 5,000"),
        ("2 x", "cannot read"),
    ],
)
def test_refusals_name_the_key(text, message):
    with pytest.raises(SimlabError, match=f"^key: .*{message}"):
        parse(text, "key").check(["x"])
