"""fit.yaml, the file by which a fit's folder can be checked later. It names the data, and holds none of them.

Its content is a DGP's key `resample`: the data file, the keys of the fit, and a digest of the rows that were used.
"""

from pathlib import Path
from typing import Any

from ..config.access import Access
from ..config.yaml_files import read_yaml, yaml_text
from ..errors import SimlabError
from ..files import write_atomically
from ..settings import plain
from .estimation import Fitted

FILE = "fit.yaml"
_HEADER = "# The data and the keys of this fit, for simlab check.\n"
_NOT_OF_MODEL = ("out", "figures", "h0")


def record_of(fitted: Fitted, file: str) -> dict[str, Any]:
    """Return what fit.yaml holds. The `file` is empty for a data frame. The method is written out."""

    def as_plain(value: object) -> object:
        return plain(list(value)) if isinstance(value, set | range) else str(value)

    options = plain(fitted.options, defaults=False, describe=as_plain)
    keys = {key: value for key, value in options.items() if key not in _NOT_OF_MODEL}
    keys["method"] = plain(fitted.defaults.config)
    return {"file": file, "content": fitted.content, "fit": keys}


def refuse_foreign_record(folder: Path) -> None:
    """Refuse a folder in which a fit would replace a fit.yaml of the user's."""
    path = folder / FILE
    if path.is_symlink() or (path.exists() and not (path.is_file() and _is_record(path))):
        raise SimlabError(
            f"out={folder} holds a {FILE} that simlab did not write; move it away, or choose another out"
        )


def _is_record(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HEADER) - 1) == _HEADER.strip().encode()


def write_record(folder: Path, record: dict[str, Any]) -> None:
    write_atomically(folder / FILE, (_HEADER + yaml_text(record)).encode("utf-8", "replace"))


def read_record(folder: Path) -> dict[str, Any]:
    """Return the record in a fit's folder. A link may not lead out of the folder."""
    path = folder / FILE
    Access().beside(path).check_read(path)
    if not path.is_file():
        raise SimlabError(f"{folder} holds no {FILE}; name the out of a fit, or run simlab fit again")
    record = read_yaml(path, str(path))
    if set(record) != {"file", "content", "fit"} or not record["fit"]:
        raise SimlabError(f"{path} is not the record of a fit; run simlab fit again")
    return record
