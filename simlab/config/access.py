"""What a config may do. It is data, which a colleague may have sent: it reaches only where the user points.

The user speaks through a command, the arguments of a Python call, or conf/config.yaml in the working directory.
Every other file reads and writes only inside its own folder or the working directory. Paths are judged where they
are used, after interpolations, ``~`` and symbolic links, so it does not matter how a file comes to name one.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..errors import SimlabError, shorten
from .groups import GROUPS, SHIPPED, sources
from .tree import tied

# Only the user may give these another value.
USERS_KEYS = {"backend": "local", "scheduler": None, "allow_read": None, "same_code": False}
_FROM_ENVIRONMENT = re.compile(r"\$\{oc\.env:\s*(\w+)")
_KEY_TIE = re.compile(r"\$\{([^{}:]*)\}")


class Forbidden(SimlabError):
    """What only the user may ask for. It stops a study, where another error would skip a cell."""


def texts(value: Any) -> set[str]:
    """All texts and paths in a value, at any depth."""
    if isinstance(value, Mapping | list | tuple):
        return {x for item in (value.values() if isinstance(value, Mapping) else value) for x in texts(item)}
    return {os.fspath(value)} if isinstance(value, str | os.PathLike) else set()


def real_path(path: str | os.PathLike[str]) -> Path | None:
    """Where a path leads; None if it is no path."""
    try:
        return Path(path).expanduser().resolve()
    except (OSError, ValueError, RuntimeError):
        return None


def _within(path: Path | None, folder: Path | None) -> bool:
    return path is not None and folder is not None and path.is_relative_to(folder)


def _libraries() -> list[Path]:
    """The packaged configs, and the user's own groups, as conf may be a link to a folder that projects share."""
    own = [Path(os.path.realpath("conf"), group) for group in (*GROUPS, "experiment")]
    return [(SHIPPED / "conf").resolve(), (SHIPPED / "experiments").resolve(), *own]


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
        """For a file that may be read, and so may itself read inside its folder."""
        return replace(self, folders=(*self.folders, file.parent))

    @cached_property
    def _config(self) -> dict[str, Any]:
        source = sources("")["config"]
        return source.read() if source.own else {}

    @property
    def _users(self) -> dict[str, Any]:
        return self._config | dict(self.command)

    def _is_near(self, path: Path | None) -> bool:
        return any(_within(path, real_path(folder)) for folder in (Path(), *self.folders))

    def may_read(self, file: str | os.PathLike[str]) -> bool:
        path = real_path(file)
        if self._is_near(path) or any(_within(path, folder) for folder in _libraries()):
            return True
        named = texts(self.command) | texts(self._config) | {f"conf/{text}" for text in texts(self._config)}
        if path is not None and path in map(real_path, named):
            return True
        allowed = texts([self.command.get("allow_read"), self._config.get("allow_read")])
        return any(_within(path, real_path(folder)) for folder in allowed)

    def check_read(self, file: str | os.PathLike[str], where: str = "") -> None:
        """It comes before any look at the file, so that a refusal tells nothing of what is there."""
        if self.may_read(file):
            return
        shown = f"{where} {shorten(os.fspath(file), 120)}".lstrip()
        if real_path(file) is None:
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
            if key in self.command or value == self._config.get(key):
                continue
            if value != USERS_KEYS.get(key, value):
                raise Forbidden(
                    f"{key}={shorten(value)} is set in a file, and only you may choose it; "
                    "move it to the command, or to your conf/config.yaml"
                )
            for name in _FROM_ENVIRONMENT.findall(value) if isinstance(value, str) else ():
                if not re.fullmatch(r"[0-9]{1,9}", os.environ.get(name, "0")):
                    raise Forbidden(
                        f"{key}: a study may take only a count from the environment, which {name} is not; "
                        f"give {key} in the command, or in your conf/config.yaml"
                    )

    def _users_start(self, key: str) -> tuple[str, bool]:
        """The user's value of a key, up to the first tie that a file could fill; and whether that is all of it."""
        own = {name: x for name, x in self._users.items() if "." not in name and name not in GROUPS}
        text = str(own.get(key) or "")
        cut = next((tie.start() for tie in _KEY_TIE.finditer(text) if tie[1] not in own), len(text))
        with suppress(SimlabError):
            return str(tied(own | {key: text[:cut]}, [key])[key]), cut == len(text)
        return "", False

    def wrote(self, key: str, value: object) -> bool:
        """Whether a value, with its ties filled in, is the user's own, and no file had a part in it."""
        return self._users_start(key) == (str(value), True)

    def check_scheduler(self, backend: str, scheduler: str | None) -> None:
        for key, value in (("backend", backend), ("scheduler", scheduler)):
            if value != USERS_KEYS[key] and not self.wrote(key, value):
                raise Forbidden(f"{key} is tied to a key that a file sets; give {key} itself in the command")

    def check_out(self, out: str) -> None:
        """With its ties filled in, it must lie nearby or in the folder that the user wrote."""
        path = real_path(out)
        if path is None:
            raise SimlabError(f"out={shorten(out)} is not a path; correct it")
        start, whole = self._users_start("out")
        users_folder = start if whole else os.path.dirname(start)  # noqa: PTH120  (Path drops a final slash)
        if not (self._is_near(path) or _within(path, real_path(users_folder))):
            raise Forbidden(
                f"out={out} lies outside the working directory and the study's own folder, "
                "and a file chose it; give out in the command"
            )
