"""What the OpenMP runtime allows."""

from cython.parallel cimport prange

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_get_max_threads() 1
    #endif
    """
    int omp_get_max_threads() nogil


def max_threads():
    """The calling thread's OpenMP limit; 1 in a build without OpenMP."""
    return omp_get_max_threads()


def meet(int n_threads):
    """Start a team of threads that has next to nothing to do, and wait for it."""
    cdef int _thread, present = 0
    for _thread in prange(n_threads, nogil=True, num_threads=n_threads, schedule="static"):
        present += 1
    return present
