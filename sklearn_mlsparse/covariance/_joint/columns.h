/* One column of the joint graphical lasso's dual: a group lasso, and the row of W that it gives.
 *
 * S and W are indexed [group][row][column], and have unit diagonals. Column j of group k's
 * precision is t_k * (-x_k, 1). With z = S - W at a pair and v the product of its two gains, the
 * pair is feasible if the norm over the groups of max(|v z| - l1, 0) is at most l2. The penalty
 * acts on y_k = share_k t_k x_k / v_k. */
#ifndef TYPED
#include <stdlib.h>

#include "dispatch.h"

typedef struct {
    ptrdiff_t size, n_groups, stride; /* Rows of S and W are padded to a multiple of 16. */
    ptrdiff_t room;                   /* For each column's neighbours. */
    const void *S, *gains;
    const double *shares;
    void *W, *x;            /* x is indexed [column][slot][group]. */
    int32_t *counts, *sets; /* The neighbours, indexed [column][slot]. */
    double *t;              /* Indexed [column][group]. */
    double l1, l2, accuracy, noise, omega;
} Joint;

enum { FACTOR_PASSES = 12 }; /* An exact solve costs so many passes, and one for 6 neighbours. */
enum { NO_MEMORY = -1, NO_ROOM = -2 };

#define ROW(matrices, k, i) ((REAL *)joint->matrices + ((k) * joint->size + (i)) * joint->stride)
#define READ_COLUMN(j)                                                          \
    const ptrdiff_t K = joint->n_groups, p = joint->size, m = joint->counts[j]; \
    int32_t *set = joint->sets + (j) * joint->room;                             \
    REAL *coefs = (REAL *)joint->x + (j) * joint->room * K
#define EACH_GROUP for (ptrdiff_t k = 0; k < K; k++)
/* The groups, in vectors of eight. Its arrays are padded with zeros to L. */
#define EACH_LANE \
    for (ptrdiff_t first = 0; first < L; first += 8) SIMD() for (int lane = 0; lane < 8; lane++)
#define TOTAL(v) ((v[0] + v[4] + (v[2] + v[6])) + (v[1] + v[5] + (v[3] + v[7])))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
/* Not a value less its clipped self: fused with a product, that leaves rounding in place of 0. */
#define SOFT(value, by) (LARGER((value) - (by), 0) - LARGER(-(value) - (by), 0))

#define TYPED_BODY "covariance/_joint/columns.h"
#include "typed.h"
#define descend(W, ...) BY_TYPE(descend, W)(W, __VA_ARGS__)
#define admit(row, ...) BY_TYPE(admit, row)(row, __VA_ARGS__)
#define settle(row, ...) BY_TYPE(settle, row)(row, __VA_ARGS__)
#else

INLINED void TYPED(subtract)(ptrdiff_t width, REAL by, const REAL *RESTRICT row, REAL *RESTRICT sum)
{
    for (ptrdiff_t e = 0; e < width; e += 16)
        SIMD() for (int lane = 0; lane < 16; lane++) sum[e + lane] -= by * row[e + lane];
}

/* The norm N of the minimiser of sum_k (h_k y_k^2 / 2 - c_k y_k) + l2 |y|, by Newton's method from
 * a guess. It solves |c / (h N + l2)| = 1, whose reciprocal is concave and nearly linear in N. */
INLINED REAL TYPED(shrunken_norm)(ptrdiff_t L, const REAL *c, const REAL *h, REAL l2, REAL N)
{
    for (int step = 0; step < 50; step++) {
        REAL terms[8] = {0}, slopes[8] = {0};
        EACH_LANE {
            const REAL q = 1 / (h[first + lane] * N + l2), root = c[first + lane] * q;
            terms[lane] += root * root, slopes[lane] += root * root * q * h[first + lane];
        }
        const REAL f = TOTAL(terms), move = f / TOTAL(slopes) * ((REAL)sqrt(f) - 1);
        N = LARGER(N + move, 0);
        if (MAGNITUDE(move) <= N / 10) break;
    }
    return N;
}

/* Coordinate descent on column j's neighbours, and on its diagonal, until no step is over `limit`.
 * A negative one is set from the first pass. Returns whether it gave up, or NO_MEMORY. */
VECTORISED(int, TYPED(descend), (const REAL *W, const Joint *joint, ptrdiff_t j, double *limit))
{
    READ_COLUMN(j);
    const ptrdiff_t L = (K + 7) / 8 * 8, width = (m + 15) / 16 * 16;
    const REAL *gains = joint->gains, l1 = (REAL)joint->l1, l2 = (REAL)joint->l2;
    double *t = joint->t + j * K;
    void *block = calloc((K * (m + 1) + 2) * width + (3 * m + 6) * L + 16, sizeof(REAL));
    if (!block) return NO_MEMORY;
    REAL *gram = (REAL *)(((uintptr_t)block + 63) / 64 * 64), *residual = gram + K * m * width;
    REAL *xs = residual + K * width, *vs = xs + m * L, *ss = vs + m * L, *z = ss + m * L;
    REAL *c = z + L, *h = c + L, *steps = h + L, *paid = steps + L, *curvature = paid + L;
    REAL *norms = curvature + L;
    int32_t *order = (int32_t *)(norms + width);
#define GRAM(k, a) (gram + ((k) * m + (a)) * width) /* W among the neighbours. */

    EACH_GROUP for (ptrdiff_t a = 0; a < m; a++) {
        const REAL *RESTRICT from = W + (k * p + set[a]) * joint->stride;
        REAL *RESTRICT to = GRAM(k, a);
        for (ptrdiff_t e = 0; e < m; e++) to[e] = from[set[e]];
        const REAL x = xs[a * L + k] = coefs[a * K + k];
        const REAL v = vs[a * L + k] = gains[k * p + j] * gains[k * p + set[a]];
        const REAL y = (REAL)(joint->shares[k] * t[k]) * x / v;
        norms[a] += y * y;
        residual[k * width + a] += ss[a * L + k] = ROW(S, k, j)[set[a]];
        TYPED(subtract)(width, x, to, residual + k * width);
    }
    for (ptrdiff_t a = 0; a < m; a++) norms[a] = (REAL)sqrt(norms[a]), order[a] = (int32_t)a;

    uint64_t state = (uint64_t)j;
    int unfinished = 1;
    for (ptrdiff_t pass = 0; unfinished && pass < FACTOR_PASSES + m / 6; pass++) {
        REAL largest[8] = {0};
        EACH_GROUP paid[k] = 0, curvature[k] = (REAL)(1 / (joint->shares[k] * t[k]));
        for (ptrdiff_t left = m; left > 0; left--) {
            /* A random order: where one factor drives the variables, a fixed one is far slower. */
            state = state * 6364136223846793005ULL + 1442695040888963407ULL;
            const ptrdiff_t drawn = (ptrdiff_t)((state >> 32) * left >> 32), a = order[drawn];
            order[drawn] = order[left - 1], order[left - 1] = (int32_t)a;
            REAL *x = xs + a * L, *v = vs + a * L, squares[8] = {0};
            EACH_GROUP z[k] = residual[k * width + a];
            EACH_LANE {
                const ptrdiff_t k = first + lane;
                z[k] += x[k];
                c[k] = SOFT(v[k] * z[k], l1), h[k] = v[k] * v[k] * curvature[k];
                squares[lane] += c[k] * c[k];
            }
            const int enters = TOTAL(squares) > l2 * l2;
            if (!enters && norms[a] == 0) continue;
            const REAL N = enters && l2 ? TYPED(shrunken_norm)(L, c, h, l2, norms[a]) : enters;
            norms[a] = N;
            EACH_LANE {
                const ptrdiff_t k = first + lane;
                const REAL size = h[k] * N + l2;
                const REAL new = c[k] * v[k] * curvature[k] * N / (size > 0 ? size : 1);
                steps[k] = new - x[k], x[k] = new, paid[k] += new * (z[k] - new);
                largest[lane] = LARGER(largest[lane], MAGNITUDE(steps[k]));
            }
            EACH_GROUP TYPED(subtract)(width, steps[k], GRAM(k, a), residual + k * width);
        }
        double most = 0, most_t = 0;
        for (int lane = 0; lane < 8; lane++) most = LARGER(most, largest[lane]);
        EACH_GROUP { /* The best t solves 1 / t = misfit + 2 paid, where paid rises with t. */
            double misfit = 1;
            for (ptrdiff_t a = 0; a < m; a++)
                misfit -= (double)xs[a * L + k] * (ss[a * L + k] + residual[k * width + a]);
            const double damping = LARGER(-misfit, 0);
            const double inverse = (misfit + damping + 2 * paid[k]) / (1 + damping * t[k]);
            most = LARGER(most, fabs(inverse - 1 / t[k]));
            t[k] = 1 / LARGER(inverse, joint->noise), most_t = LARGER(most_t, t[k]);
        }
        /* An error near the least residual variance, 1 / t, could cost W its definiteness. */
        if (*limit < 0 && m) *limit = joint->accuracy * most;
        if (m) *limit = LARGER(fmin(*limit, joint->accuracy / 10 / most_t), joint->noise);
        unfinished = m && most > *limit;
    }
    for (ptrdiff_t a = 0; a < m; a++) EACH_GROUP coefs[a * K + k] = xs[a * L + k];
    free(block);
    return unfinished;
}

/* How far the pair (i, j) would be from feasible, if `row` were row j of each group's W. */
INLINED double TYPED(excess)(const Joint *joint, ptrdiff_t j, ptrdiff_t i, const REAL *row)
{
    const ptrdiff_t K = joint->n_groups, p = joint->size;
    const REAL *gains = joint->gains;
    double square = 0, most = 0;
    EACH_GROUP {
        const double v = (double)gains[k * p + i] * gains[k * p + j];
        const double c = SOFT(v * (ROW(S, k, j)[i] - row[k * joint->stride + i]), joint->l1);
        square += c * c, most = LARGER(most, fabs(c) / v);
    }
    return square > joint->l2 * joint->l2 ? most * (1 - joint->l2 / sqrt(square)) : 0;
}

/* Drop column j's zeros, and write W x into `row`. Then let in the pairs that are furthest from
 * feasible, by over `limit`. Returns their number, NO_MEMORY or NO_ROOM. */
VECTORISED(ptrdiff_t, TYPED(admit), (REAL *row, const Joint *joint, ptrdiff_t j, double limit))
{
    READ_COLUMN(j);
    REAL *RESTRICT sizes = calloc(p, sizeof(REAL)), worst = 0;
    if (!sizes) return NO_MEMORY;
    ptrdiff_t kept = 0, n = 0;
    for (ptrdiff_t a = 0; a < m; a++) {
        int any = 0;
        EACH_GROUP any |= (coefs[kept * K + k] = coefs[a * K + k]) != 0;
        set[kept] = set[a], kept += any;
    }
    EACH_GROUP {
        const REAL *gains = (const REAL *)joint->gains + k * p, *S = ROW(S, k, j);
        const REAL l1 = (REAL)joint->l1, gain = gains[j];
        REAL *sum = memset(row + k * joint->stride, 0, joint->stride * sizeof(REAL));
        for (ptrdiff_t a = 0; a < kept; a++)
            TYPED(subtract)(joint->stride, -coefs[a * K + k], ROW(W, k, set[a]), sum);
        SIMD() for (ptrdiff_t i = 0; i < p; i++) {
            const REAL c = MAGNITUDE(S[i] - sum[i]) * gain * gains[i] - l1;
            sizes[i] += c > 0 ? c * c : 0;
        }
    }
    for (ptrdiff_t a = 0; a < kept; a++) sizes[set[a]] = 0;
    sizes[j] = 0;
    for (ptrdiff_t i = 0; i < p; i++) {
        sizes[i] = sizes[i] > joint->l2 * joint->l2 ? (REAL)TYPED(excess)(joint, j, i, row) : 0;
        if (sizes[i] > limit) n++, worst = LARGER(worst, sizes[i]);
    }
    /* Of many, the worst come first, since they explain most of the other violations. */
    const double cut = n > kept + 32 ? LARGER(limit, worst / 2) : limit;
    ptrdiff_t count = kept;
    for (ptrdiff_t i = 0; n && i < p && count < joint->room; i++)
        if (sizes[i] > cut) set[count++] = (int32_t)i;
    memset(coefs + kept * K, 0, (count - kept) * K * sizeof(REAL));
    joint->counts[j] = (int32_t)count;
    free(sizes);
    return n && kept == joint->room ? NO_ROOM : count - kept;
}

/* Turn the W x of column j into its new row of W, as if the `earlier` columns of its batch had been
 * written already, and not only their rows. Returns 0 if one of them is or should be a neighbour,
 * since j must then be solved again. Adds two sums to `moved` for each group: the change in W at
 * j's neighbours, and the magnitudes in the precision's column. */
VECTORISED(int, TYPED(settle),
           (REAL *row, const Joint *joint, ptrdiff_t j, double limit, ptrdiff_t n_earlier,
            const int32_t *earlier, double *moved))
{
    READ_COLUMN(j);
    for (ptrdiff_t b = 0; b < n_earlier; b++) {
        for (ptrdiff_t a = 0; a < m; a++) if (set[a] == earlier[b]) return 0;
        EACH_GROUP {
            double sum = 0;
            const REAL *other = ROW(W, k, earlier[b]);
            for (ptrdiff_t a = 0; a < m; a++) sum += (double)coefs[a * K + k] * other[set[a]];
            row[k * joint->stride + earlier[b]] = (REAL)sum;
        }
        if (TYPED(excess)(joint, j, earlier[b], row) > limit) return 0;
    }
    EACH_GROUP {
        REAL *old = ROW(W, k, j), *new = row + k * joint->stride;
        double unexplained = 1, outwards = 0, length = 1;
        for (ptrdiff_t a = 0; a < m; a++) {
            const double x = coefs[a * K + k], change = new[set[a]] - old[set[a]];
            unexplained -= x * new[set[a]], outwards += x * change;
            moved[2 * k] += fabs(change), length += fabs(x);
        }
        moved[2 * k + 1] += length * joint->t[j * K + k];
        for (ptrdiff_t b = 0; b < n_earlier; b++) old[earlier[b]] = ROW(W, k, earlier[b])[j];
        /* W stays definite if something is left unexplained, also after the over-relaxation. */
        if (!(unexplained > 0)) continue;
        const REAL omega = (REAL)(4 * outwards < unexplained ? joint->omega : 1);
        SIMD() for (ptrdiff_t i = 0; i < p; i++) old[i] += omega * (new[i] - old[i]);
        old[j] = 1;
        for (ptrdiff_t b = 0; b < n_earlier; b++) ROW(W, k, earlier[b])[j] = old[earlier[b]];
    }
    return 1;
}
#endif
