"""Score rows at every shift of a periodic grid at once, from their spectra."""

from functools import cached_property, lru_cache
from math import floor

import numpy as np

from mrakit._fourier import Fourier, fourier_of
from mrakit._typing import Array

#: A product with the DFT's matrix beats the FFT up to this many entries for each point of the FFT.
_PRODUCT_LIMIT = 80


class ShiftGrid:
    """The shifts up to a bound on a periodic grid. A signal's may have several steps to a sample.

    Attributes
    ----------
    places : ndarray of shape (n_candidates, n_axes)
        Each shift, counted in steps.
    """

    def __init__(self, fourier: Fourier, steps: int, bounds: tuple[float | None, ...]) -> None:
        self.fourier, self.steps, shape = fourier, steps, fourier.shape
        self._fine = fourier_of((*shape[:-1], shape[-1] * steps))
        axes = [
            steps_within(side, None if bound is None else floor(bound * steps))
            for side, bound in zip(self._fine.shape, bounds, strict=True)
        ]
        self.places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
        columns = np.ravel_multi_index(tuple(self.places.T), self._fine.shape, mode="wrap")
        self._columns = None if set(bounds) == {None} else columns
        entries = len(self.fourier.grid.is_real) * len(self.places)
        most_entries = min(_PRODUCT_LIMIT * self._fine.size, 2**19)
        self._by_product = len(shape) == 1 and entries <= most_entries

    @cached_property
    def distance(self) -> Array:
        """The squared distance of each shift from zero, around the grid."""
        sides = np.array(self._fine.shape)
        return (np.minimum(self.places % sides, -self.places % sides) ** 2).sum(axis=1)

    def scores(self, spectra: Array, template: Array) -> Array:
        """Return each row's inner product with the template at each shift, in its own precision."""
        spectrum = self.fourier.forward(template.astype(np.float64)).conj()
        spectrum *= self.fourier.tile(self._gain)
        products = self.fourier.pool(spectra * spectrum.astype(spectra.dtype))
        if self._by_product:
            parts = products.view(products.real.dtype)
            return parts @ self._matrices[parts.dtype.name].T
        scores = self._fine.inverse(products)
        return scores if self._columns is None else scores.take(self._columns, axis=1)

    @cached_property
    def _gain(self) -> Array:
        if self._by_product:
            return self.fourier.grid.multiplicity / self.fourier.grid.size
        gain = np.full(len(self.fourier.grid.is_real), float(self.steps))
        if self.steps > 1 and self.fourier.grid.size % 2 == 0:
            gain[-1] /= 2  # On a finer grid the Nyquist coefficient is shared with its conjugate.
        return gain

    @cached_property
    def _matrices(self) -> dict[str, Array]:
        """The spectrum of a delay by each shift, as real and imaginary parts in turn."""
        turns = self.places * np.arange(len(self.fourier.grid.is_real)) % self._fine.size
        parts = np.exp(-2j * np.pi * turns / self._fine.size).view(np.float64)
        return {"float64": parts, "float32": parts.astype(np.float32)}


@lru_cache(maxsize=8)
def grid_of(fourier: Fourier, steps: int, bounds: tuple[float | None, ...]) -> ShiftGrid:
    """Return the shared grid."""
    return ShiftGrid(fourier, steps, bounds)


def steps_within(period: int, bound: int | None) -> Array:
    """Return the distinct steps on a circle: from 0 up, or with a bound, on both sides of 0."""
    if bound is None:
        return np.arange(period)
    return np.arange(-min(bound, (period - 1) // 2), min(bound, period // 2) + 1)
