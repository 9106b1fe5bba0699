"""A data set with what is known of it before a method runs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Rows, rows_of
from mrakit._engine.layout import Layout
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.averages import Average
from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.state import State
from mrakit._solvers.leave_one_out import leave_one_out
from mrakit._solvers.start import Start
from mrakit._typing import Array


@dataclass(frozen=True)
class Problem:
    """A data set to be fitted under the plain model. It never changes.

    All is in its standard units, and is computed when first needed.
    """

    rows: Rows
    geometry: Geometry
    moments: Moments
    #: The user's noise variance, or None if it is to be estimated.
    given_variance: float | None = None
    #: The way back to the user's rows, and the aligner that made the geometry.
    layout: Layout = field(default=Layout(()))
    aligner: Any = None
    most_passes: int = Likelihood.most_passes

    @classmethod
    def of(cls, rows: Rows, geometry: Geometry) -> "Problem":
        """Return the problem of some rows whose noise is not known."""
        return Problem(rows, geometry, Moments(rows, geometry.row_fourier))

    @property
    def fourier(self) -> Fourier:
        """The DFT of a row."""
        return self.geometry.row_fourier

    @property
    def plain(self) -> "Problem":
        """The rows cleaned for methods that know only the plain model, in the same units."""
        return self

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the rows."""
        return Likelihood(self.rows, self.moments, self.most_passes)

    @cached_property
    def blank(self) -> State:
        """The geometry and the model of a likelihood fit, with its parts at their first guess."""
        return State(self.geometry, np.zeros(self.geometry.fourier.size), 1.0)

    @property
    def fits_noise(self) -> bool:
        """Whether a fit refines the noise level. The plain model's start does so with more care."""
        return False

    @cached_property
    def start(self) -> Start:
        """Signals to start a fit from."""
        return Start(self.likelihood, self.geometry, self.given_variance)

    @cached_property
    def noise_variance(self) -> float:
        """The variance of one sample's noise, given or estimated."""
        return self.start.noise_variance if self.given_variance is None else self.given_variance

    @cached_property
    def torus(self) -> PhaseTorus:
        """The signals with the power spectrum that the rows show at a rough alignment."""
        return self.torus_at(self.start.rough)

    @property
    def sampling_error(self) -> float:
        """The squared error of an average with known shifts."""
        return self.noise_variance * self.rows.n_features / self.rows.n_samples

    @property
    def negligible_loss(self) -> float:
        """A change in the loss of aligning and averaging that is not worth a pass."""
        return 0.0

    @property
    def spread(self) -> float:
        """The variance of the samples, about the grand mean or the rows' own if that is more."""
        energy, length = self.moments.energy, self.rows.n_features
        n_free = max(length - self.fourier.n_channels, 1)
        return max(energy / length, (energy - self.moments.energy_of_means) / n_free)

    @property
    def dimension(self) -> float:
        """How many numbers the likelihood sees of a row, on average."""
        return self.rows.n_features

    def average(self, template: Array) -> Average:
        """Align each row to the template, and average. One pass."""
        return self.geometry.averager.average(self.moments, template)

    def average_at(self, shifts: Array) -> Average:
        """Undo these shifts, and average."""
        return self.geometry.averager.average_at(self.moments, shifts)

    def torus_at(self, signal: Array) -> PhaseTorus:
        """Return the signals with the power spectrum that rows aligned to a signal show."""
        return self.geometry.averager.torus_about(self.moments, signal, self.noise_variance)

    def centered(self, signal: Array) -> Array:
        """Return a start from which the shifts reach the rows."""
        return self.plain.geometry.averager.centered_start(self.plain.moments, signal)

    def random_start(self, generator: np.random.Generator) -> Array:
        """Return a start with the rows' power spectrum and random phases."""
        return self.centered(replace(self.torus, mean=0.0).random_point(generator))

    def state_at(self, signal: Array) -> State:
        """Return the state at a start of a row's length, with the model at its first guess."""
        signal = self.blank.geometry.support.extended(signal)
        return self.blank._replace(signal=signal, variance=self.noise_variance)

    def seeds(self) -> list[State]:
        """Return the states that ``init="auto"`` chooses from."""
        return [self.start.state]

    def left_one_out(self, signal: Array) -> Array:
        """Return a start that does not hold few rows to the shifts at which they went into it."""
        return leave_one_out(self.likelihood, self.state_at(signal)).signal

    def subset(self, n_rows: int) -> tuple["Problem", Array]:
        """Return some rows, spread evenly, as a problem in memory and as an array."""
        values = self.rows.sample(n_rows)
        return Problem.of(rows_of(values, self.rows.frame), self.geometry), values
