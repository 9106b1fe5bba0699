"""The recipe of CONTRIBUTING.md for a reader, followed for a header and a block of samples."""

import gzip
import struct

import numpy as np
import pytest

from mrakit.io import _formats, _reading, read_observations
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import ReadError

HEADER = struct.Struct("<4sII")
X = np.random.default_rng(0).standard_normal((5, 8))


def read_block(source, options):
    _, *shape = HEADER.unpack(source.stream.read(HEADER.size))

    def load():
        return np.frombuffer(source.stream.read(entry.n_bytes), "<f8").reshape(shape)

    entry = Entry(tuple(shape), np.dtype("<f8"), load)
    if source.size is not None and source.size < HEADER.size + entry.n_bytes:
        raise ReadError("the block is cut off. Copy the file again.")
    return read_entries({"": entry}, options)


@pytest.fixture(autouse=True)
def _two_lines(monkeypatch):
    monkeypatch.setitem(_formats._SIGNATURES, rb"BLK\x00", "block")
    monkeypatch.setitem(_reading._READERS, "block", read_block)


def block(rows, shape=None):
    return HEADER.pack(b"BLK\0", *(shape or rows.shape)) + rows.astype("<f8").tobytes()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_format_is_told_by_its_content_and_takes_the_shared_options(pack, tmp_path):
    (path := tmp_path / "rows.dat").write_bytes(pack(block(X)))
    assert np.array_equal(read_observations(path), X)
    assert np.array_equal(read_observations(path, transpose=True), X.T)


def test_a_folder_of_such_files_is_read(tmp_path):
    for index, row in enumerate(X):
        (tmp_path / f"shot{index}.dat").write_bytes(block(row[None]))
    assert np.array_equal(read_observations(tmp_path), X)


def test_the_readers_error_gets_the_files_name(tmp_path):
    (path := tmp_path / "rows.dat").write_bytes(block(X, (2**30, 2**30)))
    with pytest.raises(ValueError, match=r"rows\.dat: the block is cut off"):
        read_observations(path)
