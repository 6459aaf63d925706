"""SciPy's BLAS and LAPACK on row-major matrices. No other file passes them an integer.

Their integers have 64 bits in some builds of SciPy, so ``setup.py`` defines ``blas_int``.
"""

from cython cimport floating
from scipy.linalg.cython_blas cimport daxpy, dgemm, dsyrk, dtrmm, sgemm, ssyrk, strmm
from scipy.linalg.cython_lapack cimport dposv, dpotrf, dpotri, dtrtri, spotrf, strtri

include "blas_int.pxi"


cdef inline void axpy(blas_int size, double factor, const double* x, double* y) noexcept nogil:
    """``y += factor * x``."""
    cdef blas_int one = 1
    daxpy(&size, &factor, <double*>x, &one, y, &one)


cdef inline void gemm(
    char* op_a, char* op_b, blas_int m, blas_int n, blas_int k, floating alpha, floating* a,
    blas_int stride_a, floating* b, blas_int stride_b, floating beta, floating* c,
    blas_int stride_c,
) noexcept nogil:
    """``c = alpha * op(a) @ op(b) + beta * c``, where ``c`` is ``m`` by ``n``."""
    if floating is float:
        sgemm(op_b, op_a, &n, &m, &k, &alpha, b, &stride_b, a, &stride_a, &beta, c, &stride_c)
    else:
        dgemm(op_b, op_a, &n, &m, &k, &alpha, b, &stride_b, a, &stride_a, &beta, c, &stride_c)


cdef inline void syrk(
    bint upper, bint transposed, blas_int n, blas_int k, floating alpha, floating* a,
    blas_int stride_a, floating beta, floating* c, blas_int stride_c,
) noexcept nogil:
    """A triangle of the ``n`` by ``n`` ``c = alpha * (a.T @ a or a @ a.T) + beta * c``."""
    cdef char triangle = b"L" if upper else b"U", op = b"N" if transposed else b"T"
    if floating is float:
        ssyrk(&triangle, &op, &n, &k, &alpha, a, &stride_a, &beta, c, &stride_c)
    else:
        dsyrk(&triangle, &op, &n, &k, &alpha, a, &stride_a, &beta, c, &stride_c)


cdef inline bint cholesky(blas_int size, floating* a, blas_int stride) noexcept nogil:
    """Overwrite the upper triangle with ``U``, ``U'U = a``. False if not positive definite."""
    cdef blas_int info = 0
    if size == 0:
        return True
    if floating is float:
        spotrf("L", &size, a, &stride, &info)
    else:
        dpotrf("L", &size, a, &stride, &info)
    return info == 0 and a[(size - 1) * (<Py_ssize_t>stride + 1)] > 0  # LAPACK may let NaN by.


cdef inline bint solve_definite(blas_int size, double* a, double* b) noexcept nogil:
    """As ``cholesky``, and ``b = inv(a) @ b``."""
    cdef blas_int info = 0, one = 1
    dposv("L", &size, &one, a, &size, b, &size, &info)
    return info == 0


cdef inline void invert_factor(blas_int size, floating* factor, blas_int stride) noexcept nogil:
    """Overwrite ``U`` with ``inv(U)``."""
    cdef blas_int info = 0
    if floating is float:
        strtri("L", "N", &size, factor, &stride, &info)
    else:
        dtrtri("L", "N", &size, factor, &stride, &info)


cdef inline void trmm(
    blas_int size, floating* upper, blas_int stride, blas_int width, floating* b, blas_int stride_b
) noexcept nogil:
    """``b = upper.T @ b``, where ``b`` is ``size`` by ``width``."""
    cdef floating one = 1
    if floating is float:
        strmm("R", "L", "T", "N", &width, &size, &one, upper, &stride, b, &stride_b)
    else:
        dtrmm("R", "L", "T", "N", &width, &size, &one, upper, &stride, b, &stride_b)


cdef inline void invert_from_factor(blas_int size, double* factor) noexcept nogil:
    """Overwrite ``U`` with the upper triangle of ``inv(U'U)``."""
    cdef blas_int info = 0
    dpotri("L", &size, factor, &size, &info)
