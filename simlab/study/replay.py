"""Running one replication again in this process, to look at its data or to debug its failure.

A replication's data depend only on the seed, the DGP and its number, so the store need not hold them.
"""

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
from ..runner.compute import SharedWork, apply, make_batch
from ..runner.continuity import python_in
from ..runner.records import Record
from ..user.identity import Entry, continue_from, entries, identifying
from .cell_factory import CellFactory

Sheet = tuple[list[str], list[Any]]  # a header, and rows

log = logging.getLogger("simlab")


@dataclass(frozen=True)
class Replay:
    """Replication `rep` of a cell."""

    cell: Cell
    rep: int

    def sheet(self) -> Sheet:
        """Return its data."""
        return data_sheet(self.cell.process, self.cell.seed, self.rep)

    def run(self) -> dict[str, Any]:
        """Compute its columns of the store again. An exception is raised as it is, with its traceback."""
        with np.errstate(all="ignore"):
            batch = make_batch(self.cell, range(self.rep, self.rep + 1), SharedWork(), strict=True)
            columns = apply(self.cell, batch)
        return {name: values.tolist()[0] for name, values in columns.items()}


def data_sheet(process: Process, seed: int, rep: int) -> Sheet:
    """Draw one replication's data, with a row for each observation.

    A Python DGP's matrix X gives the columns X1, X2, ... if it has a role, and else X[0], X[1], ...
    """
    sample = process.sample(Shocks(seeding.generators(seed, seeding.DATA, rep, rep + 1)))
    columns = {}
    for name, values in sample.items():
        if name in process.matrices or name.startswith("#"):
            continue
        for index in np.ndindex(values.shape[2:]):  # a scalar variable has just the empty index
            heading = f"{name}{list(index)}" if index else name
            columns[heading] = values[0][:, *index]
    return list(columns), np.stack(list(columns.values()), axis=1).tolist()


@identifying()
def rebuild_cell(record: Record, code: Mapping[str, Entry], access: Access) -> Cell:
    """Make a stored cell again, from its record and the manifest's `code`.

    The user's Python is taken as its files are now, so that a mended function can be tried on the same data.
    """
    descriptions = python_in(record)
    config = record.config
    for key, description in descriptions.items():
        source = code.get(description, {}).get("source")
        if not source:
            fix = "call simlab.run again with the same out, and then its results' replay"
            raise SimlabError(f"{key} is a Python object, which a store cannot hold; {fix}")
        config = assigned(config, key, source)
    continue_from(code)
    cell = CellFactory(access=access).cell(config)
    edited = [description for description in descriptions.values() if description not in entries()]
    if edited:
        log.warning(
            f"{code[edited[0]]['source']} has changed since the run, so a replay may differ from the store"
        )
    return cell
