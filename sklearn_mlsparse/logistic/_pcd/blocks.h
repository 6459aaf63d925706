/* Coordinate descent on one diagonal block of the preconditioner. See blocks.pyx. */
#ifndef MLSPARSE_BLOCKS_H
#define MLSPARSE_BLOCKS_H

#include "logistic/_problem/penalty.h"

/* Move variables first to first + size - 1 of `coef` towards the minimiser of
 * slope'd + d'Md / 2 + l1'|coef + d|, where M is `matrix` with each row and column times `scale`.
 * `matrix` has a unit diagonal. The sweeps go forwards and backwards in turn, which on a fixed face
 * makes the result a symmetric function of the slope, as conjugate gradients need.
 *
 * A variable that its own slope holds at zero or at a bound stays there. If the other variables'
 * steps could free it, it would come and go, and spoil the conjugacy each time.
 *
 * `order` and `image` are scratch space. The latter holds matrix @ (scale * d) / unit, where `unit`
 * is the longest step of one variable alone: that keeps the float32 sums in range. */
VECTORISED(void, descend_block,
           (const float *matrix, int64_t first, int64_t size, const double *scale,
            const double *slope, const Penalty *penalty, int n_sweeps, double *coef,
            float *RESTRICT image, int64_t *order))
{
    double unit = 0;
    int64_t count = 0;
    for (int64_t v = first; v < first + size; v++) {
        const double alone = shrink(penalty, v, coef[v], slope[v], scale[v] * scale[v]);
        const int held = coef[v] == 0 ? fabs(slope[v]) < penalty->l1[v]
                         : is_blocked(penalty, v, coef[v], slope[v] + copysign(penalty->l1[v], coef[v]));
        if (!held) order[count++] = v - first;
        unit = fmax(unit, fabs(alone - coef[v]) * scale[v]);
    }
    if (unit == 0) return;
    memset(image, 0, size * sizeof(float));
    for (int sweep = 0; sweep < n_sweeps; sweep++) {
        for (int64_t visit = 0; visit < count; visit++) {
            const int64_t a = order[sweep % 2 ? count - 1 - visit : visit], v = first + a;
            const double moved = shrink(penalty, v, coef[v], slope[v] + scale[v] * unit * image[a],
                                        scale[v] * scale[v]);
            const float change = (float)((moved - coef[v]) * (scale[v] / unit));
            const float *RESTRICT row = matrix + a * size;
            coef[v] = moved;
            if (change == 0) continue;
            SIMD()
            for (int64_t b = 0; b < size; b++) image[b] += change * row[b];
        }
    }
}

#endif
