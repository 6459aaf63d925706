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
    ptrdiff_t count;
    int32_t *set; /* The neighbours. */
    double *x;    /* Their coefficients, indexed [neighbour][group]. */
} Column;

typedef struct {
    ptrdiff_t size, n_groups, stride; /* Rows of S and W are padded to a multiple of 16. */
    const void *S, *gains;
    void *W;
    const double *shares;
    double *t; /* Indexed [variable][group]. */
    Column *columns;
    double l1, l2, accuracy, noise, omega;
} Joint;

enum {
    FACTOR_PASSES = 12, /* An exact solve costs about this many passes, and one for 6 neighbours. */
    LEAST_ENTRANTS = 32,
    WHOLE_ROWS = 4, /* Copying the neighbours' part of W pays if that is so many times narrower. */
};

#define ROW(matrices, k, i) ((matrices) + ((k) * joint->size + (i)) * joint->stride)
#define EACH_GROUP for (ptrdiff_t k = 0; k < K; k++)
/* The groups, in vectors of eight. Its arrays are padded with zeros to L. */
#define EACH_LANE \
    for (ptrdiff_t first = 0; first < L; first += 8) SIMD() for (int lane = 0; lane < 8; lane++)
#define TOTAL(v) ((v[0] + v[4] + (v[2] + v[6])) + (v[1] + v[5] + (v[3] + v[7])))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define SOFT(value, by) ((value) - LARGER(-(by), (value) < (by) ? (value) : (by)))

#define TYPED_BODY "covariance/_joint/columns.h"
#include "typed.h"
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
 * A negative one is set from the first pass. Returns 1 if it gave up, or -1 if out of memory. */
VECTORISED(int, TYPED(descend), (const Joint *joint, ptrdiff_t j, double *limit))
{
    const ptrdiff_t K = joint->n_groups, p = joint->size, m = joint->columns[j].count;
    const int whole = p < WHOLE_ROWS * m; /* Whether to work on W itself, and not on a copy. */
    const ptrdiff_t L = (K + 7) / 8 * 8, n = whole ? p : m, width = (n + 15) / 16 * 16;
    const REAL *S = joint->S, *W = joint->W, *gains = joint->gains;
    const REAL l1 = (REAL)joint->l1, l2 = (REAL)joint->l2;
    const int32_t *set = joint->columns[j].set;
    double *coefs = joint->columns[j].x, *t = joint->t + j * K;
    const ptrdiff_t n_zeros = K * width + (3 * m + 6) * L + 2 * width;
    const ptrdiff_t n_copied = whole ? 0 : K * m * width;
    void *block = malloc((n_zeros + n_copied) * sizeof(REAL) + 64);
    if (!block) return -1;
    REAL *copy = (REAL *)(((uintptr_t)block + 63) / 64 * 64);
    REAL *residual = memset(copy + n_copied, 0, n_zeros * sizeof(REAL)), *xs = residual + K * width;
    REAL *vs = xs + m * L, *ss = vs + m * L, *z = ss + m * L, *c = z + L, *h = c + L;
    REAL *steps = h + L, *paid = steps + L, *curvature = paid + L, *norms = curvature + L;
    int32_t *order = (int32_t *)(norms + width);
    const REAL *gram = whole ? W : copy;
#define PLACE(a) (whole ? set[a] : (a))
#define LINE(k, place) (gram + ((k) * n + (place)) * width)

    EACH_GROUP {
        const REAL gain = gains[k * p + j], weight = (REAL)(joint->shares[k] * t[k]);
        for (ptrdiff_t a = 0; a < m; a++) {
            residual[k * width + PLACE(a)] = ss[a * L + k] = ROW(S, k, j)[set[a]];
            xs[a * L + k] = (REAL)coefs[a * K + k], vs[a * L + k] = gain * gains[k * p + set[a]];
            const REAL y = weight * xs[a * L + k] / vs[a * L + k];
            norms[a] += y * y;
            if (whole) continue;
            const REAL *RESTRICT row = ROW(W, k, set[a]);
            REAL *RESTRICT line = copy + (k * m + a) * width;
            memset(line + width - 16, 0, 16 * sizeof(REAL));
            for (ptrdiff_t e = 0; e < m; e++) line[e] = row[set[e]];
        }
    }
    for (ptrdiff_t a = 0; a < m; a++) {
        norms[a] = (REAL)sqrt(norms[a]), order[a] = (int32_t)a;
        EACH_GROUP TYPED(subtract)(width, xs[a * L + k], LINE(k, PLACE(a)), residual + k * width);
    }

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
            const ptrdiff_t place = PLACE(a);
            EACH_GROUP z[k] = residual[k * width + place];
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
            EACH_GROUP TYPED(subtract)(width, steps[k], LINE(k, place), residual + k * width);
        }
        double most = 0, most_t = 0;
        for (int lane = 0; lane < 8; lane++) most = LARGER(most, largest[lane]);
        EACH_GROUP { /* The best t solves 1 / t = misfit + 2 paid, where paid rises with t. */
            double misfit = 1;
            for (ptrdiff_t a = 0; a < m; a++)
                misfit -= (double)xs[a * L + k] * (ss[a * L + k] + residual[k * width + PLACE(a)]);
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
    const REAL *S = joint->S, *gains = joint->gains;
    double square = 0, most = 0;
    EACH_GROUP {
        const double v = (double)gains[k * p + i] * gains[k * p + j];
        const double c = SOFT(v * (ROW(S, k, j)[i] - row[k * p + i]), joint->l1);
        square += c * c, most = LARGER(most, fabs(c) / v);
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
        const REAL *W = joint->W, *gains = (const REAL *)joint->gains + k * p;
        const REAL *S = ROW((const REAL *)joint->S, k, j), l1 = (REAL)joint->l1, gain = gains[j];
        REAL *RESTRICT sum = row + k * p;
        memset(sum, 0, p * sizeof(REAL));
        for (ptrdiff_t a = 0; a < m; a += 4) {
            const REAL *from[4];
            REAL by[4];
            for (int b = 0; b < 4; b++) {
                from[b] = ROW(W, k, column->set[a + b < m ? a + b : a]);
                by[b] = a + b < m ? (REAL)column->x[(a + b) * K + k] : 0;
            }
            SIMD() for (ptrdiff_t i = 0; i < p; i++)
                sum[i] += by[0] * from[0][i] + by[1] * from[1][i]
                          + by[2] * from[2][i] + by[3] * from[3][i];
        }
        SIMD() for (ptrdiff_t i = 0; i < p; i++) {
            const REAL c = MAGNITUDE(S[i] - sum[i]) * gain * gains[i] - l1;
            sizes[i] += c > 0 ? c * c : 0;
        }
    }
    for (ptrdiff_t a = 0; a < m; a++) sizes[column->set[a]] = 0;
    sizes[j] = 0;
    double worst = 0;
    for (ptrdiff_t i = 0; i < p; i++) {
        if (!(sizes[i] > joint->l2 * joint->l2)) continue;
        sizes[i] = (REAL)TYPED(excess)(joint, j, i, row);
        if (sizes[i] > limit) found[n++] = (int32_t)i, worst = LARGER(worst, sizes[i]);
    }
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
VECTORISED(int, TYPED(settle),
           (const Joint *joint, ptrdiff_t j, REAL *row, double limit, ptrdiff_t n_earlier,
            const ptrdiff_t *earlier, REAL **rows, double *moved))
{
    const ptrdiff_t K = joint->n_groups, p = joint->size, m = joint->columns[j].count;
    const int32_t *set = joint->columns[j].set;
    const double *x = joint->columns[j].x;
    for (ptrdiff_t b = 0; b < n_earlier; b++) {
        for (ptrdiff_t a = 0; a < m; a++) if (set[a] == earlier[b]) return 0;
        EACH_GROUP {
            double sum = 0;
            SIMD(reduction(+ : sum))
            for (ptrdiff_t a = 0; a < m; a++) sum += x[a * K + k] * rows[b][k * p + set[a]];
            row[k * p + earlier[b]] = (REAL)sum;
        }
        if (TYPED(excess)(joint, j, earlier[b], row) > limit) return 0;
    }
    EACH_GROUP {
        REAL *RESTRICT old = ROW((REAL *)joint->W, k, j), *RESTRICT new = row + k * p;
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
