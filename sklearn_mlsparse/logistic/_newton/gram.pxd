from cython cimport floating
from libc.stdint cimport int64_t

from .._design.lines cimport LineSet


cdef int add_to_gram(floating *gram, const LineSet *columns, const int64_t *which,
                     const double *origin, int size, const int64_t *rows, const double *roots,
                     int64_t n_rows, int n_threads) except -1 nogil
cdef void mirror_lower(floating *matrix, int64_t size) noexcept nogil
