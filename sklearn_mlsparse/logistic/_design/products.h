/* Products with a set of lines.
 *
 * Each function does lines which[first] to which[last - 1], so that the caller can share them among
 * threads. Below, x stands for those lines.
 */
#ifndef MLSPARSE_PRODUCTS_H
#define MLSPARSE_PRODUCTS_H

#include "lines.h"

/* Expand LOOP for the type of the values. Only the loops that use this can read integers. */
#define BY_VALUE_TYPE(set, LOOP, ...)                                                        \
    switch ((set)->integer_bytes) {                                                          \
    case -8: LOOP(int64_t, __VA_ARGS__) break;                                               \
    case -4: LOOP(int32_t, __VA_ARGS__) break;                                               \
    case -2: LOOP(int16_t, __VA_ARGS__) break;                                               \
    case -1: LOOP(int8_t, __VA_ARGS__) break;                                                \
    case 1: LOOP(uint8_t, __VA_ARGS__) break;                                                \
    case 2: LOOP(uint16_t, __VA_ARGS__) break;                                               \
    case 4: LOOP(uint32_t, __VA_ARGS__) break;                                               \
    case 8: LOOP(uint64_t, __VA_ARGS__) break;                                               \
    default: if ((set)->wide_values) LOOP(double, __VA_ARGS__) else LOOP(float, __VA_ARGS__) \
    }

/* Run `body` on each position i of the four dense lines which[at[0..3]], whose values there are
 * X(0) to X(3). Reading four together keeps more loads in flight. */
#define X(line) (double)lines_[line][at_]
#define FOUR_LINES(VALUE, clauses, body)                                                     \
    {                                                                                        \
        const VALUE *lines_[4];                                                              \
        const int64_t length_ = set->length, stride_ = set->stride;                          \
        for (int b = 0; b < 4; b++) lines_[b] = (const VALUE *)set->values + which[at[b]] * set->step; \
        if (stride_ == 1) {                                                                  \
            SIMD(clauses)                                                                    \
            for (int64_t i = 0; i < length_; i++) { const int64_t at_ = i; body; }           \
        } else for (int64_t i = 0, at_ = 0; i < length_; i++, at_ += stride_) { body; }      \
    }

/* out[first:last] = x @ v */
VECTORISED(void, dot_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last, const double *v,
            double *out))
{
    int64_t at[4], count = 0;
    for (int64_t next = first; next < last; next++) {
        if (set->indices || which[next] < 0) out[next] = line_dot(set, which[next], v);
        else at[count++] = next;
        if (count < (next + 1 < last ? 4 : 1)) continue;
        double a = 0, b = 0, c = 0, d = 0;
        for (; count < 4; count++) at[count] = at[0];
        BY_VALUE_TYPE(set, FOUR_LINES, reduction(+ : a, b, c, d),
                      a += X(0) * v[i]; b += X(1) * v[i]; c += X(2) * v[i]; d += X(3) * v[i])
        out[at[3]] = d, out[at[2]] = c, out[at[1]] = b, out[at[0]] = a, count = 0;
    }
}

/* out += factors[first:last] @ x. Lines whose factors are zero go unread. */
VECTORISED(void, combine_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *factors, double *RESTRICT out))
{
    int64_t at[4], count = 0;
    double f[4];
    for (int64_t next = first; next < last; next++) {
        if (factors[next] != 0) {
            if (set->indices || which[next] < 0) line_add(set, which[next], factors[next], out);
            else f[count] = factors[next], at[count++] = next;
        }
        if (count < (next + 1 < last ? 4 : 1)) continue;
        for (; count < 4; count++) at[count] = at[0], f[count] = 0;
        BY_VALUE_TYPE(set, FOUR_LINES, , out[i] += f[0] * X(0) + f[1] * X(1) + f[2] * X(2) + f[3] * X(3))
        count = 0;
    }
}

/* By line, `out` gets three numbers: x**2 @ vector, abs(x) @ vector and max(abs(x)). */
VECTORISED(void, weigh_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *vector, double *out))
{
    for (int64_t at = first; at < last; at++) {
        double squares = 0, sizes = 0, largest = 0;
        SUM_ENTRIES(set, which[at], reduction(+ : squares, sizes) reduction(max : largest),
                    squares += x * (x * vector[i]); sizes += fabs(x) * vector[i];
                    largest = fabs(x) > largest ? fabs(x) : largest);
        out[3 * at] = squares, out[3 * at + 1] = sizes, out[3 * at + 2] = largest;
    }
}

/* The same across the lines. It adds factors @ x**2 and factors @ abs(x) to the first two rows of
 * `out`, and raises the third to abs(x).max(0). */
VECTORISED(void, weigh_positions,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *factors, double *out))
{
    double *RESTRICT squares = out, *RESTRICT sizes = out + set->length;
    double *RESTRICT largest = out + 2 * set->length;
    for (int64_t at = first; at < last; at++) {
        const double factor = factors[at];
        FOR_ENTRIES(set, which[at],
                    squares[i] += x * (x * factor); sizes[i] += fabs(x) * factor;
                    largest[i] = fabs(x) > largest[i] ? fabs(x) : largest[i]);
    }
}

#define COPY_TILE(VALUE, stride)                                                             \
    for (int64_t a = first; a < last; a++, tile += length) {                                 \
        const VALUE *x = (const VALUE *)set->values + start * stride;                        \
        if (which[a] < 0) for (int64_t i = 0; i < length; i++) tile[i] = 1;                  \
        else if (x += which[a] * set->step, stride == 1) {                                   \
            SIMD()                                                                           \
            for (int64_t i = 0; i < length; i++) tile[i] = (double)x[i];                     \
        } else for (int64_t i = 0; i < length; i++) tile[i] = (double)x[i * stride];         \
    }

/* tile = x[:, start:start + length], for dense lines. */
VECTORISED(void, copy_tile,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last, int64_t start,
            int64_t length, double *RESTRICT tile))
{
    BY_VALUE_TYPE(set, COPY_TILE, set->stride)
}

/* For sparse x, make the lines of `scaled` hold z = float32(x * roots), without the entries whose
 * squares are under `thinning` of their line's mean. By line, `out` gets z @ z, the sum of the
 * squares left out, and max(abs(x)). */
VECTORISED(void, scale_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *roots, double thinning, const LineSet *scaled, double *out))
{
    for (int64_t at = first; at < last; at++) {
        const int64_t line = which[at], count = line_entries(set, line), start = scaled->starts[at];
        float *z = (float *)scaled->values + start;
        int32_t *positions = (int32_t *)scaled->indices + start;
        double all = 0, squares = 0, largest = 0;
        int64_t kept = 0;
        if (at + 1 < last) prefetch_line(set, which[at + 1]);
        SUM_ENTRIES(set, line, reduction(+ : all) reduction(max : largest),
                    const float value = (float)(x * roots[i]); all += (double)value * value;
                    z[at_ - first_] = value; largest = fabs(x) > largest ? fabs(x) : largest);
        const float least = 2 * count < set->length ? (float)sqrt(thinning * all / (count + 1)) : 0;
        FOR_ENTRIES(set, line, (void)x; const float value = z[at_ - first_];
                    z[kept] = value; positions[kept] = (int32_t)i; kept += !(fabsf(value) <= least));
        SIMD(reduction(+ : squares))
        for (int64_t e = 0; e < kept; e++) squares += (double)z[e] * z[e];
        ((int64_t *)scaled->stops)[at] = start + kept;
        out[3 * at] = squares, out[3 * at + 1] = fmax(all - squares, 0), out[3 * at + 2] = largest;
    }
}

#endif
