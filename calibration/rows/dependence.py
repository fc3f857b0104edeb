"""The remedies for dependence and small samples, two-way clusters, and long-run variances within units."""

from collections.abc import Iterator
from typing import Any

from ..designs import Config, linear, sieve
from ..row import Row
from .baselines import clustered

_SLOPES = {"outcome": "y", "linear": {"w": 1, "z": 1}}
_ERRORS = {"normal": "u", "skewed": "(exp(u / 2) - exp(1 / 8)) / 0.6"}
_JOINT = {"name": "ols", "joint": ["w", "z"]}


def _series(error: str, within: str = "") -> Config:
    draw = dict.fromkeys(("w", "z", "u"), f"ar1(0.5{within})")
    return {"n": 600, "draw": draw | {"y": f"1 + w + z + {error}"}, "roles": _SLOPES}


def _size(
    name: str, dgp: Config, method: Config, target: str, low: float, high: float, reps: int = 4000
) -> Row:
    """A row that holds only the size to bounds, as a standard error from few terms or units is biased by design."""
    return Row(name, dgp, method, (target,), reps, bounds={"reject_0.05": (low, high)})


def rows() -> Iterator[Row]:
    yield from _time_series()
    yield from _small_samples()
    yield from _panels()


def _time_series() -> Iterator[Row]:
    normal, skewed = (_series(error) for error in _ERRORS.values())
    fixed_b = _JOINT | {"critical": "fixed_b"}
    for kind in ("bartlett", "parzen", "quadratic_spectral"):
        method = fixed_b | {"kernel": {"kind": kind, "bandwidth": 180}}
        for target in ("w", "joint"):
            yield _size(f"fixed_b/{kind}/{target}", skewed, method, target, 0.038, 0.064)
    yield Row("fixed_b/andrews", normal | {"n": 2000}, fixed_b, ("w", "joint"), 1000)
    for name, dgp in (("normal", normal), ("skewed", skewed)):
        cosines = _JOINT | {"series": {"basis": "cosine", "terms": 40}}
        yield Row(f"cosine/{name}", dgp, cosines, ("w", "joint"))
        yield Row(f"null_scores/{name}", dgp, cosines | {"tests": ["null_scores"]}, ("w", "joint"))
    yield Row("cosine/cpe", normal, _JOINT | {"series": {"basis": "cosine"}}, ("w", "joint"))


def _small_samples() -> Iterator[Row]:
    """Under high leverage HC2 with Satterthwaite's law rejects too seldom, even in theory.

    For normal errors of one spread, t^2 is a chi-square over an independent sum of chi-squares with weights a_j. The
    test's size at the critical value c is then the mean over angles of the product of ``(1 + c a_j / sin^2)^-1/2``,
    which is 0.028 over the designs of these rows. For other errors theory gives no lower bound.
    """
    method = _JOINT | {"critical": "satterthwaite"}
    for name, error in _ERRORS.items():
        leveraged = linear(error, 40)
        leveraged["draw"] = leveraged["draw"] | {"z": "exp(normal())"}
        few = clustered(linear(error, 150), "shares=1 + seq(15) / 5")
        least = 0.025 if name == "normal" else 0
        for target in ("z", "joint"):
            yield _size(f"satterthwaite/hc2/{name}/{target}", leveraged, method, target, least, 0.064)
            yield _size(f"satterthwaite/cr2/{name}/{target}", few, method, target, 0.025, 0.064, 2000)


def _two_way(error: str, effects: float, **roles: Any) -> Config:
    """40 firms in 40 years. Each variable has a part for the firm and one for the year, of the size `effects`."""
    shock = f"({effects} * (normal(by=firm) + normal(by=year)) + normal()) / sqrt(1 + 2 * {effects}**2)"
    draw = {
        "firm": "groups(count=40)",
        "year": "index(by=firm)",
        **dict.fromkeys(("w", "z", "v", "u"), shock),
    }
    draw |= {"x": "w + v + u / 2", "y": f"1 + w + z + {error}"}
    return {"n": 1600, "draw": draw, "roles": _SLOPES | {"cluster": ["firm", "year"]} | roles}


def _panels() -> Iterator[Row]:
    for name, error in _ERRORS.items():
        yield Row(f"two_way/{name}", _two_way(error, 0.5), _JOINT, ("w", "joint"), 1000)
        panel = _series(error, ", within=firm")
        panel["draw"] = {"firm": "groups(shares=1 + seq(20) / 5)", "t": "index(by=firm)"} | panel["draw"]
        panel |= {"n": 2000, "roles": _SLOPES | {"cluster": "firm", "time": "t"}}
        yield Row(f"within_units/{name}", panel, _JOINT | {"variance": "kernel"}, ("w", "joint"), 1000)
    yield Row("two_way/independent", _two_way("u", 0), _JOINT, ("w", "joint"), 1000)

    iv = _two_way("u", 0.5, linear={"x": 1}, instruments=["w", "v", "z"])
    iv["draw"]["y"] = "x + u"
    j_test = {"name": "tsls", "tests": ["wald", "overidentification"]}
    yield Row("two_way/tsls", iv, j_test, ("x", "overidentification"), 1000)
    curve = _two_way("u", 0.5, linear={"z": 1}, nonparametric={"w": "h"}) | {"functions": {"h": "1 + x"}}
    yield Row("two_way/sieve_ls", curve, sieve("sieve_ls"), ("functional", "z"), 1000)
