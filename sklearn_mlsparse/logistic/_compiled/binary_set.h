/* Passes over the columns of a working set. Each does the rows first to last - 1, so that the
 * caller can share the rows among threads. Sparse columns must be given all the rows at once. */
#ifndef MLSPARSE_BINARY_SET_H
#define MLSPARSE_BINARY_SET_H

#include <float.h>

#include "logistic/_design/products.h"
#include "logistic/_problem/logit.h"
#include "samples.h"

/* A model's non-zero coefficients. Where X is stored by rows, `spread` has one for every column. */
typedef struct {
    const int64_t *which;
    const double *coef, *spread;
    int64_t size;
} Support;

/* Dense rows are taken a band at a time, so that the gradient finds in the cache what the scores
 * have just read. A shorter run than 512 entries of each column wastes much of the memory's speed.
 * Whole rows are contiguous anyway, and longer than those of a working set. */
INLINED int64_t band_height(const Samples *s)
{
    if (s->columns->indices) return s->columns->length;
    return runs_across(s->columns) ? 32 : 512;
}

/* Some rows of the columns. If X is stored by rows, they are the lines of the result. */
INLINED LineSet band_of(const LineSet *columns, int64_t top, int64_t height)
{
    LineSet band = *columns;
    if (columns->indices) return band;
    band.values = (const char *)band.values + top * band.stride * (band.wide_values ? 8 : 4);
    band.length = height;
    if (runs_across(columns)) {
        band.count = height, band.length = columns->count;
        band.step = columns->stride, band.stride = columns->step;
    }
    return band;
}

/* Evaluate the loss at the scores. Returns its sum. */
VECTORISED(double, evaluate_scores, (const Samples *s, int64_t top, int64_t height))
{
    const double *loss = s->loss + top;
    double sum = 0;
    evaluate_logit(s->sign + top, s->weight + top, s->score + top, height, s->loss + top,
                   s->residual + top, s->curvature + top);
    SIMD(reduction(+ : sum))
    for (int64_t i = 0; i < height; i++) sum += loss[i];
    return sum;
}

/* out = vector @ columns. Given a `model`, first set the scores and evaluate the loss there, and
 * return it. `scratch` has room for the working set, and for a row if X is stored by rows. */
VECTORISED(double, pass_over_rows,
           (const Samples *s, const Support *model, const double *vector, int64_t first,
            int64_t last, double *RESTRICT out, double *RESTRICT scratch))
{
    const int by_rows = runs_across(s->columns);
    const int64_t most = band_height(s);
    double loss = 0;
    memset(out, 0, s->size * sizeof(double));
    for (int64_t top = first; top < last; top += most) {
        const int64_t height = last - top < most ? last - top : most;
        const LineSet band = band_of(s->columns, top, height);
        if (model) {
            double *score = s->score + top;
            if (by_rows) {
                dot_lines(&band, NULL, 0, height, model->spread, 1, score, 0);
                if (model->size && model->which[model->size - 1] < 0)
                    for (int64_t i = 0; i < height; i++) score[i] += model->coef[model->size - 1];
            } else {
                combine_lines(&band, model->which, 0, model->size, model->coef, 1, 0, score, 0);
            }
            if (s->offset)
                for (int64_t i = 0; i < height; i++) score[i] += s->offset[top + i];
            loss += evaluate_scores(s, top, height);
        }
        if (by_rows) {
            double sum = 0;
            combine_lines(&band, NULL, 0, height, vector + top, 1, 0, scratch, 0);
            for (int64_t i = 0; i < height; i++) sum += vector[top + i];
            for (int64_t v = 0; v < s->size; v++) out[v] += s->which[v] < 0 ? sum : scratch[s->which[v]];
        } else {
            dot_lines(&band, s->which, 0, s->size, vector + top, 1, scratch, 0);
            for (int64_t v = 0; v < s->size; v++) out[v] += scratch[v];
        }
    }
    return loss;
}

/* The two halves of that pass, for threads that share sparse columns: the scores from some of a
 * model's variables, and the products with some of the columns. */
static inline void partial_scores(const Samples *s, const Support *model, int64_t first,
                                  int64_t last, double *out)
{
    combine_lines(s->columns, model->which, first, last, model->coef, 1, 0, out, 0);
}

static inline void partial_products(const Samples *s, const double *vector, int64_t first,
                                    int64_t last, double *out)
{
    dot_lines(s->columns, s->which, first, last, vector, 1, out, 0);
}

/* Where part `part` of `n_parts` starts, if these columns are shared out by their entries. */
static inline int64_t start_of_part(const LineSet *columns, const int64_t *which, int64_t size,
                                    int part, int n_parts)
{
    int64_t total = 0, passed = 0, at = 0;
    if (part == n_parts) return size;
    for (int64_t v = 0; v < size; v++) total += line_entries(columns, which[v]);
    while (at < size && passed < total / n_parts * part) passed += line_entries(columns, which[at++]);
    return at;
}

/* The weighted sum of the samples' odds of being wrong. */
VECTORISED(double, sum_of_odds, (const Samples *s))
{
    const double *residual = s->residual, *curvature = s->curvature;
    const int64_t length = s->columns->length;
    double sum = 0;
    SIMD(reduction(+ : sum))
    for (int64_t i = 0; i < length; i++) sum += residual[i] * (residual[i] / (curvature[i] + DBL_MIN));
    return sum;
}

/* The gradient in the coefficients of `count` dense columns. Returns whether it is all zero but
 * for rounding. */
VECTORISED(int, is_stationary,
           (const Samples *s, const double *columns, int64_t count, double *gradient))
{
    const double *residual = s->residual, *curvature = s->curvature, *score = s->score;
    const int64_t length = s->columns->length;
    int stationary = 1;
    for (int64_t a = 0; a < count; a++) {
        const double *x = columns + a * length;
        double sum = 0, lost = 0, size = 0;
        for (int64_t top = 0; top < length; top += 128) {  /* Kahan's sum, of short plain ones. */
            const int64_t stop = top + 128 < length ? top + 128 : length;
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
    const double *curvature = s->curvature;
    const int64_t length = s->columns->length;
    for (int64_t a = 0; a < count; a++)
        for (int64_t b = a; b < count; b++) {
            const double *x = columns + a * length, *y = columns + b * length;
            double sum = 0;
            SIMD(reduction(+ : sum))
            for (int64_t i = 0; i < length; i++) sum += x[i] * y[i] * curvature[i];
            hessian[a * count + b] = sum;
        }
}

#endif
