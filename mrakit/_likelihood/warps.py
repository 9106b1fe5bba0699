"""The prior on the terms of a warp, which is learnt from the rows."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mrakit._engine import Batch
from mrakit._geometry import Geometry
from mrakit._geometry.warp.denoised import Doubt
from mrakit._geometry.warp.dispersion import ScoreVariances, less_levels
from mrakit._geometry.warp.search import Normal
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.parts import Part
from mrakit._likelihood.state import State
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.posterior import Posterior
    from mrakit._likelihood.sums import Sums

#: One step changes the variance of a term by at most this factor.
_MOST_CHANGE = 10.0
#: A term stops shrinking once all rows together resolve this little of it, so that it can return.
_LEAST_RESOLVED = 0.5
#: The change in the logarithm of a variance that is too small to matter. So is a variance that is
#: far below the jitter.
_SETTLED = 0.15
#: Before any pass, the highest frequencies are not trusted.
_FIRST_JITTER = 0.5
#: That ``k``: the rows that are credited with not having a term. Without them, sampling error would
#: keep half of the terms that are not there.
_ROWS_WITHOUT = 4.0


@dataclass(frozen=True)
class Bending(Part):
    """Independent normal priors on a warp's coefficients after the shift, shared by the classes.

    The update is MacKay's (1992): a variance ``v`` becomes ``Σ a² / (Σ (1 - c / v) + k)``, for the
    rows' posterior means ``a`` and variances ``c``. A term that the rows do not need then shrinks
    geometrically, where EM would take it to zero like ``1 / t``.
    """

    #: (n_classes, n_terms): zero, until a finished fit moves its signals.
    means: Array
    variances: Array
    #: The weight of the rows that make each class's signal, which tells its noise.
    n_rows: Array
    #: The posterior variance of a displacement where the signal is steep, in squared samples.
    jitter: float = _FIRST_JITTER
    #: What a row's gradient and information are divided by: see ``ScoreVariances``.
    dispersion: float = 1.0
    name, denoises, scatter = "bending", True, 2.0

    @classmethod
    def first_guess(cls, geometry: Geometry, n_rows: int) -> "Bending | None":
        """Return the prior that a fit starts from, or None if rows only shift."""
        if not len(variances := geometry.space.bending):
            return None
        return cls(np.zeros((1, len(variances))), variances, np.array([float(n_rows)]))

    def saved(self) -> dict[str, Any]:
        """Return plain values, by names that saved models keep for ever."""
        return {self.name: asdict(self)}

    @classmethod
    def loaded(cls, saved: Mapping[str, Any]) -> "Bending | None":
        """Undo :meth:`saved`, or return None if the fit had no warps."""
        return cls(**saved[cls.name]) if cls.name in saved else None

    @property
    def n_parameters(self) -> int:
        return len(self.variances)

    def quadrature(self, rule: Any, variance: float) -> Any:
        return rule.under(
            Normal(self.means, self.variances),
            Doubt(variance, self.n_rows, self.jitter, self.dispersion),
        )

    def sums(self, posterior: "Posterior") -> tuple[Array, Array, ScoreVariances]:
        rule: Any = posterior.quadrature
        proba = posterior.proba[..., 0].astype(float)
        evidence, jitters = (np.tensordot(proba, each) for each in (rule.evidence, rule.jitters))
        return evidence, jitters, _score_variances(posterior)

    def updated(self, state: State, sums: "Sums") -> "Bending":
        (squares, n_resolved), (n_fitted, sharpness), scores = sums.parts[self.name]
        space: Any = state.geometry.space
        least = np.clip(_LEAST_RESOLVED / np.maximum(n_resolved, 1e-100), 1 / _MOST_CHANGE, 1)
        factors = np.clip(squares / (n_resolved + _ROWS_WITHOUT), least, _MOST_CHANGE)
        return Bending(
            self.means,
            space.declining(self.variances * factors),
            np.maximum(sums.weights, 1.0),
            float(n_fitted / (sharpness * self.dispersion + 1e-100)),
            scores.dispersion,
        )

    def has_loss_of(self, earlier: "Bending") -> bool:
        """Tell whether the prior has settled. Until then a better one may raise the loss."""
        now, before = (each.variances + self.jitter / 4 + 1e-100 for each in (self, earlier))
        ratios = np.append(now / before, self.dispersion / earlier.dispersion)
        return bool(np.abs(np.log(ratios)).max() < _SETTLED)

    def with_classes(self, classes: Array) -> "Bending":
        return replace(self, means=self.means[classes], n_rows=self.n_rows[classes])

    def resumed(self, earlier: "Bending") -> "Bending":
        is_alike = earlier.variances.shape == self.variances.shape
        return replace(earlier, n_rows=self.n_rows) if is_alike else self


def straightened(likelihood: Likelihood, state: State) -> State:
    """Return the same fit with warps that average to the identity in each class."""
    if (part := state.model.parts.get(Bending.name)) is None:
        return state
    counts, totals = likelihood.rows.reduce(_warp_sums, likelihood.hypothesis(state))
    means = (totals.T / np.maximum(counts, 1)).T
    gauge: Any = state.geometry.gauge
    move = partial(gauge.bent, warps=means)
    model = state.model.moved(move).with_parts(replace(part, means=part.means - gauge.terms(means)))
    return state._replace(signal=move(state.signals).reshape(state.signal.shape), model=model)


def _warp_sums(batch: Batch, hypothesis: Hypothesis) -> tuple[Array, Array]:
    """Return each class's number of rows, and the sum of their warps."""
    counts = np.zeros(len(hypothesis.signals))
    totals = np.multiply.outer(counts, hypothesis.quadrature.no_shift)
    for each in hypothesis.posteriors(batch):
        members = np.eye(len(counts))[each.classes].T
        counts, totals = (
            counts + members.sum(axis=1),
            totals + np.tensordot(members, each.shifts, 1),
        )
    return counts, totals


def _score_variances(posterior: "Posterior") -> ScoreVariances:
    """Return those of the whitened rows, with each sample in units of its own noise."""
    bank, block, grid = posterior.bank, posterior.block, posterior.hypothesis.fourier.grid
    proba, shape = posterior.proba[..., None], (len(block.values), block.n_channels, -1)
    weights = np.sum(proba * bank.weighted(np.ones_like(bank.values)), axis=(1, 2)) * block.mask
    residuals = weights * block.values - block.mask * posterior.expected(posterior.proba, bank)
    roots, precisions = np.sqrt(weights).reshape(shape), posterior.mean_of(posterior.precision)
    residuals = residuals.reshape(shape) / (roots + 1e-30)
    residuals = less_levels(residuals, roots) if block.is_centered else residuals
    slopes = np.sum(proba * bank.copies.jacobian(bank.prepared), axis=1)
    slopes = slopes.reshape(*slopes.shape[:2], *shape[1:]) * roots[:, None]
    return ScoreVariances.of(grid, slopes, residuals * precisions[:, None, None])
