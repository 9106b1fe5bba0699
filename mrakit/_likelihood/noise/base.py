"""What a kind of noise supplies. Every default is that of white, normal noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from mrakit._engine import Frame, Rows
from mrakit._engine.layout import Layout
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Bank, Block, Uncovered
from mrakit._geometry.moments import Moments
from mrakit._likelihood.parts import Part
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.density import Density
    from mrakit._likelihood.hypothesis import Hypothesis
    from mrakit._likelihood.model import Model
    from mrakit._likelihood.posterior import Posterior
    from mrakit._likelihood.state import State
    from mrakit._likelihood.sums import Sums

#: Yields the posteriors of rows, given them, their places in the batch, and any rejected samples.
Aligning = Callable[[Array, Array, "Array | None"], Iterator["Posterior"]]


class Survey(NamedTuple):
    """What is known of the rows before a fit."""

    rows: Rows
    geometry: Geometry
    #: Those of the cleaned rows, which are its ``rows``.
    moments: Moments
    #: The model's flags. It has no parts yet.
    model: "Model"
    has_gaps: bool
    layout: Layout


class Link:
    """A map of a signal's samples under which the noise of the rows' mean is even: here none."""

    def forward(self, signal: Array) -> Array:
        """Return the values on which a prior bears."""
        return signal

    def inverse(self, values: Array) -> Array:
        """Undo :meth:`forward`."""
        return values

    def step(self, signal: Array, step: Array) -> Array:
        """Return what a step in the signal adds to those values."""
        return step

    def mean(self, values: Array) -> Array:
        """Return the signal at which the values of a mean of rows have this expectation."""
        return values


class Noise(Part, ABC):
    """One way in which the noise is not white and normal. A model applies its kinds in turn."""

    #: The public attributes among what :meth:`saved` and :meth:`described` return.
    attributes: ClassVar[tuple[str, ...]] = ()
    #: Whether the signal alone sets the variance. Then no other noise, and no class, may set it,
    #: and a constant row is no sign of a dead detector.
    follows_signal: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def first_guess(cls, survey: Survey) -> "Noise":
        """Return the noise that a fit starts from."""

    @abstractmethod
    def saved(self, fourier: Fourier, frame: Frame) -> dict[str, Any]:
        """Return plain values in the user's units, by names that saved models keep for ever."""

    @classmethod
    @abstractmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry, frame: Frame) -> "Noise | None":
        """Undo :meth:`saved` in other standard units, or return None if the fit had none."""

    def described(self, state: "State", layout: Layout, frame: Frame) -> dict[str, Any]:
        """Return the public attributes that :meth:`loaded` does not need."""
        return {}

    # The density.

    def precisions(self, hypothesis: "Hypothesis", bank: Bank) -> Array | None:
        """Return the bank of one over each sample's relative variance, if that is not 1."""
        return None

    def uncovered(self, density: "Density") -> Uncovered | None:
        """Explain the samples outside the overlap, if the geometry's normal background cannot."""
        return None

    def aligning(self, hypothesis: "Hypothesis", inner: Aligning) -> Aligning:
        """Return the way to align rows, given that without this noise."""
        return inner

    def whitened_rows(self, fourier: Fourier, rows: Array) -> tuple[Array, Array | None]:
        """Return rows whose noise is white, and the loadings of a :class:`Block` of them."""
        return rows, None

    def whitened(self, fourier: Fourier, signals: Array) -> Array:
        """Return the signals that those rows are copies of: a linear map."""
        return signals

    def whitened_transposed(self, fourier: Fourier, gradients: Array) -> Array:
        """Apply the transpose of :meth:`whitened`."""
        return gradients

    def log_jacobian(self, block: Block, rejected: Array | None) -> Array | float:
        """Return the terms of whitened rows' log density that no copy changes: (n_rows, 1, 1)."""
        return 0.0

    def reweigh(self, density: "Density", misfit: Array) -> None:
        """Replace a density's ``log_density`` and ``precision``, those of normal noise."""

    def log_normalizer(self, dimension: Array) -> Array | float:
        """Return what that adds to the log density of so many numbers at its centre."""
        return 0.0

    def normal_scores(
        self, posterior: "Posterior", scores: Array, generator: np.random.Generator
    ) -> Array:
        """Turn residuals over their standard deviations into numbers that should be normal."""
        return scores

    # The update.

    def solver(self, fourier: Fourier, coverage: Array) -> Callable[[Array], Array] | None:
        """Return the product with ``(Fᵀ C F)⁻¹``, unless a circulant serves as well.

        ``F`` is :meth:`whitened`, and ``C`` the positive ``coverage`` of its samples.
        """
        return None

    def next_variance(self, state: "State", sums: "Sums", of_white: float) -> float:
        """Return the noise variance after a step of EM, given that of white noise."""
        return of_white

    def variance_information(self, dimension: float) -> float:
        """Return the share of a row's information on the noise level that a climb may use."""
        return 1.0

    def profile(self, state: "State") -> Array | float:
        """Return the relative variance at each sample of each class's signal."""
        return 1.0

    def link(self, state: "State") -> Link | None:
        """Return the map that evens out the profile, if the signal sets that."""
        return None

    def spectrum(self, geometry: Geometry) -> Array | float:
        """Return the relative power at each Fourier coefficient of a signal."""
        return 1.0

    def row_spectrum(self, fourier: Fourier) -> Array | float:
        """Return the same for a row."""
        return 1.0
