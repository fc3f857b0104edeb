"""What figures show, and that they neither depend on the caller's Matplotlib settings nor change them."""

import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import simlab
from tests.helpers import ROOT, study, write

HOSTILE = {
    "figure.autolayout": True, "figure.constrained_layout.use": True, "figure.facecolor": "black",
    "savefig.facecolor": "black", "savefig.bbox": "tight", "xtick.color": "white", "ytick.labelleft": False,
    "axes.autolimit_mode": "round_numbers", "axes.xmargin": -0.3, "lines.linestyle": "None",
    "path.sketch": (5, 20, 2), "axes.unicode_minus": False, "text.usetex": True,
}  # fmt: skip


def test_three_keys_get_a_nested_loop_plot_of_every_cell():
    sweep = {"dgp.n": [50, 60], "method.sieve.dim": [3, 4], "seed": [0, 1]}
    results = study("npiv", sweep=sweep)
    rmse = results.summary.query("statistic == 'rmse' and `method.sieve.dim` == 4").value
    assert results.figures["loops_functional"].axes[0].lines[1].get_ydata()[:-1].tolist() == rmse.tolist()


def test_a_function_is_drawn_once_for_all_nulls():
    figures = study("npiv", reps=20, sweep={"alternative": [0, 0.1, 0.2], "method.sieve.dim": [3, 4]}).figures
    assert [axes.get_title() for axes in figures["function_h"].axes] == ["dimension = 3", "dimension = 4"]
    assert len(figures["dimension_h"].axes[0].lines) == 1


def test_no_setting_of_matplotlib_changes_a_figure():
    data = simlab.sample("npiv")
    fitted = simlab.fit(data, outcome="y1", nonparametric="y2", settings={"method.sieve.dim": 4})

    def images(folder):
        fitted.report(folder)
        saved = io.BytesIO()
        fitted.figures["curve_h"].savefig(saved, format="png")
        return [saved.getvalue(), *(path.read_bytes() for path in sorted(Path(folder, "figures").iterdir()))]

    with matplotlib.rc_context(HOSTILE):
        hostile = images("hostile")
        assert matplotlib.rcParams["figure.facecolor"] == "black"
    assert hostile == images("plain")


@pytest.mark.slow
def test_another_process_with_a_matplotlibrc_saves_the_same_bytes(monkeypatch):
    study("npiv", reps=20, sweep={"method.sieve.dim": [3, 4]}, out="here")
    write("matplotlibrc", "".join(f"{key}: {value}\n" for key, value in HOSTILE.items()))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [sys.executable, "-m", "simlab", "report", "here", "out=there"]
    subprocess.run(command, check=True, capture_output=True)
    paths = list(Path("here/figures").iterdir())
    assert paths
    for path in paths:
        assert path.read_bytes() == Path("there/figures", path.name).read_bytes(), path


def as_png(figure):
    saved = io.BytesIO()
    figure.savefig(saved, format="png")
    return saved.getvalue()


def test_threads_get_the_same_figures_and_leave_the_settings_as_they_were():
    figures = study("npiv", reps=20).figures
    with matplotlib.rc_context({"font.size": 17}):
        before = dict(matplotlib.rcParams.copy())
        with ThreadPoolExecutor(3) as pool:
            images = set(pool.map(lambda _: as_png(figures["qq_functional"]), range(6)))
        assert dict(matplotlib.rcParams.copy()) == before
    assert len(images) == 1


def test_wide_tick_labels_leave_the_axis_label_on_the_page():
    def estimator(sample):
        return 1e4 * sample["y1"].mean(), 0.1

    figure = study("npiv", estimator, 20).figures["qq_functional"]
    FigureCanvasAgg(figure).draw()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_panels_with_their_labels_stay_on_the_page_and_clear_of_each_other():
    sweep = {"dgp.n": [50, 60], "method.sieve.dim": [3, 4], "seed": [0, 1]}
    figures = study("npiv", reps=20, sweep=sweep).figures
    for name in ("loops_functional", "convergence", "discrepancy_functional"):
        figure = figures[name]
        FigureCanvasAgg(figure).draw()
        boxes = [part.get_tightbbox() for part in [*figure.axes, *figure.legends]]
        for box in boxes:
            assert figure.bbox.contains(*box.min), name
            assert figure.bbox.contains(*box.max), name
            assert box.count_overlaps(boxes) == 1, name  # itself
