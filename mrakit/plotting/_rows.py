"""The observations, before and after alignment, and their shifts."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mrakit._typing import Array, Observations
from mrakit._validation import check_observations, check_parameter, integer
from mrakit.aligners import Aligner
from mrakit.aligners._reporting import has_angles
from mrakit.plotting._forms import form_of, grid_of, middle_planes, shown, tiled
from mrakit.plotting._style import COLORMAP, COLORS, given_axes, new_axes, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_IMAGES = 16
_MAX_VALUES = 2**24
_MAX_BINS = 256
_MAX_CHANNEL_TICKS = 12


def plot_observations(
    X: Observations,
    *,
    max_rows: int = 200,
    image_shape: tuple[int, ...] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows as a picture, one line of pixels for each.

    Channels lie side by side, and complex rows are drawn by their magnitude.

    Parameters
    ----------
    X : array-like of shape (n_samples, ..., n_features)
        The rows. Of an array on disk or on a cluster, only those shown are read.
    max_rows : int, default=200
        Show at most this many, evenly spaced, and fewer if they are very large.
    image_shape : tuple of two or three ints, optional
        If the rows are images or volumes, flattened or not, their shape. Up to 16 are then drawn
        as tiles: a volume by its middle plane, and channels by their mean.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit.plotting import plot_observations
    >>> plot_observations(np.eye(400), max_rows=100).images[0].get_array().shape
    (100, 400)
    """
    rows, stride = spaced_rows(X, max_rows, image_shape)
    form, (values, quantity) = form_of(rows.shape[1:], image_shape), shown(rows)
    ax = new_axes() if ax is None else ax
    ax.figure.colorbar(draw_rows(ax, values, stride, form), ax=ax, label=quantity)
    return ax


def plot_alignment(
    model: Any, X: Observations, *, max_rows: int = 200, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw the rows before and after a fitted model aligns them, on one colour scale.

    Parameters
    ----------
    model : fitted estimator
        Its ``transform`` aligns the rows shown.
    X, max_rows
        As in :func:`plot_observations`. Images are recognised by the model's aligner.
    ax : pair of Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    pair of Axes

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import MomentConstrainedAlignment
    >>> from mrakit.plotting import plot_alignment
    >>> X = np.eye(8)
    >>> before, after = plot_alignment(MomentConstrainedAlignment().fit(X), X)
    >>> after.get_title()
    'Aligned'
    """
    rows, stride = spaced_rows(X, max_rows, grid_of(model))
    form = form_of(rows.shape[1:], grid_of(model))
    aligned, quantity = shown(model.transform(rows))
    axes = given_axes(ax, 2, "a pair of axes, for before and after")
    before = draw_rows(axes[0], shown(rows)[0], stride, form)
    after = draw_rows(axes[1], aligned, stride, form)
    after.set_clim(before.get_clim())
    axes[0].set_title("Observed")
    axes[1].set_title("Aligned")
    axes[1].figure.colorbar(after, ax=axes[1], label=quantity)
    return axes


def spaced_rows(X: Observations, max_rows: int, image_shape: Any = None) -> tuple[Any, int]:
    """Return every so many rows, and how many. A DataFrame keeps the names a model expects."""
    check_parameter("max_rows", max_rows, [integer(1)])
    if not hasattr(X, "iloc"):
        X = check_observations(X, any_shape=True, allow_complex=True)
    most = _MAX_IMAGES if image_shape is not None else _MAX_VALUES // prod(X.shape[1:])
    stride = -(-X.shape[0] // min(max_rows, max(most, _MAX_IMAGES)))
    return X.iloc[::stride] if hasattr(X, "iloc") else np.asarray(X[::stride]), stride


def draw_rows(ax: Axes, rows: Array, stride: int, form: tuple[int, ...]) -> Any:
    """Draw real rows of the form (n_channels, *grid), and return the picture."""
    if len(form) == 2:
        rows = rows.reshape(len(rows), -1)
        extent = (-0.5, rows.shape[1] - 0.5, (len(rows) - 0.5) * stride, -0.5 * stride)
        label_rows(ax, form, stride)
        return ax.imshow(rows, aspect="auto", extent=extent, **_colors(rows))
    images, label = rows.reshape(-1, *form).mean(axis=1), f"{len(rows)} of the images"
    if images.ndim == 4:
        images, label = middle_planes(images), f"Middle planes of {len(rows)} of the volumes"
    label += f", mean of {form[0]} channels" * (form[0] > 1)
    ax.set(xticks=[], yticks=[], xlabel=label, frame_on=False)
    return ax.imshow(tiled(images), **_colors(images))


def label_rows(ax: Axes, form: tuple[int, ...], stride: int) -> None:
    """Label axes that have a line for each row, with its channels side by side."""
    n_channels, length = form
    ax.set(xlabel="Sample", ylabel=row_label(stride))
    whole_ticks(ax.xaxis, ax.yaxis)
    if n_channels > 1:
        channels = np.arange(0, n_channels, -(-n_channels // _MAX_CHANNEL_TICKS))
        ax.set_xticks((channels + 0.5) * length - 0.5, list(map(str, channels)))
        ax.set_xlabel(f"Channel ({length} samples each)")
        for channel in range(1, n_channels):
            ax.axvline(channel * length - 0.5, color="0.85", linewidth=min(8 / n_channels, 1))


def row_label(stride: int) -> str:
    """Return the label of an axis that counts rows."""
    return "Row" if stride == 1 else f"Row (one in {stride:,} shown)"


def _colors(values: Array) -> dict[str, Any]:
    # One spike would otherwise take the whole colour scale.
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 0)
    limits = {"vmin": low, "vmax": high} if low < high else {}
    return {"cmap": COLORMAP, "interpolation": "nearest", **limits}


def plot_shifts(
    shifts: ArrayLike,
    *,
    length: int | None = None,
    aligner: Aligner | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of shifts, with a bin for each whole sample.

    Parameters
    ----------
    shifts : array-like of shape (n_samples,), (n_samples, 2) or (n_samples, 3)
        As ``estimate_shifts`` returns them. Those of images give a two-dimensional histogram, and
        those of volumes an outline for each axis.
    length : int, optional
        The period of circular shifts. They are then wrapped around zero, so that a cluster near
        zero is not cut in two, and every possible shift has a bin.
    aligner : Aligner, optional
        Where the shifts come from. Of a ``RigidAligner``'s, the angles are drawn.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from mrakit.plotting import plot_shifts
    >>> plot_shifts([0, 0, 1, 4], length=5).patches[0].get_data().values
    array([0.  , 0.25, 0.5 , 0.25, 0.  ])
    """
    check_parameter("length", length, [None, integer(1)])
    values = np.asarray(shifts, dtype=float)
    values = values[:, :3] if has_angles(aligner) and values.shape[1:] == (4,) else values
    if values.size == 0 or values.ndim == 0 or values.shape[1:] not in [(), (2,), (3,)]:
        raise ValueError(
            f"shifts must have shape (n,), (n, 2) or (n, 3); got shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError("shifts contains NaN or infinity.")
    if has_angles(aligner) and values.shape[1:] == (3,):
        return _draw_angles(new_axes() if ax is None else ax, values[:, 2])
    if length is not None:
        start = -(length // 2) - 0.5
        values = (values - start) % length + start
    edges = [_bin_edges(column, length) for column in np.atleast_2d(values.T)]

    ax = new_axes() if ax is None else ax
    if values.ndim == 1:
        fractions = np.histogram(values, edges[0])[0] / len(values)
        ax.stairs(fractions, edges[0], fill=True, color=COLORS[0])
        ax.set(xlabel="Shift (samples)", ylabel="Fraction of rows")
    elif values.shape[1] == 3:
        for axis, name in enumerate(["Deep", "Down", "Right"]):
            fractions = np.histogram(values[:, axis], edges[axis])[0] / len(values)
            ax.stairs(fractions, edges[axis], color=COLORS[axis], linewidth=3 - axis, label=name)
        ax.set(xlabel="Shift (voxels)", ylabel="Fraction of volumes")
        ax.legend(fontsize="small")
    else:
        fractions = np.histogramdd(values, edges)[0] / len(values)
        mesh = ax.pcolormesh(edges[1], edges[0], fractions, cmap=COLORMAP, vmin=0)
        ax.figure.colorbar(mesh, ax=ax, label="Fraction of images")
        ax.set(xlabel="Shift (columns)", ylabel="Shift (rows)", ylim=edges[0][[-1, 0]])
        whole_ticks(ax.yaxis)
    whole_ticks(ax.xaxis)
    return ax


def _draw_angles(ax: Axes, degrees: Array) -> Axes:
    counts, edges = np.histogram((degrees + 180) % 360 - 180, 36, (-180, 180))
    ax.stairs(counts / len(degrees), edges, fill=True, color=COLORS[0])
    ax.set(xlabel="Angle (degrees)", ylabel="Fraction of images", xticks=range(-180, 181, 90))
    return ax


def _bin_edges(shifts: Array, length: int | None) -> Array:
    """Return edges halfway between whole shifts, so that every bin holds equally many."""
    if length is None:
        low, high = np.floor(shifts.min() + 0.5), np.floor(shifts.max() + 0.5)
    else:
        low, high = -(length // 2), (length - 1) // 2
    width = np.ceil((high - low + 1) / _MAX_BINS)
    return np.arange(low, high + width + 0.5, width) - 0.5
