"""One function for each command but fit, from its arguments to the functions of the Python interface."""

import re
import sys
import traceback
from argparse import ArgumentError, ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from ..aggregators.document import Sheet
from ..aggregators.painting import early_painter
from ..aggregators.tables import aligned
from ..api.results import Results, load
from ..api.samples import sample_sheet
from ..api.studies import composed, merge, reproduce_papers, run_study
from ..config.access import Access
from ..config.groups import NO_LAUNCHERS, find, sources
from ..core.sieves.basis import KINDS
from ..errors import SimlabError, shorten
from ..fields import Named
from ..files import csv_bytes, safe_name, write_atomically
from ..runner.options import read_options
from ..study.files import composed_text, table_text
from ..study.papers import papers
from .terminal import parse, show

_GROUPS = {
    "experiment": "studies (simlab run NAME)",
    "dgp": "DGPs (dgp=NAME)",
    "method": "methods (method=NAME)",
}
_UNSUPPORTED = {
    **dict.fromkeys(
        ("--config-name", "-cn", "--experimental-rerun"), "name the file, as in simlab run FILE.yaml"
    ),
    **dict.fromkeys(
        ("--config-path", "-cp", "--config-dir", "-cd"), "simlab reads conf/ in the working directory"
    ),
    **dict.fromkeys(("--info", "-i", "--package", "-p", "--hydra-help"), "--cfg job shows the study"),
}


@dataclass(frozen=True)
class _Report:
    out: str | None = None
    figures: bool = True
    table: Named[Any] = field(default_factory=Named)


@dataclass(frozen=True)
class _Replay:
    cell: int = 0
    rep: int = 0
    out: str | None = None
    allow_python: bool = False
    allow_read: tuple[str, ...] | None = None


@dataclass(frozen=True)
class _Merge:
    out: str | None = None
    figures: bool = True


def _painter(settings: Mapping[str, Any]) -> AbstractContextManager[None]:
    """It starts before the study is planned, while the other cores are idle."""
    return early_painter(
        settings.get("figures", True) and settings.get("jobs") != 1 and "shard" not in settings
    )


def _finish(results: Results) -> None:
    print(f"\nreport: {results.folder / 'report.html'}" if results.complete else results)


def list_command(arguments: Sequence[str]) -> None:
    parse("list", arguments, 0, 1)
    print("papers (simlab reproduce NAME)")
    for paper in papers().values():
        print(f"  {paper.name}: {paper.spec.source}")
        _print_rows(
            [(f"  {paper.name}/{name}", exhibit.title) for name, exhibit in paper.spec.exhibits.items()]
        )
    for group, heading in _GROUPS.items():
        print(f"\n{heading}")
        _print_rows([(name, x.summary() + " (yours)" * x.own) for name, x in sources(group).items()])
    print("\nsieves (method.sieve.kind=NAME)")
    _print_rows([(name, str(kind.__doc__).splitlines()[0]) for name, kind in sorted(KINDS.items())])


def _print_rows(rows: Sequence[tuple[str, str]]) -> None:
    print(aligned([(f"  {name}", text) for name, text in rows], 2))


def run_command(arguments: Sequence[str]) -> None:
    flags, arguments = _hydra_flags(arguments)
    files, settings, sweep = parse("run", arguments, 0, 1)
    file = files[0] if files else None
    if flags.cfg:
        print(composed_text(*composed(file, settings, sweep), sweep, flags.resolve), end="")
    else:
        with _painter(settings):
            _finish(run_study(file, settings, sweep, show))


def _hydra_flags(arguments: Sequence[str]) -> tuple[Namespace, list[str]]:
    parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--cfg", "-c", nargs="?", const="")
    parser.add_argument("--resolve", action="store_true")
    for flag in (x.partition("=")[0] for x in arguments):
        if flag in _UNSUPPORTED:
            raise SimlabError(f"Hydra's {flag} is not supported; {_UNSUPPORTED[flag]}")
        if re.fullmatch(r"[+~]*hydra/\w+", flag):
            raise SimlabError(f"{flag} is not supported; {NO_LAUNCHERS}")
    try:
        flags, rest = parser.parse_known_args(arguments)
    except ArgumentError as error:
        raise SimlabError(f"{error}; write --cfg job") from None
    if flags.cfg != "job" and (flags.cfg is not None or flags.resolve):
        raise SimlabError(
            f"{'--resolve alone' if flags.cfg is None else f'--cfg {flags.cfg}'} is not supported; write --cfg job"
        )
    return flags, rest


def reproduce_command(arguments: Sequence[str]) -> None:
    if _hydra_flags(arguments)[0].cfg:
        raise SimlabError(
            "--cfg belongs to simlab run; simlab new study NAME from=PAPER/TABLE writes a table out"
        )
    names, settings, _ = parse("reproduce", arguments, 0, None)
    with _painter(settings):
        _finish(reproduce_papers(names, settings, show))


def report_command(arguments: Sequence[str]) -> None:
    (folder,), settings, _ = parse("report", arguments, 1, 1)
    options, results = read_options(_Report, settings), load(folder)
    page = results.report(options.out, figures=options.figures, **options.table)
    shown = results._laid_out(options.table).digest() if options.table else results
    print(f"{shown}\n\nreport: {page}")


def merge_command(arguments: Sequence[str]) -> None:
    folders, settings, _ = parse("merge", arguments, 1, None)
    if not (options := read_options(_Merge, settings)).out:
        raise SimlabError("out is missing; name the folder for the whole study, as in out=all")
    show(results := merge(*folders, out=str(options.out), figures=options.figures))
    _finish(results)


def _write_data(sheet: Sheet, out: str | None, default: Path) -> None:
    """To `out`, which may be a folder. A file that the user did not name is never overwritten."""
    content = csv_bytes(*sheet, digits=None)
    if out == "-":
        sys.stdout.write(content.decode())
        return
    path = Path(out).expanduser() if out else default
    path = path / default.name if path.is_dir() or not path.suffix else path
    names = (path.with_stem(f"{path.stem}-{j}") if j > 1 else path for j in count(1))
    named = out and path == Path(out).expanduser()
    path = next(name for name in names if named or not name.exists() or name.read_bytes() == content)
    write_atomically(path, content)
    print(f"data: {path} ({len(sheet[1]):,} rows)")


def sample_command(arguments: Sequence[str]) -> None:
    settings = parse("sample", arguments)[1]
    out = settings.pop("out", None)
    _write_data(
        sample_sheet(settings), out, Path(f"{safe_name(Path(str(settings.get('dgp', 'sample'))).stem)}.csv")
    )


def replay_command(arguments: Sequence[str]) -> int:
    (folder,), settings, _ = parse("replay", arguments, 1, 1)
    options, results = read_options(_Replay, settings), load(folder)
    replay = results._replay(options.cell, options.rep, Access(settings))
    _write_data(
        replay.sheet(), options.out, results.folder / "replay" / f"cell{options.cell}_rep{options.rep}.csv"
    )
    try:
        columns = replay.run()
    except SimlabError as error:
        columns = {"failure": str(error)}
    except Exception:
        traceback.print_exc()
        return 1
    if cause := columns.pop("failure"):
        print(f"failed: {cause}")
    else:
        print(aligned([(name, f"{x:.12g}") for name, x in columns.items() if not isinstance(x, list)], 1))
    return 0


def new_command(arguments: Sequence[str]) -> None:
    (kind, name), settings, _ = parse("new", arguments, 2, 2)
    access = Access(dict(settings))
    name, template = name.removesuffix(".yaml"), settings.pop("from", None)
    settings.pop("allow_read", None)
    if kind not in ("dgp", "study") or settings:
        fix = "write simlab new dgp NAME or simlab new study NAME"
        raise SimlabError(f"{shorten(next(iter(settings), kind))} is not known here; {fix}")
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise SimlabError(f"{shorten(name)} cannot name a file; use letters, digits, _ and -")
    group = "dgp" if kind == "dgp" else "experiment"
    path = Path("conf", group, f"{name}.yaml")
    if path.exists() or path.with_suffix(".yml").exists():
        raise SimlabError(f"{path} exists already; edit it, or choose another name")
    if not template:
        text = Path(__file__).with_name(f"new_{kind}.yaml").read_bytes().replace(b"NAME", name.encode())
    elif kind == "dgp" or template in sources(group):
        text = find(group, template, access).path.read_bytes()
    else:
        text = table_text(template, name, access).encode()
    write_atomically(path, text)
    print(f"wrote {path}\nedit it, then: simlab run {'+' * (kind == 'study')}{group}={name}")
