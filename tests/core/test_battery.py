"""Every registered method and part, under changes of units, origins and row order.

A new part needs no new test, but some design below must accept it. `make test-slow` adds the long searches,
and tries every part with every method.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pkgutil import iter_modules

import numpy as np
import pandas as pd
import pytest

from simlab import SimlabError, papers
from simlab.config.groups import sources
from simlab.core.estimators.choice import method_keys
from simlab.core.method import METHODS, idle_settings
from simlab.core.model.dimension import RULES
from simlab.core.sieves.basis import KINDS
from simlab.core.tests.base import TESTS
from simlab.core.tests.shapes import SHAPES
from simlab.core.traits import CLUSTERED, INDEPENDENT
from simlab.core.variances.base import VARIANCES
from simlab.realdata.estimation import estimate
from simlab.realdata.reading.table import Table
from simlab.realdata.sample import FitOptions, read_sample
from simlab.runner.options import read_options
from simlab.study.cell_factory import CellFactory

N, FAR = 240, 1e6


def _data():
    """Each variable has a spread near one. Effects are weak, so that no p-value of a zero null is extreme."""
    rng = np.random.default_rng(0)
    w, v, z, a, u, e = rng.normal(size=(6, N))
    x = np.tanh(0.6 * w + 0.2 * v + 0.2 * a) * 2
    y = 0.1 * z + 0.05 * x + 0.3 * x**2 + (0.8 * u + 0.3 * a) * np.sqrt(0.7 + 0.3 * z**2)
    columns = {"y": y, "x": x, "z": z, "w": w, "v": v, "first": 0.3 * x**2 + e, "d": 1.0 * (y > 0.4)}
    return columns | {"one": np.ones(N), "group": rng.integers(0, 30, N).astype(float)}


DATA = _data()


@dataclass(frozen=True)
class Design:
    """The estimators are not equivariant to the units of `fixed` variables, or the origins of `anchored` ones."""

    roles: dict
    shifts_level: str = "y z"  # the variables whose origins move a function or an intercept
    fixed: str = "one d"
    anchored: str = ""


_ADDITIVE = {"outcome": "y", "linear": ["z"], "nonparametric": ["x"]}
_FIRST = {"first_step": {"outcome": "first"}, "nonparametric": ["x"]}
_WRITTEN = {"parameters": ["b"], "nonparametric": ["x"]}
DESIGNS = {
    "linear": Design({"outcome": "y", "linear": ["x", "z"]}, "y x z"),
    "linear iv": Design({"outcome": "y", "linear": ["x", "z"], "instruments": ["w", "v", "z"]}, "y x z"),
    "own constant": Design({"outcome": "y", "linear": ["x", "one"]}, "y x"),
    "own constant iv": Design({"outcome": "y", "linear": ["x", "one"], "instruments": ["w"]}, "y x"),
    "additive": Design(_ADDITIVE),
    "additive iv": Design(_ADDITIVE | {"instruments": ["w", "z"]}),
    "npiv": Design({"outcome": "y", "nonparametric": ["x"], "instruments": ["w"]}),
    "residual": Design(_WRITTEN | {"residual": "y - b * z - h(x)", "instruments": ["w", "z"]}),
    "indicator": Design(_WRITTEN | {"residual": "(y <= b * z + h(x)) - 0.5", "instruments": ["w", "z"]}),
    "exogenous": Design(_WRITTEN | {"residual": "y - b * z - h(x)", "instruments": ["x", "z"]}),
    "exponential": Design(
        _WRITTEN | {"residual": "y - exp(b * z) * h(x)", "instruments": ["w", "z"]}, anchored="y z"
    ),
    "parametric": Design(
        {"parameters": ["a", "b"], "residual": "y - a * exp(b * x)", "instruments": ["w"]}, anchored="y x"
    ),
    "probit": Design(_WRITTEN | {"loglik": "log(normcdf((2 * d - 1) * (b * z + h(x))))"}),
    "parametric probit": Design(
        {"parameters": ["a", "b"], "loglik": "log(normcdf((2 * d - 1) * (a + b * z)))"}
    ),
    "density": Design({"density": ["x"]}),
    "two steps": Design(
        _FIRST | {"outcome": "y", "linear": ["z", "one"], "instruments": ["one", "z", "v"]},
        "y z first",
        fixed="one y first",
    ),
    "written moments": Design(
        _FIRST | {"parameters": ["b"], "moments": ["(y - h(x) - b * z) * z", "(y - h(x) - b * z) * v"]},
        fixed="y first",
        anchored="y first z v",
    ),
    "moving first step": Design(
        _WRITTEN | {"first_step": {"residual": "y - b * z - h(x)"}, "moments": ["(y - b * z - h(x)) * z"]},
        anchored="y z",
    ),
    "average density": Design({"density": ["x"], "parameters": ["b"], "moments": ["f(x) - b"]}),
}
LEVELS = {"intercept", "one", "a", "functional", "h"}

# Each method takes those of these settings that it has.
SMALL = {
    "sieve.dim": 4,
    "sieve.max_dim": 5,
    "instrument_sieve.dim": 6,
    "functionals": {"slope": {"kind": "derivative"}},
    "curve.points": 4,
    "curve.draws": 19,
    "bootstrap.draws": 9,
    "standardise": True,
    "order": 2,
}
PARTS = {
    **{f"variance={name}": {"variance": name} for name in VARIANCES},
    **{f"tests={name}": {"tests": [name]} for name in TESTS},
    **{f"shape_tests={name}": {"shape_tests": [name]} for name in SHAPES},
    **{f"dim={name}": {"sieve.dim": name} for name in RULES},
    "dim=adaptive": {"sieve.dim": "adaptive", "instrument_sieve.dim": "auto"},
    **{f"kind={name}": {"sieve.kind": name} for name in KINDS},
    "dim=bic + 1": {"sieve.dim": "bic + 1"},
    "bias_correction=higher_order": {"bias_correction": "higher_order", "sieve.kind": "spline"},
    "bias_correction=plug_in": {"bias_correction": "plug_in", "sieve.kind": "spline", "sieve.degree": 1},
    "series.terms=mse": {"variance": "series", "series.terms": "mse"},
    "weighting=optimal": {"weighting": "optimal"},
    "weighting=continuous": {"weighting": "continuous"},
    "weighting=gmm": {"weighting": "gmm"},
    "shape=convex": {"shape": ["increasing", "convex"], "sieve.kind": "spline"},
    "smoother=local_linear": {"smoother": "local_linear"},
    "smoother=neighbours": {"smoother": "neighbours"},
    "revealing=logistic": {"revealing": "logistic"},
    "activation": {"sieve.kind": "sigmoid", "sieve.dim": 3, "activation": "tanh(x)", "starts": 1},
    "first_step=quantile": {"first_step": "sieve_quantile"},
    "parametric": {"parametric": "a + b0 * x**2 + c * x"},
    "intervals=sqlr": {"intervals": "sqlr", "curve.points": 0},
    "mapping=logistic": {"sieve.mapping": "logistic"},
    "functional=average": {"functional.kind": "average"},
    "functional=integral": {"functional.kind": "integral"},
}
LONG_SEARCHES = {"optimal_iv", "dominguez_lobato", "fourier_cmr", "revealing=logistic", "activation"}

# A paper's own method keeps what is printed, hidden scales included, and `python` is the user's.
_PAPERS = tuple(module.name for module in iter_modules(papers.__path__))
_EXEMPT = {"python", *(name for name in METHODS if name.startswith(_PAPERS))}
CONFIGS = {name: CellFactory().catalogue.config("method", name)[0] for name in sources("method")}
_PACKAGED = {config["name"] for config in CONFIGS.values()}
CONFIGS |= {name: {"name": name} for name in METHODS if name not in _PACKAGED | _EXEMPT}


@cache
def _sample(design, clustered):
    roles = DESIGNS[design].roles | ({"cluster": "group"} if clustered else {})
    options = read_options(FitOptions, roles, ())
    return read_sample(Table.from_frame(pd.DataFrame(DATA)), options), options


@dataclass(frozen=True)
class Case:
    method: str
    design: str
    part: str | None = None

    def fit(self, data=DATA):
        config, part = CONFIGS[self.method], PARTS.get(self.part, {})
        known = method_keys(config["name"])
        usual = {key: x for key, x in SMALL.items() if key in known}
        if "joint" in known and "z" in DESIGNS[self.design].roles.get("linear", ()):
            usual["joint"] = ["z", *["slope"] * ("functionals" in usual)]
        sample, options = _sample(self.design, "cluster" in str(part))
        sample = replace(sample, data={name: data[name][None] for name in sample.data})
        settings = {f"method.{key}": x for key, x in (usual | part).items()}
        return estimate(sample, options, {"method": config} | settings)


@cache
def accepted(case):
    """Its fit, if the method takes the design and the part, ignores neither, and does not warn."""
    try:
        fitted = case.fit()
    except SimlabError:
        return None
    keys = [f"method.{key}" for key, value in PARTS.get(case.part, {}).items() if value != "auto"]
    ignores = set(fitted.sample.roles.variables) - set(fitted.plan.roles.variables)
    idle = any(idle_settings(fitted.method, fitted.plan, keys).values())
    return None if ignores or idle or fitted.plan.warnings else fitted


def _numbers(fitted, skipped):
    """All that is free of units."""
    numbers = {
        "dimension": fitted.diagnostics.get("sieve_dim", 0),
        "converged": fitted.diagnostics["converged"],
    }
    for name, value, se, low, high in fitted.estimates():
        if name not in skipped:
            numbers[f"t ratio and interval of {name}"] = np.array([value, low, high]) / se
    for name, test, _, value, _, pvalue in fitted.tests():
        if name not in skipped:
            numbers[f"{test} and p-value of {name}"] = [np.sqrt(abs(value)), pvalue]
    for name, curve in fitted.curves().items():
        if name in skipped or "se" not in curve:
            continue
        for column in {"estimate", "band_low"} & curve.keys():
            numbers[f"{column} of {name}, over its error"] = curve[column] / curve["se"]
    return numbers


def _changes(case, fitted):
    """Each with its name and the targets that it may move. Every variable gets each factor in turn."""
    design = DESIGNS[case.design]
    free = [name for name in fitted.sample.data if name not in design.fixed.split()]
    for turn in range(3):
        factors = {x: (FAR, 1 / FAR, 1)[(turn * (1 + j // 3) + j) % 3] for j, x in enumerate(free)}
        yield f"units {factors}", {x: DATA[x] * factor for x, factor in factors.items()}, ()
    movable = [x for x in fitted.sample.data if x not in f"one d {design.anchored}".split()]
    harmless = [x for x in movable if x not in design.shifts_level.split()]
    yield f"origins of {harmless}", {x: DATA[x] + FAR for x in harmless}, ()
    if harmless != movable:
        yield f"origins of {movable}", {x: DATA[x] - FAR for x in movable}, LEVELS
    if {INDEPENDENT, CLUSTERED} & set(fitted.plan.offers):
        order = np.argsort(DATA["x"])
        yield "row order", {x: values[order] for x, values in DATA.items()}, ()


def faults(case):
    fitted = accepted(case)
    for change, columns, skipped in _changes(case, fitted):
        try:
            after = _numbers(case.fit(DATA | columns), skipped)
        except SimlabError as error:
            yield f"{case}, {change}: {error}"
            continue
        for name, before in _numbers(fitted, skipped).items():
            if not np.allclose(after[name], before, rtol=1e-3, atol=1e-3):
                yield f"{case}, {change}: {name} went from {before} to {after[name]}"
                break


def check(cases):
    assert cases, "no design accepts it; add one to DESIGNS"
    messages = [fault for case in cases for fault in faults(case)]
    assert not messages, "\n".join(messages)


@cache
def suited(method):
    return [design for design in DESIGNS if accepted(Case(method, design))]


def with_part(part, methods):
    cases = (Case(method, design, part) for method in methods for design in suited(method))
    return filter(accepted, cases)


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG_SEARCHES)) for name in names]


@pytest.mark.parametrize("method", marked(CONFIGS))
def test_a_method_has_no_hidden_scale(method):
    check([Case(method, design) for design in suited(method)])


@pytest.mark.parametrize("part", marked(PARTS))
def test_a_part_has_no_hidden_scale(part):
    quickest = ["sieve_iv", "tsls", "sieve_ls", *sorted(CONFIGS, key=LONG_SEARCHES.__contains__)]
    check(list(islice(with_part(part, dict.fromkeys(quickest)), 1)))


def test_a_densitys_band_does_not_follow_the_rounding_of_its_constant():
    check([Case("sieve_density", "density", "dim=aic")])


def test_a_shaped_fit_does_not_follow_the_rounding_of_a_far_level():
    check([Case("sieve_md", "indicator", "shape=convex")])


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_a_part_has_no_hidden_scale_in_any_method(part):
    check(list(with_part(part, CONFIGS)))
