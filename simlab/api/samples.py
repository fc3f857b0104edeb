"""Drawing a single data set from a DGP."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..aggregators.document import Sheet
from ..config.access import Access
from ..runner.options import SampleOptions, read_options
from ..study.cell_factory import CellFactory
from ..study.replay import data_sheet
from ..user.identity import identifying
from .views import frame

if TYPE_CHECKING:
    from pandas import DataFrame


def sample(
    dgp: Any, *, settings: Mapping[str, Any] | None = None, seed: int = 0, rep: int = 0
) -> "DataFrame":
    """One data set: the one that replication `rep` of a study with this `seed` sees."""
    return frame(sample_sheet({"dgp": dgp, **(settings or {}), "seed": seed, "rep": rep}))


@identifying()
def sample_sheet(settings: Mapping[str, Any]) -> Sheet:
    options = read_options(SampleOptions, settings, ("dgp",))
    design = {key: value for key, value in settings.items() if key.partition(".")[0] == "dgp"}
    designer = CellFactory(access=Access(settings))
    return data_sheet(designer.population(design).process, options.seed, options.rep)
