/* What GCC, Clang and MSVC each spell in their own way. */
#ifndef MLSPARSE_COMPILER_H
#define MLSPARSE_COMPILER_H

#if defined(_MSC_VER)

#include <intrin.h>

#define INLINED static __forceinline
#define NOT_INLINED __declspec(noinline)
#define UNUSED
#define RESTRICT __restrict
/* MSVC's own `omp simd` would turn on fast maths, which the loss's exp() does not survive. */
#define SIMD(clauses)
#if defined(_M_X64)
#define PREFETCH(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#else
#define PREFETCH(address)
#endif

/* The C runtime calls each pointer in this section. The linker must be told to keep it. */
#pragma section(".CRT$XCU", read)
#define AT_LOAD_(name)                                                  \
    static void name(void);                                             \
    __declspec(allocate(".CRT$XCU")) void (*const name##_entry)(void) = name; \
    __pragma(comment(linker, "/include:" SYMBOL_PREFIX #name "_entry")) \
    static void name(void)
#if defined(_M_IX86)
#define SYMBOL_PREFIX "_"
#else
#define SYMBOL_PREFIX ""
#endif

#else

#define INLINED static inline __attribute__((always_inline))
#define NOT_INLINED __attribute__((noinline))
#define UNUSED __attribute__((unused))
#define RESTRICT __restrict__
#define PRAGMA(text) _Pragma(#text)
/* Permits the reordering of a sum that vectorising it needs, in this loop alone. */
#define SIMD(clauses) PRAGMA(omp simd clauses)
#define PREFETCH(address) __builtin_prefetch(address)
#define AT_LOAD_(name) __attribute__((constructor)) static void name(void)

#endif

/* Begins a function that runs when its module is loaded. */
#define AT_LOAD(name) AT_LOAD_(name)

/* Shared among a module's source files, and not exported from the module. */
#if defined(_WIN32)
#define HIDDEN
#else
#define HIDDEN __attribute__((visibility("hidden")))
#endif

#if defined(__GNUC__) && !defined(__clang__)
#define LOOPS_AS_WRITTEN __attribute__((optimize("no-tree-loop-vectorize", "no-tree-ter")))
#else
#define LOOPS_AS_WRITTEN
#endif

#endif
