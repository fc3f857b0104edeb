"""The innermost loops of matrix products. Each keeps a block of sums in registers.

A batch is larger than the cache, so with the widest vectors the following rows are fetched meanwhile. At the end,
those are the next sample's. The blocks divide those rows among them, as asking again for one costs up to a fifth.
"""

from itertools import product
from typing import TYPE_CHECKING, Any

from . import generated

if TYPE_CHECKING:
    from .vectors import Code, Matrix


@generated
def cross_block(
    code: "Code",
    a: "Matrix",
    i: Any,
    b: "Matrix",
    j: Any,
    start: Any,
    stop: Any,
    later: Any,
    share: Any,
    out: "Matrix",
) -> int:
    """``out += a @ b.T`` over some observations, for four rows of a from i, and some of b from j: returns how many.

    It fetches a `share` of a's rows, up to four from a `later` one on.
    """
    rows, most = code.following(i, 4, a.shape[0]), code.block + (code.block > 3)
    fetched = code.following(later, 4, code.plus(later, share))
    for count in code.counts(j, b.shape[0], most):
        columns = code.following(j, count, b.shape[0])
        sums = [code.running() for _ in product(rows, columns)]
        for (t,), mask in code.steps(start, stop):
            own = [code.load(a.at(row), t, mask) for row in rows]
            other = [code.load(b.at(column), t, mask) for column in columns]
            for row in fetched:
                code.fetch(a.at(row), t)
            for total, (u, v) in zip(sums, product(own, other), strict=True):
                code.add(total, u, v)
        places = [out.at(*place) for place in product(rows, columns)]  # a row that stands in comes twice
        new = [
            code.builder.fadd(code.builder.load(x), y) for x, y in zip(places, code.totals(sums), strict=True)
        ]
        for value, place in zip(new, places, strict=True):
            code.builder.store(value, place)
    return most


@generated
def product_block(
    code: "Code",
    c: "Matrix",
    i: Any,
    first: Any,
    last: Any,
    a: "Matrix",
    start: Any,
    stop: Any,
    out: "Matrix",
) -> None:
    """``out += c[:, first:last] @ a[first:last]`` at some observations, for up to four rows from i."""
    for count in code.counts(i, c.shape[0], 4):
        rows = code.following(i, count, c.shape[0])
        for places, mask in code.steps(start, stop, code.block):
            sums = [code.running(code.load(out.at(row), t, mask)) for row, t in product(rows, places)]
            for j in code.each(first, last):
                factors = [code.spread(code.builder.load(c.at(row, j))) for row in rows]
                terms = [code.load(a.at(j), t, mask) for t in places]
                for t in places:
                    code.fetch(a.at(code.plus(j, code.builder.sub(last, first))), t)
                for total, (u, v) in zip(sums, product(factors, terms), strict=True):
                    code.add(total, u, v)
            for total, (row, t) in zip(sums, product(rows, places), strict=True):
                code.store(code.builder.load(total), out.at(row), t, mask)
