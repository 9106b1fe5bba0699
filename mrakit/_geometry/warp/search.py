"""Bring each row's warp near its peak: from blurred rows to sharp ones, by least squares."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter

from mrakit._geometry.comparison import Bank, Block, Comparison
from mrakit._geometry.refine import Linearize, refine
from mrakit._geometry.warp.basis import Basis
from mrakit._geometry.warp.copies import WarpedCopies
from mrakit._typing import Array

#: The filter before every other sample is dropped (Burt and Adelson, 1983).
_BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16
#: Rows are halved until a sample spans so many spreads, which few displacements exceed.
_COARSEST = 4
#: A term shows in blurred rows if its spread is at least this share of one of their samples.
_VISIBLE = 0.05
#: A blurred row keeps at least this many samples along each axis.
_FEWEST = 12
#: The gain in log density that is the last, and the most steps: on the most blurred rows, on the
#: less blurred, and on sharp ones.
_FIRST, _ROUGH, _FINE = (0.3, 5), (0.3, 3), (0.05, 12)
#: The longest step of a coefficient, in the samples of the rows at hand.
_LONGEST = 1.5


class Normal(NamedTuple):
    """A prior on the coefficients after the shift, with a mean for each class."""

    means: Array
    variances: Array


class Search:
    """The peaks of warps in a basis, under a prior. The shift has a flat one, within the bound."""

    def __init__(self, basis: Basis, margin: int, bound: float, prior: Normal) -> None:
        self.basis, self.margin, self.bound, self.prior = basis, margin, bound, prior
        self.n_axes = n_axes = len(basis.shape)
        self.means = np.pad(prior.means, [(0, 0), (n_axes, 0)])
        self.precision = np.pad(1 / prior.variances, (n_axes, 0))
        #: That of the prior. A shift that a row does not tell has the variance of a uniform one.
        self.least_information = np.diag(np.append([3 / bound**2] * n_axes, 1 / prior.variances))
        #: How far a typical sample is from where the shift alone would put it.
        self.spread = float(prior.variances.sum() / n_axes) ** 0.5

    def copies(
        self,
        coefficients: Array,
        n_channels: int,
        dtype: type,
        kind: type[WarpedCopies] = WarpedCopies,
    ) -> WarpedCopies:
        """Return the copies with coefficients of shape (n_rows, n_classes, size)."""
        basis = self.basis
        return kind(basis, self.margin, n_channels, basis.fields(coefficients, dtype), self.bound)

    def starts(self, scores: Array, places: Array) -> Array:
        """Return the prior's mean at the best shift, given scores at the whole shifts ``places``.

        Parts of a row peak at shifts that differ by the spread, so scores are pooled over that.
        """
        sides = [len(np.unique(each)) for each in places.T]
        grids = scores.reshape(*scores.shape[:2], *sides)
        pooled = gaussian_filter(grids, [0, 0] + [self.spread] * self.n_axes, mode="nearest")
        # Ties, as in a flat row, go to the shift that is nearest to zero.
        order = np.argsort(np.sum(places**2, axis=1), kind="stable")
        best = order[pooled.reshape(scores.shape)[..., order].argmax(axis=2)]
        starts = np.tile(self.means, (len(scores), 1, 1))
        starts[..., : self.n_axes] = places[best]
        return starts

    @cached_property
    def levels(self) -> list["Search"]:
        """The search on ever coarser grids, each in the terms that are large enough to show."""
        levels, basis, (means, variances) = [], self.basis, self.prior
        while basis.step < _COARSEST * self.spread and min(basis.grid) >= 2 * _FEWEST:
            basis = basis.halved()
            shown = self.basis.degrees[variances > (_VISIBLE * basis.step) ** 2]
            fewer = replace(basis, order=int(shown.max(initial=1)) + 1)
            kept = slice(fewer.size - self.n_axes)
            levels.append(
                Search(fewer, self.margin, self.bound, Normal(means[:, kept], variances[kept]))
            )
        return levels

    def roughly(self, rows: Array, signals: Array, starts: Array) -> Array:
        """Return the peaks for rows, with NaN in their gaps, that are blurred less and less."""
        n_channels, pyramid = rows.shape[1] // np.prod(self.basis.shape), []
        sizes = [length + 2 * self.margin for length in self.basis.shape]
        rows = rows.reshape(len(rows), n_channels, *self.basis.shape)
        signals = signals.reshape(len(signals), n_channels, *sizes).astype(rows.dtype)
        for level in self.levels:
            rows, signals = halved(rows), halved(signals)
            pyramid.append((level, rows, signals))
        peaks, effort = starts.copy(), _FIRST
        for level, rows, signals in reversed(pyramid):
            own = peaks[..., : level.basis.size]
            own[:] = level.peaks(level._least_squares(rows, signals), own, effort)[0]
            effort = _ROUGH
        return peaks

    def matched(self, rows: Array, signals: Array, starts: Array) -> Array:
        """Return the peaks for the rows as they are, by least squares from blurred to sharp."""
        starts = self.roughly(rows, signals, starts)
        return self.peaks(self._least_squares(rows, signals), starts)[0]

    def _least_squares(self, rows: Array, signals: Array) -> Linearize:
        """Return the linearisation for rows that each have their own gain, levels and noise.

        With gain ``g`` and the residuals' variance ``v``, it is ``g Jᵀ(y - g x) / v`` and
        ``g² JᵀJ / v``, where ``J`` has lost its part along ``x``.
        """
        rows, signals = rows.reshape(len(rows), -1), signals.reshape(len(signals), -1)
        n_channels = rows.shape[1] // int(np.prod(self.basis.grid))
        block, prepared = Block(rows, n_channels, centered=True), None

        def linearize(some: Array, coefficients: Array) -> tuple[Array, Array]:
            nonlocal prepared
            copies = self.copies(coefficients, n_channels, rows.dtype.type)
            bank = Bank(copies, signals, prepared)
            prepared = bank.prepared
            found = Comparison(block if len(some) == len(rows) else block.take(some), bank)
            of_rows, of_copies, gram = found.along(copies.jacobian(prepared))
            own, energy = found.own.astype(float), found.energy.astype(float) + 1e-100
            gains = np.maximum(found.cross, 0) / energy
            misfit = np.maximum(own - gains * found.cross, 100 * np.finfo(rows.dtype).eps * own)
            weights = gains * found.counts.sum(axis=0) / (misfit + 1e-100)
            gram = gram - (of_copies / energy)[..., None] * of_copies[..., None, :]
            return weights * (of_rows - gains * of_copies), (weights * gains)[..., None] * gram

        return linearize

    def peaks(
        self, linearize: Linearize, starts: Array, effort: tuple[float, int] = _FINE
    ) -> tuple[Array, Array]:
        """Return the nearest peaks of a density times the prior, and the information there."""
        information = np.zeros((*starts.shape, starts.shape[-1]))
        is_shift = np.arange(starts.shape[-1]) < self.n_axes

        def with_prior(some: Array, coefficients: Array) -> tuple[Array, Array]:
            gradient, found = linearize(some, coefficients)
            information[some] = found = found + self.least_information
            return gradient - (coefficients - self.means) * self.precision, found

        peaks, _ = refine(
            with_prior,
            starts,
            np.where(is_shift, self.bound, np.inf),
            longest=_LONGEST * max(self.basis.step, self.spread / 4),
            tol=0.0,
            max_steps=effort[1],
            most_lengthening=1.0,  # On a slope between two peaks, a long step would leap over one.
            least_gain=effort[0],
            project=self.basis.unfolded,
        )
        return peaks, information

    def lags(self, coefficients: Array) -> Array:
        """Return the displacements on the rows' grid."""
        return np.clip(self.basis.fields(coefficients), -self.bound, self.bound)


def halved(grids: Array) -> Array:
    """Blur, and keep every other sample. One that is mostly made of gaps is a gap."""
    if (gaps := np.isnan(grids)).any():
        sums, shares = halved(np.where(gaps, 0, grids)), halved((~gaps).astype(grids.dtype))
        return sums / np.where(shares > 0.3, shares, np.nan).astype(grids.dtype)
    for axis in range(2, grids.ndim):
        blurred = correlate1d(grids, _BINOMIAL, axis, mode="nearest")
        grids = blurred[(*[slice(None)] * axis, slice(None, None, 2))]
    return grids
