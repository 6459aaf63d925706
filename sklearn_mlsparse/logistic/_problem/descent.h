/* Coordinate descent: on a quadratic model of the loss, and on the logistic loss itself. */
#ifndef MLSPARSE_DESCENT_H
#define MLSPARSE_DESCENT_H

#include "logistic/_design/lines.h"
#include "logit.h"

/* The w that minimises slope (w - weight) + curvature (w - weight)^2 / 2 + l1 |w|.
 * Where there is none, for want of curvature, the weight stays. */
INLINED double shrink(double weight, double slope, double curvature, double l1)
{
    if (!(curvature > 0)) return fabs(slope) < l1 ? 0 : weight;
    if (slope + l1 < curvature * weight) return weight - (slope + l1) / curvature;
    if (slope - l1 > curvature * weight) return weight - (slope - l1) / curvature;
    return 0;
}

/* Fisher-Yates, on the SplitMix64 generator. Lines that share cache lines stay together. */
static inline void shuffle(const LineSet *set, int64_t *order, int64_t size, uint64_t *state)
{
    const int64_t run = runs_across(set) && size >= 256 ? 8 : 1;
    for (int64_t a = size / run - 1; a > 0; a--) {
        uint64_t bits = *state += 0x9E3779B97F4A7C15ULL;
        bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL;
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL;
        bits ^= bits >> 31;
        const int64_t b = (int64_t)(a >> 32 ? bits % (a + 1) : (bits >> 32) * (a + 1) >> 32);
        for (int64_t r = 0; r < run; r++) {
            const int64_t moved = order[a * run + r];
            order[a * run + r] = order[b * run + r];
            order[b * run + r] = moved;
        }
    }
}

/* See Descent in descent.pyx. */
typedef struct {
    const LineSet *lines;
    const int64_t *which, *outputs;
    const double *curvature, *probability;
    const double *start, *gradient, *ridge, *diagonal, *l1, *coupling;
    int64_t rank;
    int is_matrix;
    double *weights, *gains, *image, *mean, *coupled;
} Quadratic;

/* (H d)[v] */
INLINED double hessian_entry(const Quadratic *q, int64_t v)
{
    if (q->is_matrix) return q->image[v];
    if (!q->curvature) return line_dot(q->lines, q->which[v], q->image);
    const int64_t offset = q->outputs[v] * q->lines->length;
    const double *weight = q->curvature + offset, *score = q->image + offset, *mean = q->mean;
    double sum = 0;
    if (q->probability)
        SUM_ENTRIES(q->lines, q->which[v], reduction(+ : sum),
                    sum += x * weight[i] * (score[i] - mean[i]));
    else
        SUM_ENTRIES(q->lines, q->which[v], reduction(+ : sum), sum += x * weight[i] * score[i]);
    return sum;
}

INLINED void move_weight(const Quadratic *q, int64_t v, double change)
{
    const int64_t offset = q->curvature ? q->outputs[v] * q->lines->length : 0;
    if (q->probability) {
        const double *probability = q->probability + offset;
        double *RESTRICT score = q->image + offset, *RESTRICT mean = q->mean;
        FOR_ENTRIES(q->lines, q->which[v],
                    score[i] += change * x; mean[i] += change * x * probability[i]);
    } else {
        line_add(q->lines, q->which[v], change, q->image + offset);
    }
    for (int64_t r = 0; r < q->rank; r++) q->coupled[r] += change * q->coupling[v * q->rank + r];
}

/* The slope in one variable, without the L1 term. */
INLINED double smooth_slope(const Quadratic *q, int64_t v)
{
    const double step = q->weights[v] - q->start[v];
    double slope = q->gradient[v] + q->ridge[v] * step + hessian_entry(q, v);
    for (int64_t r = 0; r < q->rank; r++) slope -= q->coupling[v * q->rank + r] * q->coupled[r];
    return slope;
}

/* Minimise over each variable of order in turn. Returns the decrease. */
VECTORISED double sweep_quadratic(const Quadratic *q, const int64_t *order, int64_t size,
                                  double overshoot)
{
    double gain = 0;
    for (int64_t at = 0; at < size; at++) {
        const int64_t v = order[at];
        const double weight = q->weights[v];
        if (at + 1 < size) prefetch_line(q->lines, q->which[order[at + 1]]);
        const double slope = smooth_slope(q, v);
        const double best = shrink(weight, slope, q->diagonal[v], q->l1[v]);
        const double beyond = best + overshoot * (best - weight);
        const double moved = beyond * weight > 0 ? beyond : best;
        const double change = moved - weight;
        gain += q->gains[v] = q->l1[v] * (fabs(weight) - fabs(moved))
                              - change * (slope + q->diagonal[v] * change / 2);
        if (change == 0) continue;
        q->weights[v] = moved;
        move_weight(q, v, change);
    }
    return gain;
}

/* Set the weights to target. */
VECTORISED void move_quadratic(const Quadratic *q, const double *target, int64_t size)
{
    for (int64_t v = 0; v < size; v++) {
        if (target[v] == q->weights[v]) continue;
        move_weight(q, v, target[v] - q->weights[v]);
        q->weights[v] = target[v];
    }
}

/* A two-class loss, sum(mass * log(1 + exp(-sign * score))), and its derivatives by sample. */
typedef struct {
    const double *sign, *mass;
    double *score, *residual, *curvature, *scratch;
} Samples;

INLINED void move_sample(const Samples s, int64_t i, double change)
{
    const double margin = s.sign[i] * (s.score[i] += change);
    const double odds = decay(fabs(margin)), likelier = 1 / (1 + odds);
    s.residual[i] = -s.sign[i] * s.mass[i] * (margin > 0 ? odds : 1) * likelier;
    s.curvature[i] = s.mass[i] * odds * likelier * likelier;
}

/* Columns hold no position twice, so this loop may be vectorised on sparse ones too. */
VECTORISED void move_samples(const Samples *samples, const LineSet *set, int64_t line, double change)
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

#define CDN_SUFFICIENT 0.01
#define CDN_HALVINGS 60

/* A one-variable Newton step with a line search. Returns the model's decrease. */
VECTORISED double newton_coordinate(const Samples *s, const LineSet *set, int64_t line, double l1,
                                    double l2, double *weight)
{
    const double *residual = s->residual, *curvature = s->curvature, old = *weight;
    const double *mass = s->mass, *sign = s->sign, *score = s->score;
    double slope = 0, bend = 0, largest = 0;
    SUM_ENTRIES(set, line, reduction(+ : slope, bend) reduction(max : largest),
                slope += x * residual[i]; bend += x * (x * curvature[i]);
                largest = fabs(x) > largest ? fabs(x) : largest);
    slope += l2 * old;
    double change = shrink(old, slope, bend + l2, l1) - old;
    for (int halving = 0; halving < CDN_HALVINGS && change != 0; halving++, change /= 2) {
        const double l1_rise = l1 * (fabs(old + change) - fabs(old));
        const double promised = slope * change + l1_rise;
        /* While no score moves by more than 1, curvature grows by at most e, and the step is
         * sure to gain over a quarter of what it promised. Only longer steps need the loss. */
        if (fabs(change) * largest > 1) {
            double rise = l1_rise + l2 * change * (old + change / 2);
            SUM_ENTRIES(set, line, reduction(+ : rise),
                        rise += mass[i] * loss_rise(sign[i] * score[i], sign[i] * change * x));
            if (!(rise <= CDN_SUFFICIENT * promised)) continue;
        }
        *weight = old + change;
        move_samples(s, set, line, change);
        return -promised / 2;
    }
    return 0;
}

/* Copy a column to the scratch line, less its mean under the curvature. Returns that mean. */
VECTORISED double centre_column(const Samples *s, const LineSet *set, int64_t line)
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
                                    const int64_t *order, int64_t size, const double *l1,
                                    const double *l2, double *weights, double *intercept)
{
    const LineSet centred = {s->scratch, NULL, NULL, NULL, 0, 1, 1, set->length, 1, 0, 0};
    double gain = 0;
    move_samples(s, set, -1, 0);
    for (int64_t at = 0; at < size; at++) {
        const int64_t v = order[at], line = which[v];
        if (intercept && line >= 0 && 2 * line_entries(set, line) >= set->length) {
            const double old = weights[v], mean = centre_column(s, set, line);
            gain += newton_coordinate(s, &centred, 0, l1[v], l2[v], weights + v);
            *intercept -= mean * (weights[v] - old);
        } else {
            gain += newton_coordinate(s, set, line, l1[v], l2[v], weights + v);
        }
    }
    return gain;
}

#endif
