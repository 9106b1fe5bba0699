"""The parameters of the observation model, and their unbounded coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from mrakit._fourier import Fourier
from mrakit._likelihood.autoregression import spectrum_of
from mrakit._likelihood.spikes import Spikes
from mrakit._typing import Array

# Weak priors keep every parameter finite when the rows push it to a bound. Each of these is the
# centre and the standard deviation of a logarithm.
_GAIN_VARIANCE_PRIOR = (np.log(0.1), 3.0)
_DOF_PRIOR = (np.log(10.0), 2.0)
_CONCENTRATION_PRIOR = (0.0, 3.0)
#: Steps of EM, which start a fit, keep gains from varying so much that they change sign. A poor
#: signal could then explain rows upside down, and would stay poor.
_MOST_EARLY_GAIN_VARIANCE = 0.1
#: How many rows' worth of evenly spread shifts a learnt distribution starts from.
_ROWS_OF_UNIFORM_SHIFTS = 5.0
#: How many rows each class is credited with, besides its own.
_ROWS_OF_EVERY_CLASS = 0.5
#: How many rows' worth of the classes' common noise level each class starts from.
_ROWS_OF_COMMON_NOISE = 2.0

#: The parameters that are fitted as coordinates, in their order.
FITTED = (
    "weights",
    "shift_prior",
    "gain_variance",
    "noise_ratios",
    "spare_dof",
    "spectrum",
    "phase_concentration",
)


@dataclass(frozen=True)
class Model:
    """How rows arise from signals. All is in standard units, and None turns an option off.

    A row of class ``k`` is ``gain * phase * copy + level + pattern + noise``, on the samples that
    are present. The shift, class, gain, phase, level and own noise variance are integrated out.
    """

    #: Whether each row's level is its own, with a flat prior.
    free_level: bool = False
    #: Whether rows that are constant are ignored, like those that are all NaN.
    ignores_constant: bool = False
    #: Whether rows may lack samples.
    allows_gaps: bool = False
    #: The probability of each class: (n_classes,).
    weights: Array | None = None
    #: The probability of each candidate shift: (n_classes, n_candidates).
    shift_prior: Array | None = None
    #: The variance of the gains, which are normal: (n_classes,).
    gain_variance: Array | None = None
    #: Their mean, which is 1 until a finished fit rescales its signals: (n_classes,).
    gain_mean: Array | None = None
    #: A factor on each class's noise variance, and on that of its gains: (n_classes,).
    noise_ratios: Array | None = None
    #: The rows' noise variances are inverse chi-squared, with the sum of these degrees of freedom.
    least_dof: float = 0.0
    spare_dof: Array | None = None
    #: The noise's power at each Fourier coefficient, with mean 1.
    spectrum: Array | None = None
    #: Or, where rows do not wrap, the filters that make the noise white.
    autoregression: Array | None = None
    spikes: Spikes | None = None
    #: How closely the rows' signs or phases gather about 1, as a von Mises concentration: (1,).
    phase_concentration: Array | None = None
    #: Whether channels are pairs, of a real and an imaginary part.
    is_complex: bool = False
    #: What every row has in the same place, and the variance that it adds to each channel's signal.
    pattern: Array | None = None
    pattern_variance: Array | float = 0.0

    @property
    def fitted(self) -> dict[str, Array]:
        """The parameters that are in use, by name."""
        return {name: getattr(self, name) for name in FITTED if getattr(self, name) is not None}

    @cached_property
    def is_plain(self) -> bool:
        """Whether no option is on: white noise, and nothing but a shift to each row."""
        is_marked = self.free_level or self.ignores_constant or self.allows_gaps
        parts = (self.autoregression, self.spikes, self.pattern)
        return not (is_marked or self.fitted or any(part is not None for part in parts))

    @property
    def is_colored(self) -> bool:
        """Whether the noise's spectrum is fitted."""
        return self.spectrum is not None or self.autoregression is not None

    @property
    def hides_power(self) -> bool:
        """Whether the cleaned rows' power spectrum says little of the signal's."""
        has_pattern = self.pattern is not None and bool(self.pattern.any())
        return self.is_colored or self.is_complex or has_pattern

    def row_spectrum(self, fourier: Fourier) -> Array | float:
        """Return the noise's relative power at each coefficient of a row."""
        if self.autoregression is not None:
            return spectrum_of(fourier, self.autoregression)
        return 1.0 if self.spectrum is None else self.spectrum

    @property
    def dof(self) -> float | None:
        """The degrees of freedom of the rows' noise variances, or None if they share one."""
        return None if self.spare_dof is None else self.least_dof + float(self.spare_dof[0])

    @property
    def class_weights(self) -> Array:
        """The probability of each class, of which there may be just one."""
        return np.ones(1) if self.weights is None else self.weights

    @property
    def class_ratios(self) -> Array:
        """Each class's factor on the noise variance, even if they share one."""
        return np.ones_like(self.class_weights) if self.noise_ratios is None else self.noise_ratios

    def class_counts(self, n_rows: int) -> Array:
        """Return how many of so many rows the weights give to each class."""
        weights = self.class_weights
        return weights * (n_rows + _ROWS_OF_EVERY_CLASS * len(weights)) - _ROWS_OF_EVERY_CLASS

    def with_classes(self, classes: Array) -> "Model":
        """Return the model of the listed classes. One that is listed twice shares its weight."""
        weights = self.class_weights[classes] / np.bincount(classes)[classes]
        own = self.fitted.keys() & {"shift_prior", "gain_variance", "noise_ratios"}
        changes = {name: getattr(self, name)[classes] for name in own}
        return replace(self, weights=weights / weights.sum(), **changes)

    def coordinates(self) -> Array:
        """Return the logarithms of the parameters, end to end."""
        return np.log(np.concatenate([np.zeros(0), *map(np.ravel, self.fitted.values())]))

    def at(self, coordinates: Array, fourier: Fourier) -> "Model":
        """Return the model at other coordinates. ``fourier`` is that of a row."""
        changes = {}
        for name, old in self.fitted.items():
            logs, coordinates = coordinates[: old.size].reshape(old.shape), coordinates[old.size :]
            if name == "spectrum":
                logs = self._tied(logs, fourier)
                logs = logs - logsumexp(logs, b=fourier.multiplicity / fourier.size)
            new = softmax(logs, axis=-1) if name in FITTED[:2] else np.exp(np.clip(logs, -50, 25))
            changes[name] = np.maximum(new, 1e-100)
        return replace(self, **changes)

    def with_priors(
        self, terms: dict[str, tuple[Array, Array]], fourier: Fourier
    ) -> tuple[float, Array, Array]:
        """Return the log prior, and the log posterior's slopes and curvatures in the coordinates.

        ``terms`` holds the log-likelihood's slope and curvature in each parameter's logarithm,
        with no regard to the constraints on their sums.
        """
        total, slopes, curvatures = 0.0, [np.zeros(0)], [np.zeros(0)]
        for name, values in self.fitted.items():
            value, slope, curvature = _log_prior(name, values, fourier)
            slope, curvature = slope + terms[name][0], curvature + terms[name][1]
            if name in FITTED[:2]:
                curvature = values * slope.sum(axis=-1, keepdims=True)
                slope = slope - curvature
            elif name == "spectrum":
                slope = slope - slope.sum() * values * fourier.multiplicity / fourier.size
                slope, means = self.pooled(slope, fourier.n_channels), self._hidden(fourier)
                slope[means], slope[means + 1] = 0, slope[means] + slope[means + 1]
            total += value
            slopes.append(slope.ravel())
            curvatures.append(curvature.ravel())
        return total, np.concatenate(slopes), np.concatenate(curvatures)

    def updated(
        self, terms: dict[str, tuple[Array, Array]], fourier: Fourier
    ) -> tuple["Model", float]:
        """Return the model after a step of EM, and the factor that its spectrum grew by."""
        steps, growth = [np.zeros(0)], 1.0
        for name, values in self.fitted.items():
            _, slope, curvature = _log_prior(name, values, fourier)
            slope, curvature = slope + terms[name][0], curvature + terms[name][1]
            if name in FITTED[:2]:
                new = slope
            elif name == "spectrum":
                new = self._tied(values * np.maximum(1 + slope / curvature, 1e-4), fourier)
                growth = float(new @ fourier.multiplicity / fourier.size)
            elif name == "noise_ratios":  # What they have in common goes to the noise level.
                factors = np.maximum(1 + slope / curvature, 1e-4)
                new = values * factors / np.average(factors, weights=curvature)
            else:
                new = values * np.clip(1 + slope / curvature, 0.2, 5)
                if name == "gain_variance":
                    new = np.minimum(new, _MOST_EARLY_GAIN_VARIANCE / self.class_ratios)
            steps.append(np.log(new).ravel())
        return self.at(np.concatenate(steps), fourier), growth

    def pooled(self, values: Array, n_channels: int) -> Array:
        """Give the two parts of each complex channel their mean: a phase mixes their noise."""
        if not self.is_complex:
            return values
        return (
            values.reshape(n_channels // 2, 2, -1)
            .mean(axis=1)
            .repeat(2, axis=0)
            .reshape(values.shape)
        )

    def _tied(self, values: Array, fourier: Fourier) -> Array:
        """Free levels hide the noise at frequency zero, so take it for that at the next."""
        values, means = self.pooled(values, fourier.n_channels).copy(), self._hidden(fourier)
        values[means] = values[means + 1]
        return values

    def _hidden(self, fourier: Fourier) -> Array:
        return np.flatnonzero(fourier.is_mean & self.free_level & (fourier.grid.size > 1))


def _log_prior(name: str, values: Array, fourier: Fourier) -> tuple[float, Array, Array]:
    """Return a parameter's log prior, and its slope and curvature in the logarithm."""
    logs, ones = np.log(values), np.ones_like(values)
    if name in FITTED[:2]:
        count = _ROWS_OF_UNIFORM_SHIFTS / values.shape[-1]
        count = _ROWS_OF_EVERY_CLASS if name == "weights" else count
        return count * float(np.sum(logs + np.log(values.shape[-1]))), count * ones, ones
    if name in ("spectrum", "noise_ratios"):
        # A row or two of noise at the geometric mean, so that no power can reach zero.
        of_classes = _ROWS_OF_COMMON_NOISE * fourier.size * ones
        halves = (fourier.multiplicity if name == "spectrum" else of_classes) / 2
        ratios = halves * np.exp(np.average(logs, weights=halves) - logs)
        return float(np.sum(halves - ratios)), ratios - ratios.sum() * halves / halves.sum(), ratios
    center, std = {"gain_variance": _GAIN_VARIANCE_PRIOR, "spare_dof": _DOF_PRIOR}.get(
        name, _CONCENTRATION_PRIOR
    )
    scores = (logs - center) / std
    return -float(scores @ scores) / 2, -scores / std, ones / std**2
