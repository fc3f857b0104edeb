"""The innermost loops of smoothed quantile IV: find the observations near the curve, and sum over those alone."""

from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, Any

from . import generated

if TYPE_CHECKING:
    from .vectors import Code, Matrix


@generated
def transpose(code: "Code", rows: "Matrix", factors: "Matrix", out: "Matrix") -> None:
    """``out = (rows * factors).T``, with zeros up to whole vectors both ways, for which `out` must have room."""
    for first in code.each(0, rows.shape[0], code.lanes):
        for (t,), mask in code.steps(0, rows.shape[1]):
            factor, found = code.load(factors.at(), t, mask), []
            for j, row in enumerate(code.following(first, code.lanes, rows.shape[0])):
                real = code.builder.icmp_signed("==", row, code.plus(first, j))
                own = code.builder.fmul(factor, code.load(rows.at(row), t, mask))
                found.append(code.builder.select(real, own, code.spread(0.0)))
            for j, column in enumerate(code.transposed(found)):
                code.store(column, out.at(code.plus(t, j)), first)


@generated
def smooth(
    code: "Code",
    coef: "Matrix",
    x: "Matrix",
    y: "Matrix",
    inverse: Any,
    level: Any,
    residual: "Matrix",
    change: "Matrix",
    slope: "Matrix",
    near: "Matrix",
) -> Any:
    """With ``z = (coef @ x - y) * inverse`` in [-1, 1], the `residual` is ``level + (3 z - z^3) / 4``.

    Sets it, its `change` and its `slope`, ``1 - z^2``. Returns how many observations it has listed in `near`:
    those at which either of the last is not zero. The list must have room for a further vector.
    """
    build, count = code.builder, code.counter()
    zero, one, half, quarter, inverse, level = map(code.spread, (0.0, 1.0, 0.5, 0.25, inverse, level))
    for places, mask in code.steps(0, y.shape[0], 4):
        sums = [code.running(build.fneg(code.load(y.at(), t, mask))) for t in places]
        for j in code.each(0, coef.shape[0]):
            factor = code.spread(build.load(coef.at(j)))
            for total, t in zip(sums, places, strict=True):
                code.add(total, factor, code.load(x.at(j), t, mask))
        for total, t in zip(sums, places, strict=True):
            z = build.fmul(build.load(total), inverse)
            for side, end in ((">", one), ("<", build.fneg(one))):
                z = build.select(build.fcmp_ordered(side, z, end), end, z)
            height = code.fused(build.fneg(z), z, one)
            new = code.fused(z, code.fused(height, quarter, half), level)
            moved = build.fsub(new, code.load(residual.at(), t, mask))
            for value, row in ((new, residual), (moved, change), (height, slope)):
                code.store(value, row.at(), t, mask)
            chosen = build.or_(*(build.fcmp_unordered("!=", value, zero) for value in (moved, height)))
            code.listed(chosen if mask is None else build.and_(chosen, mask), t, near.at(), count)
    return build.load(count)


@generated
def add_rows(code: "Code", weights: "Matrix", rows: "Matrix", some: "Matrix", out: "Matrix") -> None:
    """``out += weights[some] @ rows[some]``, for rows of whole vectors. Four sums hide each other's delay."""
    rest = code.builder.and_(some.shape[0], some.shape[0].type(-4))
    for j in code.each(0, rows.shape[1], 3 * code.lanes):
        for width in code.counts(j, rows.shape[1], 3, code.lanes):
            sums = {code.plus(j, code.lanes * i): [code.running() for _ in range(4)] for i in range(width)}
            for start, stop, abreast in ((0, rest, 4), (rest, some.shape[0], 1)):
                for position in code.each(start, stop, abreast):
                    for step in range(abreast):
                        own = code.index(some.at(code.plus(position, step)))
                        weight = code.spread(code.builder.load(weights.at(own)))
                        for t, totals in sums.items():
                            code.add(totals[step], weight, code.load(rows.at(own), t))
            for t, totals in sums.items():
                found = reduce(code.builder.fadd, map(code.builder.load, totals), code.load(out.at(), t))
                code.store(found, out.at(), t)


@generated
def outer_block(
    code: "Code",
    x: "Matrix",
    i: Any,
    weights: "Matrix",
    rows: "Matrix",
    j: Any,
    some: "Matrix",
    out: "Matrix",
) -> int:
    """``out = (x * weights)[:, some] @ rows[some]`` for up to six rows from i, and some columns from j.

    Returns how many columns. They must fill whole vectors.
    """
    for height in code.counts(i, x.shape[0], 6):
        for width in code.counts(j, rows.shape[1], code.block - 1, code.lanes):
            terms = code.following(i, height, x.shape[0])
            places = list(product(terms, (code.plus(j, code.lanes * step) for step in range(width))))
            sums = [code.running() for _ in places]
            for position in code.each(0, some.shape[0]):
                own = code.index(some.at(position))
                weight = code.spread(code.builder.load(weights.at(own)))
                row = [code.builder.fmul(weight, code.load(rows.at(own), t)) for _, t in places[:width]]
                factors = [code.spread(code.builder.load(x.at(term, own))) for term in terms]
                for total, (u, v) in zip(sums, product(factors, row), strict=True):
                    code.add(total, u, v)
            for total, (term, t) in zip(sums, places, strict=True):
                code.store(code.builder.load(total), out.at(term), t)
    return (code.block - 1) * code.lanes
