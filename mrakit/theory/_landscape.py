"""The expected loss over two Fourier phases."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrakit._typing import Array, Seed
from mrakit._validation import check_parameter, check_signal, integer
from mrakit.theory._expectations import batch_losses
from mrakit.theory._monte_carlo import simulate_batches
from mrakit.theory._phases import free_frequencies


class LossLandscape(NamedTuple):
    """The loss on a torus of two phases.

    ``loss[i, j]`` is that of the ``signal`` with its two ``frequencies`` turned by ``phases[i]``
    and ``phases[j]``. The phases run from -π up to, but not including, π.

    Examples
    --------
    >>> from mrakit.theory import loss_landscape
    >>> landscape = loss_landscape([1, 0, 0, 0, 0], 0.2, resolution=4, n_samples=100)
    >>> landscape.loss.shape, landscape.frequencies
    ((4, 4), (1, 2))
    """

    phases: Array
    loss: Array
    frequencies: tuple[int, int]
    signal: Array


def loss_landscape(
    signal: ArrayLike,
    noise_std: float,
    *,
    frequencies: tuple[int, int] = (1, 2),
    resolution: int = 40,
    n_samples: int = 100_000,
    random_state: Seed = None,
) -> LossLandscape:
    """Simulate the expected loss as two of the signal's Fourier phases turn.

    For a signal of length 5 that is the whole phase manifold; for a longer one, a slice of it.

    Parameters
    ----------
    signal : array-like of shape (n_features,)
        The true signal, which sits at phases (0, 0).
    noise_std, n_samples, random_state
        As in :func:`expected_loss`. The whole grid shares the same noise.
    frequencies : pair of int, default=(1, 2)
        The frequencies to turn, in cycles per signal.
    resolution : int, default=40
        Grid points along each phase.

    Returns
    -------
    LossLandscape
        What :func:`mrakit.plotting.plot_loss_landscape` draws.

    Examples
    --------
    >>> from mrakit.theory import loss_landscape
    >>> landscape = loss_landscape([1, 0, 0, 0, 0], 0.2, resolution=4, n_samples=1000)
    >>> bool(landscape.loss[2, 2] == landscape.loss.min())
    True
    """
    signal = check_signal(signal, "signal")
    check_parameter("resolution", resolution, [integer(2)])
    free = free_frequencies(signal).tolist()
    if np.shape(frequencies) != (2,) or len(set(frequencies) & set(free)) != 2:
        raise ValueError(
            f"frequencies must be two of those whose phase can turn in this signal, {free}; "
            f"got {frequencies!r}."
        )
    first, second = map(int, frequencies)
    phases = np.linspace(-np.pi, np.pi, resolution, endpoint=False)
    spectra = np.tile(np.fft.rfft(signal), (resolution, resolution, 1))
    spectra[:, :, first] *= np.exp(1j * phases)[:, None]
    spectra[:, :, second] *= np.exp(1j * phases)
    templates = np.fft.irfft(spectra, len(signal)).reshape(-1, len(signal))

    def statistic(X: Array) -> Array:
        return batch_losses(X, templates, signal, noise_std)

    batches = simulate_batches(statistic, signal, noise_std, n_samples, random_state, min_batches=1)
    loss = batches.mean(axis=0).reshape(resolution, resolution)
    return LossLandscape(phases, loss, (first, second), signal)
