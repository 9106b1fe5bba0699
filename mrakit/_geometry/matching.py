"""Match centred windows to a template when the noise is not known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrakit._geometry.axes import Axis
from mrakit._geometry.comparison import Background, Block, Comparison
from mrakit._geometry.copies import RowCopies
from mrakit._geometry.quadrature import anchors
from mrakit._geometry.refine import refine
from mrakit._kernels.assignment import TIE
from mrakit._typing import Array

#: The step, in samples, that is the last. It leaves an error of about a hundredth of itself.
_TOLERANCE = 1e-3


class Scores(NamedTuple):
    """The match of rows to each candidate, (n_rows, 1, n_shifts). Higher is better."""

    values: Array
    #: How close two of a row's scores must be to tie: (n_rows,).
    slack: Array
    #: Whether a score is that of a fit with a free gain and free levels.
    is_free: Array


def overlap_score(found: Comparison, template: Array, background: Background) -> Scores:
    """Return twice the log-likelihood times the noise variance, given the candidates' comparison.

    The noise is judged from each row's best fit. A row may also have a gain and baselines of its
    own, at the price of that many parameters.
    """
    block, least_energy = found.block, TIE * (template @ template) + 1e-300
    n_features, n_parameters = block.values.shape[1], block.n_channels + 1
    energy = np.einsum("ij,ij->i", block.values, block.values)[:, None, None]
    gains = np.maximum(found.cross, 0) / np.maximum(found.energy, least_energy)
    free, counts = np.maximum(found.own - gains * found.cross, 0), found.counts.sum(axis=0)
    # The noise is judged where the template explains most of the overlap, since one that is
    # flat fits anything. A short overlap can fit by luck, so its upper limit is what counts.
    n_free, rounding = np.maximum(counts - n_parameters, 1), 10 * TIE * energy + 1e-300
    limits = np.where(counts > min(n_features, 6) - 1e-6, 1 + 4 * np.sqrt(2 / n_free), np.nan)
    surest = np.nanargmin((free + rounding) / (found.own + rounding) * limits, axis=2)[..., None]
    variance = np.take_along_axis(free / n_free, surest, 2) + rounding
    # Nor may a shift do away with the template by a gain near zero.
    least_gain = np.minimum(np.take_along_axis(gains, surest, 2), 1) / 2
    price = n_parameters * np.log(n_features) * variance
    offsets = block.means + found.row_means - found.copy_means
    plain = found.energy - 2 * found.cross + (found.counts * offsets**2).sum(axis=0)
    gains = np.maximum(gains, least_gain)
    fitted = gains * (gains * np.maximum(found.energy, least_energy) - 2 * found.cross) + price
    inside, outside = found.own + np.minimum(plain, fitted), background(found, variance)
    n_rough = n_features - counts - outside.n_noise
    of_rough = 2 * outside.log_density + n_rough * np.log(2 * np.pi * variance)
    values = variance * of_rough - inside - outside.squares
    return Scores(values, TIE * energy.ravel(), fitted < plain)


def region_score(found: Comparison, template: Array, background: Background) -> Scores:
    """Return the log-likelihood ratio of a fit with its own gain, baselines and noise level.

    For ``n`` samples with correlation ``r`` that is ``-n log(1 - r²) / 2``. It is put on the scale
    of ``r²``, on which a perfect fit's peak is round. Negative correlations count against a shift.
    """
    values, counts = found.block.values, found.counts.sum(axis=0)
    least_own = TIE * np.einsum("ij,ij->i", values, values)[:, None, None] + 1e-150
    least_energy = TIE * (template @ template) + 1e-150
    squared = found.cross**2 / ((found.own + least_own) * (found.energy + least_energy))
    scores = np.sign(found.cross) * (1 - np.maximum(1 - squared, 0) ** (counts / counts.max()))
    return Scores(scores, np.full(len(values), TIE), np.ones(scores.shape, bool))


def refined(
    axes: Sequence[Axis], block: Block, signals: Array, starts: Array, is_free: Array
) -> Array:
    """Return the least-squares shifts near ``starts``, (n_rows, n_axes), of one signal.

    With copy ``x`` and Jacobian ``J``, the gradient is ``Jᵀ(y - g x - b)`` and the information
    ``g JᵀJ``. Where ``is_free``, the gain ``g`` and the levels ``b`` are fitted, and ``J`` loses
    its part along them (variable projection). Elsewhere they are 1 and 0.
    """
    held, channels = anchors(starts)[:, None], (block.n_channels, -1)
    # The transforms of images dominate, and single precision resolves their shifts to 1e-5.
    dtype, floor = np.float32 if len(axes) > 1 else float, TIE * np.vdot(signals, signals) + 1e-300
    spectra = RowCopies(axes, block.n_channels, held[:1]).prepared_signals(signals.astype(dtype))
    rows = (block.values + block.levels).astype(dtype, copy=False)

    def linearize(some: Array, shifts: Array) -> tuple[Array, Array]:
        copies = RowCopies(axes, block.n_channels, shifts[:, None, None], held[some])
        terms = [rows[some, None], copies.bank(spectra)[:, 0], copies.jacobian(spectra)[:, 0]]
        columns, free = np.concatenate(terms, axis=1), is_free[some, None, None]
        weighted = copies.shown(columns[:, None])[:, 0]
        sums = weighted.reshape(*weighted.shape[:2], *channels).sum(axis=3)
        counts = np.reshape(
            rows.shape[1] if copies.overlap is None else copies.overlap.sum(3), (-1, 1, 1)
        )
        gram = (weighted @ columns.swapaxes(1, 2)).astype(float)
        gram -= free * (sums @ sums.swapaxes(1, 2)) * block.n_channels / np.maximum(counts, 1e-6)
        energy, of_copy = gram[:, 1:2, 1:2] + floor, gram[:, 2:, 1:2]
        gains = np.where(free, gram[:, :1, 1:2] / energy, 1)
        gradient = (gram[:, 2:, :1] - gains * of_copy)[..., 0]
        information = gram[:, 2:, 2:] - free * of_copy * of_copy.swapaxes(1, 2) / energy
        return gradient, np.abs(gains) * information + floor * np.eye(len(axes))

    bounds, longest = np.array([axis.bound for axis in axes], float), 0.5 / axes[0].steps
    return refine(linearize, starts, bounds, longest=longest, tol=_TOLERANCE, max_steps=8)[0]
