import numpy as np
import pandas as pd

from mrakit.datasets import make_warped_observations


def test_warps_are_written_undone_and_applied_to_another_file(mrakit):
    signal = np.sin(np.arange(64) / 3) * np.hanning(64)
    X, warps = make_warped_observations(
        signal, 10, 0.01, max_shift=4, kind="affine", random_state=0
    )
    np.save("rows.npy", X)
    np.save("other.npy", 2 * X)
    assert mrakit("fit rows.npy --warp affine --max-shift 6 -o a --aligned npy").status == 0
    assert np.std(np.load("a/warps.npy") - warps) < 0.1
    np.testing.assert_allclose(pd.read_csv("a/warps.csv")["s30"], warps[:, 30], atol=0.1)
    assert np.std(np.load("a/aligned.npy") - signal) < 0.02
    assert mrakit("transform a other.npy --shifts a -o b --aligned npy").status == 0
    np.testing.assert_allclose(np.load("b/aligned.npy"), 2 * np.load("a/aligned.npy"), atol=1e-9)


def test_warps_need_a_bound_and_open_edges(mrakit):
    np.save("rows.npy", np.eye(20))
    assert "needs --max-shift" in mrakit("fit rows.npy --warp smooth").error
    assert (
        "drop --aligner circular" in mrakit("fit rows.npy --warp smooth --aligner circular").error
    )
