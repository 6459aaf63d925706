"""A fit beside signals, threads, other processes and a full address space."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import joblib
import numpy as np
import pytest
from covariance_parts import component_of
from covariance_reference import (
    DENSE,
    assert_optimal,
    assert_same_bits,
    assert_same_precision,
    make_data,
    make_groups,
)
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse._runtime import openmp as _openmp
from sklearn_mlsparse._runtime import threads as _threads
from sklearn_mlsparse.covariance._dual.iterate import DualIterate

X = make_groups([130, 20, 8, 8, 3, 2, 1], n_samples=200)[0]
needs_timers = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
each_solver = pytest.mark.parametrize(
    "make",
    [partial(Model, 0.55, **DENSE), partial(Model, 0.55, solver="bcd", block_size=48)],
    ids=["dense", "bcd"],
)


def thread_limits():
    return [pool["num_threads"] for pool in threadpool_info()]


@contextmanager
def alarm_as_ctrl_c():
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


@needs_timers
@each_solver
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_at_any_moment_loses_nothing(make):
    start = time.perf_counter()
    expected = make().fit(X)
    seconds, limits = time.perf_counter() - start, thread_limits()
    model = make().fit(make_data())
    before, interrupted = model.sparse_precision_, 0
    with alarm_as_ctrl_c():
        for share in np.linspace(0.03, 0.6, 8):
            try:
                signal.setitimer(signal.ITIMER_REAL, share * seconds)
                model.fit(X)
                signal.setitimer(signal.ITIMER_REAL, 0)
            except KeyboardInterrupt:
                interrupted += model.sparse_precision_ is before
            assert model.sparse_precision_.shape[0] == model.n_features_in_ == len(model.location_)
    assert interrupted
    assert thread_limits() == limits
    assert_same_bits(model.fit(X), expected)


@needs_timers
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_reaches_inside_the_lasso_of_one_column():
    size = 1200
    S = np.full((size, size), 0.9) + 0.1 * np.eye(size)
    dual = DualIterate(component_of(S, 1e-7, precomputed=True)[0], np.float64)
    dual.start_cold()
    with alarm_as_ctrl_c(), pytest.raises(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        dual.sweep(1.0)
    assert len(np.unique(dual.coefs.entries()[0])) < 3


@each_solver
@pytest.mark.parametrize("random_state", [None, 3])
def test_the_same_seed_gives_the_same_bits(make, random_state):
    first, second = (make(random_state=random_state).fit(X) for _ in range(2))
    assert_same_bits(first, second)
    assert first.costs_ == second.costs_


@each_solver
@pytest.mark.parametrize("count", [1, 3])
def test_any_count_of_threads_gives_the_optimum_whether_or_not_they_are_used(
    make, count, monkeypatch
):
    monkeypatch.setenv("OMP_NUM_THREADS", str(count))
    monkeypatch.setattr(_threads._crowding, "known_until", np.inf)
    models = []
    with threadpool_limits(count, "openmp"):
        assert _threads.thread_count() == _openmp.max_threads()
        for crowded in (False, True):
            monkeypatch.setattr(_threads._crowding, "crowded", crowded)
            models.append(make().fit(X))
    assert_optimal(models[0], X)
    assert_same_bits(*models)


def test_fits_in_concurrent_threads_do_not_disturb_each_other():
    models = [Model(alpha, solver=solver) for alpha in (0.55, 0.6) for solver in ("dense", "bcd")]
    limits = thread_limits()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda model: clone(model).fit(X), models, timeout=120))
    assert thread_limits() == limits
    for model, fitted in zip(models, together, strict=True):
        assert_same_bits(fitted, model.fit(X))


def test_joblib_workers_after_the_parent_has_used_openmp():
    expected = Model(0.55).fit(X)
    for model in joblib.Parallel(2, timeout=120)(joblib.delayed(Model(0.55).fit)(X) for _ in "ab"):
        assert_same_precision(model, expected, atol=1e-3)
    assert_same_bits(Model(0.55, n_jobs=2).fit(X), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*use of fork.* may lead to deadlocks:DeprecationWarning")
@each_solver
def test_a_forked_child_after_the_parent_has_used_openmp(make):
    expected = make().fit(X)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_same_precision(pool.apply_async(make().fit, (X,)).get(120), expected, atol=1e-3)


SHORT_OF_MEMORY = """
import resource
import numpy as np
from sklearn_mlsparse import MultilevelGraphicalLasso

X = np.random.default_rng(0).standard_normal((30, 3000))
MultilevelGraphicalLasso(3).fit(X)  # OpenBLAS makes its buffer now; it cannot report a failure.
for solver in ("dense", "bcd"):
    model = MultilevelGraphicalLasso(0.1, solver=solver, max_memory=np.inf, tol=0.1)
    model.fit(X[:, :50])
    limits = resource.getrlimit(resource.RLIMIT_AS)
    for spare in (1e6, 30e6, 100e6):
        with open("/proc/self/statm") as file:
            used = int(file.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + int(spare), limits[1]))
        try:
            model.fit(X)
        except MemoryError:
            print(model.n_features_in_, end=" ")
        resource.setrlimit(resource.RLIMIT_AS, limits)
    print(model.fit(X[:, :20]).n_features_in_, end=" ")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on the address space")
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="it has its own allocator")
def test_a_failed_allocation_is_a_memory_error():
    serial = {**os.environ, "OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", SHORT_OF_MEMORY], timeout=120, env=serial
    )
    assert printed.split() == [b"50", b"50", b"50", b"20"] * 2
