"""The distribution of a row's missing entries ``m``, given its observed ones ``o``.

For centred data with precision ``A``, their mean is ``-inv(A_mm) A_mo x_o`` and their covariance
``inv(A_mm)``. ``A_mm`` is inverted one connected component at a time.
"""

import numpy as np

from libc.math cimport isnan, log
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from ..._include.blas cimport cholesky, invert_from_factor

cdef enum:
    OBSERVED = -1
    UNVISITED = -2


class NotDefiniteError(ValueError):
    def __str__(self):
        return "The precision is not positive definite, so nothing can be imputed."


cdef struct Pattern:
    # A, as CSR.
    Py_ssize_t size
    const int64_t* starts
    const int32_t* index
    const double* values
    # The missing variables by component, where each component ends, and each variable's place.
    int32_t* members
    int32_t* ends
    int32_t* position
    Py_ssize_t n_components


cdef Py_ssize_t find_components(Pattern* pattern, const double* row) noexcept nogil:
    """Search the graph of the row's missing variables. Returns the entries of all the inverses."""
    cdef Py_ssize_t j, e, at, first, count = 0, n_entries = 0
    cdef int32_t* position = pattern.position
    for j in range(pattern.size):
        position[j] = UNVISITED if isnan(row[j]) else OBSERVED
    pattern.n_components = 0
    for j in range(pattern.size):
        if position[j] != UNVISITED:
            continue
        first = at = count
        pattern.members[count], position[j], count = j, 0, count + 1
        while at < count:
            for e in range(
                pattern.starts[pattern.members[at]], pattern.starts[pattern.members[at] + 1]
            ):
                if position[pattern.index[e]] == UNVISITED:
                    pattern.members[count] = pattern.index[e]
                    position[pattern.index[e]] = count - first
                    count += 1
            at += 1
        pattern.ends[pattern.n_components] = count
        pattern.n_components += 1
        n_entries += (count - first) * (count - first)
    return n_entries


cdef bint has_pattern(const Pattern* pattern, const double* row) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(pattern.size):
        if (not isnan(row[j])) != (pattern.position[j] == OBSERVED):
            return False
    return True


cdef double invert_component(
    const Pattern* pattern, const int32_t* members, int size, double* inverse
) except? -1 nogil:
    """Write the inverse of ``A`` among ``members``, and return that submatrix's log-determinant."""
    cdef Py_ssize_t a, b, e
    cdef double logdet = 0
    memset(inverse, 0, <size_t>size * size * sizeof(double))
    for a in range(size):
        for e in range(pattern.starts[members[a]], pattern.starts[members[a] + 1]):
            if pattern.position[pattern.index[e]] != OBSERVED:
                inverse[a * size + pattern.position[pattern.index[e]]] = pattern.values[e]
    if size == 1:  # The usual case in a sparse graph, and not worth two calls to LAPACK.
        inverse[0] = 1 / inverse[0]
        return -log(inverse[0])
    if not cholesky(size, inverse, size):
        raise NotDefiniteError()
    for a in range(size):
        logdet += 2 * log(inverse[a * (size + 1)])
    invert_from_factor(size, inverse)
    for a in range(size):
        for b in range(a):
            inverse[a * size + b] = inverse[b * size + a]
    return logdet


cdef void fill_component(
    const Pattern* pattern, const int32_t* members, Py_ssize_t size, const double* inverse,
    double* row,
) noexcept nogil:
    """``row[members] = -inverse @ A[members, observed] @ row[observed]``."""
    cdef Py_ssize_t a, b, e
    cdef double product
    for a in range(size):
        row[members[a]] = 0
    for a in range(size):
        product = 0
        for e in range(pattern.starts[members[a]], pattern.starts[members[a] + 1]):
            if pattern.position[pattern.index[e]] == OBSERVED:
                product += pattern.values[e] * row[pattern.index[e]]
        for b in range(size):
            row[members[b]] -= product * inverse[a * size + b]


def condition_rows(
    double[:, ::1] centred,
    const double[::1] shares,
    const int64_t[::1] starts,
    const int32_t[::1] index,
    const double[::1] values,
    double[::1] logdets,
    int64_t[::1] keys,
    double[::1] covariances,
):
    """Replace each NaN by its conditional mean, and add each row's ``logdet A_mm`` to ``logdets``.

    ``A`` is the CSR matrix ``(values, index, starts)``. Consecutive rows with the same pattern
    share their inverse. Its entries, times the sum of those rows' ``shares``, are appended to
    ``covariances``, with ``i * size + j`` in ``keys``. The work stops before a pattern for which
    those have no room. Returns the number of rows done, and of entries written.
    """
    cdef Py_ssize_t size = centred.shape[1], done = 0, written = 0
    cdef int32_t[:, ::1] work = np.empty((3, size), np.int32)
    cdef Pattern pattern = Pattern(
        size, &starts[0], &index[0], &values[0], &work[0, 0], &work[1, 0], &work[2, 0], 0
    )
    cdef Py_ssize_t last, component, first, count, i, a, b
    cdef const int32_t* members
    cdef double share, logdet
    with nogil:
        while done < centred.shape[0]:
            if written + find_components(&pattern, &centred[done, 0]) > covariances.shape[0]:
                break
            last, share, first = done, 0, 0
            while last < centred.shape[0] and has_pattern(&pattern, &centred[last, 0]):
                share += shares[last]
                last += 1
            for component in range(pattern.n_components):
                members, count = pattern.members + first, pattern.ends[component] - first
                logdet = invert_component(&pattern, members, count, &covariances[written])
                for i in range(done, last):
                    fill_component(&pattern, members, count, &covariances[written], &centred[i, 0])
                    logdets[i] += logdet
                for a in range(count):
                    for b in range(count):
                        keys[written] = <int64_t>members[a] * size + members[b]
                        covariances[written] *= share
                        written += 1
                first += count
            done = last
    return done, written
