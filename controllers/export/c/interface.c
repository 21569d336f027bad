/* ---- The functions of ddmpc.h. They check pointers and fill tables; the rest is translated. ---- */

enum {
    N_U = DDMPC_INPUTS,
    N_D = DDMPC_DISTURBANCES,
    N_Y = DDMPC_OUTPUTS,
    TABLE_WIDTH = DDMPC_LIMITS > 2 * N_U ? DDMPC_LIMITS : 2 * N_U
};

struct ddmpc {
    /* These hold no pointers, so they can be copied to another controller. */
    Stored stored;
    State state;
    ddmpc_report report;
    long max_iterations;

    Workspace workspace;
    union { /* what one call needs, which would be too much for a small stack */
        struct {
            State next;
            Solution solution;
            Report report;
            real reference[N_TIMES * N_Y], forecast[SOME(DDMPC_SCHEDULE * N_D)];
            double frames[STEP_SCRATCH / 8 + 1];
        } step;
        struct {
            Stored next;
            real table[DDMPC_SCHEDULE * TABLE_WIDTH + DDMPC_SHARED_ROWS];
            double frames[SETTING_SCRATCH / 8 + 1];
        } setting;
    } call;
};

/* An entry of a caller's table, whose last row is held; or `absent`, if there is no table. */
static real entry(const real *table, int rows, int channels, int step, int i, real absent)
{
    return table ? table[smaller_int(step, rows - 1) * channels + i] : absent;
}

static void at_plan_times(real *to, const real *table, int rows, int channels, real absent)
{
    EACH(t, N_TIMES) EACH(i, channels)
        to[t * channels + i] = entry(table, rows, channels, PLAN_TIMES[t], i, absent);
}

static void at_each_step(real *to, const real *table, int rows, int channels)
{
    EACH(step, DDMPC_SCHEDULE) EACH(i, channels)
        to[step * channels + i] = entry(table, rows, channels, step, i, 0);
}

ddmpc *ddmpc_init(void)
{
    ddmpc *c = calloc(1, sizeof *c);
    if (!c) return NULL;
    CALL_PREPARE(c, c->call.step.frames, &c->stored);
    ddmpc_set_max_iterations(c, DDMPC_MAX_ITERATIONS);
    ddmpc_reset(c, NULL, NULL, 0);
    if (qp_set_up(&c->workspace)) return c;
    ddmpc_free(c);
    return NULL;
}

void ddmpc_free(ddmpc *c)
{
    if (!c) return;
    free_daqp_workspace(&c->workspace.work);
    free_daqp_ldp(&c->workspace.work);
    free(c);
}

ddmpc_status ddmpc_reset(ddmpc *c, const real *u, const real *y, int rows)
{
    const long width = N_U + N_D;
    if (rows < 0 || !all_finite(u, rows * width) || (rows && !y)) return DDMPC_BAD_ARGUMENT;
    memset(&c->report, 0, sizeof c->report);
    CALL_RESTART(c, c->call.step.frames, &c->stored, &c->state);
    for (long row = rows - smaller_int(rows, HISTORY); row < rows; row++) {
        CALL_TAKE_ROW(c, c->call.step.frames, &c->stored, &c->state, u + row * width, y + row * N_Y,
                      &c->call.step.next);
        c->state = c->call.step.next;
    }
    return DDMPC_OK;
}

static ddmpc_status hold(ddmpc *c, ddmpc_status status, real *u)
{
    CALL_HELD_INPUT(c, c->call.step.frames, &c->stored, &c->state, u);
    return status;
}

ddmpc_status ddmpc_step(ddmpc *c, const real *y, const real *reference, int reference_rows,
                        const real *disturbance, int disturbance_rows, real *u)
{
    real *const wanted = c->call.step.reference, *const forecast = c->call.step.forecast;
    Solution *const solution = &c->call.step.solution;
    Report *const found = &c->call.step.report;
    Workspace *const qp = &c->workspace;
    ddmpc_report *const report = &c->report;
    const int rows = smaller_int(disturbance_rows, DDMPC_SCHEDULE);
    if (!y || !reference || reference_rows < 1 || (N_D ? !disturbance || rows < 1 : rows != 0))
        return hold(c, DDMPC_BAD_ARGUMENT, u);
    at_plan_times(wanted, reference, reference_rows, N_Y, 0);
    at_each_step(forecast, disturbance, rows, N_D);
    /* The forecast's first row is a reading, which may be missing. */
    if (!all_finite(wanted, N_TIMES * N_Y) || !all_finite(forecast + N_D, (rows - 1) * N_D))
        return hold(c, DDMPC_BAD_ARGUMENT, u);
    qp->allowed = c->max_iterations, qp->iterations = qp->passes = 0, qp->imprecise = false;
    CALL_TAKE_STEP(c, c->call.step.frames, &c->stored, &c->state, y, wanted, forecast, rows,
                   &c->call.step.next, solution);
    c->state = c->call.step.next;
    if (c->state.lost) return hold(c, DDMPC_SENSOR_LOST, u);

    CALL_OUTCOME(c, c->call.step.frames, &c->stored, &c->state, solution, u, found);
    EACH(i, N_Y + N_D) report->set_aside[i] = found->set_aside[i], report->faults[i] = found->faults[i];
    EACH(j, DDMPC_LIMITS) report->excess[j] = found->excess[j], report->back_off[j] = found->back_off[j];
    EACH(i, N_U) {
        report->rate_excess[i] = found->rate_excess[i];
        report->run_cut[i] = (int)found->run_cut[i];
        report->overridden[i] = found->overridden[i];
    }
    report->passes = qp->passes, report->iterations = qp->iterations;
    report->imprecise = qp->imprecise || qp->price < solution->instance.price;
    return report->status = (ddmpc_status)found->status;
}

const ddmpc_report *ddmpc_last_step(const ddmpc *c) { return &c->report; }

ddmpc_status ddmpc_report_read_back(ddmpc *c, const real *u, const real *commanded)
{
    real sent[N_U];
    if (!all_finite(u, N_U) || (commanded && !all_finite(commanded, N_U))) return DDMPC_BAD_ARGUMENT;
    EACH(i, N_U) sent[i] = commanded ? commanded[i] : (real)NAN;
    CALL_TAKE_REPORT(c, c->call.step.frames, &c->stored, &c->state, u, sent, &c->call.step.next);
    c->state = c->call.step.next;
    return DDMPC_OK;
}

ddmpc_status ddmpc_report_applied(ddmpc *c, const real *u)
{
    return ddmpc_report_read_back(c, u, NULL);
}

/* Keep the settings that a call has made, if its status allows. */
static ddmpc_status keep(ddmpc *c, int status)
{
    if (status == DDMPC_OK) c->stored = c->call.setting.next;
    return (ddmpc_status)status;
}

ddmpc_status ddmpc_set_limits(ddmpc *c, ddmpc_limit kind, const real *low, const real *high,
                              int rows)
{
    const int widths[] = {N_U, N_U, N_Y, DDMPC_POLYTOPE_ROWS, DDMPC_SHARED_ROWS};
    const int longest[] = {DDMPC_HORIZON, DDMPC_HORIZON, INT_MAX, INT_MAX, 1};
    if ((unsigned)kind > DDMPC_U_POLYTOPE || rows < 1 || rows > longest[kind] ||
        (kind >= DDMPC_Y_POLYTOPE && low))
        return DDMPC_BAD_ARGUMENT;
    const int n = widths[kind];
    if (!n && high) return DDMPC_EXPORT_AGAIN;
    EACH(step, smaller_int(rows, DDMPC_SCHEDULE)) EACH(i, n) {
        const real a = entry(low, rows, n, step, i, -INF), b = entry(high, rows, n, step, i, INF);
        if (!(a <= b && a < INF && b > -INF)) return DDMPC_BAD_ARGUMENT;
    }

    real *const table = c->call.setting.table;
    Stored *const next = &c->call.setting.next;
    int status = DDMPC_OK;
    if (kind == DDMPC_U_POLYTOPE) {
        EACH(j, n) table[j] = entry(high, rows, n, 0, j, INF);
        CALL_SET_SHARED(c, c->call.setting.frames, &c->stored, table, next, &status);
    } else if (kind <= DDMPC_DU_BOUNDS) {
        at_plan_times(table, low, rows, n, -INF);
        at_plan_times(table + N_TIMES * n, high, rows, n, INF);
        if (kind == DDMPC_U_BOUNDS)
            CALL_SET_BOX(c, c->call.setting.frames, &c->stored, table, next, &status);
        else
            CALL_SET_RATES(c, c->call.setting.frames, &c->stored, table, next, &status);
    } else {
        const bool polytope = kind == DDMPC_Y_POLYTOPE;
        EACH(step, DDMPC_SCHEDULE) {
            real *row = table + step * DDMPC_LIMITS;
            EACH(j, DDMPC_LIMITS) row[j] = INF;
            EACH(i, n) row[polytope * 2 * N_Y + i] = entry(high, rows, n, step, i, INF);
            if (!polytope) EACH(i, N_Y) row[N_Y + i] = -entry(low, rows, n, step, i, -INF);
        }
        CALL_SET_LEVELS(c, c->call.setting.frames, &c->stored, table, polytope, next, &status);
    }
    return keep(c, status);
}

ddmpc_status ddmpc_set_price(ddmpc *c, const real *price, int rows)
{
    real *const table = c->call.setting.table;
    int status = DDMPC_OK;
    if (rows < 1 || !all_finite(price, smaller_int(rows, DDMPC_SCHEDULE) * N_U))
        return DDMPC_BAD_ARGUMENT;
    at_each_step(table, price, rows, N_U);
    CALL_SET_PRICES(c, c->call.setting.frames, &c->stored, table, &c->call.setting.next, &status);
    return keep(c, status);
}

ddmpc_status ddmpc_set_u_reference(ddmpc *c, const real *u)
{
    int status = DDMPC_OK;
    if (!all_finite(u, N_U)) return DDMPC_BAD_ARGUMENT;
    CALL_SET_U_REFERENCE(c, c->call.setting.frames, &c->stored, u, &c->call.setting.next, &status);
    return keep(c, status);
}

void ddmpc_set_max_iterations(ddmpc *c, long iterations) { c->max_iterations = iterations; }
