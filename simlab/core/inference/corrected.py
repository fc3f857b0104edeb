"""What a bias correction that combines two fits needs of the criterion, and the tests that it rules out."""

from collections.abc import Collection

from ...errors import SimlabError
from ...fields import Trait
from ..model.model import Model
from ..tests.choice import TestChoice
from ..traits import DISTANCE, ORDINARY, REFITS, require

TWO_FITS = Trait(
    "sieve_ls or sieve_iv, without a penalty, weighting, shape or smoother",
    "use method.bias_correction=higher_order",
)


def check_correction(model: Model, offers: Collection[Trait], testing: TestChoice) -> None:
    """Refuse such a correction for any other criterion, and with a test that needs one criterion or one sieve."""
    if not model.has_two_fits:
        return
    setting = f"method.bias_correction={model.correction}"
    require(setting, [TWO_FITS], offers)
    tests = [*testing.selected, testing.inverted_test]
    unsuited = [test.name for test in tests if {DISTANCE, ORDINARY, REFITS} & set(test.needs)]
    unsuited += testing.shapes
    if unsuited:
        raise SimlabError(
            f"{setting} combines two fits, and so has no {unsuited[0]} test; keep to wald, or {TWO_FITS.fix}"
        )
