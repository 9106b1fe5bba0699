"""Numba's cache on disk, made never to be stale and to recover from damage.

Numba watches only the file that defines a kernel, not those of its parts and constants, and raises
for ever on an index that a crash or a full disk has cut short.
"""

import os
from contextlib import suppress
from functools import cache
from hashlib import sha256
from typing import Any

from numba.core.caching import FunctionCache

from mrakit._kernels.workload import sources


class KernelCache(FunctionCache):
    """The compiled forms of one kernel, which hold only for the present sources of all kernels."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _digest())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the kernel, or None if it is to be compiled."""
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None
        if compiled is not None:
            with suppress(OSError):  # ``is_on_disk`` goes by its date.
                os.utime(self._cache_file._index_path)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the kernel if the disk allows. It works either way."""
        with suppress(Exception):
            super().save_overload(signature, compiled)


@cache
def _digest() -> str:
    return sha256(b"".join(source.read_bytes() for source in sources())).hexdigest()
