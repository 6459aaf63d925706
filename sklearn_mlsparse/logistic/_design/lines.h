/* The rows or the columns of a matrix, in any storage, and the loops over them.
 *
 * A "line" is a row where the matrix is read by rows, and a column where it is read by columns:
 * most kernels serve both. A "position" is an index along a line.
 *
 * FOR_ENTRIES and SUM_ENTRIES expand one loop body for each storage, so that every kernel is
 * written once for dense and sparse data, both float widths and both index widths.
 */
#ifndef MLSPARSE_LINES_H
#define MLSPARSE_LINES_H

#include <stdlib.h>

#include "dispatch.h"
#include "sizes.h"

typedef struct {
    const void *values;
    const void *indices;            /* NULL where the lines are dense */
    const int64_t *starts, *stops;  /* sparse: where each line lies in values and indices */
    int64_t step, stride;           /* dense: entries between lines, and within a line */
    int64_t count, length;          /* how many lines there are, and positions in each */
    int wide_values, index_bytes;   /* whether values are float64; sparse: 2, 4 or 8 */
    int integer_bytes;              /* 0 for floats, and negative if signed. See products.h. */
} LineSet;

/* A negative line number stands for a line of ones: the intercept's column. */
INLINED int64_t line_entries(const LineSet *set, int64_t line)
{
    return set->indices && line >= 0 ? set->stops[line] - set->starts[line] : set->length;
}

/* Whether neighbouring lines are closer in memory than the neighbouring entries of one line. */
INLINED int runs_across(const LineSet *set)
{
    return !set->indices && llabs(set->step) < llabs(set->stride);
}

#define SCALAR(clauses)

#define ENTRY_LOOP(LOOP, clauses, first, last, index, value, body) \
    {                                                              \
        const int64_t first_ = first, last_ = last;                \
        LOOP(clauses)                                              \
        for (int64_t at_ = first_; at_ < last_; at_++) {           \
            const int64_t i = index;                               \
            const double x = value;                                \
            body;                                                  \
        }                                                          \
    }

#define SPARSE_LOOP(INDEX, LOOP, set, line, clauses, body)                                   \
    {                                                                                        \
        const INDEX *indices_ = (const INDEX *)(set)->indices;                               \
        ENTRY_LOOP(LOOP, clauses, (set)->starts[line], (set)->stops[line], indices_[at_],    \
                   values_[at_], body)                                                       \
    }

#define TYPED_LOOP(VALUE, LOOP, set, line, clauses, body)                                    \
    {                                                                                        \
        const VALUE *values_ = (const VALUE *)(set)->values;                                 \
        if (!(set)->indices) {                                                               \
            const int64_t stride_ = (set)->stride;                                           \
            values_ += (line) * (set)->step;                                                 \
            if (stride_ == 1)                                                                \
                ENTRY_LOOP(SIMD, clauses, 0, (set)->length, at_, values_[at_], body)         \
            else                                                                             \
                ENTRY_LOOP(SCALAR, clauses, 0, (set)->length, at_, values_[at_ * stride_], body) \
        } else if ((set)->index_bytes == 2)                                                  \
            SPARSE_LOOP(uint16_t, LOOP, set, line, clauses, body)                            \
        else if ((set)->index_bytes == 8)                                                    \
            SPARSE_LOOP(int64_t, LOOP, set, line, clauses, body)                             \
        else                                                                                 \
            SPARSE_LOOP(int32_t, LOOP, set, line, clauses, body)                             \
    }

#define ANY_LOOP(LOOP, set, line, clauses, body)                             \
    do {                                                                     \
        if ((line) < 0)                                                      \
            ENTRY_LOOP(SIMD, clauses, 0, (set)->length, at_, 1.0, body)      \
        else if ((set)->wide_values)                                         \
            TYPED_LOOP(double, LOOP, set, line, clauses, body)               \
        else                                                                 \
            TYPED_LOOP(float, LOOP, set, line, clauses, body)                \
    } while (0)

/* Run body with the position i and the value x of each stored entry of a line. A sparse line may
 * repeat a position, so a body that writes is vectorised on dense lines alone. */
#define FOR_ENTRIES(set, line, body) ANY_LOOP(SCALAR, set, line, , body)
#define SUM_ENTRIES(set, line, reductions, body) ANY_LOOP(SIMD, set, line, reductions, body)

/* The hottest loops take sparse entries eight at a time, and fill their vectors from scalar
 * loads: that measures faster than hardware gathers. A loop that stores loads its eight positions
 * first, which keeps them from waiting on a store. Without vector types, `single` does it all. */
#if defined(__GNUC__)
#define PREFETCH_AHEAD(address) PREFETCH((address) + 192)  /* The processor's stops at each page. */
typedef double Quad __attribute__((vector_size(32)));
#define QUAD(x) ((Quad){(x)[0], (x)[1], (x)[2], (x)[3]})
#define PICK(v, at) ((Quad){(v)[(at)[0]], (v)[(at)[1]], (v)[(at)[2]], (v)[(at)[3]]})
#define IF_QUADS(...) __VA_ARGS__
#else
#define IF_QUADS(...)
#endif

/* Run `octet` on each group of eight entries of a sparse line, with their positions in i[0..7] and
 * their values in x0 and x1. Run `single` on each of the rest, with position *at and value *x. */
#define OCTETS(VALUE, INDEX, set, line, octet, single)                                  \
    {                                                                                   \
        const VALUE *x = (const VALUE *)(set)->values + (set)->starts[line];            \
        const INDEX *at = (const INDEX *)(set)->indices + (set)->starts[line];          \
        int64_t left = (set)->stops[line] - (set)->starts[line];                        \
        IF_QUADS(for (; left >= 8; left -= 8, x += 8, at += 8) {                        \
            const int64_t i[8] = {at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7]}; \
            const Quad x0 = QUAD(x), x1 = QUAD(x + 4);                                  \
            PREFETCH_AHEAD(x);                                                          \
            PREFETCH_AHEAD(at);                                                         \
            octet;                                                                      \
        })                                                                              \
        for (; left > 0; left--, x++, at++) { single; }                                 \
    }

#define TYPED_OCTETS(VALUE, set, line, octet, single)                                   \
    {                                                                                   \
        if ((set)->index_bytes == 2) OCTETS(VALUE, uint16_t, set, line, octet, single)  \
        else if ((set)->index_bytes == 4) OCTETS(VALUE, int32_t, set, line, octet, single) \
        else OCTETS(VALUE, int64_t, set, line, octet, single)                           \
    }

#define FOR_OCTETS(set, line, octet, single)                                            \
    if ((set)->wide_values) TYPED_OCTETS(double, set, line, octet, single)              \
    else TYPED_OCTETS(float, set, line, octet, single)

/* lines[line] @ v */
UNVECTORISED(double, sparse_dot, (const LineSet *set, int64_t line, const double *v))
{
    double sum = 0;
    IF_QUADS(Quad a = {0}, b = {0};)
    FOR_OCTETS(set, line, a += x0 * PICK(v, i); b += x1 * PICK(v, i + 4), sum += *x * v[*at])
    IF_QUADS(a += b; sum += (a[0] + a[1]) + (a[2] + a[3]);)
    return sum;
}

/* v += f * lines[line] */
UNVECTORISED(void, sparse_add, (const LineSet *set, int64_t line, double f, double *RESTRICT v))
{
    FOR_OCTETS(set, line, const Quad a = f * x0; const Quad b = f * x1;
               v[i[0]] += a[0]; v[i[1]] += a[1]; v[i[2]] += a[2]; v[i[3]] += a[3];
               v[i[4]] += b[0]; v[i[5]] += b[1]; v[i[6]] += b[2]; v[i[7]] += b[3],
               v[*at] += f * *x)
}

/* Prefetch the start of a sparse line. On a short line, waiting for it is most of the cost. */
INLINED void prefetch_line(const LineSet *set, int64_t line)
{
    if (!set->indices || line < 0) return;
    const char *values = (const char *)set->values + set->starts[line] * (set->wide_values ? 8 : 4);
    const char *indices = (const char *)set->indices + set->starts[line] * set->index_bytes;
    for (int step = 0; step < 8; step++) PREFETCH(values + 64 * step);
    for (int step = 0; step < 4; step++) PREFETCH(indices + 64 * step);
}

INLINED double line_dot(const LineSet *set, int64_t line, const double *vector)
{
    if (set->indices && line >= 0) return sparse_dot(set, line, vector);
    double sum = 0;
    SUM_ENTRIES(set, line, reduction(+ : sum), sum += x * vector[i]);
    return sum;
}

INLINED void line_add(const LineSet *set, int64_t line, double factor, double *RESTRICT vector)
{
    if (set->indices && line >= 0) sparse_add(set, line, factor, vector);
    else FOR_ENTRIES(set, line, vector[i] += factor * x);
}

INLINED double stored_value(const LineSet *set, int64_t at)
{
    return set->wide_values ? ((const double *)set->values)[at] : ((const float *)set->values)[at];
}

INLINED int64_t stored_index(const LineSet *set, int64_t at)
{
    if (set->index_bytes == 2) return ((const uint16_t *)set->indices)[at];
    return set->index_bytes == 8 ? ((const int64_t *)set->indices)[at]
                                 : ((const int32_t *)set->indices)[at];
}

INLINED void store_entry(const LineSet *set, int64_t at, int64_t index, double value)
{
    if (set->wide_values) ((double *)set->values)[at] = value;
    else ((float *)set->values)[at] = (float)value;
    if (set->index_bytes == 2) ((uint16_t *)set->indices)[at] = (uint16_t)index;
    else if (set->index_bytes == 4) ((int32_t *)set->indices)[at] = (int32_t)index;
    else ((int64_t *)set->indices)[at] = index;
}

#endif
