/* Read first by compile_for_windows.py, so that mingw's C headers suit Clang's MSVC target. */
#include <_mingw.h>

#undef __attribute__ /* mingw has just defined it away, and Clang's own headers need it. */
#undef __MINGW_ATTRIB_NORETURN
#define __MINGW_ATTRIB_NORETURN
#undef __MINGW_ATTRIB_DEPRECATED
#define __MINGW_ATTRIB_DEPRECATED
#define _PID_T_ /* Python declares pid_t itself. */
#define _INC_SETJMP /* Clang's intrin.h declares _setjmp in another way, and needs only the type. */
typedef long long jmp_buf[32];
