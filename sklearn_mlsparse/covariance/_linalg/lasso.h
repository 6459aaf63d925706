/* Inner loops of the lasso on a Gram matrix. Matrices are row-major with a given stride. */
#include "active_set.h"

/* slope -= gram @ step. The stride is a multiple of 8, and so loops need no remainder. */
VECTORISED void subtract_product(ptrdiff_t size, ptrdiff_t stride, const double *gram,
                                 const double *step, double *slope)
{
    for (ptrdiff_t i = 0; i < size; i++)
        if (step[i] != 0) add_multiple((size + 7) & ~7, -step[i], gram + i * stride, slope);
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
        add_multiple((size + 7) & ~7, -step, row, slope);
        largest = change > largest ? change : largest;
    }
    return largest;
}
