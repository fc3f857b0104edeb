"""Plots that a user asks for: the numbers that they show, their look, and what is refused."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread
from scipy import stats

import simlab
from simlab.aggregators.figures.plot import KINDS, Plot
from simlab.settings import keys
from tests.helpers import ROOT, study, write

METHODS = {"_base": {"name": "sieve_iv", "tests": ["wald", "sqlr"]}, "$5 or $6": {"name": "sieve_ls"}}
POWER = {"statistic": "reject_0.05", "x": "alternative", "series": "method", "panels": ["dgp.n"]}


@pytest.fixture(scope="module")
def results():
    sweep = {"dgp.n": [60, 120], "alternative": [0.4, 0, 0.2]}
    settings = {"methods": METHODS, "method.curve.bands": "pointwise"}
    return simlab.run("npiv", settings=settings, sweep=sweep, reps=40, jobs=1, progress=False)


def legend(figure):
    return [text.get_text().replace(r"\$", "$") for text in figure.legends[0].get_texts()]


def line(axes, label):
    (found,) = [line for line in axes.lines if line.get_label().replace(r"\$", "$") == label]
    return found


def test_curves_show_the_summary_with_two_errors_and_the_nominal_level(results):
    figure = results.plot(**POWER)
    assert [axes.get_title() for axes in figure.axes] == ["n = 60", "n = 120"]
    assert legend(figure) == [*METHODS, "nominal level"]
    for axes, n in zip(figure.axes, (60, 120), strict=True):
        assert list(line(axes, "nominal level").get_ydata()) == [0.05, 0.05]
        for method, bars in zip(METHODS, axes.collections, strict=True):
            rows = results.summary.query("statistic == 'reject_0.05'").sort_values("alternative")
            rows = rows[(rows.method == method) & (rows["dgp.n"] == n)]
            assert (
                line(axes, method).get_xydata().tolist() == rows[["alternative", "value"]].to_numpy().tolist()
            )
            ends = np.clip(rows.value.to_numpy()[:, None] + np.outer(rows.mcse, [-2, 2]), 0, 1)
            assert np.array(bars.get_segments())[:, :, 1] == pytest.approx(ends)
    assert not results.plot(**POWER, mcse=False).axes[0].collections


def test_names_on_the_x_axis_and_a_measure_that_no_null_moves(results):
    figure = results.plot(statistic=["bias", "length_0.95"], x="method", where={"dgp.n": 120})
    bias, length = figure.axes
    rows = results.summary.query("statistic == 'bias' and alternative == 0 and `dgp.n` == 120")
    assert bias.lines[0].get_ydata().tolist() == rows.value.tolist()
    assert bias.lines[0].get_linestyle() == "None"
    assert [label.get_text() for label in bias.get_xticklabels()] == ["_base", r"\$5 or \$6"]
    assert np.array(bias.collections[0].get_segments())[:, 0, 1] == pytest.approx(rows.value - 2 * rows.mcse)
    assert len(length.lines) == 1  # its 0.95 is no nominal length


def test_several_tests_are_each_named(results):
    layout = {"x": "alternative", "series": "statistic", "where": {"method": "_base", "dgp.n": 60}}
    figure = results.plot(statistic=["reject_0.05", "sqlr_reject_0.05"], **layout)
    assert [label.split()[0] for label in legend(figure)] == ["Wald", "SQLR", "nominal"]


def test_a_qq_plot_shows_the_t_ratios_under_the_null(results):
    figure = results.plot(kind="qq", where={"method": "_base", "test": "wald"})
    assert [axes.get_title() for axes in figure.axes] == ["n = 60", "n = 120"]
    cell = results.cells.query("method == '_base' and alternative == 0 and `dgp.n` == 120").cell.item()
    stored = results.replications(cell)
    expected, simulated = line(figure.axes[1], "simulated").get_data()
    assert simulated == pytest.approx(np.sort(stored["functional/estimate"] / stored["functional/se"]))
    ranks = np.arange(1, 41)
    assert expected == pytest.approx(stats.norm.ppf(stats.beta.median(ranks, 41 - ranks)))


def test_a_function_plot_shows_each_methods_mean(results):
    (axes,) = results.plot(kind="function", series="method", where={"dgp.n": 60}).axes
    x, truth = line(axes, "true").get_data()
    assert truth == pytest.approx(2 * np.sin(np.pi * x))
    for method in METHODS:
        cell = results.cells[(results.cells.method == method) & (results.cells["dgp.n"] == 60)].cell.iloc[0]
        curves = results.replications(cell).filter(like="h/curve[")
        assert line(axes, method).get_ydata() == pytest.approx(curves.mean().to_numpy(), abs=1e-5)


def test_pointwise_sizes_average_to_one_less_the_coverage(results):
    (axes,) = results.plot(kind="pointwise", where={"dgp.n": 60}).axes
    rows = results.summary.query(
        "statistic == 'pointwise_coverage_0.95' and alternative == 0 and `dgp.n` == 60"
    )
    assert [1 - line(axes, method).get_ydata().mean() for method in METHODS] == pytest.approx(
        rows.value.tolist()
    )


@pytest.mark.parametrize(
    "kind", ["power", "overview", "loops", "convergence", "qq", "discrepancy", "zip", "function"]
)
def test_every_kind_is_grey_and_fits_its_width(results, kind):
    figure = results.plot(kind=kind, grey=True, size="page", where={"method": "_base"})
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    assert not np.ptp(np.asarray(canvas.buffer_rgba())[..., :3], axis=-1).any()
    assert figure.get_figwidth() == 6.5
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_sizes_and_axes(results):
    layout = {"statistic": "rmse", "x": "dgp.n", "series": "method"}
    assert results.plot(**layout).get_figwidth() == 3.3
    figure = results.plot(**layout, size=[5, 3], yscale="log", xlim=[0, 200], ylabel={"math": r"\sigma"})
    (axes,) = figure.axes
    assert figure.get_size_inches() == pytest.approx([5, 3])
    assert (axes.get_yscale(), axes.get_xlim(), axes.get_ylabel()) == ("log", (0, 200), r"$\sigma$")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"panels": []}, "two numbers on one point; add dgp.n to"),
        ({"x": "dgp.n", "panels": []}, "two numbers on one point; add alternative to"),
        ({"x": "alternatve"}, "did you mean 'alternative'"),
        ({"statistic": "rsme"}, "did you mean 'rmse'"),
        ({"statistic": "reject_0.2"}, "unknown statistic"),
        ({"target": "functionl"}, "did you mean 'functional'"),
        ({"target": ["functional", "h"]}, "nothing to show for the target h"),
        ({"gray": True}, "did you mean 'plot.grey'"),
        ({"where": {"dgp.n": 61}}, "unknown value 61"),
        ({"panels": ["dgp.n", "method"]}, "name method twice"),
        ({"kind": "qq"}, "kind qq takes no statistic"),
        ({"kind": "dimension", "x": ""}, "needs a sweep over two numbers"),
        ({"xscale": "log"}, "needs positive numbers"),
        ({"theory": True}, "explain=true"),
        ({"size": "colum"}, "did you mean 'column'"),
        ({"ylabel": {"math": r"\input{x}"}}, "input"),
    ],
)
def test_what_does_not_suit_is_refused(results, changes, message):
    with pytest.raises(simlab.SimlabError, match=message):
        results.plot(**POWER | changes)


def test_a_study_draws_its_plots_and_refuses_bad_ones_before_it_runs(cli):
    text = "dgp: npiv\nreps: 5\nsweep: {dgp.n: [50, 60], seed: [0, 1]}\nnames: {dgp.n: {math: N_1}}\n"
    write("bad.yaml", text + "plots: {mine: {statistic: rmse, x: dgp.n}}")
    assert "plots.mine would put two numbers on one point; add seed" in cli("run bad.yaml out=a").err
    assert not Path("a/store").exists()

    write("good.yaml", text + "plots: {mine: {statistic: rmse, x: dgp.n, series: seed, caption: <b>}}")
    assert cli("run good.yaml out=a").status == 0
    assert imread("a/figures/mine.png").shape[1] == 3.3 * 300
    assert Path("a/figures/mine.pdf").read_bytes().startswith(b"%PDF")
    assert "<figcaption>&lt;b&gt;" in Path("a/report.html").read_text(encoding="utf-8")
    assert simlab.load("a").figures["mine"].axes[0].get_xlabel().startswith("$N_")


def test_a_run_draws_few_figures_however_many_coefficients_it_has(cli):
    draw = {"x": "uniform(size=20)", "y": "sum(x) + normal()"}
    results = study({"n": 60, "draw": draw, "roles": {"outcome": "y", "linear": {"x": 1}}}, "ols", out="a")
    assert {path.name for path in Path("a/figures").iterdir()} == {"qq_x1.pdf", "qq_x1.png"}
    assert {f"{kind}_x20" for kind in ("qq", "zip", "discrepancy")} <= set(results.figures)
    assert len(results.plot(statistic="coverage_0.95", x="target").axes[0].get_xticks()) == 20

    assert cli("report a figures=zip_x20,qq_x2").status == 0
    assert {path.stem for path in Path("a/figures").iterdir()} == {"qq_x1", "qq_x2", "zip_x20"}
    assert "did you mean 'zip_x2'" in cli("report a figures=zpi_x2").err


def test_a_figure_keeps_its_edits_and_the_report_shows_them():
    results = study("probit")
    name = next(iter(results.figures))
    results.figures[name].set_facecolor("red")
    assert results.figures[name] is results.figures[name]
    results.report("a")
    assert imread(f"a/figures/{name}.png")[0, 0].tolist() == [1, 0, 0, 1]


def test_every_curve_of_a_standard_figure_is_named(results):
    for name in ("power_functional", "discrepancy_functional", "convergence", "loops_functional"):
        assert any(label.startswith("_base") for label in legend(results.figures[name])), name


@pytest.mark.slow
def test_the_page_on_plots_runs_and_names_every_key_and_kind(cli):
    page = (ROOT / "docs" / "plots.md").read_text(encoding="utf-8")
    scope, files = {}, iter(re.findall(r"this as `(.*?)`", page))
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if language == "yaml":
            write(next(files), code.replace("reps: 500", "reps: 10"))
        elif language == "python":
            exec(code, scope)
        elif language == "sh":
            assert cli(*code.split()[1:]).status == 0
    assert Path("study/figures/normality.pdf").exists()
    assert not [name for name in (*keys(Plot), *KINDS) if f"`{name}`" not in page]


def test_a_key_that_is_left_out_makes_further_panels():
    sweep = {"dgp.params.sigma": [1, 2], "dgp.n": [50, 60], "alternative": [0, 0.5]}
    plots = {"power": {"statistic": "reject_0.05", "x": "alternative", "panels": ["dgp.n"]}}
    results = simlab.run("npiv", sweep=sweep, plots=plots, reps=10, jobs=1, progress=False)
    rates = results.summary.query("statistic == 'reject_0.05'").groupby(["dgp.params.sigma", "dgp.n"]).value
    for axes, ((sigma, n), values) in zip(results.figures["power"].axes, rates, strict=True):
        assert axes.get_title() == f"sigma = {sigma}, n = {n}"
        assert axes.lines[0].get_ydata().tolist() == values.tolist()


def test_a_plot_that_does_not_fit_is_refused_though_none_is_drawn(results):
    with pytest.raises(simlab.SimlabError, match=r"plots\.mine\.statistic: unknown statistic"):
        results.report(plots={"mine": POWER | {"statistic": "reject_0.5"}}, figures=False)
    assert "mine" not in results.figures


def test_unbounded_sets_are_marked_and_several_tests_head_their_panels():
    draw = {"z": "normal()", "u": "normal()", "x": "pi * z + u + normal()", "y": "x + u"}
    roles = {"outcome": "y", "linear": {"x": 1}, "instruments": ["z"]}
    dgp = {"n": 100, "params": {"pi": 0}, "draw": draw, "roles": roles}
    settings = {"method.intervals": "anderson_rubin", "method.tests": ["anderson_rubin", "wald"]}
    results = study(dgp, "tsls", 20, settings, {"dgp.params.pi": [0.01, 2], "alternative": [0, 1]})
    (axes,) = results.plot(statistic="length_0.95", x="dgp.params.pi").axes
    assert line(axes, "infinite").get_xdata().tolist() == [0.01] and axes.get_xlim()[0] < 0.01

    panels = results.figures["power_x"].axes
    assert {axes.get_ylabel() for axes in panels} == {"rejection rate"}
    assert [axes.get_title().split()[0] for axes in panels] == ["Anderson-Rubin", "Wald"] * 2


def test_loops_show_every_target_at_every_design(results):
    figure = results.plot(kind="loops", statistic=["reject_0.05", "imse"])
    for axes in figure.axes[:2]:
        steps = line(axes, "_base").get_ydata()[:-1]
        assert len(steps) == 6 and np.isfinite(steps).all()
