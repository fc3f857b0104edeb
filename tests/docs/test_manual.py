"""The manual's commands and code run, and it names every setting."""

import re
import shlex
from pathlib import Path

import pytest
from matplotlib.image import imread

import simlab
from simlab.aggregators.measures import MEASURES
from simlab.core.estimators.choice import method_keys
from simlab.core.method import METHODS
from simlab.core.sieves.basis import KINDS
from simlab.realdata.sample import FitOptions
from simlab.runner.options import ReproduceOptions, RunOptions
from simlab.settings import keys
from tests.helpers import ROOT, study, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", text(page), re.S | re.M)
    return [(language, code) for language, code in found if language in languages]


def test_the_tutorial(cli):
    """Every command runs as it is written, but that only the paper's figures are drawn."""
    scope, printed = {}, {}
    files = iter(re.findall(r"Save this as `(.*?)`", text("tutorial.md")))
    for language, code in blocks("tutorial.md", "sh", "yaml", "python"):
        if language == "yaml":
            write(next(files), code)
        elif language == "python":
            exec(code.replace("reps=", "jobs=1, reps="), scope)
        else:
            for _, *words in map(shlex.split, code.splitlines()):
                is_undrawn = words[0] in ("run", "reproduce", "fit") and "figures=false" not in words
                done = cli(*words, *["figures=false"] * is_undrawn)
                assert done.status == 0, done.err
                printed[words[-1]] = done.out

    ((_, finding),) = blocks("tutorial.md", "text")
    assert finding.strip().removesuffix(" ...") in printed["out=size"]
    assert all(Path("size/tables", f"{name}.tex").exists() for name in ("size", "causes", "table"))
    assert {"qq_functional", "dimension_functional"} <= set(simlab.load("size").figures)

    coverage = simlab.load("remedy").summary.query("target == 'functional' and statistic == 'coverage_0.95'")
    errors_off = ((coverage.value - 0.95) / coverage.mcse).groupby(coverage["method.sieve.dim"]).agg(list)
    assert max(errors_off["bic"]) < -3 < min(errors_off["bic + 2"]) <= max(errors_off["bic + 2"]) < 3

    assert re.findall(r"Panel \w", Path("paper/tables/accuracy.tex").read_text()) == ["Panel A", "Panel B"]
    pixels = imread("paper/figures/power.png")
    assert Path("paper/figures/power.pdf").exists() and (pixels[..., :3] == pixels[..., :1]).all()
    assert simlab.load("power").summary.statistic.str.contains("adjusted_power").any()
    assert Path("methods/differences.csv").exists()


def test_the_page_on_studies(cli):
    assert (
        cli("run", str(write("a.yaml", blocks("studies.md", "yaml")[0][1])), "reps=4", "figures=false").err
        == ""
    )


def test_the_page_on_python(cli):
    (_, comparison), (_, means), (_, command) = blocks("python.md", "python", "sh")
    assert len(comparison.splitlines()) < 25
    exec(comparison.replace("reps=200", "reps=20, jobs=1"), scope := {"__name__": "__main__"})
    imse = scope["results"].summary.query("statistic == 'imse'")
    assert imse.method.tolist() == ["sieve_ls", "lowess"]
    assert (imse.value < 0.15).all() and not imse.failed.any()
    assert Path("curves.pdf").exists()
    write("means.py", means)
    assert cli(*shlex.split(command)[1:], "figures=false").status == 0


def test_the_examples_of_the_language():
    vectors, groups, _, lags, moments, carried, effect = (code for _, code in blocks("dgp.md", "yaml"))
    assert "z10" in simlab.sample(write("vectors.yaml", vectors))
    assert simlab.sample(write("groups.yaml", groups)).year.max() == 5
    assert study(write("a.yaml", lags)).failures.empty
    assert study(write("c.yaml", carried)).failures.empty
    assert study(write("b.yaml", moments), settings={"method.derivatives": "perturbation"}).failures.empty
    assert "d" in simlab.sample(write("effect.yaml", effect))


@pytest.mark.parametrize(
    ("page", "table", "numbers"),
    [
        ("real-data.md", "returns.tex", ["0.0740", "0.1323", "0.0485"]),
        ("panels.md", "premium.tex", ["0.080", "0.023"]),
    ],
)
def test_from_a_file_to_a_check_and_a_table(cli, page, table, numbers):
    scope, quick = {}, ["reps=4", "jobs=1", "progress=false", "figures=false"]
    for language, code in blocks(page, "sh", "python", "yaml"):
        if language == "python":
            exec(code.replace("reps=200", "reps=2, jobs=1"), scope)
        elif language == "yaml":
            assert study(write("panel.yaml", code)).failures.empty
        else:
            for words in map(shlex.split, re.sub(r" reps=\d+", "", code).splitlines()):
                done = cli(*words[1:], *quick * (words[1] in ("run", "check")))
                assert done.status == 0, done.err
    assert all(
        number in text(page) and number in Path(table).read_text(encoding="utf-8") for number in numbers
    )


def test_every_setting_sieve_and_measure_is_documented():
    general = set(METHODS) - {
        "python",
        "hsu_kuan",
        "chen_liao_2015",
        "chen_liao_sun_2012",
        "angrist_imbens_krueger_1999",
    }
    expected = {
        "*.md": {*KINDS, *(key.rpartition(".")[2] for name in general for key in method_keys(name))},
        "reference.md": {*MEASURES, *keys(RunOptions), *keys(ReproduceOptions)},
        "real-data.md": set(keys(FitOptions)),
    }
    for page, names in expected.items():
        quoted = " ".join(
            re.findall(r"`([^`\n]+)`", "".join(text(x.name) for x in (ROOT / "docs").glob(page)))
        )
        assert [name for name in names if not re.search(rf"\b{name}(\b|_0)", quoted)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_version_is_the_same_everywhere():
    assert f'\nversion = "{simlab.__version__}"\n' in (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    assert f"\nversion: {simlab.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_index_leads_to_every_page():
    """The site has no other way to a page, and CI does not build it."""
    docs = ROOT / "docs"
    entries = re.findall(
        r"^[\w./*-]+$", "".join(re.findall(r"\{toctree\}(.*?)```", text("index.md"), re.S)), re.M
    )
    listed = {page.resolve() for entry in entries for page in docs.glob(f"{entry}.md")}
    assert listed == {*docs.rglob("*.md"), *ROOT.glob("*.md")} - {docs / "index.md"}


def test_the_page_on_tests_prints_each_test_that_it_compares(cli):
    (_, command), *_ = blocks("tests.md", "sh")
    headings = cli(*shlex.split(command)[1:-1], "reps=4", "figures=false").out.splitlines()[0].split()
    assert headings[-3:] == ["reject_0.05", "sqlr_reject_0.05", "score_reject_0.05"]


def test_the_api_page_runs_and_has_every_public_name():
    ((_, code),) = blocks("api.md", "python")
    exec(code.replace("reps=200", "reps=4, jobs=1"), {})
    assert sorted(re.findall(r"^\.\. auto\w+:: simlab\.(\w+)", text("api.md"), re.M)) == sorted(
        simlab.__all__
    )
