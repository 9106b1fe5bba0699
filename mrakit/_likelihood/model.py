"""How rows arise from signals."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._likelihood.noise import Noise
from mrakit._likelihood.parts import ROWS_OF_EVERY_CLASS, ClassWeights, Move, Part
from mrakit._likelihood.shifts import Drift
from mrakit._typing import Array


@dataclass(frozen=True, eq=False)
class Model:
    """A row of class ``k`` is ``gain * phase * copy + level + pattern + noise``, where present.

    The shift, class, gain, phase and level are integrated out. With no parts and no flags it is the
    plain model of the paper.
    """

    #: Whether each row's level is its own, with a flat prior.
    free_level: bool = False
    #: Whether rows that are constant are ignored, like those that are all NaN.
    ignores_constant: bool = False
    #: Whether rows may lack samples.
    allows_gaps: bool = False
    #: Whether channels are pairs, of a real and an imaginary part.
    is_complex: bool = False
    #: Whether each row has a known filter, which its batch holds.
    is_filtered: bool = False
    #: What is learnt, by name.
    parts: Mapping[str, Any] = field(default_factory=dict)

    def with_parts(self, *parts: Part | None) -> "Model":
        """Return the model with these parts added, or in the place of those of their names."""
        return replace(self, parts={**self.parts, **{each.name: each for each in parts if each}})

    def without(self, name: str) -> "Model":
        """Return the model without a part."""
        return replace(self, parts={key: each for key, each in self.parts.items() if key != name})

    def with_classes(self, classes: Array) -> "Model":
        """Return the model of the listed classes."""
        parts = self.with_parts(ClassWeights(self.class_weights)).parts.values()
        return self.with_parts(*(each.with_classes(classes) for each in parts))

    def has_loss_of(self, earlier: "Model") -> bool:
        """Tell whether a loss under this model compares with one under an earlier step's."""
        return all(each.has_loss_of(earlier.parts[key]) for key, each in self.parts.items())

    def moved(self, move: Move) -> "Model":
        """Return the model of signals that were moved."""
        return self.with_parts(*(each.moved(move) for each in self.parts.values()))

    @cached_property
    def coordinates(self) -> Array:
        """Those of all parts, end to end."""
        return np.concatenate([np.zeros(0), *(each.coordinates for each in self.parts.values())])

    def at(self, coordinates: Array) -> "Model":
        """Return the model at other coordinates."""
        moved = []
        for part in self.parts.values():
            size = len(part.coordinates)
            moved.append(part.at(coordinates[:size]))
            coordinates = coordinates[size:]
        return self.with_parts(*moved) if len(self.coordinates) else self

    @cached_property
    def noises(self) -> tuple[Noise, ...]:
        """The ways in which the noise is not white and normal."""
        return tuple(each for each in self.parts.values() if isinstance(each, Noise))

    @cached_property
    def is_plain(self) -> bool:
        """Whether no option is on: white noise, and nothing but a shift to each row."""
        is_marked = self.free_level or self.ignores_constant or self.allows_gaps or self.is_filtered
        return not (is_marked or self.parts)

    def awaits_residuals(self, earlier: "Model") -> bool:
        """Tell whether a part that learns from residuals has changed since an earlier step."""
        parts = self.parts.items()
        return any(each.needs_residuals and each is not earlier.parts[key] for key, each in parts)

    @property
    def hides_power(self) -> bool:
        """Whether the cleaned rows' power spectrum says little of the signal's."""
        has_pattern = self.pattern is not None and bool(self.pattern.any())
        return "colored" in self.parts or self.is_complex or self.is_filtered or has_pattern

    def row_spectrum(self, fourier: Fourier) -> Array | float:
        """Return the noise's relative power at each coefficient of a row."""
        return prod((each.row_spectrum(fourier) for each in self.noises), start=1.0)

    def whitened(self, fourier: Fourier, signals: Array) -> Array:
        """Return the signals that whitened rows are copies of."""
        for each in self.noises:
            signals = each.whitened(fourier, signals)
        return signals

    def whitened_transposed(self, fourier: Fourier, gradients: Array) -> Array:
        """Apply the transpose of :meth:`whitened`."""
        for each in reversed(self.noises):
            gradients = each.whitened_transposed(fourier, gradients)
        return gradients

    @property
    def shift_prior(self) -> Array | None:
        """The probability of each candidate in each class, or None if all are equal."""
        return self.parts["shift_prior"].probabilities if "shift_prior" in self.parts else None

    @property
    def drift(self) -> Drift | None:
        """The prior on shifts, if it ties each row to its neighbours."""
        prior = self.parts.get("shift_prior")
        return prior if isinstance(prior, Drift) else None

    def on(self, geometry: Geometry) -> "Model | None":
        """Return the model for other candidates, or None if its prior is tied to its own."""
        if "shift_prior" not in self.parts:
            return self
        prior = self.parts["shift_prior"].on(geometry)
        return prior and self.with_parts(prior)

    def with_shift_prior(self, probabilities: Array | None) -> "Model":
        """Return the model with its prior on shifts fitted to other such probabilities."""
        if probabilities is None:
            return self.without("shift_prior")
        return self.with_parts(self.parts["shift_prior"].fitted_to(probabilities))

    @property
    def pattern(self) -> Array | None:
        """What every row has in the same place, or None if that is not fitted."""
        return self.parts["pattern"].values if "pattern" in self.parts else None

    @property
    def gain_variance(self) -> Array | None:
        """The variance of each class's gains, or None if they are all 1."""
        return self.parts["gains"].values if "gains" in self.parts else None

    @property
    def class_weights(self) -> Array:
        """The probability of each class, of which there may be just one."""
        return self.parts["weights"].values if "weights" in self.parts else np.ones(1)

    @property
    def class_ratios(self) -> Array:
        """Each class's factor on the noise variance, even if they share one."""
        ratios = self.parts.get("noise_ratios")
        return np.ones_like(self.class_weights) if ratios is None else ratios.values

    def class_counts(self, n_rows: int) -> Array:
        """Return how many of so many rows the weights give to each class."""
        weights = self.class_weights
        return weights * (n_rows + ROWS_OF_EVERY_CLASS * len(weights)) - ROWS_OF_EVERY_CLASS
