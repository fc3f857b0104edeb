"""What a store remembers of a cell, and how the cells of two studies differ.

A report is made from records and stored replications alone, so it needs neither the DGP nor the method.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import shorten
from ..settings import flatten

FORMAT = 3  # of the store's files
RESULTS_VERSION = 3  # a release that changes any result, or any default, raises it

Limits = dict[str, dict[str, list[float]]]  # target -> quantity -> its value and its standard error


@dataclass(frozen=True)
class Record:
    """All that is needed to summarise a cell's replications or to run one again, as JSON values.

    Attributes
    ----------
    config
        The cell's dgp, method, seed, alternative and h0, with every default filled in.
    samples
        A name that is the same for cells which see the same samples.
    truths, nulls
        Each target's true value, and its value under the null hypothesis.
    tests
        The names of the tests.
    curves
        Each curve's ``arguments``, ``points``, ``weights`` and ``truth``.
    truth_errors
        The standard errors of those true values that come from a census.
    format
        The format of the simlab that last ran the cell. Format 1 did not record it.
    is_series, clusters, unclustered
        Whether the rows that the method sees are one time series; the variables by which it would cluster them; and
        any others whose groups share draws that it does not absorb.
    limits
        What the method converges to, if the study is explained: a target's ``pseudo_true`` value, ``sieve_bias``
        and ``asymptotic_sd``, and the ``ill_posedness``.
    unexplained
        Why the cell lacks some or all of those, if they were sought.
    unbounded
        The variables whose range in a sample shapes the estimate and has no limit. The census held it fixed.
    """

    config: dict[str, Any]
    samples: str
    truths: dict[str, float]
    nulls: dict[str, float]
    tests: list[str]
    curves: dict[str, dict[str, Any]]
    truth_errors: dict[str, float] = field(default_factory=dict)
    format: int = 1
    is_series: bool = False
    clusters: list[str] = field(default_factory=list)
    unclustered: list[str] = field(default_factory=list)
    limits: Limits = field(default_factory=dict)
    unexplained: str = ""
    unbounded: list[str] = field(default_factory=list)

    @property
    def is_explained(self) -> bool:
        """Whether its limits were sought."""
        return bool(self.limits or self.unexplained)


def difference(new: Iterable[Record], old: Iterable[Record]) -> str:
    """Name a setting that sets the first of the `new` cells apart from the nearest `old` one, with both values."""
    new_settings = flatten(next(iter(new)).config)
    comparisons = [_changes(new_settings, flatten(record.config)) for record in old]
    changes = min(comparisons, key=len, default=[])
    for change in changes:
        if change.startswith(("seed ", "method.name ")):  # which explain any others
            return change
    return changes[0] if changes else "the order of its equations or settings differs"


def _changes(new: Mapping[str, Any], old: Mapping[str, Any]) -> list[str]:
    def shown(settings: Mapping[str, Any], key: str) -> str:
        return shorten(settings[key], 80) if key in settings else "not set"

    return [
        f"{key} is {shown(old, key)} there and {shown(new, key)} here"
        for key in dict.fromkeys([*new, *old])
        if new.get(key, {}) != old.get(key, {})
    ]
