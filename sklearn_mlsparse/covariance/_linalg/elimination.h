/* Triangular solves on a panel of LANES columns, with a sparse unit lower triangular factor. */
#ifndef TYPED_BODY
#define TYPED_BODY "elimination.h"
#include "typed.h"
#define solve_backward(panel, ...) BY_TYPE(solve_backward, panel)(panel, __VA_ARGS__)

static inline int count_bits(uint64_t x)
{
    x -= (x >> 1) & 0x5555555555555555u;
    x = (x & 0x3333333333333333u) + ((x >> 2) & 0x3333333333333333u);
    return (int)((((x + (x >> 4)) & 0x0f0f0f0f0f0f0f0fu) * 0x0101010101010101u) >> 56);
}
#else
#include "lanes.h"

/* panel = inv(L') inv(D) panel, in rows first:last. `tiny` keeps subnormal numbers out. */
VECTORISED(void, TYPED(solve_backward),
           (REAL *panel, ptrdiff_t first, ptrdiff_t last, const int64_t *starts,
            const int32_t *index, const REAL *value, const double *pivots, REAL tiny))
{
    for (ptrdiff_t j = last - 1; j >= first; j--) {
        REAL sum[LANES], factor = (REAL)(1 / pivots[j]), *row = panel + j * LANES;
        TYPED(sparse_row)(sum, starts[j + 1] - starts[j], index + starts[j], value + starts[j],
                          panel, LANES);
        SIMD()
        for (int l = 0; l < LANES; l++) row[l] = factor * row[l] - sum[l] + tiny;
    }
}

#endif
