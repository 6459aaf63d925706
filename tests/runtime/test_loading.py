"""What is decided at import: the instruction set, and whether OpenMP may be used."""

import ctypes
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
import sklearn

from sklearn_mlsparse import show_versions
from sklearn_mlsparse._runtime import instructions, loading, openmp

TESTS = Path(__file__).parents[1]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def python(script, *arguments, **variables):
    command = [sys.executable, "-P", "-c", script, *map(str, arguments)]
    result = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def test_the_build_has_every_set_of_its_architecture():
    expected = {
        "x86_64": ("baseline", "avx2", "avx512"),
        "AMD64": ("baseline", "avx2", "avx512"),
        "aarch64": ("baseline", "dotprod"),
        "arm64": ("baseline", "dotprod"),
    }.get(platform.machine(), ("baseline",))
    switched_off = os.environ.get("BUILD_VARIANT") == "checked"  # As `make test-checked` says.
    assert (("baseline",) if switched_off else expected) == instructions.BUILT


def test_the_best_set_that_numpy_detects_is_in_use():
    features = pytest.importorskip("numpy._core._multiarray_umath").__cpu_features__
    needs = {"avx2": "AVX2", "avx512": "AVX512_SKX", "dotprod": "ASIMDDP"}
    usable = [name for name in instructions.BUILT if name == "baseline" or features[needs[name]]]
    if sys.platform == "darwin" and "avx512" in usable:
        usable.remove("avx512")  # macOS does not say that it saves those registers.
    assert (instructions.CAP if instructions.CAP in usable else usable[-1]) == instructions.IN_USE


KERNEL_TESTS = """
import sys, pytest
from sklearn_mlsparse._runtime.instructions import IN_USE
assert IN_USE == sys.argv[1], IN_USE
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *sys.argv[2:]]))
"""


@pytest.mark.parametrize(
    "name", instructions.BUILT[: instructions.BUILT.index(instructions.IN_USE)]
)
def test_each_lesser_set_can_be_chosen_and_is_right(name):
    """The byte screen is the kernel whose source differs by set. `make test-sets` runs the rest."""
    screen = TESTS / "covariance" / "screening" / "test_screen.py"
    python(KERNEL_TESTS, name, screen, "-k", "the_bound", MLSPARSE_INSTRUCTION_SET=name)


def test_an_unknown_set_is_reported():
    result = python("import sklearn_mlsparse", MLSPARSE_INSTRUCTION_SET="AVX-2")
    assert "'AVX-2' names no instruction set" in result.stderr


FORK_THEN_IMPORT = """
import ctypes, os, signal, sys

if sys.argv[1] == "used":
    library = ctypes.CDLL(sys.argv[2])  # It is not imported, but it loads the kernels' runtime.
    nothing = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
    library.GOMP_parallel(nothing, None, 2, 0)
if os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
import numpy as np
from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse._runtime.threads import thread_count

signal.alarm(300)
model = MultilevelGraphicalLasso(0.4).fit(np.random.default_rng(0).standard_normal((40, 400)))
print(thread_count(), model.sparse_precision_.nnz > 400, flush=True)
os._exit(0)  # As multiprocessing ends a child. LLVM's runtime would wait for the parent's threads.
"""


@linux_only
@pytest.mark.skipif(not openmp.VERSION, reason="needs OpenMP")
@pytest.mark.parametrize(("parent", "expected"), [("used", "1 True"), ("unused", "2 True")])
def test_a_child_that_imports_after_the_fork_is_serial_if_it_must_be(parent, expected):
    # Under qemu-user a child of a threaded parent can start no thread, and OpenBLAS would.
    threads = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
    result = python(FORK_THEN_IMPORT, parent, openmp.__file__, **threads)
    assert result.stdout.strip() == expected


def test_scikit_learns_own_openmp_is_the_one_borrowed(monkeypatch):
    own = os.path.join(os.path.realpath(sklearn.__path__[0]), ".dylibs", "libomp.dylib")
    pools = [("blas", "libopenblas.dylib"), ("openmp", "torch/libomp.dylib"), ("openmp", own)]
    info = [{"user_api": api, "filepath": path} for api, path in pools]
    loaded = []
    monkeypatch.setattr(loading, "threadpool_info", lambda: info)
    monkeypatch.setattr(ctypes, "CDLL", lambda path, mode: loaded.append((path, mode)))
    loading.borrow_openmp()
    del info[2]  # As under conda, where all share one.
    loading.borrow_openmp()
    assert loaded == [(own, ctypes.RTLD_GLOBAL), ("torch/libomp.dylib", ctypes.RTLD_GLOBAL)]


def test_show_versions_names_what_is_in_use(capsys):
    show_versions()
    rows = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert rows["instruction set"].split()[0] == instructions.IN_USE
    assert ("threads" in rows["OpenMP"]) == bool(openmp.VERSION)
    assert rows["BLAS"].strip()
    assert rows["partitioner"].strip().startswith(("METIS (pymetis ", "SciPy's"))
    assert rows["sklearn"].strip() == sklearn.__version__
