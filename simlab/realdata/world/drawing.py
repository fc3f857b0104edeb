"""How the samples of a world are to be drawn from a fit's rows. `dgp/fitted_rows.py` then draws them.

They draw single rows, whole clusters, or blocks of time. A panel's units are drawn whole, whatever the variance.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil

import numpy as np

from ...core.batch import Batch
from ...core.model.estimate import Estimate
from ...core.roles import Roles
from ...core.traits import CLUSTERED, INDEPENDENT
from ...core.within import absorbed
from ...dgp.fitted_rows import FittedRows
from ...errors import SimlabError
from ...fields import Array
from ..estimation import ROW, Fitted

_FEWEST_CLUSTERS = 5
_FEW_CLUSTERS = 30
_ROWS_PER_SHARED_EFFECT = 4
_LOST_DEPENDENCE = 0.1  # the share of a long-run variance that the joints between blocks may cost


def how_drawn(rows: FittedRows, units: str | None) -> str:
    """Return a sentence on what the samples draw."""
    if rows.starts is None:
        return "Samples draw blocks of time." if rows.block else "Samples draw single rows."
    count = len(rows.starts) - 1
    caveat = " So few give only a rough picture of their law." if count < _FEW_CLUSTERS else ""
    return f"Samples draw whole clusters of {units}, from the {count:,} in the data.{caveat}"


def draws_blocks(fitted: Fitted) -> bool:
    """Tell whether a fit is that of a single time series."""
    is_long_run = INDEPENDENT not in fitted.plan.offers and CLUSTERED not in fitted.plan.offers
    return not fitted.plan.roles.cluster and (is_long_run or bool(fitted.sample.time))


def row_order(fitted: Fitted, data: Mapping[str, Array], units: str | None) -> Array:
    """Return the order in which a world holds the batch's rows. Only that of time depends on their order in the file.

    The rows of a cluster are adjacent, and are shuffled, so that one which is cut short keeps no particular rows. But
    they follow any absorbed labels, so that all samples of a balanced panel have the same, and are fitted together.
    """
    if fitted.sample.time or draws_blocks(fitted):
        return np.argsort(fitted.batch.data[ROW][0])
    order = np.random.default_rng(0).permutation(np.lexsort(list(data.values())))
    if not units:
        return order
    return order[np.lexsort([data[name][order] for name in (*fitted.plan.roles.absorb, units)])]


def counted_within(labels: Array, starts: Array) -> Array:
    """Number the levels of a nested set from 0 in each of some adjacent clusters."""
    parts = np.split(labels, starts[1:-1])
    return np.concatenate([np.unique(part, return_inverse=True)[1] for part in parts]).astype(float)


def count_free_rows(batch: Batch, roles: Roles, units: str | None) -> int:
    """Return n less the effects that are drawn anew with the `units`. Refuse too many of the others.

    Those others are shared by a sample's copies of a row. If each has few rows, a sample is unlike the data.
    """
    swept = absorbed(batch, replace(roles, cluster=units))
    if not swept:
        return batch.n
    nested = swept.nested_rank and swept.nested_rank + 1
    free_rows, shared = batch.n - nested, swept.effects.rank - nested
    if _ROWS_PER_SHARED_EFFECT * shared > free_rows:
        raise SimlabError(
            f"{shared:,} absorbed effects {f'cut across {units} and ' if units else ''}have too few rows each to be "
            "drawn again; cluster by groups that hold them, or write a DGP with groups()"
        )
    return free_rows


def cluster_starts(clusters: Array) -> Array:
    """Return the first row of each of some adjacent clusters, and then the number of rows."""
    starts = np.flatnonzero(np.diff(clusters, prepend=np.nan, append=np.nan))
    if len(starts) <= _FEWEST_CLUSTERS:
        raise SimlabError(
            f"{len(starts) - 1} clusters are too few to draw a world from; a check needs {_FEWEST_CLUSTERS}, "
            "so write a DGP with groups()"
        )
    return starts


def row_scores(estimate: Estimate) -> Array:
    """Return each row's influence on the coefficients, ``(k, n)``."""
    return estimate.fit.influence(np.eye(estimate.coef.shape[1])[None])[0]


def block_length(series: Array) -> int:
    """Return the length b of a block, which is at least the root of n, from the most persistent of some series.

    Blocks cut the dependence at their joints. That costs an AR(1) the share ``2 rho / (1 - rho^2) / b`` of its long-run
    variance.
    """
    series = np.atleast_2d(series - series.mean(-1, keepdims=True))
    rho = np.nanmax(np.abs(np.vecdot(series[:, 1:], series[:, :-1])) / np.vecdot(series, series))
    return ceil(max(np.sqrt(series.shape[1]), 2 * rho / (1 - rho**2) / _LOST_DEPENDENCE))


def refuse_rare_dummies(roles: Roles, data: Mapping[str, Array], units: str | None) -> None:
    """Refuse regressors of which most samples would lack one. Such a sample fails.

    One that is zero outside c rows or clusters is zero throughout a sample with a probability of about exp(-c).
    """
    labels = data[units] if units else np.arange(len(next(iter(data.values()))))
    counts = {name: len(np.unique(labels[data[name] != 0])) for name in roles.linear}
    if np.prod([1 - np.exp(-count) for count in counts.values()]) < 0.5:
        rarest = min(counts, key=counts.__getitem__)
        unit = "cluster" if units else "row"
        raise SimlabError(
            f"most samples of a check would lack a regressor, as {rarest} is zero outside {counts[rarest]} "
            f"{unit}{'s' * (counts[rarest] > 1)}; absorb that category, or group its rare values"
        )
