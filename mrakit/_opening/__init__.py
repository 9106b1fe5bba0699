"""From the user's array and aligner to a problem, and warnings about what the rows hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mrakit._engine import Frame, open_rows
from mrakit._engine.layout import Layout
from mrakit._filters import Filters
from mrakit._geometry import Geometry
from mrakit._geometry.moments import Moments
from mrakit._kernels.units import standardize
from mrakit._likelihood.clean import CleanRows
from mrakit._likelihood.options import Options
from mrakit._opening.channels import survey_channels
from mrakit._solvers.problem import Problem
from mrakit._solvers.row_problem import RowProblem
from mrakit._solvers.volume_problem import VolumeProblem
from mrakit._typing import Observations
from mrakit._validation import NOISE_STD, check_parameter
from mrakit.aligners._base import Aligner
from mrakit.aligners._circular import resolve_aligner
from mrakit.aligners._projection import ProjectionAligner

__all__ = ["open_problem"]


@contextmanager
def open_problem(
    X: Observations,
    noise_std: Any = "auto",
    aligner: Aligner | None = None,
    *,
    row_model: Options | None = None,
    allow_nan: bool = False,
    layout: Layout | None = None,
    earlier: Layout | None = None,
    filters: Filters | None = None,
    **options: Any,
) -> Iterator[Problem]:
    """Make checked observations a problem: under the plain model, unless there is a ``row_model``.

    With the ``layout`` of an earlier fit, ``noise_std`` is in its flat units. Of an ``earlier``
    one, only the channels' noise levels are kept. The other options are those of ``open_rows``.
    """
    check_parameter("noise_std", noise_std, NOISE_STD)
    aligner = resolve_aligner(aligner)
    (row_model or Options()).check()
    if isinstance(aligner, ProjectionAligner):
        with _open_volume(X, noise_std, aligner, row_model, filters=filters, **options) as problem:
            yield problem
        return
    if filters is not None:
        row_model = _for_filters(row_model or Options(), aligner._geometry(X.shape[1:]), X)
    allow_nan = allow_nan or (row_model is not None and row_model.allows_nan)
    missing = "ignore" if allow_nan else "raise"
    if layout is None:
        layout, noise_std = survey_channels(
            X, aligner, noise_std, row_model or Options(missing=missing), options, earlier
        )
    geometry = aligner._geometry(layout.live_shape)
    with open_rows(layout.view(X), filters=filters, **options) as rows:
        standardize(rows, allow_nan=allow_nan)
        plain_rows = (
            rows
            if row_model is None
            else CleanRows(rows, row_model, geometry.row_fourier, is_complex=layout.is_complex)
        )
        variance = _given_variance(noise_std, rows.frame)
        # Gaps, gains and colour all count as noise in cleaned rows, whatever the user gave.
        adapted = aligner._adapted(geometry, plain_rows, None if row_model else variance)
        if adapted is not aligner:
            geometry = adapted._geometry(layout.live_shape)
        known = (Moments(plain_rows, geometry.row_fourier), variance, layout, adapted)
        if row_model is None:
            yield Problem(rows, geometry, *known)
        else:
            yield RowProblem(rows, geometry, *known, options=row_model)


@contextmanager
def _open_volume(
    X: Observations,
    noise_std: Any,
    aligner: ProjectionAligner,
    row_model: Options | None,
    **options: Any,
) -> Iterator[Problem]:
    geometry = aligner._geometry(X.shape[1:])
    if row_model is not None or np.ndim(noise_std):
        raise ValueError(
            "ProjectionAligner fits one volume in white noise of one level. It does not work with "
            "classes, AutoAlignment, the fit_ options, noise_model, shift_prior or missing."
        )
    with open_rows(X, **options) as rows:
        standardize(rows)
        # Each row's mean is free, so the volume's zero is the rows' background and has no offset.
        rows.mean_row = rows.frame.restore(rows.mean_row) / rows.frame.scale
        rows.frame = Frame(0.0, rows.frame.scale)
        moments, layout = Moments(rows, geometry.row_fourier), Layout(geometry.fourier.shape)
        variance = _given_variance(noise_std, rows.frame)
        yield VolumeProblem(rows, geometry, moments, variance, layout, aligner)


def _for_filters(options: Options, geometry: Geometry, X: Observations) -> Options:
    """Return the options under which rows with filters are fitted, or raise a ValueError."""
    geometry.support.invariant_power(np.ones(len(geometry.row_fourier.multiplicity)))
    is_other = options.fit_phase or options.fit_pattern or options.allows_nan
    if (
        is_other
        or options.shift_prior == "drift"
        or options.noises - {"per_row"}
        or geometry.n_channels > 1
    ):
        raise ValueError(
            "filters work with gains, baselines, noise_model='per_row', a learnt shift_prior and "
            "classes, and not with channels, gaps, phases, a pattern, drift or other noise models."
        )
    # What turns lies on a ground whose level is not the signal's.
    return options if geometry.space.is_circular else replace(options, fit_baseline=True)


def _given_variance(noise_std: Any, frame: Frame) -> float | None:
    if isinstance(noise_std, str):
        return None
    if (level := float(noise_std) / frame.scale) > 1e30:
        raise ValueError(
            f"noise_std={noise_std:g} is more than 1e30 times the range of the data. Check its "
            "units, or use noise_std='auto'."
        )
    return level**2
