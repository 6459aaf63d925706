/* Inner loops of the lasso on a Gram matrix. Matrices are row-major with a given stride. */
#include "active_set.h"

INLINED double larger(double a, double b) { return b > a ? b : a; }

/* slope -= gram @ step. The stride is a multiple of 8, and so loops need no remainder. `listed` is
 * scratch. Listing the non-zeros first avoids a branch on each, which would often be mispredicted. */
VECTORISED(void, subtract_product,
           (ptrdiff_t size, ptrdiff_t stride, const double *gram, const double *step, double *slope,
            ptrdiff_t *listed))
{
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < size; i++) listed[count] = i, count += step[i] != 0;
    ptrdiff_t k = 0;
    for (; k + 1 < count; k += 2) {
        const double a = step[listed[k]], *RESTRICT first = gram + listed[k] * stride;
        const double b = step[listed[k + 1]], *RESTRICT second = gram + listed[k + 1] * stride;
        SIMD()
        for (ptrdiff_t l = 0; l < ((size + 7) & ~7); l++)
            slope[l] = slope[l] - a * first[l] - b * second[l];
    }
    if (k < count) add_multiple(size, -step[listed[k]], gram + listed[k] * stride, slope);
}

/* List the variables that are non-zero or violate, and return how many there are. */
static inline ptrdiff_t list_movable(ptrdiff_t size, const double *penalty, const double *coef,
                                     const double *slope, ptrdiff_t *listed)
{
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < size; i++)
        listed[count] = i, count += (coef[i] != 0) | (fabs(slope[i]) > penalty[i]);
    return count;
}

/* Minimise along one coordinate. Returns the step, and raises `largest` to the slope's change. */
INLINED double move_coordinate(double slope, double curvature, double penalty, double *coef,
                               double *largest)
{
    double least = slope - penalty, most = slope + penalty, step = -*coef;
    if (curvature != 1) least /= curvature, most /= curvature;
    step = step > least ? step : least;
    step = step < most ? step : most;
    *coef += step;
    *largest = larger(*largest, fabs(step) * curvature);
    return step;
}

/* One pass of coordinate descent over the listed variables, which `seed` shuffles first.
 * Returns the largest change, in units of the slope. Those that end at zero leave the list.
 *
 * Where one factor drives all the variables, as the market does stocks, a fixed order needs up to
 * `size` times as many passes as a new order for each pass. */
VECTORISED(double, descend,
           (ptrdiff_t size, ptrdiff_t stride, const double *gram, const double *penalty,
            double *coef, double *slope, ptrdiff_t *listed, ptrdiff_t *n_listed, uint64_t seed))
{
    const ptrdiff_t count = *n_listed;
    ptrdiff_t kept = 0;
    for (ptrdiff_t k = 1; k < count; k++) { /* Fisher-Yates, on Knuth's linear generator. */
        seed = seed * 6364136223846793005u + 1442695040888963407u;
        const ptrdiff_t other = (ptrdiff_t)((seed >> 32) * (k + 1) >> 32), own = listed[k];
        listed[k] = listed[other], listed[other] = own;
    }
    listed[count] = listed[0]; /* Two steps share each update of the slope. */
    double largest = 0;
    for (ptrdiff_t k = 0; k < count; k += 2) {
        const ptrdiff_t i = listed[k], j = listed[k + 1];
        const double *RESTRICT first = gram + i * stride, *RESTRICT second = gram + j * stride;
        const double a = move_coordinate(slope[i], first[i], penalty[i], coef + i, &largest);
        const double b = move_coordinate(slope[j] - a * first[j], second[j], penalty[j], coef + j,
                                         &largest);
        listed[kept] = i, kept += coef[i] != 0;
        listed[kept] = j, kept += (coef[j] != 0) & (k + 1 < count);
        SIMD()
        for (ptrdiff_t l = 0; l < ((size + 7) & ~7); l++)
            slope[l] = slope[l] - a * first[l] - b * second[l];
    }
    *n_listed = kept;
    return largest;
}

/* The largest entry of the minimum-norm subgradient. The arrays are padded with zeros. */
VECTORISED(double, largest_violation,
           (ptrdiff_t size, const double *penalty, const double *coef, const double *slope))
{
    double largest[8] = {0}; /* The compiler's own reduction would cost as much as the loop. */
    for (ptrdiff_t first = 0; first < size; first += 8) {
        SIMD()
        for (ptrdiff_t l = 0; l < 8; l++) {
            const ptrdiff_t i = first + l;
            const double at_zero = fabs(slope[i]) - penalty[i];
            const double elsewhere = fabs(slope[i] - copysign(penalty[i], coef[i]));
            largest[l] = larger(largest[l], coef[i] == 0 ? at_zero : elsewhere);
        }
    }
    for (int l = 0; l < 4; l++) largest[l] = larger(largest[l], largest[l + 4]);
    return larger(larger(largest[0], largest[1]), larger(largest[2], largest[3]));
}
