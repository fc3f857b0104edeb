"""One replication again, in this process."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import seeding
from ..core.errors import SimlabError
from ..dgp.draws import Shocks
from ..dgp.process import Process
from ..settings import flatten
from .cells import Cell
from .compute import apply, make_batch
from .designer import Designer
from .fingerprint import PYTHON
from .records import Record


def data_sheet(process: Process, seed: int, rep: int) -> tuple[list[str], list[Any]]:
    """The names of the variables, and one row for each observation. A matrix X gives X[0], X[1], ..."""
    data = process.sample(Shocks(seeding.generators(seed, seeding.DATA, rep, rep + 1)))
    columns = {
        name + (str(list(index)) if index else ""): values[0][:, *index]
        for name, values in data.items()
        for index in np.ndindex(values.shape[2:])
    }
    return list(columns), np.stack(list(columns.values()), 1).tolist()


def rebuilt(record: Record) -> Cell:
    for key, value in flatten(record.config).items():
        if isinstance(value, str) and value.startswith(PYTHON):
            fix = "call simlab.run again with the same out, and then its results' replay"
            raise SimlabError(f"{key} is a Python function, which a store cannot hold; {fix}")
    cell = Designer().cell(record.config)
    if newer := sorted(cell.plan.corrections - set(record.corrections)):
        logging.getLogger("simlab").warning(
            f"the store predates a correction ({'; '.join(newer)}), so a replay may differ from it"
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
            columns = apply(self.cell, make_batch(self.cell, range(self.rep, self.rep + 1), {}, strict=True))
        return {name: values.tolist()[0] for name, values in columns.items()}
