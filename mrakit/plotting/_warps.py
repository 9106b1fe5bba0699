"""How each row is displaced along the signal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mrakit.plotting._style import COLORS, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most curves, and the arrows along each side of an image.
MOST_WARPS, _ARROWS = 50, 12


def plot_warps(warps: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw each row's displacement along the signal.

    Of images, the warp that is furthest from a shift is drawn as arrows, less that shift.

    Parameters
    ----------
    warps : array-like of shape (n_samples, length) or (n_samples, height, width, 2)
        As ``estimate_warps`` returns them. Of many rows, 50 are drawn, evenly spread.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from mrakit.plotting import plot_warps
    >>> len(plot_warps([[0, 1, 2], [0, -1, -2]]).lines)
    2
    """
    values = np.asarray(warps, dtype=float)
    if values.size == 0 or not (values.ndim == 2 or values.shape[3:] == (2,)):
        raise ValueError(
            f"warps must have shape (n, length) or (n, height, width, 2); got shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError("warps contains NaN or infinity.")
    ax = new_axes() if ax is None else ax
    if values.ndim == 2:
        ax.plot(values[:: -(-len(values) // MOST_WARPS)].T, color=COLORS[0], alpha=0.5, lw=0.8)
        ax.set(xlabel="Sample", ylabel="Displacement (samples)", title="Warps")
        return ax
    bends = values - values.mean(axis=(1, 2), keepdims=True)
    bend = bends[np.sum(bends**2, axis=(1, 2, 3)).argmax()]
    places = np.ix_(*(np.linspace(0, side - 1, _ARROWS).astype(int) for side in bend.shape[:2]))
    down, right = np.moveaxis(bend[places], -1, 0)
    longest = float(np.hypot(down, right).max())
    scale = (longest or 1) * _ARROWS / min(bend.shape[:2])
    options = {"angles": "xy", "scale_units": "xy", "scale": scale, "color": COLORS[0]}
    ax.quiver(places[1].ravel(), places[0].ravel(), right, down, **options)
    ax.set(aspect="equal", title=f"The strongest warp: up to {longest:.2g} pixels")
    ax.yaxis.set_inverted(True)
    return ax
