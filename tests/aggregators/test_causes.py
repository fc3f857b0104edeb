"""The report of a study that is explained names the fault that was built into its design, and what to try."""

import pytest
import yaml

from tests.helpers import study


def design(h="x", error="normal()", n=200, draw=None, roles=None):
    return {
        "n": n,
        "functions": {"h": h},
        "draw": {**(draw or {}), "x": "uniform(-1, 1)", "y": f"h(x) + {error}"},
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}, **(roles or {})},
    }


def linear(n=400, roles=None, **draw):
    return {"n": n, "draw": draw, "roles": {"outcome": "y", "linear": {"x": 1}, **(roles or {})}}


IV = {"instruments": ["z"]}
PANEL = {"i": "groups(size=20)", "t": "index(by=i)"}
MANY_INSTRUMENTS = linear(200, IV, z="normal(size=20)", u="normal()", x="0.1 * sum(z) + u", y="x + u")
WEAK = linear(400, IV, z="normal()", u="normal()", x="0.05 * z + u + 0.1 * normal()", y="x + u")
ENDOGENOUS = linear(400, IV, z="normal()", u="normal()", x="z + u", y="x + u")
WEAK_SIEVE = {
    "n": 200,
    "functions": {"h": "x"},
    "draw": {"z": "uniform(-1, 1)", "u": "normal()", "x": "0.5 * z + u", "y": "h(x) + u"},
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}, **IV},
}
SHARED = {"x": "normal(by=i) + normal(by=t)", "y": "x + normal(by=i) + normal(by=t)"}
GROUPED_IV = linear(400, IV, **PANEL, z="normal(by=i)", u="normal() + normal(by=i)", x="z + u", y="x + u")
CLUSTERS = design(error="normal(by=g)", draw={"g": "groups(count=20)"}, roles={"cluster": "g"})
SERIES = design(error="ar1(0.9)")
PIECES = {"sieve.kind": "piecewise", "sieve.degree": 2, "sieve.dim": 3, "functional.at": 0.3}
TOO_SMALL = "a standard error that is too small"


def run(dgp, method, settings, **options):
    keys = {key if key.startswith("dgp.") else f"method.{key}": value for key, value in settings.items()}
    return study(dgp, method, 300, keys, **options)


def first_coverage(results):
    return results.summary[results.summary.statistic == "coverage_0.95"].value.iloc[0]


@pytest.mark.parametrize(
    ("dgp", "method", "settings", "cause", "remedy"),
    [
        (design("x**2"), "sieve_ls", {"sieve.dim": 2}, "sieve bias", "method.sieve.dim=4"),
        (design("x**2"), "sieve_ls", {"sieve.dim": 2, "side": "greater"}, "sieve bias", "method.sieve.dim=4"),
        (design("x**2"), "sieve_quantile", {"sieve.dim": 2}, "sieve bias", "method.sieve.dim=4"),
        (
            design("x**2"),
            "sieve_ls",
            {"functions.h.sieve.dim": 2},
            "sieve bias",
            "method.functions.h.sieve.dim=4",
        ),
        (design("3 * x**3"), "sieve_ls", PIECES, "sieve bias", "method.sieve.dim=6"),
        (
            design("3 * x**4"),
            "sieve_ls",
            {"sieve.dim": "bic + 1", "sieve.max_dim": 2},
            "bias",
            'method.sieve.dim="bic + 3"',
        ),
        (
            design("3 * x**2"),
            "sieve_ls",
            {"penalty": 0.1},
            "the bias of the sieve and its penalty",
            "method.penalty=0.01",
        ),
        (ENDOGENOUS, "sieve_quantile", {}, "endogeneity", "method=sieve_quantile_iv"),
        (MANY_INSTRUMENTS, "tsls", {}, "finite-sample bias", "method.intervals=anderson_rubin"),
        (MANY_INSTRUMENTS, "tsls", {"side": "greater"}, "finite-sample bias", "method=liml"),
        (
            WEAK_SIEVE,
            "sieve_iv",
            {"sieve.dim": 2, "instrument_sieve.dim": 16, "functional.kind": "derivative"},
            "finite-sample bias",
            "method.instrument_sieve.dim=2",
        ),
        (CLUSTERS, "sieve_ls", {"variance": "robust"}, TOO_SMALL, "method.variance=cluster"),
        (GROUPED_IV, "tsls", {}, TOO_SMALL, "dgp.roles.cluster=i with method.variance=cluster"),
        (linear(400, {"cluster": "i"}, **PANEL, **SHARED), "ols", {}, TOO_SMALL, 'dgp.roles.cluster="[i,t]"'),
        (SERIES, "sieve_ls", {"variance": "robust"}, TOO_SMALL, "method.variance=series"),
        (SERIES, "sieve_ls", {"variance": "series"}, TOO_SMALL, "method.series.terms=6"),
        (
            SERIES,
            "sieve_ls",
            {"variance": "kernel"},
            TOO_SMALL,
            "method.critical=fixed_b with method.kernel.bandwidth=n/5",
        ),
        (
            linear(30, x="exp(normal())", y="x + x * normal()"),
            "ols",
            {},
            TOO_SMALL,
            "method.variance=hc2 with method.critical=satterthwaite",
        ),
        (WEAK, "tsls", {}, "non-normality", "method.intervals=anderson_rubin"),
    ],
)
def test_the_terminal_ends_with_the_cause_and_a_remedy_that_helps(dgp, method, settings, cause, remedy):
    results = run(dgp, method, settings, explain=True)
    finding, _, remedies = str(results).splitlines()[-1].partition(" Try ")
    assert f"mainly through {cause} (" in finding
    assert remedies.removesuffix(".").split(", or ")[0] == remedy

    changes = {}
    for setting in remedy.split(" with "):
        key, _, value = setting.partition("=")
        changes[key.removeprefix("method.")] = yaml.safe_load(value.strip('"'))
    method = changes.pop("method", method)
    assert first_coverage(run(dgp, method, settings | changes)) > first_coverage(results) + 0.1


def test_a_mixture_of_chosen_dimensions_calls_for_more_terms_than_the_sweep_has():
    """Its t ratio has two humps, which no correction of the variance mends."""
    results = study(
        "npiv", None, 300, {"method.functional.at": 0.5}, sweep={"method.sieve.dim": ["bic", "bic + 2"]}
    )
    assert 'Try method.sieve.dim="bic + 4"' in str(results)
    assert first_coverage(run("npiv", None, {"functional.at": 0.5, "sieve.dim": "bic + 4"})) > 0.91


def test_skew_is_non_normality_although_it_spreads_the_t_ratio():
    results = study(linear(30, x="1", y="x + exp(1.5 * normal())"), "ols", 1000, explain=True)
    assert "mainly through non-normality" in str(results)


def test_even_knots_that_move_with_the_range_are_replaced(tmp_path):
    dgp = design("sin(2 * x)", n=400) | {"draw": {"x": "normal()", "y": "h(x) + normal()"}}
    settings = {"sieve.kind": "spline", "sieve.dim": 6, "functional.at": 0.7}
    results = run(dgp, "sieve_ls", settings, explain=True, out=tmp_path, figures=False)
    assert "Try method.sieve.knots=quantile" in str(results)
    assert "the range of x" in (tmp_path / "tables" / "limits.md").read_text(encoding="utf-8")
    assert (
        first_coverage(run(dgp, "sieve_ls", settings | {"sieve.knots": "quantile"}))
        > first_coverage(results) + 0.1
    )


def test_the_miss_of_a_set_has_no_parts(tmp_path):
    results = run(
        GROUPED_IV, "tsls", {"intervals": "anderson_rubin"}, explain=True, out=tmp_path, figures=False
    )
    assert "mainly" not in str(results)
    assert str(results).endswith("Try dgp.roles.cluster=i with method.variance=cluster.")
    assert "has no parts" in (tmp_path / "tables" / "causes.md").read_text(encoding="utf-8")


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
