/* The inner loops of a small problem's sweep and of its check. */
#include "dispatch.h"

/* Move a row w of W towards s - slope, which a regression predicts, by the factor omega and within
 * its bounds. Returns the squared length of the plain move. */
VECTORISED(double, relax_whole_row,
           (double *RESTRICT w, ptrdiff_t size, const double *s, const double *penalty,
            const double *coef, const double *slope, double omega))
{
    double change = 0;
    SIMD(reduction(+ : change))
    for (ptrdiff_t i = 0; i < size; i++) {
        const double step = s[i] - slope[i] - w[i], high = penalty[i], low = -high;
        double offset = w[i] + omega * step - s[i];
        offset = offset < high ? offset : high;
        offset = offset > low ? offset : low;
        offset = coef[i] != 0 ? copysign(high, -coef[i]) : offset;
        change += step * step;
        /* Entries decay along the graph, and subnormal numbers are a hundred times slower. */
        w[i] = fabs(s[i] + offset) > 1e-100 ? s[i] + offset : 0;
    }
    return change;
}

/* The log-determinant of a symmetric matrix, by Gauss-Jordan steps on its upper triangle. NaN unless
 * it is positive definite. With `invert`, that triangle becomes minus the inverse's.
 *
 * The stride is a multiple of 8, the unused columns are zero, and `column` is a row of scratch. At
 * these sizes LAPACK takes several times as long. */
VECTORISED(double, eliminate,
           (ptrdiff_t size, ptrdiff_t stride, double *RESTRICT matrix, double *RESTRICT column,
            int invert))
{
    const ptrdiff_t padded = (size + 7) & ~7;
    double logdet = 0;
    for (ptrdiff_t k = 0; k < size; k++) {
        double *own = matrix + k * stride;
        const double pivot = own[k];
        if (!(pivot > 0)) return NAN;
        logdet += log(pivot);
        for (ptrdiff_t i = 0; i < k; i++)
            column[i] = matrix[i * stride + k], matrix[i * stride + k] = 0;
        for (ptrdiff_t i = k; i < padded; i++) column[i] = own[i], own[i] = 0;
        column[k] = -1; /* So that one update also writes the pivot's row and column. */
        for (ptrdiff_t i = invert ? 0 : k + 1; i < size; i++) {
            if (fabs(column[i]) < 1e-100) continue; /* This also keeps subnormal numbers out. */
            const double factor = column[i] * (1 / pivot);
            double *row = matrix + i * stride + (i & ~7);
            SIMD()
            for (ptrdiff_t j = 0; j < ((padded - (i & ~7)) & ~7); j++)
                row[j] -= factor * column[(i & ~7) + j];
        }
    }
    return logdet;
}
