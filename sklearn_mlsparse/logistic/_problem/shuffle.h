/* The random order of a sweep of coordinate descent. */
#ifndef MLSPARSE_SHUFFLE_H
#define MLSPARSE_SHUFFLE_H

#include "logistic/_design/lines.h"

/* Fisher-Yates, on the SplitMix64 generator. Columns of a row-major matrix move in runs of eight,
 * which share their cache lines. */
static inline void shuffle(const LineSet *set, int64_t *order, int64_t size, uint64_t *state)
{
    const int64_t run = runs_across(set) && size >= 256 ? 8 : 1;
    for (int64_t a = size / run - 1; a > 0; a--) {
        uint64_t bits = *state += 0x9E3779B97F4A7C15ULL;
        bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL;
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL;
        bits ^= bits >> 31;
        const int64_t b = (int64_t)(a >> 32 ? bits % (a + 1) : (bits >> 32) * (a + 1) >> 32);
        for (int64_t r = 0; r < run; r++) {
            const int64_t moved = order[a * run + r];
            order[a * run + r] = order[b * run + r];
            order[b * run + r] = moved;
        }
    }
}

#endif
