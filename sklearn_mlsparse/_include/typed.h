/* Compiles the header named by TYPED_BODY once for float and once for double.
 *
 * The body writes REAL for the type and TYPED(name) for each function. BY_TYPE then picks the copy
 * that suits a pointer, so that one call serves both halves of a fused Cython function.
 */
#ifndef BY_TYPE
#include "dispatch.h"
#include "flags.h"
#define BY_TYPE(name, pointer) _Generic(*(pointer), float: name##_float, double: name##_double)
#endif

#define REAL float
#define MAGNITUDE fabsf
#define TYPED(name) name##_float
#include TYPED_BODY
#undef REAL
#undef MAGNITUDE
#undef TYPED

#define REAL double
#define MAGNITUDE fabs
#define TYPED(name) name##_double
#include TYPED_BODY
#undef REAL
#undef MAGNITUDE
#undef TYPED
#undef TYPED_BODY
