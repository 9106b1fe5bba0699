"""Which geometries have a pass that is faster than the general one. A new geometry needs none."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._geometry.adapter import Adapter
from mrakit._geometry.base import Geometry, PosteriorSums, WhiteKernel
from mrakit._geometry.comparison import Block
from mrakit._geometry.continuous import ContinuousCircle, ContinuousTorus
from mrakit._geometry.copies import Rolled, rolls_of
from mrakit._geometry.ends import Ends
from mrakit._geometry.lattice import Lattice
from mrakit._geometry.rigid import Rigid
from mrakit._geometry.torus import FusedCircle, Torus
from mrakit._geometry.window import Window
from mrakit._kernels import kernels
from mrakit._typing import Array


def white_kernel(geometry: Geometry) -> WhiteKernel | None:
    """Return the fused pass of the plain model, if there is one."""
    if isinstance(geometry, FusedCircle):
        return partial(_circle_sums, geometry)
    if isinstance(geometry, ContinuousCircle):
        return geometry._fraction_sums
    if isinstance(geometry, Torus | Adapter) and not isinstance(geometry, ContinuousTorus):
        return partial(_by_batch, geometry._posterior_sums)
    if isinstance(geometry, Rigid) and not any(geometry.bounds):
        return partial(_by_batch, partial(geometry.passes.posterior_sums, geometry.axes[-1].length))
    return None


def has_exact_kernel(geometry: Geometry) -> bool:
    """Tell whether that pass is exact in the sense of a ``Quadrature``."""
    return not isinstance(geometry, Rigid)


def kernel_rolls(geometry: Geometry) -> Rolled | None:
    """Return the candidates as rolls along one axis, if their sum is the whole likelihood."""
    if not isinstance(geometry, Lattice) or len(axes := geometry.axes) > 1:
        return None
    if axes[0].is_continuous and not isinstance(geometry, ContinuousCircle):
        return None
    if isinstance(geometry, Window) and (
        geometry.has_region or (geometry.n_channels > 1 and not axes[0].margin)
    ):
        return None
    return rolls_of(axes, geometry.n_channels)


def uncovered_sums(geometry: Geometry, block: Block) -> Array:
    """Return what a window's background needs of rows at those rolls: (n_rows, n_candidates, 4).

    That is a row's sum of squares on the overlap, and the sum of squares, number and scatter of
    its other samples.
    """
    assert isinstance(geometry, Window)
    inside = (block.values**2 @ geometry.axes[0].overlap(geometry.shifts).T)[..., None]
    return np.concatenate([inside, Ends(geometry.axes, block).table(geometry.shifts)], axis=2)


def _circle_sums(circle: FusedCircle, rows: Rows, template: Array, _: float) -> PosteriorSums:
    log_sum, aligned = kernels().posterior_sums(rows, template, circle.log_prior)
    return PosteriorSums(log_sum - rows.n_samples * np.log(len(circle.places)), aligned)


def _by_batch(
    sums: Callable[[Batch, Array, float], PosteriorSums],
    rows: Rows,
    template: Array,
    variance: float,
) -> PosteriorSums:
    return rows.reduce(sums, template, variance)
