/* The inner loops of batched.pyx. `which` lists the lines to use; NULL means all, in order. */
#ifndef MLSPARSE_BATCHED_H
#define MLSPARSE_BATCHED_H

#include "lines.h"

#define COPY_TILE(VALUE)                                                                     \
    for (int64_t a = 0; a < count; a++, tile += length) {                                    \
        const int64_t line = which ? which[first + a] : first + a, stride = set->stride;     \
        const VALUE *x = (const VALUE *)set->values + start * stride;                        \
        if (line < 0) for (int64_t i = 0; i < length; i++) tile[i] = 1;                      \
        else if (x += line * set->step, stride == 1) {                                       \
            SIMD()                                                                           \
            for (int64_t i = 0; i < length; i++) tile[i] = (double)x[i];                     \
        } else for (int64_t i = 0; i < length; i++) tile[i] = (double)x[i * stride];         \
    }                                                                                        \
    break

/* tile = lines[which[first:first + count]][:, start:start + length], for dense lines. This is the
 * only kernel that reads integers. */
VECTORISED(void, copy_tile,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t count, int64_t start,
            int64_t length, double *RESTRICT tile))
{
    switch (set->integer_bytes) {
    case -8: COPY_TILE(int64_t);
    case -4: COPY_TILE(int32_t);
    case -2: COPY_TILE(int16_t);
    case -1: COPY_TILE(int8_t);
    case 1: COPY_TILE(uint8_t);
    case 2: COPY_TILE(uint16_t);
    case 4: COPY_TILE(uint32_t);
    case 8: COPY_TILE(uint64_t);
    default:
        if (set->wide_values) { COPY_TILE(double); }
        COPY_TILE(float);
    }
}

/* out[k, a] = lines[which[a]] @ panel[:, k], for a from first to last - 1 and k below n_vectors.
 * The lines are sparse, and `panel` has LINE columns, which fill two cache lines. */
VECTORISED(void, dot_panel,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *panel, int64_t n_vectors, double *out, int64_t out_step))
{
    for (int64_t at = first; at < last; at++) {
        double sum[LINE] = {0};
        const int64_t line = which ? which[at] : at;
        if (line < 0) {
            for (int64_t i = 0; i < set->length; i++)
                for (int k = 0; k < LINE; k++) sum[k] += panel[i * LINE + k];
        } else {
            for (int64_t e = set->starts[line], stop = set->stops[line]; e < stop; e++) {
                const double x = stored_value(set, e), *row = panel + stored_index(set, e) * LINE;
                if (e + IN_FLIGHT < stop) {  /* The panel outgrows the cache. */
                    const double *later = panel + stored_index(set, e + IN_FLIGHT) * LINE;
                    PREFETCH(later);
                    PREFETCH(later + LINE / 2);
                }
                SIMD()
                for (int k = 0; k < LINE; k++) sum[k] += x * row[k];
            }
        }
        for (int64_t k = 0; k < n_vectors; k++) out[k * out_step + at] = sum[k];
    }
}

#endif
