"""Test whether the rows' power lies in the same places, which no sign or phase can hide."""

import numpy as np

from mrakit._detection.gaussian import flip_test
from mrakit._engine import Rows
from mrakit._fourier import Fourier, fourier_of

_MOST_ROWS, _MOST_NUMBERS = 64, 2**21


def envelope_test(rows: Rows, fourier: Fourier) -> float:
    """Return the chance that stationary noise would give rows whose envelopes agree so well.

    The envelope is the squared step from each sample to the next, summed over channels: steps are
    stationary even if the level wanders. Under such noise its Fourier coefficients have uniform
    phases. They are given the same length in every row, so that a row is as likely as its negative.
    """
    sample = rows.sample(int(np.clip(_MOST_NUMBERS // rows.n_features, 16, _MOST_ROWS)))
    if fourier.shape[-1] < 4:
        return 1.0
    envelopes = np.sum(np.diff(sample.reshape(len(sample), -1, *fourier.shape)) ** 2, axis=1)
    grid = fourier_of(envelopes.shape[1:])
    spectra = grid.forward(envelopes.reshape(len(sample), -1))[:, ~grid.is_real]
    sizes = np.abs(spectra)
    spectra *= np.mean(sizes, axis=0) / (sizes + 1e-300)
    return flip_test(spectra, np.random.default_rng(0))
