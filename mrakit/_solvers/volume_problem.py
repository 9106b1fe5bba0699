"""The problem of rows that are projections of a volume: its starts, and its steps of EM."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from mrakit._geometry.projection import Projection
from mrakit._geometry.projection.normal import Normal
from mrakit._geometry.projection.survey import Survey
from mrakit._likelihood.state import State
from mrakit._solvers.marching import MOMENTUM, march
from mrakit._solvers.problem import Problem
from mrakit._typing import Array
from mrakit._validation import check_volume

#: A step is the last if its square is below this share of the sampling error's, or of the signal's.
_OF_ERROR, _OF_SIGNAL = 0.02, 5e-5
#: The learnt variance of a voxel is the mean square around it, over so many of the last ring's
#: wavelengths, plus this share of the largest.
_REACH, _FLOOR = 0.75, 0.01
#: Single precision resolves no less noise than this share of a row's energy.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class VolumeProblem(Problem):
    """Signals are flat volumes, and the layout is theirs. Rows may have filters."""

    geometry: Projection

    @property
    def survey(self) -> Survey:
        """What the rows show before their views are known."""
        return self.geometry.survey(self.moments)

    @property
    def fits_noise(self) -> bool:
        return self.given_variance is None

    @cached_property
    def noise_variance(self) -> float:
        return self.survey.noise_variance if self.given_variance is None else self.given_variance

    @cached_property
    def torus(self) -> Any:
        """Kam's manifold. The rows' translations are those against a rough volume, if they move."""
        if self.geometry.bound:
            average = self.average(self.random_start(np.random.default_rng(0)))
        else:
            average = self.average_at(np.zeros((self.rows.n_samples, 5)))
        return average.torus(self.noise_variance)

    @property
    def negligible_loss(self) -> float:
        return 1e-3 * float(self.survey.seen_energies.sum())

    @property
    def dimension(self) -> float:
        return self.rows.n_features - 1

    def random_start(self, generator: np.random.Generator) -> Array:
        """Return the volume that frequency marching reaches from a draw of the prior."""
        survey, mask = self.survey, self.survey.projector.mask
        drawn = generator.standard_normal(mask.shape) * mask * np.sqrt(survey.variances)[..., None]
        drawn[0] = 0  # The round part needs no views, and a wrong one would mislead them.
        found = march(self.rows, self._resolved.grid, survey, drawn / 2, self.noise_variance)
        return survey.projector.ball.volume(found).ravel()

    def given_start(self, init: Any) -> Array:
        """Return a user's volume, scaled so that its projections have the rows' energy."""
        volume, projector = check_volume(init, "init", self.geometry.side), self.survey.projector
        volume = volume / (np.abs(volume).max() or 1)
        projections = projector.project(projector.ball.expand(volume))[1:]
        energies = np.einsum("mpqv,mpqv,v->q", projections, projections, projector.views.weights)
        if energies.sum() < 1e-6:
            raise ValueError("init is round or empty, so it cannot tell one view from another.")
        ratio = energies @ self.survey.ring_energies / (energies @ energies)
        return volume * np.sqrt(ratio)

    def climb(self, start: State, tol: float, *, learn_prior: bool) -> Iterator[State]:
        """Yield states of EM under a normal prior, until a step is small beside the volume's error.

        The prior has the rows' power spectrum. With ``learn_prior`` half its precision is instead
        that of a variance for each voxel, which is learnt, and finds the molecule's envelope.
        """
        ball, state = self.survey.projector.ball, start._replace(geometry=self._resolved)
        least = _LEAST_NOISE * self.survey.squares / self.rows.n_samples
        before = ahead = ball.expand(state.signal)
        loss, variance = np.inf, state.variance
        while True:
            state = state._replace(signal=ball.volume(ahead).ravel(), variance=max(variance, least))
            found = self.likelihood.expect(state)
            normal: Normal = found.sums.coverage
            ridge, local = self._ridges(state, learn_prior)
            after = normal.solve(ahead, ridge, local, max_steps=4)
            step = after - before * normal.projector.mask
            error = state.variance * normal.n_determined(ridge)
            size = max(_OF_SIGNAL, tol**2) * np.vdot(after, normal.right)
            is_gaining, loss = -found.log_likelihood < loss < np.inf, -found.log_likelihood
            variance = found.next_variance if self.fits_noise else variance
            self.moments.derived["normal"] = normal
            yield state._replace(signal=ball.volume(after).ravel(), variance=variance, loss=loss)
            if np.vdot(step, normal.curved(step)) <= max(_OF_ERROR * error, size):
                return
            before, ahead = after, after + MOMENTUM * is_gaining * step

    def voxel_stds(self, state: State) -> Array:
        """Return each voxel's posterior standard deviation after a climb, were the shifts known."""
        ridge, local = self._ridges(state, learn_prior=True)
        variances = self.moments.derived["normal"].voxel_variances(ridge, local)
        offsets = np.indices(variances.shape) - self.geometry.side // 2
        is_inside = np.linalg.norm(offsets, axis=0) < self.geometry.side / 2
        return np.sqrt(state.variance * variances * is_inside).ravel()

    @cached_property
    def _resolved(self) -> Projection:
        """The geometry without the rings that hold only noise."""
        return replace(self.geometry, n_rings=self.survey.n_rings)

    def _ridges(self, state: State, learn_prior: bool) -> tuple[Array, Any]:
        """Return the noise variance over the prior's: of the coefficients, and of the voxels."""
        variance = max(state.variance, 1e-12)
        if not learn_prior:
            return variance / self.survey.variances, None
        width = _REACH * 2 * np.pi / self.survey.projector.rings.frequencies[-1]
        squares = ndimage.gaussian_filter(state.signal.reshape(self.layout.shape) ** 2, width)
        local = variance / (squares + _FLOOR * squares.max() + 1e-30)
        return variance / self.survey.variances / 2, local / 2
