"""Fit settings to most of a sample, and judge them on the rest."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from mrakit._engine import Batch, Frame
from mrakit._likelihood.noise.spikes import STRAY, running_median
from mrakit._mismatch.agreement import disagreement
from mrakit._mismatch.profile import Profile
from mrakit._mismatch.residuals import NEGLIGIBLE, Residuals
from mrakit._mismatch.symptoms import MATTERS, Symptom
from mrakit._typing import Array
from mrakit._warning import quiet
from mrakit.estimators._em import ExpectationMaximization
from mrakit.estimators._mismatch import examine
from mrakit.estimators._mixture import AlignmentMixture
from mrakit.estimators._search.settings import Settings

#: One row in this many is held out.
_HELD_OUT = 4
#: A trial only has to rank settings, so its climb stops early.
_TOL, _MOST_ITERATIONS = 1e-3, 12
MOST_EXAMINED = 256
#: A wrong sign that correlates this well leaves under a half of the signal in the residuals.
_ALIKE = 0.75
#: The numbers in a sample, and the fewest and the most rows.
_SIZE, _LEAST_ROWS, _MOST_ROWS = 2**19, 32, 600
#: The disagreement leaves out the worst rows, so a shift's standard error is this much larger.
_UNTRIMMED = 1.15
#: Rounding adds a variance of 1/12, which matters beside a standard error below this, in samples.
_ROUNDING_MATTERS = (12 * (MATTERS - 1)) ** -0.5
#: With this noncentrality, Rayleigh's test finds whole shifts 99 times in 100.
_SURELY_GATHERED = 12.0


def sample_size(shape: tuple[int, ...]) -> int:
    """Return how many rows a search takes from an array of this shape."""
    return int(np.clip(_SIZE // prod(shape[1:]), _LEAST_ROWS, _MOST_ROWS))


def is_searchable(rows: Array, settings: Settings) -> bool:
    """Tell whether there are enough rows that vary, and samples, to tell models apart."""
    flat = rows.reshape(len(rows), -1)
    n_varied = np.sum(np.fmin.reduce(flat.real, axis=1) < np.fmax.reduce(flat.real, axis=1))
    return bool(n_varied >= 2 * _HELD_OUT and max(settings.grid) >= 8)


@dataclass(frozen=True)
class Sample:
    """Rows in the user's units and shape, with those marked that no trial is fitted to."""

    rows: Array
    is_held_out: Array

    @classmethod
    def of(cls, rows: Array, generator: np.random.Generator) -> "Sample":
        """Hold some rows out, at random."""
        return cls(rows, generator.permutation(len(rows)) % _HELD_OUT == 0)

    @property
    def is_small(self) -> bool:
        """Whether the rows are so few that two fits differ by more than a fine cure gains."""
        return len(self.rows) < _LEAST_ROWS

    def batch(self, chosen: Array | slice = slice(None)) -> Batch:
        """Return some of the rows, as a fitted model takes them."""
        return Batch.of(self.rows[chosen], Frame())


@dataclass(frozen=True)
class Trial:
    """Settings with their fit."""

    settings: Settings
    sample: Sample
    model: Any
    #: The log-likelihood of each held-out row, or NaN if it carries no weight.
    scores: Array

    @classmethod
    def run(cls, settings: Settings, sample: Sample, init: Any = "auto") -> "Trial":
        """Fit and score. Settings that these rows do not allow raise a ValueError."""
        parameters = settings.parameters
        parameters.update(init=init, tol=_TOL, max_iter=_MOST_ITERATIONS)
        model: Any = ExpectationMaximization(**parameters)
        if settings.n_components > 1:
            model = AlignmentMixture(settings.n_components, random_state=0, **parameters)
        with quiet():
            model.fit(sample.rows[~sample.is_held_out])
        return cls(settings, sample, model, _held_out_scores(model, sample))

    def gains_over(self, other: "Trial") -> Array:
        """Return how much likelier each held-out row is than under another trial."""
        return np.nan_to_num(self.scores - other.scores)

    def share_moved_from(self, other: "Trial", limit: float = 0.5) -> float:
        """Return the share of rows whose shifts differ by more than a limit, but for an offset."""
        return self._share_beyond(self.shifts - other.shifts, limit)

    @property
    def is_pinned(self) -> bool:
        """Whether hardly a row moves. What holds them all in place may not be the signal."""
        return self._share_beyond(self.shifts, 0.5) < 0.1

    @property
    def has_rows_at_bound(self) -> bool:
        """Whether any shift is as large as the bound lets it be."""
        return bool(self.model._fitted_model().geometry.space.is_near_bound(self.shifts).any())

    @property
    def confuses_signs(self) -> bool:
        """Whether a roll of the signal is much like its negative, as with a carrier wave."""
        fitted = self.model._fitted_model()
        fourier = fitted.geometry.fourier
        scores = fourier.correlation(
            np.abs(fourier.forward(fourier.centered(fitted.signals[0]))) ** 2
        )
        return bool(scores.min() < -_ALIKE * scores[0])

    @property
    def is_a_spike(self) -> bool:
        """Whether most of the signal lies in one sample, as when spikes align the rows."""
        fitted = self.model._fitted_model()
        fourier = fitted.geometry.fourier
        signal = fourier.centered(fitted.signals[:1])
        return bool(np.max((signal - running_median(fourier, signal)) ** 2) > np.sum(signal**2) / 2)

    @cached_property
    def share_of_strays(self) -> float:
        """The share of the samples that are left out as spikes, and not as clipped."""
        if not self.settings.spikes:
            return 0.0
        posteriors = self.model._fitted_model().posteriors(self.sample.batch().raw())
        n_strays = sum(np.sum(each.observed.rejected == STRAY) for each in posteriors)
        return float(n_strays / (len(self.sample.rows) * self.n_numbers))

    @cached_property
    def has_negative_gains(self) -> bool:
        """Whether gains stand in for signs. Their mean, the signal's size, may then be near 0."""
        if not self.settings.fit_gain or self.settings.fit_phase:
            return False
        return bool(np.mean(self.model._fitted_model().gains(self.sample.batch()) < 0) > 0.1)

    @cached_property
    def has_one_sign(self) -> bool:
        """Whether no row is upside down beside the others."""
        return bool(np.ptp(np.cos(self.model._fitted_model().phases(self.sample.batch()))) < 1)

    @property
    def spans(self) -> Array:
        """The distance between the furthest shifts, along each axis."""
        return np.ptp(self._from_the_middle(self.shifts), axis=0)

    def _share_beyond(self, moves: Array, limit: float) -> float:
        return float(np.mean(np.abs(self._from_the_middle(moves)).max(axis=1) > limit))

    def _from_the_middle(self, moves: Array) -> Array:
        periods = np.array(self.settings.grid + (np.inf,) * moves.shape[1])[: moves.shape[1]]
        moves = moves - np.nan_to_num(periods, posinf=0) * np.round((moves - moves[0]) / periods)
        return moves - np.median(moves, axis=0)

    @property
    def symptoms(self) -> dict[str, Symptom]:
        """What the residuals show, by name."""
        return {each.name: each for each in self._examined[0]}

    @property
    def is_harmed(self) -> bool:
        """Whether a symptom raises a variance by enough to matter."""
        return any(each.harm >= MATTERS for each in self._examined[0])

    @property
    def is_amiss(self) -> bool:
        """Whether a symptom matters, if only by its bias."""
        return any(each.matters for each in self._examined[0])

    @property
    def is_spoilt_by_rounding(self) -> bool:
        """Whether rounding may add to the shifts' error, though no residual or score shows it.

        Whole shifts of standard error s leave a mean turn of ``exp(-2 π² s²)`` in the fractions.
        Rows that obey the paper's model are suspected only if that would show.
        """
        error = _UNTRIMMED * self.disagreement
        if not self.settings.is_textbook or self.sample.is_small:
            return error < _ROUNDING_MATTERS
        return len(self.sample.rows) * np.exp(-4 * np.pi**2 * error**2) > _SURELY_GATHERED

    @property
    def has_whole_shifts(self) -> bool:
        """Whether the shifts' fractions gather about one value, on every axis.

        Over n evenly spread fractions, the mean turn exceeds ``sqrt(3 / n)`` once in 20 times
        (Rayleigh's test).
        """
        turns = np.exp(2j * np.pi * self.shifts).mean(axis=0)
        return bool(np.all(np.abs(turns) ** 2 > 3 / len(self.shifts)))

    @property
    def misfit(self) -> float:
        """The harm, less 1, of the symptoms that any gross fault may leave."""
        general = ("colored noise", "shapes", "gains", "uneven noise")
        return max((each.harm - 1 for each in self._examined[0] if each.name in general), default=0)

    @property
    def n_numbers(self) -> int:
        """The real numbers in a row."""
        return int(self.model.signal_.size * (1 + np.iscomplexobj(self.model.signal_)))

    @cached_property
    def profile(self) -> Profile | None:
        """Where along the signal the rows vary."""
        return self._examined[1] and Profile.of(self._examined[1])

    @cached_property
    def disagreement(self) -> float:
        """The standard error of a typical shift, from how disjoint parts of its row agree."""
        return np.nan if self._examined[1] is None else disagreement(self._examined[1])

    @cached_property
    def shifts(self) -> Array:
        """The shifts of all rows of the sample: (n_rows, n_axes)."""
        return (
            self.model._fitted_model()
            .shifts(self.sample.batch())
            .reshape(len(self.sample.rows), -1)
        )

    @cached_property
    def _examined(self) -> tuple[list[Symptom], Residuals | None]:
        n_fitted = int(np.sum(~self.sample.is_held_out))
        findings, found = examine(
            self.model, self.sample.rows[:MOST_EXAMINED], n_fitted, is_shrunk=True
        )
        return findings.symptoms, found


def _held_out_scores(model: Any, sample: Sample) -> Array:
    """Score with the noise that a new row shows, which includes the signal's own error.

    That adds 1/n to the variance, and 2/n if the noise was fitted without allowing for the signal.
    Over few long rows the difference would outweigh any cure, so each trial gets the better.
    """
    fitted, batch = model._fitted_model(), sample.batch(sample.is_held_out)
    ratios = 1 + np.array([1, 2]) / np.sum(~sample.is_held_out)
    # Rows without noise would otherwise be judged by rounding errors.
    ratios = np.maximum(ratios, NEGLIGIBLE**2 * fitted.signals.var() / (fitted.variance + 1e-300))
    scores = (fitted.noisier(ratio).log_likelihoods(batch) for ratio in ratios)
    return max(scores, key=np.nansum)
