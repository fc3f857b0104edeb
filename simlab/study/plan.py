"""From a composed study and a command's settings to all that a run needs."""

import json
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

from ..aggregators.outputs import refuse_foreign_files
from ..aggregators.summary import describe
from ..aggregators.sweep_tables import check_layout
from ..config.access import Access
from ..config.catalogue import Catalogue
from ..config.tree import head
from ..errors import SimlabError
from ..log import log
from ..progress import counted
from ..runner.cells import Cell
from ..runner.continuity import continuing
from ..runner.options import (
    CELL_KEYS,
    MACHINE_KEYS,
    Execution,
    ReproduceOptions,
    RunOptions,
    TableLayout,
    read_options,
)
from ..runner.runner import hopeless
from ..runner.sizes import check_replications
from ..runner.store import Manifest
from ..settings import plain
from ..user.identity import PYTHON
from .cell_factory import CellFactory
from .cells import warn
from .exhibits import Exhibit
from .grid import Grid, Row, aligned_rows, label
from .papers import Paper
from .printed import printed_text
from .study import OPTION_KEYS, Tree, overridden, read_study, resolved

Options = TypeVar("Options", bound=Execution)

DEFAULT_REPS, _FIRST_ROUND = 1000, 500
_TRIED_TOGETHER = 20_000  # observations, over the cells that share a trial sample
_VARYING = tuple(key for key in CELL_KEYS if key != "seed")
_NO_DATA = "it needs data=FILE, which is not shipped (the paper's page in docs/ says where it is)"


@dataclass(frozen=True)
class Planned:
    manifest: Manifest
    cells: Sequence[Cell]
    options: Execution
    saved: Tree  # the study with every config that it uses, which reruns it
    name: str  # of a new folder for it
    most: int = 0  # replications, if target_mcse decides on them


def plan_study(
    tree: Mapping[str, Any], given: Mapping[str, Any], access: Access, sweep: Mapping[str, Iterable[Any]]
) -> Planned:
    factory = _cell_factory(tree, access)
    written, tree = tree, overridden(tree, given, sweep)
    study, settings = read_study(tree)
    study = replace(study, published=printed_text(study.published, access))
    grid = Grid(study, settings, factory, "study")
    words = {"title": study.title, "note": study.note}
    given_options = _resolved(grid, {k: x for k, x in settings.items() if head(k) in OPTION_KEYS} | words)
    grid.study = study = replace(
        study, title=str(given_options.pop("title")), note=str(given_options.pop("note"))
    )
    options = read_options(RunOptions, given_options)
    options = replace(options, table=_without(options.table, given.keys() & (written.get("sweep") or {})))
    options = _permitted(options, access)
    continuing(options)
    exhibit = Exhibit(grid)
    shown = {"exhibits": [exhibit.describe("comparison", None, options.table)]} if study.compares else {}
    rows = _feasible(aligned_rows(exhibit.rows or grid.rows(options.progress)), options.progress)
    check_layout(options.table, list(rows[0].labels))
    cells = [row.cell for row in rows if row.cell]
    warn(cells)

    chosen = grid.all_settings
    dgps = dict.fromkeys(_name(x.get("dgp"), "your DGP") for x in chosen)
    methods = [row.labels["method"] for row in rows if row.labels.get("method", "{")[:1] not in "{"]
    methods = methods or [_name(chosen[0].get("method"), cell.method.name) for cell in cells]
    description = {
        "title": study.title or f"{', '.join(dict.fromkeys(methods))} on {', '.join(dgps)}",
        "note": study.note,
        "keys": list(rows[0].labels),
        "names": {key: spec.name for key, spec in study.labels.items() if spec.name},
        "rows": [{"labels": x.labels, "cell": x.cell and x.cell.id, "skipped": x.skipped} for x in rows],
        "landmarks": {cell.samples: factory.landmarks[cell.samples] for cell in cells},
        "levels": list(dict.fromkeys(options.levels)),
        "table": plain(options.table),
        **shown,
    }
    goal, seeds = options.target_mcse, list(dict.fromkeys(cell.seed for cell in cells))
    most = options.reps or (ceil(0.2501 / goal**2) + _FIRST_ROUND if goal else DEFAULT_REPS)
    check_replications(cells, most)
    records = {cell.id: factory.records[cell.id] for cell in cells}
    reps = dict.fromkeys(records, min(most, _FIRST_ROUND) if goal else most)
    manifest = Manifest("run", seeds[0] if len(seeds) == 1 else seeds, description, reps, records)
    kept = {"reps": options.reps if goal else most} | (
        {"published": study.published} if study.published else {}
    )
    return Planned(manifest, cells, options, _saved(tree | kept, factory), next(iter(dgps)), most)


def plan_papers(
    tree: Mapping[str, Any], given: Mapping[str, Any], access: Access, papers: Mapping[str, Paper]
) -> Planned:
    """Several `studies` in one store, each with only its own table or figure. `papers` holds their folders."""
    factory, shared = _cell_factory(tree, access), {**tree, **given}
    overrides = {key: value for key, value in shared.items() if head(key) in _VARYING}
    rest = {key: x for key, x in shared.items() if key not in (*overrides, "studies", "configs")}
    options = read_options(ReproduceOptions, rest | resolved(rest, overrides), _VARYING)
    options = _permitted(options, access)
    if options.data:
        access.check_read(options.data, "data:")
    continuing(options)
    exhibits: list[dict[str, Any]] = []
    cells: dict[str, Cell] = {}
    reps: dict[str, int] = {}
    for name, part in tree["studies"].items():
        paper, own = papers.get(name), {"seed": options.seed, "reading": options.reading}
        study, settings = read_study({**part, **own, "overrides": overrides})
        where = f"{paper.where()}: exhibits.{name.partition('/')[2]}" if paper else f"studies.{name}"
        exhibit, count = Exhibit(Grid(study, settings, factory, where, strict=True)), options.reps
        exhibits.append(
            exhibit.describe(
                name, count or settings.get("reps", 0), TableLayout(), bool(paper and not paper.own)
            )
        )
        if study.kind == "fit":
            changes = {key: value for key, value in overrides.items() if head(key) == "method"}
            _check_fit(study.fit | changes, access, where)
            exhibits[-1] |= {"fit": study.fit | changes} if options.data else {"skipped": _NO_DATA}
        if causes := [row.skipped for row in exhibit.rows if not row.cell]:
            log.warning(
                f"{name}: {len(causes):,} numbers cannot be varied like this, for example: {causes[0]}"
            )
        for cell in (row.cell for row in exhibit.rows if row.cell):
            cells[cell.id], reps[cell.id] = cell, max(reps.get(cell.id, 0), exhibits[-1]["reps"])
    if len(exhibits) == 1 and exhibits[0]["skipped"]:
        raise SimlabError(f"{exhibits[0]['id']}: {exhibits[0]['skipped']}")
    for key in () if cells else overrides:
        if not any(key in exhibit.get("fit", ()) for exhibit in exhibits):
            raise SimlabError(
                f"{key}: {exhibits[0]['id']} simulates nothing that could be varied; leave it out"
            )
    for file in sorted(factory.catalogue.own_files) if not {"dgp", "method"} & set(overrides) else ():
        log.warning(f"your {file} is used in place of the packaged one, so cells may differ from print")
    check_replications(list(cells.values()), max(reps.values(), default=0))
    warn(cells.values())
    records = {cell: factory.records[cell] for cell in cells}
    manifest = Manifest(
        "reproduce", options.seed, {"reading": options.reading, "exhibits": exhibits}, reps, records
    )
    saved = {key: x for key, x in shared.items() if key != "studies"} | {"studies": tree["studies"]}
    return Planned(manifest, list(cells.values()), options, _saved(saved, factory), "reproduce")


def _permitted(options: Options, access: Access) -> Options:
    """Judges where the run writes and works, once all ties are filled in. A file gets one job a core at most."""
    access.check_scheduler(options.backend, options.scheduler)
    if options.out:
        access.check_out(options.out)
        if not access.wrote("out", options.out):
            refuse_foreign_files(Path(options.out).expanduser())
    if options.jobs and not access.wrote("jobs", options.jobs):
        return replace(options, jobs=min(options.jobs, os.cpu_count() or 1))
    return options


def _cell_factory(tree: Mapping[str, Any], access: Access) -> CellFactory:
    return CellFactory(read_study({"configs": tree.get("configs")})[0].configs, access)


def _check_fit(settings: Mapping[str, Any], access: Access, where: str) -> None:
    """A fit takes its settings for the user's own, so those of a file are judged first."""
    for key in settings:
        if head(key) in MACHINE_KEYS:
            raise SimlabError(f"{where}: a fit in a study cannot set {key}; leave it out")
    if settings.get("method"):
        Catalogue(access).config("method", settings["method"])


def _without(table: TableLayout, fixed: Collection[str]) -> TableLayout:
    """A key that the file sweeps and the command fixes needs no place in the tables."""
    rows, columns = (tuple(key for key in keys if key not in fixed) for keys in (table.rows, table.columns))
    return replace(table, rows=rows, columns=columns)


def _name(choice: Any, otherwise: str) -> str:
    if choice is None or isinstance(choice, Mapping):
        return otherwise
    return Path(text).stem if (text := label(choice)).lower().endswith((".yaml", ".yml")) else text


def _resolved(grid: Grid, options: Mapping[str, Any]) -> dict[str, Any]:
    """Options with their ties, which may lead to a setting only if all cells agree on it."""
    found = dict(options)
    for key in (key for key, value in options.items() if "${" in json.dumps(plain(value))):
        values = [grid.factory.lookup({**settings, **options}, key) for settings in grid.all_settings]
        if any(value != values[0] for value in values):
            raise SimlabError(
                f"{key}={label(options[key])} differs between the cells, as it names a swept key; "
                f"all cells share one {key}, so leave that key out"
            )
        found[key] = values[0]
    return found


def _hopeless(cells: Iterable[Cell], progress: bool) -> dict[tuple[str, str], str | None]:
    """By samples and method. Python functions are left for the workers to call."""
    distinct = {(x.samples, x.method.key): x for x in cells if x.method.name != "python"}
    bundles = []
    for _, keys in groupby(sorted(distinct), lambda key: key[0]):
        group = [distinct[key] for key in keys]
        size = max(1, _TRIED_TOGETHER // group[0].process.n)
        bundles += [group[start : start + size] for start in range(0, len(group), size)]
    return {
        (cell.samples, cell.method.key): cause
        for bundle in counted(bundles, "trying the cells", progress)
        for cell, cause in zip(bundle, hopeless(bundle), strict=True)
    }


def _feasible(rows: Sequence[Row], progress: bool) -> list[Row]:
    """The grid with hopeless cells skipped too. It is an error if nothing is left."""
    found = _hopeless((row.cell for row in rows if row.cell), progress)
    causes = (row.cell and found.get((row.cell.samples, row.cell.method.key)) for row in rows)
    checked = [Row(row.labels, None, str(x)) if x else row for row, x in zip(rows, causes, strict=True)]
    skipped = [row for row in checked if not row.cell]
    if len(skipped) == len(rows):
        raise SimlabError(skipped[0].skipped)
    for row in skipped[:10]:
        log.warning(f"skipped {describe(row.labels)}: {row.skipped}")
    if len(skipped) > 10:
        log.warning(f"{len(skipped) - 10:,} more cells are skipped; cells.csv lists all")
    return checked


def _saved(tree: Mapping[str, Any], factory: CellFactory) -> Tree:
    kept = {key: x for key, x in tree.items() if key not in (*MACHINE_KEYS, "configs")}
    return plain(kept | {"configs": factory.catalogue.used}, describe=_described)


def _described(value: Any) -> str:
    return str(value) if isinstance(value, Path) else f"{PYTHON}{label(value)}"
