/* The inner loops of batched.pyx. `which` lists the lines to use; NULL means all, in order. */
#ifndef MLSPARSE_BATCHED_H
#define MLSPARSE_BATCHED_H

#include "lines.h"

/* tile = lines[which[first:first + count]][:, start:start + length], for dense lines. */
VECTORISED(void, copy_tile,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t count, int64_t start,
            int64_t length, double *RESTRICT tile))
{
    LineSet part = *set;
    part.values = (const char *)set->values + start * set->stride * (set->wide_values ? 8 : 4);
    part.length = length;
    for (int64_t a = 0; a < count; a++, tile += length)
        FOR_ENTRIES(&part, which ? which[first + a] : first + a, tile[i] = x);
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
