/* What ddmpc.h promises, for the four-tank controller of test_folder.py. It has |u| <= 2,
 * |du| <= 1, -1 <= y0 <= 0.3 and y1 <= 0.3. */
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "ddmpc.h"

#define PAIR(a, b) ((const ddmpc_real[]){a, b})
#define STEP(c, y) ddmpc_step(c, y, PAIR(0.2, 0.5), 1, NULL, 0, u)

static size_t allocations, bytes, largest, allowed = (size_t)-1;
void *__real_malloc(size_t), *__real_calloc(size_t, size_t);

static int granted(size_t size)
{
    allocations++;
    bytes += size;
    if (allocations == 2) largest = size, bytes = 0; /* the look for room; the rest is DAQP's */
    return allocations <= allowed;
}

void *__wrap_malloc(size_t size) { return granted(size) ? __real_malloc(size) : NULL; }
void *__wrap_calloc(size_t n, size_t of) { return granted(n * of) ? __real_calloc(n, of) : NULL; }

int main(void)
{
    for (allowed = 0; allowed < 2; allowed++, allocations = 0) assert(!ddmpc_init());
    allowed = (size_t)-1;
    ddmpc *c = ddmpc_init();
    assert(c && 0 < bytes && bytes + 16 * allocations <= largest);
    ddmpc *twin = ddmpc_init();
    const size_t at_start = allocations;
    const ddmpc_report *report = ddmpc_last_step(c);
    const ddmpc_real *y = PAIR(0.1, 0.1);
    ddmpc_real u[2], last[2];

    /* Refused calls hold the input, and leave no trace. */
    assert(STEP(c, y) == DDMPC_OK && STEP(twin, y) == DDMPC_OK && report->passes > 0);
    last[0] = u[0], u[0] = NAN;
    assert(ddmpc_step(c, y, PAIR(NAN, 0), 1, NULL, 0, u) == DDMPC_BAD_ARGUMENT && u[0] == last[0]);
    assert(ddmpc_step(c, y, y, 0, NULL, 0, u) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_step(c, y, NULL, 1, NULL, 0, u) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_step(c, y, y, 1, y, 1, u) == DDMPC_BAD_ARGUMENT);
    assert(STEP(c, NULL) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_report_applied(c, PAIR(0, INFINITY)) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_set_u_reference(c, PAIR(NAN, 0)) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_reset(c, PAIR(NAN, 0), y, 1) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_reset(c, NULL, NULL, 1) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_set_limits(c, DDMPC_U_BOUNDS, PAIR(0, 1), PAIR(0, 0), 1) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_set_limits(c, DDMPC_U_BOUNDS, NULL, PAIR(0, NAN), 1) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_set_limits(c, DDMPC_U_BOUNDS, NULL, y, DDMPC_HORIZON + 1) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_set_limits(c, DDMPC_DU_BOUNDS, y, NULL, 1) == DDMPC_BAD_ARGUMENT);
    assert(ddmpc_set_limits(c, DDMPC_Y_POLYTOPE, NULL, y, 1) == DDMPC_EXPORT_AGAIN);
    assert(ddmpc_set_limits(c, DDMPC_Y_BOUNDS, PAIR(-1, -1), y, 1) == DDMPC_EXPORT_AGAIN);
    /* Both sides of so narrow a band can be near at once, which needs wider margins. */
    assert(ddmpc_set_limits(c, DDMPC_Y_BOUNDS, PAIR(0.099, -INFINITY), y, 1) == DDMPC_EXPORT_AGAIN);
    STEP(c, y), last[0] = u[0], last[1] = u[1];
    assert(STEP(twin, y) == DDMPC_OK && u[0] == last[0] && u[1] == last[1]);

    /* The report names what gave way. */
    assert(ddmpc_set_limits(c, DDMPC_Y_BOUNDS, NULL, PAIR(1e30, -0.4), 1) == DDMPC_OK);
    assert(STEP(c, y) == DDMPC_RELAXED && report->status == DDMPC_RELAXED);
    assert(report->excess[0] == 0 && 0.4 < report->excess[1] && report->excess[1] < 0.7);
    assert(ddmpc_set_limits(c, DDMPC_Y_BOUNDS, NULL, NULL, 1) == DDMPC_OK);
    assert(ddmpc_report_applied(c, PAIR(3.5, 0)) == DDMPC_OK);
    assert(STEP(c, y) == DDMPC_RELAXED && u[0] == 2 && report->excess[1] == 0);
    assert(fabs(report->rate_excess[0] - 0.5) < 1e-12 && report->rate_excess[1] == 0);

    /* Iterations are bounded, and a failure passes. */
    assert(ddmpc_reset(c, NULL, NULL, 0) == DDMPC_OK);
    ddmpc_set_max_iterations(c, 3);
    assert(STEP(c, y) == DDMPC_FAILED && report->iterations <= 3 && fabs(u[0]) <= 2);
    ddmpc_set_max_iterations(c, DDMPC_MAX_ITERATIONS);
    assert(STEP(c, y) == DDMPC_OK && report->iterations > 3);

    /* Equal bounds become equalities inside DAQP, which could make it allocate. */
    assert(ddmpc_set_limits(c, DDMPC_U_BOUNDS, PAIR(0.5, -2), PAIR(0.5, 2), 1) == DDMPC_OK);
    for (int k = 0; k < 10; k++) {
        assert(STEP(c, PAIR(0.1, NAN)) <= DDMPC_RELAXED && u[0] == 0.5);
        assert(report->status <= DDMPC_RELAXED && !report->set_aside[0] && report->set_aside[1]);
    }
    assert(STEP(c, PAIR(0.1, NAN)) == DDMPC_SENSOR_LOST && u[0] == 0.5);
    assert(allocations == at_start);

    ddmpc_free(c), ddmpc_free(twin), ddmpc_free(NULL);
    printf("%s|%s", DDMPC_OUTPUT_NAMES);
    return 0;
}
