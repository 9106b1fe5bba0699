"""``AutoAlignment`` says whether its answer can be trusted, from two rows up."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

from mrakit import AutoAlignment
from mrakit.datasets import make_particle, make_rotated_images
from mrakit.diagnostics import Verdict
from mrakit.exceptions import ModelMismatchWarning, WeakSignalWarning
from mrakit.io import load_model, save_model

RNG = np.random.default_rng(50)
PULSES = np.exp(-((np.arange(32) - 16 - RNG.integers(-4, 5, (40, 1))) ** 2) / 6)
NOISE = RNG.normal(0, 0.05, PULSES.shape)
#: The rows without a signal that lead to each level.
EMPTY = {"reliable": (17,), "doubtful": tuple(range(2, 40, 5)), "unreliable": tuple(range(40))}


@pytest.fixture(scope="module", params=EMPTY)
def case(request):
    """A level, the fit that should get it, and the warnings that this gave."""
    X = NOISE + PULSES * ~np.isin(np.arange(40), EMPTY[request.param])[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return request.param, AutoAlignment().fit(X), caught


def test_the_level_follows_the_rows_that_hold_no_signal_and_names_them(case):
    level, model, _ = case
    assert model.verdict_.level == level
    assert model.verdict_.doubtful_rows == (() if level == "unreliable" else EMPTY[level])
    assert bool(model.verdict_.reasons) == (level != "reliable")


def test_only_a_verdict_below_reliable_warns_and_does_so_once(case):
    level, model, caught = case
    due = {"reliable": [], "doubtful": [ModelMismatchWarning], "unreliable": [WeakSignalWarning]}
    assert [each.category for each in caught] == due[level]
    assert all(str(each.message) == model.message_ for each in caught)


def test_it_prints_its_level_first_and_each_reason_once(case):
    level, model, _ = case
    assert model.message_ == repr(model.verdict_)
    assert model.message_.startswith(f"{level.capitalize()}.")
    assert all(model.message_.count(reason) == 1 for reason in model.verdict_.reasons)


def test_it_is_saved_and_pickled(case, tmp_path):
    model = case[1]
    save_model(model, tmp_path / "model.npz")
    for copy in load_model(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert copy.verdict_ == model.verdict_


def test_a_model_saved_without_one_is_not_called_reliable():
    model = load_model(Path(__file__).parents[1] / "release/1.1.0/models/auto-circular.model.npz")
    assert model.verdict_.level == "doubtful"
    assert "Fit it again" in repr(model.verdict_)
    assert model.message_ in model.verdict_.reasons


def test_its_html_is_its_text_escaped():
    html = Verdict("doubtful", ("Keep a < b. Refit.",), (3, 9), "Fair.", "gains")._repr_html_()
    assert html.endswith(
        ">Doubtful.</b> Fair.<br>Model: gains.<br>Keep a &lt; b. Refit.<br>"
        "Rows 3 and 9 match poorly: look at them.</p>"
    )


def test_a_long_list_of_rows_is_cut_short():
    assert "5, 6 and 93 more match" in repr(Verdict("doubtful", (), tuple(range(100))))


@pytest.mark.parametrize("n_rows", range(2, 8))
def test_a_few_clean_edges_are_aligned_and_called_reliable(n_rows):
    rng = np.random.default_rng(51)
    shifts = rng.uniform(-4, 4, n_rows)
    X = rng.normal(np.tanh((np.arange(48) - 24 - shifts[:, None]) / 2), 0.01)
    model = AutoAlignment().fit(X)
    assert np.ptp(model.estimate_shifts(X, signed=True) - shifts) < 0.2
    assert model.verdict_.level == "reliable"


def test_random_walks_that_share_nothing_are_unreliable():
    X = np.random.default_rng(52).standard_normal((20, 32)).cumsum(axis=1)
    with pytest.warns((WeakSignalWarning, ModelMismatchWarning), match="^Unreliable"):
        assert AutoAlignment().fit(X).verdict_.level == "unreliable"


def test_turned_images_get_a_pointer_to_the_rigid_aligner():
    X = make_rotated_images(make_particle(16, random_state=0), 16, 0.1, random_state=0)[0]
    with pytest.warns(ModelMismatchWarning, match=r"RigidAligner\(\(16, 16\)"):
        assert AutoAlignment(n_axes=2).fit(X).verdict_.level != "reliable"
