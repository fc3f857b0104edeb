"""Whether the code and the packages are those that made a store, and if not, what has changed."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from ..errors import SimlabError
from ..settings import flatten
from ..user.identity import PYTHON, changes, continue_from, is_vouched
from .options import Execution
from .records import RESULTS_VERSION, Record, difference
from .store import Manifest, Store

_OUTPUTS = ("summary.csv", "comparison.csv", "estimates.csv", "report.html")
VOUCH = "or add same_code=true if the code computes what it did"
_NO_PART_IN_RESULTS = ("pyarrow", "joblib")

log = logging.getLogger("simlab")


def continuing(options: Execution) -> None:
    """Comes before a study's cells are made, so that the user's Python gets the names that it has in `out`."""
    with suppress(SimlabError, OSError):  # whatever is wrong with the folder is said when it is claimed
        if options.out and (store := Store(options.out)).holds_python():
            continue_from(store.manifest().code, options.same_code)


def python_in(record: Record) -> dict[str, str]:
    """The descriptions of a cell's Python objects, by their keys."""
    found: dict[str, str] = {}
    for key, value in flatten(record.config).items():
        items = dict(enumerate(value)) if isinstance(value, list) else {None: value}
        found |= {key + f"[{j}]" * (j is not None): x for j, x in items.items() if str(x).startswith(PYTHON)}
    return found


def edited(old: Manifest, new: Manifest, added: Sequence[Record], dropped: Sequence[Record]) -> str | None:
    """What has changed in the Python of the first added cell, if a dropped one has a function of that name."""
    before = [pair for record in dropped for pair in python_in(record).items()]
    for key, ours in python_in(added[0]).items():
        namesakes = [
            x for place, x in before if place == key and x.partition("#")[0] == ours.partition("#")[0]
        ]
        if ours not in new.code or ours in namesakes:
            continue
        if namesakes:
            parts = new.code[ours]["parts"]
            theirs = max(
                (old.code[x]["parts"] for x in namesakes), key=lambda x: len(x.items() & parts.items())
            )
            pythons = [x.versions["python"].rpartition(".")[0] for x in (old, new)]
            what = (
                changes(theirs, parts) if len(set(pythons)) == 1 else f"Python {' to '.join(pythons)} changed"
            )
            return f"{key} is not the {ours.removeprefix(PYTHON).partition('#')[0]} that made it ({what})"
    return None


def unverified(old: Manifest, new: Manifest) -> str | None:
    """Why code that looks like the stored one may not be it."""
    doubts = [doubt for name, entry in new.code.items() if name in old.code for doubt in entry["opaque"]]
    if doubts and not is_vouched():
        return f"simlab cannot tell whether your Python has changed, since {doubts[0]}"
    return None


def warn_of_filters(store: Store, old: Manifest, new: Manifest) -> None:
    pairs = {(tuple(old.code[x]["errors"]), tuple(new.code[x]["errors"])) for x in new.code.keys() & old.code}
    for theirs, ours in sorted(pair for pair in pairs if pair[0] != pair[1])[:1]:
        log.warning(
            f"the warnings that fail a replication were {', '.join(theirs) or 'none'} for {store.folder}, "
            f"and are {', '.join(ours) or 'none'} now"
        )


def other_results(manifest: Manifest) -> str:
    """Why a store with another version of the results takes no replication of this one."""
    return (
        f"was made by simlab {manifest.versions.get('simlab', '')}, whose results (version {manifest.results_version}) "
        f"may differ from this one's (version {RESULTS_VERSION})"
    )


def other_versions(old: Manifest, new: Manifest) -> Iterator[tuple[str, str, str]]:
    """Each package that can move a result and that differs, with both versions."""
    for name, ours in new.versions.items():
        if name not in _NO_PART_IN_RESULTS and (theirs := old.versions.get(name, ours)) != ours:
            yield name, theirs, ours


def conflict(old: Manifest, new: Manifest) -> str | None:
    """Why two manifests are different studies. A study may grow or shrink, but not change."""
    if old.command != new.command:
        return f"it was made by simlab {old.command}"
    if new.command == "reproduce":
        for name, theirs, ours in (
            ("seed", old.seed, new.seed),
            ("reading", *(m.study["reading"] for m in (old, new))),
        ):
            if theirs != ours:
                return f"{name} is {theirs} there and {ours} here"
        theirs, ours = ({x["id"]: x["cells"] for x in manifest.study["exhibits"]} for manifest in (old, new))
        pairs = [(set(theirs[name]), set(theirs[name]), set(ours[name])) for name in ours if name in theirs]
    else:
        pairs = [(set(old.cells), set(old.reps), set(new.reps))]
    for stored, last, wanted in pairs:
        added, dropped = sorted(wanted - stored), sorted(last - wanted)
        if added and dropped:
            records = [new.cells[cell] for cell in added], [old.cells[cell] for cell in dropped]
            return edited(old, new, *records) or difference(*records)
    return None


def _compatible(store: Store, manifest: Manifest) -> Manifest | None:
    """The store's manifest, if it has one and may take this study."""
    if store.folder.exists() and not store.folder.is_dir():
        raise SimlabError(f"out={store.folder} is a file; name a folder")
    if not store.exists():
        for name in () if (store.folder / "store").is_dir() else _OUTPUTS:
            if (store.folder / name).exists():
                raise SimlabError(
                    f"out={store.folder} holds a {name} that is not this study's; choose another"
                )
        return None
    old = store.manifest()
    if old.results_version != RESULTS_VERSION:
        raise SimlabError(
            f"out={store.folder} {other_results(old)}, and the two are never mixed; "
            "choose another out (simlab report still reads this one)"
        )
    if reason := conflict(old, manifest):
        fix = "choose another out" + f", {VOUCH}" * reason.endswith(" changed)")
        raise SimlabError(f"out={store.folder} holds a different study: {reason}; {fix}")
    if doubt := unverified(old, manifest):
        raise SimlabError(f"out={store.folder}: {doubt}; choose another out, {VOUCH}")
    return old


@contextmanager
def claimed(store: Store, manifest: Manifest) -> Iterator[Manifest]:
    """Lock the store and record the study in it. A refusal leaves the folder untouched."""
    _compatible(store, manifest)
    with store.locked():
        if old := _compatible(store, manifest):
            for name, theirs, ours in other_versions(old, manifest):
                log.warning(
                    f"{store.folder} was made with {name} version {theirs}, and this is {ours}; "
                    "new replications may be computed differently"
                )
            warn_of_filters(store, old, manifest)
            cells, code = old.cells | manifest.cells, old.code | manifest.code
            manifest = replace(manifest, cells=cells, code=code, versions=manifest.versions | old.versions)
        store.save_manifest(manifest)
        store.discard_damaged(manifest.reps)
        yield manifest
