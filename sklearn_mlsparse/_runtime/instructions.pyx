"""The instruction sets that the kernels were compiled for, and the one that they run with."""

cdef extern from "instructions.h":
    const char* BUILT_SETS
    const char* set_in_use()

BUILT = tuple(BUILT_SETS.decode().split())
IN_USE = set_in_use().decode()
