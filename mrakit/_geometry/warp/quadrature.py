"""Integrate a row's density over its warp: search the shift, refine all terms, and use Laplace."""

from functools import cached_property
from typing import Any

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry.quadrature import FitAt, Laplace, Quadrature
from mrakit._geometry.warp.denoised import DenoisedCopies, Doubt
from mrakit._geometry.warp.fields import as_warps, inverted, sampled
from mrakit._geometry.warp.search import Normal, Search
from mrakit._geometry.window import Window
from mrakit._typing import Array


class WarpQuadrature(Quadrature):
    """The whole shifts of a window, which only tell where each row's refinement starts."""

    def __init__(self, window: Window, search: Search, doubt: Doubt) -> None:
        super().__init__(window.copies(), window.shifts, window.axes)
        self.window, self.search, self.doubt = window, search, doubt

    def under(self, prior: Normal, doubt: Doubt) -> "WarpQuadrature":
        """Return the rule for another prior, and for signals that are in such doubt."""
        ours = self.search
        search = Search(ours.basis, ours.margin, ours.bound, prior)
        return WarpQuadrature(self.window, search, doubt)

    @property
    def no_shift(self) -> Array:
        return as_warps(np.zeros((1, self.search.n_axes, *self.window.shape)))[0]

    def may_refine(self, fourier: Fourier, signals: Array, variance: float) -> bool:
        return True

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        return np.ones(len(proba), bool)

    def refined(self, log_density: Array, fit_at: FitAt) -> Quadrature:
        search, n_channels, dtype = self.search, self.window.n_channels, log_density.dtype.type
        starts = search.starts(log_density, self.window.places)
        if search.levels:
            fit = fit_at(search.copies(starts, n_channels, dtype))
            starts = search.roughly(*fit.unwhitened(), starts)

        def linearize(rows: Array, coefficients: Array) -> tuple[Array, Array]:
            copies: Any = search.copies(coefficients, n_channels, dtype, kind=DenoisedCopies)
            copies.doubt = self.doubt
            gradient, information = fit_at(copies, rows).linearize()
            return gradient / self.doubt.dispersion, information / self.doubt.dispersion

        return WarpLaplace(self, *search.peaks(linearize, starts), dtype)


class WarpLaplace(Laplace):
    """A normal density about each row's and class's likeliest coefficients ``a``.

    Under the prior ``N(m, v)`` and with information ``H``, the integral is the density there times
    ``N(a; m, v) det(2π H⁻¹)^½``. The shift's own prior is that of the nearest candidate.
    """

    def __init__(
        self, coarse: WarpQuadrature, peaks: Array, information: Array, dtype: type
    ) -> None:
        search, window = coarse.search, coarse.window
        self.shifts, self._axes, self._search = coarse.shifts, coarse._axes, search
        self._dispersion = coarse.doubt.dispersion
        self._peaks, shifts = peaks, peaks[..., : search.n_axes].reshape(-1, search.n_axes)
        self._cells = window.space.nearest_candidates(shifts).reshape(peaks.shape[:2])
        # Rounding in the best known terms must not pass for knowledge of the others, or its lack.
        rounding = np.finfo(dtype).eps * np.einsum("...ii", information)
        self._information = information + rounding[..., None, None] * np.eye(peaks.shape[-1])
        doubled = (peaks - search.means) ** 2 @ search.precision
        doubled += np.linalg.slogdet(self._information)[1]
        doubled += np.log(search.prior.variances).sum()
        self._log_volume = (search.n_axes * np.log(2 * np.pi) - doubled[..., None]) / 2
        self.copies = search.copies(peaks, window.n_channels, dtype)

    @property
    def evidence(self) -> Array:
        """Each term's ``(a - m)² / v``, and the share of ``v`` that a row resolves: (..., 2, n)."""
        search = self._search
        squares = (self._peaks - search.means) ** 2 * search.precision
        resolved = 1 - np.einsum("...ii->...i", self._covariances) * search.precision
        return np.stack([squares, resolved], axis=2)[..., search.n_axes :]

    @property
    def jitters(self) -> Array:
        """The number of coefficients that each row resolves, and its information on the shift.

        Their ratio is a displacement's posterior variance, averaged under the squared slope.
        """
        search = self._search
        of_rows = self._information - search.least_information
        n_resolved = np.sum(of_rows * self._covariances, axis=(2, 3))
        sharpness = np.einsum("...ii", of_rows[..., : search.n_axes, : search.n_axes])
        return np.stack([n_resolved, sharpness], axis=2)

    def spread(self, weights: Array) -> Array | float:
        return 0.0

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        return as_warps(self._warps(classes))

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        return self.tempered_std(classes, np.full(len(classes), self._dispersion))

    def tempered_std(self, classes: Array, temperatures: Array) -> Array:
        """Return that of the lag where each sample lands, times the stretch there.

        The temperatures take the place of the dispersion, under which the peak was found.
        """
        search, warps = self._search, self._warps(classes)
        of_rows = self._information[np.arange(len(classes)), classes] - search.least_information
        of_rows /= (temperatures / self._dispersion)[:, None, None]
        variances = search.basis.variances(np.linalg.inv(of_rows + search.least_information))
        stretches = [1 + np.gradient(warps[:, at], axis=at + 1) for at in range(search.n_axes)]
        stds = np.sqrt(sampled(variances, warps)) * np.stack(stretches, axis=1)
        return as_warps(np.minimum(stds, search.bound))

    def _warps(self, classes: Array) -> Array:
        lags = self._search.lags(self._peaks[np.arange(len(classes)), classes])
        return np.clip(inverted(-lags), -self._search.bound, self._search.bound)

    @cached_property
    def _covariances(self) -> Array:
        return np.linalg.inv(self._information)
