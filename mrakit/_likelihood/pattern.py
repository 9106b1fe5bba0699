"""What every row has in the same place."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrakit._likelihood.parts import Part
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.posterior import Posterior


class PatternSums(NamedTuple):
    """Sums over rows, each weighted by its precision."""

    #: On the whitened rows: the residuals. On the rows: how often each sample is compared.
    residuals: Array
    coverage: Array
    #: For each class and candidate shift, the sums of 1, the gain and its square.
    counts: Array


@dataclass(frozen=True)
class Pattern(Part):
    """``fit_pattern``. It moves only together with the signal, in ``_solvers.pattern``."""

    #: It is shaped like a flat row, and has mean zero in each channel.
    values: Array
    #: The factor by which its error raises the variance of each channel's signal.
    inflation: Array | float = 1.0
    #: Whether passes return its sums.
    is_free: bool = False

    name = "pattern"

    @property
    def is_active(self) -> bool:
        """Whether it is other than zero, or may become so."""
        return bool(self.is_free or self.values.any())

    @property
    def is_compiled(self) -> bool:  # type: ignore[override]
        return not self.is_active

    @property
    def n_parameters(self) -> int:
        return self.values.size

    def sums(self, posterior: "Posterior") -> Any:
        if not self.is_free:
            return 0.0
        weights = posterior.weights
        moments = weights, posterior.linear * np.real(posterior.phase), posterior.quadratic
        return PatternSums(
            posterior.weighted_residuals.sum(axis=0, dtype=float),
            posterior.class_weights.sum(axis=1) @ posterior.covered,
            np.array([posterior.quadrature.on_candidates(each).sum(0) for each in moments], float),
        )
