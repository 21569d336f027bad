/* ---- One step's problem: plan.problem, plan.limits, plan.margins ---- */

static real scaled(real u, int i) { return (u - INPUT_MEAN[CHOSEN[i]]) / INPUT_SCALE[i]; }
static real unscaled(real x, int i) { return INPUT_MEAN[CHOSEN[i]] + INPUT_SCALE[i] * x; }
static int cone_of(int row) { return N_CONES > 1 ? row : 0; }

static real level_of(const Settings *settings, int row)
{
    const int j = row % SOME(N_USED), step = STEPS[row / SOME(N_USED)];
    return (settings->levels[step][USED[j]] - LEVEL_ORIGIN[j]) / LIMIT_SCALE[j];
}

/* The input u at place k of a plan, within its rate limits and, above all, its bounds. */
static real admissible(const Settings *settings, int k, real u, real before)
{
    u = clip(u, before + settings->rates[LOW][k], before + settings->rates[HIGH][k]);
    return clip(u, settings->box[LOW][k], settings->box[HIGH][k]);
}

static void find_margins(real *margins, const real *cones)
{
    real square = 0;
    EACH(row, N_ROWS) {
        const real *cone = cones + cone_of(row) * CONE_SIZE;
        if (row < N_CONES) square = dot(cone, cone, CONE_SIZE);
        margins[row] = MATH(sqrt)(FLOOR[row] + GROWTH[row] * square);
    }
}

/* Complete the point `to`, of which x is set, from another. */
static void move(Point *to, const Point *from)
{
    real step[N_X];
    EACH(k, N_X) step[k] = to->x[k] - from->x[k];
    copy(to->cones, from->cones, N_CONE_VALUES);
    add_product(to->cones, &CONES, step);
    find_margins(to->margins, to->cones);
}

static void last_plan(Point *point, const Instance *instance)
{
    copy(point->x, instance->given + GIVEN_PLAN, N_X);
    copy(point->cones, instance->values + VALUE_CONES, N_CONE_VALUES);
    copy(point->margins, instance->margins, N_ROWS);
}

/* How much more margin a row needs at this point than under the last plan. */
static real rise(const Instance *instance, const Point *point, int row)
{
    return LIVE[row] ? point->margins[row] - instance->margins[row] : 0;
}

/* Pick the rows at TIMES from a table. Returns whether those after the readings are finite. */
static int preview(real *to, const real *table, int rows, int channels, int readings)
{
    if (channels == 0) return rows == 0;
    if (!table || rows < 1) return 0;
    EACH(t, N_TIMES)
        copy(to + t * channels, table + at_most(TIMES[t], rows - 1) * channels, channels);
    const int sensed = readings * channels;
    return rows <= readings || all_finite(to + sensed, N_TIMES * channels - sensed);
}

/* Bound the inputs and their moves. Rate limits widen just enough to reach the bounds. */
static void bound_inputs(ddmpc *c)
{
    const Settings *settings = &c->settings;
    real *lower = c->qp.lower, *upper = c->qp.upper;
    EACH(k, N_X) {
        lower[k] = scaled(settings->box[LOW][k], k % N_U);
        upper[k] = scaled(settings->box[HIGH][k], k % N_U);
    }
    fill(c->run.report.rate_excess, 0, N_U);
    EACH(i, HAS_RATES * N_U) {
        const real previous = c->instance.previous[i];
        real lowest = previous, highest = previous, *excess = &c->run.report.rate_excess[i];
        for (int k = i; k < N_X; k += N_U) {
            const real low = settings->box[LOW][k], high = settings->box[HIGH][k];
            const real down = settings->rates[LOW][k], up = settings->rates[HIGH][k];
            const real gap = larger(low - (highest + up), 0) - larger(lowest + down - high, 0);
            const real start = k < N_U ? previous - INPUT_MEAN[CHOSEN[i]] : 0;
            lowest = clip(lowest + down, low, high);
            highest = clip(highest + up, low, high);
            lower[N_X + k] = (down + smaller(gap, 0) + start) / INPUT_SCALE[i] - RATE_SLACK;
            upper[N_X + k] = (up + larger(gap, 0) + start) / INPUT_SCALE[i] + RATE_SLACK;
            if (MATH(fabs)(gap) > RATE_ROUNDING * MATH(fabs)(previous))
                *excess = larger(*excess, MATH(fabs)(gap));
        }
    }
}

/* The price of a unit of slack: a power of two, so that DAQP seldom has to be told a new one. */
static real price_for(real steepest)
{
    int exponent = 0;
    MATH(frexp)(1 + smaller(steepest, ABSURD), &exponent);
    return MATH(ldexp)(PRICE, exponent);
}

/* Complete the instance, whose given values and previous input are set. */
static void pose(ddmpc *c)
{
    Instance *instance = &c->instance;
    real *given = instance->given, *values = instance->values, steepest = 0;
    multiply(values, N_VALUES, &FROM_GIVEN, given);

    find_margins(instance->margins, values + VALUE_CONES);
    EACH(row, N_ROWS) {
        const real level = UNREACHABLE[row] ? INF : level_of(&c->settings, row);
        const real kept_clear = SHARE[row] * instance->margins[row];
        instance->headroom[row] = level + values[VALUE_HEADROOM + row] - kept_clear;
    }
    EACH(k, N_FORGIVEN) {
        real *headroom = &instance->headroom[FORGIVEN[k]];
        *headroom = larger(*headroom, values[VALUE_FORGIVEN + k]);
    }
    bound_inputs(c);
    EACH(k, N_X) steepest = larger(steepest, MATH(fabs)(values[k]));
    instance->price = price_for(steepest);
}
