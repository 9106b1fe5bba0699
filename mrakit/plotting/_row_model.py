"""What a fit set aside: the pattern, each row's sign or phase, stray samples and a profile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mrakit._likelihood.options import Options
from mrakit._typing import Observations
from mrakit.plotting._forms import form_of, grid_of
from mrakit.plotting._rows import label_rows, row_label, spaced_rows
from mrakit.plotting._signals import draw_lines, draw_pictures
from mrakit.plotting._style import COLORS, given_axes, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_row_model(
    model: Any, X: Observations, *, max_rows: int = 200, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw the pattern, the rows' signs or phases, the rejected samples and the noise's profile.

    There is a panel for each of ``fit_pattern``, ``fit_phase``, ``noise_model="spikes"`` and
    ``noise_model="profile"`` that the model has, in that order.

    Parameters
    ----------
    model : fitted estimator
        With at least one of those options.
    X, max_rows
        As in :func:`plot_observations`.
    ax : sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    sequence of Axes

    Examples
    --------
    >>> from mrakit import ExpectationMaximization
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.plotting import plot_row_model
    >>> X, _ = make_observations(make_signal("saw"), n_samples=60, noise_std=0.05, random_state=0)
    >>> X[:20] *= -1
    >>> (signs,) = plot_row_model(ExpectationMaximization(fit_phase=True).fit(X), X)
    >>> signs.get_title()
    'Signs: 33% upside down'
    """
    check_is_fitted(model)
    model = getattr(model, "best_estimator_", model)
    if not (panels := panels_of(model)):
        raise ValueError(
            f"This {type(model).__name__} has no pattern, phases or rejected samples to draw, and "
            "no profile. Fit EmpiricalBayesAlignment with fit_pattern=True, fit_phase=True, or "
            "noise_model='spikes' or 'profile'."
        )
    rows, stride = spaced_rows(X, max_rows)
    model._checked(rows)
    axes = given_axes(ax, len(panels), f"{len(panels)} axes, for the {', '.join(panels)}")
    draw = {
        "pattern": _draw_pattern,
        "phases": _draw_phases,
        "rejected samples": _draw_rejected,
        "profile": _draw_profile,
    }
    for name, each in zip(panels, axes, strict=True):
        draw[name](each, model, rows, stride)
    return axes


def panels_of(model: Any) -> list[str]:
    """Return what :func:`plot_row_model` draws of a model."""
    options = Options.of(model) if hasattr(model, "noise_model") else Options()
    fitted = {
        "pattern": options.fit_pattern,
        "phases": options.fit_phase,
        "rejected samples": "spikes" in options.noises,
        "profile": "profile" in options.noises,
    }
    return [name for name, is_fitted in fitted.items() if is_fitted]


def _draw_pattern(ax: Axes, model: Any, rows: Observations, stride: int) -> None:
    pattern = model.pattern_.reshape(1, *form_of(model.pattern_.shape, grid_of(model)))
    (draw_lines if pattern.ndim == 3 else draw_pictures)(ax, pattern, "Pattern")
    ax.set_title("Fixed pattern")


def _draw_profile(ax: Axes, model: Any, rows: Observations, stride: int) -> None:
    shape = model.signal_.shape
    stds = np.sqrt(model.noise_profile_).reshape(-1, *shape)
    levels = np.reshape(getattr(model, "noise_stds_", model.noise_std_), (len(stds), -1, 1))
    stds = (stds.reshape(*levels.shape[:2], -1) * levels).reshape(
        -1, *form_of(shape, grid_of(model))
    )
    (draw_lines if stds.ndim == 3 else draw_pictures)(ax, stds, "Noise level")
    ax.set_title("Noise along the signal")


def _draw_phases(ax: Axes, model: Any, rows: Observations, stride: int) -> None:
    phases = model.estimate_phases(rows)
    is_complex = np.iscomplexobj(model.signal_)
    values = phases if is_complex else np.cos(phases)
    ax.plot(stride * np.arange(len(phases)), values, ".", color=COLORS[0])
    ax.set_xlabel(row_label(stride))
    whole_ticks(ax.xaxis)
    if is_complex:
        ax.set_yticks(np.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"])
        ax.set(ylabel="Phase (radians)", title="Phases", ylim=(-3.4, 3.4))
    else:
        ax.set_yticks([-1, 1], ["−1", "+1"])
        title = f"Signs: {np.mean(values < 0):.0%} upside down"
        ax.set(ylabel="Sign", title=title, ylim=(-1.5, 1.5))


def _draw_rejected(ax: Axes, model: Any, rows: Observations, stride: int) -> None:
    rejected = model.rejected_samples(rows)
    form = form_of(rejected.shape[1:], grid_of(model))
    if len(form) == 2:
        row, sample = np.nonzero(rejected.reshape(len(rejected), -1))
        ax.plot(sample, stride * row, "x", color=COLORS[1], markersize=4)
        ax.set(xlim=(-0.5, rejected[0].size - 0.5))
        ax.set(ylim=((len(rejected) - 0.5) * stride, -0.5 * stride))
        label_rows(ax, form, stride)
    else:
        # A volume's planes are added up, since showing a few would hide most of the samples.
        counts = rejected.reshape(len(rejected), form[0], -1, *form[-2:]).sum(axis=(0, 2))
        draw_pictures(ax, counts[None], "", quantity=f"Count in {len(rejected)} rows")
    ax.set_title(f"Rejected samples: {100 * rejected.mean():.2g}%")
