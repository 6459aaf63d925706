"""METIS must leave the process's signals as it found them."""

import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sklearn_mlsparse.covariance._graph.partition import HAS_METIS, partition

pytestmark = pytest.mark.skipif(not HAS_METIS, reason="needs METIS")

LINE = sp.diags_array([np.ones(149), np.ones(149)], offsets=[-1, 1])
GRID = sp.csr_array(sp.kronsum(LINE, LINE, format="csr"))


@pytest.fixture(autouse=True)
def own_handler():
    before = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, before)


def terminate_after(seconds, then="true"):
    """From another process, which needs no GIL to keep its time."""
    script = f"sleep {seconds}; kill -TERM {os.getpid()}; {then}"
    return subprocess.Popen(script, shell=True, stdout=subprocess.PIPE)


@pytest.mark.parametrize("on_a_thread", [False, True])
def test_each_sigterm_during_a_partition_reaches_its_handler_and_changes_nothing(on_a_thread):
    def labels():
        with ThreadPoolExecutor(1) as pool:
            call = partial(partition, GRID, 90, 0)
            return pool.submit(call).result() if on_a_thread else call()

    expected, received = partition(GRID, 90, 0), []
    signal.signal(signal.SIGTERM, lambda *_: received.append(True))
    deadline = time.monotonic() + 60
    for count, delay in enumerate(np.linspace(0.01, 0.08, 8), start=1):
        with terminate_after(delay):
            while len(received) < count and time.monotonic() < deadline:
                assert_array_equal(labels(), expected)
        assert len(received) == count


def test_sigterm_after_a_partition_interrupts_a_read():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    partition(GRID, 90, 0)
    with terminate_after(0.1, "exec sleep 20") as sender:
        with pytest.raises(KeyboardInterrupt):
            sender.stdout.read(1)
        still_open = sender.poll() is None
        sender.kill()
    assert still_open
