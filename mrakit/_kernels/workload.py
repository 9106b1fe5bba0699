"""Tell when compiled kernels repay the wait for them, from the work that a process is given.

Loading them from disk takes half a second and compiling a family ten or more, while NumPy takes
about a microsecond longer for each sample of a fit. Work is counted in samples, not timed, so the
same program makes the same choices on any machine.
"""

import os
from functools import cache
from pathlib import Path

#: Kernels that are on disk are loaded once fits have had so many samples in all.
_WORTH_LOADING = 200_000
#: Others are compiled for one fit of so many samples, or after earlier fits with a fifth of that:
#: a process that has made several fits is likely to make many.
_WORTH_COMPILING = 10_000_000
#: Even the smallest fit makes some tens of passes, and counts as so many samples.
_SMALLEST_FIT = 10_000
_PASSES_IN_A_FIT = 30

FOLDER = Path(__file__).parent


class Workload:
    """The samples in this process's present fit, and in those before it."""

    def __init__(self) -> None:
        self._present, self._earlier = 0.0, 0.0
        self._chosen: set[str] = set()

    def begin_fit(self, n_samples: int) -> None:
        """Count a fit. Until the next one, every choice stays the same."""
        self._earlier += self._present
        self._present = max(n_samples, _SMALLEST_FIT)

    def repays(self, family: str, n_samples: int) -> bool:
        """Tell whether to use a family's compiled kernels, for a batch of so many samples."""
        if family not in self._chosen:
            if not self._present:  # A worker of a cluster, or a model that only transforms.
                self._earlier += n_samples / _PASSES_IN_A_FIT
            is_long = max(self._present, 5 * self._earlier) >= _WORTH_COMPILING
            if is_long or (self._present + self._earlier >= _WORTH_LOADING and is_on_disk(family)):
                self._chosen.add(family)
        return family in self._chosen


def sources() -> list[Path]:
    """Return the files that compiled kernels are made from."""
    return sorted([*FOLDER.glob("*.py"), *FOLDER.glob("numba/*.py")])


@cache
def is_on_disk(family: str) -> bool:
    """Tell, without importing Numba, whether it has kept a family since the sources changed."""
    homes = [Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")]  # noqa: PTH111
    indices = [*FOLDER.glob(f"numba/__pycache__/{family}.*.nbi")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        homes, indices = [Path(chosen)], []
    try:
        indices += [index for home in homes for index in home.glob(f"numba_*/{family}.*.nbi")]
        newest = max(source.stat().st_mtime for source in sources())
        return any(index.stat().st_mtime >= newest for index in indices)
    except (OSError, ValueError):
        return False
