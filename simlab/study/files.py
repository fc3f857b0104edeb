"""Studies as YAML text: the one that a run leaves, the one that --cfg prints, a paper's table, a report's file."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ..aggregators.declared import SECTIONS, Declared, overlaid, sections
from ..config.access import Access
from ..config.composition import study_file
from ..config.groups import GROUPS
from ..config.permission import UnloadedPython
from ..config.tree import head, nested, tied
from ..config.yaml_files import yaml_text
from ..errors import SimlabError, unknown
from ..fields import Named
from ..log import log
from ..settings import convert, plain
from .cell_factory import CellFactory
from .papers import select
from .study import STUDY_KEYS, Study, Tree, keys_under, overridden, read_study, varied_keys, without_keys

_SAVED_HEADER = """\
# This study, with every config that it uses. To run it again: simlab run study.yaml out=OTHER
"""
_TABLE_HEADER = """\
# @package _global_
# {table}, to edit.
#
#   simlab run +experiment={name} reps=500
#
# Each of the cells is a design, written in the labels. A row under published is compared with the cell of
# its design, and a cell that you add gets the same statistics. For another reading, set reading: stated.
"""
_TEXT_KEYS = ("title", "source", "citation", "note")


def saved_text(saved: Tree) -> str:
    """Return the text of the study.yaml that a run leaves."""
    return _SAVED_HEADER + yaml_text(saved)


def composed_text(
    tree: Mapping[str, Any],
    given: Mapping[str, Any],
    access: Access,
    sweep: Mapping[str, Iterable[Any]],
    resolve: bool,
) -> str:
    """Return a study under a command's settings as Hydra shows it, and with its ties filled in if `resolve`.

    It is nested, and holds the configs of the DGP and the method, unless these vary between cells.
    """
    tree = overridden(tree, given, sweep)
    study, settings = read_study(tree)
    factory = CellFactory(study.configs, access)
    configs = _common_configs(study, settings, factory)
    to_nest = without_keys(keys_under(settings, *configs, "table", "h0"), configs)
    shown = nested(to_nest, configs) | without_keys(tree, [*to_nest, *configs])
    if resolve:
        shown |= tied(shown, without_keys(shown, STUDY_KEYS), factory.group_names(settings))
    return yaml_text(plain(shown), compact=False)


def _common_configs(study: Study, settings: Mapping[str, Any], factory: CellFactory) -> Tree:
    """Return the configs of the DGP and the method, as far as all cells have the same and no Python need run."""
    configs: Tree = {}
    if not settings.get("dgp"):
        return configs
    varied = varied_keys(study)
    if study.methods:
        varied.append("method")
    for group in GROUPS:
        if group in varied:
            continue
        with suppress(UnloadedPython):
            if group == "method":
                configs[group], _ = factory.method(settings)
            else:
                configs[group], _ = factory.catalogue.config(group, factory.choice(group, settings))
    return configs


def report_keys(file: Any) -> tuple[Declared, dict[str, Any]]:
    """Read the file of a report. Return its tables, plots and names, and its ``table.`` keys.

    It may be a whole study, whose tables were edited after the run. Its other keys then have no effect.
    """
    source = study_file(file, Access({"file": file}))
    tree = source.read()
    read = (*SECTIONS, "table")
    others = [key for key in tree if key not in read and head(key) != "table"]
    is_study = not tree.keys().isdisjoint(("dgp", "defaults")) and len(others) < len(tree)
    if others and not is_study:
        raise unknown("key", others[0], read, str(source))
    if others:
        log.warning(f"{source}: a report reads only its tables, plots and names; simlab run applies the rest")
    try:
        table = convert(Named[Any], nested(keys_under(tree, "table")).get("table"), "table", {})
        return sections(tree), dict(table)
    except SimlabError as error:
        raise SimlabError(f"{source}: {error}") from None


def changed_sections(study: Mapping[str, Any], from_file: Declared, given: Mapping[str, Any]) -> Declared:
    """Return what a file, and keys such as ``tables.main.digits``, change of a study's tables, plots and names."""
    before = sections(study)
    with_file = overlaid(before, from_file)
    after = sections(overridden(with_file, given, {}))
    changed: Declared = {}
    for section, entries in after.items():
        for name in entries.keys() - with_file[section].keys():
            if entries[name] is None:
                raise unknown("entry to remove", name, with_file[section], section)
        names = [name for name in before[section] | entries if entries.get(name) != before[section].get(name)]
        changed[section] = {name: entries.get(name) for name in names}
    return changed


def table_text(table: str, name: str, access: Access) -> str:
    """Return a paper's table or figure as the file of a study with some `name`."""
    exhibits = select([table], access)
    paper, exhibit = exhibits[0]
    if len(exhibits) > 1:
        raise SimlabError(f"from={table} is a whole paper; name one table, such as {table}/{exhibit}")
    tree = paper.study(exhibit)
    if "cells" not in tree and "sweep" not in tree:
        raise SimlabError(f"from={table} simulates nothing; name a table, or a figure with replications")

    # The file has a paragraph of text, one of settings, and one for each other key.
    paragraphs: dict[str, Tree] = {}
    for key, value in tree.items():
        if key in _TEXT_KEYS:
            subject = "text"
        elif key in STUDY_KEYS:
            subject = key
        else:
            subject = "settings"
        paragraphs.setdefault(subject, {})[key] = value
    texts = [_TABLE_HEADER.format(table=f"{paper.name}/{exhibit}", name=name)]
    for subject, paragraph in paragraphs.items():
        texts.append(yaml_text(paragraph, compact=subject not in ("text", "settings")))
    return "\n".join(texts)
