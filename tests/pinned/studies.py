"""Small runs of every shipped DGP, method, variance, test, paper and gallery study, through the public interface.

`python -m tests.pinned.studies` records their numbers. Do that only together with a new version of the results.
"""

import gzip
import json
import logging
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import simlab

ROOT = Path(__file__).parents[2]
RECORD = Path(__file__).with_name("numbers.json.gz")
QUIET = {"reps": 3, "jobs": 1, "progress": False, "seed": 1}

CLUSTERED = {
    "n": 200,
    "functions": {"h": "sin(2 * x)"},
    "draw": {
        "g": "groups(count=25)",
        "w": "uniform(-1, 1)",
        "v": "normal()",
        "c": "normal(by=g)",
        "u": "normal(by=g) + normal()",
        "x": "w + 0.2 * v + 0.1 * u",
        "y": "h(x) + c + u",
    },
    "roles": {
        "outcome": "y",
        "linear": {"c": 1},
        "nonparametric": {"x": "h"},
        "instruments": ["w", "c"],
        "cluster": "g",
    },
}
LINEAR = CLUSTERED | {
    "draw": CLUSTERED["draw"] | {"y": "1 + x + c + u"},
    "roles": {"outcome": "y", "linear": {"x": 1, "c": 1}, "instruments": ["w", "v", "c"]},
}
PANEL = {
    "n": 240,
    "functions": {"h": "sin(2 * x)"},
    "draw": {
        "unit": "groups(size=12)",
        "year": "index(by=unit)",
        "x": "uniform(-1, 1)",
        "w": "uniform(1, 2)",
        "y": "h(x) + normal(by=unit) + normal(by=year) + normal()",
    },
    "roles": {
        "outcome": "y",
        "nonparametric": {"x": "h"},
        "absorb": ["unit", "year"],
        "cluster": ["unit", "year"],
        "weights": "w",
    },
}
IV = "partially_linear_iv"
DRAWS = {"bootstrap.draws": 39}
RESIDUAL = {
    "residual": "y1 - t * x - h(y2)",
    "parameters": {"t": 1},
    "nonparametric": {"y2": "h"},
    "instruments": ["w", "x"],
}

# Each is a DGP, a method and the method's keys.
METHODS = {
    **{name: (LINEAR, name, {}) for name in ("ols", "tsls", "liml", "jive1", "jive2")},
    **{name: ("hsu_kuan", name, {}) for name in ("fourier_cmr", "dominguez_lobato", "nls", "optimal_iv")},
    **{name: ("mixture_density", name, {}) for name in ("sieve_density", "snp_density")},
    **{
        name: (IV, name, {"curve.bands": "pointwise"})
        for name in (
            "sieve_ls",
            "sieve_ls_series",
            "sieve_gls",
            "sieve_monotone",
            "sieve_iv",
            "sieve_quantile",
            "sieve_quantile_iv",
        )
    },
    **{
        f"variance={name}": (IV, "sieve_iv", {"variance": name, "joint": ["x", "functional"]})
        for name in ("robust", "hc1", "hc2", "hc3", "classical", "conditional", "kernel", "series")
    },
    **{
        f"kernel={kind}": ("ar1_regressors", "sieve_ls", {"variance": "kernel", "kernel.kind": kind})
        for kind in ("bartlett", "parzen")
    },
    **{
        f"cluster={name}": (CLUSTERED, "sieve_iv", {"cluster.correction": name, "curve.bands": "uniform"})
        for name in ("stata", "groups", "none", "cr2", "cr3")
    },
    **{
        f"test={name}": (
            IV,
            "sieve_iv",
            {"tests": ["wald", name]} | (DRAWS if name.startswith("bootstrap") else {}),
        )
        for name in (
            "sqlr",
            "rescaled_sqlr",
            "score",
            "bootstrap_wald",
            "bootstrap_t",
            "bootstrap_full_t",
            "bootstrap_sqlr",
            "bootstrap_score",
            "overidentification",
        )
    },
    "test=wild": (LINEAR, "ols", {"tests": ["wild"], "wild.draws": 39}),
    "test=wild_cluster": (CLUSTERED, "sieve_ls", {"tests": ["wild_cluster"], "wild_cluster.draws": 39}),
    "test=lr": ("probit", "sieve_m", {"tests": ["lr"], "intervals": "lr"}),
    "test=shapes": (
        IV,
        "sieve_iv",
        {"shape_tests": ["linearity", "constancy"], "parametric": "a + b * exp(c * x)", "normal_law": True},
    ),
    "test=quantile": (
        "npqiv",
        "sieve_quantile_iv",
        {"tests": ["sqlr", "bootstrap_sqlr"], "intervals": "sqlr", **DRAWS},
    ),
    **{
        f"sieve={kind}": (IV, "sieve_ls", {"sieve.kind": kind, "sieve.dim": 8 if kind == "daubechies" else 7})
        for kind in (
            "legendre",
            "trig",
            "cosine",
            "sine",
            "spline",
            "spline_wavelet",
            "daubechies",
            "hermite",
            "laguerre",
        )
    },
    **{
        f"{method} dim={rule}": (IV, method, {"sieve.dim": rule, "sieve.max_dim": 6})
        for method in ("sieve_ls", "sieve_iv", "sieve_quantile")
        for rule in ("aic", "bic", "cv")
    },
    "dim=gcv": (IV, "sieve_ls", {"sieve": {"kind": "spline", "knots": "quantile", "dim": "gcv"}}),
    "dim=bic, clusters": (CLUSTERED, "sieve_ls", {"sieve.dim": "bic"}),
    "dim=adaptive": ("npiv", "sieve_iv", {"sieve.dim": "adaptive", "curve.bands": "uniform"}),
    **{
        f"weighting={name}": (IV, "sieve_iv", {"weighting": name})
        for name in ("optimal", "continuous", "gmm")
    },
    **{
        f"smoother={name}": (IV, "sieve_iv", {"smoother": name})
        for name in ("kernel", "local_linear", "neighbours")
    },
    "penalties": (IV, "sieve_iv", {"penalty": 0.01, "ridge": 0.001, "functional.kind": "quadratic"}),
    "variation": (IV, "sieve_ls", {"variation": 0.01, "sieve": {"kind": "spline", "dim": 8}}),
    "average": (IV, "sieve_iv", {"functional.kind": "average_derivative", "expressions": {"twice": "2 * x"}}),
    "written residual": ({"roles": RESIDUAL}, "sieve_md", {"tests": ["wald", "sqlr"]}),
    "written indicator": ({"roles": RESIDUAL | {"residual": "(y1 <= t * x + h(y2)) - 0.5"}}, "sieve_md", {}),
    "sieve_nls": ({"roles": RESIDUAL | {"instruments": ["y2", "x"]}}, "sieve_nls", {}),
    **{
        f"two_step_gmm, {name}": ("chen_liao_2015", "two_step_gmm", {"variance": name})
        for name in ("robust", "kernel", "series")
    },
    **{
        f"linear {name}": (LINEAR, name, {})
        for name in ("sieve_quantile", "sieve_quantile_iv", "two_step_gmm")
    },
    "weak instruments": (
        LINEAR,
        "tsls",
        {"tests": ["anderson_rubin", "kleibergen", "clr"], "intervals": "anderson_rubin", "targets": ["x"]},
    ),
    **{
        f"bias_correction={name}": (
            IV,
            "sieve_iv",
            {"sieve.kind": "spline", "sieve.degree": 1, "bias_correction": name, "curve.bands": "uniform"},
        )
        for name in ("higher_order", "least_squares", "plug_in")
    },
    "dim=bic + 2": (IV, "sieve_iv", {"sieve.dim": "bic + 2", "sieve.max_dim": 6}),
    "dim=fit": (IV, "sieve_ls", {"sieve.dim": "fit"}),
    "sieve=piecewise": (IV, "sieve_ls", {"sieve": {"kind": "piecewise", "degree": 1, "dim": 6}}),
    "side=greater": (IV, "sieve_iv", {"side": "greater"}),
    "fixed_b": ("ar1_regressors", "sieve_ls", {"critical": "fixed_b", "tests": ["wald", "null_scores"]}),
    "cosines": ("ar1_regressors", "sieve_ls", {"series.basis": "cosine"}),
    "satterthwaite": (CLUSTERED, "sieve_ls", {"critical": "satterthwaite"}),
    "absorb, weights, two-way clusters": (PANEL, "sieve_ls", {}),
}


def _rounded(values):
    return [
        float(f"{x:.12g}")
        for x in np.nan_to_num(np.asarray(values, float), nan=-999.0, posinf=1e300, neginf=-1e300)
    ]


def _numbers(results):
    """Of each cell's columns, the sum of the absolute values over its replications, and over a curve's points."""
    numbers = {}
    for cell in range(10_000):
        try:
            rows = results.replications(cell)
        except simlab.SimlabError:
            break
        sums = rows.select_dtypes("number").abs().sum(min_count=1)
        sums = sums.groupby(sums.index.str.replace(r"\[\d+\]$", "", regex=True)).sum(min_count=1)
        numbers |= dict(zip(f"{cell}/" + sums.index, _rounded(sums), strict=True))
        numbers[f"{cell}/failures"] = int(rows.failure.notna().sum())
    return numbers


def _with_summary(results):
    values = results.summary.query("statistic in ('bias', 'imse', 'coverage_0.95', 'reject_0.05')")
    return _numbers(results) | dict(
        zip(values.target + ": " + values.statistic, _rounded(values.value), strict=True)
    )


def _dgp(name):
    sample = simlab.sample(name, seed=1, rep=2)
    draws = dict(zip("draw of " + sample.columns, _rounded(sample.iloc[-1]), strict=True))
    return draws | _with_summary(simlab.run(name, **QUIET))


def _method(dgp, method, keys):
    settings = {f"method.{key}": value for key, value in keys.items()}
    if isinstance(dgp, dict) and "draw" not in dgp:
        dgp, settings = IV, settings | {"dgp.roles": dgp["roles"]}
    return _with_summary(simlab.run(dgp, method, settings=settings, **QUIET))


def _printed(results):
    values = results.comparison.value
    return _numbers(results) | {f"printed {j}": x for j, x in enumerate(_rounded(values))}


def _paper(name, reading):
    return _printed(simlab.reproduce(name, reading=reading, **QUIET))


def _gallery(name):
    results = simlab.run(experiment=name, **QUIET)
    return _numbers(results) if name == "chen_christensen_2018" else _printed(results)


def _fit(method, **roles):
    fitted = simlab.fit(simlab.sample(CLUSTERED, seed=1), method, **roles)
    frames = {"estimates": fitted.estimates, "tests": fitted.tests, "curve": fitted.curve}
    sums = pd.concat({name: frame.select_dtypes("number").abs().sum() for name, frame in frames.items()})
    return dict(zip(map("/".join, sums.index), _rounded(sums), strict=True))


def _names(folder):
    return sorted(path.stem for path in (ROOT / folder).iterdir())


STUDIES = {
    **{f"dgp/{name}": partial(_dgp, name) for name in _names("conf/dgp")},
    **{f"method/{name}": partial(_method, *study) for name, study in METHODS.items()},
    **{
        f"paper/{name}/{reading}": partial(_paper, name, reading)
        for name in _names("experiments")
        for reading in ("matched", "stated")
    },
    **{f"gallery/{name}": partial(_gallery, name) for name in _names("conf/experiment")},
    "fit/sieve_iv": partial(
        _fit, None, outcome="y", linear="c", nonparametric="x", instruments=["w", "c"], cluster="g"
    ),
    "fit/sieve_quantile": partial(_fit, "sieve_quantile", outcome="y", linear="c", nonparametric="x"),
    "fit/effects": partial(_fit, None, outcome="y", linear=["x", "i.g"], cluster="g"),
    "fit/nls": partial(_fit, None, residual="y - a - b * sin(k * x)", parameters=["a", "b", "k"]),
}


def recorded():
    return json.loads(gzip.decompress(RECORD.read_bytes()))


if __name__ == "__main__":
    logging.getLogger("simlab").setLevel(logging.ERROR)
    numbers = {name: study() for name, study in STUDIES.items()}
    RECORD.write_bytes(gzip.compress(json.dumps(numbers).encode(), mtime=0))
