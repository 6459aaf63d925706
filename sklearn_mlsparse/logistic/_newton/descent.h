/* Coordinate descent on a quadratic model of the loss, plus the penalty. */
#ifndef MLSPARSE_DESCENT_H
#define MLSPARSE_DESCENT_H

#include "logistic/_design/lines.h"
#include "logistic/_problem/penalty.h"

/* See Descent in descent.pyx. */
typedef struct {
    const LineSet *lines;
    const int64_t *which;
    const double *curvature, *start, *gradient, *ridge, *diagonal, *coupling;
    Penalty penalty;  /* its l2 term is in `gradient` and `ridge` already */
    int is_matrix;
    double *coef, *gains, *image, *coupled;
} Quadratic;

/* (H d)[v] */
INLINED double hessian_entry(const Quadratic *q, int64_t v)
{
    if (q->is_matrix) return q->image[v];
    if (!q->curvature) return line_dot(q->lines, q->which[v], q->image);
    const double *weight = q->curvature, *score = q->image;
    double sum = 0;
    SUM_ENTRIES(q->lines, q->which[v], reduction(+ : sum), sum += x * weight[i] * score[i]);
    return sum;
}

INLINED void move_coef(const Quadratic *q, int64_t v, double change)
{
    line_add(q->lines, q->which[v], change, q->image);
    *q->coupled += change * q->coupling[v];
}

/* Minimise over each variable of `order` in turn. Returns the decrease. */
VECTORISED(double, sweep_quadratic, (const Quadratic *q, const int64_t *order, int64_t size))
{
    double gain = 0;
    for (int64_t at = 0; at < size; at++) {
        const int64_t v = order[at];
        const double old = q->coef[v];
        if (at + 1 < size) prefetch_line(q->lines, q->which[order[at + 1]]);
        const double slope = q->gradient[v] + q->ridge[v] * (old - q->start[v]) + hessian_entry(q, v)
                             - q->coupling[v] * *q->coupled;
        const double moved = shrink(&q->penalty, v, old, slope, q->diagonal[v]);
        const double change = moved - old;
        gain += q->gains[v] = -l1_rise(&q->penalty, v, old, moved)
                              - change * (slope + q->diagonal[v] * change / 2);
        if (change == 0) continue;
        q->coef[v] = moved;
        move_coef(q, v, change);
    }
    return gain;
}

/* Set the coefficients to target. */
VECTORISED(void, move_quadratic, (const Quadratic *q, const double *target, int64_t size))
{
    for (int64_t v = 0; v < size; v++) {
        if (target[v] == q->coef[v]) continue;
        move_coef(q, v, target[v] - q->coef[v]);
        q->coef[v] = target[v];
    }
}

#endif
