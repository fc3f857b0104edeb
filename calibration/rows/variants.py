"""The variants of minimum distance, and the first steps of two-step GMM."""

from collections.abc import Iterator

from ..designs import ERRORS, Config, design, iv, regression, sieve
from ..row import Row

_UNEVEN = ERRORS["heteroskedastic"]
_TARGETS = ("t", "functional")


def _written(outcome: str, residual: str, x: str, n: int = 1000) -> Config:
    roles = {"parameters": {"t": 0.5}, "nonparametric": {x: "h"}, "instruments": ["w", "z"]}
    return design({"y": outcome}, n, residual=residual, **roles)


def _after(first: Config, outcome: str, *moments: str, h: str = "1 + x + x**2", **truths: float) -> Config:
    roles = {"first_step": first, "nonparametric": {"w": "h"}, "parameters": truths, "moments": list(moments)}
    return design({"y": outcome}, 1000, h, **roles)


def rows() -> Iterator[Row]:
    yield from _distances()
    yield from _first_steps()


def _distances() -> Iterator[Row]:
    nonlinear = _written(f"exp(h(w) / 2 + 0.5 * z) + {_UNEVEN}", "y - exp(h(w) / 2 + t * z)", "w")
    squares = {
        "name": "sieve_md",
        "sieve": {"dim": 3},
        "smoother": "none",
        "tests": ["wald", "rescaled_sqlr"],
    }
    yield Row("sieve_nls/heteroskedastic", nonlinear, squares, _TARGETS, 600)
    weighted = squares | {"weighting": "optimal", "tests": ["wald", "sqlr"]}
    yield Row("sieve_nls/gls", nonlinear, weighted, _TARGETS, 600)

    for name, error, share in (("median", ERRORS["heavy"], 0.5), ("quartile", "u + 0.67449", 0.25)):
        dgp = _written(f"h(x) + 0.5 * z + {error}", f"(y <= h(x) + t * z) - {share}", "x")
        yield Row(f"indicator/{name}", dgp, sieve("sieve_md", tests=["wald", "sqlr"]), _TARGETS, 300)

    for kind in ("kernel", "local_linear", "neighbours"):
        method = {"name": "sieve_iv", "sieve": {"dim": 3}, "smoother": kind}
        yield Row(f"smoother/{kind}", iv(_UNEVEN, 300), method, ("functional", "z"), 500)

    gmm = sieve("sieve_iv", weighting="gmm", tests=["wald", "sqlr"])
    yield Row("sieve_gmm/heteroskedastic", iv(_UNEVEN), gmm, ("functional", "z"), 1000)
    dependent = iv("e", 8000)  # the kernel variance's bias fades slowly; see docs/calibration.md
    dependent["draw"] = {"e": "ar1(0.5)"} | dependent["draw"]
    method = sieve("sieve_iv", weighting="gmm", variance="kernel")
    yield Row("sieve_gmm/dependent", dependent, method, ("functional", "z"), 500)

    method = sieve("sieve_iv", tests=["bootstrap_full_t"], bootstrap={"draws": 39})
    yield Row("bootstrap_full_t/heteroskedastic", iv(_UNEVEN, 400), method, ("z",), 400)

    convex = {"sieve": {"kind": "spline", "degree": 2, "dim": 4}, "shape": "convex"}
    for name in ("sieve_ls", "sieve_quantile"):
        yield Row(f"shape/{name}", regression("u / 2"), {"name": name, **convex}, ("functional", "z"), 500)

    roles = {"parameters": {"t": 1.25}, "residual": "y - t**2 * x - t * x**2", "instruments": ["w"]}
    dgp = design({"y": f"1.25**2 * x + 1.25 * x**2 + {_UNEVEN}"}, 300, None, **roles)
    yield Row("fourier_cmr/logistic", dgp, "fourier_cmr", ("t",), 500, {"method.revealing": "logistic"})


def _first_steps() -> Iterator[Row]:
    method, mean = sieve("two_step_gmm"), "h(w) - t"
    median = _after({"outcome": "y"}, f"h(w) + {ERRORS['heavy']}", mean, t=4 / 3)
    yield Row("first_step/quantile", median, method | {"first_step": "sieve_quantile"}, ("t",), 500)
    written = _after({"residual": "y - exp(h(w) / 2)"}, f"exp(h(w) / 2) + {_UNEVEN}", mean, t=4 / 3)
    ratio = method | {"expressions": {"ratio": "h(0.5) / t"}}
    yield Row("first_step/residual", written, ratio, ("t", "ratio"), 500)

    index = "(h(w) + g * z)"
    first = {"loglik": f"y * {index} - log1p(exp{index})", "parameters": ["g"]}
    moments = (f"y / logistic{index} * (2 + w + u - t)",)  # a mean that is observed only where y is 1
    weighting = _after(first, "bernoulli(logistic(h(w) + 0.5 * z))", *moments, h="1 + x / 2", t=2, g=0.5)
    yield Row("first_step/propensity", weighting, method, ("t", "g"), 500)

    rest = "(y - h(w) - t * x)"
    moving = _after(
        {"residual": rest}, f"h(w) + 0.5 * x + normal() * {_UNEVEN}", f"{rest} * x", f"{rest} * a", t=0.5
    )
    yield Row("first_step/moving", moving, method, ("t", "overidentification"), 400)

    roles = {"density": {"v": "f"}, "parameters": {"t": 1.0819767068693265}, "moments": ["f(v) - t"]}
    draw = {"v": "log1p(uniform() * (exp(1) - 1))"}  # t is (e + 1) / (2 e - 2)
    density = {"n": 2000, "functions": {"f": "exp(x) / (exp(1) - 1)"}, "draw": draw, "roles": roles}
    yield Row("first_step/density", density, method | {"sieve": {"dim": 2, "support": [0, 1]}}, ("t",), 500)
