"""A report on the installation, for benchmarks and bug reports."""

import platform
import sys
from importlib import import_module

from threadpoolctl import threadpool_info

from ._runtime import instructions, openmp
from ._runtime.threads import thread_count
from .covariance._graph.partition import partitioner

_PACKAGES = ("numpy", "scipy", "sklearn", "joblib", "narwhals", "threadpoolctl", "psutil")


def show_versions() -> None:
    """Print the instruction set, OpenMP, BLAS and partitioner in use, and the libraries' versions.

    Examples
    --------
    >>> import sklearn_mlsparse
    >>> sklearn_mlsparse.show_versions()  # doctest: +ELLIPSIS
    sklearn_mlsparse: ...
    instruction set: ...
    """
    rows = [
        ("sklearn_mlsparse", sys.modules[__package__].__version__),
        ("Python", f"{platform.python_version()} ({sys.executable})"),
        ("system", platform.platform()),
        ("compiler", instructions.COMPILER),
        ("instruction set", _instruction_set()),
        ("OpenMP", _openmp()),
        *_thread_pools(),
        ("partitioner", partitioner()),
        *((name, import_module(name).__version__) for name in _PACKAGES),
    ]
    for label, text in rows:
        print(f"{label + ':':17} {text}")


def _instruction_set() -> str:
    text = f"{instructions.IN_USE} (built: {', '.join(instructions.BUILT)})"
    cap = instructions.CAP
    return f"{text}, with MLSPARSE_INSTRUCTION_SET={cap}" if cap else text


def _openmp() -> str:
    if not openmp.VERSION:
        return "not in this build, so the kernels use one thread"
    return f"{openmp.VERSION}, threads: {thread_count()}"


def _thread_pools() -> list[tuple[str, str]]:
    """Each OpenMP and BLAS library in the process. Those of other packages are among them."""
    found: dict[str, list[str]] = {"openmp": [], "blas": []}
    for pool in threadpool_info():
        name = " ".join(filter(None, [pool["internal_api"], pool["version"]]))
        text = f"{name}, threads: {pool['num_threads']} ({pool['filepath']})"
        found.setdefault(pool["user_api"], []).append(text)
    blas = found["blas"] or ["none that threadpoolctl knows; on macOS, probably Accelerate"]
    return [("OpenMP library", text) for text in found["openmp"]] + [
        ("BLAS", text) for text in blas
    ]
