"""Tell which details of an estimate repeat in two halves of the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from mrakit._engine.cluster import is_dask_array
from mrakit._fourier import Fourier
from mrakit._random import as_generator
from mrakit._typing import Array, Observations, Seed
from mrakit._validation import check_observations, check_parameter, integer
from mrakit.estimators import ExpectationMaximization


@dataclass(frozen=True)
class HalfSetAgreement:
    """The result of :func:`half_set_agreement`.

    Attributes
    ----------
    frequencies : ndarray of shape (n_bands,)
        The middle of each band, in cycles per sample.
    correlation : ndarray of shape (n_bands,)
        The correlation of the two estimates within each band, from -1 to 1.
    resolution : float
        The highest frequency of the unbroken run of bands that correlate by more than 0.5 and
        include the strongest band; 0 if that band does not.
    signals : ndarray of shape (2, n_features)
        The two estimates, the second aligned to the first.

    Examples
    --------
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.diagnostics import half_set_agreement
    >>> X, _ = make_observations(make_signal("step"), 200, noise_std=0.1, random_state=0)
    >>> half_set_agreement(X, random_state=0).signals.shape
    (2, 41)
    """

    frequencies: Array
    correlation: Array
    resolution: float
    signals: Array


def half_set_agreement(
    X: Observations,
    estimator: Any = None,
    *,
    n_bands: int | str = "auto",
    random_state: Seed = None,
    filters: Any = None,
) -> HalfSetAgreement:
    """Fit the even and the odd rows apart, and correlate the two estimates band by band.

    This is the Fourier shell correlation of cryo-EM. The halves share no start, so what they agree
    on comes from the data. A band of m Fourier coefficients correlates by about ``1 / sqrt(2 m)``
    by chance, and aligning the halves makes the strongest band of a short signal agree even in
    pure noise: ask :func:`detect_signal` first.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The observations. A memory map, or an HDF5, Zarr or Dask array, is read in batches.
    estimator : estimator or None, default=None
        What to fit; None means ``ExpectationMaximization()``. Each half gets its own seed, and a
        template given as ``init`` is dropped, since both halves would return it from noise.
    n_bands : int or "auto", default="auto"
        The number of bands of equal width, less those that hold no frequency. "auto" makes them
        three coefficients wide, or wider to keep to 32. For a volume they are one wide.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the two fits.
    filters : CTF, array-like or None, default=None
        Each row's transfer function, as in ``fit``.

    Returns
    -------
    HalfSetAgreement

    Examples
    --------
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.diagnostics import half_set_agreement
    >>> X, _ = make_observations(make_signal("step"), 2000, noise_std=0.3, random_state=0)
    >>> agreement = half_set_agreement(X, random_state=0)
    >>> bool(agreement.correlation.min() > 0.9)
    True
    """
    check_parameter("n_bands", n_bands, ("auto", integer(1)))
    X, generator = check_observations(X, any_shape=True), as_generator(random_state)
    if min(X.shape[0], X.shape[-1]) < 2:
        raise ValueError(f"X must have at least 2 rows of at least 2 samples; got shape {X.shape}.")
    estimator = ExpectationMaximization() if estimator is None else estimator
    first, second = (_fit_half(estimator, X, filters, start, generator) for start in (0, 1))
    geometry = first.aligner_._geometry(first.aligner_._row_shape(first.signal_.shape))
    signals, fourier = np.stack([first.signal_.ravel(), second.signal_.ravel()]), geometry.fourier
    if len(fourier.shape) == len(geometry.shape):
        signals[1] = geometry.align(signals[1:], geometry.find_shifts(signals[1:], signals[0]))[0]
    else:  # A volume is not a row, and its shells are one coefficient wide.
        signals[1] = geometry.averager.matched(signals[1], signals[0])[0]
        n_bands = fourier.shape[0] // 2 if isinstance(n_bands, str) else n_bands
    if geometry.gauge.is_free:
        signals[1] = _finely_aligned(fourier, signals)
    shaped = signals.reshape(2, *first.signal_.shape)
    return HalfSetAgreement(*_correlate(fourier, signals, n_bands), shaped)


class _EveryOtherRow:
    """Half the rows of an array on disk, which slicing would read into memory."""

    chunks = None

    def __init__(self, X: Observations, start: int) -> None:
        self._source, self._start = X, start
        self.shape, self.dtype, self.ndim = (
            ((X.shape[0] - start + 1) // 2, *X.shape[1:]),
            X.dtype,
            len(X.shape),
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        return np.asarray(self._source[2 * rows.start + self._start : 2 * rows.stop])[::2]


def _half(X: Observations, start: int) -> Observations:
    is_lazy = isinstance(X, np.ndarray) or is_dask_array(X)
    return X[start::2] if is_lazy else _EveryOtherRow(X, start)


def _fit_half(
    estimator: Any, X: Observations, filters: Any, start: int, generator: np.random.Generator
) -> Any:
    model = clone(estimator)
    parameters = model.get_params()
    if "random_state" in parameters:
        model.set_params(random_state=int(generator.integers(2**31)))
    if not isinstance(parameters.get("init", ""), str):
        model.set_params(init="auto")
    given = {}
    if filters is not None:
        if len(filters) not in (1, X.shape[0]):
            raise ValueError(f"filters has {len(filters)} entries, but X has {X.shape[0]} rows.")
        given["filters"] = filters[start::2] if len(filters) > 1 else filters
    if not hasattr(model.fit(_half(X, start), **given), "signal_"):
        raise ValueError(f"estimator must fit one signal_; got {estimator!r}.")
    return model


def _unit_spectra(fourier: Fourier, signals: Array) -> Array:
    centred = fourier.centered(signals)
    return fourier.forward(centred / (np.abs(centred).max() or 1))


def _finely_aligned(fourier: Fourier, signals: Array) -> Array:
    """Roll the second signal onto the first by a fraction of a sample, which noise leaves open."""
    first, second = _unit_spectra(fourier, signals)
    cross, fractions = fourier.multiplicity * first.conj() * second, np.linspace(-0.5, 0.5, 101)
    shift = np.zeros(len(fourier.shape))
    for axis, frequencies in enumerate(fourier.frequencies.T):
        turns = np.exp(-2j * np.pi * np.outer(fractions, frequencies * (np.abs(frequencies) < 0.5)))
        best = (turns @ cross).real.argmax()
        shift[axis], cross = fractions[best], cross * turns[best]
    return fourier.delay(signals[1], shift)


def _correlate(fourier: Fourier, signals: Array, n_bands: int | str) -> tuple[Array, Array, float]:
    """Return the bands' frequencies, the correlation in each, and the resolution."""
    if isinstance(n_bands, str):
        n_bands = int(np.clip(min(fourier.shape) // 6, 1, 32))
    radii = np.linalg.norm(fourier.frequencies, axis=1)
    kept = (radii > 0) & (radii <= 0.5 + 1e-12)  # An image's corners make no whole ring.
    radii, counts = radii[kept], fourier.multiplicity[kept]
    first, second = _unit_spectra(fourier, signals)[:, kept]
    bands = np.unique(np.ceil(2 * n_bands * radii - 1e-9), return_inverse=True)[1]
    size, middle, cross, *powers = (
        np.bincount(bands, counts * values)
        for values in (1, radii, (first * second.conj()).real, abs(first) ** 2, abs(second) ** 2)
    )
    norms = np.sqrt(powers[0] * powers[1])
    correlation = np.divide(cross, norms, out=np.zeros_like(norms), where=norms > 1e-24)
    strongest = int(norms.argmax())
    end = strongest + int(np.argmin(np.append(correlation[strongest:] > 0.5, False)))
    resolution = float(radii[bands < end].max()) if end > strongest else 0.0
    return middle / size, np.clip(correlation, -1, 1), resolution
