"""``AutoAlignment`` on nine real data sets, beside the figures recorded for other tools.

    python benchmarks/real_rows.py FOLDER [eeg] [tetrode] [seismic] [mrs] [twophoton] [gc] ...

FOLDER holds ``judge.py`` and its data, which may not be redistributed. To time a release, put its
checkout on ``PYTHONPATH``.
"""

import argparse
import runpy
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mrakit import AutoAlignment

#: All that the estimator is told.
HINTS: dict[str, dict[str, Any]] = {"mrs": {"fit_phase": True}, "twophoton": {"n_axes": 2}}
#: The sets whose judge also takes warps.
EVENTS = {"gc", "sniff", "ppg"}


def shifts_of(X: np.ndarray, *, warps: bool, **hints: Any) -> np.ndarray:
    """Fit, print what was chosen and how long that took, and return the shifts."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = AutoAlignment(**hints).fit(X)
    print(" ", *repr(model.best_estimator_).split(), f"{time.process_time() - start:.1f} s")
    print("   ", model.message_, [each.category.__name__ for each in caught], flush=True)
    is_warped = warps and type(model.aligner_).__name__ == "WarpAligner"
    return model.estimate_warps(X) if is_warped else model.estimate_shifts(X)


def main() -> None:
    """Print each set's figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*")
    arguments = parser.parse_args()
    judge = runpy.run_path(str(arguments.folder / "judge.py"))
    for name in arguments.sets or judge["SETS"]:
        print(name)
        ours = judge["judge"](name, partial(shifts_of, warps=name in EVENTS, **HINTS.get(name, {})))
        for method, figures in ({"AutoAlignment": ours} | judge["RECORDED"][name]).items():
            print(f"  {method}:", *(f"{key} {value:.3g}" for key, value in figures.items()))


if __name__ == "__main__":
    main()
