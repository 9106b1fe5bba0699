"""Least-squares circular shifts by any real amount, from the spectra of rows and a template."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry.axes import Axis, advances
from mrakit._geometry.derivatives import definite, derivatives
from mrakit._geometry.grid import grid_of
from mrakit._geometry.quadrature import parabola
from mrakit._geometry.refine import refine
from mrakit._kernels.assignment import TIE
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array

#: Steps to a sample of the search along a single axis. The fastest wave then spans eight.
_SEARCH_STEPS = 4


class SpectralFit:
    """The score ``c(s) - e(s) / 2`` of a row ``y`` against a template ``x``, means left out.

    The correlation is ``c(s) = Σ Y(ω) X(ω)* exp(iω·s) / size``. The energy ``e(s)`` of the shifted
    template varies only by its Nyquist coefficients, which a shift scales by ``cos(πs)``. With
    ``free_scale`` each row has its own gain, and the score is ``c(s) / e(s)^½``.
    """

    def __init__(
        self, axes: Sequence[Axis], fourier: Fourier, template: Array, *, free_scale: bool
    ) -> None:
        self._steps = _SEARCH_STEPS if len(axes) == 1 else 1
        self._axes = [replace(axis, steps=self._steps) for axis in axes]
        self._fourier, self._free_scale = fourier, free_scale
        self._template = fourier.centered(template)
        self._bounds = np.array([axis.bound for axis in self._axes], float)
        self._grid = grid_of(fourier, self._steps, tuple(axis.max_shift for axis in axes))
        *others, last = fourier.shape
        frequencies = (*map(np.fft.fftfreq, others), np.fft.rfftfreq(last))
        self._rates = [(2j * np.pi * each) ** np.arange(3)[:, None] for each in frequencies]
        spectrum = fourier.forward(self._template)
        self._factors = spectrum.conj() * fourier.multiplicity / fourier.grid.size
        energies = fourier.pool((spectrum * self._factors).real)
        for length, each in zip(fourier.shape, frequencies, strict=True):
            is_nyquist = 2 * np.arange(len(each)) == length
            energies = energies.reshape(len(each), -1).T @ np.c_[~is_nyquist, is_nyquist]
        #: The template's energy off and at the Nyquist frequency of each axis: (1, 2 ** n_axes).
        self._energies = energies.reshape(1, -1)
        # Only a search along one axis has fractions, and they repeat from sample to sample.
        energies = self._energy(np.outer(np.arange(self._steps) / self._steps, [1] * len(axes)))[0]
        self._on_grid = energies[self._grid.places[:, 0] % self._steps]

    def shifts(self, spectra: Array, *, is_rough: bool) -> Array:
        """Return the best shifts, (n_rows, n_axes). Ties go to the nearest to zero.

        With ``is_rough`` those of images are the peaks of parabolas through the search's scores.
        """
        scores = self._score(self._grid.scores(spectra, self._template), self._on_grid)
        parts = spectra.view(np.float64)
        slack = TIE * np.sqrt(np.einsum("ij,ij->i", parts, parts) * np.mean(self._template**2))
        best = nearest_best(scores, slack, self._grid.distance)
        peaks, bends = parabola(self._axes, scores, best)
        is_curved = bends > slack[:, None] * self._steps**2
        starts = np.where(is_curved, peaks, self._grid.places[best] / self._steps)
        if is_rough and len(self._axes) > 1:
            return starts
        products = self._fourier.pool(spectra * self._factors)
        peaks, information = self._refined(products, starts, slack)
        if len(self._axes) > 1 or scores.shape[1] < 3:
            return peaks
        # Another peak may rise above this one between two points of the search.
        rows, rivals = self._rivals(scores, best, information[:, 0, 0], slack)
        if len(rows):
            others = self._refined(products[rows], rivals, slack[rows])[0]
            theirs, ours = (
                self._score(self._correlation(products[rows], at)[0], self._energy(at)[0])
                for at in (others, peaks[rows])
            )
            peaks[rows] = np.where((theirs > ours + slack[rows])[:, None], others, peaks[rows])
        return peaks

    def _refined(self, products: Array, starts: Array, slack: Array) -> tuple[Array, Array]:
        def linearize(rows: Array, shifts: Array) -> tuple[Array, Array]:
            cross, slope, bend = self._correlation(products[rows], shifts)
            energy, its_slope, its_bend = self._energy(shifts)
            gains = (cross / energy)[:, None] if self._free_scale else np.ones((1, 1))
            gradient, floor = slope - gains * its_slope / 2, slack[rows, None]
            information = definite(gains[..., None] * its_bend / 2 - bend)
            # A score that is flat but for rounding must not move a shift.
            gradient[np.abs(gradient) <= floor / 100] = 0
            return gradient, information + floor[..., None] * np.eye(len(self._axes))

        longest = 0.5 / self._steps
        return refine(linearize, starts, self._bounds, longest=longest, tol=1e-7, max_steps=16)

    def _rivals(
        self, scores: Array, best: Array, bends: Array, slack: Array
    ) -> tuple[Array, Array]:
        """Return the rows whose second peak may be the higher, and its place. Spoils ``scores``."""
        each, places = np.arange(len(best)), self._grid.places / self._steps
        least, near = scores[each, best] + slack, best[:, None] + np.arange(-1, 2)
        if self._bounds[0] < np.inf:  # The score may go on rising from the last place to the bound.
            rises = np.maximum(scores[:, [0, -1]] - scores[:, [1, -2]], 0)
            scores[:, [0, -1]] += rises * (self._bounds[0] - places[-1]) * self._steps * 2
            near = near.clip(0, len(places) - 1)
        scores[each[:, None], near % len(places)] = -np.inf
        second = scores.argmax(axis=1)
        rows = np.flatnonzero(scores[each, second] + bends / (4 * self._steps**2) > least)
        return rows, places[second[rows]]

    def _score(self, cross: Array, energy: Array) -> Array:
        whole = self._energies.sum()
        return cross * (whole / energy) ** 0.5 if self._free_scale else cross + (whole - energy) / 2

    def _correlation(self, products: Array, shifts: Array) -> tuple[Array, Array, Array]:
        """Return ``c(s)``, its gradient and its Hessian."""
        if len(self._axes) == 1:  # All rows share one matrix product.
            turned = products * advances(shifts[:, 0], self._axes[0].length)
            terms = (turned @ self._rates[0].T).real
            return terms[:, 0], terms[:, 1:2], terms[:, 2:, None]
        weights = []
        for axis, rates, along in zip(self._axes, self._rates, shifts.T, strict=True):
            weights.append(rates * np.exp(rates[1] * along[:, None, None]))
            if axis.length % 2 == 0:
                weights[-1].imag[..., axis.length // 2] = 0
        return derivatives(products, weights)

    def _energy(self, shifts: Array) -> tuple[Array, Array, Array]:
        """Return ``e(s)``, its gradient and its Hessian."""
        weights, angles = np.zeros((*shifts.T.shape, 3, 2)), 2 * np.pi * shifts.T
        weights[..., 0, 0], weights[..., 0, 1] = 1, (1 + np.cos(angles)) / 2
        weights[..., 1, 1] = -np.pi * np.sin(angles)
        weights[..., 2, 1] = -2 * np.pi**2 * np.cos(angles)
        energy, slope, bend = derivatives(self._energies, list(weights))
        # The floor keeps a template that is all Nyquist from vanishing at half a sample.
        return energy + 1e-14 * self._energies.sum() + 1e-300, slope, bend
