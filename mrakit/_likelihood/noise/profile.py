"""A noise variance that changes along the signal, and moves with it.

A row's sample has the variance ``σ² exp(A log v)``, where ``A`` makes the copy and ``v`` is the
profile. A step of EM gives each sample its rows' mean squared residual. That is smoothed with the
width under which each sample is best predicted by the others, so even noise gets a flat profile.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from mrakit._engine import Frame
from mrakit._engine.layout import Layout
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Bank
from mrakit._likelihood.noise.base import Noise, Survey
from mrakit._likelihood.noise.colored import pooled
from mrakit._likelihood.parts import Move
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.density import Density
    from mrakit._likelihood.hypothesis import Hypothesis
    from mrakit._likelihood.posterior import Posterior
    from mrakit._likelihood.state import State
    from mrakit._likelihood.sums import Sums

#: Every smoothed variance is credited with so many residuals at that of twice the width, which
#: also continues the profile to where no row reaches.
_PRIOR_COUNT = 2.0
#: No variance is less than this share of its channel's mean.
_FLOOR = 1e-2
#: A profile whose logarithms would change by less than this mean square stays, at a cost of that
#: share in the variance of any estimate. One that is nearly flat is held to a tenth of its own.
_HARMLESS = 1e-2
#: How many standard deviations a misfit may exceed its mean by, by chance.
_MOST_EXCESS = 5.0
#: The log-likelihood by which a width must beat a flat profile.
_CLEAR_GAIN = 3.0


@dataclass(frozen=True)
class Profile(Noise):
    """``noise_model="profile"``."""

    #: The relative variance at each sample of each class's signal: (n_classes, size).
    variances: Array
    #: The number of separate variances that it amounts to.
    freedom: float = 0.0

    name, attributes, is_exact = "profile", ("noise_profile_",), False

    @classmethod
    def first_guess(cls, survey: Survey) -> "Profile":
        return cls(np.ones((1, survey.geometry.fourier.size)))

    def saved(self, fourier: Fourier, frame: Frame) -> dict[str, Any]:
        return {"profile": self.variances, "profile_freedom": self.freedom}

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry, frame: Frame) -> Noise | None:
        return cls(saved["profile"], saved["profile_freedom"]) if "profile" in saved else None

    def described(self, state: "State", layout: Layout, frame: Frame) -> dict[str, Any]:
        visible = state.geometry.support.visible(self.variances)
        ours, ones = (layout.restore(each, offset=False).real for each in (visible, visible**0))
        profiles = np.divide(ours, ones, out=np.ones_like(ours), where=ones > 0)
        return {"noise_profile_": profiles if state.signal.ndim == 2 else profiles[0]}

    @property
    def n_parameters(self) -> int:
        return round(self.freedom)

    def with_classes(self, classes: Array) -> "Profile":
        n_classes = len(self.variances)
        return Profile(self.variances[classes], self.freedom * len(classes) / n_classes)

    def resumed(self, earlier: Any) -> "Profile":
        return earlier if earlier.variances.shape == self.variances.shape else self

    def moved(self, move: Move) -> "Profile":
        return replace(self, variances=np.exp(move(np.log(self.variances))))

    def profile(self, state: "State") -> Array:
        return self.variances

    def precisions(self, hypothesis: "Hypothesis", bank: Bank) -> Array:
        # A filter may have split each channel into parts, which share its profile.
        n_parts = bank.signals.shape[1] // self.variances.shape[1]
        logs = np.tile(np.log(self.variances), n_parts).astype(bank.signals.dtype)
        copies = bank.copies.bank(logs).astype(logs.dtype, copy=False)
        return np.exp(-np.clip(copies, logs.min(), logs.max()))

    def reweigh(self, density: "Density", misfit: Array) -> None:
        """Add the variances' normaliser, and give a misfit beyond chance a logarithmic cost.

        That is the cost if the row's own noise level is free. A row that is noisier than the rest
        would otherwise fit best wherever the profile is loudest, whatever its signal.
        """
        if not np.ndim(density.precision):  # No other noise has freed the level.
            most = density.dimension + _MOST_EXCESS * np.sqrt(2 * density.dimension + 1)
            density.precision = most / np.maximum(misfit, most)
            density.log_density = (most * np.log(density.precision) - np.minimum(misfit, most)) / 2
        density.log_density += density.bank.log_determinant(density.block) / 2

    def sums(self, posterior: "Posterior") -> Array:
        """Sum the squared residuals, and their number, at each sample of the whitened signals."""
        copies = posterior.bank.copies
        counts = copies.spread(posterior.block.mask, posterior.proba)
        banks = np.broadcast_arrays(posterior.squared_residuals, counts)
        return np.array([copies.gather(copies.shown(each)) for each in banks], float)

    def updated(self, state: "State", sums: "Sums") -> "Profile":
        fourier, n_classes = state.fourier, len(self.variances)
        found = sums.parts[self.name].reshape(2, n_classes, -1, fourier.size).sum(axis=2)
        if state.model.is_complex:
            found = pooled(found, 2 * n_classes * fourier.n_channels, is_complex=True)
        # The signal takes up one row's residual at each sample: all, where one row reaches.
        counts = np.maximum(found[1] - 1, 0).reshape(-1, *fourier.shape)
        squares = np.maximum(found[0], 0).reshape(counts.shape) * np.minimum(counts, 1)
        variances, freedom = _smoothed(squares, counts)
        variances, counts = (each.reshape(n_classes, -1) for each in (variances, counts + 1e-9))
        means = np.average(variances, axis=1, weights=counts)
        variances = variances / means[:, None]
        change = np.average(np.log(variances / self.variances) ** 2, weights=counts)
        size = np.average(np.log(self.variances) ** 2, weights=counts)
        return Profile(variances, freedom) if change > min(_HARMLESS, size / 10 + 1e-4) else self

    def has_loss_of(self, earlier: Any) -> bool:
        """Tell whether it is unchanged: smoothing may raise the loss."""
        return self is earlier

    def next_variance(self, state: "State", sums: "Sums", of_white: float) -> float:
        """Return the mean squared residual, with no weights: the profile has mean 1."""
        if np.ndim(state.model.row_spectrum(state.geometry.row_fourier)):
            return of_white  # The filter's own scale follows the level.
        squares, counts = sums.parts[self.name].sum(axis=(1, 2))
        weighted = np.sum(sums.parts[self.name][0] / self.variances)
        return float(of_white * squares / weighted) if weighted > 0 and counts else of_white


def _smoothed(squares: Array, counts: Array) -> tuple[Array, float]:
    """Return variances from sums of squares, (n_channels, *grid), and their degrees of freedom."""
    axes = tuple(range(1, squares.ndim))
    overall = squares.sum() / (counts.sum() + 1e-300) + 1e-300
    means = (squares.sum(axes, keepdims=True) + overall * _PRIOR_COUNT) / (
        counts.sum(axes, keepdims=True) + _PRIOR_COUNT
    )
    squares = squares / means

    def estimate(total: Array, count: Array, wider: Array) -> Array:
        variances = (total + _PRIOR_COUNT * wider) / (np.maximum(count, 0) + _PRIOR_COUNT)
        return np.maximum(variances, _FLOOR)

    def loss(variances: Array) -> float:
        return float(np.sum(squares / variances + counts * np.log(variances))) / 2

    best = with_own = without_own = np.ones_like(squares)
    least, freedom = loss(best) - _CLEAR_GAIN, 0.0
    for width in 2 ** np.arange(int(np.log2(max(squares.shape[1:]))) - 1, 0, -1):
        total, count = (_under_tent(each, int(width)) for each in (squares, counts))
        with_own = estimate(total, count, with_own)
        without_own = estimate(total - squares, count - counts, without_own)
        if (found := loss(without_own)) < least:
            least, best, freedom = found, with_own, float(np.sum(counts / (count + _PRIOR_COUNT)))
    return best * means, freedom


def _under_tent(values: Array, width: int) -> Array:
    """Sum each sample's neighbours on the grid, with weights that fall from 1 to 0 at ``width``."""
    for axis, length in enumerate(values.shape[1:], start=1):
        side = min(width, length)
        pads = [(side, side) if each == axis else (0, 0) for each in range(values.ndim)]
        padded = np.pad(values, pads)
        for origin in (0, side % 2 - 1):
            padded = uniform_filter1d(padded, side, axis, origin=origin)
        values = side * padded.take(np.arange(side, side + length), axis)
    return values
