"""Record the public surface of version 1.1.0, its seeded fits, and models that it saves.

Run it after adding a case, on a checkout of the release. It refuses any other code, and never
touches a saved model that exists. The folder ``1.0.0`` was recorded by that version, and is final.

    git worktree add ../mrakit-1.1.0 7426966
    PYTHONPATH=../mrakit-1.1.0 python tests/release/make_records.py
"""

import gzip
import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np

import mrakit
from mrakit.io import save_model

RELEASE, FOLDER = "7426966", Path(__file__).with_name("1.1.0")
#: Saved beside ``test_fits.ADDED``: the other estimators, and fits too slow to repeat in a test.
SAVED = """
    bayes-circular  em-subsample_bounded  mca-subsample  oracle-window_wide_nan
    bispectrum-circular_odd  synchronization-circular  semidefinite-circular  template-image_bounded
    em-circular-spikes+clipped+gain  em-circular-signs+pattern+spikes+gaps+prior
    em-circular-centred_rows  em-window-colored  bayes-window-gain+colored+prior
    bayes-image_fraction-colored  mca-image_fraction  em-open_uneven  bayes-open-channels+gain
    em-open_fraction-colored+gain  em-open_fraction-per_row+gaps  template-open_fraction
    em-rotation_coarse  em-rotation-pattern+spikes  em-rotation-baseline+gaps  bayes-rigid-gain
    mixture-circular-between  mixture-subsample-gain+colored+prior  mixture-circular-complex
    mixture-window_fraction-baseline  mixture-window-colored  mixture-open  mixture-rigid
    auto-window_fraction-channels+gain+per_row+colored  auto-circular-pattern+gain
    auto-circular-two_classes  auto-image_fraction  auto-circular-signs+spikes+gaps
    bayes-open_fraction
""".split()  # noqa: SIM905


def is_release():
    command = ["git", "diff", "--quiet", RELEASE, "--", "."]
    return subprocess.run(command, cwd=Path(mrakit.__file__).parent).returncode == 0


def packed(values):
    """Return named arrays as one record, since each array in an archive costs 300 bytes."""
    fields = [(name, each.dtype, each.shape) for name, each in values.items()]
    return np.array(tuple(values.values()), fields)


def readable(surface):
    """Return JSON with a line for each parameter, name and flag."""
    text = json.dumps(surface, indent=1)
    flag = re.compile(r'\{\s+"default":.*?\n   \}', re.DOTALL)
    return flag.sub(lambda match: json.dumps(json.loads(match[0])), text) + "\n"


def record_fits(fits):
    records = {}
    for case in fits.CASES + fits.SINGLE:
        model, X, truth = fits.fit(case)
        found = fits.results(case, model, X)
        figures = fits.measure(case, found, truth)
        records[case] = {
            "forms": fits.forms_of(case, found),
            "figures": {name: float(f"{float(each.value):.6g}") for name, each in figures.items()},
        }
    fits.RECORD.write_bytes(gzip.compress(json.dumps(records, indent=1).encode(), mtime=0))


def coarse(values):
    """Zero the last 32 bits of double-precision numbers, which then compress to half the size."""
    if values.dtype not in (np.float64, np.complex128):
        return values
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32).astype(
        values.dtype
    )


def record_model(case, fits, saved):
    # With less noise no row's shift is a close call, which rounding could decide otherwise.
    share = 0.5 if case.startswith(fits.LIKELIHOODS) else 1
    model = fits.fit(case, noise_share=share)[0]
    X = fits.simulate(case, seed=1, noise_share=share)[0]
    X = coarse(X[: 6 if X[0].size < 100 else 3])
    answers = saved.answers(model, X)
    if "shift_proba" in answers:
        answers["shift_proba"] = answers["shift_proba"].round(6)
    values = (
        {"X": X} | saved.attributes(model) | {key: coarse(each) for key, each in answers.items()}
    )
    np.savez_compressed(saved.FOLDER / f"{case}.values.npz", record=packed(values))
    save_model(model, saved.FOLDER / f"{case}.model.npz")


def main():
    # Only as a script is this folder on the path, and pytest imports the file for doctests.
    import test_fits
    import test_saved_models
    import test_surface

    if not is_release():
        raise SystemExit(f"{mrakit.__file__} is not {RELEASE}. Put a checkout of it on PYTHONPATH.")
    os.environ.setdefault("MRAKIT_BACKEND", "numba")
    surface = readable(test_surface.describe_package())
    (FOLDER / "surface.json").write_text(surface, encoding="utf-8")
    record_fits(test_fits)
    for case in test_fits.ADDED + SAVED:
        if case not in test_saved_models.NAMES:
            record_model(case, test_fits, test_saved_models)
            print(f"saved {case}")


if __name__ == "__main__":
    main()
