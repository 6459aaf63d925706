/* Dispatched like any kernel, so that it names the copies that really run. */
#include "dispatch.h"

VECTORISED(const char *, set_in_use, (void))
{
    return QUOTE(INSTRUCTION_SET);
}

#define LIST_SET(set, separator) separator #set
#define BUILT_SETS "baseline" FOR_EXTRA_SETS(LIST_SET, " ")

#if defined(__clang__)
#define COMPILER_NAME "Clang " __clang_version__
#elif defined(_MSC_VER)
#define COMPILER_NAME "MSVC " QUOTE(_MSC_VER)
#else
#define COMPILER_NAME "GCC " __VERSION__
#endif
