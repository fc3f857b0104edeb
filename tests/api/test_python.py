import inspect
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import simlab
from tests.helpers import assert_rate, study

ROLES = {"dgp.roles.parameters": {"theta": "mu"}, "dgp.params.mu": 2, "dgp.n": 200}


def draw(rng, n, mu):
    return {"y": rng.normal(mu, 1, n)}


def sample_mean(sample):
    return sample["y"].mean(), sample["y"].std(ddof=1) / np.sqrt(len(sample["y"]))


def test_the_public_interface():
    """Programs rely on these names and arguments: add to them, and never take one away."""
    promised = {
        simlab.run: "dgp method study settings sweep options",
        simlab.reproduce: "names settings options",
        simlab.fit: "data method settings options",
        simlab.sample: "dgp settings seed rep",
        simlab.merge: "folders out figures",
        simlab.load: "folder",
        simlab.regression_table: "fitted format layout",
    }
    for function, names in promised.items():
        assert list(inspect.signature(function).parameters) == names.split()
    assert set(simlab.__all__) == {x.__name__ for x in promised} | {"Results", "FitResults", "SimlabError"}


def test_plain_functions_get_the_seeding_the_workers_and_the_reports():
    def noisy(sample, rng):
        return sample["y"].mean() + 1e-6 * rng.normal(), sample["y"].std() / np.sqrt(200)

    def own_draw(rng, n, mu):
        return {"y": rng.normal(mu, 1, n)}

    one, two = (
        simlab.run(own_draw, noisy, settings=ROLES, reps=600, jobs=jobs, progress=False) for jobs in (1, 2)
    )
    assert one.summary.equals(two.summary)
    assert_rate(one, "coverage_0.95", 0.95, "theta")
    assert isinstance(one.figures["qq_theta"], Figure)
    assert not list(Path().iterdir())


def test_a_python_dgp_works_with_a_built_in_method():
    def curved(rng, n):
        x = rng.uniform(-1, 1, n)
        return {"x": x, "y": x**2 + rng.normal(size=n)}

    settings = {"dgp.functions.h": "x**2", "dgp.roles": {"outcome": "y", "nonparametric": {"x": "h"}}}
    assert_rate(study(curved, "sieve_ls", 500, settings), "coverage_0.95", 0.95)


@pytest.mark.parametrize("where", ["estimator", "dgp"])
def test_a_replication_that_raises_spares_its_batch(where, caplog):
    def check(sample):
        if sample["y"][0] > 5:
            raise ZeroDivisionError("too large")
        return sample

    if where == "estimator":
        results = study(draw, lambda sample: sample_mean(check(sample)), 3000, ROLES)
    else:
        results = study(lambda rng, n, mu: check(draw(rng, n, mu)), sample_mean, 3000, ROLES)
    whole, failed = study(draw, sample_mean, 3000, ROLES).replications(), results.failures.rep
    assert set(results.failures.cause) == {"ZeroDivisionError: too large"}
    assert f"{len(failed)} of 3,000 replications failed" in caplog.text
    assert results.replications()["theta/se"].drop(failed).equals(whole["theta/se"].drop(failed))
    with pytest.raises(ZeroDivisionError):
        results.replay(0, failed[0])


def test_methods_are_compared_on_common_samples():
    results = study("npiv", reps=100, sweep={"method": ["sieve_iv", "sieve_ls"]})
    assert results.sample(0, 7).equals(results.sample(1, 7))
    gaps = results.replications(1)["functional/estimate"] - results.replications(0)["functional/estimate"]
    row = results.differences.query("statistic == 'bias'").iloc[0]
    assert (row.value, row.mcse) == pytest.approx((gaps.mean(), gaps.sem()))
