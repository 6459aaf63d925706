/* Which instruction sets may be used. This file is compiled for the baseline.
 *
 * Each test covers every extension that the set's flags in setup.py let a compiler use.
 */
#include <stdlib.h>

#include "dispatch.h"

#if defined(__x86_64__) || defined(_M_X64)

static const char *const SETS[] = {"baseline", "avx2", "avx512", NULL};

#if defined(_MSC_VER)
#include <isa_availability.h>
extern int __isa_available; /* The C runtime sets it before any module's own code runs. */

static int best_set(void)
{
    return (__isa_available >= __ISA_AVAILABLE_AVX2) + (__isa_available >= __ISA_AVAILABLE_AVX512);
}
#else
#define HAS __builtin_cpu_supports /* It also asks whether the system saves the registers. */

static int best_set(void)
{
    __builtin_cpu_init();
    if (!(HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2"))) return 0;
    return 1 + (HAS("avx512f") && HAS("avx512cd") && HAS("avx512bw") && HAS("avx512dq")
                && HAS("avx512vl"));
}
#endif

#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>

static const char *const SETS[] = {"baseline", "dotprod", NULL};

static int best_set(void)
{
    const unsigned long asimddp = 1ul << 20;
    return (getauxval(AT_HWCAP) & asimddp) != 0;
}

#elif defined(__aarch64__) && defined(__APPLE__)

static const char *const SETS[] = {"baseline", "dotprod", NULL};

static int best_set(void) { return 1; } /* Every ARM Mac has the dot product. */

#else

static const char *const SETS[] = {"baseline", NULL};

static int best_set(void) { return 0; }

#endif

static int position_of(const char *name)
{
    for (int at = 0; name && SETS[at]; at++)
        if (strcmp(name, SETS[at]) == 0) return at;
    return -1;
}

/* It is first called while the module loads, so no other thread can be reading `allowed`. */
int may_use_set(const char *name)
{
    static int allowed = -1;
    if (allowed < 0) {
        const int best = best_set(), cap = position_of(getenv("MLSPARSE_INSTRUCTION_SET"));
        allowed = 0 <= cap && cap < best ? cap : best;
    }
    const int position = position_of(name);
    return 0 <= position && position <= allowed;
}
