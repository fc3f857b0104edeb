"""Residuals and moments that the user writes, and the normalisations that they need."""

from collections.abc import Iterator

from ..designs import ERRORS, HOMOSKEDASTIC, Config, design, sieve
from ..row import Row

# The mean of the outcome, in the functions h(w) and g(v), and the true values of its parameters
_MEANS = {
    "varying": ("h(w) + z * g(v)", {}),
    "same_variable": ("h(w) + z * g(w)", {}),
    "minus": ("h(w) - g(v)", {}),
    "factor": ("2 * h(w) + 3 * g(v)", {}),
    "inside": ("h(w) + exp(g(v) * z / 4)", {}),
    "intercept": ("c + h(w) + z * g(v)", {"c": 2}),
}


def _two_functions(mean: str, parameters: dict[str, float]) -> Config:
    drawn = mean.replace("c + ", "2 + ")
    arguments = {"w": ["h", "g"]} if "g(w)" in mean else {"w": "h", "v": "g"}
    instruments = [*arguments, *["z"] * ("z" in mean)]
    roles = {"nonparametric": arguments, "parameters": parameters, "instruments": instruments}
    dgp = design({"v": "uniform(-1, 1)", "y": f"{drawn} + u / 2"}, 1000, residual=f"y - ({mean})", **roles)
    return dgp | {"functions": dgp["functions"] | {"g": "2 + x - x**2"}}


def _two_steps(moments: list[str], error: str, instruments: tuple[str, ...] = ()) -> Config:
    x = "x" if instruments else "w"
    return design(
        {"y1": f"h({x}) + {error}", "y2": f"h({x}) + exp(0.5 * z) + normal()"},
        first_step={"outcome": "y1", "instruments": list(instruments)},
        nonparametric={x: "h"},
        parameters={"theta": 0.5},
        moments=[own.replace("R", f"(y2 - h({x}) - exp(theta * z))") for own in moments],
    )


def rows() -> Iterator[Row]:
    yield from _minimum_distance()
    yield from _gmm()
    yield from _conditional()


def _minimum_distance() -> Iterator[Row]:
    roles = {"parameters": {"t": 0.5}, "nonparametric": {"x": "h"}, "instruments": ["w", "z"]}
    for name, error in ERRORS.items():
        draw = {"y": f"exp(h(x) / 2 + 0.5 * z) * (1 + 0.1 * {error})"}
        dgp = design(draw, residual="y * exp(-h(x) / 2 - t * z) - 1", **roles)
        tests = ["wald", *["sqlr"] * (name in HOMOSKEDASTIC)]
        yield Row(f"sieve_md/{name}", dgp, sieve("sieve_md", tests=tests), ("t", "functional"), 500)
    draw = {"y": "exp(h(x) / 2) * (1 + 0.2 * u)", "y2": "h(x) + 0.5 * z + 0.3 * u + normal(sd=0.3)"}
    system = design(draw, 1000, residual=["y * exp(-h(x) / 2) - 1", "y2 - h(x) - t * z"], **roles)
    method = sieve("sieve_md", weighting="optimal", tests=["wald", "sqlr"])
    yield Row("sieve_md/system", system, method, ("t", "functional"), 500)
    method = sieve("sieve_md", functional={"at": 0.5}, functionals={"of_g": {"of": "g", "at": 0.5}})
    for name, (mean, parameters) in _MEANS.items():
        targets = ("functional", "of_g", *parameters)
        yield Row(f"normalisation/{name}", _two_functions(mean, parameters), method, targets, 500)
    anchored = method | {"functions": {"g": {"anchor": 0, "level": 1}}}
    yield Row(
        "normalisation/product", _two_functions("h(w) * g(v)", {}), anchored, ("functional", "of_g"), 500
    )


def _gmm() -> Iterator[Row]:
    targets, method = ("theta", "overidentification"), sieve("two_step_gmm")
    for name, error in ERRORS.items():
        yield Row(f"two_step_gmm/{name}", _two_steps(["R", "R * z", "R * w"], error), method, targets, 500)
    yield Row(
        "two_step_gmm/first_step_iv", _two_steps(["R", "R * z", "R * w"], "u", ("w",)), method, targets, 500
    )
    steps = _two_steps(["(R <= 0) - 0.5", "((R <= 0) - 0.5) * z"], "u") | {"n": 1000}
    yield Row(
        "two_step_gmm/steps", steps, method | {"derivatives": "perturbation", "draws": 10}, targets, 500
    )
    for variance in ("kernel", "series"):
        settings = {"dgp.n": 2000, "method.sieve.dim": 5, "method.variance": variance}
        linear = ("x1", "joint", "overidentification")
        yield Row(f"two_step_gmm/{variance}", "chen_liao_2015", "two_step_gmm", linear, 1000, settings)
    invalid, power = {"dgp.n": 1000, "dgp.params.eta": 0.4}, {"reject_0.05": (0.9, 1)}
    yield Row("two_step_gmm/invalid", "chen_liao_2015", "two_step_gmm", targets[1:], 200, invalid, power)


def _conditional() -> Iterator[Row]:
    for method in ("fourier_cmr", "dominguez_lobato", "nls", "optimal_iv"):
        x = "x" if method in ("fourier_cmr", "dominguez_lobato") else "w"
        roles = {"parameters": {"t": 1.25}, "residual": f"y - t**2 * {x} - t * {x}**2", "instruments": ["w"]}
        for name, error in ERRORS.items():
            dgp = design({"y": f"1.25**2 * {x} + 1.25 * {x}**2 + {error}"}, h=None, **roles)
            yield Row(f"{method}/{name}", dgp, method, ("t",), 1000)
    roles = {
        "parameters": {"c": 0.5, "t": 1.5},
        "residual": "y - exp(c * z) - t * w",
        "instruments": ["z", "w"],
    }
    several = design({"y": "exp(0.5 * z) + 1.5 * w + u / 2"}, 300, None, **roles)
    yield Row("fourier_cmr/several", several, "fourier_cmr", ("c", "t"), 200, {"method.order": 1})
    yield Row("dominguez_lobato/several", several | {"n": 150}, "dominguez_lobato", ("c", "t"), 100)
