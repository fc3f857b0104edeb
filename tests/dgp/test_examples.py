"""The packaged DGPs, and the settings that a DGP carries for its method."""

import numpy as np
import pytest

import simlab
from simlab.config.groups import sources
from simlab.study.cell_factory import CellFactory
from tests.helpers import study, write

MINE = "defaults: [npiv, _self_]\nn: 60\nmethod: {%s sieve: {dim: 3}, penalty: 0.1}\n"


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize("name", sources("dgp"))
def test_a_shipped_dgp_runs_by_its_name_alone_without_failures_or_warnings(name, caplog):
    summary = study(name).summary
    assert summary.failed.max() == 0
    assert np.isfinite(summary.value).all()
    assert summary.value[summary.statistic == "bias"].notna().sum() > 0
    assert not caplog.messages


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("", {}, ("sieve_iv", 3, 0.1)),
        ("", {"method": "sieve_iv", "method.sieve.dim": 4}, ("sieve_iv", 4, 0.1)),
        ("", {"method": {"name": "sieve_iv", "penalty": 0.2}}, ("sieve_iv", 3, 0.2)),
        ("", {"dgp.method.penalty": 0.3}, ("sieve_iv", 3, 0.3)),
        ("", {"method": "sieve_ls", "method.sieve.dim": 4}, ("sieve_ls", 4, 0)),
        ("", {"method.name": "sieve_md", "method.sieve.dim": 4}, None),
        ("name: sieve_ls,", {}, ("sieve_ls", 3, 0.1)),
        ("name: sieve_ls,", {"method": "sieve_iv", "method.sieve.dim": 4}, ("sieve_iv", 4, 0)),
    ],
)
def test_a_dgps_settings_reach_only_its_own_method_and_yield_to_the_users(name, settings, expected):
    factory, settings = CellFactory(), {"dgp": str(write("mine.yaml", MINE % name))} | settings
    if expected is None:
        assert factory.method(settings)[0]["penalty"] == 0
        return
    cell = factory.cell(settings)
    method = factory.records[cell.id].config["method"]
    assert (method["name"], method["sieve"]["dim"], method["penalty"]) == expected


def test_a_dgps_settings_are_checked_and_saved(caplog):
    with pytest.raises(simlab.SimlabError, match=r"unknown key .method\.strat"):
        study(write("typo.yaml", MINE % "strat: 1,"))
    first = study(write("mine.yaml", MINE % "kernel: {bandwidth: 3},"), out="first", figures=False)
    assert "method.kernel.bandwidth has no effect" in caplog.text
    write("mine.yaml", "nonsense: 1")
    assert simlab.run(
        study="first/study.yaml", out="again", progress=False, jobs=1, figures=False
    ).summary.equals(first.summary)
