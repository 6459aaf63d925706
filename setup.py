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
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError
from setuptools.modified import newer_group

PACKAGE = Path("sklearn_mlsparse")
INCLUDE = PACKAGE / "_include"
SOURCES = sorted(PACKAGE.rglob("*.pyx"))

# Apple's Clang has no omp.h. These are Homebrew's, on ARM and on Intel.
HOMEBREW_OPENMP = ["/opt/homebrew/opt/libomp/include", "/usr/local/opt/libomp/include"]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"

# The flags of GCC and Clang for each instruction set besides the baseline, and then those of MSVC.
# _include/dispatch.h says how the sets are used, and _include/processor.c tests for each.
AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512cd", "-mavx512bw", "-mavx512dq", "-mavx512vl"]
SET_FLAGS = {"avx2": AVX2, "avx512": AVX512, "dotprod": ["-march=armv8.2-a+dotprod"]}
MSVC_SET_FLAGS = {"avx2": ["/arch:AVX2"], "avx512": ["/arch:AVX512"]}

# The architectures. A probe compiles only for its own.
ARCHITECTURES = {
    "defined(__x86_64__) || defined(_M_X64)": ["avx2", "avx512"],
    "defined(__aarch64__)": ["dotprod"],
}
ARCHITECTURE_PROBE = "#if {}\nint main(void) {{ return 0; }}\n#else\n#error\n#endif\n"


def switched_on(name: str) -> bool:
    return os.environ.get(f"MLSPARSE_{name}") == "1"


# Build tools compare dates and not flags, so each compiler and choice of switches needs a folder.
SWITCHES = [
    name.lower() for name in ("BOUNDSCHECK", "NO_OPENMP", "NO_DISPATCH") if switched_on(name)
]
COMPILER = re.findall(r"\w+", os.environ.get("CC", ""))[-6:]
BUILD = Path("build", "-".join(["objects", *COMPILER, *SWITCHES]))
TRANSLATED = Path("build", "cython-boundscheck" if switched_on("BOUNDSCHECK") else "cython")

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": switched_on("BOUNDSCHECK"),
    "initializedcheck": switched_on("BOUNDSCHECK"),
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "freethreading_compatible": True,
}

# Cython's memoryview code is half of a module's compile time, so the modules share one copy.
SHARED = f"{PACKAGE}._cyutility"


class BuildKernels(build_ext):
    """Run Cython, and compile with the OpenMP and instruction sets that this compiler has."""

    def run(self) -> None:
        # Here and not at import, so that metadata and the sdist need no translation.
        translate(self.extensions)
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
            # Link no runtime. The kernels use scikit-learn's: see _runtime/loading.py.
            folders = [f"-I{folder}" for folder in HOMEBREW_OPENMP]
            choices = [
                (["-Xclang", "-fopenmp", *folders], ["-Wl,-undefined,dynamic_lookup"]),
                (["-fopenmp"], ["-fopenmp"]),  # GCC
            ]
        else:
            choices = [(["-fopenmp"], ["-fopenmp"])]
        if not switched_on("NO_OPENMP"):
            for flags in choices:
                if self.accepts(OPENMP_PROBE, *flags):
                    return flags
        warnings.warn("Building without OpenMP: the kernels will use one core.", stacklevel=1)
        return [], []

    def instruction_sets(self) -> dict[str, list[str]]:
        """The flags of each instruction set that this compiler can build for its target."""
        sets: dict[str, list[str]] = {"baseline": []}
        if switched_on("NO_DISPATCH"):
            return sets
        for condition, names in ARCHITECTURES.items():
            for name in names:
                flags = set_flags(self.compiler.compiler_type, name)
                if flags is None or not self.accepts(
                    ARCHITECTURE_PROBE.format(condition), flags, []
                ):
                    break
                sets[name] = flags
            if len(sets) > 1:
                return sets
        warnings.warn("Building for the baseline instruction set alone.", stacklevel=1)
        return sets

    def compile_source(self, source: Path, flags: list[str], header: Path | None = None) -> str:
        """Compile a file that several modules may link, unless its object is up to date."""
        (result,) = self.compiler.object_filenames([str(source)], output_dir=self.build_temp)
        folders = search_path(header or source)
        if self.force or newer_group([source, *headers(source, folders, set())], result):
            include_dirs = [str(folder) for folder in folders]
            self.compiler.compile(
                [str(source)], self.build_temp, include_dirs=include_dirs, extra_postargs=flags
            )
        return result

    def link_copies(self, sets: dict[str, list[str]], flags: list[str]) -> None:
        """Compile each dispatched header once for each set, for all the modules that include it."""
        processor = self.compile_source(INCLUDE / "processor.c", flags)
        needs = {module_name(source): dispatched_headers(source) for source in SOURCES}
        with ThreadPoolExecutor(self.parallel) as pool:
            copies = {
                (header, name): pool.submit(
                    self.compile_source, copy_source(header, name), flags + sets[name], header
                )
                for header in sorted(set().union(*needs.values()))
                for name in sets
            }
        for extension in self.extensions:
            if needed := needs.get(extension.name):
                objects = [copies[header, name].result() for header in needed for name in sets]
                extension.extra_objects += [*objects, processor]
                extension.depends += extension.extra_objects

    def build_extensions(self) -> None:
        self.parallel = self.parallel or os.cpu_count()
        openmp_flags, link_flags = self.openmp_flags()
        sets = self.instruction_sets()
        flags = common_flags(self.compiler.compiler_type)
        flags += [f"-DMLSPARSE_HAS_{name}" for name in sets]
        self.link_copies(sets, flags)
        extra_objects = []
        if sys.platform == "darwin":
            extra_objects.append(self.compile_source(INCLUDE / "old_libomp.c", flags))
        flags.append(outlining_flag(self.compiler.compiler_type))
        for extension in self.extensions:
            extension.extra_compile_args += openmp_flags + flags
            extension.extra_link_args += link_flags
            extension.extra_objects += extra_objects
        super().build_extensions()


def translate(extensions: list[Extension]) -> None:
    """Run Cython, and make its C files the extensions' sources."""
    define_blas_int()
    translated = cythonize(
        extensions,
        include_path=[".", str(TRANSLATED / "include")],  # TRANSLATED has copies of old sources.
        build_dir=str(TRANSLATED),
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
        nthreads=os.cpu_count() if sys.platform == "linux" else 0,
    )
    for extension, result in zip(extensions, translated, strict=True):
        vars(extension).update(vars(result))
        outline_helpers(Path(extension.sources[0]))


def define_blas_int() -> None:
    """SciPy names the type of its BLAS integers from 1.18 on, which needs Python 3.12."""
    declared = files("scipy").joinpath("linalg", "cython_blas.pxd").read_text()
    imported = "from scipy.linalg.cython_blas cimport blas_int\n"
    text = imported if "blas_int" in declared else "ctypedef int blas_int\n"
    write_if_changed(TRANSLATED / "include" / "blas_int.pxi", text)


def write_if_changed(file: Path, text: str) -> None:
    """A file that keeps its date is not compiled again."""
    if not file.exists() or file.read_text(encoding="utf-8") != text:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")


def outline_helpers(source: Path) -> None:
    """Keep Cython's helpers for Python objects and memoryviews from being inlined.

    No hot loop calls them, and their copies are a quarter of a module's compile time.
    """
    text = source.read_text(encoding="utf-8")
    function = re.compile(
        r"^ *(?:CYTHON_INLINE\s+)?static (?:CYTHON_INLINE )?([\w *\n]*\b(__Pyx_\w+)\(.*)",
        re.MULTILINE,
    )
    names = {name for line, name in function.findall(text) if re.search("PyObject|memviews", line)}
    edited = function.sub(lambda f: f"OUTLINED static {f[1]}" if f[2] in names else f[0], text)
    write_if_changed(source, edited)


def outlining_flag(compiler_type: str) -> str:
    if compiler_type == "msvc":
        return "-DOUTLINED=__declspec(noinline)"
    return "-DOUTLINED=__attribute__((noinline,unused))"


def common_flags(compiler_type: str) -> list[str]:
    if compiler_type == "msvc":
        # C11 has _Generic. Without /GL-, the linker could mix code of different instruction sets.
        return ["/std:c11", "/GL-"]
    # Neither maths flag changes a result. They let loops with sqrt or a branch vectorise.
    flags = ["-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
    return flags + (["-O1", "-g1"] if switched_on("BOUNDSCHECK") else ["-O3", "-g0"])


def set_flags(compiler_type: str, name: str) -> list[str] | None:
    if compiler_type == "msvc":
        return MSVC_SET_FLAGS.get(name)
    if compiler_type == "mingw32":  # GCC does not align Windows' stack for AVX registers.
        return [*SET_FLAGS[name], "-Wa,-muse-unaligned-vector-move"]
    return SET_FLAGS[name]


def dispatched_headers(file: Path) -> list[Path]:
    """The headers that this file reads, and that define a VECTORISED function."""
    return [
        header
        for header in sorted(headers(file, search_path(file), set()))
        if re.search(r"^ *(UN)?VECTORISED\(", header.read_text(encoding="utf-8"), re.MULTILINE)
    ]


def copy_source(header: Path, instruction_set: str) -> Path:
    """Write the file that compiles a header's own VECTORISED functions for one instruction set."""
    others = [other for other in dispatched_headers(header) if other != header]
    lines = [
        f"#define INSTRUCTION_SET {instruction_set}",
        f"#define COMPILING_{instruction_set}",
        '#include "dispatch.h"',
        *(f'#include "{other.relative_to(PACKAGE).as_posix()}"' for other in others),
        "#undef BODY",
        "#define BODY COMPILED_BODY",
        f'#include "{header.relative_to(PACKAGE).as_posix()}"',
    ]
    source = Path("build", instruction_set, header.relative_to(PACKAGE)).with_suffix(".c")
    write_if_changed(source, "\n".join(lines) + "\n")
    return source


def search_path(file: Path) -> list[Path]:
    return [file.parent, INCLUDE, PACKAGE]


def headers(file: Path, folders: list[Path], found: set[Path]) -> set[Path]:
    """Add to ``found`` the headers and .pxd files that ``file`` reads, directly or not."""
    text = file.read_text(encoding="utf-8")
    choices = [
        [folder / name for folder in [file.parent, *folders]]
        for name in re.findall(r'"([\w/]+\.h)"', text)
    ]
    for dots, module in re.findall(r"from (\.+)([\w.]+) cimport", text):
        choices.append([file.parents[len(dots) - 1] / (module.replace(".", "/") + ".pxd")])
    if file.suffix == ".pyx":
        choices.append([file.with_suffix(".pxd")])
    for paths in choices:
        if (header := next(filter(Path.exists, paths), None)) and header not in found:
            found.add(header)
            headers(header, folders, found)
    return found


def module_name(source: Path) -> str:
    return ".".join(source.with_suffix("").parts)


def extension(source: Path) -> Extension:
    return Extension(
        module_name(source),
        [source.as_posix()],
        include_dirs=[folder.as_posix() for folder in search_path(source)],
        depends=sorted(header.as_posix() for header in headers(source, search_path(source), set())),
    )


def extensions() -> list[Extension]:
    return [*map(extension, SOURCES), Extension(SHARED, [])]


if __name__ == "__main__":
    setup(
        cmdclass={"build_ext": BuildKernels},
        ext_modules=extensions(),
        options={"build": {"build_base": str(BUILD)}},
    )
