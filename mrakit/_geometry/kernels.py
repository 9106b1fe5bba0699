"""Which geometries have a pass that is faster than the general one. A new geometry needs none."""

from functools import partial

import numpy as np

from mrakit._engine import Rows
from mrakit._geometry.base import Geometry, PosteriorSums, WhiteKernel
from mrakit._geometry.comparison import Block
from mrakit._geometry.continuous import ContinuousCircle
from mrakit._geometry.copies import Rolled, rolls_of
from mrakit._geometry.ends import Ends
from mrakit._geometry.fractions import FINEST, fused_fraction_sums
from mrakit._geometry.lattice import Lattice
from mrakit._geometry.rigid import Rigid
from mrakit._geometry.torus import FusedCircle
from mrakit._geometry.window import Window
from mrakit._kernels import compiled, kernels
from mrakit._typing import Array


def white_kernel(geometry: Geometry) -> WhiteKernel | None:
    """Return the fused pass of the plain model, if there is one."""
    if isinstance(geometry, FusedCircle):
        return partial(_circle_sums, geometry)
    if isinstance(geometry, ContinuousCircle):
        axis = geometry.axes[0]
        module = compiled("alignment") if geometry.n_channels == 1 and axis.steps < FINEST else None
        return partial(fused_fraction_sums, axis) if module and module.suits(axis.length) else None
    if isinstance(geometry, Rigid) and not any(geometry.bounds):
        return partial(_rotation_sums, geometry)
    return None


def has_exact_kernel(geometry: Geometry) -> bool:
    """Tell whether that pass is exact in the sense of a ``Quadrature``."""
    return not isinstance(geometry, Rigid)


def kernel_rolls(geometry: Geometry) -> Rolled | None:
    """Return the candidates as rolls along one axis, if their sum is the whole likelihood."""
    if not isinstance(geometry, Lattice) or len(axes := geometry.axes) > 1:
        return None
    is_resolved = isinstance(geometry, ContinuousCircle) and axes[0].steps < FINEST
    if axes[0].is_continuous and not is_resolved:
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


def _rotation_sums(rigid: Rigid, rows: Rows, template: Array, variance: float) -> PosteriorSums:
    sums = partial(rigid.passes.posterior_sums, rigid.axes[-1].length)
    return rows.reduce(sums, template, variance)
