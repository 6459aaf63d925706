/* Copies of chosen columns out of rows first to last - 1. */
#ifndef MLSPARSE_TRANSPOSE_H
#define MLSPARSE_TRANSPOSE_H

#include "lines.h"

/* counts += the entries of each column in these sparse rows */
static inline void count_sparse(const LineSet *rows, int64_t first, int64_t last,
                                int32_t *RESTRICT counts)
{
    for (int64_t row = first; row < last; row++) FOR_ENTRIES(rows, row, (void)x; counts[i]++);
}

/* Append each entry of a `wanted` column j to `columns`, at cursors[places[j]], which moves. Each
 * row starts where the one before it stops. The entries are found, placed and stored in loops of
 * their own, which have no branch to mispredict and whose cache misses overlap. */
UNVECTORISED(void, gather_sparse,
             (const LineSet *rows, int64_t first, int64_t last, const uint8_t *wanted,
              const int64_t *places, int64_t *cursors, const LineSet *columns))
{
    if (first == last) return;
    const LineSet from = *rows, to = *columns;
    int64_t found[4 * BAND], slots[4 * BAND], row = first;
    for (int64_t at = from.starts[first], end = from.stops[last - 1]; at < end;) {
        int count = 0;
        for (const int64_t stop = at + 4 * BAND < end ? at + 4 * BAND : end; at < stop; at++)
            found[count] = at, count += wanted[stored_index(&from, at)];
        for (int h = 0; h < count; h++) {
            slots[h] = cursors[places[stored_index(&from, found[h])]]++;
            PREFETCH((const char *)to.values + slots[h] * (to.wide_values ? 8 : 4));
            PREFETCH((const char *)to.indices + slots[h] * to.index_bytes);
        }
        for (int h = 0; h < count; h++) {
            while (found[h] >= from.stops[row]) row++;
            store_entry(&to, slots[h], row, stored_value(&from, found[h]));
        }
    }
}

/* Sum the neighbouring entries of a line that share a position. Returns the line's new stop. */
static inline int64_t merge_repeats(const LineSet *set, int64_t line)
{
    int64_t kept = set->starts[line] - 1, previous = -1, repeats = 0;
    FOR_ENTRIES(set, line, (void)x; repeats += i == previous; previous = i);
    if (!repeats) return set->stops[line];
    previous = -1;
    FOR_ENTRIES(set, line, const double sum = i == previous ? x + stored_value(set, kept) : x;
                store_entry(set, kept += i != previous, i, sum); previous = i);
    return kept + 1;
}

#endif
