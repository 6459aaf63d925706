/* Inner loops of the screen. */
#ifndef TYPED_BODY
#define TYPED_BODY "tiles.h"
#include "typed.h"
#define find_exceeding(row, ...) BY_TYPE(find_exceeding, row)(row, __VA_ARGS__)

VECTORISED(float, inner_product, (const float *left, const float *right, ptrdiff_t size))
{
    float sum = 0;
    SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < size; i++) sum += left[i] * right[i];
    return sum;
}
#else

/* List each j with |row[j]| + margin > root roots[j], and return their count. */
VECTORISED(ptrdiff_t, TYPED(find_exceeding),
           (const REAL *row, ptrdiff_t size, REAL root, const REAL *roots, REAL margin,
            int32_t *found))
{
    ptrdiff_t count = 0;
    for (ptrdiff_t first = 0; first < size; first += FLAGS) {
        ptrdiff_t width = size - first < FLAGS ? size - first : FLAGS;
        unsigned char flags[FLAGS + 8];
        SIMD()
        for (ptrdiff_t k = 0; k < width; k++)
            flags[k] = MAGNITUDE(row[first + k]) > root * roots[first + k] - margin;
        count += list_flags(flags, width, first, found + count);
    }
    return count;
}

#endif
