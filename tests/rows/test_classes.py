"""Where the mixture puts its classes, and what it does not split."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mrakit import AlignmentMixture


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classes_of_unshifted_rows_stay_where_they_are(n_classes):
    rng = np.random.default_rng(61)
    signals, labels = rng.standard_normal((n_classes, 40)), np.arange(36) % n_classes
    X = rng.normal(signals[labels], 0.1)
    model = AlignmentMixture(n_classes, random_state=0).fit(X)
    assert_array_equal(model.estimate_shifts(X), 0)
    assert np.abs(model.signals_[model.predict(X)] - signals[labels]).max() < 0.15


def test_bic_does_not_split_one_waveform_by_its_fractional_offsets():
    rng = np.random.default_rng(62)
    times = np.arange(40) - rng.uniform(-2.5, 2.5, (100, 1))
    X = 0.4 * np.exp(-((times - 23) ** 2) / 18) - np.exp(-((times - 16) ** 2) / 4.5)
    X = rng.normal(X, 0.05)
    fits = (AlignmentMixture(k, random_state=0, check_fit=False).fit(X) for k in (1, 2))
    assert min(fits, key=lambda model: model.bic(X)).n_components == 1
