cdef enum Status:
    OK = 0
    NOT_POSITIVE_DEFINITE = 1
    OUT_OF_MEMORY = 2
    INTERRUPTED = 3


ctypedef struct Lasso:
    Py_ssize_t size  # Variables in the problem.
    Py_ssize_t stride  # Of gram and factor, and the most that size can be.
    Py_ssize_t n_active  # Variables in the factor; negative while there is none.
    Py_ssize_t capacity
    double* gram
    double* factor  # Upper triangular U with U'U = gram[active][:, active].
    double* coef
    double* slope  # The negative gradient of the smooth part at coef.
    double* penalty
    double* sign
    double* step
    double* moved
    Py_ssize_t* active
    Py_ssize_t* listed  # Scratch.
    Py_ssize_t work  # Multiplications since the last check for Ctrl-C.
    volatile int* interrupted  # Shared by a team of threads. If NULL there are no checks.


cdef inline int raise_pending() except -1:
    """Pass on the exception that a signal handler left when it set ``interrupted``."""
    return -1


cdef bint reset_lasso(Lasso* lasso, Py_ssize_t room) noexcept nogil
cdef void release_lasso(Lasso* lasso) noexcept nogil
cdef void start_slope(Lasso* lasso) noexcept nogil
cdef double lasso_violation(const Lasso* lasso) noexcept nogil
cdef Status solve_lasso(Lasso* lasso, double tolerance) noexcept nogil
