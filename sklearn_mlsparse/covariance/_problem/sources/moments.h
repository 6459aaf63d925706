/* Preparing a strip of rows for its matrix product.
 *
 * Each function computes, in double,
 *     mean = factor * weights @ (rows - origin)
 *     strip = roots[:, None] * (rows - origin - mean)
 * and stores the strip with a distance of `stride` between its rows, or between its columns.
 */
#include "dispatch.h"

typedef struct {
    const char *rows;
    ptrdiff_t height, size, row_step, column_step; /* Steps are in bytes. */
    const double *origin, *weights, *roots;
    double factor;
} Strip;

typedef void (*Centring)(const Strip *, double *, ptrdiff_t, double *);

#define DEFINE_CENTRING(type)                                                                    \
    /* For rows that are contiguous, and long enough to fill vector registers. */                \
    VECTORISED(void, type##_by_rows,                                                             \
               (const Strip *in, double *RESTRICT strip, ptrdiff_t stride,                       \
                double *RESTRICT mean))                                                          \
    {                                                                                            \
        const Strip s = *in;                                                                     \
        memset(mean, 0, s.size * sizeof(double));                                                \
        for (ptrdiff_t i = 0; i < s.height; i++) {                                               \
            double *row = strip + i * stride, weight = s.weights[i];                             \
            for (ptrdiff_t j = 0; j < s.size; j++) {                                             \
                type value;                                                                      \
                memcpy(&value, s.rows + i * s.row_step + j * sizeof(type), sizeof(type));        \
                row[j] = value - s.origin[j];                                                    \
                mean[j] += weight * row[j];                                                      \
            }                                                                                    \
        }                                                                                        \
        for (ptrdiff_t j = 0; j < s.size; j++) mean[j] *= s.factor;                              \
        for (ptrdiff_t i = 0; i < s.height; i++) {                                               \
            double *row = strip + i * stride, root = s.roots[i];                                 \
            for (ptrdiff_t j = 0; j < s.size; j++) row[j] = root * (row[j] - mean[j]);           \
        }                                                                                        \
    }                                                                                            \
                                                                                                 \
    VECTORISED(void, type##_by_columns,                                                          \
               (const Strip *in, double *RESTRICT strip, ptrdiff_t stride,                       \
                double *RESTRICT mean))                                                          \
    {                                                                                            \
        const Strip s = *in;                                                                     \
        for (ptrdiff_t j = 0; j < s.size; j++, strip += stride) {                                \
            double sum = 0, origin = s.origin[j];                                                \
            for (ptrdiff_t i = 0; i < s.height; i++) {                                           \
                type value;                                                                      \
                memcpy(&value, s.rows + i * s.row_step + j * s.column_step, sizeof(type));       \
                strip[i] = value - origin;                                                       \
            }                                                                                    \
            SIMD(reduction(+ : sum))                                                             \
            for (ptrdiff_t i = 0; i < s.height; i++) sum += s.weights[i] * strip[i];             \
            mean[j] = sum *= s.factor;                                                           \
            for (ptrdiff_t i = 0; i < s.height; i++) strip[i] = s.roots[i] * (strip[i] - sum);   \
        }                                                                                        \
    }

DEFINE_CENTRING(float)
DEFINE_CENTRING(double)
