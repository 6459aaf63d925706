"""BLAS and LAPACK on row-major matrices of either float type."""

from cython cimport floating
from libc.math cimport log
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, sgemm
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri, spotrf, strtri

cdef enum:
    STEP = 32  # Rows of a Cholesky factor that are made together.


cdef inline void gemm(
    char* op_a, char* op_b, int m, int n, int k, floating alpha, floating* a, int stride_a,
    floating* b, int stride_b, floating beta, floating* c, int stride_c,
) noexcept nogil:
    """``c = alpha * op(a) @ op(b) + beta * c``, where ``c`` is ``m`` by ``n``."""
    if floating is float:
        sgemm(op_b, op_a, &n, &m, &k, &alpha, b, &stride_b, a, &stride_a, &beta, c, &stride_c)
    else:
        dgemm(op_b, op_a, &n, &m, &k, &alpha, b, &stride_b, a, &stride_a, &beta, c, &stride_c)


cdef inline bint cholesky(int size, floating* a, int stride) noexcept nogil:
    """Overwrite the upper triangle with ``U``, ``U'U = a``. False if not positive definite."""
    cdef int info = 0
    if floating is float:
        spotrf("L", &size, a, &stride, &info)
    else:
        dpotrf("L", &size, a, &stride, &info)
    return info == 0 and a[(size - 1) * (<Py_ssize_t>stride + 1)] > 0  # LAPACK may let NaN by.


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
    cdef int i, j, count, info = 0, top = 0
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
        if floating is float:
            strtri("L", "N", &count, corner, &stride, &info)
        else:
            dtrtri("L", "N", &count, corner, &stride, &info)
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
