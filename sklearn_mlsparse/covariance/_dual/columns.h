/* Inner loops of the column relaxation, each one pass over rows of W. */
#ifndef TYPED_BODY
#define TYPED_BODY "columns.h"
#include "typed.h"
#define combine_rows(out, ...) BY_TYPE(combine_rows, out)(out, __VA_ARGS__)
#define gather_row(row, ...) BY_TYPE(gather_row, row)(row, __VA_ARGS__)
#define scale_row(out, ...) BY_TYPE(scale_row, out)(out, __VA_ARGS__)
#define find_violators(w, ...) BY_TYPE(find_violators, w)(w, __VA_ARGS__)
#define relax_row(w, ...) BY_TYPE(relax_row, w)(w, __VA_ARGS__)
#define write_transposed(to, ...) BY_TYPE(write_transposed, to)(to, __VA_ARGS__)
#else

/* out = sum_k weights[k] * rows[k]. Eight rows at a time keep the memory system busy. */
VECTORISED(void, TYPED(combine_rows),
           (REAL *RESTRICT out, ptrdiff_t size, ptrdiff_t count, void *const *rows,
            const double *weights))
{
    memset(out, 0, size * sizeof(REAL));
    for (ptrdiff_t first = 0; first < count; first += 8) {
        const REAL *r[8];
        REAL b[8];
        for (int k = 0; k < 8; k++) {
            r[k] = (const REAL *)rows[first + k < count ? first + k : first];
            b[k] = first + k < count ? (REAL)weights[first + k] : 0;
        }
        SIMD()
        for (ptrdiff_t i = 0; i < size; i++)
            out[i] += (b[0] * r[0][i] + b[1] * r[1][i] + b[2] * r[2][i] + b[3] * r[3][i])
                    + (b[4] * r[4][i] + b[5] * r[5][i] + b[6] * r[6][i] + b[7] * r[7][i]);
    }
}

/* out = row[index]. */
VECTORISED(void, TYPED(gather_row),
           (const REAL *RESTRICT row, ptrdiff_t count, const int32_t *RESTRICT index,
            double *RESTRICT out))
{
    for (ptrdiff_t k = 0; k < count; k++) out[k] = row[index[k]];
}

/* out = factor * row. */
VECTORISED(void, TYPED(scale_row),
           (REAL *RESTRICT out, ptrdiff_t size, const REAL *RESTRICT row, REAL factor))
{
    SIMD()
    for (ptrdiff_t i = 0; i < size; i++) out[i] = factor * row[i];
}

/* List each i with |s - w| > share * penalty + slack, and return how many there are. */
VECTORISED(ptrdiff_t, TYPED(find_violators),
           (const REAL *w, ptrdiff_t size, const REAL *s, const REAL *penalty, REAL share,
            REAL slack, int32_t *found))
{
    ptrdiff_t count = 0;
    for (ptrdiff_t first = 0; first < size; first += FLAGS) {
        ptrdiff_t width = size - first < FLAGS ? size - first : FLAGS;
        unsigned char flags[FLAGS + 8];
        SIMD()
        for (ptrdiff_t k = 0; k < width; k++)
            flags[k] = MAGNITUDE(s[first + k] - w[first + k]) > share * penalty[first + k] + slack;
        count += list_flags(flags, width, first, found + count);
    }
    return count;
}

/* w = clip(old + omega (w - old), s - penalty, s + penalty). Returns |w - old|^2 from before. */
VECTORISED(double, TYPED(relax_row),
           (REAL *RESTRICT w, ptrdiff_t size, const REAL *old, const REAL *s, const REAL *penalty,
            REAL omega, REAL negligible))
{
    REAL change = 0;
    SIMD(reduction(+ : change))
    for (ptrdiff_t i = 0; i < size; i++) {
        REAL step = w[i] - old[i], value = old[i] + omega * step;
        REAL low = s[i] - penalty[i], high = s[i] + penalty[i];
        value = value < low ? low : value;
        value = value > high ? high : value;
        /* Entries decay along the graph, and subnormal numbers are a hundred times slower. */
        w[i] = ((value > negligible) | (value < -negligible)) ? value : 0;
        step = ((step > negligible) | (step < -negligible)) ? step : 0;
        change += step * step;
    }
    return change;
}

/* to[i, k] = panel[k, i] for i < size and k < count. */
VECTORISED(void, TYPED(write_transposed),
           (REAL *RESTRICT to, ptrdiff_t stride, ptrdiff_t size, const REAL *RESTRICT panel,
            ptrdiff_t count))
{
    for (ptrdiff_t first = 0; first < count; first += 16) {
        const ptrdiff_t last = first + 16 < count ? first + 16 : count;
        for (ptrdiff_t i = 0; i < size; i++) {
            PREFETCH(to + (i + 12) * stride + last - 1);
            for (ptrdiff_t k = first; k < last; k++) to[i * stride + k] = panel[k * stride + i];
        }
    }
}

#endif
