/* The inner loop of a small problem's sweep. */
#include "dispatch.h"

/* Move a row w of W towards s - slope, which a regression predicts, by the factor omega and within
 * its bounds. Returns the squared length of the plain move, and the variance that is left. */
VECTORISED(double, relax_whole_row,
           (double *RESTRICT w, ptrdiff_t size, const double *s, const double *penalty,
            const double *coef, const double *slope, double omega, double *variance))
{
    double change = 0, explained = 0;
    SIMD(reduction(+ : change, explained))
    for (ptrdiff_t i = 0; i < size; i++) {
        const double step = s[i] - slope[i] - w[i], high = penalty[i], low = -high;
        double offset = w[i] + omega * step - s[i];
        offset = offset < high ? offset : high;
        offset = offset > low ? offset : low;
        offset = coef[i] != 0 ? copysign(high, -coef[i]) : offset;
        change += step * step;
        /* This is b'(2 w - W b), with w at its bounds: second order in the error of b. */
        explained += coef[i] * (s[i] + slope[i] + 2 * offset);
        /* Entries decay along the graph, and subnormal numbers are a hundred times slower. */
        w[i] = fabs(s[i] + offset) > 1e-100 ? s[i] + offset : 0;
    }
    *variance = 1 - explained;
    return change;
}
