from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t, int64_t


ctypedef struct Symmetric:
    # A symmetric matrix in CSR form, with both triangles and the diagonal.
    const int64_t* starts
    const int32_t* index
    const double* values


ctypedef struct Sums:
    # What rows of A and G contribute to the two measures.
    double violation  # |G|_1 on the unit-variance scale.
    double norm  # |A|_1 on that scale.
    double square_trace  # tr(A G A G).
    double radius  # The largest row sum of |A G|, under the scaling that gives A a unit diagonal.
    double sensitivity  # The sum of A_ii A_jj over the entries of A.


cdef inline double subgradient_entry(double gradient, double value, double penalty) noexcept nogil:
    """The subgradient of least magnitude, where the smooth part has this gradient."""
    if value == 0:
        return copysign(max(fabs(gradient) - penalty, 0), gradient)
    return gradient + copysign(penalty, value)


cdef Sums sum_entries(
    Py_ssize_t size, const Symmetric* A, const Symmetric* G, const double* roots,
    const double* deviations,
) noexcept nogil
cdef void add_product_row(
    Sums* sums, Py_ssize_t i, Py_ssize_t size, const Symmetric* A, const Symmetric* G,
    const double* roots, double* work,
) noexcept nogil
cdef double error_bound(const Sums* sums, double noise) noexcept nogil
cpdef double certify(
    double optimality, double error_bound, double max_optimality, double max_error
) noexcept nogil
cpdef double with_duality_gap(
    double error_bound, double gap, double magnitude, double epsilon
) noexcept nogil
