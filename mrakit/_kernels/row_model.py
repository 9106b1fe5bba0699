"""What the fused pass of the row model takes and returns. All is in standard units.

A *template* is one class's signal at one fraction of a sample, and a *candidate* is a whole roll of
a template. The NumPy twin of this pass is that of ``mrakit._likelihood.sums``.
"""

from typing import Any, NamedTuple

from mrakit._typing import Array


class Candidates(NamedTuple):
    """The candidates, ordered by template. Floating arrays are in the precision of the pass."""

    #: Where each template's candidates start, and then their number: (n_templates + 1,).
    starts: Array
    rolls: Array
    #: Real and imaginary parts of half spectra, over the period: (2 n_templates n_channels, size).
    spectra: Array
    #: The same of the templates' squares, which only rows with gaps need.
    squares: Array
    #: The log prior. Then, for rows with no gaps: the energy times the mean gain, the extra gain for
    #: a unit of surplus, the unresolved share, and each channel's mean: (4 + n_channels, size).
    constants: Array
    #: The gain's mean and variance, and the factor on the noise variance: (n_templates, 3).
    classes: Array


class Noise(NamedTuple):
    """The noise variance, its degrees of freedom or 0 if rows share it, and the options."""

    variance: float
    dof: float
    has_gains: bool
    free_level: bool


class Tiles(NamedTuple):
    """The rows of a batch, one in each lane: (n_tiles, n_numbers, n_lanes)."""

    #: The packed spectra of each channel, and of its mask. There are none if no row has a gap.
    rows: Array
    masks: Array
    #: 1 for a row and 0 for padding, the squared norm, the dimension, and each channel's count.
    facts: Array
    #: For each candidate: the row's squares where the copy speaks, and the squares, number and
    #: scatter of the samples where it does not. Empty if every copy speaks for every sample.
    ends: Array


class FusedSums(NamedTuple):
    """Sums over rows, with ``p`` the posterior and ``w`` that times the row's precision."""

    #: Of the log-likelihood, but for the normaliser that no shift changes.
    log_likelihood: float = 0.0
    #: Of ``p`` and, if no row has a gap, of the weight on the squared gain: (n_candidates,).
    counts: Any = 0.0
    quadratic: Any = 0.0
    #: Of ``w``, ``w misfit``, ``p dimension``, ``w dimension``, ``w extra_gain``,
    #: ``w extra_gain²``, ``p resolved_share`` and ``p log_excess``: (8, n_templates).
    by_template: Any = 0.0
    #: The half spectra of the weighted rows, and with gaps of the weighted masks and levels:
    #: (3, n_templates n_channels, size).
    spectra: Any = 0.0
