import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_mlsparse._runtime import threads as _threads
from sklearn_mlsparse._runtime.threads import serial_blas, thread_count


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("threadpoolctl cannot set this BLAS's threads")
        yield


def test_thread_count_obeys_threadpoolctl():
    with threadpool_limits(1, "openmp"):
        assert thread_count() == 1


@pytest.mark.parametrize(("variable", "expected"), [("", 3), ("8", 8)])
def test_usable_cores_cap_the_count_unless_the_user_set_one(monkeypatch, variable, expected):
    monkeypatch.setattr(_threads, "max_threads", lambda: 8)
    monkeypatch.setattr(_threads, "usable_cores", lambda: 3)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert thread_count() == expected


@pytest.mark.parametrize("moment", ["limiting", "restoring"])
def test_ctrl_c_halfway_through_the_pools_leaves_them_restored(
    two_blas_threads, monkeypatch, moment
):
    set_threads, calls = _threads._set_threads, iter(["limiting", "restoring", "again"])

    def interrupted(counts):
        if next(calls) == moment:
            set_threads(counts[:1])
            raise KeyboardInterrupt
        set_threads(counts)

    monkeypatch.setattr(_threads, "_set_threads", interrupted)
    with pytest.raises(KeyboardInterrupt), serial_blas():
        pass
    assert blas_threads() == {2}
    assert not _threads._limit.holders


def test_serial_blas_nests_and_restores_after_an_error(two_blas_threads):
    with pytest.raises(KeyboardInterrupt), serial_blas():
        with serial_blas():
            assert blas_threads() == {1}
        assert blas_threads() == {1}
        raise KeyboardInterrupt
    assert blas_threads() == {2}


def test_overlapping_fits_restore_the_limit_when_the_last_ends(two_blas_threads):
    entered, first_left = threading.Event(), threading.Event()
    seen = []

    def second_fit():
        with serial_blas():
            entered.set()
            first_left.wait(30)
            seen.append(blas_threads())

    thread = threading.Thread(target=second_fit)
    with serial_blas():
        thread.start()
        assert entered.wait(30)
    first_left.set()
    thread.join()
    assert seen == [{1}]
    assert blas_threads() == {2}


def test_a_fit_on_another_thread_overrides_the_main_threads_limit_for_a_while(two_blas_threads):
    def fit():
        with serial_blas():
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(fit).result() == {1}
        assert blas_threads() == {2}
        with threadpool_limits(1, "blas"):  # The other thread is alive, and has let go.
            assert blas_threads() == {1}


def test_a_limit_that_belongs_to_a_thread_is_set_and_restored_in_each(monkeypatch):
    class ThreadLocalPool(threading.local):
        internal_api, num_threads = "mkl", 4

        def set_num_threads(self, count):
            self.num_threads = count

    pool, seen = ThreadLocalPool(), []
    monkeypatch.setattr(_threads, "_blas_pools", lambda: [pool])

    def second_fit():
        with serial_blas():
            seen.append(pool.num_threads)
        seen.append(pool.num_threads)

    with serial_blas():
        thread = threading.Thread(target=second_fit)
        thread.start()
        thread.join()
        seen.append(pool.num_threads)
    assert [*seen, pool.num_threads] == [1, 4, 1, 4]
