"""The quantile methods, also in the tails, at sparse edges, and under errors that have no moments."""

from collections.abc import Iterator
from typing import Any

from ..designs import ERRORS, Config, design, iv, regression, sieve
from ..row import Row

_WILD = {
    "lognormal": "exp(u)",
    "chi_square": "u**2 + normal()**2",
    "t2": "u * sqrt(2 / chi2(2))",
    "cauchy": "u / abs(normal())",
    "pareto": "normcdf(-u)**(-1 / 1.5)",
}


def rows() -> Iterator[Row]:
    for name, error in ERRORS.items():
        yield Row(
            f"sieve_quantile/{name}", regression(error), sieve("sieve_quantile"), ("functional", "z"), 500
        )
        method = sieve("sieve_quantile_iv", tests=["sqlr", "wald", "score"], intervals="wald")
        yield Row(f"sieve_quantile_iv/{name}", iv(error), method, reps=1000)
    inverted = sieve("sieve_quantile_iv", quantile=0.25, intervals="sqlr")
    yield Row("sieve_quantile_iv/intervals", iv("u", 1000), inverted, reps=500)
    for name, error in _WILD.items():
        exogenous = design({"y": f"h(w) + {error}"}, 1000, outcome="y", nonparametric={"w": "h"})
        endogenous = design(
            {"y": f"h(x) + {error}"}, 1000, outcome="y", nonparametric={"x": "h"}, instruments=["w"]
        )
        for level in (0.1, 0.25, 0.5, 0.75, 0.9):
            method, bounds = sieve("sieve_quantile", quantile=level), {"coverage_0.95": (0.9, 0.98)}
            yield Row(f"quantile_tails/{name}/{level}", exogenous, method, reps=1000, bounds=bounds)
            method = sieve("sieve_quantile_iv", quantile=level, tests=["wald", "sqlr"])
            bounds = bounds | {"sqlr_reject_0.05": (0.03, 0.08)}
            yield Row(f"quantile_iv_tails/{name}/{level}", endogenous, method, bounds=bounds)
    yield from _sparse_edges()


def _edge(error: str, n: int, draw: Config | None = None, **roles: Any) -> Config:
    """Few rows carry h near the ends of x. The error is zero at the quantile that is fitted."""
    draw = {"x": "uniform(-2, 2)", "w": "x + normal(sd=0.2)", **(draw or {}), "y": f"h(x) + {error}"}
    return {"n": n, "functions": {"h": "x"}, "draw": draw, "roles": {"nonparametric": {"x": "h"}, **roles}}


def _sparse_edges() -> Iterator[Row]:
    """All settings are the defaults, but for the point and for asking for a band."""
    instrumented = {"outcome": "y", "instruments": ["w"]}
    written = {"residual": "(y <= h(x)) - 0.5", "instruments": ["w"]}
    clusters = {"g": "groups(size=5)"}
    studies = {
        "normal": ("sieve_quantile_iv", _edge("normal()", 200, **instrumented)),
        "skewed": ("sieve_quantile_iv", _edge("lognormal() - 1", 200, **instrumented)),
        "heavy": ("sieve_quantile_iv", _edge("normal() / abs(normal())", 300, **instrumented)),
        "heteroskedastic": ("sieve_quantile_iv", _edge("(1 + x / 4) * normal()", 300, **instrumented)),
        "clusters": (
            "sieve_quantile_iv",
            _edge("normal(by=g) + normal()", 400, clusters, cluster="g", **instrumented),
        ),
        "written": ("sieve_md", _edge("normal()", 200, **written)),
        "written_quartile": (
            "sieve_md",
            _edge("normal() + 0.67449", 400, **written | {"residual": "(y <= h(x)) - 0.25"}),
        ),
        "exogenous": ("sieve_quantile", _edge("(1 + x / 3) * normal()", 200, outcome="y")),
    }
    bounds = {"coverage_0.95": (0.91, 0.985), "uniform_coverage_0.95": (0.89, 0.995)}
    for name, (method, dgp) in studies.items():
        settings = {"method.functional.at": 1.8, "method.curve.bands": "uniform"}
        yield Row(f"quantile_edges/{name}", dgp, method, ("functional", "h"), 1000, settings, bounds)
    dgp, bounds = _edge("ar1(0.5)", 400, **instrumented), {"coverage_0.95": bounds["coverage_0.95"]}
    settings = {"method.functional.at": 1.8}
    yield Row("quantile_edges/serial", dgp, "sieve_quantile_iv", reps=1000, settings=settings, bounds=bounds)
