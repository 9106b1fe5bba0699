"""What a fit found, as data for JSON, as a table of the signal, and in words."""

import sys
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from mrakit._typing import Array
from mrakit._version import __version__
from mrakit.aligners import Aligner
from mrakit.cli._rows import has_angles
from mrakit.cli._tables import tidied
from mrakit.io._contents import Contents, TimeAxis, counted

# Fitted attributes that a summary has, without their underscore, where the estimator has them.
_FITTED = (
    *("signal_std", "signals", "weights", "noise_stds", "n_iter", "converged", "is_tight"),
    *("n_ignored", "gain_std", "noise_dof", "noise_spectrum", "shift_prior"),
)
_BARS = "▁▂▃▄▅▆▇█"
_PLAIN_BARS = "_.-=+*#@"
WIDTH = 64
_MOST_VALUES_SHOWN = 64


def describe_run(name: str, contents: Contents, model: Any) -> dict[str, Any]:
    """Return what every summary starts with: the version, the data and the estimator."""
    parameters = model.get_params(deep=False)
    # These two change how a run looks and how long it takes, never its result.
    del parameters["verbose"], parameters["n_jobs"]
    parameters["aligner"] = _describe_aligner(model.aligner_)
    fitted = {key: getattr(model, f"{key}_", None) for key in _FITTED}
    X, time = contents.X, contents.time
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
        "n_features": X.shape[1],
        "estimator": type(model).__name__,
        "parameters": parameters,
        "noise_std": model.noise_std_,
        "signal": model.signal_,
    } | {key: value for key, value in fitted.items() if value is not None}


def signal_table(model: Any, time: TimeAxis | None) -> pd.DataFrame:
    """Return a line for each sample: its place, the signal or signals, and the error bar."""
    shape = model.aligner_._split(model.signal_.shape)[0]
    names = ["sample"] if len(shape) == 1 else ["row", "column"]
    columns = dict(zip(names, np.indices(shape).reshape(len(shape), -1), strict=True))
    if hasattr(model, "signals_"):
        columns |= {f"signal_{index}": signal for index, signal in enumerate(model.signals_)}
    else:
        columns["signal"] = model.signal_
    if hasattr(model, "signal_std_"):
        columns["signal_std"] = model.signal_std_
    if time is not None and len(shape) == 1:
        columns["time"] = tidied(time.start + time.interval * columns["sample"])
    return pd.DataFrame(columns)


def data_in_words(summary: dict[str, Any]) -> str:
    """Say how many rows of what length were read."""
    size = f"{counted(summary['n_samples'], 'row')} of length {summary['n_features']}"
    return f"{size} from {summary['file']}"


def fit_in_words(summary: dict[str, Any], model: Any) -> dict[str, str]:
    """Return the lines that describe a fit, by their headings."""
    method = f"{summary['method']} ({summary['estimator']})"
    if "n_iter" in summary:
        ending = "converged" if summary.get("converged", True) else "did not converge"
        method += f", {ending} in {counted(summary['n_iter'], 'iteration')}"
    if "is_tight" in summary:
        method += f", the relaxation was {'tight' if summary['is_tight'] else 'not tight'}"
    origin = "estimated" if summary["parameters"]["noise_std"] == "auto" else "given"
    lines = {"Data": data_in_words(summary)}
    if "sample_interval" in summary:
        unit = f" {summary['time_unit']}" if "time_unit" in summary else ""
        lines["Time"] = (
            f"from {summary['time_start']:g}{unit} in steps of {summary['sample_interval']:g}{unit}"
        )
    lines |= {
        "Method": method,
        "Noise": f"standard deviation {summary['noise_std']:.4g} ({origin})",
    }
    is_image = len(model.aligner_._split(model.signal_.shape)[0]) == 2
    if "signals" in summary:
        for index, signal in enumerate(summary["signals"]):
            share = f"{summary['weights'][index]:.1%} of the rows, "
            lines[f"Signal {index}"] = share + _signal_in_words(signal, is_image)
    else:
        lines["Signal"] = _signal_in_words(summary["signal"], is_image)
    if "signal_std" in summary:
        lines["Error bar"] = f"median standard error {np.median(summary['signal_std']):.3g}"
    else:
        lines["Error bar"] = "none: only the method bayes gives one"
    return lines


def values_in_words(signal: Array) -> str:
    """List a short signal's values, or say how to get those of a long one."""
    if len(signal) > _MOST_VALUES_SHOWN:
        return f"-o DIR writes all {len(signal)}, and --json prints them"
    return textwrap.fill(" ".join(f"{value:.{_digits(signal)}g}" for value in signal), WIDTH)


def shifts_in_words(rows: dict[str, Array], time: TimeAxis | None) -> str:
    """Give the range of the shifts, and how sure they are."""
    shifts, confidence = rows["signed_shifts"], np.median(rows["confidence"])
    span = f"from {shifts.min():.4g} to {shifts.max():.4g}"
    if has_angles(shifts):
        *pixels, degrees = np.abs(shifts).max(axis=0)
        span = f"up to {max(pixels):.3g} pixels and {degrees:.3g} degrees"
    if time is not None:
        times, unit = rows["shift_times"], f" {time.unit}" if time.unit else ""
        span += f" samples ({times.min():.4g} to {times.max():.4g}{unit})"
    return f"{span}, median confidence {confidence:.2f}"


def _describe_aligner(aligner: Aligner) -> dict[str, Any]:
    return {"class": type(aligner).__name__, **aligner.get_params(deep=False)}


def _signal_in_words(signal: Array, is_image: bool) -> str:
    digits = _digits(signal)
    span = f"from {signal.min():.{digits}g} to {signal.max():.{digits}g}"
    return f"an image with values {span}" if is_image else f"{span}\n{_sparkline(signal)}"


def _digits(signal: Array) -> int:
    """Return enough digits to show a signal's shape on top of its baseline."""
    ratio = np.abs(signal).max() / np.ptp(signal) if np.ptp(signal) else 1
    return min(4 + int(np.log10(max(ratio, 1))), 15)


def _sparkline(signal: Array) -> str:
    bars = _BARS if (sys.stdout.encoding or "").lower().startswith("utf") else _PLAIN_BARS
    means = np.array([part.mean() for part in np.array_split(signal, min(len(signal), WIDTH))])
    levels = (means - means.min()) / (np.ptp(means) or 1) * (len(bars) - 1)
    return "".join(bars[round(level)] for level in levels)
