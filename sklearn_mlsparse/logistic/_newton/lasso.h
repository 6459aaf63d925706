/* The inner loops of lasso.pyx that the shared active-set header lacks. */
#include "active_set.h"

/* slope -= matrix @ step, for a symmetric matrix and a step with many zeros. */
VECTORISED(void, subtract_rows,
           (ptrdiff_t size, const double *matrix, const double *step, double *slope))
{
    for (ptrdiff_t v = 0; v < size; v++)
        if (step[v] != 0) add_multiple(size, -step[v], matrix + v * size, slope);
}

VECTORISED(double, row_product, (ptrdiff_t size, const double *row, const double *step))
{
    double sum = 0;
    SIMD(reduction(+ : sum))
    for (ptrdiff_t v = 0; v < size; v++) sum += row[v] * step[v];
    return sum;
}
