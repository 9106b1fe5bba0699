"""Draw signals of shape (n_signals, n_channels, *grid): as lines, or as pictures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mrakit._typing import Array
from mrakit.plotting._forms import montage, shown
from mrakit.plotting._style import COLORMAP, next_color, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CHANNEL_TICKS = 12


def draw_lines(
    ax: Axes,
    signals: Array,
    label: str,
    *,
    truths: Array | None = None,
    reaches: Array | None = None,
    band_label: str = "",
) -> None:
    """Draw a line for each signal, in a band of ± ``reaches``. Channels lie one below another."""
    n_channels, length = signals.shape[1:]
    truths = signals[:0] if truths is None else truths
    offsets = _offsets(truths if len(truths) else signals)
    # A gap after each channel lets one line draw them all.
    n_points = n_channels * (length + 1) - 1
    samples = np.tile(np.append(np.arange(length), np.nan), n_channels)[:n_points]

    def joined(channels: Array) -> Array:
        return np.pad(channels + offsets, [(0, 0), (0, 1)], constant_values=np.nan).flat[:n_points]

    for index, truth in enumerate(
        joined(part) for each in truths for part in _parts(each).values()
    ):
        if not any(np.array_equal(truth, line.get_ydata(), equal_nan=True) for line in ax.lines):
            (line,) = ax.plot(samples, truth, color="0.15", linestyle="--", linewidth=1, zorder=3)
            line.set_label("Truth" if index == 0 else "_truth")
    for index, signal in enumerate(signals):
        name = label if len(signals) == 1 else f"{label}, class {index}"
        for suffix, part in _parts(signal).items():
            color = next_color(ax)
            ax.plot(samples, joined(part), color=color, label=name + suffix)
            if reaches is not None:
                low, high = joined(part - reaches[index]), joined(part + reaches[index])
                band = ax.fill_between(samples, low, high, color=color, alpha=0.25)
                band.set(linewidth=0, label=band_label or None)
                band_label = ""
    ax.set(xlabel="Sample", ylabel="Value")
    if n_channels > 1:
        levels = (truths if len(truths) else signals).real.mean(axis=(0, 2)) + offsets[:, 0]
        every = slice(None, None, -(-n_channels // _MAX_CHANNEL_TICKS))
        ax.set_yticks(levels[every], list(map(str, range(n_channels)))[every])
        ax.set_ylabel(f"Channel ({levels[0] - levels[1]:.3g} apart)")
    whole_ticks(ax.xaxis)
    ax.legend(fontsize="small")


def draw_pictures(
    ax: Axes, signals: Array, label: str, *, truths: Array | None = None, quantity: str = ""
) -> None:
    """Draw images or volumes side by side, each with the contours of its own truth."""
    values, name = shown(signals)
    pictures, layouts = zip(*map(montage, values), strict=True)
    picture = ax.imshow(np.hstack(pictures), cmap=COLORMAP, interpolation="nearest")
    ax.figure.colorbar(picture, ax=ax, label=quantity or name)
    if truths is not None and min(signals.shape[-2:]) > 1:
        outline = np.hstack([montage(each)[0] for each in shown(truths)[0]])
        levels = np.linspace(np.nanmin(outline), np.nanmax(outline), 5)[1:-1]
        if levels[0] < levels[-1]:
            ax.contour(outline, levels=levels, colors="white", linewidths=0.7, linestyles="solid")
            label += ", truth as contours"
    ax.set_title(label)
    if layouts[0]:
        ax.set(xticks=[], yticks=[], xlabel=layouts[0].capitalize(), frame_on=False)
    else:
        ax.set(xlabel="Column", ylabel="Row")
        whole_ticks(ax.xaxis, ax.yaxis)


def _parts(signal: Array) -> dict[str, Array]:
    if np.iscomplexobj(signal):
        return {", real": signal.real, ", imaginary": signal.imag}
    return {"": signal}


def _offsets(signals: Array) -> Array:
    """Return what to add to each channel, of shape (n_channels, 1), so that none overlap."""
    if signals.shape[1] == 1:
        return np.zeros((1, 1))
    levels = signals.real.mean(axis=(0, 2))[:, None]
    spacing = np.ptp([part - levels for part in _parts(signals).values()]) or 1
    return -levels - spacing * np.arange(len(levels))[:, None]
