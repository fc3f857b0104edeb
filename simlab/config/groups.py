"""Finding the files of Hydra's config groups.

A *group* is a folder of alternatives: ``dgp=npiv`` chooses conf/dgp/npiv.yaml. simlab ships one conf/, and the
user may have another in the working directory. Unlike on Hydra's search path, the user's file wins.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import SimlabError, unknown
from ..text import decode
from .tree import check_ties
from .yaml_files import read_yaml

if TYPE_CHECKING:
    from .access import Access

_PACKAGE = Path(__file__).resolve().parents[1]
# The folder with conf/ and experiments/: inside the installed package, or else the root of the repository.
SHIPPED = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent
GROUPS = ("dgp", "method")  # those that are chosen for each cell, and so can be swept
NO_LAUNCHERS = "simlab sweeps by itself, and jobs and backend say where"  # of the groups under hydra/

_PACKAGED_CONF = SHIPPED / "conf"
_SUFFIXES = (".yml", ".yaml")


@dataclass(frozen=True)
class Source:
    """A config's file, and whether it is the user's and not a packaged one. It prints as messages name it."""

    path: Path
    is_users: bool

    def __str__(self) -> str:
        return str(self.path) if self.is_users else f"packaged {self.path.relative_to(SHIPPED).as_posix()}"

    def read(self) -> dict[str, Any]:
        """Return the file's mapping, with its ties checked but not filled in."""
        config = read_yaml(self.path, str(self))
        try:
            check_ties(config)
        except SimlabError as error:
            raise SimlabError(f"{self}: {error}") from None
        return config

    def package(self) -> str | None:
        """Return the NAME in Hydra's header ``# @package NAME``, which moves the file's keys; or None."""
        text = decode(self.path.read_bytes(), str(self))
        top_comments = re.match(r"(\s*#.*)*", text)
        header = re.search(r"#\s*@package\s+(\S+)", top_comments[0] if top_comments else "")
        if header is None or header[1] == "_group_":
            return None
        return header[1]

    def summary(self) -> str:
        """Return the comment on the file's first line, or on the line after a header."""
        with self.path.open(encoding="utf-8-sig", errors="replace") as file:
            line = file.readline(200)
            if "@package" in line:
                line = file.readline(200)
        return line.lstrip("# ").strip() if line.startswith("#") else ""


def sources(group: str, *folders: Path) -> dict[str, Source]:
    """Return every config of a group by name. One in ./conf wins over a packaged one, and in `folders` over both."""
    configs = {}
    for root in (_PACKAGED_CONF, Path("conf"), *folders):
        is_users = root.resolve() != _PACKAGED_CONF.resolve()
        folder = (root if is_users else _PACKAGED_CONF) / group
        for path in sorted(folder.glob("[!.]*"), reverse=True):  # so that .yaml wins over .yml
            if path.suffix.lower() in _SUFFIXES:
                configs[path.stem] = Source(path, is_users)
    return dict(sorted(configs.items()))


def find(group: str, name: object, access: "Access", where: str = "") -> Source:
    """Return a group's config by its name or by the path of its file, if it may be read."""
    text = str(name)
    where = where or f"{group}:"
    if text.lower().endswith(_SUFFIXES):
        access.check_read(text, where)
        path = Path(text).expanduser()
        if path.is_file():
            return Source(path, True)
        text = text.rsplit(".", 1)[0]
    configs = sources(group)
    if text not in configs:
        raise unknown("DGP" if group == "dgp" else group, name, configs)
    access.check_read(configs[text].path, where)
    return configs[text]
