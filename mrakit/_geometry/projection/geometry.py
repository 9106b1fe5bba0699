"""The geometry of projections in unknown directions, with bounded translations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch, PerRow
from mrakit._fourier import Fourier, fourier_of
from mrakit._geometry.averager import Averager
from mrakit._geometry.base import Geometry
from mrakit._geometry.copies import Copies
from mrakit._geometry.moments import Moments
from mrakit._geometry.projection.averages import VolumeAverage, sums_at, sums_at_best
from mrakit._geometry.projection.ball import MOST_CYCLES, ball_of
from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.kam import KamManifold
from mrakit._geometry.projection.matching import matched
from mrakit._geometry.projection.search import Grid, Search
from mrakit._geometry.projection.survey import Survey
from mrakit._geometry.rigid.resampling import moved_back
from mrakit._memory import check_memory
from mrakit._typing import Array
from mrakit._validation import check_signal

#: Turns ``(down, right, rot, tilt, psi)`` from radians to degrees.
IN_DEGREES = np.array([1, 1, *[180 / np.pi] * 3])
#: What the ball's tables and a few volumes take for each voxel, in bytes.
_BYTES_PER_VOXEL = 900


@dataclass(frozen=True)
class Projection(Geometry):
    """A copy is a volume's projection, translated. Shifts are (down, right, rot, tilt, psi).

    A row's mean is free, and the volume is zero where the rows have only their background.
    """

    side: int
    #: The largest translation along each axis.
    bound: int
    #: The rings of the rows' transforms that are compared, if there are so many.
    n_rings: int = MOST_CYCLES
    n_channels: int = 1

    def __post_init__(self) -> None:
        what = f"A volume of {self.side} voxels a side"
        check_memory(_BYTES_PER_VOXEL * self.side**3, what, "Bin the images to 64 pixels or fewer")

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.side, self.side

    @property
    def fourier(self) -> Fourier:
        return fourier_of((self.side,) * 3)

    @cached_property
    def grid(self) -> Grid:
        """The candidates."""
        return Grid(self.side, self.bound, min(self.n_rings, self.side // 2))

    @property
    def shifts(self) -> Array:
        translations, projector = self.grid.translations, self.grid.projector
        sizes = len(translations), len(projector.views.angles), projector.n_angles
        moves, views, turns = np.indices(sizes).reshape(3, -1)
        psis = 2 * np.pi * turns / projector.n_angles
        return np.c_[translations[moves], projector.views.angles[views], psis] * IN_DEGREES

    @property
    def averager(self) -> Averager:
        return _VolumeAverager(self)

    def copies(self) -> Copies:
        raise ValueError(
            "With ProjectionAligner a model gives estimate_shifts, estimate_shift_stds, transform "
            "and score. It has no gains, baselines or residuals, and too many shifts to list their "
            "probabilities."
        )

    def find_shifts(self, X: Array, template: Array) -> Array:
        rows = (X - X.mean(axis=1, keepdims=True)) / (np.ptp(X, axis=1, keepdims=True) + 1e-300)
        search = self.search(template / (np.abs(template).max() or 1), None)
        return search.best(Images.of(search.projector.rings, rows, None)) * IN_DEGREES

    def align(self, X: Array, shifts: Array) -> Array:
        shifts, images = self.checked(shifts, len(X)), X.reshape(len(X), 1, *self.shape)
        # RELION's psi turns an image anticlockwise as it is displayed, as ndimage's angle does.
        return moved_back(images, shifts[:, [0, 1, 4]], center=self.side // 2).reshape(X.shape)

    def search(self, volume: Array, variance: float | None) -> Search:
        """Return a flat volume's projections, ready to be compared with rows."""
        return Search(self.grid, ball_of(self.side).expand(volume), variance)

    def survey(self, moments: Moments) -> Survey:
        """Return what the rows show before their views are known. One pass, the first time."""
        if "survey" not in moments.derived:
            projector = Projection(self.side, self.bound).grid.projector
            moments.derived["survey"] = Survey(moments.rows, projector)
        return moments.derived["survey"]

    def checked(self, shifts: Any, n_rows: int) -> Array:
        """Return a user's shifts as (n_rows, 5), or raise a ValueError."""
        if np.shape(shifts) != (n_rows, 5):
            raise ValueError(
                f"shifts must have shape {(n_rows, 5)}: down, right, rot, tilt and psi for each "
                f"image; got shape {np.shape(shifts)}."
            )
        return check_signal(np.ravel(shifts), "shifts").reshape(n_rows, 5)


class _VolumeAverager(Averager[Projection]):
    """Projection matching, and the least-squares volume at one view for each row."""

    def best_shifts(self, batch: Batch, template: Array) -> Array:
        return self.geometry.find_shifts(batch.values(), template)

    def average(self, moments: Moments, template: Array) -> VolumeAverage:
        survey = self.geometry.survey(moments)
        search = self.geometry.search(template, survey.noise_variance)
        normal, shifts = moments.rows.reduce(sums_at_best, search)
        return VolumeAverage(moments, survey, normal, np.concatenate(shifts), search.coefficients)

    def average_at(self, moments: Moments, shifts: Array) -> VolumeAverage:
        shifts = self.geometry.checked(shifts, moments.rows.n_samples) / IN_DEGREES
        normal = moments.rows.reduce(sums_at, self.geometry.grid.finer, PerRow(shifts))
        return VolumeAverage(
            moments, self.geometry.survey(moments), normal, shifts, 0 * normal.right
        )

    def torus_about(self, moments: Moments, signal: Array, noise_variance: float) -> Any:
        """Return Kam's manifold through the volume itself, which holds for uneven views too."""
        projector = self.geometry.grid.projector
        return KamManifold(projector, projector.ball.expand(signal))

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        volumes = (each.reshape(self.geometry.fourier.shape) for each in (estimate, truth))
        return matched(*volumes, moves=self.geometry.bound > 0).ravel(), truth
