"""The phase manifold: all signals with a given mean and power spectrum."""

from math import prod
from typing import Any

import numpy as np

from mrakit._engine import Frame
from mrakit._engine.layout import Layout
from mrakit._fourier import Fourier, fourier_of
from mrakit._geometry import Rings
from mrakit._geometry.phases import PhaseTorus, torus_through
from mrakit._geometry.projection import kam
from mrakit._geometry.projection.ball import ball_of
from mrakit._opening import open_problem
from mrakit._opening.checks import warn_if_noise_exceeds_spread
from mrakit._random import as_generator
from mrakit._typing import Array, Observations, Seed
from mrakit._validation import (
    check_observations,
    check_parameter,
    check_signal,
    check_template,
    check_volume,
    integer,
    number,
)

__all__ = ["PhaseManifold"]

#: The largest dimension whose ``2**dim`` critical points are listed.
_MOST_FLIPS = 20
_NOT_NEGATIVE = (number(),)


class PhaseManifold:
    """The signals that share a mean and Fourier amplitudes, and so differ only in their phases.

    It is a torus, with a circle for each complex frequency that has power. A real coefficient,
    as at the Nyquist frequency of an even length, has only a sign, which doubles the torus.
    Points and tangent vectors are real signals; images are flattened.

    Channels that share a shift turn together: at each frequency the manifold has a vector ``v``,
    with an entry for each channel, and projecting ``z`` gives ``v * phase(vᴴz)``. Points then have
    the channels' axes before those of ``shape``.

    Parameters
    ----------
    amplitudes : array-like
        The magnitudes of ``np.fft.rfft(signal)``, or for an image of ``np.fft.rfft2``. The first
        is not used, since ``mean`` takes its place.
    shape : int or tuple of int
        The length of a signal, or the shape of an image.
    mean : float, default=0.0
        The mean of every point, or with channels, of each channel.
    channel_phases : array-like or None, default=None
        For channels, the angles of ``v`` in radians. It and ``amplitudes`` then have the channels'
        axes before those of the spectrum.

    Examples
    --------
    >>> from mrakit import PhaseManifold
    >>> manifold = PhaseManifold.from_signal([4.0, 1, 0, 0, 0])
    >>> manifold.dim, manifold.mean
    (2, 1.0)
    >>> manifold.contains([0, 0, 1, 4, 0]), manifold.contains([5, 0, 0, 0, 0])
    (True, False)
    >>> manifold.contains(manifold.project([5, 0, 0, 0, 0]))
    True
    """

    channel_phases: Array | None = None

    def __init__(
        self,
        amplitudes: Any,
        shape: int | tuple[int, ...],
        mean: Any = 0.0,
        *,
        channel_phases: Any = None,
    ) -> None:
        self.shape = tuple(int(side) for side in np.atleast_1d(shape))
        spectrum_shape = fourier_of(self.shape).spectrum_shape
        channel_shape = np.shape(channel_phases)[: -len(self.shape)]
        full_shape = channel_shape + spectrum_shape
        flat = check_signal(np.ravel(amplitudes), "amplitudes", prod(full_shape))
        if (flat < 0).any():
            raise ValueError(f"amplitudes must not be negative; got {flat.min()}.")
        flat[:: prod(spectrum_shape)] = 0
        self.amplitudes = flat.reshape(full_shape)
        if channel_phases is None:
            self.mean: Any = float(check_signal([mean], "mean")[0])
            return
        phases = check_signal(np.ravel(channel_phases), "channel_phases", len(flat))
        means = check_signal(np.broadcast_to(mean, channel_shape).ravel(), "mean")
        self.channel_phases, self.mean = phases.reshape(full_shape), means.reshape(channel_shape)

    @classmethod
    def from_signal(cls, signal: Any, *, n_axes: int | None = None) -> "PhaseManifold":
        """Return the manifold through a signal, image or volume.

        Its last ``n_axes`` axes shift, by default all. Any before them count channels.
        """
        flat, shape = check_signal(np.ravel(signal), "signal"), np.shape(signal) or (1,)
        check_parameter("n_axes", n_axes, (None, integer(1)))
        n_leading = max(len(shape) - (n_axes or len(shape)), 0)
        n_channels = prod(shape[:n_leading])
        layout = Layout(shape)
        if n_leading:
            layout = Layout(shape, shape[:n_leading], np.zeros(n_channels), np.ones(n_channels))
        torus = torus_through(fourier_of(shape[n_leading:], n_channels), flat)
        return cls._of(torus, Frame(), layout)

    @classmethod
    def from_observations(
        cls, X: Observations, noise_std: Any = "auto", *, aligner: Any = None
    ) -> "PhaseManifold":
        """Estimate the manifold from noisy, shifted rows. An ImageAligner makes them images.

        With channels, each frequency has the top eigenvector of the rows' cross-spectral matrix,
        scaled as the spiked covariance model says.
        """
        with open_problem(check_observations(X, any_shape=True), noise_std, aligner) as problem:
            warn_if_noise_exceeds_spread(problem)
            return cls._of(problem.torus, problem.rows.frame, problem.layout)

    @classmethod
    def _of(
        cls, torus: PhaseTorus | kam.KamManifold, frame: Frame, layout: Layout
    ) -> "PhaseManifold":
        """Convert a torus from standard units."""
        if isinstance(torus, kam.KamManifold):
            return _KamManifold(frame.scale * torus.projector.ball.volume(torus.point))
        if torus.rings is not None:  # Units act on pixels, so they are restored to a point.
            point = frame.restore(torus.point(np.ones(len(torus.fourier.grid.is_real))))
            return _RotationManifold(layout.restore(point), torus.rings.shape)
        fourier, mean = torus.fourier, frame.restore(torus.mean)  # type: ignore[arg-type]
        if layout.offsets is None:
            return cls(torus.amplitudes * frame.scale, fourier.shape, mean)
        vectors = fourier.split(torus.vectors) * frame.scale / fourier.n_channels**0.5
        channel_shape = layout.channel_shape + (2,) * layout.is_complex  # Real and imaginary parts.
        vectors = layout.by_channel(vectors).reshape(channel_shape + fourier.spectrum_shape)
        means = layout.by_channel(np.full(fourier.n_channels, mean)[:, None])[:, 0] + layout.offsets
        means = means.reshape(channel_shape)
        return cls(np.abs(vectors), fourier.shape, means, channel_phases=np.angle(vectors))

    @property
    def dim(self) -> int:
        """The number of free phases."""
        return round(self._fourier.multiplicity[self._is_circle].sum() / 2)

    def project(self, signal: Any, *, regularization: float = 0.0) -> Array:
        """Return the nearest point: the signal's phases with the manifold's amplitudes.

        A coefficient of zero takes phase 0. A positive ``regularization``, in units of the
        root-mean-square amplitude, is added to each coefficient's magnitude before dividing by
        it, so that weak ones fall short of the manifold and the map is continuous.
        """
        check_parameter("regularization", regularization, _NOT_NEGATIVE)
        return self._shaped(self._torus.project(self._checked(signal, "signal"), regularization))

    def contains(self, signal: Any, *, rtol: float = 1e-6) -> bool:
        """Tell whether a signal lies on the manifold, to within ``rtol`` of its radius."""
        signal = self._checked(signal, "signal")
        radius = self.amplitudes.max() / prod(self.shape)
        slack = rtol * radius + 1e-14 * np.abs(self.mean).max()
        return bool(np.abs(signal - self._torus.project(signal)).max() <= slack)

    def random_point(self, random_state: Seed = None) -> Array:
        """Return a point drawn uniformly."""
        return self._shaped(self._torus.random_point(as_generator(random_state)))

    def to_tangent_space(self, point: Any, vector: Any) -> Array:
        """Return the part of a vector that turns the point's phases."""
        torus = self._torus
        turn = 1j * torus.phases(self._checked(point, "point")) * self._is_circle
        part = turn * (turn.conj() * torus.overlaps(self._checked(vector, "vector"))).real
        return self._shaped(torus.fourier.inverse(torus.directions * torus.fourier.tile(part)))

    def retraction(self, point: Any, tangent_vector: Any) -> Array:
        """Return the point reached by a step along a tangent vector."""
        step = self._checked(tangent_vector, "tangent_vector")
        return self.project(self._checked(point, "point") + step)

    def critical_points(self, point: Any) -> Array:
        """Return the ``2**dim`` points made by flipping signs of a point's complex coefficients.

        If the point is the true signal, each is a critical point of the expected alignment
        loss. Row ``i`` flips the frequencies, from the lowest up, at which ``i`` has a binary 1.
        """
        if self.dim > _MOST_FLIPS:
            raise ValueError(
                f"The manifold has 2**{self.dim} critical points; at most 2**{_MOST_FLIPS} "
                "can be listed."
            )
        phases = np.tile(self._torus.phases(self._checked(point, "point")), (2**self.dim, 1))
        circles = np.flatnonzero(self._is_circle)
        # The half spectrum of an image holds both members of some conjugate pairs.
        pairs = np.minimum(circles, self._fourier.conjugates[circles])
        bits = np.unique(pairs, return_inverse=True)[1]
        phases[:, circles] *= 1 - 2 * (np.arange(2**self.dim)[:, None] >> bits & 1)
        return self._shaped(self._torus.point(phases))

    def __repr__(self) -> str:
        rest = f"channels={np.shape(self.mean)}" if np.ndim(self.mean) else f"mean={self.mean:.6g}"
        return f"PhaseManifold(shape={self.shape}, dim={self.dim}, {rest})"

    @property
    def _fourier(self) -> Fourier:
        return fourier_of(self.shape)

    @property
    def _torus(self) -> PhaseTorus:
        if self.channel_phases is None:
            return PhaseTorus(self._fourier, self.amplitudes.ravel(), self.mean)
        fourier = fourier_of(self.shape, np.size(self.mean))
        vectors = self.amplitudes * np.exp(1j * self.channel_phases) * fourier.n_channels**0.5
        return PhaseTorus(fourier, vectors.ravel(), np.ravel(self.mean))

    @property
    def _is_circle(self) -> Array:
        largest = self.amplitudes.reshape(np.size(self.mean), -1).max(axis=0)
        rounding = 1e-12 * largest.max() + 1e-15 * np.abs(self.mean).max() * self._fourier.size**0.5
        return (largest > rounding) & ~self._fourier.is_real

    def _checked(self, signal: Any, name: str) -> Array:
        return check_template(signal, name, np.shape(self.mean) + self.shape, self.shape)

    def _shaped(self, signals: Array) -> Array:
        if self.channel_phases is None:
            return signals
        return signals.reshape(signals.shape[:-1] + np.shape(self.mean) + self.shape)


class _RotationManifold(PhaseManifold):
    """The images that share a point's rotation-invariant moments up to the second.

    Its frequencies are angular, and its channels are the radial functions of the steerable basis.
    Points and tangent vectors are shaped like ``point``.
    """

    def __init__(self, point: Array, image_shape: tuple[int, ...]) -> None:
        self.point, self.image_shape = point, tuple(map(int, image_shape))
        self._rings = rings = Rings(self.image_shape, point.size // prod(image_shape))
        flat = PhaseManifold.from_signal(rings.fourier.split(rings.of(point.ravel())), n_axes=1)
        super().__init__(flat.amplitudes, flat.shape, flat.mean, channel_phases=flat.channel_phases)

    def contains(self, signal: Any, *, rtol: float = 1e-2) -> bool:
        """Tell whether an image lies within ``rtol`` of the radius. Pixels allow about 0.01."""
        torus, rings = self._torus, self._checked(signal, "signal")
        nearest = torus.project(rings)
        radius = np.linalg.norm(self._rings.of(self.point.ravel() - self.point.mean()))
        return bool(np.linalg.norm(rings - nearest) <= rtol * radius + 1e-14 * np.abs(rings).max())

    def retraction(self, point: Any, tangent_vector: Any) -> Array:
        """Return the point reached by a step along a tangent vector."""
        rings = self._checked(point, "point") + self._checked(tangent_vector, "tangent_vector")
        return self._shaped(self._torus.project(rings))

    def __repr__(self) -> str:
        return f"PhaseManifold(image_shape={self.image_shape}, dim={self.dim})"

    def _checked(self, signal: Any, name: str) -> Array:
        return self._rings.of(check_template(signal, name, self.point.shape, self.image_shape))

    def _shaped(self, signals: Array) -> Array:
        return self._rings.images(signals).reshape(signals.shape[:-1] + self.point.shape)


class _KamManifold(PhaseManifold):
    """The volumes that share a point's rotation-invariant moments up to the second (Kam, 1980).

    In the basis of the ball, each degree's coefficients are the point's times an orthogonal matrix,
    which takes the place of a phase. ``amplitudes`` has their norm for each degree and radial
    function. Points and tangent vectors are shaped like ``point``.
    """

    def __init__(self, point: Array) -> None:
        self.point, self.shape, self.mean = point, point.shape, float(point.mean())
        self._ball = ball_of(len(point))
        self._factors = self._checked(point, "point")
        self.amplitudes = np.linalg.norm(self._factors, axis=2)

    @property
    def dim(self) -> int:
        """The number of free angles in the orthogonal matrices."""
        return kam.dimension(self._factors)

    def project(self, signal: Any, *, regularization: float = 0.0) -> Array:
        """Return the nearest point, by a Procrustes problem for each degree."""
        check_parameter("regularization", regularization, _NOT_NEGATIVE)
        coefficients = self._checked(signal, "signal")
        return self._ball.volume(kam.nearest(self._factors, coefficients, regularization))

    def contains(self, signal: Any, *, rtol: float = 1e-2) -> bool:
        """Tell whether a volume lies within ``rtol`` of the radius. Voxels allow about 0.01."""
        distance = np.linalg.norm(self.project(signal).ravel() - np.ravel(signal))
        return bool(distance <= rtol * np.linalg.norm(self.point))

    def random_point(self, random_state: Seed = None) -> Array:
        """Return a point drawn uniformly."""
        noise = as_generator(random_state).standard_normal(self._factors.shape)
        return self._ball.volume(kam.nearest(self._factors, noise))

    def to_tangent_space(self, point: Any, vector: Any) -> Array:
        """Return the part of a vector that turns the point's orthogonal matrices."""
        part = kam.tangent(self._checked(point, "point"), self._checked(vector, "vector"))
        return self._ball.volume(part)

    def retraction(self, point: Any, tangent_vector: Any) -> Array:
        """Return the point reached by a step along a tangent vector."""
        moved = self._checked(point, "point") + self._checked(tangent_vector, "tangent_vector")
        return self._ball.volume(kam.nearest(self._factors, moved))

    def critical_points(self, point: Any) -> Array:
        """Raise a ValueError: those of Kam's manifold are not known."""
        raise ValueError("critical_points holds for shifts, and is not known for Kam's manifold.")

    def __repr__(self) -> str:
        return f"PhaseManifold(volume_shape={self.shape}, dim={self.dim})"

    def _checked(self, signal: Any, name: str) -> Array:
        return self._ball.fit(check_volume(signal, name, self._ball.side))
