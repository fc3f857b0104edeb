"""Whether the code and the packages are those that made a store, and if not, what has changed."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ..core.errors import SimlabError
from ..settings import flatten
from ..user.identity import PYTHON, changes, continue_from, is_vouched
from .options import Execution
from .records import RESULTS_VERSION, Record
from .store import Manifest, Store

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
