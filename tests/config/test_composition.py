"""A study composes as a Hydra user expects, and what simlab does not support is refused by name."""

from pathlib import Path

import hydra
import pytest
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from omegaconf import OmegaConf

import simlab
from simlab.config.groups import SHIPPED
from simlab.config.yaml_files import parse_yaml
from tests.helpers import write

GLOBAL = "# @package _global_\n"
SIZE = GLOBAL + "defaults:\n  - override /dgp: npiv\n  - override /method: sieve_iv\nreps: 6\n"


@pytest.fixture
def composed(cli):
    def run(arguments=""):
        done = cli(f"run {arguments} --cfg job")
        assert done.status == 0, done.err
        assert not Path("results").exists()
        return parse_yaml(done.out, "--cfg job")

    return run


@pytest.mark.parametrize(
    "defaults",
    [
        "[{dgp: npiv}, {method: sieve_iv}, small, _self_]",
        "[_self_, {dgp: npiv_weak}, {method: sieve_ls}, small]",
        "[{dgp: npiv}, {method: sieve_iv}, {optional size: nosuch}, _self_]",
        "[{dgp: npiv}, {method: sieve_iv}, _self_, {size: large}]",
        "[{dgp: npiv}, {method: sieve_iv}, {size: large}, _self_, {override method: sieve_ls}]",
    ],
)
@pytest.mark.parametrize("arguments", ["", "+experiment=weak method=sieve_gls dgp.n=90"])
def test_hydra_itself_composes_the_same(composed, defaults, arguments):
    for file in (SHIPPED / "conf").glob("*/*.yaml"):
        write(Path("conf", file.parent.name, file.name), file.read_text(encoding="utf-8"))
    write("conf/config.yaml", f"defaults: {defaults}\nreps: 9\ndgp: {{n: 70, params: {{sigma: 2}}}}\n")
    write("conf/small.yaml", "reps: 6\nseed: 3\n")
    write("conf/size/large.yaml", GLOBAL + "dgp: {n: 5000}\n")
    write("conf/experiment/weak.yaml", GLOBAL + "defaults: [{override /dgp: npiv_weak}]\nalternative: 1\n")
    with hydra.initialize_config_dir(str(Path("conf").resolve()), version_base=None):
        theirs = OmegaConf.to_container(hydra.compose("config", arguments.split()))
    ours = composed(arguments)
    assert {key: ours[key] for key in theirs} == theirs


def test_a_choice_can_be_overridden_without_being_listed(composed):
    write("conf/config.yaml", "defaults: [{dgp: npiv}, _self_, {override method: sieve_ls}]\n")
    assert composed()["method"]["name"] == "sieve_ls"


@pytest.mark.parametrize(
    "sweep",
    [
        "sweep: {dgp.n: [100, 200], method.sieve.dim: [3, 4]}",
        "sweep: {dgp: {n: [100, 200]}, method: {sieve: {dim: '3,4'}}}",
        "hydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      dgp.n: 100,200\n      +method.sieve.dim: range(3,5)",
    ],
)
def test_a_file_gives_the_summary_of_the_same_overrides(cli, sweep):
    write("conf/experiment/size.yaml", SIZE + sweep)
    cli("run dgp=npiv method=sieve_iv dgp.n=100,200 method.sieve.dim=3,4 reps=6 figures=false out=typed")
    for command in ("+experiment=size", "conf/experiment/size.yaml"):
        assert cli(f"run {command} figures=false out=file").err == ""
        assert Path("file/summary.csv").read_bytes() == Path("typed/summary.csv").read_bytes()


def test_the_command_wins_over_a_sweep(composed):
    write("size.yaml", SIZE + "sweep: {dgp.n: [100, 200], method.sieve.dim: [3, 4]}")
    found = composed("size.yaml dgp.n=50 alternative=0,1")
    assert (found["dgp"]["n"], found["sweep"]) == (50, {"method.sieve.dim": [3, 4], "alternative": [0, 1]})


def test_a_key_can_be_deleted_and_a_sweep_can_be_tied(cli, composed):
    write(
        "a.yaml", "dgp: npiv\ndgp.n: 30\nreps: ${dgp.n}\ndims: [3, 4]\nsweep: {method.sieve.dim: '${dims}'}"
    )
    assert "sweep" not in composed("a.yaml ~sweep ~dims")
    assert cli("run a.yaml figures=false out=a").status == 0
    summary = simlab.load("a").summary
    assert (set(summary.replications), set(summary["method.sieve.dim"])) == ({30}, {3, 4})


def test_out_may_be_interpolated(cli, refused, monkeypatch):
    monkeypatch.setenv("SCRATCH", "runs")
    cli(
        "run dgp=npiv dgp.n=100 reps=3 figures=false out=${oc.env:SCRATCH}/${dgp}-n${dgp.n}-k${method.sieve.dim}"
    )
    assert Path("runs/npiv-n100-k5/summary.csv").exists()
    assert "swept key" in refused("run dgp=npiv dgp.n=100,200 out=n${dgp.n}")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("defaults: [nosuch, _self_]", "", "'nosuch'"),
        ("defaults: [{dgp: npvi}]", "", "did you mean 'npiv'"),
        ("defaults: [{override hydra/launcher: joblib}]", "", "hydra/launcher is not supported"),
        ("defaults: [config]", "", "includes itself"),
        ("hydra: {run: {dir: here}}", "", "hydra.run.dir is not supported; use out"),
        ("dgp: npiv\nrep: 5", "", "did you mean 'reps'"),
        ("dgp: npiv\nseed: ${oc.env:HOME}", "", "the resolver oc.env is not allowed"),
        ("dgp: npiv\nout: ${now:%H}", "", "the resolver now is not allowed"),
        ("dgp: npiv\nout: ${oc.env:HOME}\ntitle: ${out}", "", "depends on the machine"),
        ("dgp: npiv\nallow_python: true", "", "cannot vouch for itself"),
        ("dgp: npiv\nmethod: {_target_: os.getcwd}", "", "_target_"),
        ("dgp: npiv\ndgp.n: ???", "", "dgp.n is ???"),
        ("dgp: npiv", "+experiment=nosuch", "'nosuch'"),
        ("dgp: npiv", "--config-name other", "--config-name is not supported"),
        ("dgp: npiv", "-m hydra/launcher=joblib", "hydra/launcher is not supported"),
        ("dgp: npiv", "--cfg hydra", "--cfg hydra is not supported"),
        ("dgp: npiv", "hydra.job.chdir=true", "hydra.job.chdir is not supported"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(refused, text, arguments, message):
    write("conf/config.yaml", text)
    assert message in refused(f"run reps=3 {arguments}")


def test_no_resolver_runs_while_configs_are_merged(refused):
    calls = []
    OmegaConf.register_new_resolver("spy", lambda: calls.append(1) or {}, replace=True)
    write("conf/dgp/parent.yaml", "defaults: [npiv, _self_]\nparams: ${spy:}\n")
    write("conf/dgp/child.yaml", "defaults: [parent, _self_]\nparams: {other: 1}\n")
    assert "the resolver spy is not allowed" in refused("run dgp=child reps=3")
    OmegaConf.clear_resolver("spy")
    assert calls == []


@pytest.mark.filterwarnings("ignore:(?s).*version_base")
def test_a_callers_hydra_is_left_as_it_was():
    write("app/app.yaml", "a: 1\n")
    write("size.yaml", SIZE)
    before = Singleton.get_state()
    try:
        with hydra.initialize_config_dir(str(Path("app").resolve()), version_base="1.1"):
            theirs = GlobalHydra.instance().hydra
            simlab.run("npiv_weak", study="size.yaml", jobs=1, progress=False)
            assert str(hydra.version.getbase()) == "1.1"
            assert GlobalHydra.instance().hydra is theirs
            assert hydra.compose("app") == {"a": 1}
    finally:
        Singleton.set_state(before)
