"""Whether a fit can be trusted: what it leaves, what that shows, and how sure the shifts are."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mrakit._engine import map_rows
from mrakit._mismatch.residuals import draw_residuals
from mrakit._typing import Array, Observations
from mrakit.aligners._reporting import axis_names, signed
from mrakit.diagnostics import ModelCheck, check_model
from mrakit.plotting._forms import grid_of
from mrakit.plotting._rows import draw_rows, row_label, spaced_rows
from mrakit.plotting._style import COLORS, given_axes, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The colours span this many noise levels either way, so that noise alone looks pale.
_REACH = 4
_TEXT_WIDTH, _MAX_LINES = 52, 19
MISFIT = "The rows contradict the model"


def plot_diagnostics(
    model: Any,
    X: Observations,
    *,
    check: ModelCheck | None = None,
    max_rows: int = 200,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw a fit's residuals, what was found in them, and the shifts with their error bars.

    The residuals are in units of the model's noise, and sorted by shift. Under a right model they
    are featureless. An upright stripe does not move with the rows, and a slanted one does.

    Parameters
    ----------
    model : fitted estimator
        Of an :class:`~mrakit.AutoAlignment`, the panel of findings gives its verdict.
    X, max_rows
        As in :func:`plot_observations`.
    check : ModelCheck, optional
        From :func:`mrakit.diagnostics.check_model`, which is run if there is neither this nor a
        verdict.
    ax : three Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    three Axes

    Examples
    --------
    >>> from mrakit import ExpectationMaximization
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.plotting import plot_diagnostics
    >>> X, _ = make_observations(make_signal("step"), n_samples=100, noise_std=0.3, random_state=0)
    >>> residuals, findings, shifts = plot_diagnostics(ExpectationMaximization().fit(X), X)
    >>> findings.get_title()
    'No misfit was found'
    """
    check_is_fitted(model)
    if not isinstance(check, ModelCheck | None):
        raise ValueError(f"check must be None or what check_model returns; got {check!r}.")
    if check is None and hasattr(model, "verdict_"):
        title, paragraphs = "Verdict", repr(model.verdict_).splitlines()
        warns = model.verdict_.level != "reliable"
    else:
        check = check_model(model, X) if check is None else check
        title, warns = "No misfit was found" if check.ok else MISFIT, not check.ok
        paragraphs = [each.message for each in check.findings] or [check.message]
    fitted = getattr(model, "best_estimator_", model)
    return draw_diagnostics(fitted, X, title, paragraphs, warns=warns, max_rows=max_rows, ax=ax)


def draw_diagnostics(
    model: Any,
    X: Observations,
    title: str,
    paragraphs: Sequence[str],
    *,
    warns: bool,
    max_rows: int = 200,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw the panels of :func:`plot_diagnostics`, with the findings in the caller's words."""
    rows, stride = spaced_rows(X, max_rows)
    shifts = signed(model.aligner_, model.signal_.shape, model.estimate_shifts(rows))
    stds = map_rows(np.asarray(rows), model._fitted_model().shift_stds).round(9)
    axes = given_axes(ax, 3, "three axes, for the residuals, the findings and the shifts")
    _draw_residuals(axes[0], model, np.asarray(spaced_rows(rows, max_rows, grid_of(model))[0]))
    _draw_findings(axes[1], title, paragraphs, warns=warns)
    _draw_shifts(axes[2], model, shifts, stds, stride)
    return axes


def _draw_residuals(ax: Axes, model: Any, rows: Array) -> None:
    found = draw_residuals(model._fitted_model(), rows.reshape(len(rows), -1))
    if found is None:
        ax.set(title="No row carries weight", xlabel="Sample", xticks=[], yticks=[])
        return
    shifts = signed(model.aligner_, model.signal_.shape, found.shifts)
    order = np.lexsort(shifts.reshape(len(shifts), -1).T[::-1])
    form = (found.geometry.n_channels, *found.geometry.shape)
    picture = draw_rows(ax, np.where(found.shown, found.values, np.nan)[order], 1, form)
    picture.set(cmap="RdBu_r", clim=(-_REACH, _REACH))
    ax.figure.colorbar(picture, ax=ax, label="Noise levels", extend="both")
    ax.set_title("Residuals")
    if len(form) == 2:
        ax.set(ylabel=f"{len(order)} rows, sorted by shift", yticks=[])
    if len(form) == 2 and np.iscomplexobj(model.signal_):
        ax.set_xlabel(f"Real and imaginary parts ({form[1]} samples each)")


def _draw_findings(ax: Axes, title: str, paragraphs: Sequence[str], *, warns: bool) -> None:
    wrapper = textwrap.TextWrapper(_TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)
    lines = "\n\n".join(map(wrapper.fill, paragraphs)).splitlines()
    text = "\n".join(lines if len(lines) <= _MAX_LINES else [*lines[: _MAX_LINES - 1], "…"])
    style: dict[str, Any] = {"fontsize": "small", "parse_math": False, "in_layout": False}
    ax.text(0, 0.98, text, va="top", transform=ax.transAxes, **style)
    ax.set_title(title, color=COLORS[1] if warns else "black")
    ax.set_axis_off()


def _draw_shifts(ax: Axes, model: Any, shifts: Array, stds: Array, stride: int) -> None:
    rows = stride * np.arange(len(shifts))
    columns = zip(np.atleast_2d(shifts.T), np.atleast_2d(stds.T), COLORS, strict=False)
    for values, errors, color in columns:
        ax.errorbar(rows, values, errors, fmt="o", color=color, markersize=2, elinewidth=0.6)
    if shifts.ndim > 1:
        names = [name.capitalize() for name in axis_names(model.aligner_)]
        ax.legend(ax.containers[-shifts.shape[1] :], names, fontsize="small")
    ax.set(xlabel=row_label(stride), ylabel="Shift", title="Shifts ± one standard error")
    # Rows that did not move would otherwise magnify errors of no account.
    ax.set_ylim(
        min(ax.get_ylim()[0], shifts.min() - 0.5), max(ax.get_ylim()[1], shifts.max() + 0.5)
    )
    whole_ticks(ax.xaxis)
