"""The report of a study that is explained names the fault that was built into its design, and what to try."""

import pytest

from tests.helpers import study


def design(h="x", error="normal()", n=200, draw=None, roles=None):
    return {
        "n": n,
        "functions": {"h": h},
        "draw": {**(draw or {}), "x": "uniform(-1, 1)", "y": f"h(x) + {error}"},
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}, **(roles or {})},
    }


MANY_INSTRUMENTS = {
    "n": 200,
    "draw": {"z": "normal(size=20)", "u": "normal()", "x": "0.1 * sum(z) + u", "y": "x + u"},
    "roles": {"outcome": "y", "linear": {"x": 1}, "instruments": ["z"]},
}
CLUSTERS = design(error="normal(by=g)", draw={"g": "groups(count=20)"}, roles={"cluster": "g"})
TOO_SMALL = "a standard error that is too small"


@pytest.mark.parametrize(
    ("dgp", "method", "settings", "cause", "remedy"),
    [
        (design("x**2"), "sieve_ls", {"sieve.dim": 2}, "sieve bias", "method.sieve.dim=4"),
        (design("x**2"), "sieve_quantile", {"sieve.dim": 2}, "sieve bias", "method.sieve.dim=4"),
        (
            design("x**2"),
            "sieve_ls",
            {"sieve.dim": "bic", "sieve.min_dim": 1, "sieve.max_dim": 2},
            "bias",
            '"bic + 2"',
        ),
        (
            design("3 * x**2"),
            "sieve_ls",
            {"penalty": 0.1},
            "the bias of the sieve and its penalty",
            "penalty=0.01",
        ),
        (CLUSTERS, "sieve_ls", {"variance": "robust"}, TOO_SMALL, "method.variance=cluster"),
        (design(error="ar1(0.9)"), "sieve_ls", {"variance": "robust"}, TOO_SMALL, "method.variance=series"),
        (design(error="ar1(0.95)"), "sieve_ls", {"variance": "kernel"}, TOO_SMALL, "method.critical=fixed_b"),
        (
            MANY_INSTRUMENTS,
            "tsls",
            {},
            "finite-sample bias",
            "method.intervals=anderson_rubin, or method=liml",
        ),
    ],
)
def test_the_terminal_ends_with_the_cause_and_a_remedy(dgp, method, settings, cause, remedy):
    keys = {f"method.{key}": value for key, value in settings.items()}
    last_line = str(study(dgp, method, 300, keys, explain=True)).splitlines()[-1]
    assert f"mainly through {cause} (" in last_line
    assert remedy in last_line.partition("Try")[2]


def test_a_sweep_of_dimensions_reports_the_parts_and_the_dimension_that_covers(tmp_path):
    study(design("x**2"), reps=300, sweep={"method.sieve.dim": [2, 3]}, out=tmp_path, figures=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "mainly through sieve bias" in page
    assert "Try method.sieve.dim=3" in page

    _, _, header, _, row, *rest = (tmp_path / "tables" / "causes.md").read_text(encoding="utf-8").splitlines()
    assert rest[0] == ""  # the dimension that covers has no row
    entries = dict(zip(header.split(" | ")[2:], row.split(" | ")[2:], strict=True))
    coverage, miss, *parts = (float(text.split()[0].rstrip("†")) for text in entries.values())
    assert "†" in entries["sieve bias"]
    assert len(parts) == 4
    assert coverage + miss == pytest.approx(95, abs=0.11)
    assert sum(parts) == pytest.approx(miss, abs=0.26)


def test_intervals_that_cover_need_no_explanation():
    assert "mainly" not in str(study(design(), reps=300, sweep={"method.sieve.dim": [2, 3]}))
