/* The inner loops of a tiled sweep. A tile holds TILE_BYTES of each of some rows of W. */
#ifndef TYPED_BODY
#include "dispatch.h"

/* Two cache lines. A narrower tile fits more rows in the cache, but is slower to load. */
#define TILE_BYTES 128
#define ROWS_AHEAD 16 /* Rows are fetched this early, so that their cache misses overlap. */

/* The regressions of a block's variables, as CSR rows over the rows of a tile, the block's first.
 * The pins are the entries of W that the regressions fix, by row and then by column. */
typedef struct {
    ptrdiff_t count;
    const int64_t *starts;
    const int32_t *slots;
    const void *coefs;
    const int64_t *pin_starts;
    const int32_t *pin_columns;
    const void *pin_values;
    double omega;
} Regressions;

/* Which of a tile's entries are made. An entry whose row and column are both in the block is made
 * twice, as in a plain sweep: by the earlier of the two variables, and then by the later. */
enum { OUTSIDE, UPPER, LOWER };

#define TYPED_BODY "replay.h"
#include "typed.h"
#define load_tile(tile, ...) BY_TYPE(load_tile, tile)(tile, __VA_ARGS__)
#define replay_tile(tile, ...) BY_TYPE(replay_tile, tile)(tile, __VA_ARGS__)
#define store_rows(tile, ...) BY_TYPE(store_rows, tile)(tile, __VA_ARGS__)
#define store_columns(tile, ...) BY_TYPE(store_columns, tile)(tile, __VA_ARGS__)
#else
#include "lanes.h"
#define WIDTH ((ptrdiff_t)(TILE_BYTES / sizeof(REAL)))

INLINED void TYPED(prefetch_tile_row)(const REAL *row)
{
    PREFETCH(row);
    PREFETCH(row + WIDTH / 2);
}

/* sum = coefs @ tile[slots]. It reads ROWS_AHEAD slots past the end, to fetch their rows. */
INLINED void TYPED(combine_slots)(REAL *RESTRICT sum, ptrdiff_t count, const int32_t *slots,
                                  const REAL *coefs, const REAL *tile)
{
    enum { PARTS = TILE_BYTES / sizeof(TYPED(Vector)) };
    TYPED(Vector) parts[PARTS], zero = {0};
    for (int part = 0; part < PARTS; part++) parts[part] = zero;
    for (ptrdiff_t k = 0; k < count; k++) {
        const TYPED(Vector) *row = (const TYPED(Vector) *)(tile + slots[k] * WIDTH);
        TYPED(prefetch_tile_row)(tile + slots[k + ROWS_AHEAD] * WIDTH);
        for (int part = 0; part < PARTS; part++) parts[part] += coefs[k] * row[part];
    }
    for (int part = 0; part < PARTS; part++) ((TYPED(Vector) *)sum)[part] = parts[part];
}

/* tile = W[rows, :width], padded with zeros. */
VECTORISED(void, TYPED(load_tile),
           (REAL *RESTRICT tile, const REAL *RESTRICT W, ptrdiff_t stride, const int32_t *rows,
            ptrdiff_t n_rows, ptrdiff_t width))
{
    if (width < WIDTH) memset(tile, 0, n_rows * TILE_BYTES);
    for (ptrdiff_t r = 0; r < n_rows; r++) {
        const REAL *row = W + rows[r] * stride;
        if (r + ROWS_AHEAD < n_rows) TYPED(prefetch_tile_row)(W + rows[r + ROWS_AHEAD] * stride);
        if (width == WIDTH) memcpy(tile + r * WIDTH, row, TILE_BYTES);
        else memcpy(tile + r * WIDTH, row, width * sizeof(REAL));
    }
}

/* Replace each of the block's rows in turn by its regression's combination of the others.
 *
 * The tile's first column is `left` in W, and the block's first row is `top`. `cursors` follow the
 * pins from tile to tile. Returns the sum of the squared changes, before over-relaxation. */
VECTORISED(double, TYPED(replay_tile),
           (REAL *tile, const Regressions *block, int part, ptrdiff_t top, ptrdiff_t left,
            int64_t *cursors, REAL negligible))
{
    const REAL *coefs = (const REAL *)block->coefs, *pins = (const REAL *)block->pin_values;
    const REAL omega = (REAL)block->omega;
    const ptrdiff_t corner = left - top; /* The block's row that meets the tile's first column. */
    const ptrdiff_t stop = part == UPPER && corner + WIDTH < block->count ? corner + WIDTH
                                                                          : block->count;
    REAL squares[WIDTH] = {0}, sum[WIDTH], step[WIDTH];
    double change = 0;
    for (ptrdiff_t j = part == LOWER ? corner : 0; j < stop; j++) {
        const int64_t first = block->starts[j], count = block->starts[j + 1] - first;
        REAL *row = tile + j * WIDTH;
        TYPED(combine_slots)(sum, count, block->slots + first, coefs + first, tile);
        SIMD()
        for (int l = 0; l < WIDTH; l++) {
            step[l] = sum[l] - row[l];
            const REAL value = row[l] + omega * step[l];
            /* Entries decay along the graph, and subnormal numbers are a hundred times slower. */
            sum[l] = MAGNITUDE(value) > negligible ? value : 0;
            step[l] = MAGNITUDE(step[l]) > negligible ? step[l] : 0;
        }
        int64_t at = cursors[j];
        for (; at < block->pin_starts[j + 1] && block->pin_columns[at] < left + WIDTH; at++) {
            const ptrdiff_t l = block->pin_columns[at] - left;
            if (l >= 0) step[l] = pins[at] - row[l], sum[l] = pins[at];
        }
        cursors[j] = at;
        if (part != OUTSIDE && corner <= j && j < corner + WIDTH) { /* The diagonal crosses it. */
            for (ptrdiff_t l = 0; l < WIDTH && corner + l < block->count; l++) {
                if (part == UPPER ? corner + l < j : corner + l > j) step[l] = 0, sum[l] = row[l];
                else tile[(corner + l) * WIDTH + j - corner] = sum[l];
            }
        }
        SIMD()
        for (int l = 0; l < WIDTH; l++) row[l] = sum[l], squares[l] += step[l] * step[l];
    }
    for (int l = 0; l < WIDTH; l++) change += squares[l];
    return change;
}

/* W[:count, :width] = tile */
VECTORISED(void, TYPED(store_rows),
           (const REAL *RESTRICT tile, REAL *RESTRICT W, ptrdiff_t stride, ptrdiff_t count,
            ptrdiff_t width))
{
    for (ptrdiff_t j = 0; j < count; j++) {
        if (j + ROWS_AHEAD < count) TYPED(prefetch_tile_row)(W + (j + ROWS_AHEAD) * stride);
        if (width == WIDTH) memcpy(W + j * stride, tile + j * WIDTH, TILE_BYTES);
        else memcpy(W + j * stride, tile + j * WIDTH, width * sizeof(REAL));
    }
}

/* W[:width, :count] = tile.T */
VECTORISED(void, TYPED(store_columns),
           (const REAL *RESTRICT tile, REAL *RESTRICT W, ptrdiff_t stride, ptrdiff_t count,
            ptrdiff_t width))
{
    for (ptrdiff_t first = 0; first < count; first += 128) { /* These rows stay in the first cache. */
        const ptrdiff_t last = first + 128 < count ? first + 128 : count;
        for (ptrdiff_t l = 0; l < width; l++) {
            for (ptrdiff_t j = first; j < last && l + 2 < width; j += WIDTH / 2)
                PREFETCH(W + (l + 2) * stride + j);
            for (ptrdiff_t j = first; j < last; j++) W[l * stride + j] = tile[j * WIDTH + l];
        }
    }
}

#undef WIDTH
#endif
