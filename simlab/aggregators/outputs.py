"""The names that simlab writes in a folder of results, and the care that it takes of whatever else is there.

A hidden file lists what the last report wrote. A new report may replace or remove those files, and no others. A
folder of results may have come from someone else, so neither that list nor any link in it is trusted.
"""

import json
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from ..errors import SimlabError
from ..files import write_atomically

_LIST_FILE = ".outputs.json"
_SHEETS = "summary|cells|differences|comparison|failures|convergence|required|estimates|tests|curve|model"
_REPORT_FILE = re.compile(
    rf"({_SHEETS})\.csv|report\.html|tables/[\w.-]+\.(tex|md)|figures/[\w.-]+\.(pdf|png)"
)
_TOP_LEVEL_NAME = re.compile(
    rf"({_SHEETS})\.csv|report\.html|tables|figures|store|replay|study\.yaml|(manifest|declared|\.outputs)\.json"
)


def refuse_links(folder: Path) -> None:
    """Refuse a link or a device under any of simlab's names. It could lead simlab to read or replace any file."""
    for entry in _entries(folder):
        if _TOP_LEVEL_NAME.fullmatch(entry.name):
            _refuse_irregular(entry)


def refuse_foreign_files(folder: Path) -> None:
    """Before a study's first run, refuse a folder that holds files of the user's which a report might replace."""
    if (folder / "manifest.json").exists():
        return
    names = [entry.name for entry in _entries(folder)]
    for subfolder in ("tables", "figures"):
        names += [f"{subfolder}/{entry.name}" for entry in _entries(folder / subfolder)]
    _refuse_unlisted(folder, filter(_REPORT_FILE.fullmatch, names))


def start_list(folder: Path) -> None:
    """Give a new study's folder a list, so that the files which are there already never count as simlab's."""
    _write_list(folder, _read_list(folder))


def claim(folder: Path, names: Collection[str]) -> None:
    """List the files that a report is about to write, and refuse if one would replace a file of the user's."""
    refuse_links(folder)
    _refuse_unlisted(folder, names)
    _write_list(folder, _read_list(folder) | set(names))


def remove_stale(folder: Path, written: Iterable[str], keep_figures: bool) -> None:
    """Remove the files that an earlier report wrote and this one did not, but its figures if they are to be kept."""
    kept = set(written)
    for name in _read_list(folder) - kept:
        if not _REPORT_FILE.fullmatch(name):  # the list may be forged
            continue
        if keep_figures and name.startswith("figures/"):
            kept.add(name)
        else:
            (folder / name).unlink(missing_ok=True)
    _write_list(folder, kept)


def _refuse_irregular(entry: os.DirEntry[str]) -> None:
    if entry.is_dir(follow_symlinks=False):
        for child in _entries(Path(entry.path)):
            _refuse_irregular(child)
    elif not entry.is_file(follow_symlinks=False):
        raise SimlabError(
            f"{entry.path} is a link or a device, which simlab does not follow in results; remove it"
        )


def _refuse_unlisted(folder: Path, names: Iterable[str]) -> None:
    """Refuse if one of these files exists, and the last report did not write it."""
    if (folder / "manifest.json").exists() and not (folder / _LIST_FILE).exists():
        return  # a study that was copied without its hidden files, whose report is simlab's
    for name in sorted(set(names) - _read_list(folder)):
        if (folder / name).exists():
            raise SimlabError(
                f"out={folder} holds a {name} that simlab did not write; move it away, or choose another out"
            )


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    if not folder.is_dir():
        return []
    with os.scandir(folder) as entries:
        return list(entries)


def _read_list(folder: Path) -> set[str]:
    """Return the names of the last report's files. A list that is absent or damaged names none."""
    try:
        return {str(name) for name in json.loads((folder / _LIST_FILE).read_bytes())}
    except (OSError, ValueError, TypeError, RecursionError):
        return set()


def _write_list(folder: Path, names: Iterable[str]) -> None:
    write_atomically(folder / _LIST_FILE, json.dumps(sorted(names)).encode())
