"""From the user's array and aligner to a problem, and warnings about what the rows hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mrakit._engine import open_rows
from mrakit._engine.layout import Layout
from mrakit._geometry.moments import Moments
from mrakit._kernels.units import standardize
from mrakit._likelihood.clean import CleanRows
from mrakit._likelihood.options import Options
from mrakit._opening.channels import survey_channels
from mrakit._solvers.problem import Problem
from mrakit._solvers.row_problem import RowProblem
from mrakit._typing import Observations
from mrakit._validation import NOISE_STD, check_parameter
from mrakit.aligners._base import Aligner
from mrakit.aligners._circular import resolve_aligner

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
    **options: Any,
) -> Iterator[Problem]:
    """Make checked observations a problem: under the plain model, unless there is a ``row_model``.

    With the ``layout`` of an earlier fit, ``noise_std`` is in its flat units. Of an ``earlier``
    one, only the channels' noise levels are kept. The other options are those of ``open_rows``.
    """
    check_parameter("noise_std", noise_std, NOISE_STD)
    aligner = resolve_aligner(aligner)
    (row_model or Options()).check()
    allow_nan = allow_nan or (row_model is not None and row_model.allows_nan)
    missing = "ignore" if allow_nan else "raise"
    if layout is None:
        layout, noise_std = survey_channels(
            X, aligner, noise_std, row_model or Options(missing=missing), options, earlier
        )
    geometry = aligner._geometry(layout.live_shape)
    with open_rows(layout.view(X), **options) as rows:
        standardize(rows, allow_nan=allow_nan)
        plain_rows = (
            rows
            if row_model is None
            else CleanRows(rows, row_model, geometry.row_fourier, is_complex=layout.is_complex)
        )
        variance = None
        if not isinstance(noise_std, str):
            if (level := float(noise_std) / rows.frame.scale) > 1e30:
                raise ValueError(
                    f"noise_std={noise_std:g} is more than 1e30 times the range of the data. Check "
                    "its units, or use noise_std='auto'."
                )
            variance = level**2
        # Gaps, gains and colour all count as noise in cleaned rows, whatever the user gave.
        adapted = aligner._adapted(geometry, plain_rows, None if row_model else variance)
        if adapted is not aligner:
            geometry = adapted._geometry(layout.live_shape)
        known = (Moments(plain_rows, geometry.row_fourier), variance, layout, adapted)
        if row_model is None:
            yield Problem(rows, geometry, *known)
        else:
            yield RowProblem(rows, geometry, *known, options=row_model)
