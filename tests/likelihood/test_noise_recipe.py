"""The recipe of CONTRIBUTING.md for a kind of noise, followed in a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import mrakit

FILE = '''
from dataclasses import dataclass

import numpy as np

from mrakit._likelihood.noise.base import Noise


@dataclass(frozen=True)
class Bursts(Noise):
    """A share of the rows have ten times the noise."""

    share: float
    name, attributes = "bursts", ("burst_share_",)

    @classmethod
    def first_guess(cls, survey):
        return cls(0.5)

    def saved(self, fourier, frame):
        return {"burst_share_": self.share}

    @classmethod
    def loaded(cls, saved, geometry, frame):
        return None if saved["burst_share_"] is None else cls(saved["burst_share_"])

    def reweigh(self, density, misfit):
        quiet = np.log1p(-self.share) - misfit / 2
        loud = np.log(self.share) - misfit / 200 - density.dimension * np.log(10)
        density.log_density = np.logaddexp(quiet, loud)
        density.precision = 1 - 0.99 * np.exp(loud - density.log_density)

    def sums(self, posterior):
        return posterior.mean_of((1 - posterior.precision) / 0.99).sum()

    def updated(self, state, sums):
        return Bursts(float((sums.parts[self.name] + 1) / (sums.n_rows + 2)))
'''
PROGRAM = """
import numpy as np

from mrakit import ExpectationMaximization, WindowAligner
from mrakit.io import load_model, save_model

X = np.load("X.npy")
save_model(ExpectationMaximization(noise_model="bursts").fit(X), "model.npz")
model = load_model("model.npz")
rich = ExpectationMaximization(
    noise_model=("bursts", "colored"), fit_gain=True, aligner=WindowAligner(3)
).fit(X)
np.savez(
    "found.npz",
    signal=model.signal_,
    noise_std=model.noise_std_,
    share=model.burst_share_,
    score=model.score(X),
    share_with_others=rich.burst_share_,
    is_none_without=ExpectationMaximization().fit(X).burst_share_ is None,
)
"""
SIGNAL = 3 * np.exp(-((np.arange(32) - 16) ** 2) / 6)
RANDOM = np.random.default_rng(0)
LEVELS = np.where(np.arange(300) % 5, 0.2, 2)[:, None]
X = RANDOM.normal([np.roll(SIGNAL, shift) for shift in RANDOM.integers(-3, 4, 300)], LEVELS)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipe")
    compiled = shutil.ignore_patterns("*.nbc", "*.nbi")
    package = shutil.copytree(Path(mrakit.__file__).parent, folder / "mrakit", ignore=compiled)
    (package / "_likelihood/noise/bursts.py").write_text(FILE, encoding="utf-8")
    table, head = package / "_likelihood/noise/__init__.py", "NOISES: dict[str, Any] = {"
    entry = f'from mrakit._likelihood.noise.bursts import Bursts\n{head}"bursts": Bursts,'
    table.write_text(table.read_text(encoding="utf-8").replace(head, entry), encoding="utf-8")
    np.save(folder / "X.npy", X)
    environment = os.environ | {"PYTHONPATH": str(folder), "MRAKIT_BACKEND": "numpy"}
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=folder, env=environment, check=True)
    with np.load(folder / "found.npz") as archive:
        return dict(archive)


def test_the_noise_is_learnt_and_saved(found):
    assert found["share"] == pytest.approx(0.2, abs=0.01)
    assert found["noise_std"] == pytest.approx(0.2, rel=0.03)
    assert np.abs(found["signal"] - SIGNAL).max() < 4 * 0.2 / 240**0.5


def test_the_score_is_the_density_of_that_noise(found):
    misses = X[:, None] - [np.roll(found["signal"], shift) for shift in range(32)]
    kinds = [
        np.log(share / 32) + norm.logpdf(misses, scale=factor * found["noise_std"]).sum(axis=2)
        for share, factor in ((1 - found["share"], 1), (found["share"], 10))
    ]
    assert found["score"] == pytest.approx(logsumexp(kinds, axis=(0, 2)).mean())


def test_it_combines_with_other_options_and_is_off_by_default(found):
    assert found["share_with_others"] == pytest.approx(0.2, abs=0.01)
    assert found["is_none_without"]
