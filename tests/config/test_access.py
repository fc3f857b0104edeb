"""A config is data: whatever a colleague's files say, they reach only their own folder and the working directory."""

import json
import shutil
import socket
from pathlib import Path

import pytest

import simlab
from tests.helpers import snapshot, write

SMALL = "dgp: npiv\ndgp.n: 40\nreps: 3\nfigures: false\n"
PRINTED = "statistic,value,replications,note\nbias,0.01,1000,confidential\n"
OUTSIDE = "lies outside the working directory"


@pytest.fixture(autouse=True)
def home(empty_directory, tmp_path, monkeypatch):
    """The user's files lie around inbox/, where the commands run."""
    write("paper/cells.csv", "mine")
    write("paper/tables/estimates.tex", "mine")
    write("referee.csv", PRINTED)
    write("mine.yaml", "name: sieve_iv\npenalty: 0.000123\n")
    write("private/notes.yaml", "note: confidential\n")
    write("wages.csv", "x,y\n" + "".join(f"{j},{j * j % 7}\n" for j in range(30)))
    Path("inbox").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir("inbox")
    return tmp_path


def around(home):
    return {path: content for path, content in snapshot(home).items() if home / "inbox" not in path.parents}


@pytest.mark.parametrize(
    "keys",
    [
        "out: ../paper",
        "out: ~/new",
        "out: new/../../new",
        "out: link/new",
        "up: ..\nout: ${up}/new",
        "out: ${oc.env:SIMLAB_UNSET,..}/new",
        "out: ../paper\nconfigs: {}",
    ],
)
def test_a_study_cannot_write_elsewhere(refused, home, keys):
    Path("link").symlink_to("../paper")
    before = around(home)
    assert "give out in the command" in refused("run", str(write("sent.yaml", SMALL + keys)))
    assert around(home) == before
    assert not (home / "new").exists()


def test_who_may_choose_out(cli, refused, home):
    write("sent.yaml", SMALL + "out: ../paper\ntitle: ../../paper")
    assert cli("run sent.yaml out=../typed").status == 0
    assert "give out in the command" in refused("run sent.yaml out=runs/${title}")
    write("../sent/study.yaml", SMALL + "out: ../sent/beside")
    assert cli("run ../sent/study.yaml").status == 0
    write("conf/config.yaml", "scratch: ../scratch\nout: ${scratch}/n${dgp.n}")
    assert cli("run", str(write("plain.yaml", SMALL))).status == 0
    assert "give out in the command" in refused("run", str(write("steers.yaml", SMALL + "scratch: ../paper")))
    assert all((home / name / "summary.csv").exists() for name in ("typed", "sent/beside", "scratch/n40"))


@pytest.mark.parametrize("name", ["cells.csv", "tables/estimates.tex"])
def test_a_users_own_files_are_never_replaced(refused, name):
    own = write(f"draft/{name}", "mine")
    write("sent.yaml", SMALL + "out: draft")
    assert "that simlab did not write" in refused("run sent.yaml")
    assert list(snapshot("draft")) == [own]
    assert "that simlab did not write" in refused("run sent.yaml out=draft")
    assert own.read_text() == "mine"


@pytest.mark.parametrize(
    "keys",
    [
        "published: ../referee.csv",
        "published: ~/referee.csv",
        "published: link.csv",
        "method: ../mine.yaml",
        "method: extends.yaml",
        "method: linked",
        "which: ../mine.yaml\nmethod: ${which}",
        "methods: {A: sieve_ls, B: {name: ../mine.yaml}}",
        "sweep: {method: [sieve_ls, ../mine.yaml]}",
        "defaults: [../private/notes, _self_]",
        "defaults: [{../private@_global_: notes}, _self_]",
        "defaults: [folder/notes@_global_, _self_]",
    ],
)
def test_a_study_cannot_read_elsewhere_unless_the_user_allows_it(cli, refused, keys):
    write("extends.yaml", "defaults: [sieve_iv, ../mine.yaml]")
    Path("link.csv").symlink_to("../referee.csv")
    Path("folder").symlink_to("../private")
    Path("conf/method").mkdir(parents=True)
    Path("conf/method/linked.yaml").symlink_to("../../../mine.yaml")
    write("sent.yaml", SMALL + keys)
    assert OUTSIDE in refused("run sent.yaml out=a allow_python=true")
    shown = cli("run sent.yaml --cfg job --resolve").out
    assert "confidential" not in shown
    assert "0.000123" not in shown
    assert OUTSIDE not in cli("run sent.yaml --cfg job allow_read=..").err


def test_a_file_may_be_named_or_allowed(cli):
    write("sent.yaml", SMALL + "method.targets: [functional]\npublished: ../referee.csv")
    assert cli("run sent.yaml published=../referee.csv out=a").status == 0
    assert cli("run sent.yaml allow_read=../referee.csv out=b").status == 0
    write("conf/config.yaml", "allow_read: [..]")
    assert "confidential" in set(simlab.run(study="sent.yaml", jobs=1, progress=False).comparison.note)


def test_conf_may_be_a_link_but_opens_only_its_groups(cli, refused):
    write("../method/shared.yaml", "name: sieve_ls")
    Path("conf").symlink_to("..")
    assert cli("run method=shared out=a", str(write("sent.yaml", SMALL))).status == 0
    assert OUTSIDE in refused("run", str(write("sent.yaml", SMALL + "published: conf/referee.csv")))


def test_the_other_commands_keep_to_the_same_folders(cli, refused):
    fit = "fit ../wages.csv outcome=y nonparametric=x figures=false out=fit"
    write("../own.yaml", "name: sieve_ls\nsieve: {dim: 3}\n")
    write("extends.yaml", "defaults: [sieve_ls, ../own.yaml]")
    assert OUTSIDE in refused(fit, "method=extends.yaml")
    assert cli(fit, "method=../own.yaml").status == 0
    assert cli(fit, "method=extends.yaml", "allow_read=..").status == 0
    write("dgp.yaml", "defaults: [npiv, ../private/notes.yaml]")
    assert OUTSIDE in refused("sample dgp=dgp.yaml")
    Path("conf/dgp").mkdir(parents=True)
    Path("conf/dgp/theirs.yaml").symlink_to("../../../private/notes.yaml")
    assert OUTSIDE in refused("new dgp copy from=theirs")
    write("experiments/theirs/paper.yaml", "settings: {dgp: npiv}\nexhibits: {1: {title: One}}")
    Path("experiments/theirs/published.csv").symlink_to("../../../referee.csv")
    assert OUTSIDE in refused("reproduce theirs")


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ("../wages.csv", "", OUTSIDE),
        ("wages.csv\nmethod: ../mine.yaml", "", OUTSIDE),
        ("wages.csv", ", out: ../paper", "cannot set out"),
        ("wages.csv", ", method: ../mine.yaml", OUTSIDE),
    ],
)
def test_a_saved_reproduction_is_a_file_like_any_other(refused, data, keys, message):
    shutil.copy("../wages.csv", "wages.csv")
    exhibit = f"{{kind: fit, fit: {{outcome: y, nonparametric: x{keys}}}}}"
    write(
        "sent.yaml", f"configs: {{method: {{../mine.yaml: {{}}}}}}\ndata: {data}\nstudies: {{a/b: {exhibit}}}"
    )
    assert message in refused("run sent.yaml")


@pytest.mark.parametrize("tied", [False, True])
def test_a_study_cannot_choose_where_its_work_goes(refused, tied):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        if tied:
            write("conf/config.yaml", "backend: dask\nhost: null\nscheduler: ${host}")
        write("sent.yaml", SMALL + (f"host: {address}" if tied else f"backend: dask\nscheduler: {address}"))
        assert "in the command" in refused("run sent.yaml").replace("to the command", "in the command")
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize(
    "key", ["backend: dask", "allow_python: true", "same_code: true", "allow_read: [..]"]
)
def test_a_file_cannot_give_itself_a_permission(refused, key):
    write("conf/experiment/sent.yaml", f"# @package _global_\n{SMALL}{key}")
    assert "is set in a file" in refused("run +experiment=sent")


def test_the_users_config_chooses_the_scheduler(cli):
    write("conf/config.yaml", "backend: dask\nscheduler: tcp://127.0.0.1:1")
    assert "scheduler: tcp://127.0.0.1:1" in cli("run --cfg job", str(write("sent.yaml", SMALL))).out


def test_a_study_takes_only_counts_from_the_environment(cli, refused, monkeypatch):
    monkeypatch.setenv("TOKEN", "hunter2")
    monkeypatch.setenv("TASK", "7")
    for key in ("out", "shard"):
        write("sent.yaml", SMALL + key + ": a${oc.env:TOKEN}")
        assert "hunter2" not in refused("run sent.yaml") + refused("run sent.yaml --cfg job --resolve")
    write("sent.yaml", SMALL + "title: ${o ut}")
    assert "depends on the machine" in refused("run sent.yaml out=a")
    assert cli("run", str(write("sent.yaml", SMALL + "out: task${oc.env:TASK}"))).status == 0
    assert Path("task7/summary.csv").exists()


@pytest.fixture
def store(cli):
    assert cli("run out=sent", str(write("sent.yaml", SMALL))).status == 0
    return Path("sent")


@pytest.mark.parametrize(
    ("name", "target"),
    [("tables", "paper/tables"), ("replay", "paper"), ("study.yaml", "private/notes.yaml")],
)
def test_links_in_a_store_are_not_followed(refused, home, store, name, target):
    if (store / name).exists():
        (store / name).rename("moved")
    (store / name).symlink_to(home / target)
    before = around(home)
    for command in ("report sent", "replay sent", "merge sent out=all", "run sent.yaml out=sent"):
        assert "is a link" in refused(command)
    assert around(home) == before


def test_a_store_cannot_make_a_report_remove_or_replace_other_files(cli, home, store):
    thesis = write(store / "thesis.tex", "mine")
    listed = json.loads((store / ".outputs.json").read_text())
    write(store / ".outputs.json", json.dumps([*listed, "thesis.tex", "../../paper/cells.csv"]))
    (store / ".summary.csv.part").symlink_to(home / "referee.csv")
    before = around(home)
    assert cli("report sent figures=false").status == 0
    assert around(home) == before
    assert thesis.exists()


def test_a_manifest_cannot_lead_elsewhere(refused, store):
    text = (store / "manifest.json").read_text()
    manifest = json.loads(text)
    ((cell, record),) = manifest["cells"].items()
    write(store / "manifest.json", text.replace(cell, "../../../paper"))
    for command in ("report sent", "merge sent out=all"):
        assert "names the cell" in refused(command)
    record["config"]["method"] = "../mine.yaml"
    write(store / "manifest.json", json.dumps(manifest))
    assert OUTSIDE in refused("replay sent")
