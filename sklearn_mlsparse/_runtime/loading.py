"""Loading the OpenMP runtime, which must happen before any kernel is imported."""

import ctypes
import os
import re
import sys
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_info

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC, among a process's flags.


def borrow_openmp() -> None:
    """Offer scikit-learn's OpenMP runtime to modules that were linked with none.

    That is how the kernels are built on macOS, where two copies of libomp in a process can crash
    it. scikit-learn's wheel carries a copy, and conda's package uses the environment's.
    """
    own_folder = os.path.realpath(import_module("sklearn").__path__[0])
    paths = [pool["filepath"] for pool in threadpool_info() if pool["user_api"] == "openmp"]
    if paths:
        path = next((path for path in paths if path.startswith(own_folder)), paths[0])
        ctypes.CDLL(path, mode=ctypes.RTLD_GLOBAL)


def _load_openmp() -> None:
    if sys.platform == "darwin":
        borrow_openmp()
    try:
        import_module(".openmp", __package__)
    except ImportError as error:
        if re.search("__kmpc_|_omp_", str(error)):
            error.add_note(
                "The kernels use scikit-learn's OpenMP runtime, and it has none. Install "
                "scikit-learn from a wheel or from conda, or build with MLSPARSE_NO_OPENMP=1."
            )
        raise


def _runtimes_in_forked_child() -> set[bytes]:
    """The OpenMP libraries that are loaded, if this process was made by ``fork`` on Linux.

    Windows has no ``fork``, and macOS keeps no such record.
    """
    try:
        # The main thread's entry, because qemu-user reports no flags in that of the process.
        status = Path(f"/proc/self/task/{os.getpid()}/stat").read_bytes()
        flags = int(status.rpartition(b")")[2].split()[6])
        maps = Path("/proc/self/maps").read_bytes() if flags & _FORKED_WITHOUT_EXEC else b""
    except (OSError, IndexError, ValueError):
        return set()
    return set(re.findall(rb"/.*/lib[gi]?omp[^/\n]*", maps))


_before = _runtimes_in_forked_child()
_load_openmp()
_was_loaded_in_parent = bool(_before) and _before == _runtimes_in_forked_child()
_OWNER = None if _was_loaded_in_parent else os.getpid()


def openmp_is_inherited() -> bool:
    """Whether the kernels' runtime may have come through a ``fork``, before the import or after.

    GNU OpenMP deadlocks if a forked child starts a team after its parent had one, and it offers no
    way to ask whether the parent did. So can LLVM's, whose fork handler scikit-learn switches off.
    """
    return os.getpid() != _OWNER
