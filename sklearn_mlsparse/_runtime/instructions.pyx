"""The instruction sets that the kernels were compiled for, and the one that they run with."""

import os
import warnings

cdef extern from "instructions.h":
    const char* BUILT_SETS
    const char* COMPILER_NAME
    const char* set_in_use()

COMPILER = COMPILER_NAME.decode().strip()
BUILT = tuple(BUILT_SETS.decode().split())
IN_USE = set_in_use().decode()
CAP = os.environ.get("MLSPARSE_INSTRUCTION_SET", "")

if CAP and CAP not in ("baseline", "avx2", "avx512", "dotprod"):
    warnings.warn(
        f"MLSPARSE_INSTRUCTION_SET={CAP!r} names no instruction set, and is ignored. This build "
        f"has {', '.join(BUILT)}."
    )
