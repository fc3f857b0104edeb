"""What a config may do. It is data, which a colleague may have sent, so it reaches only where the user points.

The user speaks through a command, the arguments of a Python call, or conf/config.yaml in the working directory.
Every other file reads and writes only inside its folder or the working directory. Paths are judged where they
are used, after interpolations, ``~`` and symbolic links, so it does not matter how a file comes to name one.
docs/studies.md lists the rules under "Files that others send".
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..errors import SimlabError, shorten
from .groups import GROUPS, SHIPPED, sources
from .tree import tied

# The keys that only the user may set, with their defaults.
USERS_KEYS = {"backend": "local", "scheduler": None, "allow_read": None, "same_code": False}
_ENVIRONMENT_TIE = re.compile(r"\$\{oc\.env:\s*(\w+)")
_KEY_TIE = re.compile(r"\$\{([^{}:]*)\}")


class Forbidden(SimlabError):
    """A file asks for what only the user may. This stops a study, where another error would skip a cell."""


@dataclass(frozen=True)
class Access:
    """The permissions of one command.

    Attributes
    ----------
    command : the settings that the user gave, by dotted key; a swept key has a list.
    folders : those of the files that the user chose, such as a study's.
    """

    command: Mapping[str, Any] = field(default_factory=dict)
    folders: tuple[Path, ...] = ()

    def beside(self, file: Path) -> "Access":
        """Return the permissions of a file that may be read, and so may itself read inside its folder."""
        return replace(self, folders=(*self.folders, file.parent))

    def may_read(self, file: str | os.PathLike[str]) -> bool:
        """Tell whether a file lies nearby, among the libraries of configs, or where the user has pointed."""
        path = _real_path(file)
        if path is None:
            return False
        if self._is_nearby(path) or any(map(path.is_relative_to, _config_libraries())):
            return True
        in_config = texts(self._user_config)
        named = texts(self.command) | in_config | {f"conf/{text}" for text in in_config}
        if path in map(_real_path, named):
            return True
        return _is_inside(path, texts([self.command.get("allow_read"), self._user_config.get("allow_read")]))

    def check_read(self, file: str | os.PathLike[str], where: str = "") -> None:
        """Refuse a file that may not be read. Call it before any look, so that a refusal tells nothing of it."""
        if self.may_read(file):
            return
        shown = f"{where} {shorten(os.fspath(file), 120)}".lstrip()
        if _real_path(file) is None:
            raise SimlabError(f"{shown} is not a path; correct it")
        raise Forbidden(
            f"{shown} lies outside the working directory and the config's own folder; "
            f"copy it there, or if you trust the config, add allow_read={os.fspath(file)} to the command"
        )

    def check_study(self, study: Mapping[str, Any]) -> None:
        """Refuse the top-level keys that a composed study has from a file, and that only the user may set."""
        if "allow_python" in study:
            raise Forbidden(
                "allow_python is set in a file, which cannot vouch for itself; give it in the command"
            )
        for key, value in study.items():
            if key in self.command or value == self._user_config.get(key):
                continue
            if key in USERS_KEYS and value != USERS_KEYS[key]:
                raise Forbidden(
                    f"{key}={shorten(value)} is set in a file, and only you may choose it; "
                    "move it to the command, or to your conf/config.yaml"
                )
            if isinstance(value, str):
                _check_environment_ties(key, value)

    def check_scheduler(self, backend: str, scheduler: str | None) -> None:
        """Refuse a backend or a scheduler, with its ties filled in, in which a file had a part."""
        for key, value in (("backend", backend), ("scheduler", scheduler)):
            if value != USERS_KEYS[key] and not self.is_users_choice(key, value):
                raise Forbidden(f"{key} is tied to a key that a file sets; give {key} itself in the command")

    def check_out(self, out: str) -> None:
        """Refuse an `out`, with its ties filled in, that lies neither nearby nor in the folder that the user wrote."""
        path = _real_path(out)
        if path is None:
            raise SimlabError(f"out={shorten(out)} is not a path; correct it")
        start, is_whole = self._users_part("out")
        users_folder = start if is_whole else os.path.dirname(start)  # noqa: PTH120  (Path drops a final slash)
        if not (self._is_nearby(path) or _is_inside(path, [users_folder])):
            raise Forbidden(
                f"out={out} lies outside the working directory and the study's own folder, "
                "and a file chose it; give out in the command"
            )

    def is_users_choice(self, key: str, value: object) -> bool:
        """Tell whether a top-level key's value, with its ties filled in, comes from the user alone."""
        start, is_whole = self._users_part(key)
        return is_whole and start == str(value)

    def _users_part(self, key: str) -> tuple[str, bool]:
        """Return the user's value of a key up to the first tie that a file could fill, and whether that is all.

        For ``out=runs/${name}`` with `name` from a file, this is ``("runs/", False)``.
        """
        given = self._user_config | dict(self.command)
        top_level = {name: value for name, value in given.items() if "." not in name and name not in GROUPS}
        text = str(top_level.get(key) or "")
        open_ties = [tie for tie in _KEY_TIE.finditer(text) if tie[1] not in top_level]
        start = text[: open_ties[0].start()] if open_ties else text
        try:
            filled = tied(top_level | {key: start}, [key])[key]
        except SimlabError:
            return "", False
        return str(filled), not open_ties

    @cached_property
    def _user_config(self) -> dict[str, Any]:
        """What the user's conf/config.yaml holds, if there is one."""
        source = sources("")["config"]
        return source.read() if source.is_users else {}

    def _is_nearby(self, path: Path) -> bool:
        return _is_inside(path, [Path(), *self.folders])


def texts(value: Any) -> set[str]:
    """Return all the texts and paths in a value, at any depth of its lists and mappings."""
    if isinstance(value, str | os.PathLike):
        return {os.fspath(value)}
    if isinstance(value, Mapping):
        return texts(list(value.values()))
    if isinstance(value, list | tuple):
        return {text for item in value for text in texts(item)}
    return set()


def _check_environment_ties(key: str, value: str) -> None:
    """A file may read the index of a job from the environment, but nothing that could be a secret."""
    for variable in _ENVIRONMENT_TIE.findall(value):
        if not re.fullmatch(r"[0-9]{1,9}", os.environ.get(variable, "0")):
            raise Forbidden(
                f"{key}: a study may take only a count from the environment, which {variable} is not; "
                f"give {key} in the command, or in your conf/config.yaml"
            )


def _real_path(path: str | os.PathLike[str]) -> Path | None:
    """Return where a path leads, or None if the text is no path."""
    try:
        return Path(path).expanduser().resolve()
    except (OSError, ValueError, RuntimeError):
        return None


def _is_inside(path: Path, folders: Iterable[str | os.PathLike[str]]) -> bool:
    return any(folder is not None and path.is_relative_to(folder) for folder in map(_real_path, folders))


def _config_libraries() -> list[Path]:
    """Return the folders of the packaged configs and of the user's groups.

    The user's conf may be a link to a folder that several projects share. A link inside it is not followed.
    """
    packaged = [(SHIPPED / "conf").resolve(), (SHIPPED / "experiments").resolve()]
    users = [Path(os.path.realpath("conf"), group) for group in (*GROUPS, "experiment")]
    return packaged + users
