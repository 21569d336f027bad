/* ---- One step's problem: plan.problem, plan.margins ---- */

static int cone_of(int row) { return N_CONES > 1 ? row : 0; }

/* The scaled level of a row, from a table with a line for each of the STEPS. */
static real level_of(const real *table, int row)
{
    return (table[row] - LEVEL_ORIGIN[row % SOME(N_USED)]) / LIMIT_SCALE[row % SOME(N_USED)];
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
        const real level = level_of(c->settings.kept, row);
        const real kept_clear = SHARE[row] * instance->margins[row];
        instance->headroom[row] = level + values[VALUE_HEADROOM + row] - kept_clear;
        if (UNREACHABLE[row]) instance->headroom[row] = INF;
    }
    EACH(k, N_EARLY) {
        real *headroom = &instance->headroom[EARLY_ROWS[k]];
        *headroom = larger(*headroom, values[VALUE_EARLY + k]);
    }
    find_leeway(c);
    bound_inputs(c, LOW, c->qp.lower);
    bound_inputs(c, HIGH, c->qp.upper);
    EACH(k, N_X) steepest = larger(steepest, MATH(fabs)(values[k]));
    instance->price = PRICE_SHARE * price_for(steepest);
}
