/* The two loops over a strip of rows that precede its matrix product. */
#include "dispatch.h"

typedef void (*Shift)(ptrdiff_t, ptrdiff_t, const char *, ptrdiff_t, ptrdiff_t, const double *,
                      const double *, double *, double *);

/* strip = rows - origin, in double, and sums += weights @ strip. Steps are in bytes. */
#define DEFINE_SHIFT(name, type)                                                                 \
    VECTORISED void name(ptrdiff_t height, ptrdiff_t size, const char *rows, ptrdiff_t row_step, \
                         ptrdiff_t column_step, const double *RESTRICT origin,                   \
                         const double *RESTRICT weights, double *RESTRICT strip,                 \
                         double *RESTRICT sums)                                                  \
    {                                                                                            \
        type value;                                                                              \
        if (column_step == sizeof(type)) {                                                       \
            for (ptrdiff_t i = 0; i < height; i++, rows += row_step, strip += size)              \
                for (ptrdiff_t j = 0; j < size; j++) {                                           \
                    memcpy(&value, rows + j * sizeof(type), sizeof(type));                       \
                    strip[j] = value - origin[j];                                                \
                    sums[j] += weights[i] * strip[j];                                            \
                }                                                                                \
            return;                                                                              \
        }                                                                                        \
        for (ptrdiff_t j = 0; j < size; j++, rows += column_step)                                \
            for (ptrdiff_t i = 0; i < height; i++) {                                             \
                memcpy(&value, rows + i * row_step, sizeof(type));                               \
                strip[i * size + j] = value - origin[j];                                         \
            }                                                                                    \
        for (ptrdiff_t i = 0; i < height; i++, strip += size)                                    \
            for (ptrdiff_t j = 0; j < size; j++) sums[j] += weights[i] * strip[j];               \
    }

DEFINE_SHIFT(shift_floats, float)
DEFINE_SHIFT(shift_doubles, double)

/* strip = sqrt(weights)[:, None] * (strip - mean) */
VECTORISED void centre_strip(ptrdiff_t height, ptrdiff_t size, const double *RESTRICT weights,
                             const double *RESTRICT mean, double *RESTRICT strip)
{
    for (ptrdiff_t i = 0; i < height; i++, strip += size) {
        double root = weights[i] == 1 ? 1 : sqrt(weights[i]);
        for (ptrdiff_t j = 0; j < size; j++) strip[j] = root * (strip[j] - mean[j]);
    }
}
