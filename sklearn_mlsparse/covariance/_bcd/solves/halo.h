/* One iteration of conjugate gradients on a halo, for LANES right-hand sides side by side. */
#ifndef TYPED_BODY
#include "dispatch.h"

/* The rows that a solve has reached, each in a slot. Active rows are solved for. Border rows are
 * their other neighbours: held at zero, with their residual kept up to date through the links. */
typedef struct {
    ptrdiff_t n_slots, n_active, n_border, n_links;
    int32_t *slot_of, *variable, *active, *border, *woken;
    char *is_active;
    int64_t *starts; /* The active rows of the unit-diagonal matrix, in CSR form over slots. */
    int32_t *index;
    void *value;
    int64_t *link_entry; /* Entries of those rows that lie in a border column. */
    int32_t *link_row;
    void *x, *r, *p, *q;
} Halo;

#define TYPED_BODY "halo.h"
#include "typed.h"
#define take_step(norms, ...) BY_TYPE(take_step, norms)(norms, __VA_ARGS__)
#define wake_border(norms, ...) BY_TYPE(wake_border, norms)(norms, __VA_ARGS__)
#define turn_direction(beta, ...) BY_TYPE(turn_direction, beta)(beta, __VA_ARGS__)
#else
#include "lanes.h"

/* Move the lanes that are `live` (1 until solved, then 0) along p, and replace `norms`, the
 * squared residuals of the active rows. Returns 0 if the matrix proves not positive definite. */
VECTORISED(int, TYPED(take_step), (REAL *norms, Halo *halo, const REAL *live))
{
    REAL *RESTRICT x = halo->x, *RESTRICT r = halo->r, *RESTRICT p = halo->p, *RESTRICT q = halo->q;
    const REAL *value = halo->value;
    REAL curvature[LANES] = {0}, length[LANES], sums[LANES] = {0};
    for (ptrdiff_t k = 0; k < halo->n_active; k++) {
        ptrdiff_t at = (ptrdiff_t)halo->active[k] * LANES, first = halo->starts[k];
        REAL sum[LANES];
        TYPED(sparse_row)(sum, halo->starts[k + 1] - first, halo->index + first, value + first, p,
                          LANES);
        SIMD()
        for (int l = 0; l < LANES; l++) {
            q[k * LANES + l] = sum[l] + p[at + l];
            curvature[l] += (sum[l] + p[at + l]) * p[at + l];
        }
    }
    for (int l = 0; l < LANES; l++) {
        int moves = live[l] != 0 && norms[l] > 0;
        if (moves && !(curvature[l] > 0)) return 0;
        length[l] = moves ? norms[l] / curvature[l] : 0;
    }

    ptrdiff_t kept = 0;
    for (ptrdiff_t k = 0; k < halo->n_links; k++) {
        int64_t entry = halo->link_entry[k];
        ptrdiff_t row = halo->link_row[k], column = halo->index[entry];
        if (halo->is_active[column]) continue;
        halo->link_entry[kept] = entry;
        halo->link_row[kept++] = (int32_t)row;
        SIMD()
        for (int l = 0; l < LANES; l++)
            r[column * LANES + l] -= value[entry] * length[l] * p[row * LANES + l];
    }
    halo->n_links = kept;

    for (ptrdiff_t k = 0; k < halo->n_active; k++) {
        ptrdiff_t at = (ptrdiff_t)halo->active[k] * LANES;
        SIMD()
        for (int l = 0; l < LANES; l++) {
            x[at + l] += length[l] * p[at + l];
            r[at + l] -= length[l] * q[k * LANES + l];
            sums[l] += r[at + l] * r[at + l];
        }
    }
    memcpy(norms, sums, sizeof sums);
    return 1;
}

/* Move to `woken` each border row whose squared residuals in the live lanes add up to more than
 * `threshold`, and return their count. Theirs are added to `norms`, and the rest make `outside`. */
VECTORISED(ptrdiff_t, TYPED(wake_border),
           (REAL *norms, Halo *halo, const REAL *live, REAL threshold, REAL *outside))
{
    ptrdiff_t kept = 0, count = 0;
    REAL sums[2][LANES] = {{0}};
    for (ptrdiff_t k = 0; k < halo->n_border; k++) {
        int32_t slot = halo->border[k];
        const REAL *r = (const REAL *)halo->r + (ptrdiff_t)slot * LANES;
        REAL fold[4];
        SIMD()
        for (int l = 0; l < 4; l++)
            fold[l] = (live[l] * r[l] * r[l] + live[l + 4] * r[l + 4] * r[l + 4])
                    + (live[l + 8] * r[l + 8] * r[l + 8] + live[l + 12] * r[l + 12] * r[l + 12]);
        int wakes = (fold[0] + fold[1]) + (fold[2] + fold[3]) > threshold;
        halo->woken[count] = halo->border[kept] = slot;
        count += wakes;
        kept += !wakes;
        SIMD()
        for (int l = 0; l < LANES; l++) sums[wakes][l] += r[l] * r[l];
    }
    halo->n_border = kept;
    for (int l = 0; l < LANES; l++) {
        norms[l] += sums[1][l];
        outside[l] = sums[0][l];
    }
    return count;
}

/* p = r + beta p on the active rows. */
VECTORISED(void, TYPED(turn_direction), (const REAL *RESTRICT beta, Halo *halo))
{
    REAL *RESTRICT p = halo->p;
    const REAL *RESTRICT r = halo->r;
    for (ptrdiff_t k = 0; k < halo->n_active; k++) {
        ptrdiff_t at = (ptrdiff_t)halo->active[k] * LANES;
        SIMD()
        for (int l = 0; l < LANES; l++) p[at + l] = r[at + l] + beta[l] * p[at + l];
    }
}

#endif
