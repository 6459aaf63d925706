/* The log loss, in arithmetic that vectorises. Scores are by output and sample. */
#ifndef MLSPARSE_LOSSES_H
#define MLSPARSE_LOSSES_H

#include "dispatch.h"
#include "logistic/_design/sizes.h"

/* exp(-size) for size >= 0, to rounding, in a form that vectorises as the library's does not. */
INLINED double decay(double size)
{
    const double rounder = 6755399441055744.0;  /* 1.5 * 2^52: adding it rounds to an integer */
    const double power = size < 708 ? -size : -708;
    const double rounded = power * 1.4426950408889634 + rounder, twos = rounded - rounder;
    const double r = power - twos * 6.93147180369123816490e-01 - twos * 1.90821492927058770002e-10;
    const double tail = 1 / 5040. + r * (1 / 40320. + r * (1 / 362880. + r * (1 / 3628800.
                        + r * (1 / 39916800. + r * (1 / 479001600.)))));
    const double series = 1 + r * (1 + r * (1 / 2. + r * (1 / 6. + r * (1 / 24. + r * (1 / 120.
                          + r * (1 / 720. + r * tail))))));
    uint64_t bits;
    double scale;
    memcpy(&bits, &rounded, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&scale, &bits, sizeof scale);
    return size < 708 ? series * scale : 0;
}

/* log(1 + odds) for odds from 0 to 1, to rounding: the series of 2 atanh(odds / (2 + odds)). */
INLINED double log_one_plus(double odds)
{
    const double s = odds / (2 + odds), q = s * s, r = q * q;
    const double even = 1 + r * (1 / 5. + r * (1 / 9. + r * (1 / 13. + r * (1 / 17. + r * (1 / 21.
                        + r * (1 / 25. + r * (1 / 29.)))))));
    const double odd = 1 / 3. + r * (1 / 7. + r * (1 / 11. + r * (1 / 15. + r * (1 / 19.
                       + r * (1 / 23. + r * (1 / 27. + r * (1 / 31.)))))));
    return 2 * s * (even + q * odd);
}

/* A sample's two-class loss, weight * log(1 + exp(-sign * score)), and its two derivatives. */
INLINED double logit_terms(double sign, double weight, double score, double *residual,
                           double *curvature)
{
    const double margin = sign * score, odds = decay(fabs(margin)), likelier = 1 / (1 + odds);
    *residual = -sign * weight * (margin > 0 ? odds : 1) * likelier;
    *curvature = weight * odds * likelier * likelier;
    return weight * (log_one_plus(odds) - (margin > 0 ? 0 : margin));
}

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

/* The loss of samples first to last - 1, and its derivatives. Two classes have one output, and no
 * `probability`. */
VECTORISED(void, evaluate_loss,
           (const double *scores, const int64_t *classes, const double *weight, int64_t n_outputs,
            int64_t n_samples, int64_t first, int64_t last, double *RESTRICT loss,
            double *RESTRICT probability, double *RESTRICT residual, double *RESTRICT curvature))
{
    if (n_outputs == 1) {
        SIMD()
        for (int64_t i = first; i < last; i++)
            loss[i] = logit_terms(classes[i] ? 1 : -1, weight[i], scores[i], residual + i, curvature + i);
    } else for (int64_t top = first; top < last; top += BAND)
        evaluate_softmax(scores, classes, weight, n_outputs, n_samples, top,
                         last - top < BAND ? last - top : BAND, loss, probability, residual, curvature);
}

#endif
