"""A written residual's quicker evaluation, against the plain one."""

import pytest
from pandas.testing import assert_frame_equal

from simlab.core.estimators.minimum_distance import criterion as residuals
from simlab.core.estimators.minimum_distance.indicators import residual_functions
from tests.helpers import study


@pytest.mark.parametrize(
    "residual", ["y - exp(b * z + h(x) + 0.1 * z)", "y - exp(h(x)) * (1 + b * z) - z * z"]
)
def test_a_residual_by_its_indices_equals_the_whole(monkeypatch, residual):
    dgp = {
        "n": 150,
        "functions": {"h": "sin(x)"},
        "draw": {"x": "uniform(-1, 1)", "z": "uniform(0, 1)", "y": f"normal(sd=0.3) - ({residual[1:]})"},
        "params": {"b": 0.5},
        "roles": {"residual": residual, "nonparametric": {"x": "h"}, "parameters": {"b": 0.5}},
    }
    dgp["roles"]["instruments"] = ["x", "z"]
    settings = {"method.tests": ["bootstrap_sqlr"], "method.bootstrap.draws": 3, "method.targets": ["b"]}
    quick, alone = (study(dgp, "sieve_md", reps, settings).replications() for reps in (12, 1))
    assert_frame_equal(quick[:1], alone, check_exact=True)
    assert quick["b/se"].notna().all()
    monkeypatch.setattr(residuals, "indexed_functions", lambda x: (*residual_functions(x), None))
    assert_frame_equal(quick, study(dgp, "sieve_md", 12, settings).replications(), rtol=1e-6)


@pytest.mark.parametrize("weighting", ["optimal", "continuous"])
def test_searches_of_several_equations_stop_alone(monkeypatch, weighting):
    draw = {"x": "uniform(-1, 1)", "y": "h(x) + normal()", "z": "exp(0.5 * x) + normal()"}
    roles = {
        "residual": ["y - h(x)", "z - exp(b * x)"],
        "nonparametric": {"x": "h"},
        "parameters": {"b": 0.5},
    }
    dgp = {"n": 100, "functions": {"h": "sin(x)"}, "draw": draw, "roles": roles | {"instruments": ["x"]}}
    settings = {"method.weighting": weighting, "method.sieve.dim": 2, "method.targets": ["b"]}
    quick = study(dgp, "sieve_md", 6, settings).replications()
    assert quick["b/se"].notna().all()
    monkeypatch.setattr(residuals, "indexed_functions", lambda x: (*residual_functions(x), None))
    assert_frame_equal(quick, study(dgp, "sieve_md", 6, settings).replications(), check_exact=True)
