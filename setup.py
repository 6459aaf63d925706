"""Build the Cython kernels. The package's metadata is in pyproject.toml.

Environment switches, each on when set to 1:

MLSPARSE_BOUNDSCHECK   check every memoryview index
MLSPARSE_NO_OPENMP     build serial kernels
MLSPARSE_NO_DISPATCH   build for the baseline instruction set alone
"""

import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

PACKAGE = Path("sklearn_mlsparse")

OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"
DISPATCH_PROBE = """
__attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
static int twice(int x) { return 2 * x; }
int main(int count, char **words) { return twice(count); }
"""


def switched_on(name: str) -> bool:
    return os.environ.get(f"MLSPARSE_{name}") == "1"


# Build tools compare dates and not flags, so each choice of switches needs a folder of its own.
SWITCHES = [
    name.lower() for name in ("BOUNDSCHECK", "NO_OPENMP", "NO_DISPATCH") if switched_on(name)
]
BUILD = Path("build", "-".join(SWITCHES))

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": switched_on("BOUNDSCHECK"),
    "initializedcheck": switched_on("BOUNDSCHECK"),
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}

# Cython's memoryview code is half of a module's compile time, so the modules share one copy.
SHARED = f"{PACKAGE}._cyutility"


class BuildKernels(build_ext):
    """Run Cython, and compile with the OpenMP and dispatch flags that this compiler accepts."""

    def run(self) -> None:
        # Here and not at import, so that metadata and the sdist need no translation.
        translated = cythonize(
            self.extensions,
            build_dir=str(BUILD / "cython"),
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SHARED,
            nthreads=os.cpu_count() if sys.platform == "linux" else 0,
        )
        for extension, result in zip(self.extensions, translated, strict=True):
            vars(extension).update(vars(result))
        super().run()

    def accepts(self, program: str, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_flags)
            except (CompileError, LinkError):
                return False
        return True

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        if self.compiler.compiler_type == "msvc":
            choices = [(["/openmp"], [])]
        elif sys.platform == "darwin":
            choices = [(["-Xpreprocessor", "-fopenmp"], ["-lomp"]), (["-fopenmp"], ["-fopenmp"])]
        else:
            choices = [(["-fopenmp"], ["-fopenmp"])]
        if not switched_on("NO_OPENMP"):
            for flags in choices:
                if self.accepts(OPENMP_PROBE, *flags):
                    return flags
        warnings.warn("Building without OpenMP: the kernels will use one core.", stacklevel=1)
        return [], []

    def build_extensions(self) -> None:
        compile_flags, link_flags = self.openmp_flags()
        if self.compiler.compiler_type == "msvc":
            compile_flags.append("/std:c11")  # The kernels choose a float width with _Generic.
        else:
            # Neither maths flag changes a result. They let loops with sqrt or a branch vectorise.
            compile_flags += ["-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
            compile_flags += ["-O1", "-g1"] if switched_on("BOUNDSCHECK") else ["-O3", "-g0"]
        if not switched_on("NO_DISPATCH") and self.accepts(DISPATCH_PROBE, [], []):
            compile_flags.append("-DMLSPARSE_DISPATCH")
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


def headers(file: Path, folders: list[Path], found: set[Path]) -> set[Path]:
    """Add the package's headers that ``file`` includes, directly or not, to ``found``."""
    for name in re.findall(r'"([\w/]+\.h)"', file.read_text()):
        paths = (folder / name for folder in [file.parent, *folders])
        if (header := next(filter(Path.exists, paths), None)) and header not in found:
            found.add(header)
            headers(header, folders, found)
    return found


def extension(source: Path) -> Extension:
    folders = [source.parent, PACKAGE / "_include", PACKAGE]
    depends = headers(source, folders, set())
    for module in re.findall(r"from \.[\w.]*?(\w+) cimport", source.read_text()):
        for declarations in PACKAGE.rglob(f"{module}.pxd"):
            headers(declarations, folders, depends)
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[folder.as_posix() for folder in folders],
        depends=sorted(header.as_posix() for header in depends),
    )


if __name__ == "__main__":
    setup(
        cmdclass={"build_ext": BuildKernels},
        ext_modules=[*map(extension, sorted(PACKAGE.rglob("*.pyx"))), Extension(SHARED, [])],
        options={"build": {"build_base": str(BUILD)}},
    )
