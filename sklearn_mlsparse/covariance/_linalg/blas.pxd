"""A Cholesky factor and its solves, made of matrix products, in either float type."""

from cython cimport floating
from libc.math cimport log
from libc.string cimport memcpy

from ..._include.blas cimport cholesky, gemm, invert_factor

cdef enum:
    STEP = 32  # Rows of a Cholesky factor that are made together.


cdef inline void divide_rows(
    int count, floating* inverse, int stride, int width, floating* b, int stride_b
) noexcept nogil:
    """``b = inverse.T @ b``, for at most ``STEP`` rows."""
    cdef floating[STEP * 256] copy
    cdef int i, part, left = 0
    while left < width:
        part = min(256, width - left)
        for i in range(count):
            memcpy(&copy[i * part], b + <Py_ssize_t>i * stride_b + left, part * sizeof(floating))
        gemm(
            "T", "N", count, part, count, <floating>1, inverse, stride, &copy[0], part,
            <floating>0, b + left, stride_b,
        )
        left += part


cdef inline bint factor_by_products(int size, floating* a, int stride) noexcept nogil:
    """As ``cholesky``, but each diagonal block of ``STEP`` rows is left inverted.

    With :func:`solve_by_products` nearly all the work is in matrix products, which at a few hundred
    rows run four times as fast as OpenBLAS's triangular solves.
    """
    cdef int i, j, count, top = 0
    cdef floating* corner
    while top < size:
        count, corner = min(STEP, size - top), a + top * (<Py_ssize_t>stride + 1)
        if top:
            gemm(
                "T", "N", count, size - top, top, <floating>-1, a + top, stride, a + top, stride,
                <floating>1, corner, stride,
            )
        if not cholesky(count, corner, stride):
            return False
        invert_factor(count, corner, stride)
        for i in range(count):
            for j in range(i):
                corner[i * stride + j] = 0
        divide_rows(count, corner, stride, size - top - count, corner + count, stride)
        top += count
    return True


cdef inline void solve_by_products(
    int size, floating* factor, int stride, int width, floating* b, int stride_b
) noexcept nogil:
    """``b = inv(U).T @ b``, where ``b`` is ``size`` by ``width``."""
    cdef int count
    cdef Py_ssize_t top = 0
    while top < size:
        count = min(STEP, size - top)
        if top:
            gemm(
                "T", "N", count, width, top, <floating>-1, factor + top, stride, b, stride_b,
                <floating>1, b + top * stride_b, stride_b,
            )
        divide_rows(count, factor + top * (stride + 1), stride, width, b + top * stride_b, stride_b)
        top += count


cdef inline double factor_logdet(int size, const floating* factor, int stride) noexcept nogil:
    """Of the matrix that :func:`factor_by_products` was given."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(size):
        total -= 2 * log(factor[i * (stride + 1)])
    return total


cdef inline floating tiny(floating kind) noexcept nogil:
    """Added to entries that could decay into subnormal numbers, which are a hundred times slower.

    It is far below rounding, and a product of three is still normal.
    """
    if floating is float:
        return 1e-12
    else:
        return 1e-100
