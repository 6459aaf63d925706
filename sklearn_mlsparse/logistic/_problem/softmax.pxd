from libc.stdint cimport int64_t


cdef extern from "logistic/_problem/softmax.h" nogil:
    void evaluate_softmax(const double *, const int64_t *, const double *, int64_t, int64_t,
                          int64_t, int64_t, double *, double *, double *, double *)
    void score_variances(const double *, const double *, int64_t, int64_t, int64_t, int64_t,
                         double *)
