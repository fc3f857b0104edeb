"""Joining the shards of one study.

Each shard is a store with the whole study's manifest, and a share of each cell's replications. A merge checks
that the manifests agree, and copies the chunks as they are. Unlike a resumed run it allows no difference in the
cells, not even an edited estimator, since each cell needs replications from every shard.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import SimlabError
from .continuity import (
    conflict,
    descriptions_in_use,
    estimator_edits,
    first_doubt,
    other_results,
    other_versions,
)
from .records import RESULTS_VERSION, difference
from .store import Manifest, Store

_MOST_SPANS = 8  # of replications, in a message

log = logging.getLogger("simlab")


def common_manifest(shards: Sequence[Store]) -> Manifest:
    """Return the manifest of the study that all shards belong to, with the most replications that any aims for."""
    manifests = [shard.manifest() for shard in shards]
    first = manifests[0]
    for shard, manifest in zip(shards, manifests, strict=True):
        if manifest.results_version != RESULTS_VERSION:
            raise SimlabError(
                f"{shard.folder} {other_results(manifest)}; merge it with that version, or run it again"
            )
        refusal = f"{shard.folder} is a different study from {shards[0].folder}"
        for changed in estimator_edits(manifest, first).values():
            raise SimlabError(
                f"{refusal}: {changed[0].as_refusal()}; run each shard again with one version, or leave it out"
            )
        reason = conflict(manifest, first) or _grid_difference(manifest, first)
        if reason:
            raise SimlabError(f"{refusal}: {reason}; leave it out")
        for package, version, first_version in other_versions(manifest, first):
            log.warning(
                f"{shard.folder} was made with {package} version {version}, and {shards[0].folder} with "
                f"{first_version}; their replications may have been computed differently"
            )
    doubt = first_doubt(first, descriptions_in_use(first))
    if doubt:
        log.warning(f"simlab cannot tell whether the shards ran the same Python, since {doubt}")
    largest = max(manifests, key=lambda manifest: sum(manifest.reps.values()))
    records = dict(largest.cells)
    for manifest in manifests:  # one shard may have explained the study for all
        records |= {cell: record for cell, record in manifest.cells.items() if record.is_explained}
    return replace(largest, cells=records)


def _grid_difference(one: Manifest, other: Manifest) -> str | None:
    """Describe a cell that only one of two studies has, or return None if they have the same cells."""
    unshared = one.reps.keys() ^ other.reps.keys()
    if not unshared:
        return None
    cell = min(unshared)
    having, lacking = (one, other) if cell in one.reps else (other, one)
    records = [lacking.cells[name] for name in lacking.reps]
    return f"their grids differ ({difference([having.cells[cell]], records)})"


def copy_chunks(shards: Sequence[Store], store: Store, manifest: Manifest) -> None:
    """Copy every sound chunk of the study's cells into a store. An overlap counts once, and a gap is an error."""
    overlaps: list[range] = []
    damaged: list[Path] = []
    gaps: list[range] = []
    for cell, reps in manifest.reps.items():
        chunks = [chunk for shard in shards for chunk in shard.chunks(cell)]
        reached = 0
        for chunk in sorted(chunks, key=lambda chunk: chunk.reps.start):
            content = chunk.read()
            if content is None:
                damaged.append(chunk.path)
                continue
            if chunk.reps.start < reached:
                overlaps.append(range(chunk.reps.start, min(reached, chunk.reps.stop)))
            reached = max(reached, chunk.reps.stop)
            if store.missing(cell, chunk.reps):
                store.save(cell, chunk.reps, content)
        gaps += store.missing(cell, range(reps))

    if damaged:
        log.warning(f"{len(damaged)} damaged chunk(s) left out, such as {damaged[0]}")
    if overlaps:
        log.warning(f"the shards overlap in replications {_list_spans(overlaps)}; each counts once")
    if gaps:
        raise SimlabError(
            f"the shards leave a gap: replications {_list_spans(gaps)} are missing; merge in the shards that hold "
            f"them, or run the study's command without shard= and with out={store.folder}"
        )


def _list_spans(ranges: Sequence[range]) -> str:
    """Write ranges of replications as ``0-99, 300-399``, joining those that touch."""
    spans: list[range] = []
    for reps in sorted(ranges, key=lambda reps: reps.start):
        if spans and reps.start <= spans[-1].stop:
            spans[-1] = range(spans[-1].start, max(spans[-1].stop, reps.stop))
        else:
            spans.append(reps)
    texts = [f"{span.start}-{span.stop - 1}" for span in spans[:_MOST_SPANS]]
    if len(spans) > _MOST_SPANS:
        texts.append("...")
    return ", ".join(texts)
