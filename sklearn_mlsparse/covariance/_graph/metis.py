"""METIS, which holds the GIL and ignores Ctrl-C. A large graph therefore goes to a child process.

The child runs this file as a script, so it must import nothing from the package.
"""

import pickle
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pymetis

# The largest graph that is partitioned in this process, in entries plus ten for each vertex. It
# keeps Ctrl-C waiting for about a second, where starting a child costs a few tenths.
_LONGEST_CALL = 5e6


def metis_labels(
    starts: np.ndarray, neighbours: np.ndarray, n_parts: int, seed: int, recursive: bool
) -> np.ndarray:
    """The part of each vertex of a CSR pattern. It is the same in either process."""
    job = {
        "starts": starts,
        "neighbours": neighbours,
        "n_parts": n_parts,
        "seed": seed,
        "recursive": recursive,
    }
    is_python = sys.executable and not getattr(sys, "frozen", False)
    if is_python and len(neighbours) + 10 * len(starts) > _LONGEST_CALL:
        with suppress(OSError, subprocess.CalledProcessError, pickle.UnpicklingError, EOFError):
            command = [sys.executable, "-P", __file__]
            child = subprocess.run(
                command, input=pickle.dumps(job), capture_output=True, check=True
            )
            return pickle.loads(child.stdout)
    return _part_graph(starts, neighbours, n_parts, seed, recursive)


def _part_graph(
    starts: np.ndarray, neighbours: np.ndarray, n_parts: int, seed: int, recursive: bool
) -> np.ndarray:
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(starts.astype(index), neighbours.astype(index))
    # On planar graphs the default ten refinement passes cut 1% fewer edges, in a third more time.
    options = pymetis.Options(seed=int(seed) % 2**31, niter=1)
    result = pymetis.part_graph(n_parts, adjacency, recursive=recursive, options=options)
    return np.array(result.vertex_part, dtype=np.int32)


if __name__ == "__main__":
    pickle.dump(_part_graph(**pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
