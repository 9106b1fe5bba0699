"""The posterior of the signal, averaged over the families of priors by their evidence."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrakit._priors.dictionary import families
from mrakit._priors.linearization import Linearization
from mrakit._priors.local import LocalLikelihood
from mrakit._priors.members import Member, moved_towards, sparse_member, spectral_member
from mrakit._priors.sparse import Pursuit, pursue
from mrakit._typing import Array

#: A family is left out if its first guess is this far below the best log evidence.
_HOPELESS = 20.0
#: With this standard error, in samples, the place has other peaks that the rows hardly oppose.
_OPEN_PLACE = 0.03
#: A guess near another signal is followed up if it promises this much more than those before it.
_NOVEL = 1.0
_CHANNELS_TRIED = 4


class Posterior(NamedTuple):
    """The mean and variance of each sample, but for what ``gauge_variance`` adds."""

    mean: Array
    variance: Array
    #: The log of the likelihood's mean under the prior.
    log_evidence: float
    whole: Linearization


def average_posterior(whole: Linearization, rival: Array | None) -> Posterior:
    """Return the posterior. ``rival`` is another signal that fits, if a climb has passed one."""
    channels = LocalLikelihood.of_each_channel(whole)
    # One channel of the rival cannot be tried by itself: it would not be in line with the others.
    rival = None if rival is None or len(channels) > 1 else whole.link.forward(rival)
    each, n_sparse = {}, 0
    # Channels are of one kind. Sparse families that lose in the strongest are dropped.
    for rank, local in enumerate(sorted(channels, key=lambda local: -local.strength)):
        members = _members(local, rival, is_sparse=rank < _CHANNELS_TRIED or n_sparse > 0)
        each[local.channel], n_sparse = _averaged(local, members), n_sparse + len(members[1:])
    means, variances, log_evidences = zip(*map(each.__getitem__, sorted(each)), strict=True)
    mean, variance = whole.restored(np.concatenate(means), np.concatenate(variances))
    if (pattern := whole.state.model.parts.get("pattern")) is not None:
        variance = np.ravel(
            whole.state.fourier.split(variance) * np.reshape(pattern.inflation, (-1, 1))
        )
    return Posterior(mean, variance, whole.value + sum(log_evidences), whole)


def _members(local: LocalLikelihood, rival: Array | None, *, is_sparse: bool) -> list[Member]:
    """Return the spectrum's posterior, and those of the sparse families that come near it."""
    if local.fourier.size == 1:
        return []
    members = [spectral_member(local)]
    for pursuit, promise in _pursuits(local, rival, members[0].log_evidence) if is_sparse else ():
        # Half the prior belief goes to the spectrum, and half to the sparse families together.
        log_share = -np.log(len(families(local.fourier)))
        to_beat = max(member.log_evidence for member in members) - _HOPELESS - log_share
        if promise > to_beat and (member := sparse_member(local, pursuit, to_beat)):
            members.append(member._replace(log_evidence=member.log_evidence + log_share))
    return members


def _averaged(local: LocalLikelihood, members: list[Member]) -> tuple[Array, Array, float]:
    """Return the mean and variance of each sample, and the log evidence less the local value."""
    if not members:
        return local.signal, np.full(1, local.mean_variance), 0.0
    members = _in_line(local, members)
    means, variances, log_evidence, inexactness = map(np.array, zip(*members, strict=True))
    total = np.logaddexp.reduce(log_evidence)
    weights = np.exp(log_evidence - total)
    mean = weights @ means
    std = np.sqrt(weights @ (variances + (means - mean) ** 2))
    # Evidence compares priors as if one were true. Many atoms can win it by approximating a signal
    # that is not sparse, with errors of their own, so they are blended with the spectrum.
    blend = weights @ inexactness / 2
    mean, std = mean + blend * (means[0] - mean), std + blend * (np.sqrt(variances[0]) - std)
    return mean, (std**2 + local.mean_variance) / local.coverage, float(total)


def _in_line(local: LocalLikelihood, members: list[Member]) -> list[Member]:
    """Roll the members onto the likeliest. Half a sample off, each may have rounded another way."""
    if len(members) == 1 or not local.state.is_uniform or local.state.fourier.n_channels > 1:
        return members
    best, geometry = max(members, key=lambda each: each.log_evidence), local.state.geometry
    lags = -local.fourier.best_roll(np.array([each.mean for each in members]), best.mean)
    return [
        each._replace(
            mean=geometry.gauge.move(each.mean, lag),
            variance=geometry.gauge.move(each.variance, lag),
        )
        for each, lag in zip(members, lags, strict=True)
    ]


def _pursuits(
    local: LocalLikelihood, rival: Array | None, of_spectrum: float
) -> Iterator[tuple[Pursuit, float]]:
    """Yield first guesses at a sparse signal, each with the log evidence that it may reach."""
    strength = local.strength
    if local.fourier.size < 8 or not 1 < strength < 1e11:  # Lost in noise, or beyond rounding.
        return
    best, second, *_ = _ranked(local, of_spectrum - _HOPELESS - strength / 200)
    # A search can make up for what greed missed, but is worth it only for the best.
    yield best, best.merit + strength / 200
    if second.names != best.names:  # Spikes are among the pulses.
        yield second, second.merit
    merit = best.merit
    for other, pursuit in _elsewhere(local, best, rival, is_ahead=merit > of_spectrum):
        if (promise := pursuit.merit + local.gain_to(other)) > merit + _NOVEL:
            merit = promise
            yield pursuit, promise


def _elsewhere(
    local: LocalLikelihood, best: Pursuit, rival: Array | None, *, is_ahead: bool
) -> Iterator[tuple[LocalLikelihood, Pursuit]]:
    """Yield guesses near other signals, which a search that changes one atom would not reach.

    A family that is ahead of the spectrum is the only one to be tried there.
    """
    fourier, geometry, family = (
        local.fourier,
        local.state.geometry,
        best.dictionary.family.whole,
    )
    if rival is not None and local.state.is_uniform:
        # A faint spike has a flat spectrum, which the way to the mode may have taken for noise.
        # And at the likelihood's maximum, frequencies that were fitted to noise hide a few steps.
        other = local.at(_rolled_onto(local, rival))
        yield other, pursue(other, family) if is_ahead else _ranked(other)[0]
    if len(fourier.shape) > 1 or geometry.space.is_continuous or geometry.n_channels > 1:
        return
    # Steps and spikes lie on samples. Half a sample off, each takes several, or a narrow pulse.
    is_sharp = max(best.names) < 2 * fourier.size
    if is_sharp and local.position_variance[0] > _OPEN_PLACE**2:
        for fraction in (-1 / 3, 1 / 3):
            other = local.at(fourier.delay(local.signal - local.trend, fraction) + local.trend)
            yield other, pursue(other, family)


def _ranked(local: LocalLikelihood, to_beat: float = -np.inf) -> list[Pursuit]:
    pursuits = (pursue(local, family, to_beat) for family in families(local.fourier))
    return sorted(pursuits, key=lambda pursuit: -pursuit.merit)


def _rolled_onto(local: LocalLikelihood, signal: Array) -> Array:
    """Move a signal onto the local one."""
    fourier = local.fourier
    scores = fourier.inverse(local.coefficients * fourier.forward(signal).conj())
    lag = np.array(np.unravel_index(scores.argmax(), fourier.shape))
    return moved_towards(local, fourier.delay(signal, lag), 1.0)
