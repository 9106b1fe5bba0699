"""What saves memory and passes must not change a fit."""

import numpy as np
import pytest

from mrakit import EmpiricalBayesAlignment
from mrakit._engine import Batch, Frame
from mrakit._priors import dictionary, sparse
from mrakit.datasets import make_observations


def test_a_shortlist_and_small_pieces_give_the_same_posterior(monkeypatch):
    signal = np.exp(-(((np.arange(300) - 90) / 9) ** 2))
    X, _ = make_observations(signal, 60, noise_std=0.1, random_state=0)
    whole = EmpiricalBayesAlignment().fit(X)
    monkeypatch.setattr(sparse, "_MOST_SEARCHED", 2000)
    monkeypatch.setattr(dictionary, "_PIECE", 1000)
    pieces = EmpiricalBayesAlignment().fit(X)
    assert pieces.signal_ == pytest.approx(whole.signal_, abs=0.1 * whole.signal_std_.mean())
    assert pieces.signal_std_ == pytest.approx(whole.signal_std_, rel=0.1)


def test_a_full_cache_gives_up_what_passes_no_longer_ask_for():
    batch, made = Batch(np.zeros((2, 2)), slice(0, 2), cache_bytes=100), []
    for key in "aabbbbb":
        batch.visit(Batch.cached, Frame(), key, lambda _, key=key: made.append(key) or np.zeros(9))
    assert made == ["a", "b", "b"]
