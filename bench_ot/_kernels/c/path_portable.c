/* Two doubles at a time, which the compiler maps to SSE2, NEON, VSX or plain scalar code. */
#include <math.h>
#include <string.h>

#include "ops.h"

#define WIDTH 2
#define PATH_NAME "portable"
#define PATH_TABLE bench_ot_portable
#include "path.h"
