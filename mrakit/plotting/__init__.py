"""Figures of estimates, rows, sweeps and losses. They need the ``plot`` extra (Matplotlib).

Each function draws on ``ax``, or on a new figure if there is none, and returns the axes.
"""

from mrakit.plotting._diagnostics import plot_diagnostics
from mrakit.plotting._estimate import plot_convergence, plot_estimate
from mrakit.plotting._landscape import plot_loss_landscape
from mrakit.plotting._row_model import plot_row_model
from mrakit.plotting._rows import plot_alignment, plot_observations, plot_shifts
from mrakit.plotting._sweep import plot_sweep
from mrakit.plotting._warps import plot_warps

__all__ = [
    "plot_alignment",
    "plot_convergence",
    "plot_diagnostics",
    "plot_estimate",
    "plot_loss_landscape",
    "plot_observations",
    "plot_row_model",
    "plot_shifts",
    "plot_sweep",
    "plot_warps",
]
