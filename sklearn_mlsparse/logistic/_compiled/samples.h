/* The columns of a working set, and what is known of each sample at one model. */
#ifndef MLSPARSE_SAMPLES_H
#define MLSPARSE_SAMPLES_H

#include "logistic/_design/lines.h"

typedef struct {
    const LineSet *columns;
    const int64_t *which;  /* -1 stands for the intercept's column of ones, and comes last */
    int64_t size;
    const double *sign, *weight, *offset;  /* by sample; `offset` may be NULL */
    double *score, *loss, *residual, *curvature;
} Samples;

#endif
