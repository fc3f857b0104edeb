"""A check finds the faults that the data's true design is known to have, and keeps the data to itself."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simlab
from simlab import SimlabError
from tests.helpers import assert_rate, measured, snapshot, study

QUIET = {"jobs": 1, "progress": False}
NO_CURVE = {"method.curve.points": 0}


def frame(n=300, seed=0):
    rng = np.random.default_rng(seed)
    w, z, u = rng.normal(size=(3, n))
    data = pd.DataFrame({"w": w, "z": z, "u": u, "x": rng.uniform(-1, 1, n), "d": w + u + rng.normal(size=n)})
    data["region"] = rng.choice(["north", "south", "west"], n)
    data["y"] = data.d + z + u
    return data


def verdict(results, target):
    return next(line for line in str(results).splitlines() if line.startswith(target))


def test_a_line_through_a_curve_misses_for_its_bias():
    data = frame().eval("y = cos(3 * x) + u / 2")
    fitted = simlab.fit(data, outcome="y", nonparametric="x", settings={"method.sieve.dim": 2})
    results = fitted.check(reps=100, sweep={"method.sieve.dim": [2, 8]}, **QUIET)
    assert isinstance(results, simlab.Results)
    line, rich = results.summary.query("statistic == 'bias' and target == 'functional'").itertuples()
    assert line.value == pytest.approx(np.sin(3) / 3 - 1, abs=0.15)
    assert abs(rich.value) < 3.5 * rich.mcse
    lines = [line for line in str(results).splitlines() if line.startswith(("2 ", "8 "))]
    assert [line.split("%")[-1].strip() for line in lines] == 2 * ["covers too rarely: bias"] + 2 * ["covers"]


@pytest.mark.parametrize("keys", [{}, {"absorb": "firm", "weights": "exp(w / 2)"}, {"time": "t"}])
def test_a_bend_in_a_linear_regressor_is_named(keys):
    data = frame(900).eval("y = x**2 + z + (1 + z**2) * u / 4").assign(firm=np.arange(900) // 5, t=range(900))
    for linear, bent in ((["x", "z"], ["x,"]), (["x", "x**2", "z"], [])):
        words = str(simlab.fit(data, outcome="y", linear=linear, **keys).check(reps=2, **QUIET)).split()
        assert [words[j + 2] for j, word in enumerate(words) if word == "bends"] == bent


def test_a_right_model_is_seldom_blamed_for_the_noise_that_aic_follows():
    def found(seed):
        settings = {"method.sieve.dim": 3} | NO_CURVE
        fitted = simlab.fit(
            frame(seed=seed).eval("y = x**2 + u"), outcome="y", nonparametric="x", settings=settings
        )
        return verdict(fitted.check(reps=100, **QUIET), "functional").split("%")[1].strip()

    verdicts = [found(seed) for seed in range(12)]
    assert "unclear: a bias that may be the data's noise" in verdicts
    assert sum("rarely" in text for text in verdicts) <= 2 and verdicts.count("covers") >= 6


def test_the_default_sieve_is_checked_against_aics_fit():
    data = frame(500).eval("y = sin(3 * x) + u / 2")
    fitted = simlab.fit(data, outcome="y", nonparametric="x")
    results = fitted.check(reps=200, settings={"method.curve.draws": 199}, **QUIET)
    sieve = {"kind": "spline", "knots": "quantile", "dim": "aic", "min_dim": 4, "max_dim": 30}
    at_aic = simlab.fit(data, outcome="y", nonparametric="x", settings={"method.sieve": sieve})
    truth = measured(results, "mean").value - measured(results, "bias").value
    assert truth == pytest.approx(at_aic.estimates.estimate[0])
    assert "too rarely" not in str(results)


def test_weak_instruments_never_pass():
    instruments = [f"z{j}" for j in range(1, 11)]
    dgp = {
        "draw": {"z": "normal(size=10)", "u": "normal()", "d": "sum(z) / 50 + u + normal() / 2", "y": "d + u"}
    }
    for seed in range(4):
        fitted = simlab.fit(simlab.sample(dgp, seed=seed), outcome="y", linear="d", instruments=instruments)
        assert "weak instruments" in verdict(fitted.check(reps=100, **QUIET), "d ")
    robust = fitted.check(reps=100, settings={"method.intervals": "anderson_rubin"}, **QUIET)
    assert "covers; " in verdict(robust, "d ") and "sets are unbounded" in verdict(robust, "d ")


@pytest.mark.parametrize(
    "keys", [{"sieve.kind": "piecewise"}, {"sieve.kind": "spline", "bias_correction": "plug_in"}]
)
def test_the_jumps_of_a_sieve_are_not_the_truths(keys):
    keys |= {"sieve.degree": 1, "sieve.dim": 8, "functional.kind": "average_derivative"}
    settings = {f"method.{key}": value for key, value in keys.items()}
    fitted = simlab.fit(frame().eval("y = x + u / 4"), outcome="y", nonparametric="x", settings=settings)
    assert_rate(fitted.check(reps=100, **QUIET), "coverage_0.95", 0.95, "functional")


def test_heteroskedasticity_is_kept():
    fitted = simlab.fit(
        frame(600).eval("y = z + z**2 * u"),
        outcome="y",
        linear="z",
        settings={"method.variance": "classical"},
    )
    assert "a standard error that is too small" in verdict(fitted.check(reps=200, **QUIET), "z")


def test_endogeneity_is_kept_and_the_moments_hold():
    data = frame(600).eval("y = y + 0.2 * x")  # x is no valid instrument, but is one in the world
    fitted = simlab.fit(data, outcome="y", linear=["d", "z"], instruments=["w", "x", "z"])
    results = fitted.check(reps=300, settings={"method.tests": ["wald", "overidentification"]}, **QUIET)
    assert_rate(results, "coverage_0.95", 0.95, "d")
    assert_rate(results, "reject_0.05", 0.05, "overidentification")
    least_squares = simlab.fit(data, outcome="y", linear=["d", "z"]).estimates.estimate[0]
    bias = measured(fitted.check("ols", reps=50, **QUIET), "bias", "d").value
    assert bias == pytest.approx(least_squares - fitted.estimates.estimate[0], abs=0.02)


def test_clusters_are_drawn_whole():
    data = frame(400)
    rng = np.random.default_rng(0)
    data["firm"] = np.sort(rng.integers(60, size=400))
    data["z"], data["y"] = rng.normal(size=(2, 60))[:, data.firm] + [data.z / 3, data.u / 3]
    fitted = simlab.fit(data, outcome="y", linear="z", cluster="firm")
    results = fitted.check(reps=200, sweep={"method.variance": ["cluster", "robust"]}, **QUIET)
    clustered, robust = results.summary.query("statistic == 'coverage_0.95' and target == 'z'").value
    assert clustered > 0.88 and robust < 0.75
    whole = {frozenset(rows.z) for _, rows in data.groupby("firm")}
    *drawn, last = (frozenset(rows.z) for _, rows in results.sample().groupby("firm"))
    assert set(drawn) <= whole and any(last <= cluster for cluster in whole)


def test_serial_dependence_is_kept_or_refused():
    def series(rho):
        dgp = {"n": 800, "draw": {"z": f"ar1({rho})", "y": f"z + ar1({rho})", "t": "index()"}}
        return simlab.fit(
            simlab.sample(dgp).sample(frac=1, random_state=0), outcome="y", linear="z", time="t"
        )

    results = series(0.7).check(reps=200, sweep={"method.variance": ["auto", "robust"]}, **QUIET)
    long_run, robust = results.summary.query("statistic == 'coverage_0.95' and target == 'z'").value
    assert long_run > 0.89 and robust < 0.85
    with pytest.raises(SimlabError, match="so persistent"):
        series(0.99).check(reps=5, **QUIET)
    assert series(0.99).check(reps=5, settings={"dgp.resample.block": 100}, **QUIET).failures.empty


def test_a_quantile_is_zero_given_the_terms():
    data = frame().eval("y = x + (1.2 + x) * exp(u)")
    settings = {"method.sieve.dim": 3, "method.quantile": 0.25}
    fitted = simlab.fit(data, "sieve_quantile", outcome="y", nonparametric="x", settings=settings)
    sample = fitted.check(reps=1, settings={"dgp.n": 40_000} | NO_CURVE, **QUIET).sample()
    for term in (1, sample.x, sample.x**2):
        moment = term * ((sample.error <= 0) - 0.25)
        assert abs(moment.mean()) < 3.5 * moment.sem()


def test_a_likelihood_is_checked_at_its_estimate():
    data = frame().eval("y = z > u")
    fitted = simlab.fit(data, parameters=["a", "b"], loglik="lognormcdf((2 * y - 1) * (a + b * z))")
    results = fitted.check(reps=100, **QUIET)
    assert measured(results, "sd", "b").value == pytest.approx(fitted.estimates.se[1], rel=0.25)
    assert abs(measured(results, "bias", "b").value) < 0.5 * fitted.estimates.se[1]


@pytest.mark.parametrize("keys", [{}, {"instruments": "v"}, {"cluster": "firm"}])
def test_each_sample_chooses_its_dimension_as_a_fit_would(keys):
    data = frame(120).eval("v = x + w / 5").eval("y = sin(4 * x) + u / 3").assign(firm=np.arange(120) // 3)
    keys |= {"outcome": "y", "nonparametric": "x", "settings": {"method.functional.at": 0.2} | NO_CURVE}
    results = simlab.fit(data, **keys).check(reps=5, **QUIET)
    replications = results.replications()
    assert replications["sieve/dim"].nunique() > 1
    for rep, row in replications.iterrows():
        refit = simlab.fit(results.sample(rep=rep), **keys)
        assert refit.diagnostics["sieve_dim"] == row["sieve/dim"]
        assert np.allclose(
            refit.estimates.iloc[0, 1:3].astype(float),
            row[["functional/estimate", "functional/se"]].astype(float),
        )


def test_the_targets_are_the_fits_own():
    data = frame().rename(columns={"z": "n", "w": "error"}).eval("y = y + x**2")
    settings = {"method.sieve.dim": 6, "method.functionals.slope.kind": "average_derivative"}
    linear = ["n", "error", "region * d", "d/exp(x)"]
    fitted = simlab.fit(data, outcome="y / 2", nonparametric="exp(x)", linear=linear, settings=settings)
    summary = fitted.check(reps=3, **QUIET).summary.pivot(index="target", columns="statistic", values="value")
    expected = fitted.estimates.set_index("target").estimate.rename({"n": "n_"})
    assert np.allclose((summary["mean"] - summary["bias"])[expected.index], expected)


def test_units_and_the_order_of_rows_change_nothing():
    def coverage(data):
        fitted = simlab.fit(
            data, outcome="y", nonparametric="x", linear="z", settings={"method.sieve.dim": 3}
        )
        summary = fitted.check(reps=20, **QUIET).summary
        return summary.query("target == 'z' and statistic in ('se_over_sd', 'coverage_0.95')").value

    data = frame()
    changed = data.sort_values("u").eval("y = 1e6 * y + 5").eval("z = z / 1e3").eval("x = 100 * x + 7")
    assert np.allclose(coverage(changed), coverage(data))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"density": "x", "settings": {"method.sieve.dim": 3}}, "cannot make a world"),
        ({"outcome": "y", "linear": ["z", "i.firm"], "cluster": "firm"}, "would lack a regressor"),
        ({"outcome": "y", "linear": "z", "cluster": "region"}, "3 clusters are too few"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(SimlabError, match=message):
        simlab.fit(frame().assign(firm=np.arange(300) % 10), **keys).check(reps=2, **QUIET)


def test_another_quantile_is_not_scored_against_the_fits_truth():
    roles = {"outcome": "y", "linear": "z"}
    with pytest.raises(SimlabError, match=r"knows the true mean, and not the 0\.5 quantile"):
        simlab.fit(frame(), **roles).check("sieve_quantile", reps=2, **QUIET)
    with pytest.raises(SimlabError, match=r"knows the true 0\.5 quantile, and not the mean"):
        simlab.fit(frame(), "sieve_quantile", **roles).check("ols", reps=2, **QUIET)


def test_the_title_names_the_methods_that_ran():
    fitted = simlab.fit(frame(), "tsls", outcome="y", linear="d", instruments="w")
    assert str(fitted.check(sweep={"method": ["ols", "liml"]}, reps=2, **QUIET)).startswith(
        "A check of ols, liml on"
    )


# The commands, and the data


FIT = "fit wages.csv outcome=y nonparametric=x linear=d,region instruments=w,x,region method.sieve.dim=3 figures=false"
RUNNING = ("reps=20", "figures=false", "progress=false", "jobs=1")


@pytest.fixture
def wages(cli):
    data = frame(200)
    data.to_csv("wages.csv", index=False)
    assert "to check it: simlab check fit\n" in cli(FIT, "out=fit").out
    return data


def test_the_command_the_dgp_and_python_agree(wages, cli):
    done = cli("check fit out=check", *RUNNING)
    assert done.status == 0 and "region[south]" in done.out and "h: uniform band" in done.out
    assert "Verdicts" in Path("check/report.html").read_text(encoding="utf-8")
    stored = simlab.load("check")
    assert str(stored) in done.out
    assert stored.replay(rep=3)["d/estimate"] == stored.replications()["d/estimate"][3]

    assert cli("new dgp mine from=fit").status == 0
    pd.testing.assert_frame_equal(study("mine", reps=20).summary, stored.summary)
    assert cli("run check/study.yaml out=again figures=false").status == 0
    pd.testing.assert_frame_equal(simlab.load("again").summary, stored.summary)
    keys = {
        "linear": ["d", "region"],
        "instruments": ["w", "x", "region"],
        "settings": {"method.sieve.dim": 3},
    }
    fitted = simlab.fit("wages.csv", outcome="y", nonparametric="x", **keys)
    pd.testing.assert_frame_equal(fitted.check(reps=20, **QUIET).summary, stored.summary)

    written = b"".join(content for path, content in snapshot(".").items() if path.name != "wages.csv")
    assert not any(
        f"{value:.8f}"[:9].encode() in written for value in wages[["y", "w", "d"]].abs().to_numpy().ravel()
    )


def test_the_dgp_can_be_edited_and_swept(wages, cli):
    cli("new dgp mine from=fit")
    settings = {"dgp.params.b_d": 7, "dgp.params.scale": 0.01, "dgp.functions.h": "x**2"}
    results = study("mine", reps=10, settings=settings, sweep={"dgp.n": [100, 400]})
    assert np.allclose(results.summary.query("target == 'd' and statistic == 'mean'").value, 7, atol=0.01)
    assert len(results.sample(cell=1)) == 400
    shifted = study("mine", reps=30, settings={"dgp.draw.y": "regressors @ b + h(x) + 50 + normal()"})
    assert abs(measured(shifted, "bias").value) < 0.2


def test_changed_data_are_refused(wages, cli, refused):
    cli("new dgp mine from=fit")
    wages.assign(u=0).to_csv("wages.csv", index=False)  # a column that the fit does not use
    assert cli("check fit", *RUNNING).status == 0
    wages.loc[7, "y"] += 1
    wages.to_csv("wages.csv", index=False)
    for command in ("check fit", "run dgp=mine", "new dgp other from=fit"):
        assert "wages.csv no longer gives the data of that fit" in refused(command)


def test_a_check_writes_its_tables_beside_its_verdicts(wages, cli, refused):
    done = cli("check fit out=check tables.mine.statistics=bias names.d=Dose", *RUNNING)
    assert "Dose" in Path("check/tables/mine.md").read_text(encoding="utf-8")
    assert "Dose" in done.out and "verdict" in done.out
    assert "unknown statistic 'bais'" in refused("check fit tables.mine.statistics=bais")


def test_moved_data_are_asked_for(wages, cli, refused):
    Path("wages.csv").rename("moved.csv")
    assert "fit is a fit of wages.csv, which is not there" in refused("check fit")
    assert cli("check fit data=moved.csv", *RUNNING).status == 0


def test_only_the_users_keys_are_called_idle(wages, cli):
    idle = cli("check fit method.targets=[d] method.curve.draws=99", *RUNNING).err
    assert "method.curve.draws has no effect" in idle and idle.count("has no effect") == 1
    cli("fit wages.csv outcome=y linear=z method=sieve_quantile figures=false out=median")
    cli("new dgp mine from=median")
    assert cli("run dgp=mine", *RUNNING).err == ""


def test_the_dgp_of_a_fit_refuses_another_quantile(wages, cli, refused):
    cli("fit wages.csv outcome=y linear=z figures=false out=mean")
    cli("new dgp mine from=mean")
    assert "knows the true mean, and not the 0.5 quantile" in refused("run dgp=mine method=sieve_quantile")


def test_a_folder_reads_only_where_the_user_points(wages, cli, refused, tmp_path, monkeypatch):
    file = tmp_path / "wages.csv"
    Path("project").mkdir()
    monkeypatch.chdir("project")
    assert f"simlab check fit data={file}" in cli(FIT.replace("wages.csv", str(file)), "out=fit").out
    assert "lies outside the working directory" in refused("check fit")
    assert cli(f"check fit data={file} out=check", *RUNNING).status == 0
    assert not any(str(tmp_path).encode() in content for content in snapshot("check").values())
    assert cli(f"new dgp mine from=fit data={file}").status == 0
    assert "lies outside the working directory" in refused("run dgp=mine")
    assert "method written out" in refused(
        f"run dgp=mine allow_read={file} dgp.resample.fit.method=../m.yaml"
    )


def test_what_is_no_fit_of_a_file(refused):
    simlab.fit(frame(), outcome="y", linear="z", out="fit", figures=False)
    assert "is the fit of a data frame" in refused("check fit")
    assert "holds no fit.yaml" in refused("check nowhere")
    Path("fit/fit.yaml").write_text("mine: 1")
    with pytest.raises(SimlabError, match=r"holds a fit\.yaml that simlab did not write"):
        simlab.fit(frame(), outcome="y", linear="z", out="fit", figures=False)


def test_the_users_defaults_do_not_change_the_method(wages, cli):
    Path("conf").mkdir()
    Path("conf/config.yaml").write_text("dgp.n: 50\nmethod.sieve.dim: 6\n")
    cli("check fit out=check", *RUNNING)
    results = simlab.load("check")
    assert len(results.sample()) == 200 and set(results.replications()["sieve/dim"]) == {3}
