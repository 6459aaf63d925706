/* The pieces of a weighted Gram matrix that BLAS does not do, and a Cholesky downdate. */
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

#define TILE_ROWS 256

#define PACK_ROW(VALUE, TARGET)                                                              \
    {                                                                                        \
        const VALUE *row = (const VALUE *)set->values + rows[r] * set->stride;               \
        TARGET *RESTRICT out = (TARGET *)tile + r * n_lines;                                 \
        for (int64_t a = 0; a < n_lines; a++)                                                \
            out[a] = (TARGET)(((which[a] < 0 ? 1 : row[which[a] * step]) - origin[a]) * root); \
    }

/* tile[a] = (lines[which[a]][rows] - origin[a]) * roots, for at most TILE_ROWS rows.
 * Where the lines run across the memory, it writes the transpose instead and returns 1. */
VECTORISED int pack_tile(const LineSet *set, const int64_t *which, const double *origin,
                         int64_t n_lines, const int64_t *rows, const double *roots,
                         int64_t n_rows, void *tile, int wide)
{
    double x[TILE_ROWS];
    if (runs_across(set)) {
        const int64_t step = set->step;
        for (int64_t r = 0; r < n_rows; r++) {
            const double root = roots[r];
            if (set->wide_values && wide) PACK_ROW(double, double)
            else if (set->wide_values) PACK_ROW(double, float)
            else if (wide) PACK_ROW(float, double)
            else PACK_ROW(float, float)
        }
        return 1;
    }
    for (int64_t a = 0; a < n_lines; a++) {
        const double zero = origin[a];
        read_rows(set, which[a], rows, n_rows, x);
        if (wide) {
            double *out = (double *)tile + a * n_rows;
            for (int64_t r = 0; r < n_rows; r++) out[r] = (x[r] - zero) * roots[r];
        } else {
            float *out = (float *)tile + a * n_rows;
            for (int64_t r = 0; r < n_rows; r++) out[r] = (float)((x[r] - zero) * roots[r]);
        }
    }
    return 0;
}

/* Solve U'U x = b in place. U is upper triangular, by rows that are `step` apart. */
VECTORISED void solve_factored(const double *factor, int64_t step, int64_t size,
                               double *RESTRICT x)
{
    for (int64_t a = 0; a < size; a++) {
        const double *row = factor + a * step;
        const double value = x[a] /= row[a];
        for (int64_t b = a + 1; b < size; b++) x[b] -= value * row[b];
    }
    for (int64_t a = size - 1; a >= 0; a--) {
        const double *row = factor + a * step;
        double sum = 0;
        SIMD(reduction(+ : sum))
        for (int64_t b = a + 1; b < size; b++) sum += row[b] * x[b];
        x[a] = (x[a] - sum) / row[a];
    }
}

/* Make U the factor of U'U without row and column `gone`, by Givens rotations. */
VECTORISED void drop_from_factor(double *factor, int64_t step, int64_t size, int64_t gone)
{
    for (int64_t a = 0; a < size; a++) {
        const int64_t from = a > gone ? a : gone + 1;
        double *row = factor + a * step;
        memmove(row + from - 1, row + from, (size - from) * sizeof(double));
    }
    for (int64_t a = gone; a < size - 1; a++) {
        double *RESTRICT upper = factor + a * step, *RESTRICT lower = upper + step;
        const double norm = sqrt(upper[a] * upper[a] + lower[a] * lower[a]);
        const double cosine = upper[a] / norm, sine = lower[a] / norm;
        for (int64_t b = a; b < size - 1; b++) {
            const double above = upper[b], below = lower[b];
            upper[b] = cosine * above + sine * below;
            lower[b] = cosine * below - sine * above;
        }
    }
}

#endif
