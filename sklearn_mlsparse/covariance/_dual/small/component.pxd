from libc.stdint cimport int32_t, int64_t

from ...._lasso.gram cimport Lasso
from ..._linalg.rows cimport Row


ctypedef struct Rule:
    double max_residual  # These two are a ``Tolerance``.
    double max_error
    int max_iter
    double accuracy  # These are the general driver's constants.
    double least_warm_share
    double singular


ctypedef struct Figures:
    # A ``Check``, and how the solve went. They are doubles, so that NumPy sees them as a row.
    double optimality
    double error_bound
    double linear
    double logdet
    double n_nonzero
    double n_iter  # 0 if no positive definite precision was found.
    double converged
    double seconds


ctypedef struct Problem:
    Py_ssize_t size
    const double* correlations
    const double* weights  # Multipliers of alpha. That of an unpenalised diagonal entry is 0.
    const double* variances
    const double* start  # A precision in the data's units, or NULL.
    double* W[2]  # The last solution and the one before, scaled to a unit diagonal.
    double* A[2]  # Their precisions, on that scale.
    double alphas[2]
    int n_known
    double omega  # What the last solve learnt: its over-relaxation,
    bint is_slow  # whether it needed momentum,
    double lag  # and how far its check was from passing, for each unit of a sweep's change.


ctypedef struct Workspace:
    # One thread's room for the component in hand. Its matrices are square, and not packed.
    int size
    double* S
    double* penalties
    double* W
    double* A
    double* before  # W as the last sweep but one left it, while there is momentum.
    double* coefs  # Row j is the regression of variable j on the others,
    double* variances  # and this is the variance that it leaves.
    Lasso lasso  # While sweeps run, its Gram matrix is W. A check inverts in its factor.
    double* values  # Of A and then of its subgradient, in CSR form,
    int32_t* index
    int64_t* starts
    double* scales  # sqrt(S_ii + penalty_ii), for each of the problem's variables.
    double* shares  # Their standard deviations on that scale.
    double* roots  # A pair's penalty is its weight times the product of these.
    double* deviations  # The shares of the component's variables.
    double* vector
    double* zeros
    int32_t* parents
    int32_t* members
    int32_t* order  # In which the columns are relaxed.
    Row* trace  # Takes the Figures of each sweep, unless it is NULL.


cdef inline Py_ssize_t packed(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return j * (j + 1) // 2 + i


cdef bint solve_component(
    Problem* problem, Workspace* space, const Rule* rule, double alpha, Figures* found
) noexcept nogil
