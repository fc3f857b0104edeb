"""Tests that are robust to weak instruments, and one-sided tests."""

from collections.abc import Iterator

from ..designs import ERRORS, HOMOSKEDASTIC, Config, iv, linear, linear_iv, regression, sieve
from ..row import Row
from .baselines import clustered

_TESTS = ["anderson_rubin", "kleibergen", "clr"]
_RATES = ("reject_0.05", "kleibergen_reject_0.05", "clr_reject_0.05")
_NOMINAL = dict.fromkeys(_RATES, (0.035, 0.065)) | {"coverage_0.95": (0.935, 0.965)}
_AT_MOST = dict.fromkeys(_RATES, (0, 0.065))  # beside a weak nuisance, the laws are bounds
_HETEROSKEDASTIC = "u * sqrt(0.3 + 0.4 * z**2 + w1**2)"


def weak(error: str, shock: str = "normal()", n: int = 500, nuisance: float | None = None) -> Config:
    """Four instruments with a concentration of 4, for a regressor whose correlation with u is 0.8.

    A second endogenous regressor has a first stage of the strength `nuisance`, if that is given.
    """
    draw = {"g": "groups(shares=1 + seq(30) / 10)"} if "by=g" in shock else {}
    draw |= dict.fromkeys(("w1", "w2", "w3", "w4", "z", "u", "a", "b"), shock)
    draw |= {"x": "2 * w1 / sqrt(n) + z + 0.8 * u + 0.6 * a", "y": f"1 + x + z + {error}"}
    roles = {"outcome": "y", "linear": {"x": 1, "z": 1}, "instruments": ["w1", "w2", "w3", "w4", "z"]}
    if nuisance is not None:
        y = draw.pop("y")
        draw |= {"v": f"{nuisance} * (w1 + w2) / sqrt(n) + 0.9 * u + 0.4 * b", "y": f"{y} + v"}
        roles["linear"] = {"x": 1, "z": 1, "v": 1}
    return {"n": n, "draw": draw, "roles": roles | ({"cluster": "g"} if "g" in draw else {})}


def rows() -> Iterator[Row]:
    yield from _weak_instruments()
    yield from _panels()
    yield from _one_sided()


def _weak_instruments() -> Iterator[Row]:
    method = {"name": "tsls", "tests": _TESTS}
    classical = method | {"variance": "classical"}
    for name, error in (ERRORS | {"heteroskedastic": _HETEROSKEDASTIC}).items():
        yield Row(f"weak_iv/robust/{name}", weak(error), method, ("x",), 6000, bounds=_NOMINAL)
    for name, error in HOMOSKEDASTIC.items():
        yield Row(f"weak_iv/classical/{name}", weak(error), classical, ("x",), 6000, bounds=_NOMINAL)
    for name, shock in {"cluster": "normal(by=g) + normal()", "series": "ar1(0.5)"}.items():
        yield Row(f"weak_iv/{name}", weak("u * (1 + abs(w1))", shock), method, ("x",), 6000, bounds=_NOMINAL)

    of_clr = method | {"intervals": "clr"}
    yield Row("weak_iv/clr_set", weak(_HETEROSKEDASTIC), of_clr, ("x",), 4000, bounds=_NOMINAL)

    tests_only = {"intervals": "wald"}
    for strength in (1, 4, 20):
        dgp = weak(_HETEROSKEDASTIC, nuisance=strength)
        yield Row(
            f"weak_iv/nuisance/robust/{strength}", dgp, method | tests_only, ("x", "z"), bounds=_AT_MOST
        )
    conditional = classical | {"anderson_rubin": {"conditional": True}}
    yield Row("weak_iv/nuisance/classical", weak("u", nuisance=2), conditional, ("x",), bounds=_AT_MOST)
    joint = method | {"joint": ["x", "v"]}
    yield Row("weak_iv/joint", weak(_HETEROSKEDASTIC, nuisance=2), joint, ("joint",), bounds=_AT_MOST)
    strong = linear_iv(ERRORS["heteroskedastic"], 1000)
    yield Row("weak_iv/strong", strong, method | {"name": "liml"}, ("x", "z"), 1000)


def _panels() -> Iterator[Row]:
    """The effects of 125 units take a quarter of the degrees of freedom, and are correlated with an instrument."""
    method = {"name": "tsls", "tests": _TESTS}
    dgp = weak("u + effect")
    effects = {
        "unit": "groups(size=4)",
        "year": "index(by=unit)",
        "effect": "normal(by=unit) + normal(by=year)",
    }
    panel = dgp | {
        "draw": effects | dgp["draw"] | {"w2": "effect + normal()"},
        "roles": dgp["roles"] | {"absorb": ["unit", "year"]},
    }
    for variance in ("auto", "classical", "hc1"):
        own = method | {"variance": variance}
        yield Row(f"weak_iv/absorb/{variance}", panel, own, ("x",), 6000, bounds=_NOMINAL)
    dgp = weak(_HETEROSKEDASTIC)
    weighted = dgp | {
        "draw": dgp["draw"] | {"share": "exp(z / 2)"},
        "roles": dgp["roles"] | {"weights": "share"},
    }
    yield Row("weak_iv/weights", weighted, method, ("x",), 6000, bounds=_NOMINAL)


def _one_sided() -> Iterator[Row]:
    """A row checks power against nulls below the truth, so the rows of `less` check only size and coverage.

    So do those of fixed-b, whose law allows for a standard error that is too small.
    """
    resampled = ["bootstrap_t", "bootstrap_wald", "bootstrap_sqlr", "bootstrap_score"]
    skewed, draws = ERRORS["skewed"], {"draws": 99}
    nominal = {"reject_0.05": (0.03, 0.07), "coverage_0.95": (0.93, 0.97)}
    for side in ("greater", "less"):
        bounds = nominal if side == "less" else {}
        own = sieve("sieve_iv", side=side, tests=["sqlr", "wald", "rescaled_sqlr", "score"])
        yield Row(f"side/{side}/sieve_iv", iv(skewed, 1000), own, reps=1000, bounds=bounds)
        own = sieve("sieve_ls", side=side, tests=resampled, bootstrap=draws)
        yield Row(f"side/{side}/bootstrap", regression(skewed, 300), own, reps=1000, bounds=bounds)
        own = {"name": "ols", "side": side, "tests": ["wild_cluster", "wald"], "wild_cluster": draws}
        yield Row(f"side/{side}/cluster", clustered(linear(skewed, 1000)), own, ("w",), 1000, bounds=bounds)
        own = sieve("sieve_ls", side=side, curve={"bands": "uniform", "draws": 199, "points": 21})
        yield Row(f"side/{side}/bands", regression(ERRORS["heteroskedastic"], 1000), own, ("h",), 1000)
        for name in ("two_step_gmm", "sieve_quantile_iv"):
            own = {"name": name, "side": side}
            yield Row(f"side/{side}/{name}", linear_iv("u", 1000), own, ("x",), 1000, bounds=bounds)
        own = {"name": "ols", "side": side, "tests": ["null_scores", "wald"], "critical": "fixed_b"}
        own["kernel"] = {"kind": "bartlett", "bandwidth": 60}
        yield Row(f"side/{side}/fixed_b", linear("ar1(0.5)", 600), own, ("z",), bounds=nominal)
