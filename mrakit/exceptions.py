"""The warnings that mrakit adds to scikit-learn's."""

__all__ = ["ModelMismatchWarning", "WeakSignalWarning"]


class ModelMismatchWarning(UserWarning):
    """The rows contradict the fitted model in a way that changes the answer or its error bars.

    Examples
    --------
    >>> import warnings
    >>> from mrakit import EmpiricalBayesAlignment
    >>> from mrakit.datasets import make_observations, make_signal
    >>> X, _ = make_observations(make_signal("step"), 50, noise_std=0.2, random_state=0)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = EmpiricalBayesAlignment(noise_std=0.1).fit(X)
    >>> caught[0].category.__name__
    'ModelMismatchWarning'
    """


class WeakSignalWarning(UserWarning):
    """The data cannot be told from pure noise, so the estimate may be a shape drawn from noise.

    ``AutoAlignment`` also gives it when the error bars are nearly half as large as the signal.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from mrakit import EmpiricalBayesAlignment
    >>> noise = np.random.default_rng(0).standard_normal((50, 16))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = EmpiricalBayesAlignment().fit(noise)
    >>> caught[0].category.__name__
    'WeakSignalWarning'
    """
