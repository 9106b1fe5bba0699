"""A file that asks for too much is refused before the work is done."""

import gzip
import io
import zipfile

import numpy as np
import pytest
from numpy.lib import format as npy_format

from mrakit.io import _limits, read_observations
from mrakit.io._tables.body import Body


@pytest.fixture
def _small_machine(monkeypatch):
    monkeypatch.setattr(_limits, "memory_limit", lambda: 10**8)


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_limit_follows_ulimit(monkeypatch, kind):
    resource = pytest.importorskip("resource")
    caps = {getattr(resource, kind): (10**8, 10**9)}
    monkeypatch.setattr(resource, "getrlimit", lambda k: caps.get(k, (resource.RLIM_INFINITY,) * 2))
    assert _limits.memory_limit() == 10**8 // 2


@pytest.mark.usefixtures("_small_machine")
def test_a_compressed_npy_file_is_refused_by_its_header(tmp_path):
    header = io.BytesIO()
    npy_format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (2**25, 64)}
    )
    # Unpacking as far as the bytes that are not gzip would give another error.
    (tmp_path / "a.npy.gz").write_bytes(gzip.compress(header.getvalue() + bytes(2**20)) + b"junk")
    with pytest.raises(ValueError, match=r"needs 17\.2 GB, more than the limit of 0\.1 GB"):
        read_observations(tmp_path / "a.npy.gz")


@pytest.mark.usefixtures("_small_machine")
@pytest.mark.parametrize("delimiter", ", ")
def test_a_line_of_too_many_cells_is_refused_with_a_way_out(tmp_path, delimiter):
    (tmp_path / "a.csv").write_text(f"1.5{delimiter}" * 300_000)
    with pytest.raises(ValueError, match=r"300,000 cells.*limit.*a line of its own"):
        read_observations(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.xlsx"])
def test_text_that_unpacks_out_of_all_proportion_is_not_parsed(tmp_path, monkeypatch, name):
    monkeypatch.setattr(_limits, "MAX_UNPACKED_TEXT", 10**6)
    if name == "a.xlsx":
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as book:
            book.writestr("xl/workbook.xml", "")
            book.writestr("xl/worksheets/sheet1.xml", "<row/>" * 10**6)
    else:
        (tmp_path / name).write_bytes(gzip.compress(b"\n" * 10**7))
    with pytest.raises(ValueError, match=r"limit of 1 MB or 100 times.*plain CSV"):
        read_observations(tmp_path / name)


@pytest.mark.usefixtures("_small_machine")
def test_a_table_that_will_not_fit_is_refused_from_its_first_part(tmp_path, monkeypatch):
    line = ",".join(map(str, np.random.default_rng(0).integers(0, 9, 1000))) + "\n"
    (tmp_path / "a.csv").write_text(line * 8000)
    seen, add = [], Body.add
    monkeypatch.setattr(Body, "add", lambda body, row: seen.append(1) or add(body, row))
    with pytest.raises(ValueError, match=r"about [78],\d+ rows.*limit"):
        read_observations(tmp_path / "a.csv")
    assert len(seen) < 2000
