"""The first test and the intervals are one procedure, unless the user names two."""

import pytest
from numpy.testing import assert_array_equal

import simlab
from tests.core.designs import endogenous, run
from tests.helpers import measured

pytestmark = pytest.mark.usefixtures("short_census")
SMALL = {"sieve.dim": 3, "level": 0.5}  # at which two procedures soon disagree


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("sieve_quantile_iv", {}),
        ("sieve_quantile_iv", {"functional.kind": "average_derivative"}),
        ("sieve_quantile_iv", {"variance": "series"}),
        ("sieve_iv", {"tests": ["sqlr"]}),
        ("sieve_iv", {"intervals": "sqlr"}),
        ("sieve_iv", {"tests": ["overidentification", "sqlr"]}),
        ("sieve_iv", {"tests": ["bootstrap_t", "wald"], "bootstrap.draws": 19}),
        ("sieve_iv", {"intervals": "bootstrap_sqlr", "bootstrap.draws": 19}),
    ],
)
def test_size_and_coverage_add_up_to_one(method, settings):
    settings = {f"method.{key}": x for key, x in (SMALL | settings).items()} | {"levels": [0.5]}
    dgp = endogenous("u * (0.1 + 3 * w**2)")
    results = simlab.run(dgp, method, settings=settings, reps=100, jobs=1, progress=False)
    assert measured(results, "reject_0.5").value + measured(results, "coverage_0.5").value == pytest.approx(1)


def columns(**settings):
    settings |= {"sieve.dim": 3, "curve": {"points": 3, "bands": "pointwise"}}
    return run(endogenous(), "sieve_iv", settings).replications()


def test_bands_are_inverted_only_on_request():
    follows, asked, named = (
        columns(tests=["sqlr"]),
        columns(tests=["sqlr"], invert_bands=True),
        columns(intervals="sqlr"),
    )
    assert "h/curve_low[0]" not in follows
    assert_array_equal(asked["h/curve_low[0]"], named["h/curve_low[0]"])
    assert_array_equal(follows["functional/low"], named["functional/low"])


@pytest.mark.parametrize(
    "settings",
    [
        {"tests": ["sqlr"], "intervals": "wald"},
        {"tests": ["score", "sqlr"]},
        {"tests": ["bootstrap_t"], "bootstrap": {"draws": 9}},
    ],
)
def test_intervals_stay_walds_if_named_so_or_if_the_test_gives_none(settings):
    assert "functional/low" not in columns(**settings)


@pytest.mark.parametrize(("key", "value"), [("tests", ["sqlr"]), ("intervals", "sqlr")])
def test_a_refusal_names_the_key_that_the_user_set(key, value):
    with pytest.raises(simlab.SimlabError, match=rf"method.{key}=\[?sqlr\]? needs targets without"):
        run(endogenous(), "sieve_iv", {key: value, "functional.kind": "average"})
