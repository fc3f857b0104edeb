"""One replication again, in this process."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import seeding
from ..config.access import Access
from ..config.tree import assigned
from ..dgp.draws import Shocks
from ..dgp.process import Process
from ..errors import SimlabError
from ..runner.cells import Cell
from ..runner.compute import Common, apply, make_batch
from ..runner.continuity import python_in
from ..runner.records import Record
from ..user.identity import Entry, continue_from, entries, identifying
from .cell_factory import CellFactory

log = logging.getLogger("simlab")


def data_sheet(process: Process, seed: int, rep: int) -> tuple[list[str], list[Any]]:
    """The names of the variables, and one row for each observation. A matrix X gives X[0], X[1], ..."""
    data = process.sample(Shocks(seeding.generators(seed, seeding.DATA, rep, rep + 1)))
    columns = {
        name + (str(list(index)) if index else ""): values[0][:, *index]
        for name, values in data.items()
        if name not in process.matrices and not name.startswith("#")
        for index in np.ndindex(values.shape[2:])
    }
    return list(columns), np.stack(list(columns.values()), 1).tolist()


@identifying()
def rebuilt(record: Record, code: Mapping[str, Entry], access: Access) -> Cell:
    """With the user's Python as its files are now, so that a mended function can be tried on the same data."""
    config = record.config
    for key, description in python_in(record).items():
        if not (source := code.get(description, {}).get("source")):
            fix = "call simlab.run again with the same out, and then its results' replay"
            raise SimlabError(f"{key} is a Python object, which a store cannot hold; {fix}")
        config = assigned(config, key, source)
    continue_from(code)
    cell = CellFactory(access=access).cell(config)
    for name in [x for x in python_in(record).values() if x not in entries()][:1]:
        log.warning(
            f"{code[name]['source']} has changed since the run, so a replay may differ from the store"
        )
    return cell


@dataclass(frozen=True)
class Replay:
    cell: Cell
    rep: int

    def sheet(self) -> tuple[list[str], list[Any]]:
        return data_sheet(self.cell.process, self.cell.seed, self.rep)

    def run(self) -> dict[str, Any]:
        """The stored columns of this replication. An exception is not caught."""
        with np.errstate(all="ignore"):
            batch = make_batch(self.cell, range(self.rep, self.rep + 1), Common(), strict=True)
            columns = apply(self.cell, batch)
        return {name: values.tolist()[0] for name, values in columns.items()}
