"""Tell a signal from noise. It must beat two nulls: see ``gaussian`` and ``independent``."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mrakit._detection.gaussian import best_of, gaussian_tests
from mrakit._detection.independent import independence_test
from mrakit._engine import Rows, rows_of
from mrakit._fourier import Fourier

#: The p-value at or below which a signal counts as detected.
LEVEL = 0.01


@dataclass(frozen=True)
class SignalDetection:
    """The result of :func:`~mrakit.diagnostics.detect_signal`.

    Attributes
    ----------
    pvalue : float
        The chance that pure noise would look at least this much like a signal.
    pvalues : dict of str to float
        The tests that it combines: "mean" finds a signal whose shifts are not uniform,
        "bispectrum" phases that are locked together, "amplitudes" a steady power over many
        frequencies, "tone" a steady power at one, and for few rows "match" rows that are rolls of
        one another. If the samples are not normal, ``pvalue`` is no less than that against
        independent samples, which is listed as "independence".

    Examples
    --------
    >>> from mrakit.datasets import load_pulsar
    >>> from mrakit.diagnostics import detect_signal
    >>> verdict = detect_signal(load_pulsar().X, random_state=0)
    >>> verdict.detected, bool(verdict.pvalue < 0.01)
    (True, True)
    """

    pvalue: float
    pvalues: Mapping[str, float]

    @property
    def detected(self) -> bool:
        """Whether ``pvalue`` is at most 0.01."""
        return self.pvalue <= LEVEL

    @property
    def message(self) -> str:
        """The verdict in words and, if there is no signal to be seen, what would help."""
        if self.detected:
            pvalue = "p < 1e-10" if self.pvalue < 1e-10 else f"p = {self.pvalue:.2g}"
            return f"The data hold more than Gaussian noise ({pvalue})."
        return (
            f"The data cannot be told from pure noise (p = {self.pvalue:.2g}), so a fitted shape "
            "may be drawn from the noise. Less noise in each row helps most: average rows that "
            "share a shift before fitting. More rows help too, and so do shifts that are known "
            "(OracleAverage) or known roughly (undo them, then bound the rest with max_shift)."
        )


def detect(
    rows: Rows, fourier: Fourier, generator: np.random.Generator, enough: float = 0
) -> SignalDetection:
    """Test standardised rows, which may have gaps. Below ``enough``, further tests are skipped."""
    pvalues = gaussian_tests(rows, fourier, generator, enough)
    pvalue = best_of(min(pvalues.values()), len(pvalues))
    if (
        pvalue <= LEVEL
        and (other := independence_test(rows, fourier, generator, enough)) is not None
    ):
        return SignalDetection(max(pvalue, other), pvalues | {"independence": other})
    return SignalDetection(pvalue, pvalues)


def detect_soon(rows: Rows, fourier: Fourier) -> SignalDetection:
    """Test ever larger samples of the rows, and stop as soon as one leaves no doubt."""
    generator, first = np.random.default_rng(0), int(np.clip(2**20 // rows.n_features, 32, 192))
    # A few huge rows can be matched to one another.
    for count in [4] * (rows.n_features >= 2**14) + [first * 8**power for power in range(5)]:
        if count > min(rows.n_samples / 3, max(2**21 / rows.n_features, 4)):
            break
        found = detect(rows_of(rows.sample(count), rows.frame), fourier, generator, LEVEL / 100)
        if found.pvalue < LEVEL / 100:
            return found
    return detect(rows, fourier, generator)
