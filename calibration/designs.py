"""The DGPs that rows share. A sieve of three terms holds each true function, so no estimate has a sieve bias."""

from typing import Any

N = 2000

# Each has a mean of zero given the instruments w, v and z, and is correlated with x.
ERRORS = {
    "normal": "u",
    "skewed": "(exp(u / 2) - exp(1 / 8)) / 0.6",
    "heavy": "u * sqrt(3 / chi2(5))",
    "heteroskedastic": "u * sqrt(0.3 + 0.4 * z**2 + w**2)",
}
HOMOSKEDASTIC = {name: error for name, error in ERRORS.items() if name != "heteroskedastic"}

DRAW = {
    "a, b, u": "mvnormal([[1, 0.9, 0.3], [0.9, 1, 0], [0.3, 0, 1]])",
    "x": "2 * normcdf(a) - 1",
    "w": "2 * normcdf(b) - 1",
    "z": "normal()",
}
Config = dict[str, Any]


def design(draw: Config, n: int = N, h: str | None = "1 + x + x**2", **roles: Any) -> Config:
    return {"n": n, "functions": {"h": h} if h else {}, "draw": DRAW | draw, "roles": roles}


def linear(error: str, n: int = N) -> Config:
    return design({"y": f"1 + w + z + {error}"}, n, None, outcome="y", linear={"w": 1, "z": 1})


def linear_iv(error: str, n: int = N) -> Config:
    draw = {"v": "w**3", "y": f"1 + x + z + {error}"}
    return design(draw, n, None, outcome="y", linear={"x": 1, "z": 1}, instruments=["w", "v", "z"])


def regression(error: str, n: int = N, h: str = "1 + x + x**2") -> Config:
    return design({"y": f"h(w) + z + {error}"}, n, h, outcome="y", linear={"z": 1}, nonparametric={"w": "h"})


def iv(error: str, n: int = N, h: str = "1 + x + x**2") -> Config:
    roles = {"outcome": "y", "linear": {"z": 1}, "nonparametric": {"x": "h"}, "instruments": ["w", "z"]}
    return design({"y": f"h(x) + z + {error}"}, n, h, **roles)


def sieve(name: str, **settings: Any) -> Config:
    """A method with three terms, and four for each instrument."""
    own = {"instrument_sieve": {"dim": 4}} if name in ("sieve_iv", "sieve_md", "sieve_quantile_iv") else {}
    return {"name": name, "sieve": {"dim": 3}, **own, **settings}
