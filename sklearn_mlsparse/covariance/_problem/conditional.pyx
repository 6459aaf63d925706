"""The distribution of a row's missing entries ``m``, given its observed ones ``o``.

For centred data with precision ``A``, their mean is ``-inv(A_mm) A_mo x_o`` and their covariance
``inv(A_mm)``. ``A_mm`` is inverted one connected component at a time.
"""

import numpy as np

from libc.math cimport INFINITY, isnan, log
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from ..._include.blas cimport cholesky, invert_from_factor


class NotDefiniteError(ValueError):
    def __str__(self):
        return "The precision is not positive definite, so nothing can be imputed."


cdef bint same_holes(const double* row, const double* other, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        if (not isnan(row[j])) != (not isnan(other[j])):
            return False
    return True


cdef double invert(int size, double* matrix) except? -1 nogil:
    """Invert in place, and return the log-determinant."""
    cdef Py_ssize_t a, b
    cdef double logdet = 0
    if size == 1:  # The usual case in a sparse graph, and not worth two calls to LAPACK.
        matrix[0] = 1 / matrix[0]
        return -log(matrix[0])
    if not cholesky(size, matrix, size):
        raise NotDefiniteError()
    for a in range(size):
        logdet += 2 * log(matrix[a * (size + 1)])
    invert_from_factor(size, matrix)
    for a in range(size):
        for b in range(a):
            matrix[a * size + b] = matrix[b * size + a]
    return logdet


def condition_rows(
    double[:, ::1] centred, const double[::1] shares, const int64_t[::1] starts,
    const int32_t[::1] index, const double[::1] values, double[::1] logdets, int64_t[::1] keys,
    double[::1] covariances,
):
    """Replace each NaN by its conditional mean, and add each row's ``logdet A_mm`` to ``logdets``.

    ``A`` is the CSR matrix ``(values, index, starts)``. Consecutive rows with the same holes share
    their inverse. Its entries, times the sum of those rows' ``shares``, go into ``covariances``,
    with ``i * size + j`` in ``keys``, and their number is returned. When those are full, a further
    call takes up the NaNs that are left. A component that could never fit stays NaN.
    """
    cdef Py_ssize_t n = centred.shape[0], size = centred.shape[1]
    cdef Py_ssize_t first, last = 0, written = 0, m, i, j, a, b, e
    cdef int32_t[::1] members = np.empty(size, np.int32), place = np.empty(size, np.int32)
    cdef double[::1] products = np.empty(size)
    cdef double share, logdet, mean
    cdef double* inverse
    with nogil:
        while last < n and 2 * written <= keys.shape[0]:
            first, share = last, 0
            while last < n and same_holes(&centred[first, 0], &centred[last, 0], size):
                last, share = last + 1, share + shares[last]
            place[:] = -1
            for j in range(size):
                if not isnan(centred[first, j]) or place[j] >= 0:
                    continue
                members[0], place[j], a, m = j, 0, 0, 1
                while a < m:  # A search for the holes that are connected to this one.
                    for e in range(starts[members[a]], starts[members[a] + 1]):
                        if place[index[e]] < 0 and isnan(centred[first, index[e]]):
                            members[m], place[index[e]], m = index[e], m, m + 1
                    a += 1
                if m * m > keys.shape[0] - written:
                    continue
                inverse = <double*>memset(&covariances[written], 0, m * m * sizeof(double))
                for a in range(m):
                    for e in range(starts[members[a]], starts[members[a] + 1]):
                        if place[index[e]] >= 0:
                            inverse[a * m + place[index[e]]] = values[e]
                logdet = invert(m, inverse)
                for i in range(first, last):
                    logdets[i] += logdet
                    for a in range(m):
                        centred[i, members[a]] = products[a] = 0
                    for a in range(m):
                        for e in range(starts[members[a]], starts[members[a] + 1]):
                            products[a] += values[e] * centred[i, index[e]]
                    for a in range(m):
                        mean = 0
                        for b in range(m):
                            mean -= inverse[a * m + b] * products[b]
                        centred[i, members[a]] = INFINITY if isnan(mean) else mean  # It is filled.
                for a in range(m):
                    for b in range(m):
                        keys[written] = members[a] * size + members[b]
                        covariances[written] *= share
                        written += 1
    return written
