/* Coordinate descent on the two-class logistic loss itself, by one-variable Newton steps. */
#ifndef MLSPARSE_CDN_SWEEP_H
#define MLSPARSE_CDN_SWEEP_H

#include "logistic/_design/lines.h"
#include "logistic/_problem/losses.h"
#include "logistic/_problem/penalty.h"

/* A two-class loss, sum(weight * log(1 + exp(-sign * score))), and its derivatives by sample. */
typedef struct {
    const double *sign, *weight;
    double *score, *residual, *curvature, *scratch;
    double sufficient;  /* the share of its promise that a step must gain: Armijo's rule */
} Samples;

INLINED void move_sample(const Samples s, int64_t i, double change)
{
    logit_terms(s.sign[i], s.weight[i], s.score[i] += change, s.residual + i, s.curvature + i);
}

/* Columns hold no position twice, so this loop may be vectorised on sparse ones too. */
VECTORISED(void, move_samples,
           (const Samples *samples, const LineSet *set, int64_t line, double change))
{
    const Samples s = *samples;
    SUM_ENTRIES(set, line, , move_sample(s, i, change * x));
}

INLINED double loss_rise(double margin, double change)
{
    const double moved = margin + change;
    return log_one_plus(decay(fabs(moved))) - log_one_plus(decay(fabs(margin)))
           + (margin > 0 ? 0 : margin) - (moved > 0 ? 0 : moved);
}

/* A one-variable Newton step with a line search. Returns the model's decrease. */
VECTORISED(double, newton_coordinate,
           (const Samples *s, const LineSet *set, int64_t line, const Penalty *penalty, int64_t v,
            double *coef))
{
    const double *residual = s->residual, *curvature = s->curvature, old = *coef, l2 = penalty->l2[v];
    const double *weight = s->weight, *sign = s->sign, *score = s->score;
    double slope = 0, second = 0, largest = 0;
    SUM_ENTRIES(set, line, reduction(+ : slope, second) reduction(max : largest),
                slope += x * residual[i]; second += x * (x * curvature[i]);
                largest = fabs(x) > largest ? fabs(x) : largest);
    slope += l2 * old;
    double change = shrink(penalty, v, old, slope, second + l2) - old;
    for (; change != 0 && isfinite(change); change /= 2) {
        const double l1_change = l1_rise(penalty, v, old, old + change);
        const double promised = slope * change + l1_change;
        /* While no score moves by more than 1, curvature grows by at most e, and the step is
         * sure to gain over a quarter of what it promised. Only longer steps need the loss. */
        if (fabs(change) * largest > 1) {
            double rise = l1_change + l2 * change * (old + change / 2);
            SUM_ENTRIES(set, line, reduction(+ : rise),
                        rise += weight[i] * loss_rise(sign[i] * score[i], sign[i] * change * x));
            if (!(rise <= s->sufficient * promised)) continue;
        }
        *coef = clip_to_bounds(penalty, v, old + change);
        move_samples(s, set, line, change);
        return -promised / 2;
    }
    return 0;
}

/* Copy a column to the scratch line, less its mean under the curvature. Returns that mean. */
VECTORISED(double, centre_column, (const Samples *s, const LineSet *set, int64_t line))
{
    double *RESTRICT column = s->scratch;
    const double *curvature = s->curvature;
    const int64_t length = set->length;
    double mean = 0;
    memset(column, 0, length * sizeof(double));
    line_add(set, line, 1, column);
    for (int pass = 0; pass < 2; pass++) {  /* The second brings a constant column to exactly 0. */
        double sum = 0, total = 0;
        SIMD(reduction(+ : sum, total))
        for (int64_t i = 0; i < length; i++) {
            sum += (column[i] - mean) * curvature[i];
            total += curvature[i];
        }
        mean += total > 0 ? sum / total : 0;
    }
    for (int64_t i = 0; i < length; i++) column[i] -= mean;
    return mean;
}

/* One pass of CDN. Given a free intercept, each column that is at least half full moves with it,
 * as if it were centred. */
static inline double sweep_logistic(const Samples *s, const LineSet *set, const int64_t *which,
                                    const int64_t *order, int64_t size, const Penalty *penalty,
                                    double *coef, double *intercept)
{
    const LineSet centred = {s->scratch, NULL, NULL, NULL, 0, 1, 1, set->length, 1, 0, 0};
    double gain = 0;
    move_samples(s, set, -1, 0);
    for (int64_t at = 0; at < size; at++) {
        const int64_t v = order[at], line = which[v];
        if (intercept && line >= 0 && 2 * line_entries(set, line) >= set->length) {
            const double old = coef[v], mean = centre_column(s, set, line);
            gain += newton_coordinate(s, &centred, 0, penalty, v, coef + v);
            *intercept -= mean * (coef[v] - old);
        } else {
            gain += newton_coordinate(s, set, line, penalty, v, coef + v);
        }
    }
    return gain;
}

#endif
