"""The geometry of rotations and bounded translations."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from mrakit._engine import Batch, PerRow
from mrakit._geometry.averager import Averager
from mrakit._geometry.averages import Average
from mrakit._geometry.axes import Axis, Circle, Line, reported
from mrakit._geometry.base import Geometry, in_own_units
from mrakit._geometry.centering import sample_of
from mrakit._geometry.comparison import Background, Bank, Block, Comparison
from mrakit._geometry.copies import candidates_of
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.isotropy import round_part
from mrakit._geometry.moments import Moments
from mrakit._geometry.quadrature import Quadrature
from mrakit._geometry.rigid.basis import Basis, basis_of
from mrakit._geometry.rigid.center import recentered_shifts, translations
from mrakit._geometry.rigid.copies import Candidates
from mrakit._geometry.rigid.passes import DiscAverage, Passes
from mrakit._geometry.rigid.placements import Placements, placements_of
from mrakit._geometry.rigid.quadrature import RigidQuadrature, in_degrees, table_peaks
from mrakit._geometry.rigid.resampling import moved_back, translated_back
from mrakit._geometry.rigid.surroundings import surroundings
from mrakit._geometry.space import ShiftSpace
from mrakit._geometry.support import Support
from mrakit._typing import Array
from mrakit._validation import check_signal

#: The rounds of aligning and averaging that make a start.
_ROUNDS = 5
#: A move of the rim, in pixels, that does not show in an average.
_GRAIN = 1 / 32
#: With this much energy over the noise variance, an unrelated angle loses by 7 standard deviations.
_CLEAR = 100.0


@dataclass(frozen=True)
class Rigid(Geometry):
    """A copy is the signal's disc, rotated and then translated. Shifts are (down, right, degrees).

    A copy shows neither the signal's corners nor its frequencies beyond the basis.
    """

    shape: tuple[int, ...]
    n_channels: int
    #: The largest translation along each axis.
    bounds: tuple[int, ...]
    #: The number of candidate angles, or None for as many as the basis needs.
    n_angles: int | None = None
    #: The bounds that these were widened from, if they were.
    inner: tuple[int, ...] | None = None

    @cached_property
    def shifts(self) -> Array:
        return in_degrees(self.axes, candidates_of(self.axes))

    @property
    def gauge(self) -> Gauge:
        return RigidGauge(self)

    @property
    def averager(self) -> Averager:
        return RigidAverager(self)

    @property
    def support(self) -> Support:
        return _DiscSupport(self)

    @property
    def space(self) -> ShiftSpace:
        return _RigidSpace(self)

    @property
    def basis(self) -> Basis:
        """The steerable basis on the disc."""
        return basis_of(self.shape)

    @property
    def passes(self) -> Passes:
        """The passes over rows that are expanded in that basis."""
        return Passes(self.basis, self.n_channels)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """Any translations, and the angle in steps. By default a step is under a pixel."""
        needed = 4 * ceil(self.basis.n_orders / (2 if any(self.bounds) else 1))
        circle = Circle(self.n_angles or needed, None, 1, True)
        return (*self.space.axes, circle) if any(self.bounds) else (circle,)

    def copies(self) -> Candidates:
        return Candidates(self._placements, self.axes, self.n_channels)

    def find_shifts(self, X: Array, template: Array) -> Array:
        return self.averager.best_shifts(*in_own_units(X, template))

    def align(self, X: Array, shifts: Array) -> Array:
        return moved_back(self.images(X), self.checked(shifts, len(X))).reshape(X.shape)

    def quadrature(self) -> Quadrature:
        return RigidQuadrature(self.copies())

    def background(self, block: Block) -> Background:
        return surroundings(self.basis, block, moves=any(self.bounds))

    def widened(self) -> "Rigid | None":
        pairs = zip(self.bounds, self.shape, strict=True)
        bounds = tuple(min(bound + ceil(bound / 2), side // 2) for bound, side in pairs)
        return replace(self, bounds=bounds, inner=self.bounds) if any(bounds) else None

    def searched(self, batch: Batch, template: Array) -> Array:
        """Return the shifts at which rows and the template correlate best, on the disc."""
        placements, raw, found = self._placements, batch.raw(), []
        copies = Candidates(placements, self.axes, self.n_channels, beyond=True)
        bank, step = Bank(copies, template[None]), copies.block_size(1)
        shape = (*(2 * bound + 3 if bound else 1 for bound in self.bounds), self.axes[-1].length)
        for start in range(0, len(raw), step):
            rows = batch.frame.standardize(raw[start : start + step])
            products = Comparison(Block(rows, self.n_channels, centered=True), bank)
            table = products.cross / np.sqrt((products.own + 1e-12) * (products.energy + 1e-12))
            found.append(table_peaks(placements, self.axes, table.reshape(-1, *shape)))
        return in_degrees(self.axes, reported(self.axes, np.concatenate(found)))

    def images(self, X: Array) -> Array:
        """Return rows as (n_rows, n_channels, height, width)."""
        return X.reshape(len(X), self.n_channels, *self.shape)

    def checked(self, shifts: Any, n_rows: int) -> Array:
        """Return a user's shifts as (n_rows, 3), or raise a ValueError."""
        if np.shape(shifts) != (n_rows, 3):
            raise ValueError(
                f"shifts must have shape {(n_rows, 3)}: down, right and degrees for each image; "
                f"got shape {np.shape(shifts)}."
            )
        return check_signal(np.ravel(shifts), "shifts").reshape(n_rows, 3)

    @property
    def _placements(self) -> Placements:
        return placements_of(self.shape, self.bounds, self.inner or self.bounds)


class _RigidSpace(ShiftSpace[Rigid]):
    @property
    def axes(self) -> tuple[Axis, ...]:
        pairs = zip(self.geometry.shape, self.geometry.bounds, strict=True)
        return tuple(Line(side, bound, 1, True) for side, bound in pairs)

    @property
    def turning_grid(self) -> tuple[int, int, bool] | None:
        rigid = self.geometry
        is_square = rigid.n_channels == len(set(rigid.shape)) == len(set(rigid.bounds)) == 1
        return (
            (rigid.shape[0], rigid.bounds[0], False) if is_square and rigid.shape[0] >= 8 else None
        )


class _DiscSupport(Support[Rigid]):
    @property
    def is_isotropic(self) -> bool:
        return True

    def compared(self, signal: Array) -> Array:
        return self.geometry.fourier.split(signal)[
            :, self.geometry.basis.radii <= self.geometry.basis.radius
        ].ravel()

    def windowed(self, signals: Array) -> Array:
        basis = self.geometry.basis
        return basis.projected(signals) * basis.weight_image

    def invariant_power(self, powers: Array) -> Array:
        return round_part(self.geometry.row_fourier, powers)

    def row_means(self, moments: Moments) -> tuple[float, int]:
        return 0.0, 0


class RigidGauge(Gauge[Rigid]):
    """The angle is free. Each move also projects the signal onto the basis."""

    def move(self, signal: Array, lag: Array) -> Array:
        """Rotate a signal by ``lag[2]`` steps between candidate angles."""
        basis, angle = self.geometry.basis, 2 * np.pi * lag[2] / self.geometry.axes[-1].length
        return basis.images(
            basis.turned(basis.expand(self.geometry.fourier.split(signal)), angle)
        ).ravel()

    def fix(self, signal: Array, reference: Array, squared_error: float) -> Array:
        return self.register(signal[None], reference, None)[0][0]

    def register(
        self, signals: Array, reference: Array, prior: Array | None, others: Array | None = None
    ) -> tuple[Array, Array | None]:
        passes, n_angles = self.geometry.passes, self.geometry.axes[-1].length
        pairs = zip(signals[:, None], np.broadcast_to(reference, signals.shape), strict=True)
        shifts = np.vstack([passes.best_rotations(*in_own_units(*pair)) for pair in pairs])
        lags = np.rint(shifts * n_angles / 360).astype(np.intp)
        if prior is not None:
            tables = zip(prior.reshape(len(prior), -1, n_angles), lags[:, 2], strict=True)
            prior = np.array([np.roll(table, lag, axis=1).ravel() for table, lag in tables])
        return np.array([*map(self.move, signals if others is None else others, -lags)]), prior

    def center(self, moments: Moments, signal: Array) -> Array:
        return self.move(signal, np.zeros(3))

    def project(self, signals: Array, gradients: Array) -> Array:
        """Remove a single signal's translations, which its rim biases. Classes keep theirs."""
        if signals.size > self.geometry.fourier.size or not any(self.geometry.bounds):
            return gradients
        tangents, duals = translations(self.geometry.basis, signals.ravel())
        return gradients - (gradients @ tangents.T) @ duals


class RigidAverager(Averager[Rigid]):
    """Averages coefficients in the steerable basis, in which a rotation is diagonal."""

    def best_shifts(self, batch: Batch, template: Array) -> Array:
        if any(self.geometry.bounds):
            return replace(self.geometry, n_angles=None).searched(batch, template)
        return self.geometry.passes.best_rotations(batch, template)

    def average(self, moments: Moments, template: Array) -> Average:
        average = self.geometry.passes.average(moments, partial(self._rounded_shifts, template))
        return (
            average.held_to(template, self.geometry.bounds)
            if any(self.geometry.bounds)
            else average
        )

    def average_at(self, moments: Moments, shifts: Array) -> Average:
        return self.geometry.passes.average(
            moments, PerRow(self.geometry.checked(shifts, moments.rows.n_samples))
        )

    def average_about(self, moments: Moments, signal: Array) -> Average:
        if any(self.geometry.bounds):
            return self.average(moments, signal)
        return self.geometry.passes.average_about(moments, signal)

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        """Find the least squares on the disc. The basis turns what it can, since splines blur."""
        start, is_free = (
            self.geometry.find_shifts(estimate[None], truth),
            np.array([[*self.geometry.bounds, 1]]) > 0,
        )
        basis, target = self.geometry.basis, self.geometry.support.compared(truth)

        def moved(steps: Array) -> Array:
            shifts = start.copy()
            shifts[is_free] += steps
            images = translated_back(self.geometry.images(estimate[None]), shifts[:, :2])
            coefficients = basis.expand(images.reshape(self.geometry.n_channels, -1))
            rest = moved_back(
                images - self.geometry.images(basis.images(coefficients)[None]), shifts * [0, 0, 1]
            )
            turned = basis.images(basis.turned(coefficients, -np.radians(shifts[0, 2])))
            return self.geometry.support.compared(turned.ravel() + rest.ravel())

        unit = np.abs(target).max() or 1
        fit = least_squares(lambda steps: (moved(steps) - target) / unit, np.zeros(is_free.sum()))
        return moved(fit.x), target

    def start_from_row(self, moments: Moments, row: Array) -> tuple[Array, bool]:
        average, has_settled = self._settled_average(moments, row)
        basis, variance = self.geometry.basis, average.noise_variance
        # Only the part that turns tells the angle. The average has some of it from noise alone.
        turning = average.coefficients[:, basis.orders > 0]
        of_noise = 4 * turning.size * variance / average.moments.rows.n_samples
        is_clear = np.vdot(turning, turning).real - of_noise > _CLEAR * variance
        return average.signal, bool(has_settled and is_clear)

    def centered_start(self, moments: Moments, signal: Array) -> Array:
        return self._settled_average(moments, signal)[0].signal

    def _rounded_shifts(self, template: Array, batch: Batch) -> Array:
        """Round the best shifts, so that iterations end when none changes."""
        grain = _GRAIN * np.array([1, 1, np.degrees(1 / self.geometry.basis.radius)])
        return np.round(self.best_shifts(batch, template) / grain) * grain

    def _settled_average(self, moments: Moments, signal: Array) -> tuple[DiscAverage, bool]:
        """Align and average some rows about the point that they turn on. Tell if that settled."""
        few, wide = sample_of(moments, 2**19), self.geometry.widened() or self.geometry
        for _ in range(_ROUNDS):
            shifts = recentered_shifts(
                few.rows.map(wide.averager.best_shifts, signal), self.geometry.bounds
            )
            before, average = signal, self.geometry.passes.average(few, PerRow(shifts))
            signal, error = average.signal, average.noise_variance / few.rows.n_samples
            if (
                np.mean(self.geometry.support.compared(signal - before) ** 2)
                <= error + 1e-4 * signal.var()
            ):
                return average, True
        return average, False
