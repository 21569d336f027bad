/* ---- The step: runtime.loop, step ---- */

static real in_bounds(const ddmpc *c, int k, real u)
{
    return clip(u, c->settings.box[LOW][k], c->settings.box[HIGH][k]);
}

/* Let c->to be what is left of the last plan, within the limits on the inputs. */
static void fall_back(ddmpc *c)
{
    real before[N_U], *x = c->to.x;
    copy(before, c->now.previous, N_U);
    multiply(x, N_X, &SHIFT, c->run.plan);
    EACH(k, N_X) {
        const int i = k % N_U;
        const real down = c->settings.rates[LOW][k], up = c->settings.rates[HIGH][k];
        before[i] = in_bounds(c, k, clip(unscaled(x[k], i), before[i] + down, before[i] + up));
        x[k] = scaled(before[i], i);
    }
    last_plan(&c->from, &c->instance);
    move(&c->to, &c->from);
}

/* Report the limits that the plan c->to lets give way, without trusting the solver. Returns whether
 * there are any. */
static int find_relaxations(ddmpc *c)
{
    const Instance *instance = &c->instance;
    ddmpc_report *report = &c->run.report;
    real values[SOME(N_ROWS)];
    int any = 0;
    multiply(values, N_ROWS, &ROWS, c->to.x);
    EACH(row, N_ROWS) {
        const int j = row % SOME(N_USED);
        const real added = ADDED[row] * instance->given[GIVEN_ADDED + j];
        const real known = -instance->values[VALUE_HEADROOM + row] - SHARE[row] * added;
        const real excess = values[row] + known - level_of(c->settings.levels, row);
        const real risen = instance->margins[row] + rise(instance, &c->to, row);
        const real margin = risen + smaller(added, 0);
        if (excess + (EARLY[row] ? 0 : (1 - 2 * TOLERANCE) * margin) > ROUNDING) {
            real *worst = &report->excess[USED[j]];
            *worst = larger(*worst, (excess + margin) * LIMIT_SCALE[j]);
            any = 1;
        }
    }
    EACH(i, N_U) any |= report->rate_excess[i] > 0 || report->run_cut[i];
    return any;
}

static ddmpc_status hold(ddmpc *c, ddmpc_status status, real *u)
{
    EACH(i, N_U) u[i] = in_bounds(c, i, c->run.applied[CHOSEN[i]]);
    round_on_off(&c->settings, u);
    nearest(c, u, c->settings.box[LOW], c->settings.box[HIGH]);
    return status;
}

/* Find the target and the plan c->to, and write its first inputs. Returns whether it is solved. */
static int plan(ddmpc *c, real *u)
{
    aim(c);
    pose(c);
    const int solved = solve(c);
    if (!solved) fall_back(c);
    first_input(c, c->to.x, u);
    return solved;
}

/* Count the moves that each input has ignored. Returns how many inputs are held. */
static int count_held(LoopState *run, const real *previous)
{
    int held = 0;
    EACH(i, N_U) {
        const real moved = MATH(fabs)(previous[i] - run->before[i]), asked = run->asked[i];
        const int obeyed = MATH(fabs)(previous[i] - asked) <= OBEYED * INPUT_SCALE[i];
        const int follows = obeyed || FOLLOWED * MATH(fabs)(asked - run->before[i]) <= moved;
        run->ignored[i] = follows || !run->commanded ? 0 : (int)at_most(run->ignored[i] + 1, HELD);
        held += run->ignored[i] == HELD;
    }
    return held;
}

/* Let the others plan around the held inputs, which keep their command. */
static int plan_around(ddmpc *c, real *u, int solved)
{
    real around[N_U], box[2][N_U];
    EACH(side, 2) copy(box[side], c->now.box[side], N_U);
    memcpy(c->box, c->settings.box, sizeof c->box);
    EACH(side, 2) EACH(k, N_X) if (c->run.ignored[k % N_U] == HELD)
        c->settings.box[side][k] = c->instance.previous[k % N_U];
    copy(around, c->instance.previous, N_U);
    const int possible = nearest(c, around, c->settings.box[LOW], c->settings.box[HIGH]);
    if (possible) solved = plan(c, around);
    memcpy(c->settings.box, c->box, sizeof c->box);
    EACH(i, N_U) {
        if (c->run.ignored[i] == HELD) around[i] = u[i];
        else box[LOW][i] = box[HIGH][i] = around[i];
    }
    if (possible && nearest(c, around, box[LOW], box[HIGH])) copy(u, around, N_U);
    return solved;
}

ddmpc_status ddmpc_step(ddmpc *c, const real *y, const real *reference, int reference_rows,
                        const real *disturbance, int disturbance_rows, real *u)
{
    LoopState *run = &c->run;
    Estimate *estimate = &run->estimate;
    Instance *instance = &c->instance;
    ddmpc_report *report = &run->report;
    real *given = instance->given, *previous = instance->previous;
    real *forecast = given + GIVEN_FORECAST;
    if (!y || !preview(instance->reference, reference, reference_rows, N_Y, 0) ||
        !preview(forecast, disturbance, disturbance_rows, N_D, 1))
        return hold(c, DDMPC_BAD_ARGUMENT, u);
    instance->held = 0;
    EACH(k, N_TIMES * N_Y)
        if (instance->reference[k] != instance->reference[(N_TIMES - 1) * N_Y + k % N_Y])
            instance->held = k / N_Y + 1;
    EACH(k, N_SCHEDULES)
        if (c->settings.settled[k] > instance->held) instance->held = c->settings.settled[k];
    instance->held += instance->held == N_TIMES - 1;
    EACH(k, N_TIMES * N_Y) instance->reference[k] -= OUTPUT_MEAN[k % N_Y];
    EACH(t, N_TIMES) EACH(i, N_D) forecast[t * N_D + i] -= INPUT_MEAN[MEASURED[i]];

    screen_forecast(run, forecast);
    if (!estimate->samples)
        EACH(i, N_D) set_input(run, MEASURED[i], forecast[i] + INPUT_MEAN[MEASURED[i]]);
    observe(c, y, NULL);
    EACH(i, N_U) {
        /* The input at rest is a guess, and must not make the first move break a limit. */
        const int k = CHOSEN[i];
        const real guess = estimate->mean[LAST_INPUT + k] + INPUT_MEAN[k];
        if (estimate->samples <= 1)
            set_input(run, k, in_bounds(c, i, run->informed ? run->applied[k] : guess));
        previous[i] = run->applied[k];
    }
    copy(given, estimate->mean, N_ESTIMATE);
    EACH(i, N_D) set_input(run, MEASURED[i], forecast[i] + INPUT_MEAN[MEASURED[i]]);
    if (run->informed) dwell(run, &c->settings);
    EACH(i, N_Y) if (estimate->channels[i].missed > MAX_DROPPED) {
        run->commanded = 0;
        return hold(c, DDMPC_SENSOR_LOST, u);
    }

    if (HAS_MARGINS) update_margins(c, y);
    if (!run->planned)
        EACH(k, N_X) run->plan[k] = scaled(in_bounds(c, k, previous[k % N_U]), k % N_U);
    copy(given + GIVEN_PLAN, run->plan, N_X);
    EACH(j, N_USED) given[GIVEN_ADDED + j] = run->margins[j].back_off + run->margins[j].widening;
    memset(report, 0, sizeof *report);
    const int held = count_held(run, previous);
    int solved = plan(c, u);
    if (held > 0 && held < N_U) solved = plan_around(c, u, solved);
    const int relaxed = find_relaxations(c);
    if (estimate->samples > 1) monitor(c, y, u, held > 0);

    EACH(i, N_U) set_input(run, CHOSEN[i], u[i]);
    copy(run->before, previous, N_U);
    copy(run->asked, u, N_U);
    copy(run->plan, c->to.x, N_X);
    run->informed = run->planned = run->commanded = 1;
    EACH(i, N_SENSORS) report->set_aside[i] = estimate->channels[i].missed > 0;
    EACH(i, N_Y) report->faults[i] = run->watches[i].raised;
    EACH(j, N_USED) report->back_off[USED[j]] = run->margins[j].back_off;
    return report->status = !solved ? DDMPC_FAILED : relaxed ? DDMPC_RELAXED : DDMPC_OK;
}

const ddmpc_report *ddmpc_last_step(const ddmpc *c) { return &c->run.report; }

ddmpc_status ddmpc_report_applied(ddmpc *c, const real *u)
{
    if (!all_finite(u, N_U)) return DDMPC_BAD_ARGUMENT;
    EACH(i, N_U) set_input(&c->run, CHOSEN[i], u[i]);
    c->run.informed = 1;
    return DDMPC_OK;
}

ddmpc_status ddmpc_reset(ddmpc *c, const real *u, const real *y, int rows)
{
    if (rows < 0 || !all_finite(u, (long)rows * N_ALL) || (rows && !y)) return DDMPC_BAD_ARGUMENT;
    LoopState *run = &c->run;
    memset(run, 0, sizeof *run);
    run->estimate.mean[0] = 1;
    memcpy(run->estimate.covariance, FIRST_COVARIANCE, sizeof run->estimate.covariance);
    EACH(i, N_SENSORS) run->estimate.channels[i] = (Channel){0, INF, NAN, 0};
    EACH(j, HAS_MARGINS * N_USED)
        run->margins[j].square = MARGIN_SETTINGS[j * N_MARGIN_SETTINGS + USUAL];
    EACH(j, N_USED) run->margins[j].level = INF;
    EACH(k, N_ON_OFF) run->states[k] = -1;
    fill(run->watched_reference, NAN, N_Y);
    EACH(i, N_ALL) set_input(run, i, INPUT_MEAN[i]);
    EACH(i, N_U) set_input(run, CHOSEN[i], c->settings.u_reference[i]);
    for (long row = rows - at_most(rows, HISTORY); row < rows; row++) {
        observe(c, y + row * N_Y, u + row * N_ALL);
        EACH(i, N_ALL) set_input(run, i, u[row * N_ALL + i]);
        if (row < rows - 1) dwell(run, &c->settings);
    }
    run->informed = rows > 0;
    return DDMPC_OK;
}
