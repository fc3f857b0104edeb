"""Absorbed effects and weights. The effects are correlated with the regressors, and the panels are short."""

from collections.abc import Iterator

from ..designs import Config, design, sieve
from ..row import Row

_PANEL = {
    "unit": "groups(size=4)",
    "year": "index(by=unit)",
    "effect": "normal(by=unit) + normal(by=year)",
    "c": "z + effect",
    "v": "w**3 + effect",
    "share": "exp(z / 2)",
}
_SERIAL = "(u + ar1(0.7, within=unit)) * sqrt(0.5 + w**2)"
_NEEDLESS = {"mean_dim": (3, 4.25)}  # on average, AIC adds under one needless term to the true three
_BAND = {"curve": {"bands": "uniform"}}
_MODELS: dict[str, tuple[str, Config]] = {
    "ols": ("w + c", {"linear": {"w": 1, "c": 1}}),
    "iv": ("x + c", {"linear": {"x": 1, "c": 1}, "instruments": ["w", "v", "c"]}),
    "curve": ("h(w) + c", {"linear": {"c": 1}, "nonparametric": {"w": "h"}}),
    "curve_iv": ("h(x) + c", {"linear": {"c": 1}, "nonparametric": {"x": "h"}, "instruments": ["w", "c"]}),
}


def _panel(model: str, error: str = _SERIAL, **roles: object) -> Config:
    terms, of_model = _MODELS[model]
    draw = _PANEL | {"y": f"{terms} + effect + {error}"}
    return design(draw, 1200, outcome="y", absorb=["unit", "year"], **of_model, **roles)


def _weighted(model: str) -> Config:
    terms, of_model = _MODELS[model]
    draw = {"c": "z", "v": "w**3", "share": "exp(z / 3 + w)", "y": f"{terms} + u"}
    return design(draw, outcome="y", weights="share", **of_model)


def _absorbed_rows() -> Iterator[Row]:
    j_test = {"name": "tsls", "tests": ["wald", "overidentification"]}
    yield Row("absorb/default", _panel("ols"), None, ("w", "c"))
    yield Row("absorb/weighted", _panel("ols", weights="share"), None, ("w", "c"))
    yield Row("absorb/tsls", _panel("iv"), j_test, ("x", "overidentification"))
    yield Row("absorb/liml", _panel("iv"), "liml", ("x",))
    for variance in ("classical", "hc1", "hc2"):
        method = j_test | {"variance": variance}
        yield Row(f"absorb/{variance}", _panel("iv", "u"), method, ("x", "overidentification"))
    yield Row("absorb/null_scores", _panel("ols"), {"name": "ols", "tests": ["null_scores"]}, ("w", "c"))
    wild = {"name": "ols", "tests": ["wild_cluster"], "wild_cluster": {"draws": 99}}
    yield Row(
        "absorb/wild_cluster",
        _panel("ols"),
        wild,
        ("w",),
        1000,
        {"dgp.n": 160},
        {"reject_0.05": (0.03, 0.07)},
    )
    yield Row("absorb/sieve_ls", _panel("curve"), sieve("sieve_ls", **_BAND), ("functional", "h"), 1000)
    yield Row("absorb/sieve_iv", _panel("curve_iv"), sieve("sieve_iv"), ("functional", "c"))
    aic = {"name": "sieve_ls", "sieve": {"dim": "aic"}}
    for name, method in (("aic", aic), ("aic_hc1", aic | {"variance": "hc1"})):
        yield Row(f"absorb/{name}", _panel("curve", "u"), method, ("sieve",), 300, bounds=_NEEDLESS)


def _weighted_rows() -> Iterator[Row]:
    slope = {"functional": {"kind": "average_derivative"}}
    yield Row(
        "weights/tsls",
        _weighted("iv"),
        {"name": "tsls", "tests": ["wald", "overidentification"]},
        ("x", "overidentification"),
    )
    yield Row("weights/gmm", _weighted("iv"), "two_step_gmm", ("x", "overidentification"))
    yield Row("weights/average", _weighted("curve"), sieve("sieve_ls", **slope), ("functional", "c"))
    yield Row("weights/sieve_iv", _weighted("curve_iv"), sieve("sieve_iv"), ("functional", "c"))
    yield Row("weights/quantile", _weighted("curve"), sieve("sieve_quantile"), ("functional", "c"), 1000)
    aic = {"name": "sieve_ls", "sieve": {"dim": "aic"}}
    yield Row("weights/aic", _weighted("curve"), aic, ("sieve",), 300, bounds=_NEEDLESS)


def rows() -> Iterator[Row]:
    yield from _absorbed_rows()
    yield from _weighted_rows()
