from .._runtime.interrupts cimport Watch


cdef enum Status:
    OK = 0
    NOT_POSITIVE_DEFINITE = 1
    OUT_OF_MEMORY = 2
    INTERRUPTED = 3


ctypedef struct Lasso:
    # Starts as zeros, apart from `watch`. Rows are padded with zeros to a multiple of 8.
    Py_ssize_t size  # Variables in the problem.
    Py_ssize_t stride  # Of gram and factor, and the most that size can be.
    Py_ssize_t n_active  # Variables in the factor; negative while there is none.
    Py_ssize_t capacity
    double* gram
    double* factor  # Upper triangular U with U'U = gram[active][:, active].
    double* coef
    double* slope  # The negative gradient of the smooth part at coef.
    double* penalty
    const double* lower  # Bounds on coef, or both NULL.
    const double* upper
    double* sign
    double* step
    double* moved
    Py_ssize_t* active
    Py_ssize_t* listed  # Scratch.
    Py_ssize_t work  # Multiplications since the last look at `watch`.
    Watch* watch


cdef bint reset_lasso(Lasso* lasso, Py_ssize_t room) noexcept nogil
cdef void release_lasso(Lasso* lasso) noexcept nogil
cdef void load_gram(Lasso* lasso, const double* matrix) noexcept nogil
cdef void subtract_step(Lasso* lasso, const double* step) noexcept nogil
cdef double lasso_violation(const Lasso* lasso) noexcept nogil
cdef Status solve_lasso(Lasso* lasso, double tolerance) noexcept nogil
cdef bint factor_support(Lasso* lasso) noexcept nogil
cdef Status solve_by_active_set(Lasso* lasso, double tolerance, double share) noexcept nogil
