/* ---- Settings: options, plan.limits ---- */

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

static ddmpc_status set_input_limits(Settings *settings, const Table *table, int rates)
{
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

/* The level of output limit j at a step, once the table has replaced its kind. */
static real new_level(const Settings *settings, const Table *table, int polytope, int step, int j)
{
    if (polytope != (j >= 2 * N_Y)) return settings->levels[step][j];
    const real level = polytope  ? entry(table, HIGH, step, j - 2 * N_Y)
                       : j < N_Y ? entry(table, HIGH, step, j)
                                 : -entry(table, LOW, step, j - N_Y);
    return level > NO_LIMIT[j] ? INF : level;
}

/* The margins allow for MOST_NEAR limits being near at once. A wide band counts as one. */
static ddmpc_status set_output_limits(Settings *settings, const Table *table, int polytope)
{
    int finite[DDMPC_LIMITS] = {0}, count = 0, with_rows = 0;
    EACH(j, DDMPC_LIMITS) {
        EACH(step, DDMPC_HORIZON)
            finite[j] |= new_level(settings, table, polytope, step, j) < INF;
        count += finite[j];
    }
    EACH(j, N_USED) with_rows += finite[USED[j]];
    if (with_rows < count) return DDMPC_EXPORT_AGAIN;
    EACH(i, N_Y) {
        int wide = finite[i] && finite[N_Y + i];
        EACH(step, DDMPC_HORIZON) {
            const real high = new_level(settings, table, polytope, step, i);
            wide &= high + new_level(settings, table, polytope, step, N_Y + i) > WIDE_BAND[i];
        }
        count -= wide;
    }
    if (count > MOST_NEAR) return DDMPC_EXPORT_AGAIN;
    EACH(step, DDMPC_HORIZON) EACH(j, DDMPC_LIMITS)
        settings->levels[step][j] = new_level(settings, table, polytope, step, j);
    return DDMPC_OK;
}

ddmpc_status ddmpc_set_limits(ddmpc *c, ddmpc_limit kind, const real *low, const real *high,
                              int rows)
{
    const int inputs = kind == DDMPC_U_BOUNDS || kind == DDMPC_DU_BOUNDS;
    const int polytope = kind == DDMPC_Y_POLYTOPE;
    const Table table = {{low, high}, rows, inputs ? N_U : polytope ? DDMPC_POLYTOPE_ROWS : N_Y};
    if (rows < 1 || rows > DDMPC_HORIZON || (polytope && low)) return DDMPC_BAD_ARGUMENT;
    if (!inputs && !polytope && kind != DDMPC_Y_BOUNDS) return DDMPC_BAD_ARGUMENT;
    if (!table.channels && high) return DDMPC_EXPORT_AGAIN;
    EACH(step, rows) EACH(i, table.channels) {
        const real a = entry(&table, LOW, step, i), b = entry(&table, HIGH, step, i);
        if (!(a <= b && a < INF && b > -INF)) return DDMPC_BAD_ARGUMENT;
    }
    if (inputs) return set_input_limits(&c->settings, &table, kind == DDMPC_DU_BOUNDS);
    return set_output_limits(&c->settings, &table, polytope);
}

ddmpc_status ddmpc_set_u_reference(ddmpc *c, const real *u)
{
    if (!all_finite(u, N_U)) return DDMPC_BAD_ARGUMENT;
    copy(c->settings.u_reference, u, N_U);
    return DDMPC_OK;
}

void ddmpc_set_max_iterations(ddmpc *c, long iterations) { c->settings.iterations = iterations; }
