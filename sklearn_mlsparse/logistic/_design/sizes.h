/* The sizes that every kernel's blocks and prefetches follow. costs.pxd has the costs. */
#ifndef MLSPARSE_SIZES_H
#define MLSPARSE_SIZES_H

#include "compiler.h"

#define LINE 16  /* float32 in a cache line, which is also the widest vector register */
#define CACHED 65536  /* float64 that stay in a core's L2 cache, beside what streams through it */
/* Samples or entries that are worked on together. More spread the cost of starting a loop and read
 * longer runs of memory, and fewer keep more arrays in the cache. */
#define BAND 256

/* Entries between the prefetch and the use of an array that is read in order. The processor's own
 * prefetch stops at the end of each page. More hides a slower memory, and wastes more reads past
 * the end of a short array. */
#define READ_AHEAD 192
#define PREFETCH_AHEAD(address) PREFETCH((address) + READ_AHEAD)
/* Entries between the prefetch and the use of scattered memory: about the misses that can overlap. */
#define IN_FLIGHT 16

#endif
