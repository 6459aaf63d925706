/* Inner loops of the lasso on a Gram matrix. Matrices are row-major with a given stride. */
#include "dispatch.h"

INLINED void lasso_axpy(ptrdiff_t n, double a, const double *RESTRICT x, double *RESTRICT y)
{
    SIMD()
    for (ptrdiff_t i = 0; i < n; i++) y[i] += a * x[i];
}

/* slope -= gram @ step. The stride is a multiple of 8, and so loops need no remainder. */
VECTORISED void subtract_product(ptrdiff_t size, ptrdiff_t stride, const double *gram,
                                 const double *step, double *slope)
{
    for (ptrdiff_t i = 0; i < size; i++)
        if (step[i] != 0) lasso_axpy((size + 7) & ~7, -step[i], gram + i * stride, slope);
}

/* One pass of coordinate descent. Returns the largest change, in units of the slope. */
VECTORISED double descend(ptrdiff_t size, ptrdiff_t stride, const double *gram,
                          const double *penalty, double *coef, double *slope)
{
    double largest = 0;
    for (ptrdiff_t i = 0; i < size; i++) {
        const double *row = gram + i * stride;
        double reach = slope[i] + row[i] * coef[i], excess = fabs(reach) - penalty[i];
        double value = excess > 0 ? copysign(excess, reach) : 0;
        if (row[i] != 1) value /= row[i];
        double step = value - coef[i], change = fabs(step) * row[i];
        if (step == 0) continue;
        coef[i] = value;
        lasso_axpy((size + 7) & ~7, -step, row, slope);
        largest = change > largest ? change : largest;
    }
    return largest;
}

/* x = U^-T x for an upper triangular U. */
VECTORISED void solve_transposed(ptrdiff_t size, ptrdiff_t stride, const double *upper, double *x)
{
    for (ptrdiff_t i = 0; i < size; i++) {
        const double *row = upper + i * stride;
        if (x[i] == 0) continue;
        x[i] /= row[i];
        lasso_axpy(size - i - 1, -x[i], row + i + 1, x + i + 1);
    }
}

/* x = U^-1 x. */
VECTORISED void solve_upper(ptrdiff_t size, ptrdiff_t stride, const double *upper, double *x)
{
    for (ptrdiff_t i = size - 1; i >= 0; i--) {
        const double *row = upper + i * stride;
        double sum = 0;
        SIMD(reduction(+ : sum))
        for (ptrdiff_t k = i + 1; k < size; k++) sum += row[k] * x[k];
        x[i] = (x[i] - sum) / row[i];
    }
}

/* Take one variable out of U'U: drop its column, and rotate U back to a triangle. */
VECTORISED void delete_from_factor(ptrdiff_t size, ptrdiff_t stride, double *upper, ptrdiff_t gone)
{
    for (ptrdiff_t i = 0; i <= gone; i++) {
        double *row = upper + i * stride + gone;
        memmove(row, row + 1, (size - 1 - gone) * sizeof(double));
    }
    for (ptrdiff_t i = gone; i < size - 1; i++) {
        double *RESTRICT top = upper + i * stride, *RESTRICT bottom = top + stride;
        double norm = sqrt(top[i] * top[i] + bottom[i + 1] * bottom[i + 1]);
        double c = top[i] / norm, s = bottom[i + 1] / norm;
        SIMD()
        for (ptrdiff_t k = i; k < size - 1; k++) {
            double above = top[k], below = bottom[k + 1];
            top[k] = c * above + s * below;
            bottom[k] = c * below - s * above;
        }
    }
}
