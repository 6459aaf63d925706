/* Products with a set of lines, and copies of chosen columns out of a set of rows.
 *
 * Each function does lines first to last - 1, so that the caller can share them among threads.
 * `which` lists the lines to use; NULL means all of them in order.
 */
#ifndef MLSPARSE_PRODUCTS_H
#define MLSPARSE_PRODUCTS_H

#include "lines.h"

#define BUNDLE 4  /* contiguous lines that are read together, to keep several loads in flight */

/* Whether the next BUNDLE lines are dense and contiguous. If so, `offsets` says where they start. */
INLINED int bundle_lines(const LineSet *set, const int64_t *which, int64_t at, int64_t last,
                         int64_t *offsets)
{
    if (set->indices || set->stride != 1 || at + BUNDLE > last) return 0;
    for (int b = 0; b < BUNDLE; b++) {
        const int64_t line = which ? which[at + b] : at + b;
        if (line < 0) return 0;
        offsets[b] = line * set->step;
    }
    return 1;
}

#define TYPED_BUNDLE(VALUE, set, offsets, clauses, body)                          \
    {                                                                             \
        const VALUE *base_ = (const VALUE *)(set)->values;                        \
        const VALUE *x0 = base_ + offsets[0], *x1 = base_ + offsets[1];           \
        const VALUE *x2 = base_ + offsets[2], *x3 = base_ + offsets[3];           \
        const int64_t length_ = (set)->length;                                    \
        SIMD(clauses)                                                             \
        for (int64_t i = 0; i < length_; i++) { body; }                           \
    }

#define FOR_BUNDLE(set, offsets, clauses, body)                                   \
    if ((set)->wide_values) TYPED_BUNDLE(double, set, offsets, clauses, body)     \
    else TYPED_BUNDLE(float, set, offsets, clauses, body)

/* out[k, a] = lines[which[a]] @ vectors[k] */
VECTORISED(void, dot_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *vectors, int64_t n_vectors, double *out, int64_t out_step))
{
    int64_t offsets[BUNDLE] = {0};
    for (int64_t at = first; at < last;) {
        const int bundled = bundle_lines(set, which, at, last, offsets);
        for (int64_t k = 0; k < n_vectors; k++) {
            const double *v = vectors + k * set->length;
            double *result = out + k * out_step + at;
            if (bundled) {
                double a = 0, b = 0, c = 0, d = 0;
                FOR_BUNDLE(set, offsets, reduction(+ : a, b, c, d),
                           a += x0[i] * v[i]; b += x1[i] * v[i];
                           c += x2[i] * v[i]; d += x3[i] * v[i])
                result[0] = a, result[1] = b, result[2] = c, result[3] = d;
            } else {
                *result = line_dot(set, which ? which[at] : at, v);
            }
        }
        at += bundled ? BUNDLE : 1;
    }
}

/* out[k] = factors[k] @ lines[which]. Lines whose factors are zero may go unread. */
VECTORISED(void, combine_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *factors, int64_t n_vectors, int64_t factor_step, double *out,
            int64_t out_step))
{
    int64_t offsets[BUNDLE] = {0};
    for (int64_t k = 0; k < n_vectors; k++)
        memset(out + k * out_step, 0, set->length * sizeof(double));
    for (int64_t at = first; at < last;) {
        const int bundled = bundle_lines(set, which, at, last, offsets);
        for (int64_t k = 0; k < n_vectors; k++) {
            const double *f = factors + k * factor_step + at;
            double *RESTRICT sum = out + k * out_step;
            if (bundled) {
                const double a = f[0], b = f[1], c = f[2], d = f[3];
                if (a == 0 && b == 0 && c == 0 && d == 0) continue;
                FOR_BUNDLE(set, offsets, , sum[i] += a * x0[i] + b * x1[i] + c * x2[i] + d * x3[i])
            } else if (*f != 0) {
                /* The prefetches repay their cost once most of the vector is out of the cache. */
                if (set->indices && !which && set->length > 4 * CACHED && at + 1 < last)
                    FOR_ENTRIES(set, at + 1, (void)x; PREFETCH(sum + i));
                line_add(set, which ? which[at] : at, *f, sum);
            }
        }
        at += bundled ? BUNDLE : 1;
    }
}

/* With x = lines[which[a]]: out[a] = x**2 @ vector, abs(x) @ vector, max(abs(x)). */
VECTORISED(void, weigh_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *vector, double *out))
{
    for (int64_t at = first; at < last; at++) {
        double squares = 0, sizes = 0, largest = 0;
        SUM_ENTRIES(set, which ? which[at] : at,
                    reduction(+ : squares, sizes) reduction(max : largest),
                    squares += x * (x * vector[i]); sizes += fabs(x) * vector[i];
                    largest = fabs(x) > largest ? fabs(x) : largest);
        out[3 * at] = squares, out[3 * at + 1] = sizes, out[3 * at + 2] = largest;
    }
}

/* The same across the lines. It adds factors @ lines**2 and factors @ abs(lines) to the first two
 * rows of `out`, and raises the third to abs(lines).max(0). */
VECTORISED(void, weigh_positions,
           (const LineSet *set, int64_t first, int64_t last, const double *factors, double *out))
{
    double *RESTRICT squares = out, *RESTRICT sizes = out + set->length;
    double *RESTRICT largest = out + 2 * set->length;
    for (int64_t at = first; at < last; at++) {
        const double factor = factors[at];
        FOR_ENTRIES(set, at,
                    squares[i] += x * (x * factor); sizes[i] += fabs(x) * factor;
                    largest[i] = fabs(x) > largest[i] ? fabs(x) : largest[i]);
    }
}

/* out += factors @ lines[which]**2 */
VECTORISED(void, add_squares,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *factors, double *RESTRICT out))
{
    for (int64_t at = first; at < last; at++) {
        const double factor = factors[at];
        FOR_ENTRIES(set, which[at], out[i] += factor * x * x);
    }
}

/* z = float32(x * roots), for a sparse line x. */
UNVECTORISED(void, scale_entries,
             (const LineSet *set, int64_t line, const double *roots, float *RESTRICT z))
{
    FOR_OCTETS(set, line,
               const Quad a = x0 * PICK(roots, i); const Quad b = x1 * PICK(roots, i + 4);
               for (int e = 0; e < 4; e++) z[e] = (float)a[e];
               for (int e = 0; e < 4; e++) z[e + 4] = (float)b[e];
               z += 8,
               *z++ = (float)(*x * roots[*at]))
}

/* Eight entries are loaded before any is stored, since a store's place depends on those before. */
#define THIN(INDEX)                                                                     \
    {                                                                                   \
        const INDEX *from = (const INDEX *)indices;                                     \
        INDEX *to = (INDEX *)kept_indices;                                              \
        int64_t e = 0;                                                                  \
        for (; e + 8 <= count; e += 8) {                                                \
            float x[8];                                                                 \
            INDEX i[8];                                                                 \
            for (int k = 0; k < 8; k++) x[k] = z[e + k], i[k] = from[e + k];            \
            for (int k = 0; k < 8; k++)                                                 \
                z[kept] = x[k], to[kept] = i[k], kept += fabsf(x[k]) > least;           \
        }                                                                               \
        for (; e < count; e++) {                                                        \
            const float x = z[e];                                                       \
            z[kept] = x, to[kept] = from[e], kept += fabsf(x) > least;                  \
        }                                                                               \
    }

/* Move the entries of z above `least` to its front, and copy their indices. Returns their count. */
UNVECTORISED(int64_t, thin_entries,
             (float *z, int64_t count, float least, const void *indices, void *kept_indices,
              int index_bytes))
{
    int64_t kept = 0;
    if (index_bytes == 2) THIN(uint16_t)
    else if (index_bytes == 4) THIN(int32_t)
    else THIN(int64_t)
    return kept;
}

INLINED double sum_squares(const float *z, int64_t count)
{
    double sum = 0;
    SIMD(reduction(+ : sum))
    for (int64_t e = 0; e < count; e++) sum += (double)z[e] * z[e];
    return sum;
}

/* For sparse x = lines[which[a]], make line a of `scaled` hold z = float32(x * roots), without the
 * entries whose squares are under `thinning` of the mean. out[a] = z @ z, the sum of the squares
 * left out, and max(abs(x)). */
VECTORISED(void, scale_lines,
           (const LineSet *set, const int64_t *which, int64_t first, int64_t last,
            const double *roots, double thinning, const LineSet *scaled, double *out))
{
    const int bytes = set->index_bytes;
    for (int64_t at = first; at < last; at++) {
        const int64_t line = which[at], count = line_entries(set, line), start = scaled->starts[at];
        float *z = (float *)scaled->values + start;
        double largest = 0;
        int64_t kept = count;
        if (at + 1 < last) prefetch_line(set, which[at + 1]);
        if (line >= 0) scale_entries(set, line, roots, z);
        else for (int64_t i = 0; i < count; i++) store_entry(scaled, start + i, i, roots[i]);
        SUM_ENTRIES(set, line, reduction(max : largest), (void)i;
                    largest = fabs(x) > largest ? fabs(x) : largest);
        const double all = sum_squares(z, count);
        if (line >= 0) {
            const char *from = (const char *)set->indices + set->starts[line] * bytes;
            char *to = (char *)scaled->indices + start * bytes;
            const double share = 2 * count < set->length ? thinning : 0;
            kept = thin_entries(z, count, (float)sqrt(share * all / (count + 1)), from, to, bytes);
        }
        const double squares = kept < count ? sum_squares(z, kept) : all;
        ((int64_t *)scaled->stops)[at] = start + kept;
        out[3 * at] = squares, out[3 * at + 1] = fmax(all - squares, 0), out[3 * at + 2] = largest;
    }
}

/* Each turn writes whole cache lines of the target columns. */
#define GATHER_DENSE(VALUE)                                                                  \
    for (int64_t top = first; top < last; top += LINE) {                                     \
        const int64_t height = last - top < LINE ? last - top : LINE;                        \
        for (int64_t a = 0; a < n_columns; a++) {                                            \
            const VALUE *source = (const VALUE *)rows->values + top * step                   \
                                  + columns[a] * rows->stride;                               \
            VALUE *target = (VALUE *)store + slots[a] * rows->count + top;                   \
            for (int64_t r = 0; r < height; r++) target[r] = source[r * step];               \
        }                                                                                    \
    }

/* store[slots] = rows[:, columns].T */
static inline void gather_dense(const LineSet *rows, int64_t first, int64_t last,
                                const int64_t *columns, const int64_t *slots, int64_t n_columns,
                                void *store)
{
    const int64_t step = rows->step;
    if (rows->wide_values) GATHER_DENSE(double)
    else GATHER_DENSE(float)
}

/* counts += the entries of each column in these sparse rows */
static inline void count_sparse(const LineSet *rows, int64_t first, int64_t last,
                                int32_t *RESTRICT counts)
{
    for (int64_t row = first; row < last; row++) FOR_ENTRIES(rows, row, (void)x; counts[i]++);
}

/* gather_sparse tests this many entries at a time, and notes the wanted ones as the bits of a word.
 * A branch for each entry would be mispredicted, and a running count of the hits would make each
 * load wait for the store before it. */
#define WORD 64

INLINED int lowest_bit(uint64_t bits)
{
#if defined(__GNUC__)
    return __builtin_ctzll(bits);
#else
    int bit = 0;
    while (!(bits >> bit & 1)) bit++;
    return bit;
#endif
}

#define FOR_BITS(word, e) for (int e; word && (e = lowest_bit(word), 1); word &= word - 1)

#define HAS(bits, number) (bits[(number) >> 6] >> ((number) & 63) & 1)

#if defined(__GNUC__)
#define UNROLLED _Pragma("GCC unroll 16")
#else
#define UNROLLED
#endif

/* Copy some entries of `rows` to their columns, together, so that their cache misses overlap.
 * `entries` are their offsets in the storage of `rows`, and `owners` their row numbers.
 * Feature j is written at cursors[places[j]], which moves. */
INLINED void append_entries(const LineSet *rows, const int64_t *entries, const int64_t *owners,
                            int count, const int64_t *places, int64_t *cursors,
                            const LineSet *columns)
{
    const int value_bytes = columns->wide_values ? 8 : 4;
    int64_t slots[BAND + WORD + IN_FLIGHT];
    double values[BAND + WORD];
    for (int h = 0; h < count; h++) {
        slots[h] = places[stored_index(rows, entries[h])];
        values[h] = stored_value(rows, entries[h]);
    }
    for (int h = 0; h < count; h++) slots[h] = cursors[slots[h]]++;
    for (int h = 0; h < IN_FLIGHT; h++) slots[count + h] = 0;
    for (int h = 0; h < count; h++) {
        /* There are too many columns for the processor to see each as a stream. */
        PREFETCH((const char *)columns->values + slots[h + IN_FLIGHT] * value_bytes);
        PREFETCH((const char *)columns->indices + slots[h + IN_FLIGHT] * columns->index_bytes);
        store_entry(columns, slots[h], owners[h], values[h]);
    }
}

#define FIND_WANTED(INDEX)                                                                   \
    {                                                                                        \
        const INDEX *indices = (const INDEX *)set.indices + at;                              \
        for (int e = 0; e < WORD; e += 8) PREFETCH_AHEAD(indices + e);                       \
        if (count == WORD) {                                                                 \
            UNROLLED                                                                         \
            for (int e = WORD - 1; e >= 0; e--) found = 2 * found + HAS(wanted, indices[e]); \
        } else                                                                               \
            for (int e = count - 1; e >= 0; e--) found = 2 * found + HAS(wanted, indices[e]); \
    }

/* Append each entry of a wanted column at that column's cursor. `wanted` is a set of bits, and
 * each row starts where the one before it stops. */
UNVECTORISED(void, gather_sparse,
             (const LineSet *rows, int64_t first, int64_t last, const uint64_t *wanted,
              const int64_t *places, int64_t *cursors, const LineSet *columns))
{
    if (first == last) return;
    const LineSet set = *rows, target = *columns;
    const int64_t end = set.stops[last - 1];
    int64_t entries[BAND + WORD], owners[BAND + WORD], row = first, stop = set.stops[first];
    int n_hits = 0;
    for (int64_t at = set.starts[first]; at < end; at += WORD) {
        const int count = end - at < WORD ? (int)(end - at) : WORD;
        uint64_t found = 0;
        if (set.index_bytes == 8) FIND_WANTED(uint64_t) else FIND_WANTED(uint32_t)
        FOR_BITS(found, e) {
            while (at + e >= stop) stop = set.stops[++row];
            PREFETCH((const char *)set.values + (at + e) * (set.wide_values ? 8 : 4));
            entries[n_hits] = at + e, owners[n_hits++] = row;
        }
        if (n_hits >= BAND || at + WORD >= end) {
            append_entries(&set, entries, owners, n_hits, places, cursors, &target);
            n_hits = 0;
        }
    }
}

#define FIND_REPEATS(INDEX)                                                                  \
    {                                                                                        \
        const INDEX *indices = (const INDEX *)set->indices;                                  \
        for (int64_t at = kept + 1; at < stop; at++) repeats |= indices[at] == indices[at - 1]; \
    }

/* Sum the neighbouring entries of a line that share a position. Returns the line's new stop. */
VECTORISED(int64_t, merge_repeats, (const LineSet *set, int64_t line))
{
    int64_t kept = set->starts[line];
    const int64_t stop = set->stops[line];
    int repeats = 0;
    if (set->index_bytes == 2) FIND_REPEATS(uint16_t)
    else if (set->index_bytes == 4) FIND_REPEATS(int32_t)
    else FIND_REPEATS(int64_t)
    if (!repeats) return stop;
    for (int64_t at = kept + 1; at < stop; at++) {
        const int64_t position = stored_index(set, at);
        double value = stored_value(set, at);
        if (position == stored_index(set, kept)) value += stored_value(set, kept);
        else kept++;
        store_entry(set, kept, position, value);
    }
    return kept + 1;
}

#endif
