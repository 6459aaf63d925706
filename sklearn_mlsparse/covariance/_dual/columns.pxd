from libc.stdint cimport int32_t

from .._linalg.lasso cimport Lasso, Status
from .._linalg.rows cimport Row

cdef enum:
    CHUNK = 16  # Columns written back together: a cache line of float32.


ctypedef struct Dual:
    # The problem and its iterate. The matrices are float32 or float64, with a common stride.
    Py_ssize_t size
    Py_ssize_t stride
    Py_ssize_t first_row  # S and penalties may be a strip of rows, which starts at this one.
    const void* S
    const void* penalties  # NULL where the penalty is roots[i] * roots[j].
    const void* roots
    void* W
    Row* coefs  # Each variable's regression on the others.
    double* variances  # The variance that the regression leaves, 1 / A_jj.
    double omega  # Over-relaxation.
    double accuracy  # Each lasso cuts its largest violation by this factor,
    double noise  # but need not go below this, which is the rounding error of W.


ctypedef struct Scratch:
    # What one thread needs.
    Lasso lasso
    void* block
    void* panel  # The new rows of the chunk in hand.
    void* penalty
    void** rows
    double* weights
    int32_t* members  # The variables of the lasso.
    int32_t* found
    char* is_member
    double change
    Status status


cdef bint allocate_scratch(Scratch* scratch, Py_ssize_t stride, size_t item_size) noexcept nogil
cdef void release_scratch(Scratch* scratch) noexcept nogil
cdef Status serial_sweep(const Dual* dual, Scratch* scratch) noexcept nogil
cpdef double better_omega(double omega, double rate) noexcept nogil
