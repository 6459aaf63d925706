/* The pieces of a weighted Gram matrix that BLAS does not do. */
#ifndef MLSPARSE_GRAM_H
#define MLSPARSE_GRAM_H

#include "logistic/_design/lines.h"

INLINED int64_t first_at_or_after(const LineSet *set, int64_t line, int64_t position)
{
    int64_t low = set->starts[line], high = set->stops[line];
    while (low < high) {
        const int64_t middle = low + (high - low) / 2;
        if (stored_index(set, middle) < position) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* out = line[rows], for increasing rows. The positions of a sparse line are increasing too. */
INLINED void read_rows(const LineSet *set, int64_t line, const int64_t *rows, int64_t n_rows,
                       double *RESTRICT out)
{
    const int64_t stride = set->stride;
    if (line < 0) {
        for (int64_t r = 0; r < n_rows; r++) out[r] = 1;
    } else if (set->indices) {
        int64_t at = first_at_or_after(set, line, rows[0]);
        const int64_t stop = set->stops[line];
        for (int64_t r = 0; r < n_rows; r++) {
            while (at < stop && stored_index(set, at) < rows[r]) at++;
            out[r] = at < stop && stored_index(set, at) == rows[r] ? stored_value(set, at) : 0;
        }
    } else if (set->wide_values) {
        const double *values = (const double *)set->values + line * set->step;
        for (int64_t r = 0; r < n_rows; r++) out[r] = values[rows[r] * stride];
    } else {
        const float *values = (const float *)set->values + line * set->step;
        for (int64_t r = 0; r < n_rows; r++) out[r] = values[rows[r] * stride];
    }
}

#define PACK_ROW(VALUE, TARGET)                                                              \
    {                                                                                        \
        const VALUE *row = (const VALUE *)set->values + rows[r] * set->stride;               \
        TARGET *RESTRICT out = (TARGET *)tile + r * n_lines;                                 \
        const int64_t ahead = (rows[r + 1 < n_rows ? r + 1 : r] - rows[r]) * set->stride;    \
        for (int64_t a = 0; a < n_lines; a++) {                                              \
            const VALUE *x = row + (which[a] < 0 ? 0 : which[a] * step);                     \
            PREFETCH(x + ahead); /* The processor cannot foresee which row is drawn next. */ \
            out[a] = (TARGET)(((which[a] < 0 ? 1 : *x) - origin[a]) * root);                 \
        }                                                                                    \
    }

/* tile[a] = (lines[which[a]][rows] - origin[a]) * roots, for at most BAND rows.
 * Where the lines run across the memory, it writes the transpose instead and returns 1. */
VECTORISED(int, pack_tile,
           (const LineSet *set, const int64_t *which, const double *origin, int64_t n_lines,
            const int64_t *rows, const double *roots, int64_t n_rows, void *tile, int float64))
{
    double x[BAND];
    if (runs_across(set)) {
        const int64_t step = set->step;
        for (int64_t r = 0; r < n_rows; r++) {
            const double root = roots[r];
            if (set->wide_values && float64) PACK_ROW(double, double)
            else if (set->wide_values) PACK_ROW(double, float)
            else if (float64) PACK_ROW(float, double)
            else PACK_ROW(float, float)
        }
        return 1;
    }
    for (int64_t a = 0; a < n_lines; a++) {
        const double zero = origin[a];
        read_rows(set, which[a], rows, n_rows, x);
        if (float64) {
            double *out = (double *)tile + a * n_rows;
            for (int64_t r = 0; r < n_rows; r++) out[r] = (x[r] - zero) * roots[r];
        } else {
            float *out = (float *)tile + a * n_rows;
            for (int64_t r = 0; r < n_rows; r++) out[r] = (float)((x[r] - zero) * roots[r]);
        }
    }
    return 0;
}

#endif
