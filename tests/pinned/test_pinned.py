"""No result moves by more than rounding within one version of the results, and no random draw moves at all."""

from functools import cache

import pytest

from tests.pinned.studies import STUDIES, recorded

recorded = cache(recorded)


def marked(name):
    is_long = name.startswith("gallery/") or name.endswith("/stated")
    return pytest.param(name, marks=[pytest.mark.slow] * is_long)


@pytest.mark.parametrize("name", [marked(name) for name in STUDIES])
def test_the_numbers_are_those_on_record(name):
    numbers, expected = STUDIES[name](), recorded()[name]
    tolerance = 1e-3 if "paper/hsu_kuan" in name else 1e-5  # where its coarse local searches stop
    assert numbers == pytest.approx(expected, rel=tolerance, abs=1e-8)
    draws = [key for key in expected if key.startswith("draw of ")]
    assert [numbers[key] for key in draws] == pytest.approx([expected[key] for key in draws], rel=1e-11)
