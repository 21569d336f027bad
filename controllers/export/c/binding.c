/* What CompiledController calls. It is not part of an export. */
#include <stddef.h>

#include "ddmpc.c"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* All that a Plan is made from; CompiledStep reads it. */
typedef struct {
    double u[N_U];
    int imprecise, missed[N_Y];
    Report report;
    Solution solution;
} Record;

EXPORT ddmpc *bound_init(void) { return ddmpc_init(); }
EXPORT void bound_free(ddmpc *c) { ddmpc_free(c); }
EXPORT int bound_set_u_reference(ddmpc *c, const real *u) { return ddmpc_set_u_reference(c, u); }
EXPORT void bound_set_max_iterations(ddmpc *c, int count) { ddmpc_set_max_iterations(c, count); }
EXPORT const ddmpc_report *bound_last_step(ddmpc *c) { return ddmpc_last_step(c); }

EXPORT int bound_record_size(void) { return (int)sizeof(Record); }

EXPORT int bound_report_applied(ddmpc *c, const real *u, const real *commanded)
{
    return ddmpc_report_read_back(c, u, commanded);
}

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
    EACH(i, N_U) record->u[i] = (double)u[i];
    EACH(i, N_Y) record->missed[i] = c->state.estimate.sensors[i].missed;
    if (status < 0) return status;
    record->imprecise = c->report.imprecise;
    record->report = c->call.step.report;
    record->solution = c->call.step.solution;
    return status;
}

/* What comes before the workspace can be copied. The QP is then loaded again from the state. */
EXPORT int bound_state_size(void) { return (int)offsetof(ddmpc, workspace); }
