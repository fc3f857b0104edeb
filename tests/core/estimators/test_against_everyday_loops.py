"""The benchmarks' loops and simlab compute the same numbers, so their times can be compared."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.everyday import STUDIES
from simlab import seeding
from tests.helpers import pairs


class SamePicks:
    """Resamples the observations that simlab does in one replication."""

    def __init__(self, rep):
        self.rng = seeding.generators(0, seeding.METHOD, rep, rep + 1)[0]

    def integers(self, n, size):
        return (self.rng.random(size) * n).astype(int)


def in_folds(sample):
    """simlab deals the rows in the order of the instrument, and the loop cuts them into blocks."""
    order = np.argsort(sample["w"]).reshape(-1, 5).T.ravel()
    return {name: x[order] for name, x in sample.items()}


# The adaptive loop draws other normals, and test_adaptive.py holds it against simlab.
@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    "study", [x for x in STUDIES if "adaptive" not in x.name], ids=lambda study: study.loop.__name__
)
def test_loop_agrees_with_simlab(study):
    for rep, (sample, row) in enumerate(pairs(study.run(4))):
        plain = study.loop(in_folds(sample) if "cross" in study.name else sample, SamePicks(rep))
        assert_allclose([row[name] for name in study.columns], plain, rtol=1e-5, atol=1e-6)
