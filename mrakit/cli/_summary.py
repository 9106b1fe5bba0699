"""What a fit found, as data for JSON, as a table of the signal, and in words."""

import sys
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from mrakit._typing import Array
from mrakit._version import __version__
from mrakit.aligners import Aligner
from mrakit.aligners._reporting import has_angles, has_warps
from mrakit.cli._rows import grid_of
from mrakit.cli._tables import in_parts, tidied
from mrakit.io._contents import Contents, TimeAxis, counted

# Fitted attributes that a summary has, without their underscore, where the estimator has them.
_FITTED = (
    *(
        "signal",
        "signal_std",
        "signals",
        "weights",
        "noise_stds",
        "n_iter",
        "converged",
        "is_tight",
    ),
    *("n_ignored", "gain_std", "noise_dof", "noise_spectrum", "shift_prior", "pattern"),
    *("noise_profile", "count_scale", "extra_variance"),
)
_SHAPED = ("signal", "signal_std", "signals", "pattern", "noise_profile")
_BARS = "▁▂▃▄▅▆▇█"
_PLAIN_BARS = "_.-=+*#@"
WIDTH = 64
_MOST_VALUES_SHOWN = 64
_MOST_CHANNELS_SHOWN = 8
_PLACES = {1: ["sample"], 2: ["row", "column"], 3: ["plane", "row", "column"]}


def describe_run(name: str, contents: Contents, model: Any) -> dict[str, Any]:
    """Return what every summary starts with: the version, the data and the estimator."""
    parameters = model.get_params(deep=False)
    # These change how a run looks and how long it takes, never its result.
    for unseen in ("verbose", "n_jobs", "check_fit"):
        parameters.pop(unseen, None)
    parameters["aligner"] = _describe_aligner(model.aligner_)
    fitted: dict[str, Any] = {key: getattr(model, f"{key}_", None) for key in _FITTED}
    X, time = contents.X, contents.time
    if (n_channels := grid_of(model)[1]) > 1:
        fitted["n_channels"] = n_channels
    else:  # An image is flat here, however it was fitted.
        for key in (each for each in _SHAPED if fitted[each] is not None):
            leading = fitted[key].shape[: -model.signal_.ndim]
            fitted[key] = fitted[key].reshape(*leading, -1)
    if time is not None:
        fitted |= {
            "sample_interval": time.interval,
            "time_start": time.start,
            "time_unit": time.unit,
        }
    return {
        "version": __version__,
        "file": name,
        "n_samples": X.shape[0],
        "n_features": model.signal_.size,
        "estimator": type(model).__name__,
        "parameters": parameters,
        "noise_std": model.noise_std_,
    } | {key: value for key, value in fitted.items() if value is not None}


def signal_table(model: Any, time: TimeAxis | None) -> pd.DataFrame:
    """Return a line for each sample: its place, the signal or signals, and the error bar."""
    grid, n_channels = grid_of(model)
    places = np.indices((n_channels, *grid)).reshape(len(grid) + 1, -1)
    columns = dict(zip(["channel", *_PLACES[len(grid)]], places, strict=True))
    if n_channels == 1:
        del columns["channel"]
    if hasattr(model, "signals_"):
        for index, signal in enumerate(model.signals_):
            columns |= in_parts(f"signal_{index}", signal.ravel())
    else:
        columns |= in_parts("signal", model.signal_.ravel())
    if hasattr(model, "signal_std_"):
        columns |= in_parts("signal_std", model.signal_std_.ravel())
    if time is not None and len(grid) == 1:
        columns["time"] = tidied(time.start + time.interval * columns["sample"])
    if getattr(model, "pattern_", None) is not None:
        columns |= in_parts("pattern", model.pattern_.ravel())
    if (profiles := getattr(model, "noise_profile_", None)) is not None:
        for index, profile in enumerate(profiles.reshape(-1, model.signal_.size)):
            columns[f"noise_profile{f'_{index}' * hasattr(model, 'signals_')}"] = profile
    return pd.DataFrame(columns)


def data_in_words(summary: dict[str, Any]) -> str:
    """Say how many rows of what length were read."""
    rows = counted(
        summary["n_samples"], "complex row" if np.iscomplexobj(summary["signal"]) else "row"
    )
    if (n_channels := summary.get("n_channels", 1)) > 1:
        rows += f" of {n_channels} channels"
    return f"{rows} of length {summary['n_features'] // n_channels} from {summary['file']}"


def fit_in_words(summary: dict[str, Any], model: Any) -> dict[str, str]:
    """Return the lines that describe a fit, by their headings."""
    method = f"{summary['method']} ({summary['estimator']})"
    if "n_iter" in summary:
        ending = "converged" if summary.get("converged", True) else "did not converge"
        method += f", {ending} in {counted(summary['n_iter'], 'iteration')}"
    if "is_tight" in summary:
        method += f", the relaxation was {'tight' if summary['is_tight'] else 'not tight'}"
    origin = "estimated" if isinstance(summary["parameters"]["noise_std"], str) else "given"
    lines = {"Data": data_in_words(summary)}
    if "sample_interval" in summary:
        unit = f" {summary['time_unit']}" if "time_unit" in summary else ""
        lines["Time"] = (
            f"from {summary['time_start']:g}{unit} in steps of {summary['sample_interval']:g}{unit}"
        )
    levels = np.ravel(summary["noise_std"])
    noise = f"{levels.min():.4g}" + f" to {levels.max():.4g} by channel" * (len(levels) > 1)
    lines |= {"Method": method, "Noise": f"standard deviation {noise} ({origin})"}
    if "count_scale" in summary:
        scale, extra = summary["count_scale"], summary["extra_variance"]
        lines["Counts"] = f"variance {scale:.3g} times the rate" + f" {extra:+.3g}" * bool(extra)
    grid = grid_of(model)[0]
    if "signals" in summary:
        for index, signal in enumerate(summary["signals"]):
            share = f"{summary['weights'][index]:.1%} of the rows, "
            lines[f"Signal {index}"] = share + _signal_in_words(signal, grid)
    else:
        lines["Signal"] = _signal_in_words(summary["signal"], grid)
    if "pattern" in summary:
        lines["Pattern"] = _signal_in_words(summary["pattern"], grid)
    if "signal_std" in summary:
        lines["Error bar"] = f"median standard error {np.median(np.abs(summary['signal_std'])):.3g}"
    else:
        lines["Error bar"] = "none: only the method bayes gives one"
    return lines


def values_in_words(signal: Array) -> str:
    """List a short signal's values, or say how to get those of a long one."""
    if signal.size > _MOST_VALUES_SHOWN or signal.ndim > 1 or np.iscomplexobj(signal):
        return f"-o DIR writes all {signal.size}, and --json prints them"
    return textwrap.fill(" ".join(f"{value:.{_digits(signal)}g}" for value in signal), WIDTH)


def shifts_in_words(model: Any, rows: dict[str, Array], time: TimeAxis | None) -> str:
    """Give the range of the shifts, and how sure they are."""
    shifts = rows["signed_shifts"]
    span = f"from {shifts.min():.4g} to {shifts.max():.4g}"
    if has_angles(model.aligner_):
        *pixels, degrees = np.abs(shifts[:, :3]).max(axis=0)
        span = f"up to {max(pixels):.3g} pixels and {degrees:.3g} degrees"
    if time is not None:
        times, unit = rows["shift_times"], f" {time.unit}" if time.unit else ""
        span += f" samples ({times.min():.4g} to {times.max():.4g}{unit})"
    span += ", as the means of warps" * has_warps(model.aligner_)
    if "confidence" not in rows:  # They were given, and not found.
        return span
    words = f"{span}, median confidence {np.median(rows['confidence']):.2f}"
    stds, unit = rows["shift_stds"], ""
    if has_angles(model.aligner_):
        stds, unit = stds[:, 2], " degrees"
    if shifts.dtype.kind == "f" and np.isfinite(stds).any():
        words += f"\nmedian standard error {np.nanmedian(stds):.2g}{unit}"
    return words


def row_model_in_words(rows: dict[str, Array], is_complex: bool) -> dict[str, str]:
    """Return the lines on the rows' signs or phases and their rejected samples, where fitted."""
    lines = {}
    if "phase" in rows and is_complex:
        spread = np.sqrt(np.nanmean(rows["phase"] ** 2))
        lines["Phases"] = f"{spread:.3g} radians from the signal's (root mean square)"
    elif "phase" in rows:
        n_flipped = int(np.sum(np.abs(rows["phase"]) > np.pi / 2))
        lines["Signs"] = f"{counted(n_flipped, 'row')} upside down"
    if "n_rejected" in rows:
        counts = rows["n_rejected"]
        lines["Rejected"] = (
            f"{counted(counts.sum(), 'sample')} in {counted(len(counts[counts > 0]), 'row')}"
        )
    return lines


def _describe_aligner(aligner: Aligner) -> dict[str, Any]:
    return {"class": type(aligner).__name__, **aligner.get_params(deep=False)}


def _signal_in_words(signal: Array, grid: tuple[int, ...]) -> str:
    quantity = "magnitudes " if np.iscomplexobj(signal) else ""
    channels = (np.abs(signal) if quantity else signal).reshape(-1, *grid)
    digits = _digits(channels)
    span = f"from {channels.min():.{digits}g} to {channels.max():.{digits}g}"
    if len(grid) > 1:
        return f"{'an image' if len(grid) == 2 else 'a volume'} with {quantity or 'values '}{span}"
    lines = [quantity + span, *map(_sparkline, channels[:_MOST_CHANNELS_SHOWN])]
    if len(channels) > _MOST_CHANNELS_SHOWN:
        lines.append(f"and {counted(len(channels) - _MOST_CHANNELS_SHOWN, 'more channel')}")
    return "\n".join(lines)


def _digits(signal: Array) -> int:
    """Return enough digits to show a signal's shape on top of its baseline."""
    ratio = np.abs(signal).max() / np.ptp(signal) if np.ptp(signal) else 1
    return min(4 + int(np.log10(max(ratio, 1))), 15)


def _sparkline(signal: Array) -> str:
    bars = _BARS if (sys.stdout.encoding or "").lower().startswith("utf") else _PLAIN_BARS
    means = np.array([part.mean() for part in np.array_split(signal, min(len(signal), WIDTH))])
    levels = (means - means.min()) / (np.ptp(means) or 1) * (len(bars) - 1)
    return "".join(bars[round(level)] for level in levels)
