"""A fit holds BLAS to one thread, and leaves it as it found it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mrakit import MomentConstrainedAlignment
from mrakit._engine.threads import single_threaded_blas


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def before():
    if min(counts := blas_threads(), default=1) < 2:
        pytest.skip("BLAS has one thread here")
    return counts


def test_the_limit_ends_with_the_last_fit_though_another_thread_set_it(before):
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_another_thread_can_set_a_limit_after_a_fit(before):
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    MomentConstrainedAlignment().fit(np.eye(8))
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() == {1}
    assert blas_threads() == before
