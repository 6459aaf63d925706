/* Run-time choice of vector instructions.
 *
 * A function marked VECTORISED is compiled for AVX-512, for AVX2 with FMA and for the baseline,
 * and the loader binds the best one that the processor has. setup.py defines MLSPARSE_DISPATCH
 * where the compiler and the platform can do that. Helpers marked INLINED are compiled into each
 * copy of their caller.
 */
#ifndef MLSPARSE_DISPATCH_H
#define MLSPARSE_DISPATCH_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(MLSPARSE_DISPATCH)
#define VECTORISED \
    __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"), unused)) static
#else
#define VECTORISED static inline
#endif

#if defined(_MSC_VER)
#define INLINED static __forceinline
#define RESTRICT __restrict
#define SIMD(clauses)
#define PREFETCH(address)
#else
#define INLINED static inline __attribute__((always_inline))
#define RESTRICT __restrict__
#define MLSPARSE_PRAGMA(text) _Pragma(#text)
/* Permits the reordering of a sum that vectorising it needs, in this loop alone. */
#define SIMD(clauses) MLSPARSE_PRAGMA(omp simd clauses)
#define PREFETCH(address) __builtin_prefetch(address)
#endif

#endif
