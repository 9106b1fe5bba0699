"""Passes of the plain model over the rows' coefficients, which are expanded once and kept."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mrakit._engine import Batch, PerRow
from mrakit._engine.batch import cache_blocks
from mrakit._geometry.averages import Average
from mrakit._geometry.base import PosteriorSums
from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus
from mrakit._geometry.rigid import angles, invariants
from mrakit._geometry.rigid.basis import Basis, harmonics
from mrakit._geometry.rigid.center import recentered_shifts, translations
from mrakit._geometry.rigid.expansion import expand_rows
from mrakit._geometry.rigid.resampling import translated_back
from mrakit._geometry.rigid.surroundings import around_the_disc
from mrakit._typing import Array

#: Enough for matrix products to be efficient, and few enough for the rest to stay in cache.
_IMAGES_AT_ONCE = 64
#: Gives the shift of each row of a batch.
Finder = Callable[[Batch], Array]


@dataclass(frozen=True)
class Passes:
    """Coefficients have shape (n_rows, n_channels, n_coefficients). All is in standard units."""

    basis: Basis
    n_channels: int

    def best_rotations(self, batch: Batch, template: Array) -> Array:
        """Return the shift of each row, were it not translated."""
        rows, signal = self._coefficients(batch), self.expand(template)
        found = [
            angles.peaks(self._products(rows[some], signal), 4 * self.basis.n_orders)
            for some in self._blocks(batch)
        ]
        degrees = np.round(np.degrees(np.concatenate(found)), 9) % 360
        return np.c_[np.zeros((len(rows), 2)), degrees]

    def posterior_sums(
        self, n_angles: int, batch: Batch, template: Array, variance: float
    ) -> PosteriorSums:
        """Make the plain model's pass over rotations. Only the disc counts as signal and noise."""
        basis, rows, template64 = self.basis, self._coefficients(batch), template.astype(float)
        signal, log_evidence, total = (
            self.expand(template64),
            0.0,
            np.zeros(rows.shape[1:], complex),
        )
        rounded = signal.astype(np.result_type(template, np.complex64))
        for some in self._blocks(batch):
            log_means, turns = angles.posterior(self._products(rows[some], rounded), n_angles)
            log_evidence += log_means.sum(dtype=float)
            total += self._turned_sum(rows[some], turns)
        # What no copy shows of the signal stays as it is.
        n_rows, image, signal = batch.n_samples, template64 * variance, signal * variance
        aligned = n_rows * image + basis.images(total - n_rows * signal).ravel()
        on_disc, energy, of_outside = self._energies(batch).sum(axis=0)
        # The caller counts all pixels as noise. These terms replace its squares with the disc's.
        n_outside = n_rows * (len(image) - self.n_channels * basis.weights.sum())
        surplus = energy - on_disc + n_rows * (image @ image - np.vdot(signal, signal).real)
        log_evidence += surplus / (2 * variance) + n_outside / 2 * np.log(2 * np.pi * variance)
        excess = 2 * (image @ aligned - np.vdot(signal, total).real) - surplus
        return PosteriorSums(log_evidence + of_outside, aligned, excess + n_outside * variance)

    def average(self, moments: Moments, shifts: PerRow | Finder) -> "DiscAverage":
        """Undo given shifts, or those that a function finds in each batch. One pass."""
        total, energy, found = moments.rows.reduce(self._aligned_sums, shifts)
        n_rows = moments.rows.n_samples
        return DiscAverage(moments, self, np.concatenate(found), total / n_rows, energy / n_rows)

    def average_about(self, moments: Moments, signal: Array) -> "DiscAverage":
        """Take a signal for the average of rows that are only rotated."""
        n_rows = moments.rows.n_samples
        energy = moments.rows.map(self._energies)[:, 0].mean()
        return DiscAverage(moments, self, np.zeros((n_rows, 3)), self.expand(signal), energy)

    def expand(self, signal: Array) -> Array:
        """Return the coefficients of one signal, which every batch of a pass asks for."""
        return _expanded(self, signal.astype(float).tobytes())

    def cross_spectra(self, batch: Batch, translations: Array) -> tuple[Array, ...]:
        """Return the sums that give the invariant moments, given all rows' translations or none."""
        own = translations[batch.start : batch.start + batch.n_samples]
        return invariants.cross_spectra(self.basis, self._centered(batch, own)[0])

    def _aligned_sums(
        self, batch: Batch, given: Array | Finder
    ) -> tuple[Array, float, list[Array]]:
        shifts = given(batch) if callable(given) else given
        rows, energy = self._centered(batch, shifts[:, :2])
        turns = harmonics(np.radians(shifts[:, 2]), self.basis.n_orders).astype(rows.dtype)
        parts = [self._turned_sum(rows[some], turns[some]) for some in self._blocks(batch)]
        return np.sum(parts, axis=0, dtype=complex), energy, [shifts]

    def _centered(self, batch: Batch, translations: Array) -> tuple[Array, float]:
        """Return the coefficients of rows with their translations undone, and their energy."""
        if not translations.any():
            return self._coefficients(batch), self._energies(batch)[:, 0].sum()
        basis, images = self.basis, batch.values().reshape(-1, self.n_channels, *self.basis.shape)
        moved = translated_back(images, translations).reshape(*images.shape[:2], -1)
        return expand_rows(basis, moved), np.sum(moved**2 @ basis.weight_image)

    def _products(self, rows: Array, signal: Array) -> Array:
        """Return ``c`` with ``<row, copy at θ> = Re Σ c[m] exp(imθ)``."""
        terms = rows * signal.conj()
        pooled = terms[:, 0] if self.n_channels == 1 else terms.sum(axis=1)
        return np.add.reduceat(pooled, self.basis.starts, axis=1)

    def _turned_sum(self, rows: Array, turns: Array) -> Array:
        return (rows * turns.take(self.basis.orders, axis=1)[:, None]).sum(axis=0)

    def _blocks(self, batch: Batch) -> list[slice]:
        return list(cache_blocks(batch.n_samples, self.n_channels * len(self.basis.orders) // 2))

    def _coefficients(self, batch: Batch) -> Array:
        if batch.part_of is not None:
            return self._coefficients(batch.part_of[0])[batch.part_of[1]]

        def expand(batch: Batch) -> Array:
            parts = [expand_rows(self.basis, rows) for rows in self._standardized(batch)]
            return np.concatenate(parts)

        return batch.cached(("disc coefficients", batch.frame), expand, weight=0.9)

    def _energies(self, batch: Batch) -> Array:
        """Return each row's energy on the disc and in all, and its log density outside the disc."""
        if batch.part_of is not None:
            return self._energies(batch.part_of[0])[batch.part_of[1]]
        if (key := ("disc energies", batch.frame)) not in batch.memo:
            whole = np.ones(self.basis.size)
            weights = np.c_[self.basis.weight_image, whole]
            parts = [
                np.c_[(rows**2 @ weights).sum(axis=1), around_the_disc(self.basis, rows, whole)]
                for rows in self._standardized(batch)
            ]
            batch.memo[key] = np.concatenate(parts)
        return batch.memo[key]

    def _standardized(self, batch: Batch) -> Iterator[Array]:
        """Yield a few rows at a time: (n_rows, n_channels, size)."""
        raw = batch.raw().reshape(batch.n_samples, self.n_channels, -1)
        for start in range(0, len(raw), _IMAGES_AT_ONCE):
            yield batch.frame.standardize(raw[start : start + _IMAGES_AT_ONCE])


@lru_cache(maxsize=2)
def _expanded(passes: Passes, signal: bytes) -> Array:
    return passes.basis.expand(np.frombuffer(signal).reshape(passes.n_channels, -1))


@dataclass(frozen=True)
class DiscAverage(Average):
    """Distances are those on the disc."""

    moments: Moments
    passes: Passes
    shifts: Array
    #: The mean of the aligned rows' coefficients, and of their energy.
    coefficients: Array
    energy: float

    @cached_property
    def signal(self) -> Array:  # type: ignore[override]
        return self.passes.basis.images(self.coefficients).ravel()

    def held_to(self, template: Array, bounds: tuple[int, ...]) -> "DiscAverage":
        """Undo any small translation from a template, or repeated averages would creep away.

        For the same reason the moments are taken about the point that the rows turn on.
        """
        tangents, duals = translations(self.passes.basis, template)
        move = np.clip(duals @ (self.signal - template), -0.1, 0.1)
        held = self.coefficients - self.passes.expand(move @ tangents)
        energy, shifts = (
            self._spread + np.vdot(held, held).real,
            recentered_shifts(self.shifts, bounds),
        )
        return replace(self, shifts=shifts, coefficients=held, energy=energy)

    def loss(self, signal: Array) -> float:
        step = self.passes.expand(signal) - self.coefficients
        return (self._spread + float(np.vdot(step, step).real)) / 2

    def torus(self, noise_variance: float) -> PhaseTorus:
        rows, passes = self.moments.rows, self.passes
        # Without translations the moments are the same in every iteration.
        moves = self.shifts[:, :2].any()
        kept = {} if moves else self.moments.derived
        if "rotation" not in kept:
            sums = rows.reduce(passes.cross_spectra, self.shifts[:, :2] if moves else np.zeros(0))
            kept["rotation"] = invariants.leading_vectors(sums, rows.n_samples)
        rings = invariants.Rings(passes.basis.shape, passes.n_channels)
        return invariants.torus_of(rings, kept["rotation"], rows.n_samples, noise_variance)

    def _variance(self) -> float:
        return self._spread / (self.passes.n_channels * self.passes.basis.weights.sum())

    @property
    def _spread(self) -> float:
        return max(float(self.energy - np.vdot(self.coefficients, self.coefficients).real), 0.0)
