/* ---- Settings: options, design, plan.output_limits ---- */

/* The two sides of a limit, as the caller gave them. */
typedef struct {
    const real *sides[2];
    int rows, channels;
} Table;

static real entry(const Table *table, int side, int step, int i)
{
    if (!table->sides[side]) return side == LOW ? -INF : INF;
    return table->sides[side][at_most(step, table->rows - 1) * table->channels + i];
}

/* The first of the TIMES from which a table is constant. */
static int settling(const Table *table)
{
    int first = 0;
    EACH(step, table->rows) EACH(side, 2) EACH(i, table->channels)
        if (entry(table, side, step, i) != entry(table, side, table->rows - 1, i))
            while (first < N_TIMES && TIMES[first] <= step) first++;
    return first;
}

/* Whether some input is within these bounds and the shared limits. */
static int is_possible(ddmpc *c, const real *low, const real *high)
{
    real u[N_U];
    EACH(i, N_U) u[i] = clip(INPUT_MEAN[CHOSEN[i]], low[i], high[i]);
    round_on_off(&c->settings, u);
    return nearest(c, u, low, high);
}

static ddmpc_status set_shared_limits(ddmpc *c, const Table *table)
{
    real before[SOME(N_SHARED)];
    copy(before, c->settings.shared, N_SHARED);
    EACH(j, N_SHARED) c->settings.shared[j] = entry(table, HIGH, 0, j);
    if (is_possible(c, c->settings.box[LOW], c->settings.box[HIGH])) return DDMPC_OK;
    copy(c->settings.shared, before, N_SHARED);
    return DDMPC_BAD_ARGUMENT;
}

static ddmpc_status set_input_limits(ddmpc *c, const Table *table, int rates)
{
    Settings *settings = &c->settings;
    real box[2][N_U];
    EACH(side, 2) EACH(i, N_U) box[side][i] = entry(table, side, 0, i);
    EACH(step, table->rows) EACH(k, N_ON_OFF) {
        const int i = ON_OFF[k];
        const real low = entry(table, LOW, step, i), high = entry(table, HIGH, step, i);
        const real off = settings->box[LOW][i], on = settings->box[HIGH][i];
        if (rates && smaller(-low, high) < on - off) return DDMPC_BAD_ARGUMENT;
        if (!rates && (low != off || high != on)) return DDMPC_EXPORT_AGAIN;
    }
    if (!rates && N_SHARED + N_ON_OFF && (settling(table) || !is_possible(c, box[LOW], box[HIGH])))
        return DDMPC_BAD_ARGUMENT;
    EACH(step, rates * table->rows) EACH(i, N_U) {
        const real low = entry(table, LOW, step, i), high = entry(table, HIGH, step, i);
        if (low > 0 || high < 0) return DDMPC_BAD_ARGUMENT;
        if (!HAS_RATES && (isfinite(low) || isfinite(high))) return DDMPC_EXPORT_AGAIN;
    }
    EACH(side, 2) EACH(t, N_TIMES) EACH(i, N_U) {
        const real value = entry(table, side, TIMES[t], i);
        const int steps = t ? TIMES[t] - TIMES[t - 1] : 1;
        if (rates) settings->rates[side][t * N_U + i] = value * (real)steps;
        else settings->box[side][t * N_U + i] = value;
    }
    return DDMPC_OK;
}

/* The level of output limit j at a step, from the table of its kind. */
static real level_in(const Table *table, int step, int j)
{
    const real level = j >= 2 * N_Y ? entry(table, HIGH, step, j - 2 * N_Y)
                       : j < N_Y    ? entry(table, HIGH, step, j)
                                    : -entry(table, LOW, step, j - N_Y);
    return level > NO_LIMIT[j] ? INF : level;
}

static int kind_of(int j) { return j < 2 * N_Y ? BOUNDS : POLYTOPE; }

/* How many of a table's limits can be near at once, or -1 if one has no rows. A wide band is one. */
static int count_near(const Table *table, int kind)
{
    int finite[DDMPC_LIMITS] = {0}, count = 0, with_rows = 0;
    EACH(j, DDMPC_LIMITS) if (kind_of(j) == kind) {
        EACH(step, table->rows) finite[j] |= level_in(table, step, j) < INF;
        count += finite[j];
    }
    EACH(j, N_USED) with_rows += finite[USED[j]];
    if (with_rows < count) return -1;
    EACH(i, N_Y) {
        int wide = finite[i] && finite[N_Y + i];
        EACH(step, wide * table->rows)
            wide &= level_in(table, step, i) + level_in(table, step, N_Y + i) > WIDE_BAND[i];
        count -= wide;
    }
    return count;
}

static void take_levels(Settings *settings, const Table *table, int kind)
{
    settings->near[kind] = count_near(table, kind);
    settings->settled[kind] = settling(table);
    EACH(k, N_STEPS) EACH(j, N_USED) if (kind_of(USED[j]) == kind) {
        real lowest = settings->levels[k * N_USED + j] = level_in(table, STEPS[k], USED[j]);
        for (int step = STEPS[k]; k + 1 < N_STEPS && step < STEPS[k + 1]; step++)
            lowest = smaller(lowest, level_in(table, step, USED[j]));
        settings->kept[k * N_USED + j] = lowest - ALLOWANCE[k * N_USED + j];
    }
    EACH(k, (kind == BOUNDS) * N_STEPS) EACH(band, N_BANDS) {
        const real *levels = settings->levels + k * N_USED;
        const int *pair = BANDS + 2 * band;
        real *kept = settings->kept + k * N_USED, room = 0, taken = 0;
        EACH(side, 2) room += levels[pair[side]] - STEADY_MARGINS[pair[side]];
        EACH(side, 2) taken += levels[pair[side]] - kept[pair[side]];
        const real share = larger(PRECAUTION * room, 0) / taken;
        EACH(side, 2 * (share < 1))
            kept[pair[side]] += (1 - share) * (levels[pair[side]] - kept[pair[side]]);
    }
}

ddmpc_status ddmpc_set_limits(ddmpc *c, ddmpc_limit kind, const real *low, const real *high,
                              int rows)
{
    const int channels[] = {N_U, N_U, N_Y, DDMPC_POLYTOPE_ROWS, N_SHARED};
    const int longest[] = {DDMPC_HORIZON, DDMPC_HORIZON, INT_MAX, INT_MAX, 1};
    if ((unsigned)kind > DDMPC_U_POLYTOPE || rows < 1 || rows > longest[kind] ||
        (kind >= DDMPC_Y_POLYTOPE && low))
        return DDMPC_BAD_ARGUMENT;
    const Table table = {{low, high}, (int)at_most(rows, DDMPC_SCHEDULE), channels[kind]};
    if (!table.channels && high) return DDMPC_EXPORT_AGAIN;
    EACH(step, table.rows) EACH(i, table.channels) {
        const real a = entry(&table, LOW, step, i), b = entry(&table, HIGH, step, i);
        if (!(a <= b && a < INF && b > -INF)) return DDMPC_BAD_ARGUMENT;
    }
    if (kind == DDMPC_U_POLYTOPE) return set_shared_limits(c, &table);
    if (kind < DDMPC_Y_BOUNDS) return set_input_limits(c, &table, kind == DDMPC_DU_BOUNDS);
    const int which = kind == DDMPC_Y_BOUNDS ? BOUNDS : POLYTOPE, near = count_near(&table, which);
    if (near < 0 || near + c->settings.near[!which] > MOST_NEAR) return DDMPC_EXPORT_AGAIN;
    take_levels(&c->settings, &table, which);
    return DDMPC_OK;
}

ddmpc_status ddmpc_set_price(ddmpc *c, const real *price, int rows)
{
    const Table table = {{NULL, price}, (int)at_most(rows, DDMPC_SCHEDULE), N_U};
    real *means = c->settings.prices, sizes[N_U] = {0}, usual = 0;
    if (!HAS_PRICES) return DDMPC_EXPORT_AGAIN;
    if (rows < 1 || !all_finite(price, table.rows * N_U)) return DDMPC_BAD_ARGUMENT;
    fill(means, 0, HAS_PRICES * N_X);
    EACH_STRETCH(&AVERAGES) EACH(k, s->length) EACH(i, N_U)
        means[s->row * N_U + i] += v[k] * entry(&table, HIGH, s->column + k, i);
    EACH(k, HAS_PRICES * N_X) sizes[k % N_U] += DURATIONS[k / N_U] * MATH(fabs)(means[k]);
    EACH(i, N_U) usual = larger(usual, sizes[i] * INPUT_SCALE[i] / DDMPC_SCHEDULE);
    if (BILL_WEIGHT > 0 && usual > 0) EACH(k, HAS_PRICES * N_X) means[k] *= BILL_WEIGHT / usual;
    c->settings.settled[PRICES] = settling(&table);
    return DDMPC_OK;
}

ddmpc_status ddmpc_set_u_reference(ddmpc *c, const real *u)
{
    if (!all_finite(u, N_U)) return DDMPC_BAD_ARGUMENT;
    copy(c->settings.u_reference, u, N_U);
    return DDMPC_OK;
}

void ddmpc_set_max_iterations(ddmpc *c, long iterations) { c->settings.iterations = iterations; }
