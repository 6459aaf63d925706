/* Passes over the columns of a working set, for any number of classes. */
#ifndef MLSPARSE_WORKING_SET_H
#define MLSPARSE_WORKING_SET_H

#include <float.h>

#include "logistic/_design/products.h"
#include "logistic/_problem/losses.h"

/* Variables bounds[k] to bounds[k + 1] - 1 belong to output k, and variable v has the column
 * which[v], where -1 is the intercept's. The arrays of doubles are by output and sample, but for
 * `weight` and `loss`. `offset` may be NULL, and two classes have no `probability`. */
typedef struct {
    const LineSet *columns;
    const int64_t *which, *bounds, *classes;
    int64_t n_outputs;
    const double *weight, *offset;
    double *score, *loss, *probability, *residual, *curvature;
} Samples;

/* Evaluate the loss at the scores of some rows, and return its sum. */
VECTORISED(double, evaluate_scores, (const Samples *s, int64_t first, int64_t last))
{
    const double *loss = s->loss;
    double sum = 0;
    evaluate_loss(s->score, s->classes, s->weight, s->n_outputs, s->columns->length, first, last,
                  s->loss, s->probability, s->residual, s->curvature);
    SIMD(reduction(+ : sum))
    for (int64_t i = first; i < last; i++) sum += loss[i];
    return sum;
}

/* Some rows of dense columns. If X is stored by rows, they are the lines of the result. */
INLINED LineSet band_of(const LineSet *columns, int64_t top, int64_t height)
{
    LineSet band = *columns;
    band.values = (const char *)band.values + top * band.stride * (band.wide_values ? 8 : 4);
    band.length = height;
    if (runs_across(columns)) {
        band.count = height, band.length = columns->count;
        band.step = columns->stride, band.stride = columns->step;
    }
    return band;
}

/* out += vectors @ columns, over rows first to last - 1. Sparse columns take all their rows at once.
 * Given `coef`, first set the scores and evaluate the loss there, and return it.
 *
 * Dense rows are taken a band at a time, so that the product finds in the cache what the scores have
 * just read. A shorter run than 512 entries of each column wastes much of the memory's speed. Where
 * X is stored by rows they are read whole, and `scratch` has room for one beside the working set. */
VECTORISED(double, pass_over_rows,
           (const Samples *s, const double *coef, const double *vectors, int64_t first,
            int64_t last, double *RESTRICT out, double *RESTRICT scratch))
{
    enum { ROWS = 32 };
    const int by_rows = runs_across(s->columns);
    const int64_t n = s->columns->length, most = s->columns->indices ? n : by_rows ? ROWS : 512;
    const int64_t *which = s->which, *bounds = s->bounds;
    int64_t rows[ROWS];
    double loss = 0, *row = scratch + 1;  /* row[-1] is the intercept's. */
    for (int i = 0; i < ROWS; i++) rows[i] = i;
    for (int64_t top = first; top < last; top += most) {
        const int64_t height = last - top < most ? last - top : most;
        const LineSet band = band_of(s->columns, top, height);
        for (int64_t k = 0; coef && k < s->n_outputs; k++) {
            double *score = s->score + k * n + top;
            if (by_rows) {
                memset(scratch, 0, (band.length + 1) * sizeof(double));
                for (int64_t v = bounds[k]; v < bounds[k + 1]; v++) row[which[v]] = coef[v];
                dot_lines(&band, rows, 0, height, row, score);
                for (int64_t i = 0; i < height; i++) score[i] += row[-1];
            } else {
                memset(score, 0, height * sizeof(double));
                combine_lines(&band, which, bounds[k], bounds[k + 1], coef, score);
            }
            for (int64_t i = 0; s->offset && i < height; i++) score[i] += s->offset[k * n + top + i];
        }
        if (coef) loss += evaluate_scores(s, top, top + height);
        for (int64_t k = 0; k < s->n_outputs; k++) {
            const double *vector = vectors + k * n + top;
            if (by_rows) {
                memset(scratch, 0, (band.length + 1) * sizeof(double));
                combine_lines(&band, rows, 0, height, vector, row);
                for (int64_t i = 0; i < height; i++) row[-1] += vector[i];
            } else {
                dot_lines(&band, which, bounds[k], bounds[k + 1], vector, scratch);
            }
            for (int64_t v = bounds[k]; v < bounds[k + 1]; v++)
                out[v] += by_rows ? row[which[v]] : scratch[v];
        }
    }
    return loss;
}

/* The weighted sum of the samples' odds of being wrong. */
VECTORISED(double, sum_of_odds, (const Samples *s))
{
    const double *residual = s->residual, *curvature = s->curvature;
    const int64_t *classes = s->classes, n = s->columns->length;
    double sum = 0;
    for (int64_t k = 0; k < s->n_outputs; k++, residual += n, curvature += n) {
        const int all = s->n_outputs == 1;
        SIMD(reduction(+ : sum))
        for (int64_t i = 0; i < n; i++) {
            const double odds = residual[i] * (residual[i] / (curvature[i] + DBL_MIN));
            sum += all | (classes[i] == k) ? odds : 0;
        }
    }
    return sum;
}

/* By output, the gradient in the coefficients of `count` dense columns. Returns whether it is all
 * zero but for rounding. */
VECTORISED(int, is_stationary,
           (const Samples *s, const double *columns, int64_t count, double *gradient))
{
    const int64_t n = s->columns->length;
    int stationary = 1;
    for (int64_t a = 0; a < s->n_outputs * count; a++) {
        const double *x = columns + a % count * n, *score = s->score + a / count * n;
        const double *residual = s->residual + a / count * n, *curvature = s->curvature + a / count * n;
        double sum = 0, lost = 0, size = 0;
        for (int64_t top = 0; top < n; top += 128) {  /* Kahan's sum, of short plain ones. */
            const int64_t stop = top + 128 < n ? top + 128 : n;
            double part = 0;
            SIMD(reduction(+ : part, size))
            for (int64_t i = top; i < stop; i++) {
                part += x[i] * residual[i];
                size += fabs(x[i]) * (fabs(residual[i]) + curvature[i] * fabs(score[i]));
            }
            const double next = sum + (part += lost);
            lost = part - (next - sum), sum = next;
        }
        gradient[a] = sum;
        stationary &= fabs(sum) <= 8 * DBL_EPSILON * size;
    }
    return stationary;
}

/* The upper triangle of the Hessian in those coefficients. */
VECTORISED(void, small_hessian,
           (const Samples *s, const double *columns, int64_t count, double *hessian))
{
    const int64_t n = s->columns->length, size = s->n_outputs * count;
    const double *h = s->curvature, *p = s->probability, *weight = s->weight;
    for (int64_t a = 0; a < size; a++)
        for (int64_t b = a; b < size; b++) {
            const double *x = columns + a % count * n, *y = columns + b % count * n;
            const int64_t k = a / count * n, l = b / count * n;
            double sum = 0;
            SIMD(reduction(+ : sum))
            for (int64_t i = 0; i < n; i++)
                sum += x[i] * y[i] * (k == l ? h[k + i] : -weight[i] * p[k + i] * p[l + i]);
            hessian[a * size + b] = sum;
        }
}

#endif
