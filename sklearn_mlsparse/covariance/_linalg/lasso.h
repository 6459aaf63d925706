/* Inner loops of the lasso on a Gram matrix. Matrices are row-major with a given stride. */
#include "active_set.h"

/* slope -= gram @ step. The stride is a multiple of 8, and so loops need no remainder. `listed` is
 * scratch. Listing the non-zeros first avoids a branch on each, which would often be mispredicted. */
VECTORISED(void, subtract_product,
           (ptrdiff_t size, ptrdiff_t stride, const double *gram, const double *step,
            double *slope, ptrdiff_t *listed))
{
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < size; i++) listed[count] = i, count += step[i] != 0;
    for (ptrdiff_t k = 0; k < count; k++)
        add_multiple((size + 7) & ~7, -step[listed[k]], gram + listed[k] * stride, slope);
}

/* One pass of coordinate descent, over the variables that are non-zero or violate at its start.
 * Returns the largest change, in units of the slope. */
VECTORISED(double, descend,
           (ptrdiff_t size, ptrdiff_t stride, const double *gram, const double *penalty,
            double *coef, double *slope, ptrdiff_t *listed))
{
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < size; i++)
        listed[count] = i, count += (coef[i] != 0) | (fabs(slope[i]) > penalty[i]);
    listed[count] = 0;
    double largest = 0, own_slope = slope[listed[0]];
    for (ptrdiff_t k = 0; k < count; k++) {
        const ptrdiff_t i = listed[k], next = listed[k + 1];
        const double *row = gram + i * stride;
        const double reach = own_slope + row[i] * coef[i], high = penalty[i], low = -high;
        const double capped = reach < high ? reach : high;
        double value = reach - (capped > low ? capped : low);
        if (row[i] != 1) value /= row[i];
        const double step = value - coef[i], change = fabs(step) * row[i];
        own_slope = slope[next] - step * row[next]; /* So that it need not wait for the vectors. */
        coef[i] = value;
        add_multiple((size + 7) & ~7, -step, row, slope);
        largest = change > largest ? change : largest;
    }
    return largest;
}

/* The largest entry of the minimum-norm subgradient. */
VECTORISED(double, largest_violation,
           (ptrdiff_t size, const double *penalty, const double *coef, const double *slope))
{
    double largest = 0;
    SIMD(reduction(max : largest))
    for (ptrdiff_t i = 0; i < size; i++) {
        const double at_zero = fabs(slope[i]) - penalty[i];
        const double elsewhere = fabs(slope[i] - copysign(penalty[i], coef[i]));
        const double violation = coef[i] == 0 ? at_zero : elsewhere;
        largest = violation > largest ? violation : largest;
    }
    return largest;
}
