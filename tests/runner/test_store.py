"""Whatever the route to a study, its summary is that of one clean run."""

import errno
import json
import os
import stat
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simlab
from simlab import seeding
from simlab.runner import tasks
from tests.helpers import snapshot, study, write

STUDY = "run dgp=npiv dgp.n=100 method.sieve.dim=3,4 reps=60 figures=false"
VARIANCES = ["robust", "conditional"]


def summary(out):
    return Path(out, "summary.csv").read_bytes()


def chunks(out):
    return sorted(Path(out, "store").glob("*/*.parquet"))


@pytest.fixture
def clean(cli):
    cli(f"{STUDY} out=clean")
    return summary("clean")


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("dgp", "method", "settings"),
    [
        (
            "npiv",
            "sieve_iv",
            {"method.sieve.kind": "spline", "method.penalty": 1e-4, "method.curve.bands": "uniform"},
        ),
        (
            "npiv",
            "sieve_iv",
            {"method.sieve.dim": "cv", "method.sieve.max_dim": 5, "method.weighting": "optimal"},
        ),
        (
            "npqiv",
            None,
            {"method.tests": ["bootstrap_sqlr"], "method.bootstrap.draws": 9, "method.intervals": "sqlr"},
        ),
        (
            "ar1_regressors",
            None,
            {"method.sieve.dim": "aic", "method.sieve.kind": "trig", "method.joint": ["x1", "x2"]},
        ),
        ("partially_linear_arx", "sieve_quantile", {}),
        ("chen_liao_2015", None, {}),
        ("hsu_kuan", "dominguez_lobato", {}),
        ("mixture_density", None, {}),
    ],
)
def test_replications_do_not_depend_on_their_batch(monkeypatch, dgp, method, settings):
    together = study(dgp, method, 7, settings).replications()
    monkeypatch.setattr(tasks, "_BATCH", 1)
    pd.testing.assert_frame_equal(
        study(dgp, method, 5, settings).replications(), together[:5], check_exact=True
    )


@pytest.mark.parametrize("method", ["sieve_iv", "sieve_ls"])
@pytest.mark.parametrize(("key", "values"), [("dgp.params.r", [0, 0.5]), ("dgp.n", [1500, 1000])])
def test_work_that_dgps_share_changes_no_bit(method, key, values):
    """Their instruments and one regressor are the same at each r, and their pilot sample and census at each n."""
    settings = {"method.penalty": 1e-4, "method.sieve.kind": "spline"}
    run = partial(
        study, "chen_2007", method, 3, explain=method == "sieve_ls"
    )  # IV's census takes seconds here
    swept = run(settings, {key: values, "method.sieve.dim": [4, 5]})
    alone = run(settings | {key: values[1], "method.sieve.dim": 4})
    pd.testing.assert_frame_equal(swept.replications(2), alone.replications(), check_exact=True)
    part = swept.summary[(swept.summary[key] == values[1]) & (swept.summary["method.sieve.dim"] == 4)]
    assert part.value.equals(alone.summary.value.set_axis(part.index))


@pytest.mark.parametrize(
    ("dgp", "settings", "sweep"),
    [
        ("npiv", {}, {"method.instrument_sieve.dim": [9, 14], "method.sieve.dim": [7, 3]}),
        ("npiv", {}, {"method.functional.transform": ["x", "exp(x)"], "method.variance": VARIANCES}),
        (
            "chen_2007",
            {"method.instrument_terms": [1, *(f"x{j}**{k}" for j in "123" for k in "1234")]},
            {"method.sieve.kind": ["spline", "poly", "cosine"], "method.sieve.dim": [4, 5]},
        ),
        (
            "bivariate",
            {"dgp.roles.instruments": ["x1", "x2", "x3"], "method.sieve.dim": 3},
            {"method.sieve.combine": ["tensor", "additive", "total"]},
        ),
    ],
)
def test_a_cell_does_not_depend_on_its_sweep(dgp, settings, sweep):
    swept = study(dgp, "sieve_iv", 5, settings, sweep)
    for cell, values in enumerate(product(*sweep.values())):
        alone = study(dgp, "sieve_iv", 5, settings | dict(zip(sweep, values, strict=True)))
        pd.testing.assert_frame_equal(swept.replications(cell), alone.replications(), check_exact=True)


@pytest.mark.parametrize(
    "noise",
    [
        "normal(sd=1 + a)",
        "ar1(a) + bernoulli(a)",
        "a * lag(u) + normal(sd=1 + abs(lag(u)) / 4)",
        "student_t(3 + 10 * a)",  # these two draw other shocks for each value
        "chi2(1 + 10 * a) - 1 - 10 * a",
    ],
)
def test_a_value_of_a_param_does_not_depend_on_the_other_values(noise):
    dgp = {
        "n": 40,
        "params": {"a": 0},
        "functions": {"h": "x"},
        "draw": {"u": noise, "x": "uniform()", "y": "h(x) + u"},
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
    }
    values = [0, 0.2, 0.4, 0.6, 0.8]
    swept = study(dgp, reps=8, sweep={"dgp.params.a": values})
    for cell, a in enumerate(values):
        alone = study(dgp, reps=8, settings={"dgp.params.a": a})
        pd.testing.assert_frame_equal(swept.replications(cell), alone.replications(), check_exact=True)


@pytest.fixture
def drawn(monkeypatch):
    """The replications whose shocks a run draws."""
    drawn, generators = [], seeding.generators

    def counted(seed, stream, start, stop):
        drawn.extend(range(start, stop) if stream == seeding.DATA and stop - start > 1 else ())
        return generators(seed, stream, start, stop)

    monkeypatch.setattr(seeding, "generators", counted)
    return drawn


def test_values_of_a_param_draw_their_shocks_once(drawn):
    study("npiv", reps=40, sweep={"dgp.params.sigma": [0.5, 1, 2], "method.sieve.dim": [3, 4]})
    assert sorted(drawn) == list(range(40))


@pytest.mark.parametrize(
    ("key", "values", "draws"),
    [
        ("functions.h", ["sin(x)", "x ** 2"], 1),
        ("draw.y", ["h(x) + u", "h(x) + u * x"], 1),
        ("draw.y", ["h(x) + u", "h(x) + u + normal()"], 2),
        ("draw.u", ["normal()", "uniform(-1, 1)"], 2),
    ],
)
def test_designs_that_draw_alike_share_their_shocks_and_keep_their_numbers(drawn, key, values, draws):
    dgp = {
        "n": 60,
        "functions": {"h": "x"},
        "draw": {"x": "uniform(-1, 1)", "u": "normal()", "y": "h(x) + u"},
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
    }
    together = study(dgp, reps=8, sweep={f"dgp.{key}": values})
    assert len(drawn) == 8 * draws
    for cell, value in enumerate(values):
        alone = study(dgp, reps=8, settings={f"dgp.{key}": value})
        assert together.replications(cell).equals(alone.replications())


CHAINED = {
    "n": 60,
    "params": {"a": 1, "b": 1, "c": 1, "d": 1},
    "functions": {"g": "a * x", "h": "sinh(g(x))"},
    "draw": {
        "x": "uniform(-1, 1)",
        "u": "normal(sd=b * cosh(x))",
        "v": "normal(c) + lag(u)",
        "y": "h(x) + u + v + arctan(1 / d)",
    },
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
}


@pytest.mark.parametrize(
    ("key", "values"),
    [
        *((f"params.{name}", [1, 2, 3]) for name in "abc"),
        ("params.d", [1e-300, -1e-300]),
        ("functions.g", ["a * x", "a + x"]),
        ("functions.h", ["sinh(g(x))", "g(sinh(x))"]),
        ("functions.g", [np.sin, np.cos]),
    ],
)
def test_a_design_takes_over_no_value_that_its_own_setting_changes(key, values):
    together = study(CHAINED, reps=8, sweep={f"dgp.{key}": values})
    for cell, value in enumerate(values):
        alone = study(CHAINED, reps=8, settings={f"dgp.{key}": value})
        assert together.replications(cell).equals(alone.replications())


def test_topping_up_computes_only_what_is_new(cli, clean):
    cli(f"{STUDY} method.sieve.dim=4 reps=25 out=a")
    before = {path: path.stat().st_mtime_ns for path in chunks("a")}
    cli(f"{STUDY} out=a")
    assert summary("a") == clean
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    assert sum(len(pd.read_parquet(path)) for path in chunks("a")) == 120


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:100], lambda raw: b"", lambda raw: raw[:60] + bytes([raw[60] ^ 1]) + raw[61:]]
)
def test_a_damaged_chunk_is_noticed_and_recomputed(cli, refused, clean, damage):
    path = chunks("clean")[0]
    path.write_bytes(damage(path.read_bytes()))
    assert "is damaged" in refused("report clean")
    assert "1 damaged chunk" in cli(f"{STUDY} out=clean").err
    assert summary("clean") == clean


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ("seed=1", "seed is 0 there and 1 here"),
        ("dgp.n=101", "dgp.n is 100 there and 101 here"),
        ("dgp.params.sigma=1", "dgp.params.sigma"),
        ("dgp.draw.y1=h(y2)+u", "dgp.draw.y1"),
        ("method.penalty=1", "method.penalty"),
    ],
)
def test_another_study_is_refused_and_left_untouched(refused, clean, change, field):
    before = snapshot("clean")
    assert field in refused(f"{STUDY} {change} out=clean")
    assert snapshot("clean") == before


def test_a_folder_with_foreign_results_is_refused(refused):
    write("a/summary.csv", "mine")
    assert "not this study's" in refused(f"{STUDY} out=a")


def test_runs_without_out_never_collide(cli):
    assert len({cli(f"{STUDY} reps=2").out.splitlines()[-1] for _ in range(3)}) == 3


def test_another_version_warns_and_a_newer_format_is_refused(cli, refused, clean):
    path = Path("clean/manifest.json")
    manifest = json.loads(path.read_text())
    path.write_text(json.dumps(manifest | {"versions": manifest["versions"] | {"simlab": "0.0.1"}}))
    assert "simlab version 0.0.1" in cli(f"{STUDY} out=clean").err
    path.write_text(json.dumps(manifest | {"format": 99}))
    assert "upgrade simlab" in refused("report clean")


def test_shards_merge_and_gaps_overlaps_and_foreigners_are_reported(cli, refused, clean):
    for name, extra in {
        "1": "shard=1/3",
        "2": "shard=2/3",
        "3": "shard=3/3",
        "half": "shard=1/2",
        "other": "shard=3/3 seed=5",
    }.items():
        cli(f"{STUDY} {extra} out={name}")
    assert not cli("merge 3 1 2 out=a figures=false").err
    assert "overlap in replications 20-29" in cli("merge half 2 3 out=b figures=false").err
    assert summary("a") == summary("b") == clean
    assert "replications 20-39 are missing" in refused("merge 1 3 out=c")
    assert "seed is 5 there and 0 here" in refused("merge 1 2 other out=d")


def test_target_mcse_adds_replications_until_every_rate_is_that_precise(cli):
    cli(f"{STUDY} reps=100000 target_mcse=0.008 out=a")
    rates = pd.read_csv("a/summary.csv").query("statistic.str.startswith('reject')")
    assert 0.006 < rates.mcse.max() <= 0.008
    cli(f"{STUDY} reps={rates.replications.max()} out=b")
    assert summary("a") == summary("b")
    assert "above target_mcse" in cli(f"{STUDY} target_mcse=0.008 out=c").err


def test_singular_replications_are_counted_stored_and_replayed(cli):
    rare = "dgp.n=30 dgp.draw.x=bernoulli(0.05) dgp.roles.linear={x:beta}"
    done = cli(f"run dgp=partially_linear_iv method=sieve_ls {rare} reps=50 figures=false out=a")
    failures = pd.read_csv("a/failures.csv")
    assert f"{len(failures)} of 50 replications failed" in done.err
    assert 0 < len(failures) < 25
    assert set(pd.read_csv("a/summary.csv").query("statistic == 'rmse'").failed) == {len(failures)}
    assert all("failed" in path.read_text() for path in Path("a/tables").iterdir())
    assert failures.cause[0] in cli(f"replay a cell=0 rep={failures.rep[0]}").out
    assert not pd.read_csv(f"a/replay/cell0_rep{failures.rep[0]}.csv").x.any()


def test_replay_gives_the_stored_replication(clean):
    results = simlab.load("clean")
    assert results.replay(1, 37)["functional/se"] == results.replications(1)["functional/se"][37]


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize("refusal", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_run_works_and_names_the_owner_on_another_host(cli, refused, without_locks, refusal):
    without_locks(refusal)
    command = "run dgp=probit reps=2 figures=false out=a"
    assert cli(command).status == cli(command).status == 0
    write("a/store/lock.owner", "4321\nnode7\n")
    message = refused(command)
    assert "process 4321 on node7" in message
    assert "delete a/store/lock.owner" in message
    Path("a/store/lock.owner").unlink()
    assert cli(command).status == 0


@pytest.mark.skipif(os.name != "posix", reason="only POSIX can sync a folder")
def test_the_manifest_is_synced_and_then_the_folders_that_name_it(monkeypatch):
    synced = []

    def fsync(descriptor):
        status = os.fstat(descriptor)
        is_renamed = Path("runs/a/manifest.json").exists()
        synced.append((status.st_ino, stat.S_ISDIR(status.st_mode), is_renamed))

    monkeypatch.setattr(os, "fsync", fsync)
    study("probit", out="runs/a", figures=False)
    assert synced[0] == (Path("runs/a/manifest.json").stat().st_ino, False, False)
    assert synced[1:4] == [(Path(folder).stat().st_ino, True, True) for folder in ("runs/a", "runs", ".")]
