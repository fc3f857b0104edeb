"""Predictions, residuals and the covariance, against statsmodels, linearmodels and the fit's own report."""

import numpy as np
import pandas as pd
import pytest

import simlab
from simlab import SimlabError

QUARTIC = {"method.sieve.dim": 5}


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    n = 300
    w, z, u = rng.normal(size=(3, n))
    frame = pd.DataFrame({"w": w, "z": z, "x": np.tanh(w + u / 3), "far": 1e6 + rng.random(n)})
    frame["region"] = rng.choice(["north", "south", "west"], n)
    frame["firm"] = rng.integers(30, size=n)
    frame["t"] = rng.permutation(n)
    frame["y"] = np.sin(2 * frame.x) + z + (1 + z**2) * u / 2
    return frame.set_axis([f"row{j}" for j in rng.permutation(n)])


def test_least_squares_equals_statsmodels(data):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    data.iloc[3, 0] = np.nan
    peer = ols("y ~ w + I(far - 1e6) + region + I(z**2)", data).fit(cov_type="HC0")
    fitted = simlab.fit(data, outcome="y", linear=["w", "far", "region", "z**2"])
    pd.testing.assert_series_equal(fitted.residuals, peer.resid, check_names=False, atol=1e-7)
    new = data.iloc[10:20]
    predicted = fitted.predict(new)
    assert predicted.index.equals(new.index) and not predicted.outside.any()
    expected = peer.get_prediction(new).summary_frame()[["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]]
    assert np.allclose(predicted[["estimate", "se", "low", "high"]], expected, atol=1e-7)
    names = {"w": "w", "z**2": "I(z ** 2)", "region[west]": "region[T.west]"}
    peer_block = peer.cov_params().loc[[*names.values()], [*names.values()]]
    assert np.allclose(fitted.covariance.loc[[*names], [*names]], peer_block)


def test_clustered_iv_equals_linearmodels(data):
    model = pytest.importorskip("linearmodels.iv").IV2SLS.from_formula("y ~ 1 + z + [x ~ w]", data)
    peer = model.fit(cov_type="clustered", clusters=data.firm, debiased=True)
    fitted = simlab.fit(data, outcome="y", linear=["x", "z"], instruments=["w", "z"], cluster="firm")
    order = ["x", "z", "Intercept"]
    assert np.allclose(fitted.covariance, peer.cov.loc[order, order])
    assert np.allclose(fitted.residuals, peer.resids)


@pytest.mark.parametrize(
    ("method", "keys", "settings"),
    [
        ("sieve_ls", {}, {}),
        ("sieve_ls", {"time": "t"}, QUARTIC),
        ("sieve_ls", {}, QUARTIC | {"method.tests": ["wald", "wild"], "method.bootstrap.draws": 9}),
        (
            "sieve_iv",
            {"instruments": "w", "cluster": "firm"},
            {"method.sieve.dim": "bic", "method.sieve.max_dim": 5},
        ),
        ("sieve_iv", {"instruments": "w"}, {"method.sieve.dim": "adaptive"}),
        ("sieve_quantile", {}, QUARTIC | {"method.quantile": 0.25}),
    ],
)
def test_a_prediction_is_the_functional_at_its_point(data, method, keys, settings):
    settings = settings | {"method.functional.at": 0.3}
    fitted = simlab.fit(data, method, outcome="y", nonparametric="x", settings=settings, **keys)
    assert np.allclose(
        fitted.predict({"x": [0.3]}).iloc[0, :4].astype(float), fitted.estimates.iloc[0, 1:].astype(float)
    )
    pd.testing.assert_series_equal(
        fitted.residuals, data.y - fitted.predict(data).estimate, check_names=False
    )
    assert np.allclose(fitted.covariance, fitted.estimates.se**2)


def test_additive_functions_with_a_level_and_a_far_regressor(data):
    settings = {"method.sieve.dim": 3, "method.functions.h2.level": 5}
    fitted = simlab.fit(data, outcome="y", nonparametric=["x", "z"], linear="far", settings=settings)
    terms = np.column_stack([data.x**0, data.x, data.x**2, data.z, data.z**2, data.far - 1e6])
    assert np.allclose(fitted.predict(data).estimate, terms @ np.linalg.lstsq(terms, data.y)[0], atol=1e-7)


def test_rows_outside_the_data_are_marked(data, caplog):
    fitted = simlab.fit(data, outcome="y", linear=["z", "region"])
    predicted = fitted.predict({"z": [0, 9, 0, None], "region": ["west", "west", "east", "west"]})
    assert predicted.outside.tolist() == [False, True, True, False]
    assert predicted.estimate.isna().tolist() == [False, False, True, True]
    assert (
        "1 with a value of region that the fit has not seen" in caplog.text
        and "1 with z outside" in caplog.text
    )
    with pytest.raises(SimlabError, match="predict: unknown column 'region'"):
        fitted.predict({"z": [0]})
    assert fitted.predict(data.iloc[:0]).empty


def test_a_row_without_a_finite_regressor_is_marked_and_one_row_needs_no_lists(data):
    fitted = simlab.fit(data, outcome="y", linear=["log(t + 1)", "region * sqrt(t)"])
    predicted = fitted.predict({"t": [5, -1, -3], "region": "west"})
    assert predicted.outside.tolist() == predicted.estimate.isna().tolist() == [False, True, True]
    pd.testing.assert_frame_equal(fitted.predict({"t": 5, "region": "west"}), predicted[:1])


def test_a_file_and_a_frame_may_spell_a_level_differently(data):
    data.assign(firm=data.firm % 3).to_csv("data.csv", index=False)
    fitted = simlab.fit("data.csv", outcome="y", linear="i.firm", where="z > 0")
    used = data.reset_index().query("z > 0")
    assert np.allclose(
        fitted.predict({"firm": [0.0, 1.0, 2.0]}).estimate, used.groupby(used.firm % 3).y.mean()
    )
    assert fitted.residuals.index.equals(used.index)


def test_an_error_that_rests_on_one_row_is_left_empty(data):
    data.loc[data.index[0], "region"] = "island"
    fitted = simlab.fit(data, outcome="y", linear="region", base={"region": "north"})
    assert fitted.predict({"region": ["island", "west"]}).se.isna().tolist() == [True, False]
    assert fitted.covariance.isna().all().tolist() == [True, False, False, False]


def test_the_diagonal_holds_the_long_run_errors(data):
    fitted = simlab.fit(data, outcome="y", linear=["x", "z"], time="t")
    assert np.allclose(np.diag(fitted.covariance), fitted.estimates.se**2)
    assert np.linalg.eigvalsh(fitted.covariance).min() > 0


def test_written_models(data):
    written = simlab.fit(data, "nls", parameters=["a", "b"], residual="y - a - b * z")
    linear = simlab.fit(data, outcome="y", linear="z")
    assert np.allclose(written.residuals, linear.residuals)
    assert np.allclose(written.covariance.loc[["b", "a"], ["b", "a"]], linear.covariance)
    with pytest.raises(SimlabError, match="names no outcome to predict"):
        written.predict(data)

    keys = {"nonparametric": "x", "instruments": "w", "settings": QUARTIC}
    residuals = simlab.fit(data, residual="y - h(x)", **keys).residuals
    assert np.allclose(residuals, simlab.fit(data, outcome="y", **keys).residuals, atol=1e-6)


def test_a_density_is_predicted_and_has_no_residuals(data):
    fitted = simlab.fit(data, density="w", settings=QUARTIC)
    assert np.allclose(fitted.predict({"w": fitted.curve.x}).estimate, fitted.curve.estimate)
    with pytest.raises(SimlabError, match="has no residuals here"):
        fitted.residuals  # noqa: B018


def test_two_steps_have_only_a_covariance(data):
    moments = ["h(x) - a", "z - b"]
    fitted = simlab.fit(
        data,
        nonparametric="x",
        first_step={"outcome": "y"},
        parameters=["a", "b"],
        moments=moments,
        settings=QUARTIC,
    )
    assert np.allclose(np.diag(fitted.covariance), fitted.estimates.se**2)
    assert fitted.covariance.a.b > 0
    with pytest.raises(SimlabError, match="two_step_gmm has no prediction"):
        fitted.predict(data)
