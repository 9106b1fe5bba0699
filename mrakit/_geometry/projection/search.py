"""Compare images with a volume's projections at every view, in-plane angle and translation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from scipy.spatial import KDTree

from mrakit._engine.rows import add
from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.normal import Normal
from mrakit._geometry.projection.projector import Projector, projector_of
from mrakit._geometry.projection.rings import rings_of
from mrakit._geometry.projection.views import matrices
from mrakit._geometry.steerable import Scores, blocks
from mrakit._typing import Array

#: The angles on a circle for each ring. A step then moves the rim by under the last wavelength.
_ANGLES_PER_RING = 3.5
#: From so many rings on, only the translations that those rings find likeliest are compared.
_SCREENING_RINGS, _N_KEPT = 7, 3
#: A single best shift is sought again on a grid this much finer, among so many nearest views.
_FINER, _N_NEAR = 1.5, 12


@dataclass(frozen=True)
class Grid:
    """The candidates that the first ``n_rings`` rings resolve, for translations up to ``bound``."""

    side: int
    bound: int
    n_rings: int

    @property
    def projector(self) -> Projector:
        """The projections in the candidate views."""
        return projector_of(self.side, self.n_rings, 2 * ceil(_ANGLES_PER_RING * self.n_rings / 2))

    @property
    def finer(self) -> Projector:
        """Those in which rows are averaged at one shift each."""
        return projector_of(self.side, self.n_rings, 2 * ceil(_FINER * self.projector.n_angles / 2))

    @property
    def step(self) -> float:
        """The distance between translations, in pixels: about a third of the last wavelength."""
        wanted = max(self.side / self.n_rings / 3, self.side / len(rings_of(self.side).scales) / 2)
        return 2 * self.bound / (2 * ceil(self.bound / wanted) + 1)

    @cached_property
    def translations(self) -> Array:
        """The middles of the cells of a square: (n_translations, 2)."""
        count = round(2 * self.bound / self.step) if self.bound else 1
        return (np.indices((count, count)).reshape(2, -1).T - count // 2) * self.step


class Search:
    """A volume's projections on a grid, in units of the noise.

    The log-likelihood of a row ``y`` with filter ``F`` at a projection ``p`` is, but for a
    constant, ``(<Fᵀy, p> - |F p|² / 2) / σ²``. In the second term ``|F|²`` is averaged round each
    ring, which is exact for a round filter.

    Parameters
    ----------
    variance : float or None
        ``σ²``. With None the score is the correlation, so the volume may have any scale.
    """

    def __init__(self, grid: Grid, coefficients: Array, variance: float | None) -> None:
        self.grid, self.projector, self.coefficients = grid, grid.projector, coefficients
        self._variance = variance
        self._templates, self._halves = self._project(self.projector)
        self._phases = self.projector.rings.phases(grid.translations)[:, : grid.n_rings]
        self._screen = None
        if grid.n_rings > _SCREENING_RINGS and len(grid.translations) > _N_KEPT:
            coarse = Grid(grid.side, grid.bound, _SCREENING_RINGS).projector
            self._screen = coarse, *self._project(coarse)

    def expect(self, images: Images) -> tuple[float, Normal]:
        """Return the summed log-likelihood over that of noise alone, and the M-step's equations."""

        def sums(rows: Images, scores: Scores) -> tuple[float, Array, Array]:
            log_evidence, proba, turned = scores.posterior()
            return log_evidence.sum(), turned, rows.powers[:, : self.grid.n_rings].T @ proba.sum(1)

        total, turned, weights = add(sums(*each[:2]) for each in self._scores(images, prior=True))
        right = self.projector.back_project(turned)
        normal = Normal(self.projector, right, weights, float(images.at_zero.sum()))
        return total + self._of_means(images).sum(), normal

    def log_likelihoods(self, images: Images) -> Array:
        """Return each row's log-likelihood over that of noise alone."""
        found = [scores.posterior()[0] for _, scores, _ in self._scores(images, prior=True)]
        return np.concatenate(found) + self._of_means(images)

    def best(self, images: Images) -> Array:
        """Return each row's likeliest ``(down, right, rot, tilt, psi)``, with angles in radians."""
        fine, (templates, halves, near) = self.grid.finer, self._finer
        n_steps = 3 if self.grid.bound else 1
        steps = (np.indices((n_steps,) * 2).reshape(2, -1).T - n_steps // 2) * self.grid.step / 3
        phases, found = fine.rings.phases(steps)[:, : fine.n_rings], []
        for rows, scores, kept in self._scores(images, prior=False):
            places, views, _ = scores.best()
            places = kept[np.arange(len(kept)), places]
            moved = (rows.samples[:, : fine.n_rings] * self._phases[places])[:, None] * phases
            for harmonics, powers, place, own in zip(
                fine.rings.harmonics(moved, fine.n_orders),
                rows.powers,
                places,
                near[views],
                strict=True,
            ):
                offsets = -powers[: fine.n_rings] @ halves[:, own]
                local = Scores(
                    harmonics[None], np.moveaxis(templates[own], 0, -1), offsets, fine.n_angles
                )
                (step,), (view,), (psi,) = local.best()
                translation = self.grid.translations[place] + steps[step]
                found.append([*translation, *fine.views.angles[own[view]], wrapped(psi)])
        return np.array(found)

    def spreads(self, images: Images, shifts: Array) -> Array:
        """Return the posterior's root-mean-square distance from each entry of some shifts."""
        projector, found = self.projector, []
        psis = 2 * np.pi * np.arange(projector.n_angles) / projector.n_angles
        for _, scores, kept in self._scores(images, prior=True):
            own, shifts = np.split(shifts, [len(kept)])
            _, proba, _ = scores.posterior()
            of_psi = scores.values.sum(axis=(2, 3)).T
            marginals = [
                (proba.sum(axis=2), self.grid.translations[kept] - own[:, None, :2]),
                (proba.sum(axis=1), wrapped(projector.views.angles - own[:, None, 2:4])),
                (of_psi / of_psi.sum(1, keepdims=True), wrapped(psis[:, None] - own[:, None, 4:])),
            ]
            found.append(np.hstack([np.einsum("ij,ijk->ik", p, d**2) for p, d in marginals]))
        return np.sqrt(np.concatenate(found))

    def _scores(self, images: Images, *, prior: bool) -> Iterator[tuple[Images, Scores, Array]]:
        """Yield blocks of rows, their scores, and the translations that those are for."""
        projector, n_rings, kept = self.projector, self.grid.n_rings, self._kept(images)
        log_prior = prior * np.log(projector.views.weights / len(self._phases)).astype(np.float32)
        for some in blocks(len(kept), kept.shape[1] * projector.n_angles * len(log_prior)):
            rows = images.take(some)
            moved = rows.samples[:, None, :n_rings] * self._phases[kept[some]]
            harmonics = projector.rings.harmonics(moved, projector.n_orders)
            offsets = (log_prior - rows.powers[:, :n_rings] @ self._halves)[:, None]
            yield rows, Scores(harmonics, self._templates, offsets, projector.n_angles), kept[some]

    def _kept(self, images: Images) -> Array:
        """Return the indices of the translations at which each row is compared."""
        n_rows, n_all = len(images.samples), len(self._phases)
        if self._screen is None:
            return np.broadcast_to(np.arange(n_all), (n_rows, n_all))
        (coarse, templates, halves), found = self._screen, []
        for some in blocks(n_rows, n_all * coarse.n_angles * halves.shape[1]):
            moved = images.samples[some, None, : coarse.n_rings] * self._phases[:, : coarse.n_rings]
            offsets = -(images.powers[some, : coarse.n_rings] @ halves)[:, None]
            harmonics = coarse.rings.harmonics(moved, coarse.n_orders)
            peaks = Scores(harmonics, templates, offsets, coarse.n_angles).values.max(axis=0)
            if self._variance is None:
                masses = peaks.max(axis=2)
            else:
                peaks -= peaks.max(axis=(1, 2), keepdims=True)
                masses = np.exp(np.maximum(peaks, -80)).sum(axis=2)
            found.append(np.argsort(-masses, axis=1, kind="stable")[:, :_N_KEPT])
        return np.concatenate(found)

    def _project(self, projector: Projector) -> tuple[Array, Array]:
        """Return the projections, and half their energy on each ring, over the variance."""
        projections = projector.project(self.coefficients)
        energies = np.einsum("mpqv,mpqv->qv", projections, projections)
        if self._variance is None:
            of_mean = np.vdot(projector.means, self.coefficients) ** 2
            norms = np.sqrt(np.maximum(energies.sum(axis=0) - np.float32(of_mean), 0) + 1e-30)
            return projections / norms, 0 * energies
        return projections / np.float32(self._variance), energies / np.float32(2 * self._variance)

    def _of_means(self, images: Images) -> Array:
        """Give back the energy of a projection's mean, which a row's free mean takes up."""
        assert self._variance is not None
        energy = np.vdot(self.projector.means, self.coefficients) ** 2
        return images.at_zero.astype(float) * energy / (2 * self._variance)

    @cached_property
    def _finer(self) -> tuple[Array, Array, Array]:
        """The finer grid's templates, views first, their halves, and those near each candidate."""
        templates, halves = self._project(self.grid.finer)
        own, finer = (
            matrices(np.pad(each.views.angles, ((0, 0), (0, 1))))[:, :, 2]
            for each in (self.projector, self.grid.finer)
        )
        return np.moveaxis(templates, -1, 0).copy(), halves, KDTree(finer).query(own, _N_NEAR)[1]


def wrapped(angles: Array) -> Array:
    """Return angles from -π to π."""
    return (angles + np.pi) % (2 * np.pi) - np.pi
