"""Linear and sieve regressions for a mean, with their functionals, bands and tests."""

from collections.abc import Iterator

from ..designs import ERRORS, HOMOSKEDASTIC, iv, linear, linear_iv, regression, sieve
from ..row import Row

_BOTH = ("functional", "z")
_KINDS = (
    "derivative",
    "average",
    "average_derivative",
    "integral",
    "weighted_derivative",
    "quadratic",
    "curvature",
)
_BOOTSTRAPS = ["bootstrap_wald", "bootstrap_t", "bootstrap_sqlr", "bootstrap_score"]


def rows() -> Iterator[Row]:
    for name, error in ERRORS.items():
        tests = ["wald", "score", *["sqlr"] * (name in HOMOSKEDASTIC)]
        ols, tsls = (
            {"name": own, "tests": tests, "joint": [x, "z"]} for own, x in (("ols", "w"), ("tsls", "x"))
        )
        yield Row(f"ols/{name}", linear(error), ols, ("w", "joint"))
        yield Row(f"tsls/{name}", linear_iv(error), tsls, ("x", "joint"))
        yield Row(f"sieve_ls/{name}", regression(error), sieve("sieve_ls", tests=tests), _BOTH)
        yield Row(f"sieve_iv/{name}", iv(error), sieve("sieve_iv", tests=tests), _BOTH)
        weighted = {"weighting": "optimal", "tests": ["wald", "sqlr"]}
        yield Row(f"sieve_gls/{name}", regression(error), sieve("sieve_ls", **weighted), _BOTH, 1000)
        yield Row(f"sieve_iv/optimal/{name}", iv(error), sieve("sieve_iv", **weighted), _BOTH, 1000)
        yield Row(f"sieve_monotone/{name}", regression(error, h="3 * x + x**2"), "sieve_monotone", reps=1000)
    yield from _further(ERRORS["heteroskedastic"])
    yield from _curves()
    yield from _dependent()


def _further(error: str) -> Iterator[Row]:
    continuous = sieve("sieve_iv", weighting="continuous", tests=["wald", "sqlr"])
    yield Row("sieve_iv/continuous", iv(error, 1000), continuous, ("z",), 500)
    yield Row("sieve_iv/conditional", iv(error), sieve("sieve_iv", variance="conditional"))
    functionals = {x: {"kind": x, **({"weight": "1 - x**2"} if "_derivative" in x else {})} for x in _KINDS}
    yield Row("functionals/kinds", iv(f"0.2 * {error}"), sieve("sieve_iv", functionals=functionals), _KINDS)
    two = {"slope": {"kind": "derivative", "at": 0.5}, "square": {"kind": "quadratic"}}
    joint = sieve(
        "sieve_iv", functionals=two, joint=["z", "slope", "square"], tests=["wald", "sqlr", "score"]
    )
    yield Row("functionals/nonlinear", iv("0.3 * u", 1000), joint, ("square", "joint"), 1000)
    for weights in ("multinomial", "iid"):
        method = sieve("sieve_iv", tests=_BOOTSTRAPS, bootstrap={"draws": 39, "weights": weights})
        yield Row(f"bootstrap/{weights}", iv(error, 500), method, reps=1000)


def _curves() -> Iterator[Row]:
    curve = {"bands": "uniform", "derivative": True, "draws": 399, "points": 21}
    for name in ("skewed", "heteroskedastic"):
        yield Row(
            f"bands/sieve_ls/{name}", regression(ERRORS[name]), sieve("sieve_ls", curve=curve), ("h", "h'")
        )
        yield Row(f"bands/sieve_iv/{name}", iv(ERRORS[name]), sieve("sieve_iv", curve=curve), ("h", "h'"))
    for shape, h in (("linearity", "x"), ("constancy", "1")):
        method = sieve(
            "sieve_ls", shape_tests=[shape], tests=["wald", "sqlr"], sieve={"kind": "spline", "dim": 5}
        )
        yield Row(f"shape_tests/{shape}", regression(ERRORS["skewed"], h=h), method, (shape,), 1000)
        bounds = dict.fromkeys(["reject_0.05", "sqlr_reject_0.05"], (0.9, 1))
        bent = regression(ERRORS["skewed"], h=f"{h} + 0.4 * x**2")
        yield Row(f"shape_tests/{shape}/power", bent, method, (shape,), 200, bounds=bounds)


def _dependent() -> Iterator[Row]:
    for name, error in {
        "normal": "e",
        "skewed": "exp(e / 2) - exp(1 / 8)",
        "heteroskedastic": "e * abs(z)",
    }.items():
        draw = {
            "z": "ar1(0.5)",
            "x": "2 * normcdf(ar1(0.5)) - 1",
            "e": "ar1(0.5)",
            "y": f"h(x) + z + {error}",
        }
        roles = {"outcome": "y", "linear": {"z": 1}, "nonparametric": {"x": "h"}}
        dgp = {"n": 4000, "functions": {"h": "1 + x + x**2"}, "draw": draw, "roles": roles}
        for variance in ("kernel", "series"):
            method = sieve("sieve_ls", variance=variance, joint=list(_BOTH))
            yield Row(f"{variance}/{name}", dgp, method, (*_BOTH, "joint"), 1000)
