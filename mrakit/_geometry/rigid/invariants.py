"""The second moments that no rotation changes, and the images that share them.

At each angular frequency the rows' coefficients have ``mean(y yᴴ) = x xᴴ + σ²I``, which is the
plane's case of Kam's invariants. The radial functions thus play the part of channels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrakit._fourier import Fourier, fourier_of
from mrakit._geometry.moments import spiked_power
from mrakit._geometry.phases import PhaseTorus
from mrakit._geometry.rigid.basis import Basis, basis_of
from mrakit._typing import Array


@dataclass(frozen=True)
class Rings:
    """Images as channels on a circle, one for each radial function, which a rotation rolls.

    The map keeps the weighted norm on the disc. Images and rings are flat.
    """

    shape: tuple[int, ...]
    n_channels: int

    @cached_property
    def fourier(self) -> Fourier:
        """The transform of the rings."""
        return fourier_of((2 * self._basis.n_orders - 1,), self.n_channels * self._n_radial)

    def of(self, images: Array) -> Array:
        """Return the rings of images."""
        channels = images.reshape(*images.shape[:-1], self.n_channels, -1)
        return self.fourier.inverse(self.spectra(self._basis.expand(channels)))

    def images(self, rings: Array) -> Array:
        """Return the images of rings."""
        basis, leading = self._basis, rings.shape[:-1]
        padded = self.fourier.forward(rings).reshape(*leading, self.n_channels, -1)
        return basis.images(padded[..., self._places] / self._scales).reshape(*leading, -1)

    def spectra(self, coefficients: Array) -> Array:
        """Return the rings' spectra, given coefficients of shape (..., n_channels, n)."""
        padded = np.zeros(
            (*coefficients.shape[:-1], self._n_radial * self._basis.n_orders), complex
        )
        padded[..., self._places] = coefficients * self._scales
        return padded.reshape(*padded.shape[:-2], -1)

    @property
    def _basis(self) -> Basis:
        return basis_of(self.shape)

    @property
    def _n_radial(self) -> int:
        return int(np.bincount(self._basis.orders).max())

    @cached_property
    def _places(self) -> Array:
        orders, starts = self._basis.orders, self._basis.starts
        return (np.arange(len(orders)) - starts[orders]) * len(starts) + orders

    @cached_property
    def _scales(self) -> Array:
        return np.sqrt(self.fourier.size / np.where(self._basis.orders, 2, 1))


@dataclass(frozen=True)
class RotationTorus(PhaseTorus):
    """The phase torus of an image's rings, whose points are images."""

    def phases(self, signal: Array, regularization: float = 0.0) -> Array:
        return super().phases(self.rings.of(signal), regularization)

    def point(self, phases: Array) -> Array:
        return self.rings.images(super().point(phases))

    def random_point(self, generator: np.random.Generator) -> Array:
        return self.point(super().phases(generator.standard_normal(self.fourier.size)))


def cross_spectra(basis: Basis, coefficients: Array) -> tuple[Array, ...]:
    """Return the sum over rows of ``y`` at frequency 0, and of ``y yᴴ`` at each other frequency."""
    parts = np.split(coefficients, basis.starts[1:], axis=2)
    rounds, *others = (part.reshape(len(part), -1) for part in parts)
    return rounds.sum(axis=0, dtype=complex), *((y.T @ y.conj()).astype(complex) for y in others)


def leading_vectors(sums: tuple[Array, ...], n_rows: int) -> list[tuple[float, Array]]:
    """Return the mean at frequency 0, and then each frequency's top eigenvalue and eigenvector."""
    pairs = (np.linalg.eigh(each / n_rows) for each in sums[1:])
    return [(0.0, sums[0] / n_rows), *((values[-1], vectors[:, -1]) for values, vectors in pairs)]


def torus_of(
    rings: Rings, leading: list[tuple[float, Array]], n_rows: int, variance: float
) -> RotationTorus:
    """Return the images that would give these moments under white noise."""
    basis, parts = basis_of(rings.shape), [leading[0][1]]
    for (value, vector), of_noise in zip(leading[1:], basis.noise_powers[1:], strict=True):
        power = spiked_power(np.array(value), len(vector) / n_rows, variance * of_noise)
        parts.append(vector * np.sqrt(np.maximum(power, 0)))
    coefficients = np.hstack([part.reshape(rings.n_channels, -1) for part in parts])
    spectrum, fourier = rings.spectra(coefficients), rings.fourier
    means = fourier.split(fourier.inverse(spectrum)).mean(axis=1)
    return RotationTorus(fourier, spectrum * ~fourier.is_mean, means, rings)
