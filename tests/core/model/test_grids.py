"""Where curves are stored and functionals sit: at points that can occur, up to the edge of a density."""

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander

import simlab
from tests.core.designs import truths
from tests.helpers import measured, study


def regression(x, h="sqrt(x)"):
    draw = {"x": x, "y": "h(x) + normal()"}
    return {
        "n": 300,
        "functions": {"h": h},
        "draw": draw,
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
    }


def stored_points(results, name="h"):
    (record,) = results._manifest.cells.values()
    return np.array(record.curves[name]["points"])


@pytest.mark.parametrize(
    ("x", "can_occur", "least_count"),
    [
        ("bernoulli(0.5)", lambda x: np.isin(x, [0, 1]), 2),
        ("bernoulli(0.02)", lambda x: np.isin(x, [0, 1]), 2),
        ("poisson(3)", lambda x: x % 1 == 0, 6),
        ("poisson(5000)", lambda x: x % 1 == 0, 30),
        ("[0.125, 0.3, 7.75][categorical([0.3, 0.4, 0.3])]", lambda x: np.isin(x, [0.125, 0.3, 7.75]), 3),
        ("uniform() + 3 * bernoulli(0.5)", lambda x: (x <= 1) | (x >= 3), 30),
        ("bernoulli(0.6) * uniform(1, 2)", lambda x: (x == 0) | (x >= 1), 30),
        ("normal(20) + 12 * bernoulli(0.5)", lambda x: np.abs(x - 26) > 3, 30),
        ("lognormal(0, 2)", lambda x: x > 0, 41),
    ],
)
def test_no_point_lies_where_the_variable_cannot(x, can_occur, least_count):
    results = study(regression(x), settings={"method.sieve.dim": 2})
    sample = results.sample(0, 0)
    fitted = simlab.fit(sample, outcome="y", nonparametric="x", settings={"method.sieve.dim": 2})
    for points in (stored_points(results)[0], fitted.curve["x"].to_numpy()):
        assert can_occur(points).all()
        assert len(points) >= least_count
    assert can_occur(np.round(truths(results)["functional"] ** 2, 9))


def test_dummies_that_exclude_each_other_do_so_on_the_grid():
    draw = {
        "c": "categorical([0.3, 0.3, 0.4])",
        "a": "c == 1",
        "b": "c == 2",
        "x": "uniform()",
        "y": "normal()",
    }
    roles = {"outcome": "y", "nonparametric": {"x, a, b": "h"}}
    dgp = {"functions": {"h(x, a, b)": "0"}, "draw": draw, "roles": roles}
    _, a, b = stored_points(study(dgp, settings={"method.sieve": {"dim": 2, "combine": "additive"}}))
    assert set(zip(a, b, strict=True)) == {(0, 0), (0, 1), (1, 0)}


@pytest.mark.parametrize(
    ("variables", "combine"), [(2, "tensor"), (3, "tensor"), (4, "tensor"), (33, "additive")]
)
def test_the_imse_of_several_variables_is_the_integral_over_their_box(variables, combine):
    """Against the exact integral of each replication's squared error, in orthonormal polynomials on the box."""
    draw = {"z": f"uniform(size={variables})", "y": "normal()"}
    roles = {"outcome": "y", "nonparametric": {"z": "h"}}
    dgp = {"n": 400, "functions": {"h(z)": "0 * sum(z)"}, "draw": draw, "roles": roles}
    settings = {"method.sieve": {"dim": 3, "combine": combine}, "method.curve.over": [0, 1]}
    results, integrals = study(dgp, reps=5, settings=settings), []
    for rep in range(5):
        sample = results.sample(0, rep)
        first, *others = (
            legvander(2 * sample[f"z{j + 1}"] - 1, 2) * np.sqrt([1, 3, 5]) for j in range(variables)
        )
        for terms in others:
            first = (
                (first[:, :, None] * terms[:, None]).reshape(400, -1)
                if combine == "tensor"
                else np.c_[first, terms[:, 1:]]
            )
        integrals.append((np.linalg.lstsq(first, sample.y)[0] ** 2).sum())
    assert measured(results, "imse", "h").value == pytest.approx(
        np.mean(integrals), rel=1e-5 if variables < 4 else 0.04
    )


def density(law, formula):
    return {"n": 400, "functions": {"f": formula}, "draw": {"y": law}, "roles": {"density": {"y": "f"}}}


@pytest.mark.parametrize(
    ("law", "formula", "edge", "height"),
    [
        ("exponential()", "exp(-x)", 0, 1),
        ("1000 - exponential(50)", "exp((x - 1000) / 50) / 50", 1000, 0.02),
        ("uniform(2, 6)", "0.25", 6, 0.25),
    ],
)
def test_a_density_is_estimated_at_the_edge_of_its_support(law, formula, edge, height):
    settings = {"method.functional.at": edge, "method.sieve.dim": 2}
    results = study(density(law, formula), reps=60, settings=settings)
    assert truths(results)["functional"] == pytest.approx(height)
    assert measured(results, "mean").value == pytest.approx(height, rel=0.04)
    fitted = simlab.fit(results.sample(0, 0), density="y", settings=settings)
    assert fitted.estimates.estimate[0] == pytest.approx(results.replications()["functional/estimate"][0])


def test_a_written_likelihood_reaches_the_edge_too():
    dgp = density("exponential()", "exp(-x)")
    dgp["roles"]["loglik"] = "log(f(y))"
    results = study(dgp, reps=20, settings={"method.functional.at": 0, "method.sieve.dim": 2})
    assert measured(results, "mean").value == pytest.approx(1, abs=0.1)
    assert results.replications()["functional/estimate"].min() > 0.8


def test_beyond_its_support_a_density_and_its_estimate_are_zero():
    mass = {"kind": "integral", "over": [-1, 30]}
    results = study(
        density("exponential()", "exp(-x)"),
        settings={"method.functional.at": -1, "method.functionals.mass": mass},
    )
    assert truths(results) == pytest.approx({"functional": 0, "mass": 1})
    assert measured(results, "mean").value == 0
    assert measured(results, "mean", "mass").value == pytest.approx(1)
