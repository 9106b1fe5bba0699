"""Noise that is correlated within a row.

A filter makes it white. Filters commute with shifts, so a filtered row is a copy of the filtered
signal, and the rest of the likelihood is that of white noise.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import logsumexp

from mrakit._engine import Frame
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Block, Comparison
from mrakit._geometry.isotropy import round_part
from mrakit._likelihood.noise import autoregression as ar
from mrakit._likelihood.noise.base import Aligning, Noise, Survey
from mrakit._likelihood.parts import Terms, about_geometric_mean
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.hypothesis import Hypothesis
    from mrakit._likelihood.posterior import Posterior
    from mrakit._likelihood.state import State
    from mrakit._likelihood.sums import Sums

#: Weights whose logarithms err by this mean square raise an estimate's variance by the same share.
_HARMLESS = 2.5e-3
#: With fewer rows, their shifts and gains can fit one frequency exactly, whose noise then vanishes.
_FEWEST_ROWS = 32


class Colored(Noise):
    """``noise_model="colored"``: any spectrum in many rows that wrap, else an autoregression."""

    name, attributes = "colored", ("noise_spectrum_",)

    @classmethod
    def first_guess(cls, survey: Survey) -> Noise:
        """Take all the power for noise: no frequency then counts for more than it deserves."""
        fourier, model, rows = survey.geometry.row_fourier, survey.model, survey.moments.rows
        if survey.geometry.support.is_isotropic:
            if model.allows_gaps:
                raise ValueError("With rotations, noise_model='colored' takes no missing samples.")
            return RoundSpectrum.of(survey.moments.power, fourier, model.free_level)
        wraps = survey.geometry.support.is_periodic
        are_few = survey.geometry.space.is_delay and rows.n_samples < _FEWEST_ROWS
        if wraps and not (model.allows_gaps or are_few):
            power = survey.moments.power
            spectrum = Spectrum(power, fourier, model.free_level, model.is_complex)
            return spectrum.at(np.log(power + 1e-6 * power.mean() + 1e-300))
        count = max(2**17 // rows.n_features, 8)
        order = ar.order_for(fourier, survey.rows.sample(count) if survey.has_gaps else None)
        products = ar.lagged_products(fourier, fourier.centered(rows.sample(count)), order)
        return Autoregression.fitted_to(products, wraps=wraps, is_complex=model.is_complex)

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry, frame: Frame) -> Noise | None:
        if (filters := saved.get("autoregression")) is not None:
            kind = Autoregression if saved.get("first_samples_count") else ConditionalAutoregression
            return kind(filters, geometry.support.is_periodic)
        if (power := saved["noise_spectrum_"]) is None:
            return None
        spectrum = RoundSpectrum if geometry.support.is_isotropic else Spectrum
        return spectrum(power, geometry.row_fourier, saved.get("level") is not None)


@dataclass(frozen=True)
class Spectrum(Colored):
    """The noise's power at each Fourier coefficient of a row, with mean 1."""

    power: Array
    fourier: Fourier
    #: Free levels hide the noise at frequency zero, which is then taken for that at the next.
    free_level: bool
    is_complex: bool = False

    def saved(self, fourier: Fourier, frame: Frame) -> dict[str, Any]:
        return {"noise_spectrum_": self.power}

    @property
    def coordinates(self) -> Array:
        return np.log(self.power)

    @property
    def n_parameters(self) -> int:
        return len(self.power) - 1

    def at(self, coordinates: Array) -> "Spectrum":
        logs = self._tied(coordinates)
        logs = logs - logsumexp(logs, b=self.fourier.multiplicity / self.fourier.size)
        return replace(self, power=np.exp(np.clip(logs, -50, 25)))

    def resumed(self, earlier: Any) -> "Spectrum":
        return self.at(np.log(earlier.row_spectrum(self.fourier)))

    def whitened_rows(self, fourier: Fourier, rows: Array) -> tuple[Array, None]:
        return self.whitened(fourier, rows), None

    def whitened(self, fourier: Fourier, signals: Array) -> Array:
        return fourier.inverse(fourier.forward(signals) * self._seen**-0.5)

    def whitened_transposed(self, fourier: Fourier, gradients: Array) -> Array:
        return self.whitened(fourier, gradients)

    def log_jacobian(self, block: Block, rejected: Array | None) -> float:
        return -float(self.fourier.multiplicity @ np.log(self._seen)) / 2

    def spectrum(self, geometry: Geometry) -> Array:
        return self.power

    def row_spectrum(self, fourier: Fourier) -> Array:
        return self.power

    def sums(self, posterior: "Posterior") -> Array:
        """Sum the power of the whitened residuals: ``|y|² - 2 Re(ȳ E[g x]) + E[g² |x|²]``."""
        fourier, copies, rows = self.fourier, posterior.bank.copies, posterior.block.values
        spectra = fourier.forward(rows)
        expected = fourier.forward(posterior.expected(posterior.weights, posterior.bank))
        power = posterior.class_weights.sum(axis=1) @ np.abs(spectra) ** 2
        power -= 2 * np.sum((spectra.conj() * expected).real, axis=0)
        return power + copies.power(fourier, posterior.quadratic, posterior.bank.values)

    def terms(self, state: "State", sums: "Sums") -> Terms:
        fourier, hidden = self.fourier, self._hidden
        log_prior, slope, curvature = self._free_terms(state, sums)
        slope = slope - slope.sum() * self.power * fourier.multiplicity / fourier.size
        slope = pooled(slope, fourier.n_channels, is_complex=self.is_complex).copy()
        slope[hidden], slope[hidden + 1] = 0, slope[hidden] + slope[hidden + 1]
        return Terms(log_prior, slope, curvature)

    def updated(self, state: "State", sums: "Sums") -> "Spectrum":
        return self.at(np.log(self._next_power(state, sums)))

    def next_variance(self, state: "State", sums: "Sums", of_white: float) -> float:
        mean = self._next_power(state, sums) @ self.fourier.multiplicity / self.fourier.size
        return float(state.variance * mean)

    def _next_power(self, state: "State", sums: "Sums") -> Array:
        """Scale by the slope's positive terms over its negative ones, which cannot overshoot."""
        _, slope, curvature = self._free_terms(state, sums)
        negative = self.fourier.multiplicity * (curvature.sum() / self.fourier.size)
        return self._tied(self.power * np.maximum(1 + slope / negative, 1e-4))

    def _free_terms(self, state: "State", sums: "Sums") -> Terms:
        """Return the terms with no regard to the constraints."""
        fourier, halves = self.fourier, self.fourier.multiplicity / 2
        slope = halves * (sums.parts[self.name] / (fourier.size * state.variance) - sums.n_rows)
        slope[fourier.is_mean & self.free_level] = 0
        prior = about_geometric_mean(self.power, halves)
        return Terms(prior.log_prior, prior.slope + slope, prior.curvature + halves * sums.n_rows)

    def _tied(self, values: Array) -> Array:
        values = pooled(values, self.fourier.n_channels, is_complex=self.is_complex).copy()
        values[self._hidden] = values[self._hidden + 1]
        return values

    @cached_property
    def _seen(self) -> Array:
        return np.where(self.free_level & self.fourier.is_mean, 1, self.power)

    @property
    def _hidden(self) -> Array:
        return np.flatnonzero(self.fourier.is_mean & self.free_level & (self.fourier.grid.size > 1))


@dataclass(frozen=True)
class RoundSpectrum(Spectrum):
    """A power that depends on the frequency's magnitude alone, for images that turn.

    Steps of EM set it to that of the residuals on the disc, and a climb holds it.
    """

    needs_residuals = True

    @classmethod
    def of(cls, power: Array, fourier: Fourier, free_level: bool) -> "RoundSpectrum":
        """Return the round part of a spectrum. A disc cannot tell its first value from the next."""
        power = np.where(fourier.is_mean, np.roll(power, -1), power)
        power = round_part(fourier, power) + 1e-4 * power.mean() + 1e-300
        return cls(power / np.average(power, weights=fourier.multiplicity), fourier, free_level)

    @property
    def coordinates(self) -> Array:
        return np.zeros(0)

    @property
    def n_parameters(self) -> int:
        return self.fourier.n_channels * max(self.fourier.shape)

    def at(self, coordinates: Array) -> "RoundSpectrum":
        return self

    def resumed(self, earlier: Any) -> "RoundSpectrum":
        return self.of(earlier.row_spectrum(self.fourier), self.fourier, self.free_level)

    def sums(self, posterior: "Posterior") -> Any:
        if not posterior.hypothesis.has_residuals:
            return 0.0
        # Whitened residuals have a flat spectrum, which the disc's edge does not distort.
        expected = posterior.expected(posterior.proba, posterior.bank)
        spectra = self.fourier.forward(posterior.covered * posterior.block.values - expected)
        return posterior.class_weights.sum(axis=1) @ np.abs(spectra) ** 2

    def terms(self, state: "State", sums: "Sums") -> Terms:
        return Terms()

    def updated(self, state: "State", sums: "Sums") -> "RoundSpectrum":
        power = self._corrected(sums)
        return replace(self, power=power / np.average(power, weights=self.fourier.multiplicity))

    def next_variance(self, state: "State", sums: "Sums", of_white: float) -> float:
        return of_white * float(
            np.average(self._corrected(sums), weights=self.fourier.multiplicity)
        )

    def _corrected(self, sums: "Sums") -> Array:
        if not np.ndim(whitened := sums.parts[self.name]):
            return self.power
        return self.power * self.of(whitened, self.fourier, self.free_level).power


@dataclass(frozen=True)
class Autoregression(Colored):
    """The prediction errors of the samples that have all their predecessors, and the rest as is.

    That is Vecchia's (1988) factorisation of the density, with each sample conditioned on the full
    order or on nothing. Each channel becomes two with complementary gaps. The second alone would
    leave the filter's null space undetermined in the signal.
    """

    #: (n_axes, n_channels, order + 1)
    filters: Array
    wraps: bool
    is_complex: bool = False
    needs_residuals = True

    @classmethod
    def fitted_to(cls, products: Array, *, wraps: bool, is_complex: bool) -> "Autoregression":
        """Return the process with some lagged products."""
        each = [pooled(along, len(along), is_complex=is_complex) for along in products]
        return cls(ar.yule_walker(np.array(each)), wraps, is_complex)

    def saved(self, fourier: Fourier, frame: Frame) -> dict[str, Any]:
        power = self.row_spectrum(fourier)
        power = power / np.average(power, weights=fourier.multiplicity)
        return {
            "noise_spectrum_": power,
            "autoregression": self.filters,
            "first_samples_count": True,
        }

    @property
    def n_parameters(self) -> int:
        return self.filters.size

    def resumed(self, earlier: Any) -> "Autoregression":
        is_alike = np.shape(getattr(earlier, "filters", ())) == self.filters.shape
        return replace(self, filters=earlier.filters) if is_alike else self

    def whitened_rows(self, fourier: Fourier, rows: Array) -> tuple[Array, Array | None]:
        errors = ar.prediction_errors(fourier, self.filters, rows, "gap")
        first = np.where(np.isnan(errors), self._scaled(fourier, rows), np.nan)
        return np.hstack([first, errors]), np.array([self._scales, self.filters.sum(2).prod(0)])

    def whitened(self, fourier: Fourier, signals: Array) -> Array:
        errors = ar.prediction_errors(fourier, self.filters, signals, self._mode)
        return np.hstack([self._scaled(fourier, signals), errors])

    def whitened_transposed(self, fourier: Fourier, gradients: Array) -> Array:
        first, errors = np.split(gradients, 2, axis=1)
        errors = ar.prediction_errors_transposed(fourier, self.filters, errors, self._mode)
        return self._scaled(fourier, first) + errors

    def log_jacobian(self, block: Block, rejected: Array | None) -> Array:
        logs = np.append(np.log(self._scales), np.log(self.filters[..., 0]).sum(axis=0))
        jacobian = np.tensordot(logs, block.counts, 1)
        if not block.is_centered:
            return jacobian
        # The filter changes the norm of the level that is integrated out.
        counts = block.counts.reshape(2, -1, *block.counts.shape[1:]).sum(axis=0)
        ratios = (block.pooled(block.counts, power=2) + 1e-9) / (counts + 1e-9)
        return jacobian - np.log(ratios).sum(axis=0) / 2

    def spectrum(self, geometry: Geometry) -> Array:
        return self.row_spectrum(geometry.fourier)

    def row_spectrum(self, fourier: Fourier) -> Array:
        if fourier not in self._spectra:
            self._spectra[fourier] = ar.spectrum_of(fourier, self.filters)
        return self._spectra[fourier]

    def sums(self, posterior: "Posterior") -> Any:
        if not posterior.hypothesis.has_residuals:
            return 0.0
        weights, fourier = posterior.class_weights.sum(axis=1), posterior.hypothesis.fourier
        rows = np.sqrt(weights[:, None], dtype=posterior.residuals.dtype) * posterior.residuals
        return ar.lagged_products(fourier, rows, self.filters.shape[2] - 1, posterior.raw.mask)

    def solver(self, fourier: Fourier, coverage: Array) -> Callable[[Array], Array] | None:
        if self.wraps or len(fourier.shape) > 1:
            return None
        head, errors = map(fourier.split, np.split(coverage, 2, axis=1))
        bands = ar.normal_bands(self.filters, head * self._scales[:, None] ** 2, errors)
        factor = cholesky_banded(bands, lower=True, check_finite=False), True
        return lambda a: cho_solve_banded(factor, a.ravel(), check_finite=False).reshape(a.shape)

    def updated(self, state: "State", sums: "Sums") -> "Autoregression":
        """Keep a filter that is as good as the new one, which would whiten all rows again."""
        new = self.fitted_to(sums.parts[self.name], wraps=self.wraps, is_complex=self.is_complex)
        logs = np.log(new.spectrum(state.geometry) / self.spectrum(state.geometry))
        return new if np.mean(logs**2) > _HARMLESS else self

    def next_variance(self, state: "State", sums: "Sums", of_white: float) -> float:
        """Return the residuals' own variance, to which the filters are scaled."""
        if not np.ndim(products := sums.parts[self.name]):
            return state.variance
        return float(products[0, :, 0].sum() / sums.row_coverage.sum())

    def variance_information(self, dimension: float) -> float:
        return 0.0

    def _scaled(self, fourier: Fourier, values: Array) -> Array:
        return (fourier.split(values) * self._scales[:, None]).reshape(values.shape)

    @cached_property
    def _scales(self) -> Array:
        """One over the standard deviation of each channel's noise."""
        return ar.variances_of(self.filters) ** -0.5

    @cached_property
    def _spectra(self) -> dict[Fourier, Array]:
        return {}

    @property
    def _mode(self) -> str:
        return "wrap" if self.wraps else "edge"


class ConditionalAutoregression(Autoregression):
    """The density of models that version 1.1.0 saved. No fit uses it.

    Only the prediction errors are compared with copies. A row's first samples are white noise of
    the row's own variance, whatever its shift, and its baseline is that of its plain mean.
    """

    def whitened_rows(self, fourier: Fourier, rows: Array) -> tuple[Array, Array | None]:
        return ar.prediction_errors(fourier, self.filters, rows, "gap"), None

    def whitened(self, fourier: Fourier, signals: Array) -> Array:
        return ar.prediction_errors(fourier, self.filters, signals, "edge")

    def log_jacobian(self, block: Block, rejected: Array | None) -> Array:
        return np.tensordot(np.log(self.filters[..., 0]).sum(axis=0), block.counts, 1)

    def aligning(self, hypothesis: "Hypothesis", inner: Aligning) -> Aligning:
        return lambda *rows: map(self._with_first_samples, inner(*rows))

    @staticmethod
    def _with_first_samples(posterior: "Posterior") -> "Posterior":
        raw = posterior.raw
        n_samples, n_errors = (each.counts.sum(axis=0).ravel() for each in (raw, posterior.block))
        variances = np.sum(raw.deviations**2, axis=1, dtype=float) / n_samples + 1e-30
        posterior.log_likelihood -= (n_samples - n_errors) / 2 * (1 + np.log(2 * np.pi * variances))
        posterior.baseline = posterior.baseline_in(Comparison(raw, posterior.raw_bank))
        return posterior


def pooled(values: Array, n_channels: int, *, is_complex: bool) -> Array:
    """Give the two parts of each complex channel their mean: a phase mixes their noise."""
    if not is_complex:
        return values
    pairs = values.reshape(n_channels // 2, 2, -1)
    return pairs.mean(axis=1).repeat(2, axis=0).reshape(values.shape)
