"""Joining the shards of one study."""

import logging
from collections.abc import Sequence

from ..errors import SimlabError
from .continuity import conflict, other_results, other_versions
from .records import RESULTS_VERSION, difference
from .store import Manifest, Store

log = logging.getLogger("simlab")


def common_manifest(shards: Sequence[Store]) -> Manifest:
    """The study that all shards belong to, at the most replications that any of them aims for."""
    manifests = [shard.manifest() for shard in shards]
    first = manifests[0]
    for shard, manifest in zip(shards, manifests, strict=True):
        if manifest.results_version != RESULTS_VERSION:
            raise SimlabError(
                f"{shard.folder} {other_results(manifest)}; merge it with that version, or run it again"
            )
        reason = conflict(manifest, first)
        if not reason and (extra := sorted(set(first.reps) ^ set(manifest.reps))):
            own, other = (first, manifest) if extra[0] in first.reps else (manifest, first)
            reason = f"their grids differ ({difference([own.cells[extra[0]]], other.cells.values())})"
        if reason:
            raise SimlabError(
                f"{shard.folder} is a different study from {shards[0].folder}: {reason}; leave it out"
            )
        for name, theirs, ours in other_versions(manifest, first):
            log.warning(
                f"{shard.folder} was made with {name} version {theirs}, and {shards[0].folder} with {ours}; "
                "their replications may have been computed differently"
            )
    for doubt in [x for entry in first.code.values() for x in entry["opaque"]][:1]:
        log.warning(f"simlab cannot tell whether the shards ran the same Python, since {doubt}")
    return max(manifests, key=lambda manifest: sum(manifest.reps.values()))


def _spans(ranges: Sequence[range]) -> str:
    merged: list[range] = []
    for reps in sorted(ranges, key=lambda reps: reps.start):
        touching = merged and reps.start <= merged[-1].stop
        merged.append(range(merged[-1].start, max(merged.pop().stop, reps.stop)) if touching else reps)
    return ", ".join(f"{reps.start}-{reps.stop - 1}" for reps in merged[:8]) + ", ..." * (len(merged) > 8)


def copy_chunks(shards: Sequence[Store], store: Store, manifest: Manifest) -> None:
    """Copy every sound chunk. An overlap counts once, and a gap is an error."""
    overlaps, damaged = [], []
    for cell in manifest.reps:
        reached = 0
        chunks = [chunk for shard in shards for chunk in shard.chunks(cell)]
        for chunk in sorted(chunks, key=lambda chunk: chunk.reps.start):
            if (raw := chunk.read()) is None:
                damaged.append(chunk.path)
                continue
            if chunk.reps.start < reached:
                overlaps.append(range(chunk.reps.start, min(reached, chunk.reps.stop)))
            reached = max(reached, chunk.reps.stop)
            if store.missing(cell, chunk.reps):
                store.save(cell, chunk.reps, raw)
    if damaged:
        log.warning(f"{len(damaged)} damaged chunk(s) left out, such as {damaged[0]}")
    if overlaps:
        log.warning(f"the shards overlap in replications {_spans(overlaps)}; each counts once")
    if gaps := [gap for cell, reps in manifest.reps.items() for gap in store.missing(cell, range(reps))]:
        raise SimlabError(
            f"the shards leave a gap: replications {_spans(gaps)} are missing; merge in the shards that hold "
            f"them, or run the study's command without shard= and with out={store.folder}"
        )
