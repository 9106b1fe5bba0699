"""What a fit found, and how it got there."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from mrakit._typing import Array
from mrakit._validation import Kind, check_parameter, check_signal
from mrakit.aligners import Aligner, CircularAligner, ImageAligner, SubsampleAligner, WindowAligner
from mrakit.plotting._forms import form_of, grid_of
from mrakit.plotting._signals import draw_lines, draw_pictures
from mrakit.plotting._style import new_axes, next_color, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROBABILITY = Kind("between 0 and 1", lambda value: isinstance(value, float) and 0 < value < 1)


def plot_estimate(
    estimate: Any,
    truth: ArrayLike | None = None,
    *,
    signal_std: ArrayLike | None = None,
    coverage: float | None = 0.9,
    aligner: Aligner | None = None,
    label: str = "Estimate",
    ax: Axes | None = None,
) -> Axes:
    """Draw an estimate with its error band, over the truth if that is known.

    A mixture is drawn as a line for each class, a complex signal as its real and imaginary parts,
    and channels one below another. An image is drawn in colour, with the truth as contours, and a
    volume as up to 16 of its planes.

    Parameters
    ----------
    estimate : fitted estimator or array-like
        A model, a signal, an image or a volume. An array has channels if it has more axes than
        ``aligner`` shifts.
    truth : array-like, optional
        The estimate is shifted to match it, and given its sign or phase if the fit leaves that
        open. Repeated calls on the same axes draw it once. For a mixture it may hold several
        signals, and each class is shifted to match the nearest.
    signal_std : array-like, optional
        Standard error of each sample. By default the model's ``signal_std_``, if it has one.
    coverage : float or None, default=0.9
        Nominal probability that the band holds the truth at a sample. None draws no band.
    aligner : Aligner, optional
        How to match the estimate to the truth. By default the model's, or whole circular shifts.
    label : str, default="Estimate"
        Its name in the legend.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from mrakit.plotting import plot_estimate
    >>> ax = plot_estimate([0.1, 0.9, 2.1, 0.0], truth=[2, 0, 0, 1])
    >>> ax.lines[-1].get_ydata()
    array([2.1, 0. , 0.1, 0.9])
    """
    check_parameter("coverage", coverage, [None, _PROBABILITY])
    signals = _signals_of(estimate, aligner)
    form, is_complex = signals.shape[1:], np.iscomplexobj(signals)
    if signal_std is None:
        signal_std = getattr(estimate, "signal_std_", None)
        # A fit that cannot know its noise has no error bars.
        signal_std = None if signal_std is None or np.isnan(signal_std).all() else signal_std
    spreads = truths = None
    if signal_std is not None:
        spreads = check_signal(np.ravel(signal_std), "signal_std", signals.size)
        # A complex sample's standard error counts both its parts.
        spreads = spreads.reshape(signals.shape) / (2**0.5 if is_complex else 1)
    if truth is not None:
        truths = _truths_of(truth, signals, is_mixture=hasattr(estimate, "signals_"))
        aligner = aligner or getattr(estimate, "aligner_", None) or _whole_shifts(form[1:])
        has_sign = getattr(getattr(estimate, "best_estimator_", estimate), "fit_phase", False)
        matches = [_match(signal, truths, aligner, has_sign=has_sign) for signal in signals]
        nearest, shifts, signals = map(np.array, zip(*matches, strict=True))
        spreads = None if spreads is None else np.abs(_aligned(spreads, shifts, aligner))
        # Images lie side by side, each with its own truth. Lines show even those that were missed.
        truths = truths[nearest] if len(form) > 2 else truths

    ax = new_axes() if ax is None else ax
    if len(form) > 2:
        draw_pictures(ax, signals, label, truths=truths)
    elif spreads is None or coverage is None:
        draw_lines(ax, signals, label, truths=truths)
    else:
        reaches, band = ndtri((1 + coverage) / 2) * spreads, f"{100 * coverage:g}% band"
        draw_lines(ax, signals, label, truths=truths, reaches=reaches, band_label=band)
    return ax


def _signals_of(estimate: Any, aligner: Aligner | None) -> Array:
    """Return the signals to draw, in the shape (n_signals, n_channels, *grid)."""
    if hasattr(estimate, "fit"):
        check_is_fitted(estimate, ["signal_", "signals_"], all_or_any=any)
        signals = np.asarray(
            estimate.signals_ if hasattr(estimate, "signals_") else [estimate.signal_]
        )
        return signals.reshape(len(signals), *form_of(signals.shape[1:], grid_of(estimate)))
    shape = np.shape(estimate)
    if len(shape) == 1 or isinstance(aligner, CircularAligner | SubsampleAligner | WindowAligner):
        grid = None
    else:
        grid = getattr(aligner, "shape", shape)
    if not shape or len(grid or ()) > 3:
        raise ValueError(
            "estimate must be a fitted estimator, a signal, an image or a volume; "
            f"got shape {shape}."
        )
    signal = check_signal(np.ravel(estimate), "estimate", allow_complex=True)
    return signal.reshape(1, *form_of(shape, grid))


def _truths_of(truth: ArrayLike, signals: Array, *, is_mixture: bool) -> Array:
    """Return one truth, or a mixture's several, shaped like the signals."""
    size, is_complex = signals[0].size, np.iscomplexobj(signals)
    are_several = is_mixture and np.ndim(truth) > 1 and np.size(truth) != size
    each = np.asarray(truth) if are_several else [truth]
    truths = [check_signal(np.ravel(one), "truth", size, allow_complex=is_complex) for one in each]
    return np.reshape(truths, (-1, *signals.shape[1:]))


def _whole_shifts(grid: tuple[int, ...]) -> Aligner:
    return ImageAligner(grid) if len(grid) > 1 else CircularAligner()


def _match(
    signal: Array, truths: Array, aligner: Aligner, *, has_sign: bool
) -> tuple[int, Array, Array]:
    """Return which truth is nearest to a signal, the shift that takes it there, and the result."""
    is_complex = np.iscomplexobj(signal)
    # Magnitudes give the shift whatever the phase.
    seen = np.abs if is_complex else np.asarray
    matches = []
    for index, truth in enumerate(truths):
        for each in (signal, -signal) if has_sign and not is_complex else (signal,):
            shifts = aligner.find_shifts(_as_rows(seen(each[None])), _as_rows(seen(truth[None]))[0])
            moved = _aligned(each[None], shifts, aligner)[0]
            if is_complex:
                moved = moved * np.exp(1j * np.angle(np.nansum(moved.conj() * truth)))
            matches.append((index, shifts[0], moved))
    return min(matches, key=lambda match: np.nanmean(np.abs(match[2] - truths[match[0]])))


def _aligned(signals: Array, shifts: Array, aligner: Aligner) -> Array:
    if np.iscomplexobj(signals):
        return _aligned(signals.real, shifts, aligner) + 1j * _aligned(
            signals.imag, shifts, aligner
        )
    # A user's aligner takes each channel as a row of its own.
    channels = signals.reshape(len(signals) * signals.shape[1], -1)
    return aligner.align(channels, np.repeat(shifts, signals.shape[1], axis=0)).reshape(
        signals.shape
    )


def _as_rows(signals: Array) -> Array:
    """Flatten each channel, and drop the axis of a single one."""
    n_signals, n_channels = signals.shape[:2]
    return signals.reshape((n_signals, n_channels, -1) if n_channels > 1 else (n_signals, -1))


def plot_convergence(model: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw how far an iterative fit's loss was above its lowest value, on a logarithmic axis.

    Only later values count as the lowest. So where a fit adds a prior to its loss, and the loss
    jumps up, each stage is drawn falling to its own end.

    Parameters
    ----------
    model : fitted estimator or array-like
        One with a ``loss_curve_``, or such a curve.
    label : str, optional
        Its name in a legend, for comparing several fits on the same axes.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from mrakit import MomentConstrainedAlignment
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.plotting import plot_convergence
    >>> X, _ = make_observations(make_signal("step"), n_samples=500, noise_std=1, random_state=0)
    >>> plot_convergence(MomentConstrainedAlignment().fit(X)).get_yscale()
    'log'
    """
    if hasattr(model, "fit"):
        check_is_fitted(model)
        if not hasattr(model, "loss_curve_"):
            raise ValueError(f"{type(model).__name__} does not iterate, so it has no loss_curve_.")
    losses = np.ravel(getattr(model, "loss_curve_", model)).astype(float)
    # The loss of rows in extreme units can overflow. Those points are left out.
    losses[~np.isfinite(losses)] = np.nan
    excess = losses - np.fmin.accumulate(losses[::-1])[::-1]
    ax = new_axes() if ax is None else ax
    iterations = np.arange(1, len(losses) + 1)
    marker = "o" if len(losses) <= 50 else None
    ax.plot(iterations, excess, color=next_color(ax), marker=marker, markersize=3, label=label)
    # A fit that was done at once has nothing above zero for a logarithm to show.
    if np.any(excess > 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="Iteration", ylabel="Loss above its lowest")
    whole_ticks(ax.xaxis)
    if label is not None:
        ax.legend(fontsize="small")
    return ax
