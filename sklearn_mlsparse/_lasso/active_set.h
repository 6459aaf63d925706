/* The active-set method for a quadratic with an L1 penalty, on a Cholesky factor.
 *
 * A face is a set of variables, each with a fixed sign. The objective is a plain quadratic there,
 * so one solve with the factor of its Hessian gives the minimiser. A variable that reaches zero on
 * the way leaves the face, and the factor is updated rather than made again.
 */
#ifndef MLSPARSE_ACTIVE_SET_H
#define MLSPARSE_ACTIVE_SET_H

#include "dispatch.h"

typedef struct {
    ptrdiff_t size;        /* variables on the face */
    ptrdiff_t stride;      /* entries between the factor's rows */
    ptrdiff_t *variables;  /* in the factor's order */
    double *factor;        /* upper triangular U, by rows, with U'U the Hessian on the face */
    double *step;          /* scratch, in the factor's order */
} Face;

/* A minimisation on a face. Its arrays are indexed by variable. */
typedef struct {
    const double *slope;          /* the smooth part's negative gradient, where the walk began */
    const double *l1;             /* a variable with none may cross zero */
    const double *lower, *upper;  /* bounds on coef, or both NULL */
    double *coef;
    double *sign;                 /* set to 0 when a variable leaves the face */
    double *moved;                /* accumulates the change in coef */
    double remaining;             /* the share of the face's first gradient that is left: from 1 */
} FaceWalk;

INLINED void add_multiple(ptrdiff_t n, double a, const double *RESTRICT x, double *RESTRICT y)
{
    SIMD()
    for (ptrdiff_t i = 0; i < n; i++) y[i] += a * x[i];
}

/* x = U^-T x */
VECTORISED(void, solve_transposed,
           (ptrdiff_t size, ptrdiff_t stride, const double *upper, double *x))
{
    for (ptrdiff_t i = 0; i < size; i++) {
        const double *row = upper + i * stride;
        if (x[i] == 0) continue;
        x[i] /= row[i];
        add_multiple(size - i - 1, -x[i], row + i + 1, x + i + 1);
    }
}

/* x = U^-1 x */
VECTORISED(void, solve_upper, (ptrdiff_t size, ptrdiff_t stride, const double *upper, double *x))
{
    for (ptrdiff_t i = size - 1; i >= 0; i--) {
        const double *row = upper + i * stride;
        double sum = 0;
        SIMD(reduction(+ : sum))
        for (ptrdiff_t k = i + 1; k < size; k++) sum += row[k] * x[k];
        x[i] = (x[i] - sum) / row[i];
    }
}

/* Add a variable, given its row of the Hessian. Returns 0, and changes nothing, if the Hessian
 * would not be positive definite. */
static inline int join_face(Face *face, ptrdiff_t variable, const double *row)
{
    const ptrdiff_t last = face->size;
    double pivot = row[variable];
    for (ptrdiff_t k = 0; k < last; k++) face->step[k] = row[face->variables[k]];
    solve_transposed(last, face->stride, face->factor, face->step);
    for (ptrdiff_t k = 0; k < last; k++) {
        face->factor[k * face->stride + last] = face->step[k];
        pivot -= face->step[k] * face->step[k];
    }
    if (!(pivot > 0)) return 0;
    face->factor[last * face->stride + last] = sqrt(pivot);
    face->variables[face->size++] = variable;
    return 1;
}

/* Remove the variable at place `gone`: drop its column, and rotate U back to a triangle. */
VECTORISED(void, leave_face, (Face *face, ptrdiff_t gone))
{
    const ptrdiff_t last = --face->size, stride = face->stride;
    for (ptrdiff_t i = 0; i <= gone; i++) {
        double *row = face->factor + i * stride + gone;
        memmove(row, row + 1, (last - gone) * sizeof(double));
    }
    for (ptrdiff_t i = gone; i < last; i++) {
        double *RESTRICT top = face->factor + i * stride, *RESTRICT bottom = top + stride;
        double norm = sqrt(top[i] * top[i] + bottom[i + 1] * bottom[i + 1]);
        double c = top[i] / norm, s = bottom[i + 1] / norm;
        SIMD()
        for (ptrdiff_t k = i; k < last; k++) {
            double above = top[k], below = bottom[k + 1];
            top[k] = c * above + s * below;
            bottom[k] = c * below - s * above;
        }
        face->variables[i] = face->variables[i + 1];
    }
}

/* Step towards the minimiser on the face. Returns 1 if a variable reached zero or a bound first
 * and left the face, so that another step is due. Each costs about size^2 multiplications, and the
 * caller can look for Ctrl-C between them. */
static inline int step_on_face(Face *face, FaceWalk *walk)
{
    double *step = face->step, length = 1, stop = 0;
    ptrdiff_t blocking = -1;
    for (ptrdiff_t k = 0; k < face->size; k++) {
        const ptrdiff_t v = face->variables[k];
        step[k] = walk->remaining * (walk->slope[v] - walk->sign[v] * walk->l1[v]);
    }
    solve_transposed(face->size, face->stride, face->factor, step);
    solve_upper(face->size, face->stride, face->factor, step);
    for (ptrdiff_t k = 0; k < face->size; k++) {
        const ptrdiff_t v = face->variables[k];
        const int to_zero = step[k] * walk->sign[v] < 0 && walk->l1[v] > 0;
        if (!to_zero && !(walk->lower && step[k] != 0)) continue;
        const double limit = to_zero ? 0 : step[k] < 0 ? walk->lower[v] : walk->upper[v];
        const double ratio = (limit - walk->coef[v]) / step[k];
        if (ratio < length && length > 0) length = ratio > 0 ? ratio : 0, blocking = k, stop = limit;
    }
    for (ptrdiff_t k = 0; k < face->size; k++) {
        const ptrdiff_t v = face->variables[k];
        walk->coef[v] += length * step[k];
        walk->moved[v] += length * step[k];
    }
    walk->remaining *= 1 - length;  /* On the face the gradient shrinks in proportion. */
    if (blocking < 0) return 0;
    walk->coef[face->variables[blocking]] = stop;
    walk->sign[face->variables[blocking]] = 0;
    leave_face(face, blocking);
    return 1;
}

#endif
