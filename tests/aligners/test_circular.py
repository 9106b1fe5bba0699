import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from sklearn.model_selection import GridSearchCV

from mrakit import CircularAligner, ExpectationMaximization, MomentConstrainedAlignment

PULSE = np.array([0, 0, 6, 4, 2.5, 1, 0.5, 0, -1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0])


def copies(signal, shifts):
    return np.array([np.roll(signal, shift) for shift in shifts])


def observe(shifts, noise_std):
    X = copies(PULSE, shifts)
    return X + np.random.default_rng(0).normal(0, noise_std, X.shape)


def test_a_pulse_that_comes_later_has_a_positive_shift():
    X = np.array([[0, 0, 3, 1, 0, 0, 0], [3, 1, 0, 0, 0, 0, 0.0]])
    template = [0, 3, 1, 0, 0, 0, 0]
    assert CircularAligner().find_shifts(X, template).tolist() == [1, 6]
    assert CircularAligner(2).find_shifts(X, template).tolist() == [1, -1]
    assert CircularAligner().align(X, [1, -1]).tolist() == [template] * 2


@pytest.mark.parametrize("max_shift", [None, 0, 1, 4, 100])
@pytest.mark.parametrize("length", [1, 2, 8, 9, 41, 300])
def test_each_row_gets_the_shift_that_brute_force_finds(backend, length, max_shift):
    template, *X = np.random.default_rng(length).standard_normal((50, length))
    reach = length if max_shift is None else max_shift
    tried = np.arange(-reach, reach + 1)
    best = tried[(X @ copies(template, tried).T).argmax(axis=1)]
    aligner = CircularAligner(max_shift)
    found, candidates = aligner.find_shifts(X, template), aligner.candidate_shifts(length)
    assert np.array_equal(found % length, best % length)
    assert np.abs(found).max() <= reach
    assert np.isin(found, candidates).all()
    assert sorted(candidates % length) == sorted(set(tried % length))


@given(st.integers(1, 12), st.lists(st.integers(-1000, 1000), min_size=1, max_size=5))
def test_align_undoes_any_roll(length, shifts):
    signal = np.arange(float(length))
    assert (CircularAligner().align(copies(signal, shifts), shifts) == signal).all()


def test_tied_shifts_go_to_the_one_nearest_to_zero():
    comb = np.tile([3.0, 1, 0, 0, 0], 3)
    assert CircularAligner().find_shifts(copies(comb, [5, 6, 9]), comb).tolist() == [0, 1, 14]
    assert CircularAligner().find_shifts(np.ones((1, 15)), comb).tolist() == [0]


def test_a_bounded_likelihood_matches_brute_force(backend):
    X = observe(np.resize([-2, 0, 1, 2], 60), 2.0)
    model = ExpectationMaximization(noise_std=2.0, aligner=CircularAligner(2)).fit(X)
    means = copies(model.signal_, range(-2, 3))
    logs = -((X[:, None] - means) ** 2 / 8 + np.log(8 * np.pi) / 2).sum(axis=2)
    assert model.score(X) == pytest.approx(logsumexp(logs, axis=1, b=1 / 5).mean())
    assert model.shift_proba(X) == pytest.approx(softmax(logs, axis=1), abs=1e-9)


@pytest.mark.parametrize("init", ["auto", "first"])
@pytest.mark.parametrize("pattern", [[4, -4], [4] * 9 + [-4], [-4, -3, 0, 1, 4]])
@pytest.mark.parametrize("method", [MomentConstrainedAlignment, ExpectationMaximization])
def test_a_bounded_fit_sits_where_it_reaches_every_row(method, pattern, init):
    shifts = np.resize(pattern, 100)
    X = observe(shifts, 0.2)
    model = method(aligner=CircularAligner(4), init=init).fit(X)
    assert np.array_equal(model.estimate_shifts(X), shifts)
    assert model.signal_ == pytest.approx(PULSE, abs=0.15)


@pytest.mark.filterwarnings("ignore:.*max_shift may be too small")
def test_a_search_finds_the_true_bound():
    X = observe(np.resize(range(-3, 4), 140), 0.5)
    model = ExpectationMaximization(aligner=CircularAligner())
    search = GridSearchCV(model, {"aligner__max_shift": [1, 3, 6, None]}, cv=2).fit(X)
    assert search.best_params_ == {"aligner__max_shift": 3}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CircularAligner(-1).find_shifts([[1, 2]], [1, 2]), "max_shift"),
        (lambda: CircularAligner(1.5).find_shifts([[1, 2]], [1, 2]), "max_shift"),
        (lambda: CircularAligner().find_shifts([[1, 2]], [1, 2, 3]), "template"),
        (lambda: CircularAligner().find_shifts([[1, np.nan]], [1, 2]), "NaN"),
        (lambda: CircularAligner().align([[1, 2]], [0, 1]), "shifts"),
        (lambda: CircularAligner().align([[1, 2]], [0.5]), "SubsampleAligner"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
