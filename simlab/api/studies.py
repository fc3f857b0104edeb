"""Running studies: sweeps, the papers' tables, and the merging of shards.

This file shows the whole flow. `simlab.config` composes the files and arguments into one study, and
`simlab.study` plans its cells. `execute` then claims a store, has `simlab.runner` fill it, and has
`simlab.aggregators` write the report.
"""

import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import Any

from ..aggregators.declared import check_declared, declaring, read_declared, sections, supersede
from ..aggregators.outputs import start_list
from ..aggregators.replications import Reader, Replications
from ..aggregators.summary import Sweep
from ..config.access import Access
from ..config.composition import compose_study, is_group, study_file
from ..config.groups import GROUPS, sources
from ..errors import SimlabError
from ..files import expanded, new_folder, write_atomically
from ..log import log, recorded_warnings
from ..runner.continuity import claimed
from ..runner.merge import common_manifest, copy_chunks
from ..runner.options import MACHINE_KEYS, ReproduceOptions, RunOptions
from ..runner.runner import fill, first_success
from ..runner.store import Manifest, Store
from ..study.files import saved_text
from ..study.papers import papers, select
from ..study.plan import Planned, plan_papers, plan_study
from ..study.study import Tree
from ..user.faults import Fault
from ..user.identity import identifying
from .results import Results, opened

Show = Callable[[Results], None] | None  # only a command has one: it prints the results before the report
_STUDY_FILE = "study.yaml"


def run(
    dgp: Any = None,
    method: Any = None,
    *,
    study: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    **options: Any,
) -> Results:
    """Run a Monte Carlo study, or whatever its `out` still lacks of it.

    The data of replication r depend only on the seed, the DGP and r. So the results are the same under any number
    of workers, after any interruption, and whatever else is swept.

    Parameters
    ----------
    dgp : str, path, mapping or callable, optional
        A config's name or path, a mapping with the same keys, or a function ``(rng, n, **params)``. It may be left
        out if the study or the sweep names one.
    method : str, mapping or callable, optional
        A config's name, a mapping with the same keys, or a function of one sample. By default it follows from the
        DGP's roles.
    study : str or path, optional
        A study's YAML file, over which the other arguments are laid.
    settings : mapping, optional
        Values by dotted key, as on the command line: ``{"dgp.n": 250}``.
    sweep : mapping, optional
        Lists of values by dotted key: ``{"method.sieve.dim": [3, 4, 5]}``. Several keys form a grid.
    **options
        The top-level keys of docs/reference.md. The main ones are:

        reps : int, default 1000
            The number of replications of each cell.
        seed : int, default 0
            The seed of all random numbers.
        out : str or path
            The folder of the store and the report. The same `out` resumes or extends a study. Without it the
            replications go to a temporary folder, and no report is written until it is asked for.
        jobs : int
            The number of worker processes. By default all cores are used, and short work stays in this process.
        alternative : float, default 0
            How far each null lies below the true value.
        levels : list of float, default [0.1, 0.05, 0.01]
            The nominal levels of the tests.
        target_mcse : float
            Adds replications until every rejection rate has at most this Monte Carlo standard error.
        figures, progress : bool, default True
            Whether to draw the report's figures, and whether to show progress.
        backend, scheduler, shard : str
            For clusters; see docs/long-runs.md.

    Returns
    -------
    Results
        The study's summaries, tables, figures and replications.

    Raises
    ------
    SimlabError
        If a key is not valid, no cell can be computed, `out` holds another study, or the machine stops the run.
        A single replication that fails raises nothing, and is listed in `Results.failures`.

    Examples
    --------
    >>> results = simlab.run("npiv", "sieve_iv", sweep={"method.sieve.dim": [3, 4, 5]}, reps=500)
    >>> rmse = results.summary.query("statistic == 'rmse'")
    """
    given = {key: value for key, value in (("dgp", dgp), ("method", method)) if value is not None}
    return run_study(study, given | dict(settings or {}) | options, sweep or {})


def reproduce(*names: str, settings: Mapping[str, Any] | None = None, **options: Any) -> Results:
    """Rerun published tables and figures, and compare with print.

    Parameters
    ----------
    *names : str
        Papers such as ``"hsu_kuan"``, or their parts such as ``"hsu_kuan/1"``. By default, everything.
    settings : mapping, optional
        Values by dotted key that vary the printed design: ``{"dgp.params.sigma": 2}``.
    **options
        The keys seed, out, jobs, figures, progress, backend, scheduler and shard, as for `run`; and:

        reps : int
            The number of replications. By default, as many as in the paper.
        reading : {"matched", "stated"}, default "matched"
            Whether to use the departures from a paper's text that reproduce its print, or the text as stated.
        data : str or path
            The data file of a paper's application.

    Returns
    -------
    Results
        Printing them gives the scoreboard, and `Results.comparison` has every number.

    Raises
    ------
    SimlabError
        If a name or a key is not valid, `out` holds another study, or the machine stops the run. A number that
        differs from print raises nothing.

    Examples
    --------
    >>> results = simlab.reproduce("chen_pouzo_2015/7.2", reps=1000)
    """
    return reproduce_papers(names, dict(settings or {}) | options)


def merge(*folders: str | os.PathLike[str], out: str | os.PathLike[str], figures: bool = True) -> Results:
    """Join the shards of one study, and write its report.

    Parameters
    ----------
    *folders : str or path
        The ``out`` of each shard. Wildcards are filled in. Replications that several shards hold count once.
    out : str or path
        The folder for the whole study.
    figures : bool, default True
        Whether to draw the report's figures.

    Returns
    -------
    Results
        The same as those of one run without shards.

    Raises
    ------
    SimlabError
        If a shard belongs to another study, or if some replications are in no shard.
    """
    if not folders:
        raise SimlabError("no shard is named; list their folders, as in simlab merge shard1 shard2 out=all")
    shards = [opened(folder) for folder in expanded(folders)]
    store = _writable_store(out)
    with _resumable(store), _claimed(store, common_manifest(shards)) as manifest:
        largest = max(shards, key=lambda shard: sum(shard.manifest().reps.values()))
        with suppress(FileNotFoundError):
            write_atomically(store.folder / _STUDY_FILE, (largest.folder / _STUDY_FILE).read_bytes())
        copy_chunks(shards, store, manifest)
        results = Results(store, manifest)
        results._warn_of_failures()
        results._publish(figures)
    return results


# From arguments to a plan


@identifying()
def run_study(
    file: Any, given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]], show: Show = None
) -> Results:
    """Plan and run the study of a `file`, if there is one, with the `given` settings and the `sweep` over it."""
    with recorded_warnings() as warnings:
        planned = _plan_study(file, given, sweep)
    return execute(planned, warnings, show)


@identifying()
def reproduce_papers(names: Sequence[str], given: Mapping[str, Any], show: Show = None) -> Results:
    """Plan and run the papers or tables with these `names`, varied by the `given` settings."""
    access = Access(given)
    if len(names) == 1 and names[0] in sources("experiment") and names[0] not in papers(access):
        return run_study(names[0], given, {}, show)
    # Of the user's conf/config.yaml, only the keys that describe the machine apply to a paper.
    defaults = compose_study(access, lenient=True)
    machine = {key: defaults[key] for key in defaults if key in MACHINE_KEYS and key not in ("out", "shard")}
    access.check_study(machine)
    with recorded_warnings() as warnings:
        studies = {}
        paper_of = {}
        for paper, exhibit in select(names, access):
            name = f"{paper.name}/{exhibit}"
            studies[name] = paper.study(exhibit)
            paper_of[name] = paper
        planned = plan_papers(machine | {"studies": studies}, given, access, paper_of)
    return execute(planned, warnings, show)


def composed(
    file: Any, given: Mapping[str, Any], sweep: Mapping[str, Any]
) -> tuple[Tree, dict[str, Any], Access]:
    """Compose the config files that the arguments choose.

    Returns
    -------
    tree
        The study that the files make.
    overrides
        The `given` settings that are still to be laid over it.
    access
        What the study may read, write and run.
    """
    for key in sweep:
        if is_group(key):
            raise SimlabError(f"{key} cannot be swept; run one at a time, or merge several with {key}=[a,b]")
    choices = {key: value for key, value in given.items() if key in GROUPS or is_group(key)}
    overrides = {key: value for key, value in given.items() if key in GROUPS or key not in choices}
    access = Access({**sweep, **given})
    source = None if file is None else study_file(file, access)
    if source:
        access = access.beside(source.path)
    tree = compose_study(access, source, choices, [key for key in GROUPS if key in sweep])
    access.check_study(tree)
    return tree, overrides, access


def _plan_study(file: Any, given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]]) -> Planned:
    sweep = {key: listed(values) for key, values in sweep.items()}
    tree, overrides, access = composed(file, given, sweep)
    if "studies" in tree:  # the study.yaml of a reproduction
        if sweep:
            raise SimlabError(
                f"{next(iter(sweep))} has several values, and a reproduction takes one; give one"
            )
        return plan_papers({key: tree[key] for key in tree if key != "levels"}, overrides, access, {})
    planned = with_declared(plan_study(tree, overrides, access, sweep))
    name = Path(file).stem if file else given.get("experiment")
    return replace(planned, name=name) if isinstance(name, str) else planned


def with_declared(planned: Planned) -> Planned:
    """Check a study's tables, plots and names, and enter them in its manifest."""
    declared = read_declared(planned.saved, planned.manifest)
    check_declared(declared, planned.manifest, _tried_targets(planned))
    return replace(planned, manifest=declaring(planned.manifest, declared))


def _tried_targets(planned: Planned) -> Iterator[str]:
    """Yield the targets that a trial replication of each cell has."""
    for cell in planned.cells:
        yield from Replications(planned.manifest.cells[cell.id], first_success(cell)).targets


def listed(values: Any) -> Any:
    """Turn a range, an array or a generator into a list. Anything that is no such thing is refused later."""
    if isinstance(values, Iterable) and not isinstance(values, str | Mapping):
        return list(values)
    return values


# From a plan to results


def execute(planned: Planned, warnings: Sequence[str], show: Show = None) -> Results:
    """Fill the store of a planned study, and write its report, which repeats the `warnings` of the planning."""
    options = planned.options
    with recorded_warnings() as fit_warnings:
        _fit_applications(planned)

    is_temporary = not options.out and not show
    if is_temporary:
        store = _writable_store(tempfile.mkdtemp(prefix="simlab-"))
    else:
        store = _writable_store(options.out or new_folder(planned.name))
    study = planned.manifest.study
    study["warnings"] = [*warnings, *fit_warnings]
    study["later_warnings"] = store.manifest().study.get("later_warnings", []) if store.exists() else []

    with _resumable(store, is_temporary), _claimed(store, planned.manifest) as manifest:
        write_atomically(store.folder / _STUDY_FILE, saved_text(planned.saved).encode("utf-8", "replace"))
        supersede(store.folder, sections(planned.saved))
        manifest = _simulate(store, manifest, planned)
        results = Results(store, manifest, {cell.id: cell for cell in planned.cells}, options.progress)
        if not options.shard or results.complete:
            results._warn_of_failures()
            if show:
                show(results)
            if not is_temporary:
                results._publish(options.figures)
    if is_temporary:
        weakref.finalize(results, shutil.rmtree, store.folder, ignore_errors=True)
    return results


def _fit_applications(planned: Planned) -> None:
    """Fit the real data of any paper's application. In the manifest, its results replace its settings."""
    options = planned.options
    if not isinstance(options, ReproduceOptions) or not options.data:
        return
    from .data import published_fit  # which loads the readers of data files

    for exhibit in planned.manifest.study["exhibits"]:
        if "fit" in exhibit:
            exhibit["fit"] = published_fit(options.data, exhibit["fit"])


def _simulate(store: Store, manifest: Manifest, planned: Planned) -> Manifest:
    """Compute what the store lacks, and then more while ``target_mcse`` asks for it. Return the final manifest.

    The manifest keeps the warnings of the replications, as a resumed run would not meet them again.
    """
    study = manifest.study
    while True:
        with recorded_warnings() as replication_warnings:
            fill(store, planned.cells, manifest.reps, planned.options)
        with recorded_warnings() as precision_warnings:
            more_reps = _reps_for_target_mcse(store, manifest, planned)
        study["later_warnings"] = list(dict.fromkeys([*study["later_warnings"], *replication_warnings]))
        study["warnings"] += precision_warnings
        if more_reps:
            manifest = replace(manifest, reps=dict.fromkeys(manifest.reps, more_reps))
        if more_reps or replication_warnings or precision_warnings:
            store.save_manifest(manifest)
        if not more_reps:
            return manifest


def _reps_for_target_mcse(store: Store, manifest: Manifest, planned: Planned) -> int | None:
    """Return the replications of the next round, or None if there is to be none.

    The Monte Carlo error falls with the root of their number. That is raised to a whole hundred, and at most
    fourfold, as a small round estimates the error badly. A round looks only at the manifest's replications, and
    not at any further ones in the store, so the final number does not depend on a resume.
    """
    options = planned.options
    if not isinstance(options, RunOptions) or not options.target_mcse:
        return None
    target = options.target_mcse
    worst = Sweep(Reader(store, manifest)).worst_rejection_mcse()
    if not worst > target:
        return None
    done = max(manifest.reps.values())
    if done == planned.max_reps:
        log.warning(f"reps={done} leaves a rejection rate with mcse {worst:.2g}, above target_mcse={target}")
    needed = 100 * ceil(done * (worst / target) ** 2 / 100)
    reps = min(needed, 4 * done, planned.max_reps)
    return reps if reps > done else None


def _writable_store(folder: str | os.PathLike[str]) -> Store:
    """Return the store in a folder, unless a run would replace a study file of the user's there."""
    store = opened(folder)
    saved = store.folder / _STUDY_FILE
    if saved.is_file() and not re.search(rb"^configs:", saved.read_bytes(), re.M):  # as simlab's all have
        raise SimlabError(
            f"out={store.folder} holds a {_STUDY_FILE} of yours, which a run would replace; choose another"
        )
    return store


@contextmanager
def _claimed(store: Store, manifest: Manifest) -> Iterator[Manifest]:
    """Hold a store for a study, and give the manifest that it then has. A new store adopts none of the files there."""
    is_new = not store.exists() and not (store.folder / "store").is_dir()
    with claimed(store, manifest) as saved:
        if is_new:
            start_list(store.folder)
        yield saved


@contextmanager
def _resumable(store: Store, is_temporary: bool = False) -> Iterator[None]:
    """Whatever stops a run, say how to go on. A temporary store is deleted instead."""
    try:
        yield
    except BaseException as error:
        if is_temporary:
            shutil.rmtree(store.folder, ignore_errors=True)
        resume = f"finished chunks are saved: to resume, run the same command with out={store.folder}"
        if isinstance(error, OSError):
            fix = resume if store.exists() else "choose another out"
            raise SimlabError(f"cannot write to {store.folder} ({error.strerror or error}); {fix}") from error
        if isinstance(error, Fault):
            raise SimlabError(f"{error}; {resume}" if store.exists() else str(error)) from error.__cause__
        if isinstance(error, KeyboardInterrupt) and store.exists():
            error.add_note(resume)
        raise
