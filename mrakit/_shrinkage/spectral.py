"""Gaussian priors on the Fourier coefficients, whose variances follow a hidden Markov chain.

From one band of frequencies to the next the log variance drifts down, as a power law's does,
wanders, and now and then jumps. A coefficient may also be absent, as between harmonics or tones.
Drift, wander and occupancy are averaged over by their evidence, and so is the chain's path.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import i0e, i1e

from mrakit._engine.batch import cache_blocks
from mrakit._fourier import Fourier
from mrakit._shrinkage.factors import Factors
from mrakit._typing import Array

#: The exponents of the power laws that the variances drift along.
_EXPONENTS = (0.0, 2.0, 4.0, 8.0)
#: The standard deviations of a step in log variance.
_WANDERS = (0.4, 1.0, 2.5)
#: The chances that a coefficient is present.
_OCCUPANCIES = (1.0, 0.5, 0.1)
#: The prior belief that is set aside for a white signal, which is the first of each of the above.
#: As one chain among many it would lose to patterns that a few coefficients show by chance.
_WHITE = 1 / 3
_JUMP = 0.01
_MOST_BANDS = 32
_N_RINGS = 24


class SpectralPosterior(NamedTuple):
    """The posterior of each coefficient. That of coefficient 0 is meaningless."""

    mean: Array
    variance: Array
    #: The log of the prior mean of the factors' product.
    log_evidence: float

    @property
    def precision(self) -> Array:
        """The Gaussian prior that is closest to this posterior, as ``climb`` takes it."""
        return np.append(0, 1 / (np.abs(self.mean[1:]) ** 2 + self.variance[1:]))


def spectral_posterior(fourier: Fourier, factors: Factors, faintest: float) -> SpectralPosterior:
    """Return the posterior, given the least variance of a coefficient that could ever be seen."""
    radii, widths = _rings(factors)
    highest = max(float(radii[1:, _N_RINGS // 2].max()) ** 2 / faintest, 1.0)
    levels = faintest * np.exp(np.arange(-4, np.log(highest) + 1.5))
    if factors.power_precision.any():
        log_scale, (evidence, first, second) = _in_blocks(factors, radii, widths, levels)
    else:
        log_scale, (evidence, first, second) = _conjugate(factors, radii[:, _N_RINGS // 2], levels)
    # Level 0 stands for an absent coefficient. The axes are (occupancy, coefficient, level).
    occupancy = np.array(_OCCUPANCIES)[:, None, None]
    mixed = occupancy * evidence + (1 - occupancy) * evidence[:, :1]
    order, starts, band_of, _ = _bands(fourier)
    counts = fourier.multiplicity[:, None] / 2
    log_emissions = np.add.reduceat((counts * np.log(mixed))[:, order], starts, axis=1)
    log_evidence, marginals = _smooth(log_emissions, _transitions(fourier, len(levels)))
    shares = marginals[:, band_of] / mixed
    weights = (occupancy * shares).sum(axis=0)
    weights[:, 0] += ((1 - occupancy) * shares).sum(axis=(0, 2))
    # Both moments are taken about the middle ring, since a strong coefficient's would cancel.
    offset, squares = (weights * first).sum(axis=1), (weights * second).sum(axis=1)
    mean = (radii[:, _N_RINGS // 2] + offset) * np.exp(1j * np.angle(factors.center))
    variance = np.maximum(squares - offset**2, levels[0] / 10)
    return SpectralPosterior(mean, variance, log_evidence + float(counts[1:, 0] @ log_scale[1:]))


def _rings(factors: Factors) -> tuple[Array, Array]:
    """Return the radii and width of rings in the complex plane that cover each likelihood."""
    power = np.maximum(factors.power, 0)
    of_power = 2 * factors.power_precision * power
    total = factors.precision + of_power + np.sqrt(factors.power_precision)
    peak = (factors.precision * np.abs(factors.center) + of_power * np.sqrt(power)) / total
    spread = 1 / np.sqrt(2 * total)
    inner = np.where(peak > 12 * spread, peak - 7 * spread, 0)
    widths = np.where(inner > 0, 14 * spread, peak + 7 * spread)[:, None] / _N_RINGS
    return inner[:, None] + widths * (np.arange(_N_RINGS) + 0.5), widths


def _in_blocks(factors: Factors, radii: Array, widths: Array, levels: Array) -> tuple[Array, Array]:
    """Call :func:`_integrate` for some coefficients at a time, to bound its temporaries."""
    log_scale, integrals = np.empty(len(radii)), np.empty((3, len(radii), len(levels)))
    for block in cache_blocks(len(radii), _N_RINGS):
        some = Factors(*(each[block] for each in factors))
        log_scale[block], integrals[:, block] = _integrate(
            some, radii[block], widths[block], levels
        )
    return log_scale, integrals


def _integrate(factors: Factors, radii: Array, widths: Array, levels: Array) -> tuple[Array, Array]:
    """Integrate each factor, and two moments, against a Gaussian of each variance.

    Returns the log of a scale for each coefficient, and (3, n_coefficients, n_levels) integrals.
    """
    on_axis = Factors(np.abs(factors.center), *factors[1:])
    concentration = 2 * (on_axis.precision * on_axis.center)[:, None] * radii
    bessel = i0e(concentration)
    log_values = on_axis(radii.T).T + np.log(bessel)
    log_scale = log_values.max(axis=1)
    values = np.exp(log_values - log_scale[:, None])
    # One less the mean cosine of the phase's error, which is von Mises.
    circular_variance = np.where(
        concentration < 1e5, 1 - i1e(concentration) / bessel, 0.5 / (concentration + 1)
    )
    middle = radii[:, _N_RINGS // 2, None]
    first, second = (
        radii - middle - radii * circular_variance,
        (radii - middle) ** 2 + 2 * radii * middle * circular_variance,
    )
    integrands = np.stack([values, values * first, values * second], axis=2)
    integrals = np.empty((len(radii), len(levels), 3))
    inner, areas = (radii - widths / 2) ** 2, 2 * radii * widths
    for block in cache_blocks(len(radii), len(levels) * _N_RINGS):
        beyond = np.exp(np.maximum(inner[block, None] / -levels[:, None], -300))
        masses = beyond * -np.expm1(areas[block, None] / -levels[:, None])
        integrals[block] = masses @ integrands[block]
    return log_scale, integrals.transpose(2, 0, 1)


def _conjugate(factors: Factors, middle: Array, levels: Array) -> tuple[Array, Array]:
    """Return the same in closed form, for factors that are Gaussian themselves."""
    center, precision = np.abs(factors.center)[:, None], factors.precision[:, None]
    kept = 1 / (1 + precision * levels)
    evidence = kept * np.exp(np.maximum(-precision * center**2 * kept, -300))
    first = center - middle[:, None] - center * kept
    moments = [evidence, evidence * first, evidence * (first**2 + levels * kept)]
    return np.zeros(len(middle)), np.array(moments)


def _smooth(log_emissions: Array, transitions: Array) -> tuple[float, Array]:
    """Run the forward-backward recursion for every occupancy and kind of chain at once.

    Returns the log evidence, and the posterior of (occupancy, band, level).
    """
    peaks = log_emissions.max(axis=2, keepdims=True)
    emissions = np.exp(np.maximum(log_emissions - peaks, -300)).transpose(1, 0, 2)
    n_bands, n_levels = len(emissions), emissions.shape[2]
    forward = np.empty((n_bands, transitions.shape[1], *emissions.shape[1:]))
    backward = np.ones_like(forward)
    # No step keeps less than a jump's share of the mass, so so few bands cannot underflow.
    belief = np.full((*forward.shape[1:3], 1), (1 - _WHITE) / np.prod(forward.shape[1:3]))
    belief[0, 0] += _WHITE
    forward[0] = belief * emissions[0] / n_levels
    for band in range(1, n_bands):
        np.multiply(forward[band - 1] @ transitions[band - 1], emissions[band], out=forward[band])
    reverse = transitions.swapaxes(2, 3)
    for band in range(n_bands - 2, -1, -1):
        np.matmul(backward[band + 1] * emissions[band + 1], reverse[band], out=backward[band])
    totals, log_scales = forward[-1].sum(axis=2), peaks.sum(axis=(1, 2))
    scales = np.exp(log_scales - log_scales.max())
    total = float((totals * scales).sum())
    marginals = np.einsum("bcol,bcol->obl", forward, backward) * (scales / total)[:, None, None]
    return float(np.log(total) + log_scales.max()), marginals


@lru_cache(maxsize=8)
def _bands(fourier: Fourier) -> tuple[Array, Array, Array, Array]:
    """Group the coefficients but the first into bands, which widen with frequency if they must.

    Returns their order by band, where each band starts in it, each one's band, and log frequencies.
    """
    radii = np.linalg.norm(fourier.frequencies, axis=1)[1:]
    radii = radii / radii.min()
    labels = np.rint(np.minimum(radii, _MOST_BANDS * np.sqrt(radii / radii.max())))
    _, band_of, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    order = np.argsort(band_of, kind="stable") + 1
    log_radii = np.bincount(band_of, np.log(radii)) / sizes
    return order, sizes.cumsum() - sizes, np.append(0, band_of), log_radii


@lru_cache(maxsize=8)
def _transitions(fourier: Fourier, n_levels: int) -> Array:
    """Return the chance of going from one level to another: (band, kind of chain, from, to)."""
    exponents, wanders = (each.ravel() for each in np.meshgrid(_EXPONENTS, _WANDERS))
    drifts = np.diff(_bands(fourier)[3])[:, None] * exponents
    levels = np.arange(n_levels)
    targets = np.maximum(levels - drifts[..., None], 0)
    steps = np.exp(
        -0.5 * np.minimum(((levels - targets[..., None]) / wanders[:, None, None]) ** 2, 99)
    )
    return (1 - _JUMP) * steps / steps.sum(axis=3, keepdims=True) + _JUMP / n_levels
