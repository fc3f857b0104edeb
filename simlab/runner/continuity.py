"""Whether a study may go on in a folder that already holds a store.

A cell's name is a digest of all that decides its replications, the user's Python included, and each chunk lies
under its cell's name. So different settings or code can never be mixed. What is left to decide here is whether
the user means to go on with the stored study, or has given the same `out` to another one by mistake.

- A study may grow or shrink. One that would both gain and lose cells is another study, and is refused.
- A Python estimator may be edited. Its cells then get new names and start anew, while the other cells go on.
  The old cells stay in the store, unreported, and are taken up again if the edit is undone.
- An edited Python DGP changes the samples of every cell, so it makes another study.

`continuing` comes before the study's cells are made, and `claimed` after.
"""

import json
import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from ..errors import SimlabError
from ..user.identity import PYTHON, changes, common_parts, continue_from, described_name, is_vouched
from .options import Execution
from .records import RESULTS_VERSION, Record, difference
from .store import Manifest, Store

_REPORT_FILES = ("summary.csv", "comparison.csv", "estimates.csv", "report.html")
_VOUCH = "or add same_code=true if the code computes what it did"
_NO_PART_IN_RESULTS = ("pyarrow", "joblib")
_DESCRIPTION = re.compile(rf'"{PYTHON}[^"]*#[0-9a-f]{{16}}"')  # of a Python object, in JSON
_BEFORE_AN_EDIT = "before an estimator was edited: "

log = logging.getLogger("simlab")  # these warnings are about the folder, so a report does not repeat them


def continuing(options: Execution) -> None:
    """Let the user's Python take the descriptions that it has in the store in `out`, if there is one."""
    if not options.out:
        return
    with suppress(SimlabError, OSError):  # whatever is wrong with the folder is said when it is claimed
        store = Store(options.out)
        if store.holds_python():
            manifest = store.manifest()
            continue_from(manifest.code, options.same_code, latest=descriptions_in_use(manifest))


@contextmanager
def claimed(store: Store, manifest: Manifest) -> Iterator[Manifest]:
    """Lock a store, record a study in it, and yield the manifest that it then has.

    A refusal leaves the folder untouched. So the check comes both before the lock, which makes a file, and
    under it, since another process may have written meanwhile.
    """
    _compatible_manifest(store, manifest)
    with store.locked():
        stored = _compatible_manifest(store, manifest)
        if stored:
            manifest = _continued(store, stored, manifest)
        store.save_manifest(manifest)
        store.discard_damaged(manifest.reps)
        yield manifest


def _compatible_manifest(store: Store, new: Manifest) -> Manifest | None:
    """Return the store's manifest, or None if it has none. Refuse a folder that cannot take the `new` study."""
    folder = store.folder
    if folder.exists() and not folder.is_dir():
        raise SimlabError(f"out={folder} is a file; name a folder")
    if not store.exists():
        if not (folder / "store").is_dir():
            for name in _REPORT_FILES:
                if (folder / name).exists():
                    raise SimlabError(f"out={folder} holds a {name} that is not this study's; choose another")
        return None

    old = store.manifest()
    if old.results_version != RESULTS_VERSION:
        raise SimlabError(
            f"out={folder} {other_results(old)}, and the two are never mixed; "
            "choose another out (simlab report still reads this one)"
        )
    reason = conflict(old, new)
    if reason:
        is_about_code = reason.endswith(" changed)")
        fix = f"choose another out, {_VOUCH}" if is_about_code else "choose another out"
        raise SimlabError(f"out={folder} holds a different study: {reason}; {fix}")
    doubt = first_doubt(new, [description for description in new.code if description in old.code])
    if doubt and not is_vouched():
        raise SimlabError(
            f"out={folder}: simlab cannot tell whether your Python has changed, since {doubt}; "
            f"choose another out, {_VOUCH}"
        )
    return old


def _continued(store: Store, old: Manifest, new: Manifest) -> Manifest:
    """Say what has changed since the last run, and return the new manifest with all that the old one knew."""
    for package, old_version, new_version in other_versions(old, new):
        log.warning(
            f"{store.folder} was made with {package} version {old_version}, and this is {new_version}; "
            "new replications may be computed differently"
        )
    _warn_of_filters(store, old, new)
    study = new.study
    edits = estimator_edits(old, new)
    if edits:
        log.warning(_edit_notice(store, edits, old.cells))
        # A report repeats the warnings of earlier runs, and these may be about the code that was replaced.
        earlier = study.get("later_warnings", [])
        marked = [_BEFORE_AN_EDIT + text.removeprefix(_BEFORE_AN_EDIT) for text in earlier]
        study = study | {"later_warnings": list(dict.fromkeys(marked))}
    return replace(
        new,
        study=study,
        cells=old.cells | new.cells,
        code=old.code | new.code,
        versions=new.versions | old.versions,
    )


# Different studies


def conflict(old: Manifest, new: Manifest) -> str | None:
    """Say why two manifests are different studies, or return None if the `new` one may continue the `old`."""
    if old.command != new.command:
        return f"it was made by simlab {old.command}"
    if new.command != "reproduce":
        return _replacement(old, new, stored=old.cells, last=old.reps, wanted=new.reps)

    if old.seed != new.seed:
        return f"seed is {old.seed} there and {new.seed} here"
    if old.study["reading"] != new.study["reading"]:
        return f"reading is {old.study['reading']} there and {new.study['reading']} here"
    # A store of reproductions may take other tables, so each is compared only with itself.
    old_cells = {exhibit["id"]: exhibit["cells"] for exhibit in old.study["exhibits"]}
    for exhibit in new.study["exhibits"]:
        before = old_cells.get(exhibit["id"], [])
        reason = _replacement(old, new, stored=before, last=before, wanted=exhibit["cells"])
        if reason:
            return reason
    return None


def _replacement(
    old: Manifest, new: Manifest, stored: Collection[str], last: Collection[str], wanted: Collection[str]
) -> str | None:
    """Say what differs if the `wanted` cells both add to those `stored` and drop some of the `last` run's.

    A cell whose estimator was only edited is neither added nor dropped.
    """
    stored_designs = {_design(old, cell) for cell in stored}
    wanted_designs = {_design(new, cell) for cell in wanted}
    added = [cell for cell in sorted({*wanted} - {*stored}) if _design(new, cell) not in stored_designs]
    dropped = [cell for cell in sorted({*last} - {*wanted}) if _design(old, cell) not in wanted_designs]
    if not (added and dropped):
        return None

    record = new.cells[added[0]]
    dropped_records = [old.cells[cell] for cell in dropped]
    for change in _code_changes(old, dropped_records, new, record):
        if change.key.startswith("dgp.") or change.is_of_interpreter:
            return change.as_refusal()
    return difference([_without_digests(record)], map(_without_digests, dropped_records))


def _design(manifest: Manifest, cell: str) -> str:
    """Return a key that two cells share if they differ at most by an edit of their Python estimator.

    Under another minor version of Python all code compiles differently. That is no edit, so the key tells it.
    """
    record = manifest.cells[cell]
    if record.config["method"].get("name") != "python":
        return cell
    settings = {key: value for key, value in _without_digests(record).config.items() if key != "dgp"}
    entry = manifest.code.get(record.config["method"]["function"], {})
    return json.dumps([record.samples, settings, entry.get("python")])


def _without_digests(record: Record) -> Record:
    """Return a record in which the method's Python objects go by their names alone."""
    method = json.dumps(record.config["method"])
    method = _DESCRIPTION.sub(lambda description: description[0].rpartition("#")[0] + '"', method)
    return replace(record, config=record.config | {"method": json.loads(method)})


# Edited code


@dataclass(frozen=True)
class CodeChange:
    """How a Python object among a cell's settings differs from its namesake in a store.

    Attributes
    ----------
    key, name : the setting, such as ``method.function``, and the object's name.
    what : a phrase such as ``robust.centre changed``.
    is_of_interpreter : whether the version of Python differs, which hides any edit.
    """

    key: str
    name: str
    what: str
    is_of_interpreter: bool

    def as_refusal(self) -> str:
        """Word it as the reason why a store holds another study."""
        return f"{self.key} is not the {self.name} that made it ({self.what})"


def estimator_edits(old: Manifest, new: Manifest) -> dict[str, list[CodeChange]]:
    """Find the `new` study's cells that replace one of the `old` study's by an edit, each with what changed."""
    replaced = defaultdict(list)
    for cell in old.reps:
        if cell not in new.reps:
            replaced[_design(old, cell)].append(old.cells[cell])
    edits = {}
    for cell in new.reps:
        if cell not in old.reps:
            predecessors = replaced.get(_design(new, cell), [])
            changed = _code_changes(old, predecessors, new, new.cells[cell])
            if changed:
                edits[cell] = changed
    return edits


def _code_changes(
    old: Manifest, predecessors: Sequence[Record], new: Manifest, record: Record
) -> list[CodeChange]:
    """Compare each Python object of a new cell with the likeliest of its namesakes in some old cells."""
    old_objects = [python_in(predecessor) for predecessor in predecessors]
    changed = []
    for key, description in python_in(record).items():
        name = described_name(description)
        at_key = [objects[key] for objects in old_objects if objects.get(key) in old.code]
        namesakes = [old.code[candidate] for candidate in at_key if described_name(candidate) == name]
        if description in at_key or description not in new.code or not namesakes:
            continue
        after = new.code[description]
        before = max(namesakes, key=lambda entry: common_parts(entry["parts"], after["parts"]))
        is_of_interpreter = before.get("python", after["python"]) != after["python"]
        if is_of_interpreter:
            what = f"Python {before['python']} to {after['python']} changed"
        else:
            what = changes(before["parts"], after["parts"])
        changed.append(CodeChange(key, name, what, is_of_interpreter))
    return changed


def _edit_notice(store: Store, edits: dict[str, list[CodeChange]], stored: Collection[str]) -> str:
    """Say in one line which estimators were edited, and what becomes of their cells."""
    distinct = dict.fromkeys(f"{change.name} ({change.what})" for cell in edits.values() for change in cell)
    restored = sum(cell in stored for cell in edits)
    fates = []
    if restored < len(edits):
        fates.append(f"{_count_of_cells(len(edits) - restored)} will start anew")
    if restored:
        fates.append(f"{_count_of_cells(restored)} will go on from an earlier run of this very code")
    return (
        f"you have edited {' and '.join(distinct)}, so {' and '.join(fates)}; "
        f"the other version's replications stay in {store.folder}, and are not reported"
    )


def _count_of_cells(count: int) -> str:
    return "1 cell" if count == 1 else f"{count:,} cells"


def python_in(record: Record) -> dict[str, str]:
    """Return the descriptions of the Python objects among a cell's settings, by their keys."""
    descriptions: dict[str, str] = {}
    for key, value in record.config.items():
        descriptions.update(_descriptions_under(key, value))
    return descriptions


def _descriptions_under(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _descriptions_under(f"{key}.{name}", item)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _descriptions_under(f"{key}[{index}]", item)
    elif isinstance(value, str) and value.startswith(PYTHON):
        yield key, value


def descriptions_in_use(manifest: Manifest) -> list[str]:
    """List the descriptions in a study's cells. Its manifest also keeps those of earlier versions."""
    if not manifest.code:
        return []
    in_use: set[str] = set()
    for cell in manifest.reps:
        in_use.update(python_in(manifest.cells[cell]).values())
    return [description for description in manifest.code if description in in_use]


def first_doubt(manifest: Manifest, descriptions: Iterable[str]) -> str | None:
    """Name something in the described objects that could not be looked into, and so may hide a change."""
    for description in descriptions:
        opaque = manifest.code[description]["opaque"]
        if opaque:
            return opaque[0]
    return None


# Other versions and filters


def other_results(manifest: Manifest) -> str:
    """Say why a store with another version of the results takes no replication of this one."""
    return (
        f"was made by simlab {manifest.versions.get('simlab', '')}, whose results "
        f"(version {manifest.results_version}) may differ from this one's (version {RESULTS_VERSION})"
    )


def other_versions(old: Manifest, new: Manifest) -> Iterator[tuple[str, str, str]]:
    """Yield each package that can move a result and that differs, with its old and its new version."""
    for package, new_version in new.versions.items():
        old_version = old.versions.get(package, new_version)
        if old_version != new_version and package not in _NO_PART_IN_RESULTS:
            yield package, old_version, new_version


def _warn_of_filters(store: Store, old: Manifest, new: Manifest) -> None:
    """Warn if other categories of warnings make a replication fail than did for the stored ones."""
    for description in sorted(new.code.keys() & old.code.keys()):
        before = old.code[description]["errors"]
        now = new.code[description]["errors"]
        if before != now:
            log.warning(
                f"the warnings that fail a replication were {', '.join(before) or 'none'} for {store.folder}, "
                f"and are {', '.join(now) or 'none'} now"
            )
            return
