import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from simlab.errors import SimlabError
from simlab.realdata.reading import options as limits
from simlab.realdata.reading.files import read_table
from tests.realdata.reading.formats import DATA, saved


def zipped(**members):
    with zipfile.ZipFile("d.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return Path("d.zip").read_bytes()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda raw: lzma.compress(raw, preset=0),
    "zst": lambda raw: pa.compress(raw, "zstd", asbytes=True),
    "zip": lambda raw: zipped(data=raw),
}


def packed(raw, suffix):
    Path(f"packed.{suffix}").write_bytes(PACKERS[suffix](raw))
    return Path(f"packed.{suffix}")


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_files(suffix, monkeypatch):
    for kind in ("dta", "csv"):
        path = packed(Path(saved(DATA, kind)).read_bytes(), suffix)
        assert_array_equal(read_table(path).numbers("y"), DATA.y)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(SimlabError, match="is damaged"):
        read_table(path)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(SimlabError, match="MB once unpacked"):
        read_table(packed(b"x\n" + b"1\n" * 5000, suffix))


def test_compressed_spss_has_the_limit_too(monkeypatch):
    path = saved(pd.DataFrame({"x": np.zeros(2000)}), "zsav")
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(SimlabError, match="MB once unpacked"):
        read_table(path)


def test_the_file_in_an_archive_is_chosen():
    zipped(**{"README.txt": "Hello", "__MACOSX/._a.csv": "\0", "in/a.csv": "x\n1\n"})
    assert read_table("d.zip").notes == ["read 'in/a.csv' in the archive"]
    zipped(**{"a.csv": "x\n1\n", "b.csv": "x\n2\n"})
    assert read_table("d.zip", sheet="b.csv").numbers("x") == [2]
    with pytest.raises(SimlabError, match=r"several files, \['a.csv', 'b.csv'\]; choose one with sheet="):
        read_table("d.zip")
    zipped(book=Path(saved(DATA, "xlsx", sheet_name="wave")).read_bytes())
    assert len(read_table("d.zip", sheet="wave")) == 40


def test_layers_are_limited():
    raw = b"x\n1\n"
    for _ in range(3):
        raw = gzip.compress(raw)
    with pytest.raises(SimlabError, match="unpack it"):
        read_table(packed(raw, "gz"))
