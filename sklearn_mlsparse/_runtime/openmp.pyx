"""What the OpenMP runtime allows."""

from cython.parallel cimport prange

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define OPENMP_VERSION _OPENMP
    #else
    #define omp_get_max_threads() 1
    #define OPENMP_VERSION 0
    #endif
    """
    int omp_get_max_threads() nogil
    int OPENMP_VERSION

VERSION = OPENMP_VERSION
"""The year and month of the standard that the compiler follows; 0 in a build without OpenMP."""


def max_threads():
    """The calling thread's OpenMP limit; 1 in a build without OpenMP."""
    return omp_get_max_threads()


def meet(int n_threads):
    """Start a team of threads that has next to nothing to do, and wait for it."""
    cdef int _thread, present = 0
    for _thread in prange(n_threads, nogil=True, num_threads=n_threads, schedule="static"):
        present += 1
    return present
