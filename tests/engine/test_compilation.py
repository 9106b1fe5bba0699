"""When kernels are compiled, and that what is kept of them is neither stale nor fatal."""

import os
import subprocess
import sys

import pytest

from mrakit._kernels import workload


@pytest.mark.parametrize(
    ("is_on_disk", "sizes", "expected"),
    [
        (False, [20_000] * 3, False),
        (False, [1_000_000], False),
        (False, [20_000_000], True),
        (False, [100] * 300, True),
        (True, [20_000], False),
        (True, [400_000], True),
    ],
)
def test_kernels_are_used_once_they_repay_the_wait(is_on_disk, sizes, expected, monkeypatch):
    monkeypatch.setattr(workload, "is_on_disk", lambda family: is_on_disk)
    work = workload.Workload()
    for size in sizes:
        work.begin_fit(size)
    assert {work.repays("alignment", 10**6) for _ in range(100)} == {expected}


def test_a_first_small_fit_does_not_import_the_compiler():
    program = (
        "import sys, numpy, mrakit; X = numpy.random.default_rng(0).random((50, 16));"
        "mrakit.ExpectationMaximization(fit_gain=True, tol=0.1).fit(X); print(*sys.modules)"
    )
    environment = os.environ | {"MRAKIT_BACKEND": ""}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert b"mrakit._kernels.numpy.alignment" in run.stdout.split()
    assert b"numba" not in run.stdout.split()


def test_the_cache_follows_every_source_and_heals(tmp_path, monkeypatch):
    numba = pytest.importorskip("numba")
    from mrakit._kernels.numba import cache, tiles

    def double(number):
        return 2 * number

    def is_loaded():
        kernel = tiles.kernel(double)
        assert kernel(2) == 4
        return bool(kernel.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert [is_loaded(), is_loaded()] == [False, True]
    for pattern in ("*/*.nbi", "*/*.nbc"):
        next(tmp_path.glob(pattern)).write_bytes(b"")
        assert [is_loaded(), is_loaded()] == [False, True]
    monkeypatch.setattr(cache, "_digest", lambda: "another helper")
    assert [is_loaded(), is_loaded()] == [False, True]
