"""The fractional shift at which a band-limited template fits each row best."""

from typing import NamedTuple

import numpy as np

from mrakit._fourier import fourier_of
from mrakit._kernels.assignment import TIE
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array
from mrakit.aligners._grid import grid_of

#: Steps to a sample of the search that Newton's method refines. The fastest wave spans eight.
SEARCH_STEPS = 4
_MOST_NEWTON_STEPS = 12


class Peaks(NamedTuple):
    """For each row: a shift, the fit there, and the fit's first and negated second derivative."""

    shifts: Array
    heights: Array
    slopes: Array
    curvatures: Array


class Fit:
    """How well a template fits rows as a function of the shift.

    The fit is half of ``|row|² + |template|² - |row - delayed template|²``, with means left out.
    A delay multiplies the Nyquist coefficient by ``cos(πs)``, so the template's norm varies too.
    With ``free_scale`` the template is scaled to suit each row, and its units do not matter.
    """

    def __init__(self, template: Array, max_shift: float | None, *, free_scale: bool) -> None:
        length = len(template)
        self._template, self._free_scale = template - template.mean(), free_scale
        self._bound = np.inf if max_shift is None or max_shift >= length / 2 else max_shift
        self._grid = grid_of((length,), SEARCH_STEPS, None if self._bound == np.inf else max_shift)
        fourier = fourier_of((length,))
        self._energy, self._nyquist = self._template @ self._template, nyquist_energy(template)
        self._factors = fourier.forward(self._template).conj() * fourier.multiplicity / length
        rates = 2 * np.pi * fourier.frequencies[:, 0]
        self._derivatives = np.stack([np.ones_like(rates), 1j * rates, rates**2], axis=1)

    def peaks(self, spectra: Array) -> Peaks:
        """Return the best shifts of rows, given their spectra. Ties go to the nearest to zero."""
        each, products = np.arange(len(spectra)), spectra * self._factors
        places, heights = self._search(spectra, products)
        distance = np.minimum(np.abs(places), len(self._template) - places)
        parts = spectra.view(np.float64)
        slack = TIE * np.sqrt(np.einsum("ij,ij->i", parts, parts) * np.mean(self._template**2))
        best = nearest_best(heights, slack, distance)
        found = self._refine(products, places[best], slack)
        # Another peak may rise above this one between two points of the search.
        near = best[:, None] + np.arange(-1, 2)
        near = near % len(places) if self._bound == np.inf else near.clip(0, len(places) - 1)
        heights[each[:, None], near] = -np.inf
        second = heights.argmax(axis=1)
        rise = found.curvatures / (4 * SEARCH_STEPS**2)
        rivals = np.flatnonzero(heights[each, second] + rise > found.heights + slack)
        rival = self._refine(products[rivals], places[second[rivals]], slack[rivals])
        higher = rival.heights > (found.heights + slack)[rivals]
        for ours, theirs in zip(found, rival, strict=True):
            ours[rivals[higher]] = theirs[higher]
        return found

    def _search(self, spectra: Array, products: Array) -> tuple[Array, Array]:
        """Return evenly spaced shifts with the bounds at their ends, and each row's fit at each."""
        places = self._grid.places[:, 0] / SEARCH_STEPS
        scores = self._grid.scores(spectra, self._template)
        if places[-1] < self._bound < np.inf:
            places = np.r_[-self._bound, places, self._bound]
            first, last = (advances(places[[0, -1]], len(self._template)) @ products.T).real
            scores = np.column_stack([first, scores, last])
        return places, self._height(scores, places)

    def _refine(self, products: Array, starts: Array, slack: Array) -> Peaks:
        """Climb by Newton's method, halving the reach of a step that does not gain."""
        found = self._at(products, starts.copy())
        reach, rows = np.full(len(starts), 1 / SEARCH_STEPS), np.arange(len(starts))
        for _ in range(_MOST_NEWTON_STEPS):
            shifts, slopes = found.shifts[rows], found.slopes[rows]
            least = np.abs(slopes) / reach[rows] + slack[rows] + 1e-300
            steps = slopes / np.maximum(found.curvatures[rows], least)
            steps = np.clip(shifts + steps, -self._bound, self._bound) - shifts
            steps[np.abs(slopes) <= slack[rows] / 100] = 0
            # So short a step leaves an error of its square, and need not be checked.
            last = np.abs(steps) < 1e-5
            found.shifts[rows[last]] += steps[last]
            found.heights[rows[last]] += (steps * slopes / 2)[last]
            rows, steps = rows[~last], steps[~last]
            if rows.size == 0:
                break
            tried = self._at(products[rows], found.shifts[rows] + steps)
            gained = tried.heights >= found.heights[rows] - slack[rows]
            for ours, theirs in zip(found, tried, strict=True):
                ours[rows[gained]] = theirs[gained]
            reach[rows[~gained]] = np.abs(steps[~gained]) / 2
        return found

    def _at(self, products: Array, shifts: Array) -> Peaks:
        turned = products * advances(shifts, len(self._template))
        score, slope, curvature = np.array((turned @ self._derivatives).real.T, order="C")
        height = self._height(score, shifts)
        if self._nyquist == 0:
            return Peaks(shifts, height, slope, curvature)
        # The derivatives of half the energy that the delay hides.
        first = self._nyquist * np.pi / 2 * np.sin(2 * np.pi * shifts)
        second = self._nyquist * np.pi**2 * np.cos(2 * np.pi * shifts)
        if not self._free_scale:
            return Peaks(shifts, height, slope + first, curvature - second)
        kept = self._kept(shifts)
        scale, growth = (self._energy / kept) ** 0.5, first / kept
        curvature -= 2 * slope * growth + score * (second / kept + 3 * growth**2)
        return Peaks(shifts, height, scale * (slope + score * growth), scale * curvature)

    def _height(self, scores: Array, shifts: Array) -> Array:
        if self._nyquist == 0:
            return scores
        if self._free_scale:
            return scores * (self._energy / self._kept(shifts)) ** 0.5
        return scores + self._nyquist * np.sin(np.pi * shifts) ** 2 / 2

    def _kept(self, shifts: Array) -> Array:
        # The floor keeps a template that is all Nyquist from vanishing at half a sample.
        return self._energy * (1 + 1e-12) - self._nyquist * np.sin(np.pi * shifts) ** 2 + 1e-300


def advances(shifts: Array, length: int) -> Array:
    """Return the factors that undo each shift of a half spectrum."""
    factors = np.empty((length // 2 + 1, len(shifts)), complex)
    factors[0], power, done = 1, np.exp(2j * np.pi / length * shifts), 1
    # Doubling the powers of one exponential is ten times faster than an exponential for each.
    while done < len(factors):
        more = min(done, len(factors) - done)
        np.multiply(factors[:more], power, out=factors[done : done + more])
        power, done = power * power, done + more
    return factors.T


def nyquist_energy(signal: Array) -> float:
    """Return the part of a signal's squared norm that alternates from sample to sample."""
    if len(signal) % 2:
        return 0.0
    return float(np.sum(signal[::2] - signal[1::2], dtype=float) ** 2 / len(signal))
