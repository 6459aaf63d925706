/* The passes of conjugate gradients on T = inv(I + L) (I + L + L') inv(I + L'), for LANES
 * right-hand sides side by side. Every vector holds LANES values for each row. */
#ifndef TYPED_BODY
#include "dispatch.h"

typedef struct {
    ptrdiff_t size;
    const int64_t *lower, *upper; /* Where each row of L, and of L', starts in `index`. Each has an
                                   * even number of entries. */
    const int32_t *index;
    const void *value;
} Operator;

#define TYPED_BODY "ssor.h"
#include "typed.h"
#define solve_lower(r, ...) BY_TYPE(solve_lower, r)(r, __VA_ARGS__)
#define sweep_backward(p, ...) BY_TYPE(sweep_backward, p)(p, __VA_ARGS__)
#define sweep_forward(x, ...) BY_TYPE(sweep_forward, x)(x, __VA_ARGS__)
#define true_residuals(norms, ...) BY_TYPE(true_residuals, norms)(norms, __VA_ARGS__)
#else
#include "lanes.h"

/* sum = (L @ vector)[i], or the same of L'. Unlike sparse_row, it leaves the sum in registers as
 * wide as its callers use, which matters here because each row waits for those before it. */
INLINED void TYPED(triangle_row)(REAL *RESTRICT sum, const Operator *op, const int64_t *starts,
                                 ptrdiff_t i, const REAL *vector)
{
    const REAL *value = op->value;
    REAL odd[LANES];
    int64_t e = starts[i], end = starts[i + 1];
    SIMD()
    for (int l = 0; l < LANES; l++) sum[l] = odd[l] = 0;
    for (; e < end; e += 2) {
        const REAL *first = vector + (ptrdiff_t)op->index[e] * LANES;
        const REAL *second = vector + (ptrdiff_t)op->index[e + 1] * LANES;
        REAL a = value[e], b = value[e + 1];
        SIMD()
        for (int l = 0; l < LANES; l++) {
            sum[l] += a * first[l];
            odd[l] += b * second[l];
        }
    }
    SIMD()
    for (int l = 0; l < LANES; l++) sum[l] += odd[l];
}

/* r = inv(I + L) r, and `norms` = its squared norms. Rows before `first` are taken to be zero. */
VECTORISED(void, TYPED(solve_lower), (REAL *r, const Operator *op, ptrdiff_t first, REAL *norms))
{
    REAL sums[LANES] = {0};
    for (ptrdiff_t i = first; i < op->size; i++) {
        REAL sum[LANES], *row = r + i * LANES;
        TYPED(triangle_row)(sum, op, op->lower, i, r);
        SIMD()
        for (int l = 0; l < LANES; l++) {
            row[l] -= sum[l];
            sums[l] += row[l] * row[l];
        }
    }
    memcpy(norms, sums, sizeof sums);
}

/* p = r + beta p, and t = inv(I + L') p. `curvature` = p'T p, which is t'(2 p - t). */
VECTORISED(void, TYPED(sweep_backward),
           (REAL *RESTRICT p, REAL *RESTRICT t, const Operator *op, const REAL *RESTRICT r,
            const REAL *RESTRICT beta, REAL *curvature))
{
    REAL sums[LANES] = {0};
    for (ptrdiff_t i = op->size - 1; i >= 0; i--) {
        REAL sum[LANES];
        ptrdiff_t at = i * LANES;
        TYPED(triangle_row)(sum, op, op->upper, i, t);
        SIMD()
        for (int l = 0; l < LANES; l++) {
            REAL direction = r[at + l] + beta[l] * p[at + l];
            p[at + l] = direction;
            t[at + l] = direction - sum[l];
            sums[l] += (direction - sum[l]) * (direction + sum[l]);
        }
    }
    memcpy(curvature, sums, sizeof sums);
}

/* x += length t, and r -= length T p, where T p = t + inv(I + L) (p - t): Eisenstat's identity.
 * `norms` = the squared norms of r. It overwrites t. */
VECTORISED(void, TYPED(sweep_forward),
           (REAL *RESTRICT x, REAL *RESTRICT r, REAL *RESTRICT t, const Operator *op,
            const REAL *RESTRICT p, const REAL *RESTRICT length, REAL *norms))
{
    REAL sums[LANES] = {0};
    for (ptrdiff_t i = 0; i < op->size; i++) {
        REAL sum[LANES];
        ptrdiff_t at = i * LANES;
        TYPED(triangle_row)(sum, op, op->lower, i, t);
        SIMD()
        for (int l = 0; l < LANES; l++) {
            REAL product = p[at + l] - sum[l];
            x[at + l] += length[l] * t[at + l];
            r[at + l] -= length[l] * product;
            t[at + l] = product - t[at + l];
            sums[l] += r[at + l] * r[at + l];
        }
    }
    memcpy(norms, sums, sizeof sums);
}

/* The squared norms of (I + L) r, which is the residual of the system before its transformation. */
VECTORISED(void, TYPED(true_residuals), (REAL *norms, const Operator *op, const REAL *r))
{
    REAL sums[LANES] = {0};
    for (ptrdiff_t i = 0; i < op->size; i++) {
        REAL sum[LANES];
        const REAL *row = r + i * LANES;
        TYPED(triangle_row)(sum, op, op->lower, i, r);
        SIMD()
        for (int l = 0; l < LANES; l++) sums[l] += (row[l] + sum[l]) * (row[l] + sum[l]);
    }
    memcpy(norms, sums, sizeof sums);
}

#endif
