import contextlib
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simlab
from simlab.config.groups import SHIPPED
from simlab.config.overrides import read_overrides
from simlab.config.yaml_files import scalar
from tests.helpers import study, write

NPIV = (SHIPPED / "conf" / "dgp" / "npiv.yaml").read_text()


def configs(results):
    return [
        cell["config"]
        for cell in json.loads((results.folder / "manifest.json").read_text())["cells"].values()
    ]


def test_the_users_file_wins_also_inside_a_defaults_list():
    write("conf/dgp/npiv.yaml", NPIV.replace("n: 750", "n: 33"))
    assert len(simlab.sample("npiv")) == len(simlab.sample("npiv_weak")) == 33


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", [NPIV, "defaults: [npiv, _self_]\n"], ids=["whole", "composed"])
def test_files_load_as_editors_save_them(encoding, text):
    write("conf/dgp/mine.yaml", f"# café\n{text}".replace("\n", "\r\n"), encoding)
    assert simlab.sample("mine").equals(simlab.sample("npiv"))


@pytest.mark.parametrize("file", ["mine.yml", "mine.YAML"])
def test_a_file_is_found_by_its_name_or_its_path(file):
    assert len(simlab.sample(write(f"conf/dgp/{file}", NPIV))) == len(simlab.sample("mine")) == 750


def test_a_number_is_the_same_in_a_file_an_override_and_the_saved_config(cli):
    write("conf/method/mine.yaml", "name: sieve_iv\npenalty: 1e-5\n")
    cli("run dgp=npiv method=mine reps=5 figures=false out=a")
    cli("run dgp=npiv method.penalty=1e-5 reps=5 figures=false out=b")
    assert [configs(simlab.load(out))[0]["method"]["penalty"] for out in "ab"] == [1e-5, 1e-5]
    assert Path("a/summary.csv").read_bytes() == Path("b/summary.csv").read_bytes()


def test_a_users_config_sets_the_defaults_of_run(cli):
    write("conf/config.yaml", "defaults:\n  - dgp: npiv\n  - _self_\nreps: 7\nfigures: false\n")
    assert cli("run out=a").status == 0
    assert set(simlab.load("a").summary.replications) == {7}


@pytest.mark.parametrize("tie", ["2 * dim", "2 * ${method.sieve.dim}"])
def test_keys_can_be_tied(tie):
    settings = {"method.sieve.dim": "floor(n ** (1 / 3)) - 2", "method.instrument_sieve.dim": tie}
    methods = [x["method"] for x in configs(study("npiv", settings=settings, sweep={"dgp.n": [125, 216]}))]
    assert [(x["sieve"]["dim"], x["instrument_sieve"]["dim"]) for x in methods] == [(3, 6), (4, 8)]


@pytest.mark.parametrize(
    ("argument", "settings", "sweep"),
    [
        ("a=1,2.5", {}, {"a": [1, 2.5]}),
        ("a=range(3,6)", {}, {"a": [3, 4, 5]}),
        ("a=range(0,0.4,0.1)", {}, {"a": [0, 0.1, 0.2, 0.3]}),
        ("+a=max(x, 0)", {"a": "max(x, 0)"}, {}),
        ("a=cos(x),x**2", {}, {"a": ["cos(x)", "x**2"]}),
        ("a=[1,2],[3]", {}, {"a": [[1, 2], [3]]}),
        ("a={kind: poly, dim: 3}", {"a": {"kind": "poly", "dim": 3}}, {}),
        ("a='x,y'", {"a": "x,y"}, {}),
    ],
)
def test_overrides(argument, settings, sweep):
    assert read_overrides([argument]) == (settings, sweep)


@given(
    st.lists(
        st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**15), 10**15),
        min_size=2,
        max_size=5,
    )
)
def test_numbers_survive_a_sweep(numbers):
    assert read_overrides(["a=" + ",".join(map(repr, numbers))])[1]["a"] == numbers
    assert [scalar(repr(x)) for x in numbers] == numbers


@given(st.text("a1=,.[]{}():'\" ~+rnge", max_size=14))
def test_any_override_sets_one_key_or_is_refused(text):
    with contextlib.suppress(simlab.SimlabError):
        assert sum(map(len, read_overrides([f"a={text}"]))) == 1


BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{j}: &a{j} [{f'*a{j - 1}, ' * 9}]\n" for j in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "50,000"),
        ("a: &a [*a]", "mine.yaml"),
        ("#" * 300_000, "250"),
        ("n: " + "[" * 5000 + "]" * 5000, "30"),
        ("n: !!python/object/apply:os.getcwd []", "mine.yaml"),
        ("defaults: [mine]", "mine"),
        ("n: [1,\n", "line"),
        ("- n", "mine.yaml"),
    ],
    ids=["aliases", "cycle", "size", "depth", "tag", "own default", "syntax", "list"],
)
def test_files_past_the_limits_are_refused(refused, text, message):
    write("conf/dgp/mine.yaml", text)
    assert message in refused("run dgp=mine")
