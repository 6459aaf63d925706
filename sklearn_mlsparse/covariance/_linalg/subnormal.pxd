from cython cimport floating


cdef inline floating tiny(floating kind) noexcept nogil:
    """Added to entries that could decay into subnormal numbers, which are a hundred times slower.

    It is far below rounding, and a product of three is still normal.
    """
    if floating is float:
        return 1e-12
    else:
        return 1e-100
