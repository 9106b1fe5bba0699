"""Rows of any shape as the flat rows of a fit, in which every channel has the same noise."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from mrakit._engine.batch import read_rows
from mrakit._engine.cluster import is_dask_array
from mrakit._typing import Array, Observations


@dataclass(frozen=True)
class Layout:
    """A flat row holds ``(channel - offset) / scale`` for each live channel, one after another.

    A complex channel counts as two, its real and its imaginary part. Real rows without channels
    have neither offsets nor scales, and are only flattened.
    """

    #: The shape of a row, and of its leading axes that count channels.
    shape: tuple[int, ...]
    channel_shape: tuple[int, ...] = ()
    offsets: Array | None = None
    #: Zero for a dead channel, which is left out.
    scales: Array | None = None
    is_complex: bool = False

    @property
    def live_shape(self) -> tuple[int, ...]:
        """The shape of a real row that has only the live channels."""
        if self.scales is None:
            return self.shape
        return (int(np.count_nonzero(self.scales)), *self.shape[len(self.channel_shape) :])

    @property
    def log_scales(self) -> Array:
        """What a sample of each live channel takes from a log density, in the user's units."""
        return np.zeros(1) if self.scales is None else np.log(self.scales[self.scales > 0])

    def flatten(self, rows: Array) -> Array:
        """Convert rows or signals, which have one leading axis, from the user's units."""
        if self.scales is None or self.offsets is None:
            return rows.reshape(len(rows), -1)
        live, channels = (
            self.scales > 0,
            rows.reshape(len(rows), prod(self.channel_shape), self._length),
        )
        if self.is_complex:
            channels = np.stack(
                [channels.real, np.where(np.isnan(channels), np.nan, channels.imag)], axis=2
            )
        channels = channels.reshape(len(rows), len(live), self._length)[:, live]
        flat = (channels - self.offsets[live, None]) / self.scales[live, None]
        return flat.reshape(len(rows), prod(self.live_shape))

    def restore(self, signals: Array, *, offset: bool = True) -> Array:
        """Convert signals, or without ``offset`` their differences, to the user's form."""
        leading = signals.shape[:-1]
        if self.offsets is None:
            return signals.reshape(*leading, *self.shape)
        channels = self.by_channel(signals.reshape(*leading, -1, self._length))
        return self.joined(channels + offset * self.offsets[:, None]).reshape(*leading, *self.shape)

    def flatten_level(self, levels: Any) -> float:
        """Return the noise level that the live channels share, given each one's."""
        if self.scales is None:
            return float(levels)
        return float(np.ravel(levels)[self._level_scales.argmax()] / self._level_scales.max())

    def restore_level(self, levels: Any) -> Any:
        """Convert noise levels to the user's units: one for each channel, on new last axes."""
        if self.scales is None:
            return levels
        return np.multiply.outer(levels, self._level_scales.reshape(self.channel_shape))

    def by_channel(self, values: Array) -> Array:
        """Scale values whose last axis but one counts live channels, and add the dead as zeros."""
        if self.scales is None:
            return values
        every = np.zeros((*values.shape[:-2], len(self.scales), values.shape[-1]), values.dtype)
        every[..., self.scales > 0, :] = values
        return every * self.scales[:, None]

    def joined(self, channels: Array) -> Array:
        """Put the parts of complex channels, on the last axis but one, together again."""
        return channels[..., ::2, :] + 1j * channels[..., 1::2, :] if self.is_complex else channels

    def view(self, X: Observations) -> Observations:
        """Return the flat rows of an array, which stays where it is."""
        if self.scales is None:
            return X  # A batch flattens what it reads.
        if is_dask_array(X):
            whole = X.rechunk(dict.fromkeys(range(1, X.ndim), -1))
            chunks, dropped = (whole.chunks[0], prod(self.live_shape)), list(range(2, X.ndim))
            return whole.map_blocks(
                self._read, chunks=chunks, drop_axis=dropped, meta=np.zeros((0, 0))
            )
        return _View(X, self)

    def _read(self, rows: Observations) -> Array:
        return self.flatten(read_rows(rows))

    @property
    def _length(self) -> int:
        return prod(self.shape[len(self.channel_shape) :])

    @property
    def _level_scales(self) -> Array:
        """A complex sample's standard deviation counts both its parts, as ``np.std`` does."""
        assert self.scales is not None
        return self.scales[::2] * 2**0.5 if self.is_complex else self.scales


class _View:
    """Converts rows as they are read."""

    def __init__(self, X: Observations, layout: Layout) -> None:
        self.unconverted, self._layout = X, layout
        self.shape = X.shape[0], prod(layout.live_shape)

    def __getitem__(self, rows: slice) -> Array:
        return self._layout._read(self.unconverted[rows])
