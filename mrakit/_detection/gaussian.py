"""Test whether rows hold anything but stationary Gaussian noise, of whatever colour.

Such noise is as likely as its negative, while a row's spectrum and bispectrum change sign with it.
Flipping the signs of groups of rows thus gives their exact null distribution. A tone with uniform
shifts has neither, but its amplitude is steadier from row to row than noise's, whose law is known.
Frequencies are weighted by their mean power, on which none of these distributions depends.
"""

import numpy as np
from scipy.special import chdtrc, ndtr, poch

from mrakit._detection.groups import GroupSums
from mrakit._detection.matching import match_test
from mrakit._engine import Batch, Rows
from mrakit._fourier import Fourier
from mrakit._geometry.comparison import Block
from mrakit._typing import Array

_N_GROUPS = 64
#: Flips of so few rows reach no small p-value, so the rows are also matched to one another.
_FEW_ROWS = 24
_N_FLIPS = 2000
#: Triples of frequencies are drawn from this many, and this many of them are kept.
_N_LEADING, _N_TRIPLES = 48, 96


def gaussian_tests(
    rows: Rows, fourier: Fourier, generator: np.random.Generator, enough: float = 0
) -> dict[str, float]:
    """Test standardised rows, which may have gaps, in two passes.

    Once the p-value is below ``enough``, the remaining tests are skipped.
    """
    n_filled, power = rows.reduce(_power_sums, fourier)
    # Of a conjugate pair one is enough, and what is constant but for rounding holds nothing.
    usable = fourier.conjugates >= np.arange(len(power))
    usable &= power > 1e-20 * rows.n_samples * fourier.size
    usable &= ~fourier.is_mean
    pvalues = dict.fromkeys(("mean", "bispectrum", "amplitudes", "tone"), 1.0)
    if n_filled < 2 or not usable.any():
        return pvalues
    scale = np.divide(1, np.sqrt(power / n_filled), out=np.zeros_like(power), where=power > 0)
    weights = _weights(power, usable, n_filled)
    if n_filled <= _FEW_ROWS:
        pvalues["match"] = match_test(fourier, rows.sample(_FEW_ROWS), usable)
        if best_of(pvalues["match"], len(pvalues)) < enough:
            return pvalues
    triples = leading_triples(fourier, weights)
    arguments = fourier, scale, triples, rows.n_samples
    amplitudes, spectra, products, _ = rows.reduce(group_sums, *arguments)
    turning = usable & ~fourier.is_real
    pvalues |= _steadiness_tests(
        amplitudes[turning] / n_filled, weights[turning], n_filled, fourier.n_channels
    )
    for name, sums, shares in (
        ("bispectrum", products, np.tile(weights, 2)[triples].prod(axis=0)),
        ("mean", spectra.values, weights),
    ):
        if best_of(min(pvalues.values()), len(pvalues)) >= enough:
            pvalues[name] = flip_test(sums * np.sqrt(shares), generator)
    return pvalues


def best_of(pvalue: float, n_tests: int) -> float:
    """Return the chance that the best of several independent tests does this well (Šidák)."""
    return float(-np.expm1(n_tests * np.log1p(-pvalue))) if pvalue < 1 else 1.0


def _weights(power: Array, usable: Array, n_samples: int) -> Array:
    """Return about the share of each frequency's power that stands above the spectrum's floor."""
    ordered = np.sort(power[usable])
    floor = ordered[len(ordered) // 4]
    return usable * (1 - floor / np.maximum(power, floor) + 0.5 / n_samples**0.5)


def leading_triples(fourier: Fourier, weights: Array) -> Array:
    """Return the weightiest triples of frequencies that add up to zero: (3, n_triples).

    They index a half spectrum followed by its conjugate.
    """
    n_coefficients, shape = len(weights), np.array(fourier.shape)
    points = np.rint(fourier.frequencies * shape).astype(np.intp)
    points, weights = np.concatenate([points, -points]), np.tile(weights, 2)
    usable = np.flatnonzero(weights)
    channels = np.tile(np.arange(fourier.n_channels).repeat(len(fourier.grid.is_real)), 2)
    index_at = np.zeros((fourier.n_channels, *shape), np.intp)  # Coefficient 0 has no weight.
    index_at[(channels[usable], *(points[usable] % shape).T)] = usable
    leading = np.argsort(-weights[:n_coefficients], kind="stable")[:_N_LEADING]
    first, second = np.meshgrid(leading, np.concatenate([leading, leading + n_coefficients]))
    first, second = first.ravel(), second.ravel()
    third = index_at[(channels[first], *(-(points[first] + points[second]) % shape).T)]
    triples = np.stack([first, second, third])
    # A triple, its permutations and its conjugate are one entry of the bispectrum: twelve at most.
    merit = weights[triples].prod(axis=0)
    triples = triples[:, merit >= np.sort(merit)[-12 * _N_TRIPLES :][0] * (1 - 1e-12)]
    signs = np.abs(np.sign(triples - n_coefficients + 0.5).sum(axis=0)) == 3
    keys = n_coefficients ** np.arange(3) @ np.sort(triples % n_coefficients, axis=0)
    triples = triples[:, np.unique(2 * keys + signs, return_index=True)[1]]
    merit = weights[triples].prod(axis=0)
    return triples[:, np.argsort(-merit, kind="stable")[: min(_N_TRIPLES, (merit > 0).sum())]]


def _spectra(batch: Batch, block: slice, fourier: Fourier) -> tuple[Array, int]:
    """Return a block's spectra, gaps filled with their row's mean, and how many rows vary."""
    values = batch.frame.standardize(batch.raw()[block])
    if (gaps := np.isnan(values)).any():
        values = np.where(gaps, Block(values, fourier.n_channels, centered=False).levels, values)
    return fourier.forward(values), int((values != values[:, :1]).any(axis=1).sum())


def _power_sums(batch: Batch, fourier: Fourier) -> tuple[int, Array]:
    n_filled, power = 0, np.zeros(len(fourier.multiplicity))
    for block in batch.blocks():
        spectra, count = _spectra(batch, block, fourier)
        n_filled += count
        power += (spectra.real**2 + spectra.imag**2).sum(axis=0)
    return n_filled, power


def group_sums(
    batch: Batch, fourier: Fourier, scale: Array, triples: Array, n_samples: int
) -> tuple[Array, GroupSums, Array, Array]:
    """Sum whitened amplitudes over all rows, and spectra and triple products over each group.

    Each group's sum of its amplitudes, for rows of unit norm, comes last.

    A group is consecutive rows, so noise that lingers from one row to the next does little harm.
    """
    n_groups = min(_N_GROUPS, n_samples)
    amplitudes, steadiness = np.zeros(len(scale)), np.zeros(n_groups)
    groups = (batch.start + np.arange(batch.n_samples)) * n_groups // n_samples
    firsts = np.zeros((groups[-1] - groups[0] + 1, len(scale)), complex)
    thirds = np.zeros((n_groups, triples.shape[1]), complex)
    for block in batch.blocks(batch.n_features + triples.shape[1]):
        spectra = _spectra(batch, block, fourier)[0] * scale
        magnitudes = np.abs(spectra)
        amplitudes += magnitudes.sum(axis=0)
        # Loud rows would drown the rest. A row's norm ignores its sign, so flips stay exact.
        spectra[:, fourier.is_mean] = magnitudes[:, fourier.is_mean] = 0
        norms = np.sqrt(np.einsum("ij,ij->i", magnitudes, magnitudes))
        spectra /= np.maximum(norms, 1e-6)[:, None]
        present, starts = np.unique(groups[block], return_index=True)
        firsts[present - groups[0]] += np.add.reduceat(spectra, starts)
        steadiness[present] += np.add.reduceat(
            magnitudes.sum(axis=1) / np.maximum(norms, 1e-6), starts
        )
        both = np.concatenate([spectra.T, spectra.T.conj()]).astype(np.complex64, order="C")
        products = both[triples[0]] * both[triples[1]] * both[triples[2]]
        thirds[present] += np.add.reduceat(products, starts, axis=1).T
    return amplitudes, GroupSums(int(groups[0]), firsts), thirds, steadiness


def flip_test(sums: Array, generator: np.random.Generator) -> float:
    """Return the chance that groups with random signs would agree as well as these do."""
    parts = np.ascontiguousarray(sums).view(np.float64)
    gram = parts @ parts.T
    np.fill_diagonal(gram, 0)
    if (spread := np.sqrt(2 * np.sum(gram**2))) == 0:
        return 1.0
    gram /= spread
    # The far tail, which flips cannot reach, is that of a chi-square with the same skewness.
    freedom = 8 / max(8 * np.sum(gram @ gram * gram), 0.05) ** 2
    tail = float(chdtrc(freedom, max(freedom + gram.sum() * (2 * freedom) ** 0.5, 0)))
    if tail < 1 / _N_FLIPS and len(gram) >= 16:
        return tail
    bits = np.unpackbits(np.frombuffer(generator.bytes(_N_FLIPS * _N_GROUPS // 8), np.uint8))
    signs = 2 * bits.reshape(_N_FLIPS, -1)[:, : len(gram)].astype(np.float32) - 1
    flipped = np.einsum("ij,ij->i", signs @ gram.astype(np.float32), signs)
    return float((1 + np.count_nonzero(flipped >= gram.sum() - 1e-4)) / (1 + _N_FLIPS))


def _steadiness_tests(
    ratios: Array, weights: Array, n_samples: int, n_channels: int
) -> dict[str, float]:
    """Test each frequency's ratio of mean amplitude to root-mean-square amplitude against noise's.

    Under the null the rows' shares of the power are flat Dirichlet, which gives the exact mean and
    variance. The upper tail is lighter than a normal one. Channels may share their noise, so the
    sum over them is given the variance that it would have if they all did.
    """
    if not len(ratios):
        return {"amplitudes": 1.0, "tone": 1.0}
    mean = (np.pi * n_samples) ** 0.5 / 2 / poch(n_samples, 0.5)
    variance = (1 + (n_samples - 1) * np.pi / 4) / n_samples - mean**2
    scores, weights = (ratios - mean) / variance**0.5, weights**2
    # Many frequencies with a little signal each make a flat spectrum, so none is left out.
    weights = weights + 0.1 * weights.mean()
    return {
        "amplitudes": float(ndtr(-(scores @ weights) / np.linalg.norm(weights) / n_channels**0.5)),
        "tone": best_of(float(ndtr(-scores.max())), len(scores)),
    }
