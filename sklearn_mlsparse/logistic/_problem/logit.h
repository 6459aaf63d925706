/* The two-class log loss, in arithmetic that vectorises. */
#ifndef MLSPARSE_LOGIT_H
#define MLSPARSE_LOGIT_H

#include "dispatch.h"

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

/* The loss of each sample, weight * log(1 + exp(-sign * score)), and its two derivatives. */
VECTORISED(void, evaluate_logit,
           (const double *sign, const double *weight, const double *score, int64_t size,
            double *RESTRICT loss, double *RESTRICT residual, double *RESTRICT curvature))
{
    SIMD()
    for (int64_t i = 0; i < size; i++) {
        const double margin = sign[i] * score[i];
        const double odds = decay(fabs(margin)), likelier = 1 / (1 + odds);
        loss[i] = weight[i] * (log_one_plus(odds) - (margin > 0 ? 0 : margin));
        residual[i] = -sign[i] * weight[i] * (margin > 0 ? odds : 1) * likelier;
        curvature[i] = weight[i] * odds * likelier * likelier;
    }
}

#endif
