"""The parts of a row model. Each holds its parameters, its sums over rows and its update."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from mrakit._geometry.quadrature import Quadrature
from mrakit._likelihood.phase import mean_length
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.posterior import Posterior
    from mrakit._likelihood.state import State
    from mrakit._likelihood.sums import Sums

Self = TypeVar("Self", bound="Part")
#: Moves an array that is shaped like the signals, (n_classes, size), as they were moved.
Move = Callable[[Array], Array]
#: The least noise variance that a likelihood is evaluated with. Less is lost to rounding.
NOISE_FLOOR = 1e-14
#: Steps of EM, which start a fit, keep gains from varying so much that they change sign. A poor
#: signal could then explain rows upside down, and would stay poor.
_MOST_EARLY_GAIN_VARIANCE = 0.1
#: How many rows each class is credited with, besides its own.
ROWS_OF_EVERY_CLASS = 0.5
#: How many rows' worth of the classes' common noise level each class starts from.
_ROWS_OF_COMMON_NOISE = 2.0


class Terms(NamedTuple):
    """A part's log prior, and the log posterior's slope and rough curvature in its coordinates."""

    log_prior: float = 0.0
    slope: Array = np.zeros(0)
    curvature: Array = np.zeros(0)


class Part:
    """Something that a fit learns besides the signals and the noise level. It never changes.

    Steps of EM call :meth:`updated`. A climb moves the :attr:`coordinates`, and holds a part that
    has none.
    """

    #: Its key in a model and in the sums of a pass.
    name: ClassVar[str]
    #: Whether the compiled kernel of the row model gives its density and its sums.
    is_compiled: ClassVar[bool] = False
    #: Whether a pass's gradient is that of its log-likelihood, to rounding.
    is_exact: ClassVar[bool] = True
    #: Whether its update needs the rows' residuals, which a climb does not compute.
    needs_residuals: ClassVar[bool] = False
    #: Whether rows are aligned to signals less their noise, so that none need be left out.
    denoises: ClassVar[bool] = False
    #: How far it lets a row's log-likelihood stray either way between nearly equal states.
    scatter: ClassVar[float] = 0.0

    @property
    def coordinates(self) -> Array:
        """Its parameters, flat and unbounded."""
        return np.zeros(0)

    @property
    def n_parameters(self) -> int:
        """The number of its free parameters."""
        return len(self.coordinates)

    def at(self: Self, coordinates: Array) -> Self:
        """Return the part at other coordinates."""
        return self

    def quadrature(self, rule: Quadrature, variance: float) -> Quadrature:
        """Return the rule that sums over a row's shift under this part, at a noise variance."""
        return rule

    def sums(self, posterior: "Posterior") -> Any:
        """Return what it needs of some rows, as numbers that add up over rows."""
        return 0.0

    def terms(self, state: "State", sums: "Sums") -> Terms:
        """Return the terms at a state, given the sums of a pass."""
        return Terms()

    def updated(self: Self, state: "State", sums: "Sums") -> Self:
        """Return the part after a step of EM."""
        return self

    def has_loss_of(self: Self, earlier: Self) -> bool:
        """Tell whether the losses before and after an update can be compared."""
        return True

    def with_classes(self: Self, classes: Array) -> Self:
        """Return the part for the listed classes."""
        return self

    def moved(self: Self, move: Move) -> Self:
        """Return the part for signals that were moved."""
        return self

    def resumed(self: Self, earlier: Self) -> Self:
        """Return this first guess, improved by a part of its kind from a fit of the same rows."""
        return self


@dataclass(frozen=True)
class Positive(Part):
    """Positive numbers, with a weak log-normal prior that keeps them finite."""

    values: Array
    #: The mean and the standard deviation of their logarithms.
    prior: ClassVar[tuple[float, float]]

    @property
    def coordinates(self) -> Array:
        return np.log(self.values).ravel()

    def at(self, coordinates: Array) -> Any:
        values = np.exp(np.clip(coordinates, -50, 25))
        return replace(self, values=values.reshape(self.values.shape))

    def terms(self, state: "State", sums: "Sums") -> Terms:
        """Add the prior to the part's sums: the slope and information in the logarithms."""
        (center, std), (slope, information) = self.prior, sums.parts[self.name]
        scores = (self.coordinates - center) / std
        return Terms(-float(scores @ scores) / 2, slope - scores / std, information + std**-2)

    def updated(self, state: "State", sums: "Sums") -> Any:
        _, slope, curvature = self.terms(state, sums)
        return self.at(self.coordinates + np.log(np.clip(1 + slope / curvature, 0.2, 5)))

    def resumed(self, earlier: "Positive") -> Any:
        return replace(self, values=earlier.values[:1])


@dataclass(frozen=True)
class Probabilities(Part):
    """Probabilities along the last axis, under a symmetric Dirichlet prior."""

    values: Array

    @property
    def coordinates(self) -> Array:
        return np.log(self.values).ravel()

    @property
    def n_parameters(self) -> int:
        return int(self.values.size - self.values[..., 0].size)

    @property
    def pseudocount(self) -> float:
        """The rows that the prior adds to each outcome."""
        raise NotImplementedError

    def counts(self, sums: "Sums") -> Array:
        """Return the expected number of rows with each outcome."""
        raise NotImplementedError

    def at(self, coordinates: Array) -> Any:
        values = softmax(coordinates.reshape(self.values.shape), axis=-1)
        return replace(self, values=np.maximum(values, 1e-100))

    def terms(self, state: "State", sums: "Sums") -> Terms:
        counts = self.counts(sums) + self.pseudocount
        expected = self.values * counts.sum(axis=-1, keepdims=True)
        log_prior = self.pseudocount * float(np.log(self.values * self.values.shape[-1]).sum())
        return Terms(log_prior, (counts - expected).ravel(), expected.ravel())

    def updated(self, state: "State", sums: "Sums") -> Any:
        return self.at(np.log(self.counts(sums) + self.pseudocount))


class ClassWeights(Probabilities):
    """The probability of each class: (n_classes,)."""

    name, is_compiled, pseudocount = "weights", True, ROWS_OF_EVERY_CLASS

    def counts(self, sums: "Sums") -> Array:
        return sums.counts.sum(axis=1)

    def with_classes(self, classes: Array) -> "ClassWeights":
        """Share out the weight of a class that is listed twice."""
        weights = self.values[classes] / np.bincount(classes)[classes]
        return ClassWeights(weights / weights.sum())


class NoiseRatios(Positive):
    """A factor on each class's noise variance, and on that of its gains: (n_classes,)."""

    name, is_compiled, n_parameters = "noise_ratios", True, 0

    def sums(self, posterior: "Posterior") -> Array:
        misfits, dimensions = posterior.misfits, posterior.dimensions.sum(axis=0)
        return np.array([misfits - dimensions, dimensions]) / 2

    def terms(self, state: "State", sums: "Sums") -> Terms:
        slope, information = sums.parts[self.name]
        slope = np.where(state.variance * self.values > 2 * NOISE_FLOOR, slope, slope.clip(0))
        halves = np.full(len(slope), _ROWS_OF_COMMON_NOISE * state.geometry.row_fourier.size / 2)
        prior = about_geometric_mean(self.values, halves)
        return Terms(prior.log_prior, prior.slope + slope, prior.curvature + information)

    def updated(self, state: "State", sums: "Sums") -> "NoiseRatios":
        _, slope, curvature = self.terms(state, sums)
        factors = np.maximum(1 + slope / curvature, 1e-4)
        # What they have in common goes to the noise level.
        return self.at(np.log(self.values * factors / np.average(factors, weights=curvature)))

    def with_classes(self, classes: Array) -> "NoiseRatios":
        return NoiseRatios(self.values[classes])


@dataclass(frozen=True)
class Gains(Positive):
    """The variance of each class's gains, which are normal: (n_classes,)."""

    #: Their mean, which is 1 until a finished fit rescales its signals.
    means: Array | None = None
    name, is_compiled, prior = "gains", True, (np.log(0.1), 3.0)

    def sums(self, posterior: "Posterior") -> Array:
        resolved = np.sum(posterior.proba * (1 - posterior.unresolved_share), axis=(0, 2))
        spread = np.sum(posterior.weights * posterior.extra_gain**2, axis=(0, 2)) / self.values
        return np.array([spread - resolved, resolved]) / 2

    def updated(self, state: "State", sums: "Sums") -> "Gains":
        most = _MOST_EARLY_GAIN_VARIANCE / state.model.class_ratios
        return replace(self, values=np.minimum(super().updated(state, sums).values, most))

    def with_classes(self, classes: Array) -> "Gains":
        return replace(self, values=self.values[classes])


@dataclass(frozen=True)
class Phases(Positive):
    """How closely the rows' signs or phases gather about 1, as a von Mises concentration: (1,)."""

    name, is_exact, prior = "phases", False, (0.0, 3.0)

    def sums(self, posterior: "Posterior") -> Array:
        is_complex, n_rows, kappa = posterior.model.is_complex, len(posterior.proba), self.values
        length = mean_length(kappa, is_complex=is_complex)
        slope = np.sum(posterior.proba * np.real(posterior.phase)) - n_rows * length
        variance = np.maximum(1 - length**2 - is_complex * length / kappa, 0)
        return np.array([kappa * slope, n_rows * kappa**2 * variance])


def about_geometric_mean(variances: Array, halves: Array) -> Terms:
    """Return the prior that credits each variance with ``2 halves`` numbers at their common level.

    It keeps any one of them from reaching zero.
    """
    logs = np.log(variances)
    ratios = halves * np.exp(np.average(logs, weights=halves) - logs)
    slope = ratios - ratios.sum() * halves / halves.sum()
    return Terms(float(np.sum(halves - ratios)), slope, ratios)
