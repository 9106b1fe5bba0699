"""The likelihood under any observation model, aligner and number of classes. In standard units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mrakit._fourier import Fourier
from mrakit._likelihood.copies import Copies
from mrakit._likelihood.model import Model
from mrakit._likelihood.posterior import Hypothesis
from mrakit._likelihood.sums import Sums, batch_sums, gauge_sums
from mrakit._likelihood.white import NOISE_FLOOR, Expectation, WhiteLikelihood
from mrakit._solvers.scaling import em_direction
from mrakit._typing import Array


@dataclass
class GeneralLikelihood(WhiteLikelihood):
    """The likelihood of rows under a model, times the weak priors on the model's parameters.

    A signal is a vector, or has a row for each class. Means are over all rows, to which those
    that carry no weight add nothing.
    """

    copies: Copies
    model: Model
    #: The plain likelihood of the cleaned rows.
    plain: WhiteLikelihood

    @property
    def fourier(self) -> Fourier:
        """The DFT on the signal's grid."""
        return self.copies.fourier

    @property
    def power_moments(self) -> tuple[Array, Array]:
        """Those of the cleaned rows."""
        return self.plain.power_moments

    @property
    def energy(self) -> float:
        """The mean squared norm of a cleaned row."""
        return self.plain.energy

    @property
    def is_free(self) -> bool:
        """Whether every roll of a signal is equally likely."""
        return self.model.shift_prior is None and self.plain.is_free

    @property
    def shift_probabilities(self) -> Array | None:
        """The probability of each candidate shift in the first class, or None if all are equal."""
        return None if self.model.shift_prior is None else self.model.shift_prior[0]

    @property
    def noise_spectrum(self) -> Array | float:
        """The noise's relative power at each of the signal's Fourier coefficients."""
        if self.model.spectrum is None or not self.copies.margin:
            return 1.0 if self.model.spectrum is None else self.model.spectrum
        ours, rows = (grid.frequencies[:, 0] for grid in (self.fourier, self.copies.row_fourier))
        return np.interp(ours, rows, self.model.spectrum)

    @property
    def nuisance(self) -> Array:
        """The model's coordinates."""
        return self.model.coordinates()

    def with_nuisance(self, nuisance: Array) -> "GeneralLikelihood":
        """Return the likelihood with the model at other coordinates."""
        return replace(self, model=self.model.at(nuisance, self.copies.row_fourier))

    def with_model(self, **changes: Array | None) -> "GeneralLikelihood":
        """Return the likelihood with some of the model's parameters replaced."""
        return replace(self, model=replace(self.model, **changes))  # type: ignore[arg-type]

    def whitened(self, signal: Array) -> Array:
        """Return the signal under the filter that makes the noise white."""
        if self.model.spectrum is None:
            return signal
        return self.fourier.inverse(self.fourier.forward(signal) / np.sqrt(self.noise_spectrum))

    def noise_terms(self, found: Expectation, variance: float) -> tuple[float, float]:
        """Return what a fit of the noise adds to the loss, and its slope in the log variance."""
        return 0.0, -found.noise_slope

    def is_coarse(self, noise_variance: float) -> bool:
        """Tell that this likelihood is always in float64."""
        return False

    def hypothesis(self, signal: Array, noise_variance: float) -> Hypothesis:
        """Return what a pass needs to know of a signal."""
        return Hypothesis(self.copies, self.model, np.atleast_2d(signal), noise_variance)

    def gauged(self, signal: Array, noise_variance: float) -> tuple[Array, "GeneralLikelihood"]:
        """Return the same fit with the signal set so that baselines average 0 and gains 1."""
        if not self.model.free_level:
            return signal, self
        weights, *sums = self.rows.reduce(gauge_sums, self.hypothesis(signal, noise_variance))
        gains, baselines = (np.array(sums) / weights).reshape(2, *signal.shape[:-1], 1)
        if self.model.gain_variance is None or self.model.dof is None:
            return signal + baselines, self
        # The fit made their mean 1 with the quiet rows, often the faint ones, counting for more.
        gains = np.maximum(gains, 0.1)
        variances = self.model.gain_variance / gains.ravel() ** 2
        likelihood = self.with_model(gain_mean=1 / gains.ravel(), gain_variance=variances)
        return gains * signal + baselines, likelihood

    def shift_counts(self, signal: Array, noise_variance: float) -> Array:
        """Return the expected number of rows in each class at each shift. One pass."""
        return self.rows.reduce(batch_sums, self.hypothesis(signal, noise_variance)).counts

    def n_unseen(self, signal: Array, noise_variance: float) -> int:
        """Return the number of the signals' samples that fall in a gap of every row. One pass."""
        sums = self.rows.reduce(batch_sums, self.hypothesis(signal, noise_variance))
        coverage = self.copies.visible(self.copies.coverage(sums.cover))
        counts = sums.counts.sum(axis=1, keepdims=True)
        shares = coverage / (coverage.max(axis=1, keepdims=True) + 1e-300)
        return int(np.sum((shares * counts < 0.01) & (counts > 0.5)))

    def rolled_onto(self, signal: Array, reference: Array) -> tuple[Array, "GeneralLikelihood"]:
        """Roll each class onto a reference by whole samples, and its shifts' prior to match."""
        fourier, signals = self.fourier, np.atleast_2d(signal)
        scores = fourier.inverse(fourier.forward(signals) * fourier.forward(reference).conj())
        lags = np.transpose(np.unravel_index(scores.argmax(axis=1), fourier.shape))
        rolled = np.reshape([*map(self.copies.rolled, signals, -lags)], signal.shape)
        if self.model.shift_prior is None:
            return rolled, self
        priors = [*map(self.copies.delayed, self.model.shift_prior, lags)]
        return rolled, self.with_model(shift_prior=np.array(priors))

    def expect(self, signal: Array, noise_variance: float, *, exact: bool = False) -> Expectation:
        """Make one pass: the E-step."""
        hypothesis = self.hypothesis(signal, noise_variance)
        return self._expectation(signal, hypothesis, self.rows.reduce(batch_sums, hypothesis))

    def em_step(self, signal: Array, noise_variance: float) -> "GeneralStep":
        """Make one pass, and return the step of EM from here, with the loss before it."""
        hypothesis = self.hypothesis(signal, noise_variance)
        sums, variance = self.rows.reduce(batch_sums, hypothesis), hypothesis.variance
        found = self._expectation(signal, hypothesis, sums)
        gradient = (found.average - signal) / variance
        if self.model.spectrum is None or self.aligner._is_periodic(self.rows.n_features):
            step = em_direction(self.fourier, gradient, variance, found)
        else:
            step = self._solved_step(hypothesis, sums, gradient)
        signal, terms = signal + step, self._nuisance_terms(hypothesis, sums)
        model, growth = self.model.updated(terms, hypothesis.fourier)
        if model.gain_variance is not None:
            # The signal takes over the mean gain, as in parameter-expanded EM.
            excess = (sums.extra_gains / (sums.weights + 1e-6)).reshape(*signal.shape[:-1], 1)
            signal = signal + excess * (signal - signal.mean(axis=-1, keepdims=True))
        variance = (
            found.residual / signal.shape[-1] if model.spectrum is None else variance * growth
        )
        following = replace(self, model=model)
        return GeneralStep(signal, variance, -found.log_likelihood, following)

    def _solved_step(self, hypothesis: Hypothesis, sums: Sums, gradient: Array) -> Array:
        """Return EM's step where shifts do not commute with the noise's filter. No pass."""
        copies, scale = self.copies, self.rows.n_samples * hypothesis.variance

        def curved(vector: Array) -> Array:
            bank = copies.bank(vector.reshape(len(hypothesis.bank), -1))
            return copies.gather(hypothesis.weighted(bank * sums.cover)).ravel() + 1e-3 * vector

        curvature = LinearOperator((gradient.size,) * 2, curved, dtype=float)
        return cg(curvature, scale * gradient.ravel(), maxiter=30)[0].reshape(gradient.shape)

    def _expectation(self, signal: Array, hypothesis: Hypothesis, sums: Sums) -> Expectation:
        n_samples = self.rows.n_samples
        residuals = hypothesis.weighted(sums.pull - hypothesis.bank * sums.cover + sums.lift)
        terms = self._nuisance_terms(hypothesis, sums)
        if self.model.noise_ratios is not None:  # The classes' own levels have the same floor.
            sunk = hypothesis.variance * self.model.noise_ratios <= 2 * NOISE_FLOOR
            terms["noise_ratios"] = np.where(
                sunk, np.maximum(sums.ratio_terms, 0), sums.ratio_terms
            )
        log_prior, slopes, curvatures = self.model.with_priors(terms, hypothesis.fourier)
        # The gains' prior is fixed in absolute terms, so it takes its share out of the misfit.
        misfit = sums.misfit - 2 * np.sum(terms["gain_variance"][0])
        next_variance = hypothesis.variance * max(misfit, 0) / max(sums.weighted_dimension, 1e-300)
        information, coverage = self._information(sums, signal.ndim)
        return Expectation(
            log_likelihood=(sums.log_likelihood + log_prior) / n_samples,
            average=signal + self.copies.gather(residuals).reshape(signal.shape) / n_samples,
            residual=next_variance * signal.shape[-1],
            slopes=slopes / n_samples,
            curvatures=curvatures / n_samples,
            information=information,
            coverage=coverage,
            stretch=self._stretch(sums).reshape(signal.shape[:-1]),
            noise_slope=(misfit - sums.dimension) / (2 * n_samples),
            noise_share=self._noise_share(sums),
        )

    def _nuisance_terms(self, hypothesis: Hypothesis, sums: Sums) -> dict[str, tuple[Array, Array]]:
        """Return the slope and curvature in the logarithm of each of the model's parameters."""
        class_counts, none = sums.counts.sum(axis=1), (np.zeros(1), np.zeros(1))
        return {
            "weights": (class_counts, class_counts),
            "shift_prior": (sums.counts, sums.counts),
            "gain_variance": none if self.model.gain_variance is None else sums.gain_terms,
            "noise_ratios": sums.ratio_terms,
            "spare_dof": sums.dof_terms,
            "spectrum": none if hypothesis.spectrum is None else _spectrum_terms(hypothesis, sums),
        }

    def _information(self, sums: Sums, n_axes: int) -> tuple[Array, Array]:
        """Return the weight of a row at each frequency, and each sample's share of the most."""
        coverage = self.copies.coverage(sums.cover)
        # A sample or a class that no row reaches has no gradient, and needs a finite step.
        most = coverage.max(axis=1, keepdims=True) + 1e-6
        coverage, information = np.maximum(coverage / most, 1e-4), most / self.rows.n_samples
        information = information / self.noise_spectrum
        return (information, coverage) if n_axes == 2 else (information[0], coverage[0])

    def _stretch(self, sums: Sums) -> Array:
        if self.model.gain_variance is None:
            return np.zeros(len(sums.counts))
        return self.model.gain_variance * self.rows.n_samples / (sums.weights + 1e-6)

    def _noise_share(self, sums: Sums) -> float:
        dimension = max(sums.dimension / sums.n_rows, 1)
        share = dimension / max(self.fourier.size - 1, 1) * sums.n_rows / self.rows.n_samples
        dof = self.model.dof
        return share if dof is None else share * dof / (dof + dimension + 2)


class GeneralStep(NamedTuple):
    """All that is fitted under the general likelihood, between steps of EM."""

    signal: Array
    noise_variance: float
    loss: float
    likelihood: GeneralLikelihood

    def improved(self, most_steps: int, *, fit_noise: bool) -> "GeneralStep":
        """Take steps of EM, which cross orders of magnitude at once, while they gain much."""
        best = here = self._replace(loss=np.inf)
        for _ in range(most_steps):
            following = here.likelihood.em_step(here.signal, here.noise_variance)
            gain = best.loss - following.loss
            if gain > 0:
                best = here._replace(loss=following.loss)
            if not gain > 1e-3:
                break
            here = (
                following if fit_noise else following._replace(noise_variance=self.noise_variance)
            )
        return best


def _spectrum_terms(hypothesis: Hypothesis, sums: Sums) -> tuple[Array, Array]:
    """Return the slope and curvature in the log of the noise's power at each frequency."""
    assert hypothesis.spectrum is not None
    fourier = hypothesis.fourier
    copies, pulls = fourier.forward(hypothesis.bank), fourier.forward(sums.pull)
    # Rows are whole, so that the weight on a copy is the same at each of its samples.
    explained = (copies.conj() * (2 * pulls - sums.cover[:, :, :1] * copies)).real.sum(axis=(0, 1))
    ratios = (sums.power - explained) / (fourier.size * hypothesis.variance * hypothesis.spectrum)
    slopes = fourier.multiplicity / 2 * (ratios - sums.n_rows)
    if hypothesis.model.free_level:
        slopes[0] = 0
    return slopes, fourier.multiplicity / 2 * sums.n_rows
