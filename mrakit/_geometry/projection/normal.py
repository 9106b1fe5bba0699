"""The M-step: least squares for a volume's coefficients, under a normal prior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.projector import Projector
from mrakit._typing import Array

#: Conjugate gradients stop once the preconditioned residual has shrunk so much.
_SHRINKAGE = 0.03


@dataclass(frozen=True)
class Normal:
    """The equations ``(PᵀWP - c m mᵀ + Λ) a = b``. They add up over rows.

    ``P`` projects, ``m`` takes a projection's mean, which is free, and ``Λ`` is the noise variance
    over the prior's: the ``ridge``, of shape (n_degrees, n_radial).
    """

    projector: Projector
    #: ``b``: the rows, filtered, turned back and back-projected.
    right: Array
    #: ``W``: the rows' ``|F|²`` on each ring in each view. ``c`` is their sum at frequency zero.
    weights: Array
    at_zero: float

    @classmethod
    def at(cls, projector: Projector, images: Images, shifts: Array) -> "Normal":
        """Return the equations of rows at one shift each, in the projector's nearest view."""
        rings, n_rings, n_rows = projector.rings, projector.n_rings, len(shifts)
        views, psis = projector.views.nearest(shifts[:, 2:])
        moved = (
            images.samples * rings.phases(shifts[:, :2]) if shifts[:, :2].any() else images.samples
        )
        turns = np.exp(-1j * np.outer(psis, np.arange(projector.n_orders))).astype(np.complex64)
        turned = rings.harmonics(moved[:, :n_rings], projector.n_orders) * turns[:, None]
        shape = len(projector.views.weights), n_rows
        members = sparse.csr_matrix((np.ones(n_rows, "f4"), (views, np.arange(n_rows))), shape)
        sums = members @ turned.view(np.float32).reshape(n_rows, -1)
        right = projector.back_project(
            sums.reshape(-1, n_rings, projector.n_orders, 2).transpose(2, 3, 1, 0).copy()
        )
        weights = (members @ images.powers[:, :n_rings]).T
        return cls(projector, right, weights, float(images.at_zero.sum()))

    def __add__(self, other: "Normal") -> "Normal":
        names = ("right", "weights", "at_zero")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

    def curved(self, coefficients: Array) -> Array:
        """Apply ``PᵀWP - c m mᵀ``."""
        projector, means = self.projector, self.projector.means
        spread = projector.back_project(projector.project(coefficients) * self.weights)
        return spread - self.at_zero * np.vdot(means, coefficients) * means

    def explained(self, coefficients: Array) -> float:
        """Return what a volume takes from the rows' sum of squares."""
        return float(np.vdot(coefficients, 2 * self.right - self.curved(coefficients)))

    def inverses(self, ridge: Array) -> Array:
        """Return the inverse of each degree's block, were the views even.

        Times the noise variance that is the posterior covariance, were the shifts known.
        """
        blocks, means = self.projector.gram(self.weights.sum(axis=1)), self.projector.means[0, :, 0]
        blocks[0] -= self.at_zero * np.outer(means, means)
        return np.linalg.inv(blocks + ridge[:, :, None] * np.eye(ridge.shape[1]))

    def solve(
        self, start: Array, ridge: Array, local: Array | None = None, max_steps: int = 12
    ) -> Array:
        """Return the solution by preconditioned conjugate gradients, from a start.

        ``local`` is a second ridge, with an entry for each voxel.
        """
        ball, mask = self.projector.ball, self.projector.mask

        def bend(coefficients: Array) -> Array:
            bent = self.curved(coefficients) + ridge[:, :, None] * coefficients
            return (
                bent
                if local is None
                else bent + mask * ball.expand(local * ball.volume(coefficients))
            )

        inverses = self.inverses(ridge if local is None else ridge + np.quantile(local, 0.2))
        found = start * mask
        residual = self.right - bend(found)
        direction = inverses @ residual
        first = size = np.vdot(residual, direction)
        for _ in range(max_steps):
            if size <= _SHRINKAGE**2 * first:
                break
            bent = bend(direction)
            length = size / np.vdot(direction, bent)
            found, residual = found + length * direction, residual - length * bent
            scaled, before = inverses @ residual, size
            size = np.vdot(residual, scaled)
            direction = scaled + size / before * direction
        return found

    def n_determined(self, ridge: Array) -> float:
        """Return the number of coefficients that the rows determine rather than the prior."""
        shares = 1 - np.einsum("lnn->ln", self.inverses(ridge)) * ridge
        return float(np.sum(self.projector.mask.sum(axis=2) * shares))

    def voxel_variances(self, ridge: Array, local: Array) -> Array:
        """Return the posterior's over the noise variance, were the shifts known.

        Each voxel has that of a volume whose ``local`` ridge is everywhere the voxel's own.
        """
        levels = np.geomspace(local.min() / 2, 2 * local.max(), 12)
        counts, size = (
            self.projector.mask.sum(axis=2),
            4 / 3 * np.pi * self.projector.ball.radius**3,
        )
        totals = [np.einsum("lnn,ln->", self.inverses(ridge + each), counts) for each in levels]
        return np.exp(np.interp(np.log(local), np.log(levels), np.log(totals))) / size
