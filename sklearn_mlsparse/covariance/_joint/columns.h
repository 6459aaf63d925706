/* One column of the joint graphical lasso's dual: a group lasso, and the row of W that it gives.
 *
 * S and W are indexed [group][row][column], and have unit diagonals. Column j of group k's precision
 * is t_k * (-x_k, 1). With z = S - W at a pair and v the product of its two gains, the pair is
 * feasible if the norm over the groups of max(|v z| - l1, 0) is at most l2. */
#ifndef TYPED
#include <stdlib.h>

#include "dispatch.h"

typedef struct {
    ptrdiff_t count;
    int32_t *set; /* The neighbours. */
    double *x;    /* Their coefficients, indexed [neighbour][group]. */
} Column;

typedef struct {
    ptrdiff_t size, n_groups;
    const void *S, *gains;
    void *W;
    const double *shares;
    double *t; /* Indexed [variable][group]. */
    Column *columns;
    double l1, l2, accuracy, noise, omega;
} Joint;

#define EACH_GROUP for (ptrdiff_t k = 0; k < K; k++)
/* Solving each group by a Cholesky factor costs about FACTOR_PASSES + count / 6 passes of descent. */
enum { FACTOR_PASSES = 12, LEAST_ENTRANTS = 16 };

INLINED double larger(double a, double b) { return a > b ? a : b; }
INLINED double soft(double value, double by) { return copysign(larger(fabs(value) - by, 0), value); }

/* The norm N of the minimiser of sum_k (h_k y_k^2 / 2 - c_k y_k) + l2 |y|, by Newton's method from
 * a guess. It solves |c / (h N + l2)| = 1, whose reciprocal is concave and nearly linear in N. */
INLINED double shrunken_norm(ptrdiff_t K, const double *c, const double *h, double l2, double N)
{
    for (int step = 0; step < 50; step++) {
        double f = 0, slope = 0;
        EACH_GROUP {
            const double q = 1 / (h[k] * N + l2), term = c[k] * c[k] * q * q;
            f += term, slope += term * q * h[k];
        }
        const double move = f * (sqrt(f) - 1) / slope;
        N = larger(N + move, 0);
        if (fabs(move) <= 0.03 * N) break;
    }
    return N;
}

#define TYPED_BODY "covariance/_joint/columns.h"
#include "typed.h"
#else

/* Coordinate descent on column j's neighbours, and on its diagonal, until no step is over `limit`.
 * A negative one is set from the first pass. Returns 1 if it gave up, or -1 if out of memory. */
VECTORISED(int, TYPED(descend), (const Joint *joint, ptrdiff_t j, double *limit))
{
    const ptrdiff_t K = joint->n_groups, p = joint->size, m = joint->columns[j].count;
    const ptrdiff_t width = (m + 15) / 16 * 16;
    const REAL *S = joint->S, *W = joint->W, *gains = joint->gains;
    const int32_t *set = joint->columns[j].set;
    const double l1 = joint->l1, l2 = joint->l2;
    double *x = joint->columns[j].x, *t = joint->t + j * K;
    double *v = malloc((m * K + 2 * m + 5 * K) * sizeof(double) + (m + 1) * K * width * sizeof(REAL));
    if (!v) return -1;
    double *norms = v + m * K, *c = norms + m, *h = c + K, *z = h + K, *paid = z + K;
    double *curvature = paid + K;
    int64_t *order = (int64_t *)(curvature + K);
    REAL *residual = (REAL *)(order + m), *gram = residual + K * width;

    EACH_GROUP for (ptrdiff_t e = 0; e < width; e++)
        residual[k * width + e] = e < m ? S[(k * p + j) * p + set[e]] : 0;
    for (ptrdiff_t a = 0; a < m; a++) {
        double square = 0;
        EACH_GROUP {
            const REAL *RESTRICT row = W + (k * p + set[a]) * p, own = (REAL)x[a * K + k];
            REAL *RESTRICT line = gram + (a * K + k) * width, *RESTRICT g = residual + k * width;
            for (ptrdiff_t e = 0; e < m; e++) line[e] = row[set[e]];
            for (ptrdiff_t e = m; e < width; e++) line[e] = 0;
            for (ptrdiff_t e = 0; e < width; e++) g[e] -= own * line[e];
            v[a * K + k] = (double)gains[k * p + set[a]] * gains[k * p + j];
            const double y = joint->shares[k] * t[k] * x[a * K + k] / v[a * K + k];
            square += y * y;
        }
        norms[a] = sqrt(square), order[a] = a;
    }

    uint64_t state = (uint64_t)j;
    int unfinished = 1;
    for (ptrdiff_t pass = 0; unfinished && pass < FACTOR_PASSES + m / 6; pass++) {
        double most = 0, most_t = 0;
        EACH_GROUP paid[k] = 0, curvature[k] = 1 / (joint->shares[k] * t[k]);
        for (ptrdiff_t left = m; left > 0; left--) {
            /* A random order: where one factor drives the variables, a fixed one is far slower. */
            state = state * 6364136223846793005ULL + 1442695040888963407ULL;
            const ptrdiff_t drawn = (ptrdiff_t)((state >> 32) * left >> 32), a = order[drawn];
            order[drawn] = order[left - 1], order[left - 1] = a;
            double square = 0;
            EACH_GROUP {
                z[k] = residual[k * width + a] + x[a * K + k];
                c[k] = soft(v[a * K + k] * z[k], l1);
                h[k] = v[a * K + k] * v[a * K + k] * curvature[k];
                square += c[k] * c[k];
            }
            if (square <= l2 * l2 && norms[a] == 0) continue;
            const double N = square <= l2 * l2 ? 0 : l2 > 0 ? shrunken_norm(K, c, h, l2, norms[a]) : 1;
            norms[a] = N;
            EACH_GROUP {
                const double new = N > 0 ? c[k] * v[a * K + k] * curvature[k] * N / (h[k] * N + l2) : 0;
                const REAL step = (REAL)(new - x[a * K + k]);
                const REAL *RESTRICT line = gram + (a * K + k) * width;
                REAL *RESTRICT g = residual + k * width;
                x[a * K + k] = new, paid[k] += new * (z[k] - new);
                most = larger(most, fabs(step));
                for (ptrdiff_t e = 0; e < width; e += 16) {
                    SIMD() for (int lane = 0; lane < 16; lane++) g[e + lane] -= step * line[e + lane];
                }
            }
        }
        EACH_GROUP { /* The best t solves 1 / t = misfit + 2 paid, where paid rises with t. */
            double misfit = 1;
            for (ptrdiff_t a = 0; a < m; a++)
                misfit -= x[a * K + k] * (S[(k * p + j) * p + set[a]] + (double)residual[k * width + a]);
            const double new = (1 + larger(-misfit, 0) * t[k])
                               / larger(larger(misfit, 0) + 2 * paid[k], joint->noise);
            most = larger(most, fabs(1 / new - 1 / t[k]));
            t[k] = fmin(new, 1 / joint->noise), most_t = larger(most_t, t[k]);
        }
        /* An error near the least residual variance, 1 / t, could cost W its definiteness. */
        if (*limit < 0 && m) *limit = joint->accuracy * most;
        if (m) *limit = larger(fmin(*limit, joint->accuracy / 10 / most_t), joint->noise);
        unfinished = m && most > *limit;
    }
    free(v);
    return unfinished;
}

/* How far the pair (i, j) would be from feasible, if `row` were row j of each group's W. */
INLINED double TYPED(excess)(const Joint *joint, ptrdiff_t j, ptrdiff_t i, const REAL *row)
{
    const ptrdiff_t K = joint->n_groups, p = joint->size;
    const REAL *S = joint->S, *gains = joint->gains;
    double square = 0, most = 0;
    EACH_GROUP {
        const double v = (double)gains[k * p + i] * gains[k * p + j];
        const double c = soft(v * (S[(k * p + j) * p + i] - row[k * p + i]), joint->l1);
        square += c * c, most = larger(most, fabs(c) / v);
    }
    return square > joint->l2 * joint->l2 ? most * (1 - joint->l2 / sqrt(square)) : 0;
}

/* Drop column j's zeros, and write W x into `row`. Then let in the pairs that are furthest from
 * feasible, by over `limit`, and return their number, or -1 if out of memory. */
VECTORISED(ptrdiff_t, TYPED(admit), (const Joint *joint, ptrdiff_t j, REAL *row, double limit))
{
    const ptrdiff_t K = joint->n_groups, p = joint->size;
    Column *column = joint->columns + j;
    ptrdiff_t m = 0, n = 0;
    for (ptrdiff_t a = 0; a < column->count; a++) {
        int any = 0;
        EACH_GROUP any |= (column->x[m * K + k] = column->x[a * K + k]) != 0;
        column->set[m] = column->set[a], m += any;
    }
    column->count = m;
    REAL *RESTRICT sizes = calloc(p, sizeof(REAL) + sizeof(int32_t));
    if (!sizes) return -1;
    int32_t *found = (int32_t *)(sizes + p);
    EACH_GROUP {
        const REAL *W = (const REAL *)joint->W + k * p * p, *gains = (const REAL *)joint->gains + k * p;
        const REAL *S = (const REAL *)joint->S + (k * p + j) * p, l1 = (REAL)joint->l1, gain = gains[j];
        REAL *RESTRICT sum = row + k * p;
        memset(sum, 0, p * sizeof(REAL));
        for (ptrdiff_t a = 0; a < m; a += 4) {
            const REAL *from[4];
            REAL by[4];
            for (int b = 0; b < 4; b++) {
                from[b] = W + column->set[a + b < m ? a + b : a] * p;
                by[b] = a + b < m ? (REAL)column->x[(a + b) * K + k] : 0;
            }
            SIMD() for (ptrdiff_t i = 0; i < p; i++)
                sum[i] += by[0] * from[0][i] + by[1] * from[1][i] + by[2] * from[2][i] + by[3] * from[3][i];
        }
        SIMD() for (ptrdiff_t i = 0; i < p; i++) {
            const REAL c = MAGNITUDE(S[i] - sum[i]) * gain * gains[i] - l1;
            sizes[i] += c > 0 ? c * c : 0;
        }
    }
    for (ptrdiff_t a = 0; a < m; a++) sizes[column->set[a]] = 0;
    sizes[j] = 0;
    double worst = 0;
    for (ptrdiff_t i = 0; i < p; i++)
        if (sizes[i] > joint->l2 * joint->l2 && (sizes[i] = (REAL)TYPED(excess)(joint, j, i, row)) > limit)
            found[n++] = (int32_t)i, worst = larger(worst, sizes[i]);
    /* The set at most doubles, since the first entrants explain most of the other violations. */
    for (double cut = worst / 8; n > m + LEAST_ENTRANTS; cut += worst / 8) {
        ptrdiff_t kept = 0;
        for (ptrdiff_t e = 0; e < n; e++) found[kept] = found[e], kept += sizes[found[e]] > cut;
        n = kept ? kept : 1;
    }
    int32_t *set = n ? realloc(column->set, (m + n) * sizeof(int32_t)) : NULL;
    double *x = set ? realloc(column->x, (m + n) * K * sizeof(double)) : NULL;
    if (set) column->set = set;
    if (x) {
        memcpy(set + m, found, n * sizeof(int32_t));
        memset(x + m * K, 0, n * K * sizeof(double));
        column->x = x, column->count += n;
    }
    free(sizes);
    return n && !x ? -1 : n;
}

/* Turn the W x of column j into its new row of W, as if the `earlier` columns of its batch had been
 * written already; `rows` has theirs. Returns 0 if one of them is or should be a neighbour, since j
 * must then be solved again. Adds two sums to `moved` for each group: the change in W at j's
 * neighbours, and the magnitudes in the precision's column. */
VECTORISED(int, TYPED(settle), (const Joint *joint, ptrdiff_t j, REAL *row, double limit,
                                ptrdiff_t n_earlier, const ptrdiff_t *earlier, REAL **rows, double *moved))
{
    const ptrdiff_t K = joint->n_groups, p = joint->size, m = joint->columns[j].count;
    const int32_t *set = joint->columns[j].set;
    const double *x = joint->columns[j].x;
    for (ptrdiff_t b = 0; b < n_earlier; b++) {
        for (ptrdiff_t a = 0; a < m; a++) if (set[a] == earlier[b]) return 0;
        EACH_GROUP {
            double sum = 0;
            SIMD(reduction(+ : sum)) for (ptrdiff_t a = 0; a < m; a++) sum += x[a * K + k] * rows[b][k * p + set[a]];
            row[k * p + earlier[b]] = (REAL)sum;
        }
        if (TYPED(excess)(joint, j, earlier[b], row) > limit) return 0;
    }
    EACH_GROUP {
        REAL *RESTRICT old = (REAL *)joint->W + (k * p + j) * p, *RESTRICT new = row + k * p;
        double unexplained = 1, outwards = 0, length = 1;
        for (ptrdiff_t a = 0; a < m; a++) {
            unexplained -= x[a * K + k] * new[set[a]];
            outwards += x[a * K + k] * (new[set[a]] - old[set[a]]);
            moved[2 * k] += fabs(new[set[a]] - old[set[a]]);
            length += fabs(x[a * K + k]);
        }
        moved[2 * k + 1] += length * joint->t[j * K + k];
        for (ptrdiff_t b = 0; b < n_earlier; b++) old[earlier[b]] = rows[b][k * p + j];
        /* W stays definite if something is left unexplained, also after the over-relaxation. */
        const REAL omega = (REAL)(4 * outwards < unexplained ? joint->omega : 1);
        if (unexplained > 0) {
            SIMD() for (ptrdiff_t i = 0; i < p; i++) new[i] = old[i] + omega * (new[i] - old[i]);
        } else
            memcpy(new, old, p * sizeof(REAL));
        new[j] = 1;
        for (ptrdiff_t b = 0; b < n_earlier; b++) rows[b][k * p + j] = new[earlier[b]];
        memcpy(old, new, p * sizeof(REAL));
    }
    return 1;
}
#endif
