"""Seeded fits give what they gave in version 1.0.0, to a tolerance and not to the bit.

A failure here means that users' results change: mend the package, and leave the record alone.
"""

from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest

import mrakit

RECORD = Path(__file__).with_name("fits.npz")
N_ROWS, IMAGE = 240, (8, 10)

#: Of the fit's own error against the truth.
SIGNAL_SHARE = 0.15
#: Of the rows, for whole shifts and for classes.
LEAST_EQUAL = 0.98
#: In samples, for a fractional shift once the offset that all rows share is undone.
FRACTION = 0.02
#: In samples, for that offset. A row model or a mixture places its signal only to a whole sample.
OFFSET, GENERAL_OFFSET = 0.25, 1
#: The largest difference in each quantity, and what that is a share of: nothing, the released
#: value, the noise level, or the fit's own error. The last two take the root mean square.
TOLERANCES = {
    "signal_": (SIGNAL_SHARE, "error"),
    "signals_": (SIGNAL_SHARE, "error"),
    "signal_std_": (0.05, "value"),
    "noise_std_": (0.005, "value"),
    "noise_stds_": (0.005, "value"),
    "noise_dof_": (0.03, "value"),
    "noise_spectrum_": (0.02, "value"),
    "gain_std_": (0.02, "value"),
    "shift_prior_": (0.003, None),
    "weights_": (0.003, None),
    "n_ignored_": (0, None),
    "n_samples_seen_": (0, None),
    "n_samples_solved_": (0, None),
    "is_tight_": (0, None),
    "converged_": (0, None),
    "manifold_.amplitudes": (SIGNAL_SHARE, "error"),
    "manifold_.mean": (SIGNAL_SHARE, "error"),
    "estimate_gains": (0.005, None),
    "estimate_baselines": (0.02, "noise"),
    "estimate_noise_stds": (0.01, "value"),
    "transform": (0.03, "noise"),
    "shift_proba": (0.03, None),
    "shift_spread": (0.05, "value"),
    "predict_proba": (0.03, None),
    "score": (0.02, None),
    "bic": (5, None),
}
#: How many of the first rows each method answers for, which keeps the record small.
ROW_METHODS = {
    "estimate_shifts": N_ROWS,
    "predict": N_ROWS,
    "estimate_gains": 24,
    "estimate_baselines": 24,
    "estimate_noise_stds": 24,
    "predict_proba": 24,
    "shift_proba": 4,
    "transform": 3,
}


class EvenAligner(mrakit.Aligner):
    """Rolls by even numbers, from the two abstract methods alone."""

    def find_shifts(self, X, template):
        rolls = np.array([np.roll(template, shift) for shift in range(0, len(template), 2)])
        return 2 * (X @ rolls.T).argmax(axis=1)

    def align(self, X, shifts):
        columns = np.arange(X.shape[1]) + np.asarray(shifts)[:, None]
        return np.take_along_axis(X, columns % X.shape[1], axis=1)


class MirrorAligner(mrakit.Aligner):
    """The manual's aligner whose shifts are no rolls: 1 reverses a row."""

    def find_shifts(self, X, template):
        return (X @ template[::-1] > X @ template).astype(int)

    def align(self, X, shifts):
        return np.where(np.asarray(shifts)[:, None] == 1, X[:, ::-1], X)

    def candidate_shifts(self, n_features):
        return np.array([0, 1])


class PeakCircularAligner(mrakit.CircularAligner):
    """Matches the highest samples, which for many rows is not the best shift."""

    def find_shifts(self, X, template):
        return (X.argmax(axis=1) - template.argmax()) % X.shape[1]


class PeakWindowAligner(mrakit.WindowAligner):
    def find_shifts(self, X, template):
        return np.clip(X.argmax(axis=1) - template.argmax(), -self.max_shift, self.max_shift)


class Shifts(NamedTuple):
    """An aligner, and the rows that suit it."""

    aligner: mrakit.Aligner
    kind: str = "whole"
    length: int = 32
    #: The true shifts reach this far, and so fix the position if the aligner reaches no further.
    bound: float | None = None
    #: Whether only a template fixes the position. Otherwise the bound or the plain mean does.
    needs_template: bool = False


SHIFTS = {
    "circular": Shifts(mrakit.CircularAligner()),
    "circular_odd": Shifts(mrakit.CircularAligner(), length=27),
    "circular_bounded": Shifts(mrakit.CircularAligner(3), bound=3),
    "subsample": Shifts(mrakit.SubsampleAligner(), "fraction", 25),
    "subsample_even": Shifts(mrakit.SubsampleAligner(oversampling=4), "fraction", 24),
    "subsample_bounded": Shifts(mrakit.SubsampleAligner(3), "fraction", 25, bound=3),
    "window": Shifts(mrakit.WindowAligner(3), "window", bound=3),
    "window_wide_nan": Shifts(mrakit.WindowAligner(5, fill="nan"), "window", 32, 3, True),
    "image": Shifts(mrakit.ImageAligner(IMAGE), "image", 80),
    "image_bounded": Shifts(mrakit.ImageAligner(IMAGE, 2), "image", 80, bound=2),
    "own_even": Shifts(EvenAligner(), "even", 24, needs_template=True),
    "own_mirror": Shifts(MirrorAligner(), "mirror", 24, needs_template=True),
    "peak_circular": Shifts(PeakCircularAligner(), length=24, needs_template=True),
    "peak_window": Shifts(PeakWindowAligner(3), "window", bound=3, needs_template=True),
}
ESTIMATORS = {
    "bayes": mrakit.EmpiricalBayesAlignment,
    "em": mrakit.ExpectationMaximization,
    "mixture": mrakit.AlignmentMixture,
    "mca": mrakit.MomentConstrainedAlignment,
    "template": mrakit.TemplateAlignment,
    "oracle": mrakit.OracleAverage,
    "bispectrum": mrakit.BispectrumInversion,
    "synchronization": mrakit.AngularSynchronization,
    "semidefinite": mrakit.SemidefiniteAlignment,
}
LIKELIHOODS = ("bayes", "em", "mixture")
ROW_MODELS = {
    "gain": {"fit_gain": True},
    "baseline": {"fit_baseline": True},
    "per_row": {"noise_model": "per_row"},
    "colored": {"noise_model": "colored"},
    "prior": {"shift_prior": "learn"},
    "gaps": {"missing": "ignore"},
}
#: "template", "known_noise", "dead_rows" and "centred_rows" depend on the rows: see ``prepare``.
OPTIONS = ROW_MODELS | {
    "first": {"init": "first"},
    "restarts": {"init": "random", "n_init": 3},
    "half_step": {"step_size": 0.5},
    "regularized": {"regularization": 0.5},
    "fixed": {"mode": "fixed"},
    "sequential": {"mode": "sequential"},
    "neighbors": {"n_neighbors": 16},
    "sdp": {"solver": "sdp", "max_samples": 12},
    **{
        solver: {"solver": solver}
        for solver in ("plain", "phase_sync", "frequency_marching", "spectral", "power")
    },
}


def cases():
    """Yield names of the form ``estimator-shifts`` or ``estimator-shifts-option+option``."""
    with_gaps, colored = "gain+per_row+prior+gaps", "gain+colored+prior"
    for shifts in SHIFTS:
        for estimator in (*LIKELIHOODS, "mca", "template", "oracle"):
            yield f"{estimator}-{shifts}"
        if "circular" in shifts or "subsample" in shifts:
            yield from (f"bispectrum-{shifts}", f"synchronization-{shifts}")
    yield from ("semidefinite-circular", "semidefinite-circular_bounded")

    for estimator in LIKELIHOODS:
        for option in (*ROW_MODELS, with_gaps, colored):
            yield f"{estimator}-circular-{option}"
    for shifts in ("circular_bounded", "subsample", "window", "image"):
        yield from (f"em-{shifts}-{option}" for option in ROW_MODELS)
        yield from (f"bayes-{shifts}-{with_gaps}", f"bayes-{shifts}-{colored}")
        yield f"mixture-{shifts}-gain+gaps"
    for shifts in ("subsample_bounded", "image_bounded", "own_even", "own_mirror", "peak_window"):
        yield from (f"em-{shifts}-{with_gaps}", f"bayes-{shifts}-baseline+colored")

    for estimator, options in {
        "bayes": "known_noise template gain+known_noise",
        "em": "known_noise template first restarts plain gain+gaps+dead_rows centred_rows",
        "mixture": "known_noise template",
        "mca": "known_noise template first half_step regularized",
        "template": "first fixed+template sequential+template",
        "oracle": "known_noise",
        "bispectrum": "known_noise template phase_sync frequency_marching spectral",
        "synchronization": "power neighbors sdp",
    }.items():
        yield from (f"{estimator}-circular-{option}" for option in options.split())


#: In the release itself, these change with the start or with the order of the rows.
UNSTABLE = (
    # Best shifts leave the Nyquist coefficient open.
    *("mca-subsample_even", "template-subsample_even", "synchronization-subsample_even"),
    # The position decides which rows meet the bound.
    *("bispectrum-subsample_bounded", "synchronization-subsample_bounded"),
    # Empirical Bayes has several optima here, with the learnt prior or without.
    "bayes-subsample-gain+colored+prior",
)
# Results that the release had wrong. It counted the rows that show a window's ends as if their
# shifts filled the bound. tests/aligners/test_window.py has the right value.
# With per-row noise, its gains averaged 1 over the quietest rows and not over all.
CORRECTED = {
    "bayes-window_wide_nan": "signal_std_",
    "em-image_bounded-gain+per_row+prior+gaps": "estimate_gains",
    "mixture-circular-gain+per_row+prior+gaps": "estimate_gains",
}
# Fits whose model the release had wrong, and that are held to the truth instead.
REPLACED = (
    # Its coloured noise wrapped round the ends of a window.
    *("em-window-colored", "bayes-window-gain+colored+prior", "bayes-peak_window-baseline+colored"),
    # Its prior shrank the size of a signal that the gains leave open.
    "bayes-window-gain+per_row+prior+gaps",
)
CASES = [case for case in cases() if case not in UNSTABLE]


def parse(case):
    estimator, shifts, *options = case.replace("+", "-").split("-")
    return estimator, SHIFTS[shifts], options


def draw_shifts(shifts, random):
    """Most free shifts lie together, so that the plain mean has a peak to place the signal by."""
    size = (N_ROWS, 2) if shifts.kind == "image" else (N_ROWS,)
    if shifts.kind == "mirror":
        return (random.uniform(size=size) < 0.3).astype(int)
    if shifts.bound and shifts.kind == "fraction":
        return random.uniform(-shifts.bound, shifts.bound, size)
    if shifts.bound:
        return random.randint(-shifts.bound, shifts.bound + 1, size)
    period = IMAGE if shifts.kind == "image" else shifts.length
    drawn = random.uniform(size=size) * period
    drawn[1::2] = random.normal(2, 0.6, drawn[1::2].shape)
    if shifts.kind == "fraction":
        return drawn % period
    step = 2 if shifts.kind == "even" else 1
    return step * np.round(drawn / step).astype(int) % period


def copies(shifts, moves, second_class=False):
    """Return the true signal, moved by each of these shifts."""
    moves = np.asarray(moves)
    if shifts.kind == "image":
        image = 0.8 * np.random.RandomState(1 + second_class).standard_normal(IMAGE)
        image[3:5, 4:6] += 2
        return np.array([np.roll(image, move, (0, 1)).ravel() for move in moves])
    time = np.arange(shifts.length) - shifts.length // 2 - moves[:, None]
    if shifts.kind == "mirror":
        time = np.where(moves[:, None] == 1, -time - 2, time)
    elif shifts.kind != "window":
        time = (time + shifts.length / 2) % shifts.length - shifts.length / 2
    bumps = [(0, 1.3, 4), (4, 1.5, 1.5), (-5, 1.1, -2)]
    if second_class:
        bumps = [(0, 1.1, 4), (3, 1.1, -2.5), (-4, 1.6, 1.5)]
    rows = sum(height * np.exp(-(((time - at) / width) ** 2) / 2) for at, width, height in bumps)
    return 1 + rows + (time / 16 if shifts.kind == "window" else 0)


def truths(estimator, shifts):
    """Return each class's signal where most free rows have it, or in the middle of the bound."""
    at = 0 if shifts.bound or shifts.kind == "mirror" else 2
    moves = [[at, at]] if shifts.kind == "image" else [at]
    return np.vstack([copies(shifts, moves, k) for k in range(1 + (estimator == "mixture"))])


def spoil(X, options, noise_std, random):
    """Add noise to clean rows, and whatever else the options allow for."""
    noise = noise_std * random.standard_normal(X.shape)
    gains, baselines = random.uniform(0.6, 1.4, (N_ROWS, 1)), random.normal(0, 2, (N_ROWS, 1))
    if "colored" in options:
        noise = 0.8 * noise + 0.5 * np.roll(noise, 1, axis=1)
    if "per_row" in options:
        noise *= random.lognormal(-0.1, 0.4, (N_ROWS, 1))
    X = X * (gains / gains.mean() if "gain" in options else 1) + noise
    if "gain" in options or "baseline" in options:
        X += baselines - baselines.mean()
    if "centred_rows" in options:
        X += X.mean() - X.mean(axis=1, keepdims=True)
    if "gaps" in options:
        X[random.uniform(size=X.shape) < 0.1] = np.nan
    if "dead_rows" in options:
        X[5], X[9] = np.nan, 2.0
    return X


def prepare(case):
    """Return a case's unfitted model, its rows and their true shifts."""
    estimator, shifts, options = parse(case)
    random = np.random.RandomState(0)  # Unlike a Generator's, its stream never changes.
    moves = draw_shifts(shifts, random)
    X = copies(shifts, moves)
    if estimator == "mixture":
        X[::3] = copies(shifts, moves[::3], second_class=True)
    # Likelihoods get noise enough to leave shifts in doubt. With that much, methods that choose
    # one shift for each row would have many fixed points.
    noise_std = 1.1 if estimator in LIKELIHOODS else 0.3
    noise_std *= 1.5 if shifts.kind == "image" else 1

    model = ESTIMATORS[estimator](aligner=shifts.aligner)
    wanted = {"random_state": 0, "n_components": 2}
    if estimator == "semidefinite":
        wanted["max_samples"] = 4
    if shifts.needs_template or "template" in options:
        # Away from where the plain mean would put the signal, unless a bound forbids that.
        templates = np.roll(truths(estimator, shifts), 5 * ("template" in options), axis=1)
        wanted["init"] = templates.round() if estimator == "mixture" else templates[0].round()
    model.set_params(**{key: wanted[key] for key in wanted.keys() & model.get_params().keys()})
    for option in options:
        if option == "known_noise":
            model.set_params(noise_std=1.1 * noise_std)  # Wrong, so that ignoring it shows.
        elif option not in ("template", "dead_rows", "centred_rows"):
            model.set_params(**OPTIONS[option])
    return model, spoil(X, options, noise_std, random), moves


def fit(case, dtype=np.float64):
    """Return a case's fitted model and its rows."""
    if "semidefinite" in case or "sdp" in case:
        pytest.importorskip("cvxpy")
    model, X, moves = prepare(case)
    X = X.astype(dtype)
    if "dead_rows" in case:
        with pytest.warns(UserWarning, match=r"\b2\b.* rows"):
            return model.fit(X), X
    return model.fit(X, moves if case.startswith("oracle") else None), X


def results(case, model, X):
    """Return what a fitted model holds and answers, by name."""
    estimator, shifts, options = parse(case)
    skipped = ()
    if shifts.kind == "window" and estimator != "mixture" and not options:
        # The release raises a ValueError from these, so there is nothing to compare with.
        skipped = ("estimate_gains", "estimate_baselines", "estimate_noise_stds")
    found = {name: getattr(model, name, None) for name in TOLERANCES if name.endswith("_")}
    found |= {name: getattr(model, name)(X) for name in ("score", "bic") if hasattr(model, name)}
    for name, n_rows in ROW_METHODS.items():
        if hasattr(model, name) and name not in skipped:
            found[name] = getattr(model, name)(X[:n_rows])
    found["manifold_.amplitudes"] = model.manifold_.amplitudes / shifts.length**0.5
    found["manifold_.mean"] = model.manifold_.mean
    if shifts.kind == "fraction" and "shift_proba" in found:
        # Weights on a grid change with the common offset. Under a uniform prior their spread stays.
        weights, prior = found.pop("shift_proba"), found.pop("shift_prior_")
        grid = model.aligner_.candidate_shifts(shifts.length)
        away = wrapped(grid - found["estimate_shifts"][: len(weights), None], shifts.length)
        if prior is None:
            found["shift_spread"] = np.sqrt((weights * away**2).sum(axis=1))
        if "gaps" in options:
            del found["transform"]  # The offset cannot be undone in rows with gaps.
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def own_error(case, found):
    """Return the root mean square error of a fit against the truth, at its best position."""
    estimator, shifts, _ = parse(case)
    if shifts.kind == "image":
        moves = list(np.ndindex(IMAGE))
    elif shifts.kind == "mirror":
        moves = [0, 1]
    else:
        moves = np.arange(-shifts.length, shifts.length, 0.01 if shifts.kind == "fraction" else 1)
    signals = found["signals_"] if estimator == "mixture" else [found["signal_"]]
    errors = [((copies(shifts, moves, k) - each) ** 2).mean(1) for k, each in enumerate(signals)]
    # A fit that is biased by design must not earn a loose tolerance for it.
    most = 2 * found["noise_std_"] * np.sqrt(len(signals) / N_ROWS)
    return min(np.sqrt(np.min(errors, axis=1).mean()), most)


def wrapped(shifts, length):
    return (shifts + length / 2) % length - length / 2


def delayed(rows, shifts):
    length = rows.shape[-1]
    turns = np.exp(-2j * np.pi * np.multiply.outer(shifts, np.fft.rfftfreq(length)))
    return np.fft.irfft(np.fft.rfft(rows) * turns, length)


def without_offset(found, released):
    """Undo the common fraction of a sample between two fits, for each class. Return it too."""
    labels = released.get("predict", np.zeros(N_ROWS, int))
    moved = wrapped(found["estimate_shifts"] - released["estimate_shifts"], len(found["signal_"]))
    offsets = np.array([np.median(moved[labels == k]) for k in range(labels.max() + 1)])
    found = found | {
        "estimate_shifts": released["estimate_shifts"] + moved - offsets[labels],
        "signal_": delayed(found["signal_"], offsets[0]),
    }
    if "signals_" in found:
        found["signals_"] = delayed(found["signals_"], offsets)
    if "transform" in found:
        rows = found["transform"]
        found["transform"] = delayed(rows, offsets[labels[: len(rows)]])
    return found, np.abs(offsets).max()


def distance(name, new, old, released):
    """Return how far a quantity has moved, how far it may, and in what measure."""
    if name in ("estimate_shifts", "predict"):
        is_whole = old.dtype.kind == "i"
        differs = ~(np.abs(new - old) <= (0 if is_whole else FRACTION))
        measure = "of the rows" + ("" if is_whole else f", each by over {FRACTION} sample")
        return differs.reshape(len(old), -1).any(axis=1).mean(), 1 - LEAST_EQUAL, measure
    limit, scale = TOLERANCES[name]
    gap = np.where(np.isnan(new) & np.isnan(old), 0, np.abs(new.astype(float) - old))
    if scale == "value":
        return np.max(gap / np.nan_to_num(np.abs(old), nan=1)), limit, "of its value, at most"
    if scale is None:
        return np.max(gap), limit, "at most"
    unit = released["error" if scale == "error" else "noise_std_"]
    return np.sqrt(np.mean(gap**2)) / unit, limit, f"of the released fit's {scale}, in rms"


def distances(case, found, released):
    """Return ``distance`` for each released quantity."""
    (estimator, shifts, options), measured = parse(case), {}
    if shifts.kind == "fraction":
        found, offset = without_offset(found, released)
        limit = GENERAL_OFFSET if options or estimator == "mixture" else OFFSET
        measured["the position"] = (offset, limit, "sample")
    for name, old in released.items():
        if name != "error":
            measured[name] = distance(name, found[name], old, released)
    return measured


def differences(case, found, released):
    """Describe each quantity that is further from the released one than it may be."""

    def form(values, name):
        kinds = {"b": "booleans", "i": "integers", "u": "integers", "f": "reals"}
        value = values.get(name)
        return "absent" if value is None else f"{kinds[value.dtype.kind]} of shape {value.shape}"

    misshapen = [
        f"{name} was {form(released, name)}, and is {form(found, name)}"
        for name in released
        if name != "error" and form(released, name) != form(found, name)
    ]
    return misshapen or [
        f"{name} differs by {size:.3g} {measure} (the limit is {limit:.3g})"
        for name, (size, limit, measure) in distances(case, found, released).items()
        if not size <= limit
    ]


def load(case):
    with np.load(RECORD) as archive:
        record = archive[case]
    return {name: record[name] for name in record.dtype.names}


def check(case, dtype=np.float64):
    released = load(case)
    # The release rolled a free class away from its rows. All else about it must be the same.
    with patch("mrakit.estimators._mixture.places_of", lambda *_: released["signals_"]):
        changed = differences(case, results(case, *fit(case, dtype)), released)
    changed = [each for each in changed if each.split()[0] != CORRECTED.get(case)]
    assert not changed, "\n".join([f"{case} is not as released:", *changed])


def test_every_recorded_case_is_run():
    with np.load(RECORD) as archive:
        assert sorted(archive) == sorted(CASES)


@pytest.mark.parametrize("case", [case for case in CASES if case not in REPLACED])
def test_a_fit_gives_the_released_results(case):
    check(case)


@pytest.mark.parametrize("case", REPLACED)
def test_a_replaced_model_is_as_close_to_the_truth_as_the_released_one(case):
    found, released, moves = results(case, *fit(case)), load(case), prepare(case)[2]
    ours, theirs = (np.mean(each["estimate_shifts"] == moves) for each in (found, released))
    assert ours >= theirs - (1 - LEAST_EQUAL)
    assert own_error(case, found) <= (1 + SIGNAL_SHARE) * released["error"]


@pytest.mark.parametrize(
    "case",
    [
        *(f"{estimator}-circular" for estimator in ESTIMATORS),
        *(f"em-{shifts}" for shifts in ("circular_bounded", "subsample", "window", "image")),
        "bayes-circular-gain+per_row+prior+gaps",
    ],
)
def test_single_precision_gives_the_released_results_on_each_back_end(case, backend):
    check(case, np.float32)


@pytest.mark.parametrize(
    ("case", "name", "change"),
    [
        ("em-circular", "signal_", lambda signal: np.roll(signal, 1)),
        ("em-circular", "signal_", lambda signal: 1.01 * signal),
        ("em-circular", "noise_std_", lambda level: 1.01 * level),
        ("em-circular", "score", lambda score: score * np.nan),
        ("em-image", "estimate_shifts", lambda shifts: shifts[:, ::-1]),
        ("em-window", "estimate_shifts", lambda shifts: shifts.astype(float)),
        ("em-subsample", "estimate_shifts", lambda shifts: shifts.round(1)),
        ("em-window_wide_nan", "transform", np.nan_to_num),
    ],
)
def test_a_changed_result_is_named(case, name, change):
    released = load(case)
    found = released | {name: np.asarray(change(released[name]))}
    assert [line.split()[0] for line in differences(case, found, released)] == [name]
