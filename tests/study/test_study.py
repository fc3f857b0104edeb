"""Labelled methods, cells, printed numbers, the saved study, and a paper's table as a study."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simlab
from simlab.config.yaml_files import parse_yaml, yaml_text
from tests.helpers import study, write

COMPARE = """
dgp: npiv
reps: 8
methods:
  Series IV: {name: sieve_iv, sieve: {dim: 4}}
  Naive spline: {name: sieve_ls, sieve: {kind: spline, dim: 7}}
"""
TABLE = "chen_pouzo_2015/7.2"
SMALL = "chen_2007/2"


def run(text, **options):
    return simlab.run(study=write("study_file.yaml", text), jobs=1, progress=False, **options)


def reproduce(name=SMALL, **options):
    return simlab.reproduce(name, reps=6, jobs=1, progress=False, **options).comparison


def test_labels_fill_the_column_method():
    summary = run(COMPARE).summary
    alone = study("npiv", "sieve_ls", 8, {"method.sieve.kind": "spline", "method.sieve.dim": 7}).summary
    assert summary.method.unique().tolist() == ["Series IV", "Naive spline"]
    assert summary[summary.method == "Naive spline"].value.tolist() == alone.value.tolist()


def test_the_command_can_choose_a_label_and_set_all_methods():
    assert run(COMPARE, method="Series IV").summary.method.unique().tolist() == ["Series IV"]
    summary = run(COMPARE, settings={"method.sieve.dim": 5}).summary
    assert summary[summary.statistic == "mean_dim"].value.tolist() == [5, 5]


def test_cells_need_not_be_a_grid():
    text = "dgp: npiv\nreps: 3\ncells:\n- {dgp.n: 100, method.sieve.dim: 3}\n- {dgp.n: 200}\nsweep: {seed: [0, 1]}"
    cells = run(text).cells[["dgp.n", "method.sieve.dim", "seed"]].to_numpy().tolist()
    assert cells == [[100, "3", 0], [100, "3", 1], [200, "", 0], [200, "", 1]]


def test_printed_numbers_are_compared():
    lines = "method,statistic,value,replications\nSeries IV,bias,0.0,100\nNaive spline,rmse,9.0,100\n"
    write("print.csv", lines)
    results = run(COMPARE + "published: print.csv", reps=40)
    summary = results.summary.set_index(["method", "target", "statistic"]).value
    assert results.comparison.verdict.tolist() == ["match", "differs"]
    assert results.comparison.value[1] == summary["Naive spline", "functional", "rmse"]


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("run dgp=mine method.sieve.dim=3,4 dgp.params.sigma=2", "summary.csv"),
        ("run compare.yaml dgp=mine,npiv_weak method.functional.at=0.1", "summary.csv"),
        (f"reproduce {SMALL} dgp.params.beta=2", "comparison.csv"),
    ],
)
def test_the_saved_study_reruns_alone(cli, monkeypatch, command, output):
    write("compare.yaml", COMPARE)
    write("conf/dgp/mine.yaml", "defaults: [npiv, _self_]\nn: 120\n")
    write("conf/config.yaml", "seed: 4\n")
    assert cli(f"{command} reps=5 figures=false out=a").status == 0
    write("conf/dgp/mine.yaml", "defaults: [npiv, _self_]\nn: 130\n")
    write("conf/dgp/npiv.yaml", "nonsense: 1\n")
    write("conf/config.yaml", "seed: 5\nalternative: 1\n")
    shutil.move("a/study.yaml", "alone.yaml")
    assert cli("run alone.yaml out=b").err == ""
    assert Path("a", output).read_bytes() == Path("b", output).read_bytes()


def test_a_users_own_study_file_is_never_replaced(refused):
    write("here/study.yaml", COMPARE)
    assert "of yours" in refused("run here/study.yaml out=here")


def test_new_writes_a_study_that_runs_also_with_its_comments_in_force(cli):
    cli("new study mine")
    path = Path("conf/experiment/mine.yaml")
    assert cli("run +experiment=mine reps=4 figures=false").status == 0
    top, rest = path.read_text().split("# To compare methods")
    lines = [
        x[2:] for x in rest.splitlines() if x.startswith(("#  ", "# methods:", "# cells:", "# published:"))
    ]
    path.write_text(top + "\n".join(lines))
    assert cli("run +experiment=mine reps=4 figures=false out=a").status == 0
    assert pd.read_csv("a/summary.csv").method.nunique() == 2


def test_a_varied_table_keeps_its_rows():
    printed, varied = reproduce(), reproduce(settings={"dgp.params.beta": 2})
    assert varied[["design", "statistic", "published"]].equals(printed[["design", "statistic", "published"]])
    assert set(varied.verdict) == {"varied"}
    assert not varied.value.equals(printed.value)


def test_a_cell_that_a_setting_leaves_as_printed_is_still_judged():
    found = reproduce(TABLE, settings={"method.variance": "conditional"})
    second = found.statistic.str.contains("v2|t2")
    assert ((found.verdict == "varied") == ~second).all()


def test_a_table_written_as_a_file_gives_the_same_numbers(cli):
    cli(f"new study mine from={SMALL}")
    found = simlab.run(experiment="mine", reps=6, jobs=1, progress=False).comparison
    columns = ["design", "statistic", "published", "value", "verdict"]
    assert found[columns].equals(reproduce()[columns])


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False)
TEXTS = st.text("ab1e.-:#, '\"\n{}$~é", max_size=6) | st.sampled_from(["null", "1e-5", "no", "True", "<<"])


@given(
    st.dictionaries(
        TEXTS.filter(lambda x: x != "<<"), SCALARS | TEXTS | st.lists(SCALARS | TEXTS), min_size=1
    )
)
def test_a_saved_tree_reads_back_the_same(tree):
    assert parse_yaml(yaml_text(tree), "saved") == tree


def test_a_param_that_nothing_reads_draws_one_warning(cli):
    command = "run dgp=npiv dgp.params.sigma=1,2 reps=3 figures=false"
    assert cli(command, "dgp.draw.y1=h(y2)+u").err.count("dgp.params.sigma has no effect") == 1
    assert cli(command, "dgp.draw.y1=h(y2)+u", "method.penalty=sigma/n").err == ""
    assert cli(command, "dgp.draw.y1=h(y2)+u,sigma*u").err == ""


def test_a_key_that_the_command_fixes_leaves_the_layout(cli):
    write(
        "a.yaml", "dgp: npiv\nsweep: {dgp.n: [50, 60], seed: [0, 1]}\ntable: {rows: [dgp.n], columns: [seed]}"
    )
    assert cli("run a.yaml dgp.n=70 reps=3 figures=false").status == 0


def test_cells_share_a_method_only_if_it_reads_the_same_numbers():
    results = study("npiv", settings={"method.sieve.dim": "n / 25"}, sweep={"dgp.n": [75, 100]})
    assert results.summary.query("statistic == 'mean_dim'").value.tolist() == [3, 4]
