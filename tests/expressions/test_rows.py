"""Expressions that are computed together against each one alone."""

from contextlib import nullcontext

import numpy as np
from hypothesis import given, reject
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from simlab.core import kernels
from simlab.core.errors import SimlabError
from simlab.expressions import parse
from simlab.expressions.rows import Rows

FORMS = [f"({{}}) {sign} ({{}})" for sign in ("+", "-", "*", "/", "**", "<")]
FORMS += [f"({{}}) ** {power}" for power in (1, 2, 2.0, 3, 4, 5, 0.5)]
FORMS += ["max({}, {})", "min({}, {})", "max({}, b={})", "log({})", "-({})"]
TEXTS = st.recursive(
    st.sampled_from(["x", "y", "pi", "0.3", "1.1", "2"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
    max_leaves=6,
)


@given(st.lists(TEXTS, min_size=1, max_size=5), st.sampled_from([1, 7, 512, 1100]), st.booleans())
def test_rows_equal_their_expressions_to_the_bit(texts, n, interpreted):
    data = dict(zip("xy", np.random.default_rng(n).standard_t(2, (2, 3, n)), strict=True))
    data["x"][0, 0], data["y"][1, 0] = np.nan, np.inf
    try:
        expressions, out = [parse(text, "key") for text in texts], np.empty((3, len(texts), n))
    except SimlabError:  # such as a division by 2 - 2
        reject()
    with np.errstate(all="ignore"), kernels.interpreted() if interpreted else nullcontext():
        Rows(x.tree for x in expressions).write(data, out)
        for row, expression in enumerate(expressions):
            assert_array_equal(out[:, row], np.broadcast_to(expression(data), (3, n)))
