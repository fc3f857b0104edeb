"""Controls are their own instruments in the Fourier criterion, and a refused order names a fix."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import simlab
from simlab.errors import SimlabError
from tests.helpers import assert_rate, pairs, study

CONTROLS = [f"c{j}" for j in range(10)]
SLOPES = [f"g{j}" for j in range(10)]
TERMS = " - ".join(f"{slope} * {control}" for slope, control in zip(SLOPES, CONTROLS, strict=True))
INSTRUMENTS = ["w", *CONTROLS]
WRITTEN = {"residual": f"y - b * x - {TERMS} - a", "parameters": ["b", *SLOPES, "a"]}
LINEAR = {"outcome": "y", "linear": ["x", *CONTROLS]}
DGP = {
    "n": 500,
    "draw": dict.fromkeys([*CONTROLS, "u"], "normal()")
    | {
        "w": "0.5 * c0 + normal()",
        "x": "w + 0.5 * c1 + 0.5 * u + normal(sd=0.5)",
        "y": f"1 + 0.5 * x + {' + '.join(CONTROLS)} + u * sqrt(0.5 + 0.5 * c0**2)",
    },
    "roles": {
        "residual": WRITTEN["residual"],
        "parameters": {"b": 0.5} | dict.fromkeys([*SLOPES, "a"], 1),
        "instruments": INSTRUMENTS,
    },
}


def sample(n=400):
    rng = np.random.default_rng(0)
    data = {name: rng.standard_normal(n) for name in [*CONTROLS, "u"]}
    data["w"] = 0.5 * data["c0"] + rng.standard_normal(n)
    data["x"] = data["w"] + 0.5 * data["c1"] + 0.5 * data["u"] + 0.5 * rng.standard_normal(n)
    data["y"] = 1 + 0.5 * data["x"] + sum(data[name] for name in CONTROLS) + data["u"]
    return data


def fitted(data, roles, instruments=INSTRUMENTS, **options):
    fit = simlab.fit(data, "fourier_cmr", instruments=instruments, **roles, **options)
    return fit.estimates[["estimate", "se"]].to_numpy()


def controls_and_constant(data):
    return np.column_stack([*(data[name] for name in CONTROLS), np.ones(len(data["y"]))])


def numpy_iv(data, instrument):
    """The estimates and robust errors of IV with one excluded instrument."""
    included = controls_and_constant(data)
    x, z = np.column_stack([data["x"], included]), np.column_stack([instrument, included])
    loadings = np.linalg.solve(z.T @ x, z.T)
    coef = loadings @ data["y"]
    return np.column_stack([coef, np.linalg.norm(loadings * (data["y"] - x @ coef), axis=1)])


def fourier_instrument(data):
    """The one combination of the complex Fourier coefficients that the first-order condition uses."""
    w, included = data["w"], controls_and_constant(data)
    u = 1 / (1 + np.exp(-(w - w.mean()) / w.std()))[:, None]
    k = np.arange(-5, 6)
    phi = (-1.0) ** k * 2 * np.sinh(np.pi * u) / (u - 1j * k)
    phi -= included @ np.linalg.pinv(included) @ phi
    return (phi @ (phi.conj().T @ data["x"])).real


@pytest.mark.parametrize("roles", [WRITTEN, LINEAR])
def test_ten_controls_are_their_own_instruments(roles):
    data = sample()
    assert_allclose(fitted(data, roles), numpy_iv(data, fourier_instrument(data)), rtol=1e-6)


def test_a_binary_instrument_gives_ordinary_iv():
    data = sample()
    data["w"] = (data["w"] > 0).astype(float)
    assert_allclose(fitted(data, WRITTEN), numpy_iv(data, data["w"]), rtol=1e-6)


@pytest.mark.parametrize("roles", [WRITTEN, LINEAR])
def test_a_control_has_no_origin_or_unit(roles):
    data = sample()
    moved = fitted(data | {"c0": 1e7 + 1e4 * data["c0"], "c1": -1e-5 * data["c1"]}, roles)
    assert_allclose(moved[0], fitted(data, roles)[0], rtol=1e-6)


def test_a_control_has_no_unit_without_an_intercept():
    data, settings = sample(), {"method.intercept": False}
    moved = fitted(data | {"c0": 1e4 * data["c0"]}, LINEAR, settings=settings)
    assert_allclose(moved[0], fitted(data, LINEAR, settings=settings)[0], rtol=1e-6)


def test_a_nonlinear_parameter_beside_controls():
    data = sample()
    roles = WRITTEN | {"residual": f"y - exp(b) * x - {TERMS} - a"}
    assert_allclose(np.exp(fitted(data, roles)[0, 0]), fitted(data, WRITTEN)[0, 0], rtol=1e-5)


def test_a_polynomial_in_one_parameter_beside_a_control():
    data = sample()
    data["y"] = 0.5 * data["x"] + 0.25 * data["c0"] + data["u"]
    roles = {"residual": "y - b * x - b**2 * c0", "parameters": ["b"]}
    ((estimate, se),) = fitted(data, roles, ["w", "c0"])
    assert abs(estimate - 0.5) < 3 * se < 0.2


def test_intervals_cover_with_ten_controls():
    results = study(DGP, reps=400)
    for target in ("b", "g0", "a"):
        assert_rate(results, "coverage_0.95", 0.95, target)
    data, row = next(pairs(results))
    assert_allclose([row["b/estimate"], row["b/se"]], numpy_iv(data, fourier_instrument(data))[0], rtol=1e-6)


def test_exogenous_regressors_alone_stay_in_the_product():
    """A copy of a regressor is no control, and so is certain to enter the product."""
    data = sample()
    roles = {"residual": "y - a - exp(b * c0) - g * c1", "parameters": ["a", "b", "g"]}
    copied = fitted(data | {"copy": data["c1"]}, roles, ["c0", "copy"])
    assert_allclose(fitted(data, roles, ["c0", "c1"]), copied)


@pytest.mark.parametrize(("instruments", "order", "fix"), [(INSTRUMENTS[:4], 5, 4), (["w"], 0, 1)])
def test_a_refused_order_names_one_that_serves(instruments, order, fix):
    data, roles = sample(100), {"outcome": "y", "linear": "x"}
    with pytest.raises(SimlabError, match=re.escape(f"set method.order={fix}")):
        fitted(data, roles, instruments, settings={"method.order": order})
    assert np.isfinite(fitted(data, roles, instruments, settings={"method.order": fix})).all()


def test_other_methods_are_named_if_no_order_serves():
    data, roles = sample(100), {"outcome": "y", "linear": CONTROLS, "instruments": CONTROLS}
    with pytest.raises(SimlabError, match="method=dominguez_lobato, or nls"):
        simlab.fit(data, "fourier_cmr", **roles)
    for method in ("dominguez_lobato", "nls"):
        assert np.isfinite(simlab.fit(data, method, **roles).estimates.se).all()
