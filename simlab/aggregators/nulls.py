"""Which cell of a sweep is the null of which. Nothing here depends on the order of the keys or of their values."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import isclose
from typing import Any

from ..runner.records import Record
from .replications import gap

Labels = Mapping[str, str]


def _law(record: Record) -> str:
    """What the samples' distribution depends on. It leaves out params such as c in alternative=c/sqrt(n)."""
    dgp: dict[str, Any] = dict(record.config["dgp"])
    if isinstance(dgp.get("draw"), Mapping):  # a Python DGP may read any param
        params = dgp.pop("params", None) or {}
        words = set(re.findall(r"\w+", json.dumps(dgp, ensure_ascii=False)))
        dgp["params"] = {name: value for name, value in params.items() if name in words}
    return json.dumps(dgp, sort_keys=True)


class Nulls:
    """For one target, over the cells with these `labels` and `records`.

    Attributes
    ----------
    key : the swept key along which power is drawn, if any moves the truth away from the null.
    """

    def __init__(self, target: str, labels: Sequence[Labels], records: Sequence[Record]) -> None:
        self._labels, self._records = labels, records
        self._gaps = [gap(record, target) for record in records]
        self._laws: dict[str, str] = {}
        varying = len(set(self._gaps)) > 1
        ranks = {key: rank for key in labels[0] if varying and (rank := self._rank(key))}
        self.key = min(ranks, key=lambda key: (ranks[key], key), default=None)
        self._switches = {key for key, rank in ranks.items() if rank[0] == 0}
        self._true_nulls = defaultdict(list)
        for cell, distance in enumerate(self._gaps):
            if distance == 0 and self._switches:
                self._true_nulls[self._design(cell)].append(cell)

    def _size(self, cell: int) -> int:
        return self._records[cell].config["dgp"]["n"]

    def _law(self, cell: int) -> str:
        record = self._records[cell]
        if record.samples not in self._laws:
            self._laws[record.samples] = _law(record)
        return self._laws[record.samples]

    def _rank(self, key: str) -> tuple[int, bool] | None:
        """None if the key leaves the gap between truth and null alone. Else the lowest rank is the best axis.

        First come the keys that switch the null between true and false, then those that only widen the gap, and
        last those that also change n or the method. Among equals, those that leave the samples' law alone lead.
        """
        along = defaultdict(list)
        for cell, labels in enumerate(self._labels):
            along[tuple(value for name, value in labels.items() if name != key)].append(cell)
        ranks = []
        for cells in along.values():
            gaps = [self._gaps[cell] or 0.0 for cell in cells]
            if not isclose(min(gaps), max(gaps), rel_tol=1e-6):
                other_test = key.startswith("method") or len(set(map(self._size, cells))) > 1
                switches = any(self._gaps[cell] == 0 for cell in cells)
                ranks.append((2 if other_test else 0 if switches else 1, len(set(map(self._law, cells))) > 1))
        return min(ranks, default=None)

    def _design(self, cell: int) -> tuple[object, ...]:
        """What a cell has in common with its null: n, and every key that does not switch the null."""
        return self._size(cell), *(x for key, x in self._labels[cell].items() if key not in self._switches)

    def null_of(self, cell: int) -> int | None:
        """The nearest cell with a true null: if possible with the same law, and then with the fewest other labels."""

        def distance(null: int) -> tuple[object, ...]:
            changes = sorted(self._labels[null].items() - self._labels[cell].items())
            return self._law(null) != self._law(cell), len(changes), changes

        return min(self._true_nulls.get(self._design(cell), ()), key=distance, default=None)
