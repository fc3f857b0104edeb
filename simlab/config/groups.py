"""Finding the configs of Hydra's groups, such as dgp and method. The user's conf/ comes first."""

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
SHIPPED = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent
GROUPS = ("dgp", "method")
NO_LAUNCHERS = "simlab sweeps by itself, and jobs and backend say where"  # of the groups under hydra/
_CONF = SHIPPED / "conf"
_SUFFIXES = (".yml", ".yaml")


@dataclass(frozen=True)
class Source:
    """A config file, and whether it is the user's own."""

    path: Path
    own: bool

    def __str__(self) -> str:
        return str(self.path) if self.own else f"packaged {self.path.relative_to(SHIPPED).as_posix()}"

    def read(self) -> dict[str, Any]:
        config = read_yaml(self.path, str(self))
        try:
            check_ties(config)
        except SimlabError as error:
            raise SimlabError(f"{self}: {error}") from None
        return config

    def package(self) -> str | None:
        """Hydra's header, # @package NAME, among the comments at the top."""
        top = re.match(r"(\s*#.*)*", decode(self.path.read_bytes(), str(self)))
        found = re.search(r"#\s*@package\s+(\S+)", top[0] if top else "")
        return found[1] if found and found[1] != "_group_" else None

    def summary(self) -> str:
        """The comment on its first line, after any header."""
        with self.path.open(encoding="utf-8-sig", errors="replace") as file:
            first = file.readline(200)
            first = file.readline(200) if "@package" in first else first
        return first.lstrip("# ").strip() if first.startswith("#") else ""


def sources(group: str, *folders: Path) -> dict[str, Source]:
    """Every config of a group. One in ./conf wins over a packaged one, and one in the `folders` over both."""
    found = {}
    for root in (_CONF, Path("conf"), *folders):
        own = root.resolve() != _CONF.resolve()
        folder = (root if own else _CONF) / group
        paths = sorted(folder.glob("[!.]*"), reverse=True)  # so that .yaml wins over .yml
        found.update({path.stem: Source(path, own) for path in paths if path.suffix.lower() in _SUFFIXES})
    return dict(sorted(found.items()))


def find(group: str, name: object, access: "Access", where: str = "") -> Source:
    """A config by its name, or by the path of its file."""
    text, known = str(name), sources(group)
    if text.lower().endswith(_SUFFIXES):
        access.check_read(text, where or f"{group}:")
        if (path := Path(text).expanduser()).is_file():
            return Source(path, True)
        text = text.rsplit(".", 1)[0]
    if text not in known:
        raise unknown("DGP" if group == "dgp" else group, name, known)
    access.check_read(known[text].path, where or f"{group}:")
    return known[text]
