"""Composing a DGP, a method or a study from its files. Hydra is imported only if there is something to compose."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import SimlabError, shorten
from ..settings import flatten
from ..user.loading import located
from .access import Access
from .groups import GROUPS, SHIPPED, Source, find, sources
from .tree import DELETE, head

if TYPE_CHECKING:
    from .repository import Layer

_PACKAGED = Source(SHIPPED / "conf" / "config.yaml", False)


def compose(group: str, source: Source, access: Access) -> dict[str, Any]:
    """A DGP or a method, merged with the configs in its `defaults` list."""
    if "defaults" not in (config := source.read()) and source.package() is None:
        return config
    from .repository import Repository, merged

    repository = Repository(access.beside(source.path), group)
    layers = repository.layers([{group: repository.named(source)}])
    found = merged([_placed(layer.package, layer.content) for layer in layers], str(source))
    if list(found) != [group]:
        stray = next(key for key in found if key != group)
        raise SimlabError(f"{source}: sets {stray}, which is outside {group}; check its # @package line")
    return found[group]


def _placed(package: str, content: Mapping[str, Any]) -> dict[str, Any]:
    for part in reversed(package.split(".") if package else []):
        content = {part: content}
    return dict(content)


def is_group(key: str) -> bool:
    """Whether a key of the command line chooses among the files of a folder, as experiment does."""
    return key == "experiment" or (
        key not in GROUPS and bool(re.fullmatch(r"\w[\w/]*", key) and sources(key))
    )


def compose_study(
    access: Access,
    file: Source | None = None,
    choices: Mapping[str, Any] | None = None,
    swept: Collection[str] = (),
    lenient: bool = False,
) -> dict[str, Any]:
    """conf/config.yaml, a study's file and the chosen groups, in that order, with dotted keys for settings.

    A file with `configs`, as a run leaves it, stands alone. When `lenient`, a group may be left unchosen.
    """
    own = [source for source in [sources("").get("config")] if source and source.own]
    given = [file] if file else []
    choices = {key: x for key, x in (choices or {}).items() if key not in GROUPS or _is_name(x)}
    if given and "configs" in (saved := given[0].read()) and set(choices) <= set(GROUPS):
        return _PACKAGED.read() | saved
    if not own + given and set(choices) <= set(GROUPS):
        return _PACKAGED.read()
    from .repository import UNDECLARED, Repository, merged

    def attempt(
        appended: Collection[str], overridden: Collection[str], skip: bool
    ) -> tuple[Any, list["Layer"]]:
        repository = Repository(access, folders=[source.path.parent for source in given])
        files = [repository.named(source) for source in [_PACKAGED, *own, *given]]
        entries = [{key: _option(choices[key])} for key in appended]
        entries += [{f"override {key}": _option(choices[key])} for key in overridden]
        return repository, repository.layers([UNDECLARED, *files, *entries], skip)

    others = [key for key in choices if key not in GROUPS]
    declared = attempt((), (), True)[0].declared if others else ()
    appended = [key for key in others if key not in declared]
    repository, layers = attempt(appended, [x for x in choices if x not in appended], lenient or bool(swept))
    for group in repository.interpolated.intersection(swept):
        raise SimlabError(f"defaults: ${{{group}}} chooses a file once, so {group} cannot be swept; give one")

    trees: list[dict[str, Any]] = []
    chosen = repository.declared | repository.overridden
    for layer in layers:
        if layer.source:
            tree = located(_placed(layer.package, layer.content), layer.source.path.parent)
            alone = layer.source in given and not chosen.intersection(
                ["dgp"] * ("defaults" in layer.source.read())
            )
            whole = alone or not ("dgp" in chosen or any("dgp" in x for x in trees if "dgp" not in choices))
            overridden = {group: repository.choices[group] for group in layer.overrides if group in GROUPS}
            trees.append(overridden | _dotted(tree, layer.source, whole))
        elif "/" in layer.name:
            trees = _with_choice(trees, layer, access)
    return merged(trees, str([*given, *own, "conf"][0]))


def _is_name(choice: Any) -> bool:
    return isinstance(choice, str) and choice.isidentifier()


def _option(choice: Any) -> Any:
    if isinstance(choice, list):
        return list(map(str, choice))
    return None if choice in (None, DELETE) else str(choice)


def study_file(file: Any, access: Access) -> Source:
    """By its path, or by its name in conf/experiment/."""
    if (path := Path(file).expanduser()).is_file():
        return Source(path, True)
    if path.suffix or len(path.parts) > 1:
        raise SimlabError(f"{shorten(str(file))} is no file; name a study's YAML file, or write key=value")
    return find("experiment", file, access)


def _with_choice(trees: list[dict[str, Any]], layer: "Layer", access: Access) -> list[dict[str, Any]]:
    """The choice of a DGP or a method. As in Hydra, its config overrules what came before it."""
    group, _, name = layer.name.partition("/")
    if layer.package != group:
        return [*trees, _placed(layer.package, compose(group, find(group, name, access), access))]
    if name in sources(group) and any(key.startswith(f"{group}.") for tree in trees for key in tree):
        defined = flatten(compose(group, find(group, name, access), access), group)
        trees = [{key: value for key, value in tree.items() if key not in defined} for tree in trees]
    return [*trees, {group: name}]


def method_settings(config: Any) -> dict[str, Any]:
    """A method in a study as dotted settings. Its `name` chooses a config, as method=NAME does."""
    if not isinstance(config, Mapping):
        return {"method": config}
    return {"method" if key == "method.name" else key: x for key, x in flatten(config, "method").items()}


def _dotted(tree: Mapping[str, Any], source: Source, whole: bool) -> dict[str, Any]:
    """One file's part of a study. If it may be `whole`, a dgp with draws and roles extends no other."""
    found: dict[str, Any] = {}
    for key, value in tree.items():
        if key == "experiment":
            fix = "start the file with the line # @package _global_, and choose it in a defaults list"
            raise SimlabError(f"{source}: its keys are under experiment; {fix}")
        if head(key) in ("hydra", "sweep"):
            found["sweep"] = (
                None if value is None else (found.get("sweep") or {}) | swept_in(key, value, source)
            )
        elif key == "published" and isinstance(value, str) and "\n" not in value:
            found[key] = str(beside if (beside := source.path.parent / value).is_file() else value)
        elif key in GROUPS and isinstance(value, str) and (beside := source.path.parent / value).is_file():
            found[key] = str(beside)
        elif not isinstance(value, Mapping) or (key == "dgp" and whole and {"draw", "roles"} <= set(value)):
            found[key] = value
        elif key == "method":
            found |= method_settings(value)
        else:
            found |= flatten(value, key) if key in ("dgp", "h0", "table") else {key: value}
    return found


def swept_in(key: str, value: Any, where: object) -> dict[str, Any]:
    """The swept keys under sweep or hydra.sweeper.params. Hydra's other settings are refused."""
    axes = {}
    for name, values in flatten({key: value}).items():
        if found := re.fullmatch(r"(?:sweep|hydra\.sweeper\.params)\.\+*(.+)", name):
            axes[found[1]] = values
        elif head(name) == "sweep" and values != {}:
            raise SimlabError(
                f"{where}: sweep={shorten(values)} is not a mapping; write {{dgp.n: [250, 750]}}"
            )
        elif name != "hydra.mode" and values != {}:
            fix = "use out" if name.endswith("dir") else "of hydra, simlab reads only sweeper.params"
            raise SimlabError(f"{where}: {name} is not supported; {fix}")
    return axes
