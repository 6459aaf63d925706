/* The multinomial log loss. Arrays of scores and their derivatives are by class and sample. */
#ifndef MLSPARSE_SOFTMAX_H
#define MLSPARSE_SOFTMAX_H

#include "logistic/_design/sizes.h"
#include "logit.h"

/* The loss of samples top to top + count - 1, for a count of at most BAND, and its
 * derivatives. The other classes' share is summed apart from the sample's own, so that a sample
 * classified with near certainty keeps its relative accuracy. */
VECTORISED(void, evaluate_softmax,
           (const double *scores, const int64_t *classes, const double *weight, int64_t n_classes,
            int64_t n_samples, int64_t top, int64_t count, double *RESTRICT loss,
            double *RESTRICT probability, double *RESTRICT residual, double *RESTRICT curvature))
{
    const int64_t end = n_classes * n_samples;
    double largest[BAND], others[BAND], inverse[BAND];
    classes += top, weight += top, loss += top;
    for (int64_t i = 0; i < count; i++) largest[i] = scores[top + i], others[i] = 0;
    for (int64_t row = top; row < end; row += n_samples) {
        SIMD()
        for (int64_t i = 0; i < count; i++)
            largest[i] = scores[row + i] > largest[i] ? scores[row + i] : largest[i];
    }
    for (int64_t k = 0, row = top; k < n_classes; k++, row += n_samples) {
        SIMD()
        for (int64_t i = 0; i < count; i++) {
            const double gap = largest[i] - scores[row + i];
            const double odds = gap == gap ? decay(gap) : gap;  /* NaN must reach the loss. */
            probability[row + i] = odds;
            others[i] += classes[i] == k ? 0 : odds;
        }
    }
    for (int64_t i = 0; i < count; i++) {
        const int64_t own = classes[i] * n_samples + top + i;
        loss[i] = weight[i] * (largest[i] - scores[own] + log1p(others[i] + (probability[own] - 1)));
        inverse[i] = 1 / (probability[own] + others[i]);
    }
    for (int64_t row = top; row < end; row += n_samples) {
        SIMD()
        for (int64_t i = 0; i < count; i++) {
            const double p = probability[row + i] * inverse[i];
            probability[row + i] = p;
            residual[row + i] = weight[i] * p;
            curvature[row + i] = weight[i] * p * (1 - p);
        }
    }
    for (int64_t i = 0; i < count; i++) {
        const int64_t own = classes[i] * n_samples + top + i;
        residual[own] = -weight[i] * (others[i] * inverse[i]);
        curvature[own] = -residual[own] * probability[own];
    }
}

/* The variance of each of these samples' `change` under its `probability`. */
VECTORISED(void, score_variances,
           (const double *probability, const double *change, int64_t n_classes, int64_t n_samples,
            int64_t top, int64_t count, double *RESTRICT variance))
{
    const int64_t end = n_classes * n_samples;
    double mean[BAND];
    variance += top;
    for (int64_t i = 0; i < count; i++) mean[i] = variance[i] = 0;
    for (int64_t row = top; row < end; row += n_samples)
        for (int64_t i = 0; i < count; i++) mean[i] += probability[row + i] * change[row + i];
    for (int64_t row = top; row < end; row += n_samples)
        for (int64_t i = 0; i < count; i++) {
            const double centred = change[row + i] - mean[i];
            variance[i] += probability[row + i] * centred * centred;
        }
}

#endif
