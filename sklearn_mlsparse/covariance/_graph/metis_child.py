"""The script that runs METIS in a child process: see ``metis.py``.

It reads pickled jobs from its input and writes each result to its output. To start quickly, it
imports neither the package nor NumPy. Its arguments are the parent's ``sys.path``.
"""

import os
import pickle
import sys
import threading
from array import array

READY = b"\nsklearn_mlsparse: METIS is ready\n"
"""What the output holds before this was printed while Python started, and is not a result."""

# Seconds without a job after which the child ends. A longer wait saves more starts, of about a
# tenth of a second each, and leaves the child around for longer after a fit.
IDLE_SECONDS = 4.0


def part_graph(
    starts: bytes, neighbours: bytes, index_type: str, n_parts: int, seed: int, recursive: bool
) -> bytes:
    """The part of each vertex. All three arrays hold METIS's integers, of code ``index_type``."""
    import pymetis

    views = (memoryview(data).cast(index_type) for data in (starts, neighbours))  # type: ignore[call-overload]
    # On planar graphs the default ten refinement passes cut 1% fewer edges, in a third more time.
    options = pymetis.Options(seed=seed, niter=1)
    graph = pymetis.CSRAdjacency(*views)
    result = pymetis.part_graph(n_parts, graph, recursive=recursive, options=options)
    return array(index_type, result.vertex_part).tobytes()


def serve() -> None:
    # The results get a descriptor of their own, so that nothing printed later can mix with them.
    with open(os.dup(1), "wb") as results, open(0, "rb", closefd=False) as jobs:
        os.dup2(2, 1)
        results.write(READY)
        while True:
            results.flush()
            timer = threading.Timer(IDLE_SECONDS, os._exit, [0])
            timer.start()
            has_job = jobs.peek(1)
            timer.cancel()
            if not has_job:
                return
            pickle.dump(part_graph(**pickle.load(jobs)), results)


if __name__ == "__main__":
    sys.path[:] = sys.argv[1:]
    serve()
