"""New axes, and colours that survive colour blindness and grey print."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mrakit._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's palette, without its yellow, which is faint on white.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
COLORMAP = "cividis"


def new_axes(n_columns: int = 1) -> Any:
    """Return the axes of a new figure, or an array of them side by side."""
    pyplot = require("matplotlib.pyplot", "plotting")
    size = (1.4 + 4.2 * n_columns, 3.8)
    return pyplot.subplots(1, n_columns, figsize=size, layout="constrained")[1]


def given_axes(axes: Any, count: int, wanted: str) -> Any:
    """Return so many axes: the caller's, or those of a new figure. ``wanted`` describes them."""
    if axes is None:
        return np.atleast_1d(new_axes(count))
    if np.shape(np.asarray(axes, dtype=object)) != (count,):
        raise ValueError(f"ax must be {wanted}; got {axes!r}.")
    return axes


def whole_ticks(*axes: Any) -> None:
    """Keep the ticks of each axis on whole numbers."""
    ticker = require("matplotlib.ticker", "plotting")
    for axis in axes:
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def next_color(ax: "Axes") -> str:
    """Return the first colour that no line on the axes has yet."""
    used = [line.get_color() for line in ax.lines]
    return min(COLORS, key=used.count)
