/* Products of vectors that were rounded to bytes, which AVX2 and AVX-512 do two or three times as
 * fast as float32 ones. No compiler finds the instruction, so this file names it.
 *
 * Entries lie in [-63, 63] and norms are at most 181. So a pair of products, with 64 added to the
 * left entries to make them unsigned, cannot saturate, and the whole sum fits in 16 bits.
 */
#ifndef VECTOR
#include "dispatch.h"
#include "flags.h"

#define BYTE_ROWS 4     /* Left vectors in a tile, */
#define BYTE_COLUMNS 64 /* and right ones. */

/* A pair passes if |product| + tail_i tail_j + error_i + error_j > root_i root_j. */
typedef struct {
    const float *roots, *tails, *errors;
} Bounds;

/* left[row][step] holds two entries, plus 64, twice over. right[step][column] holds two entries,
 * and offsets[column] undoes the 64. Lists row * BYTE_COLUMNS + column for each pair that passes. */
#define BYTE_TILE(name) \
    ptrdiff_t name(ptrdiff_t steps, const int32_t *left, const int16_t *right, \
                   const int16_t *offsets, Bounds rows, Bounds columns, int32_t *found)
typedef BYTE_TILE((*ByteTile));

#if defined(MLSPARSE_DISPATCH)
#include <immintrin.h>

#define VECTOR __m512i
#define OPERATION(name) _mm512_##name
#define KERNEL __attribute__((target("arch=x86-64-v4"))) static BYTE_TILE(byte_tile_avx512)
#include "bytes.h"
#undef VECTOR
#undef OPERATION
#undef KERNEL

#define VECTOR __m256i
#define OPERATION(name) _mm256_##name
#define KERNEL __attribute__((target("arch=x86-64-v3"))) static BYTE_TILE(byte_tile_avx2)
#include "bytes.h"

/* The kernel for vectors of this many bits, or NULL if the processor has none. */
static ByteTile byte_tile(int bits)
{
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return NULL;
    if (bits == 256) return byte_tile_avx2;
    int wide = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")
            && __builtin_cpu_supports("avx512dq");
    return bits == 512 && wide ? byte_tile_avx512 : NULL;
}
#else
static ByteTile byte_tile(int bits) { return NULL; }
#endif

#else

KERNEL
{
    enum { HALF = sizeof(VECTOR) / 2 };
    int16_t products[BYTE_ROWS][BYTE_COLUMNS];
    for (int first = 0; first < BYTE_COLUMNS; first += 2 * HALF) {
        VECTOR sums[BYTE_ROWS][2], low, high;
        memcpy(&low, offsets + first, sizeof low);
        memcpy(&high, offsets + first + HALF, sizeof high);
        for (int i = 0; i < BYTE_ROWS; i++) sums[i][0] = low, sums[i][1] = high;
        for (ptrdiff_t step = 0; step < steps; step++) {
            memcpy(&low, right + step * BYTE_COLUMNS + first, sizeof low);
            memcpy(&high, right + step * BYTE_COLUMNS + first + HALF, sizeof high);
            for (int i = 0; i < BYTE_ROWS; i++) {
                VECTOR pair = OPERATION(set1_epi32)(left[i * steps + step]);
                sums[i][0] = OPERATION(add_epi16)(sums[i][0], OPERATION(maddubs_epi16)(pair, low));
                sums[i][1] = OPERATION(add_epi16)(sums[i][1], OPERATION(maddubs_epi16)(pair, high));
            }
        }
        for (int i = 0; i < BYTE_ROWS; i++) {
            low = OPERATION(abs_epi16)(sums[i][0]), high = OPERATION(abs_epi16)(sums[i][1]);
            memcpy(&products[i][first], &low, sizeof low);
            memcpy(&products[i][first + HALF], &high, sizeof high);
        }
    }
    unsigned char flags[BYTE_ROWS * BYTE_COLUMNS + 8], any = 0;
    for (int i = 0; i < BYTE_ROWS; i++) {
        float root = rows.roots[i], tail = rows.tails[i], error = rows.errors[i];
        SIMD(reduction(| : any))
        for (int j = 0; j < BYTE_COLUMNS; j++) {
            float bound = products[i][j] + tail * columns.tails[j] + columns.errors[j];
            any |= flags[i * BYTE_COLUMNS + j] = bound > root * columns.roots[j] - error;
        }
    }
    return any ? list_flags(flags, BYTE_ROWS * BYTE_COLUMNS, 0, found) : 0;
}

#endif
