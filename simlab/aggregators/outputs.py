"""The names that simlab writes in a folder of results, and the care that it takes of whatever else is there."""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from ..errors import SimlabError
from ..files import write_atomically

_INDEX = ".outputs.json"  # the files of the last report
_SHEETS = "summary|cells|differences|comparison|failures|convergence|required|estimates|tests|curve"
_REPORT = re.compile(rf"({_SHEETS})\.csv|report\.html|tables/[\w.-]+\.(tex|md)|figures/[\w.-]+\.(pdf|png)")
_TOP_LEVEL = re.compile(
    rf"({_SHEETS})\.csv|report\.html|tables|figures|store|replay|study\.yaml|manifest\.json|\.outputs\.json"
)


def _entries(folder: Path | str) -> list[os.DirEntry[str]]:
    if not Path(folder).is_dir():
        return []
    with os.scandir(folder) as entries:
        return list(entries)


def _irregular(entries: Iterable[os.DirEntry[str]]) -> Iterator[str]:
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _irregular(_entries(entry.path))
        elif not entry.is_file(follow_symlinks=False):
            yield entry.path


def refuse_links(folder: Path) -> None:
    """In a folder that someone has sent, a link could lead simlab to read or replace any file."""
    ours = (entry for entry in _entries(folder) if _TOP_LEVEL.fullmatch(entry.name))
    for path in _irregular(ours):
        raise SimlabError(f"{path} is a link or a device, which simlab does not follow in results; remove it")


def _listed(folder: Path) -> set[str]:
    """The files of the last report in a folder."""
    try:
        return set(map(str, json.loads((folder / _INDEX).read_bytes())))
    except (OSError, ValueError, TypeError, RecursionError):
        return set()


def _refuse_unlisted(folder: Path, names: Iterable[str]) -> None:
    """A study's folder that was copied without its hidden list keeps its own report."""
    if (folder / "manifest.json").exists() and not (folder / _INDEX).exists():
        return
    for name in sorted(set(names) - _listed(folder)):
        if (folder / name).exists():
            raise SimlabError(
                f"out={folder} holds a {name} that simlab did not write; move it away, or choose another out"
            )


def refuse_foreign_files(folder: Path) -> None:
    """Before a first run in a folder that the user did not choose: it holds nothing that a report might replace."""
    if (folder / "manifest.json").exists():
        return
    names = {entry.name for entry in _entries(folder)}
    names |= {f"{kind}/{entry.name}" for kind in ("tables", "figures") for entry in _entries(folder / kind)}
    _refuse_unlisted(folder, filter(_REPORT.fullmatch, names))


def start_list(folder: Path) -> None:
    """For a new study in a folder: none of the files that are there already becomes its own."""
    _save_list(folder, _listed(folder))


def claim(folder: Path, names: Collection[str]) -> None:
    """Before a report is written. It may replace only the files of an earlier one."""
    refuse_links(folder)
    _refuse_unlisted(folder, names)
    _save_list(folder, {*_listed(folder), *names})


def remove_stale(folder: Path, written: Iterable[str], keep_figures: bool) -> None:
    """Remove what an earlier report wrote, and this one did not. The list may be forged, so only such names count."""
    kept = set(written)
    for name in filter(_REPORT.fullmatch, _listed(folder) - kept):
        if keep_figures and name.startswith("figures/"):
            kept.add(name)
        else:
            (folder / name).unlink(missing_ok=True)
    _save_list(folder, kept)


def _save_list(folder: Path, names: Iterable[str]) -> None:
    write_atomically(folder / _INDEX, json.dumps(sorted(names)).encode())
