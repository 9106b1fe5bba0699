"""Over-relaxation: come close to a fixed point of aligning and averaging in fewer passes.

In heavy noise, rows align to whatever the template holds, so the average gives the template back
with only a small share of each phase's error removed. Longer steps make up for that share.
"""

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.moments import Moments
from mrakit._likelihood.information import retained_information
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._typing import Array

_MOST_PASSES = 100
_LARGEST_GAIN = 40
_MOMENTUM = 0.35
#: A step is small if its squared length is this share of the loss. More rows resolve smaller ones.
_TOL, _ROWS_FOR_TOL = 2e-7, 10_000
_LONGEST_TURN = 0.5
#: Phases are rounded to this, since long steps would amplify the last bits of the data.
_GRAIN = 2.0**-13


def over_relax(
    geometry: Geometry, moments: Moments, noise_variance: float, signal: Array, negligible: float
) -> Array:
    """Return an aligned average that another pass would hardly turn.

    It stops sooner if the squared length of that pass's step is ``negligible``.
    """
    torus, fourier = moments.torus(noise_variance), moments.fourier.grid
    weights = fourier.multiplicity * moments.fourier.pool(torus.amplitudes**2) / fourier.size
    ceiling = (moments.energy - moments.energy_of_means + weights.sum()) / 2
    phases = np.angle(torus.phases(signal))
    tol = _TOL * min(_ROWS_FOR_TOL / moments.rows.n_samples, 1)
    steps, before = None, np.inf
    for _ in range(_MOST_PASSES):
        turned = np.exp(1j * phases)
        signal = torus.point(turned)
        average = geometry.averager.average(moments, signal).signal
        turns = np.angle(torus.overlaps(average) * turned.conj())
        loss = ceiling - signal @ average
        if weights @ turns**2 <= max(tol * max(loss, 1e-12 * ceiling), negligible):
            break
        if steps is None:
            kept = retained_information(
                moments.fourier, signal, max(noise_variance, NOISE_FLOOR)
            ).phase
            steps = _Steps(fourier, kept[: len(weights)], weights)
        if loss > before:
            steps.shorten()
        before, phases = loss, phases + steps.next(turns)
        phases = np.where(fourier.is_real, phases, np.round(phases / _GRAIN) * _GRAIN)
    return average


class _Steps:
    """Lengthen the turns that plain passes give, by frequency and along a rigid shift."""

    def __init__(self, fourier: Fourier, kept: Array, weights: Array) -> None:
        kept = np.where(fourier.is_real, 1, np.minimum(kept, 1))
        self._gains = 1 / np.maximum(kept, 1 / _LARGEST_GAIN)
        self._momentum = _MOMENTUM * (1 - kept)
        self._last = np.zeros_like(kept)
        # A smooth signal can slide by a fraction of a sample at almost no cost.
        self._slides = 2 * np.pi * fourier.frequencies.T * ~fourier.is_real
        self._to_slides = self._slides * weights / (self._slides**2 @ weights + 1e-300)[:, None]
        self._slide_gains = np.zeros(len(self._slides))
        self._last_slide = np.zeros(len(self._slides))

    def next(self, turns: Array) -> Array:
        """Return the step to take, where a plain pass would turn the phases so."""
        slide = self._to_slides @ turns
        left = slide * self._last_slide / (self._last_slide**2 + 1e-300)
        self._slide_gains = (1 + self._slide_gains) / np.clip(1 - left, 0.4, 4) - 1
        self._slide_gains, self._last_slide = np.clip(self._slide_gains, 0, 100), slide
        step = self._gains * turns + self._momentum * self._last
        limit = np.maximum(np.abs(turns), _LONGEST_TURN)
        self._last = np.clip(step, -limit, limit)
        return self._last + np.clip(self._slide_gains * slide, -0.1, 0.1) @ self._slides

    def shorten(self) -> None:
        """Take shorter steps from now on."""
        self._gains = np.maximum(self._gains / 2, 1)
        self._slide_gains /= 4
        self._last = np.zeros_like(self._last)
