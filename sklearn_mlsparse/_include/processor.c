/* Which instruction sets may be used. This file is compiled for the baseline.
 *
 * Each test covers every extension that the set's flags in setup.py let a compiler use.
 */
#include <stdlib.h>

#include "dispatch.h"

#if defined(__x86_64__) || defined(_M_X64)

static const char *const SETS[] = {"baseline", "avx2", "avx512", NULL};

#if defined(_MSC_VER)
#include <immintrin.h>
#define HAS_ALL(bits, wanted) (((uint32_t)(bits) & (wanted)) == (wanted))

/* A set needs the processor's instructions, and a system that saves its registers. */
static int best_set(void)
{
    enum { EAX, EBX, ECX };
    const uint32_t fma = 1u << 12, movbe = 1u << 22, xgetbv = 1u << 27, avx = 1u << 28;
    const uint32_t bmi1 = 1u << 3, avx2 = 1u << 5, bmi2 = 1u << 8, ymm = 0x06, zmm = 0xe0;
    const uint32_t f = 1u << 16, dq = 1u << 17, cd = 1u << 28, bw = 1u << 30, vl = 1u << 31;
    int leaves[8][4];
    for (int leaf = 0; leaf < 8; leaf++) __cpuidex(leaves[leaf], leaf, 0);
    if (leaves[0][EAX] < 7 || !HAS_ALL(leaves[1][ECX], fma | movbe | xgetbv | avx)) return 0;
    if (!HAS_ALL(leaves[7][EBX], bmi1 | avx2 | bmi2) || !HAS_ALL(_xgetbv(0), ymm)) return 0;
    return 1 + (HAS_ALL(leaves[7][EBX], f | dq | cd | bw | vl) && HAS_ALL(_xgetbv(0), zmm));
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
