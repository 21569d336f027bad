/* ---- The steady-state target: target.steady_state, design ---- */

enum { IDLE, HOLDS, GIVES_WAY }; /* the states of a row */

/* The Newton step on the multipliers of the rows that are not idle, by Gauss-Jordan elimination.
 * Where those rows depend on each other it is huge, and so ends at the next change of state. */
static void newton_step(ddmpc *c, const int *state, const double *price, double *residual)
{
    enum { M = N_TARGET_ROWS };
    EACH(a, M) if (state[a]) {
        EACH(b, M) c->system[a][b] = TARGET_GRAM[a * M + b];
        c->system[a][a] += 1e-13 + (state[a] == GIVES_WAY) / price[a];
        c->system[a][M] = residual[a];
    }
    EACH(a, M) if (state[a]) EACH(b, M) if (state[b] && b != a) {
        const double factor = c->system[b][a] / c->system[a][a];
        for (int k = a; k <= M; k++) c->system[b][k] -= factor * c->system[a][k];
    }
    EACH(a, M) residual[a] = state[a] ? c->system[a][M] / c->system[a][a] : 0;
}

/* The target's multipliers, by a dual active set. Those of conflicting limits cancel to more digits
 * than float32 has, so this is not left to DAQP. Returns the highest state of a row, or IDLE if no
 * steady state is within the bounds. */
static int solve_target(ddmpc *c, const real *room, const double *price, double *multipliers)
{
    enum { M = N_TARGET_ROWS };
    int state[M] = {IDLE}, full_steps = 1;
    EACH(iteration, 20 * M) {
        double step[M], worst = 1e-9, share = 1, missed = 0;
        int changes = -1, highest = IDLE;
        EACH(a, M) {
            step[a] = (state[a] == GIVES_WAY) * (1 - multipliers[a] / price[a]) - (double)room[a];
            EACH(b, M) step[a] -= TARGET_GRAM[a * M + b] * multipliers[b];
            if (full_steps && !state[a] && step[a] > worst) worst = step[changes = a];
            if (state[a] == HOLDS) missed = fmax(missed, fabs(step[a]));
            if (state[a] > highest) highest = state[a];
        }
        if (changes < 0 && full_steps > 1) return missed < 1e-3 ? highest : IDLE;
        if (changes >= 0) state[changes] = HOLDS, full_steps = 0;
        newton_step(c, state, price, step);
        changes = -1;
        EACH(a, M) if (step[a] < 0 || (step[a] > 0 && state[a] == HOLDS)) {
            const double end = step[a] < 0 && state[a] == HOLDS ? 0 : price[a];
            const double part = (end - multipliers[a]) / step[a];
            if (part < share) share = part, changes = a;
        }
        EACH(a, M) multipliers[a] += share * step[a];
        full_steps = changes < 0 ? full_steps + 1 : 0;
        if (changes >= 0) state[changes] += step[changes] > 0 ? 1 : -1;
        EACH(a, M) if (!state[a]) multipliers[a] = 0;
    }
    return IDLE;
}

/* Find the target, and point the given reference at it. */
static void aim(ddmpc *c)
{
    Instance *instance = &c->instance;
    real *given = instance->given, *target = instance->target;
    real bounds[2][N_U], upper[N_TARGET_ROWS], room = 0;
    copy(given + GIVEN_REFERENCE, instance->reference, N_TIMES * N_Y);
    EACH(i, N_U) {
        given[GIVEN_U_REFERENCE + i] = c->settings.u_reference[i] - INPUT_MEAN[CHOSEN[i]];
        EACH(side, 2)
            bounds[side][i] = c->settings.box[side][N_X - N_U + i] - INPUT_MEAN[CHOSEN[i]];
        upper[i] = bounds[HIGH][i];
        upper[N_U + i] = -bounds[LOW][i];
    }
    EACH(j, N_USED)
        upper[2 * N_U + j] = c->settings.levels[DDMPC_HORIZON - 1][USED[j]] - LEVEL_ORIGIN[j];
    multiply(target, N_TARGET + N_TARGET_ROWS + 2 * N_USED, &TARGET_FROM_GIVEN, given);
    EACH(k, N_TARGET_ROWS) {
        upper[k] = MOVABLE[k] ? upper[k] / TARGET_NORMS[k] - target[N_TARGET + k] : INF;
        room = smaller(room, upper[k]);
    }
    if (room < 0) {
        double price[N_TARGET_ROWS], multipliers[N_TARGET_ROWS] = {0};
        real pushes[SOME(N_USED)] = {0};
        const real unit = price_for(-room), *kept = target + N_TARGET + N_TARGET_ROWS;
        EACH(k, N_TARGET_ROWS) price[k] = k < 2 * N_U ? INF : unit * TARGET_WEIGHTS[k - 2 * N_U];
        const int state = solve_target(c, upper, price, multipliers);
        EACH(i, N_U + N_Y) {
            double change = 0;
            EACH(k, N_TARGET_ROWS)
                change += FROM_MULTIPLIERS[i * N_TARGET_ROWS + k] * multipliers[k];
            if (state) target[i] += (real)change;
            else if (i < N_U) target[i] = clip(target[i], bounds[LOW][i], bounds[HIGH][i]);
        }
        EACH(j, N_USED) {
            const real own = larger(smaller(kept[j], kept[N_USED + j]), 0);
            pushes[j] = larger((real)multipliers[2 * N_U + j] - own, 0);
        }
        if (state == HOLDS) add_product(target + N_U + N_Y, &FROM_PUSHES, pushes);
    }
    for (int t = instance->held; MOVES_REFERENCE && t < N_TIMES; t++)
        copy(given + GIVEN_REFERENCE + t * N_Y, target + N_U + N_Y, N_Y);
    if (OFFSET_FREE) copy(given + GIVEN_U_REFERENCE, target, N_U);
}
