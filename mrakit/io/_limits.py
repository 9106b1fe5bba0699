"""How much a file may ask for, checked before anything is allocated."""

import os
from contextlib import suppress
from pathlib import Path

from mrakit.io._contents import ReadError

#: Larger arrays stay on disk and are read in batches, where their format allows that.
STREAM_ABOVE_BYTES = 64 * 2**20
#: A fit keeps a few numbers for each row even when the rows themselves stay on disk.
BYTES_KEPT_PER_ROW = 32
MAX_LINE_CHARACTERS = 2**26
#: One observation with more samples than this is refused where a fit needs several.
LONG_ROW = 50_000
ONE_ROW = (
    "One observation cannot be aligned: cut the recording into its repetitions, and put each in a "
    "row of its own."
)
#: Packed text may grow to this size however small its file is.
MAX_UNPACKED_TEXT = 250 * 10**6

_MAX_EXPANSION = 100
_USE_BATCHES = "Uncompressed .npy files and HDF5 files are read in batches, at any size."
_ASSUMED_MEMORY = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Return half the memory that the machine, the container and ``ulimit`` allow."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        memory = _ASSUMED_MEMORY
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(name).read_text(encoding="ascii")))
    with suppress(ImportError):  # Nor has it resource limits.
        import resource

        caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        memory = min([memory, *(cap for cap in caps if cap != resource.RLIM_INFINITY)])
    return memory // 2


def check_fits(n_bytes: float, what: str, advice: str = _USE_BATCHES) -> None:
    """Refuse ``what`` if holding it would take more than the limit."""
    if n_bytes > (limit := memory_limit()):
        raise ReadError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB, more than the limit of {limit / 1e9:,.1f} GB "
            f"(half of the memory that this process may use). {advice}".rstrip()
        )


def check_expansion(n_unpacked: int, n_packed: int) -> None:
    """Refuse a small file that unpacks to far more text than measurements ever do."""
    if n_unpacked > max(MAX_UNPACKED_TEXT, _MAX_EXPANSION * n_packed):
        raise ReadError(
            f"its {n_packed / 1e6:,.1f} MB unpack to more than the limit of "
            f"{MAX_UNPACKED_TEXT / 1e6:,.0f} MB or {_MAX_EXPANSION} times the file's size, "
            "whichever is greater. If that is meant, save the table as plain CSV, .npy or HDF5."
        )
