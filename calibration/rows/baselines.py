"""The usual baselines: variances with corrections, clusters, the wild bootstrap, LIML, JIVE and chosen splines."""

from collections.abc import Iterator

from ..designs import ERRORS, HOMOSKEDASTIC, Config, design, iv, linear, linear_iv, regression, sieve
from ..row import Row

_BOTH = ("functional", "z")
_COVARIANCE = "[[1, 0.9, 0.3], [0.9, 1, 0], [0.3, 0, 1]]"
_MEDIAN_ZERO = "exp(u / 2) - 1"


def clustered(dgp: Config, groups: str = "shares=1 + seq(200) / 50") -> Config:
    """Half the variance of each variable is its cluster's. By default, sizes vary by a factor of five."""
    draw = {
        "g": f"groups({groups})",
        "ag, bg, ug": f"mvnormal({_COVARIANCE}, by=g)",
        "ai, bi, ui": f"mvnormal({_COVARIANCE})",
        **{name: f"({name}g + {name}i) / sqrt(2)" for name in "abu"},
        **{name: line for name, line in dgp["draw"].items() if name != "a, b, u"},
        "z": "(normal(by=g) + normal()) / sqrt(2)",
    }
    return dgp | {"draw": draw, "roles": dgp["roles"] | {"cluster": "g"}}


def rows() -> Iterator[Row]:
    for name, error in ERRORS.items():
        for method in ("liml", "jive1", "jive2"):
            own = {"name": method, "joint": ["x", "z"]}
            yield Row(f"{method}/{name}", linear_iv(error), own, ("x", "joint"), 1000)
        yield Row(f"hc1/{name}", linear_iv(error), {"name": "tsls", "variance": "hc1"}, ("x",), 1000)
        yield Row(f"hc2/{name}", regression(error, 1000), sieve("sieve_ls", variance="hc2"), _BOTH, 1000)
        yield Row(f"hc3/{name}", iv(error, 1000), sieve("sieve_iv", variance="hc3"), _BOTH, 1000)
        wild = {"name": "ols", "variance": "hc3", "tests": ["wild"], "wild": {"draws": 99}}
        yield Row(f"wild/{name}", linear(error, 200), wild, ("w",))
    fuller = {"name": "liml", "fuller": 1, "errors": "iv"}
    yield Row("liml/fuller", linear_iv(ERRORS["skewed"]), fuller, ("x",), 1000)
    yield from _classical()
    yield from _clusters()
    yield from _sieves()


def _classical() -> Iterator[Row]:
    for name, error in HOMOSKEDASTIC.items():
        own = sieve("sieve_iv", variance="classical", tests=["wald", "overidentification"])
        yield Row(f"classical/sieve_iv/{name}", iv(error, 1000), own, (*_BOTH, "overidentification"), 1000)
    skewed = ERRORS["skewed"]
    for method in ("tsls", "liml", "jive1"):
        own = {"name": method, "variance": "classical"}
        yield Row(f"classical/{method}", linear_iv(skewed, 1000), own, ("x",), 1000)
    median = sieve("sieve_quantile", variance="classical")
    yield Row("classical/sieve_quantile", regression(_MEDIAN_ZERO), median, _BOTH, 500)
    exact = {"name": "ols", "variance": "classical", "critical": "t", "joint": ["w", "z"]}
    for target in ("w", "joint"):  # the laws are exact, but a standard error from 7 residuals is biased
        bounds = {"reject_0.05": (0.044, 0.056)}
        yield Row(f"classical/exact/{target}", linear("u", 10), exact, (target,), 20_000, bounds=bounds)


def _clusters() -> Iterator[Row]:
    keys = {"variance": "cluster"}
    for name, error in ERRORS.items():
        ols = {"name": "ols", "joint": ["w", "z"], **keys}
        yield Row(f"cluster/ols/{name}", clustered(linear(error)), ols, ("w", "joint"), 1000)
        own = sieve("sieve_iv", tests=["wald", "rescaled_sqlr", "overidentification"], **keys)
        yield Row(
            f"cluster/sieve_iv/{name}", clustered(iv(error)), own, ("functional", "overidentification"), 1000
        )
        wild = {"name": "ols", "tests": ["wild_cluster"], "wild_cluster": {"draws": 199}, **keys}
        few = clustered(linear(error, 150), "shares=1 + seq(15) / 5")
        yield Row(f"wild_cluster/{name}", few, wild, ("w",), 4000, bounds={"reject_0.05": (0.035, 0.065)})
    skewed = ERRORS["skewed"]
    for method in ("tsls", "liml", "jive1"):
        yield Row(f"cluster/{method}", clustered(linear_iv(skewed)), {"name": method, **keys}, ("x",), 1000)
    for correction in ("cr2", "cr3"):
        own = sieve("sieve_ls", cluster={"correction": correction}, **keys)
        yield Row(f"cluster/{correction}", clustered(regression(skewed)), own, _BOTH, 1000)
    for weights in ("gaussian", "mammen"):
        own = sieve(
            "sieve_ls", curve={"bands": "uniform", "draws": 199, "points": 21, "weights": weights}, **keys
        )
        yield Row(f"cluster/bands/{weights}", clustered(regression(skewed)), own, ("h",), 1000)
    for method, dgp in (("sieve_quantile", regression), ("sieve_quantile_iv", iv)):
        own = sieve(method, tests=["wald"], **keys)
        yield Row(f"cluster/{method}", clustered(dgp(_MEDIAN_ZERO)), own, _BOTH, 500)
    unknowns = {"nonparametric": {"w": "h"}, "parameters": {"c": 1}}
    for method, dgp in {
        "sieve_md": design(
            {"y": f"h(x) + z + {skewed}"},
            **unknowns | {"nonparametric": {"x": "h"}},
            residual="y - h(x) - c * z",
            instruments=["w", "z"],
        ),
        "sieve_m": design({"y": "h(w) + z + u > 0"}, h="x", **unknowns, loglik=_PROBIT),
    }.items():
        yield Row(f"cluster/{method}", clustered(dgp), sieve(method, **keys), ("c", "functional"), 500)


_PROBIT = "log(normcdf((2 * y - 1) * (c * z + h(w))))"


def _sieves() -> Iterator[Row]:
    curve = {"bands": "uniform", "derivative": True, "points": 21}
    covers = {"uniform_coverage_0.95": (0.95, 1)}  # the band is conservative by design
    for name, error in ERRORS.items():
        draw, roles = {"y": f"h(x) + 0.3 * {error}"}, {"outcome": "y", "nonparametric": {"x": "h"}}
        own = {"name": "sieve_iv", "sieve": {"dim": "adaptive"}, "curve": curve}
        yield Row(
            f"adaptive/iv/{name}",
            design(draw, 1000, **roles, instruments=["w"]),
            own,
            ("h", "h'"),
            100,
            bounds=covers,
        )
    for name, variable, knots in (("skewed", "w", "even"), ("heteroskedastic", "z", "quantile")):
        roles = {"outcome": "y", "nonparametric": {variable: "h"}}
        dgp = design({"y": f"h({variable}) + {ERRORS[name]}"}, 1000, "sin(3 * x)", **roles)
        own = {"name": "sieve_ls", "sieve": {"dim": "adaptive", "knots": knots}, "curve": curve}
        yield Row(f"adaptive/regression/{name}", dgp, own, ("h",), 100, bounds=covers)
    for name in ("skewed", "heteroskedastic"):
        roles = {"outcome": "y", "linear": {"z": 1}, "nonparametric": {"w, v": "g"}}
        dgp = design({"v": "uniform(-1, 1)", "y": f"g(w, v) + z + {ERRORS[name]}"}, 1000, None, **roles)
        total = sieve("sieve_ls", sieve={"dim": 3, "combine": "total"})
        yield Row(
            f"total_degree/{name}", dgp | {"functions": {"g(s, t)": "s * t + t**2"}}, total, _BOTH, 1000
        )
        yield Row(f"ridge/{name}", iv(ERRORS[name]), sieve("sieve_iv", ridge=1e-4), _BOTH, 1000)
