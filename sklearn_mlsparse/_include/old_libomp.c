/* Linked into each module on macOS, where the kernels use scikit-learn's libomp.
 *
 * Clang 19 and later end each dynamically scheduled loop with this call. It does nothing in the
 * runtimes that have it, and scikit-learn's can be too old to.
 */
#include "compiler.h"

HIDDEN void __kmpc_dispatch_deinit(void *location, int thread) {}
