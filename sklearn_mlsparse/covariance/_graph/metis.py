"""METIS, kept in a child process, where it cannot disturb the caller's.

METIS holds the GIL and ignores Ctrl-C. It also replaces the handlers of SIGTERM and SIGABRT while
it runs, and puts them back with other flags. A child serves one job after another, and ends by
itself soon after the last.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import IO, Any, cast

import numpy as np
import pymetis

from . import metis_child
from .metis_child import IDLE_SECONDS, READY, part_graph


def metis_labels(
    starts: np.ndarray, neighbours: np.ndarray, n_parts: int, seed: int, recursive: bool
) -> np.ndarray:
    """The part of each vertex of a CSR pattern. It is the same if no child can be started."""
    index = pymetis.zero_copy_dtype()
    job = {
        "starts": starts.astype(index, copy=False).tobytes(),
        "neighbours": neighbours.astype(index, copy=False).tobytes(),
        "index_type": index.char,
        "n_parts": int(n_parts),
        "seed": int(seed) % 2**31,
        "recursive": bool(recursive),
    }
    try:
        labels = _run_in_child(job)
    except (OSError, EOFError, pickle.UnpicklingError):
        labels = _run_here(job)
    return np.frombuffer(labels, index).astype(np.int32)


class _Child:
    """A process that runs ``metis_child.py``. One thread uses it at a time."""

    def __init__(self) -> None:
        # In a frozen or embedding application, sys.executable is the application itself.
        if getattr(sys, "frozen", False) or "python" not in Path(sys.executable or "").name.lower():
            raise OSError("There is no Python to start.")
        self.process = subprocess.Popen(
            [sys.executable, "-P", metis_child.__file__, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # The terminal's signals are for the caller to handle.
        )
        self.jobs = cast(IO[bytes], self.process.stdin)
        self.results = cast(IO[bytes], self.process.stdout)
        self.last_used: float | None = None

    def run(self, job: dict[str, Any]) -> bytes:
        if self.last_used is None and READY[1:] not in self.results:  # This reads line by line.
            raise EOFError("The child ended as it started.")
        pickle.dump(job, self.jobs)
        self.jobs.flush()
        labels = pickle.load(self.results)
        self.last_used = monotonic()
        return labels

    def is_waiting(self) -> bool:
        """Whether it is alive, and in no danger of ending before a job reaches it."""
        recent = monotonic() - (self.last_used or 0) < 0.75 * IDLE_SECONDS
        return recent and self.process.poll() is None

    def end(self) -> None:
        # After a fork the process is not ours: poll() takes it for ended, and kill() spares it.
        self.process.kill()
        self.process.wait()
        self.results.close()
        with suppress(OSError):
            self.jobs.close()


_idle: list[_Child] = []


def _run_in_child(job: dict[str, Any]) -> bytes:
    child = _waiting_child() or _Child()
    try:
        labels = child.run(job)
    except BaseException:
        child.end()
        raise
    _idle.append(child)
    return labels


def _waiting_child() -> _Child | None:
    with suppress(IndexError):
        while not (child := _idle.pop()).is_waiting():
            child.end()
        return child
    return None


def _end_idle_children() -> None:
    while _idle:
        _idle.pop().end()


atexit.register(_end_idle_children)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_end_idle_children)


def _run_here(job: dict[str, Any]) -> bytes:
    try:
        return part_graph(**job)
    finally:
        for number in (signal.SIGTERM, signal.SIGABRT):
            # Let a Python handler interrupt a blocking call again.
            if callable(signal.getsignal(number)) and hasattr(signal, "siginterrupt"):
                signal.siginterrupt(number, True)
