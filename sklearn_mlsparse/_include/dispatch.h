/* Functions that are compiled once for each instruction set, and chosen among at import.
 *
 * To add one, write it in a header as
 *
 *     VECTORISED(double, total, (const double *x, ptrdiff_t size))
 *     {
 *         ...
 *     }
 *
 * and call total(x, size) from C or Cython like any other function. A header that another one
 * includes needs an include guard. Helpers marked INLINED are compiled into each copy of a caller.
 *
 * setup.py finds these headers. For each instruction set it compiles a small source file that
 * defines INSTRUCTION_SET and includes the header, which gives total_baseline, total_avx2 and so
 * on. In a Cython module, `total` is a pointer that is set to the best copy when the module loads.
 */
#ifndef MLSPARSE_DISPATCH_H
#define MLSPARSE_DISPATCH_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "compiler.h"

/* The instruction sets of this build besides the baseline, from the least capable to the most. */
#if defined(MLSPARSE_HAS_avx512)
#define FOR_EXTRA_SETS(action, ...) action(avx2, __VA_ARGS__) action(avx512, __VA_ARGS__)
#elif defined(MLSPARSE_HAS_avx2)
#define FOR_EXTRA_SETS(action, ...) action(avx2, __VA_ARGS__)
#elif defined(MLSPARSE_HAS_dotprod)
#define FOR_EXTRA_SETS(action, ...) action(dotprod, __VA_ARGS__)
#else
#define FOR_EXTRA_SETS(action, ...)
#endif

/* Whether the processor has this set, and MLSPARSE_INSTRUCTION_SET allows it. See processor.c. */
HIDDEN int may_use_set(const char *name);

/* The second macro of each pair lets its arguments expand first. */
#define PASTE_(name, suffix) name##_##suffix
#define PASTE(name, suffix) PASTE_(name, suffix)
#define QUOTE_(word) #word
#define QUOTE(word) QUOTE_(word)

#define DECLARE_COPY(set, type, name, parameters) HIDDEN type PASTE(name, set) parameters;

/* Two ways to begin the body that follows VECTORISED. Nothing calls a skipped one, so the compiler
 * checks it and drops it. */
#define SKIPPED_BODY(attributes, type, name, parameters) \
    UNUSED static inline type PASTE(name, skipped) parameters
#define COMPILED_BODY(attributes, type, name, parameters) \
    attributes NOT_INLINED type PASTE(name, INSTRUCTION_SET) parameters
/* setup.py's source files redefine this for their own header, once they have read the others. */
#define BODY SKIPPED_BODY

#if defined(INSTRUCTION_SET)
/* One copy calls another of the same set directly. */
#define BIND(type, name, parameters)                      \
    DECLARE_COPY(INSTRUCTION_SET, type, name, parameters) \
    UNUSED static type (*const name) parameters = PASTE(name, INSTRUCTION_SET);
#else
#define PREFER_COPY(set, name) if (may_use_set(#set)) name = PASTE(name, set);
#define BIND(type, name, parameters)                               \
    DECLARE_COPY(baseline, type, name, parameters)                 \
    FOR_EXTRA_SETS(DECLARE_COPY, type, name, parameters)           \
    UNUSED static type (*name) parameters = PASTE(name, baseline); \
    AT_LOAD(PASTE(name, bind)) { FOR_EXTRA_SETS(PREFER_COPY, name) }
#endif

#define VECTORISED(type, name, parameters) \
    BIND(type, name, parameters) BODY(, type, name, parameters)

/* For loops that are vectorised by hand, which the compiler should leave alone. They still get a
 * copy for each instruction set, because a call from AVX code into SSE code stalls the processor. */
#define UNVECTORISED(type, name, parameters) \
    BIND(type, name, parameters) BODY(LOOPS_AS_WRITTEN, type, name, parameters)

#endif
