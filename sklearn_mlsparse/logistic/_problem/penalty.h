/* The penalty l1 |w| + l2 w^2 / 2 with lower <= w <= upper, for the kernels. See penalty.py.
 *
 * A `slope` here is that of the smooth part: the loss and the l2 term.
 */
#ifndef MLSPARSE_PENALTY_H
#define MLSPARSE_PENALTY_H

#include "dispatch.h"

/* An entry for each variable. Without bounds, `lower` and `upper` are both NULL. */
typedef struct {
    const double *l1, *l2, *lower, *upper;
} Penalty;

INLINED double clip_to_bounds(const Penalty *penalty, int64_t v, double coef)
{
    if (!penalty->lower) return coef;
    return coef < penalty->lower[v] ? penalty->lower[v]
           : coef > penalty->upper[v] ? penalty->upper[v] : coef;
}

/* Whether a bound stops a variable from moving downhill. */
INLINED int is_blocked(const Penalty *penalty, int64_t v, double coef, double slope)
{
    return penalty->lower && (slope > 0 ? coef <= penalty->lower[v] : coef >= penalty->upper[v]);
}

/* What the l1 term rises by, when a variable moves from `before` to `after`. */
INLINED double l1_rise(const Penalty *penalty, int64_t v, double before, double after)
{
    return penalty->l1[v] * (fabs(after) - fabs(before));
}

/* The w within the bounds that minimises slope (w - coef) + curvature (w - coef)^2 / 2 + l1 |w|.
 * Without curvature there may be none, and the variable then stays. */
INLINED double shrink(const Penalty *penalty, int64_t v, double coef, double slope, double curvature)
{
    const double l1 = penalty->l1[v];
    double best = 0;
    if (!(curvature > 0)) return fabs(slope) < l1 ? 0 : coef;
    if (slope + l1 < curvature * coef) best = coef - (slope + l1) / curvature;
    else if (slope - l1 > curvature * coef) best = coef - (slope - l1) / curvature;
    return clip_to_bounds(penalty, v, best);
}

/* The magnitude of the minimum-norm subgradient in one variable, with l1 times `strength`. */
INLINED double violation(const Penalty *penalty, int64_t v, double strength, double coef,
                         double slope)
{
    const double l1 = strength * penalty->l1[v];
    if (coef != 0) slope += copysign(l1, coef);
    if (is_blocked(penalty, v, coef, slope)) return 0;
    return coef != 0 ? fabs(slope) : fabs(slope) > l1 ? fabs(slope) - l1 : 0;
}

#endif
