"""The pages that the commands draw. They go to files, so no display is needed."""

import textwrap
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrakit import plotting
from mrakit._extras import require
from mrakit._typing import Array, Observations
from mrakit.aligners._reporting import has_angles, has_warps
from mrakit.cli._console import Console
from mrakit.cli._review import Review, wrapped
from mrakit.io._atomic import Writer
from mrakit.io._contents import TimeAxis
from mrakit.plotting._diagnostics import MISFIT, draw_diagnostics
from mrakit.plotting._row_model import panels_of
from mrakit.plotting._style import COLORMAP, COLORS
from mrakit.plotting._warps import MOST_WARPS

_WARNING_COLOR = "#B03A00"


def can_draw(console: Console) -> bool:
    """Tell whether Matplotlib is there, and say how to get it if not."""
    try:
        require("matplotlib.figure", "the figure")
    except ImportError as error:
        console.warn(f"no figure was drawn: {error}")
        return False
    return True


def fit_page(
    model: Any,
    X: Observations,
    shifts: Array,
    *,
    title: str,
    review: Review,
    reference: Array | None = None,
    time: TimeAxis | None = None,
) -> Writer:
    """Draw the rows before and after, the signal, the shifts, and what else there is to see."""
    panels = panels_of(model)
    is_reviewed = review.was_searched or review.is_sound is False
    n_rows = 2 + bool(panels) + is_reviewed
    figure = _new_figure(11, 1 + 3.5 * n_rows)
    upper, lower, *others = figure.subfigures(n_rows, 1)
    before, after = upper.subplots(1, 2)
    signal, histogram, losses = lower.subplots(1, 3, width_ratios=[2, 1, 1])
    plotting.plot_alignment(model, X, ax=(before, after))
    plotting.plot_estimate(model, reference, ax=signal).set_title("Signal")
    if reference is not None:
        handles, labels = signal.get_legend_handles_labels()
        labels = ["Known shifts" if label == "Truth" else label for label in labels]
        signal.legend(handles, labels, fontsize="small")
    wraps = shifts.ndim == 1 and getattr(model.aligner_, "max_shift", None) is None
    along_rows = [before, after, signal]
    if is_warped := has_warps(model.aligner_):
        step = -(-X.shape[0] // MOST_WARPS)
        warps = model.estimate_warps(np.asarray(X[::step]))
        along_rows.append(plotting.plot_warps(warps, ax=histogram))
    else:
        length = X.shape[-1] if wraps else None
        plotting.plot_shifts(shifts, length=length, aligner=model.aligner_, ax=histogram)
        name = "Angles" if has_angles(model.aligner_) else "Shifts"
        histogram.set_title("Shifts, wrapped around 0" if wraps else name)
    if panels:
        axes = others[0].subplots(1, len(panels), squeeze=False)[0]
        along_rows += list(plotting.plot_row_model(model, X, ax=axes))
    if is_reviewed:
        paragraphs = [
            f"{heading}: {each}" if heading in ("Options", "Try") else each
            for heading, texts in review.paragraphs.items()
            for each in texts
        ]
        axes = others[-1].subplots(1, 3, width_ratios=[1, 1.3, 1])
        heading = "To repeat this fit" if review.was_searched else MISFIT
        along_rows += list(
            draw_diagnostics(model, X, heading, paragraphs, warns=not review.was_searched, ax=axes)
        )
    if time is not None and shifts.ndim == 1:
        for ax in (each for each in along_rows if each.get_xlabel() == "Sample"):
            _show_in_units(ax, "Time", time)
        if not is_warped:
            _show_in_units(histogram, "Shift", time._replace(start=0.0))
    losses.set_title("Convergence")
    if len(curve := getattr(model, "loss_curve_", ())) > 1:
        plotting.plot_convergence(model, ax=losses)
    else:
        remark = "Done in one iteration" if len(curve) else "This method has no loss curve"
        losses.text(0.5, 0.5, remark, ha="center", va="center", color="0.4")
        losses.set(xticks=[], yticks=[])
    # Dollar signs in a file's name would otherwise be read as mathematics.
    figure.suptitle(textwrap.fill(title, 110), fontweight="bold", parse_math=False)
    color = "black" if review.is_reliable else _WARNING_COLOR
    upper.suptitle(wrapped(review.verdict, 130), fontsize="medium", color=color, parse_math=False)
    return partial(figure.savefig, format="png")


def volume_page(
    volume: Array, shifts: Array, agreement: Any, voxel_size: float | None, title: str
) -> Writer:
    """Draw slices through a volume, the views that were found, and the half sets' correlation."""
    figure = _new_figure(11, 7.5)
    upper, lower = figure.subfigures(2, 1)
    for axis, ax in enumerate(upper.subplots(1, 3)):
        middle = volume.take(len(volume) // 2, axis)
        ax.imshow(middle, cmap="gray", vmin=volume.min(), vmax=volume.max())
        ax.set(title=f"Central slice across {'zyx'[axis]}", xticks=[], yticks=[])
    views, shells = lower.subplots(1, 2)
    heights, n_bins = np.cos(np.radians(shifts[:, 3])), int(np.clip(len(shifts) ** 0.5 / 6, 3, 12))
    counts = np.histogram2d(heights, shifts[:, 2], (n_bins, 2 * n_bins), [(-1, 1), (-180, 180)])[0]
    cells = views.imshow(
        counts, COLORMAP, aspect="auto", vmin=0, origin="lower", extent=(-180, 180, -1, 1)
    )
    lower.colorbar(cells, ax=views, label="Images")
    views.set(title="Views, in cells of equal area", xlabel="rot (degrees)", ylabel="cos(tilt)")
    shells.set(title="Fourier shell correlation of two halves", ylim=(-0.1, 1.05))
    shells.set_xlabel("Cycles per Å" if voxel_size else "Cycles per voxel")
    if agreement is None:
        shells.text(0.5, 0.5, "Not computed", ha="center", va="center", color="0.4")
    else:
        shells.plot(
            agreement.frequencies / (voxel_size or 1), agreement.correlation, "o-", color=COLORS[0]
        )
        shells.axhline(0.5, color="0.6", linestyle=":")
    figure.suptitle(textwrap.fill(title, 110), fontweight="bold", parse_math=False)
    return partial(figure.savefig, format="png")


def sweep_page(table: pd.DataFrame, title: str) -> Writer:
    """Draw error and time side by side."""
    figure = _new_figure(11, 4.5)
    for ax, column in zip(figure.subplots(1, 2), ("nrmse", "fit_time"), strict=True):
        plotting.plot_sweep(table, y=column, ax=ax)
    figure.suptitle(title, fontweight="bold", parse_math=False)
    return partial(figure.savefig, format="png")


def _show_in_units(ax: Any, quantity: str, time: TimeAxis) -> None:
    """Replace a horizontal axis that counts samples by one in the file's units."""
    start, interval, unit = time
    functions = (lambda n: start + interval * n, lambda t: (t - start) / interval)
    ax.set(xticks=[], xlabel="")
    axis = ax.secondary_xaxis("bottom", functions=functions)
    axis.set_xlabel(f"{quantity} ({unit})" if unit else quantity, parse_math=False)
    axis.locator_params(axis="x", nbins=5)
    axis.ticklabel_format(axis="x", scilimits=(-2, 4))


def _new_figure(width: float, height: float) -> Any:
    figures = require("matplotlib.figure", "the figure")
    return figures.Figure(figsize=(width, height), dpi=120, layout="constrained")
