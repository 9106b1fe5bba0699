"""Seeded fits find the simulated truth, in the shapes, types and conventions of the releases.

No result is compared with a released one sample by sample, so another start or a better optimiser
passes. Each is reduced to figures, of which ``measure`` has three kinds:

- An error against the truth, which may exceed the release's by a part of the sampling error.
- A summary of what has no exact truth, such as ``score``. It stays near the released one.
- A convention, such as the range of the shifts. It stays as it is.

A failure here means that users' results get worse: mend the package, and leave the record alone.
"""

import gzip
import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import least_squares

import mrakit

FOLDER = Path(__file__).parent
RECORD = FOLDER / "1.1.0" / "fits.json.gz"
N_ROWS, IMAGE, FRAME, DISC = 240, (8, 10), (11, 13), (16, 16)
#: The degrees of a turn that count as one pixel.
DEGREES = 12
ATTRIBUTES = (
    *("signal_", "signals_", "signal_std_", "pattern_", "shift_prior_", "weights_", "gain_std_"),
    *("noise_std_", "noise_stds_", "noise_dof_", "noise_spectrum_"),
)
COUNTS = ("n_ignored_", "n_samples_seen_", "n_samples_solved_", "is_tight_", "converged_")
METHODS = (
    *("estimate_shifts", "estimate_shift_stds", "shift_proba", "transform", "score", "bic"),
    *("estimate_gains", "estimate_baselines", "estimate_noise_stds", "estimate_phases"),
    *("rejected_samples", "predict", "predict_proba"),
)
#: These are slow, and answer only for the first few rows.
POSTERIORS, FEW = ("shift_proba", "estimate_shift_stds"), 80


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
    kind: str = "circle"
    shape: tuple = (32,)
    #: The true shifts reach this far, and so fix the position if the aligner reaches no further.
    bound: float | None = None
    #: Whether only a template fixes the position. Otherwise the bound or the plain mean does.
    needs_template: bool = False

    @property
    def are_whole(self):
        is_continuous = type(self.aligner).__name__ in ("SubsampleAligner", "RigidAligner")
        return not (is_continuous or getattr(self.aligner, "subsample", False))

    @property
    def periods(self):
        """The period of each coordinate of a shift. Where nothing wraps, one beyond any shift."""
        if self.kind == "rigid":
            return np.array([1000, 1000, 360])
        special = {"mirror": (2,), "window": (1000,), "frame": (1000, 1000)}
        return np.array(special.get(self.kind, self.shape))


FIRST_SHIFTS = {
    "circular": Shifts(mrakit.CircularAligner()),
    "circular_odd": Shifts(mrakit.CircularAligner(), shape=(27,)),
    "circular_bounded": Shifts(mrakit.CircularAligner(3), bound=3),
    "subsample": Shifts(mrakit.SubsampleAligner(), "circle", (25,)),
    "subsample_even": Shifts(mrakit.SubsampleAligner(oversampling=4), "circle", (24,)),
    "subsample_bounded": Shifts(mrakit.SubsampleAligner(3), "circle", (25,), bound=3),
    "window": Shifts(mrakit.WindowAligner(3), "window", bound=3),
    "window_wide_nan": Shifts(mrakit.WindowAligner(5, fill="nan"), "window", (32,), 3, True),
    "image": Shifts(mrakit.ImageAligner(IMAGE), "texture", IMAGE),
    "image_bounded": Shifts(mrakit.ImageAligner(IMAGE, 2), "texture", IMAGE, bound=2),
    "own_even": Shifts(EvenAligner(), "even", (24,), needs_template=True),
    "own_mirror": Shifts(MirrorAligner(), "mirror", (24,), needs_template=True),
    "peak_circular": Shifts(PeakCircularAligner(), shape=(24,), needs_template=True),
    "peak_window": Shifts(PeakWindowAligner(3), "window", bound=3, needs_template=True),
}


def added_shifts():
    """Return the aligners that version 1.1.0 added."""
    window, image, rigid = mrakit.WindowAligner, mrakit.ImageAligner, mrakit.RigidAligner
    return {
        "window_fraction": Shifts(window(3, subsample=True), "window", bound=3),
        "region": Shifts(window(3, region=(8, 24)), "window", bound=3),
        "region_fraction": Shifts(window(3, subsample=True, region=(8, 24)), "window", bound=3),
        "image_fraction": Shifts(image(FRAME, 2, subsample=True), "torus", FRAME, 2),
        "open": Shifts(image(FRAME, 2, wrap=False), "frame", FRAME, 2),
        "open_fraction": Shifts(image(FRAME, 2, wrap=False, subsample=True), "frame", FRAME, 2),
        "open_uneven": Shifts(image(FRAME, (2, 3), wrap=False), "frame", FRAME, 2),
        "volume": Shifts(image((3, 4, 5)), "texture", (3, 4, 5)),
        "rotation": Shifts(rigid(DISC), "rigid", DISC, 0, True),
        "rotation_coarse": Shifts(rigid(DISC, n_angles=24), "rigid", DISC, 0, True),
        "rigid": Shifts(rigid(DISC, 1), "rigid", DISC, 1, True),
    }


SHIFTS = FIRST_SHIFTS | added_shifts()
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
    "auto": mrakit.AutoAlignment,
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
#: Options that are not listed depend on the rows, or only change them: see ``simulate``.
OPTIONS = ROW_MODELS | {
    "signs": {"fit_phase": True},
    "complex": {"fit_phase": True},
    "pattern": {"fit_pattern": True},
    "spikes": {"noise_model": "spikes"},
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


def first_cases():
    """Yield names of the form ``estimator-shifts`` or ``estimator-shifts-option+option``."""
    with_gaps, colored = "gain+per_row+prior+gaps", "gain+colored+prior"
    for shifts in FIRST_SHIFTS:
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


#: What version 1.1.0 added. ``make_records.py`` also saves a model of each.
ADDED = """
    bayes-circular-signs  em-circular-signs+gain  em-subsample-complex  bayes-circular-complex+gain
    bayes-circular-pattern  em-window-pattern+gain  em-subsample-pattern  em-open-pattern
    bayes-circular-spikes  em-window-spikes+per_row  em-circular-spikes+colored
    bayes-circular-channels  em-subsample-channels+gain+per_row  mca-circular-channels
    bayes-window-channels+gain+colored+per_row  em-window-channels+complex+spikes
    bayes-window_fraction  em-window_fraction-gaps+baseline  template-window_fraction
    bayes-window_fraction-gain+colored+per_row  em-window-colored+baseline  mca-window_fraction
    bayes-region  em-region_fraction-gain  template-region  em-image_fraction  em-volume
    bayes-open  em-open-colored  em-open_fraction
    bayes-rotation  mca-rotation  oracle-rotation  em-rotation-gain+per_row  em-rotation-channels
    em-rotation-signs+prior  em-rigid  template-rigid
    mixture-circular-signs+spikes  mixture-circular-pattern  mixture-circular-channels+per_row
    mixture-rotation  auto-circular  auto-circular-spikes
""".split()  # noqa: SIM905
#: In version 1.0.0 itself, these change with the start or with the order of the rows.
UNSTABLE = (
    # Best shifts leave the Nyquist coefficient open.
    *("mca-subsample_even", "template-subsample_even", "synchronization-subsample_even"),
    # The position decides which rows meet the bound.
    *("bispectrum-subsample_bounded", "synchronization-subsample_bounded"),
    # Empirical Bayes has several optima here, with the learnt prior or without.
    "bayes-subsample-gain+colored+prior",
)
FIRST = [case for case in first_cases() if case not in UNSTABLE]
SINGLE = [
    *(f"{estimator}-circular-float32" for estimator in ESTIMATORS if estimator != "auto"),
    *(f"em-{each}-float32" for each in ("circular_bounded", "subsample", "window", "image")),
    *("bayes-circular-gain+per_row+prior+gaps+float32", "em-open-float32"),
]
CASES = FIRST + ADDED


def parse(case):
    estimator, shifts, *options = case.replace("+", "-").split("-")
    return estimator, SHIFTS[shifts], options


# The simulation. None of it uses the package.


def wrapped(values, period):
    return (values + period / 2) % period - period / 2


def draw_shifts(shifts, random):
    """Most free shifts lie together, so that the plain mean has a peak to place the signal by."""
    size = (N_ROWS, len(shifts.shape))
    if shifts.kind == "mirror":
        return (random.uniform(size=size) < 0.3).astype(int)
    if shifts.kind == "rigid":
        moves = shifts.bound * random.uniform(-1, 1, size)
        return np.c_[moves, random.uniform(0, 360, N_ROWS)]
    if shifts.bound:
        if shifts.are_whole:
            return random.randint(-shifts.bound, shifts.bound + 1, size)
        return random.uniform(-shifts.bound, shifts.bound, size)
    drawn = random.uniform(size=size) * shifts.periods
    drawn[1::2] = random.normal(2, 0.6, drawn[1::2].shape)
    if not shifts.are_whole:
        return drawn % shifts.periods
    step = 2 if shifts.kind == "even" else 1
    return step * np.round(drawn / step).astype(int) % shifts.periods


def rows_at(shifts, moves, k):
    (length,) = shifts.shape
    time = np.arange(length) - length // 2 - moves
    if shifts.kind == "mirror":
        time = np.where(moves == 1, -time - 2, time)
    elif shifts.kind != "window":
        time = wrapped(time, length)
    bumps = [(0, 1.3, 4), (4, 1.5, 1.5), (-5, 1.1, -2)]
    if k:
        bumps = [(0, 1.1, 4), (3, 1.1, -2.5), (-4, 1.6, 1.5)]
    rows = sum(height * np.exp(-(((time - at) / width) ** 2) / 2) for at, width, height in bumps)
    return 1 + rows + (time / 16 if shifts.kind == "window" else 0)


def pixels_of(shape):
    """Return each pixel's place from the centre, as ``right + 1j * down``."""
    down, right = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    return right + 1j * down


def images_at(shifts, moves, k):
    down, right, *degrees = moves.T[..., None, None]
    places = pixels_of(shifts.shape) - right - 1j * down
    if degrees:
        places = places * np.exp(1j * np.radians(degrees[0]))
    blobs = [(2.5, 6), (-1 + 3j, 4), (-2 - 2j, -4)]
    if k:
        blobs = [(0, -4), (3 + 1j, 6), (-3 + 1j, 3), (-3j, 4)]
    images = 1 + (places.real / 8 if shifts.kind == "frame" else 0)
    for at, height in blobs:
        down, right = (places - at).imag, (places - at).real
        if shifts.kind == "torus":
            down, right = wrapped(down, shifts.shape[0]), wrapped(right, shifts.shape[1])
        images = images + height * np.exp(-(down**2 + right**2) / 3.5)
    return images


def textures_at(shifts, moves, k):
    image = 0.8 * np.random.RandomState(1 + k).standard_normal(shifts.shape)
    image[..., 3:5, 4:6] += 2
    return np.array([np.roll(image, move, range(image.ndim)) for move in moves])


def copies(case, moves, k=0):
    """Return the true signal of class ``k`` at each shift, with the axes (shift, channel, sample).

    The channels are in units of the first one's.
    """
    _, shifts, options = parse(case)
    at = images_at if len(shifts.shape) > 1 else rows_at
    at = textures_at if shifts.kind == "texture" else at

    def channel(k):
        real = at(shifts, np.asarray(moves), k)
        return real + 1j * at(shifts, np.asarray(moves), 1 - k) if "complex" in options else real

    channels = [channel(k), -channel(1 - k)] if "channels" in options else [channel(k)]
    return np.stack(channels, axis=1).reshape(len(moves), len(channels), -1)


def draw_rows(truth, options, width, random):
    """Return noisy rows, and add to ``truth`` what the options allow for."""
    clean, column = truth.clean, (N_ROWS, 1, 1)
    noise = random.standard_normal(clean.shape)
    gains, baselines = random.uniform(0.6, 1.4, column), random.normal(0, 2, noise[..., :1].shape)
    truth.gains = gains / gains.mean() if "gain" in options else np.ones(column)
    has_baselines = "baseline" in options or ("gain" in options and not truth.has_phases)
    truth.baselines = has_baselines * (baselines - baselines.mean(axis=0))
    truth.levels, truth.turns = np.ones(column), np.ones(column)
    if "complex" in options:
        noise = (noise + 1j * random.standard_normal(clean.shape)) / 2**0.5
        phases = random.normal(0, 0.6, column)
        truth.turns = np.exp(1j * phases) / np.exp(1j * np.angle(np.exp(1j * phases).sum()))
    if "signs" in options:
        truth.turns = np.where(random.uniform(size=column) < 0.25, -1, 1)
    if "colored" in options:
        before = np.roll(noise.reshape(-1, width), 1, axis=1).reshape(noise.shape)
        noise = (0.8 * noise + 0.5 * before) / np.hypot(0.8, 0.5)
    if "per_row" in options:
        truth.levels = random.lognormal(-0.1, 0.4, column)
    truth.pattern = ("pattern" in options) * np.cos(np.arange(clean.shape[-1]) ** 2)
    truth.pattern -= truth.pattern.mean()
    X = truth.gains * truth.turns * clean + truth.baselines + truth.pattern
    X += truth.noise_std * truth.levels * noise
    if "centred_rows" in options:
        X += X.mean() - X.mean(axis=-1, keepdims=True)
    truth.spikes = np.zeros(X.shape, bool)
    if "spikes" in options:
        truth.spikes = random.uniform(size=X.shape) < 0.01
        X += truth.spikes * random.uniform(15, 30, X.shape) * random.choice([-1, 1], X.shape)
    if "clipped" in options:
        X = X.clip(max=5)
    if "gaps" in options:
        X[random.uniform(size=X.shape) < 0.1] = np.nan
    if "dead_rows" in options:
        X[5], X[9] = np.nan, 2.0
    return X


def simulate(case, seed=0, noise_share=1):
    """Return a case's rows, and the truth about them."""
    estimator, shifts, options = parse(case)
    random = np.random.RandomState(seed)  # Unlike a Generator's, its stream never changes.
    truth = SimpleNamespace(moves=draw_shifts(shifts, random), labels=np.zeros(N_ROWS, int))
    truth.has_phases = "signs" in options or "complex" in options
    if "between" in options:  # Fractions that the aligner does not know of.
        truth.moves = truth.moves + random.uniform(-0.5, 0.5, truth.moves.shape)
    truth.clean = copies(case, truth.moves)
    if estimator == "mixture" or "two_classes" in options:
        truth.labels[::3], truth.clean[::3] = 1, copies(case, truth.moves[::3], 1)
    # Likelihoods get noise enough to leave shifts in doubt. With that much, methods that choose
    # one shift for each row would have many fixed points.
    truth.noise_std = noise_share * (1.1 if estimator in LIKELIHOODS else 0.3)
    truth.noise_std *= 1.5 if shifts.shape == IMAGE else 1
    truth.units = np.array([[1], [100]] if "channels" in options else [[1]])
    # Where most free rows have the signal, or the middle of the bound, unless a template is away.
    is_free = shifts.bound is None and shifts.kind != "mirror" and estimator != "oracle"
    truth.place = np.full(len(shifts.periods), 2 * is_free + 5 * ("template" in options))
    if "first" in options:
        truth.place = truth.moves[0]
    truth.row_shape = (2,) * ("channels" in options) + shifts.shape
    if truth.row_shape == IMAGE:  # Version 1.0.0 took only flattened images.
        truth.row_shape = (-1,)
    X = truth.units * draw_rows(truth, options, shifts.shape[-1], random)
    X = X.reshape(N_ROWS, *truth.row_shape)
    return X.astype(np.float32) if "float32" in options else X, truth


def model_of(case, truth):
    estimator, shifts, options = parse(case)
    if estimator == "auto":
        return mrakit.AutoAlignment(n_axes=len(shifts.shape))
    model, wanted = ESTIMATORS[estimator](aligner=shifts.aligner), {"random_state": 0}
    wanted |= {"n_components": 2} | ({"max_samples": 4} if estimator == "semidefinite" else {})
    if shifts.needs_template or "template" in options:
        rough = [copies(case, [truth.place], k).round() * truth.units for k in (0, 1)]
        rough = np.reshape(rough, (2, *truth.row_shape))
        wanted["init"] = rough if estimator == "mixture" else rough[0]
    if "known_noise" in options:
        wanted["noise_std"] = 1.1 * truth.noise_std  # Wrong, so that ignoring it shows.
    model.set_params(**{key: wanted[key] for key in wanted.keys() & model.get_params().keys()})
    for option in options:
        model.set_params(**OPTIONS.get(option, {}))
    if len(kinds := [each for each in options if each in ("per_row", "colored", "spikes")]) > 1:
        model.set_params(noise_model=tuple(kinds))
    return model


def fit(case, **simulation):
    """Return a case's fitted model, its rows and the truth."""
    if "semidefinite" in case or "sdp" in case:
        pytest.importorskip("cvxpy")
    X, truth = simulate(case, **simulation)
    model = model_of(case, truth)
    if "dead_rows" in case:
        with pytest.warns(UserWarning, match=r"\b2\b.* rows"):
            return model.fit(X), X, truth
    moves = truth.moves[:, 0] if truth.moves.shape[1] == 1 else truth.moves
    return model.fit(X, moves if case.startswith("oracle") else None), X, truth


fit_once = cache(fit)


def results(case, model, X):
    """Return what a fitted model holds and answers, by name."""
    found = {name: getattr(model, name, None) for name in ATTRIBUTES + COUNTS}
    for name in METHODS:
        if hasattr(model, name):
            found[name] = getattr(model, name)(X[:FEW] if name in POSTERIORS else X)
    found["manifold_.amplitudes"] = getattr(model.manifold_, "amplitudes", None)
    found["manifold_.mean"] = getattr(model.manifold_, "mean", None)
    if "shift_proba" in found:
        found["candidates"] = model.aligner_.candidate_shifts(np.prod(parse(case)[1].shape))
    if case.startswith("auto"):  # What it chooses may change, and with that all but these.
        found = {name: found[name] for name in ("signal_", "estimate_shifts", "transform")}
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


# The figures.


class Figure(NamedTuple):
    value: float
    #: "rms" and "error" are errors against the truth, of many numbers and of one. "share" counts
    #: wrong rows. A "summary" has no truth.
    kind: str
    #: The sampling error, or the least error that is of interest.
    scale: float = 0
    #: How much further a summary may rise than fall.
    room: float = 0

    def limits(self, released):
        if self.kind == "summary":
            return released - self.scale, released + self.scale + self.room
        if self.kind == "share":
            return 0, released + 1.5 * np.sqrt(released * (1 - released) / N_ROWS) + self.scale
        if self.kind == "error":
            return 0, max(released + self.scale, 2 * self.scale)
        return 0, 1.25 * max(released, self.scale)


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))


def relative(value, share, least=0):
    """Return a summary that may change by a share of itself."""
    return Figure(value, "summary", share * abs(value) + least)


def compared_samples(shifts):
    return np.abs(pixels_of(DISC)).ravel() < 6.5 if shifts.kind == "rigid" else slice(None)


def position_of(case, signal, k):
    """Return the shift at which the true signal of class ``k`` is most like ``signal``."""
    shifts = parse(case)[1]
    inside = compared_samples(shifts)

    def residuals(moves):
        errors = (copies(case, moves, k) - signal)[..., inside].reshape(len(moves), -1)
        return np.c_[errors.real, errors.imag] if np.iscomplexobj(errors) else errors

    if shifts.kind == "rigid":
        moves = np.outer(np.arange(0, 360, 15), [0, 0, 1])
    elif shifts.kind in ("window", "frame"):
        moves = np.array(list(np.ndindex((9,) * len(shifts.shape)))) - 4
    else:
        moves = np.array(list(np.ndindex(*shifts.periods)))
    best = moves[(residuals(moves) ** 2).sum(axis=1).argmin()]
    if shifts.are_whole and not case.startswith("auto"):
        return best
    return best + least_squares(lambda step: residuals([best + step])[0], 0.0 * best).x


def seen_from(shifts, moves, positions):
    """Return the true shifts of rows from signals at these positions."""
    moves = moves - positions
    if shifts.kind == "rigid":  # A signal's translation turns with it.
        centres = positions[:, 1] + 1j * positions[:, 0]
        change = centres * (1 - np.exp(-1j * np.radians(moves[:, 2])))
        moves[:, :2] += np.c_[change.imag, change.real]
    return moves


def distances(shifts, first, second):
    """Return the distances between shifts, in samples."""
    units = [1, 1, DEGREES] if shifts.kind == "rigid" else 1
    return np.linalg.norm(wrapped(first - second, shifts.periods) / units, axis=-1)


def signal_figures(case, found, truth, signals, expected):
    """Compare signals of the axes (class, channel, sample) with the true ones where they lie."""
    shifts = parse(case)[1]
    inside, error = compared_samples(shifts), truth.noise_std * np.sqrt(len(signals) / N_ROWS)
    errors, true = (signals - expected)[..., inside], expected[..., inside]
    true = true - true.mean(axis=-1, keepdims=True)
    # Baselines leave open how the classes' means differ.
    means = errors.mean(axis=-1, keepdims=True) * (len(signals) > 1 and truth.baselines.any())
    yield "signal_", Figure(rms(errors - means), "rms", error)
    size = abs(np.vdot(true, errors).real) / np.linalg.norm(true)
    yield "signal_ size", Figure(size, "error", error)
    yield "signal_ mean", Figure(abs(errors.mean()), "error", error / errors.size**0.5)
    if "signals_" in found:
        is_first = np.array_equal(found["signal_"], found["signals_"][0])
        yield "signal_ is the first class's", Figure(is_first, "summary")
    if "pattern_" in found:
        yield "pattern_", Figure(rms(found["pattern_"].ravel() - truth.pattern), "rms", error)
    if "signal_std_" in found:
        yield "signal_std_", relative(found["signal_std_"].mean(), 0.15)
    if "manifold_.amplitudes" in found:
        yield "manifold_.amplitudes", relative(rms(found["manifold_.amplitudes"]), 0.03)
        mean = np.abs(found["manifold_.mean"]).mean()
        yield "manifold_.mean", relative(mean, 0.02, error / 2)

    rows = found["transform"].reshape(truth.clean.shape) / truth.units
    left = rows - truth.gains * truth.turns * expected[truth.labels] - truth.baselines
    left = left[..., inside]
    # Spikes move with the rows, and would outweigh all else.
    left = np.where(np.abs(left) > 6 * truth.noise_std, np.nan, left)
    yield "transform", Figure(rms(np.nanmean(left, axis=0)), "rms", error)
    yield "transform noise", relative(rms(left), 0.04)
    yield "transform gaps", relative(np.isnan(rows).mean(), 0.1)


def shift_figures(case, found, truth, positions):
    shifts = parse(case)[1]
    true = seen_from(shifts, truth.moves, positions[truth.labels])
    estimated = found["estimate_shifts"].reshape(true.shape)
    away = distances(shifts, estimated, true)
    yield "estimate_shifts misses", Figure(np.mean(away > 0.99), "share", 0.01)
    if not shifts.are_whole:
        yield "estimate_shifts", Figure(rms(away.clip(0, 1)), "rms", 0.01)
    if case.startswith("auto"):
        return
    offset = distances(shifts, positions, truth.place).max()
    yield "position", Figure(offset, "error", 0 if shifts.are_whole else 0.5)
    low, high = 0 * shifts.periods, shifts.periods - 1e-9
    if (bound := getattr(shifts.aligner, "max_shift", None)) is not None:
        low[: len(shifts.shape)], high[: len(shifts.shape)] = -bound, bound
    if shifts.kind != "rigid":
        is_inside = np.all((low <= estimated) & (estimated <= high))
    else:  # Its translations may end a little beyond the bound.
        is_inside = np.all((estimated[:, 2] >= 0) & (estimated[:, 2] < 360))
    yield "estimate_shifts range", Figure(is_inside, "summary")
    if "shift_proba" not in found:
        return
    candidates = found["candidates"].reshape(-1, true.shape[1])
    weights, labels = found["shift_proba"], truth.labels[:FEW]
    nearness = np.exp(-(distances(shifts, candidates, true[:FEW, None]) ** 2) / 2)
    yield "shift_proba total", Figure(np.nanmean(weights.sum(axis=1)), "summary", 1e-4)
    yield "shift_proba", Figure(np.nanmean((weights * nearness).sum(axis=1)), "summary", 0.03)
    yield "estimate_shift_stds", relative(np.nanmean(found["estimate_shift_stds"]), 0.15, 0.02)
    if "shift_prior_" in found:
        prior = np.atleast_2d(found["shift_prior_"])[labels]
        yield "shift_prior_", relative((prior * nearness).sum(axis=1).mean(), 0.08)


def noise_figures(case, found, truth):
    _, shifts, options = parse(case)
    error = 0.4 / N_ROWS**0.5 if "per_row" in options else (2 * truth.clean[:, 0].size) ** -0.5
    error *= 2 if "colored" in options else 1
    levels = truth.noise_std * truth.units[:, 0]
    if "known_noise" in options:
        yield "noise_std_", Figure(found["noise_std_"], "summary", 1e-9)
    else:
        typical = levels / rms(1 / truth.levels)
        yield "noise_std_", Figure(rms(np.log(found["noise_std_"] / typical)), "error", error)
        if "noise_stds_" in found:
            ratios = found["noise_stds_"].reshape(2, -1) / typical
            yield "noise_stds_", Figure(rms(np.log(ratios)), "error", 2**0.5 * error)
    if "estimate_noise_stds" in found:
        ratios = found["estimate_noise_stds"].reshape(N_ROWS, -1) / truth.levels[:, 0] / levels
        yield "estimate_noise_stds", Figure(rms(np.log(ratios)), "rms", 2 * error)
    if "noise_dof_" in found:
        yield "noise_dof_", relative(found["noise_dof_"], 0.2)
    if "noise_spectrum_" in found:
        power = 1 + 0.8 / 0.89 * np.cos(2 * np.pi * np.fft.rfftfreq(shifts.shape[-1]))
        ratios = found["noise_spectrum_"].reshape(-1, len(power)) / power
        yield "noise_spectrum_", Figure(rms(np.log(ratios[:, 1:])), "rms", 1.5 / N_ROWS**0.5)


def row_figures(found, truth):
    if "predict" in found:
        yield "predict", Figure(np.mean(found["predict"] != truth.labels), "share", 0.01)
        errors = found["predict_proba"] - np.eye(2)[truth.labels]
        yield "predict_proba", Figure(rms(errors), "rms", 0.05)
        yield "weights_", Figure(rms(found["weights_"] - [2 / 3, 1 / 3]), "error", 0.015)
        yield "bic penalty", relative(found["bic"] + 2 * N_ROWS * found["score"], 0.01)
    if "gain_std_" in found:
        yield "gain_std_", Figure(rms(found["gain_std_"] - truth.gains.std()), "error", 0.02)
    if "estimate_gains" not in found:
        return
    gains, phases = found["estimate_gains"], found["estimate_phases"]
    baselines = found["estimate_baselines"].reshape(N_ROWS, -1, 1) / truth.units
    yield "estimate_gains", Figure(rms(gains - truth.gains.ravel()), "rms", 1e-6)
    yield "estimate_gains gaps", Figure(np.isnan(gains).sum(), "summary")
    yield "estimate_baselines", Figure(rms(baselines - truth.baselines), "rms", 1e-6)
    errors = np.exp(1j * phases) - truth.turns.ravel()
    if np.iscomplexobj(truth.turns):
        yield "estimate_phases", Figure(rms(errors), "rms")
    else:
        yield "estimate_phases", Figure(np.mean(np.abs(errors) > 1e-6), "share", 0.01)
    wrong = found["rejected_samples"].reshape(truth.spikes.shape) != truth.spikes
    yield "rejected_samples", Figure(wrong.any(axis=(1, 2)).mean(), "share", 0.01)


def measure(case, found, truth):
    """Return the figures of a fit, by name."""
    signals = found.get("signals_", found["signal_"])
    signals = signals.reshape(-1, *truth.clean.shape[1:]) / truth.units
    positions = np.array([position_of(case, each, k) for k, each in enumerate(signals)])
    expected = np.concatenate([copies(case, [each], k) for k, each in enumerate(positions)])
    figures = dict(signal_figures(case, found, truth, signals, expected))
    figures.update(shift_figures(case, found, truth, positions))
    figures.update(row_figures(found, truth))
    if not case.startswith("auto"):
        figures.update(noise_figures(case, found, truth))
        # Half of the sampling error of the mean log-likelihood, in Gaussian noise. The release's
        # spectra are smoother than the true one, so a closer one may gain a little on each sample.
        size = expected[0].size
        error, room = (size / 8 / N_ROWS) ** 0.5, 0.1 * size * ("colored" in case)
        figures["score"] = Figure(found["score"], "summary", error, room)
    return figures | {name: Figure(found[name], "summary") for name in COUNTS if name in found}


def forms_of(case, found):
    """Return each result's type and shape. The number of candidate fractions may change."""
    forms = {}
    for name, value in found.items():
        shape = list(value.shape)
        if name in ("shift_proba", "shift_prior_") and not parse(case)[1].are_whole:
            shape[-1] = "candidates" if shape[-1] == len(found["candidates"]) else shape[-1]
        kind = "int" if value.dtype.kind == "i" else value.dtype.name
        forms[name] = f"{kind} {shape}"
    if case.startswith("auto"):  # Whole shifts or fractions, as it chooses.
        forms["estimate_shifts"] = str(found["estimate_shifts"].shape)
    forms.pop("candidates", None)
    return forms


@cache
def records():
    return json.loads(gzip.decompress(RECORD.read_bytes()))


def faults(case, found, truth):
    """Describe each result that has another form than the released one, or is out of its limits."""
    released, forms = records()[case], forms_of(case, found)
    lines = [
        f"{name} was {form}, and is {forms.get(name, 'absent')}"
        for name, form in released["forms"].items()
        if forms.get(name) != form
    ]
    if lines:
        return lines
    figures = measure(case, found, truth)
    for name, old in released["figures"].items():
        (low, high), value = figures[name].limits(old), float(figures[name].value)
        if not low - 1e-9 <= value <= high + 1e-9:
            lines.append(
                f"{name} was {old:.4g}, and is {value:.4g}: not in {low:.4g} to {high:.4g}"
            )
    return lines


def check(case):
    model, X, truth = fit(case)
    found = results(case, model, X)
    lines = faults(case, found, truth)
    assert not lines, "\n".join([f"{case} is not as released:", *lines])


def test_every_recorded_case_is_run():
    assert sorted(records()) == sorted(CASES + SINGLE)


def test_the_forms_of_version_1_0_0_are_among_those_required():
    kinds = {"b": "bool", "i": "int", "f": "float64"}
    with np.load(FOLDER / "1.0.0" / "fits.npz") as archive:
        assert sorted(archive) == sorted(FIRST)
        for case, record in archive.items():
            for name in set(record.dtype.names) - {"error", "shift_spread"}:
                # That record has only the first rows of a method's result.
                first, value = int(name in METHODS), record[name]
                kind, shape = records()[case]["forms"][name].split(" ", 1)
                assert kind == kinds[value.dtype.kind], (case, name)
                assert json.loads(shape)[first:] == list(value.shape[first:]), (case, name)


@pytest.mark.parametrize("case", CASES)
def test_a_fit_finds_the_truth(case):
    check(case)


@pytest.mark.parametrize("case", SINGLE)
def test_single_precision_finds_the_truth_on_each_back_end(case, backend):
    check(case)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("em-circular", {"init": "random", "random_state": 1}),
        ("em-subsample", {"init": "random", "random_state": 2}),
        ("bayes-circular-gain", {"tol": 1e-4}),
    ],
)
def test_another_start_or_stopping_rule_passes(case, options):
    X, truth = simulate(case)
    model = model_of(case, truth).set_params(**options).fit(X)
    assert faults(case, results(case, model, X), truth) == []


@pytest.mark.parametrize(
    ("case", "name", "change"),
    [
        ("em-circular", "signal_", lambda signal: signal[::-1]),
        ("em-circular", "signal_", lambda signal: 1.04 * signal),
        ("em-circular", "signal_", lambda signal: signal.astype(np.float32)),
        ("em-circular", "noise_std_", lambda level: 1.05 * level),
        ("em-circular", "score", lambda score: score * np.nan),
        ("em-circular", "score", lambda score: score + 0.2),
        ("em-circular", "estimate_shifts", lambda shifts: (shifts + 16) % 32 - 16),
        ("em-circular", "shift_proba", lambda weights: np.roll(weights, 1, axis=1)),
        ("em-circular", "transform", lambda rows: np.roll(rows, 1, axis=1)),
        ("em-circular-gain", "estimate_gains", np.ones_like),
        ("em-circular-colored", "noise_spectrum_", np.sqrt),
        ("em-image", "estimate_shifts", lambda shifts: shifts[:, ::-1]),
        ("em-window", "estimate_shifts", lambda shifts: shifts.astype(float)),
        ("em-window", "estimate_shifts", np.negative),
        ("em-subsample", "estimate_shifts", lambda shifts: shifts.round() % 25),
        ("em-subsample", "estimate_shift_stds", np.square),
        ("em-window_wide_nan", "transform", np.nan_to_num),
        ("em-subsample-complex", "estimate_phases", np.negative),
        ("bayes-circular-pattern", "pattern_", lambda pattern: 0.8 * pattern),
        ("bayes-circular-spikes", "rejected_samples", np.zeros_like),
        ("bayes-rotation", "estimate_shifts", lambda shifts: -shifts % 360),
    ],
)
def test_a_wrong_result_is_named(case, name, change):
    model, X, truth = fit_once(case)
    found = results(case, model, X)
    found[name] = np.asarray(change(found[name]))
    assert name in [line.split()[0] for line in faults(case, found, truth)]


def test_a_signal_in_another_position_is_named_even_if_its_shifts_agree():
    X, truth = simulate("em-circular")
    model = model_of("em-circular", truth).fit(np.roll(X, 1, axis=1))
    (line,) = faults("em-circular", results("em-circular", model, X), truth)
    assert line.startswith("position")
