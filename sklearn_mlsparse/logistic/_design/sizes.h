/* The sizes that every kernel's blocks follow. costs.pxd has the costs. */
#ifndef MLSPARSE_SIZES_H
#define MLSPARSE_SIZES_H

#define LINE 16  /* float32 in a cache line, which is also the widest vector register */
#define CACHED 65536  /* float64 that stay in a core's L2 cache, beside what streams through it */
/* Samples or entries that are worked on together. More spread the cost of starting a loop and read
 * longer runs of memory, and fewer keep more arrays in the cache. */
#define BAND 256

#endif
