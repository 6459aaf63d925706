cdef extern from "active_set.h" nogil:
    ctypedef struct Face:
        Py_ssize_t size
        Py_ssize_t stride
        Py_ssize_t *variables
        double *factor
        double *step

    ctypedef struct FaceWalk:
        const double *slope
        const double *l1
        const double *lower
        const double *upper
        double *coef
        double *sign
        double *moved
        double remaining

    bint join_face(Face *face, Py_ssize_t variable, const double *row)
    bint step_on_face(Face *face, FaceWalk *walk)
