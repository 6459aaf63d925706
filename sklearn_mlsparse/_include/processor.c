/* Which instruction sets may be used. This file is compiled for the baseline.
 *
 * Each test covers every extension that the set's flags in setup.py let a compiler use.
 */
#include <stdlib.h>

#include "dispatch.h"

#if defined(__x86_64__) || defined(_M_X64)

static const char *const SETS[] = {"baseline", "avx2", "avx512", NULL};

enum { EAX, EBX, ECX, EDX };

#if defined(_MSC_VER)
#include <immintrin.h>

static uint32_t cpuid(int leaf, int word)
{
    int words[4];
    __cpuidex(words, leaf, 0);
    return (uint32_t)words[word];
}

static uint32_t saved_registers(void) { return (uint32_t)_xgetbv(0); }
#else
#include <cpuid.h>

static uint32_t cpuid(int leaf, int word)
{
    uint32_t words[4];
    __cpuid_count(leaf, 0, words[EAX], words[EBX], words[ECX], words[EDX]);
    return words[word];
}

static uint32_t saved_registers(void)
{
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

static int has_all(uint32_t bits, uint32_t wanted) { return (bits & wanted) == wanted; }

/* A set needs the processor's instructions, and a system that saves its registers. */
static int best_set(void)
{
    const uint32_t fma = 1u << 12, movbe = 1u << 22, xgetbv = 1u << 27, avx = 1u << 28;
    const uint32_t bmi1 = 1u << 3, avx2 = 1u << 5, bmi2 = 1u << 8;
    const uint32_t f = 1u << 16, dq = 1u << 17, cd = 1u << 28, bw = 1u << 30, vl = 1u << 31;
    const uint32_t ymm = 0x06, zmm = 0xe0;
    if (cpuid(0, EAX) < 7 || !has_all(cpuid(1, ECX), fma | movbe | xgetbv | avx)) return 0;
    const uint32_t features = cpuid(7, EBX), saved = saved_registers();
    if (!has_all(features, bmi1 | avx2 | bmi2) || !has_all(saved, ymm)) return 0;
    return has_all(features, f | dq | cd | bw | vl) && has_all(saved, zmm) ? 2 : 1;
}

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
