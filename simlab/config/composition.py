"""Composing a DGP, a method or a study from its files.

A file may list others under ``defaults``. Hydra says in which order they count, through `repository`, and here
they are merged. Hydra is slow to import, so it is loaded only if there is something to compose.

A study is composed once, into a mapping with dotted keys such as ``dgp.n``. Its DGP and its method stay mere
names, since a sweep may choose others for each cell. Their files are composed when a cell asks for them.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import SimlabError, shorten
from ..settings import flatten
from ..user.loading import located
from .access import Access
from .groups import GROUPS, SHIPPED, Source, find, sources
from .tree import DELETE, head

if TYPE_CHECKING:
    from .repository import Layer, Repository

Tree = dict[str, Any]

_PACKAGED_DEFAULTS = Source(SHIPPED / "conf" / "config.yaml", False)


def compose(group: str, source: Source, access: Access) -> Tree:
    """Return a DGP's or a method's config, merged with the configs in its ``defaults`` list."""
    config = source.read()
    if "defaults" not in config and source.package() is None:
        return config
    from .repository import Repository, merged

    repository = Repository(access.beside(source.path), group)
    layers = repository.layers([{group: repository.register(source)}])
    tree = merged([_under_package(layer.package, layer.content) for layer in layers], str(source))
    for key in tree:
        if key != group:
            raise SimlabError(f"{source}: sets {key}, which is outside {group}; check its # @package line")
    return tree[group]


def compose_study(
    access: Access,
    file: Source | None = None,
    choices: Mapping[str, Any] | None = None,
    swept: Collection[str] = (),
    lenient: bool = False,
) -> Tree:
    """Merge the packaged defaults, the user's conf/config.yaml, a study's file and the chosen groups.

    Parameters
    ----------
    file : the study's. One with ``configs``, as a run leaves it, needs nothing but the packaged defaults.
    choices : the command's choice for each group, such as ``{"experiment": "power"}``.
    swept : the groups that the command sweeps.
    lenient : whether a group that a file leaves to be chosen may stay unchosen.
    """
    # A DGP or a method that is a path, a mapping or a function is no option of Hydra's, and is set later.
    choices = {
        group: choice for group, choice in (choices or {}).items() if group not in GROUPS or _is_name(choice)
    }
    chooses_other_groups = any(group not in GROUPS for group in choices)
    user_config = sources("")["config"]
    files = [user_config] if user_config.is_users else []
    if file:
        files.append(file)
        content = file.read()
        if "configs" in content and not chooses_other_groups:
            return _PACKAGED_DEFAULTS.read() | content
    if not files and not chooses_other_groups:
        return _PACKAGED_DEFAULTS.read()
    from .repository import merged

    # Hydra overrides a group that some file declares, and appends any other. A first pass tells which is which.
    appended: list[str] = []
    if chooses_other_groups:
        first_pass, _ = _study_layers(access, file, files, [], skip_missing=True)
        appended = [group for group in choices if group not in GROUPS and group not in first_pass.declared]
    entries = [{group: _as_option(choices[group])} for group in appended]
    entries += [
        {f"override {group}": _as_option(choices[group])} for group in choices if group not in appended
    ]
    repository, layers = _study_layers(access, file, files, entries, skip_missing=lenient or bool(swept))
    for group in swept:
        if group in repository.interpolated:
            raise SimlabError(
                f"defaults: ${{{group}}} chooses a file once, so {group} cannot be swept; give one"
            )

    trees: list[Tree] = []
    for layer in layers:
        if layer.source:
            follows_a_dgp = "dgp" not in choices and any("dgp" in tree for tree in trees)
            may_be_whole = _may_define_whole_dgp(layer.source, file, repository, follows_a_dgp)
            tree = located(_under_package(layer.package, layer.content), layer.source.path.parent)
            overridden = {group: repository.choices[group] for group in layer.overrides if group in GROUPS}
            trees.append(overridden | _dotted(tree, layer.source, may_be_whole))
        elif "/" in layer.name:
            trees = _with_choice(trees, layer, access)
    return merged(trees, str(files[-1]) if files else "conf")


def study_file(file: Any, access: Access) -> Source:
    """Return a study's file by its path, or by its name in conf/experiment/."""
    path = Path(file).expanduser()
    if path.is_file():
        return Source(path, True)
    if path.suffix or len(path.parts) > 1:
        raise SimlabError(f"{shorten(str(file))} is no file; name a study's YAML file, or write key=value")
    return find("experiment", file, access)


def is_group(key: str) -> bool:
    """Tell whether a command's key, other than dgp and method, chooses among a folder's files, as experiment does."""
    if key == "experiment":
        return True
    return key not in GROUPS and bool(re.fullmatch(r"\w[\w/]*", key)) and bool(sources(key))


def method_settings(config: Any) -> Tree:
    """Return a method that a study writes out as dotted settings. Its `name` chooses a config, as method= does."""
    if not isinstance(config, Mapping):
        return {"method": config}
    settings = flatten(config, "method")
    return {"method" if key == "method.name" else key: value for key, value in settings.items()}


def swept_in(key: str, value: Any, where: object) -> Tree:
    """Return the swept keys in a setting under ``sweep`` or ``hydra``. Refuse Hydra's other settings."""
    axes = {}
    for name, values in flatten({key: value}).items():
        swept = re.fullmatch(r"(?:sweep|hydra\.sweeper\.params)\.\+*(.+)", name)
        if swept:
            axes[swept[1]] = values
        elif values == {} or name == "hydra.mode":
            continue
        elif head(name) == "sweep":
            raise SimlabError(
                f"{where}: sweep={shorten(values)} is not a mapping; write {{dgp.n: [250, 750]}}"
            )
        else:
            fix = "use out" if name.endswith("dir") else "of hydra, simlab reads only sweeper.params"
            raise SimlabError(f"{where}: {name} is not supported; {fix}")
    return axes


def _study_layers(
    access: Access, study: Source | None, files: Sequence[Source], entries: Sequence[Tree], skip_missing: bool
) -> tuple["Repository", list["Layer"]]:
    """Ask Hydra for the order of the user's `files` and of the command's `entries` of a defaults list."""
    from .repository import UNDECLARED, Repository

    repository = Repository(access, folders=[study.path.parent] if study else [])
    names = [repository.register(source) for source in (_PACKAGED_DEFAULTS, *files)]
    return repository, repository.layers([UNDECLARED, *names, *entries], skip_missing)


def _may_define_whole_dgp(
    source: Source, study: Source | None, repository: "Repository", follows_a_dgp: bool
) -> bool:
    """Tell whether a DGP with draws and roles in this file stands by itself, and extends none chosen before it.

    The study's file overrules what lies beneath it, unless it has a defaults list and some list chooses a DGP.
    """
    is_dgp_chosen = "dgp" in repository.declared | repository.overridden
    if source == study:
        return not (is_dgp_chosen and "defaults" in source.read())
    return not (is_dgp_chosen or follows_a_dgp)


def _dotted(tree: Mapping[str, Any], source: Source, may_be_whole: bool) -> Tree:
    """Return one file's part of a study, with dotted keys for its settings, and the paths of the files beside it."""
    dotted: Tree = {}
    for key, value in tree.items():
        if key == "experiment":
            fix = "start the file with the line # @package _global_, and choose it in a defaults list"
            raise SimlabError(f"{source}: its keys are under experiment; {fix}")
        if head(key) in ("hydra", "sweep"):
            earlier = dotted.get("sweep") or {}
            dotted["sweep"] = None if value is None else earlier | swept_in(key, value, source)
        elif key in ("published", *GROUPS) and isinstance(value, str) and "\n" not in value:
            beside = source.path.parent / value
            dotted[key] = str(beside) if beside.is_file() else value
        elif key == "method" and isinstance(value, Mapping):
            dotted |= method_settings(value)
        elif (
            key == "dgp" and isinstance(value, Mapping) and may_be_whole and {"draw", "roles"} <= value.keys()
        ):
            dotted[key] = value
        elif key in ("dgp", "h0", "table") and isinstance(value, Mapping):
            dotted |= flatten(value, key)
        else:
            dotted[key] = value
    return dotted


def _with_choice(trees: list[Tree], layer: "Layer", access: Access) -> list[Tree]:
    """Add the choice of a DGP or a method. As in Hydra, its config overrules the settings that came before it."""
    group, _, name = layer.name.partition("/")
    if layer.package != group:  # it is placed elsewhere, as by method@methods.IV, so it is written out there
        config = compose(group, find(group, name, access), access)
        return [*trees, _under_package(layer.package, config)]
    has_earlier_settings = any(key.startswith(f"{group}.") for tree in trees for key in tree)
    if has_earlier_settings and name in sources(group):
        overruled = flatten(compose(group, find(group, name, access), access), group)
        trees = [_without(tree, overruled) for tree in trees]
    return [*trees, {group: name}]


def _without(tree: Tree, keys: Collection[str]) -> Tree:
    return {key: value for key, value in tree.items() if key not in keys}


def _under_package(package: str, content: Mapping[str, Any]) -> Tree:
    """Nest a file's content under its package, a dotted key that may be empty."""
    tree = dict(content)
    if package:
        for part in reversed(package.split(".")):
            tree = {part: tree}
    return tree


def _is_name(choice: Any) -> bool:
    return isinstance(choice, str) and choice.isidentifier()


def _as_option(choice: Any) -> str | list[str] | None:
    """Return a command's choice as a defaults list holds it."""
    if isinstance(choice, list):
        return list(map(str, choice))
    return None if choice in (None, DELETE) else str(choice)
