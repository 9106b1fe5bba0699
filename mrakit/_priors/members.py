"""The posterior of the signal under one family of priors, and that family's evidence."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mrakit._likelihood.information import angular_frequencies
from mrakit._priors.dictionary import Dictionary
from mrakit._priors.local import LocalLikelihood
from mrakit._priors.sparse import Pursuit, SparsePosterior, Support, explore
from mrakit._shrinkage.factors import Factors
from mrakit._shrinkage.spectral import spectral_posterior
from mrakit._typing import Array

_MOST_RELINEARIZATIONS = 4
#: A signal that takes more atoms than this is more likely approximated by them than made of them.
_FEW_ATOMS = 5
#: So is one with fewer samples than this to an atom.
_SAMPLES_AN_ATOM = 8


class Member(NamedTuple):
    """One family's posterior, and its log evidence less the log-likelihood of the local signal."""

    mean: Array
    variance: Array
    log_evidence: float
    #: How far its atoms are taken for a mere approximation of a signal that is not sparse.
    inexactness: float = 0.0


def spectral_member(local: LocalLikelihood) -> Member:
    """Return the posterior under the spectral prior."""
    fourier, found = local.fourier, local.spectral
    counts = fourier.multiplicity[1:]
    here = counts @ local.factors(local.coefficients)[1:] / 2
    mean = local.restore(found.mean)
    variance = np.full(fourier.size, counts @ found.variance[1:] / fourier.size)
    variance += local.misplacement + local.slippage
    return Member(mean, variance, found.log_evidence - here + local.quadratic.log_slack)


def sparse_member(origin: LocalLikelihood, pursuit: Pursuit, to_beat: float) -> Member | None:
    """Return a sparse family's posterior, unless its log evidence falls short."""
    gained = origin.gain_to(pursuit.dictionary.local)
    support = pursuit.support(to_beat - gained)
    if gained + support.log_evidence < to_beat:
        return None
    family = support.dictionary.family
    # The likelihood is Gaussian only nearby, unless the shifts are as good as known.
    # One channel among several moves them too little to matter.
    is_alone = origin.state.fourier.n_channels <= 2
    for _ in range(
        _MOST_RELINEARIZATIONS * (is_alone and origin.information.phase[1:].min() < 0.8)
    ):
        local = origin.at(origin.restore(support.coefficients()))
        gained = origin.gain_to(local)
        support = Support(Dictionary(local, family), support.indices, support.slab)
        support = support.improved(to_beat - gained)
        if abs(support.gain) < 0.5 or gained + support.log_evidence < to_beat:
            break
    # A gain that no pass has confirmed may be an artefact of the Gaussian.
    is_unconfirmed = support.dictionary.local is not origin and support.gain > 3
    if is_unconfirmed or gained + support.log_evidence < to_beat:
        return None
    found = explore(support)
    # Steps and spikes can be exact, and lie on samples. A pulse is always an approximation.
    n_atoms, has_pulses = (
        len(support.indices),
        max(family.names(support.indices)) >= origin.fourier.size,
    )
    odds = (n_atoms / min(_FEW_ATOMS, origin.fourier.size / _SAMPLES_AN_ATOM)) ** 4 + has_pulses
    member = _with_remainder(support.dictionary.local, found, n_atoms, odds)
    log_evidence = gained + support.log_evidence + found.log_breadth + member.log_evidence
    free = 1.0 if has_pulses else member.inexactness
    mean = moved_towards(origin, member.mean, free)
    # Atoms that move together already hold some of the variance of the place between samples.
    misplacement = np.maximum(origin.misplacement - found.variance_of_place, 0)
    return Member(mean, member.variance + free * misplacement, log_evidence, member.inexactness)


def moved_towards(local: LocalLikelihood, signal: Array, share: float) -> Array:
    """Undo a share of the fraction of a sample by which a signal has left the local one."""
    coefficients, rates = local.transform(signal), angular_frequencies(local.fourier)
    cross = local.fourier.multiplicity * local.coefficients.conj() * coefficients
    stiffness, move = np.abs(cross) @ rates**2 + 1e-300, np.zeros(rates.shape[1])
    for _ in range(3):
        move += (cross * np.exp(-1j * rates @ move)).imag @ rates / stiffness
    return local.restore(coefficients * np.exp(-1j * share * rates @ move))


def _with_remainder(
    local: LocalLikelihood, atoms: SparsePosterior, n_atoms: int, prior_odds: float
) -> Member:
    """Add what the atoms miss, under the spectral prior, given the odds that they miss anything.

    Measured signals are only nearly sparse. The log evidence is counted from that of the atoms.
    """
    counts, precision = local.fourier.multiplicity, local.quadratic.direct
    residual = local.coefficients + local.gradient / precision - atoms.mean
    # The atoms took their share of the noise, and of the remainder.
    left, nothing = 1 - n_atoms / local.fourier.size, np.zeros_like(precision)
    # Where the shifts do not resolve a frequency, only the rows' power bounds what is left there.
    factors = Factors(residual / left, precision * left, nothing, local.factors.power_precision)
    found = spectral_posterior(local.fourier, factors, 1 / local.known.max())
    log_odds = found.log_evidence - counts[1:] @ factors(nothing)[1:] / 2 + np.log(prior_odds)
    chance = float(expit(log_odds))
    variance = chance * left**2 * (found.variance + (1 - chance) * np.abs(found.mean) ** 2)
    return Member(
        local.restore(atoms.mean + chance * left * found.mean),
        atoms.variance + counts[1:] @ variance[1:] / local.fourier.size,
        float(np.logaddexp(log_odds, 0) - np.log1p(prior_odds)),
        inexactness=max(chance, prior_odds / (1 + prior_odds)),
    )
