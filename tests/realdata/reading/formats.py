"""One small data set, and ways to save it in every format."""

import numpy as np
import pandas as pd
import pyreadstat

from simlab.realdata.reading.files import read_table
from simlab.realdata.reading.table import Table

ROW = np.arange(40)
DATA = pd.DataFrame(
    {"x": ROW / 10, "z": ROW % 4, "y": (ROW / 10 + 2 * (ROW % 4) + np.sin(ROW * ROW)).round(2)}
)
MONTHS = pd.date_range("2000-01-01", periods=40, freq="MS")

_WRITERS = {
    "csv": lambda frame, path, **how: frame.to_csv(path, index=False, **how),
    "xlsx": lambda frame, path, **how: frame.to_excel(path, index=False, **how),
    "dta": lambda frame, path, **how: frame.to_stata(path, write_index=False, **how),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": pyreadstat.write_sav,
    "zsav": lambda *args: pyreadstat.write_sav(*args, compress=True),
    "xpt": pyreadstat.write_xport,
}
FORMATS = ["frame", *_WRITERS]


def saved(frame, kind, **how):
    """What `fit` takes as its data."""
    if kind == "frame":
        return frame
    _WRITERS[kind](frame, f"d.{kind}", **how)
    return f"d.{kind}"


def table(frame, kind="frame", **how):
    return Table.from_frame(frame) if kind == "frame" else read_table(saved(frame, kind, **how))
