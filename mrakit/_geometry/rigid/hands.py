"""Copies in either hand: a signal and its mirror image are two classes that share their values.

Arrays over (n_classes, 2 n_shifts) are those over (2 n_classes, n_shifts), with each class followed
by its mirror image, so all that differs is a reshape.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry.copies import Copies
from mrakit._geometry.quadrature import FitAt, Quadrature
from mrakit._typing import Array


def flipped(images: Array, width: int) -> Array:
    """Return flat images mirrored from left to right."""
    return images.reshape(*images.shape[:-1], -1, width)[..., ::-1].reshape(images.shape)


class BothHands(Copies):
    """Some copies of each signal, and then those of its mirror image."""

    def __init__(self, inner: Copies, side: int) -> None:
        self._inner, self._side = inner, side
        self.n_channels, self.overlap, self.width = inner.n_channels, inner.overlap, 2 * inner.width
        shifts = inner.shifts
        is_shared = shifts.ndim == 2
        self.shifts = (
            np.vstack([shifts] * 2)
            if is_shared
            else shifts.reshape(len(shifts), -1, 2 * shifts.shape[2], shifts.shape[3])
        )

    def prepared_signals(self, signals: Array) -> Array:
        if signals.ndim == 3:  # It is a bank already.
            return signals
        pairs = np.stack([signals, flipped(signals, self._side)], axis=1)
        return self._inner.prepared_signals(pairs.reshape(-1, signals.shape[1]))

    def bank(self, signals: Array) -> Array:
        return self.prepared_signals(signals)

    def gather(self, bank: Array) -> Array:
        return self._folded(self._inner.gather(bank))

    def coverage(self, bank: Array) -> Array:
        return self._folded(self._inner.coverage(bank))

    def correlate(self, rows: Array, bank: Array, *, by_channel: bool = False) -> Array:
        scores = self._inner.correlate(rows, bank, by_channel=by_channel)
        # The overlap is one bank for both hands.
        return np.concatenate([scores] * 2, axis=-1) if scores.shape[-2] == 1 else _joined(scores)

    def spread(self, rows: Array, weights: Array) -> Array:
        return self._inner.spread(rows, _split(weights))

    def combine(self, weights: Array, bank: Array) -> Array:
        return self._inner.combine(_split(weights), bank)

    def block_size(self, n_classes: int) -> int:
        return self._inner.block_size(2 * n_classes)

    def shown(self, bank: Array) -> Array:
        return bank

    def _folded(self, signals: Array) -> Array:
        return signals[::2] + flipped(signals[1::2], self._side)


class BothHandsQuadrature(Quadrature):
    """A rule over both hands. The last entry of a shift is 1 for the mirrored one."""

    def __init__(self, inner: Quadrature, shifts: Array, side: int) -> None:
        super().__init__(BothHands(inner.copies, side), shifts)
        self._inner, self._side = inner, side

    @property
    def no_shift(self) -> Array:
        return np.zeros(4)

    def log_weights(self, log_prior: Array) -> Array:
        weights = self._inner.log_weights(_split(log_prior))
        n_shifts = self._inner.copies.shifts.shape[-2]
        return _joined(np.broadcast_to(weights, (*weights.shape[:-1], n_shifts)))

    def on_candidates(self, values: Array) -> Array:
        return _joined(self._inner.on_candidates(_split(values)))

    def may_refine(self, fourier: Fourier, signals: Array, variance: float) -> bool:
        return self._inner.may_refine(fourier, signals, variance)

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        return self._inner.unresolved(_split(log_density), _split(proba))

    def refined(self, log_density: Array, fit_at: FitAt) -> Quadrature:
        def inner_fit(copies: Copies, *rows: Any) -> Any:
            found = fit_at(BothHands(copies, self._side), *rows)
            return SimpleNamespace(log_density=_split(found.log_density))

        fine = self._inner.refined(_split(log_density), inner_fit)
        return BothHandsQuadrature(fine, self.shifts, self._side)

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        hands = self._chances(scores, classes) > 0.5
        return np.c_[self._inner.mode(_split(scores), 2 * classes + hands, slack), hands]

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        """Return those within the mode's hand, and the root of the chance that it is wrong."""
        hands = mode[:, 3].astype(np.intp)
        within = self._inner.std(_split(scores), 2 * classes + hands, mode[:, :3])
        return np.c_[within, np.sqrt(np.abs(self._chances(scores, classes) - hands))]

    def _chances(self, scores: Array, classes: Array) -> Array:
        """Return each row's chance of being mirrored, in its class."""
        own = scores[np.arange(len(scores)), classes]
        masses = np.exp(own - own.max(axis=1, keepdims=True)).reshape(len(own), 2, -1).sum(axis=2)
        return masses[:, 1] / masses.sum(axis=1)


def _split(values: Array) -> Array:
    return values.reshape(*values.shape[:-2], -1, values.shape[-1] // 2)


def _joined(values: Array) -> Array:
    return values.reshape(*values.shape[:-2], -1, 2 * values.shape[-1])
