"""Ctrl-C inside kernels that run without the GIL.

A kernel asks ``is_interrupted`` before each piece of work, and skips the piece if so. Once its
threads have ended, it calls ``raise_if_interrupted``. Asking costs a look at the clock.
"""

from .threads import check_interrupt

from cpython.ref cimport PyObject, Py_XDECREF
from cpython.time cimport perf_counter
from cython.parallel cimport threadid

cdef extern from "Python.h":
    # Declared without `except`, so that an error stays pending until the threads have ended.
    PyObject* call_and_defer "PyObject_CallNoArgs"(PyObject*)

cdef object check = check_interrupt
cdef double INTERVAL = 0.02  # Seconds between two checks, each of which may wait for the GIL.


cdef bint is_interrupted(Watch* watch) noexcept nogil:
    cdef PyObject* result
    if threadid() == 0 and not watch.tripped and perf_counter() > watch.due:
        if watch.due:
            with gil:
                result = call_and_defer(<PyObject*>check)
                watch.tripped = result == NULL
                Py_XDECREF(result)
        watch.due = perf_counter() + INTERVAL
    return watch.tripped
