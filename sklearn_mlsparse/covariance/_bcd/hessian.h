/* Inner loops of a block's Hessian product. */
#ifndef TYPED_BODY
#define TYPED_BODY "hessian.h"
#include "typed.h"
#define spread_strip(out, ...) BY_TYPE(spread_strip, out)(out, __VA_ARGS__)
#define cross_products(V, ...) BY_TYPE(cross_products, V)(V, __VA_ARGS__)
#else
#include "lanes.h"

/* out[l, j] = sum_e value[e] * matrix[index[e], l], over the entries e of column j. */
VECTORISED(void, TYPED(spread_strip),
           (REAL *RESTRICT out, ptrdiff_t out_stride, ptrdiff_t n_columns, const int64_t *starts,
            const int32_t *index, const REAL *value, const REAL *matrix, ptrdiff_t stride))
{
    for (ptrdiff_t first = 0; first < out_stride; first += LANES) {
        REAL tile[LANES][LANES];
        for (ptrdiff_t k = 0; k < LANES; k++) {
            ptrdiff_t j = first + k < n_columns ? first + k : 0;
            ptrdiff_t count = first + k < n_columns ? starts[j + 1] - starts[j] : 0;
            TYPED(sparse_row)(tile[k], count, index + starts[j], value + starts[j], matrix, stride);
        }
        for (int l = 0; l < LANES; l++)
            for (int k = 0; k < LANES; k++) out[l * out_stride + first + k] = tile[k][l];
    }
}

/* out[e] = V[i] . W[j] + W[i] . V[j], for i = index[e]. */
VECTORISED(void, TYPED(cross_products),
           (const REAL *V, const REAL *W, ptrdiff_t width, ptrdiff_t j,
            ptrdiff_t count, const int32_t *index, double *out))
{
    const REAL *Vj = V + j * width, *Wj = W + j * width;
    for (ptrdiff_t e = 0; e < count; e++) {
        const REAL *Vi = V + index[e] * width, *Wi = W + index[e] * width;
        REAL sum = 0;
        SIMD(reduction(+ : sum))
        for (ptrdiff_t k = 0; k < width; k++) sum += Vi[k] * Wj[k] + Wi[k] * Vj[k];
        out[e] = sum;
    }
}

#endif
