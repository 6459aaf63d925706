/* The inner loops of a tiled sweep. A tile holds WIDTH columns of W, row by row. */
#ifndef TYPED_BODY
#include "dispatch.h"

#define WIDTH 32      /* A narrower tile fits the cache better, but the regressions are read more. */
#define STRETCH 16    /* Rows of a tile that are transposed together: a cache line of float32. */
/* Rows, and entries along a row, are fetched this early, so that their cache misses overlap. */
#define ROWS_AHEAD 16
#define ENTRIES_AHEAD 64

/* The regressions of a block's variables, as CSR rows. The pins are the entries of W that the
 * regressions fix, by row and then by column. */
typedef struct {
    ptrdiff_t top, count;
    const int64_t *starts;
    const int32_t *index;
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

INLINED void TYPED(prefetch_tile_row)(const REAL *row)
{
    for (size_t l = 0; l < WIDTH; l += 64 / sizeof(REAL)) PREFETCH(row + l);
}

/* sum = coefs @ tile[index]. It reads ROWS_AHEAD places past the end, to fetch their rows. */
INLINED void TYPED(combine_tile_rows)(REAL *RESTRICT sum, ptrdiff_t count, const int32_t *index,
                                      const REAL *coefs, const REAL *tile)
{
    enum { PARTS = WIDTH * sizeof(REAL) / sizeof(TYPED(Vector)) };
    TYPED(Vector) parts[PARTS], zero = {0};
    for (int part = 0; part < PARTS; part++) parts[part] = zero;
    for (ptrdiff_t k = 0; k < count; k++) {
        const TYPED(Vector) *row = (const TYPED(Vector) *)(tile + (ptrdiff_t)index[k] * WIDTH);
        TYPED(prefetch_tile_row)(tile + (ptrdiff_t)index[k + ROWS_AHEAD] * WIDTH);
        for (int part = 0; part < PARTS; part++) parts[part] += coefs[k] * row[part];
    }
    for (int part = 0; part < PARTS; part++) ((TYPED(Vector) *)sum)[part] = parts[part];
}

/* tile = W[:width, :count].T, padded with zeros.
 *
 * W is symmetric, and its rows are read several times as fast as its columns. They are interleaved
 * four at a time, which compilers vectorise. */
VECTORISED(void, TYPED(load_tile),
           (REAL *RESTRICT tile, const REAL *RESTRICT W, ptrdiff_t stride, ptrdiff_t count,
            ptrdiff_t width))
{
    static const REAL zeros[STRETCH] = {0};
    REAL fours[STRETCH][4];
    for (ptrdiff_t first = 0; first < count; first += STRETCH) {
        const ptrdiff_t n = count - first < STRETCH ? count - first : STRETCH;
        for (ptrdiff_t l = 0; l < WIDTH; l += 4) {
            const REAL *rows[4];
            for (int k = 0; k < 4; k++) {
                rows[k] = l + k < width ? W + (l + k) * stride + first : zeros;
                PREFETCH(rows[k] + ENTRIES_AHEAD);
            }
            SIMD()
            for (ptrdiff_t j = 0; j < n; j++) {
                fours[j][0] = rows[0][j], fours[j][1] = rows[1][j];
                fours[j][2] = rows[2][j], fours[j][3] = rows[3][j];
            }
            for (ptrdiff_t j = 0; j < n; j++)
                memcpy(tile + (first + j) * WIDTH + l, fours[j], sizeof fours[j]);
        }
    }
}

/* Replace each of the block's rows in turn by its regression's combination of the others.
 *
 * The tile's first column is `left` in W. `cursors` follow the pins from tile to tile. Returns the
 * sum of the squared changes, before over-relaxation. */
VECTORISED(double, TYPED(replay_tile),
           (REAL *tile, const Regressions *block, int part, ptrdiff_t left, int64_t *cursors,
            REAL negligible))
{
    const REAL *coefs = (const REAL *)block->coefs, *pins = (const REAL *)block->pin_values;
    const REAL omega = (REAL)block->omega;
    const ptrdiff_t corner = left - block->top; /* The block's row at the tile's first column. */
    const ptrdiff_t stop = part == UPPER && corner + WIDTH < block->count ? corner + WIDTH
                                                                          : block->count;
    REAL squares[WIDTH] = {0}, sum[WIDTH], step[WIDTH], *own = tile + block->top * WIDTH;
    double change = 0;
    for (ptrdiff_t j = part == LOWER ? corner : 0; j < stop; j++) {
        const int64_t first = block->starts[j], count = block->starts[j + 1] - first;
        REAL *row = own + j * WIDTH;
        TYPED(combine_tile_rows)(sum, count, block->index + first, coefs + first, tile);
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
                else own[(corner + l) * WIDTH + j - corner] = sum[l];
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
        if (width == WIDTH) memcpy(W + j * stride, tile + j * WIDTH, WIDTH * sizeof(REAL));
        else memcpy(W + j * stride, tile + j * WIDTH, width * sizeof(REAL));
    }
}

/* W[:width, :count] = tile.T, by the steps of load_tile in reverse. */
VECTORISED(void, TYPED(store_columns),
           (const REAL *RESTRICT tile, REAL *RESTRICT W, ptrdiff_t stride, ptrdiff_t count,
            ptrdiff_t width))
{
    REAL fours[STRETCH][4], spare[STRETCH];
    for (ptrdiff_t first = 0; first < count; first += STRETCH) {
        const ptrdiff_t n = count - first < STRETCH ? count - first : STRETCH;
        for (ptrdiff_t l = 0; l < width; l += 4) {
            REAL *rows[4];
            for (int k = 0; k < 4; k++) {
                rows[k] = l + k < width ? W + (l + k) * stride + first : spare;
                PREFETCH(rows[k] + ENTRIES_AHEAD);
            }
            for (ptrdiff_t j = 0; j < n; j++)
                memcpy(fours[j], tile + (first + j) * WIDTH + l, sizeof fours[j]);
            SIMD()
            for (ptrdiff_t j = 0; j < n; j++) {
                rows[0][j] = fours[j][0], rows[1][j] = fours[j][1];
                rows[2][j] = fours[j][2], rows[3][j] = fours[j][3];
            }
        }
    }
}

#endif
