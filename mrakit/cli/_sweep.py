"""``mrakit sweep``: compare methods on simulated data."""

import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import effective_n_jobs

from mrakit._typing import Array
from mrakit._version import __version__
from mrakit.cli import _values
from mrakit.cli._arguments.sweep import DEFAULT_LENGTH, DEFAULT_METHODS, SIGNALS
from mrakit.cli._console import Console, as_json
from mrakit.cli._figure import can_draw, sweep_page
from mrakit.cli._input import BYTES_PER_SAMPLE
from mrakit.cli._methods import METHODS
from mrakit.cli._output import open_folder, text_writer
from mrakit.cli._tables import write_csv
from mrakit.datasets import make_signal
from mrakit.estimators import OracleAverage
from mrakit.io._atomic import Writer
from mrakit.io._limits import check_fits
from mrakit.io._templates import read_template
from mrakit.model_selection import noise_sweep

_METHODS = METHODS | {"oracle": OracleAverage}
_WARM_UP_ROWS = 20


def run(arguments: Namespace, console: Console) -> None:
    """Run the sweep, print its medians, and write its table and figure."""
    folder = open_folder(arguments, ["sweep.csv", "summary.json", "figure.png"])
    signal = _true_signal(arguments)
    methods = _joined(arguments.methods, DEFAULT_METHODS)
    usual_levels = [float(f"{factor * (signal.std() or 1):.2g}") for factor in (0.1, 0.3, 1, 3)]
    grid = {name: _values.several(_values.literal)(text) for name, text in arguments.param}
    settings: dict[str, Any] = {
        "noise_levels": _joined(arguments.noise_levels, usual_levels),
        "n_samples": _joined(arguments.n_samples, [2000]),
        "n_repeats": arguments.n_repeats,
        "param_grid": grid or None,
        "known_noise": arguments.known_noise,
        "random_state": arguments.seed,
    }
    n_rows = max(_WARM_UP_ROWS, *settings["n_samples"])
    n_bytes = len(signal) * (16 * n_rows + BYTES_PER_SAMPLE)
    what = f"a draw of --n-samples {n_rows:,} with --length {len(signal):,}"
    check_fits(n_bytes, what, "Lower one of the two.")
    estimators = {name: _METHODS[name]() for name in methods}
    _warm_up(estimators, signal, settings, arguments.n_jobs)
    table = noise_sweep(
        estimators,
        signal,
        **settings,
        cache_dir=arguments.cache,
        n_jobs=arguments.n_jobs,
        verbose=console.shows_progress,
    )
    if table["nrmse"].isna().all():
        raise ValueError(f"every fit failed. The first said: {table['error'].iloc[0]}")

    summary = {"version": __version__, "methods": methods, "signal": signal, **settings}
    if folder is not None:
        writers: dict[str, Writer] = {
            "sweep.csv": partial(write_csv, parts=[table]),
            "summary.json": text_writer(as_json(summary, indent=2)),
        }
        if can_draw(console):
            title = f"{Path(arguments.signal).name}, length {len(signal)}"
            writers["figure.png"] = sweep_page(table, title)
        folder.write(writers, console)
    fits = {"fits": table.to_dict("records")}
    console.result(as_json(summary | fits) if arguments.json else _medians(table))


def _warm_up(
    estimators: dict[str, Any], signal: Array, settings: dict[str, Any], n_jobs: int | None
) -> None:
    """Run small fits on every worker, so that no timed fit compiles or loads a kernel."""
    levels = settings["noise_levels"]
    small: dict[str, Any] = settings | {
        "noise_levels": sorted({min(levels), max(levels)}),
        "n_samples": _WARM_UP_ROWS,
        "n_repeats": effective_n_jobs(n_jobs),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        noise_sweep(estimators, signal, **small, n_jobs=n_jobs, verbose=False)


def _true_signal(arguments: Namespace) -> Array:
    if arguments.signal in SIGNALS:
        return make_signal(arguments.signal, arguments.length or DEFAULT_LENGTH)
    if not Path(arguments.signal).expanduser().exists() and arguments.signal != "-":
        raise ValueError(f"--signal {arguments.signal} is no file, nor {', '.join(SIGNALS)}.")
    return read_template(arguments.signal, arguments.length and (arguments.length,))


def _joined(groups: list[list[Any]] | None, default: list[Any]) -> list[Any]:
    return list(dict.fromkeys(value for group in groups for value in group)) if groups else default


def _medians(table: pd.DataFrame) -> str:
    grid = [column for column in table if column.startswith("param_")]
    table = table.assign(**{column: table[column].astype(str) for column in grid})
    groups = table.groupby(["noise_std", "n_samples", "estimator", *grid], sort=False, dropna=False)
    medians = groups.agg(
        median_nrmse=("nrmse", "median"),
        median_seconds=("fit_time", "median"),
        failed=("nrmse", lambda errors: errors.isna().sum()),
    )
    return medians.reset_index().to_string(index=False, float_format="{:.3g}".format)
