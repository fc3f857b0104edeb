"""Likelihood ratios, rescaled tests, inverted intervals and specification tests."""

from collections.abc import Iterator

from ..designs import ERRORS, Config, design, iv, regression, sieve
from ..row import Row

_REJECTS = {"reject_0.05": (0.9, 1)}
_INDEX = "(h(w) + t * z)"
_LIKELIHOODS = {
    "probit": ("h(w) + 0.5 * z + u > 0", f"lognormcdf((2 * y - 1) * {_INDEX})"),
    "poisson": ("poisson(exp(h(w) + 0.5 * z))", f"y * {_INDEX} - exp{_INDEX}"),
}


def _likelihood(outcome: str, loglik: str) -> Config:
    roles = {"parameters": {"t": 0.5}, "nonparametric": {"w": "h"}, "loglik": loglik}
    return design({"y": outcome}, 1000, "0.5 * x + 0.5 * x**2", **roles)


def _exponential(error: str, extra: str = "0") -> Config:
    roles = {"parameters": {"t": 0.5}, "nonparametric": {"x": "h"}, "instruments": ["w", "z"]}
    draw = {"y": f"exp(h(x) / 2 + 0.5 * z) * (1 + 0.1 * ({error} + {extra}))"}
    return design(draw, 1000, residual="y * exp(-h(x) / 2 - t * z) - 1", **roles)


def rows() -> Iterator[Row]:
    yield from _ratios()
    yield from _overidentification()
    yield from _parametric()


def _ratios() -> Iterator[Row]:
    targets = ("t", "functional")
    for name, parts in _LIKELIHOODS.items():
        method = sieve("sieve_m", tests=["lr", "wald"], intervals="wald")
        yield Row(f"lr/{name}", _likelihood(*parts), method, targets, 600)
    inverted = sieve("sieve_m", tests=["lr"], intervals="lr")
    yield Row("lr/intervals", _likelihood(*_LIKELIHOODS["poisson"]) | {"n": 300}, inverted, ("t",), 500)

    rescaled = {"tests": ["rescaled_sqlr"]}
    mixed = _likelihood("poisson(exp(h(w) + 0.5 * z) * chi2(8) / 8)", _LIKELIHOODS["poisson"][1])
    yield Row("rescaled_sqlr/overdispersed", mixed, sieve("sieve_m", **rescaled), targets, 600)
    error = ERRORS["heteroskedastic"]
    yield Row("rescaled_sqlr/sieve_md", _exponential(error), sieve("sieve_md", **rescaled), targets, 600)
    method = sieve("sieve_iv", **rescaled, intervals="rescaled_sqlr", functional={"transform": "exp(x)"})
    yield Row("rescaled_sqlr/intervals", iv(error, 1000), method, ("functional", "z"), 1000)
    plain = sieve("sieve_iv", tests=["sqlr"])
    yield Row(
        "rescaled_sqlr/is_needed", iv(error, 1000), plain, ("z",), 1000, bounds={"reject_0.05": (0.1, 1)}
    )


def _overidentification() -> Iterator[Row]:
    target, tested = ("overidentification",), {"tests": ["overidentification"]}
    for name, error in ERRORS.items():
        yield Row(f"overidentification/{name}", iv(error, 1000), sieve("sieve_iv", **tested), target, 1000)
    method, invalid = sieve("sieve_md", **tested), "0.2 * (z**2 - 1)"
    yield Row("overidentification/sieve_md", _exponential(ERRORS["heteroskedastic"]), method, target, 600)
    tested |= {"expand_exogenous": True}  # the false moment is that of the control's square
    method = sieve("sieve_md", **tested)
    yield Row(
        "overidentification/invalid_md", _exponential("u", invalid), method, target, 100, bounds=_REJECTS
    )
    method = sieve("sieve_iv", **tested)
    yield Row(
        "overidentification/invalid_iv", iv(f"u + {invalid}", 1000), method, target, 200, bounds=_REJECTS
    )


def _parametric() -> Iterator[Row]:
    target, error = ("parametric",), ERRORS["heteroskedastic"]
    own = {"sieve": {"dim": 5}, "instrument_sieve": {"dim": 7}, "tests": ["wald", "rescaled_sqlr"]}
    line = {"name": "sieve_iv", "parametric": "a + b * x", **own}
    yield Row("parametric/line", iv(error, 1000, "1 + x"), line, target, 1000)
    yield Row("parametric/not_a_line", iv(error, 1000, "1 + x + x**2"), line, target, 200, bounds=_REJECTS)
    curved = {"name": "sieve_ls", "sieve": {"dim": 6}, "parametric": "a + b * exp(c * x)"}
    yield Row("parametric/exponential", regression(error, 1000, "exp(1.5 * x)"), curved, target, 500)
    wavy = regression(error, 1000, "exp(1.5 * x) + 0.3 * sin(4 * x)")
    yield Row("parametric/not_exponential", wavy, curved, target, 100, bounds=_REJECTS)
