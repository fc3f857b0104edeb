"""The architecture page's new variance, test and criterion, each registered as its file would be."""

import re
import sys
from types import ModuleType
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from simlab.core.method import METHODS
from simlab.core.tests.base import TESTS
from simlab.core.variances.base import VARIANCES
from tests.core import test_battery as battery
from tests.helpers import ROOT, pairs, study

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
PARTS = {"variance=blocks": {"variance": "blocks"}, "tests=bonferroni": {"tests": ["bonferroni"]}}


@pytest.fixture(scope="module", autouse=True)
def registered():
    files = re.findall(
        r"^`(simlab/core/(?:variances|tests|estimators)/\w+)\.py`.*?^```python\n(.*?)^```", PAGE, re.S | re.M
    )
    assert len(files) == 3
    configs = patch.dict(battery.CONFIGS, {"expectile": {"name": "expectile"}})
    with (
        patch.dict(METHODS),
        patch.dict(TESTS),
        patch.dict(VARIANCES),
        patch.dict(battery.PARTS, PARTS),
        configs,
    ):
        for path, code in files:
            name = path.replace("/", ".")
            module = sys.modules[name] = ModuleType(name)
            module.__package__ = name.rpartition(".")[0]
            exec(code, vars(module))
        yield


@pytest.mark.parametrize("part", PARTS)
def test_the_new_parts_pass_the_battery_with_other_criteria(part):
    for method in ("expectile", "sieve_iv", "sieve_m"):
        battery.check([next(battery.with_part(part, [method]))])


def test_together_they_give_the_right_numbers():
    draw = {"x": "ar1(0.5)", "z": "normal()", "y": "x - z + ar1(0.5)"}
    dgp = {"n": 160, "draw": draw, "roles": {"outcome": "y", "linear": {"x": 1, "z": -1}}}
    settings = {"method.variance": "blocks", "method.blocks.count": 4, "method.tests": ["wald", "bonferroni"]}
    for sample, row in pairs(study(dgp, "expectile", 2, settings)):
        x, y = np.c_[sample["x"], sample["z"], np.ones(160)], sample["y"]

        def scores(b, x=x, y=y):
            return x * (np.abs(0.75 - (y < x @ b)) * (y - x @ b))[:, None]

        b = optimize.root(lambda b: scores(b).sum(0), np.zeros(3), tol=1e-12).x
        influence = scores(b) @ np.linalg.inv(x.T @ (x * np.abs(0.75 - (y < x @ b))[:, None]))
        se = np.sqrt(4 * influence[:, 0].reshape(4, -1).sum(1).var(ddof=1))
        assert_allclose(
            [row["x/estimate"], row["x/se"], row["x/bonferroni.value"]], [b[0], se, abs(b[0] - 1) / se]
        )
