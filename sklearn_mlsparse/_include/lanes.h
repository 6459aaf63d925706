/* Sparse products with LANES right-hand sides side by side. Include it from a typed body. */
#define LANES 16

/* Left to itself, GCC vectorises a sparse product across the entries and not the lanes. */
#if defined(__GNUC__)
typedef REAL TYPED(Vector) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
#else
typedef REAL TYPED(Vector);
#endif

/* sum = sum_k value[k] * block[index[k], :LANES]. Two partial sums hide the latency of an add. */
INLINED void TYPED(sparse_row)(REAL *RESTRICT sum, ptrdiff_t count, const int32_t *RESTRICT index,
                               const REAL *RESTRICT value, const REAL *block, ptrdiff_t stride)
{
    typedef TYPED(Vector) Vector;
    enum { PARTS = LANES * sizeof(REAL) / sizeof(Vector) };
    Vector even[PARTS], odd[PARTS], zero = {0};
    ptrdiff_t k = 0;
    for (int part = 0; part < PARTS; part++) even[part] = odd[part] = zero;
    for (; k + 1 < count; k += 2) {
        const Vector *first = (const Vector *)(block + index[k] * stride);
        const Vector *second = (const Vector *)(block + index[k + 1] * stride);
        for (int part = 0; part < PARTS; part++) {
            even[part] += value[k] * first[part];
            odd[part] += value[k + 1] * second[part];
        }
    }
    if (k < count) {
        const Vector *last = (const Vector *)(block + index[k] * stride);
        for (int part = 0; part < PARTS; part++) even[part] += value[k] * last[part];
    }
    for (int part = 0; part < PARTS; part++) ((Vector *)sum)[part] = even[part] + odd[part];
}
