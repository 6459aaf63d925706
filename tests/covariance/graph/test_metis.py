"""METIS must not disturb the process that uses it."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

metis = pytest.importorskip("sklearn_mlsparse.covariance._graph.metis", exc_type=ImportError)
needs_signals = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

LINE = sp.diags_array([np.ones(39), np.ones(39)], offsets=[-1, 1])
GRID = sp.csr_array(sp.kronsum(LINE, LINE, format="csr"))


def labels():
    return metis.metis_labels(GRID.indptr, GRID.indices, 7, 3, False)


@pytest.fixture(autouse=True)
def no_child_before_or_after():
    metis._end_idle_children()
    yield
    metis._end_idle_children()


@pytest.fixture
def expected(monkeypatch):
    """The labels that this process finds itself. After that, only a child can find them."""
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", "/no/such/python")
        found = labels()
    assert found.max() == 6
    assert not metis._idle
    monkeypatch.delattr(metis, "part_graph")
    return found


def test_one_child_serves_job_after_job(expected):
    assert_array_equal(labels(), expected)
    (child,) = metis._idle
    assert_array_equal(labels(), expected)
    assert metis._idle == [child]


def test_a_child_that_has_ended_is_replaced(expected):
    labels()
    metis._idle[0].jobs.close()
    assert metis._idle[0].process.wait(60) == 0
    assert_array_equal(labels(), expected)


def test_an_idle_child_ends_by_itself():
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); import metis_child as child; "
        "child.IDLE_SECONDS = 0.01; child.serve()"
    )
    command = [sys.executable, "-B", "-c", script, os.path.dirname(metis.__file__)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.wait(60) == 0


@pytest.mark.parametrize(
    "start_up",
    [
        "print('Welcome')",
        "import os; os.write(1, b'\\x80\\x04N. and no end of line')",
        "import atexit, sys; sys.stdout.write('x' * 10**5); atexit.register(print, 'Goodbye')",
    ],
)
def test_printing_at_start_up_does_not_spoil_the_reply(expected, monkeypatch, tmp_path, start_up):
    (tmp_path / "sitecustomize.py").write_text(f"{start_up}\nopen(__file__ + '.ran', 'w').close()")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert_array_equal(labels(), expected)
    assert (tmp_path / "sitecustomize.py.ran").exists()


class Terminated(Exception):
    pass


@pytest.fixture
def sigterm_raises():
    def handler(*_):
        raise Terminated

    before = signal.signal(signal.SIGTERM, handler)
    yield
    signal.signal(signal.SIGTERM, before)


def after(seconds, *commands):
    """Run shell commands from another process, which needs no GIL to keep its time."""
    script = "; ".join([f"sleep {seconds}", *commands])
    return subprocess.Popen(script, shell=True, stdout=subprocess.PIPE)


@needs_signals
@pytest.mark.parametrize("delay", [0.03, 0.06, 0.09])
def test_sigterm_during_a_partition_reaches_its_handler(sigterm_raises, delay):
    labels()
    deadline = time.monotonic() + 60
    with pytest.raises(Terminated), after(delay, f"kill -TERM {os.getpid()}"):
        while time.monotonic() < deadline:
            labels()


@needs_signals
@pytest.mark.parametrize("in_child", [True, False])
def test_sigterm_after_a_partition_interrupts_a_read(sigterm_raises, monkeypatch, in_child):
    monkeypatch.setattr(sys, "frozen", not in_child, raising=False)
    labels()
    with after(0.1, f"kill -TERM {os.getpid()}", "exec sleep 20") as sender:
        with pytest.raises(Terminated):
            sender.stdout.read(1)
        still_open = sender.poll() is None
        sender.kill()
    assert still_open


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*use of fork.* may lead to deadlocks:DeprecationWarning")
def test_a_fork_neither_shares_nor_ends_its_parents_child(expected):
    labels()
    (child,) = metis._idle
    if not (pid := os.fork()):
        os._exit(len(metis._idle))
    assert os.waitpid(pid, 0)[1] == 0
    assert child.process.poll() is None
    assert_array_equal(labels(), expected)
