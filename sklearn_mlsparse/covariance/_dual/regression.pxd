"""The lasso of one column, as both drivers of the column relaxation solve it."""

from libc.math cimport fabs

from ..._lasso.gram cimport NOT_POSITIVE_DEFINITE, OK, Lasso, Status, lasso_violation, solve_lasso


ctypedef struct Regression:
    double last_variance  # That it left in the last sweep,
    double variance  # and that it leaves now.
    double violation  # The largest that a solve has started from; at first 0.
    double tolerance  # Of the last solve.


cdef inline Status regress(
    Lasso* lasso, const double* s, double accuracy, double noise, Regression* out
) noexcept nogil:
    """Cut the violation by the factor ``accuracy``, but not below the ``noise`` of ``W``.

    ``s`` has the covariances of the lasso's variables with the column. A violation near the
    variance that is left could make ``W`` indefinite, so it is kept well under that too.
    """
    cdef Py_ssize_t a
    cdef Status status
    cdef double assumed, coef
    out.violation = max(out.violation, lasso_violation(lasso))
    while True:
        out.tolerance = accuracy * min(out.violation, 0.1 * out.last_variance, 0.5 * out.variance)
        out.tolerance = max(out.tolerance, noise)
        status = solve_lasso(lasso, out.tolerance)
        assumed, out.variance = out.variance, 1
        for a in range(lasso.size):  # 1 - b'(2 w - W b), with w at its bounds: second order in
            coef = lasso.coef[a]  # the error of b.
            if coef != 0:
                out.variance += 2 * fabs(coef) * lasso.penalty[a] - coef * (s[a] + lasso.slope[a])
        if status != OK or out.variance > assumed / 2:
            return status
        if not out.variance > 0:
            return NOT_POSITIVE_DEFINITE
