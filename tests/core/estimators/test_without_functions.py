"""The quantile methods and two-step GMM also fit models that have no unknown function."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose
from scipy import special

import simlab
from benchmarks.plain import chen_lee

ERRORS = {
    "normal": lambda u: u,
    "skewed": np.exp,
    "heavy": lambda u: np.tan(np.pi * (special.ndtr(u) - 0.5)),
}
IV = {"outcome": "y", "linear": ["x", "w"], "instruments": ["z1", "z2", "w"]}


def rows(error="normal", n=600):
    rng = np.random.default_rng(0)
    z1, z2, w, u, v = rng.normal(size=(5, n))
    w = w.round()  # with ties
    x = z1 + 0.5 * z2 + 0.5 * u + v
    y = 2 + x + 0.5 * w + ERRORS[error](u)
    return pd.DataFrame({"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "g": np.arange(n) // 10})


def table(fitted):
    return fitted.estimates.set_index("target")


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("quantile", [0.2, 0.5])
def test_linear_quantile_regression_equals_statsmodels(error, quantile):
    data = rows(error).sort_values("y")
    settings = {"method.quantile": quantile}
    ours = table(simlab.fit(data, outcome="y", linear=["x", "w"], method="sieve_quantile", settings=settings))
    peer = sm.QuantReg(data.y, data[["x", "w"]].assign(intercept=1.0)).fit(
        quantile, p_tol=1e-9, max_iter=9999
    )
    residuals = data.y - data[["x", "w"]].assign(intercept=1.0) @ ours.estimate
    losses = [(e * (quantile - (e < 0))).sum() for e in (residuals, peer.resid)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-7)
    assert_allclose(ours.estimate, peer.params, atol=0.01)  # with ties, the minimum is not always unique
    assert_allclose(ours.se, peer.bse, rtol=0.5)  # the kernels differ


@pytest.mark.parametrize("method", ["sieve_quantile", "sieve_quantile_iv", "two_step_gmm"])
def test_units_origins_and_a_constant_regressor_change_nothing(method):
    data = rows("skewed")
    plain = table(simlab.fit(data, **IV, method=method))
    moved = data.assign(y=1e6 * data.y, w=data.w + 1e5, const=2.0).sort_values("x")
    roles = IV | {"linear": ["const", "x", "w"]}
    other = table(simlab.fit(moved, **roles, method=method))
    assert list(other.index) == ["const", "x", "w"]
    assert_allclose(other.loc[["x", "w"], ["estimate", "se"]] / 1e6, plain.iloc[:2][["estimate", "se"]], 1e-4)


def test_linear_iv_quantile_regression_equals_a_plain_search():
    y, x, z = chen_lee.draw(np.random.default_rng(1), 2000)
    coef, errors = chen_lee.quantile_iv(y, x, z, 0.25)
    data = pd.DataFrame(np.c_[y, x, z[:, 1:]], columns=["y", "one", "a", "b", "c", "z1", "z2", "z3"])
    fitted = simlab.fit(
        data,
        outcome="y",
        linear=["one", "a", "b", "c"],
        instruments=["z1", "z2", "z3"],
        method="sieve_quantile_iv",
        settings={"method.quantile": 0.25, "method.density_width": chen_lee.hall_sheather(0.25, 2000)},
    )
    assert np.abs((fitted.estimates.estimate - coef) / errors).max() < 0.1  # the widths differ a little
    assert_allclose(fitted.estimates.se, errors, rtol=0.02)


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("written", [False, True])
def test_plain_gmm_equals_linearmodels(error, written):
    data = rows(error)
    peer = IVGMM(data.y, data[["w"]].assign(intercept=1.0), data.x, data[["z1", "z2"]]).fit()
    roles = IV
    if written:
        roles = {
            "residual": "y - b * x - c * w - a",
            "parameters": ["b", "c", "a"],
            "instruments": IV["instruments"],
        }
    fitted = simlab.fit(data, **roles, method="two_step_gmm")
    order = ["x", "w", "intercept"]
    assert_allclose(fitted.estimates.estimate, peer.params[order], rtol=1e-6)
    assert_allclose(
        fitted.estimates.se, peer.std_errors[order], rtol=0.05
    )  # the peer's take the last residuals
    assert fitted.tests.query("test == 'j'").statistic.item() == pytest.approx(peer.j_stat.stat, rel=1e-6)


def test_plain_gmm_follows_clusters():
    data = rows()
    peer = IVGMM(
        data.y,
        data[["w"]].assign(intercept=1.0),
        data.x,
        data[["z1", "z2"]],
        weight_type="clustered",
        clusters=data.g,
    ).fit(cov_type="clustered", clusters=data.g)
    fitted = table(simlab.fit(data, **IV, cluster="g", method="two_step_gmm"))
    assert_allclose(fitted.estimate, peer.params[fitted.index], rtol=1e-6)
    assert_allclose(fitted.se, peer.std_errors[fitted.index], rtol=0.03)


def test_written_moments_alone_get_gmm():
    x = rows("skewed").y
    fitted = table(simlab.fit({"x": x}, parameters=["m", "v"], moments=["x - m", "(x - m)**2 - v"]))
    assert_allclose(fitted.estimate, [x.mean(), x.var(ddof=0)], rtol=1e-6)
    assert_allclose(
        fitted.se, np.array([x.std(ddof=0), ((x - x.mean()) ** 2).std(ddof=0)]) / np.sqrt(len(x)), 1e-5
    )


@pytest.mark.parametrize("key", [{"method.penalty": 1}, {"method.shape": "increasing"}])
def test_a_linear_quantile_takes_no_penalty_or_shape(key):
    with pytest.raises(simlab.SimlabError, match="need an unknown function"):
        simlab.fit(rows(), outcome="y", linear=["x"], method="sieve_quantile", settings=key)


@pytest.mark.parametrize("stated", [1, "1 + 0.5 * normppf(${method.quantile})"])
def test_a_true_coefficient_depends_on_the_quantile(stated):
    design = {
        "n": 4000,
        "draw": {"z": "normal()", "u": "normal()", "d": "normcdf(z + u)", "y": "d + (1 + 0.5 * d) * u"},
        "roles": {"outcome": "y", "linear": {"d": stated}, "instruments": ["z"]},
    }
    sweep = {"method.quantile": [0.25, 0.9]}
    summary = simlab.run(design, "sieve_quantile_iv", sweep=sweep, reps=20, jobs=1, progress=False).summary
    mean, bias = (summary[summary.statistic == name] for name in ("mean", "bias"))
    assert_allclose(mean.value.values - bias.value.values, 1 + 0.5 * special.ndtri([0.25, 0.9]), atol=0.003)
    assert (bias.value.abs() < 4 * bias.mcse).all()


@pytest.mark.parametrize("roles", [{}, {"cluster": "g", "weights": "share"}])
def test_plain_gmm_reports_the_strength_of_its_instruments(roles):
    data = rows().assign(v=lambda d: d.z2 + d.y / 9, share=lambda d: np.exp(d.w / 3))
    roles = IV | {"linear": ["x", "v", "w"]} | roles
    ours, tsls = (simlab.fit(data, **roles, method=name).diagnostics for name in ("two_step_gmm", "tsls"))
    for name in ("first_stage_f", "joint_strength"):
        assert ours[name] == pytest.approx(tsls[name])


@pytest.mark.parametrize(
    ("method", "key", "value", "message"),
    [
        ("two_step_gmm", "tests", ["clr"], "does not suit the method two_step_gmm.* tsls, liml"),
        ("tsls", "bias_correction", "plug_in", "does not suit the method tsls.* liml and jive1"),
        ("sieve_quantile_iv", "tests", ["clr"], "for the mean; use method tsls"),
        ("sieve_quantile_iv", "critical", "satterthwaite", "^method.critical=satterthwaite needs a mean"),
    ],
)
def test_a_remedy_that_does_not_suit_is_refused(method, key, value, message):
    with pytest.raises(simlab.SimlabError, match=message):
        simlab.fit(rows(), **IV, method=method, settings={f"method.{key}": value})


def test_plain_gmm_says_that_it_has_no_sieve_bias(caplog):
    simlab.fit(rows(), **IV, method="two_step_gmm", settings={"method.bias_correction": "plug_in"})
    assert "method.bias_correction has no effect" in caplog.text
