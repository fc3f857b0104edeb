"""From a composed study and a command's settings to all that a run needs.

`plan_study` serves ``simlab run``, and `plan_papers` serves ``simlab reproduce``, which keeps several studies in
one store. Each makes the cells, finds every mistake that it can before anything is written, and returns a
`Planned`: the cells for the runner, and the manifest from which the report is made.
"""

import json
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

from ..aggregators.outputs import refuse_foreign_files
from ..aggregators.summary import describe
from ..aggregators.tables.sweep import check_layout
from ..config.access import Access
from ..config.catalogue import Catalogue
from ..config.groups import GROUPS
from ..config.tree import head
from ..errors import SimlabError
from ..log import log
from ..progress import with_progress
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
from ..runner.runner import hopeless_causes
from ..runner.sizes import check_replications
from ..runner.store import Manifest
from ..settings import plain
from ..user.identity import PYTHON
from .cell_factory import CellFactory
from .cells import log_warnings
from .exhibits import Exhibit
from .explain import explained_records
from .grid import Grid, Row, aligned_rows, label
from .papers import Paper
from .printed import printed_text
from .study import OPTION_KEYS, Tree, keys_under, overridden, read_study, with_ties_filled, without_keys

Options = TypeVar("Options", bound=Execution)

DEFAULT_REPS = 1000
_FIRST_ROUND = 500  # replications, under target_mcse
_LARGEST_VARIANCE = 0.2501  # of a rejection, p (1 - p), with room for rounding
_TRIED_TOGETHER = 20_000  # observations, over the cells that share a trial sample
_MOST_LISTED = 10  # skipped cells, in the warnings
_VARYING_KEYS = tuple(key for key in CELL_KEYS if key != "seed")  # those that change a printed design
_NO_DATA = "it needs data=FILE, which is not shipped (the paper's page in docs/ says where it is)"


@dataclass(frozen=True)
class Planned:
    """A study that is checked and ready to run.

    Attributes
    ----------
    manifest : what the store will say of it.
    cells : those to replicate.
    options : how and where to run it.
    saved : the study with every config that it uses, for study.yaml.
    name : for a new folder, if no `out` is given.
    max_reps : the most replications, of which target_mcse may need fewer.
    """

    manifest: Manifest
    cells: Sequence[Cell]
    options: Execution
    saved: Tree
    name: str
    max_reps: int = 0


# One study


def plan_study(
    tree: Mapping[str, Any], given: Mapping[str, Any], access: Access, sweep: Mapping[str, Iterable[Any]]
) -> Planned:
    """Plan a composed study, under the settings that a command has `given` and the keys that it sweeps."""
    factory = _cell_factory(tree, access)
    no_longer_swept = given.keys() & (tree.get("sweep") or {})
    tree = overridden(tree, given, sweep)
    study, settings = read_study(tree)
    study = replace(study, published=printed_text(study.published, access))
    grid = Grid(study, settings, factory, "study")

    texts = {"title": study.title, "note": study.note}
    option_values = _with_common_ties(grid, keys_under(settings, *OPTION_KEYS) | texts)
    grid.study = replace(study, title=str(option_values.pop("title")), note=str(option_values.pop("note")))
    options = read_options(RunOptions, option_values)
    options = replace(options, table=_layout_without(options.table, no_longer_swept))
    options = _permitted(options, access)
    continuing(options)

    exhibit = Exhibit(grid)
    comparison = exhibit.describe("comparison", None, options.table) if study.has_exhibit else None
    rows = aligned_rows(exhibit.rows or grid.rows(options.progress))
    rows = _skip_hopeless(rows, options.progress)
    check_layout(options.table, list(rows[0].labels))
    cells = [row.cell for row in rows if row.cell]
    log_warnings(cells)

    first_reps, most_reps = _replication_counts(options)
    check_replications(cells, most_reps)
    description = _sweep_description(grid, rows, options)
    if comparison:
        description["exhibits"] = [comparison]
    seeds = list(dict.fromkeys(cell.seed for cell in cells))
    manifest = Manifest(
        command="run",
        seed=seeds[0] if len(seeds) == 1 else seeds,
        study=description,
        reps={cell.id: first_reps for cell in cells},
        cells=explained_records(cells, factory.records, options, tree),
    )

    saved = tree | {"reps": options.reps if options.target_mcse else most_reps}
    if study.published:
        saved["published"] = study.published
    return Planned(manifest, cells, options, _self_contained(saved, factory), _dgp_names(grid)[0], most_reps)


def _with_common_ties(grid: Grid, options: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the ties of options, which may lead to a setting only if all cells agree on it."""
    filled = dict(options)
    for key, value in options.items():
        if "${" not in json.dumps(plain(value)):
            continue
        values = [grid.factory.option_value({**settings, **options}, key) for settings in grid.all_settings]
        if any(other != values[0] for other in values):
            raise SimlabError(
                f"{key}={label(value)} differs between the cells, as it names a swept key; "
                f"all cells share one {key}, so leave that key out"
            )
        filled[key] = values[0]
    return filled


def _layout_without(table: TableLayout, fixed_keys: Collection[str]) -> TableLayout:
    """A key that the file sweeps and the command fixes needs no place in the tables."""
    rows = tuple(key for key in table.rows if key not in fixed_keys)
    columns = tuple(key for key in table.columns if key not in fixed_keys)
    return replace(table, rows=rows, columns=columns)


def _replication_counts(options: RunOptions) -> tuple[int, int]:
    """Return the replications of the first round, and the most that any round may reach.

    Only target_mcse makes several rounds. A rate p has the Monte Carlo error ``sqrt(p (1 - p) / reps)``, so
    ``0.25 / target_mcse^2`` replications are always enough.
    """
    if not options.target_mcse:
        reps = options.reps or DEFAULT_REPS
        return reps, reps
    most = options.reps or ceil(_LARGEST_VARIANCE / options.target_mcse**2) + _FIRST_ROUND
    return min(most, _FIRST_ROUND), most


def _sweep_description(grid: Grid, rows: Sequence[Row], options: RunOptions) -> dict[str, Any]:
    """Return what the manifest says about a sweep's report."""
    study = grid.study
    cells = [row.cell for row in rows if row.cell]
    return {
        "title": study.title or f"{', '.join(_method_names(grid, rows))} on {', '.join(_dgp_names(grid))}",
        "note": study.note,
        "keys": list(rows[0].labels),
        "names": {key: spec.name for key, spec in study.labels.items() if spec.name},
        "rows": [
            {"labels": row.labels, "cell": row.cell.id if row.cell else None, "skipped": row.skipped}
            for row in rows
        ],
        "landmarks": {cell.samples: grid.factory.landmarks[cell.samples] for cell in cells},
        "levels": list(dict.fromkeys(options.levels)),
        "table": plain(options.table),
    }


def _dgp_names(grid: Grid) -> list[str]:
    names = [_choice_name(settings.get("dgp")) or "your DGP" for settings in grid.all_settings]
    return list(dict.fromkeys(names))


def _method_names(grid: Grid, rows: Sequence[Row]) -> list[str]:
    """List the methods for a title: by their labels, unless these are blank or whole mappings."""
    labels = [row.labels.get("method", "") for row in rows]
    names = [text for text in labels if text and not text.startswith("{")]
    if not names:
        chosen = _choice_name(grid.all_settings[0].get("method"))
        names = [chosen or row.cell.method.name for row in rows if row.cell]
    return list(dict.fromkeys(names))


def _choice_name(choice: Any) -> str | None:
    """Return a short name for a chosen DGP or method, or None if it is written out or left to the default."""
    if choice is None or isinstance(choice, Mapping):
        return None
    text = label(choice)
    return Path(text).stem if text.lower().endswith((".yaml", ".yml")) else text


def _skip_hopeless(rows: Sequence[Row], progress: bool) -> list[Row]:
    """Skip the cells whose first replications all fail, and warn of every skipped row. One at least must be left."""
    causes = _hopeless_causes([row.cell for row in rows if row.cell], progress)
    checked = []
    for row in rows:
        cause = causes.get((row.cell.samples, row.cell.method.key)) if row.cell else None
        checked.append(Row(row.labels, None, cause) if cause else row)
    skipped = [row for row in checked if not row.cell]
    if len(skipped) == len(rows):
        raise SimlabError(skipped[0].skipped)
    for row in skipped[:_MOST_LISTED]:
        log.warning(f"skipped {describe(row.labels)}: {row.skipped}")
    if len(skipped) > _MOST_LISTED:
        log.warning(f"{len(skipped) - _MOST_LISTED:,} more cells are skipped; cells.csv lists all")
    return checked


def _hopeless_causes(cells: Iterable[Cell], progress: bool) -> dict[tuple[str, str], str | None]:
    """Try each method on each DGP's samples, and return by those two why it always fails, or None.

    A Python estimator may be slow, so it is left for the workers to call.
    """
    distinct = {(cell.samples, cell.method.key): cell for cell in cells if cell.method.name != "python"}
    by_samples = defaultdict(list)
    for samples, method_key in sorted(distinct):
        by_samples[samples].append(distinct[samples, method_key])
    bundles = []
    for group in by_samples.values():
        size = max(1, _TRIED_TOGETHER // group[0].process.n)
        bundles += [group[start : start + size] for start in range(0, len(group), size)]

    causes = {}
    for bundle in with_progress(bundles, "trying the cells", progress):
        for cell, cause in zip(bundle, hopeless_causes(bundle), strict=True):
            causes[cell.samples, cell.method.key] = cause
    return causes


# The papers


def plan_papers(
    tree: Mapping[str, Any], given: Mapping[str, Any], access: Access, papers: Mapping[str, Paper]
) -> Planned:
    """Plan the `studies` of a tree in one store. Each reports only its exhibit, and they share equal cells.

    `papers` gives the paper that each study came from, unless they come from a saved study.yaml.
    """
    factory = _cell_factory(tree, access)
    common = without_keys({**tree, **given}, ["studies"])
    overrides = keys_under(common, *_VARYING_KEYS)
    option_values = without_keys(common, [*overrides, "configs"])
    option_values |= with_ties_filled(option_values, overrides)
    options = _permitted(read_options(ReproduceOptions, option_values, _VARYING_KEYS), access)
    if options.data:
        access.check_read(options.data, "data:")
    continuing(options)

    exhibits = []
    cells: dict[str, Cell] = {}
    reps: dict[str, int] = {}
    for name, study_tree in tree["studies"].items():
        study_tree = {**study_tree, "seed": options.seed, "reading": options.reading, "overrides": overrides}
        description, its_cells = _plan_exhibit(name, study_tree, papers.get(name), factory, options, access)
        exhibits.append(description)
        for cell in its_cells:
            cells[cell.id] = cell
            reps[cell.id] = max(reps.get(cell.id, 0), description["reps"])

    if len(exhibits) == 1 and exhibits[0]["skipped"]:
        raise SimlabError(f"{exhibits[0]['id']}: {exhibits[0]['skipped']}")
    if not cells:
        _refuse_unused_overrides(overrides, exhibits)
    if overrides.keys().isdisjoint(GROUPS):
        for file in sorted(factory.catalogue.user_files):
            log.warning(f"your {file} is used in place of the packaged one, so cells may differ from print")
    check_replications(list(cells.values()), max(reps.values(), default=0))
    log_warnings(cells.values())
    manifest = Manifest(
        command="reproduce",
        seed=options.seed,
        study={"reading": options.reading, "exhibits": exhibits},
        reps=reps,
        cells={cell_id: factory.records[cell_id] for cell_id in cells},
    )
    saved = _self_contained(common | {"studies": tree["studies"]}, factory)
    return Planned(manifest, list(cells.values()), options, saved, "reproduce")


def _plan_exhibit(
    name: str,
    tree: Tree,
    paper: Paper | None,
    factory: CellFactory,
    options: ReproduceOptions,
    access: Access,
) -> tuple[dict[str, Any], list[Cell]]:
    """Return the description of one table or figure of a paper, and its cells."""
    study, settings = read_study(tree)
    where = f"{paper.where()}: exhibits.{name.partition('/')[2]}" if paper else f"studies.{name}"
    exhibit = Exhibit(Grid(study, settings, factory, where, is_paper=True))
    reps = options.reps or settings.get("reps", 0)
    description = exhibit.describe(name, reps, TableLayout(), is_packaged=bool(paper and paper.is_packaged))
    if study.kind == "fit":
        fit_settings = study.fit | keys_under(study.overrides, "method")
        _check_fit(fit_settings, access, where)
        if options.data:
            description["fit"] = fit_settings
        else:
            description["skipped"] = _NO_DATA
    causes = [row.skipped for row in exhibit.rows if not row.cell]
    if causes:
        log.warning(f"{name}: {len(causes):,} numbers cannot be varied like this, for example: {causes[0]}")
    return description, [row.cell for row in exhibit.rows if row.cell]


def _check_fit(settings: Mapping[str, Any], access: Access, where: str) -> None:
    """Judge the settings that a file gives a fit, since the fit will take them for the user's."""
    for key in settings:
        if head(key) in MACHINE_KEYS:
            raise SimlabError(f"{where}: a fit in a study cannot set {key}; leave it out")
    if settings.get("method"):
        Catalogue(access).config("method", settings["method"])  # which refuses a file that may not be read


def _refuse_unused_overrides(overrides: Collection[str], exhibits: Sequence[Mapping[str, Any]]) -> None:
    """When nothing is simulated, only a fit can use an override."""
    for key in overrides:
        if not any(key in exhibit.get("fit", ()) for exhibit in exhibits):
            raise SimlabError(
                f"{key}: {exhibits[0]['id']} simulates nothing that could be varied; leave it out"
            )


# Both


def _cell_factory(tree: Mapping[str, Any], access: Access) -> CellFactory:
    """Return a factory that takes the configs of a saved study before any file."""
    study, _ = read_study({"configs": tree.get("configs")})
    return CellFactory(study.configs, access)


def _permitted(options: Options, access: Access) -> Options:
    """Judge where the run writes and works, now that all ties are filled in. A file gets one job a core at most."""
    access.check_scheduler(options.backend, options.scheduler)
    if options.out:
        access.check_out(options.out)
        if not access.is_users_choice("out", options.out):
            refuse_foreign_files(Path(options.out).expanduser())
    if options.jobs and not access.is_users_choice("jobs", options.jobs):
        return replace(options, jobs=min(options.jobs, os.cpu_count() or 1))
    return options


def _self_contained(tree: Mapping[str, Any], factory: CellFactory) -> Tree:
    """Return a study as plain values, with the configs that it used and without the keys of this machine."""

    def stand_in(value: Any) -> str:
        return str(value) if isinstance(value, Path) else f"{PYTHON}{label(value)}"

    portable = without_keys(tree, [*MACHINE_KEYS, "configs"])
    return plain(portable | {"configs": factory.catalogue.used}, describe=stand_in)
