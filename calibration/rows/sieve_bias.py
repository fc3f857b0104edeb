"""The remedies for sieve bias, and the piecewise sieve.

Unlike in the other rows, the sieve does not hold the true function. It is a quadratic for a linear spline, or a sine.
"""

from collections.abc import Iterator
from typing import Any

from ..designs import ERRORS, Config, design, iv, regression
from ..row import Row

_CORRECTIONS = ("higher_order", "least_squares", "plug_in")
_BENT = "1 + x + 6 * x**2"
_BAND = {"bands": "uniform", "derivative": True, "draws": 399, "points": 21}
_POINTS = {"functional": {"at": 0.25}, "functionals": {"slope": {"kind": "derivative", "at": 0.1}}}
_TARGETS = ("functional", "slope", "z")


def _spline(correction: str, name: str = "sieve_ls", **settings: Any) -> Config:
    sieve = {"kind": "spline", "degree": 1, "dim": 5}
    return {"name": name, "sieve": sieve, "bias_correction": correction, **_POINTS, **settings}


def rows() -> Iterator[Row]:
    bent = regression(ERRORS["heteroskedastic"], 1000, _BENT)
    for correction in _CORRECTIONS:
        method = _spline(correction, variance="hc2", curve=_BAND)
        yield Row(f"sieve_bias/{correction}", bent, method, (*_TARGETS, "h", "h'"), 1000)
        method = _spline(correction, "sieve_iv", instrument_sieve={"kind": "spline", "dim": 10})
        yield Row(f"sieve_bias/{correction}/iv", iv(ERRORS["skewed"], h=_BENT), method, _TARGETS, 1000)
    quantile = _spline("higher_order", "sieve_quantile")
    yield Row("sieve_bias/higher_order/quantile", regression("u", 1000, _BENT), quantile, _TARGETS, 500)
    yield from _dependent()

    sine = regression(ERRORS["skewed"], 1000, "sin(3 * x)")
    undersmoothed = {"name": "sieve_ls", "sieve": {"dim": "bic + 2"}, "variance": "hc2", **_POINTS}
    yield Row("sieve_bias/undersmoothed", sine, undersmoothed, _TARGETS, 1000)
    sieve = {"kind": "piecewise", "degree": 2, "dim": 9, "knots": "quantile"}
    piecewise = {"name": "sieve_ls", "sieve": sieve, "variance": "hc2", "curve": _BAND, **_POINTS}
    yield Row("sieve_bias/piecewise", bent, piecewise, (*_TARGETS, "h"), 1000)


def _dependent() -> Iterator[Row]:
    roles: Config = {"outcome": "y", "linear": {"z": 1}, "nonparametric": {"w": "h"}}
    draw = {"g": "groups(count=50)", "y": "h(w) + z + normal(by=g) + u"}
    clustered = design(draw, 1000, _BENT, cluster="g", **roles)
    method = _spline("least_squares", curve=_BAND)
    yield Row("sieve_bias/least_squares/cluster", clustered, method, (*_TARGETS, "h"), 1000)
    serial = design({"y": "h(w) + z + ar1(0.5)"}, 1000, _BENT, **roles)
    yield Row("sieve_bias/plug_in/series", serial, _spline("plug_in"), _TARGETS, 1000)
    draw = {"unit": "groups(size=5)", "effect": "normal(by=unit)", "share": "exp(z / 3)"}
    draw |= {"r": "w + effect / 4", "y": "h(r) + z + effect + u"}
    panel = design(
        draw, 1000, _BENT, absorb=["unit"], weights="share", **roles | {"nonparametric": {"r": "h"}}
    )
    yield Row("sieve_bias/least_squares/panel", panel, _spline("least_squares"), _TARGETS, 1000)
