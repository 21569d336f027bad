/* The controller's step: estimate the state, fit the margins, find the target, plan, and watch for
 * faults.
 *
 * ddmpc translated the step from its Python source, for this controller's sizes and options, and
 * kept its names and comments. Only the primitives before it and the interface after it are written
 * in C. The constants are in ddmpc_data.h. Arrays lie in `scratch`, which is part of a controller.
 */
#include "ddmpc.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "api.h" /* DAQP */
#include "utils.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN marks a missing reading and infinity an absent limit, so do not use -ffast-math."
#endif
#if DDMPC_FLOAT32 != defined(DAQP_SINGLE_PRECISION)
#error "Define DAQP_SINGLE_PRECISION, for DAQP's files too, if and only if the export is float32."
#endif

typedef ddmpc_real real;

#define INF ((real)INFINITY)
#define SOME(count) ((count) > 0 ? (count) : 1) /* C has no empty arrays */
