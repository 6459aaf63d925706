/* A search sets up to FLAGS bytes in a loop that vectorises, and then lists the few that are set. */
#ifndef FLAGS
#include "dispatch.h"
#define FLAGS 512

/* `flags` needs 8 spare places, and `found` one. */
INLINED ptrdiff_t list_flags(unsigned char *flags, ptrdiff_t size, ptrdiff_t first, int32_t *found)
{
    ptrdiff_t count = 0;
    if (size <= 0) return 0;
    memset(flags + size, 0, 8);
    for (ptrdiff_t word = 0; word < size; word += 8) {
        uint64_t any;
        memcpy(&any, flags + word, 8);
        if (!any) continue;
        for (ptrdiff_t k = word; k < word + 8; k++) {
            found[count] = (int32_t)(first + k);
            count += flags[k];
        }
    }
    return count;
}
#endif
