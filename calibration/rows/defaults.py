"""Rows that set nothing but the DGP, at n of a few hundred: what a user gets who names no method."""

from collections.abc import Iterator

from ..designs import Config
from ..row import Row

# Theory promises 0.95 only as n grows, so at these sizes a row is held to an interval about it.
_BOUNDS = {"coverage_0.95": (0.915, 0.975), "reject_0.05": (0.025, 0.085)}
_CURVE = {"outcome": "y", "nonparametric": {"x": "h"}}


def _dgp(n: int, draw: Config, **roles: object) -> Config:
    return {"n": n, "functions": {"h": "1 + x + x**2 / 2"}, "draw": draw, "roles": roles}


def _designs() -> Iterator[tuple[str, Config, tuple[str, ...]]]:
    shocks = {"c": "normal(size=10)", "w": "uniform(-2, 2)", "u": "normal()"}
    draw = shocks | {"x": "w + 0.3 * u + 0.3 * normal()", "y": "h(x) + 0.2 * sum(c) + u"}
    yield (
        "controls/npiv",
        _dgp(500, draw, **_CURVE, linear={"c": 0.2}, instruments=["w", "c"]),
        ("functional", "c1"),
    )
    written = {
        "residual": "y - h(x) - b @ c",
        "parameters": {"b": "0.2 + 0 * seq(10)"},
        "nonparametric": {"x": "h"},
    }
    yield "controls/written", _dgp(500, draw, **written, instruments=["w", "c"]), ("functional", "b1")
    draw = shocks | {"x": "uniform(-1, 1)", "z": "bernoulli(0.5)", "d": "z + x + 0.5 * u + 0.5 * normal()"}
    draw |= {"y": "d + h(x) + 0.2 * sum(c) + u"}
    roles = {"linear": {"d": 1, "c": 0.2}, "instruments": ["z", "x", "c"]}
    yield "controls/exogenous_function", _dgp(400, draw, **_CURVE, **roles), ("d", "functional")

    groups = {"g": "groups(count=60)", "d": "normal(by=g)", "a": "normal(by=g)"}
    draw = groups | {"y": "d + a + normal()"}
    yield "clusters/ols", _dgp(480, draw, outcome="y", linear={"d": 1}, cluster="g"), ("d",)
    draw = groups | {"x": "d + 0.5 * a + normal()", "y": "x + a + normal()"}
    yield (
        "clusters/tsls",
        _dgp(480, draw, outcome="y", linear={"x": 1}, instruments=["d"], cluster="g"),
        ("x",),
    )
    draw = groups | {"x": "uniform(-1, 1)", "y": "h(x) + d + a + normal()"}
    yield "clusters/sieve_ls", _dgp(480, draw, **_CURVE, linear={"d": 1}, cluster="g"), ("functional", "d")

    yield (
        "serial/ols",
        _dgp(400, {"x": "ar1(0.7)", "y": "x + ar1(0.7)"}, outcome="y", linear={"x": 1}),
        ("x",),
    )
    yield "serial/sieve_ls", _dgp(400, {"x": "ar1(0.6)", "y": "h(x) + ar1(0.6)"}, **_CURVE), ("functional",)
    draw = {"x": "uniform(-1, 1)", "y": "h(x) + ar1(0.8)"}
    yield "serial/fast_regressor", _dgp(400, draw, **_CURVE), ("functional",)
    draw = {"x": "uniform(-1, 1)", "y": "h(x) + ar1(0.8) + normal()"}
    yield "serial/transitory_error", _dgp(400, draw, **_CURVE), ("functional",)
    draw = {"w": "ar1(0.6)", "u": "ar1(0.6)", "x": "w + 0.5 * u + normal()", "y": "x + u"}
    yield "serial/tsls", _dgp(400, draw, outcome="y", linear={"x": 1}, instruments=["w"]), ("x",)
    draw = {"x": "uniform(-1, 1)", "y": "0.5 * lag(y) + h(x) + normal()", "y0": "lag(y)"}
    yield "serial/lagged_outcome", _dgp(400, draw, **_CURVE, linear={"y0": 0.5}), ("y0", "functional")

    series = {"g": "groups(size=6)", "x": "ar1(0.8, within=g)", "u": "ar1(0.8, within=g)"}
    yield "panels/ols", _dgp(480, series | {"y": "x + u"}, outcome="y", linear={"x": 1}), ("x",)
    yield "panels/sieve_ls", _dgp(480, series | {"y": "h(x) + u"}, **_CURVE), ("functional",)
    draw = {"g": "groups(size=3)", "f": "g == seq(79)", "x": "normal(by=g) + normal()", "y": "x + normal()"}
    yield "panels/fixed_effects", _dgp(240, draw, outcome="y", linear={"x": 1, "f": 0}, cluster="g"), ("x",)

    draw = {"d": "index() <= 3", "x": "normal()", "y": "d + x + normal()"}
    yield "few_treated/rows", _dgp(200, draw, outcome="y", linear={"d": 1, "x": 1}), ("d", "x")
    draw = {"g": "groups(count=40)", "d": "g <= 4", "y": "d + normal(by=g) + normal()"}
    yield "few_treated/clusters", _dgp(240, draw, outcome="y", linear={"d": 1}, cluster="g"), ("d",)

    for law in ("lognormal()", "student_t(3)"):
        draw = {"x": law, "y": "h(x) + normal()"}
        yield f"sparse_edges/{law.partition('(')[0]}", _dgp(200, draw, **_CURVE), ("functional",)


def rows() -> Iterator[Row]:
    for name, dgp, targets in _designs():
        yield Row(f"default_{name}", dgp, None, targets, 2000, bounds=_BOUNDS)
