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
    """Draw one data set: the one that replication `rep` of a study with this `seed` sees.

    Parameters
    ----------
    dgp : str, path, mapping or callable
        A config's name or path, a mapping with the same keys, or a function ``(rng, n, **params)``.
    settings : mapping, optional
        Values of the DGP by dotted key, such as ``{"dgp.n": 250}``.
    seed : int, default 0
        The seed of the study.
    rep : int, default 0
        The replication, counting from 0.

    Returns
    -------
    pandas.DataFrame
        One row for each observation, and one column for each variable of the DGP, observed or not.

    Raises
    ------
    SimlabError
        If the DGP or a setting is not valid.

    Examples
    --------
    >>> data = simlab.sample("npiv", settings={"dgp.n": 250}, rep=3)
    """
    return frame(sample_sheet({"dgp": dgp, **(settings or {}), "seed": seed, "rep": rep}))


@identifying()
def sample_sheet(settings: Mapping[str, Any]) -> Sheet:
    """Draw the data set that the keys of `simlab sample` describe, as a header and rows."""
    options = read_options(SampleOptions, settings, ("dgp",))
    dgp_settings = {key: value for key, value in settings.items() if key.partition(".")[0] == "dgp"}
    population = CellFactory(access=Access(settings)).population(dgp_settings)
    return data_sheet(population.process, options.seed, options.rep)
