/* What CompiledController calls. It is not part of an export. */
#include "ddmpc.c"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* All that a Plan is made from; CompiledStep reads it. */
typedef struct {
    double u[N_U], previous[N_U], waits[N_U], x[N_X], reference[N_Y], target[N_TARGET], given[N_GIVEN];
    double faults[N_Y], missed[N_SENSORS];
    double margins[][2]; /* for each limit with rows */
} Record;

static void widen(double *to, const real *from, int count) { EACH(i, count) to[i] = from[i]; }

EXPORT ddmpc *bound_init(void) { return ddmpc_init(); }
EXPORT void bound_free(ddmpc *c) { ddmpc_free(c); }
EXPORT int bound_report_applied(ddmpc *c, const real *u) { return ddmpc_report_applied(c, u); }
EXPORT int bound_set_u_reference(ddmpc *c, const real *u) { return ddmpc_set_u_reference(c, u); }
EXPORT void bound_set_max_iterations(ddmpc *c, int count) { ddmpc_set_max_iterations(c, count); }
EXPORT const ddmpc_report *bound_last_step(ddmpc *c) { return ddmpc_last_step(c); }

EXPORT int bound_reset(ddmpc *c, const real *u, const real *y, int rows)
{
    return ddmpc_reset(c, u, y, rows);
}

EXPORT int bound_set_limits(ddmpc *c, int kind, const real *low, const real *high, int rows)
{
    return ddmpc_set_limits(c, (ddmpc_limit)kind, low, high, rows);
}

EXPORT int bound_set_price(ddmpc *c, const real *price, int rows)
{
    return ddmpc_set_price(c, price, rows);
}

EXPORT int bound_step(ddmpc *c, const real *y, const real *reference, int reference_rows,
                      const real *disturbance, int disturbance_rows, Record *record)
{
    real u[N_U];
    const int status =
        ddmpc_step(c, y, reference, reference_rows, disturbance, disturbance_rows, u);
    widen(record->u, u, N_U);
    widen(record->previous, c->instance.previous, N_U);
    EACH(i, N_U) record->waits[i] = c->run.waits[i];
    widen(record->x, c->run.plan, N_X);
    widen(record->given, c->instance.given, N_GIVEN);
    widen(record->reference, c->instance.reference + (N_TIMES - 1) * N_Y, N_Y);
    widen(record->target, c->instance.target, N_TARGET);
    EACH(i, N_Y) record->faults[i] = c->run.report.faults[i];
    EACH(i, N_SENSORS) record->missed[i] = (double)c->run.estimate.channels[i].missed;
    EACH(j, N_USED) {
        record->margins[j][0] = c->run.margins[j].back_off;
        record->margins[j][1] = c->run.margins[j].widening;
    }
    return status;
}

/* The settings and the run come first in a controller and hold no pointers, so they can be copied.
 * The QP is then set up again from the run. */
EXPORT int bound_state_size(void) { return (int)offsetof(ddmpc, qp); }
