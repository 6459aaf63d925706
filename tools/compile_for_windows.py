"""Compile every C file of the build for 64-bit Windows, with mingw and with Clang's MSVC target.

    python tools/compile_for_windows.py CPYTHON_SOURCE

CPython's source gives the headers for Windows. mingw's C headers serve both compilers, since
Microsoft's are not free to copy. Nothing is linked or run. Clang takes the branches meant for MSVC.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
import setup

MINGW_HEADERS = "/usr/x86_64-w64-mingw32/include"
# Each of these warnings marks a fault on Windows, where a long has 32 bits.
STRICT = [
    "-Werror=implicit-function-declaration",
    "-Werror=incompatible-pointer-types",
    "-Werror=int-to-pointer-cast",
    "-Werror=pointer-to-int-cast",
    "-Werror=shift-count-overflow",
    "-Werror=vla",
]
SETS = ["baseline", "avx2", "avx512"]


def mingw(instruction_set: str) -> list[str]:
    flags = [] if instruction_set == "baseline" else setup.set_flags("mingw32", instruction_set)
    flags += [*setup.common_flags("mingw32"), setup.outlining_flag("mingw32")]
    return ["x86_64-w64-mingw32-gcc", "-DMS_WIN64", "-fopenmp", *STRICT, *flags]


def clang_as_msvc(instruction_set: str) -> list[str]:
    """Clang with MSVC's command line, so that setup.py's own flags for MSVC are the ones tried."""
    flags = [] if instruction_set == "baseline" else setup.set_flags("msvc", instruction_set)
    flags += [*setup.common_flags("msvc"), setup.outlining_flag("msvc")]
    command = [os.environ.get("CLANG", "clang"), "--driver-mode=cl", "--target=x86_64-windows-msvc"]
    command += [
        "/O2",
        "/openmp",
        "/imsvc",
        MINGW_HEADERS,
        "/FItools/mingw_headers_for_msvc.h",
        "/I.",
    ]
    command.append("-Wno-everything")
    return [*command, *STRICT, *flags]


def sources() -> list[tuple[Path, str, list[str]]]:
    """Each C file, its instruction set, and its own flags."""
    extensions = setup.extensions()
    setup.translate(extensions)
    found = [(setup.INCLUDE / "processor.c", "baseline", [])]
    for header in sorted(set().union(*map(setup.dispatched_headers, setup.SOURCES))):
        flags = [f"-I{folder}" for folder in setup.search_path(header)]
        found += [(setup.copy_source(header, name), name, flags) for name in SETS]
    for extension in extensions:
        flags = [f"-I{folder}" for folder in extension.include_dirs]
        found.append((Path(extension.sources[0]), "baseline", flags))
    return found


def main(cpython: Path) -> int:
    shared = [f"-I{cpython / folder}" for folder in ("Include", "PC")]
    shared += [f"-DMLSPARSE_HAS_{name}" for name in SETS]
    files, failures = sources(), 0
    for compiler, unoptimised in ((mingw, "-O0"), (clang_as_msvc, "/Od")):
        commands = []
        for source, instruction_set, flags in files:
            target = Path("build", "windows", compiler.__name__, source).with_suffix(".obj")
            target.parent.mkdir(parents=True, exist_ok=True)
            command = [*compiler(instruction_set), *shared, *flags, "-c", source, "-o", target]
            # Optimising Cython's output would take minutes, and find nothing.
            commands.append(command + [unoptimised] * source.is_relative_to(setup.TRANSLATED))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            failed = sum(status != 0 for status in pool.map(subprocess.call, commands))
        print(f"{compiler.__name__}: {len(files) - failed} compiled, {failed} failed", flush=True)
        failures += failed
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
