"""Checking a fit: a study of its method in a world like its data.

`realdata/world/` makes that world as an ordinary DGP, whose key ``resample.fit`` names the data. From there on a
check is a study like any other, but for its verdicts, which `aggregators/report/verdicts.py` writes.
"""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.access import Access
from ..config.composition import compose_study
from ..config.tree import head
from ..config.yaml_files import yaml_text
from ..dgp.resampling import Resample
from ..errors import SimlabError
from ..log import recorded_warnings
from ..realdata.record import FILE, read_record
from ..realdata.world import World
from ..runner.options import MACHINE_KEYS
from ..settings import build
from ..study.datafiles import DataFiles, at_hand, stored_name
from ..study.plan import plan_study
from ..user.identity import identifying
from .results import Results
from .studies import Show, execute, listed, with_declared

_DGP_HEADER = """\
# A world like the data of a fit.
# {description}
#
#   simlab run dgp={name} dgp.n={half},{n},{double}{permission}
#
# resample.fit repeats the fit, and gives each row's variables with its error. The equations may also use the
# vector of the linear regressors, each fitted function, and any absorbed effects. Without resample.content, changed
# data are accepted.

"""


@identifying()
def check_world(
    world: World,
    record: Mapping[str, Any],
    given: Mapping[str, Any],
    sweep: Mapping[str, Iterable[Any]],
    show: Show = None,
) -> Results:
    """Run the study of a fit's `world` and `record`, with the `given` settings and the `sweep` over it."""
    for key in (*given, *sweep):
        if key in ("dgp", "experiment") or key.startswith(("dgp.resample.f", "dgp.resample.content")):
            raise SimlabError(f"{key}: a check keeps to the fit's data; see simlab new dgp NAME from=FITDIR")
    name = stored_name(record["file"]) if record["file"] else ""
    resample = {**record, "file": name}
    source = Path(name).name or "a data frame"
    access = Access({**sweep, **given})
    # Of the user's conf/config.yaml only the keys of the machine apply, as any other would change the method.
    defaults = compose_study(access, lenient=True)
    tree = {
        key: defaults[key] for key in defaults if head(key) in MACHINE_KEYS and key not in ("out", "shard")
    }
    tree["dgp"] = _dgp(world, resample)

    with recorded_warnings() as warnings, at_hand(build(Resample, resample, FILE), world):
        planned = plan_study(tree, given, access, {key: listed(values) for key, values in sweep.items()})
    planned = with_declared(planned)
    study = planned.manifest.study
    if "title" not in given:
        methods = ", ".join(dict.fromkeys(cell.method.name for cell in planned.cells))
        study["title"] = planned.saved["title"] = f"A check of {methods} on {source}"
    study["check"] = world.description
    is_fits_method = not any(head(key) in ("method", "methods") for key in (*given, *sweep))
    study["bias_may_be_noise"] = world.may_be_noise and is_fits_method
    return execute(replace(planned, name=f"check-{Path(source).stem}"), warnings, show)


def opened_world(folder: str, settings: Mapping[str, Any]) -> tuple[World, dict[str, Any]]:
    """Return the world of the fit in a folder, and its record. The key ``data`` says where its file is now.

    A colleague may have sent the folder, so the file that it names is read only where a config's would be.
    """
    path = Path(folder).expanduser()
    record = read_record(path)
    if settings.get("data"):
        record["file"] = str(settings["data"])
    if not record["file"]:
        raise SimlabError(
            f"{folder} is the fit of a data frame; call its check() in Python, or give data=FILE"
        )
    resample = build(Resample, record, FILE)
    access = Access(settings).beside(path / FILE)
    if (
        not settings.get("data")
        and access.may_read(resample.file)
        and not Path(resample.file).expanduser().exists()
    ):
        raise SimlabError(
            f"{folder} is a fit of {resample.file}, which is not there from the working directory; give data=FILE"
        )
    return DataFiles(access, key="data").world(resample), record


def dgp_text(folder: str, name: str, settings: Mapping[str, Any]) -> str:
    """Return the world of the fit in a folder as the file of a DGP with some `name`."""
    world, record = opened_world(folder, settings)
    n = world.rows.values.shape[1]
    permission = "" if Access().may_read(record["file"]) else " allow_read=DATA_FILE"
    header = _DGP_HEADER.format(
        description="\n# ".join(textwrap.wrap(world.description, 110)),
        name=name,
        half=n // 2,
        n=n,
        double=2 * n,
        permission=permission,
    )
    paragraphs = [
        yaml_text({key: value}, compact=key == "resample") for key, value in _dgp(world, record).items()
    ]
    return header + "\n".join(paragraphs)


def _dgp(world: World, resample: Mapping[str, Any]) -> dict[str, Any]:
    return {"n": world.rows.values.shape[1], "resample": dict(resample), **world.config}
