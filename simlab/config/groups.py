"""Finding and composing the configs of Hydra's groups, dgp and method."""

import re
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..core.errors import SimlabError, shorten, unknown
from .yaml_files import read_yaml

_PACKAGE = Path(__file__).resolve().parents[1]
SHIPPED = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent
_SUFFIXES = (".yml", ".yaml")
_MAX_PARENTS = 20


@dataclass(frozen=True)
class Source:
    """A config file, and whether it is the user's own."""

    path: Path
    own: bool

    def __str__(self) -> str:
        return str(self.path) if self.own else f"packaged conf/{self.path.parent.name}/{self.path.name}"

    def summary(self) -> str:
        """The comment on its first line."""
        with self.path.open(encoding="utf-8-sig", errors="replace") as file:
            first = file.readline(200)
        return first.lstrip("# ").strip() if first.startswith("#") else ""


def sources(group: str) -> dict[str, Source]:
    """Every config of a group. One in ./conf wins over a packaged one of the same name."""
    found = {}
    for root in (SHIPPED / "conf", Path("conf")):
        own = root.resolve() != (SHIPPED / "conf").resolve()
        paths = sorted((root / group).glob("[!.]*"), reverse=True)  # so that .yaml wins over .yml
        found.update({path.stem: Source(path, own) for path in paths if path.suffix.lower() in _SUFFIXES})
    return dict(sorted(found.items()))


def find(group: str, name: object) -> Source:
    """A config by its name, or by the path of its file."""
    text, known = str(name), sources(group)
    if text.lower().endswith(_SUFFIXES):
        if Path(text).is_file():
            return Source(Path(text), True)
        text = text.rsplit(".", 1)[0]
    if text not in known:
        raise unknown("DGP" if group == "dgp" else group, name, known)
    return known[text]


def compose(group: str, source: Source) -> dict[str, Any]:
    """A config, merged by Hydra with those in its `defaults` list."""
    files: dict[str, dict[str, Any]] = {}

    def collect(current: Source, chain: tuple[Source, ...]) -> str:
        if current in chain or len(files) > _MAX_PARENTS:
            fix = "give the file another name than the one that it extends"
            raise SimlabError(f"{current}: defaults: includes itself or over {_MAX_PARENTS} files; {fix}")
        name = f"file{len(files)}"
        files[name] = config = read_yaml(current.path, str(current))
        if "defaults" in config:
            parents = config["defaults"]
            if not isinstance(parents, list) or not all(isinstance(parent, str) for parent in parents):
                raise SimlabError(
                    f"{current}: defaults={shorten(parents)} is not valid; write [npiv, _self_]"
                )
            config["defaults"] = [
                collect(find(group, re.sub(rf"^/?{group}/", "", parent)), (*chain, current))
                if parent != "_self_"
                else parent
                for parent in parents + ["_self_"] * ("_self_" not in parents)
            ]
        return name

    top = collect(source, ())
    return _hydra_compose(group, files, top, str(source)) if "defaults" in files[top] else files[top]


def _hydra_compose(group: str, files: dict[str, dict[str, Any]], top: str, where: str) -> dict[str, Any]:
    """Hydra reads checked copies, in a search path of their own, and leaves a caller's Hydra as it was."""
    import hydra
    import yaml
    from hydra.core.global_hydra import GlobalHydra
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    state = GlobalHydra.instance()
    callers, state.hydra = state.hydra, None
    try:
        with TemporaryDirectory() as folder:
            (Path(folder) / group).mkdir()
            for name, config in files.items():
                (Path(folder) / group / f"{name}.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
            with hydra.initialize_config_dir(folder, version_base=None):
                composed: Any = OmegaConf.to_container(hydra.compose(overrides=[f"+{group}={top}"]))
        return composed[group]
    except (HydraException, OmegaConfBaseException) as error:
        raise SimlabError(f"{where}: defaults: cannot be merged ({str(error).splitlines()[0]})") from None
    finally:
        GlobalHydra.instance().hydra = callers


def run_defaults() -> dict[str, Any]:
    """conf/config.yaml, the packaged one under the user's, as settings with dotted keys."""
    settings: dict[str, Any] = {}
    for path in (SHIPPED / "conf" / "config.yaml", Path("conf", "config.yaml")):
        config = read_yaml(path, str(path)) if path.is_file() else {}
        choices = config.pop("defaults", None)
        for choice in choices if isinstance(choices, list) else ():
            settings.update(choice if isinstance(choice, dict) else {})
        for key, value in config.items():
            nested = isinstance(value, dict)
            settings.update({f"{key}.{part}": x for part, x in value.items()} if nested else {key: value})
    return settings
