"""A noise level for each row.

Each row's variance is inverse chi-squared with ``ν`` degrees of freedom. Integrated out, that gives
Student's density, ``(1 + misfit / ν)^-(ν + d)/2`` for ``d`` numbers, and the mean precision
``(ν + d) / (ν + misfit)`` (Gelman et al., Bayesian Data Analysis, section 14.2).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import digamma, gammaln, zeta

from mrakit._engine import Frame
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._likelihood.noise.base import Noise, Survey
from mrakit._likelihood.parts import Positive
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.density import Density
    from mrakit._likelihood.posterior import Posterior


@dataclass(frozen=True)
class PerRow(Positive, Noise):
    """``noise_model="per_row"``. ``ν`` is the value, of shape (1,), plus ``least``."""

    least: float = 0.0
    name, is_compiled, prior = "per_row", True, (np.log(10.0), 2.0)
    attributes = ("noise_dof_",)

    @classmethod
    def first_guess(cls, survey: Survey) -> "PerRow":
        # With fewer, the signal could gain without bound by copying one row and its noise.
        rows = survey.moments.rows
        return cls(np.array([4.0]), 2 * rows.n_features / max(rows.n_samples - 1, 1))

    @property
    def dof(self) -> float:
        """``ν``."""
        return self.least + float(self.values[0])

    def saved(self, fourier: Fourier, frame: Frame) -> dict[str, Any]:
        return {"noise_dof_": self.dof}

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry, frame: Frame) -> Noise | None:
        return None if saved["noise_dof_"] is None else cls(np.atleast_1d(saved["noise_dof_"]))

    def resumed(self, earlier: Any) -> "PerRow":
        return replace(self, values=np.array([max(earlier.dof - self.least, 1.0)]))

    def reweigh(self, density: "Density", misfit: Array) -> None:
        total, excess = self.dof + density.dimension, misfit * (1 / self.dof)
        density.precision = (total / self.dof) / (1 + excess)
        density.log_density = np.log1p(excess, out=excess) * (total * -0.5)

    def log_normalizer(self, dimension: Array) -> Array:
        dof, half = self.dof, dimension.astype(float) / 2
        return gammaln(dof / 2 + half) - gammaln(dof / 2) - half * np.log(dof / 2)

    def variance_information(self, dimension: float) -> float:
        return self.dof / (self.dof + dimension + 2)

    def sums(self, posterior: "Posterior") -> Array:
        dof, dimension, ratios = self.dof, posterior.dimension, posterior.model.class_ratios
        typical = dimension.mean(axis=(1, 2), dtype=float)
        dimensions, repeats = np.unique(typical, return_counts=True)
        log_excess = np.log1p(posterior.misfit / (dof * ratios[:, None]).astype(dimension.dtype))
        rest = posterior.class_weights.sum(axis=0) @ ratios
        rest += np.sum(posterior.proba * log_excess, dtype=float)
        if dimension.shape[1:] != (1, 1):  # A row's dimension depends on its shift.
            halves = (dof + dimension.astype(float)) / 2, (dof + typical[:, None, None]) / 2
            rest -= np.sum(posterior.proba * (digamma(halves[0]) - digamma(halves[1])))
        return self.slopes(dimensions, repeats * len(posterior.proba) / repeats.sum(), rest)

    def slopes(self, dimensions: Array, repeats: Array, rest: float) -> Array:
        """Return the slope and the Fisher information of Student's density, in the log value.

        There are so many rows of each dimension, and ``rest`` sums their precisions and their
        ``log(1 + misfit / ν)``.
        """
        dof, spare = self.dof, self.values[0]
        total = dof + dimensions
        slope = repeats @ (digamma(total / 2) - digamma(dof / 2) + 1) - rest
        information = (zeta(2, dof / 2) - zeta(2, total / 2)) / 4  # The trigamma function.
        information -= dimensions * (total + 4) / (2 * dof * total * (total + 2))
        return np.array([[spare * slope / 2], [spare**2 * max(repeats @ information, 0)]])
