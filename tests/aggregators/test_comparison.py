"""Simulated numbers beside the published ones."""

import numpy as np
import pytest

import simlab
from simlab.aggregators.comparison import verdict


@pytest.mark.parametrize(
    ("value", "matches"), [(0.0594, True), (0.0596, False), (0.0406, True), (0.0404, False)]
)
def test_the_match_rule(value, matches):
    """Errors of 0.001 and sqrt(8) 0.001 combine to 0.003, and half a printed unit is 0.0005."""
    assert verdict(value, 0.001, 8000, "0.050", 1000)[1] is matches


def test_a_reproduction_shows_how_close_it_is():
    results = simlab.reproduce("chen_2007/2", reps=20, jobs=1, progress=False)
    compared = results.comparison
    loose = 3 * compared.mcse * np.sqrt(1 + 20 / 400) + 0.00005 > compared.published.abs()
    assert 0 < loose.sum() == results.tables["chen_2007_2"].count(r"\circ}") < len(compared)
    drawn = np.concatenate([x.get_ydata() for x in results.figures["closeness"].axes[0].lines[1:]])
    assert sorted(drawn) == sorted(compared.z.clip(-6, 6))
