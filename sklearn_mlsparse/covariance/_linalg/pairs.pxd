"""Connected components by union and find. A vertex's parent is never above it."""

from libc.stdint cimport int32_t


cdef inline int32_t find_root(int32_t* parents, int32_t vertex) noexcept nogil:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


cdef inline void connect(int32_t* parents, int32_t first, int32_t second) noexcept nogil:
    first, second = find_root(parents, first), find_root(parents, second)
    parents[max(first, second)] = min(first, second)
