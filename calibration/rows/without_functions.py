"""Linear quantile regression, linear IV quantile regression, plain GMM, and an estimand that a DGP names."""

from collections.abc import Iterator

from ..designs import Config
from ..row import Row

_ERRORS = {"normal": "u", "skewed": "exp(u) - exp(0.5)", "scaled": "(1 + 0.5 * w) * u"}


def _design(error: str, endogeneity: float, **roles: object) -> Config:
    draw = {"z": "normal(size=2)", "w": "uniform()", "u": "normal()"}
    draw |= {"x": f"sum(z) + {endogeneity} * u + normal()", "y": f"1 + x + w + {error}"}
    return {"n": 500, "draw": draw, "roles": {"outcome": "y", "linear": {"x": 1, "w": 1}, **roles}}


def rows() -> Iterator[Row]:
    for name, error in _ERRORS.items():
        instrumented = _design(error, 0.5, instruments=["z", "w"])
        quartile = {"method.quantile": 0.25}
        yield Row(f"linear_quantile/{name}", _design(error, 0), "sieve_quantile", ("x", "w"), 1000, quartile)
        yield Row(f"linear_quantile_iv/{name}", instrumented, "sieve_quantile_iv", ("x", "w"), 1000, quartile)
        yield Row(f"plain_gmm/{name}", instrumented, "two_step_gmm", ("x", "w", "overidentification"))

    # With d assigned at random, its slope in least squares is the average of an effect that varies.
    draw = {"w": "uniform()", "d": "bernoulli(0.3)", "y": "d * exp(w) + normal()"}
    roles = {"outcome": "y", "linear": {"d": 0}}
    yield Row(
        "estimand/average_effect",
        {"n": 500, "draw": draw, "roles": roles, "estimands": {"d": "E(exp(w))"}},
        "ols",
        ("d",),
    )
