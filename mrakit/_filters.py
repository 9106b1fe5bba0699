"""Each row's known transfer function."""

from math import prod
from typing import Any

import numpy as np

from mrakit._ctf import CTF
from mrakit._typing import Array


class Filters:
    """A filter for each of some rows. A CTF is evaluated when it is needed.

    ``shape`` is the grid that each channel of a row lies on.
    """

    def __init__(self, source: Any, shape: tuple[int, ...]) -> None:
        self.source, self.shape = source, shape

    def __len__(self) -> int:
        return int(self.source.shape[0])

    def __getitem__(self, rows: Any) -> "Filters":
        return Filters(self.source[rows], self.shape)

    def half_spectra(self) -> Array:
        """Return the filters as flat half spectra, like those of ``Fourier.forward``."""
        return self.values()[..., : self.shape[-1] // 2 + 1].reshape(len(self), -1)

    def values(self) -> Array:
        """Return the filters on the grid of ``np.fft.fftn``: (n_rows, *shape)."""
        if isinstance(self.source, CTF):
            return self.source.evaluate(self.shape)
        values = np.asarray(self.source).reshape(len(self), *self.shape)
        if not np.isfinite(values).all():
            raise ValueError("filters contains NaN or infinity.")
        axes = tuple(range(1, values.ndim))
        opposite = np.roll(np.flip(values, axes), 1, axes).conj()
        # A formula seldom heeds that Nyquist is its own opposite, so that is left out.
        below = (slice(None), *np.ix_(*(np.fft.fftfreq(side) > -0.5 for side in self.shape)))
        if np.abs(1.0 * values - opposite)[below].max() > 1e-4 * np.abs(values).max():
            raise ValueError(
                "filters would make real rows complex: the value at -f must be the conjugate of "
                "that at f. Give them on the grid of np.fft.fftn, with frequency zero first."
            )
        return values / 2 + opposite / 2


def check_filters(filters: Any, n_rows: int, shape: tuple[int, ...]) -> Filters | None:
    """Return the filters of rows on a grid, or raise a ValueError if they do not match."""
    if filters is None:
        return None
    if isinstance(filters, CTF):
        if len(shape) != 2:
            raise ValueError(
                f"A CTF filters images, but the aligner takes the rows to have shape {shape}. Use "
                "ImageAligner, RigidAligner or ProjectionAligner."
            )
        if len(filters) not in (1, n_rows):
            raise ValueError(f"filters is a CTF of {len(filters)} images, but X has {n_rows} rows.")
        return Filters(filters if len(filters) > 1 else filters[np.zeros(n_rows, int)], shape)
    values = np.asarray(filters)  # A memory map stays on disk.
    if values.dtype.kind not in "biufc":
        raise ValueError(f"filters must be numbers or a CTF; got {values.dtype} values.")
    if values.shape not in ((n_rows, *shape), (n_rows, prod(shape))):
        raise ValueError(
            f"filters must have shape {(n_rows, *shape)}, one for each row of X on the grid of "
            f"np.fft.fftn; got shape {values.shape}."
        )
    if not any(row.any() for row in values):
        raise ValueError("filters are zero everywhere, so the rows show nothing of the signal.")
    return Filters(values, shape)
