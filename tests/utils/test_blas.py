"""Tests that `limit_blas_threads` limits BLAS to one thread, in whichever Python thread it is used."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from pymoo_bio._utils.blas import _find_blas_libraries, limit_blas_threads
from tests.helpers.common import wait_until


def get_thread_counts():
    return {library.get_num_threads() for library in _find_blas_libraries()}


def get_limited_thread_counts():
    with limit_blas_threads():
        return get_thread_counts()


def call_in_new_thread(function, *args):
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(function, *args).result()


@pytest.fixture(autouse=True)
def _use_two_blas_threads():
    """Set the limit in a thread that then exits, so that no live thread controls OpenBLAS."""
    limiter = call_in_new_thread(lambda: ThreadpoolController().limit(limits=2, user_api="blas"))
    if get_thread_counts() != {2}:
        pytest.skip("This BLAS has no process-wide thread count.")
    yield
    call_in_new_thread(limiter.restore_original_limits)


def test_limit_applies_in_second_thread_after_use_in_first():
    assert get_limited_thread_counts() == {1}
    assert call_in_new_thread(get_limited_thread_counts) == {1}
    assert get_thread_counts() == {2}


def test_threadpool_limits_in_another_thread_applies_after_limit():
    def get_counts_with_threadpool_limits():
        with threadpool_limits(1):
            return get_thread_counts()

    get_limited_thread_counts()
    assert call_in_new_thread(get_counts_with_threadpool_limits) == {1}


def test_exit_in_one_thread_keeps_limit_of_another():
    has_second_thread_started = threading.Event()
    has_first_block_exited = threading.Event()

    def get_counts_after_first_block():
        has_second_thread_started.set()
        with limit_blas_threads():
            wait_until(has_first_block_exited.is_set)
            return get_thread_counts()

    with ThreadPoolExecutor(1) as executor:
        with limit_blas_threads():
            future = executor.submit(get_counts_after_first_block)
            wait_until(has_second_thread_started.is_set)
        has_first_block_exited.set()
        assert future.result() == {1}
    assert get_thread_counts() == {2}
