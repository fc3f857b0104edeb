"""The quantile methods, also in the tails and under errors that have no moments."""

from collections.abc import Iterator

from ..designs import ERRORS, design, iv, regression, sieve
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
        method = sieve("sieve_quantile_iv", tests=["sqlr", "wald", "score"])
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
            method, bounds = sieve("sieve_quantile_iv", quantile=level), {"reject_0.05": (0.03, 0.08)}
            yield Row(f"quantile_iv_tails/{name}/{level}", endogenous, method, bounds=bounds)
