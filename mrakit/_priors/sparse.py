"""Priors under which a signal is the sum of a few atoms, with Gaussian weights of one variance.

A support of k atoms has prior probability ``1 / (k (k + 1))``, shared among all such supports.
The likeliest is found by a local search, and those around it carry the uncertainty about where
atoms lie and whether more are present.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from mrakit._likelihood.information import angular_frequencies
from mrakit._priors.dictionary import Dictionary, Family
from mrakit._priors.local import LocalLikelihood
from mrakit._typing import Array

_MOST_ATOMS = 16
_N_DRAWS = 64
#: A change that gains less than this for each atom is left to the draws around the best support.
_LEAST_GAIN = 0.1
#: What fitting the weights' variance costs in log evidence.
_SLAB_COST = 1.0
#: With more atoms than this, the search goes on among the best few of each step of the pursuit.
_MOST_SEARCHED, _SHORTLISTED = 2**16, 2**10


class Support:
    """Some atoms, the posterior of their weights, and the evidence for every small change."""

    def __init__(self, dictionary: Dictionary, indices: list[int], slab: float) -> None:
        self.dictionary, self.indices, self.slab = dictionary, indices, slab
        self._rows, size = dictionary.gram(indices), len(indices)
        precision = self._rows[:, indices] + np.eye(size) / slab
        self._covariance = np.linalg.inv(precision)
        correlations = dictionary.correlations[indices]
        self.weights = np.linalg.solve(precision, correlations)
        #: What the Gaussian approximation says that these weights gain in log-likelihood.
        self.gain = dictionary.baseline + self.weights @ (correlations + self.weights / slab) / 2
        self.log_evidence = float(
            self.gain
            - (self.weights @ self.weights / slab + np.linalg.slogdet(slab * precision)[1]) / 2
            + _log_priors(dictionary.family.n_atoms)[size]
        )

    def changes(self) -> Array:
        """Return the gain in log evidence if atom i gives way to atom j, or either to none.

        "None" is the last row and the last column.
        """
        size, n_atoms = self._rows.shape
        projected, variances = self._covariance @ self._rows, self._covariance.diagonal()
        shares = np.zeros((size + 1, n_atoms))
        shares[:size] = projected / np.sqrt(variances)[:, None]
        scores = np.append(self.weights / np.sqrt(variances), 0)
        unexplained = self.dictionary.diagonal - np.einsum("ij,ij->j", projected, self._rows)
        # In place, since making arrays of this size costs more than the arithmetic.
        unfitted = shares * scores[:, None]
        unfitted += self.dictionary.correlations - self.weights @ self._rows
        novelty = np.square(shares, out=shares)
        novelty += np.maximum(unexplained, 0) + 1 / self.slab
        unfitted *= unfitted
        unfitted /= novelty
        unfitted -= np.log(novelty, out=novelty)
        gains = np.zeros((size + 1, n_atoms + 1))
        unfitted -= np.log(self.slab)
        np.multiply(unfitted, 0.5, out=gains[:, :-1])
        gains[:size] -= (scores[:size] ** 2 + np.log(variances / self.slab))[:, None] / 2
        fewer, same, more = _log_priors(self.dictionary.family.n_atoms)[size - 1 : size + 2]
        gains[:size, -1] += fewer - same if size > 1 else -np.inf
        gains[size, :-1] += more - same if size < _most_atoms(self.dictionary) else -np.inf
        gains[:, self.indices] = -np.inf
        return gains

    def refitted(self) -> "Support":
        """Return the same atoms, under the variance that suits their weights."""
        slab = float(np.mean(self.weights**2 + np.abs(self._covariance.diagonal())))
        return Support(self.dictionary, self.indices, slab)

    def improved(self, to_beat: float) -> "Support":
        """Add, drop and exchange atoms while that raises the evidence fast enough to matter."""
        best = self
        for _ in range(3 * _MOST_ATOMS):
            gains = best.changes()
            out, into = divmod(int(gains.argmax()), gains.shape[1])
            if gains[out, into] < max(
                _LEAST_GAIN * len(best.indices), (to_beat - best.log_evidence) / _MOST_ATOMS
            ):
                break
            indices = best.indices[:out] + best.indices[out + 1 :]
            indices += [into] if into < gains.shape[1] - 1 else []
            if (
                other := Support(best.dictionary, indices, best.slab)
            ).log_evidence <= best.log_evidence:
                break
            best = other
        return best.refitted()

    def coefficients(self) -> Array:
        """Return the Fourier coefficients of the weighted atoms."""
        return self.dictionary.family.combined(self.weights, self.indices)


class Pursuit(NamedTuple):
    """Atoms that were picked one by one, each the best for what those before it had left."""

    dictionary: Dictionary
    indices: list[int]
    #: Their log-likelihood, less roughly what they cost in log evidence.
    merit: float

    @property
    def names(self) -> list[int]:
        """The atoms' places in their whole family."""
        return self.dictionary.family.names(self.indices).tolist()

    def support(self, to_beat: float) -> Support:
        """Return the likeliest support that a search from these atoms finds."""
        local = self.dictionary.local
        slab = float(local.dot(local.coefficients, local.coefficients))
        return Support(self.dictionary, self.indices, slab).refitted().improved(to_beat)


def pursue(local: LocalLikelihood, family: Family, to_beat: float = -np.inf) -> Pursuit:
    """Pick atoms for as long as they stand out of the noise (orthogonal least squares).

    A large family gives up once atoms of twice the present gain could not reach ``to_beat``.
    """
    dictionary = Dictionary(local, family)
    slab = float(local.dot(local.coefficients, local.coefficients))
    # A large dictionary gives way to its shortlist in the end, so its arrays may be used up.
    is_large = family.n_atoms > _MOST_SEARCHED
    unfitted, novelty = (
        each if is_large else each.copy() for each in (dictionary.correlations, dictionary.diagonal)
    )
    novelty += 1 / slab
    most, n_atoms = _most_atoms(dictionary), len(unfitted)
    # The Hessian times each orthogonalised atom, which is far shorter than its row of products.
    basis = np.zeros((most, len(local.coefficients)), complex)
    indices: list[int] = []
    merit, cost, shortlists = dictionary.baseline, np.log(n_atoms), []
    for size in range(most):
        merits = np.square(unfitted)
        merits /= novelty
        best = int(merits.argmax())
        gain = merits[best]
        if is_large:
            merits.partition(n_atoms - _SHORTLISTED)
            least = np.sqrt(merits[-_SHORTLISTED] * novelty, out=merits)
            shortlists.append(
                np.flatnonzero((unfitted > least) | (unfitted < np.negative(least, out=least)))
            )
            del least
        if indices and (gain < cost or (is_large and merit + (most - size) * gain < to_beat)):
            break
        indices.append(best)
        merit += (gain - np.log(slab * novelty[best])) / 2 - np.log(n_atoms / (size + 1))
        root, (atom,) = novelty[best] ** 0.5, family.atoms([best])
        overlaps = (basis[:size] @ (atom.conj() * local.fourier.multiplicity)).real
        basis[size] = (dictionary.stiffen(atom) - overlaps @ basis[:size]) / root
        products = family.correlate(basis[size])
        unfitted -= np.multiply(products, unfitted[best] / root, out=merits)
        novelty -= np.square(products, out=products)
        np.maximum(novelty, 1 / slab, out=novelty)
        unfitted[indices] = 0
        del products, merits
    if not is_large:
        return Pursuit(dictionary, indices, merit)
    shortlist = np.unique(np.concatenate([indices, *shortlists]))
    indices = np.searchsorted(shortlist, indices).tolist()
    return Pursuit(Dictionary(local, family.among(shortlist)), indices, merit)


class SparsePosterior(NamedTuple):
    """The posterior over the supports around the likeliest."""

    #: The mean of the Fourier coefficients.
    mean: Array
    #: The variance of each sample.
    variance: Array
    #: The part of that which only moves the signal as a whole.
    variance_of_place: Array
    #: What the other supports add to the log evidence of the likeliest.
    log_breadth: float


def explore(support: Support) -> SparsePosterior:
    """Average over supports drawn by letting each atom move or go, and one more come."""
    dictionary, fourier = support.dictionary, support.dictionary.local.fourier
    size, n_atoms = len(support.indices), len(dictionary.diagonal)
    gains = support.changes()
    gains[np.arange(size), support.indices] = 0
    chances = np.exp(np.maximum(gains - gains.max(axis=1, keepdims=True), -60)).cumsum(axis=1)
    uniform = np.random.default_rng(0).random((size + 1, _N_DRAWS)) * chances[:, -1:]
    drawn = np.array([*map(np.searchsorted, chances, uniform)]).T
    drawn[0] = [*support.indices, n_atoms]
    drawn.sort(axis=1)
    drawn[:, 1:][np.diff(drawn, axis=1) == 0] = n_atoms
    drawn = np.array(sorted({*map(tuple, np.sort(drawn, axis=1).tolist())}))
    drawn = drawn[drawn[:, 0] < n_atoms]
    used, slots = np.unique(drawn, return_inverse=True)
    slots, is_atom = slots.reshape(drawn.shape), used < n_atoms
    family, atoms = dictionary.family, used % n_atoms
    correlations = (dictionary.correlations[atoms] * is_atom)[slots]
    gram = dictionary.gram_among(atoms) * np.outer(is_atom, is_atom)
    gram = gram[slots[:, :, None], slots[:, None, :]]
    precision = gram + np.eye(size + 1) / support.slab
    weights = np.linalg.solve(precision, correlations[..., None])[..., 0]
    log_evidence = (
        dictionary.baseline
        + ((weights * correlations).sum(axis=1) - np.linalg.slogdet(support.slab * precision)[1])
        / 2
        + _log_priors(family.n_atoms)[(drawn < n_atoms).sum(axis=1)]
    )
    total = np.logaddexp.reduce(log_evidence)
    chance = np.exp(log_evidence - total)
    # The mean and covariance of the weights on all atoms that any support uses.
    spread = np.zeros((len(drawn), len(used)))
    np.put_along_axis(spread, slots, weights, axis=1)
    mean = chance @ spread
    covariance = (spread - mean).T * chance @ (spread - mean)
    within = chance[:, None, None] * np.linalg.inv(precision)
    np.add.at(covariance, (slots[:, :, None], slots[:, None, :]), within)
    covariance *= np.outer(is_atom, is_atom)
    coefficients = family.combined(mean * is_atom, atoms)
    tangents = fourier.inverse(1j * angular_frequencies(fourier).T * coefficients)
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True) + 1e-300
    variance, along = np.empty(fourier.size), np.zeros((len(atoms), len(tangents)))
    for part, samples in family.samples(atoms):
        variance[part] = np.einsum("ij,ij->j", samples, covariance @ samples)
        along += samples @ tangents[:, part].T
    of_place = np.einsum("ij,ij->j", tangents, along.T @ covariance @ along @ tangents)
    log_breadth = float(total - support.log_evidence)
    return SparsePosterior(
        coefficients, np.maximum(variance, 0), np.maximum(of_place, 0), log_breadth
    )


def _most_atoms(dictionary: Dictionary) -> int:
    return min(_MOST_ATOMS, dictionary.local.fourier.size // 4)


@lru_cache(maxsize=16)
def _log_priors(n_atoms: int) -> Array:
    """Return that of one support of each size. None is empty, so entry 0 only fills its place."""
    size = np.clip(np.arange(_MOST_ATOMS + 2), 1, n_atoms)
    n_supports = gammaln(n_atoms + 1) - gammaln(size + 1) - gammaln(n_atoms - size + 1)
    return -np.log(size * (size + 1)) - n_supports - _SLAB_COST
