"""The manual's lines for ObsPy give the arrival times that they promise."""

import re
from pathlib import Path

import numpy as np
import pytest

from mrakit import EmpiricalBayesAlignment, WindowAligner

RECIPE = Path(__file__).parents[2] / "docs" / "recipes" / "seismograms.md"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_arrivals_between_samples_are_right_to_a_small_fraction_of_one(tmp_path, monkeypatch):
    obspy = pytest.importorskip("obspy")
    monkeypatch.chdir(tmp_path)
    rng, origin = np.random.default_rng(0), obspy.UTCDateTime(2020, 1, 1)
    predicted, delays = rng.uniform(60, 65, 30), rng.uniform(-0.15, 0.15, 30)
    Path("event").mkdir()
    for n, onset in enumerate(predicted + delays):
        t = np.arange(4800) / 40 - onset
        values = rng.normal(np.sin(5 * t) * np.exp(-2 * t**2), 0.003).astype("f4")
        trace = obspy.Trace(values, {"sampling_rate": 40, "starttime": origin})
        trace.write(f"event/{n:02}.sac", "SAC")

    text, names = RECIPE.read_text("utf-8"), {"arrivals": [origin + each for each in predicted]}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    aligner = WindowAligner(max_shift=6, subsample=True, region=(170, 250))
    model = EmpiricalBayesAlignment(aligner=aligner, fit_gain=True, check_fit=False)
    shifts = model.fit(names["X"]).estimate_shifts(names["X"])
    starts = np.array([start - origin for start in names["starts"]])
    found = eval(re.search(r"arrival is `(.*?)`", text)[1], {"start": starts, "shift": shifts})
    assert 20 * np.std(found - predicted - delays) < 0.15
