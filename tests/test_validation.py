import numpy as np
import pandas as pd
import pytest

from mrakit import OracleAverage


@pytest.mark.parametrize(
    ("X", "y", "cause"),
    [
        (np.array([[1j, 2], [3, 4]], object), [0, 1], "complex"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=2), "a": 1.0}), [0, 1], "columns"),
        ([[1, 2, 3], [1, 2]], [0, 1], r"unequal lengths: row 0 .*\(3,\), and row 1 .* Pad .* NaN"),
        (np.eye(2), np.ma.array([0, 1], mask=[False, True]), "y contains NaN"),
    ],
)
def test_what_is_no_table_of_real_numbers_is_named(X, y, cause):
    with pytest.raises(ValueError, match=cause):
        OracleAverage().fit(X, y)
