/* The penalty l1 |w| + l2 w^2 / 2 with lower <= w <= upper, for the kernels. See penalty.py.
 *
 * A `slope` here is that of the smooth part: the loss and the l2 term.
 */
#ifndef MLSPARSE_PENALTY_H
#define MLSPARSE_PENALTY_H

#include <float.h>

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

INLINED double penalty_value(const Penalty *penalty, int64_t size, const double *coef)
{
    double sum = 0;
    for (int64_t v = 0; v < size; v++)
        sum += fabs(coef[v]) * (penalty->l1[v] + penalty->l2[v] * fabs(coef[v]) / 2);
    return sum;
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

/* The penalty's part of the duality gap in one variable, g(w) + g*(u) - w u, where -u is the loss's
 * gradient at the dual point. It is infinite if that point is not feasible. */
INLINED double conjugate_gap(const Penalty *penalty, int64_t v, double strength, double coef, double u)
{
    const double l1 = strength * penalty->l1[v], l2 = strength * penalty->l2[v];
    double best = 0;  /* the w that attains the conjugate */
    if (fabs(u) > l1) {
        best = clip_to_bounds(penalty, v, copysign(l2 > 0 ? (fabs(u) - l1) / l2 : INFINITY, u));
        if (isinf(best)) return INFINITY;
    }
    const double gap = (coef - best) * (l2 * (coef + best) / 2 - u) + l1 * (fabs(coef) - fabs(best));
    return gap < 0 ? 0 : gap;
}

/* The duality gap where the residual that gives the loss's `gradient` is multiplied by *scale,
 * which this chooses. Unpenalised variables are left out: their gradients must be zero already.
 *
 * Scaling by 1 - e adds at most min(e^2 odds, e loss) in the loss's part, where `odds` is the
 * weighted sum of the samples' odds of being wrong. Two scales are tried: the largest that is
 * feasible, and the largest at which no variable is pushed outwards. The second is the better one
 * under a weak l2 term or a distant bound. */
static inline double duality_gap(const Penalty *penalty, int64_t size, double strength,
                                 const double *coef, const double *gradient, double loss,
                                 double odds, double *scale)
{
    double scales[2] = {1, 1}, least = INFINITY;
    for (int64_t v = 0; v < size; v++) {
        const double l1 = strength * penalty->l1[v], l2 = strength * penalty->l2[v];
        const double held = l1 + l2 * fabs(coef[v]), slope = fabs(gradient[v]);
        if (!(slope > held && held > 0) || is_blocked(penalty, v, coef[v], gradient[v])) continue;
        const double limit = held / slope * (1 - 4 * DBL_EPSILON);
        const int hard = l2 == 0 && isinf(clip_to_bounds(penalty, v, -gradient[v] * INFINITY));
        if (hard && limit < scales[0]) scales[0] = limit;
        if (limit < scales[1]) scales[1] = limit;
    }
    *scale = scales[0];
    for (int choice = 0; choice <= (scales[1] < scales[0]); choice++) {
        const double cut = 1 - scales[choice];
        double gap = cut * (cut * odds < loss ? cut * odds : loss);
        for (int64_t v = 0; v < size; v++)
            if (strength * (penalty->l1[v] + penalty->l2[v]) > 0)
                gap += conjugate_gap(penalty, v, strength, coef[v], -scales[choice] * gradient[v]);
        if (gap < least) least = gap, *scale = scales[choice];
    }
    return least;
}

#endif
