"""Calling METIS, which takes over SIGTERM and SIGABRT to report its own errors."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

_lock = threading.Lock()  # Signal handlers belong to the whole process.


def metis_labels(graph: sp.csr_array, n_parts: int, seed: int, recursive: bool) -> np.ndarray:
    """The part of each vertex. ``recursive`` gives a side of each bisection the lower labels."""
    import pymetis

    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    # On planar graphs the default ten refinement passes cut 1% fewer edges, in a third more time.
    options = pymetis.Options(seed=int(seed) % 2**31, niter=1)
    with _lock, _keeping_signals(ctypes.PyDLL(pymetis._internal.__file__)):
        result = pymetis.part_graph(n_parts, adjacency, recursive=recursive, options=options)
    return np.array(result.vertex_part, np.int32)


@contextmanager
def _keeping_signals(metis: Any) -> Iterator[None]:
    """Leave SIGTERM with the caller's handler, and afterwards restore both with their flags.

    METIS's handler jumps out of whatever is running. From ``malloc`` or ``rand`` that deadlocks,
    and from another thread it crashes. METIS sets no handler once its stack of them is full.
    """
    sigaction, push_handler = ctypes.PyDLL(None).sigaction, getattr(metis, "gk_sigtrap", bool)
    saved = {n: ctypes.create_string_buffer(256) for n in (signal.SIGTERM, signal.SIGABRT)}
    for number, action in saved.items():
        sigaction(number, None, action)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    try:
        while push_handler():
            sigaction(signal.SIGTERM, saved[signal.SIGTERM], None)
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)
        # A signal that METIS did catch, in a build that hides that stack, is still blocked.
        if signal.SIGTERM in signal.pthread_sigmask(signal.SIG_SETMASK, mask) - mask:
            signal.raise_signal(signal.SIGTERM)
