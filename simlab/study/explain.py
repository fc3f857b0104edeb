"""The key `explain`: whether a study's cells get their limits, from which the report tells why intervals miss."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..aggregators.measures import rests_on_census
from ..config.access import texts
from ..errors import SimlabError
from ..log import log
from ..runner.cells import Cell
from ..runner.options import RunOptions
from ..runner.records import Record
from ..runner.store import Store
from ..settings import flatten
from .limits import SERVED, with_limits


def explained_records(
    cells: Sequence[Cell], all_records: Mapping[str, Record], options: RunOptions, tree: Mapping[str, Any]
) -> dict[str, Record]:
    """Return the cells' records, with their limits if the study is to be explained.

    Without the key, it is if the study's `tree` names such a statistic, if the store in `out` is explained, or if a
    sieve's dimension varies in a study that does not just rerun a printed table. The limits that the store holds are
    not computed again.
    """
    records = {cell.id: all_records[cell.id] for cell in cells}
    named = min(filter(rests_on_census, texts(tree)), default=None)
    if options.explain is False:
        if named:
            raise SimlabError(f"{named} needs explain=true; set it, or leave that statistic out")
        return records

    stored = {
        cell: record for cell, record in _stored(options).items() if cell in records and record.is_explained
    }
    is_asked = bool(options.explain or named)
    is_usual = not tree.get("published") and _dimension_varies(records.values())
    if not (is_asked or stored or is_usual):
        return records
    wanted = [cell for cell in cells if is_asked or cell.method.name in SERVED]
    for cell, record in stored.items():
        records[cell] = replace(
            records[cell], limits=record.limits, unexplained=record.unexplained, unbounded=record.unbounded
        )
    records |= with_limits(
        [cell for cell in wanted if not records[cell.id].limits], records, options.progress
    )
    if is_asked:
        reasons = [record.unexplained for record in records.values() if record.unexplained]
        for reason in dict.fromkeys(reasons):
            count = reasons.count(reason)
            log.warning(
                f"there is no sieve_bias or asymptotic_sd in {count:,} of {len(records):,} cells: {reason}"
            )
    return records


def _stored(options: RunOptions) -> Mapping[str, Record]:
    with suppress(SimlabError, OSError):  # whatever is wrong with the folder is said when it is claimed
        if options.out:
            return Store(options.out).manifest().cells
    return {}


def _dimension_varies(records: Iterable[Record]) -> bool:
    """Tell whether any sieve of one method has different dimensions in two cells."""
    dims = defaultdict(set)
    for record in records:
        method = record.config["method"]
        for key, value in flatten(method).items():
            if key.endswith("sieve.dim"):
                dims[method["name"], key].add(value)
    return any(len(values) > 1 for values in dims.values())
