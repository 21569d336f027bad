/* ---- The limits on the inputs: plan.input_limits, plan.on_off ---- */

static real scaled(real u, int i) { return (u - INPUT_MEAN[CHOSEN[i]]) / INPUT_SCALE[i]; }
static real unscaled(real x, int i) { return INPUT_MEAN[CHOSEN[i]] + INPUT_SCALE[i] * x; }

static int is_on(const Settings *settings, const real *u, int i)
{
    return 2 * u[i] > settings->box[LOW][i] + settings->box[HIGH][i];
}

static void round_on_off(const Settings *settings, real *u)
{
    EACH(k, N_ON_OFF) u[ON_OFF[k]] = settings->box[is_on(settings, u, ON_OFF[k])][ON_OFF[k]];
}

/* Count the sample for which the last input has acted. */
static void dwell(LoopState *run, const Settings *settings)
{
    real u[N_U];
    EACH(i, N_U) u[i] = run->applied[CHOSEN[i]];
    EACH(k, N_ON_OFF) {
        const int state = is_on(settings, u, ON_OFF[k]);
        int *wait = &run->waits[ON_OFF[k]];
        *wait = state == run->states[k] ? *wait - (*wait > 0) : MIN_RUN[k] - 1;
        run->states[k] = state;
    }
}

static real shared_room(const Settings *settings, int j)
{
    return (settings->shared[j] - SHARED_ORIGIN[j]) / SHARED_NORMS[j];
}

static real shared_excess(const Settings *settings, const real *u, int j)
{
    real excess = -shared_room(settings, j);
    EACH(i, N_U) excess += NORMALS[j * N_U + i] * scaled(u[i], i);
    return excess;
}

static int admits(const Settings *settings, const real *u, const real *low, const real *high)
{
    EACH(i, N_U) if (!(low[i] <= u[i] && u[i] <= high[i])) return 0;
    EACH(j, N_SHARED) if (shared_excess(settings, u, j) > RATE_ROUNDING) return 0;
    return 1;
}

/* Move u to the nearest input in this box and the polytope, each on/off one at a bound, if any. */
static int nearest(ddmpc *c, real *u, const real *low, const real *high)
{
    enum { M = 2 * N_U + N_SHARED };
    real from[N_U];
    double least = HUGE_VAL;
    if (admits(&c->settings, u, low, high)) return 1;
    copy(from, u, N_U);
    EACH(states, 1 << N_ON_OFF) {
        real box[2][N_U], room[M], point[N_U], reach = TINY;
        double price[M], multipliers[M] = {0}, distance = 0;
        copy(box[LOW], low, N_U);
        copy(box[HIGH], high, N_U);
        EACH(k, N_ON_OFF) {
            const int on = states >> (N_ON_OFF - 1 - k) & 1;
            box[!on][ON_OFF[k]] = box[on][ON_OFF[k]];
        }
        EACH(i, N_U) room[i] = (box[HIGH][i] - from[i]) / INPUT_SCALE[i];
        EACH(i, N_U) room[N_U + i] = (from[i] - box[LOW][i]) / INPUT_SCALE[i];
        EACH(j, N_SHARED)
            room[2 * N_U + j] = RATE_ROUNDING / 2 - shared_excess(&c->settings, from, j);
        EACH(k, M) reach = larger(reach, -room[k]);
        EACH(k, M) room[k] /= reach, price[k] = HUGE_VAL;
        if (!solve_dual(c, M, SHARED_GRAM, room, price, multipliers)) continue;
        EACH(i, N_U) {
            double move = multipliers[N_U + i] - multipliers[i];
            EACH(j, N_SHARED) move -= (double)NORMALS[j * N_U + i] * multipliers[2 * N_U + j];
            move *= (double)reach;
            point[i] = clip(from[i] + INPUT_SCALE[i] * (real)move, box[LOW][i], box[HIGH][i]);
            distance += move * move;
        }
        if (distance * (1 + 1e-6) < least) least = distance, copy(u, point, N_U);
    }
    return least < HUGE_VAL;
}

static void widen_rate(ddmpc *c, int k, real gap)
{
    real *excess = &c->run.report.rate_excess[k % N_U];
    c->now.rates[gap > 0][k] += gap;
    if (MATH(fabs)(gap) > RATE_ROUNDING * MATH(fabs)(c->now.previous[k % N_U]))
        *excess = larger(*excess, MATH(fabs)(gap));
}

/* Pin unfinished runs. Those and the rate limits give way as far as the other limits need. */
static void find_leeway(ddmpc *c)
{
    const Settings *settings = &c->settings;
    Leeway *now = &c->now;
    real *previous = now->previous, goal[N_U];
    copy(previous, c->instance.previous, N_U);
    round_on_off(settings, previous);
    memcpy(now->rates, settings->rates, sizeof now->rates);
    EACH(side, 2) EACH(k, N_X) {
        const int pinned = TIMES[k / N_U] < c->run.waits[k % N_U];
        now->box[side][k] = pinned ? previous[k % N_U] : settings->box[side][k];
    }
    copy(goal, previous, N_U);
    if (N_SHARED && !nearest(c, goal, now->box[LOW], now->box[HIGH])) {
        memcpy(now->box, settings->box, sizeof now->box);
        nearest(c, goal, now->box[LOW], now->box[HIGH]);
    }
    EACH(i, N_U) {
        const real move = goal[i] - previous[i];
        real lowest = previous[i], highest = previous[i];
        c->run.report.rate_excess[i] = 0;
        c->run.report.run_cut[i] = move != 0 ? c->run.waits[i] : 0;
        widen_rate(c, i, move - clip(move, now->rates[LOW][i], now->rates[HIGH][i]));
        for (int k = i; HAS_RATES && !N_SHARED && k < N_X; k += N_U) {
            const real low = now->box[LOW][k], high = now->box[HIGH][k];
            lowest += now->rates[LOW][k], highest += now->rates[HIGH][k];
            widen_rate(c, k, larger(low - highest, 0) - larger(lowest - high, 0));
            lowest = clip(lowest, low, high), highest = clip(highest, low, high);
        }
    }
}

/* One side of the bounds on the decisions, and on the rows of each rule. */
static void bound_inputs(const ddmpc *c, int side, real *bound)
{
    const real slack = side == HIGH ? RATE_SLACK : -RATE_SLACK;
    real *rules = bound + N_X, *next = rules, previous[N_U];
    EACH(k, N_X) bound[k] = scaled(c->now.box[side][k], k % N_U);
    EACH(k, HAS_RATES * N_X) *next++ = c->now.rates[side][k] / INPUT_SCALE[k % N_U] + slack;
    EACH(t, N_TIMES) EACH(j, N_SHARED) *next++ = side == HIGH ? shared_room(&c->settings, j) : -INF;
    EACH(k, N_RUNS) {
        const int i = RUNS[k], guessed = FIRST_RUNS[k] && c->run.states[0] < 0;
        *next++ = scaled(guessed ? c->now.previous[i] : c->settings.box[side][i], i) + slack;
    }
    EACH(i, N_U) previous[i] = -scaled(c->now.previous[i], i);
    add_product(rules, &ON_PREVIOUS, previous);
}

/* The input to apply for the decisions x, exactly within its limits. */
static void first_input(ddmpc *c, const real *x, real *u)
{
    const Leeway *now = &c->now;
    EACH(i, N_U) {
        const real before = now->previous[i];
        u[i] = clip(unscaled(x[i], i), c->settings.box[LOW][i], c->settings.box[HIGH][i]);
        u[i] = clip(u[i], before + now->rates[LOW][i], before + now->rates[HIGH][i]);
        u[i] = clip(u[i], now->box[LOW][i], now->box[HIGH][i]);
    }
    round_on_off(&c->settings, u);
    if (N_SHARED) nearest(c, u, now->box[LOW], now->box[HIGH]);
}
