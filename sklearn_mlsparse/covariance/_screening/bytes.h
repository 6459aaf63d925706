/* Products of vectors that were rounded to bytes. AVX2, AVX-512 and ARM's dot product each multiply
 * several bytes in the time of one float32. No compiler finds the instructions, so they are named.
 *
 * Vectors are stored in groups of BYTE_COLUMNS, by step, then vector, then entry. A step covers as
 * many entries of a vector as one instruction sums: its depth. A tile is the products of BYTE_ROWS
 * left vectors, repacked as one 32-bit word for each step and vector, with a group of right ones.
 *
 * Entries lie in [-63, 63] and norms are at most 181, so that every product fits in 16 bits.
 */
#include "dispatch.h"
#include "flags.h"

#define BYTE_ROWS 4
#define BYTE_COLUMNS 64

/* A pair passes if |product| + tail_i tail_j + error_i + error_j > root_i root_j. */
typedef struct {
    const float *roots, *tails, *errors;
} Bounds;

#if defined(COMPILING_avx2) || defined(COMPILING_avx512)
#include <immintrin.h>

#if defined(COMPILING_avx512)
typedef __m512i Shorts;
#define OPERATION(name) _mm512_##name
#else
typedef __m256i Shorts;
#define OPERATION(name) _mm256_##name
#endif

#define DEPTH 2

/* The instruction takes unsigned left entries, so 64 is added to them. The sum of two products
 * still cannot saturate. The pair is repeated to fill the word. */
INLINED int32_t left_word(const int8_t *entries)
{
    return ((entries[0] + 64) | (entries[1] + 64) << 8) * 0x10001;
}

/* The magnitudes of a tile's products. Each sum starts from its offset, which undoes the 64. */
INLINED void multiply_bytes(ptrdiff_t steps, const int32_t *left, const int8_t *right,
                            const int16_t *offsets, int16_t products[BYTE_ROWS][BYTE_COLUMNS])
{
    enum { WIDTH = sizeof(Shorts) / sizeof(int16_t) };
    for (int first = 0; first < BYTE_COLUMNS; first += 2 * WIDTH) {
        Shorts sums[BYTE_ROWS][2], low, high;
        memcpy(&low, offsets + first, sizeof low);
        memcpy(&high, offsets + first + WIDTH, sizeof high);
        for (int i = 0; i < BYTE_ROWS; i++) sums[i][0] = low, sums[i][1] = high;
        for (ptrdiff_t step = 0; step < steps; step++) {
            const int8_t *entries = right + (step * BYTE_COLUMNS + first) * DEPTH;
            memcpy(&low, entries, sizeof low);
            memcpy(&high, entries + sizeof low, sizeof high);
            for (int i = 0; i < BYTE_ROWS; i++) {
                Shorts pair = OPERATION(set1_epi32)(left[step * BYTE_ROWS + i]);
                sums[i][0] = OPERATION(add_epi16)(sums[i][0], OPERATION(maddubs_epi16)(pair, low));
                sums[i][1] = OPERATION(add_epi16)(sums[i][1], OPERATION(maddubs_epi16)(pair, high));
            }
        }
        for (int i = 0; i < BYTE_ROWS; i++) {
            low = OPERATION(abs_epi16)(sums[i][0]), high = OPERATION(abs_epi16)(sums[i][1]);
            memcpy(&products[i][first], &low, sizeof low);
            memcpy(&products[i][first + WIDTH], &high, sizeof high);
        }
    }
}

#else

#define DEPTH 4

INLINED int32_t left_word(const int8_t *entries)
{
    int32_t word;
    memcpy(&word, entries, sizeof word);
    return word;
}

#if defined(COMPILING_dotprod)
#include <arm_neon.h>

/* The magnitudes of a tile's products. Both sides are signed, so the offsets are not needed. */
INLINED void multiply_bytes(ptrdiff_t steps, const int32_t *left, const int8_t *right,
                            const int16_t *offsets, int16_t products[BYTE_ROWS][BYTE_COLUMNS])
{
    enum { WIDTH = 4, PARTS = 4 }; /* Sums in a register, and registers for each left vector. */
    for (int first = 0; first < BYTE_COLUMNS; first += PARTS * WIDTH) {
        int32x4_t sums[BYTE_ROWS][PARTS];
        for (int i = 0; i < BYTE_ROWS; i++)
            for (int part = 0; part < PARTS; part++) sums[i][part] = vdupq_n_s32(0);
        for (ptrdiff_t step = 0; step < steps; step++) {
            const int8x16_t rows = vreinterpretq_s8_s32(vld1q_s32(left + step * BYTE_ROWS));
            for (int part = 0; part < PARTS; part++) {
                const ptrdiff_t column = first + part * WIDTH;
                const int8x16_t columns = vld1q_s8(right + (step * BYTE_COLUMNS + column) * DEPTH);
                /* The lane must be a literal. */
                sums[0][part] = vdotq_laneq_s32(sums[0][part], columns, rows, 0);
                sums[1][part] = vdotq_laneq_s32(sums[1][part], columns, rows, 1);
                sums[2][part] = vdotq_laneq_s32(sums[2][part], columns, rows, 2);
                sums[3][part] = vdotq_laneq_s32(sums[3][part], columns, rows, 3);
            }
        }
        for (int i = 0; i < BYTE_ROWS; i++)
            for (int part = 0; part < PARTS; part++)
                vst1_s16(&products[i][first + part * WIDTH], vabs_s16(vmovn_s32(sums[i][part])));
    }
}

#else


/* The same in plain C. It is slower than float32, so only the tests choose it. */
INLINED void multiply_bytes(ptrdiff_t steps, const int32_t *left, const int8_t *right,
                            const int16_t *offsets, int16_t products[BYTE_ROWS][BYTE_COLUMNS])
{
    for (int i = 0; i < BYTE_ROWS; i++)
        for (int j = 0; j < BYTE_COLUMNS; j++) {
            int32_t sum = 0;
            for (ptrdiff_t step = 0; step < steps; step++) {
                const int8_t *row = (const int8_t *)(left + step * BYTE_ROWS + i);
                const int8_t *column = right + (step * BYTE_COLUMNS + j) * DEPTH;
                for (int k = 0; k < DEPTH; k++) sum += row[k] * column[k];
            }
            products[i][j] = (int16_t)(sum < 0 ? -sum : sum);
        }
}

#endif
#endif

VECTORISED(int, byte_depth, (void))
{
    return DEPTH;
}

/* Repack vectors `first` to `first + BYTE_ROWS - 1` as the left side of a tile. */
VECTORISED(void, pack_left,
           (ptrdiff_t steps, const int8_t *vectors, ptrdiff_t first, int32_t *left))
{
    const ptrdiff_t group = first / BYTE_COLUMNS, column = first % BYTE_COLUMNS;
    for (ptrdiff_t step = 0; step < steps; step++) {
        const int8_t *entries = vectors + ((group * steps + step) * BYTE_COLUMNS + column) * DEPTH;
        for (int i = 0; i < BYTE_ROWS; i++) *left++ = left_word(entries + i * DEPTH);
    }
}

/* Screen a tile whose right side is the group that starts at vector `first`. Lists
 * row * BYTE_COLUMNS + column for each pair that passes, and returns their count. */
VECTORISED(ptrdiff_t, byte_tile,
           (ptrdiff_t steps, const int32_t *left, const int8_t *vectors, const int16_t *offsets,
            ptrdiff_t first, Bounds rows, Bounds columns, int32_t *found))
{
    int16_t products[BYTE_ROWS][BYTE_COLUMNS];
    unsigned char flags[BYTE_ROWS * BYTE_COLUMNS + 8], any = 0;
    multiply_bytes(steps, left, vectors + first * steps * DEPTH, offsets + first, products);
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
