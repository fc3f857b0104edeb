"""Studies as text: the one that a run leaves, the one that --cfg prints, and a paper's table to edit."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ..config.access import Access
from ..config.groups import GROUPS
from ..config.permission import UnloadedPython
from ..config.tree import head, nested, tied
from ..config.yaml_files import yaml_text
from ..errors import SimlabError
from ..settings import plain
from .cell_factory import CellFactory
from .papers import select
from .study import STUDY_KEYS, overridden, read_study

_SAVED = """\
# This study, with every config that it uses. To run it again: simlab run study.yaml out=OTHER
"""
_FROM = """\
# @package _global_
# {table}, to edit.
#
#   simlab run +experiment={name} reps=500
#
# Each of the cells is a design, written in the labels. A row under published is compared with the cell of
# its design, and a cell that you add gets the same statistics. For another reading, set reading: stated.
"""


def saved_text(saved: dict[str, Any]) -> str:
    return _SAVED + yaml_text(saved)


def composed_text(
    tree: Mapping[str, Any],
    given: Mapping[str, Any],
    access: Access,
    sweep: Mapping[str, Iterable[Any]],
    resolve: bool,
) -> str:
    """As Hydra shows it: nested, and with the configs of the DGP and the method, unless these vary."""
    tree = overridden(tree, given, sweep)
    study, settings = read_study(tree)
    factory = CellFactory(study.configs, access)
    varied = {*study.sweep, *(key for x in study.cells for key in x)}
    varied |= {"method"} if study.methods else set()
    groups = {}
    for group in (group for group in GROUPS if group not in varied and settings.get("dgp")):
        with suppress(UnloadedPython):
            own = factory.choice(group, settings)
            groups[group] = (
                factory.method(settings) if group == "method" else factory.catalogue.config(group, own)
            )[0]
    whole = {
        key: x for key, x in settings.items() if key not in groups and head(key) in (*groups, "table", "h0")
    }
    found = nested(whole, groups) | {key: x for key, x in tree.items() if key not in (*whole, *groups)}
    if resolve:
        found |= tied(found, [key for key in found if key not in STUDY_KEYS], factory.names(settings))
    return yaml_text(plain(found), compact=False)


def table_text(table: str, name: str, access: Access) -> str:
    """A paper's table or figure as a study's file."""
    found = select([table], access)
    if len(found) != 1:
        raise SimlabError(f"from={table} is a whole paper; name one table, such as {table}/{found[0][1]}")
    ((paper, exhibit),) = found
    tree = paper.study(exhibit)
    if "cells" not in tree and "sweep" not in tree:
        raise SimlabError(f"from={table} simulates nothing; name a table, or a figure with replications")
    parts: dict[str, dict[str, Any]] = {}
    for key, value in tree.items():
        kind = key if key in STUDY_KEYS[4:] else "about" if key in STUDY_KEYS else "settings"
        parts.setdefault(kind, {})[key] = value
    texts = [yaml_text(part, kind not in ("about", "settings")) for kind, part in parts.items()]
    return "\n".join([_FROM.format(table=f"{paper.name}/{exhibit}", name=name), *texts])
