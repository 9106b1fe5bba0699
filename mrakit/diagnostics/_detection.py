"""Tell whether rows hold a signal at all."""

from mrakit._detection import SignalDetection, detect
from mrakit._opening import open_problem
from mrakit._random import as_generator
from mrakit._typing import Observations, Seed
from mrakit._validation import N_JOBS, check_observations, check_parameter, integer
from mrakit.aligners import Aligner


def detect_signal(
    X: Observations,
    *,
    aligner: Aligner | None = None,
    missing: str = "raise",
    random_state: Seed = None,
    n_jobs: int | None = None,
    batch_size: int | str = "auto",
) -> SignalDetection:
    """Test the rows against Gaussian noise of any colour, and white noise of any distribution.

    It fits nothing and needs no noise level. Each row's mean is ignored. Whatever is neither kind
    of noise counts as a signal: so does a fixed pattern, noise that is both skewed and coloured, or
    noise whose rows were each scaled to the same size. Counts at a constant rate do not.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The observations. A memory map, or an HDF5, Zarr or Dask array, is read in batches.
    aligner : Aligner or None, default=None
        Only tells the shape of a row: pass an ``ImageAligner`` for images.
    missing : {"raise", "ignore"}, default="raise"
        Whether NaN is an error or a gap.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the sign flips that give the null distribution.
    n_jobs : int or None, default=None
        The number of threads.
    batch_size : int or "auto", default="auto"
        Rows in a batch.

    Returns
    -------
    SignalDetection
        With ``pvalue``, ``detected`` and a ``message``.

    Examples
    --------
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.diagnostics import detect_signal
    >>> X, _ = make_observations(make_signal("step"), 1000, noise_std=1.0, random_state=0)
    >>> detect_signal(X, random_state=0).detected
    True
    >>> noise, _ = make_observations([0] * 41, 1000, noise_std=1.0, random_state=0)
    >>> detect_signal(noise, random_state=0).detected
    False
    """
    check_parameter("missing", missing, ("raise", "ignore"))
    check_parameter("n_jobs", n_jobs, N_JOBS)
    check_parameter("batch_size", batch_size, ("auto", integer(1)))
    generator, X = (
        as_generator(random_state),
        check_observations(X, any_shape=True, allow_complex=True),
    )
    with open_problem(
        X, aligner=aligner, allow_nan=missing == "ignore", n_jobs=n_jobs, batch_size=batch_size
    ) as problem:
        return detect(problem.rows, problem.fourier, generator)
